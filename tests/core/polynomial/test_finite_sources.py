"""Sources with polynomials in random circuits, beside other sources, and under every read-out.

Set EXAMPLES to draw more circuits.
"""

import os
import platform

import numpy as np
import pytest
import strawberryfields as sf
from ensembles import Ensemble
from helpers import close, follows, program, run, state
from recipes import differences, operation, ours, random_circuit, random_ket, reference
from references import gkp_ket, hermite_functions, projector, wigner_of_ket
from strawberryfields import ops

from sf_bosonic import gkp
from sf_bosonic import ops as extra

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("without_dense"),
]
POINTS = np.linspace(-5, 5, 11)


@pytest.mark.parametrize("seed", range(int(os.environ.get("EXAMPLES", 40))))
def test_random_circuits_agree_with_the_fock_basis(seed):
    bounded, moments, estimate = differences(*random_circuit(seed))
    assert max(bounded, moments, estimate) < 1e-7


@pytest.mark.parametrize("seed", range(40, 70))
def test_the_estimate_covers_a_change_of_rounding(seed):
    modes, recipe, _ = random_circuit(seed)
    detour = [("Sgate", (0.3, 1), 0), ("BSgate", (0.4, 0.3), (0, 1))]
    detour += [("BSgate", (-0.4, 0.3), (0, 1)), ("Sgate", (-0.3, 1), 0)]
    first, second = (
        ours(modes, recipe),
        ours(modes, [s for step in recipe for s in (*detour, step)]),
    )
    allowed = first.error_estimate + second.error_estimate + 1e-14
    close(*(each.reduced_dm(0, cutoff=6) for each in (first, second)), allowed)
    close(first.log_probability, second.log_probability, allowed)


def heralded(start, eta):
    """Mode 0 after a photon, a squeezer and a count."""
    tap = [("Fock", (1,), 1), ("BSgate", (0.5, 0.3), (0, 1)), ("Sgate", (0.2, 0.4), 0)]
    return [
        start,
        *tap,
        ("LossChannel", (eta,), 1),
        ("MeasureFock", (2,), 1),
        ("Dgate", (0.3, 1), 0),
    ]


KINDS = {
    "a ket": heralded(("Squeezed", (0.3, 0.2), 0), 1),
    "a ket with hidden modes": heralded(("Squeezed", (0.3, 0.2), 0), 0.8),
    "several kets": heralded(("DensityMatrix", (np.diag([0.2, 0.3, 0.5]),), 0), 1),
    "a series of four terms": heralded(("Catstate", (1.2, 0.4, 1), 0), 0.9),
    "a series of two covariances": [
        *heralded(("Coherent", (0.8, 0), 0), 1),
        ("BSgate", (0.8, 0), (0, 1)),
        ("MeasureThreshold", (1,), 1),
    ],
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_read_out(kind):
    actual, expected = ours(2, KINDS[kind]), reference(2, KINDS[kind])
    rho = expected.reduced_dm(0, 50)
    weights, kets = np.linalg.eigh(rho)
    main = [(weight, ket) for weight, ket in zip(weights, kets.T, strict=True) if weight > 1e-11]
    xs, ps = POINTS[::2], POINTS[1::3]
    wigner = sum(weight * wigner_of_ket(ket, xs, ps) for weight, ket in main)
    close(actual.wigner(0, xs, ps), wigner)
    waves = hermite_functions(50, POINTS) * np.exp(0.7j * np.arange(50))[:, None]
    close(actual.marginal(0, POINTS, 0.7), np.einsum("mx,mn,nx->x", waves.conj(), rho, waves))
    close(actual.reduced_dm(0, cutoff=50), rho)
    close(actual.all_fock_probs(cutoff=6)[:, 0], rho.diagonal()[:6])
    close([actual.fock_prob([3, 0]), actual.fidelity_vacuum()], [rho[3, 3], rho[0, 0]])
    close(actual.parity_expectation([0]), rho.diagonal() @ (-1) ** np.arange(50))
    close(actual.husimi(0, [0], [0]), rho[0, 0] / (4 * np.pi))
    close(actual.mean_photon(0), expected.mean_photon(0))
    close(actual.fidelity(rho, 0), 1, 1e-6)
    assert actual.is_pure == (kind == "a ket")

    terms = actual.weights(), actual.means(), actual.covs()
    assert len(terms[0]) == actual.num_weights == len(actual.reduced_bosonic(0)[0])
    again = state(2, (extra.Mixture(*terms), (0, 1)))
    close(again.wigner(0, xs, ps), wigner)
    frequencies = np.sin(np.arange(20) ** 2).reshape(5, 4)
    close(*(each.characteristic((0, 1), frequencies) for each in (actual, again)))
    matrix, vector = np.cos(np.add.outer(*[np.arange(4)] * 2) ** 2), np.arange(4.0)
    close(*(each.poly_quad_expectation(matrix, vector) for each in (actual, again)), 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_two_mode_read_outs(kind):
    recipe = [*KINDS[kind], ("Fock", (1,), 1), ("BSgate", (0.7, 0.2), (0, 1))]
    actual, kets = ours(2, recipe), reference(2, recipe).kets
    close(
        actual.dm(cutoff=4),
        np.einsum("kac,kbd->abcd", *(k[:, :4, :4] for k in (kets, kets.conj()))),
    )
    numbers = np.multiply.outer(*map(np.arange, kets.shape[1:]))
    mean, square = (np.sum(np.abs(kets) ** 2 * numbers**power) for power in (1, 2))
    close(actual.number_expectation([0, 1]), [mean, square - mean**2], 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_homodyne_shots(kind):
    steps = [(operation(name, given), on) for name, given, on in KINDS[kind]]
    samples = run(2, *steps, (ops.MeasureX, 0), shots=3000, seed=4).samples[:, 0]
    points = np.linspace(-12, 12, 601)
    waves, rho = hermite_functions(50, points), reference(2, KINDS[kind]).reduced_dm(0, 50)
    follows(samples, points, np.einsum("mx,mn,nx->x", waves, rho, waves).real)


@pytest.mark.parametrize("representation", ["real", "complex"])
@pytest.mark.slow
def test_a_gkp_state_through_stages_of_photons(representation):
    stage = [("Fock", (1,), 1), ("BSgate", (0.3, 0.2), (0, 1)), ("MeasureFock", (1,), 1)]
    stage += [("AddPhoton", (1,), 0), ("Fock", (1,), 1), ("BSgate", (0.2, 0), (0, 1))]
    stage += [("MeasureHomodyne", (0.4, 0.7), 1)]
    expected = reference(2, [("Ket", (gkp_ket([1, 1], 0.3, 120),), 0), *stage * 2])
    start = "GKP", ([np.pi / 2, 0], 0.3, 1e-12, representation), 0
    actual = ours(2, [start, *stage * 2])
    rho = expected.reduced_dm(0, 60)
    assert np.abs(actual.reduced_dm(0, cutoff=60) - rho).max() < actual.error_estimate < 1e-6
    close(actual.log_probability, expected.log_probability, 1e-8)
    assert actual.is_pure


@pytest.mark.slow
def test_a_photon_is_corrected_like_its_gaussian_terms():
    def corrected(*start):
        steps = [(gkp.state("+", 0.15), 1), (ops.CXgate(1), (0, 1))]
        steps += [(ops.MeasureHomodyne(0, select=0.4), 1), (ops.Fouriergate(), 0)]
        return state(2, *start, *steps * 2)

    start = (ops.GKP(epsilon=0.15), 0), (extra.AddPhoton(), 0)
    ket = np.append(0, np.sqrt(np.arange(1, 201)) * gkp_ket([1, 0], 0.15, 200))
    first, second = corrected(*start), corrected((ops.Ket(ket / np.linalg.norm(ket)), 0))
    close(first.log_probability, second.log_probability, 1e-8)
    close(first.marginal(0, POINTS), second.marginal(0, POINTS), 1e-8)


def test_terms_with_complex_covariances_take_a_photon():
    start = extra.Superposition([1, 0.5j], [0.5, -0.3j], [0.3, -0.2j])
    expected = Ensemble(1)
    expected.Ket(state(1, (start, 0)).ket(cutoff=50), 0)
    expected.AddPhoton(2, 0)
    actual = state(1, (start, 0), (extra.AddPhoton(2), 0))
    close(actual.dm(cutoff=20), expected.reduced_dm(0, 20))
    close(actual.wigner(0, POINTS, POINTS), wigner_of_ket(expected.kets[0], POINTS, POINTS))
    close(actual.mean_photon(0), expected.mean_photon(0))


@pytest.mark.parametrize("outcome", [0, 1])
def test_projecting_on_a_ket(outcome):
    rng = np.random.default_rng(1)
    pair, target = random_ket(rng, 3, 3), random_ket(rng, 3)
    measure = extra.MeasureProjector(state(1, (ops.Ket(target), 0)), select=outcome)
    actual = state(2, (ops.Ket(pair), (0, 1)), (measure, 1))
    effect = projector(target) if outcome else np.eye(3) - projector(target)
    close(
        actual.reduced_dm(0, cutoff=3) * np.exp(actual.log_probability),
        pair @ effect.T @ pair.conj().T,
        1e-8,
    )


def test_rejecting_three_times_over():
    rng = np.random.default_rng(2)
    start, steps, expected = projector(random_ket(rng, 3)), [], Ensemble(2)
    expected.DensityMatrix(start, 0)
    for _ in range(3):
        target = random_ket(rng, 2)
        reject = extra.MeasureProjector(state(1, (ops.Ket(target), 0)), select=0)
        steps += [(ops.BSgate(0.6, 0), (0, 1)), (reject, 1), (ops.LossChannel(0.9), 0)]
        expected.BSgate(0.6, 0, 0, 1)
        expected.measure(np.eye(3) - projector(np.append(target, 0)), 1)
        expected.LossChannel(0.9, 0)
    actual = state(2, (ops.DensityMatrix(start), 0), *steps)
    close(actual.log_probability, expected.log_probability)
    close(actual.reduced_dm(0, cutoff=4), expected.reduced_dm(0, 4))


def test_kernels_round_alike_when_interpreted(monkeypatch):
    results = []
    for steps in (0, np.inf):
        monkeypatch.setattr("sf_bosonic.kernels.runtime._INTERPRETED_STEPS", steps)
        result = ours(2, KINDS["a series of two covariances"])
        results.append(np.append(result.wigner(0, POINTS, POINTS), result.log_probability))
    close(*results, 0 if platform.machine() == "x86_64" else 1e-14)


def test_a_kept_state_goes_on_stage_by_stage(hbar):
    stage = [("Fock", (1,), 1), ("BSgate", (0.4, 0), (0, 1)), ("MeasureFock", (1,), 1)]
    stage.append(("LossChannel", (0.97,), 0))
    engine = sf.Engine("bosonic", backend_options={"keep_state": True})
    for part in [[("Coherent", (1.5, 0), 0)], *[stage] * 8]:
        result = engine.run(program(2, *((operation(name, given), on) for name, given, on in part)))
    expected = reference(2, [("Coherent", (1.5, 0), 0), *stage * 8])
    close(result.state.log_probability, expected.log_probability)
    close(result.state.reduced_dm(0, cutoff=8), expected.reduced_dm(0, 8))
