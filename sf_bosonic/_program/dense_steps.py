"""Taking one instruction on a dense state, for a group of shots."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from ..core.basics.accuracy import MEANINGLESS
from ..core.dense.state import DenseState
from .dense_gates import DENSE_GATES, dense_state
from .dense_measurements import READINGS, Taking
from .gates import CHANNELS
from .instructions import Instruction
from .measurements import dark_rates, has_outcome, selected
from .preparations import PREPARATIONS
from .steps import Steps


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
        if has_outcome(instruction):
            return self._measured(position, instruction, shots, state)
        if name in PREPARATIONS:
            state.prepare(modes, dense_state(name, settings, len(modes), parameters))
        else:
            DENSE_GATES[name](state, instruction, settings, *parameters)
            _note_culprit(state, instruction)
        return None

    def _measured(
        self, position: int, instruction: Instruction, shots: Array, state: DenseState
    ) -> Iterator[tuple[Array, DenseState]]:
        settings, rates = self.settings.for_replay(state.limits), dark_rates(instruction)
        reading = READINGS[instruction.name](state, instruction, settings, *instruction.parameters)
        chosen = selected(instruction, settings.unit)
        # A heterodyne detector gives two numbers. Dark counts follow those of all the detectors.
        count = len(reading.detectors) + (instruction.name == "MeasureHeterodyne")
        numbers = np.full((len(shots), count + len(rates)), np.nan)
        if position in self.known:
            known = self.known[position][shots]
            start = 0 if chosen is None else count
            numbers[:, start : start + known.shape[1]] = known
        if chosen is not None:
            numbers[:, :count] = chosen
        is_wanted = (shots == 0) | (position < self.last_shared)
        is_sampled = chosen is None or instruction.was_drawn
        taking = Taking(reading, numbers, is_wanted, is_sampled, self.settings)
        for group, left in taking.branches(state, np.arange(len(shots))):
            outcomes = tuple(reading.report(numbers[group, :count]).T)
            self._recorded(position, shots[group], outcomes, rates, numbers[group, count:])
            if left is not None:
                _note_culprit(left, instruction)
                yield shots[group], left


def _note_culprit(state: DenseState, instruction: Instruction) -> None:
    if instruction.name not in CHANNELS and not state.culprit and state.error.total > MEANINGLESS:
        state.culprit = str(instruction)
