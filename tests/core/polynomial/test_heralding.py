"""Number states, counts, clicks and ladder operators, in circuits whose history is long."""

import math

import numpy as np
import pytest
from ensembles import permanent_probability
from helpers import close, counts_follow, run, state
from recipes import differences, ours, reference
from references import hermite_functions
from scipy.stats import binom, nbinom, norm, unitary_group
from strawberryfields import ops

from sf_bosonic import ImpossibleOutcomeError, MemoryLimitError
from sf_bosonic import ops as extra

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("without_dense"),
]


def same(actual, expected, digits=8):
    assert actual == pytest.approx(expected, rel=10.0**-digits, abs=0)


def probability(result):
    return math.exp(result.log_probability)


def catalysis(stages, theta=0.6, eta=0.99, count=1, start=("Coherent", (1.2, 0), 0)):
    stage = [("Fock", (1,), 1), ("BSgate", (theta, 0), (0, 1)), ("MeasureFock", (count,), 1)]
    return [start, *[*stage, ("LossChannel", (eta,), 0)] * stages]


def taps(stages, r, theta, detector="MeasureFock", outcome=1, eta=1):
    stage = [("BSgate", (theta, 0), (0, 1)), (detector, (outcome,), 1), ("LossChannel", (eta,), 0)]
    return [("Squeezed", (r, 0), 0), *stage * stages]


def breeding(stages, count=4, eta=1, x=0):
    def cat(mode):
        tap = [("BSgate", (0.5, 0), (mode, 2)), ("MeasureFock", (count,), 2)]
        return [("Squeezed", (0.7, 0), mode), *tap, ("LossChannel", (eta,), mode)]

    return (
        cat(0)
        + [*cat(1), ("BSgate", (np.pi / 4, 0), (0, 1)), ("MeasureHomodyne", (0, x), 1)] * stages
    )


def counted_copies(stages, count=8):
    stage = [("Squeezed", (-1, 0), 1), ("CXgate", (1,), (1, 0)), ("Sgate", (-0.82704246, 0), 1)]
    stage.append(("MeasureFock", (count,), 1))
    return [("Squeezed", (0.81392942, 0), 0), *stage * stages]


def chain(pattern, eta):
    modes = len(pattern) + 1
    return state(
        modes,
        *((ops.Sgate(1.5 * (-1) ** mode), mode) for mode in range(modes)),
        *((ops.BSgate(), (mode, mode + 1)) for mode in range(modes - 1)),
        *((ops.LossChannel(eta), mode) for mode in range(modes)),
        (ops.MeasureFock(select=pattern), tuple(range(modes - 1))),
    )


def test_catalysis():
    four = ours(2, catalysis(4))
    same(probability(four), 5.130961960e-2, 9)
    close(four.mean_photon(0)[0], 0.004553316)
    same(probability(ours(2, catalysis(10))), 5.113463914e-3, 9)


def test_six_subtractions_by_counting():
    result = ours(2, taps(6, 0.8, 0.2))
    same(probability(result), 1.814609519e-6, 9)
    same(result.mean_photon(0)[0], 7.090092370, 9)


def test_four_rare_clicks():
    result = ours(2, taps(4, 0.35, 0.1, "MeasureThreshold"))
    same(probability(result), 3.218948356e-9, 9)
    close(result.purity(), 0.924139197)


def test_breeding_heralded_cats():
    result = ours(3, breeding(3))
    same(probability(result), 8.3496203e-13, 7)
    same(result.mean_photon(0)[0], 2.32143091)


def test_counting_eight_four_times():
    result = ours(2, counted_copies(4))
    same(probability(result), 3.198587e-6, 6)
    same(result.quad_expectation(0)[1], 14.50067, 6)


@pytest.mark.parametrize(
    "pattern, eta, expected",
    [
        ((3, 3, 3), 0.9, 8.646049184e-4),
        ((7, 7, 7), 0.9, 6.949315790e-5),
        ((7, 7, 7), 1, 8.382428490e-5),
    ],
)
def test_the_chain_of_squeezers(pattern, eta, expected):
    result = chain(pattern, eta)
    same(probability(result), expected, 9)
    assert result.is_pure == (eta == 1) and result.error_estimate < 1e-10
    numbers = result.reduced_dm(3, cutoff=250).diagonal().real
    close([numbers.sum(), numbers @ np.arange(250)], [1, result.mean_photon(3)[0]], 1e-6)


NEIGHBOURS = {
    "twenty stages of catalysis": (2, catalysis(20)),
    "sixty of them": (2, catalysis(60, 0.25, 0.999)),
    "catalysis that counts two": (2, catalysis(8, 0.4, 0.9, 2, ("Coherent", (2, 1), 0))),
    "catalysis of a cat": (2, catalysis(10, 0.3, 0.98, start=("Catstate", (1.5, 0.2, 1), 0))),
    "catalysis of a large squeezed cat": (
        2,
        [("Catstate", (5, 0.2, 1), 0), *catalysis(20, 0.15, 1, start=("Sgate", (0.3, 0.5), 0))],
    ),
    "twelve subtractions": (2, taps(12, 0.3, 0.2)),
    "lossy pairs of subtractions": (2, taps(6, 0.3, 0.3, outcome=2, eta=0.95)),
    "eight rare clicks": (2, taps(8, 0.35, 0.1, "MeasureThreshold")),
    "lossy clicks": (2, taps(6, 0.4, 0.3, "MeasureThreshold", eta=0.9)),
    "six stages of breeding": (3, breeding(6)),
    "lossy breeding": (3, breeding(2, 3, 0.97, 0.3)),
}


@pytest.mark.parametrize("name", NEIGHBOURS)
def test_longer_and_lossier_circuits(name, monkeypatch):
    # Each herald lifts the tail, which the reference must therefore keep.
    monkeypatch.setattr("ensembles.FAINT", 1e-20 if name == "lossy breeding" else 1e-26)
    bounded, moments, estimate = differences(*NEIGHBOURS[name])
    assert bounded < 1e-8 and moments < 1e-6 and estimate < 1e-8


@pytest.mark.parametrize(
    "stages, r, theta",
    [(16, 0.35, 0.1), (8, 0.6, 0.15), (12, 1.0, 0.45), (10, 1.2, 0.3), (8, 0.35, 0.3)],
)
def test_many_clicks(stages, r, theta):
    """Taps act on the photon numbers alone, and every term of this reference is positive."""
    n = np.arange(500)
    populations = nbinom.pmf(n / 2, 0.5, math.cosh(r) ** -2)
    tap = np.triu(binom.pmf(n[:, None], n, math.cos(theta) ** 2), 1)
    for _ in range(stages):
        populations = tap @ populations
    result = ours(2, taps(stages, r, theta, "MeasureThreshold"))
    errors = np.abs(
        result.reduced_dm(0, cutoff=40).diagonal() - populations[:40] / populations.sum()
    )
    assert (
        max(errors.max(), abs(probability(result) / populations.sum() - 1))
        < result.error_estimate
        < 1e-6
    )


@pytest.mark.parametrize("stages, count", [(8, 8), (3, 20), (30, 2)])
def test_sixty_counted_photons(stages, count):
    """Each stage multiplies the momentum wavefunction by the same function."""
    p, x = np.linspace(-20, 20, 801), np.linspace(-30, 30, 1201)
    ancilla = hermite_functions(1, x / math.e)[0] / math.e**0.5
    stretch = math.exp(0.82704246)
    found = hermite_functions(count + 1, x * stretch)[-1] * stretch**0.5
    factor = np.exp(-0.5j * np.outer(p, x)) @ (ancilla * found) * (x[1] - x[0])
    density = np.abs(factor) ** (2 * stages) * norm.pdf(p, 0, math.exp(0.81392942))
    result = ours(2, counted_copies(stages, count))
    same(probability(result), density.sum() * (p[1] - p[0]), 9)
    close(result.marginal(0, p, np.pi / 2), density / probability(result))
    assert result.is_pure and result.error_estimate < 1e-9


@pytest.mark.parametrize("eta, x", [(1, 0), (1, 1.3), (0.95, 0.4)])
def test_breeding_two_density_matrices(eta, x):
    cat = state(1, (ops.Catstate(2), 0), (ops.Sgate(0.4), 0), (ops.LossChannel(eta), 0))
    rest = (ops.BSgate(), (0, 1)), (ops.MeasureHomodyne(np.pi / 2, select=x), 1)
    from_arrays, from_terms = (
        state(2, (given, 0), (given, 1), *rest)
        for given in (ops.DensityMatrix(cat.dm(cutoff=60)), extra.Mixture(cat))
    )
    close(from_arrays.log_probability, from_terms.log_probability, 1e-8)
    close(*(each.reduced_dm(0, cutoff=30) for each in (from_arrays, from_terms)), 1e-8)


def test_an_entangled_ket_on_four_modes():
    ket = np.zeros([2] * 4)
    ket[1, 0, 1, 0] = ket[0, 1, 0, 1] = 0.5**0.5
    result = state(4, (ops.Ket(ket), (0, 1, 2, 3)))
    close([result.fock_prob([1, 0, 1, 0]), result.fock_prob([1, 0, 0, 1])], [0.5, 0], 1e-14)
    close(result.ket(cutoff=2), ket, 1e-14)
    close([result.parity_expectation([0, 1]), *result.number_expectation([0, 2])], [-1, 0.5, 0.25])


def interfering(photons, eta=1):
    unitary, modes = unitary_group.rvs(photons, random_state=photons), tuple(range(photons))
    steps = [*((ops.Fock(1), mode) for mode in modes), (ops.Interferometer(unitary), modes)]
    return unitary, steps + [(ops.LossChannel(eta), mode) for mode in modes]


@pytest.mark.parametrize("photons, eta", [(6, 1), (8, 1), (8, 0.9)])
def test_single_photons_give_the_permanent(photons, eta):
    unitary, steps = interfering(photons, eta)
    pattern = [2, 0, *[1] * (photons - 2)]
    expected = permanent_probability(unitary, [1] * photons, pattern) * eta**photons
    same(state(photons, *steps).fock_prob(pattern), expected, 11)
    one_by_one = [(ops.MeasureFock(select=n), mode) for mode, n in enumerate(pattern[:-2])]
    rest = state(photons, *steps, *one_by_one)
    same(probability(rest) * rest.fock_prob([0] * (photons - 2) + [1, 1]), expected, 10)


@pytest.mark.parametrize("detector", [ops.MeasureFock, ops.MeasureThreshold])
def test_sampling_single_photons(detector):
    unitary, steps = interfering(4)
    table = np.zeros([5] * 4)
    for pattern in np.ndindex(table.shape):
        if sum(pattern) == 4:
            seen = pattern if detector is ops.MeasureFock else tuple(np.minimum(pattern, 1))
            table[seen] += permanent_probability(unitary, [1] * 4, pattern)
    counts_follow(run(4, *steps, (detector(), (0, 1, 2, 3)), shots=3000, seed=1).samples, table)


def test_sampling_eight_photons():
    samples = run(
        8, *interfering(8)[1], (ops.MeasureFock(), tuple(range(8))), shots=300, seed=1
    ).samples
    assert (samples.sum(axis=1) == 8).all()
    close(samples.mean(axis=0), 1, 0.3)


@pytest.mark.slow
def test_sampled_counts_over_stages():
    """With feed-forward between them, so that every shot has a history of its own."""

    def stage(q):
        ops.Fock(1) | q[1]
        ops.BSgate(0.5, 0) | q
        ops.MeasureFock() | q[1]
        ops.Rgate(0.3 * q[1].par) | q[0]
        ops.Dgate(0.3) | q[0]
        ops.LossChannel(0.95) | q[0]

    def recipe(counts):
        steps = [("Catstate", (1, 0, 0), 0)]
        for n in counts:
            steps += [("Fock", (1,), 1), ("BSgate", (0.5, 0), (0, 1)), ("MeasureFock", (n,), 1)]
            steps += [("Rgate", (0.3 * n,), 0), ("Dgate", (0.3, 0), 0), ("LossChannel", (0.95,), 0)]
        return reference(2, steps)

    result = run(2, (ops.Catstate(1), 0), *[stage] * 20, seed=2)
    expected = recipe(np.ravel(result.samples_dict[1]))
    close(result.state.log_probability, expected.log_probability)
    close(result.state.reduced_dm(0, cutoff=8), expected.reduced_dm(0, 8))
    table = np.exp([[recipe([m, n]).log_probability for n in range(4)] for m in range(4)])
    result = run(2, (ops.Catstate(1), 0), stage, stage, shots=2000, seed=3)
    counts_follow(np.column_stack(result.samples_dict[1]), table)


def test_a_klm_gate_flips_one_sign():
    root = 2**0.5
    sign_shift = np.array(
        [
            [1 - root, root**-0.5, (3 / root - 2) ** 0.5],
            [root**-0.5, 0.5, 0.5 - 1 / root],
            [(3 / root - 2) ** 0.5, 0.5 - 1 / root, root - 0.5],
        ]
    )
    plus = ops.Ket(np.array([[0, 1], [1, 0]]) / root)
    steps = [(plus, (0, 1)), (plus, (2, 3)), (ops.BSgate(), (0, 2))]
    for signal, first in ((0, 4), (2, 6)):
        steps += [
            (ops.Fock(1), first),
            (ops.Interferometer(sign_shift), (signal, first, first + 1)),
        ]
        steps += [(ops.MeasureFock(select=[1, 0]), (first, first + 1))]
    result = state(8, *steps, (ops.BSgate().H, (0, 2)), *((ops.Del, mode) for mode in range(4, 8)))
    close(probability(result), 1 / 16, 1e-13)
    ket = result.ket(cutoff=2)
    close(
        ket[[0, 0, 1, 1], [1, 1, 0, 0], [0, 1, 0, 1], [1, 0, 1, 0]] / ket[0, 1, 0, 1], [1, 1, 1, -1]
    )


def test_number_states_side_by_side():
    result = state(3, (ops.Fock(3), 0), (ops.Fock(4), 1), (ops.Fock(5), 2))
    close([result.fock_prob([3, 4, 5]), result.fock_prob([4, 3, 5])], [1, 0], 1e-14)


def test_adding_photons_after_a_herald():
    plus = ops.Ket(np.array([1, 1]) / 2**0.5)
    steps = (plus, 0), (plus, 1), (ops.BSgate(0.7, 0), (0, 1)), (ops.MeasureFock(select=0), 1)
    close(state(2, *steps, (extra.AddPhoton(2), 0)).mean_photon(0)[0], 3.483533256)


@pytest.mark.parametrize("n", [*range(12, 22), 60, 150])
def test_number_states_are_pure(n):
    result = state(1, (ops.Fock(n), 0))
    assert result.is_pure
    close(result.ket(cutoff=n + 2), np.arange(n + 2) == n, 1e-13)


@pytest.mark.parametrize("count", [5, 12])
def test_a_heralded_state_is_pure(count):
    result = ours(2, taps(1, 1.15, 0.3, outcome=count))
    ket = result.ket(cutoff=12)[:, 0]
    assert result.is_pure
    close(np.outer(ket, ket.conj()), result.reduced_dm(0, cutoff=12), 1e-12)


@pytest.mark.parametrize("alpha, count", [(0.1, 4), (0.01, 6), (1e-3, 3)])
def test_subtracting_more_than_is_nearly_there(alpha, count):
    result = state(1, (ops.Fock(1), 0), (ops.Dgate(alpha), 0), (extra.SubtractPhoton(count), 0))
    # The ket is count |0> + alpha |1>, displaced.
    expected = math.exp(-(alpha**2)) * (count - alpha**2) ** 2 / (count**2 + alpha**2)
    assert abs(result.fock_prob([0]) - expected) <= result.error_estimate < 1e-10


@pytest.mark.parametrize(
    "steps",
    [
        [(ops.Fock(1), 0), (extra.SubtractPhoton(6), 0)],
        [(ops.Fock(3), 0), (ops.LossChannel(0.7), 0), (extra.SubtractPhoton(4), 0)],
        [(extra.SubtractPhoton(), 0)],
        [(ops.Fock(2), 0), (ops.BSgate(0.4, 1), (0, 1)), (ops.MeasureFock(select=3), 1)],
        [
            (ops.Fock(3), 0),
            (ops.Fock(3), 1),
            (ops.BSgate(), (0, 1)),
            (ops.MeasureFock(select=3), 1),
        ],
        [
            (ops.Squeezed(1), 0),
            (ops.BSgate(0.3, 0), (0, 1)),
            (ops.MeasureFock(select=[2, 1]), (0, 1)),
        ],
        [(ops.Catstate(1), 0), (extra.AddPhoton(), 0), (ops.MeasureFock(select=2), 0)],
        [(ops.Fock(1), 0), (ops.BSgate(), (0, 1)), (ops.MeasureThreshold(select=[1, 1]), (0, 1))],
        [(ops.Fock(1), 0), (ops.MeasureThreshold(select=0), 0)],
        [(ops.MeasureThreshold(select=1), 0)],
    ],
)
def test_impossible_outcomes(steps):
    with pytest.raises(ImpossibleOutcomeError):
        state(2, *steps)


@pytest.mark.parametrize("n, theta", [(2, 0.03), (6, 1e-3), (20, 0.1)])
def test_every_photon_through_a_weak_tap(n, theta):
    result = ours(2, [("Fock", (n,), 0), ("BSgate", (theta, 0), (0, 1)), ("MeasureFock", (n,), 1)])
    close([result.purity(), result.fidelity_vacuum()], 1, 1e-12)
    close(result.log_probability, 2 * n * math.log(math.sin(theta)), 1e-10)


def test_subtracting_from_a_lossy_number_state():
    result = state(1, (ops.Fock(20), 0), (ops.LossChannel(0.99), 0), (extra.SubtractPhoton(2), 0))
    close(result.purity(), (binom.pmf(range(19), 18, 0.99) ** 2).sum(), 1e-12)


@pytest.mark.parametrize("nbar", [4e-10, 9e-7, 1e-12])
def test_fidelity_feels_a_faint_impurity(nbar):
    first, second = (state(1, (ops.Thermal(n), 0)) for n in (nbar, 1))
    expected = 1 / (math.sqrt(2 * (nbar + 1)) - math.sqrt(nbar)) ** 2
    close([first.fidelity(second), second.fidelity(first)], expected)


def test_thirty_and_thirty_photons_interfere():
    steps = (ops.Fock(30), 0), (ops.Fock(30), 1), (ops.BSgate(), (0, 1))
    result = state(2, *steps, (ops.MeasureFock(select=30), 1))
    same(probability(result), math.comb(30, 15) ** 2 / 4**30, 11)
    close(result.mean_photon(0), [30, 0], 1e-8)


# fmt: off
SOURCES = {
    (4, 4): (
        [-1.2339424, 1.38155106, 0.75175041],
        [0.57015799, 0.91130793, 0.78539261],
        [3.14130917, -1.57097811, 1.57116384],
        [0.62923294, -0.33187078, 0.40391301, 0.15870795, 0.55280535],
        (0.99860062, 4.095993e-3),
    ),
    (1, 2, 3, 6): (
        [-0.99870379, 0.08950466, 1.3409297, 1.37980661, 0.87379796],
        [0.77792805, 0.84364811, 0.6507219, 0.84002408, 0.81230391,
         1.17770365, 0.76888207, 0.63603393, 0.92221114, 0.5315766],
        [2.88946311, -0.70658951, -2.43655884, -2.84955291, 1.08905633,
         -0.43275093, 2.71126331, 1.76916773, 2.61943984, 2.43982937],
        [0.66132868, -0.342822, 0.25251925, -0.03676236, 0.37680926, 0.32331179, 0.365355],
        (0.99999994, 7.242455e-5),
    ),
}
# fmt: on


@pytest.mark.parametrize("pattern", SOURCES)
def test_published_gkp_sources(pattern):
    """From Tzitrin et al., arXiv:1910.03673."""
    squeezings, thetas, phis, even, (fidelity, chance) = SOURCES[pattern]
    modes = len(squeezings)
    pairs = [(a, a + 1) for layer in range(modes) for a in range(layer % 2, modes - 1, 2)]
    result = state(
        modes,
        *((ops.Sgate(r), mode) for mode, r in enumerate(squeezings)),
        *((ops.BSgate(*angles), on) for *angles, on in zip(thetas, phis, pairs, strict=True)),
        (ops.MeasureFock(select=pattern), tuple(range(modes - 1))),
    )
    target = np.kron(even, [1, 0]) / np.linalg.norm(even)
    close(result.fidelity(target, modes - 1), fidelity, 1e-8)
    same(probability(result), chance, 6)


def test_what_is_too_large_is_refused_with_its_size():
    _, steps = interfering(40)
    with pytest.raises(MemoryLimitError, match=r"needs [\d,.e+]+ "):
        state(40, *steps).fock_prob([1] * 40)
    with pytest.raises(MemoryLimitError, match=r"needs [\d,.e+]+ "):
        state(40, *steps, (ops.MeasureFock(select=[1] * 20), tuple(range(20))))
