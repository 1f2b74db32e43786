"""Turning each preparation that is no ideal or Gaussian state into one instruction, "Source".

The one-mode steps that belong to it become empty instructions, so all positions stay as they are.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from .._program.gates import CHANNELS, GATES
from .._program.instructions import Instruction
from .._program.measurements import BRANCHING, MEASUREMENTS, has_outcome
from .._program.pools import Members
from .._program.preparations import STARTS
from ..core.basics.errors import MemoryLimitError
from .grids import CELLS, GRIDS, Grid, NotStabiliserError
from .lattices import Recipe, lattice_of, source_of
from .sources import Source
from .steps import GAUSSIAN_STATES, NOTHING, Affine, Reader, hashable, refusal

_ONE_MODE = {*GATES, *BRANCHING} - {*MEASUREMENTS, "Pool", "_New_modes", "_Delete"}
_EVEN = 0.15  # How far a gain may be from an even beam splitter's, or from a whole number.
_KEPT = 4  # Sources for each pool. They differ in its parameters, or in the steps after it.

_of_pools: WeakKeyDictionary[Members, dict[Any, Source]] = WeakKeyDictionary()


class _Chain(NamedTuple):
    """The ``positions`` of a mode's first steps, and that of the step that ends them, if any."""

    positions: list[int]
    end: int | None


def _chains(instructions: Sequence[Instruction]) -> Iterator[_Chain]:
    """A preparation, or vacuum, and the one-mode steps after it that use no outcome."""
    growing: dict[int, list[int]] = {}
    used: set[int] = set()
    for position, each in enumerate(instructions):
        is_plain = len(each.modes) == 1 and not any(f.uses_outcomes() for f in each.formulas)
        is_step = each.name in _ONE_MODE and not has_outcome(each)
        if is_plain and is_step and each.modes[0] not in used:
            growing.setdefault(each.modes[0], []).append(position)
            continue
        for mode in each.modes:
            if mode in growing:
                yield _Chain(growing.pop(mode), position)
        if is_plain and each.name in STARTS:
            growing[each.modes[0]] = [position]
            used.discard(each.modes[0])
        elif each.name in (*MEASUREMENTS, "_New_modes"):
            used.difference_update(each.modes)
        else:
            used.update(each.modes)
    yield from (_Chain(positions, None) for positions in growing.values())


class _Rewriter:
    def __init__(self, instructions: Sequence[Instruction], reader: Reader) -> None:
        self.instructions, self._reader = list(instructions), reader
        self._made: dict[Any, Source | NotStabiliserError] = {}
        self._is_ideal: dict[Any, bool] = {}

    def _with_numbers(self, position: int) -> Instruction:
        instruction = self.instructions[position]
        if not instruction.formulas:
            return instruction
        self._reader.inputs(instruction, {})
        return instruction.with_values(self._reader.evaluated(instruction, {}))

    def _needs_table(self, position: int) -> bool:
        name = self.instructions[position].name
        if name not in GRIDS:
            return name not in CHANNELS and name not in GAUSSIAN_STATES
        instruction = self._with_numbers(position)
        key = name, hashable(instruction.parameters)
        if key not in self._is_ideal:
            self._is_ideal[key] = Recipe(instruction, []).grid() is not None
        return not self._is_ideal[key]

    def _put(self, positions: Sequence[int], lattice: Grid | None = None) -> None:
        steps = list(map(self._with_numbers, positions))
        modes, line = steps[0].modes, steps[0].line
        if steps[0].name not in STARTS:
            steps.insert(0, Instruction("Vacuum", modes))
        key: Any = [(each.name, each.dagger, hashable(each.parameters)) for each in steps]
        key = *key, self._reader.hbar, None if lattice is None else lattice.basis.tobytes()
        kept = _of_pools.setdefault(steps[0].parameters[0], {}) if steps[0].name == "Pool" else {}
        if key not in self._made:
            try:
                if key not in kept:
                    kept[key] = source_of(steps, self._reader.settings, lattice)
                self._made[key] = kept[key]
            except NotStabiliserError as error:
                self._made[key] = error
            for old in list(kept)[:-_KEPT]:
                del kept[old]
        if isinstance(source := self._made[key], NotStabiliserError):
            raise source
        for position in positions:
            self.instructions[position] = NOTHING
        self.instructions[positions[0]] = Instruction("Source", modes, [source], line=line)

    def take_real(self, chain: _Chain) -> None:
        """Up to the last non-Gaussian step; or further, if only later gates reach a lattice."""
        positions, errors = chain.positions, []
        needed = [at for at, position in enumerate(positions) if self._needs_table(position)]
        if not needed:
            return
        last = self.instructions[positions[needed[-1]]]
        try:
            for stop in range(needed[-1], len(positions)):
                try:
                    return self._put(positions[: stop + 1])
                except NotStabiliserError as error:
                    errors.append(error)
        except MemoryLimitError:
            if last.name not in GRIDS:
                raise
        if last.name not in GRIDS:  # The reader has plainer words for a magic state or a qudit.
            raise refusal(last, str(errors[0]))

    def take_gaussian(self, chain: _Chain) -> None:
        """On the lattice of the state that it seems to stand in for. Its last losses stay."""
        positions, first = list(chain.positions), self.instructions[chain.positions[0]]
        if chain.end is None or first.name not in (*GAUSSIAN_STATES, *CHANNELS):
            return
        while positions and self._is_noisy_step(positions[-1]):
            positions.pop()
        meeting = self.instructions[chain.end]
        if not positions or len(meeting.modes) == 1 or meeting.name not in CHANNELS:
            return
        if any(formula.uses_outcomes() for formula in meeting.formulas):
            return
        gains = np.abs(self._gate(chain.end).matrix)
        if np.abs(gains - np.rint(gains)).max() < _EVEN:
            noise = np.eye(2)
            for gate in map(self._gate, positions):
                noise = np.hstack([gate.matrix @ noise, gate.noise])
            in_q, in_p = np.linalg.norm(noise, axis=1)
            self._put(positions, lattice_of(CELLS["0" if in_q < in_p else "+"]))
        elif np.abs(np.linalg.norm(gains[:2, :2], axis=1) - math.sqrt(0.5)).max() < _EVEN:
            self._put(positions, lattice_of(CELLS["qunaught"]))

    def _gate(self, position: int) -> Affine:
        gate = self._reader.action(self._with_numbers(position), [])
        assert isinstance(gate, Affine)
        return gate

    def _is_noisy_step(self, position: int) -> bool:
        gate = self._gate(position)
        return bool(gate.noise.any()) and not gate.is_preparation


def _chains_of(instructions: Sequence[Instruction]) -> list[_Chain]:
    return sorted(_chains(instructions), key=lambda chain: chain.positions[0])


def _linked_to_grids(instructions: Sequence[Instruction]) -> set[int]:
    """The positions of the steps on states that ever meet a grid state, at any remove."""
    met, latest = DisjointSet(range(len(instructions))), dict[int, int]()
    for position, each in enumerate(instructions):
        for mode in each.modes:
            if mode in latest and each.name not in (*STARTS, "Source"):
                met.merge(position, latest[mode])
            latest[mode] = position
            if each.name in MEASUREMENTS:
                del latest[mode]
    roots = {met[at] for at, each in enumerate(instructions) if each.name in (*GRIDS, "Source")}
    return {position for position in range(len(instructions)) if met[position] in roots}


def with_sources(instructions: Sequence[Instruction], reader: Reader) -> list[Instruction]:
    """With a source for each pool, and for each other state that is neither ideal nor Gaussian."""
    rewriter = _Rewriter(instructions, reader)
    for chain in _chains_of(instructions):
        rewriter.take_real(chain)
    return rewriter.instructions


def with_swap_outs(instructions: Sequence[Instruction], reader: Reader) -> list[Instruction] | None:
    """With a source for each Gaussian state that stands in for a grid state; None if none does.

    It stands in for a qunaught if it first meets an even beam splitter, and for "0" or "+" if it
    first meets a gate such as CZ. Gates must link it to a grid state.
    """
    if not any(each.name in (*GRIDS, "Source") for each in instructions):
        return None
    linked, rewriter = _linked_to_grids(instructions), _Rewriter(instructions, reader)
    for chain in _chains_of(instructions):
        if chain.positions[0] in linked:
            rewriter.take_gaussian(chain)
    return None if rewriter.instructions == list(instructions) else rewriter.instructions
