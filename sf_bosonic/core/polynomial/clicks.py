"""Post-selecting a click of a threshold detector, on sources with polynomials or if it is rare:

    1 - |0><0| = sum over n >= 1 of |n><n|

The identity minus vacuum (the paper's "Fock States") is two terms, but they cancel when the click
is rare. Just then the sum is short, and its terms are all positive.
"""

from __future__ import annotations

import math

import numpy as np

from ..basics.accuracy import IN_THE_TWIN, MILD_CANCELLATION, SEVERE_CANCELLATION
from ..basics.twins import SAFETY
from ..model import jobs
from ..model.outcomes import Probe, Residue
from ..model.routing import HUGE, LARGE, SMALL, Plan, always, taken_if
from ..model.view import View
from . import few_photons, gathering
from .elements import Elements, taylor_coefficients
from .fock_route import precisely
from .generating import Layout
from .series import HermiteSeries, blocks_of
from .series_route import SeriesRoute

_COMMON = 0.3  # A click more likely than this is a long sum, and hardly cancels.
_RARE = 0.04  # A click less likely than this is a sum of about a dozen photon numbers.
_LONG_HISTORY = 20  # A polynomial of this degree would magnify even a mild cancellation.
_FEW_TO_GATHER = 64  # Terms that may be re-expanded as one series. Each takes a pass over a grid.
_FAINT = 1e-16  # Relative to the click's probability, photon numbers this rare are rounding.
_SIZES = (8, 12, 18, 28, 42, 64)  # The cutoffs tried. A click that needs more is not rare.


def _as_counts(mode: View) -> Probe | None:
    """The photon numbers that a click on ``mode`` stands for; None if there are too many."""
    mode = mode.projected()
    for size in _SIZES:
        values, errors = taylor_coefficients(Elements(mode, [size], None, size - 1))
        probabilities, errors = values.real, SAFETY * errors
        floors = np.maximum(min(_FAINT, mode.limits.tolerance) * probabilities[1:].sum(), errors)
        needed = int(np.flatnonzero(probabilities > floors).max(initial=1))
        if needed < size - 2 and np.isfinite(probabilities).all() and probabilities.sum() > 0.5:
            has_tail = bool((probabilities > errors)[needed + 1 :].any())
            numbers = np.arange(1, needed + 1 + 2 * has_tail)
            return Probe("count", 2, numbers[:, None], has_tail=has_tail)
    return None


def _cancellation(view: View, chance: float) -> float:
    """The factor by which the identity minus vacuum would magnify rounding."""
    return 2 / chance * math.exp(sum(source.density.log_mass for source in view.sources))


def _is_harmful(view: View, chance: float) -> bool:
    is_long = any(source.density.degree >= _LONG_HISTORY for source in view.sources)
    return is_long or _cancellation(view, chance) > MILD_CANCELLATION


def _suits_gathering(view: View, chance: float) -> bool:
    is_worth_it = chance >= _RARE and _is_harmful(view, chance)
    return is_worth_it and not view.limits.is_below_rounding and _leaves_one_mode(view)


def _leaves_one_mode(view: View) -> bool:
    """Whether a click on the first mode changes a few terms in no more than one plane."""
    are_real = all(source.density.has_real_covariances for source in view.sources)
    if view.term_count > _FEW_TO_GATHER or not are_real:
        return False
    return bool(Layout(view, Probe("count", 2), is_optional=True).transfer.shape[1] <= 2)


def as_sum(view: View, mode: View, chance: float, is_last: bool) -> Plan[Residue]:
    """The sum over photon numbers. It gives up if it costs more than the cancellation is worth."""
    if _suits_gathering(view, chance):
        # `as_one_term` has absolute errors, which later clicks magnify more than those of a sum.
        allowed = LARGE / 4 * (chance < _COMMON)
    elif _is_harmful(view, chance) or (view.sources and few_photons.distribution_of(mode)):
        is_replay = view.limits.is_below_rounding and not view.has_terms_only
        is_severe = _cancellation(view, chance) > SEVERE_CANCELLATION
        allowed = math.inf if is_severe or is_replay else HUGE
    else:
        # Rare clicks to come will need sums anyway, which are cheaper on one term than on two.
        allowed = SMALL * (chance < _RARE and not is_last)

    def run() -> Residue | None:
        if (probe := _as_counts(mode)) is None:
            return None
        plan = jobs.probe.plan(view, probe)
        return precisely(plan.result, view, probe) if plan.cost <= (allowed or LARGE) else None

    return Plan(run, at_once=allowed > 0)


@always
def as_complement(view: View, *_: object) -> Residue:
    """The identity minus vacuum, as two sets of terms."""
    return SeriesRoute(view, Probe("count", 2, np.zeros((1, 1), int))).complement()


@taken_if(lambda view, mode, chance, _: _suits_gathering(view, chance))
def as_one_term(view: View, *_: object) -> Residue | None:
    """The identity minus vacuum, re-expanded as one Hermite series if that is short."""
    if not _leaves_one_mode(view):
        return None
    left, limits = as_complement(view).result(), view.limits
    if not left.density.dim:
        return left
    found = gathering.gathered(HermiteSeries(blocks_of(left.density, limits)), limits)
    if found is None:
        return left
    density, shift, frame = found
    shift, transfer = left.shift + left.transfer @ shift, left.transfer @ frame
    return left._replace(
        density=density, shift=shift, transfer=transfer, lost=left.lost + IN_THE_TWIN
    )
