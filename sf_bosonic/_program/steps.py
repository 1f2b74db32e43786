"""Taking one instruction for a group of shots, with its parameters and outcomes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from strawberryfields.parameters import ParameterError

from .._arrays import Array
from ..core.basics.errors import Blame
from ..core.basics.linalg import equal_rows
from ..core.model.circuit import Circuit
from ..core.model.view import View
from ..core.run.measurement import Branch
from .formulas import Formula, filled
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


class Steps:
    """The steps of one run, and their outcomes.

    Args:
        instructions: what to run
        settings: units, limits and random numbers
        free: the values of free parameters, by name
        earlier: the last outcome on each mode from before this run

    Attributes:
        outcomes: for each instruction that gave any, an array of shape (shots, modes)
        shots: how many there are in all
    """

    def __init__(
        self,
        instructions: Sequence[Instruction],
        settings: Settings,
        free: Mapping[str, Any],
        earlier: Mapping[int, Any],
    ) -> None:
        self.outcomes: dict[int, Array] = {}
        self._instructions, self._settings = instructions, settings
        self._free, self._earlier = free, earlier
        self._prepared: dict[int, View] = {}
        self.shots = 1
        self._detected: dict[int, Array] = {}
        self._positions: dict[object, int] = {}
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

    def position_of(self, operation: object) -> int:
        """Where an observation's ``operation`` was taken, or -1 if not in this run."""
        return self._positions.get(operation, -1)

    def _drawing(self, stop: int) -> list[int]:
        return [p for p in sorted(self.outcomes) if p < stop and may_draw(self._instructions[p])]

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
        parts = [table[p][shots] for p in self._drawing(stop) for table in tables if p in table]
        return np.hstack([np.zeros((len(shots), 1), complex), *parts]).view(float)

    def replay(self, circuit: Circuit, drawn: Mapping[int, Drawn]) -> Circuit:
        """Take every step for one shot, selecting the outcomes that it has ``drawn`` before."""
        self._kept = drawn
        for position, instruction in enumerate(self._instructions):
            with Blame(instruction):
                parted = self.take(position, np.arange(1), circuit)
                if parted is not None:
                    ((_, circuit),) = parted
        return circuit

    def take(
        self, position: int, shots: Array, circuit: Circuit
    ) -> Iterator[tuple[Array, Circuit]] | None:
        """Take one step. Unless it changes ``circuit`` in place, give the groups that it leaves."""
        instruction = self._instructions[position]
        if not instruction.formulas:
            return self._apply(position, instruction, shots, circuit)
        with np.errstate(all="ignore"):
            values = [
                formula.evaluate(lambda leaf: self._input(leaf, position, shots))
                for formula in instruction.formulas
            ]
        varying = [
            any(leaf.head == "measured" for leaf in formula.inputs()) and np.ndim(value) == 1
            for formula, value in zip(instruction.formulas, values, strict=True)
        ]
        if not any(varying) or instruction.name in DISPLACEMENTS:
            return self._apply(position, _with_values(instruction, values), shots, circuit)
        return self._apply_by_value(position, values, varying, shots, circuit)

    def _apply_by_value(
        self, position: int, values: list[Any], varying: list[bool], shots: Array, circuit: Circuit
    ) -> Iterator[tuple[Array, Circuit]]:
        table = np.column_stack([v for v, varies in zip(values, varying, strict=True) if varies])
        for group in equal_rows(table):
            own = [v[group[0]] if varies else v for v, varies in zip(values, varying, strict=True)]
            branch = shots[group], circuit.copy(group)
            instruction = _with_values(self._instructions[position], own)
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
        self, position: int, instruction: Instruction, shots: Array, circuit: Circuit
    ) -> Iterator[tuple[Array, Circuit]] | None:
        if position in self._kept:
            instruction = selecting(instruction, self._kept[position].detected)
        name, parameters, settings = instruction.name, instruction.parameters, self._settings
        if name not in DISPLACEMENTS:
            self._positions[instruction] = position
        if name in GATES:
            GATES[name](circuit, instruction, settings, *parameters)
        elif name in PREPARATIONS:
            state = self._prepared.get(position)
            if state is None:
                state = prepared(name, settings, len(instruction.modes), parameters)
                if self.shots > 1 and not self._instructions[position].formulas:
                    self._prepared[position] = state
            circuit.prepare(instruction.modes, state.disturbed() if settings.is_replay else state)
        else:
            rates = dark_rates(instruction)
            branches = BRANCHING[name](circuit, instruction, settings, *parameters)
            return (self._recorded(position, shots, branch, rates) for branch in branches)
        return None

    def _recorded(
        self, position: int, shots: Array, branch: Branch, dark_rates: Sequence[float]
    ) -> tuple[Array, Circuit]:
        shots, outcomes = shots[branch.shots], branch.outcomes
        if position in self._kept:
            outcomes = tuple(self._kept[position].reported[:, None])
        elif any(dark_rates):
            _write(self._detected, position, self.shots, shots, outcomes)
            outcomes = tuple(
                outcome + self._settings.rng.poisson(rate, len(shots)) if rate else outcome
                for outcome, rate in zip(outcomes, dark_rates, strict=True)
            )
        self.record(position, shots, outcomes)
        return shots, branch.circuit

    def record(self, position: int, shots: Array, outcomes: Sequence[Array]) -> None:
        """Note the outcomes of ``shots``, which have a column for each mode."""
        _write(self.outcomes, position, self.shots, shots, outcomes)


def _write(
    tables: dict[int, Array], position: int, total: int, shots: Array, columns: Sequence[Array]
) -> None:
    for index, column in enumerate(columns):
        if position not in tables:
            tables[position] = np.zeros((total, len(columns)), column.dtype)
        tables[position][shots, index] = column


def _with_values(instruction: Instruction, values: list[Any]) -> Instruction:
    parameters, select = filled([instruction.parameters, instruction.select], iter(values))
    return replace(instruction, parameters=parameters, select=select)
