"""Pushing drawn points through a Gaussian circuit, for many shots at once.

A mode is ``matrix @ stored + shift + noise @ w``. Gates on one mode change only those small
arrays, so numbers are drawn and moved just where modes meet or are measured.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..core.basics.linalg import triangular_factor
from ..kernels.drawing import Drawer
from .grids import Grid
from .points import drawer_of
from .sources import Source
from .steps import Affine, Homodyne, Paulis, Reader, Step

_IDENTITY = np.eye(2)
_FEWEST_CELLS = 1000  # With these, under 1% of a usual table's draws need a search.


@dataclass(frozen=True)
class _Mode:
    """``stored`` is a slot of the batch, a GKP state that is not drawn yet, or None if Gaussian."""

    stored: int | Step | None
    matrix: Array
    shift: Array
    noise: Array


_VACUUM = _Mode(None, _IDENTITY, np.zeros(2), _IDENTITY)


class _Table:
    """Points of shape (2, count) with weights, drawn by inverting their cumulative distribution.

    The unit interval is cut into cells, and most cells lie within one point's share of it. Only a
    variate in another cell needs a search. That is twice as fast as SciPy's ``DiscreteGuideTable``.
    """

    def __init__(self, points: Array, weights: Array) -> None:
        if not weights.any():
            raise ValueError(
                "the envelope of a GKP state leaves none of its peaks. Lower epsilon, or bring the "
                "aspect closer to 1"
            )
        # Subnormal weights would round a variate to zero, and so to a point that has no weight.
        self._points, self._cumulative = points, np.cumsum(weights / weights.max())
        self._quadratures = np.flatnonzero(points.any(axis=1)).tolist()
        # A power of two, so that a variate's cell is found without rounding.
        cells = 1 << (2 * len(weights) + _FEWEST_CELLS).bit_length()
        at_edges = self._searched(np.arange(cells + 1) / cells)
        self._by_cell = np.where(at_edges[:-1] == at_edges[1:], at_edges[:-1], -1)

    def _searched(self, uniform: Array) -> Array:
        return np.asarray(self._cumulative.searchsorted(uniform * self._cumulative[-1]))

    def add_to(self, target: Array, rng: np.random.Generator) -> None:
        """Add a random point to each column of ``target``."""
        if len(self._cumulative) == 1:
            target += self._points
            return
        uniform = rng.random(target.shape[1])
        chosen = self._by_cell.take((uniform * len(self._by_cell)).astype(np.intp))
        (unsure,) = (chosen < 0).nonzero()
        chosen[unsure] = self._searched(uniform[unsure])
        for quadrature in self._quadratures:
            target[quadrature] += self._points[quadrature].take(chosen)


class _Peaks(NamedTuple):
    """Draws an ideal state's peak, as a sum of independent parts."""

    tables: list[_Table]

    @property
    def variates(self) -> int:
        return len(self.tables)

    def fill(self, target: Array, rng: np.random.Generator) -> None:
        target[:] = 0
        for table in self.tables:
            table.add_to(target, rng)


class _RealPoints(NamedTuple):
    """Draws a real source's point in the class ``shift``, and returns its state's index."""

    drawer: Drawer
    basis: Array
    shift: Array
    envelope: bool

    @property
    def variates(self) -> int:
        return 6 if self.envelope else 4

    def fill(self, target: Array, rng: np.random.Generator) -> Array:
        return self.drawer.fill(target, self.basis, self.shift / 2, self.envelope, rng)


def _drawing(grid: Grid, shift: tuple[int, int], envelope: bool) -> _Peaks | _RealPoints:
    if isinstance(grid, Source):
        return _RealPoints(drawer_of(grid), grid.basis, np.array(shift), envelope)
    return _Peaks([_Table(*part) for part in grid.tables(shift, envelope)])


class _Batch(NamedTuple):
    """Shots that are drawn together. The last axis of each array goes over them.

    Attributes:
        stored: q and p for each slot
        outcomes: a row for each measurement, in the user's units, and then one for each pool
        states: for the position of each GKP state or real source, what draws its point
    """

    stored: Array
    outcomes: Array
    states: Mapping[int, _Peaks | _RealPoints]
    rng: np.random.Generator


@dataclass(frozen=True)
class Draw:
    """Put a point of the state that is prepared at ``position`` into ``slot``.

    A pool's index goes to ``row``.
    """

    position: int
    slot: int
    row: int | None

    def __call__(self, batch: _Batch) -> None:
        indices = batch.states[self.position].fill(batch.stored[self.slot], batch.rng)
        if self.row is not None:
            batch.outcomes[self.row] = indices


@dataclass(frozen=True)
class Mix:
    """Apply ``matrix`` to the slots ``inputs`` and to as many normal variates as it has room for.

    Its pairs of rows go to the slots ``outputs``. With ``outcome``, which is a row of the batch and
    a shift, its last row is measured.
    """

    matrix: Array
    inputs: list[int]
    outputs: list[int]
    outcome: tuple[int, float] | None

    @property
    def variates(self) -> int:
        """How many normal variates a shot takes."""
        return int(self.matrix.shape[1]) - 2 * len(self.inputs)

    def __call__(self, batch: _Batch) -> None:
        matrix, outcome = self.matrix, self.outcome
        stacked = np.empty((matrix.shape[1], batch.outcomes.shape[1]))
        for place, slot in enumerate(self.inputs):
            stacked[2 * place : 2 * place + 2] = batch.stored[slot]
        batch.rng.standard_normal(out=stacked[2 * len(self.inputs) :])
        for place, slot in enumerate(self.outputs):
            np.matmul(matrix[2 * place : 2 * place + 2], stacked, out=batch.stored[slot])
        if outcome is not None:
            np.add(matrix[-1] @ stacked, outcome[1], out=batch.outcomes[outcome[0]])


@dataclass(frozen=True)
class Displace:
    """Multiply ``slot`` by ``before``, or clear it if that is None, and feed outcomes forward.

    ``rows`` has the row of the batch for each mode whose outcome ``step`` uses.
    """

    reader: Reader
    step: Step
    rows: dict[int, int]
    slot: int
    before: Array | None

    def __call__(self, batch: _Batch) -> None:
        instruction, before, stored = self.step.instruction, self.before, batch.stored[self.slot]
        outcomes = {mode: batch.outcomes[row] for mode, row in self.rows.items()}
        values = self.reader.evaluated(instruction, outcomes)
        shift = self.reader.displacement(instruction, values, stored.shape[1])
        if before is not None:
            shift += stored if before is _IDENTITY else before @ stored
        stored[:] = shift


@dataclass(frozen=True)
class Flip:
    """Shift ``slots`` by random Pauli operators."""

    noise: Paulis
    slots: list[int]

    def __call__(self, batch: _Batch) -> None:
        uniform, ends = batch.rng.random(batch.outcomes.shape[1]), self.noise.chances.cumsum()
        (shots,) = (uniform < ends[-1]).nonzero()
        shifts = self.noise.shifts[ends.searchsorted(uniform[shots], "right")].T
        for place, slot in enumerate(self.slots):
            batch.stored[slot][:, shots] += shifts[2 * place : 2 * place + 2]


class Schedule:
    """The array operations for one circuit.

    Attributes:
        operations: in the order in which they run
        rows: for the position of each measurement, its row
        pools: the same for each pool's index. These rows are counted from the end
        slots: how many modes are stored at a time
    """

    def __init__(self, steps: Sequence[Step], reader: Reader) -> None:
        self.operations: list[Draw | Mix | Displace | Flip] = []
        self.rows: dict[int, int] = {}
        self.pools: dict[int, int] = {}
        self.slots = 0
        self._reader = reader
        self._modes: dict[int, _Mode] = {}
        self._spare: list[int] = []
        self._states: dict[int, _Peaks | _RealPoints] = {}
        for step in steps:
            action, modes = step.action, step.instruction.modes
            if isinstance(action, Paulis):
                self.operations.append(Flip(action, self._combine(step, action, len(modes))))
            elif isinstance(action, Affine):
                self._transform(step, action)
            elif isinstance(action, Homodyne):
                row = Affine(action.direction[None], np.zeros(1), np.zeros((1, 0)))
                self._combine(step, row, 0)
            elif step.is_feed_forward:
                self._feed_forward(step)
            else:
                self._release(modes)
                if action is not None:
                    noise = action.width * _IDENTITY if action.width else np.zeros((2, 0))
                    self._modes[modes[0]] = _Mode(step, _IDENTITY, np.zeros(2), noise)
                if isinstance(action, Source) and action.is_pool:
                    self.pools[step.position] = ~len(self.pools)
        self._release(list(self._modes))

    @property
    def variates(self) -> int:
        """How many random numbers a shot takes."""
        normal = sum(each.variates for each in self.operations if isinstance(each, Mix))
        return normal + sum(each.variates for each in self._states.values())

    def use_peaks(self, grids: Mapping[int, Grid], classes: Array, envelope: bool) -> None:
        """Draw each of ``grids``, which go by position, from its row of ``classes``."""
        drawn = {each.position for each in self.operations if isinstance(each, Draw)}
        shared: dict[tuple[Grid, int, int], _Peaks | _RealPoints] = {}
        for (position, grid), (first, second) in zip(grids.items(), classes.tolist(), strict=True):
            if position in drawn:
                if (key := (grid, first, second)) not in shared:
                    shared[key] = _drawing(grid, (first, second), envelope)
                self._states[position] = shared[key]

    def fill(self, outcomes: Array, rng: np.random.Generator) -> None:
        """Draw a shot for each column of ``outcomes``."""
        batch = _Batch(np.empty((self.slots, 2, outcomes.shape[1])), outcomes, self._states, rng)
        for operation in self.operations:
            operation(batch)

    def _release(self, modes: Sequence[int]) -> None:
        for mode in modes:
            stored = self._modes.get(mode, _VACUUM).stored
            if isinstance(stored, Step) and stored.position in self.pools:
                self._drawn(mode)  # Its index is an outcome, even if nothing reads the state.
            stored = self._modes.pop(mode, _VACUUM).stored
            if isinstance(stored, int):
                self._spare.append(stored)

    def _new_slot(self) -> int:
        if self._spare:
            return self._spare.pop()
        self.slots += 1
        return self.slots - 1

    def _drawn(self, mode: int) -> _Mode:
        state = self._modes.get(mode, _VACUUM)
        if isinstance(state.stored, Step):
            slot, position = self._new_slot(), state.stored.position
            self.operations.append(Draw(position, slot, self.pools.get(position)))
            state = self._modes[mode] = _Mode(slot, state.matrix, state.shift, state.noise)
        return state

    def _transform(self, step: Step, gate: Affine) -> None:
        modes = step.instruction.modes
        if gate.is_preparation:
            self._release(modes)
        if len(modes) > 1 or gate.has_outcome:
            self._combine(step, gate, len(modes))
            return
        state = self._modes.get(modes[0], _VACUUM)
        noise = gate.matrix @ state.noise
        if gate.noise.size:
            noise = _narrowed(np.concatenate([noise, gate.noise], axis=1), 8)
        shift = gate.matrix @ state.shift + gate.shift
        self._modes[modes[0]] = _Mode(state.stored, gate.matrix @ state.matrix, shift, noise)

    def _combine(self, step: Step, gate: Affine, kept: int) -> list[int]:
        """Store the first ``kept`` pairs of the gate's rows, and return their slots.

        A further row is an outcome.
        """
        modes = step.instruction.modes
        states = [self._drawn(mode) for mode in modes]
        parts = [(gate.matrix[:, 2 * i : 2 * i + 2], state) for i, state in enumerate(states)]
        noise = np.concatenate([gate.noise, *(part @ state.noise for part, state in parts)], axis=1)
        noise = _narrowed(noise, len(noise))
        moved = [part @ state.matrix for part, state in parts if state.stored is not None]
        matrix = np.concatenate([*moved, noise], axis=1)
        shift = gate.shift + sum(part @ state.shift for part, state in parts)
        inputs = [state.stored for state in states if isinstance(state.stored, int)]
        self._release(modes)
        outputs = [self._new_slot() for _ in range(kept)]
        for place, slot in enumerate(outputs):
            own = shift[2 * place : 2 * place + 2]
            self._modes[modes[place]] = _Mode(slot, _IDENTITY, own, np.zeros((2, 0)))
        outcome = None
        if len(matrix) > 2 * kept:
            unit = self._reader.settings.unit
            matrix[-1] *= unit
            outcome = self.rows.setdefault(step.position, len(self.rows)), unit * shift[-1]
        self.operations.append(Mix(matrix, inputs, outputs, outcome))
        return outputs

    def _feed_forward(self, step: Step) -> None:
        (mode,) = step.instruction.modes
        state = self._drawn(mode)
        slot = state.stored if isinstance(state.stored, int) else self._new_slot()
        before = None if state.stored is None else state.matrix
        rows = {source: self.rows[position] for source, position in step.inputs.items()}
        self.operations.append(Displace(self._reader, step, rows, slot, before))
        self._modes[mode] = _Mode(slot, _IDENTITY, state.shift, state.noise)


def _narrowed(noise: Array, at_most: int) -> Array:
    return triangular_factor(noise) if noise.shape[1] > at_most else noise
