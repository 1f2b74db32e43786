"""The global phase of a ket, which the simulation does not hold.

Scripts for the `fock` backend compare kets, and build a gate's matrix a column at a time. So when a
ket is read, the circuit is followed on a small truncated one. Only the phase of its largest
amplitude is used.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._program.formulas import Formula, filled, formulas_in
from .._program.instructions import Instruction
from .._program.measurements import MEASUREMENTS
from ..core import _register
from .small_ket import SmallKet, UnknownPhase

_MOST_STEPS = 1000  # This keeps the time for a ket to a few seconds.

# Name, modes, parameters followed by outcomes, whether inverted, and sqrt(hbar / 2).
Step = tuple[str, tuple[int, ...], list[Any], bool, float]


class Anchor(NamedTuple):
    """The amplitude of the photon numbers ``pattern`` has the argument ``angle``."""

    pattern: tuple[int, ...]
    angle: float


def steps_of(
    instructions: Sequence[Instruction],
    free: Mapping[str, Any],
    earlier: Mapping[int, Any],
    outcomes: Mapping[int, Array],
    hbar: float,
) -> Iterator[Step]:
    """What the first shot of a run did, in plain numbers."""
    measured = dict(earlier)

    def lookup(leaf: Formula) -> Any:
        return (free if leaf.head == "free" else measured)[leaf.arguments[0]]

    for position, each in enumerate(instructions):
        results = (formula.evaluate(lookup) for formula in formulas_in(each.parameters))
        values = filled(each.parameters, results)
        values = [value.copy() if isinstance(value, np.ndarray) else value for value in values]
        if each.name in MEASUREMENTS:
            if position not in outcomes:  # With shots=None, nothing is measured.
                continue
            measured.update(zip(each.modes, outcomes[position][0], strict=True))
            values += outcomes[position][0].tolist()
        # Dark counts hide the number that the state was projected on.
        name = each.name if each.dark_counts is None else "dark counts"
        yield name, each.modes, values, each.dagger, math.sqrt(hbar / 2)


class PhaseGuide:
    """A small ket, and steps that it takes only when the phase is asked for. It never changes."""

    def __init__(self, start: SmallKet | None, steps: Sequence[Step] = ()) -> None:
        self._start, self._steps = (start, steps) if len(steps) <= _MOST_STEPS else (None, ())

    @classmethod
    def vacuum(cls, num_modes: int, cutoff: int) -> PhaseGuide:
        return cls(SmallKet.vacuum(num_modes, cutoff))

    def then(self, steps: Iterator[Step]) -> PhaseGuide:
        if self._start is None:
            return self
        if "_end" in vars(self):  # A loop that reads a ket after each run takes each step once.
            return PhaseGuide(self._end, list(steps))
        return PhaseGuide(self._start, [*self._steps, *steps])

    @cached_property
    def _end(self) -> SmallKet | None:
        if self._start is None:
            return None
        ket = SmallKet(self._start.levels, self._start.amplitudes, self._start.modes)
        try:
            for step in self._steps:
                ket.take(*step)
        except UnknownPhase:
            return None
        return ket

    def anchor(self, modes: Sequence[int], cutoff: int) -> Anchor | None:
        """The largest amplitude below ``cutoff`` of the state of ``modes``, if it is known."""
        if self._end is None or not set(self._end.modes) <= set(modes):
            return None
        kept = np.asarray(self._end.amplitudes[(slice(cutoff),) * len(self._end.modes)])
        index = np.unravel_index(np.argmax(np.abs(kept)), kept.shape)
        if abs(kept[index]) < 1e-6:
            return None
        photons = dict(zip(self._end.modes, map(int, index), strict=True))
        return Anchor(tuple(photons.get(mode, 0) for mode in modes), float(np.angle(kept[index])))


_register("Anchor", Anchor)
_register("PhaseGuide", PhaseGuide)
