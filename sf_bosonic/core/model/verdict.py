"""What follows from an outcome's precision: nothing, a finer run, a warning or a refusal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ..basics.accuracy import FOLLOWS_TOLERANCE, MEANINGLESS, Doubt, Truncation, warning_level
from ..basics.errors import WARNING_LEVEL, ImpossibleOutcomeError, warn_if_imprecise
from ..basics.estimate import RESOLVED, Estimate
from ..basics.linalg import LARGEST_LOG
from .circuit import Circuit
from .view import CANCELLATION

_NEWS = 10  # An error that is already too large must grow this much to be looked into again.


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


class Verdict:
    """On the observations ``group``, made while they and their ``sources`` are in the circuit.

    ``operation`` names a measurement that has opened no observations.
    """

    def __init__(
        self,
        circuit: Circuit,
        group: Sequence[int],
        sources: Sequence[int],
        operation: object = None,
    ) -> None:
        observations = [circuit.observations[index] for index in group]
        self._circuit = circuit
        self._operation = observations[-1].operation if observations else operation
        self.is_selected = not (observations and all(seen.is_sampled for seen in observations))
        # A polynomial carries its truncation in its twin, where that looks like rounding.
        self._has_cut_polynomial = any(
            held.density.degree and not held.error.is_exact
            for held in (circuit.held[index] for index in sources)
        )

    def require_resolved(
        self, total: Estimate, inherited: Truncation, log_peak: float = 0.0, lost: float = 0.0
    ) -> None:
        """Refuse a probability that cannot be told from its noise.

        Args:
            total: the probability
            inherited: the sources' error
            log_peak: of the highest probability that any state could give the outcome
            lost: the part of the noise that is mass dropped on the way
        """
        if total.is_resolved:
            return
        log_noise = total.log_scale + _log(total.noise)
        log_dropped = max(log_peak + _log(inherited.missing), total.log_scale + _log(lost))
        error = _impossible(max(log_noise + math.log(RESOLVED), log_dropped))
        error._culprit, limits = self._operation, self._circuit.limits
        error._is_final = log_dropped <= log_noise - math.log(2)
        if self._has_cut_polynomial:
            # Amplitudes are cut to the tolerance, and earlier outcomes have magnified that.
            gain = inherited.older / inherited.plain if inherited.plain else 1.0
            log_cut = 2 * math.log(FOLLOWS_TOLERANCE * limits.tolerance) + _log(gain) + log_peak
            is_rounding = limits.is_below_rounding and log_noise > log_cut
            error._is_final = is_rounding and self._circuit.doubt is None
        raise error

    def judge(self, before: float, after: float, truncation: float, in_one_step: float) -> None:
        """Note that the error has gone from ``before`` to ``after``.

        Dropped mass accounts for ``truncation`` of it, and for ``in_one_step`` if no earlier
        outcome had magnified that mass.
        """
        circuit, earlier = self._circuit, self._circuit.doubt
        level = warning_level(circuit.limits.tolerance)
        has_no_digit = self.is_selected and min(after, in_one_step) > MEANINGLESS
        if not (has_no_digit or after > (level if before <= level else _NEWS * before)):
            return
        if truncation < after / _NEWS and not self._has_cut_polynomial:
            warn_if_imprecise(after, CANCELLATION)
        elif earlier is None or (self.is_selected and not earlier.is_selected):
            circuit.doubt = Doubt(self._operation, self.is_selected, has_no_digit)
        elif has_no_digit:
            circuit.doubt = replace(earlier, has_no_digit=True)


def _impossible(log_bound: float) -> ImpossibleOutcomeError:
    """For an outcome whose probability is at most ``exp(log_bound)``."""
    otherwise = ""
    if log_bound > math.log(WARNING_LEVEL):
        otherwise = ", or earlier outcomes have magnified rounding until it hides this one"
    elif log_bound > -LARGEST_LOG:
        otherwise = f", or one below {math.exp(log_bound):.0e} that rounding hides"
    return ImpossibleOutcomeError(
        f"this outcome has zero probability{otherwise}. Post-select on an outcome that the state "
        "can give"
    )
