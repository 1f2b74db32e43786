"""Measuring a dense state. Each outcome is a sum of projectors, given by their bras (Born's rule).

Outcomes are drawn one number at a time, by inverting the cumulative distribution.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from ..._arrays import Array
from ..basics.linalg import real_times
from ..basics.quadrature import Interval, gauss_legendre
from ..polynomial import positions
from ..readouts.sampling import Grid, from_tables, inverted
from . import frames, maps
from .state import DenseState
from .tensors import BYTES_EACH, Tensor, phases, reserve_products, squares

Draw = Callable[[Callable[[Array, Array], Array]], Array]
"""Gives each shot's next number. Its argument makes new ones from (shots, uniform numbers)."""

_BOUNDED_WITHIN = 1e-7  # An operator's terms may be typed in with eight digits.
_HUSIMI_TAIL = 4.0  # The noise of a heterodyne outcome widens the state by this much.


class Detector(ABC):
    """One measurement on ``modes`` of a ``state``, which it first brings into a fitting basis."""

    def __init__(self, state: DenseState, modes: Sequence[int]) -> None:
        state.catch_up(modes)
        self.state, self.modes = state, modes

    def _take(self) -> None:
        self.tensor = self.state.joined(self.modes)
        self.state.put(self.tensor)
        self.levels = len(self.tensor.kets)

    @abstractmethod
    def draw(self, next_number: Draw) -> Array:
        """An outcome for each shot, as a row of numbers."""

    @abstractmethod
    def bras(self, outcome: Array) -> Array:
        """Rows whose projectors add up to the operator of ``outcome``."""

    @property
    def strength(self) -> float:
        """The largest norm of such bras."""
        return 1.0

    @property
    @abstractmethod
    def typical(self) -> float:
        """The mean probability, or density, of a sampled outcome."""

    def after(self, outcome: Array, is_sampled: bool) -> DenseState:
        """The state that ``outcome`` leaves."""
        state, typical = self.state.copy(), self.typical if is_sampled else 0.0
        maps.project(state, self.modes, self.bras(outcome), self.strength, typical)
        return state

    @cached_property
    def _kets(self) -> Array:
        """Few columns that make up the first mode's own state."""
        rows = self.tensor.rows
        if rows.shape[1] <= 2 * len(rows):
            return rows
        return Tensor((0,), rows).compressed(self.state.limits).kets


@lru_cache(maxsize=64)
def _grid(levels: int) -> tuple[Grid, Array]:
    """Positions on which the density of any state below ``levels`` can be interpolated."""
    reach, step = positions.reach(levels) + _HUSIMI_TAIL, 0.5 / (2 * math.sqrt(levels) + 3)
    size = 2 * math.ceil(reach / step) + 1
    return (-step * (size // 2), step, size), step * (np.arange(size) - size // 2)


@lru_cache(maxsize=8)
def _waves(levels: int) -> Array:
    return np.ascontiguousarray(positions.table(_grid(levels)[1], levels).T)


def _density(detector: Detector, kets: Array) -> Array:
    """The density of q on the detector's grid."""
    limits, size = detector.state.limits, _grid(detector.levels)[0][2]
    limits.reserve(size * sum(kets.shape), 16, "grid points")
    reserve_products(limits, size * kets.size / 2)
    return squares(real_times(_waves(detector.levels), kets))


def _quantiles(table: Array, grid: Grid, uniforms: Array) -> Array:
    return from_tables(lambda *_: table[None], grid, np.zeros((1, 0)), uniforms)


class Homodyne(Detector):
    """Measures ``q Re(direction) + p Im(direction)``. The frame only rescales and shifts that."""

    def __init__(self, state: DenseState, mode: int, direction: complex) -> None:
        super().__init__(state, [mode])
        self._take()
        form, self._centre = state.frames[mode].quadrature(state.disturbed(direction))
        self._scale, self._phases = abs(form), phases(form, self.levels)

    @cached_property
    def _table(self) -> Array:
        return _density(self, self._kets * self._phases[:, None])

    def draw(self, next_number: Draw) -> Array:
        def values(_: Array, uniforms: Array) -> Array:
            places = _quantiles(self._table, _grid(self.levels)[0], uniforms)
            return self._centre + self._scale * places

        return next_number(values)[:, None]

    def bras(self, outcome: Array) -> Array:
        place = (self.state.disturbed(outcome, abs(outcome) + 1) - self._centre) / self._scale
        return positions.table(place, self.levels).T * (self._phases / math.sqrt(self._scale))

    @property
    def strength(self) -> float:
        """Below N levels, the squares of the wavefunctions add up to at most ``sqrt(N) / pi``."""
        return math.sqrt(math.sqrt(self.tensor.highest + maps.MARGIN) / math.pi / self._scale)

    @property
    def typical(self) -> float:
        return float(self._table @ self._table) * _grid(self.levels)[0][1] / self._scale


class Window(Homodyne):
    """Says whether that quadrature lies in an ``interval``. Its bras are the nodes of a rule."""

    def __init__(
        self, state: DenseState, mode: int, direction: complex, interval: Interval
    ) -> None:
        super().__init__(state, mode, direction)
        self._low, self._high = ((end - self._centre) / self._scale for end in interval)

    def draw(self, next_number: Draw) -> Array:
        return next_number(lambda _, uniforms: uniforms < self._chance)[:, None]

    @cached_property
    def _chance(self) -> float:
        return float(squares(self.bras(np.ones(1)) @ self._kets).sum())

    def bras(self, outcome: Array) -> Array:
        low, high, limits = self._low, self._high, self.state.limits
        intervals = [(low, high)] if outcome[0] else [(-math.inf, low), (high, math.inf)]
        # A window far out in a tail is followed as far past its nearer end as the state is wide.
        nearest = min(max(start, -end, 0) for start, end in intervals)
        reach = math.hypot(min(nearest, 1e4), band := positions.reach(self.levels))
        parts = [(max(start, -reach), min(end, reach)) for start, end in intervals]
        nodes, weights = gauss_legendre([(a, b) for a, b in parts if a < b], band, limits)
        limits.reserve(len(nodes) * self.levels, BYTES_EACH, "grid points")
        bras = (positions.table(nodes, self.levels) * np.sqrt(weights)).T
        bras = np.asarray(np.linalg.qr(bras, mode="r")) if len(bras) > self.levels else bras
        return np.asarray((bras if len(bras) else np.zeros((1, self.levels))) * self._phases)

    @property
    def strength(self) -> float:
        return 1.0

    @property
    def typical(self) -> float:
        return self._chance**2 + (1 - self._chance) ** 2


class Heterodyne(Detector):
    """Measures q and then p, each with the noise of vacuum. The bra is a coherent state."""

    def __init__(self, state: DenseState, mode: int) -> None:
        super().__init__(state, [mode])
        state.unsqueeze(mode)
        self._take()
        frame = state.frames[mode]
        self._centre, self._phases = frame.shift, phases(frame.mu, self.levels)

    def _husimi(self, qs: Array, ps: Array) -> Array:
        """``<alpha|rho|alpha>`` with a row for each q."""
        kets, limits = self._kets * self._phases[:, None], self.state.limits
        limits.reserve_work(len(qs) * len(ps) * self.levels, 10 + kets.shape[1] // 3)
        table = np.empty((len(qs), len(ps)))
        for row, q in zip(table, qs[:, 0].tolist(), strict=True):
            # As sums of logs, so that a bright state neither overflows nor underflows.
            bases = (q - 1j * ps) / 2 + 1e-300
            logs = np.log(bases)[:, None] - self._log_roots
            logs[:, 0] = -(np.abs(bases) ** 2) / 2
            row[:] = squares(np.exp(logs.cumsum(axis=1)) @ kets)
        return table

    @cached_property
    def _log_roots(self) -> Array:
        return np.log(np.maximum(np.arange(self.levels), 1)) / 2

    def draw(self, next_number: Draw) -> Array:
        grid, q, p = _grid(self.levels)[0], float(self._centre[0]), float(self._centre[1])

        def first(_: Array, uniforms: Array) -> Array:
            spectrum = fft.rfft(_density(self, self._kets * self._phases[:, None]))
            spectrum *= np.exp(-2 * (np.pi * fft.rfftfreq(grid[2], grid[1])) ** 2)
            return q + _quantiles(fft.irfft(spectrum, grid[2]), grid, uniforms)

        def second(shots: Array, uniforms: Array) -> Array:
            given = qs[shots, None] - q
            return p + from_tables(self._husimi, _smooth(grid), given, uniforms)

        qs = next_number(first)
        return np.column_stack([qs, next_number(second)])

    def bras(self, outcome: Array) -> Array:
        alpha = complex(*(self.state.disturbed(outcome, abs(outcome) + 1) - self._centre)) / 2
        ket = frames.gaussian_ket(frames.Frame(alpha=alpha), self.levels)
        return np.asarray(ket.conj() * self._phases * self.strength)[None]

    @property
    def strength(self) -> float:
        return 1 / math.sqrt(4 * math.pi)

    @property
    def typical(self) -> float:
        """As for a thermal state of the same energy."""
        photons = float(squares(self.tensor.rows) @ np.arange(self.levels))
        return self.strength**2 / (2 + 2 * photons)


def _smooth(grid: Grid) -> Grid:
    """The same range, for a density that has been blurred by vacuum."""
    step = 0.25
    return grid[0], step, math.ceil(-2 * grid[0] / step) + 1


class Counter(Detector):
    """Gives the outcome k on n photons with the probability ``chances(levels)[k, n]``.

    With no such table, it counts them.
    """

    def __init__(
        self, state: DenseState, mode: int, chances: Callable[[int], Array] | None = None
    ) -> None:
        super().__init__(state, [mode])
        state.centre(mode)
        self._take()
        self._chances = chances and chances(self.levels)

    @cached_property
    def _probabilities(self) -> Array:
        populations = squares(self.tensor.rows)
        return populations if self._chances is None else self._chances @ populations

    def draw(self, next_number: Draw) -> Array:
        table = self._probabilities.cumsum()
        return next_number(lambda _, uniforms: inverted(table / table[-1], uniforms))[:, None]

    def bras(self, outcome: Array) -> Array:
        found, numbers = int(outcome[0]), np.arange(self.levels)
        if self._chances is None or found >= len(self._chances):
            return np.eye(1, self.levels, found)
        roots = np.sqrt(self._chances[found])
        return np.asarray(roots * (numbers[roots > 0, None] == numbers))

    @property
    def typical(self) -> float:
        return float(self._probabilities @ self._probabilities)


class Projector(Detector):
    """Says yes with the operator ``M = trace * operator``, and no with ``1 - M``."""

    def __init__(
        self, state: DenseState, modes: Sequence[int], operator: DenseState, trace: float
    ) -> None:
        super().__init__(state, modes)
        own, other = state.opened(modes), operator.opened(operator.modes)
        box = tuple(map(max, own.kets.shape, other.kets.shape[:-1]))
        state.limits.reserve(math.prod(box) ** 2, BYTES_EACH, "Fock matrix elements")
        state.put(own.holding(_padded(own.kets, box), *operator.error))
        self._take()
        columns = _padded(other.kets, box).reshape(-1, other.rank) * math.sqrt(trace)
        self._vectors, self._roots, _ = np.linalg.svd(columns, full_matrices=False)
        if self._roots[0] ** 2 > 1 + _BOUNDED_WITHIN:
            raise ValueError(
                "the operator must lie between 0 and 1, but has the eigenvalue "
                f"{self._roots[0] ** 2:.6g}"
            )
        rows = self.tensor.kets.reshape(len(columns), -1)
        self._chance = float(squares(columns.conj().T @ rows).sum())

    def draw(self, next_number: Draw) -> Array:
        return next_number(lambda _, uniforms: uniforms < self._chance)[:, None]

    def bras(self, outcome: Array) -> Array:
        vectors, roots = self._vectors, self._roots
        if outcome[0]:
            return np.asarray((vectors * roots).conj().T)
        # The root of 1 - M. An eigenvalue of M within its error of 1 is 1.
        gaps = 1 - roots**2
        removed = 1 - np.sqrt(gaps * (gaps > 4 * self.tensor.error.total))
        return np.asarray(np.eye(len(vectors)) - (vectors * removed) @ vectors.conj().T)

    @property
    def typical(self) -> float:
        return self._chance**2 + (1 - self._chance) ** 2


def _padded(kets: Array, box: Sequence[int]) -> Array:
    result = np.zeros((*box, *kets.shape[len(box) :]), complex)
    result[tuple(map(slice, kets.shape))] = kets
    return result
