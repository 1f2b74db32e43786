"""Bad input is refused by name, and extreme input is right or refused."""

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, follows, program, run, state
from scipy import stats
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import gkp
from sf_bosonic import ops as extra

EYE, NAN = np.eye(2), float("nan")


@pytest.mark.parametrize(
    "operation, words",
    [
        (ops.Dgate(NAN), "r must be finite, but is nan"),
        (ops.Dgate(1j), "r must be real"),
        (ops.Rgate(np.inf), "finite"),
        (ops.Rgate("a"), "numeric"),
        (ops.Rgate(np.ones(3)), "single number"),
        (ops.Sgate(1e3), "between -100 and 100"),
        (ops.Coherent(1, NAN), "phi must be finite"),
        (ops.Thermal(-1), ">= 0, but is -1"),
        (ops.LossChannel(1.5), "between 0 and 1, but is 1.5"),
        (ops.ThermalLossChannel(0.5, -2), "nbar"),
        (ops.MSgate(1, eta_anc=0), "eta_anc must be positive"),
        (ops.GKP(epsilon=-0.1), "epsilon must be positive"),
        (ops.GKP([0, NAN]), "finite"),
        (ops.GKP([0, 0, 0]), "theta, phi"),
        (ops.GKP(representation="reel"), "'real', 'complex', but is 'reel'"),
        (ops.GKP(shape="round"), "'hexagonal'"),
        (ops.GKP(shape="rectangular"), "GKPState"),
        (ops.GKP(ampl_cutoff=0), "ampl_cutoff"),
        (ops.Catstate(NAN), "a must be finite"),
        (ops.Catstate(1, representation="Real"), "but is 'Real'"),
        (ops.Fock(1.5), "whole number"),
        (ops.Fock(-1), "whole number"),
        (ops.Gaussian(0.5 * EYE), "uncertainty relation"),
        (ops.Ket(np.array([1, 1])), "must be 1, but is 2"),
        (ops.Ket(np.eye(2) / 2**0.5), "axes"),
        (ops.DensityMatrix(np.diag([1.5, -0.5])), "positive"),
        (ops.DensityMatrix(np.array([[0.5, 0.2], [0, 0.5]])), "Hermitian"),
        (ops.Bosonic(), "weights must be numeric"),
        (ops.Bosonic([0.5], [[0, 0]], [EYE]), "sum to 1, but sum to 0.5"),
        (ops.Bosonic([1], [[0, 0, 0]], [EYE]), "means must have shape"),
        (ops.Bosonic([1], [[0, 0]], [0.2 * EYE]), "uncertainty relation"),
        (ops.Bosonic([1], [[0, 0]], [-EYE]), "positive definite"),
        (ops.Bosonic([1], [[1j, 0]], [EYE]), "conjugate"),
        (ops.Bosonic([2, -1], [[0, 0]] * 2, [4 * EYE, EYE]), "eigenvalue"),
        (ops.Interferometer(np.array([[0.5]])), "unitary"),
        (ops.PassiveChannel(np.array([[1.2]])), "completely positive"),
        (ops.MeasureHomodyne(0, select=NAN), "select must be finite"),
        (ops.MeasureFock(select=[1, 2]), "one entry for each"),
        (ops.MeasureFock(select=1), "zero probability"),
        (ops.MeasureFock(dark_counts=-1), "dark_counts"),
        (ops.MeasureThreshold(select=2), "only 0 and 1"),
        (ops.MeasureThreshold(select=1), "zero probability"),
        (extra.GaussianChannel(2 * EYE, 0 * EYE), "completely positive"),
        (extra.RandomDisplacement(-1), "variance"),
        (extra.Amplifier(0.5), "gain"),
        (extra.FockDamping(-1), "epsilon"),
        (extra.SubtractPhoton(), "zero probability"),
        (extra.Superposition([1, -1], [0.5, 0.5]), "cancel"),
        (extra.Superposition([1, 1], [0.5]), "alphas must have shape"),
        (extra.GKPState([0, 0]), "all be zero"),
        (extra.GKPState(aspect=2), "rectangular"),
        (extra.Comb(0, 1, 1), "teeth"),
        (extra.MeasureGeneraldyne(0.1 * EYE), "unphysical"),
        (extra.MeasureProjector([3], [[0, 0]], [EYE]), "between 0 and 1"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_bad_operations(operation, words):
    with pytest.raises(ValueError, match=rf"^{type(operation).__name__}.* \| q\[0\]: .*{words}"):
        state(1, (operation, 0))


@pytest.mark.parametrize(
    "steps",
    [
        [(ops.Catstate(1), 0), (ops.MeasureFock(select=3), 0)],
        [(ops.Squeezed(0.5), 0), (ops.MeasureFock(select=3), 0)],
        [(ops.S2gate(0.5), (0, 1)), (ops.MeasureFock(select=[1, 2]), (0, 1))],
        [(ops.Fock(1), 0), (ops.BSgate(), (0, 1)), (ops.MeasureFock(select=2), 0)],
        [
            (ops.Fock(1), 0),
            (ops.Fock(1), 1),
            (ops.BSgate(), (0, 1)),
            (ops.MeasureFock(select=1), 0),
        ],
    ],
)
@pytest.mark.parametrize("shots", [1, 3])
def test_impossible_post_selections(steps, shots):
    with pytest.raises(sf_bosonic.ImpossibleOutcomeError, match="select="):
        run(2, *steps, shots=shots)


def test_a_gate_that_is_unknown_and_has_no_decomposition():
    class Quartic(ops.Gate):
        pass

    with pytest.raises(sf.program_utils.CircuitError, match=r"Quartic.*no decomposition"):
        state(1, (Quartic([1]), 0))


@pytest.mark.parametrize(
    "option, value",
    [
        ("tolerance", 0),
        ("tolerance", NAN),
        ("max_memory", "1GB"),
        ("seed", -1),
        ("keep_state", "no"),
        ("fock_r", 2),
    ],
)
def test_bad_options(option, value):
    with pytest.raises(ValueError, match=option):
        state(1, **{option: value})


@pytest.mark.parametrize("shots", [0, -1, 2.5])
def test_bad_shots(shots):
    with pytest.raises(ValueError, match="shots"):
        run(1, shots=shots)


def test_bad_read_outs():
    ours = state(2, (ops.Catstate(1), 0))
    for read, words in [
        (lambda: ours.wigner(2, [0], [0]), "mode 2 does not exist"),
        (lambda: ours.wigner(-1, [0], [0]), "whole number"),
        (lambda: ours.marginal(0, [0, NAN]), "xvec must be finite"),
        (lambda: ours.parity_expectation([0, 0]), "duplicates"),
        (lambda: ours.dm(cutoff=0), "cutoff"),
        (lambda: ours.fock_prob([1]), "same length"),
        (lambda: ours.characteristic(0, [1, 2, 3]), "shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            read()


def test_a_formula_that_is_not_a_number():
    def steps(q):
        ops.MeasureX | q[0]
        ops.Xgate(sf.math.sqrt(q[0].par)) | q[1]

    with pytest.raises(ValueError, match=r"Xgate.*finite"):
        run(2, steps, shots=50)


@pytest.mark.parametrize("alpha", [1e-6, 1e-2, 30, 100])
@pytest.mark.parametrize("p", [0, 1])
def test_extreme_cats(alpha, p):
    ours = state(1, (ops.Catstate(alpha, 0.3, p), 0))
    photons = alpha**2 * np.tanh(alpha**2) ** (1 - 2 * p)
    close(ours.mean_photon(0)[0] / max(photons, 1), photons / max(photons, 1), 1e-8)
    close([ours.parity_expectation([0]), ours.purity()], [(-1) ** p, 1], 1e-7)
    close(ours.wigner(0, [0], [0]), (-1) ** p / (2 * np.pi), 1e-8)


def test_the_fringes_of_a_huge_cat_are_sampled_and_survive_as_log_weights():
    samples = run(1, (ops.Catstate(100), 0), (ops.MeasureP, 0), shots=20_000).samples
    close(np.cos(200 * samples).mean(), 0.5, 0.02)
    with pytest.warns(sf_bosonic.PrecisionWarning, match="log_weights"):
        state(1, (ops.Catstate(100), 0)).weights()


@pytest.mark.parametrize("epsilon", [0.001, 0.01, 1, 5])
def test_extreme_gkp_states(epsilon):
    x = np.linspace(-1, 1, 40_001) * (8 / np.tanh(epsilon) ** 0.5)
    teeth = np.arange(-60, 61)[:, None] * (8 * np.pi) ** 0.5
    wave = np.exp(
        -((x - teeth / np.cosh(epsilon)) ** 2) / np.tanh(epsilon) / 4
        - teeth**2 * np.tanh(epsilon) / 4
    )
    expected = wave.sum(axis=0) ** 2 / np.trapezoid(wave.sum(axis=0) ** 2, x)
    close(state(1, (ops.GKP(epsilon=epsilon), 0)).marginal(0, x), expected, 1e-9)
    follows(
        run(1, (ops.GKP(epsilon=epsilon), 0), (ops.MeasureX, 0), shots=2000).samples, x, expected
    )


def test_forty_decibels():
    r = gkp.db_to_r(40)
    ours = state(2, (ops.S2gate(r, 0.0), (0, 1)), (ops.MeasureHomodyne(0.3, select=50), 0))
    close(ours.quad_expectation(1, -0.3)[1] * np.cosh(2 * r), 1, 1e-7)
    there, back = (ops.Sgate(r, 0.7), 0), (ops.Sgate(r, 0.7).H, 0)
    close(state(1, (ops.Catstate(2), 0), there).purity(), 1)
    close(state(1, (ops.Catstate(2), 0), there, back).overlap(state(1, (ops.Catstate(2), 0))), 1)
    samples = run(1, (ops.Fock(1), 0), there, (ops.MeasureHomodyne(0.35), 0), shots=2000).samples
    x = np.linspace(-9, 9, 2001)
    follows(samples * np.exp(r), x, ref.hermite_functions(2, x)[1] ** 2)


def test_absurd_squeezing_warns_and_then_refuses():
    with pytest.warns(sf_bosonic.PrecisionWarning, match="squeezing"):
        state(1, (ops.Sgate(13, 1), 0))
    with pytest.raises(ValueError, match="floating-point"):
        state(1, *[(ops.Sgate(100), 0)] * 9)


def test_total_loss_and_no_modes():
    close(state(1, (ops.GKP(), 0), (ops.LossChannel(0), 0)).weights(), [1])
    empty = state(1, (ops.Catstate(1), 0), (ops.Del, 0))
    assert empty.num_modes == 0 and empty.means().shape == (1, 0)
    close([empty.fidelity_vacuum(), empty.purity(), empty.dm(), empty.all_fock_probs()], 1)


def test_an_outcome_fifty_deviations_out():
    steps = (ops.Catstate(2), 0), (ops.BSgate(), (0, 1)), (ops.MeasureHomodyne(0, select=150), 1)
    ours = state(2, *steps)
    close(ours.fidelity_coherent([2**0.5, 0]), 1)
    close(ours.log_probability, stats.norm(8**0.5).logpdf(150) - np.log(2 + 2 * np.exp(-8)))
    assert ours.error_estimate < 1e-9


@pytest.mark.parametrize("gate", [ops.Rgate(0), ops.Pgate(1), ops.BSgate(0.5, 0.3)], ids=str)
def test_odd_grids(gate):
    ours = state(2, (ops.GKP(), 0), (ops.GKP(), 1), (gate, range(gate.ns)))
    grid = np.linspace(-6, 6, 301)
    order = np.append(np.random.permutation(301), [5, 5])
    close(
        ours.wigner(0, grid[order], grid[order]), ours.wigner(0, grid, grid)[np.ix_(order, order)]
    )
    assert ours.wigner(0, [], grid).shape == (301, 0) and ours.wigner(0, grid, []).shape == (0, 301)
    assert ours.marginal(0, []).shape == (0,) and ours.marginal(0, 0.5).shape == ()
    close(ours.wigner(0, [1e9, -1e50], grid), 0)


def test_a_million_shots():
    samples = run(1, (ops.GKP(epsilon=0.1), 0), (ops.MeasureP, 0), shots=1_000_000).samples
    x = np.linspace(-30, 30, 30_001)
    density = np.abs(ref.gkp_wavefunction([1, 1], 0.1, x)) ** 2
    follows(samples, x, density / np.trapezoid(density, x))


@pytest.mark.parametrize(
    "operation", [ops.GKP(epsilon=1e-12), ops.Fock(10**12), extra.Comb(10**7, 1, 1)], ids=str
)
def test_states_too_large_to_hold(operation):
    with pytest.raises(sf_bosonic.MemoryLimitError, match=type(operation).__name__):
        sf.Engine("bosonic").run(program(1, (operation, 0)))
