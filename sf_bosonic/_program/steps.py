"""Running instructions for many shots. Shots share a circuit for as long as they can."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from strawberryfields.parameters import ParameterError

from .._arrays import Array
from ..core.basics.errors import Blame
from ..core.basics.linalg import equal_rows
from ..core.circuit.circuit import Circuit
from ..core.circuit.view import View
from ..core.measuring.measurement import Branch
from .formulas import Formula, filled
from .gates import DISPLACEMENTS, GATES
from .instructions import Instruction
from .measurements import BRANCHING, MEASUREMENTS
from .preparations import PREPARATIONS
from .prepared import prepared
from .settings import Settings

STEPS = frozenset({*PREPARATIONS, *GATES, *BRANCHING})


class Run:
    """One run of ``instructions``.

    Args:
        instructions: what to run
        settings: units, limits and random numbers
        free: the values of free parameters, by name
        earlier: the last outcome on each mode from before this run

    Attributes:
        outcomes: for each instruction that gave any, an array of shape (shots, modes)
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
        self._shots = 1
        self._latest: dict[int, dict[int, tuple[int, int]]] = {}
        latest: dict[int, tuple[int, int]] = {}
        for position, instruction in enumerate(instructions):
            if instruction.formulas:
                leaves = (leaf for formula in instruction.formulas for leaf in formula.inputs())
                modes = {leaf.arguments[0] for leaf in leaves if leaf.head == "measured"}
                self._latest[position] = {mode: latest[mode] for mode in modes if mode in latest}
            if instruction.name in MEASUREMENTS:
                latest.update((mode, (position, i)) for i, mode in enumerate(instruction.modes))

    def endings(self, circuit: Circuit) -> Iterator[tuple[Array, Circuit]]:
        """Run ``circuit`` to the end; yield groups of shot numbers with their final circuit."""
        self._shots = circuit.shots
        circuit.limits.reserve(circuit.shots, 96, "shots")
        # Depth first, so that only one path's circuits are alive at a time.
        paths = [(0, iter([(np.arange(circuit.shots), circuit)]))]
        while paths:
            start, branches = paths[-1]
            with Blame(self._instructions[start - 1] if start else None):
                branch = next(branches, None)
            if branch is None:
                paths.pop()
                continue
            for position in range(start, len(self._instructions)):
                with Blame(self._instructions[position]):
                    parted = self._step(position, *branch)
                if parted is not None:
                    paths.append((position + 1, parted))
                    break
            else:
                yield branch

    def _step(
        self, position: int, shots: Array, circuit: Circuit
    ) -> Iterator[tuple[Array, Circuit]] | None:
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
        name, parameters, settings = instruction.name, instruction.parameters, self._settings
        if name in GATES:
            GATES[name](circuit, instruction, settings, *parameters)
        elif name in PREPARATIONS:
            state = self._prepared.get(position)
            if state is None:
                state = prepared(name, settings, len(instruction.modes), parameters)
                if self._shots > 1 and not self._instructions[position].formulas:
                    self._prepared[position] = state
            circuit.prepare(instruction.modes, state)
        else:
            branches = BRANCHING[name](circuit, instruction, settings, *parameters)
            return (self._recorded(position, shots, branch) for branch in branches)
        return None

    def _recorded(self, position: int, shots: Array, branch: Branch) -> tuple[Array, Circuit]:
        shots = shots[branch.shots]
        for column, outcome in enumerate(branch.outcomes):
            if position not in self.outcomes:
                shape = self._shots, len(branch.outcomes)
                self.outcomes[position] = np.zeros(shape, outcome.dtype)
            self.outcomes[position][shots, column] = outcome
        return shots, branch.circuit


def _with_values(instruction: Instruction, values: list[Any]) -> Instruction:
    parameters, select = filled([instruction.parameters, instruction.select], iter(values))
    return replace(instruction, parameters=parameters, select=select)
