import csv
import io
import json
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from helpers import close
from matplotlib.image import imread

import sf_bosonic
from sf_bosonic.cli import main

BODY = """Catstate({alpha}) | 0
Coherent(1) | 1
MeasureX | 1
Xgate(q1) | 0
MSgate(0.1, avg=False) | 2
MeasureHD | 1
"""
TIME_BINS = "type tdm\nint array p0 =\n    1, 2\nMeasureHomodyne({g}*p0) | 0"


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, body=BODY):
        Path("job.xbb").write_text("name job\nversion 1.0\n" + body)
        return main(["run", "job.xbb", *arguments]), *capsys.readouterr()

    return call


def test_csv_and_json_hold_the_same_seeded_samples(command):
    arguments = "--param", "alpha=2", "--shots", "500", "--seed", "3"
    status, text, errors = command(*arguments)
    rows = list(csv.DictReader(io.StringIO(text)))
    samples = json.loads(command(*arguments, "--format", "json")[1])["samples"]
    assert (status, errors, list(samples)) == (0, "", ["q1", "q1_2_re", "q1_2_im", "ancilla2"])
    assert {name: [float(row[name]) for row in rows] for name in rows[0]} == samples
    close(np.mean(samples["q1"]), 2, 0.2)


@pytest.mark.slow
def test_state_and_picture(command):
    _, text, _ = command(
        "--param", "alpha=2", "--shots", "9", "--save-state", "s.npz", "--plot", "p.png"
    )
    first_outcome = float(text.splitlines()[1].split(",")[0])
    close(sf_bosonic.load("s.npz").quad_expectation(0)[0], first_outcome)
    assert imread("p.png").std() > 0.05


def test_with_no_measurement_the_moments_are_printed(command):
    (row,) = csv.DictReader(io.StringIO(command(body="Fock(2) | 0")[1]))
    close([float(row[name]) for name in ("mean_photons", "variance_x")], [2, 5])


def test_the_scripts_own_options(command):
    body = "target bosonic (shots=3, seed=1)\nMeasureX | 0"
    assert command(body=body) == command("--seed", "1", "--shots", "3", body="MeasureX | 0")


@pytest.mark.parametrize(
    "arguments, body, words",
    [
        ([], BODY, "job.xbb: the script needs a value for {alpha}"),
        (["--param", "beta=1"], "Vac | 0", "no parameter beta"),
        ([], "Vac | 0\nGKP(epsilon=0) | 0", "job.xbb:4: GKP"),
        ([], "Vac | 0\nDephasing(-1) | 0", "job.xbb:4: Dephasing(-1) | q[0]: variance must be"),
        ([], TIME_BINS, "needs a value for {g}"),
        (["--param", "g=1", "--param", "p0=1"], TIME_BINS, "no parameter p0"),
        ([], "MeasureFock(select=1) | 0\nVac | 0", "job.xbb:3: MeasureFock"),
        ([], "Xgate(q0) | 0", "job.xbb:3: Xgate"),
        ([], "Vac | 0\nVac 0", "error: job.xbb:4: "),
        (["--shots", "0"], "Vac | 0", "shots must be"),
        (["--save-state", "absent/s.npz"], "Vac | 0", "folder does not exist"),
        (["--save-state", "job.xbb"], "Vac | 0", "the script itself"),
        (["--save-state", "x.png", "--plot", "./x.png"], "Vac | 0", "both name"),
    ],
)
def test_mistakes(command, arguments, body, words):
    status, text, errors = command(*arguments, body=body)
    assert (status, text) == (1, "") and words in errors and errors.count("\n") == 1


def test_a_doubtful_line_is_named_beside_the_result(command):
    status, text, errors = command(body="Vac | 0\nMeasureHomodyne(0, select=-2**2) | 0")
    assert (status, text) == (0, "q0\n4.0\n")
    assert errors.startswith("sf-bosonic: warning: job.xbb:4: Blackbird reads")


def test_a_missing_file(capsys):
    assert main(["run", "absent.xbb"]) == 1
    assert "absent.xbb: No such file" in capsys.readouterr().err


@pytest.mark.slow
def test_info_from_the_installed_command():
    text = subprocess.check_output(
        [Path(sysconfig.get_path("scripts"), "sf-bosonic"), "info"], text=True
    )
    assert '"bosonic" resolves to sf_bosonic.backend.BosonicBackend' in text
    assert f"numpy {np.__version__}" in text
