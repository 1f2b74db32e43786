"""Each whole number of a circuit as a linear function of earlier ones, of peaks and of noise.

A bin that is fed forward stays a variable, so a corrected mode's row forgets its history, and the
pass is linear in the circuit's size.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .grids import STEP, Grid
from .sparse_rows import stacked
from .steps import Affine, Homodyne, Reader, Step
from .wholes import ONE, Sum, Wholes, combined

OFF_LATTICE = 0.2  # Of a coefficient, in bins. Leaving out a factor sqrt(2) misses by 0.29 or more.
_ZERO = 1e-15  # The cosine of a right angle.


class Rows(NamedTuple):
    """Sparse matrices with a row for each key of ``Wholes``, in bins.

    Attributes:
        wholes: has a column for each key, of which the first is the constant
        lattice: has two columns for each source, for the coordinates of its peak
        noise: has a column for each standard normal variate
        of_states: the columns of ``noise`` that are the spread of a Gaussian state
    """

    wholes: Any
    lattice: Any
    noise: Any
    of_states: Array


class Flow:
    """Follows q and p of each mode through ``steps``, as sums over the columns of ``Rows``."""

    def __init__(self, steps: Sequence[Step], wholes: Wholes, reader: Reader) -> None:
        self._wholes, self._reader = wholes, reader
        self._next_lattice = len(wholes.sums)
        sources = sum(isinstance(step.action, Grid) for step in steps)
        self._first_noise = self._width = len(wholes.sums) + 2 * sources
        self._of_states: list[int] = []
        self._modes: dict[int, list[Sum]] = {}
        self._outcomes: dict[int, Sum] = {}
        self._gates: dict[Affine, list[list[tuple[float, int]]]] = {}
        self._directions: dict[Any, list[float]] = {}
        for step in steps:
            self._follow(step)

    def rows(self) -> Rows:
        """The result."""
        sums = map(self._expanded, self._wholes.sums)
        matrix = stacked([(list(each), list(each.values())) for each in sums], self._width)
        count, first = matrix.shape[0], self._first_noise
        of_states = np.array(self._of_states, int) - first
        return Rows(matrix[:, :count], matrix[:, count:first], matrix[:, first:], of_states)

    def _expanded(self, total: Sum) -> Sum:
        return combined(
            (weight, self._outcomes[~key] if key < 0 else {key: 1.0})
            for key, weight in total.items()
        )

    def _variates(self, count: int, is_state: bool) -> list[Sum]:
        columns = range(self._width, self._width + count)
        self._width += count
        self._of_states += columns if is_state else ()
        return [{column: 1.0} for column in columns]

    def _taken(self, mode: int) -> list[Sum]:
        return self._modes.pop(mode, None) or self._variates(2, True)

    def _follow(self, step: Step) -> None:
        action, modes = step.action, step.instruction.modes
        if isinstance(action, Affine):
            self._transform(step, action)
        elif isinstance(action, Grid):
            first, second, width = self._next_lattice, self._next_lattice + 1, action.width
            self._next_lattice += 2
            self._modes[modes[0]] = [
                combined([(a, {first: 1.0}), (b, {second: 1.0}), (width, noise)])
                for (a, b), noise in zip(
                    action.basis.tolist(), self._variates(2, False), strict=True
                )
            ]
        elif isinstance(action, Homodyne):
            weights = (self._reader.settings.unit * action.direction).tolist()
            self._outcomes[step.position] = combined(
                zip(weights, self._taken(modes[0]), strict=True)
            )
        elif step.inputs:
            amount = self._expanded(self._wholes.amounts[step.position])
            self._modes[modes[0]] = [
                combined([(1.0, row), (weight, amount)]) if weight else row
                for row, weight in zip(self._taken(modes[0]), self._direction(step), strict=True)
            ]
        else:
            for mode in modes:
                self._modes.pop(mode, None)

    def _direction(self, step: Step) -> list[float]:
        """The shift in q and p for an amount of 1."""
        instruction = step.instruction
        key = instruction.name, instruction.dagger, *instruction.parameters[1:]
        if key not in self._directions:
            values = self._reader.evaluated(instruction, dict.fromkeys(step.inputs, 0.0))
            shift = self._reader.displacement(instruction, [1.0, *values[1:]], 1)
            self._directions[key] = shift[:, 0].tolist()
        return self._directions[key]

    def _transform(self, step: Step, gate: Affine) -> None:
        modes = step.instruction.modes
        if gate not in self._gates:
            full = np.column_stack([gate.matrix, gate.noise, gate.shift])[: 2 * len(modes)]
            self._gates[gate] = [
                [(weight, place) for place, weight in enumerate(row) if abs(weight) > _ZERO]
                for row in full.tolist()
            ]
        inputs = [row for mode in modes for row in self._taken(mode)]
        inputs += [*self._variates(gate.noise.shape[1], gate.is_preparation), {ONE: 1.0}]
        rows = [combined((weight, inputs[at]) for weight, at in row) for row in self._gates[gate]]
        if step.position in self._wholes.paulis:
            first = self._wholes.paulis[step.position]
            rows = [row | {first + place: STEP} for place, row in enumerate(rows)]
        for place, mode in enumerate(modes):
            self._modes[mode] = rows[2 * place : 2 * place + 2]
