"""Post-selection on sources with polynomials: ``rho -> tr_A(M rho) / tr(M rho)`` (Born's rule).

The measurement operator M on the modes A is a probe, which :mod:`generating` applies.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..model import jobs
from ..model.jobs import Conditioned
from ..model.observed import Observed
from ..model.outcomes import Probe, Residue
from ..model.routing import HUGE, LARGE, SMALL, Plan, always
from ..model.view import View
from .fock_route import precisely
from .series_route import SeriesRoute

_FEW_TERMS = 20_000  # Up to this many terms each keep a polynomial; more are paired instead.


def on_values(seen: Observed, _: list[int]) -> Plan[Conditioned] | None:
    """Post-select one or two quadratures, unless plain Gaussian terms would be fewer numbers."""
    if seen.first.has_terms_only:
        return Plan(lambda: (seen.first, jobs.probe(seen.first.at_outcomes, Probe("value", 1))))
    seen = seen.of_first_operation.leading(2)
    view = seen.at_outcomes
    if view.term_count > _FEW_TERMS:
        return None
    plan = jobs.probe.plan(view, Probe("value", len(seen.group)))
    is_large = view.term_count > 1 and plan.cost > max(HUGE, view.size)
    return Plan(lambda: (seen, plan.result()), at_once=not is_large)


def _counted(seen: Observed) -> Plan[Conditioned]:
    probe = Probe("count", len(seen.rows), np.array([seen.counts]))
    plan = jobs.probe.plan(seen.whole, probe)
    return Plan(lambda: (seen, precisely(plan.result, seen.whole, probe)), plan.cost, at_once=True)


def on_counts(seen: Observed) -> Plan[Conditioned] | None:
    """Post-select all the counted modes at once, if that is cheap."""
    if len(seen.group) == 1:
        return _counted(seen)
    if math.prod(seen.values + 1) > LARGE:
        return None
    plan = _counted(seen)
    return Plan(plan.run, at_once=plan.cost <= SMALL)


def on_dark_detectors(seen: Observed) -> Plan[Conditioned] | None:
    """Project on vacuum the modes before the first detector that clicked."""
    return None if seen.counts[0] else _counted(seen.empty_modes)


@always
def on_rejection(view: View, wigner: View, trace: float) -> Residue:
    """What ``1 - M`` leaves, where M has the Wigner function ``trace * wigner`` on n modes.

    ``tr(M rho)`` is ``(4 pi)^n trace`` times the density at zero of the two variables' difference.
    """
    difference = view.plus(wigner.negated().mapped(np.eye(view.dim, wigner.dim)))
    difference = replace(difference, full_widths=np.hypot(view.widths, difference.widths))
    log_scale = math.log(trace) + wigner.dim // 2 * math.log(4 * math.pi)
    return SeriesRoute(difference, Probe("value", wigner.dim)).complement(log_scale)
