import math

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, fock, gaussian, program, state
from scipy.special import eval_laguerre
from strawberryfields import ops
from thewalrus.random import random_covariance

import sf_bosonic
from sf_bosonic import ops as extra

GRID = np.linspace(-5, 5, 21)


def dm_of(operation, cutoff, **options):
    return state(1, (operation, 0), **options).dm(cutoff=cutoff)


@pytest.mark.parametrize(
    "operation",
    [
        ops.Vacuum(),
        ops.Coherent(0.7, 1.1),
        ops.Squeezed(0.5, -0.8),
        ops.DisplacedSqueezed(0.4, 0.3, 0.6, 2.0),
        ops.Thermal(0.8),
    ],
    ids=str,
)
def test_gaussian_preparations_replace_an_entangled_mode(operation, hbar):
    steps = (ops.S2gate(0.4), (0, 1)), (operation, 0), (ops.BSgate(0.3, 0.2), (0, 1))
    ours, theirs = state(2, *steps), gaussian(2, *steps)
    for mode in (0, 1):
        close(ours.wigner(mode, GRID, GRID[:15]), theirs.wigner(mode, GRID, GRID[:15]))


def test_gaussian_state_on_unordered_modes(hbar):
    cov, mean = random_covariance(2, hbar=hbar), np.array([0.1, -0.2, 0.3, 0.4])
    ours = state(3, (ops.Gaussian(cov, mean), (2, 0)))
    rows = [4, 0, 5, 1]
    close(ours.covs()[0][np.ix_(rows, rows)], cov)
    close(ours.means()[0][rows], mean)


@pytest.mark.parametrize("form", ["complex", "real"])
@pytest.mark.parametrize(
    "a, phi, p", [(1.5, 0, 0), (0.8, 0.7, 1), (2, -1, 0.3), (1 + 1j, 0.2, 0.5)]
)
def test_cat(a, phi, p, form, hbar):
    alpha = a * np.exp(1j * phi)
    ket = ref.coherent_ket(alpha, 40) + np.exp(1j * np.pi * p) * ref.coherent_ket(-alpha, 40)
    close(dm_of(ops.Catstate(a, phi, p, form), 40), ref.projector(ket), 1e-10)


@pytest.mark.parametrize("alpha", [0, 1e-6, 1e-3, 0.01])
@pytest.mark.parametrize("form", ["complex", "real"])
def test_small_odd_cat_tends_to_one_photon(alpha, form):
    ket = np.array([0, 1, 0, alpha**2 / 6**0.5, 0, alpha**4 / 120**0.5])
    close(dm_of(ops.Catstate(alpha, p=1, representation=form), 6), ref.projector(ket), 1e-8)


@pytest.mark.parametrize("form", ["real", "complex"])
@pytest.mark.parametrize("theta, phi", [(0, 0), (np.pi, 0), (np.pi / 2, -np.pi / 4), (1.0, 2.0)])
def test_gkp_qubit(theta, phi, form, hbar):
    ket = ref.gkp_ket([np.cos(theta / 2), np.exp(-1j * phi) * np.sin(theta / 2)], 0.25, 100)
    operation = ops.GKP([theta, phi], 0.25, representation=form)
    close(dm_of(operation, 30), ref.projector(ket)[:30, :30], 1e-10)


def test_gkp_is_stable_at_cutoff_150():
    expected = ref.projector(ref.gkp_ket([1, 0], 0.1, 400))[:150, :150]
    close(dm_of(ops.GKP(epsilon=0.1), 150), expected, 1e-10)


@pytest.mark.parametrize("form", ["real", "complex"])
@pytest.mark.parametrize("amplitudes", [[1], [0, 1], [1, 1j, -0.5], [0.2, 0, 1, 1j, 0.3]])
def test_qudits_on_a_rectangular_lattice(amplitudes, form):
    ket = ref.gkp_ket(amplitudes, 0.3, 100, stretch=1.5**0.5)
    operation = extra.GKPState(amplitudes, 0.3, "rectangular", 1.5, form)
    close(dm_of(operation, 30), ref.projector(ket)[:30, :30], 1e-10)


@pytest.mark.parametrize("form", ["real", "complex"])
def test_hexagonal_lattice(form):
    # The basis (1, 0), (1/2, sqrt(3)/2) is a sheared comb, turned by -30 degrees.
    ket = ref.gkp_ket([np.cos(0.5), np.sin(0.5)], 0.3, 100, (3 / 4) ** 0.25, 3**-0.5)
    ket = ket * np.exp(-1j * np.pi / 6 * np.arange(100))
    operation = ops.GKP([1.0, 0.0], 0.3, representation=form, shape="hexagonal")
    close(dm_of(operation, 30), ref.projector(ket)[:30, :30], 1e-10)


def test_qunaught_is_invariant_under_a_quarter_turn():
    rho = dm_of(extra.Qunaught(0.2), 24)
    close(rho, ref.projector(ref.gkp_ket([1], 0.2, 120))[:24, :24])
    close(np.diagonal(rho)[np.arange(24) % 4 != 0], 0)


@pytest.mark.parametrize("form", ["complex", "real"])
@pytest.mark.parametrize("logical", [0, 1])
def test_comb(logical, form, hbar):
    x = np.linspace(-25, 25, 2001)
    teeth = (np.arange(4) - 1.5 + logical / 2) * 2.5
    wave = sum(np.exp(-((x - tooth) ** 2) * np.exp(1.4) / 4) for tooth in teeth)
    ket = ref.hermite_functions(120, x) @ wave
    ours = state(1, (extra.Comb(4, 2.5 * (hbar / 2) ** 0.5, 0.7, logical, form), 0))
    close(ours.dm(cutoff=30), ref.projector(ket)[:30, :30])
    assert np.isrealobj(ours.means()) == (form == "real")


@pytest.mark.parametrize(
    "a, lobes, k", [(2, 3, 0), (1.5, 4, 3), (0.05, 4, 2), (3, 7, 2), (1, 1, 0)]
)
def test_many_lobed_cat(a, lobes, k):
    ket = ref.coherent_ket(a * np.exp(0.3j), 50) * (np.arange(50) % lobes == k)
    close(dm_of(extra.MultiCat(a, 0.3, lobes, k), 50), ref.projector(ket))


@pytest.mark.slow
def test_superposition_with_unequal_squeezing(hbar):
    parts = [(1, 0.8 + 0.3j, 0.6j), (0.5j, -1, -0.5), (-0.7, 0.2j, 0.7 * np.exp(2.5j))]
    ket = 0
    for amplitude, alpha, zeta in parts:
        steps = (
            (ops.Sgate(abs(zeta), np.angle(zeta)), 0),
            (ops.Dgate(abs(alpha), np.angle(alpha)), 0),
        )
        ket = ket + amplitude * fock(110, 1, *steps).ket()
    ours = state(1, (extra.Superposition(*zip(*parts, strict=True)), 0))
    assert np.iscomplexobj(ours.covs())
    close(ours.dm(cutoff=25), ref.projector(ket)[:25, :25])
    unit = (hbar / 2) ** 0.5
    expected = ref.wigner_of_ket(ket / np.linalg.norm(ket), GRID[::4], GRID)
    close(ours.wigner(0, unit * GRID[::4], unit * GRID) * unit**2, expected)


@pytest.mark.parametrize("n", [0, 1, 2, 5, 13, 40])
def test_number_states(n):
    ours = state(1, (ops.Fock(n), 0))
    close(ours.mean_photon(0), (n, 0), 1e-8)
    close(ours.all_fock_probs(cutoff=n + 3), np.arange(n + 3) == n, 1e-8)
    x = np.linspace(-14, 14, 57)
    radii = np.add.outer(x**2, x**2)
    expected = (-1) ** n * eval_laguerre(n, radii) * np.exp(-radii / 2) / (2 * np.pi)
    close(ours.wigner(0, x, x), expected, 1e-9)
    close([ours.purity(), ours.parity_expectation([0])], [1, (-1) ** n], 1e-8)
    assert ours.error_estimate < 1e-8


def test_the_papers_number_states():
    ours = state(1, (ops.Fock(1), 0), fock_r=0.3)
    assert ours.num_weights == 2
    close(ours.all_fock_probs(cutoff=6), np.append(0, 0.91 * 0.09 ** np.arange(5)))
    close(state(1, (ops.Fock(3), 0), fock_r=0.1).weights().sum(), 1)
    with pytest.warns(sf_bosonic.PrecisionWarning, match="fock_r"):
        state(1, (ops.Fock(5), 0), fock_r=0.05).mean_photon(0)
    with pytest.raises(ValueError, match="fock_r"):
        state(1, (ops.Fock(8), 0), fock_r=0.05)


def random_ket(*shape):
    ket = np.random.normal(size=shape) + 1j * np.random.normal(size=shape)
    return ket / np.linalg.norm(ket)


@pytest.mark.parametrize("size", [1, 2, 5, 12, 30])
def test_ket(size):
    ket = random_ket(size)
    ours = state(1, (ops.Ket(ket), 0))
    error = np.abs(ours.dm(cutoff=size + 3) - ref.projector(np.append(ket, [0, 0, 0]))).max()
    assert error <= ours.error_estimate < 1e-8


def test_ket_on_several_modes_in_either_layout():
    ket = random_ket(3, 3)
    for given in (ket, ket.ravel()):
        ours = state(2, (ops.Ket(given), (1, 0)))
        close(ours.dm(cutoff=3), np.einsum("ab,cd->bdac", ket, ket.conj()))


def test_strongly_correlated_photon_numbers():
    ket = np.diag(0.5 ** np.arange(8))
    ours = state(2, (ops.Ket(ket / np.linalg.norm(ket)), (0, 1)))
    expected = np.diag(0.25 ** np.arange(8)) / np.sum(ket**2)
    assert np.abs(ours.reduced_dm(0, cutoff=8) - expected).max() <= ours.error_estimate < 1e-8


def test_a_product_ket_stays_unexpanded():
    ket = np.zeros([3] * 5)
    ket[1, 0, 2, 1, 1] = 1
    ours = state(5, (ops.Ket(ket), range(5)))
    close([ours.mean_photon(mode)[0] for mode in range(5)], [1, 0, 2, 1, 1])


def test_density_matrices():
    mixed = 0.6 * ref.projector(random_ket(4)) + 0.4 * ref.projector(random_ket(4))
    close(dm_of(ops.DensityMatrix(mixed), 4), mixed)
    close(dm_of(ops.DensityMatrix(np.diag([0.2, 0.5, 0, 0.3])), 4), np.diag([0.2, 0.5, 0, 0.3]))
    tensor = mixed.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3)
    for given in (mixed, tensor):
        close(state(2, (ops.DensityMatrix(given), (0, 1))).dm(cutoff=2), tensor)


def test_mixture_from_a_state_or_arrays(hbar):
    first = state(2, (ops.Catstate(1, 0.4), 0), (ops.Fock(1), 1), (ops.BSgate(0.5, 0.3), (0, 1)))
    expected = first.dm(cutoff=5).transpose(2, 3, 0, 1)
    for operation in (
        extra.Mixture(first),
        ops.DensityMatrix(first),
        extra.Mixture(first.weights(), first.means(), first.covs()),
        extra.Mixture(first.log_weights(), first.means(), first.covs(), logarithmic=True),
    ):
        close(state(3, (operation, (2, 0))).reduced_dm([0, 2], cutoff=5), expected)


def test_mixture_carries_the_error_of_its_state():
    rough = state(1, (ops.GKP(epsilon=0.2, ampl_cutoff=1e-8), 0))
    assert state(1, (extra.Mixture(rough), 0)).error_estimate >= rough.error_estimate > 1e-9


def test_bosonic_takes_hbar_2_units(hbar):
    arrays = sf_bosonic.BosonicBackend().prepare_cat(1.2, 0.3, 1, "complex", 1e-12, 2)
    assert state(1, (ops.Bosonic(*arrays), 0)) == state(1, (ops.Catstate(1.2, 0.3, 1), 0))


@pytest.mark.slow
def test_non_gaussian_preparation_on_an_entangled_mode():
    steps = (ops.S2gate(0.3), (0, 1)), (ops.Catstate(0.7), 0), (ops.BSgate(0.4, 0.1), (0, 1))
    close(state(2, *steps).dm(cutoff=5), fock(18, 2, *steps).dm()[:5, :5, :5, :5])


def test_preparations_take_free_and_measured_parameters():
    built = program(2, (ops.MeasureHomodyne(0, select=0.8), 0))
    with built.context as q:
        ops.GKP([q[0].par, built.params("phi")], built.params("epsilon")) | q[1]
        ops.Catstate(2 * q[0].par) | q[0]
    ours = sf.Engine("bosonic").run(built, args={"phi": 0.3, "epsilon": 0.4}).state
    assert ours == state(2, (ops.Catstate(1.6), 0), (ops.GKP([0.8, 0.3], 0.4), 1))


def test_a_small_cat_of_many_lobes_keeps_its_second_number_state():
    ket = state(1, (extra.MultiCat(4.2, 0, 40, 39), 0)).ket(cutoff=80)
    close(ket[79] / ket[39] / (4.2**40 / math.sqrt(math.perm(79, 40))), 1, 1e-3)
