"""When a homodyne outcome is drawn or conditioned on one axis at a time, by :mod:`by_axis`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..model.circuit import Circuit
from ..model.jobs import Retry
from ..model.observed import Observed
from ..model.routing import Plan, taken_if
from . import by_axis
from .axes import MAX_SOURCES
from .by_axis import Step
from .density import Gridded

_WORTH_AXES = 20_000  # Smaller products are paired as quickly, and stay exact term for term.
_WORTH_WAITING = 10**7  # Past this many terms, it pays to wait for a partner outcome.
_MAX_GROUP = 6  # Outcomes taken together; a CX with sampled squeezers and its detector give three.


def _real_product(circuit: Circuit, observations: Sequence[int]) -> tuple[list[int], int]:
    """The sources that homodyne rows see, and their product's size if it may have axes, else 0."""
    if any(circuit.observations[index].kind != "dyne" for index in observations):
        return [], 0
    sources = circuit.seen_by(circuit.observed_rows(observations))
    densities = [circuit.held[index].density for index in sources]
    if len(sources) > MAX_SOURCES or not all(each.is_real_and_white for each in densities):
        return sources, 0
    size = math.prod(density.size for density in densities)
    if any(isinstance(density, Gridded) for density in densities):
        return sources, max(size, _WORTH_AXES)
    needs_terms = circuit.limits.is_below_rounding and size < _WORTH_WAITING
    return sources, 0 if needs_terms else size


def _step(circuit: Circuit, waiting: Sequence[int], least: int = _WORTH_AXES) -> Step | None:
    """A step for the first of ``waiting``, with the fewest later ones needed to find two axes."""
    group, partners = list(waiting[:1]), None
    while group:
        sources, size = _real_product(circuit, group)
        if size < least:
            return None
        step = by_axis.step_for(circuit, group, sources)
        if step is not None or len(waiting) == 1:
            return step
        if partners is None:
            linked = circuit.linked(circuit.observed_rows(group))
            partners = [index for index in waiting[1:] if index in linked][: _MAX_GROUP - 1]
        group = [*group, partners.pop(0)] if partners else []
    return None


@taken_if(lambda circuit, waiting: _real_product(circuit, waiting[:1])[1] >= _WORTH_AXES)
def condition(circuit: Circuit, waiting: list[int]) -> list[int] | None:
    """On the first observation, with any that it needs, such as the rest of a Bell measurement."""
    step = _step(circuit, waiting, least=2)
    return by_axis.condition(circuit, step) if step else None


def condition_early(circuit: Circuit) -> Plan[list[int]] | None:
    """Condition on the newest outcome now, before later gates mix its axes."""
    newest = [len(circuit.observations) - 1]
    if not circuit.has_one_history or _real_product(circuit, newest)[1] < _WORTH_AXES:
        return None
    return condition(circuit, circuit.linked(circuit.observed_rows(newest)))


def _suits_drawing(circuit: Circuit, earlier: list[int], index: int, _: object) -> bool:
    if earlier:
        sizes = (_real_product(circuit, group)[1] for group in (earlier[:1], earlier))
        return circuit.has_one_history and any(size >= _WORTH_AXES for size in sizes)
    return any(isinstance(density, Gridded) for density in Observed(circuit, [index]).densities)


@taken_if(_suits_drawing)
def draw(
    circuit: Circuit, earlier: list[int], index: int, rng: np.random.Generator
) -> Array | Retry | None:
    """Condition on some of ``earlier`` if they have axes by themselves, and else draw."""
    if earlier and not circuit.has_one_history:
        return None
    if earlier and (step := _step(circuit, earlier)):
        by_axis.condition(circuit, step)
        return Retry.AGAIN
    sources, size = _real_product(circuit, [*earlier, index])
    step = by_axis.step_for(circuit, earlier, sources, index) if size > 1 else None
    if step is None:
        return None
    (row,) = circuit.observed_rows([index])
    return np.asarray(circuit.offset[row] + by_axis.drawn(circuit, step, rng.random(circuit.shots)))


def takes_all(circuit: Circuit, group: list[int]) -> bool:
    """Whether these observations would be conditioned on in one step."""
    step = _step(circuit, group)
    return step is not None and step.group == group


def without_unfinished(circuit: Circuit, overdue: Sequence[int]) -> list[int]:
    """``overdue``, less outcomes such as the first of a Bell measurement, which await a partner."""

    def is_unfinished(index: int) -> bool:
        if _real_product(circuit, [index])[1] <= _WORTH_WAITING:
            return False
        linked = circuit.linked(circuit.observed_rows([index]))
        if not _real_product(circuit, linked)[1] or Observed(circuit, linked).is_isolated:
            return False
        return _step(circuit, [each for each in linked if each in overdue]) is None

    return [index for index in overdue if not is_unfinished(index)]
