"""Running a program for many shots by the dense method, from the start or in another's place.

The method that finishes a run must not depend on outcomes that are then forgotten, or the samples
would be biased. So what the other method has drawn is kept. And before this one draws anything, it
rehearses a few shots with random numbers of its own, to see whether it can afford to finish.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from itertools import chain
from typing import NamedTuple

from .._arrays import Array
from ..core.basics import racing
from ..core.basics.errors import Blame, ImpossibleOutcomeError, collected_warnings
from ..core.basics.limits import Limits
from ..core.basics.linalg import equal_rows
from ..core.basics.work import spend
from ..core.dense.refinement import is_precise, refined
from ..core.dense.state import DenseState
from .dense_cost import foresee_work
from .dense_steps import DenseSteps
from .history import History, Segment
from .late_selections import warn_of_late_selections
from .measurements import has_outcome, may_draw

_Branch = tuple[Array, DenseState]
Branches = Iterator[_Branch]

_REHEARSED = 3  # Shots, of which the first shows the work that all share.
_MAY_REFUSE = frozenset({"SubtractPhoton", "Kraus"})  # Besides measurements, in some shots only.


class _Path(NamedTuple):
    """``shots``, in groups that go on at ``start``."""

    start: int
    shots: Array
    branches: Branches


class DenseRun:
    """The ``steps`` of a run that follows ``past``.

    Args:
        only_first: whether the first shot's state is the only one that is needed
        compared: how many shots the other method has finished, for the work that it has done
    """

    def __init__(self, steps: DenseSteps, past: History, only_first: bool, compared: int) -> None:
        self._steps, self._past, self._compared = steps, past, max(compared, 1)
        self._instructions, self._limits = steps.instructions, steps.settings.limits
        self._is_rehearsal = False
        if only_first:
            matter = (
                position
                for position, each in enumerate(self._instructions)
                if has_outcome(each) or each.name in _MAY_REFUSE
            )
            steps.last_shared = max(matter, default=0)

    def started(self, shots: Array) -> Branches | None:
        """Groups of ``shots`` and their final states, once the first of those is at hand."""
        if racing.spent_on_trial() is not None:
            foresee_work(self._instructions, self._steps.settings)
        state = self._past.densely(self._limits)
        if state is None:
            return None
        if self._steps.shots > 1:
            warn_of_late_selections(self._instructions)
        endings = self._endings(0, shots, state)
        return chain([first], endings) if (first := next(endings, None)) else endings

    def _endings(self, start: int, shots: Array, state: DenseState) -> Branches:
        # Depth first, so that only one path's states are alive at a time.
        paths = [_Path(start, shots, iter([(shots, state)]))]
        while paths:
            start, shots, branches = paths[-1]
            try:
                with Blame(self._instructions[start - 1] if start else None):
                    branch = next(branches, None)
            except ImpossibleOutcomeError as error:
                paths[-1] = _Path(start, shots, self._after(error, start, shots))
                continue
            if branch is None:
                paths.pop()
            elif isinstance(reached := self._advance(start, *branch), _Path):
                paths.append(reached)
            else:
                yield reached

    def _advance(self, start: int, shots: Array, state: DenseState) -> _Path | _Branch:
        """Go on until the shots part, end, or need a finer run."""
        for position in range(start, len(self._instructions) + 1):
            instruction = self._instructions[position : position + 1]
            draws = any(map(may_draw, instruction))
            if (draws or not instruction) and not (state.is_refined or is_precise(state)):
                return _Path(position, shots, self._replays(shots, position, state))
            if not instruction:
                break
            if draws and not self._is_rehearsal and racing.spent_on_trial() is not None:
                self._rehearse(position, shots, state)
            if len(shots) > 1 and draws and self._steps.ends_in_dynes(position):
                with Blame(instruction[0]):
                    self._steps.draw_dynes(position, shots[shots > 0], state.copy())
                if shots[0] > 0:
                    return _Path(position, shots, iter(()))
                shots = shots[:1]
            try:
                with Blame(instruction[0]):
                    parted = self._steps.take(position, shots, state)
            except ImpossibleOutcomeError as error:
                parted = self._after(error, position + 1, shots)
            if parted is not None:
                return _Path(position + 1, shots, parted)
        return shots, state

    def _after(self, error: ImpossibleOutcomeError, stop: int, shots: Array) -> Branches:
        """A finer run for shots that the step before ``stop`` refused, or else that refusal."""
        if error._is_final or may_draw(self._instructions[stop - 1]):
            raise error
        return self._replays(shots, stop, None)

    def _replays(self, shots: Array, stop: int, known: DenseState | None) -> Branches:
        steps = self._steps
        for group in equal_rows(steps.draws(shots, stop)):
            drawn = steps.drawn(int(shots[group[0]]), stop)
            segment = Segment(steps.instructions[:stop], steps.settings, *steps.inputs, drawn)

            def attempt(
                limits: Limits, segment: Segment = segment, group: Array = group
            ) -> DenseState:
                state, outcomes = segment.replay(self._past.dense_attempt(limits))
                for position, values in outcomes.items():
                    steps.record(position, shots[group], tuple(values.T))
                return state

            yield shots[group], refined(attempt, self._limits, known)

    def _rehearse(self, position: int, shots: Array, state: DenseState) -> None:
        """Charge the work that the rest of the run will take, and commit to it."""
        other, marks = copy(self), []
        other._steps, other._is_rehearsal = self._steps.for_rehearsal(), True
        with collected_warnings(), suppress(ImpossibleOutcomeError):
            for _ in other._endings(position, shots[:_REHEARSED], state.copy()):
                marks.append(racing.spent_on_trial() or 0.0)
        if len(marks) > 1:
            spend((marks[-1] - marks[0]) / (len(marks) - 1) * min(len(shots), self._compared))
        racing.commit()
