"""gkp.sample on heralded, bred and dephased states and on pools, against the exact engine."""

import itertools
import math
import os

import numpy as np
import pytest
import strawberryfields as sf
from helpers import close, program, run, state
from real_states import bred, cut_qunaught
from scipy import stats
from strawberryfields import ops
from strawberryfields.program_utils import CircuitError

import sf_bosonic
from sf_bosonic import codes, gkp
from sf_bosonic import ops as extra
from sf_bosonic._sampler import lattices
from sf_bosonic._sampler.grids import CELLS
from sf_bosonic._sampler.points import drawer_of
from sf_bosonic._sampler.preparing import with_sources
from sf_bosonic._sampler.steps import Reader
from sf_bosonic.gkp._sampling import instructions_of

pytestmark = pytest.mark.filterwarnings("ignore::sf_bosonic.PrecisionWarning")
SHOTS = 100_000
ROOT_TWO = math.sqrt(2)
ANGLES = {"Z": (0, 1), "X": (math.pi / 2, 1), "Y": (-math.pi / 4, ROOT_TWO)}
# Each is near a qunaught, as steps on one mode.
SOURCES = {
    "dephased": lambda: [extra.Qunaught(0.12), extra.Dephasing(0.005)],
    "Kerr": lambda: [extra.Qunaught(0.15), ops.LossChannel(0.99), ops.Kgate(0.002)],
    "ket": lambda: [ops.Ket(cut_qunaught(24))],
    "turned ket": lambda: [ops.Ket(cut_qunaught(12) * np.exp(0.04j * np.arange(13)))],
    "bred": lambda: [extra.Mixture(bred(1))],
    "lossy bred": lambda: [extra.Mixture(bred(5, 0.99))],
    "comb": lambda: [extra.Comb(4, math.sqrt(2 * math.pi * sf.hbar), 1.2)],
    "ideal": lambda: [extra.Qunaught(0.04)],
}


def step():
    return math.sqrt(math.pi * sf.hbar)


def on(mode, operations):
    return [(operation, mode) for operation in operations]


def graph_circuit(rng):
    """Gates from qunaughts to a graph state, and the letters of one of its stabilisers."""
    modes = int(rng.integers(1, 5))
    edges = [pair for pair in itertools.combinations(range(modes), 2) if rng.uniform() < 0.75]
    xs = rng.uniform(size=modes) < 0.7
    xs[rng.integers(modes)] = True
    zs = [sum(xs[a + b - mode] for a, b in edges if mode in (a, b)) % 2 for mode in range(modes)]
    letters = ["IZXY"[2 * x + z] for x, z in zip(xs, zs, strict=True)]
    gates = [(ops.Sgate(math.log(2) / 2), mode) for mode in range(modes)]
    return gates + [(ops.CZgate(1), edge) for edge in edges], letters


def bell_circuit(rng):
    """Two Bell pairs, and a Bell measurement between them."""
    gates = [(ops.BSgate(), pair) for pair in ((0, 1), (2, 3), (1, 2))]
    return gates, list(rng.choice(["ZqxZ", "XxpX"]))


class Case:
    """Sources, gates, loss and homodynes, with the parity of one stabiliser as an observable."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        sf.hbar = float(rng.choice([2, 1, 0.37]))
        self.gates, letters = (bell_circuit if seed % 4 == 3 else graph_circuit)(rng)
        self.modes, self.loss = len(letters), ["none", "equal", "unequal"][seed % 3]
        # In a Bell measurement, q and p are read and x is not.
        bell = {"q": (0, ROOT_TWO), "p": (math.pi / 2, ROOT_TWO), "I": (0, 1)}
        bell["x"] = bell["p" if "q" in letters else "q"]
        self.angles, self.scales = np.array([(ANGLES | bell)[each] for each in letters]).T
        self.parity = np.array([letter not in "Ix" for letter in letters])
        if self.loss != "none":
            kept = rng.uniform(0.93, 1, 1 if self.loss == "equal" else self.modes)
            losses = [(ops.LossChannel(t), m) for m, t in enumerate(np.resize(kept, self.modes))]
            place = len(self.gates) if self.loss == "equal" else rng.integers(len(self.gates) + 1)
            self.gates[place:place] = losses
            self.scales /= math.sqrt(kept[0]) if self.loss == "equal" else 1
        self.sources = [SOURCES[name]() for name in rng.choice(list(SOURCES), self.modes)]
        # A pool's second state is a swap-out, and the shots are checked for each index apart.
        self.pooled = [self.sources[0][0], ops.Squeezed(rng.uniform(-2, 2))]
        self.has_pool = len(self.sources[0]) == 1 and rng.uniform() < 0.6

    def steps(self, first):
        sources = [first, *self.sources[1:]]
        return [each for mode, own in enumerate(sources) for each in on(mode, own)] + self.gates

    def program(self):
        def measure(q):
            for mode, angle in zip(q, self.angles, strict=True):
                ops.MeasureHomodyne(angle) | mode
            codes.observable(*(self.scales[at] * q[at].par for at in self.parity.nonzero()[0]))

        first = [extra.Pool(self.pooled)] if self.has_pool else self.sources[0]
        return program(self.modes, *self.steps(first), measure)

    def exact(self, index, frequencies):
        first = [self.pooled[index]] if self.has_pool else self.sources[0]
        turns = [(ops.Rgate(-angle), mode) for mode, angle in enumerate(self.angles)]
        k = np.zeros((len(frequencies), 2 * self.modes))
        k[:, ::2] = frequencies
        return state(self.modes, *self.steps(first), *turns).characteristic(range(self.modes), k)


@pytest.mark.parametrize("seed", range(int(os.environ.get("EXAMPLES", 12))))
def test_random_circuits_are_within_the_estimates_of_the_exact_engine(seed):
    case = Case(seed)
    result = gkp.sample(case.program(), SHOTS, seed)
    top = {1: 6, 2: 3}.get(case.modes, 2)
    harmonics = np.indices([2 * top + 1] * case.modes).reshape(case.modes, -1).T - top
    harmonics = harmonics[len(harmonics) // 2 + 1 :]
    # The parity and the remainders of its values have these frequencies only.
    is_logical = (harmonics % 2 == case.parity).all(axis=1) | (harmonics % 2 == 0).all(axis=1)
    is_logical &= ~harmonics[:, ~case.parity].any(axis=1)
    allowed = np.where(is_logical, result.logical_error_estimate, result.error_estimate)
    base = math.pi * case.scales / step()

    indices = result.ancillae_samples[0][0] if case.has_pool else np.zeros(SHOTS)
    misses = 0
    for index in range(1 + case.has_pool):
        chosen = result.samples[indices == index] * base
        waves = np.exp(1j * chosen.T[:, None] * np.arange(-top, top + 1)[:, None])
        halves = [outer_rows(part, len(chosen)) for part in np.split(waves, [case.modes // 2])]
        means = (halves[0] @ halves[1].T).ravel()[len(harmonics) + 1 :] / len(chosen)
        misses += np.abs(means - case.exact(index, harmonics * base)) * len(chosen) / SHOTS
    # A total variation distance moves a mean of modulus 1 by up to twice itself.
    assert (misses < 2 * allowed + 4.5 / math.sqrt(SHOTS)).all()
    is_real = case.has_pool or any(
        len(own) > 1 or type(own[0]) is not extra.Qunaught for own in case.sources
    )
    if case.loss != "unequal" and is_real:
        assert result.logical_error_estimate < 1e-6


def outer_rows(waves, shots):
    rows = np.ones((1, shots))
    for own in waves:
        rows = (rows[:, None] * own).reshape(-1, shots)
    return rows


def test_a_dephased_state_fails_more_often_than_its_squeezing_predicts():
    """Between two Bell pairs. The exact chance is a Fourier series of the square wave."""
    source = [extra.Qunaught(0.07), extra.Dephasing(0.01)]
    gates = [(ops.BSgate(), pair) for pair in ((0, 1), (2, 3), (1, 2))]
    steps = [each for mode in range(4) for each in on(mode, source)] + gates
    result = gkp.sample(program(4, *steps, (ops.MeasureX, 1)), 400_000, 1)
    remainders = gkp.bin_remainder(ROOT_TWO * result.samples[:, 0]) / step()
    orders = np.arange(1, 5)
    frequencies = np.outer(2 * math.pi * ROOT_TWO * orders / step(), [1, 0])
    expected = state(4, *steps).characteristic([1], frequencies)
    close(np.exp(2j * math.pi * np.outer(orders, remainders)).mean(axis=1), expected, 0.006)
    db = gkp.effective_squeezing(state(1, *on(0, source)), 0, 1)[0]
    normal = np.exp(-2 * math.pi * orders**2 * 10 ** (-db / 10))
    assert abs(expected[1] - normal[1]) > 0.012


def source_of(*operations):
    found = instructions_of(program(1, *on(0, operations)))
    return with_sources(found, Reader(sf.hbar, {}))[0].parameters[0]


def drawn(source, count, shift=(0, 0)):
    """Points in the lattice's coordinates."""
    points, rng = np.empty((2, count)), np.random.default_rng(1)
    drawer_of(source).fill(points, np.eye(2), np.array(shift) / 2, True, rng)
    return points


def test_shifts_follow_the_zak_transform_down_to_its_zeros():
    """For one photon more in each level, whose transform has zeros where its density is high."""
    ket = np.append(0, cut_qunaught(12))
    found = instructions_of(program(1, (ops.Ket(ket), 0)))
    source = lattices.source_of(
        found, Reader(2, {}).settings, lattices.lattice_of(CELLS["qunaught"])
    )
    cells, count, spacing = 40, 4_000_000, math.sqrt(4 * math.pi)
    seen = np.histogram2d(*(drawn(source, count) % 1), cells, [[0, 1], [0, 1]])[0]

    nodes, weights = np.polynomial.legendre.leggauss(4)
    places = ((np.arange(cells)[:, None] + (nodes + 1) / 2) / cells).ravel()
    n = np.arange(-5, 6)
    x = (places[:, None] + n) * spacing / ROOT_TWO
    norms = [math.sqrt(2**level * math.factorial(level)) for level in range(len(ket))]
    psi = np.polynomial.hermite.hermval(x, ket / norms) * np.exp(-(x**2) / 2)
    density = np.abs(psi @ np.exp(-2j * math.pi * np.outer(n, places))) ** 2
    expected = np.einsum("aibj,i,j->ab", density.reshape(cells, 4, cells, 4), weights, weights)
    expected *= count / expected.sum()
    assert expected.min() < count / cells**2 / 100
    assert stats.chisquare(seen.ravel(), expected.ravel()).pvalue > 1e-3
    faint = expected < count / cells**2 / 20
    assert abs(seen[faint].sum() - expected[faint].sum()) < 4 * expected[faint].sum() ** 0.5


@pytest.mark.parametrize(
    "operations",
    [
        lambda: SOURCES["Kerr"](),
        lambda: SOURCES["bred"](),
        lambda: [extra.Pool([extra.GKPState([1, 1j], 0.02, "hexagonal")])],
        lambda: [extra.Pool([ops.DisplacedSqueezed(0.3, 1, 2, math.pi / 2)])],
        lambda: [extra.Pool([ops.Squeezed(0.4)])],
    ],
)
def test_the_estimate_compares_with_what_is_really_drawn(operations):
    source, shift = source_of(*operations()), np.array([1, 0])
    waves = np.array([[1, 0], [1, 1], [1, -1], [0.5, 0], [0, 0.5], [1.1, 0], [1, 0.1], [0.1, 0.2]])
    means = np.exp(2j * math.pi * waves @ drawn(source, 300_000, shift)).mean(axis=1)
    true, modelled = source.checked[0].compared(waves, source.basis, shift)
    close(means, modelled, 0.007)
    close(modelled[:3], true[:3] * [-1, 1, 1], 1e-9)


@pytest.mark.parametrize("r", [0, 0.3, -0.7, 1.5, -6])
@pytest.mark.parametrize("kind", [ops.Squeezed, ops.Sgate])
def test_squeezed_states_among_qunaughts_sample_at_any_squeezing(kind, r):
    steps = [(kind(r), 0), (extra.Qunaught(0.06), 1), (kind(-r), 2), (extra.Qunaught(0.06), 3)]
    steps += [(ops.BSgate(), pair) for pair in ((0, 1), (2, 3), (1, 2))]
    steps += [(ops.Rgate(-math.pi / 2), 2)]

    def measure(q):
        for mode in q:
            ops.MeasureX | mode
        codes.observable(q[0].par, ROOT_TWO * q[1].par, q[3].par)

    result = gkp.sample(program(4, *steps, measure), 50_000, 1)
    assert result.logical_error_estimate < 1e-6 and result.error_estimate < 0.01
    assert not result.ancillae_samples
    harmonics = np.array([[1, 1, 0, 1], [1, -1, 0, 1], [2, 0, 0, 0], [1, 1, 2, 1], [0, 0, 2, 0]])
    frequencies = harmonics * [1, ROOT_TWO, ROOT_TWO, 1] * math.pi / step()
    expected = state(4, *steps).characteristic(range(4), np.kron(frequencies, [1, 0]))
    close(np.exp(1j * frequencies @ result.samples.T).mean(axis=1), expected, 0.018)


@pytest.mark.slow
def test_a_sampled_knill_round_has_the_exact_rate_of_errors():
    """Exact trajectories give each shot's chance of a flip, where the sampler gives its bit."""
    source, noise = ops.Ket(cut_qunaught(12)), gkp.Noise(0.99, 0.98)

    def correct(q):
        gkp.prepare(q[0], "1", 0.05)
        gkp.knill_correct(q[0], noise=noise, source=source)

    states = [run(1, correct, seed=seed).state for seed in range(12)]
    exact = [gkp.pauli_probabilities(each)[0] for each in states]
    bits = gkp.bin_parity(
        gkp.sample(program(1, correct, (ops.MeasureX, 0)), SHOTS, 1).samples[:, 0]
    )
    assert 0.01 < 1 - bits.mean() < 0.1
    assert abs(1 - bits.mean() - np.mean(exact)) < 3 * stats.sem(exact)


@pytest.mark.parametrize(
    "operations, bit",
    [
        (lambda: [ops.GKP([math.pi - 0.05, 0], 0.05)], 1),
        (
            lambda: [
                ops.Ket(cut_qunaught(24)),
                ops.Rgate(0.5),
                ops.Rgate(-0.5),
                ops.Sgate(-0.3466),
            ],
            0,
        ),
        (lambda: [extra.Comb(5, step(), 2, 0), ops.Sgate(-math.log(2))], 0),
        (lambda: [ops.Sgate(1.5), extra.AddPhoton(0), ops.Vacuum(), gkp.state("1", 0.05)], None),
        (lambda: [gkp.state("1", 0.1), extra.FockDamping(0.02), ops.Kgate(0.001).H], 1),
    ],
)
def test_states_that_are_near_a_lattice_or_that_gates_put_on_one(operations, bit):
    steps = on(0, operations())
    if bit is None:
        with pytest.raises(CircuitError, match=r"AddPhoton.*near no lattice"):
            gkp.sample(program(1, *steps, (ops.MeasureX, 0)), 1)
        return
    result = gkp.sample(program(1, *steps, (ops.MeasureX, 0)), SHOTS, 1)
    expected = gkp.pauli_probabilities(state(1, *steps))[bit]
    assert expected > 0.9
    close((gkp.bin_parity(result.samples) == bit).mean(), expected, 0.003 + result.error_estimate)


def test_the_estimate_finds_a_rare_state_that_fits_badly():
    """In p, "+" is always even. The model of a state near "0" makes it random."""
    states = [gkp.state("0", 0.02 + at / 10**4) for at in range(40)]
    pool = extra.Pool([*states[:7], gkp.state("+", 0.1), *states[7:]])
    result = gkp.sample(program(1, (pool, 0), (ops.MeasureP, 0)), SHOTS, 1)
    is_rare = result.ancillae_samples[0][0] == 7
    assert 0.005 < (gkp.bin_parity(result.samples[:, 0]) * is_rare).mean() < result.error_estimate


@pytest.mark.parametrize("epsilon, gain, is_pooled", [(0.005, 0.0155, False), (3e-4, 0.003, True)])
def test_the_logical_estimate_covers_an_envelope_that_crosstalk_shows(epsilon, gain, is_pooled):
    sharp = gkp.state("0", epsilon)
    steps = [(extra.Comb(7, 2 * step(), 2), 0), (sharp, 1), (ops.CXgate(gain), (0, 1))]
    sampled = [steps[0], (extra.Pool([sharp]) if is_pooled else sharp, 1), steps[2]]

    def measure(q):
        ops.MeasureX | q[1]
        codes.observable(q[1].par)

    result = gkp.sample(program(2, *sampled, measure), SHOTS, 1)
    seen, edges = np.histogram(gkp.bin_remainder(result.samples), 60, (-40 * gain, 40 * gain))
    x = np.add.outer(2 * step() * np.arange(-70, 71), (edges[1:] + edges[:-1]) / 2)
    exact = state(2, *steps).marginal(1, x.ravel()).reshape(x.shape).sum(axis=0) * np.diff(edges)
    assert 0.02 < np.abs(seen / SHOTS - exact).sum() / 2 < result.logical_error_estimate


def chance_within(reach, *steps):
    """That the last mode's position is that near to 0."""
    x = (np.arange(200) - 99.5) / 100 * reach
    return state(2, *steps).marginal(1, x).mean() * 2 * reach


@pytest.mark.parametrize("r, gain", [(3.5, 0.01), (3, 0.02)])
def test_the_estimates_cover_an_envelope_that_a_swap_out_shows(r, gain):
    first, crosstalk = (extra.Comb(3, 2 * step(), 1.5), 0), (ops.CXgate(gain), (0, 1))
    pool = extra.Pool([gkp.state("0", 0.1), ops.Squeezed(r)])
    measure = (ops.MeasureX, 1), lambda q: codes.observable(q[1].par)
    result = gkp.sample(program(2, first, (pool, 1), crosstalk, *measure), SHOTS, 1)
    is_near = np.abs(result.samples[:, 0]) < 2.7 * gain
    exact = chance_within(2.7 * gain, first, (ops.Squeezed(r), 1), crosstalk) / 2
    miss = abs((is_near * result.ancillae_samples[1][0]).mean() - exact)
    assert 0.015 < miss < result.logical_error_estimate <= result.error_estimate


def test_the_logical_estimate_covers_an_envelope_that_a_squeezed_ancilla_shows():
    comb, probe, crosstalk = extra.Comb(7, 2 * step(), 2), ops.Squeezed(4.5), ops.CXgate(0.003)
    steps = [(comb, 0), (gkp.state("0", 0.05), 1), (probe, 2), (ops.CXgate(1), (1, 2))]
    steps += [(crosstalk, (0, 2)), (ops.MeasureX, 1), (ops.MeasureX, 2)]
    steps += [lambda q: (codes.detector(q[1].par, q[2].par), codes.observable(q[1].par))]
    result = gkp.sample(program(3, *steps), SHOTS, 1)
    seen = (np.abs(np.diff(result.samples)) < 0.024).mean()
    exact = chance_within(0.024, (comb, 0), (probe, 1), (crosstalk, (0, 1)))
    assert 0.05 < abs(seen - exact) < result.logical_error_estimate


def test_a_faint_leak_into_vacuum_is_no_sharp_probe():
    comb = extra.Comb(7, math.sqrt(2) * step(), 1.5)

    def estimate(angle):
        steps = [(comb, 0), (comb, 1), (ops.BSgate(), (0, 1)), (ops.BSgate(angle), (0, 2))]
        steps += [
            (each, mode) for mode in (0, 1) for each in (ops.LossChannel(0.999), ops.MeasureX)
        ]
        steps.append(lambda q: codes.observable(q[0].par, q[1].par))
        return gkp.sample(program(3, *steps), 1, 1).logical_error_estimate

    assert estimate(1e-3) < 2 * estimate(0) < 1e-5


def test_gaussian_states_apart_from_the_grid_states_keep_their_spread():
    steps = [(ops.Squeezed(0.2), 0), (extra.Qunaught(0.06), 1), (ops.BSgate(), (0, 1))]
    steps += [(ops.MeasureX, 0), (ops.MeasureP, 1), lambda q: codes.observable(q[0].par)]
    steps += [(ops.Squeezed(0), 0), (ops.BSgate(), (0, 1)), (ops.MeasureX, 0)]
    close(gkp.sample(program(2, *steps), 20_000, 1).samples_dict[0][1].var(), 1, 0.04)


def test_a_swap_out_may_be_squeezed_without_limit():
    pool = extra.Pool([gkp.state("0", 0.05), ops.Squeezed(18)], [0, 1])
    close(gkp.sample(program(1, (pool, 0), (ops.MeasureX, 0)), 10, 1).samples, 0, 1e-6)


def test_a_saved_state_runs_as_it_did_before(tmp_path):
    bred(1).save(tmp_path / "bred.npz")
    pair = bred(1), sf_bosonic.load(tmp_path / "bred.npz")
    first, second = (source_of(extra.Mixture(each)) for each in pair)
    assert first == second != source_of(extra.Mixture(bred(2)))


def test_each_use_of_a_pool_reports_its_index_in_order():
    pool = extra.Pool([gkp.state("0", 0.02), gkp.state("1", 0.02), ops.Squeezed(3)], [5, 3, 2])
    steps = [(pool, 0), (ops.MSgate(0, 0, 5, 1, False), 0), (ops.MeasureX, 0), (pool, 0), (pool, 1)]
    result = gkp.sample(program(2, *steps), 20_000, 1)
    first, ancilla, unread = result.ancillae_samples[0]
    assert np.array_equal(gkp.bin_parity(result.samples[:, 0]), first == 1)
    assert first.dtype.kind == "i" and ancilla.dtype.kind == "f"
    table = np.histogram2d(unread, result.ancillae_samples[1][0], 3)[0].ravel()
    assert stats.chisquare(table, 200 * np.outer([5, 3, 2], [5, 3, 2]).ravel()).pvalue > 1e-3


def test_free_parameters_in_a_pool_and_after_a_state():
    circuit = sf.Program(2)
    share, epsilon = circuit.params("share", "epsilon")
    with circuit.context as q:
        extra.Pool([extra.Qunaught(epsilon), ops.Squeezed(2)], [1 - share, share]) | q[0]
        extra.Qunaught(0.15) | q[1]
        extra.Dephasing(epsilon / 10) | q[1]
        ops.MeasureP | q[0]
    for values in ({"share": 0.2, "epsilon": 0.05}, {"share": 0.7, "epsilon": 0.15}):
        result = gkp.sample(circuit, 40_000, 1, args=values)
        (index,) = result.ancillae_samples[0]
        close(index.mean(), values["share"], 0.01)
        stabiliser = np.cos(result.samples[index == 0] * math.sqrt(math.pi)).mean()
        close(stabiliser, math.exp(-math.pi * values["epsilon"] / 2), 0.01)


@pytest.mark.parametrize(
    "steps, message",
    [
        (lambda: [(ops.Fock(1), 0)], r'Fock\(1\).*0.45 and 0.45 for "qunaught"'),
        (lambda: [(extra.Mixture(state(1, (ops.Catstate(2), 0))), 0)], "near no lattice"),
        (lambda: [(extra.Pool([ops.Fock(2), ops.Vacuum()]), 0)], "Pool.*even its best state"),
        (lambda: [(extra.Mixture(state(1, (gkp.state("magic"), 0))), 0)], "between two lattices"),
        (lambda: [(ops.Ket(np.eye(2) / ROOT_TWO), (0, 1))], "must have one mode"),
        (lambda: [(ops.MeasureX, 1), lambda q: ops.Catstate(q[1].par) | q[0]], "on no outcome"),
        (lambda: [(ops.BSgate(), (0, 1)), (extra.Dephasing(0.1), 0)], "Dephasing.*no other mode"),
    ],
)
def test_refusals_name_the_cause(steps, message):
    with pytest.raises(CircuitError, match=message):
        gkp.sample(program(2, *steps()), 1)


def test_a_state_of_another_hbar_is_refused():
    operation, pool = extra.Mixture(bred(1)), extra.Pool([bred(1)])
    sf.hbar = 1
    for each in (operation, pool):
        with pytest.raises(ValueError, match=r"made with hbar = 2, but sf.hbar is 1"):
            gkp.sample(program(1, (each, 0)), 1)
