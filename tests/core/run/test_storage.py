import json
import pickle

import numpy as np
import pytest
import strawberryfields as sf
from helpers import ROOT, close, state
from strawberryfields import ops

import sf_bosonic

SAVED = ROOT / "tests/data/state-v1.npz"


def example():
    steps = (ops.Catstate(1, 0.3), 0), (ops.Fock(1), 1), (ops.BSgate(0.5, 0.2), (0, 1))
    return state(3, *steps, (ops.CZgate(0.4), (1, 2)), (ops.MeasureX, 1), (ops.Del, 1), seed=4)


def test_saving_and_pickling(hbar, tmp_path):
    original = example()
    original.save(tmp_path / "state")
    pickled = pickle.dumps(original)
    sf.hbar = 5
    for again in (sf_bosonic.load(tmp_path / "state"), pickle.loads(pickled)):
        assert again == original and (again.hbar, again.mode_names) == (hbar, original.mode_names)
        close(again.log_probability, original.log_probability)
        close(again.error_estimate / original.error_estimate, 1, 0.5)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


def test_a_wide_state_is_saved_unexpanded(tmp_path):
    steps = [(ops.GKP(epsilon=0.1), mode) for mode in range(30)]
    original = state(30, *steps, *[(ops.BSgate(), (mode, mode + 1)) for mode in range(29)])
    original.save(tmp_path / "wide.npz")
    assert (tmp_path / "wide.npz").stat().st_size < 1e6
    close(
        sf_bosonic.load(tmp_path / "wide.npz").marginal(29, [0, 1]), original.marginal(29, [0, 1])
    )


def test_a_version_1_file_opens():
    loaded = sf_bosonic.load(SAVED)
    sf.hbar = 1
    steps = (ops.Catstate(1, 0.3), 0), (ops.Fock(1), 1), (ops.BSgate(0.5, 0.2), (0, 1))
    outcome = json.loads(np.load(SAVED)["header"].item())["observations"][0]["value"] * 0.5**0.5
    expected = state(
        3, *steps, (ops.CZgate(0.4), (1, 2)), (ops.MeasureHomodyne(0, select=outcome), 1)
    )
    assert (loaded.hbar, loaded.mode_names) == (1, {0: "q[0]", 1: "q[2]"})
    close(loaded.dm(cutoff=4), expected.reduced_dm([0, 2], cutoff=4))
    close(loaded.log_probability, expected.log_probability)


def test_damaged_files_are_refused_or_read_whole(tmp_path):
    data, path, whole = SAVED.read_bytes(), tmp_path / "damaged.npz", sf_bosonic.load(SAVED)
    for size in (0, 3, len(data) // 2, len(data) - 5):
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match=r"damaged\.npz is damaged"):
            sf_bosonic.load(path)
    for place in range(0, len(data), 17):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x5A]) + data[place + 1 :])
        try:
            assert sf_bosonic.load(path) == whole
        except ValueError as error:
            assert "is damaged" in str(error)


@pytest.mark.parametrize(
    "change, words",
    [
        (
            {"header": json.dumps({"format": "sf-bosonic state", "version": 4})},
            "version 4.*Upgrade",
        ),
        ({"header": json.dumps({"format": "other"})}, "not a state"),
        ({"offset": np.zeros(1)}, "offset must have shape"),
        ({"source0_cov_index": np.full(4, 7)}, "cov_index"),
        ({"noise": np.array([print], object)}, "allow_pickle"),
    ],
)
def test_newer_and_inconsistent_files(change, words, tmp_path):
    np.savez(tmp_path / "other.npz", **{**np.load(SAVED), **change})
    with pytest.raises(ValueError, match=words):
        sf_bosonic.load(tmp_path / "other.npz")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "state.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match=r"No space.*state\.npz"):
        example().save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def every_kind_of_source():
    steps = [(ops.Catstate(1, 0.3), 0), (ops.Fock(2), 1), (ops.BSgate(0.5, 0.2), (0, 1))]
    steps += [(ops.LossChannel(0.9), 1), (ops.MeasureThreshold(select=1), 1)]
    steps += [(ops.DensityMatrix(np.array([[0.6, 0.2j], [-0.2j, 0.4]])), 1), (ops.Catstate(0.8), 2)]
    return state(3, *steps, (ops.CZgate(0.3), (1, 2)), cutoff=4)


def test_a_version_2_file_opens(tmp_path):
    expected = every_kind_of_source()
    expected.save(tmp_path / "new.npz")
    for path in (SAVED.with_name("state-v2.npz"), tmp_path / "new.npz"):
        sources = json.loads(np.load(path)["header"].item())["sources"]
        assert {source["kind"] for source in sources} == {"terms", "kets", "series"}
        loaded = sf_bosonic.load(path)
        with pytest.warns(UserWarning, match="cutoff, 4"):
            close(loaded.dm(), expected.dm(cutoff=4), 1e-12)
        close(loaded.log_probability, expected.log_probability, 1e-12)


@pytest.mark.parametrize("ending", ["amplitudes", "coefficients", "frame"])
def test_arrays_that_do_not_fit_their_powers(ending, tmp_path):
    arrays = dict(np.load(SAVED.with_name("state-v2.npz")))
    name = next(name for name in arrays if name.endswith(ending))
    np.savez(tmp_path / "other.npz", **{**arrays, name: arrays[name][..., 1:]})
    with pytest.raises(ValueError, match="is damaged"):
        sf_bosonic.load(tmp_path / "other.npz")


def test_pickles_of_the_first_release_open():
    old = pickle.loads(SAVED.with_name("objects-0.1.0.pickle").read_bytes())
    steps = (ops.Catstate(1, 0.3), 0), (ops.Fock(1), 1), (ops.BSgate(0.5, 0.2), (0, 1))
    expected = state(2, *steps, (ops.MeasureHomodyne(0, select=0.4), 1))
    continued = old["engine"].run(sf.Program(2)).state
    prepared = sf.Engine("bosonic").run(old["program"]).state
    for each in (old["state"], old["result"].state, continued, prepared):
        close(each.dm(cutoff=6), expected.dm(cutoff=6))
    close(old["state"].log_probability, expected.log_probability)
    assert isinstance(old["error"], sf_bosonic.MemoryLimitError)


def pickled_engines():
    """The circuits of the engines in the fixture, which hold every kind of source."""
    polynomials = every_kind_of_source()
    steps = [
        (ops.GKP(epsilon=0.15), 0),
        (ops.GKP([np.pi / 2, 0], 0.15), 1),
        (ops.CXgate(1), (0, 1)),
    ]
    grids = state(2, *steps, (ops.MeasureHomodyne(0, select=0.3), 1), (ops.GKP(epsilon=0.3), 1))
    old = pickle.loads(SAVED.with_name("engines-0.2.0.pickle").read_bytes())
    steps = (ops.Catstate(1.2), 0), (ops.BSgate(0.6), (0, 1))
    sampled = state(2, *steps, (ops.MeasureHomodyne(0, select=old["sampled"]), 1))
    return old, {"polynomials": polynomials, "grids": grids, "open outcome": sampled}


def test_pickles_of_the_second_release_open():
    old, expected = pickled_engines()
    for name, right in expected.items():
        engine, result = old[name]
        for each in (result.state, engine.backend.state()):
            for mode in range(right.num_modes):
                close(each.reduced_dm(mode, cutoff=4), right.reduced_dm(mode, cutoff=4), 1e-10)
            close(each.log_probability, right.log_probability, 1e-10)
    kinds = sf_bosonic.MemoryLimitError, sf_bosonic.ImpossibleOutcomeError
    assert [type(error) for error in old["errors"]] == [*kinds, sf_bosonic.PrecisionWarning]
