"""An objective's value and derivatives, and the choice between the tape and finite differences."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.basics.errors import MemoryLimitError, collected_warnings
from ..state import BosonicState
from ._differences import NotANumberError, slope
from ._integrals import Integral, Reading
from ._objectives import Assessment, Objective, as_objective
from ._problem import Problem
from ._recording import Recording, exact_names

Values = Mapping[str, float]
Bounds = Mapping[str, tuple[float, float]]


class _Effort(NamedTuple):
    order: int  # Of finite differences.
    agreement: float  # The tape is distrusted if its value is further than this from a run's.
    always_exact: float  # Up to this many multiplications, use the tape even if it is slower.


_ON_ITS_OWN = _Effort(4, 1e-8, 3e8)  # That is about half a second.
_IN_A_SEARCH = _Effort(2, 1e-6, 0)
_ERRORS_ALLOWED = 10  # Times the backend's error estimate, which is not a bound.
_WORK_OF_A_RUN = 1_000_000  # Multiplications that take as long as a run, for each source or event.
_UNBOUNDED = -math.inf, math.inf


class Exact(NamedTuple):
    """What the tape gives. ``noise`` is a lower estimate of the value's rounding."""

    value: float
    slopes: dict[str, float]
    noise: float


class _Plan:
    """A tape and an objective's integrals. ``work`` is infinite if a term has no rule."""

    def __init__(self, recording: Recording, objective: Objective) -> None:
        self._recording, tape = recording, recording.tape
        norm = Integral(tape, recording.events)
        asked = [(w, term, term._integrals(recording, norm)) for w, term in objective._terms]
        self._terms = [(w, term, needs) for w, term, needs in asked if needs is not None]
        self._integrals = list(dict.fromkeys(each for *_, needs in self._terms for each in needs))
        self.work, self.parts = math.inf, 1 + len(tape.latents) + len(recording.events)
        if len(self._terms) == len(asked):
            tape.close()
            self.work = sum(integral.work() for integral in self._integrals)

    def __call__(self, values: Values, allowed: float, with_slopes: bool) -> Exact:
        recording = self._recording
        rows = recording.tape.forward(values)
        readings = {integral: Reading(integral, rows, allowed) for integral in self._integrals}
        value = sum(
            weight * term._chain(recording, [readings[each] for each in needs], weight)
            for weight, term, needs in self._terms
        )
        noise = sum(each.noise * float(np.abs(each.slopes).sum()) for each in readings.values())
        if not with_slopes:
            return Exact(value, {}, noise)
        by_transfer, by_noise = np.zeros_like(rows.transfer), np.zeros_like(rows.noise)
        for reading in readings.values():
            reading.chain(by_transfer, by_noise)
        return Exact(value, recording.tape.backward(values, rows, by_transfer, by_noise), noise)


class Evaluator:
    """Values and derivatives by ``names``; every other parameter must keep one value.

    With ``bounds`` it serves a search, which stays inside them and needs speed more than digits.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        names: Sequence[str],
        bounds: Bounds | None = None,
    ) -> None:
        self.problem, self.objective, self.names = problem, objective, list(names)
        self.bounds = bounds or {}
        self._order, self._agreement, self._always_exact = _IN_A_SEARCH if bounds else _ON_ITS_OWN
        self._exact = exact_names(problem).intersection(names)
        self._inexact = [name for name in names if name not in self._exact]
        self._planned: tuple[list[float], _Plan | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_planned": None}

    def run(self, values: Values) -> tuple[Assessment, BosonicState]:
        """The backend's value, which must be finite, and its state."""
        state = self.problem.run(values)
        found = self.objective._assess(state)
        if math.isnan(found.value):
            raise NotANumberError(f"the objective {self.objective!r} is NaN at {dict(values)}")
        if math.isinf(found.value):
            raise ValueError(f"the objective {self.objective!r} is {found.value} at {dict(values)}")
        return found, state

    def _nearby(self, values: Values) -> float:
        with collected_warnings():
            return self.run(values)[0].value

    def _plan(self, values: Values) -> _Plan | None:
        fixed = [values[name] for name in self._inexact]
        if self._planned is None or self._planned[0] != fixed:
            try:
                plan = _Plan(Recording(self.problem, values, self._exact), self.objective)
            except MemoryLimitError:
                plan = None
            self._planned = fixed, plan
        return self._planned[1]

    def exact(self, values: Values, with_slopes: bool = True) -> Exact | None:
        """From the tape alone, unchecked; None if it fails or finite differences cost less.

        Without slopes it takes about half the time.
        """
        if not self._exact:
            return None
        try:
            with np.errstate(all="ignore"), collected_warnings():
                plan = self._plan(values)
                if plan is None:
                    return None
                runs = self._order * len(self._exact)
                allowed = max(runs * plan.parts * _WORK_OF_A_RUN, self._always_exact)
                result = plan(values, allowed, with_slopes) if plan.work <= allowed else None
        except (ArithmeticError, LookupError, TypeError, ValueError, MemoryLimitError):
            # An infinite slope, an impossible outcome or a faulty program: a run will tell which.
            return None
        is_finite = result and math.isfinite(result.value + sum(result.slopes.values()))
        return result if is_finite else None

    def agrees(self, exact: Exact, found: Assessment) -> bool:
        """Whether the tape's value matches the backend's, and its rounding is as small."""
        miss = max(abs(exact.value - found.value), exact.noise)
        return miss <= max(self._agreement * found.size, _ERRORS_ALLOWED * found.error)

    def completed(self, values: Values, exact: Exact | None) -> dict[str, float]:
        """Every derivative, with finite differences for those that ``exact`` lacks."""
        return {
            name: exact.slopes[name]
            if exact and name in self._exact
            else slope(self._nearby, values, name, self._order, self.bounds.get(name, _UNBOUNDED))
            for name in self.names
        }

    def checked(self, values: Values, found: Assessment) -> dict[str, float]:
        """Every derivative, given what :meth:`run` returned."""
        exact = self.exact(values)
        return self.completed(values, exact if exact and self.agrees(exact, found) else None)


def gradient(
    program: Any,
    objective: Objective | Callable[[BosonicState], float],
    values: Mapping[Any, float],
    *,
    backend_options: Mapping[str, Any] | None = None,
) -> tuple[float, dict[str, float]]:
    """An objective's value, and its derivative with respect to each free parameter.

    The derivatives are exact for the parameters of Gaussian preparations, gates and channels and
    of homodyne and heterodyne measurements, and all of them together cost a few runs. The rest
    come from finite differences, at four runs or more each; ``docs/design.md`` lists the cases.
    At the end of a range, such as a transmission of 1, the derivative is one-sided.

    Args:
        program: a ``Program`` with free parameters, in which every measurement has ``select``
        objective: :class:`Fidelity`, :class:`Probability`, :class:`EffectiveSqueezing`, a weighted
            sum of them, or any function from the final state to a real number
        values: a real number for each free parameter that has no default, by name or by symbol
        backend_options: as for ``sf.Engine``

    Returns:
        The value, and a dict from each parameter's name to the derivative.

    >>> import strawberryfields as sf
    >>> from sf_bosonic import design
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Fock(2) | q[0]
    ...     _ = sf.ops.LossChannel(program.params("T")) | q[0]
    >>> value, slopes = design.gradient(program, design.Fidelity([0, 0, 1], 0), {"T": 0.9})
    >>> round(value, 12), round(slopes["T"], 12)
    (0.81, 1.8)
    """
    problem = Problem(program, backend_options)
    bound = problem.bound(values)
    evaluator = Evaluator(problem, as_objective(objective), list(bound))
    found, _ = evaluator.run(bound)
    return found.value, evaluator.checked(bound, found)
