"""Putting new sources into a circuit in place of old ones, with their errors accounted for."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import Truncation, combined
from ..basics.estimate import Estimate
from ..basics.linalg import EPSILON, LARGEST_LOG
from ..terms.mixture import Mixture
from ..terms.posterior import Posterior
from ..terms.reduction import pruned, reduced, standardised
from ..terms.resampling import WORTH_TRYING, resampled
from .circuit import Circuit
from .outcomes import Residue
from .source import Source
from .verdict import Verdict
from .view import View

Outcome = Posterior | Residue | Estimate

_ALL_NOISE = 0.05  # Noise is only sampled, so a value with this much of it may be nothing else.
_LARGEST_LATTICE = 2_000_000  # More sites than this cost more than complex terms do.


def _lost(outcome: Outcome) -> float:
    if not isinstance(outcome, Posterior):
        return 0.0
    return outcome.lost * math.exp(min(-outcome.total.log_scale, LARGEST_LOG))


def total_of(outcome: Outcome) -> Estimate:
    """The outcome's probability. Mass that was dropped on the way counts as noise."""
    if isinstance(outcome, Posterior):
        value, log_scale, noise = outcome.total
        return Estimate(value, log_scale + outcome.log_scale, noise + _lost(outcome))
    return outcome.total if isinstance(outcome, Residue) else outcome


def convert_to_terms(circuit: Circuit, group: Sequence[int]) -> None:
    """Write the polynomials that ``group`` sees as plain Gaussians, for the methods of those."""
    rows = range(len(circuit.offset))
    chosen = [
        i for i in circuit.seen_by(circuit.observed_rows(group)) if circuit.held[i].density.degree
    ]
    converted = []
    for index in chosen:
        (source,) = circuit.view(rows, [index]).sources
        source = source.compressed(circuit.widths(), circuit.limits)
        density, lattice = source.density, None
        if density.dim == 2:
            # Real terms on a lattice are many, but they pair far sooner than complex ones.
            lattice = resampled(View.of_density(density, circuit.limits), _LARGEST_LATTICE)
        mixture, lost = lattice or density.terms(circuit.limits)
        mixture, factor = standardised(mixture)
        error = source.error.plus(lost + density.rounding)
        converted.append(
            (Source(mixture, source.transfer @ factor, error), circuit.held[index].rank)
        )
    circuit.remove_sources(chosen)
    for source, rank in converted:
        circuit.add_source(rows, source, rank)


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
        inherited = combined(circuit.held[index].error for index in sources)
    else:
        inherited = outcome.inherited
    lost, log_scale = _lost(outcome), total.log_scale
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
        if isinstance(outcome, Residue):
            source = Source(outcome.density, outcome.transfer, error.plus(outcome.lost))
        else:
            mixture = outcome.mixture.scaled(-outcome.total.log_scale - math.log(total.value))
            source = _tidied(circuit, mixture, outcome.transfer, error)
        error = source.error.plus(0.0, source.density.rounding)
        circuit.offset = circuit.offset + outcome.shift[:, None]
        circuit.noise = outcome.noise
        circuit.add_source(range(len(circuit.offset)), source, rank)
    else:
        circuit.past_error += error.estimate
    in_one_step = 0.0 if is_ladder else 2 * (inherited.fresh + inherited.plain) * at_most
    verdict.judge(inherited.estimate, error.estimate, magnified.older + error.fresh, in_one_step)
    return log_probability


def _tidied(circuit: Circuit, mixture: Mixture, transfer: Array, error: Truncation) -> Source:
    if mixture.dim == 0:
        return Source(Mixture.gaussian(np.zeros(0)), transfer, error)
    budget = circuit.limits.tolerance / 4
    was_white = mixture.is_white
    mixture, factor = standardised(mixture)
    # White products are merged as they are formed.
    mixture, lost = (pruned if was_white else reduced)(mixture, budget)
    if mixture.dim == 2 and len(mixture) > WORTH_TRYING and not (was_white and mixture.is_real):
        lattice = resampled(View.of(mixture, circuit.limits), len(mixture) // 2)
        if lattice is not None:
            mixture, refinement = standardised(lattice[0])
            mixture, dropped = reduced(mixture, budget)
            factor, lost = factor @ refinement, lost + lattice[1] + dropped
    return Source(mixture.normalised(), transfer @ factor, error.plus(lost))
