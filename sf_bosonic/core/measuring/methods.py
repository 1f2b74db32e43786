"""The choice of method for each measurement, from the circuit's rows and estimated cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum, auto
from itertools import groupby

import numpy as np

from ..circuit.axes import MAX_SOURCES
from ..circuit.circuit import EXPANDABLE, Circuit
from ..circuit.view import View
from ..sources.gridded import Gridded, is_real_and_white
from . import by_axis

_MAX_OPEN = 12  # Past this many observations, their rows slow every gate down.
_BATCH_TERMS = 400_000  # Past this, conditioning each shot is quicker than summing for each.
_GAIN_FROM_PAIRING = 100  # Of two sources' product, only the pairs near the outcome are formed.
_WORTH_AXES = 20_000  # Smaller products are paired as quickly, and stay exact term for term.
_WORTH_WAITING = 10**7  # Pairing this many terms costs more than keeping their rows open.
_LATTICE_FLOOR = 1e-15  # Below this tolerance only the terms themselves are precise enough.
_MAX_GROUP = 6  # Outcomes taken together; a CX with sampled squeezers and its detector give three.


class Conditioning(Enum):
    """Ways to condition on a group of observations."""

    GAUSSIAN = auto()  # The rows see no source.
    DENSITY = auto()  # No other row depends on them, so only their density is needed.
    WHITE_PAIRS = auto()  # Only the pairs of terms near the outcome are formed.
    ALL_TERMS = auto()  # Every term of the product is conditioned.
    PROBABILITY = auto()  # As DENSITY, for counts and clicks.
    COUNTED_TERMS = auto()  # As ALL_TERMS, for counts and clicks.


class Drawing(Enum):
    """What to do about the earlier outcomes that bear on the next draw."""

    JOINTLY = auto()  # Draw from a slice of the joint distribution.
    AFTER_SETTLING = auto()  # Condition on them first.
    BY_HISTORY = auto()  # Part the shots, and then choose again.


def is_wide(circuit: Circuit) -> bool:
    """Whether drawn observations see a product too large to be formed unasked."""
    drawn = [index for index, seen in enumerate(circuit.observations) if seen.values is not None]
    seen = circuit.seen_by(circuit.observed_rows(drawn))
    size = math.prod(circuit.held[index].density.size for index in seen)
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
    needs_terms = circuit.limits.tolerance < _LATTICE_FLOOR and size < _WORTH_WAITING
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


def is_overdue(circuit: Circuit, drawn: int) -> bool:
    """Whether conditioning on the first ``drawn`` observations has been put off long enough."""
    return drawn > _MAX_OPEN and circuit.has_one_history


def _is_isolated(circuit: Circuit, group: Sequence[int]) -> bool:
    rows = circuit.observed_rows(group)
    return not np.delete(circuit.correlated(rows), rows).any()


def for_conditioning(
    circuit: Circuit, waiting: Sequence[int]
) -> tuple[list[int], Conditioning | by_axis.Plan]:
    """The first of the observations ``waiting`` that are taken together, and by which method."""
    plan = on_axes(circuit, waiting)
    if plan is not None:
        return plan.group, plan
    kind, alike = next(groupby(waiting, lambda index: circuit.observations[index].kind))
    group = list(alike)
    if kind != "dyne":
        linked = circuit.linked(circuit.observed_rows(group[:1]))
        group = [index for index in group if index in linked]
        isolated = _is_isolated(circuit, group)
        return group, Conditioning.PROBABILITY if isolated else Conditioning.COUNTED_TERMS
    is_pair = len(group) == 2 and is_wide(circuit) and _is_isolated(circuit, group)
    if is_pair and circuit.seen_by(circuit.observed_rows(group)):
        return group, Conditioning.DENSITY
    group = group[:1]
    sources = circuit.seen_by(circuit.observed_rows(group))
    if not sources:
        return group, Conditioning.GAUSSIAN
    if _is_isolated(circuit, group):
        return group, Conditioning.DENSITY
    densities = (circuit.held[index].density for index in sources)
    if all(density.is_white or isinstance(density, Gridded) for density in densities):
        return group, Conditioning.WHITE_PAIRS
    return group, Conditioning.ALL_TERMS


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
        return Drawing.BY_HISTORY if is_displaced else Drawing.JOINTLY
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
