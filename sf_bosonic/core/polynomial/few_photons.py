"""Kets behind passive optics and loss, whose possible patterns of photons are few enough to list.

These add no photons, so ``p(n) = <n|rho|n>`` up to the kets' total is the whole distribution.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ..._arrays import Array
from ..basics.estimate import Estimate
from ..basics.powers import powers
from ..model.circuit import Circuit
from ..model.outcomes import Probe
from ..model.routing import SMALL, Plan
from ..model.view import View
from ..readouts.sampling import after_the_impossible, inverted
from . import ket_route, physical
from .elements import Elements, of_kets
from .ket_route import LARGEST_TABLE

Distribution = tuple[Array, Array]
"""Every possible pattern in lexical order, and its probability."""
_Result = TypeVar("_Result")


def distribution_of(view: View, largest: float = math.inf) -> Callable[[], Distribution] | None:
    """A function that computes the table, if there is one of at most ``largest`` amplitudes."""
    route = ket_route.planned(view, Probe("count", view.dim)) if view.sources else None
    if route is None or not route.is_passive:
        return None
    most = sum(source.density.degree for source in view.sources)
    shape = [most + 1] * (view.dim // 2)

    def make() -> Distribution:
        values = physical.elements(view, shape, None, most) if physical.suits(view) else None
        if values is None:
            values = of_kets(route, Elements(view, shape, None, most))[0]
        return powers(shape, most, view.limits).patterns, np.maximum(values.real, 0)

    return make if route.open_size(shape, most) <= min(largest, LARGEST_TABLE) else None


def _from_table(view: View, use: Callable[[Array, Array], _Result]) -> Plan[_Result] | None:
    make = distribution_of(view)
    return make and Plan(lambda: use(*make()), at_once=True)


def all_probabilities(view: View, cutoff: int) -> Plan[Array] | None:
    def use(patterns: Array, probabilities: Array) -> Array:
        inside, result = patterns.max(axis=1) < cutoff, np.zeros([cutoff] * (view.dim // 2))
        result[tuple(patterns[inside].T)] = probabilities[inside]
        return result

    return _from_table(view, use)


def click_probability(view: View, clicks: Sequence[int]) -> Plan[Estimate] | None:
    """The sum over the patterns that give these clicks, in which nothing cancels."""

    def use(patterns: Array, probabilities: Array) -> Estimate:
        value = float(probabilities[((patterns > 0) == clicks).all(axis=1)].sum())
        return Estimate(value, 0.0, view.rounding * (view.rounding + math.sqrt(value)))

    return _from_table(view, use)


def number_product(view: View) -> Plan[tuple[float, float]] | None:
    def use(patterns: Array, probabilities: Array) -> tuple[float, float]:
        values = patterns.prod(axis=1, dtype=float)
        mean = float(probabilities @ values)
        return mean, float(probabilities @ (values - mean) ** 2)

    return _from_table(view, use)


def draw(circuit: Circuit, is_first: bool, rng: np.random.Generator) -> Plan[list[Array]] | None:
    """All of a measurement's counts or clicks, given the earlier ones that bear on them."""
    kind = circuit.observations[-1].kind
    if kind == "dyne" or not is_first:
        return None
    opened = list(range(circuit.next_to_draw(), len(circuit.observations)))
    earlier = circuit.linked(circuit.observed_rows(opened))
    rows = circuit.observed_rows(earlier + opened)
    if any(circuit.observations[i].kind != kind for i in earlier) or circuit.varies_by_shot(rows):
        return None
    view, given = circuit.view(rows), circuit.outcomes(earlier).astype(int)
    make = distribution_of(view, SMALL * circuit.shots)
    return make and Plan(lambda: _drawn(view, make(), given, rng, kind == "click"), at_once=True)


def _drawn(
    view: View, distribution: Distribution, given: Array, rng: np.random.Generator, clicks: bool
) -> list[Array]:
    patterns, probabilities = distribution
    patterns = np.minimum(patterns, 1) if clicks else patterns
    noise = view.rounding**2
    drawn, known = np.zeros((len(given), view.dim // 2), int), given.shape[1]
    drawn[:, :known] = given
    # Groups of shots, each with the patterns that start as its outcomes do.
    groups = [(np.arange(len(given)), np.arange(len(patterns)))]
    for mode, column in enumerate(drawn.T):
        uniforms, split = rng.random(len(given) * (mode >= known)), []
        for shots, fits in groups:
            cdf = np.cumsum(np.bincount(patterns[fits, mode], probabilities[fits], 1))
            if not cdf[-1] > noise:
                raise after_the_impossible(drawn[shots[0], :mode].tolist())
            if mode >= known:
                column[shots] = inverted(cdf / cdf[-1], uniforms[shots])
            for count in np.unique(column[shots]):
                split.append((shots[column[shots] == count], fits[patterns[fits, mode] == count]))
        groups = split
    return list(drawn.T[known:])
