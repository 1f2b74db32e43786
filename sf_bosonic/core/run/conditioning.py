"""Conditioning a circuit on its open observations.

It is put off until something depends on it. By then later measurements have discarded their
conjugate quadratures, so fewer coordinates survive, and often nobody asks at all.

The routes here hold for any representation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import groupby

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import SEVERE_CANCELLATION
from ..basics.errors import WARNING_LEVEL, Blame, warn
from ..basics.estimate import RESOLVED
from ..basics.gaussian import Conditional
from ..basics.linalg import EPSILON
from ..gridded import choosing
from ..model import jobs
from ..model.circuit import EXPANDABLE, Circuit, Kind
from ..model.installing import install
from ..model.jobs import Conditioned
from ..model.observed import Observed
from ..model.outcomes import Outcome, Probe, Residue, total_of
from ..model.routing import HUGE, LARGE, Plan, always, taken_if
from ..polynomial import few_photons
from ..polynomial.fock_route import precisely
from ..polynomial.opened import Opened, dilated
from ..readouts.densities import at_origin, log_peak
from ..readouts.moments import mean_and_cov
from ..readouts.overlaps import dark_probability
from .faint_light import rounding_of_faint_light

_NODE_ORDERS = (2, 4, 6, 8)  # A density vanishes to an even order; higher ones do not come up.
_CLEAR_OF_NOISE = 1e8  # A derivative this far above its noise shows a node, not a faint valley.
_MAX_OPEN = 12  # Past this many observations, their rows slow every gate down.
_GAIN_FROM_PAIRING = 100  # Of two sources' product, only the pairs near the outcome are formed.


def settle(circuit: Circuit, indices: Sequence[int] | None = None) -> None:
    """Condition a circuit with one history on the observations ``indices``, or on all drawn."""
    if indices is None:
        indices = [i for i, seen in enumerate(circuit.observations) if seen.values is not None]
    waiting = list(indices)
    while waiting:
        with Blame(circuit.observations[waiting[0]].operation):
            group = jobs.condition(circuit, waiting)
        waiting = [i - sum(done < i for done in group) for i in waiting if i not in group]


def settle_overdue(circuit: Circuit, drawn: int, kinds: Sequence[Kind]) -> None:
    """Condition on the first ``drawn`` observations, if they are many, and of these ``kinds``."""
    if drawn > _MAX_OPEN and circuit.has_one_history:
        overdue = [i for i, seen in enumerate(circuit.observations[:drawn]) if seen.kind in kinds]
        settle(circuit, choosing.without_unfinished(circuit, overdue))


def is_wide(circuit: Circuit) -> bool:
    """Whether drawn observations see a product too large to be formed unasked."""
    if math.prod(held.density.entries for held in circuit.held) <= EXPANDABLE:
        return False
    drawn = [index for index, seen in enumerate(circuit.observations) if seen.values is not None]
    seen = circuit.seen_by(circuit.observed_rows(drawn))
    size = math.prod(circuit.held[index].density.entries for index in seen)
    if size <= EXPANDABLE * (1 if len(seen) > 2 else _GAIN_FROM_PAIRING):
        return False
    return not choosing.takes_all(circuit, drawn)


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
    given = Conditional(circuit.noise[row : row + 1], (values - circuit.offset[row])[None])
    circuit.limits.reserve(given.target.size, 24 * len(circuit.noise), "shots")
    shift, circuit.noise = given.moved(circuit.noise)
    circuit.offset = circuit.offset + shift
    circuit.add_log_probability(given.log_peak - 0.5 * given.target[0] ** 2)
    circuit.close_observations([index])


@always
def by_kind(circuit: Circuit, waiting: list[int]) -> list[int]:
    """Hand the leading observations of one kind to their job, and install the result."""
    kind, alike = next(groupby(waiting, lambda index: circuit.observations[index].kind))
    seen = Observed(circuit, list(alike))
    if kind == "dyne":
        seen, outcome = jobs.after_values(seen, waiting)
    else:
        linked = circuit.linked(seen.first.rows)
        seen = Observed(circuit, [index for index in seen.group if index in linked])
        if kind == "click":
            seen, outcome = jobs.after_clicks(seen)
        else:
            seen, outcome = jobs.after_counts(seen if seen.is_isolated else seen.of_first_operation)
    if outcome is not None:
        with seen.blamed():
            if kind == "dyne":
                _install_values(seen, outcome)
            else:
                install_counts(seen, outcome, seen.counts)
    return seen.group


def install_counts(seen: Observed, outcome: Outcome, counts: list[int]) -> None:
    """Put in the circuit what these ``counts`` of photons or of clicks leave."""
    circuit, typical = seen.circuit, -math.log(4) * len(seen.group)
    rounding = rounding_of_faint_light(circuit, total_of(outcome), seen.rows, counts)
    circuit.add_log_probability(
        install(circuit, seen.group, seen.sources, outcome, 0.0, typical, rounding=rounding)
    )


def _install_values(seen: Observed, outcome: Outcome) -> None:
    circuit, group, is_node = seen.circuit, seen.group, False
    if not total_of(outcome).is_resolved:
        if len(group) > 1 and not circuit.observations[group[0]].is_sampled:
            # One row at a time shows which of them is at a node.
            for done, index in enumerate(group):
                settle(circuit, [index - done])
            return
        limit = _at_a_node(seen) if len(group) == 1 and seen.sources else None
        outcome, is_node = limit or outcome, limit is not None
    peak = typical = 0.0
    if len(seen.sources) > 2 or not all(circuit.held[i].error.is_exact for i in seen.sources):
        peak = sum(log_peak(circuit.view([row])) for row in seen.rows)
        typical = -0.5 * np.linalg.slogdet(2 * np.pi * np.e * mean_and_cov(seen.measured)[1])[1]
    operation = circuit.observations[group[0]].operation
    log_probability = install(circuit, group, seen.sources, outcome, peak, typical)
    if is_node:
        warn(
            f"{operation} selects a node, where the probability density is zero. The state is the "
            "limit of those that nearby outcomes leave, and log_probability is -inf"
        )
    circuit.add_log_probability(-math.inf if is_node else log_probability)


def _at_a_node(seen: Observed) -> Residue | None:
    """The first derivative with respect to the outcome that does not vanish, if there is one."""
    for order in _NODE_ORDERS:
        plan = jobs.probe.plan(seen.at_outcomes, Probe("slope", 1, np.array([[order]])))
        if plan.cost > LARGE:
            return None
        residue = plan.result()
        total = residue.total
        if abs(total.value) > RESOLVED * total.noise:
            is_clear = total.value > _CLEAR_OF_NOISE * total.noise
            outweighs_truncation = total.number > residue.inherited.missing / WARNING_LEVEL
            return residue if is_clear and outweighs_truncation else None
    return None


@always
def on_gaussian_row(seen: Observed, _: list[int]) -> Conditioned | None:
    """A homodyne row that sees no source."""
    if seen.first.sources:
        return None
    _condition_gaussian(seen.circuit, seen.group[0], seen.first.values)
    return seen.first, None


def _density(seen: Observed) -> Conditioned | None:
    with seen.blamed():
        return (seen, at_origin(seen.measured.shifted(-seen.values))) if seen.is_isolated else None


@taken_if(lambda seen, _: len(seen.group) == 2 and is_wide(seen.circuit))
def density_of_a_pair(seen: Observed, _: list[int]) -> Conditioned | None:
    """Two last outcomes of a wide network. Taking one first would form the sources' product."""
    return _density(seen) if seen.sources else None


@always
def density_alone(seen: Observed, _: list[int]) -> Conditioned | None:
    """A homodyne row that no other row depends on."""
    return _density(seen.first)


def probability_of_counts(seen: Observed) -> Plan[Conditioned] | None:
    """Counts that no other row depends on."""
    if not seen.is_isolated:
        return None
    view, counts = seen.measured, seen.counts
    probe = Probe("count", view.dim, np.array([counts]))

    def run() -> Conditioned:
        with seen.blamed():
            if not any(counts):
                return seen, jobs.click_probability(view, counts)
            return seen, precisely(partial(jobs.count_probability, view, counts), seen.whole, probe)

    if len(counts) == 1 or (view.has_terms_only and not any(counts)):
        return Plan(run, at_once=True)
    # Plain terms stream through a kernel of their own, and are never held all at once.
    allowed = HUGE if view.has_terms_only and view.sources else LARGE
    is_small = math.prod(seen.values + 1) <= LARGE and jobs.probe.plan(view, probe).cost <= allowed
    return Plan(run, at_once=is_small)


@always
def first_count(seen: Observed) -> Conditioned | None:
    """One mode at a time, so that each count makes the state smaller for the next."""
    return jobs.after_counts(seen.first) if seen.group[1:] else None


@always
def probability_of_clicks(seen: Observed) -> Conditioned | None:
    """Clicks that no other row depends on, unless their probability would cancel."""
    if not seen.is_isolated:
        return None
    if not (seen.has_terms_only or few_photons.distribution_of(seen.measured)):
        return None
    with seen.blamed():
        total = jobs.click_probability(seen.measured, seen.counts)
    is_precise = total.noise < SEVERE_CANCELLATION * EPSILON * total.value
    return (seen, total) if is_precise or not seen.has_terms_only else None


@always
def first_click(seen: Observed) -> Conditioned | None:
    """One detector at a time."""
    if not seen.counts[0]:
        return None
    first, is_last = seen.first, sum(seen.counts) == 1
    chance = max(1 - dark_probability(first.measured), EPSILON)
    return first, jobs.after_a_click(first.whole, first.measured, chance, is_last)


@always
def before_dilating(circuit: Circuit, rows: Sequence[int], linked: list[int]) -> Opened | None:
    """Condition on the observations among the ``linked`` rows, so that those are whole modes."""
    if linked[-1] < 2 * len(circuit.modes):
        return None
    settle(circuit, circuit.linked(linked))
    return dilated(circuit, rows)
