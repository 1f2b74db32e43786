"""Taking one instruction on a dense state, for a group of shots."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from ..core.basics.accuracy import MEANINGLESS
from ..core.basics.errors import Blame
from ..core.basics.linalg import equal_rows
from ..core.dense.dynes import draw_in_turn
from ..core.dense.state import DenseState
from . import pools
from .dense_gates import DENSE_GATES, dense_state
from .dense_measurements import READINGS, Taking
from .gates import CHANNELS
from .instructions import Instruction
from .measurements import dark_rates, has_outcome, selected
from .preparations import PREPARATIONS
from .steps import Steps

_DYNES = ("MeasureHomodyne", "MeasureHeterodyne")


class DenseSteps(Steps[DenseState]):
    """The steps on a dense state.

    Attributes:
        known: by position, the numbers that each shot has drawn there already, and NaN for others
        last_shared: from this position on, only the first shot's state is needed
    """

    last_shared = math.inf

    def _start(self) -> None:
        self.known: dict[int, Array] = {}

    def _act(
        self, position: int, instruction: Instruction, shots: Array, state: DenseState
    ) -> Iterator[tuple[Array, DenseState]] | None:
        name, parameters, modes = instruction.name, instruction.parameters, instruction.modes
        if name != "_New_modes":
            checks.live_modes(modes, state.tensors)
        settings = self.settings.for_replay(state.limits)
        if name == "Pool":
            return self._pooled(position, instruction, shots, state)
        if has_outcome(instruction):
            return self._measured(position, instruction, shots, state)
        if name in PREPARATIONS:
            state.prepare(modes, dense_state(name, settings, len(modes), parameters))
        else:
            DENSE_GATES[name](state, instruction, settings, *parameters)
            _note_culprit(state, instruction)
        return None

    def _pooled(
        self, position: int, instruction: Instruction, shots: Array, state: DenseState
    ) -> Iterator[tuple[Array, DenseState]]:
        members, weights, *values = instruction.parameters
        chances = pools.chances_of(weights, len(members.states))
        indices = np.full(len(shots), np.nan if instruction.select is None else instruction.select)
        if position in self.known and self.known[position].size:
            indices = self.known[position][shots, 0]
        missing = np.isnan(indices)
        if missing.any():
            indices[missing] = pools.picked(chances, self.settings.rng.random(missing.sum()))
        indices, settings = indices.astype(np.int64), self.settings.for_replay(state.limits)
        self._recorded(position, shots, (indices,), ())
        for group in equal_rows(indices[:, None]):
            index, part = int(indices[group[0]]), state.copy()
            member = members.state(index, values, settings.hbar)
            with Blame(member):
                made = dense_state(member.name, settings, 1, member.parameters)
            part.prepare(instruction.modes, made)
            part.log_probability += math.log(chances[index])
            yield shots[group], part

    def _taking(
        self, position: int, instruction: Instruction, shots: Array, state: DenseState
    ) -> Taking:
        settings = self.settings.for_replay(state.limits)
        reading = READINGS[instruction.name](state, instruction, settings, *instruction.parameters)
        chosen = selected(instruction, settings.unit)
        size = len(reading.detectors) + (instruction.name == "MeasureHeterodyne")  # q and p.
        numbers = np.full((len(shots), size + len(dark_rates(instruction))), np.nan)
        if position in self.known:
            known, start = self.known[position][shots], 0 if chosen is None else size
            numbers[:, start : start + known.shape[1]] = known
        if chosen is not None:
            numbers[:, :size] = chosen
        is_sampled = chosen is None or instruction.was_drawn
        return Taking(reading, numbers, size, is_sampled, self.settings)

    def _report(self, position: int, shots: Array, taking: Taking, group: Array | slice) -> None:
        found, dark = taking.numbers[group, : taking.size], taking.numbers[group, taking.size :]
        outcomes, rates = (
            tuple(taking.reading.report(found).T),
            dark_rates(self.instructions[position]),
        )
        self._recorded(position, shots[group], outcomes, rates, dark)

    def _measured(
        self, position: int, instruction: Instruction, shots: Array, state: DenseState
    ) -> Iterator[tuple[Array, DenseState]]:
        taking = self._taking(position, instruction, shots, state)
        is_wanted = (shots == 0) | (position < self.last_shared) | (instruction.select is not None)
        for group, left in taking.branches(state, np.arange(len(shots)), is_wanted):
            self._report(position, shots, taking, group)
            if left is not None:
                _note_culprit(left, instruction)
                yield shots[group], left

    def ends_in_dynes(self, start: int) -> bool:
        """Whether all steps from ``start`` on that other shots need are several plain dynes."""
        if not start < self.last_shared < len(self.instructions):
            return False
        rest = self.instructions[start : int(self.last_shared) + 1]
        are_plain = (
            each.name in _DYNES and each.select is None and not each.formulas for each in rest
        )
        return all(are_plain) and len({each.modes for each in rest}) == len(rest)

    def draw_dynes(self, start: int, shots: Array, state: DenseState) -> None:
        """Record the outcomes of those for ``shots``, which go on side by side."""
        positions = range(start, int(self.last_shared) + 1)
        takings = [self._taking(p, self.instructions[p], shots, state) for p in positions]
        makers = [taking.reading.detectors[0] for taking in takings]
        draw_in_turn(state, makers, lambda k, own: takings[k].draw(own, count()), len(shots))
        for position, taking in zip(positions, takings, strict=True):
            self._report(position, shots, taking, slice(None))


def _note_culprit(state: DenseState, instruction: Instruction) -> None:
    if instruction.name not in CHANNELS and not state.culprit and state.error.total > MEANINGLESS:
        state.culprit = str(instruction)
