"""The choice of method for each measurement, from the circuit's rows and estimated cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum, auto
from itertools import groupby

import numpy as np

from ..circuit.circuit import EXPANDABLE, Circuit
from ..circuit.view import View

_MAX_OPEN = 12  # Past this many observations, their rows slow every gate down.
_BATCH_TERMS = 400_000  # Past this, conditioning each shot is quicker than summing for each.
_GAIN_FROM_PAIRING = 100  # Of two sources' product, only the pairs near the outcome are formed.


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
    return size > EXPANDABLE * (1 if len(seen) > 2 else _GAIN_FROM_PAIRING)


def is_overdue(circuit: Circuit, drawn: int) -> bool:
    """Whether conditioning on the first ``drawn`` observations has been put off long enough."""
    return drawn > _MAX_OPEN and circuit.has_one_history


def _is_isolated(circuit: Circuit, group: Sequence[int]) -> bool:
    rows = circuit.observed_rows(group)
    return not np.delete(circuit.correlated(rows), rows).any()


def for_conditioning(circuit: Circuit, waiting: Sequence[int]) -> tuple[list[int], Conditioning]:
    """The first of the observations ``waiting`` that are taken together, and by which method."""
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
    if all(circuit.held[index].density.is_white for index in sources):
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
