"""One local search, by SciPy's L-BFGS-B, that ends on a point which the backend confirms.

It first trusts the tape, which is quick, and runs the program only at its end. If the two differ
there, it starts over and runs the program at every step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._arrays import Array
from ..core.basics.errors import IMPRECISE, WARNING_LEVEL, MemoryLimitError, collected_warnings
from ..state import BosonicState
from ._differences import NotANumberError
from ._gradient import Bounds, Evaluator, Exact, Values

REFUSALS = ValueError, MemoryLimitError
_ASKED_FOR = 10_000  # An error within this factor of a loose tolerance is what was asked for.
_NOISY = 1e-8  # A tape with more rounding than this is checked against a run at once.
_FIRST_STEP = 0.1  # Of the bounds' mean width. Unscaled, it would be as long as the gradient.
_MOST_STEPS = 1000
_MEMORY = 30  # Steps that shape the curvature: as many as a mesh has parameters.


class ImpreciseError(ValueError):
    """A value that may be numerical error."""


class Start(NamedTuple):
    """One start of a search.

    Attributes:
        initial: the parameters that it began with
        values: those that it ended on, or None if it found no valid point
        value: the objective there, or None
        evaluations: how many gradients it took
        problem: the last impossible outcome, refusal or imprecise value that it met, or None
    """

    initial: dict[str, float]
    values: dict[str, float] | None
    value: float | None
    evaluations: int
    problem: Exception | None


class Climb:
    """A search from ``initial`` until a step gains less than the fraction ``tolerance``."""

    def __init__(
        self, evaluator: Evaluator, bounds: Bounds, initial: Mapping[str, float], tolerance: float
    ) -> None:
        self._evaluator, self._bounds, self._tolerance = evaluator, bounds, tolerance
        self._initial = dict(initial)
        self._problem: Exception | None = None
        self._evaluations = 0
        self._confirmed: tuple[float, dict[str, float]] | None = None
        self._claimed: tuple[Exact, dict[str, float]] | None = None

    def run(self) -> Start:
        """Search, and return the result."""
        self._ascend(self._quick)
        if not self._confirm():
            self._ascend(self._checked)
        return self.result()

    def result(self) -> Start:
        """The best point so far that a run confirms."""
        self._confirm()
        value, values = self._confirmed or (None, None)
        return Start(self._initial, values, value, self._evaluations, self._problem)

    def _note(self, error: Exception) -> None:
        if isinstance(error, NotANumberError):
            raise error
        self._problem = error.with_traceback(None)

    def _run(self, values: dict[str, float]) -> tuple[float, BosonicState]:
        """The backend's value and state. A precise value is remembered."""
        evaluator, objective = self._evaluator, self._evaluator.objective
        level = max(WARNING_LEVEL, _ASKED_FOR * evaluator.problem.settings.limits.tolerance)
        with collected_warnings() as messages:
            value, state = evaluator.run(values)
            evaluator.require_finite(value, values)
            error, size = objective._error(state), objective._size(state)
        doubts = [message for message in messages if message.startswith(IMPRECISE)]
        if state.error_estimate > level or (doubts and level == WARNING_LEVEL):
            raise ImpreciseError(doubts[0] if doubts else f"{IMPRECISE} {state.error_estimate:.0e}")
        if error > level * size:
            # The state is sound, so its gradient may still lead to where the objective is too.
            self._note(ImpreciseError(f"the objective {objective!r} may be wrong by {error:.0e}"))
        elif self._confirmed is None or value > self._confirmed[0]:
            self._confirmed = value, values
        return value, state

    def _checked(self, values: dict[str, float]) -> tuple[float, Values]:
        self._evaluations += 1
        value, state = self._run(values)
        with collected_warnings():
            return value, self._evaluator.checked(values, value, state)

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
        try:
            value, state = self._run(values)
            agreed = self._evaluator.agrees(exact, value, state)
        except REFUSALS as error:
            self._note(error)
            value, agreed = math.inf, False
        self._claimed = None
        return bool(agreed and self._confirmed and self._confirmed[0] >= value)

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

        options = {"ftol": self._tolerance, "gtol": 0, "maxiter": _MOST_STEPS, "maxcor": _MEMORY}
        minimize(cost, begin, jac=True, method="L-BFGS-B", bounds=box, options=options)
