"""Kerr and cubic gates and dephasing, against closed forms, a position grid and Fock kets."""

import numpy as np
import pytest
import recipes
import strawberryfields as sf
from helpers import close, fock, follows, program, run, state
from nonlinear_recipes import random_circuit, reference
from references import coherent_ket, gkp_ket, gkp_wavefunction, hermite_functions, projector
from scipy.special import airy
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import ops as extra

pytestmark = [
    pytest.mark.filterwarnings("error::sf_bosonic.PrecisionWarning"),
    pytest.mark.usefixtures("without_dense"),
]
N = np.arange(300)
PAIR = ("S2gate", (0.4, 0.2), (0, 1))
CAT = ("Catstate", (1.5, 0.2, 1), 0)
SPLIT = ("BSgate", (0.6, 0.3), (0, 1))
LOSS = ("LossChannel", (0.8,), 0)


def agrees(modes, recipe, expected=None):
    error, in_moments, estimate = recipes.differences(
        modes, recipe, expected or reference(modes, recipe)
    )
    assert error < 1e-9 and in_moments < 1e-7 and estimate < 1e-8


def wigner_of(wavefunction, xs, ps, reach=70, points=7001):
    y = np.linspace(-reach, reach, points)
    products = wavefunction(xs + y[:, None] / 2) * wavefunction(xs - y[:, None] / 2).conj()
    return (np.exp(-0.5j * np.outer(ps, y)) @ products).real * (y[1] - y[0]) / (4 * np.pi)


@pytest.mark.parametrize("alpha, kappa", [(5, 0.1), (5, -2.7), (25, 0.001)])
def test_kerr_on_a_coherent_state(hbar, alpha, kappa):
    ours = state(1, (ops.Coherent(alpha), 0), (ops.Kgate(kappa), 0))
    mean = alpha * np.exp(1j * kappa + alpha**2 * np.expm1(2j * kappa))
    close(ours.displacement(), [mean])
    close(ours.mean_photon(0), [alpha**2] * 2, 1e-7)
    close(ours.purity(), 1)
    if alpha < 10:
        ket = coherent_ket(alpha, 120) * np.exp(1j * kappa * N[:120] ** 2)
        close(ours.dm(cutoff=120), projector(ket))
        x = np.linspace(-14, 14, 57)
        unit = (hbar / 2) ** 0.5
        close(ours.marginal(0, x * unit) * unit, np.abs(ket @ hermite_functions(120, x)) ** 2)


@pytest.mark.parametrize(
    "kappa, terms", [(np.pi, 1), (np.pi / 2, 4), (-np.pi / 3, 9), (3 * np.pi / 8, 64)]
)
@pytest.mark.parametrize("alpha", [2, 40])
def test_rational_kerr_angles_are_small_sums(alpha, kappa, terms):
    ours = state(1, (ops.Coherent(alpha), 0), (ops.Kgate(kappa), 0))
    assert ours.num_weights == terms and ours.error_estimate < 1e-10
    close(ours.displacement(), [alpha * np.exp(1j * kappa + alpha**2 * np.expm1(2j * kappa))])
    if terms == 4:
        cat = state(1, (extra.Superposition([1, -1j], [alpha, -alpha]), 0))
        close(ours.fidelity(cat), 1)


def test_cross_kerr_of_pi_entangles_cats():
    start = (ops.Coherent(20), 0), (ops.Coherent(30), 1)
    ours = state(2, *start, (ops.CKgate(np.pi), (0, 1)))
    assert ours.num_weights == 16
    close(ours.fidelity_coherent([-20, -30]), 0.25)


def test_cross_kerr_on_bright_modes():
    ours = state(2, (ops.Coherent(5), 0), (ops.Coherent(4), 1), (ops.CKgate(0.05).H, (1, 0)))
    close(ours.displacement(), [5, 4] * np.exp(np.array([16, 25]) * np.expm1(-0.05j)))


@pytest.mark.parametrize("kappa", [0.01, np.pi / 2])
def test_kerr_on_a_gkp_state(kappa):
    ours = state(1, (ops.GKP([1.0, 0.0], 0.1), 0), (ops.Kgate(kappa), 0))
    ket = gkp_ket([np.cos(0.5), np.sin(0.5)], 0.1, 300) * np.exp(1j * kappa * N**2)
    close(ours.dm(cutoff=40), projector(ket)[:40, :40])
    x = np.linspace(-9, 9, 37)
    close(
        ours.marginal(0, x, 0.4), np.abs(ket * np.exp(-0.4j * N) @ hermite_functions(300, x)) ** 2
    )
    assert ours.error_estimate < 1e-9


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.slow
def test_dephasing_on_a_gkp_state(lossy):
    steps = [(ops.GKP([0, 0], 0.15), 0), (extra.Dephasing(0.01), 0)]
    steps += [(ops.LossChannel(0.9), 0), (extra.Dephasing(0.02), 0), (ops.Kgate(0.3), 0)] * lossy
    recipe = [("Ket", (gkp_ket([1, 0], 0.15, 140),), 0), ("Dephasing", (0.01,), 0)]
    recipe += [("LossChannel", (0.9,), 0), ("Dephasing", (0.02,), 0), ("Kgate", (0.3,), 0)] * lossy
    close(state(1, *steps).dm(cutoff=12), reference(1, recipe).reduced_dm(0, 12))


@pytest.mark.parametrize("variance", [0, 1e-9, 0.05, 3, 1e6])
def test_dephasing_of_a_coherent_state(variance):
    ours = state(1, (ops.Coherent(5), 0), (extra.Dephasing(variance), 0))
    kernel = np.exp(-variance * (N[:50] - N[:50, None]) ** 2 / 2)
    close(ours.dm(cutoff=50), projector(coherent_ket(5, 150))[:50, :50] * kernel, 1e-11)


def test_the_cubic_phase_state_is_an_airy_function(hbar):
    gamma, variance, unit = 0.4, np.exp(0.6), (hbar / 2) ** 0.5
    ours = state(1, (ops.Squeezed(-0.3), 0), (ops.Vgate(gamma / unit), 0))
    x, p = np.linspace(-5, 5, 21), np.linspace(-3, 9, 25)[:, None]
    # The gate adds gamma x^2 to p, and convolves it with an Airy function.
    miss, blur, scale = gamma * x**2 - p, 1 / variance, gamma ** (1 / 3)
    expected = airy((miss + blur**2 / (4 * gamma)) / scale)[0] / scale
    expected *= np.exp(blur * miss / (2 * gamma) + blur**3 / (12 * gamma**2))
    expected *= np.exp(-(x**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    close(ours.wigner(0, x * unit, p[:, 0] * unit) * unit**2, expected)


@pytest.mark.parametrize("epsilon, gamma", [(0.1, 0.1), (0.2, -0.6)])
def test_the_cubic_gate_on_a_gkp_state(epsilon, gamma):
    ours = state(1, (ops.GKP([np.pi / 2, 0], epsilon), 0), (ops.Vgate(gamma), 0))
    x, step = np.linspace(-40, 40, 8001, retstep=True)
    norm = np.linalg.norm(gkp_wavefunction([1, 1], epsilon, x)) * step**0.5

    def wavefunction(x):
        return gkp_wavefunction([1, 1], epsilon, x) * np.exp(1j * gamma * x**3 / 6) / norm

    xs, ps = np.array([-3.3, 0.2, 1.8]), np.linspace(-9, 9, 7)
    close(ours.wigner(0, xs, ps), wigner_of(wavefunction, xs, ps))
    in_p = np.exp(-0.5j * np.outer(ps, x)) @ wavefunction(x) * step
    close(ours.marginal(0, ps, np.pi / 2), np.abs(in_p) ** 2 / (4 * np.pi))
    ket = hermite_functions(9, x) @ wavefunction(x) * step
    close(ours.dm(cutoff=9), np.outer(ket, ket.conj()))
    close([ours.fock_prob([3]), ours.fidelity_vacuum()], np.abs(ket[[3, 0]]) ** 2)
    close(ours.parity_expectation([0]), np.vdot(wavefunction(-x), wavefunction(x)).real * step)
    close(ours.purity(), 1)
    assert ours.error_estimate < 1e-8


@pytest.mark.parametrize("gate", [ops.Kgate(0.37), ops.Vgate(0.3)], ids=str)
def test_the_inverse_gives_a_gkp_state_back(gate):
    start = (ops.GKP([1, 2], 0.2), 0), (ops.Dgate(0.5, 1), 0)
    close(state(1, *start, (gate, 0), (gate.H, 0)).fidelity(state(1, *start)), 1)


@pytest.mark.parametrize(
    "start",
    [
        [PAIR],
        [PAIR, LOSS],
        [CAT, SPLIT, LOSS],
        [CAT, LOSS, SPLIT],
        [("Fock", (2,), 0), SPLIT, LOSS],
        [("Thermal", (0.02,), 0), ("Dgate", (0.5, 1), 0), ("CXgate", (0.2,), (0, 1))],
    ],
    ids=lambda start: "-".join(step[0] for step in start),
)
@pytest.mark.parametrize(
    "step",
    [
        ("Kgate", (0.3,), 0),
        ("Kgate", (np.pi / 3,), 0),
        ("CKgate", (0.4,), (0, 1)),
        ("CKgate", (np.pi,), (1, 0)),
        ("Vgate", (0.05,), 0),
        ("Dephasing", (0.1,), 0),
    ],
    ids=lambda step: step[0],
)
def test_one_mode_of_an_entangled_state(start, step):
    agrees(2, [*start, step])


@pytest.mark.parametrize("seed", range(12))
def test_random_circuits(seed):
    agrees(2, *random_circuit(seed))


@pytest.mark.slow
def test_gaussian_gates_and_loss_between_kerr_gates_on_a_bright_state():
    recipe = [("Coherent", (5, 0), 0), ("Kgate", (0.1,), 0), ("Sgate", (0.3, 0.3), 0)]
    recipe += [("Dgate", (1, 1), 0), ("Kgate", (0.2,), 0), LOSS, ("Kgate", (0.3,), 0)]
    agrees(1, [*recipe, ("Sgate", (0.3, 2), 0)])


def test_kerr_on_one_of_two_entangled_gkp_states():
    kets = [("Ket", (gkp_ket(own, 0.3, 70),), mode) for mode, own in enumerate([[1, 1], [1, 0]])]
    expected = reference(2, [*kets, SPLIT, ("Kgate", (0.05,), 0), SPLIT])
    split = ops.BSgate(*SPLIT[1]), (0, 1)
    start = (ops.GKP([np.pi / 2, 0], 0.3), 0), (ops.GKP([0, 0], 0.3), 1)
    ours = state(2, *start, split, (ops.Kgate(0.05), 0), split)
    close(ours.reduced_dm(1, cutoff=8), expected.reduced_dm(1, 8))
    close(ours.all_fock_probs(cutoff=5), np.abs(expected.kets[0, :5, :5]) ** 2)


def test_a_cubic_phase_state_is_teleported_onto_a_cat():
    steps = (ops.Squeezed(-0.5), 0), (ops.Vgate(0.5), 0), (ops.Catstate(1.5), 1)
    ours = state(2, *steps, (ops.CXgate(-1), (1, 0)), (ops.MeasureHomodyne(0, select=0.3), 0))
    x, step = np.linspace(-14, 14, 1401, retstep=True)
    expected = np.exp(-((x - 3) ** 2) / 4) + np.exp(-((x + 3) ** 2) / 4) + 0j
    expected *= np.exp(-((x + 0.3) ** 2) / (4 * np.e) + 0.5j * (x + 0.3) ** 3 / 6)
    ket = hermite_functions(6, x) @ expected * step**0.5 / np.linalg.norm(expected)
    close(ours.reduced_dm(1, cutoff=6), np.outer(ket, ket.conj()), 1e-8)


def test_a_layer_on_four_modes_and_its_inverse():
    rng = np.random.default_rng(5)
    gates = [(ops.Sgate(0.03 + 0.001 * mode, mode), mode) for mode in range(4)]
    gates += [(ops.BSgate(*rng.random(2)), (mode % 4, (mode + 1) % 4)) for mode in range(6)]
    gates += [(ops.Kgate(0.4), mode) for mode in range(4)]
    ours = state(4, *gates, *((gate.H, modes) for gate, modes in gates[::-1]))
    close(ours.fidelity_vacuum(), 1)
    assert ours.error_estimate < 1e-8


def test_a_gate_on_mixed_and_entangled_terms():
    recipe = [("Catstate", (0.8, 0.2, 1), 0), SPLIT, ("Kgate", (np.pi / 2,), 0), LOSS]
    agrees(2, [*recipe, ("CKgate", (0.3,), (0, 1))])


def test_a_bose_hubbard_chain_keeps_its_photons():
    recipe = [("Fock", (2,), 0), ("Fock", (1,), 2)]
    for _ in range(8):
        recipe += [("BSgate", (-0.1, np.pi / 2), (mode, mode + 1)) for mode in range(2)]
        recipe += [(name, (-0.2,), mode) for mode in range(3) for name in ("Kgate", "Rgate")]
    chain = recipes.ours(3, recipe)
    close(chain.all_fock_probs(cutoff=4), np.abs(reference(3, recipe).kets[0]) ** 2, 1e-12)
    assert chain.error_estimate < 1e-11


def test_strong_gates_that_are_diagonal_in_position():
    """They add ``gamma x^2`` and the neighbours' positions to each momentum."""
    variance, gammas, coupling = np.exp(1.0), [0.6, -1.5, 0.3], 0.9
    steps = [(ops.Sgate(-0.5), mode) for mode in range(3)]
    for mode, gamma in enumerate(gammas):
        steps += [(ops.CZgate(coupling), (mode, (mode + 1) % 3)), (ops.Vgate(gamma), mode)]
    ours = state(3, *steps)
    k = np.linspace(0, 0.6, 7)
    for mode, gamma in enumerate(gammas):
        spread = 1 / variance + 2 * coupling**2 * variance
        moments = gamma * variance, spread + 2 * (gamma * variance) ** 2
        close(ours.quad_expectation(mode, np.pi / 2), moments, 1e-7)
        expected = np.exp(1j * gamma * k**3 / 3 - spread * k**2 / 2)
        expected /= np.sqrt(1 - 2j * gamma * variance * k)
        close(ours.characteristic(mode, np.outer(k, [0, 1])), expected)
    close(ours.purity(), 1)


def test_fock_elements_of_modes_bent_far_beyond_any_cutoff():
    steps = (ops.Sgate(-0.6), 0), (ops.Sgate(-0.5), 1), (ops.Vgate(-1.5), 0)
    ours = state(2, *steps, (ops.CZgate(0.8), (0, 1)), (ops.Vgate(0.9), 1), (ops.Zgate(0.4), 1))
    x, step = np.linspace(-15, 15, 1001, retstep=True)
    first, second = (
        np.exp(-(x**2) / (4 * variance) + 1j * phase) / (2 * np.pi * variance) ** 0.25
        for variance, phase in [(np.exp(1.2), -1.5 * x**3 / 6), (np.e, 0.9 * x**3 / 6 + 0.2 * x)]
    )
    waves = hermite_functions(4, x) * step
    half = waves * first @ np.exp(0.4j * np.outer(x, x)) * second
    probabilities = np.abs(half @ waves.T) ** 2
    close(ours.all_fock_probs(cutoff=4), probabilities)
    close([ours.fock_prob([1, 3]), ours.fidelity_vacuum()], probabilities[[1, 0], [3, 0]])
    close(ours.reduced_dm(0, cutoff=4), half @ half.conj().T * step)


def test_a_users_own_operation_may_hold_a_cubic_gate():
    @sf.utils.operation(1)
    def block(gamma, q):
        ops.Vgate(gamma) | q
        ops.Kgate(0.3).H | q

    steps = (ops.Squeezed(0.2), 0), lambda q: block(0.1) | q[0]
    close(state(1, *steps).dm(cutoff=5), fock(40, 1, *steps).dm()[:5, :5])


def test_shots_with_a_measured_strength_and_a_free_one():
    built = sf.Program(2)
    with built.context as q:
        ops.Coherent(1) | q[0]
        ops.MeasureFock() | q[0]
        ops.Coherent(2) | q[1]
        ops.Kgate(built.params("kappa") * q[0].par) | q[1]
        extra.Dephasing(built.params("kappa") / 4) | q[1]
        ops.MeasureX | q[1]
    engine = sf.Engine("bosonic", backend_options={"seed": 1})
    counts, positions = engine.run(built, shots=3000, args={"kappa": 0.2}).samples.T
    x = np.linspace(-12, 12, 601)
    waves = hermite_functions(50, x)
    for count in range(3):
        rho = projector(coherent_ket(2, 50) * np.exp(0.2j * count * N[:50] ** 2))
        rho *= np.exp(-0.05 * (N[:50] - N[:50, None]) ** 2 / 2)
        follows(positions[counts == count], x, np.einsum("mx,mn,nx->x", waves, rho, waves).real)


def test_shots_that_a_displacement_has_parted():
    def displace(q):
        ops.Xgate(q[0].par) | q[1]

    steps = (ops.MeasureX, 0), displace, (ops.Vgate(0.05), 1), (ops.Kgate(0.2), 1)
    result = run(2, *steps, shots=5, seed=2)
    x = result.samples[0, 0]
    recipe = [("Dgate", (x / 2, 0), 0), ("Vgate", (0.05,), 0), ("Kgate", (0.2,), 0)]
    close(result.state.reduced_dm(1, cutoff=6), reference(1, recipe).reduced_dm(0, 6), 1e-7)


@pytest.mark.parametrize("gate", [ops.Kgate(0.3), ops.Vgate(0.2), extra.Dephasing(0.1)], ids=str)
def test_a_looser_tolerance_shows_in_the_error_estimate(gate):
    steps = (ops.Coherent(2), 0), (ops.S2gate(0.5), (0, 1)), (gate, 0)
    tight, loose = state(2, *steps), state(2, *steps, tolerance=1e-5)
    error = np.abs(tight.reduced_dm(0, cutoff=60) - loose.reduced_dm(0, cutoff=60)).max()
    assert 1e-12 < error < loose.error_estimate < 1e-4


def test_the_backends_own_methods():
    backend = sf_bosonic.BosonicBackend()
    backend.begin_circuit(2)
    backend.prepare_coherent_state(1, 0, 1)
    backend.cubic_phase(0.1, 0)
    backend.kerr_interaction(0.2, 0)
    backend.cross_kerr_interaction(0.3, 0, 1)
    steps = (ops.Coherent(1), 1), (ops.Vgate(0.1), 0), (ops.Kgate(0.2), 0)
    close(backend.state().fidelity(state(2, *steps, (ops.CKgate(0.3), (0, 1)))), 1)


@pytest.mark.parametrize(
    "operation, words",
    [
        (extra.Dephasing(-0.1), r"Dephasing\(-0.1\).*variance must be >= 0"),
        (ops.Kgate(1j), "kappa must be real"),
        (ops.Vgate(np.nan), "gamma must be finite"),
    ],
)
def test_bad_arguments(operation, words):
    with pytest.raises(ValueError, match=words):
        state(1, (operation, 0))


@pytest.mark.parametrize(
    "steps",
    [
        [(ops.Coherent(1e4), 0), (ops.Kgate(0.1), 0)],
        [(ops.S2gate(5), (0, 1)), (ops.Kgate(0.1), 0)],
        [(ops.Squeezed(-3), 0), (ops.Vgate(5), 0)],
        [(ops.Coherent(1e9), 0), (extra.Dephasing(1), 0)],
    ],
)
def test_what_is_too_large_is_refused_with_its_size(steps):
    with pytest.raises(sf_bosonic.MemoryLimitError, match=r"q\[0\]: this needs [\d,.e+]+ "):
        sf.Engine("bosonic").run(program(2, *steps))
