"""One local search that ends on a point which the backend confirms.

It first trusts the tape, which is quick, and runs the program only at its end. If the two differ
there, it starts over and runs the program at every step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..core.basics.errors import IMPRECISE, WARNING_LEVEL, MemoryLimitError, collected_warnings
from ._ascent import Ascent, Point
from ._differences import NotANumberError
from ._gradient import Evaluator, Exact
from ._objectives import Assessment

REFUSALS = ValueError, MemoryLimitError
_ASKED_FOR = 10_000  # With a loose `tolerance`, errors up to this many times it are accepted.
_NOISY = 1e-8  # A tape with more rounding than this is checked against a run at once.


class ImpreciseError(ValueError):
    """A value that may be numerical error."""


class _StartFields(NamedTuple):
    initial: dict[str, float]
    values: dict[str, float] | None
    value: float | None
    evaluations: int
    problem: Exception | None


class Start(_StartFields):
    """One start of a search.

    Attributes:
        initial: the parameters that it began with
        values: those that it ended on, or None if it found no valid point
        value: the objective there, or None; a run has confirmed it if it was among the best
        evaluations: how many gradients it took
        problem: the last impossible outcome, refusal or imprecise value that it met, or None
        converged: whether ``values`` is shown to be a local maximum. It is not one of the tuple's
            fields, since scripts unpack those five
    """

    converged: bool = False


class Task(NamedTuple):
    """To climb from ``initial`` until less than the fraction ``tolerance`` is left to gain.

    An optimum below ``floor`` cannot be the best, so no run confirms it.
    """

    number: int
    initial: dict[str, float]
    tolerance: float
    floor: float


class Climb:
    """One task's search."""

    def __init__(self, evaluator: Evaluator, task: Task) -> None:
        self._evaluator = evaluator
        _, self._initial, self._tolerance, self._floor = task
        self._problem: Exception | None = None
        self._evaluations, self._trusts_tape = 0, True
        self._best: tuple[float, dict[str, float]] | None = None  # What `result` gives.
        self._claimed: tuple[Exact, dict[str, float]] | None = None  # The tape's best, unconfirmed.
        self._summit: dict[str, float] | None = None  # Where the ascent converged.

    def run(self) -> Start:
        """Search, and return the result."""
        self._ascend()
        if not self._confirm():
            self._trusts_tape = False
            self._ascend()
        return self.result()

    def result(self) -> Start:
        """The best point so far that a run confirms, or that is below the floor."""
        self._confirm()
        value, values = self._best or (None, None)
        start = Start(self._initial, values, value, self._evaluations, self._problem)
        start.converged = values is not None and values == self._summit
        return start

    def _note(self, error: Exception) -> None:
        if isinstance(error, NotANumberError):
            raise error
        self._problem = error.with_traceback(None)

    def _run(self, values: dict[str, float]) -> Assessment:
        """The backend's value. A precise one is remembered."""
        evaluator, objective = self._evaluator, self._evaluator.objective
        level = max(WARNING_LEVEL, _ASKED_FOR * evaluator.problem.settings.limits.tolerance)
        with collected_warnings() as messages:
            found, state = evaluator.run(values)
        value, error, size = found
        doubts = [message for message in messages if message.startswith(IMPRECISE)]
        if state.error_estimate > level or (doubts and level == WARNING_LEVEL):
            raise ImpreciseError(doubts[0] if doubts else f"{IMPRECISE} {state.error_estimate:.0e}")
        if error > level * size:
            # The state is precise, so follow the gradient; the objective may be so further on.
            self._note(ImpreciseError(f"the objective {objective!r} may be wrong by {error:.0e}"))
        elif self._best is None or value > self._best[0]:
            self._best = value, values
        return found

    def _from_tape(self, values: dict[str, float], with_slopes: bool) -> Exact | None:
        """The tape's value, if it is still trusted and is precise here."""
        exact = self._evaluator.exact(values, with_slopes) if self._trusts_tape else None
        return exact if exact and exact.noise <= _NOISY * max(abs(exact.value), 1) else None

    def _named(self, place: Array) -> dict[str, float]:
        return self._initial | dict(zip(self._evaluator.names, place.tolist(), strict=True))

    def _height(self, place: Array) -> float | None:
        values = self._named(place)
        try:
            exact = self._from_tape(values, with_slopes=False)
            return exact.value if exact else self._run(values).value
        except REFUSALS as error:
            self._note(error)
            return None

    def _sample(self, place: Array) -> Point | None:
        values, evaluator = self._named(place), self._evaluator
        self._evaluations += 1
        try:
            if exact := self._from_tape(values, with_slopes=True):
                if self._claimed is None or exact.value > self._claimed[0].value:
                    self._claimed = exact, values
                with collected_warnings():
                    value, slopes = exact.value, evaluator.completed(values, exact)
            else:
                found = self._run(values)
                with collected_warnings():
                    value, slopes = found.value, evaluator.checked(values, found)
        except REFUSALS as error:
            self._note(error)
            return None
        return Point(place, value, np.array([slopes[name] for name in evaluator.names]))

    def _confirm(self) -> bool:
        """Whether a run of the program confirms the best value that the tape has given."""
        if self._claimed is None:
            return True
        exact, values = self._claimed
        if exact.value < self._floor:
            if self._best is None or exact.value > self._best[0]:
                self._best = exact.value, values
            return True
        try:
            found = self._run(values)
            value, agreed = found.value, self._evaluator.agrees(exact, found)
        except REFUSALS as error:
            self._note(error)
            value, agreed = math.inf, False
        self._claimed = None
        return bool(agreed and self._best and self._best[0] >= value)

    def _ascend(self) -> None:
        self._summit = None
        first = self._sample(np.array([self._initial[name] for name in self._evaluator.names]))
        if first is not None:
            box = np.array(list(self._evaluator.bounds.values()))
            ascent = Ascent(self._sample, self._height, box, self._tolerance)
            if ascent.climb(first):
                self._summit = self._named(ascent.best.place)
