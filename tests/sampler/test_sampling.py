"""gkp.sample against the exact engine, Stim and closed forms."""

import math
import os
import sys
import tracemalloc

import numpy as np
import pytest
import stim
import strawberryfields as sf
from helpers import close, program, run, state
from scipy import stats
from strawberryfields import ops
from strawberryfields.program_utils import CircuitError

import sf_bosonic
from sf_bosonic import gkp
from sf_bosonic import ops as extra
from sf_bosonic._program.steps import STEPS
from sf_bosonic._sampler import batches
from sf_bosonic._sampler import steps as sampler_steps

STABILISER_STATES = ["0", "1", "+", "-", "+i", "-i"]
# The angle that is measured, and what its outcome is multiplied by before it is binned.
BASES = {
    "Z": (0.0, 1),
    "X": (math.pi / 2, 1),
    "q-p": (-math.pi / 4, math.sqrt(2)),
    "q+p": (math.pi / 4, math.sqrt(2)),
}
TRAJECTORIES = 12
SHARP = 1e-4  # A damping at which no bit is ever misread.


def measuring(bases):
    return [(ops.MeasureHomodyne(BASES[basis][0]), mode) for mode, basis in enumerate(bases)]


def bits_of(result, bases):
    last = [result.samples_dict[mode][-1] * BASES[basis][1] for mode, basis in enumerate(bases)]
    return gkp.bin_parity(np.column_stack(last)) ^ [basis == "q+p" for basis in bases]


def frequencies(bits):
    counts = np.bincount(bits @ 2 ** np.arange(bits.shape[1])[::-1], minlength=2 ** bits.shape[1])
    return counts.reshape([2] * bits.shape[1]) / len(bits)


def agrees_with_exact(steps, bases, shots=100_000, allowed=1e-3, seed=1):
    exact = gkp.joint_probabilities(state(len(bases), *steps), range(len(bases)), bases)
    result = gkp.sample(program(len(bases), *steps, *measuring(bases)), shots, seed)
    spread = np.sqrt(exact * (1 - exact) / shots)
    miss = np.abs(frequencies(bits_of(result, bases)) - exact) - 4 * spread
    assert miss.max() <= (result.error_estimate if allowed is None else allowed)
    return result


def prepared(names, epsilon=SHARP, noise=None):
    return [lambda q, i=i, n=n: gkp.prepare(q[i], n, epsilon, noise) for i, n in enumerate(names)]


def triangle(epsilon=SHARP, noise=None):
    edges = [lambda q, i=i: gkp.cz(q[i], q[(i + 1) % 3], noise) for i in range(3)]
    return [*prepared("+++", epsilon, noise), *edges]


def parities(steps, bases, shots=200):
    result = gkp.sample(program(len(bases), *steps, *measuring(bases)), shots, seed=1)
    return bits_of(result, bases).sum(axis=1) % 2


def random_gate(rng, modes, noise):
    """A step, and the Stim gate that it is."""
    a, b = rng.permutation(modes)[:2].tolist() if modes > 1 else (0, None)
    cx = np.array([[1.0, 0, 0, 0], [1, 1, 0, 0], [0, 0, 1, -1], [0, 0, 0, 1]])

    def in_parts(operation):
        def step(q):
            for command in operation.decompose([q[a], q[b]]):
                command.op | command.reg

        return step

    gates = [
        (lambda q: gkp.hadamard(q[a]), f"H {a}"),
        ((ops.Fouriergate().H, a), f"H {a}"),
        (lambda q: gkp.phase(q[a], noise), f"S {a}"),
        ((ops.Pgate(-1), a), f"S_DAG {a}"),
        (lambda q: gkp.pauli(q[a], "X"), f"X {a}"),
        (lambda q: gkp.pauli(q[a], "Y"), f"Y {a}"),
    ]
    if modes > 1:
        gates += [
            (lambda q: gkp.cx(q[a], q[b], noise), f"CX {a} {b}"),
            (lambda q: gkp.cz(q[a], q[b], noise), f"CZ {a} {b}"),
            ((ops.CXgate(1).H, (a, b)), f"CX {a} {b}"),
            (in_parts(ops.CZgate(-1)), f"CZ {a} {b}"),
            (in_parts(ops.GaussianTransform(cx)), f"CX {a} {b}"),
            ((ops.BSgate(math.pi / 2, 0), (a, b)), f"SWAP {a} {b}"),
        ]
    return gates[rng.integers(len(gates))]


@pytest.mark.parametrize("seed", range(int(os.environ.get("EXAMPLES", 12))))
def test_random_lossy_circuits_match_the_exact_engine(seed):
    rng = np.random.default_rng(seed)
    sf.hbar = rng.choice([2, 1, 0.37])
    modes = int(rng.choice([1, 2, 3, 3, 3]))
    noise = [None, gkp.Noise(0.995), gkp.Noise(0.998, 0.99, 18)][rng.integers(3)]
    steps = prepared(rng.choice(STABILISER_STATES, modes), rng.uniform(0.04, 0.1), noise)
    for _ in range(rng.integers(1, 7)):
        steps.append(random_gate(rng, modes, noise)[0])
        steps.append((ops.LossChannel(rng.uniform(0.97, 1)), int(rng.integers(modes))))
    agrees_with_exact(steps, rng.choice(list(BASES), modes).tolist(), seed=seed)


@pytest.mark.parametrize("seed", range(int(os.environ.get("EXAMPLES", 15))))
def test_every_sign_of_a_deep_circuit_matches_stim(seed):
    """With correction, mid-circuit measurements and squeezers that are sampled."""
    rng = np.random.default_rng(seed)
    sf.hbar = rng.choice([2, 1, 0.37])
    modes, epsilon = int(rng.integers(3, 8)), 1e-6
    noise = [None, gkp.Noise(), gkp.Noise(squeezing_db=70, single_shot=True)][seed % 3]
    resets = dict(zip(STABILISER_STATES, ["R", "R X", "RX", "RX Z", "RY", "RY X"], strict=True))
    steps, lines, read = [], [], []

    def reset(mode):
        name = rng.choice(STABILISER_STATES)
        steps.append(lambda q: gkp.prepare(q[mode], name, epsilon))
        lines.extend(f"{gate} {mode}" for gate in resets[name].split())

    def measure(mode):
        basis = rng.choice(list(BASES))
        steps.append((ops.MeasureHomodyne(BASES[basis][0]), mode))
        lines.append(f"M{basis if basis in ('X', 'Z') else 'Y'} {mode}")
        read.append((mode, sum(earlier == mode for earlier, *_ in read), basis))

    for mode in range(modes):
        reset(mode)
    for _ in range(30):
        mode, kind = int(rng.integers(modes)), rng.uniform()
        if kind < 0.12:
            correct = gkp.knill_correct if kind < 0.07 else gkp.steane_correct
            steps.append(lambda q, mode=mode, correct=correct: correct(q[mode], epsilon, noise))
        elif kind < 0.3:
            measure(mode)
            reset(mode)
        else:
            step, line = random_gate(rng, modes, noise)
            steps.append(step)
            lines.append(line)
    for mode in range(modes):
        measure(mode)
    found = gkp.sample(program(modes, *steps), 60, seed).samples_dict
    ours = [gkp.bin_parity(found[m][n] * BASES[b][1]) ^ (b == "q+p") for m, n, b in read]
    theirs = stim.Circuit("\n".join(lines)).compile_sampler(seed=seed).sample(60).astype(int)
    ours = np.transpose(ours)
    # Both are uniform on an affine space of bit strings.
    both = np.vstack([ours, theirs])
    assert rank(ours ^ ours[0]) == rank(theirs ^ theirs[0]) == rank(both ^ both[0])


def rank(bits):
    basis = []
    for row in bits:
        number = int("".join(map(str, row)), 2)
        for other in basis:
            number = min(number, number ^ other)
        basis += [number] * (number > 0)
    return len(basis)


def test_xxx_is_minus_one_on_a_triangle(hbar):
    assert parities(triangle(), "XXX").all()
    assert not parities(triangle(), "XZZ").any()


def test_the_envelope_makes_loss_worse():
    """Random displacements of the same variance give 0.0346."""
    steps = prepared("+00", 0.05)
    for pair in ((0, 1), (1, 2)):
        steps += [(ops.CXgate(1), pair), *((ops.LossChannel(0.9), mode) for mode in pair)]
    bits = bits_of(agrees_with_exact(steps, "ZZZ"), "ZZZ")
    close((bits[:, 0] ^ bits[:, 2]).mean(), 0.157, 0.005)


def test_remainders_follow_the_exact_marginal():
    steps = [*triangle(0.08, gkp.Noise(0.98)), (ops.Dgate(0.1, 0.7), 0)]
    points = (np.arange(-6000, 6000) + 0.5) * 2 * math.sqrt(2 * math.pi) / 400
    folded = state(3, *steps).marginal(0, points, math.pi / 2).reshape(-1, 400).sum(axis=0)
    drawn = gkp.sample(program(3, *steps, *measuring("XXX")), 40_000, 1).samples[:, 0]
    counts = np.histogram(drawn / (2 * math.sqrt(2 * math.pi)) % 1, 40, (0, 1))[0]
    expected = folded.reshape(40, -1).sum(axis=1) / folded.sum() * len(drawn)
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def test_signs_survive_a_beam_splitter_that_the_user_undoes():
    steps = [*triangle(), (ops.BSgate(math.pi / 4, 0), (0, 1)), *measuring("XXX")]
    first, second, third = gkp.sample(program(3, *steps), 200, 1).samples.T
    undone = np.array([(second + first) / math.sqrt(2), (second - first) / math.sqrt(2), third])
    close(gkp.bin_remainder(undone), 0, 0.1)
    assert (gkp.bin_parity(undone).sum(axis=0) % 2).all()


def epr_teleport(q):
    a, b = ops.New(2)
    ops.S2gate(5) | (a, b)
    ops.BSgate(math.pi / 4, 0) | (q[0], a)
    ops.MeasureX | q[0]
    ops.MeasureP | a
    ops.Xgate(math.sqrt(2) * q[0].par) | b
    ops.Zgate(math.sqrt(2) * a.par) | b
    ops.BSgate(math.pi / 2, 0) | (b, q[0])


def four_cluster_teleports(q):
    for _ in range(2):
        (spare,) = ops.New(1)
        gkp.cluster_teleport(q[0], spare, 50, gkp.Noise(squeezing_db=50, single_shot=True))
        gkp.cluster_teleport(spare, q[0], 50)


def loss_then_gain(q):
    (spare,) = ops.New(1)
    ops.BSgate(0.25, 0) | (q[0], spare)
    gkp.amplify(q[0], math.cos(0.25) ** -2, gkp.Noise(squeezing_db=50, single_shot=True))


IDENTITIES = {
    "small turns": lambda q: [ops.Rgate(math.pi / 50) | q[0] for _ in range(100)],
    "EPR teleportation": epr_teleport,
    "cluster teleportation": four_cluster_teleports,
    "loss and gain from parts": loss_then_gain,
    "sampled MSgate": lambda q: [
        ops.MSgate(r, 0.4, 6, 1, avg=False) | q[0] for r in (0.5, 0.2, -0.7)
    ],
    "a lossy interferometer": lambda q: [
        ops.PassiveChannel(np.array([[1, 1], [1, -1]]) * 0.9999999 / math.sqrt(2)) | (q[0], q[1])
        for _ in range(2)
    ],
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_signs_survive_an_identity_made_of_parts(name):
    steps = triangle()
    steps.insert(4, IDENTITIES[name])
    steps.append(IDENTITIES[name])
    assert parities(steps, "XXX").mean() > (0.8 if "gain" in name else 0.999)


def test_feed_forward_may_be_left_to_the_user():
    def teleport(q):
        ops.Sgate(-5) | q[3]
        ops.CZgate(1) | (q[0], q[3])

    found = gkp.sample(program(4, *triangle(), teleport, *measuring("XXXZ")), 200, 1).samples
    bits = gkp.bin_parity([found[:, 3] - found[:, 0], found[:, 1], found[:, 2]])
    assert (bits.sum(axis=0) % 2).all()


@pytest.mark.parametrize(
    "error",
    [
        [(ops.Rgate(0.03), 0), (ops.BSgate(0.02, 0.3), (1, 2))],
        [(extra.RandomDisplacement(0.1), 0), (ops.ThermalLossChannel(0.98, 1), 1)],
        [(ops.LossChannel(0.7), 0), lambda q: gkp.amplify(q[0], 1 / 0.7, gkp.Noise(0.999))],
        [(ops.LossChannel(0.7), 0), (extra.Amplifier(1 / 0.7), 0)],
        [(ops.Xgate(0.4), 0), (ops.Zgate(-0.5), 0)],
    ],
)
def test_imperfect_gates_match_the_exact_engine(error):
    steps = triangle(0.06)
    agrees_with_exact([*steps[:4], *error, *steps[4:]], "XXX")


def test_gates_may_be_tuned_to_the_loss():
    steps = [*prepared("+++", 0.05), *((ops.LossChannel(0.8), mode) for mode in range(3))]
    steps += [(ops.Sgate(math.log(0.8) / 2), mode) for mode in range(3)]
    steps += [(ops.CZgate(0.8), (i, (i + 1) % 3)) for i in range(3)]
    steps += [(ops.Sgate(-math.log(0.8)), mode) for mode in range(3)]
    agrees_with_exact(steps, "XXX", allowed=None)


def test_any_mixing_of_one_quadrature_is_exact():
    steps = [*prepared("0+1", 0.1), (ops.BSgate(0.3, 0), (0, 1)), (ops.CXgate(0.37), (1, 2))]
    agrees_with_exact(steps, "ZZZ")


def test_qunaughts_make_a_bell_pair(hbar):
    steps = [(extra.Qunaught(0.08), 0), (extra.Qunaught(0.08), 1), (ops.BSgate(), (0, 1))]
    for bases in ("ZZ", "XX", "XZ", ["q-p", "q+p"], ["q-p", "q-p"]):
        agrees_with_exact([*steps, (ops.LossChannel(0.98), 0)], bases, 30_000)


@pytest.mark.parametrize("shape, aspect", [("hexagonal", 1), ("rectangular", 1.3)])
@pytest.mark.parametrize("amplitudes", [[0, 1], [1, 1j]])
def test_other_lattices(shape, aspect, amplitudes):
    to_square = np.linalg.inv(sf_bosonic.states.grid_states.lattice_map(shape, aspect))
    steps = [(extra.GKPState(amplitudes, 0.07, shape, aspect), 0), *prepared("++", 0.07)[1:]]
    steps += [(ops.GaussianTransform(to_square), 0), (ops.CZgate(1), (0, 1))]
    agrees_with_exact([*steps, (ops.LossChannel(0.97), 0)], ["q-p", "Z"], 30_000)


def test_gaussian_programs_have_the_exact_moments(hbar):
    steps = [
        (ops.DisplacedSqueezed(0.4, 0.3, 0.6, 1.0), 0),
        (ops.Thermal(0.7), 1),
        (ops.MZgate(0.3, 0.8), (0, 1)),
        (ops.S2gate(0.3, 0.2).H, (1, 2)),
        (ops.MSgate(0.4, 0.3, 1, 0.9), 2),
        (ops.ThermalLossChannel(0.8, 0.5), 0),
        (ops.Zgate(0.9), 1),
    ]
    exact, rows = state(3, *steps), [0, 3, 4]
    result = gkp.sample(program(3, *steps, *measuring("ZXZ")), 100_000, 1)
    close(result.samples.mean(axis=0), exact.means()[0][rows], 0.025)
    close(np.cov(result.samples.T), exact.covs()[0][np.ix_(rows, rows)], 0.03 * hbar)
    assert result.error_estimate == 0


@pytest.mark.parametrize("noise", [None, gkp.Noise(squeezing_db=60, single_shot=True)])
def test_a_measured_bit_may_choose_a_gate(noise):
    def choose(q):
        for coin in (q[3], q[4]):
            ops.MeasureX | coin
            gkp.phase(q[0], noise, when=gkp.bin_parity(coin.par))

    steps = [*triangle(), *prepared("+++++")[3:], choose]
    for basis, signs in (("X", {0: 1, 2: 0}), ("q-p", {1: 1})):
        result = gkp.sample(program(5, *steps, *measuring([basis, "X", "X"])), 800, 1)
        turns = gkp.bin_parity(result.samples[:, 3:5]).sum(axis=1)
        odd = bits_of(result, [basis, "X", "X"]).sum(axis=1) % 2
        assert stats.chisquare(np.bincount(turns), [200, 400, 200]).pvalue > 1e-3
        for count in range(3):
            close(odd[turns == count].mean(), signs.get(count, 0.5), 0 if count in signs else 0.15)


NOISES = [
    None,
    gkp.Noise(0.998, 0.99),
    gkp.Noise(0.998, 0.99, 20),
    gkp.Noise(0.998, 0.99, 20, single_shot=True),
]


@pytest.mark.parametrize("noise", NOISES)
def test_all_pieces_in_one_program(noise):
    def pieces(q):
        gkp.prepare(q[0], "+", 0.01, noise)
        gkp.prepare(q[1], "0", 0.01, noise)
        gkp.cx(q[0], q[1], noise)
        for correct in (gkp.steane_correct, gkp.knill_correct) * 2:
            gkp.squeeze(q[0], 0.2, 0.5, noise)
            gkp.squeeze(q[0], -0.2, 0.5, noise)
            gkp.amplify(q[0], 1.02, noise)
            correct(q[0], 0.01, noise)
        gkp.phase(q[0], noise)
        gkp.pauli(q[1], "X")
        gkp.hadamard(q[1])
        gkp.cluster_teleport(q[1], q[2], 20, noise)
        ops.MeasureHomodyne(-math.pi / 4) | q[0]
        ops.MeasureP | q[2]

    found = gkp.sample(program(3, pieces), 2000, 1).samples_dict
    odd = gkp.bin_parity(math.sqrt(2) * found[0][-1]) ^ gkp.bin_parity(found[2][-1])
    assert odd.mean() < 0.25


@pytest.mark.filterwarnings("ignore::sf_bosonic.PrecisionWarning")
@pytest.mark.parametrize(
    "correct, name, basis", [(gkp.steane_correct, "1", "Z"), (gkp.knill_correct, "+", "X")]
)
def test_rounds_of_correction_match_exact_trajectories(correct, name, basis):
    """Each trajectory's chance of reading 1, beside that of the shots with nearly its syndrome."""
    noise, ancillas = gkp.Noise(0.99, 0.98), []
    steps = [*prepared(name, 0.1, noise), (extra.RandomDisplacement(0.6), 0)]
    steps.append(lambda q: ancillas.extend(correct(q[0], 0.1, noise)))
    result = gkp.sample(program(1, *steps, *measuring(basis)), 400_000, 1)
    mode, chances = ancillas[basis == "X"], []
    for seed in range(TRAJECTORIES):
        exact = run(1, *steps, seed=seed, tolerance=1e-6)
        chances.append(gkp.pauli_probabilities(exact.state, 0, basis)[1])
        near = np.abs(result.samples_dict[mode][0] - exact.samples_dict[mode][0]) < 0.03
        spread = math.sqrt(chances[-1] * (1 - chances[-1]) / near.sum())
        close(bits_of(result, basis)[near].mean(), chances[-1], 1e-3 + 4 * spread)
    assert np.ptp(chances) > 0.05


def test_a_knill_round_has_the_exact_mean_error():
    """The exact engine bins the Bell measurement, so that no trajectory is needed."""
    noise, loss = gkp.Noise(0.98), ops.LossChannel(0.98)
    start = [*prepared(["-i"], 0.08), (ops.LossChannel(0.93), 0)]
    steps = [*start, (extra.Qunaught(0.08), 1), (extra.Qunaught(0.08), 2), (loss, 1), (loss, 2)]
    for pair in ((1, 2), (0, 1)):
        steps += [(ops.BSgate(), pair), *((loss, mode) for mode in pair)]
    steps += [(ops.Sgate(-math.log(2) / 2), 0), (ops.Sgate(math.log(2) / 2), 1)]
    exact = gkp.joint_probabilities(state(3, *steps), range(3), ["Z", "X", "q-p"])
    odd = exact[np.indices(exact.shape).sum(axis=0) % 2 == 1].sum()
    steps = [*start, lambda q: gkp.knill_correct(q[0], 0.08, noise)]
    assert 0.7 < odd < 0.95
    close(parities(steps, ["q-p"], 400_000).mean(), odd, 2e-3)


@pytest.mark.slow
def test_correction_keeps_errors_of_gates_from_adding_up():
    def rounds(q):
        for _ in range(25):
            ops.Rgate(0.01) | q[0]
            ops.LossChannel(0.98) | q[0]
            gkp.steane_correct(q[0], 0.05)

    result = gkp.sample(program(3, *triangle(0.05), rounds, *measuring("XXX")), 2000, 1)
    assert result.error_estimate < 1e-3
    assert (bits_of(result, "XXX").sum(axis=1) % 2).mean() > 0.55


@pytest.mark.parametrize("epsilon", [0.2, 0.4])
def test_a_large_error_is_estimated_and_warned_of(epsilon):
    with pytest.warns(sf_bosonic.PrecisionWarning, match="each of 3 GKP states"):
        result = agrees_with_exact(triangle(epsilon), "XXX", allowed=None)
    assert result.error_estimate < 3 * math.exp(-math.pi / (4 * math.tanh(epsilon)))


def test_the_result_is_shaped_like_the_engines():
    def steps(q):
        gkp.prepare(q[1], "1", 0.1)
        ops.MSgate(0.1, avg=False) | q[1]
        for mode in (1, 0, 1):
            ops.MeasureX | q[mode]

    for shots in (1, 3):
        ours, theirs = gkp.sample(program(2, steps), shots), run(2, steps, shots=shots)
        assert ours.samples.shape == theirs.samples.shape
        assert list(ours.samples_dict) == list(theirs.samples_dict)
        for mode, columns in theirs.samples_dict.items():
            assert np.shape(ours.samples_dict[mode]) == np.shape(columns)
        assert np.shape(ours.ancillae_samples[1]) == (1, shots)
    assert gkp.sample(program(1), 2).samples_dict == {}


def test_seeds_and_free_parameters():
    built = sf.Program(1)
    with built.context as q:
        gkp.prepare(q[0], "1", built.params("epsilon"))
        ops.MeasureX | q[0]

    def drawn(seed, epsilon=0.05):
        return gkp.sample(built, 20_000, seed, args={"epsilon": epsilon}).samples

    assert np.array_equal(drawn(1), drawn(1)) and not np.array_equal(drawn(1), drawn(2))
    assert len(np.unique(drawn(1))) == 20_000
    np.random.seed(3)
    first, second = drawn(None), drawn(None)
    np.random.seed(3)
    assert np.array_equal(first, drawn(None)) and not np.array_equal(first, second)
    close(gkp.bin_remainder(drawn(1, 0.01)).var(), 0.01, 5e-4)
    with pytest.raises(sf.parameters.ParameterError, match="Unknown free parameter 'x'"):
        gkp.sample(built, 1, args={"x": 1})


@pytest.mark.slow
def test_a_thousand_modes_in_flat_memory():
    """On a ring of 999 qubits the product of all X is -1, as on the triangle."""
    modes = 999
    ring = [(ops.CZgate(1), (i, (i + 1) % modes)) for i in range(modes)]
    assert parities([*prepared("+" * modes), *ring], "X" * modes, 50).all()
    built, peaks = program(3, *triangle(0.05), *measuring("XXX")), []
    for shots in (20_000, 200_000):
        tracemalloc.start()
        gkp.sample(built, shots, 1)
        peaks.append(tracemalloc.get_traced_memory()[1] - 3 * 8 * shots)
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def heterodyne_from_parts(q):
    ops.BSgate() | (q[0], q[1])
    ops.MeasureX | q[0]
    ops.MeasureP | q[1]


@pytest.mark.parametrize(
    "steps, message",
    [
        ([(ops.Catstate(2), 1)], r"Catstate.*q\[1\].*near no lattice"),
        ([(ops.Fock(1), 1)], "Fock"),
        ([lambda q: gkp.t_gate(q[0])], "GKP.*magic state"),
        ([(extra.GKPState([1, 0, 0]), 1)], "3 levels"),
        ([(ops.MeasureHomodyne(0, select=0), 0)], "select=0.*cannot be selected"),
        ([(ops.MeasureHeterodyne(), 0)], "MeasureHeterodyne.*only homodyne"),
        ([(ops.MeasureFock(), 0)], "MeasureFock"),
        (
            [(ops.CZgate(1), (0, 1)), (extra.FockDamping(0.1), 0)],
            "FockDamping.*not a Gaussian gate",
        ),
        ([(ops.Kgate(0.1), 0)], "Kgate.*near no lattice"),
        ([(ops.Rgate(0.3), 0), (ops.MeasureX, 0)], r"MeasureHomodyne\(0\) \| q\[0\].*mixes"),
        ([heterodyne_from_parts], r"q\[1\].*does not commute with the earlier.*q\[0\]"),
        ([(ops.MeasureX, 0), lambda q: ops.Rgate(q[0].par) | q[1]], "Rgate.*its own signs"),
    ],
)
def test_refusals_name_the_operation_and_the_reason(steps, message):
    with pytest.raises(CircuitError, match=message):
        gkp.sample(program(2, *prepared("0", 0.1), *steps), 10**15)


@pytest.mark.parametrize("count", [2, 19, 5000])
def test_a_table_inverts_its_cumulative_distribution(count):
    weights = np.exp(-(np.linspace(-8, 8, count) ** 2) / 2) * (np.arange(count) % 7 != 3)
    drawn, points = np.zeros((2, 50_000)), np.outer([0, 1.0], np.arange(count))
    batches._Table(points, weights).add_to(drawn, np.random.default_rng(1))
    uniform = np.random.default_rng(1).random(50_000)
    assert np.array_equal(
        drawn, points[:, np.searchsorted(weights.cumsum() / weights.sum(), uniform)]
    )


def test_a_state_with_no_peak_under_its_envelope_is_refused():
    circuit = sf.Program(1)
    circuit.append(extra.GKPState([0, 1], 0.1, "rectangular", 1e4), [0])
    circuit.append(ops.MeasureX, [0])
    with pytest.raises(ValueError, match="none of its peaks"):
        gkp.sample(circuit, 1)


def test_peaks_whose_weights_nearly_underflow_are_drawn_evenly():
    state = extra.GKPState([0, 1], 0.1, "rectangular", 2376)
    samples = gkp.sample(program(1, (state, 0), (ops.MeasureX, 0)), 2000, 1).samples
    close(np.abs(samples), np.sqrt(2 * np.pi * 2376) / np.cosh(0.1), 2)
    close(np.sign(samples).mean(), 0, 0.1)


@pytest.mark.parametrize(
    "state",
    [
        ops.GKP(shape="rectangular"),
        ops.GKP(shape="round"),
        ops.GKP([0, 0, 0]),
        ops.GKP(epsilon=-1),
        ops.GKP(ampl_cutoff=1),
        extra.GKPState([0, 0]),
        extra.GKPState([1, 0.5], representation="polar"),
        extra.GKPState([1, 0.5], epsilon=0),
        extra.Qunaught(aspect=2),
    ],
    ids=str,
)
def test_a_mistaken_gkp_state_is_refused_in_the_words_of_the_engine(state):
    with pytest.raises(ValueError) as engines:
        sf.Engine("bosonic").run(program(1, (state, 0), (ops.MeasureX, 0)))
    with pytest.raises(ValueError) as samplers:
        gkp.sample(program(1, (state, 0), (ops.MeasureX, 0)), 1)
    assert str(samplers.value) == str(engines.value)


def test_the_sampler_knows_only_operations_of_the_backend():
    assert sampler_steps._KNOWN - {"PauliNoise", "Source"} < STEPS


@pytest.mark.parametrize(
    "step, shots, error, message",
    [
        ((ops.MeasureX, 0), 0, ValueError, "shots must be a whole number >= 1"),
        ((ops.MeasureX, 0), 10**15, sf_bosonic.MemoryLimitError, "fewer shots"),
        ((ops.LossChannel(1.5), 0), 1, ValueError, r"LossChannel\(1.5\).*between 0 and 1"),
        ((ops.GKP(epsilon=-1), 0), 1, ValueError, "GKP.*epsilon must be positive"),
        ((ops.Sgate(-40), 0), 9, ValueError, "MeasureHomodyne.*too large"),
        (lambda q: ops.Xgate(q[0].par) | q[0], 1, sf.parameters.ParameterError, "before it is"),
    ],
)
def test_bad_input(step, shots, error, message):
    with pytest.raises(error, match=message):
        gkp.sample(program(1, step, (ops.MeasureX, 0)), shots)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "stim", None)
    with pytest.raises(ImportError, match="'codes' extra"):
        gkp.sample(program(1), 1)


def test_a_refusal_for_size_mentions_the_sampler_where_it_applies():
    ring = [(ops.CZgate(1), (i, (i + 1) % 5)) for i in range(5)]
    for first, applies in (("+", True), ("magic", False)):
        with pytest.raises(sf_bosonic.MemoryLimitError) as refusal:
            run(5, *prepared([first, *"++++"], 0.1), *ring, *measuring("XXXXX"), max_memory=10**6)
        assert ("gkp.sample" in str(refusal.value)) == applies


@pytest.mark.parametrize("envelope", [True, False])
def test_a_weak_leak_from_a_squeezed_state_keeps_the_signs(envelope):
    """Its wide quadrature reaches each outcome, but too faintly to hide the lattice."""
    leaks = [[(ops.Squeezed(0.3), 3), (ops.BSgate(0.05, 0), (mode, 3))] for mode in range(3)]
    ring = [(ops.CZgate(1), (mode, (mode + 1) % 3)) for mode in range(3)]
    circuit = program(
        4, *prepared("+++", 0.01), *ring, *leaks[0], *leaks[1], *leaks[2], *measuring("XXX")
    )
    bits = gkp.bin_parity(gkp.sample(circuit, 200, 1, envelope=envelope).samples)
    assert (bits.sum(axis=1) % 2).all()
