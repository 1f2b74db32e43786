"""Taking one instruction for a group of shots, with its parameters and outcomes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from strawberryfields.parameters import ParameterError

from .._arrays import Array
from ..core.basics.errors import Blame
from ..core.basics.linalg import equal_rows
from ..core.dense.state import DenseState
from ..core.model.circuit import Circuit
from ..core.model.view import View
from ..core.run.measurement import Branch
from .formulas import Formula
from .gates import DISPLACEMENTS, GATES
from .instructions import Instruction
from .measurements import BRANCHING, MEASUREMENTS, dark_rates, may_draw, selecting
from .preparations import PREPARATIONS
from .prepared import prepared
from .settings import Settings

STEPS = frozenset({*PREPARATIONS, *GATES, *BRANCHING})


class Drawn(NamedTuple):
    """One shot's outcomes at a step: as ``reported``, and as ``detected`` without dark counts."""

    reported: Array
    detected: Array


_State = TypeVar("_State", Circuit, DenseState)
_Steps = TypeVar("_Steps", bound="Steps[Any]")


class Steps(ABC, Generic[_State]):
    """The steps of one run, and their outcomes.

    Args:
        instructions: what to run
        settings: units, limits and random numbers
        free: the values of free parameters, by name
        earlier: the last outcome on each mode from before this run

    Attributes:
        outcomes: for each instruction that gave any, an array of shape (shots, modes)
        shots: how many there are in all
        place: holds the position of the step that is being taken, for a line of progress
        by_shot: the operations that take a value for each shot without parting them
    """

    by_shot: Collection[str] = ()

    def __init__(
        self,
        instructions: Sequence[Instruction],
        settings: Settings,
        free: Mapping[str, Any],
        earlier: Mapping[int, Any],
    ) -> None:
        self.outcomes: dict[int, Array] = {}
        self.instructions, self.settings = instructions, settings
        self._free, self._earlier = free, earlier
        self.shots, self.place = 1, [0]
        self._detected: dict[int, Array] = {}
        self._kept: Mapping[int, Drawn] = {}
        self._latest: dict[int, dict[int, tuple[int, int]]] = {}
        latest: dict[int, tuple[int, int]] = {}
        for position, instruction in enumerate(instructions):
            if instruction.formulas:
                leaves = (leaf for formula in instruction.formulas for leaf in formula.inputs())
                modes = {leaf.arguments[0] for leaf in leaves if leaf.head == "measured"}
                self._latest[position] = {mode: latest[mode] for mode in modes if mode in latest}
            if instruction.name in MEASUREMENTS:
                latest.update((mode, (position, i)) for i, mode in enumerate(instruction.modes))

        self._start()

    def _start(self) -> None:
        """Set up what only one method needs."""

    @abstractmethod
    def _act(
        self, position: int, instruction: Instruction, shots: Array, state: _State
    ) -> Iterator[tuple[Array, _State]] | None:
        """:meth:`take`, once the parameters are numbers."""

    @property
    def inputs(self) -> tuple[Mapping[str, Any], Mapping[int, Any]]:
        """``free`` and ``earlier``."""
        return self._free, self._earlier

    def share_outcomes(self, other: Steps[Any]) -> None:
        """Write outcomes where ``other``, which runs the same shots, does."""
        self.shots, self.outcomes, self._detected = other.shots, other.outcomes, other._detected
        self.place = other.place

    def for_rehearsal(self: _Steps) -> _Steps:
        """A copy whose outcomes and random numbers are its own."""
        other = copy(self)
        other.outcomes, other._detected = deepcopy((self.outcomes, self._detected))
        other.settings = copy(self.settings)
        other.settings.rng = np.random.default_rng(0)
        return other

    def _drawing(self, stop: int) -> list[int]:
        return [p for p in sorted(self.outcomes) if p < stop and may_draw(self.instructions[p])]

    def drawn(self, shot: int, stop: int) -> dict[int, Drawn]:
        """What one shot drew before position ``stop``."""
        return {
            p: Drawn(
                row := self.outcomes[p][shot].copy(),
                self._detected[p][shot] if p in self._detected else row,
            )
            for p in self._drawing(stop)
        }

    def draws(self, shots: Array, stop: int) -> Array:
        """The same for several ``shots``, as one real row for each."""
        tables = (self.outcomes, self._detected)
        parts: list[Array] = [np.zeros((len(shots), 1), complex)]
        parts += [table[p][shots] for p in self._drawing(stop) for table in tables if p in table]
        return np.hstack(parts).view(float)

    def replay(self, state: _State, drawn: Mapping[int, Drawn]) -> _State:
        """Take every step for one shot, selecting the outcomes that it has ``drawn`` before."""
        self._kept = drawn
        for position, instruction in enumerate(self.instructions):
            with Blame(instruction):
                parted = self.take(position, np.arange(1), state)
                if parted is not None:
                    ((_, state),) = parted
        return state

    def take(
        self, position: int, shots: Array, state: _State
    ) -> Iterator[tuple[Array, _State]] | None:
        """Take one step. Unless it changes ``state`` in place, give the groups that it leaves."""
        instruction, self.place[0] = self.instructions[position], position
        if not instruction.formulas:
            return self._apply(position, instruction, shots, state)
        with np.errstate(all="ignore"):
            values = [
                formula.evaluate(lambda leaf: self._input(leaf, position, shots))
                for formula in instruction.formulas
            ]
        varying = [
            formula.uses_outcomes() and np.ndim(value) == 1
            for formula, value in zip(instruction.formulas, values, strict=True)
        ]
        if not any(varying) or instruction.name in self.by_shot:
            return self._apply(position, instruction.with_values(values), shots, state)
        return self._apply_by_value(position, values, varying, shots, state)

    def _apply_by_value(
        self, position: int, values: list[Any], varying: list[bool], shots: Array, state: _State
    ) -> Iterator[tuple[Array, _State]]:
        table = np.column_stack([v for v, varies in zip(values, varying, strict=True) if varies])
        for group in equal_rows(table):
            own = [v[group[0]] if varies else v for v, varies in zip(values, varying, strict=True)]
            branch = shots[group], state.copy(group)
            instruction = self.instructions[position].with_values(own)
            yield from self._apply(position, instruction, *branch) or [branch]

    def _input(self, leaf: Formula, position: int, shots: Array) -> Any:
        (key,) = leaf.arguments
        if leaf.head == "free":
            if key not in self._free:
                raise ParameterError(f"{leaf}: unbound parameter with no default value.")
            return self._free[key]
        if key in self._latest[position]:
            source, column = self._latest[position][key]
            values = self.outcomes[source][shots, column]
            return values[0] if (values == values[0]).all() else values
        if key not in self._earlier:
            raise ParameterError(
                f"{leaf}: trying to use a nonexistent measurement result (e.g., before it has "
                "been measured)."
            )
        return self._earlier[key]

    def _apply(
        self, position: int, instruction: Instruction, shots: Array, state: _State
    ) -> Iterator[tuple[Array, _State]] | None:
        if position in self._kept:
            instruction = selecting(instruction, self._kept[position].detected)
        return self._act(position, instruction, shots, state)

    def _recorded(
        self,
        position: int,
        shots: Array,
        outcomes: Sequence[Array],
        rates: Sequence[float],
        known: Array | None = None,
    ) -> Array:
        """Record ``outcomes`` with dark counts, which are ``known`` unless NaN; return those."""
        dark = np.full((len(shots), len(rates)), np.nan) if known is None else known
        if position in self._kept:
            outcomes = tuple(self._kept[position].reported[:, None])
        elif any(rates):
            _write(self._detected, position, self.shots, shots, outcomes)
            for column, rate in zip(dark.T, rates, strict=True):
                missing = np.isnan(column)
                column[missing] = self.settings.rng.poisson(rate, missing.sum()) if rate else 0
            outcomes = [a + b for a, b in zip(outcomes, dark.T.astype(int), strict=True)]
        self.record(position, shots, outcomes)
        return dark

    def record(self, position: int, shots: Array, outcomes: Sequence[Array]) -> None:
        """Note the outcomes of ``shots``, which have a column for each mode."""
        _write(self.outcomes, position, self.shots, shots, outcomes)


class CircuitSteps(Steps[Circuit]):
    """The steps on a circuit of sources."""

    by_shot = DISPLACEMENTS

    def _start(self) -> None:
        self._prepared: dict[int, View] = {}
        self._positions: dict[object, int] = {}
        # By position: shots and the next number that each drew, or None if they start afresh.
        self._notes: dict[int, list[tuple[Array, Array | None]]] = {}

    def position_of(self, operation: object) -> int:
        """Where an observation's ``operation`` was taken, or -1 if not in this run."""
        return self._positions.get(operation, -1)

    def forget(self, shots: Array, start: int) -> None:
        """Note that ``shots`` will draw again from ``start`` on."""
        for position, notes in self._notes.items():
            if position >= start:
                notes.append((shots, None))

    def numbers_drawn(self) -> dict[int, Array]:
        """By position, a row for each shot of the numbers that it has drawn there, and then NaN."""
        tables = {}
        for position, notes in self._notes.items():
            table, counts = np.zeros((self.shots, 0)), np.zeros(self.shots, int)
            for shots, values in notes:
                if values is None:
                    table[shots], counts[shots] = np.nan, 0
                    continue
                if counts[shots[0]] == table.shape[1]:
                    table = np.pad(table, ((0, 0), (0, 1)), constant_values=np.nan)
                table[shots, counts[shots]] = values
                counts[shots] += 1
            tables[position] = table
        return tables

    def _act(
        self, position: int, instruction: Instruction, shots: Array, circuit: Circuit
    ) -> Iterator[tuple[Array, Circuit]] | None:
        name, parameters, settings = instruction.name, instruction.parameters, self.settings
        if name not in DISPLACEMENTS:
            self._positions[instruction] = position
        if name in GATES:
            GATES[name](circuit, instruction, settings, *parameters)
        elif name in PREPARATIONS:
            state = self._prepared.get(position)
            if state is None:
                state = prepared(name, settings, len(instruction.modes), parameters)
                if self.shots > 1 and not self.instructions[position].formulas:
                    self._prepared[position] = state
            circuit.prepare(instruction.modes, state.disturbed() if settings.is_replay else state)
        else:
            rates = dark_rates(instruction)
            if may_draw(instruction):
                circuit.record = shots, self._notes.setdefault(position, [])
            branches = BRANCHING[name](circuit, instruction, settings, *parameters)
            return (self._ended(position, shots, branch, rates) for branch in branches)
        return None

    def _ended(
        self, position: int, shots: Array, branch: Branch, rates: Sequence[float]
    ) -> tuple[Array, Circuit]:
        shots, branch.circuit.record = shots[branch.shots], None
        if rates:
            dark = self._recorded(position, shots, branch.outcomes, rates)
            self._notes.setdefault(position, []).extend((shots, column) for column in dark.T)
        elif branch.outcomes:
            self._recorded(position, shots, branch.outcomes, rates)
        return shots, branch.circuit


def _write(
    tables: dict[int, Array], position: int, total: int, shots: Array, columns: Sequence[Array]
) -> None:
    for index, column in enumerate(columns):
        if position not in tables:
            tables[position] = np.zeros((total, len(columns)), column.dtype)
        tables[position][shots, index] = column
