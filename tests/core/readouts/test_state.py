import pickle
from functools import cache

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, fock, gaussian, state
from scipy.linalg import sqrtm
from strawberryfields import ops
from thewalrus.random import random_interferometer

from sf_bosonic import ops as extra

PURE = (ops.Catstate(0.8, 0.5, 0.3), 0), (ops.Fock(1), 1), (ops.BSgate(0.5, 0.8), (0, 1))
MIXED = *PURE, (ops.LossChannel(0.7), 0), (ops.Dgate(0.2, 1), 1)
GRID = np.linspace(-4, 4, 17)


@cache
def by_fock(hbar):
    return fock(16, 2, *MIXED)


@pytest.fixture
def both(hbar):
    return state(2, *MIXED), by_fock(hbar)


@pytest.mark.slow
def test_moments(both):
    ours, theirs = both
    for mode in (0, 1):
        close(ours.mean_photon(mode), theirs.mean_photon(mode), 1e-8)
        close(ours.quad_expectation(mode, 0.7), theirs.quad_expectation(mode, 0.7), 1e-8)
        close(ours.displacement()[mode], np.trace(ref.lowering(16) @ theirs.reduced_dm(mode)), 1e-8)
    for modes in ([1], [0, 1]):
        close(ours.number_expectation(modes), theirs.number_expectation(modes), 1e-7)
        close(ours.parity_expectation(modes), theirs.parity_expectation(modes))


@pytest.mark.slow
def test_polynomials_of_quadratures(both):
    ours, theirs = both
    A, d = np.random.normal(size=(4, 4)), np.random.normal(size=4)
    close(*(s.poly_quad_expectation(A + A.T, d, 0.3, phi=0.4) for s in both), 1e-6)
    close(ours.poly_quad_expectation(None, d), theirs.poly_quad_expectation(None, d), 1e-7)


@pytest.mark.slow
def test_fock_basis(both):
    ours, theirs = both
    close(ours.dm(cutoff=6), theirs.dm()[:6, :6, :6, :6])
    close(ours.reduced_dm(1, cutoff=8), theirs.reduced_dm(1)[:8, :8])
    close(ours.all_fock_probs(cutoff=6), theirs.all_fock_probs()[:6, :6])
    close(ours.fock_prob([2, 1]), theirs.fock_prob([2, 1]))
    assert ours.ket() is None and not ours.is_pure


@pytest.mark.slow
def test_overlaps(both):
    ours, theirs = both
    rho = theirs.dm()
    close(ours.purity(), np.einsum("abcd,badc", rho, rho).real)
    close(ours.fidelity_vacuum(), theirs.fidelity_vacuum())
    close(ours.fidelity_coherent([0.3j, 0.5]), theirs.fidelity_coherent([0.3j, 0.5]))
    close(ours.overlap(state(2, *PURE)), np.einsum("abcd,badc", rho, fock(16, 2, *PURE).dm()).real)
    ket = ref.coherent_ket(0.4j, 16)
    close(ours.fidelity(ket, 1), theirs.fidelity(ket, 1))


@pytest.mark.slow
def test_fidelity_between_mixed_states(both):
    ours, theirs = both
    steps = (ops.Thermal(0.1), 0), (ops.Dgate(0.3), 0)
    other, root = fock(16, 1, *steps).dm(), sqrtm(theirs.reduced_dm(0))
    expected = np.trace(sqrtm(root @ other @ root)).real ** 2
    as_gaussian = gaussian(1, *steps)
    for given in (other, state(1, *steps), (as_gaussian.means(), as_gaussian.cov())):
        close(ours.fidelity(given, 0), expected, 1e-6)


@pytest.mark.slow
def test_phase_space_functions(both, hbar):
    ours, theirs = both
    close(ours.wigner(0, GRID, GRID[:9]), theirs.wigner(0, GRID, GRID[:9]), 1e-7)
    rho, unit = theirs.reduced_dm(1), (hbar / 2) ** 0.5
    waves = ref.hermite_functions(16, GRID / unit) * np.exp(-0.6j * np.arange(16))[:, None]
    expected = np.einsum("ax,ab,bx->x", waves, rho, waves.conj()).real / unit
    close(ours.marginal(1, GRID, 0.6), expected, 1e-7)
    ket = ref.coherent_ket((0.5 - 0.2j) / (2 * unit), 16)
    close(ours.husimi(1, [0.5], [-0.2]), np.vdot(ket, rho @ ket).real / (2 * np.pi * hbar))
    fine = np.linspace(-12, 12, 401) * unit
    wave = ours.marginal(1, fine, np.pi / 2) @ np.exp(0.8j * fine) * (fine[1] - fine[0])
    close(ours.characteristic([0, 1], [[0, 0, 0, 0.8]]), [wave])
    close(ours.x_quad_values(1, fine, fine), theirs.x_quad_values(1, fine, fine), 1e-6)
    close(ours.p_quad_values(1, fine, fine), theirs.p_quad_values(1, fine, fine), 1e-6)


@pytest.mark.parametrize("steps", [PURE, [(ops.Coherent(0.4, 1), 0), (ops.S2gate(0.2), (0, 1))]])
@pytest.mark.slow
def test_ket(steps):
    ours, expected = state(2, *steps), fock(18, 2, *steps).dm()[:6, :6, :6, :6]
    assert ours.is_pure
    ket = ours.ket(cutoff=6)
    close(np.einsum("ac,bd->abcd", ket, ket.conj()), expected, 1e-8)


@pytest.mark.slow
def test_negativity_of_one_photon(hbar):
    squeezed = state(1, (ops.Fock(1), 0), (ops.Sgate(2, 1), 0))
    close(squeezed.wigner_negativity(0), 2 * np.exp(-0.5) - 1, 1e-5)
    assert state(1, (ops.Thermal(1), 0)).wigner_negativity(0) == 0


@pytest.mark.parametrize("form", ["real", "complex"])
@pytest.mark.parametrize("shear", [0, 1])
@pytest.mark.parametrize("even", [True, False])
def test_gkp_wigner_on_large_grids(form, shear, even):
    xs = np.linspace(-9, 9, 301) if even else np.random.uniform(-9, 9, 301)
    ps = np.linspace(8, -7, 400)
    ours = state(1, (ops.GKP([1, 0.5], 0.15, representation=form), 0), (ops.Pgate(shear), 0))
    values = ours.wigner(0, xs, ps)
    ket = ref.gkp_ket([np.cos(0.5), np.exp(-0.5j) * np.sin(0.5)], 0.15, 200)
    for column in (3, 100, 157, 300):
        expected = ref.wigner_of_ket(ket, xs[[column]], ps - shear * xs[column])
        close(values[:, [column]], expected, 1e-11)


@pytest.mark.slow
def test_two_gkp_modes_in_the_fock_basis():
    steps = (ops.GKP(epsilon=0.3), 0), (ops.BSgate(0.6, 0.3), (0, 1))
    ket = np.outer(ref.gkp_ket([1, 0], 0.3, 100)[:28], np.arange(28) == 0)
    expected = fock(28, 2, (ops.Ket(ket), (0, 1)), steps[1]).ket()[:14, :14]
    close(state(2, *steps).dm(cutoff=14), np.einsum("ac,bd->abcd", expected, expected.conj()))


def test_all_probabilities_on_four_modes():
    steps = [(ops.Squeezed(0.15), mode) for mode in range(4)]
    steps += [(ops.Interferometer(random_interferometer(4)), range(4)), (ops.LossChannel(0.8), 0)]
    # The mean of prod z^n is det((1 + z + (1 - z) V) / 2)^(-1/2), and P is its Fourier transform.
    z = np.tile(np.exp(2j * np.pi * np.indices([16] * 4).reshape(4, -1).T / 16), 2)[:, :, None]
    means = np.linalg.det(((1 + z) * np.eye(8) + (1 - z) * gaussian(4, *steps).cov()) / 2) ** -0.5
    expected = np.fft.fftn(means.reshape([16] * 4), norm="forward").real[:3, :3, :3, :3]
    close(state(4, *steps).all_fock_probs(cutoff=9)[:3, :3, :3, :3], expected, 1e-11)


def test_arrays_and_their_order(hbar):
    ours = state(2, (ops.Catstate(0.5, p=1), 1), (ops.Catstate(1.0), 0), (ops.Rgate(np.pi / 2), 1))
    first = np.array([[2, 0], [-2, 0], [0, -2j], [0, 2j]])
    second = np.array([[0, 1], [0, -1], [1j, 0], [-1j, 0]])
    means = np.hstack([np.repeat(first, 4, axis=0), np.tile(second, (4, 1))])
    weights = np.kron([1, 1, np.exp(-2), np.exp(-2)], [1, 1, -np.exp(-0.5), -np.exp(-0.5)])
    close(ours.means(), means * (hbar / 2) ** 0.5)
    close(ours.weights(), weights / weights.sum())
    close(ours.covs(), np.tile(np.eye(4) * hbar / 2, (16, 1, 1)))
    close(ours.data[0], means)
    close(ours.reduced_bosonic(1)[1], ours.means()[:, 2:])
    assert ours.num_weights == 16 and "num_weights=16" in repr(ours)


def test_a_state_never_changes():
    engine = sf.Engine("bosonic")
    built = sf.Program(1)
    with built.context as q:
        ops.Catstate(1) | q[0]
    ours = engine.run(built).state
    for array in (ours.weights(), ours.means(), ours.covs(), ours.log_weights(), *ours.data):
        array[:] = 0
    engine.backend.displacement(1, 0, 0)
    sf.hbar = 1
    close(ours.quad_expectation(0), (0, 1 + 2 + 2 * np.tanh(1)))
    close(ours.weights().sum(), 1)


def test_strawberry_fields_plots(monkeypatch):
    import plotly.io

    charts = []
    monkeypatch.setattr(plotly.io, "show", charts.append)
    ours = state(1, (extra.MultiCat(1, lobes=3), 0))
    sf.plot_wigner(ours, 0, GRID, GRID)
    sf.plot_quad(ours, [0], GRID, GRID)
    sf.plot_fock(ours, [0], cutoff=5)
    close(charts[0]["data"][0]["z"], ours.wigner(0, GRID, GRID))
    close(charts[2]["data"][0]["y"], ours.all_fock_probs(cutoff=5))


def test_moments_as_on_the_gaussian_backend(hbar):
    steps = (ops.DisplacedSqueezed(0.4, 1, 0.5, 0.3), 0), (ops.Thermal(0.3), 2)
    steps += (ops.BSgate(0.5, 0.2), (0, 1)), (ops.CZgate(0.4), (1, 2))
    ours, theirs = state(3, *steps), gaussian(3, *steps)
    assert ours.trace() == 1
    close(ours.cov(), theirs.cov())
    for modes in (1, [0, 2], [0, 1, 2]):
        for actual, expected in zip(
            ours.reduced_gaussian(modes), theirs.reduced_gaussian(modes), strict=True
        ):
            close(actual, expected)


@pytest.mark.parametrize("other", [ops.Fock(1), ops.Catstate(0.3), ops.GKP(epsilon=0.05)])
def test_only_gaussian_modes_reduce_to_one(other):
    ours = state(2, (other, 0), (ops.Squeezed(0.5), 1))
    close(ours.reduced_gaussian(1)[1], np.diag(np.exp([-1, 1])))
    close(ours.cov()[0, 0], ours.quad_expectation(0)[1])
    with pytest.raises(ValueError, match=r"modes \[0\] are not in a Gaussian state"):
        ours.reduced_gaussian(0)


def test_a_gaussian_state_given_as_a_ket_reduces():
    ket = state(1, (ops.Coherent(0.5), 0)).ket(cutoff=25)
    close(state(1, (ops.Ket(ket), 0)).reduced_gaussian(0)[0], [1, 0])


@pytest.mark.parametrize("method", ["dm", "ket", "all_fock_probs"])
def test_a_default_cutoff_that_drops_much_warns(method, recwarn):
    cat = (ops.Catstate(3), 0)
    expected = getattr(state(1, cat), method)(cutoff=10)
    roomy = state(1, cat, cutoff=40, cutoff_dim=5)
    for each in (roomy, pickle.loads(pickle.dumps(roomy))):
        assert len(getattr(each, method)()) == 40 and len(getattr(each, method)(cutoff=3)) == 3
    assert not recwarn
    with pytest.warns(UserWarning, match="default cutoff, 10, leaves out 0.4.*cutoff="):
        close(getattr(state(1, cat, cutoff_dim=40), method)(), expected, 0)


def test_a_loose_tolerance_does_not_shorten_the_photon_numbers_of_an_exact_state():
    steps = (ops.Catstate(1.7, 0.4, 0.5), 0), (ops.LossChannel(0.6), 0), (ops.Dgate(0.8), 0)
    other = state(1, (ops.Catstate(0.9, 0.4, 1), 0), (ops.LossChannel(0.8), 0))
    loose, exact = state(1, *steps, tolerance=1e-3), state(1, *steps)
    assert loose.error_estimate < 1e-12
    close(loose.fidelity(other), exact.fidelity(other), 1e-12)
    steps = (ops.Thermal(0.5), 0), (ops.Thermal(0.5), 1)
    thermal = 2 / 3 ** np.arange(1.0, 41)
    found = state(2, *steps, tolerance=1e-3).all_fock_probs(cutoff=40)
    close(found, np.outer(thermal, thermal), 1e-11)


@pytest.mark.parametrize("angle", [0, np.pi / 2, np.pi / 4])
@pytest.mark.parametrize("a", [8.3, 11.3, 13.1])
def test_the_negativity_of_fringes_that_keep_time_with_the_grid(a, angle):
    close(state(1, (ops.Catstate(a, angle), 0)).wigner_negativity(0), 1 / np.pi, 1e-5)


@pytest.mark.parametrize("shear, loss", [(1, 1), (-0.7, 0.9), (3, 0.97)])
def test_a_sheared_wigner_function_is_the_sum_of_its_terms(shear, loss):
    found = state(
        1, (ops.GKP([1.2, 0.4], 0.1), 0), (ops.Pgate(shear), 0), (ops.LossChannel(loss), 0)
    )
    xs, ps = np.linspace(-3, 9, 331), np.linspace(-11, 2, 400)
    values, (cov, *_) = found.wigner(0, xs, ps), found.covs()
    for row, column in np.random.default_rng(0).integers(331, size=(40, 2)).tolist():
        apart = [xs[column], ps[row]] - found.means()
        heights = np.exp(-0.5 * (apart @ np.linalg.inv(cov) * apart).sum(axis=1))
        close(
            values[row, column],
            found.weights() @ heights / np.linalg.det(2 * np.pi * cov) ** 0.5,
            1e-13,
        )
