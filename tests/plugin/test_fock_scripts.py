"""Scripts written for the `fock` backend, on "bosonic-fock"."""

import copy
import pickle
import pickletools

import numpy as np
import pytest
import strawberryfields as sf
from helpers import ROOT, close, program, python, state
from matplotlib.figure import Figure
from scipy.stats import poisson, unitary_group
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import design, gkp, plot
from sf_bosonic import ops as extra
from sf_bosonic.plugin import patches
from sf_bosonic.study._description import describe


def engine(cutoff=8, name="bosonic-fock", **options):
    return sf.Engine(name, backend_options={"cutoff_dim": cutoff, **options})


def ours(cutoff, modes, *steps, **options):
    return engine(cutoff, **options).run(program(modes, *steps)).state


def theirs(cutoff, modes, *steps, **options):
    return engine(cutoff, "fock", **options).run(program(modes, *steps)).state


def number(*photons):
    """On several modes, `fock` keeps a ket only if they are prepared together."""
    ket = np.zeros((22,) * len(photons))
    ket[photons] = 1
    return ops.Ket(ket), tuple(range(len(photons)))


@pytest.mark.filterwarnings("error")
def test_runs_continue():
    eng = engine()
    eng.run(program(2, (ops.Fock(1), 0)))
    close(eng.run(program(2, (ops.BSgate(), (0, 1)))).state.mean_photon(1)[0], 0.5)
    eng.reset()
    assert eng.backend.is_vacuum()
    close(eng.run(program(2, (ops.BSgate(), (0, 1)))).state.mean_photon(1)[0], 0)


@pytest.mark.filterwarnings("error")
def test_cutoff_dim_sizes_the_read_outs():
    found = ours(15, 1, (ops.Coherent(3), 0))
    assert found.cutoff_dim == 15 and found.dm().shape == found.reduced_dm(0).shape == (15, 15)
    close(found.ket(), np.sqrt(poisson.pmf(range(15), 9)))
    close(found.data, found.ket())
    close(found.all_fock_probs(), poisson.pmf(range(15), 9))
    close(found.trace(), poisson.cdf(14, 9))
    assert found.ket(cutoff=4).shape == (4,)


def test_the_simulation_is_not_truncated():
    eng = engine(3)
    far = eng.run(program(1, (ops.Fock(1), 0), (ops.Dgate(6), 0))).state
    close(far.mean_photon(0)[0], 37)
    assert far.trace() < 1e-6 < far.fock_prob([30], cutoff=3)
    close(eng.run(program(1, (ops.Dgate(-6), 0))).state.all_fock_probs(), [0, 1, 0])


def test_a_reset_changes_only_the_options_that_it_is_given():
    eng = engine(5)
    before = eng.run(program(1)).state
    eng.reset({"cutoff_dim": 7})
    assert eng.run(program(1)).state.data.shape == (7,) and before.data.shape == (5,)
    eng.reset({"pure": False})
    assert eng.run(program(1)).state.data.shape == (7, 7)
    eng.backend.reset()
    assert eng.backend.get_cutoff_dim() == 7 and eng.backend.state().data.shape == (7,)


def test_without_cutoff_dim_the_default_warns_of_what_it_drops():
    found = sf.Engine("bosonic-fock").run(program(1, (ops.Coherent(3), 0))).state
    with pytest.warns(UserWarning, match="leaves out"):
        assert found.data.shape == (found.cutoff_dim,) == (10,)


@pytest.mark.parametrize(
    "name, value", [("cutoff_dim", 0), ("cutoff_dim", 2.5), ("cutoff_dim", "5"), ("pure", "no")]
)
def test_bad_options_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        sf.Engine("bosonic-fock", backend_options={name: value}).run(program(1))


def test_bosonic_keeps_its_habits():
    eng = engine(name="bosonic")
    eng.run(program(1, (ops.Fock(1), 0)))
    with pytest.warns(UserWarning, match="starts from vacuum"):
        found = eng.run(program(1, (ops.Rgate(1), 0))).state
    assert type(found) is sf_bosonic.BosonicState and isinstance(found.data, tuple)


def fed_forward(q):
    ops.MeasureFock(select=1) | q[1]
    ops.Rgate(0.7 * q[1].par) | q[0]


ONE, TWO = (ops.Fock(2), 0), number(1, 2)
PURE = {
    "rotation": [ONE, (ops.Rgate(0.7), 0), (ops.Fourier.H, 0)],
    "displacements": [ONE, (ops.Dgate(0.3, 1), 0), (ops.Xgate(0.2), 0), (ops.Zgate(0.3).H, 0)],
    "squeezers": [ONE, (ops.Sgate(0.1, 1), 0), (ops.Sgate(0.1, 2).H, 0), (ops.Pgate(0.2), 0)],
    "kerr and cubic": [ONE, (ops.Kgate(0.4), 0), (ops.Vgate(0.02), 0)],
    "displaced squeezed": [(ops.DisplacedSqueezed(0.5, 1, 0.2, 0.5), 0)],
    "prepared twice": [ONE, (ops.Rgate(1), 0), (ops.Squeezed(0.2, 1), 0), (ops.Dgate(0.4), 0)],
    "bright": [(ops.Coherent(2.8, 1), 0)],
    "cat": [(ops.Catstate(1, 0.5, 0.3), 0)],
    "odd cat": [(ops.Catstate(1, 0.5, 1), 0)],
    "gkp": [(ops.GKP([2, 1], 0.4), 0)],
    "ket": [(ops.Ket(np.pad([0.6j, -0.8], (0, 20))), 0)],
    "splitter": [TWO, (ops.BSgate(0.4, 1), (0, 1)), (ops.CKgate(0.3), (0, 1))],
    "two-mode squeezer": [TWO, (ops.Dgate(0.2), 0), (ops.S2gate(0.1, 1), (0, 1))],
    "controlled": [TWO, (ops.CXgate(0.1), (0, 1)), (ops.CZgate(0.1).H, (0, 1))],
    "mach-zehnder": [TWO, (ops.MZgate(0.3, 0.8), (0, 1))],
    "interferometer": [TWO, (ops.Interferometer(unitary_group.rvs(2, random_state=1)), (0, 1))],
    "count": [TWO, (ops.BSgate(0.4, 1), (0, 1)), fed_forward],
    "homodyne": [TWO, (ops.BSgate(0.4, 1), (0, 1)), (ops.MeasureHomodyne(1, select=0.3), 1)],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PURE)
def test_kets_match_fock_with_their_phase(name, hbar):
    modes = 2 if PURE[name][0] is TWO else 1
    found, expected = (run(22, modes, *PURE[name]) for run in (ours, theirs))
    assert found.is_pure and expected.is_pure
    low = (slice(10),) * modes
    close(found.data[low], expected.data[low], 1e-5)


def test_the_phase_follows_runs_and_free_parameters():
    eng, turn = engine(3), sf.Program(1)
    turn.append(ops.Rgate(turn.params("angle")), [0])
    states = [eng.run(program(1, (ops.Fock(2), 0))).state]
    for count in range(1, 5):
        states.append(eng.run(turn, args={"angle": 0.3}).state)
        if count % 2:
            close(states[-1].ket(), [0, 0, np.exp(0.6j * count)])
    close([each.ket()[2] for each in states], np.exp(0.6j * np.arange(5)))
    close(states[-1].ket(cutoff=2), [0, 0])


def test_the_phase_follows_the_order_of_modes():
    steps = (ops.Fock(1), 0), (ops.Rgate(1), 0)
    close(engine(2).run(program(3, *steps), modes=[2, 0]).state.ket(), [[0, np.exp(1j)], [0, 0]])


@pytest.mark.parametrize(
    "steps",
    [
        [(ops.Thermal(1), 0), (ops.Fock(1), 0)],
        [(ops.Coherent(30), 0), (ops.Dgate(-29.5), 0)],
        [(ops.Fock(1), 0), *[(ops.Rgate(0.1), 0)] * 1001],
        [(extra.MultiCat(1, 3), 0)],
    ],
)
def test_a_phase_that_is_not_followed_is_that_of_bosonic(steps):
    close(ours(6, 1, *steps).ket(), state(1, *steps).ket(cutoff=6))


@pytest.mark.slow
@pytest.mark.parametrize("pure, loss", [(True, 0.8), (True, 1), (False, 1)])
def test_density_matrices_match_fock(pure, loss):
    steps = (ops.Fock(2), 0), (ops.BSgate(0.4, 1), (0, 1)), (ops.LossChannel(loss), 1)
    found, expected = (run(4, 2, *steps, pure=pure) for run in (ours, theirs))
    assert not found.is_pure and found.ket() is None
    close(found.data, expected.data)
    for modes in ([1], [0, 1]):
        values = np.array([1, 2, 5, 3])
        close(*(each.diagonal_expectation(modes, values) for each in (found, expected)))
    assert found == expected and expected == found and found != ours(4, 2)
    with pytest.raises(ValueError, match="values"):
        found.diagonal_expectation([0], [1, 2])


def test_loss_gives_a_density_matrix_until_the_state_is_replaced():
    eng = engine(3)
    assert eng.run(program(1, (ops.LossChannel(1), 0))).state.data.shape == (3, 3)
    assert eng.run(program(1, (ops.Rgate(1), 0))).state.ket() is None
    assert eng.run(program(1, (ops.Ket([0, 1]), 0))).state.data.shape == (3,)


def test_changing_an_array_leaves_the_state_alone():
    found = ours(2, 1)
    for read in (found.ket, found.dm, found.all_fock_probs):
        read()[:] = 7
        close(read().sum(), 1)


@pytest.mark.slow
def test_fock_is_wrong_about_a_pure_state_with_descending_modes():
    steps = (ops.Dgate(0.2), 0), (ops.BSgate(0.4, 1), (1, 0))
    found = ours(6, 2, *steps).dm()
    close(found, theirs(6, 2, *steps, pure=False).dm(), 1e-5)
    assert np.abs(found - theirs(6, 2, *steps).dm()).max() > 0.01


def test_states_go_into_other_programs():
    found = ours(12, 1, (ops.Coherent(0.5, 1), 0))
    for preparation in (ops.Ket, ops.DensityMatrix):
        close(theirs(12, 1, (preparation(found), 0)).dm(), found.dm())
        close(ours(12, 1, (preparation(found), 0)).dm(), found.dm())
    bright = ours(3, 1, (ops.Coherent(4), 0))
    close(state(1, (extra.Mixture(bright), 0)).mean_photon(0)[0], 16)
    text = sf.io.to_blackbird(program(1, (extra.Mixture(bright), 0))).serialize()
    close(engine().run(sf.io.loads(text)).state.mean_photon(0)[0], 16)


def test_the_tools_see_the_whole_state():
    steps = [(ops.GKP(epsilon=0.1), 0)]
    found, plain = ours(3, 1, *steps, pure=False), state(1, *steps)
    close(gkp.logical_density_matrix(found), gkp.logical_density_matrix(plain))
    close([design.Fidelity(found)(plain), found.fidelity(plain), plain.overlap(found)], 1, 1e-6)
    assert len(plot.photon_numbers(found, ax=Figure().subplots()).patches) > 10
    assert plot.wigner(found, ax=Figure().subplots())
    assert found == plain and found.num_weights == len(found.weights())


def test_printing():
    eng = engine()
    result = eng.run(program(2))
    assert str(eng) == "BosonicEngine(bosonic-fock)" and "num_modes=2" in str(result.state)
    assert repr(result.state) == "<BosonicFockState: num_modes=2, cutoff=8, hbar=2>"
    assert "state=True" in repr(result) and eng.backend.circuit.weights.tolist() == [1]
    assert sf.Engine(eng.backend).backend_name == "bosonic-fock"


TURNED = (ops.Fock(1), 0), (ops.Rgate(1), 0)


@pytest.mark.parametrize("pure", [True, False])
def test_states_keep_their_habits_when_copied_or_saved(pure, tmp_path):
    found = ours(3, 1, *TURNED, pure=pure)
    found.save(tmp_path / "state")
    loaded = sf_bosonic.load(tmp_path / "state")
    for again in (loaded, copy.deepcopy(found), pickle.loads(pickle.dumps(loaded))):
        assert again == found and again.cutoff_dim == 3 and again.is_pure == pure
        close(again.data, found.data)


def test_a_study_knows_a_state_whether_or_not_it_was_read():
    read, unread = ours(3, 1, *TURNED), ours(3, 1, *TURNED)
    read.ket()
    assert describe({"state": read}) == describe({"state": unread})


@pytest.mark.parametrize("entry", ["fock_cutoff", "fock_pure", "fock_pattern", "fock_angle"])
def test_a_damaged_file_is_refused(entry, tmp_path):
    ours(3, 1, *TURNED).save(tmp_path / "good")
    with np.load(tmp_path / "good") as arrays:
        np.savez(tmp_path / "bad.npz", **{**arrays, entry: np.array([-1, 9])})
    with pytest.raises(ValueError, match="damaged"):
        sf_bosonic.load(tmp_path / "bad.npz")


@pytest.mark.slow
def test_a_new_process_continues_a_pickled_engine(tmp_path):
    eng = engine(3)
    data = pickle.dumps([eng.run(program(1, *TURNED)).state, eng])
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {w for w in words if w.startswith("sf_bosonic")} == {"sf_bosonic", "sf_bosonic.state"}
    (tmp_path / "all").write_bytes(data)
    code = """
import pickle, sys, numpy, strawberryfields as sf
state, engine = pickle.load(open(sys.argv[1], 'rb'))
program = sf.Program(1)
program.append(sf.ops.Rgate(1), [0])
print(numpy.angle([state.data[1], engine.run(program).state.data[1]]).round(6))
"""
    assert python(code, tmp_path / "all") == "[1. 2.]"


def test_the_plugin_knows_the_declared_entry_points():
    declared = (ROOT / "pyproject.toml").read_text()
    assert all(f'\n{name} = "{path}"\n' in declared for name, path in patches._OURS.items())
