"""One local search, by SciPy's L-BFGS-B, that ends on a point which the backend confirms.

It first trusts the tape, which is quick, and runs the program only at its end. If the two differ
there, it starts over and runs the program at every step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._arrays import Array
from ..core.basics.errors import IMPRECISE, WARNING_LEVEL, MemoryLimitError, collected_warnings
from ._differences import NotANumberError
from ._gradient import Bounds, Evaluator, Exact, Values
from ._objectives import Assessment

REFUSALS = ValueError, MemoryLimitError
_ASKED_FOR = 10_000  # An error within this factor of a loose tolerance is what was asked for.
_NOISY = 1e-8  # A tape with more rounding than this is checked against a run at once.
_FIRST_STEP = 0.1  # Of the bounds' mean width. Unscaled, it would be as long as the gradient.
_PATIENCE, _HOPELESS = 2, 0.04  # So many steps must close this share of the gap to the floor.
_MOST_STEPS = 1000
_MEMORY = 30  # Steps that shape the curvature: as many as a mesh has parameters.


class ImpreciseError(ValueError):
    """A value that may be numerical error."""


class Start(NamedTuple):
    """One start of a search.

    Attributes:
        initial: the parameters that it began with
        values: those that it ended on, or None if it found no valid point
        value: the objective there, or None; a run has confirmed it if it was among the best
        evaluations: how many gradients it took
        problem: the last impossible outcome, refusal or imprecise value that it met, or None
    """

    initial: dict[str, float]
    values: dict[str, float] | None
    value: float | None
    evaluations: int
    problem: Exception | None


class Task(NamedTuple):
    """To climb from ``initial`` until a step gains less than the fraction ``tolerance``.

    An optimum below ``floor`` is of no use, so it is neither followed to its end nor confirmed.
    """

    number: int
    initial: dict[str, float]
    tolerance: float
    floor: float


class Climb:
    """One task's search."""

    def __init__(self, evaluator: Evaluator, bounds: Bounds, task: Task) -> None:
        self._evaluator, self._bounds = evaluator, bounds
        _, self._initial, self._tolerance, self._floor = task
        self._problem: Exception | None = None
        self._evaluations = 0
        self._best: tuple[float, dict[str, float]] | None = None
        self._claimed: tuple[Exact, dict[str, float]] | None = None

    def run(self) -> Start:
        """Search, and return the result."""
        self._ascend(self._quick)
        if not self._confirm():
            self._ascend(self._checked)
        return self.result()

    def result(self) -> Start:
        """The best point so far that a run confirms, or that is below the floor."""
        self._confirm()
        value, values = self._best or (None, None)
        return Start(self._initial, values, value, self._evaluations, self._problem)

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
            # The state is sound, so its gradient may still lead to where the objective is too.
            self._note(ImpreciseError(f"the objective {objective!r} may be wrong by {error:.0e}"))
        elif self._best is None or value > self._best[0]:
            self._best = value, values
        return found

    def _checked(self, values: dict[str, float]) -> tuple[float, Values]:
        self._evaluations += 1
        found = self._run(values)
        with collected_warnings():
            return found.value, self._evaluator.checked(values, found)

    def _quick(self, values: dict[str, float]) -> tuple[float, Values]:
        exact = self._evaluator.exact(values)
        if exact is None or exact.noise > _NOISY * max(abs(exact.value), 1):
            return self._checked(values)
        self._evaluations += 1
        if self._claimed is None or exact.value > self._claimed[0].value:
            self._claimed = exact, values
        with collected_warnings():
            return exact.value, self._evaluator.completed(values, exact)

    def _confirm(self) -> bool:
        """Whether a run bears out the best point that the tape has claimed."""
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

    def _ascend(self, evaluate: Callable[[dict[str, float]], tuple[float, Values]]) -> None:
        try:
            first = evaluate(self._initial)
        except REFUSALS as error:
            self._note(error)
            return
        names, box = list(self._bounds), np.array(list(self._bounds.values()))
        begin = np.array([self._initial[name] for name in names])
        steepness = math.hypot(*first[1].values())
        if not steepness:
            return
        scale = _FIRST_STEP * float(np.diff(box).mean()) / steepness

        def cost(point: Array) -> tuple[float, Array]:
            values = self._initial | dict(zip(names, point.clip(*box.T).tolist(), strict=True))
            try:
                value, slopes = first if values == self._initial else evaluate(values)
            except REFUSALS as error:
                self._note(error)
                # A little worse than the start, which makes the line search step back.
                return scale * steepness * float(np.linalg.norm(point - begin)), np.zeros(
                    len(names)
                )
            return scale * (first[0] - value), -scale * np.array([slopes[name] for name in names])

        reached = [first[0]]

        def watch(intermediate_result: Any) -> None:
            reached.append(first[0] - intermediate_result.fun / scale)
            gain, gap = reached[-1] - reached[-_PATIENCE - 1 :][0], self._floor - reached[-1]
            if len(reached) > _PATIENCE and gain < _HOPELESS * gap:
                raise StopIteration

        options = {"ftol": self._tolerance, "gtol": 0, "maxiter": _MOST_STEPS, "maxcor": _MEMORY}
        minimize(
            cost, begin, jac=True, method="L-BFGS-B", bounds=box, callback=watch, options=options
        )
