"""Small random circuits for gkp.sample, and the true characteristic function of their outcomes."""

import math
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import strawberryfields as sf
import sympy
from helpers import program, state
from strawberryfields import ops

from sf_bosonic import gkp
from sf_bosonic import ops as extra
from sf_bosonic._sampler import estimate
from sf_bosonic.states.grid_states import lattice_map

AMPLITUDES = [[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]
HARMONICS = {1: 16, 2: 7, 3: 3}  # By the number of outcomes.
CELLS = {1: 1024, 2: 256, 3: 64}  # To a period, in the histogram of the samples.
# Functions of an outcome y with the period of two bins, for arrays and for feed-forward.
PERIODIC = {
    "bit": lambda y, module: step() * gkp.bin_parity(y),
    "remainder": lambda y, module: -gkp.bin_remainder(y),
    "sine": lambda y, module: module.sin(math.pi * y / step()),
}


def step():
    """The width of a bin."""
    return math.sqrt(math.pi * sf.hbar)


@dataclass
class Case:
    """States, gates, and a measurement of each mode. Mode 0's outcome may be fed forward.

    Attributes:
        scales: what each outcome is multiplied by before it is binned
        linear: a mode, and the gain of an ``Xgate`` on it before the gates ``later``
        periodic: a function, and the gain of a shift by it along the last measured quadrature
    """

    hbar: float
    angles: list = field(default_factory=list)
    scales: list = field(default_factory=list)
    steps: list = field(default_factory=list)
    linear: tuple = None
    later: list = field(default_factory=list)
    periodic: tuple = None

    @property
    def modes(self):
        return len(self.angles)

    @property
    def base(self):
        """The lowest frequency of each outcome's bit and remainder."""
        return math.pi * np.array(self.scales) / step()

    def program(self):
        def rest(q):
            ops.MeasureHomodyne(self.angles[0]) | q[0]
            if self.linear:
                ops.Xgate(self.linear[1] * q[0].par) | q[self.linear[0]]
            for operation, modes in self.later:
                operation | modes
            if self.periodic:
                name, gain = self.periodic
                shift = gain * PERIODIC[name](self.scales[0] * q[0].par, sympy)
                ops.Dgate(shift / math.sqrt(2 * sf.hbar), self.angles[-1]) | q[-1]
            for mode in range(1, self.modes):
                ops.MeasureHomodyne(self.angles[mode]) | q[mode]

        return program(self.modes, *self.steps, rest)

    def harmonics(self):
        """Whole vectors, one of each pair h and -h."""
        top = HARMONICS[self.modes]
        box = np.indices([2 * top + 1] * self.modes).reshape(self.modes, -1).T - top
        return box[len(box) // 2 + 1 :]

    def exact(self, harmonics):
        """From the exact engine's state, in which a CX gate stands for linear feed-forward."""
        steps = [*self.steps, (ops.Rgate(-self.angles[0]), 0)]
        if self.linear:
            steps.append((ops.CXgate(self.linear[1]), (0, self.linear[0])))
        steps += self.later
        steps += [(ops.Rgate(-self.angles[mode]), mode) for mode in range(1, self.modes)]
        final = state(self.modes, *steps)

        def characteristic(whole):
            k = np.zeros((len(whole), 2 * self.modes))
            k[:, ::2] = whole * self.base
            return final.characteristic(range(self.modes), k)

        if not self.periodic:
            return characteristic(harmonics)
        # exp(i k shift(y0)) is a Fourier series in y0, whose terms move the first frequency.
        (name, gain), points, first = self.periodic, 4096, np.arange(-40, 41)
        y = (np.arange(points) + 0.5) * 2 * step() / points
        others, which = np.unique(harmonics[:, 1:], axis=0, return_inverse=True)
        grid = np.column_stack([np.tile(first, len(others)), others.repeat(len(first), axis=0)])
        table = characteristic(grid).reshape(len(others), -1)
        shifts = np.outer(others[:, -1] * self.base[-1], gain * PERIODIC[name](y, np))
        series = np.fft.fft(np.exp(1j * shifts)) / points
        which, orders = which.ravel(), first - harmonics[:, :1]
        weights = series[which[:, None], orders] * np.exp(-1j * math.pi * orders / points)
        return (weights * table[which]).sum(axis=1)

    def sampled(self, samples, harmonics):
        """The mean of ``exp(i k . y)`` over the samples, from a histogram of one period."""
        cells = CELLS[self.modes]
        places = np.rint(samples * self.base * cells / (2 * math.pi)).astype(np.int64) % cells
        shape = [cells] * self.modes
        counts = np.bincount(np.ravel_multi_index(places.T, shape), minlength=math.prod(shape))
        means = np.fft.ifftn(counts.reshape(shape), norm="forward") / len(samples)
        return means[tuple(harmonics.T)] / np.sinc(harmonics / cells).prod(axis=1)


def modelled(circuit, k):
    """What infinitely many shots give for the mean of ``exp(i k . y)``, and the error estimate.

    It sums over the peaks that are drawn. The only displacements may be linear feed-forward.
    """
    with mock.patch.object(estimate, "best_model", wraps=estimate.best_model) as spy:
        allowed = gkp.sample(circuit, 1, 1).error_estimate
    steps, reader, schedule, traces = spy.call_args.args
    grids, classes = traces[0][0].grids, estimate.best_model(*spy.call_args.args).classes
    rows = k @ estimate.outcome_rows(schedule, grids, estimate.FeedForward(steps, reader))
    means = np.exp(-(rows[:, 2 * len(grids) :] ** 2).sum(axis=1) / 2)
    for source, grid in enumerate(grids.values()):
        own = rows[:, 2 * source : 2 * source + 2] @ np.linalg.inv(grid.basis)
        for points, weights in grid.tables(classes[source], True):
            phases = math.cosh(grid.epsilon) * own @ points
            means = means * (np.exp(1j * phases) @ weights) / weights.sum()
    return means, allowed


def _prepare(rng, mode, epsilon, shape, aspect):
    kind = rng.uniform()
    if kind < 0.12:
        return ops.Squeezed(rng.choice([-1, 1]) * rng.uniform(0.2, 1.6)), mode
    if kind < 0.24:
        return extra.Qunaught(epsilon, shape, aspect), mode
    return extra.GKPState(AMPLITUDES[rng.integers(6)], epsilon, shape, aspect), mode


def _gate(rng, modes, is_off):
    """A Clifford gate or a loss; with ``is_off`` its gain may be only near a whole number."""
    gain = float(rng.choice([1, 1, 1, -1, 2]))
    error = rng.choice([0, 0.001, 0.1, -0.1, 0.05, rng.uniform(-0.12, 0.12)]) * is_off
    a, b = [*rng.permutation(modes).tolist(), None][:2]
    gates = [
        (ops.Pgate(gain + error), a),
        (ops.Rgate(gain * math.pi / 2 + error / 4), a),
        (ops.Sgate(error), a),
        (ops.LossChannel(rng.uniform(0.85, 1)), a),
        (ops.Dgate(rng.uniform(0, 1), rng.uniform(0, 6)), a),
    ]
    if b is not None:
        gates += [(ops.CXgate(gain + error), (a, b)), (ops.CZgate(gain + error), (a, b))] * 2
    return gates[rng.integers(len(gates))]


def random_case(seed):
    """The case for this seed. It sets ``sf.hbar``."""
    rng = np.random.default_rng(seed)
    case = Case(float(rng.choice([2, 1, 0.37])))
    sf.hbar, modes, is_off = case.hbar, int(rng.choice([1, 2, 2, 3])), rng.uniform() < 0.5
    shape = str(rng.choice(["square", "square", "rectangular", "hexagonal"]))
    aspect = float(rng.choice([1.001, 1.05, 0.8, 1.3, 2])) if shape == "rectangular" else 1.0
    lattice, is_mapped = lattice_map(shape, aspect), shape != "square" and rng.uniform() < 0.6
    for mode in range(modes):
        case.steps.append(_prepare(rng, mode, rng.uniform(0.04, 0.13), shape, aspect))
        if is_mapped:
            case.steps.append((ops.GaussianTransform(np.linalg.inv(lattice)), mode))
    if modes > 1 and shape == "square" and rng.uniform() < 0.15:
        case.steps[:2] = [(extra.Qunaught(rng.uniform(0.04, 0.13)), mode) for mode in (0, 1)]
        case.steps.append((ops.BSgate(), (0, 1)))
    case.steps += [_gate(rng, range(modes), is_off) for _ in range(rng.integers(2 * modes + 2))]
    for turn in rng.choice([0, 0, 2, 2, 1, -1], modes).tolist():
        case.angles.append(turn * math.pi / 4)
        case.scales.append(math.sqrt(2) if turn % 2 else 1.0)
    if is_mapped and shape == "rectangular" and rng.uniform() < 0.5:
        # Back on the states' lattice, and read in its bins.
        for mode, is_p in enumerate(rng.integers(2, size=modes).tolist()):
            case.steps.append((ops.GaussianTransform(lattice), mode))
            case.angles[mode], case.scales[mode] = is_p * math.pi / 2, 1 / lattice[is_p, is_p]
        return case
    if modes > 1 and rng.uniform() < 0.4:
        gain = rng.choice([1, -1, 0.5, 0.9, rng.uniform(-1.5, 1.5)]) * case.scales[0]
        case.linear = int(rng.integers(1, modes)), float(gain)
        case.later = [_gate(rng, range(1, modes), is_off) for _ in range(rng.integers(3))]
    if modes > 1 and rng.uniform() < 0.35:
        case.periodic = str(rng.choice(list(PERIODIC))), float(rng.choice([1, 1, 0.5, 0.9]))
    return case
