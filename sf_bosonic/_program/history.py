"""What led to one shot's state, kept so that the shot can be run again more finely."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.model.circuit import Circuit
from .instructions import Instruction
from .settings import Settings
from .steps import Drawn, Steps

# A loop of runs would otherwise keep all of them for ever.
_MOST_SEGMENTS = 1_000
_MOST_DEPTH = 16  # Each of these keeps a whole state.


@dataclass(frozen=True)
class Segment:
    """The arguments of :class:`Steps`, with what one shot drew at each position."""

    instructions: Sequence[Instruction]
    settings: Settings
    free: Mapping[str, Any]
    earlier: Mapping[int, Any]
    drawn: Mapping[int, Drawn]

    def replay(self, circuit: Circuit) -> tuple[Circuit, dict[int, Array]]:
        """The circuit after these steps, under its own limits; and all their outcomes."""
        settings = self.settings.for_replay(circuit.limits)
        steps = Steps(self.instructions, settings, self.free, self.earlier)
        return steps.replay(circuit, self.drawn), steps.outcomes


@dataclass(frozen=True)
class History:
    """``segments`` in turn, from a circuit or from these modes in vacuum."""

    start: Circuit | Sequence[int]
    segments: tuple[Segment, ...] = ()

    @property
    def is_full(self) -> bool:
        """Whether it should start afresh, from the circuit that the next segment leaves."""
        return len(self.segments) >= _MOST_SEGMENTS

    @cached_property
    def depth(self) -> int:
        """The longest chain of runs, each of which took the state of the one before."""
        instructions = (each for segment in self.segments for each in segment.instructions)
        values = (value for each in instructions for value in each.parameters)
        return 1 + max((getattr(value, "_depth", 0) for value in values), default=0)

    def then(self, segment: Segment) -> History:
        """With one more segment."""
        return History(self.start, (*self.segments, segment))

    def replay(self, limits: Limits) -> Circuit:
        """The same shot under ``limits``."""
        start = self.start
        circuit = start.resumed(limits) if isinstance(start, Circuit) else Circuit(start, limits)
        for segment in self.segments:
            circuit = segment.replay(circuit)[0]
        return circuit


def detached(value: Any) -> Any:
    """An instruction or parameter that is safe to keep: the user may change an array in place."""
    if isinstance(value, Instruction):
        if value.select is None and all(type(each) is float for each in value.parameters):
            return value
        return replace(value, parameters=detached(value.parameters), select=detached(value.select))
    if isinstance(value, list):
        return [detached(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.copy()
    return value._without_history() if getattr(value, "_depth", 0) >= _MOST_DEPTH else value
