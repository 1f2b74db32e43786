"""Every tutorial runs, and shows the numbers and trends that the paper states."""

import sys

import numpy as np
import pytest
from helpers import ROOT, close, python
from matplotlib import pyplot
from scipy import stats

from sf_bosonic.cli import main

sys.path.append(str(ROOT / "docs/hooks"))
import examples

pytestmark = pytest.mark.slow
TUTORIALS = ROOT / "tutorials"


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(number):
        (path,) = TUTORIALS.glob(f"{number:02}_*.py")
        variables, outputs = examples.run(path)  # That keeps the outputs for the site.
        assert any(output.pictures for output in outputs)
        return variables

    yield run
    pyplot.close("all")


def test_each_tutorial_has_a_test():
    assert len(list(TUTORIALS.glob("[0-9]*.py"))) == 14


def test_states(tutorial):
    seen = tutorial(1)
    close(sum(seen["terms"]), seen["cat"].wigner(0, seen["grid"], seen["grid"]))
    for n, (radii, infidelities) in seen["infidelities"].items():
        close(infidelities[0] / radii[0] ** 2 / (n * (n + 1) / 2), 1, 0.01)
        # The paper: at least 99.9% at r = 0.01.
        assert infidelities[0] * (0.01 / radii[0]) ** 2 < 1e-3 and np.all(np.diff(infidelities) > 0)


def test_homodyne(tutorial):
    assert max(tutorial(2)["distances"].values()) < 1.95 / 2000**0.5


def test_against_fock(tutorial):
    differences = tutorial(3)["differences"]
    assert differences.pop(2) < 1e-3 and min(differences.values()) > 0.5


def test_measured_squeezing(tutorial):
    moments = tutorial(4)["moments"]
    for r in (0.3, 1, 2):
        ideal, average, single = (moments[r, name] for name in ("ideal", "average", "single shot"))
        assert average[0] == 0 != single[0] and average[1] > ideal[1] and single[2] < ideal[2]
        close(average[2] / ideal[2], 1, 0.011)
    assert moments[2, "single shot"][2] < moments[2, "ideal"][2] / 5


def test_phase_gate(tutorial):
    table = list(tutorial(5)["table"].values())
    assert np.round(table[:3], 1).tolist() == [[99.5, 99.5], [99.9, 92.2], [95.2, 87.2]]


def test_cluster_teleportation(tutorial):
    table = tutorial(6)["table"]
    x, x_spread, z, z_spread = (
        table.column(name, quantity=basis).reshape(3, 2)
        for basis in "XZ"
        for name in ("mean", "std")
    )
    assert np.all(np.diff(x, axis=0) > 0) and np.all(np.diff(x, axis=1) > 0)
    assert x[1, 1] - x[1, 0] > x[2, 1] - x[1, 1]  # Above 10 dB, loss decides X.
    assert x_spread.max() < 1e-3
    close(z, 0.5, 0.03)
    assert (
        z_spread[0].min() > 0.03
        and z_spread[0, 1] / z_spread[2, 1] > 5 * z_spread[1, 0] / z_spread[1, 1]
    )


def test_t_gate(tutorial):
    seen = tutorial(7)
    for state in seen["states"].values():
        assert seen["gkp"].logical_fidelity(state, "magic") > 0.98
    squeezing, loss, ideal = seen["by_squeezing"], seen["by_loss"], seen["IDEAL"]
    for basis in ("X", "q-p", "Z"):
        close(squeezing.column("mean", quantity=basis, magic_db=11), ideal[basis], 0.01)
    for table in (squeezing, loss):
        assert np.all(np.diff(table.column("mean", quantity="X")) > 0)
        assert np.all(table.column("mean", quantity="q-p") > table.column("mean", quantity="q+p"))
        close(table.column("mean", quantity="Z"), 0.5, 0.02)
    assert loss.column("mean", quantity="X")[0] < 0.6


def test_heralding_and_breeding(tutorial):
    seen = tutorial(8)
    assert seen["heralded"].parity_expectation([0]) > 0.8
    assert (
        1 > seen["fidelities"][1] > 0.9999999 > seen["fidelities"][0.99] > seen["fidelities"][0.95]
    )
    close(seen["catalysis"], 5.113463914e-3, 1e-12)
    in_q, in_p = np.array(list(seen["squeezing"].values())).T
    close(in_q, seen["gkp"].r_to_db(1.3), 1e-3)
    close(np.diff(in_p), 3, 0.5)


@pytest.mark.filterwarnings("ignore::sf_bosonic.PrecisionWarning")
def test_error_correction(tutorial):
    errors = tutorial(9)["errors"]
    assert all(bar <= 0.1 for points in errors.values() for _, bar in points)
    assert 0.005 < errors[10][0][0] < errors[10][-1][0] < 0.5
    assert errors[15][-1][0] < errors[10][-1][0]


def test_surface_code(tutorial):
    seen = tutorial(10)
    close([found.value for found in seen["capacity"].values()], [0.54, 0.60], 0.02)
    usual, ours = seen["circuit"].values()
    assert usual[0]["rate"] < ours[0]["low"] and ours[1]["high"] < ours[0]["low"]
    # The envelope adds a fifth to the rate at 11 dB, but multiplies it at 14 dB.
    errors = ours[1]["errors"], ours[1]["errors"] + usual[1]["errors"]
    assert stats.binomtest(*errors, alternative="greater").pvalue < 0.01


def test_any_circuit(tutorial):
    seen = tutorial(12)
    for row, published in zip(seen["gate"], (0.0087, 0.0036), strict=True):
        assert row["low"] < published < row["high"]
    small, large = seen["lattices"]["CZ lattice"].column("rate").reshape(2, 2)
    assert small[0] < large[0] and small[1] > large[1]
    binary, analog, joint = seen["from_stim"].column("errors").reshape(3, 3).T
    assert (analog < binary / 1.5).all() and joint.sum() < analog.sum()


@pytest.mark.filterwarnings("ignore::sf_bosonic.PrecisionWarning")
def test_real_sources(tutorial):
    seen = tutorial(13)
    close(seen["decibels"][:, 1], 10 * np.log10(seen["PHOTONS"] / np.pi), 0.5)
    for states in seen["SOURCES"]:
        lossless, lossy = (row for row in seen["rates"] if row["states"] == states)
        assert lossless["logical_error_estimate"] < 1e-6 and 0 < lossless["high"] < lossy["low"]


def test_swap_outs(tutorial):
    small, large = tutorial(14)["rates"].column("rate").reshape(2, 4)
    assert small[0] < large[0] and small[-1] > large[-1]


def test_the_first_example_runs_on_the_compiled_path():
    code = "import runpy, sys; runpy.run_path(sys.argv[1]); "
    code += "print(sys.modules['sf_bosonic.kernels.runtime'].compiled.cache_info().currsize)"
    lines = python(code, TUTORIALS / "teleport.py").splitlines()
    assert lines[0] == "backend: sf_bosonic.backend" and int(lines[-1]) > 0
    assert float(lines[2].split()[-1]) > 0.95


def test_design(tutorial):
    seen = tutorial(11)
    assert seen["ideal"].value >= 0.9986 and seen["after"] > seen["before"] + 0.05
    for front in seen["fronts"].values():
        assert (np.diff(front, axis=0) * [1, -1] > 0).all()


@pytest.mark.parametrize(
    "name, options, header",
    [("teleportation", [], "q0,q1"), ("cat", ["--param", "alpha=2"], "q0"), ("herald", [], "q1")],
)
def test_blackbird_examples(name, options, header, capsys):
    assert main(["run", str(TUTORIALS / "blackbird" / f"{name}.xbb"), *options]) == 0
    assert capsys.readouterr().out.splitlines()[0] == header
