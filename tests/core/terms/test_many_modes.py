"""Wide circuits, deep circuits, honest errors, and the wall that remains."""

import re

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, counts_follow, follows, program, run, state
from scipy.stats import unitary_group
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import gkp

X = np.linspace(-24, 24, 961)


def network(operation, modes):
    unitary = unitary_group.rvs(modes, random_state=3)
    steps = [(operation, mode) for mode in range(modes)]
    steps += [(ops.Interferometer(unitary), range(modes))]
    return steps + [(ops.LossChannel(0.9), mode) for mode in range(modes)], 0.9**0.5 * unitary


def marginal_from_wavefunctions(ket, row):
    """The position density of the mode sum(row * a), each input in ``ket`` and the rest vacuum."""
    (y, step), k = np.linspace(-40, 40, 1601, retstep=True), np.linspace(0, 12, 481)
    basis, spectrum = ref.hermite_functions(len(ket), y), np.exp(-(1 - row @ row.conj()) * k**2 / 2)
    kets = ket * np.exp(1j * np.outer(np.angle(row), np.arange(len(ket))))
    for entry, density in zip(row, np.abs(kets @ basis) ** 2, strict=True):
        # The waves at evenly spaced y are powers of the one for a single step.
        waves = np.polyval(density[::-1] / density.sum(), np.exp(1j * abs(entry) * k * step))
        spectrum *= waves * np.exp(1j * abs(entry) * k * y[0])
    spectrum[0] /= 2
    return (np.exp(-1j * np.outer(X, k)) @ spectrum).real * k[1] / np.pi


@pytest.mark.parametrize("modes", [5, 100])
@pytest.mark.parametrize(
    "operation, ket",
    [
        (ops.GKP(epsilon=0.1), ref.gkp_ket([1, 0], 0.1, 200)),
        (ops.Catstate(2), ref.coherent_ket(2, 40) + ref.coherent_ket(-2, 40)),
    ],
    ids=["gkp", "cat"],
)
def test_wide_networks(operation, ket, modes):
    steps, matrix = network(operation, modes)
    expected = marginal_from_wavefunctions(ket, matrix[1])
    ours = state(modes, *steps, max_memory=500e6)
    close(ours.marginal(1, X), expected, 1e-10)
    close(np.trapezoid(ours.wigner(1, X[::4], X), X, axis=0), expected[::4], 1e-8)
    close(ours.quad_expectation(1), (0, np.trapezoid(X**2 * expected, X)), 1e-6)
    close(
        ours.mean_photon(1)[0], 0.9 * np.arange(len(ket)) @ np.diag(ref.projector(ket)).real, 1e-7
    )

    result = run(modes, *steps, (ops.MeasureX, 1), shots=5000, max_memory=500e6)
    follows(result.samples, X, expected)
    close(result.state.log_probability, np.log(ours.marginal(1, result.samples[0, 0])))
    close(np.trapezoid(result.state.marginal(2, X), X), 1, 1e-7)
    assert result.state.error_estimate < 1e-6


@pytest.mark.parametrize("operation", [ops.GKP(epsilon=0.2), ops.Catstate(1.5)], ids=["gkp", "cat"])
@pytest.mark.slow
def test_one_mode_of_a_wide_network_in_the_fock_basis(operation):
    steps, _ = network(operation, 20)
    ours = state(20, *steps)
    rho, waves = ours.reduced_dm(3, cutoff=70), ref.hermite_functions(70, X)
    close(np.einsum("ax,ab,bx->x", waves, rho, waves), ours.marginal(3, X), 1e-6)
    samples = run(20, *steps, (ops.MeasureFock(), 3), shots=2000).samples
    counts_follow(samples, np.diagonal(rho).real)


@pytest.mark.slow
def test_a_wide_marginal_given_an_outcome_matches_the_expanded_one():
    steps, _ = network(ops.GKP(epsilon=0.45), 4)
    ours = state(4, *steps, (ops.MeasureHomodyne(0, select=0.4), 0))
    sliced = ours.marginal(1, X)
    close(ours.quad_expectation(1)[0], np.trapezoid(X * sliced, X))
    close(np.trapezoid(ours.wigner(1, X[::40], X[::2]), X[::2], axis=0), sliced[::40])


@pytest.mark.slow
def test_entangling_gates_do_not_make_purity_expensive():
    steps = [(ops.GKP(epsilon=0.1), mode) for mode in range(20)]
    ours = state(20, *steps, *[(ops.CZgate(1), (mode, mode + 1)) for mode in range(19)])
    close([ours.purity(), ours.parity_expectation(range(20))], [1, 1], 1e-8)
    assert ours.num_weights > 10**50


def correct_on_both(outcomes, epsilon, loss, form="real", **options):
    """Rounds of the paper's error correction, here and on the position grid."""
    step, size = (2 * np.pi) ** 0.5, 40 * round(2.1 / epsilon + 1)
    reference, ancilla = (ref.grid_gkp(ket, epsilon, loss, size) for ket in ([0.8, 0.6j], [1, 1]))
    steps = [(ops.GKP([2 * np.arccos(0.8), -np.pi / 2], epsilon, representation=form), 0)]
    steps += [(ops.LossChannel(loss), 0)]
    for outcome in outcomes:
        shift = step * np.round(outcome / step) - outcome
        reference.copy_position(ancilla, outcome)
        reference.shift(shift)
        reference.lose(loss)
        reference.quarter_turn()
        steps += [(ops.GKP([np.pi / 2, 0], epsilon, representation=form), 1)]
        steps += [(ops.LossChannel(loss), 1), (ops.CXgate(1), (0, 1))]
        steps += [(ops.MeasureHomodyne(0, select=outcome), 1), (ops.Xgate(shift), 0)]
        steps += [(ops.LossChannel(loss), 0), (ops.Fourier, 0)]
    return (lambda **more: state(2, *steps, **options, **more)), reference


@pytest.mark.slow
def test_ten_ancillas_with_loss_agree_with_a_position_grid():
    outcomes = [0.3, -2.2, 5.3, 0.9, -0.1, 2.9, -4.6, 1.2, 0.0, -2.7]
    simulate, reference = correct_on_both(outcomes, 0.15, 0.98)
    ours = simulate()
    assert ref.grid_distance(ours, reference) <= ours.error_estimate < 1e-6
    close(ours.log_probability, reference.log_probability, 1e-8)
    assert ours.num_weights < 200_000


@pytest.mark.slow
def test_complex_terms_level_off_too(monkeypatch, without_dense):
    monkeypatch.setattr("sf_bosonic.core.terms.posterior._WORTH_A_LATTICE", 5_000)
    simulate, reference = correct_on_both([0.3, -2.2, 0.9], 0.8, 0.97, "complex")
    ours = simulate()
    assert ref.grid_distance(ours, reference) <= ours.error_estimate < 1e-6
    assert ours.num_weights < 30_000


@pytest.mark.filterwarnings("ignore::sf_bosonic.PrecisionWarning")
@pytest.mark.parametrize("outcomes", [[0.3, -2.2, 0.9, 2.4], [0.3, 1.25, 13.0, -11.0]])
def test_error_estimates_are_honest_and_follow_the_tolerance(outcomes):
    simulate, reference = correct_on_both(outcomes, 0.15, 0.98)
    states = [simulate(tolerance=tolerance) for tolerance in (1e-7, 1e-9, 1e-12)]
    errors = [ref.grid_distance(ours, reference) for ours in states]
    assert all(error <= ours.error_estimate for error, ours in zip(errors, states, strict=True))
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


@pytest.mark.slow
def test_sampled_outcomes_warn_and_are_never_refused():
    class Unlucky(np.random.Generator):
        def random(self, size):
            return np.full(size, 1e-7)

    def steps(q):
        gkp.prepare(q[0], "0", 0.15)
        for _ in range(4):
            gkp.steane_correct(q[0], 0.15)

    with pytest.warns(sf_bosonic.PrecisionWarning, match="unlikely"):
        assert state(1, steps, seed=Unlucky(np.random.PCG64()), tolerance=1e-5).error_estimate > 0.5


def far_outcome(select, **options):
    steps = (ops.GKP(epsilon=0.1), 0), (ops.CXgate(1), (0, 1))
    ours = state(2, *steps, (ops.MeasureHomodyne(0, select=select), 1), **options)
    x = np.linspace(-60, 60, 4801)
    density = np.abs(ref.gkp_wavefunction([1, 0], 0.1, x)) ** 2 * np.exp(-((x - select) ** 2) / 2)
    error = np.trapezoid(np.abs(ours.marginal(0, x) - density / np.trapezoid(density, x)), x)
    return error, ours.error_estimate


@pytest.mark.parametrize("select", [2.5, 10, 15, 17.5, 20])
def test_an_unlikely_outcome_shows_in_the_estimate(select, without_dense):
    error, estimate = far_outcome(select)
    assert error <= estimate < 1e5 * error


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-60}])
def test_an_outcome_past_the_kept_terms_is_right(options):
    error, estimate = far_outcome(40, **options)
    assert error <= estimate < 1e-9


def test_breeding_sixteen_cats_merges_exactly():
    steps = [(ops.Catstate(2.0), mode) for mode in range(16)]
    for stride in (1, 2, 4, 8):
        for first in range(0, 16, 2 * stride):
            steps += [(ops.BSgate(-np.pi / 4, 0), (first, first + stride))]
            steps += [(ops.MeasureHomodyne(np.pi / 2, select=0), first + stride)]
    ours = state(16, *steps)
    ket = sum(
        binomial * ref.coherent_ket(0.5 * (2 * k - 16), 160)
        for k, binomial in enumerate(np.polynomial.polynomial.polypow([1, 1], 16))
    )
    assert ours.num_weights <= 17**2
    close(ours.reduced_dm(0, cutoff=30), ref.projector(ket)[:30, :30])


def test_teleportation_based_correction_restores_the_peaks():
    def steps(q):
        gkp.prepare(q[0], "+i", 0.2)
        ops.LossChannel(0.95) | q[0]
        ops.Xgate(0.2) | q[0]
        for _ in range(2):
            gkp.knill_correct(q[0], 0.2)

    ours = state(1, steps, seed=5)
    assert gkp.logical_fidelity(ours, "+i") > 0.9
    close(np.angle(gkp.stabilisers(ours)), 0, 0.3)
    assert ours.num_weights < 2000 and ours.error_estimate < 1e-6


@pytest.mark.parametrize(
    "last", [(ops.MeasureX, 1), (ops.MeasureFock(select=1), 1), (ops.MeasureThreshold(), 1)]
)
def test_the_wall_is_a_refusal_and_the_engine_survives(last):
    steps, _ = network(ops.GKP(epsilon=0.1), 8)
    engine = sf.Engine("bosonic", backend_options={"max_memory": 10**9})
    with pytest.raises(sf_bosonic.MemoryLimitError) as refusal:
        engine.run(program(8, *steps, (ops.MeasureX, 0), (ops.MeasureP, 2), last))
    pattern = (
        r"Measure.* q\[\d\]: .* terms and .* bytes, but max_memory is 1,000,000,000 .*tolerance"
    )
    assert re.match(pattern, str(refusal.value))
    close(engine.run(program(1, (ops.Fock(1), 0))).state.mean_photon(0)[0], 1)


def test_expanding_a_wide_state_is_refused():
    ours = state(100, *network(ops.GKP(epsilon=0.1), 100)[0])
    for read in (ours.weights, ours.dm, lambda: ours.reduced_dm([0, 1])):
        with pytest.raises(sf_bosonic.MemoryLimitError, match="max_memory"):
            read()
