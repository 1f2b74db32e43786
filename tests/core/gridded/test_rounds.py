"""Rounds of error correction, taken one axis at a time, against grids and the general methods."""

import pickle

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, follows, program, run, state
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import gkp
from sf_bosonic.core.model.routing import barred
from sf_bosonic.ops import Qunaught

NOISE = gkp.Noise(0.995, 0.98)
KETS = {"0": [1, 0], "+i": [1, 1j], "magic": [1, 1j**0.5]}
STEP = np.sqrt(2 * np.pi)
X = np.linspace(-20, 20, 161)


def rounds(correct, count, name, epsilon, noise, between=lambda mode: None):
    def steps(q):
        gkp.prepare(q[0], name, epsilon, noise)
        for _ in range(count):
            between(q[0])
            correct(q[0], epsilon, noise)

    return steps


def steane_on_grid(result, name, epsilon, noise, size, between=lambda mode: None):
    kept, efficiency = noise.transmission, noise.efficiency
    mode = ref.grid_gkp(KETS[name], epsilon, kept, size)
    ancilla = ref.grid_gkp([1, 1], epsilon, kept**2, size)
    for outcomes in result.samples.reshape(-1, 2):
        between(mode)
        ref.steane_on_grid(mode, ancilla, outcomes, kept, efficiency)
    return mode


@pytest.mark.parametrize(
    "name, epsilon, noise, size",
    [("0", 0.1, gkp.Noise(), 400), ("magic", 0.1, NOISE, 480), ("+i", 0.05, gkp.Noise(), 720)],
)
def test_steane_rounds_agree_with_a_position_grid(name, epsilon, noise, size):
    result = run(1, rounds(gkp.steane_correct, 2, name, epsilon, noise), seed=3)
    mode = steane_on_grid(result, name, epsilon, noise, size)
    # The grid's own edges set these bounds.
    assert ref.grid_distance(result.state, mode) < 1e-7 and result.state.error_estimate < 1e-10
    close(result.state.log_probability, mode.log_probability, 1e-8)


@pytest.mark.slow
def test_the_estimate_is_tight_after_fifty_rounds():
    result = run(1, rounds(gkp.steane_correct, 50, "magic", 0.25, NOISE), seed=1, tolerance=1e-6)
    error = ref.grid_distance(result.state, steane_on_grid(result, "magic", 0.25, NOISE, 240))
    assert error <= result.state.error_estimate < 100 * error


@pytest.mark.parametrize("name, epsilon, loss", [("magic", 0.1, 1), ("0", 0.25, 0.99)])
@pytest.mark.parametrize("chosen", [(None, None), (0.6, -2.1)], ids=["sampled", "selected"])
def test_knill_rounds_written_by_hand_agree_with_a_position_grid(name, epsilon, loss, chosen):
    def steps(q):
        gkp.state(name, epsilon) | q[0]
        for _ in range(2):
            ops.LossChannel(loss) | q[0]
            ops.BSgate(np.pi / 2, 0) | (q[0], q[1])
            for mode in q[2], q[0]:
                Qunaught(epsilon) | mode
                ops.LossChannel(loss) | mode
            ops.BSgate() | (q[2], q[0])
            ops.BSgate() | (q[1], q[2])
            ops.MeasureHomodyne(0, select=chosen[0]) | q[1]
            ops.MeasureHomodyne(np.pi / 2, select=chosen[1]) | q[2]

    result = run(3, steps, seed=2)
    mode = ref.grid_gkp(KETS[name], epsilon, size=4 * int(6 / epsilon + 20))
    kets = ref.after_loss(ref.gkp_ket([1], epsilon, int(28 / epsilon)), loss)
    for in_q, in_p in zip(result.samples_dict[1], result.samples_dict[2], strict=True):
        mode.lose(loss)
        mode.teleport(kets, in_q[0], in_p[0])
    assert ref.grid_distance(result.state, mode) < 1e-9
    close(result.state.log_probability, mode.log_probability)
    assert result.state.num_weights < 2_000


@pytest.mark.parametrize("shear, size", [(1, 560), (0.05, 400)])
@pytest.mark.slow
def test_gates_between_rounds_agree_with_a_position_grid(shear, size):
    def gates(mode):
        ops.Pgate(shear) | mode
        gkp.hadamard(mode)

    def on_grid(mode):
        mode.shear(shear)
        mode.quarter_turn()

    result = run(1, rounds(gkp.steane_correct, 2, "magic", 0.2, NOISE, gates), seed=4)
    mode = steane_on_grid(result, "magic", 0.2, NOISE, size, on_grid)
    assert ref.grid_distance(result.state, mode) <= result.state.error_estimate < 1e-8


@pytest.fixture
def in_general():
    """Call a function with only the methods that pair all terms."""

    def call(function):
        with barred("one axis at a time", "one small source"):
            return function()

    return call


def assert_alike(ours, theirs, atol=1e-6):
    close(ours.samples, theirs.samples, atol)
    close(ours.state.wigner(0, X, X), theirs.state.wigner(0, X, X), atol)
    close(ours.state.log_probability, theirs.state.log_probability, 10 * atol)


@pytest.mark.parametrize(
    "correct, noise, between",
    [
        (gkp.knill_correct, NOISE, gkp.hadamard),
        (gkp.knill_correct, NOISE, lambda mode: gkp.phase(mode, gkp.Noise(0.99, 0.9, 12))),
        (gkp.steane_correct, gkp.Noise(0.99, 0.95, 12), lambda mode: ops.Rgate(0.1) | mode),
        (gkp.steane_correct, gkp.Noise(0.99, 0.95, 12, True), gkp.hadamard),
    ],
)
def test_seeded_rounds_are_those_of_the_general_methods(correct, noise, between, in_general):
    def job():
        steps = rounds(correct, 2 - noise.single_shot, "+i", 0.7, noise, between)
        result = run(1, steps, seed=6)
        assert result.state.error_estimate < 1e-6
        return result

    assert_alike(job(), in_general(job))


@pytest.mark.parametrize("losses", [(0.9, 0.97), (1, 1)])
def test_a_corrected_mode_is_teleported_through_unequal_losses(losses, in_general):
    def steps(q):
        gkp.prepare(q[0], "magic", 0.8)
        gkp.steane_correct(q[0], 0.8, NOISE)
        for mode, loss in zip(q[1:], losses, strict=True):
            Qunaught(1.0) | mode
            ops.LossChannel(loss) | mode
        ops.BSgate() | (q[1], q[2])
        ops.BSgate() | (q[0], q[1])
        ops.MeasureHomodyne(0, select=0.4) | q[0]
        ops.MeasureHomodyne(np.pi / 2, select=-1.0) | q[1]
        ops.BSgate(np.pi / 2, 0) | (q[0], q[2])

    ours = state(3, steps, seed=1, tolerance=1e-6)
    theirs = in_general(lambda: state(3, steps, seed=1, tolerance=1e-6))
    close(ours.wigner(0, X, X), theirs.wigner(0, X, X), 1e-6)


@pytest.mark.slow
def test_two_corrected_modes_meet_and_one_is_measured():
    results = [run(1, rounds(gkp.steane_correct, 1, name, 0.2, NOISE), seed=1) for name in KETS]
    first, second = (
        steane_on_grid(result, name, 0.2, NOISE, 400)
        for result, name in zip(results[1:], ("+i", "magic"), strict=True)
    )
    first.copy_position(second, 0.7)
    steps = [(sf_bosonic.ops.Mixture(results[1 + mode].state), mode) for mode in (0, 1)]
    ours = state(2, *steps, (ops.CXgate(1), (0, 1)), (ops.MeasureHomodyne(0, select=0.7), 1))
    assert ref.grid_distance(ours, first) <= ours.error_estimate < 1e-10


@pytest.mark.slow
def test_rounds_on_many_modes_at_once_wait_for_their_partners():
    def steps(q):
        for data, half, out in zip(q[::3], q[1::3], q[2::3], strict=True):
            gkp.prepare(data, "0", 0.1)
            Qunaught(0.1) | half
            Qunaught(0.1) | out
            ops.BSgate() | (half, out)
            ops.BSgate() | (data, half)
            ops.MeasureX | data
        for half in q[1::3]:
            ops.MeasureP | half

    ours = state(45, steps, seed=0, max_memory=50e6)
    close(gkp.effective_squeezing(ours, 44), 10, 0.3)


def test_every_read_out_of_a_corrected_state_matches_its_terms():
    corrected = rounds(gkp.steane_correct, 2, "magic", 0.3, NOISE)
    ours = state(1, corrected, (ops.Sgate(0.2, 1), 0), seed=1)
    plain = pickle.loads(pickle.dumps(state(1, (sf_bosonic.ops.Mixture(ours), 0))))
    target = state(1, (gkp.state("magic", 0.3), 0))
    assert ours.num_weights == len(ours.weights()) == plain.num_weights
    for read in (
        lambda each: each.mean_photon(0),
        lambda each: each.quad_expectation(0, 0.4),
        lambda each: each.marginal(0, X, 0.4),
        lambda each: gkp.logical_density_matrix(each),
        lambda each: [each.purity(), each.fidelity(target), each.fidelity_vacuum()],
    ):
        close(read(ours), read(plain), 1e-8)


def test_a_saved_state_is_corrected_like_the_original():
    first = state(1, rounds(gkp.steane_correct, 2, "magic", 0.2, NOISE), seed=1)
    results = (
        run(1, (sf_bosonic.ops.Mixture(each), 0), lambda q: gkp.knill_correct(q[0], 0.2), seed=2)
        for each in (first, pickle.loads(pickle.dumps(first)))
    )
    assert_alike(*results, 1e-8)


def test_shots_after_selected_rounds_follow_the_marginal():
    steps = [(gkp.state("+i", 0.2), 0)]
    for outcome in (0.3, -2.2, 0.9):
        steps += [(gkp.state("+", 0.2), 1), (ops.CXgate(1), (0, 1))]
        steps += [(ops.MeasureHomodyne(0, select=outcome), 1), (ops.Fourier, 0)]
    x = np.linspace(-25, 25, 2001)
    for phi in (np.pi, 0.4):
        samples = run(2, *steps, (ops.MeasureHomodyne(phi), 0), shots=3000, seed=1).samples
        follows(samples[:, 0], x, state(2, *steps).marginal(0, x, phi))


@pytest.mark.slow
def test_many_rounds_keep_their_axes_and_their_size():
    steps = rounds(gkp.steane_correct, 60, "0", 0.4, NOISE)
    ours = state(1, steps, seed=1, tolerance=1e-6, max_memory=4e6)
    assert ours.num_weights < 10_000 and ours.error_estimate < 1e-3


def entangled(epsilon, loss, *more):
    steps = [(gkp.state("+", epsilon), 0), (gkp.state("0", epsilon), 1), (ops.CZgate(1), (0, 1))]
    return state(2, *steps, *[(ops.LossChannel(loss), mode) for mode in (0, 1)], *more)


@pytest.mark.slow
def test_overlaps_of_entangled_noisy_modes():
    """Against two-mode wavefunctions, one for each pair of numbers of photons lost."""
    epsilon, loss, cutoff = 0.3, 0.97, 90
    x, step = np.linspace(-24, 24, 301, retstep=True)
    first, second = (ref.gkp_wavefunction(ket, epsilon, x) for ket in ([1, 1], [1, 0]))
    basis = ref.hermite_functions(cutoff, x) * step**0.5
    ket = basis @ (np.outer(first, second) * np.exp(0.5j * np.outer(x, x))) @ basis.T
    ket /= np.linalg.norm(ket)
    kraus = ref.after_loss(np.eye(cutoff), loss)[:12]
    kets = np.array([(a @ ket @ b.T).ravel() for a in kraus for b in kraus])
    expected = [np.sum(abs(kets.conj() @ other) ** 2) for other in (kets.T, ket.ravel())]

    noisy, pure = entangled(epsilon, loss), entangled(epsilon, 1)
    close([noisy.purity(), noisy.fidelity(pure)], expected, 1e-7)
    by_axis = noisy.purity(), noisy.overlap(pure)
    with barred("one axis at a time"):
        close([noisy.purity(), noisy.overlap(pure)], by_axis, 1e-11)


@pytest.mark.slow
def test_purity_at_ten_decibels_ignores_a_gate_that_mixes_the_axes():
    mixed = entangled(0.1, 0.98, (ops.BSgate(0.3, 0.7), (0, 1)))
    close(mixed.purity(), entangled(0.1, 0.98).purity(), 1e-11)


@pytest.mark.parametrize("correct", [gkp.steane_correct, gkp.knill_correct])
def test_correcting_entangled_modes_is_refused_with_its_size(correct):
    def steps(q):
        for mode in q:
            gkp.prepare(mode, "+", 0.05, NOISE)
        gkp.cz(*q, NOISE)
        for mode in q:
            correct(mode, 0.05, NOISE)

    with pytest.raises(sf_bosonic.MemoryLimitError, match=r"needs [\d,]+ terms"):
        run(2, steps, seed=0, max_memory=4e9)


def teleportation(logical=(1.0, 0.5), r=1.5):
    def steps(q):
        ops.GKP(list(logical), 0.1) | q[0]
        ops.S2gate(r) | (q[1], q[2])
        ops.BSgate() | (q[0], q[1])
        ops.MeasureX | q[0]
        ops.MeasureP | q[1]
        ops.Xgate(2**0.5 * q[0].par) | q[2]
        ops.Zgate(2**0.5 * q[1].par) | q[2]
        ops.BSgate(np.pi / 2, 0) | (q[0], q[2])

    return steps


@pytest.mark.parametrize("r", [0, 1.5, 4])
@pytest.mark.parametrize("more", [[], [(ops.MeasureHomodyne(0.01), 0)]], ids=["kept", "measured"])
def test_single_runs_are_those_of_the_general_methods(r, more, in_general, hbar):
    def job(seed):
        result = run(3, teleportation(r=r), *more, seed=seed)
        assert result.state.error_estimate < 1e-7
        return result

    for seed in range(4):
        assert_alike(job(seed), in_general(lambda seed=seed: job(seed)), 2e-6)


def test_single_runs_share_neither_draws_nor_arrays():
    first = run(3, teleportation())
    before = first.state.wigner(0, X, X)
    for values in state(1, (ops.GKP([1.0, 0.5], 0.1), 0)).data:
        values[...] = 0
    assert not np.any(run(3, teleportation()).samples == first.samples)
    close(first.state.wigner(0, X, X), before, 0)
    close(state(1, (ops.GKP([1.0, 0.5], 0.1), 0)).purity(), 1)
    with pytest.raises(sf_bosonic.MemoryLimitError):
        state(1, (ops.GKP([1.0, 0.5], 0.1), 0), max_memory=1000)


def test_the_quick_compilation_gives_what_strawberry_fields_does():
    built, engine = program(3, teleportation()), sf.Engine("bosonic")
    engine.run(built)
    expected = built.compile(compiler="bosonic", warn_connected=False)
    assert vars(engine.run_progs[0]) == vars(expected)
