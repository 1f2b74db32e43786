"""Putting new sources into a circuit in place of old ones, with their errors accounted for."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import Truncation, combined
from ..basics.errors import WARNING_LEVEL, ImpossibleOutcomeError, warn_if_imprecise
from ..basics.estimate import RESOLVED, Estimate
from ..basics.linalg import EPSILON, LARGEST_LOG
from ..circuit.circuit import Circuit
from ..circuit.residue import Residue
from ..circuit.view import CANCELLATION, View
from ..readouts.resampling import WORTH_TRYING, resampled
from ..sources.mixture import Mixture
from ..sources.reduction import pruned, reduced, standardised
from ..sources.source import Source
from .posterior import Posterior

Outcome = Posterior | Residue | Estimate

_MEANINGLESS = 0.5  # An error this large leaves no digit.
_ASKED_FOR = 10_000  # An error within this factor of a loose tolerance is what was asked for.
_NEWS = 10  # An error that has been warned of must grow this much to be warned of again.
_LARGEST_LATTICE = 2_000_000  # More sites than this cost more than complex terms do.
UNLIKELY = (
    "this outcome is so unlikely that terms dropped earlier could matter. Tighten the backend "
    "option tolerance, and ampl_cutoff if you set it"
)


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
        error = source.error.plus(lost, density.rounding)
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
) -> float:
    """Replace ``sources`` by what the outcome leaves of them; return its log probability."""
    total = total_of(outcome)
    if isinstance(outcome, Estimate):
        inherited = combined(circuit.held[index].error for index in sources)
    else:
        inherited = outcome.inherited
    require_resolved(total.value, total.noise, inherited)
    lost, log_scale = _lost(outcome), total.log_scale
    log_probability = log_scale + math.log(total.value)
    at_most, surprise = (
        math.exp(min(level - log_probability, LARGEST_LOG))
        for level in (log_peak_probability, log_typical_probability)
    )
    magnified = inherited.magnified(at_most, surprise)
    require_meaning(circuit, group, magnified.older)
    rounding = (total.noise - lost) / total.value + EPSILON * abs(log_scale)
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
    cause = UNLIKELY if magnified.older > error.estimate / 2 else CANCELLATION
    warn_of_growth(circuit, inherited.estimate, error.estimate, cause)
    return log_probability


def require_resolved(probability: float, noise: float, inherited: Truncation) -> None:
    """Refuse an outcome whose probability cannot be told from its noise."""
    if not probability > RESOLVED * noise:
        raise ImpossibleOutcomeError(
            "this outcome has zero probability, or one too small to tell from rounding. "
            "Post-select on an outcome that the state can give"
            + ("" if inherited.is_exact else ", or tighten the backend option tolerance")
        )


def require_meaning(circuit: Circuit, group: Sequence[int], error: float) -> None:
    """Refuse a selected outcome that leaves no digit."""
    # A sampled outcome did happen, and refusing the rare ones would bias a study.
    if error > _MEANINGLESS and not all(circuit.observations[i].is_sampled for i in group):
        raise ImpossibleOutcomeError(UNLIKELY)


def warn_of_growth(circuit: Circuit, before: float, after: float, cause: str) -> None:
    """Warn when an outcome lifts the error estimate from ``before`` to a level that matters."""
    level = min(max(_ASKED_FOR * circuit.limits.tolerance, WARNING_LEVEL), _MEANINGLESS)
    if after > (level if before <= level else _NEWS * before):
        warn_if_imprecise(after, cause)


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
