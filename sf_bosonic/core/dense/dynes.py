"""Homodyne and heterodyne detectors, whose bras are wavefunctions and coherent states.

Each such outcome is one bra, so kets stay kets. Shots with different outcomes can therefore go on
side by side, as one array with an axis for the shot.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from scipy.special import gammaln

from ..._arrays import Array
from ..basics.linalg import CHUNK
from ..basics.quadrature import Interval, gauss_legendre
from ..basics.work import spend
from ..polynomial import positions
from ..readouts.sampling import Grid, from_tables, interpolated
from . import maps
from .detectors import Detector, Draw
from .state import DenseState
from .tensors import BYTES_EACH, Tensor, phases, reserve_products, squares

_HUSIMI_TAIL = 4.0  # The noise of a heterodyne outcome widens the state by this much.
_HUSIMI_STEP = 0.2  # That noise leaves no finer detail than a few of these.
_WORK_PER_TABLE = 300_000  # The calls that invert one table, or one batch of them.


@lru_cache(maxsize=64)
def _grid(levels: int) -> Grid:
    """Positions on which the density of any state below ``levels`` can be interpolated."""
    reach, step = positions.reach(levels) + _HUSIMI_TAIL, 0.5 / (2 * math.sqrt(levels) + 3)
    size = fft.next_fast_len(2 * math.ceil(reach / step) + 2, real=True)
    return -step * (size // 2), step, int(size)


@lru_cache(maxsize=8)
def _waves(levels: int) -> Array:
    start, step, size = _grid(levels)
    return np.ascontiguousarray(positions.table(start + step * np.arange(size), levels).T)


class Dyne(Detector):
    """Measures a mode whose amplitudes it first multiplies by ``_phases``."""

    _phases: Array

    def draw(self, next_number: Draw) -> Array:
        return self.draw_for(self._kets[None], next_number)

    @abstractmethod
    def draw_for(self, kets: Array, next_number: Draw) -> Array:
        """:meth:`draw` for the mode's kets as columns: one set for all shots, or one for each."""

    @abstractmethod
    def bra_of_each(self, outcomes: Array) -> Array:
        """A row for each row of ``outcomes``."""

    def bras(self, outcome: Array) -> Array:
        return self.bra_of_each(self.state.disturbed(outcome, abs(outcome) + 1)[None])

    @cached_property
    def _kets(self) -> Array:
        """Few columns that make up the mode's own state."""
        rows = self.tensor.rows
        if rows.shape[1] <= 2 * len(rows):
            return rows
        return Tensor((0,), rows).compressed(self.state.limits).kets

    def _densities(self, kets: Array) -> Array:
        """The density of q on the grid, for each set of ``kets``."""
        limits, waves = self.state.limits, _waves(self.levels)
        limits.reserve(len(waves) * (kets[:, 0].size + self.levels), 16, "grid points")
        reserve_products(limits, len(waves) * kets.size / 2 + 3 * _WORK_PER_TABLE)
        values = waves @ np.ascontiguousarray(kets * self._phases[:, None]).view(float)
        return np.asarray(np.einsum("sgk,sgk->sg", values, values))


def _quantiles(tables: Array, grid: Grid, shots: Array, uniforms: Array) -> Array:
    """From one table for all ``shots``, or from each one's own."""
    if len(tables) == 1:
        return from_tables(lambda *_: tables, grid, np.zeros((1, 0)), uniforms)
    return from_tables(lambda own, _: tables[own[:, 0]], grid, shots[:, None], uniforms)


class Homodyne(Dyne):
    """Measures ``q Re(direction) + p Im(direction)``. The frame only rescales and shifts that."""

    def __init__(self, state: DenseState, mode: int, direction: complex) -> None:
        super().__init__(state, [mode])
        self._take()
        form, self._centre = state.frames[mode].quadrature(state.disturbed(direction))
        self._scale, self._phases = abs(form), phases(form, self.levels)

    def draw_for(self, kets: Array, next_number: Draw) -> Array:
        def values(shots: Array, uniforms: Array) -> Array:
            places = _quantiles(self._densities(kets), _grid(self.levels), shots, uniforms)
            return self._centre + self._scale * places

        return next_number(values)[:, None]

    def bra_of_each(self, outcomes: Array) -> Array:
        places = (outcomes[:, 0] - self._centre) / self._scale
        return np.asarray(
            positions.table(places, self.levels).T * (self._phases / math.sqrt(self._scale))
        )

    @property
    def strength(self) -> float:
        """Below N levels, the squares of the wavefunctions add up to at most ``sqrt(N) / pi``."""
        return math.sqrt(math.sqrt(self.tensor.highest + maps.MARGIN) / math.pi / self._scale)

    @cached_property
    def typical(self) -> float:
        (table,) = self._densities(self._kets[None])
        return float(table @ table) * _grid(self.levels)[1] / self._scale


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

    @cached_property
    def typical(self) -> float:
        return self._chance**2 + (1 - self._chance) ** 2


class Heterodyne(Dyne):
    """Measures q and then p, each with the noise of vacuum."""

    def __init__(self, state: DenseState, mode: int) -> None:
        super().__init__(state, [mode])
        state.unsqueeze(mode)
        self._take()
        frame = state.frames[mode]
        self._centre, self._phases = frame.shift, phases(frame.mu, self.levels)

    def _coherent(self, qs: Array, ps: Array) -> Array:
        """``<alpha|n>`` on a last axis. The moduli come from logs, which stay in range."""
        bases, numbers = (qs - 1j * ps)[..., None] / 2 + 1e-300, np.arange(self.levels)
        sizes = np.abs(bases)
        turns = (bases / sizes).repeat(self.levels, axis=-1)
        turns[..., 0] = 1
        np.cumprod(turns, axis=-1, out=turns)
        turns *= np.exp(np.log(sizes) * numbers - (sizes**2 + gammaln(numbers + 1)) / 2)
        return np.asarray(turns * self._phases)

    def _husimi(self, kets: Array, sets: Array, qs: Array, ps: Array) -> Array:
        """The density along ``ps`` for each of ``qs``, from ``kets[sets]`` or the only set."""
        size = len(qs) * len(ps) * self.levels
        spend(size * (60 + kets.shape[2]))
        tables = []
        for own in np.array_split(np.arange(len(qs)), size // CHUNK + 1):
            bras = self._coherent(qs[own, None], ps)
            values = bras @ (kets if len(kets) == 1 else kets[sets[own]])
            tables.append((values.real**2 + values.imag**2).sum(axis=2))
        return np.vstack(tables)

    def draw_for(self, kets: Array, next_number: Draw) -> Array:
        start, step, size = grid = _grid(self.levels)
        q, p = (float(each) for each in self._centre)

        def first(shots: Array, uniforms: Array) -> Array:
            blur = np.exp(-2 * (np.pi * fft.rfftfreq(size, step)) ** 2)
            tables = fft.irfft(fft.rfft(self._densities(kets)) * blur, size)
            return q + _quantiles(tables, grid, shots, uniforms)

        def second(shots: Array, uniforms: Array) -> Array:
            coarse = start, _HUSIMI_STEP, math.ceil(-2 * start / _HUSIMI_STEP) + 1
            axis, own = start + _HUSIMI_STEP * np.arange(coarse[2]), qs - q
            # Many shots of one state share a table over the whole plane.
            is_shared = len(kets) == 1 and len(shots) > len(axis)
            plane = self._husimi(kets, np.zeros(len(axis), int), axis, axis) if is_shared else None

            def lines(chosen: Array, _: Array) -> Array:
                if plane is None:
                    return self._husimi(kets, chosen[:, 0], own[chosen[:, 0]], axis)
                spend(40 * len(chosen) * len(axis))
                return interpolated(plane, (own[chosen[:, 0]] - start) / _HUSIMI_STEP)

            return p + from_tables(lines, coarse, shots[:, None], uniforms)

        qs = next_number(first)
        return np.column_stack([qs, next_number(second)])

    def bra_of_each(self, outcomes: Array) -> Array:
        return self._coherent(*(outcomes - self._centre).T) * self.strength

    @property
    def strength(self) -> float:
        return 1 / math.sqrt(4 * math.pi)

    @cached_property
    def typical(self) -> float:
        """As for a thermal state of the same energy."""
        photons = float(squares(self.tensor.rows) @ np.arange(self.levels))
        return self.strength**2 / (2 + 2 * photons)


def draw_in_turn(
    state: DenseState,
    makers: Sequence[Callable[[DenseState], Detector]],
    numbers: Callable[[int, Array], Draw],
    shots: int,
) -> None:
    """Outcomes of dynes on different modes, where the states that they leave are not needed.

    ``numbers(k, chosen)`` gives and keeps the numbers of detector k for those shots.
    """
    for make in makers:
        make(state)  # One detector's change of basis may lower another's cutoff.
    detectors, limits = [make(state) for make in makers], state.limits
    order = [detector.modes[0] for detector in detectors]
    parts = {
        part: part.leading([m for m in order if m in part.modes], limits) for part in state.parts
    }
    # For each shot there are tables on a grid, and the kets that the first outcome leaves.
    largest = max(
        _grid(each.levels)[2] * each.levels + each.tensor.rows.shape[1] for each in detectors
    )
    for chosen in np.array_split(np.arange(shots), min(shots * largest // (4 * CHUNK) + 1, shots)):
        left = {part: ordered.kets[None] for part, ordered in parts.items()}
        for index, detector in enumerate(detectors):
            assert isinstance(detector, Dyne)
            part = state.tensors[order[index]]
            kets = left[part].reshape(len(left[part]), detector.levels, -1)
            limits.reserve(len(chosen) * kets.shape[2], BYTES_EACH, "Fock amplitudes")
            reserve_products(limits, (len(chosen) + len(kets) * detector.levels) * kets[0].size)
            if len(kets) == 1 and left[part].size == part.kets.size:
                outcomes = detector.draw(numbers(index, chosen))
            else:
                outcomes = detector.draw_for(_few(kets), numbers(index, chosen))
            if not set(part.modes).isdisjoint(order[index + 1 :]):
                bras = detector.bra_of_each(outcomes)
                kets = bras @ kets[0] if len(kets) == 1 else (bras[:, None] @ kets)[:, 0]
                left[part] = kets / np.sqrt(squares(kets))[:, None]


def _few(kets: Array) -> Array:
    """Each set of columns, replaced by no more than it has rows."""
    if kets.shape[2] <= kets.shape[1]:
        return kets
    return np.asarray(np.linalg.qr(kets.swapaxes(1, 2), mode="r")).swapaxes(1, 2)
