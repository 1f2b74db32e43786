"""Running a shot again at a finer tolerance, when an outcome has magnified what was dropped.

The tolerance is squared until the bound on the error is below the warning level.

A bound assumes that all dropped mass sat on the outcomes, which after many of them is far too much.
So two attempts are also compared: their difference is the coarser one's true error. Each
replay starts from states whose last digits differ, so that rounding shows in that difference too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import FINEST, MEANINGLESS, warning_level
from ..basics.errors import (
    Blame,
    ImpossibleOutcomeError,
    MemoryLimitError,
    UndecidedOutcomeError,
    collected_warnings,
    warn_again,
    warn_if_imprecise,
)
from ..basics.limits import Limits
from ..basics.work import TOLERABLE, offer
from ..model.circuit import Circuit
from ..model.view import View
from ..readouts.fourier import characteristic, spectrum_reach
from ..readouts.moments import mean_and_cov

Attempt = Callable[[Limits], Circuit]
"""One shot's circuit under the given limits, with the same outcomes each time."""

_STILL_ZERO = 1e-90  # An outcome that no attempt has found by this tolerance is impossible.
_PROGRESS = 100  # An error that a finer attempt lowers by less is due to rounding.
_SAFETY = 30  # The two states are compared at a few frequencies only.
_PROBES = 48  # Frequencies for each mode.
_JOINT_PROBES = 4  # Frequencies that span all modes.

_ROUNDING = (
    "an outcome is so unlikely that finer runs could not settle it. Terms of opposite sign nearly "
    "cancel there, and leave only rounding"
)
_FIXED = (
    "an unlikely outcome magnifies an error that no finer run removes. Lower any ampl_cutoff that "
    "you set; for a state that was saved or pickled, use a tighter tolerance or the live state"
)
_TOO_LARGE = "an unlikely outcome magnifies what was dropped before it, and a finer run failed"


@dataclass
class _Trial:
    """What one attempt gave, and the warnings that it would have given."""

    result: Circuit | ImpossibleOutcomeError
    tolerance: float
    messages: list[str]

    @classmethod
    def of(cls, attempt: Attempt, limits: Limits) -> _Trial:
        with collected_warnings() as messages:
            try:
                return cls(attempt(limits), limits.tolerance, messages)
            except ImpossibleOutcomeError as error:
                return cls(error, limits.tolerance, messages)

    @property
    def error(self) -> float:
        return min(self.result.error_estimate(), 1.0) if isinstance(self.result, Circuit) else 1.0

    @property
    def is_final(self) -> bool:
        """Whether no finer attempt is called for, or worth its cost."""
        if isinstance(self.result, Circuit):
            return self.result.doubt is None or self.tolerance <= FINEST
        return self.result._is_final or self.tolerance < _STILL_ZERO

    @property
    def culprit(self) -> object:
        """The operation whose outcome is in doubt."""
        if isinstance(self.result, Circuit):
            return self.result.doubt and self.result.doubt.operation
        return self.result._culprit or vars(self.result).get("operation")

    @property
    def is_refused(self) -> bool:
        """Whether a selected outcome cannot be told from an impossible one."""
        if not isinstance(self.result, Circuit):
            return True
        doubt = self.result.doubt
        return doubt is not None and doubt.has_no_digit and self.error > MEANINGLESS

    def shares_an_error(self, coarser: _Trial) -> bool:
        """Whether both have an error, such as a saved state's, that their difference would miss."""
        own, other = self.result, coarser.result
        return isinstance(own, Circuit) and isinstance(other, Circuit) and not own.refines(other)

    def has_stalled(self, coarser: _Trial) -> bool:
        """Whether two fine attempts are held up by the same rounding or fixed error."""
        own, other = self.result, coarser.result
        if not (isinstance(own, Circuit) and isinstance(other, Circuit)):
            return False
        is_rounding = own.rounding > max(self.error, other.rounding) / _PROGRESS
        return other.limits.is_below_rounding and (is_rounding or self.shares_an_error(coarser))

    def measure_against(self, coarser: _Trial) -> None:
        """Lower the bound on the error to the difference from a coarser attempt."""
        own, other = self.result, coarser.result
        if (
            isinstance(own, Circuit)
            and isinstance(other, Circuit)
            and not self.shares_an_error(coarser)
        ):
            with collected_warnings():
                error = _SAFETY * _difference(own, other) + own.rounding + self.tolerance
            own.held = [replace(held, error=held.error.at_most(error)) for held in own.held]
            own.past_error = min(own.past_error, error)


def refined(
    attempt: Attempt, limits: Limits, known: Circuit | ImpossibleOutcomeError | None = None
) -> Circuit:
    """``attempt(limits)``, or a finer attempt if its outcomes leave a doubt. Warns if all do.

    ``known`` is what the first attempt gives, if that has been run.
    """
    best = last = _Trial(known, limits.tolerance, []) if known else _Trial.of(attempt, limits)
    level, cause = warning_level(limits.tolerance), _ROUNDING
    while not last.is_final:
        offer(TOLERABLE)  # Dense amplitudes are quicker to refine, and keep faint ones precise.
        finer = replace(limits, tolerance=max(last.tolerance**2, FINEST))
        try:
            trial = _Trial.of(attempt, finer)
            if trial.error > level:
                trial.measure_against(last)
        except (MemoryLimitError, ValueError) as error:
            # Too large, or out of floating-point range.
            cause = f"{_TOO_LARGE}: {error}"
            if best.is_refused:
                with Blame(best.culprit):
                    raise UndecidedOutcomeError(cause) from None
            break
        if trial.error <= best.error and (isinstance(trial.result, Circuit) or best.is_refused):
            best = trial
        cause = _FIXED if trial.shares_an_error(last) else _ROUNDING
        if best.error <= level or trial.has_stalled(last):
            break
        last = trial
    warn_again(best.messages)
    if isinstance(best.result, ImpossibleOutcomeError):
        raise best.result
    circuit, doubt = best.result, best.result.doubt
    if doubt and best.error > level:
        if best.is_refused:
            with Blame(best.culprit):
                raise ImpossibleOutcomeError(cause)
        warn_if_imprecise(best.error, cause)
    circuit.replayed_at, circuit.limits, circuit.doubt = circuit.finest_tolerance, limits, None
    return circuit


def _difference(first: Circuit, second: Circuit) -> float:
    """Of the outcomes' probabilities, relatively, and of the characteristic functions."""
    if first.modes != second.modes:
        return 1.0
    logs = float(first.log_probability[0]), float(second.log_probability[0])
    differences = [0.0 if logs[0] == logs[1] else abs(logs[0] - logs[1])]
    differences.append(abs(first.log_ladder_norm - second.log_ladder_norm))
    groups = [[mode] for mode in first.modes] + [list(first.modes)] * (len(first.modes) > 1)
    for modes in groups:
        own, other = (circuit.view(circuit.rows(modes)) for circuit in (first, second))
        frequencies = _probes(other)
        values = characteristic(own, frequencies) - characteristic(other, frequencies)
        differences.append(float(np.abs(values).max()))
    return max(differences)


def _probes(view: View) -> Array:
    """Frequencies in many directions: for one mode, from its whole width to its finest fringe."""
    count = _PROBES if view.dim == 2 else _JOINT_PROBES
    directions = np.sin(np.arange(1, count * view.dim + 1) ** 2).reshape(count, view.dim)

    def lengths(cov: Array) -> Array:
        return np.asarray(np.sqrt(((directions @ cov) * directions).sum(axis=1)))

    lowest = 1 / lengths(mean_and_cov(view)[1])
    if view.dim > 2:
        return np.asarray(directions * lowest[:, None])
    cov, radius = spectrum_reach(view, 1.0)
    steps = np.linspace(0, 1, count)
    return np.asarray(
        directions * (lowest ** (1 - steps) * (radius / lengths(cov)) ** steps)[:, None]
    )
