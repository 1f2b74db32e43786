import os
import random
import shutil
import signal
import sys
import threading
import time

import numpy as np
import pandas
import pytest
import strawberryfields as sf
from distributed import Client, LocalCluster
from helpers import ROOT, close
from scipy import stats
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import gkp, study
from sf_bosonic._tasks import workers as _workers

GRID = {"eta": [0.9, 1.0], "db": [8, 12]}
SAVED = ROOT / "tests/data/study-v1.jsonl"


def teleportation(eta, db):
    built = sf.Program(2)
    with built.context as q:
        gkp.prepare(q[0], "0", 0.2)
        gkp.cluster_teleport(q[0], q[1], db, gkp.Noise(eta))
    return built


def coherent():
    built = sf.Program(1)
    with built.context as q:
        ops.Coherent(built.params("alpha")) | q[0]
        ops.MeasureX | q[0]
    return built


def outcome(result):
    return result.samples[0, 0]


def readout(result):
    return {"X": gkp.pauli_probabilities(result.state, 1, "X")[0], "p": result.samples[0, 0]}


def run(**options):
    return study.run(teleportation, GRID, readout, 16, **{"seed": 5, **options})


@pytest.fixture(scope="module")
def expected():
    return run(workers=1)


def test_statistics_and_an_acceptance_window(hbar, tmp_path):
    unit = (hbar / 2) ** 0.5
    table = study.run(
        coherent(),
        {"alpha": np.array([0, 0.5, 20])},
        lambda result: {"x": outcome(result) / unit, "positive": outcome(result) > 0},
        2000,
        accept=lambda result: abs(outcome(result)) < unit,
        seed=1,
    )
    frame = pandas.DataFrame(table).set_index(["alpha", "quantity"])
    row, window = frame.loc[0.5, "x"], stats.truncnorm(-2, 0, loc=1)
    values = table.values(alpha=0.5, quantity="x")
    assert stats.kstest(values, window.cdf).pvalue > 1e-3
    rate = stats.binomtest(len(values), 2000, stats.norm.cdf(0) - stats.norm.cdf(-2))
    assert rate.pvalue > 1e-3
    close([row["acceptance_low"], row["acceptance_high"]], rate.proportion_ci(method="wilson"))
    close([row["low"], row["high"]], stats.ttest_1samp(values, 0).confidence_interval())
    close(row["std"], window.std(), 0.03)
    bits = table.values(alpha=0, quantity="positive")
    wilson = stats.binomtest(int(bits.sum()), len(bits)).proportion_ci(method="wilson")
    close(frame.loc[0, "positive"][["low", "high"]].tolist(), wilson)
    assert table.column("mean", alpha=20).tolist() == [None, None]
    table.to_csv(tmp_path / "table.csv")
    close(pandas.read_csv(tmp_path / "table.csv")["acceptance"], table.column("acceptance"))


def test_each_trajectory_has_its_own_state():
    def compare(result):
        built = sf.Program(2)
        with built.context as q:
            gkp.prepare(q[0], "0", 0.2)
            ops.Squeezed(-gkp.db_to_r(9)) | q[1]
            ops.CZgate(1) | q
            ops.MeasureHomodyne(np.pi / 2, select=outcome(result)) | q[0]
            ops.Xgate(-outcome(result)) | q[1]
        return result.state.overlap(sf.Engine("bosonic").run(built).state)

    close(study.run(teleportation, [{"eta": 1, "db": 9}], compare, 16).values(), 1, 1e-8)


@pytest.mark.slow
def test_one_seed_gives_the_same_numbers_on_any_number_of_workers(expected, tmp_path, monkeypatch):
    """With all else that needs real processes, since each takes seconds to start."""

    def measure(result):
        return [result.rng.normal(), np.random.normal(), random.random()]

    def draws(**options):
        table = study.run(sf.Program(1), {}, measure, 80, **options)
        return [value for row in table for value in table.values(quantity=row["quantity"])]

    before = np.random.get_state()[1].copy(), random.getstate()
    here = draws(seed=1, workers=1)
    assert (np.random.get_state()[1] == before[0]).all() and random.getstate() == before[1]
    assert run() == expected != run(seed=6)
    assert run(workers=2) == expected and here == draws(seed=1, workers=2)
    assert len({*here, *draws(seed=2, workers=1)}) == 480

    # The processes that are running have never heard of this folder.
    (tmp_path / "late.py").write_text(
        "import numpy\nSCALE = 1\nrng = numpy.random.default_rng(0)\n"
        "def scaled(result): return SCALE + (rng.random() if SCALE < 0 else 0)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    late = __import__("late")
    try:
        assert study.run(sf.Program(1), {}, late.scaled, 8, workers=2).values().tolist() == [1] * 8
        late.SCALE = 2
        _workers._pool_was_used.clear()  # Fresh processes would see the same.
        with pytest.raises(ValueError, match="a worker sees another SCALE"):
            study.run(sf.Program(1), {}, late.scaled, 8, workers=2)
    finally:
        del sys.modules["late"]


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(expected, tmp_path):
    path = tmp_path / "study.jsonl"

    def slow(result):
        time.sleep(0.1)
        return readout(result)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim, written = next(iter(client.run(os.getpid).values())), []

        def kill():
            deadline = time.monotonic() + 120
            while time.monotonic() < deadline and not (
                path.exists() and path.read_text().count("\n") > 4
            ):
                time.sleep(0.02)
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            written.append(path.read_text().count("\n"))

        killer = threading.Thread(target=kill)
        killer.start()
        table = study.run(teleportation, GRID, slow, 16, seed=5, client=client, path=path)
        killer.join()
    assert table == expected
    assert written[0] < path.read_text().count("\n") == 1 + 4 * 8


@pytest.mark.filterwarnings("ignore:.*calls cannot be compared")
def test_resuming_from_any_cut(tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def go(**options):
        counted = lambda result: calls.append(1) or outcome(result)  # noqa: E731
        return study.run(coherent(), {"alpha": [0, 1]}, counted, 16, path=path, **options)

    whole, data = go(seed=3), path.read_bytes()
    header = data.index(b"\n") + 1
    for cut in (0, 9, header - 9, header - 1, header, header + 20, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:cut])
        finished = max((data[: cut + 1]).count(b"\n") - 1, 0)
        calls.clear()
        assert go(seed=3 if cut < header else None) == whole == study.read(path)
        assert len(calls) == 32 - 2 * finished
    path.write_bytes(data.replace(b'"accepted": 2', b'"accepted": 1', 1) + data[header:][-400:])
    calls.clear()
    assert go() == whole


@pytest.mark.parametrize(
    "change, words",
    [
        ({"seed": 2}, "seed"),
        ({"grid": {"alpha": [0, 2]}}, "grid"),
        ({"measure": lambda result: 2 * outcome(result)}, "measure"),
        ({"accept": lambda result: True}, "accept"),
        ({"trajectories": 9}, "trajectories"),
        ({"program": lambda alpha: teleportation(1, alpha)}, "program"),
        ({"backend_options": {"tolerance": 1e-6}}, "backend_options"),
    ],
)
def test_another_studys_file_is_refused(change, words, tmp_path):
    path = tmp_path / "study.jsonl"
    arguments = {
        "program": coherent(),
        "grid": {"alpha": [0, 1]},
        "measure": outcome,
        "trajectories": 8,
    }
    study.run(**arguments, seed=1, path=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"different study: it differs in {words}"):
        study.run(**{**arguments, "seed": 1, **change}, path=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "source, values",
    [
        ("lambda result: sum(SETTING for _ in range(2))", (0, 1)),
        ("lambda result: SETTING['phi']", ({"phi": 0}, {"phi": 1})),
        ("lambda result: SETTING.transmission", (gkp.Noise(0.5), gkp.Noise(0.6))),
    ],
)
def test_a_setting_that_the_function_reads_is_part_of_the_study(source, values, tmp_path):
    def go(value):
        measure = eval(source, {"SETTING": value})
        return study.run(coherent(), {"alpha": [0]}, measure, 2, path=tmp_path / "study.jsonl")

    assert go(values[0]) == go(values[0])
    with pytest.raises(ValueError, match="differs in measure"):
        go(values[1])


@pytest.mark.parametrize("content", [b"my notes", b"\n1,2\n", b'{"format": "other"}\n'])
def test_a_foreign_file_is_left_alone(content, tmp_path):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match="not a study file"):
        run(path=tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == content


def test_a_version_1_file_opens_and_resumes(tmp_path):
    assert study.read(SAVED).column("trajectories").tolist() == [2, 8]
    path = shutil.copy(SAVED, tmp_path)
    table = study.run(coherent(), {"alpha": [0, 1]}, np.ndim, 16, path=path)
    assert table.column("trajectories").tolist() == [16, 16] and table.seed == 11


def test_warnings_come_home_and_mistakes_are_named():
    rough = sf.Program(1)
    with rough.context as q:
        ops.Fock(5) | q[0]
    with pytest.warns(sf_bosonic.PrecisionWarning, match="cancel"):
        study.run(rough, {}, lambda r: r.state.mean_photon(0), 2, backend_options={"fock_r": 0.05})
    with pytest.raises(ValueError, match=r"measure, at \{'alpha': 1\}: value must be finite"):
        study.run(coherent(), {"alpha": [1]}, lambda result: float("nan"))
    with pytest.raises(ValueError, match="no parameter 'beta'"):
        study.run(coherent(), {"beta": [1]}, outcome)
