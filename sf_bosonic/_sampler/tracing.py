"""Following the sources' lattices through a circuit, to learn what each outcome reads.

Each quadrature is a sparse row over the lattice coordinates, kept twice: as it is, and in the
noiseless circuit. That circuit has no loss or gain, and its squeezed states are infinitely
squeezed: their wide quadrature is a further coordinate, and the first outcome that it blurs is
spent on cancelling it. Feeding an outcome forward adds a row that is already measured, which
changes no sign, so it is left out. Only rounding to a bin matters: it puts a row back on its
lattice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import sqrtm

from .._arrays import Array
from .._program.formulas import Formula
from ..core.basics.linalg import symplectic_form
from .feed_forward import terms, uses
from .grids import STEP, Grid
from .readings import ROUNDING, Reading, spacing_of
from .steps import Affine, Homodyne, Reader, Step

_BLURRED = 0.05  # The contrast below which an outcome shows no lattice to speak of.
# The same for an outcome that is fed forward without binning. Above this contrast, its Gaussian
# noise is taken for a gate's error, and not for an ancilla's that the feed-forward cancels.
_SHARP = 0.99
_IDEAL, _ACTUAL = 0, 1


@dataclass(frozen=True)
class _Rows:
    """``values[circuit, row, column]``. Wide Gaussian coordinates have negative columns.

    ``is_diluted`` says that the rows have been mixed with vacuum, which may have rescaled them.
    """

    columns: Array
    values: Array
    is_diluted: bool = False

    @property
    def wide(self) -> int:
        """How many columns, at the front, are Gaussian."""
        return int(np.searchsorted(self.columns, 0))

    def at(self, column: int) -> Array:
        return np.asarray(self.values[..., np.searchsorted(self.columns, column)])

    def pruned(self) -> _Rows:
        sizes = np.abs(self.values).max(axis=(0, 1))
        keep = sizes > ROUNDING * min(sizes.max(initial=0), STEP)
        return _Rows(self.columns[keep], self.values[..., keep], self.is_diluted)

    def plus(self, weights: Array, other: _Rows) -> _Rows:
        """With ``weights[circuit, row]`` times the one row of ``other`` added."""
        both = _stacked([self, other])
        values = both.values[:, :-1] + weights[..., None] * both.values[:, -1:]
        return _Rows(both.columns, values, self.is_diluted).pruned()


_VACUUM = _Rows(np.zeros(0, np.int64), np.zeros((2, 2, 0)), True)


def _stacked(parts: Sequence[_Rows]) -> _Rows:
    columns = np.unique(np.concatenate([part.columns for part in parts]))
    values, start = np.zeros((2, sum(part.values.shape[1] for part in parts), len(columns))), 0
    for part in parts:
        end = start + part.values.shape[1]
        values[:, start:end, np.searchsorted(columns, part.columns)] = part.values
        start = end
    return _Rows(columns, values, any(part.is_diluted for part in parts))


def _without_gain(matrix: Array) -> Array:
    """The symplectic part of a channel's matrix, if it has one."""
    form = symplectic_form(len(matrix) // 2)
    gains = matrix @ form @ matrix.T @ form.T
    if np.abs(gains - np.eye(len(gains))).max() < ROUNDING:
        return matrix
    if np.linalg.eigvals(gains).real.min() < ROUNDING:
        return matrix
    return np.asarray(np.linalg.solve(sqrtm(gains).real, matrix))


class Trace:
    """The readings of a circuit. With ``keep_gain``, the noiseless circuit keeps loss and gain.

    Attributes:
        grids: the sources, by the position of their preparation
        lengths: of the stabiliser that reads each coordinate, in steps
        readings: by the position of the measurement; blurred outcomes have none
        seen: for each source, whether any reading sees its first and its second coordinate
    """

    def __init__(self, steps: Sequence[Step], reader: Reader, keep_gain: bool) -> None:
        self.grids: dict[int, Grid] = {}
        self.readings: dict[int, Reading] = {}
        self._reader, self._keep_gain = reader, keep_gain
        self._modes: dict[int, _Rows] = {}
        self._matrices: dict[Affine, Array] = {}
        self._cancelling: dict[int, tuple[int, _Rows]] = {}
        self._wide_count = 0
        self.lengths = np.array(
            [step.action.stabiliser_lengths for step in steps if isinstance(step.action, Grid)]
        ).ravel()
        used = {
            (step.inputs[mode], is_binned)
            for step in steps
            if step.is_feed_forward
            for formula in step.instruction.formulas
            for mode, is_binned in uses(formula)
        }
        binned = {position for position, is_binned in used if is_binned}
        self._unbinned = {position for position, _ in used} - binned
        for step in steps:
            self._follow(step)
        self.seen = np.zeros((len(self.grids), 2), bool)
        for reading in self.readings.values():
            self.seen.flat[reading.columns] = True

    def needs_signs(self, reading: Reading) -> bool:
        """Whether ``reading`` sees a source that is seen in both of its coordinates."""
        return bool(self.seen[reading.columns // 2].all(axis=1).any())

    def _follow(self, step: Step) -> None:
        action, modes = step.action, step.instruction.modes
        if isinstance(action, Affine):
            self._transform(modes, action)
        elif isinstance(action, Grid):
            columns = 2 * len(self.grids) + np.arange(2)
            self._modes[modes[0]] = _Rows(columns, np.array([action.basis] * 2))
            self.grids[step.position] = action
        elif isinstance(action, Homodyne):
            rows = self._gathered(modes)
            row = _Rows(rows.columns, action.direction[None] @ rows.values).pruned()
            self._measure(step, row)
            self._modes.pop(modes[0], None)
        elif step.is_feed_forward:
            self._feed_forward(step)
        else:
            for mode in modes:
                self._modes.pop(mode, None)

    def _transform(self, modes: Sequence[int], gate: Affine) -> None:
        size = 2 * len(modes)
        if gate not in self._matrices:
            actual = gate.matrix[:size]
            ideal = actual if self._keep_gain else _without_gain(actual)
            self._matrices[gate] = np.array([ideal, actual])
        if gate.is_preparation or not any(mode in self._modes for mode in modes):
            rows = self._wide_part(np.hstack([gate.matrix, gate.noise])[:size])
        else:
            rows = self._modes[modes[0]] if len(modes) == 1 else self._gathered(modes)
            rows = _Rows(rows.columns, self._matrices[gate] @ rows.values, rows.is_diluted)
            if len(modes) == 1:
                self._modes[modes[0]] = rows
                return
        for place, mode in enumerate(modes):
            own = replace(rows, values=rows.values[:, 2 * place : 2 * place + 2]).pruned()
            self._modes[mode] = own
            if not len(own.columns):
                del self._modes[mode]

    def _wide_part(self, factor: Array) -> _Rows:
        """The antisqueezed directions of a Gaussian state, one for each squeezed one."""
        directions, widths, _ = np.linalg.svd(factor, full_matrices=False)
        count = int((widths < 1 - ROUNDING).sum())
        self._wide_count += count
        values = directions[:, :count] * widths[:count]
        return _Rows(np.arange(count) - self._wide_count, np.array([values] * 2))

    def _gathered(self, modes: Sequence[int]) -> _Rows:
        parts = [self._cancelled(self._modes.get(mode, _VACUUM)) for mode in modes]
        rows = _stacked(parts) if len(parts) > 1 else parts[0]
        if not rows.is_diluted or self._keep_gain or rows.wide:
            return rows
        # A program may build a loss or an amplifier from gates on a mode in vacuum. It is complete
        # once these modes' rows commute with each other; each mode's own [q, p] is then its gain.
        paired = np.flatnonzero(np.diff(rows.columns // 2) == 0)
        first, second = rows.values[_IDEAL][:, paired], rows.values[_IDEAL][:, paired + 1]
        commutators = (first @ second.T - second @ first.T) / (2 * STEP**2)
        gains = np.diagonal(commutators, 1)[::2].repeat(2)
        crossed = commutators - gains * symplectic_form(len(modes))
        if gains.min() < ROUNDING or np.abs(crossed).max() > math.sqrt(ROUNDING):
            return rows
        values = rows.values.copy()
        values[_IDEAL] /= np.sqrt(gains)[:, None]
        return _Rows(rows.columns, values)

    def _cancelled(self, rows: _Rows) -> _Rows:
        """``rows`` after ideal feed-forward of the blurred outcomes so far, oldest first."""
        while known := [c for c in rows.columns[: rows.wide].tolist() if c in self._cancelling]:
            column = min(known, key=lambda column: self._cancelling[column][0])
            outcome = self._cancelling[column][1]
            own, theirs = rows.at(column), outcome.at(column)
            rows = rows.plus(-own / np.where(theirs == 0, np.inf, theirs), outcome)
            keep = rows.columns != column
            rows = _Rows(rows.columns[keep], rows.values[..., keep], rows.is_diluted)
        return rows

    def _measure(self, step: Step, row: _Rows) -> None:
        wide = row.wide
        columns, (ideal, actual) = row.columns[wide:], row.values[:, 0, wide:]
        if wide and row.values[_IDEAL, 0, :wide].any():
            # The Pauli operators of the source that is seen best have the longest period.
            squares = (actual * self.lengths[columns]) ** 2
            by_source = np.bincount(np.unique(columns // 2, return_inverse=True)[1], squares)
            period = max(math.sqrt(by_source.max(initial=0)), ROUNDING)
            blur = np.linalg.norm(row.values[_ACTUAL, 0, :wide])
            contrast = math.exp(-2 * (math.pi * blur / period) ** 2) if actual.any() else 0.0
            if contrast < (_SHARP if step.position in self._unbinned else _BLURRED):
                widest = int(row.columns[np.abs(row.values[_IDEAL, 0, :wide]).argmax()])
                self._cancelling[widest] = step.position, row
                return
        if len(ideal):
            spacing = spacing_of(ideal, self.lengths[columns])
            self.readings[step.position] = Reading(columns, ideal, actual, spacing)

    def _feed_forward(self, step: Step) -> None:
        instruction, (mode,) = step.instruction, step.instruction.modes
        amount, *others = instruction.parameters
        if mode not in self._modes or any(isinstance(other, Formula) for other in others):
            return
        free, unit = self._reader.free, self._reader.settings.unit
        for weight, term in terms(amount, free):
            inner = list(terms(term.arguments[0], free)) if term.head == "floor" else []
            if len(inner) == 1 and inner[0][1].head == "measured":
                scale, outcome = inner[0]
                shift = self._reader.displacement(instruction, [weight], 1)[:, 0]
                self._round_to_bins(mode, step.inputs[outcome.arguments[0]], unit * scale, shift)

    def _round_to_bins(self, mode: int, position: int, scale: float, shift: Array) -> None:
        """The mode moves by ``shift`` times the outcome, multiplied by ``scale`` and rounded."""
        reading = self.readings.get(position)
        if reading is not None and (bins := round(scale * reading.spacing)):
            found = [bins / reading.spacing * reading.ideal, scale * reading.actual]
            miss = _Rows(reading.columns, (bins * reading.whole - np.array(found))[:, None])
            self._modes[mode] = self._modes[mode].plus(shift[None], miss)
