"""Conditioning a circuit on its open observations.

It is put off until something depends on it. By then later measurements have discarded their
conjugate quadratures, so fewer coordinates survive, and often nobody asks at all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import Truncation, combined
from ..basics.errors import WARNING_LEVEL, Blame, ImpossibleOutcomeError, warn, warn_if_imprecise
from ..basics.estimate import RESOLVED, Estimate
from ..basics.linalg import EPSILON
from ..circuit.circuit import Circuit
from ..circuit.generating import Probe
from ..circuit.residue import Residue
from ..circuit.series_route import SeriesRoute
from ..circuit.view import CANCELLATION, View
from ..readouts import counting, photons
from ..readouts.densities import at_origin, log_peak
from ..readouts.methods import Route
from ..readouts.moments import mean_and_cov
from ..readouts.resampling import WORTH_TRYING, resampled
from ..sources.mixture import Mixture
from ..sources.reduction import pruned, reduced, standardised
from ..sources.source import Source
from . import by_axis, methods, one_source
from .methods import Conditioning
from .posterior import Joint, Posterior, after_white_row

Outcome = Posterior | Residue | Estimate

_MEANINGLESS = 0.5  # An error this large leaves no digit.
_ASKED_FOR = 10_000  # An error within this factor of a loose tolerance is what was asked for.
_NEWS = 10  # An error that has been warned of must grow this much to be warned of again.
_LARGEST_LATTICE = 2_000_000
_NODE_ORDERS = (2, 4, 6, 8)  # A density vanishes to an even order; higher ones do not come up.
_CLEAR_OF_NOISE = 1e8  # A derivative this far above its noise shows a node, not a faint valley.
_UNLIKELY = (
    "this outcome is so unlikely that terms dropped earlier could matter. Tighten the backend "
    "option tolerance, and ampl_cutoff if you set it"
)


def settle(circuit: Circuit, indices: Sequence[int] | None = None) -> None:
    """Condition a circuit with one history on the observations ``indices``, or on all drawn."""
    if indices is None:
        indices = [i for i, seen in enumerate(circuit.observations) if seen.values is not None]
    waiting = list(indices)
    lone = methods.lone_source(circuit) if 0 < len(waiting) == len(circuit.observations) else None
    found = None if lone is None else one_source.conditioned(circuit, lone)
    if found is not None:
        posterior, peak = found
        log_probability = install(circuit, waiting, [0], posterior, peak, peak)
        circuit.log_probability = circuit.log_probability + log_probability
        return
    while waiting:
        with Blame(circuit.observations[waiting[0]].operation):
            group, method = methods.for_conditioning(circuit, waiting)
        with Blame(circuit.observations[group[-1]].operation):
            if method is Conditioning.AS_TERMS:
                _convert(circuit, group)
                continue
            if isinstance(method, by_axis.Plan):
                settle_by_axis(circuit, method)
            else:
                _condition(circuit, group, method)
        waiting = [i - sum(done < i for done in group) for i in waiting if i not in group]


def settle_by_axis(circuit: Circuit, plan: by_axis.Plan) -> None:
    """Condition on a plan's observations. Its sources carry their own errors through."""
    before = combined(circuit.held[index].error for index in plan.sources)
    with Blame(circuit.observations[plan.group[-1]].operation):
        total, source = by_axis.conditioned(circuit, plan)
        _require_resolved(total.value, total.noise, before)
        assert source is not None
        _require_meaning(circuit, plan.group, source.error.estimate)
    rank = min(circuit.held[index].rank for index in plan.sources)
    circuit.remove_sources(plan.sources)
    circuit.close_observations(plan.group)
    circuit.offset, circuit.noise = circuit.offset + plan.split.shift[:, None], plan.split.noise
    circuit.add_source(range(len(circuit.offset)), source, rank)
    circuit.log_probability = circuit.log_probability + total.log_scale + math.log(total.value)
    _warn_of_growth(circuit, before.estimate, source.error.estimate, _UNLIKELY)


def settle_gaussian(circuit: Circuit) -> None:
    """Condition all shots at once on the drawn rows that see no source."""
    index = 0
    while index < len(circuit.observations):
        seen = circuit.observations[index]
        rows = circuit.observed_rows([index])
        if seen.kind == "dyne" and seen.values is not None and not circuit.seen_by(rows):
            _condition_gaussian(circuit, index, seen.values)
        else:
            index += 1


def _condition_gaussian(circuit: Circuit, index: int, values: Array) -> None:
    (row,) = circuit.observed_rows([index])
    width = float(np.linalg.norm(circuit.noise[row]))
    direction = circuit.noise[row] / width
    misses = (values - circuit.offset[row]) / width
    gain = circuit.noise @ direction
    circuit.noise = circuit.noise - np.outer(gain, direction)
    circuit.limits.reserve(len(misses), 24 * len(gain), "shots")
    circuit.offset = circuit.offset + np.outer(gain, misses)
    log_density = -0.5 * (misses**2 + math.log(2 * math.pi)) - math.log(width)
    circuit.log_probability = circuit.log_probability + log_density
    circuit.close_observations([index])


def _condition(circuit: Circuit, group: list[int], method: Conditioning | Route) -> None:
    values = circuit.outcomes(group)[0]
    rows = circuit.observed_rows(group)
    sources = circuit.seen_by(rows)
    if method is Conditioning.GAUSSIAN:
        _condition_gaussian(circuit, group[0], values)
    elif circuit.observations[group[0]].kind == "dyne":
        _condition_on_values(circuit, group, sources, values, method)
    else:
        outcome = _after_counts(circuit, group, sources, [int(value) for value in values], method)
        circuit.log_probability = circuit.log_probability + install(
            circuit, group, sources, outcome, 0.0, -math.log(4) * len(group)
        )


def _condition_on_values(
    circuit: Circuit,
    group: list[int],
    sources: list[int],
    values: Array,
    method: Conditioning | Route,
) -> None:
    rows = circuit.observed_rows(group)
    measured = circuit.view(rows, sources)
    outcome: Outcome
    if not isinstance(method, Conditioning):
        outcome = method.residue()
    elif method is Conditioning.DENSITY:
        outcome = at_origin(measured.shifted(-values))
    elif method is Conditioning.WHITE_PAIRS:
        outcome = after_white_row(circuit.whole_view(group, sources), values[0])
    else:
        outcome = Joint(circuit.whole_view(group, sources), 1).after_outcome(values[0])
    is_node = False
    if not _total(outcome).is_resolved:
        if len(group) > 1 and not circuit.observations[group[0]].is_sampled:
            # One row at a time shows which of them is at a node.
            for done, index in enumerate(group):
                settle(circuit, [index - done])
            return
        limit = _at_a_node(circuit, group, sources)
        outcome, is_node = limit or outcome, limit is not None
    peak = typical = 0.0
    if not all(source.error.is_exact for source in measured.sources) or len(sources) > 2:
        peak = sum(log_peak(circuit.view([row])) for row in rows)
        typical = -0.5 * np.linalg.slogdet(2 * np.pi * np.e * mean_and_cov(measured)[1])[1]
    operation = circuit.observations[group[0]].operation
    log_probability = install(circuit, group, sources, outcome, peak, typical)
    if is_node:
        warn(
            f"{operation} selects a node, where the probability density is zero. The state is the "
            "limit of those that nearby outcomes leave, and log_probability is -inf"
        )
    circuit.log_probability = circuit.log_probability + (-math.inf if is_node else log_probability)


def _total(outcome: Outcome) -> Estimate:
    """The outcome's probability. Mass that was dropped on the way counts as noise."""
    if isinstance(outcome, Posterior):
        value, log_scale, noise = outcome.total
        lost = outcome.lost * math.exp(min(-log_scale, 600))
        return Estimate(value, log_scale + outcome.log_scale, noise + lost)
    return outcome.total if isinstance(outcome, Residue) else outcome


def _at_a_node(circuit: Circuit, group: list[int], sources: list[int]) -> Residue | None:
    """The first derivative with respect to the outcome that does not vanish, if there is one."""
    for order in _NODE_ORDERS:
        route = methods.for_a_node(circuit, group, sources, order)
        if route is None:
            return None
        residue = route.residue()
        if abs(residue.total.value) > RESOLVED * residue.total.noise:
            return residue if residue.total.value > _CLEAR_OF_NOISE * residue.total.noise else None
    return None


def _after_counts(
    circuit: Circuit,
    group: list[int],
    sources: list[int],
    counts: list[int],
    method: Conditioning | Route,
) -> Outcome:
    rows, limits = circuit.observed_rows(group), circuit.limits
    if not isinstance(method, Conditioning):
        return method.residue()
    if method in (Conditioning.COMPLEMENT, Conditioning.GATHERED):
        vacuum = Probe("count", 2, np.zeros((1, 1), int))
        residue = SeriesRoute(circuit.whole_view(group, sources), vacuum).complement()
        return residue.gathered(limits) if method is Conditioning.GATHERED else residue
    if method is Conditioning.COUNTED_TERMS:
        joint = Joint(circuit.whole_view(group, sources), len(rows))
        return joint.after(counting.click_operator(counts, limits))
    if circuit.observations[group[0]].kind == "count" and any(counts):
        return photons.probability(circuit.view(rows), counts)
    return photons.click_probability(circuit.view(rows), counts)


def _convert(circuit: Circuit, group: Sequence[int]) -> None:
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
    if isinstance(outcome, Posterior):
        total, inherited = outcome.total, outcome.inherited
        lost = outcome.lost * math.exp(min(-total.log_scale, 600))
        log_scale = outcome.log_scale + total.log_scale
    elif isinstance(outcome, Residue):
        total, inherited = outcome.total, outcome.inherited
        lost, log_scale = 0.0, total.log_scale
    else:
        total, lost, log_scale = outcome, 0.0, outcome.log_scale
        inherited = combined(circuit.held[index].error for index in sources)
    _require_resolved(total.value, total.noise + lost, inherited)
    log_probability = log_scale + math.log(total.value)
    at_most, surprise = (
        math.exp(min(level - log_probability, 600))
        for level in (log_peak_probability, log_typical_probability)
    )
    magnified = inherited.magnified(at_most, surprise)
    _require_meaning(circuit, group, magnified.older)
    rounding = total.noise / total.value + EPSILON * abs(log_scale)
    error = magnified.plus(lost / total.value, rounding)

    rank = min((circuit.held[index].rank for index in sources), default=len(circuit.modes))
    circuit.remove_sources(sources)
    circuit.close_observations(group)
    if not isinstance(outcome, Estimate):
        if isinstance(outcome, Residue):
            source = Source(outcome.density, outcome.transfer, error.plus(outcome.lost))
        else:
            mixture = outcome.mixture.scaled(-total.log_scale - math.log(total.value))
            source = _tidied(circuit, mixture, outcome.transfer, error)
        error = source.error.plus(0.0, source.density.rounding)
        circuit.offset = circuit.offset + outcome.shift[:, None]
        circuit.noise = outcome.noise
        circuit.add_source(range(len(circuit.offset)), source, rank)
    else:
        circuit.past_error += error.estimate
    cause = _UNLIKELY if magnified.older > error.estimate / 2 else CANCELLATION
    _warn_of_growth(circuit, inherited.estimate, error.estimate, cause)
    return log_probability


def _require_resolved(probability: float, noise: float, inherited: Truncation) -> None:
    if not probability > RESOLVED * noise:
        raise ImpossibleOutcomeError(
            "this outcome has zero probability, or one too small to tell from rounding. "
            "Post-select on an outcome that the state can give"
            + ("" if inherited.is_exact else ", or tighten the backend option tolerance")
        )


def _require_meaning(circuit: Circuit, group: Sequence[int], error: float) -> None:
    # A sampled outcome did happen, and refusing the rare ones would bias a study.
    if error > _MEANINGLESS and not all(circuit.observations[i].is_sampled for i in group):
        raise ImpossibleOutcomeError(_UNLIKELY)


def _warn_of_growth(circuit: Circuit, before: float, after: float, cause: str) -> None:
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
