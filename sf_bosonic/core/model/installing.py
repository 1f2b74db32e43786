"""Putting new sources into a circuit in place of old ones, with their errors accounted for."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..basics.accuracy import combined
from ..basics.estimate import Estimate
from ..basics.linalg import EPSILON, LARGEST_LOG
from .circuit import Circuit
from .outcomes import Outcome, total_of
from .source import Source
from .verdict import Verdict

_ALL_NOISE = 0.05  # Noise is only sampled, so a value with this much of it may be nothing else.


def install(
    circuit: Circuit,
    group: Sequence[int],
    sources: Sequence[int],
    outcome: Outcome,
    log_peak_probability: float,
    log_typical_probability: float,
    operation: object = None,
    rounding: float = 0.0,
    is_ladder: bool = False,
) -> float:
    """Replace ``sources`` by what the outcome leaves of them; return its log probability.

    ``operation`` names the measurement if it has opened no observations, and ``rounding`` is a
    relative error that the outcome does not show. A ladder operator is never refused for the bound
    on its error alone, which is loose.
    """
    total = total_of(outcome)
    if isinstance(outcome, Estimate):
        inherited, lost = combined(circuit.held[index].error for index in sources), 0.0
    else:
        inherited, lost = outcome.inherited, outcome.dropped
    log_scale = total.log_scale
    verdict = Verdict(circuit, group, sources, operation)
    verdict.require_resolved(total, inherited, log_peak_probability, lost)
    log_probability = log_scale + math.log(total.value)
    at_most, typical = (
        math.exp(min(level - log_probability, LARGEST_LOG))
        for level in (log_peak_probability, log_typical_probability)
    )
    magnified = inherited.magnified(at_most, max(at_most, 1.0) if verdict.is_selected else typical)
    rounding += (total.noise - lost) / total.value + EPSILON * abs(log_scale)
    rounding = 1.0 if rounding > _ALL_NOISE else rounding
    circuit.rounding += rounding
    error = magnified.plus(lost / total.value, rounding)

    rank = min((circuit.held[index].rank for index in sources), default=len(circuit.modes))
    circuit.remove_sources(sources)
    circuit.close_observations(group)
    if not isinstance(outcome, Estimate):
        source = Source(outcome.density, outcome.transfer, error.plus(outcome.lost))
        error = source.error.plus(0.0, source.density.rounding)
        circuit.offset = circuit.offset + outcome.shift[:, None]
        circuit.noise = outcome.noise
        circuit.add_source(range(len(circuit.offset)), source, rank)
    else:
        circuit.past_error += error.estimate
    in_one_step = 0.0 if is_ladder else 2 * (inherited.fresh + inherited.plain) * at_most
    verdict.judge(inherited.estimate, error.estimate, magnified.older + error.fresh, in_one_step)
    return log_probability
