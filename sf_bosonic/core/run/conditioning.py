"""Conditioning a circuit on its open observations.

It is put off until something depends on it. By then later measurements have discarded their
conjugate quadratures, so fewer coordinates survive, and often nobody asks at all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import combined
from ..basics.errors import WARNING_LEVEL, Blame, warn
from ..basics.estimate import RESOLVED
from ..gridded import by_axis
from ..model.circuit import Circuit
from ..model.installing import Outcome, convert_to_terms, install, total_of
from ..model.outcomes import Residue
from ..model.verdict import Verdict
from ..polynomial import as_kets
from ..polynomial.generating import Probe
from ..polynomial.series_route import SeriesRoute
from ..readouts import photons
from ..readouts.densities import at_origin, log_peak
from ..readouts.methods import Route
from ..readouts.moments import mean_and_cov
from ..terms import counting, one_source
from ..terms.posterior import Joint, after_white_row
from . import methods
from .counts import precisely, rounding_of_faint_light
from .methods import Conditioning

_NODE_ORDERS = (2, 4, 6, 8)  # A density vanishes to an even order; higher ones do not come up.
_CLEAR_OF_NOISE = 1e8  # A derivative this far above its noise shows a node, not a faint valley.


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
            as_kets.match_large_kets(circuit, waiting[0])
            group, method = methods.for_conditioning(circuit, waiting)
        with Blame(circuit.observations[group[-1]].operation):
            if method is Conditioning.AS_TERMS:
                convert_to_terms(circuit, group)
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
        verdict = Verdict(circuit, plan.group, plan.sources)
        verdict.require_resolved(total, before)
        assert source is not None
    rank = min(circuit.held[index].rank for index in plan.sources)
    circuit.remove_sources(plan.sources)
    circuit.close_observations(plan.group)
    circuit.offset, circuit.noise = circuit.offset + plan.split.shift[:, None], plan.split.noise
    circuit.add_source(range(len(circuit.offset)), source, rank)
    circuit.log_probability = circuit.log_probability + total.log_scale + math.log(total.value)
    circuit.rounding += total.noise / total.value
    after = source.error.estimate
    verdict.judge(before.estimate, after, truncation=after, in_one_step=after)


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
        counts = [int(value) for value in values]
        outcome = _after_counts(circuit, group, sources, counts, method)
        rounding = rounding_of_faint_light(circuit, total_of(outcome), rows, counts)
        circuit.log_probability = circuit.log_probability + install(
            circuit, group, sources, outcome, 0.0, -math.log(4) * len(group), rounding=rounding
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
    if not total_of(outcome).is_resolved:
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


def _at_a_node(circuit: Circuit, group: list[int], sources: list[int]) -> Residue | None:
    """The first derivative with respect to the outcome that does not vanish, if there is one."""
    for order in _NODE_ORDERS:
        route = methods.for_a_node(circuit, group, sources, order)
        if route is None:
            return None
        residue = route.residue()
        if abs(residue.total.value) > RESOLVED * residue.total.noise:
            total, missing = residue.total, residue.inherited.missing
            is_clear = (
                total.value > _CLEAR_OF_NOISE * total.noise
                and total.number > missing / WARNING_LEVEL
            )
            return residue if is_clear else None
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
        return precisely(method.residue, circuit.whole_view(group, sources), method.probe)
    if method in (Conditioning.COMPLEMENT, Conditioning.GATHERED):
        vacuum = Probe("count", 2, np.zeros((1, 1), int))
        residue = SeriesRoute(circuit.whole_view(group, sources), vacuum).complement()
        return residue.gathered(limits) if method is Conditioning.GATHERED else residue
    if method is Conditioning.COUNTED_TERMS:
        joint = Joint(circuit.whole_view(group, sources), len(rows))
        return joint.after(counting.click_operator(counts, limits))
    if circuit.observations[group[0]].kind == "count" and any(counts):
        view, probe = circuit.view(rows), Probe("count", len(rows), np.array([counts]))
        whole = circuit.whole_view(group, sources)
        return precisely(lambda: photons.probability(view, counts), whole, probe)
    return photons.click_probability(circuit.view(rows), counts)
