"""Drawing one mode's photon number or click, given those drawn on the modes before it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays import Array
from ..basics.errors import ImpossibleOutcomeError, warn_if_imprecise
from ..basics.limits import Limits
from ..basics.linalg import equal_rows
from ..circuit.view import CANCELLATION, View
from ..readouts import counting, photons
from ..readouts.resampling import as_mixture
from ..sources.mixture import Mixture

_FOLLOWED_TO = 1e-9  # A tail with less of the probability is given to the last number before it.


def draw(view: View, given: Array, uniforms: Array, clicks: bool) -> Array:
    """Outcomes of the last mode of ``view``, when the others gave ``given[shot]``."""
    groups = equal_rows(given)
    prefixes = [given[group[0]].tolist() for group in groups]
    if view.dim == 2:
        tables = [_first_table(view, clicks)]
    elif view.has_terms_only:
        both = as_mixture(view), as_mixture(view.mapped(np.eye(view.dim)[:-2]))
        tables = [
            _table_after(*both, prefix, clicks, uniforms[group].max(), view.limits)
            for prefix, group in zip(prefixes, groups, strict=True)
        ]
    else:
        tables = list(_tables_of_few_photons(view, prefixes, clicks))
    outcomes = np.empty(len(uniforms), int)
    for group, table in zip(groups, tables, strict=True):
        outcomes[group] = np.minimum(
            np.searchsorted(table, uniforms[group], "right"), len(table) - 1
        )
    return outcomes


def _tables_of_few_photons(view: View, prefixes: list[list[int]], clicks: bool) -> Iterator[Array]:
    """Cumulative probabilities after each prefix, from one list of all patterns."""
    distribution = photons.finite_distribution(view)
    assert distribution is not None
    patterns, probabilities = distribution
    patterns = np.minimum(patterns, 1) if clicks else patterns
    rows = {tuple(patterns[own[0], :-1]): own for own in equal_rows(patterns[:, :-1])}
    for prefix in prefixes:
        own = rows.get(tuple(prefix), np.zeros(0, int))
        table = np.cumsum(np.bincount(patterns[own, -1], probabilities[own], 1))
        if not table[-1] > sum(source.density.rounding for source in view.sources) ** 2:
            raise _impossible(prefix)
        yield table / table[-1]


def _impossible(prefix: list[int]) -> ImpossibleOutcomeError:
    return ImpossibleOutcomeError(f"the earlier outcomes {prefix} have zero probability")


def _first_table(view: View, clicks: bool) -> Array:
    if clicks:
        return np.array([photons.dark_probability(view), 1.0])
    table = np.cumsum(photons.total_distribution(view))
    return np.asarray(table / table[-1])


def _table_after(
    mixture: Mixture, before: Mixture, prefix: list[int], clicks: bool, reach: float, limits: Limits
) -> Array:
    """Cumulative probabilities of the next count after ``prefix``, as far as ``reach``."""
    if clicks:
        total = counting.probability(before, counting.click_operator(prefix, limits), limits)
    else:
        total = counting.pattern_probability(before, prefix, limits)
    if not total.is_resolved:
        raise _impossible(prefix)
    warn_if_imprecise(total.noise / total.value, CANCELLATION)
    if clicks:
        dark = counting.probability(mixture, counting.click_operator([*prefix, 0], limits), limits)
        return np.array([dark.number / total.number, 1.0])
    size = 3
    while True:
        table = np.cumsum(
            np.maximum(counting.probabilities_after(mixture, prefix, size, limits), 0)
        )
        if table[-1] > min(reach, 1 - _FOLLOWED_TO - 4 * total.noise / total.value) * total.number:
            return np.asarray(table / total.number)
        size += (size + 1) // 2
