"""The choice of method for each measurement, from the circuit's rows and estimated cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from itertools import groupby, takewhile

import numpy as np

from ..._arrays import Array
from ..basics.linalg import EPSILON, row_space
from ..gridded import by_axis
from ..gridded.axes import MAX_SOURCES
from ..gridded.density import Gridded, is_real_and_white
from ..model.circuit import EXPANDABLE, Circuit
from ..model.view import View
from ..polynomial.clicks import as_counts
from ..polynomial.generating import Layout, Probe
from ..readouts import photons
from ..readouts.methods import Route, most_photons, route
from ..terms.joining import forecast
from ..terms.mixture import Mixture

_FEW_TERMS = 20_000  # Up to this many terms each keep a polynomial; more are paired instead.
_SMALL = 30_000  # Coefficients that cost less than a second step's set-up.
_LARGE = 2_000_000  # Coefficients that take about a second.
_HUGE = 20_000_000  # Coefficients that take about ten seconds and a few gigabytes.
_SMALL_TABLE = 2_000  # Fock elements for a joint draw, past which conditioning is smaller.
_MILD = 300  # Cancellation that leaves even a purity, which feels its square, eleven digits.
_FEW_TO_GATHER = 64  # Each term takes a pass over a grid.
_LONG_HISTORY = 20  # A polynomial of this degree would magnify even a mild cancellation.
_FEW_CLICKS = 3  # Fewer cancel too little to spoil a draw.
_COMMON = 0.3  # A click more likely than this is a long sum, and hardly cancels.
_RARE = 0.04  # A click less likely than this is a sum of about a dozen photon numbers.
_SEVERE = 1e6  # Cancellation that is worth avoiding at any cost.
_MAX_OPEN = 12  # Past this many observations, their rows slow every gate down.
_BATCH_TERMS = 400_000  # Past this, conditioning each shot is quicker than summing for each.
_GAIN_FROM_PAIRING = 100  # Of two sources' product, only the pairs near the outcome are formed.
_WORTH_AXES = 20_000  # Smaller products are paired as quickly, and stay exact term for term.
_WORTH_WAITING = 10**7  # Pairing this many terms costs more than keeping their rows open.
_FEW_ROWS = 4  # Outcomes that are taken in afresh for each draw, sooner than conditioned on.
_MAX_GROUP = 6  # Outcomes taken together; a CX with sampled squeezers and its detector give three.


class Conditioning(Enum):
    """Ways to condition on a group of observations."""

    GAUSSIAN = auto()  # The rows see no source.
    DENSITY = auto()  # No other row depends on them, so only their density is needed.
    WHITE_PAIRS = auto()  # Only the pairs of terms near the outcome are formed.
    ALL_TERMS = auto()  # Every term of the product is conditioned.
    PROBABILITY = auto()  # As DENSITY, for counts and clicks.
    COUNTED_TERMS = auto()  # As ALL_TERMS, for clicks and for modes found empty.
    COMPLEMENT = auto()  # A click as the identity minus vacuum, on terms with polynomials.
    GATHERED = auto()  # The same, with the result re-expanded as one term if that is short.
    AS_TERMS = auto()  # Write the polynomials as plain Gaussians, and then choose again.


class Drawing(Enum):
    """What to do about the earlier outcomes that bear on the next draw."""

    JOINTLY = auto()  # Draw from a slice of the joint distribution.
    AFTER_SETTLING = auto()  # Condition on them first.
    BY_HISTORY = auto()  # Part the shots, and then choose again.


def is_wide(circuit: Circuit) -> bool:
    """Whether drawn observations see a product too large to be formed unasked."""
    if math.prod(held.density.entries for held in circuit.held) <= EXPANDABLE:
        return False
    drawn = [index for index, seen in enumerate(circuit.observations) if seen.values is not None]
    seen = circuit.seen_by(circuit.observed_rows(drawn))
    size = math.prod(circuit.held[index].density.entries for index in seen)
    if size <= EXPANDABLE * (1 if len(seen) > 2 else _GAIN_FROM_PAIRING):
        return False
    plan = on_axes(circuit, drawn)
    return plan is None or plan.group != drawn


def _real_product(circuit: Circuit, observations: Sequence[int]) -> tuple[list[int], int]:
    """The sources that homodyne rows see, and their product's size if it may have axes, else 0."""
    if any(circuit.observations[index].kind != "dyne" for index in observations):
        return [], 0
    sources = circuit.seen_by(circuit.observed_rows(observations))
    densities = [circuit.held[index].density for index in sources]
    if len(sources) > MAX_SOURCES or not all(map(is_real_and_white, densities)):
        return sources, 0
    size = math.prod(density.size for density in densities)
    if any(isinstance(density, Gridded) for density in densities):
        return sources, max(size, _WORTH_AXES)
    needs_terms = circuit.limits.is_below_rounding and size < _WORTH_WAITING
    return sources, 0 if needs_terms else size


def on_axes(circuit: Circuit, waiting: Sequence[int]) -> by_axis.Plan | None:
    """A plan for the first of ``waiting`` and the fewest later ones that leave one plane."""
    group, partners = list(waiting[:1]), None
    while group:
        sources, size = _real_product(circuit, group)
        if size < _WORTH_AXES:
            return None
        plan = by_axis.plan(circuit, group, sources)
        if plan is not None or len(waiting) == 1:
            return plan
        if partners is None:
            linked = circuit.linked(circuit.observed_rows(group))
            partners = [index for index in waiting[1:] if index in linked][: _MAX_GROUP - 1]
        group = [*group, partners.pop(0)] if partners else []
    return None


def on_axes_before_drawing(circuit: Circuit, earlier: list[int], index: int) -> by_axis.Plan | None:
    """A plan to condition on some of ``earlier``, or else to draw observation ``index``."""
    if earlier and not circuit.has_one_history:
        return None
    sources, size = _real_product(circuit, [*earlier, index])
    if earlier:
        plan = on_axes(circuit, earlier)
        if plan is not None or _real_product(circuit, earlier)[1] < _WORTH_AXES:
            return plan
    elif not any(isinstance(circuit.held[i].density, Gridded) for i in sources):
        return None
    return by_axis.plan(circuit, earlier, sources, index) if size >= _WORTH_AXES else None


def on_axes_after_selecting(circuit: Circuit) -> by_axis.Plan | None:
    """A plan for the newest outcome, while later gates have not yet hidden its axes."""
    newest = [len(circuit.observations) - 1]
    if not circuit.has_one_history or _real_product(circuit, newest)[1] < _WORTH_AXES:
        return None
    return on_axes(circuit, circuit.linked(circuit.observed_rows(newest)))


def without_unfinished(circuit: Circuit, overdue: Sequence[int]) -> list[int]:
    """``overdue``, less outcomes such as the first of a Bell measurement, which await a partner."""

    def is_unfinished(index: int) -> bool:
        if _real_product(circuit, [index])[1] <= _WORTH_WAITING:
            return False
        linked = circuit.linked(circuit.observed_rows([index]))
        if not _real_product(circuit, linked)[1] or _is_isolated(circuit, linked):
            return False
        return on_axes(circuit, [each for each in linked if each in overdue]) is None

    return [index for index in overdue if not is_unfinished(index)]


def lone_source(circuit: Circuit) -> Mixture | None:
    """The only source, if it is small and real, and one shot has a few sampled homodyne rows."""
    if len(circuit.held) != 1 or circuit.shots > 1 or len(circuit.observations) > _FEW_ROWS:
        return None
    held = circuit.held[0]
    if held.error.older or any(o.kind != "dyne" or o.selected for o in circuit.observations):
        return None
    density = held.density
    is_small = density.size < _WORTH_AXES and is_real_and_white(density)
    return density if is_small and isinstance(density, Mixture) else None


def foresee(circuit: Circuit, waiting: Sequence[int]) -> None:
    """Refuse now if pairing terms for one outcome takes seconds and the next cannot fit."""
    rows = circuit.observed_rows(waiting[:1])
    first = circuit.seen_by(rows)
    size = math.prod(circuit.held[index].density.size for index in first)
    # Without loss, terms may coincide and be far fewer than foreseen.
    if len(waiting) < 2 or size < EXPANDABLE or not circuit.noise[rows].any():
        return
    linked = circuit.linked(rows)
    group = [index for index in waiting if index in linked][:2]
    sources = circuit.seen_by(circuit.observed_rows(group))
    if sources != first and all(is_real_and_white(circuit.held[i].density) for i in sources):
        view = circuit.whole_view(group, sources).as_terms()
        seen = np.hstack([source.transfer for source in view.sources])
        dim = row_space(seen, view.widths).shape[1] - len(group)
        forecast([source.mixture for source in view.sources], len(group), dim, circuit.limits)


def is_overdue(circuit: Circuit, drawn: int) -> bool:
    """Whether conditioning on the first ``drawn`` observations has been put off long enough."""
    return drawn > _MAX_OPEN and circuit.has_one_history


def _is_isolated(circuit: Circuit, group: Sequence[int]) -> bool:
    rows = circuit.observed_rows(group)
    return not np.delete(circuit.correlated(rows), rows).any()


def for_conditioning(
    circuit: Circuit, waiting: Sequence[int]
) -> tuple[list[int], Conditioning | Route | by_axis.Plan]:
    """The first of the observations ``waiting`` that are taken together, and by which method."""
    plan = on_axes(circuit, waiting)
    if plan is not None:
        return plan.group, plan
    kind, alike = next(groupby(waiting, lambda index: circuit.observations[index].kind))
    group = list(alike)
    if kind != "dyne":
        linked = circuit.linked(circuit.observed_rows(group[:1]))
        group = [index for index in group if index in linked]
        return (_for_counts if kind == "count" else _for_clicks)(circuit, group)
    is_pair = len(group) == 2 and is_wide(circuit) and _is_isolated(circuit, group)
    if is_pair and circuit.seen_by(circuit.observed_rows(group)):
        return group, Conditioning.DENSITY
    together = _of_one_operation(circuit, group)
    group = group[:1]
    sources = circuit.seen_by(circuit.observed_rows(group))
    if not sources:
        return group, Conditioning.GAUSSIAN
    if _is_isolated(circuit, group):
        return group, Conditioning.DENSITY
    if any(circuit.held[index].density.degree for index in sources):
        return _for_polynomials(circuit, together[:2])
    densities = (circuit.held[index].density for index in sources)
    if all(density.is_white or isinstance(density, Gridded) for density in densities):
        foresee(circuit, waiting)
        return group, Conditioning.WHITE_PAIRS
    return group, Conditioning.ALL_TERMS


def _of_one_operation(circuit: Circuit, group: list[int]) -> list[int]:
    operation = circuit.observations[group[0]].operation
    return list(takewhile(lambda i: circuit.observations[i].operation is operation, group))


def _at_outcomes(circuit: Circuit, group: Sequence[int]) -> View:
    """The whole view, moved so that the observed values are at zero."""
    view = circuit.whole_view(group, circuit.seen_by(circuit.observed_rows(group)))
    offset = view.offset.copy()
    offset[: len(group)] -= circuit.outcomes(group)[0]
    return replace(view, offset=offset)


def _for_polynomials(circuit: Circuit, group: list[int]) -> tuple[list[int], Conditioning | Route]:
    view = _at_outcomes(circuit, group)
    terms = math.prod(source.density.term_count for source in view.sources)
    if terms > _FEW_TERMS:
        return group, Conditioning.AS_TERMS
    chosen = route(view, Probe("value", len(group)))
    is_large = terms > 1 and chosen.size > _HUGE
    return group, Conditioning.AS_TERMS if is_large and view.size < chosen.size else chosen


def for_a_node(circuit: Circuit, group: list[int], sources: list[int], order: int) -> Route | None:
    """A route for a derivative of what one row's outcome leaves, unless that is too large."""
    if len(group) > 1 or not sources:
        return None
    chosen = route(_at_outcomes(circuit, group), Probe("slope", 1, np.array([[order]])))
    return chosen if chosen.size <= _LARGE else None


def _counted(circuit: Circuit, group: list[int]) -> tuple[View, Array]:
    view = circuit.whole_view(group, circuit.seen_by(circuit.observed_rows(group)))
    return view, circuit.outcomes(group)[0].astype(int)


def _for_counts(circuit: Circuit, group: list[int]) -> tuple[list[int], Conditioning | Route]:
    """All at once if that is small. Otherwise each count makes the state smaller for the next."""
    is_isolated = _is_isolated(circuit, group)
    if not is_isolated:
        group = _of_one_operation(circuit, group)
    view, counts = _counted(circuit, group)
    if view.has_terms_only and not counts.any():
        return group, Conditioning.PROBABILITY if is_isolated else Conditioning.COUNTED_TERMS
    if is_isolated and len(group) == 1:
        return group, Conditioning.PROBABILITY
    if is_isolated:
        view = circuit.view(circuit.observed_rows(group))
    if len(group) == 1 or math.prod(counts + 1.0) <= _LARGE:
        chosen = route(view, Probe("count", 2 * len(group), counts[None]))
        # Plain terms stream through their own kernel, and are never held all at once.
        is_streamed = view.has_terms_only and view.sources
        if is_isolated and chosen.size <= (_HUGE if is_streamed else _LARGE):
            return group, Conditioning.PROBABILITY
        if len(group) == 1 or chosen.size <= _SMALL:
            return group, chosen
    return _for_counts(circuit, group[:1])


def _for_clicks(circuit: Circuit, group: list[int]) -> tuple[list[int], Conditioning | Route]:
    """Each click is two terms that cancel, or a sum over photon numbers."""
    clicks, measured = (
        circuit.outcomes(group)[0].astype(int),
        circuit.view(circuit.observed_rows(group)),
    )
    if _is_isolated(circuit, group):
        if not measured.has_terms_only:
            is_precise = most_photons(measured) is not None
        else:
            total = photons.click_probability(measured, clicks.tolist())
            is_precise = total.noise < _SEVERE * EPSILON * total.value
        if is_precise:
            return group, Conditioning.PROBABILITY
    if not clicks[0]:
        dark = group[: int(np.argmax(np.append(clicks, 1)))]
        view, counts = _counted(circuit, dark)
        vacuum = Probe("count", 2 * len(dark), counts[None])
        return dark, Conditioning.COUNTED_TERMS if view.has_terms_only else route(view, vacuum)
    return group[:1], _for_a_click(circuit, group[0], is_last=clicks.sum() == 1)


def _for_a_click(circuit: Circuit, index: int, is_last: bool) -> Conditioning | Route:
    view, mode = _counted(circuit, [index])[0], circuit.view(circuit.observed_rows([index]))
    chance = max(1 - photons.dark_probability(mode), EPSILON)
    cancellation = 2 / chance * math.exp(sum(source.density.log_mass for source in view.sources))
    is_long = any(source.density.degree >= _LONG_HISTORY for source in view.sources)
    is_harmful = cancellation > _MILD or is_long
    otherwise = Conditioning.COUNTED_TERMS if view.has_terms_only else Conditioning.COMPLEMENT
    may_gather = is_harmful and chance >= _RARE and not circuit.limits.is_below_rounding
    if may_gather and _leaves_one_mode(view):
        # Re-expanding has absolute errors, which later clicks magnify more than those of a sum.
        allowed, otherwise = _LARGE / 4 * (chance < _COMMON), Conditioning.GATHERED
    elif is_harmful or (view.sources and most_photons(mode) is not None):
        is_fine = circuit.limits.is_below_rounding and not view.has_terms_only
        allowed = math.inf if cancellation > _SEVERE or is_fine else _HUGE
    else:
        # Rare clicks to come will need sums anyway, which are cheaper on one term than on two.
        allowed = _SMALL * (chance < _RARE and not is_last)
    probe = as_counts(mode) if allowed else None
    chosen = probe and route(view, probe)
    return chosen if chosen and chosen.size <= allowed else otherwise


def _leaves_one_mode(view: View) -> bool:
    """Whether a click on the first mode changes a few terms in no more than one plane."""
    terms = math.prod(source.density.term_count for source in view.sources)
    if terms > _FEW_TO_GATHER or not all(s.density.has_real_covariances for s in view.sources):
        return False
    return bool(Layout(view, Probe("count", 2), is_optional=True).transfer.shape[1] <= 2)


def drawn_from_one_table(circuit: Circuit) -> list[int] | None:
    """The open counts after the earlier ones that bear on them, if all their patterns are few."""
    opened = [index for index, seen in enumerate(circuit.observations) if seen.values is None]
    kind = circuit.observations[opened[0]].kind
    if kind == "dyne":
        return None
    group = circuit.linked(circuit.observed_rows(opened)) + opened
    rows = circuit.observed_rows(group)
    if (
        any(circuit.observations[index].kind != kind for index in group)
        or np.ptp(circuit.offset[rows], axis=1).any()
    ):
        return None
    return None if most_photons(circuit.view(rows), _SMALL * circuit.shots) is None else group


def _counts_jointly(circuit: Circuit, earlier: Sequence[int], rows: Sequence[int]) -> bool:
    """Whether one distribution for these modes costs less than conditioning on the earlier ones."""
    view = circuit.view(rows)
    if not view.has_terms_only:
        return False
    if circuit.observations[earlier[0]].kind == "click":
        if any(circuit.observations[index].selected for index in earlier):
            return False
        # Clicks cancel as they add up, and leave little to carry if few other rows share them.
        others = np.delete(circuit.correlated(rows), rows).sum()
        return bool(
            circuit.outcomes(earlier).sum(axis=1).max() < _FEW_CLICKS or not 0 < others <= 2
        )
    return bool((circuit.outcomes(earlier) + 1.0).prod(axis=1).max() ** 2 <= _SMALL_TABLE)


def for_drawing(circuit: Circuit, earlier: Sequence[int], index: int) -> Drawing:
    """How to draw observation ``index``, on which the observations ``earlier`` bear."""
    kind = circuit.observations[index].kind
    alike = all(circuit.observations[i].kind == kind for i in earlier)
    if earlier and circuit.has_one_history:
        is_a_slice = len(earlier) == 1 and circuit.observations[earlier[0]].is_sampled
        if not alike or (kind == "dyne" and not (is_a_slice and is_wide(circuit))):
            return Drawing.AFTER_SETTLING
    if not alike:
        return Drawing.BY_HISTORY
    rows = circuit.observed_rows([*earlier, index])
    if kind != "dyne":
        is_displaced = np.ptp(circuit.offset[rows], axis=1).any()
        if is_displaced:
            return Drawing.BY_HISTORY
        if not earlier or _counts_jointly(circuit, earlier, rows):
            return Drawing.JOINTLY
        return Drawing.AFTER_SETTLING if circuit.has_one_history else Drawing.BY_HISTORY
    is_selected = any(circuit.observations[i].selected for i in earlier)
    sums_terms = is_selected or len(rows) > 2
    if sums_terms and joint_view(circuit, rows, is_selected).size > _BATCH_TERMS:
        return Drawing.BY_HISTORY
    return Drawing.JOINTLY


def joint_view(circuit: Circuit, rows: Sequence[int], is_selected: bool) -> View:
    """The centred rows of a joint draw. After a selected outcome every term may matter."""
    view = circuit.view(rows)
    view = view.shifted(-view.offset)
    return view.projected() if len(rows) > 2 and not is_selected else view
