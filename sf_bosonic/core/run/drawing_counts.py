"""Drawing one mode's photon number or click, given those drawn on the modes before it."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..basics.errors import ImpossibleOutcomeError, warn_if_imprecise
from ..basics.limits import Limits
from ..basics.linalg import equal_rows
from ..model.view import CANCELLATION, View
from ..readouts import photons
from ..terms import counting
from ..terms.mixture import Mixture
from ..terms.resampling import as_mixture

_FOLLOWED_TO = 1e-9  # A tail with less of the probability is given to the last number before it.


def draw(view: View, given: Array, uniforms: Array, clicks: bool) -> Array:
    """Outcomes of the last mode of ``view``, when the others gave ``given[shot]``."""
    if view.dim == 2:
        return _inverted(_first_table(view, clicks), uniforms)
    both = as_mixture(view), as_mixture(view.mapped(np.eye(view.dim)[:-2]))
    outcomes = np.empty(len(uniforms), int)
    for group in equal_rows(given):
        prefix, own = given[group[0]].tolist(), uniforms[group]
        outcomes[group] = _inverted(
            _table_after(*both, prefix, clicks, own.max(), view.limits), own
        )
    return outcomes


def from_one_table(view: View, given: Array, rng: np.random.Generator, clicks: bool) -> list[Array]:
    """Outcomes of all modes after those that gave ``given[shot]``, where few photons are shared."""
    distribution = photons.finite_distribution(view)
    assert distribution is not None
    patterns, probabilities = distribution
    patterns = np.minimum(patterns, 1) if clicks else patterns
    noise = sum(source.density.rounding for source in view.sources) ** 2
    drawn, known = np.zeros((len(given), view.dim // 2), int), given.shape[1]
    drawn[:, :known] = given
    # Groups of shots, each with the patterns that start as its outcomes do.
    groups = [(np.arange(len(given)), np.arange(len(patterns)))]
    for mode, column in enumerate(drawn.T):
        uniforms, parted = rng.random(len(given) * (mode >= known)), []
        for shots, own in groups:
            table = np.cumsum(np.bincount(patterns[own, mode], probabilities[own], 1))
            if not table[-1] > noise:
                raise _impossible(drawn[shots[0], :mode].tolist())
            if mode >= known:
                column[shots] = _inverted(table / table[-1], uniforms[shots])
            for count in np.unique(column[shots]):
                parted.append((shots[column[shots] == count], own[patterns[own, mode] == count]))
        groups = parted
    return list(drawn.T[known:])


def _inverted(table: Array, uniforms: Array) -> Array:
    return np.asarray(np.minimum(np.searchsorted(table, uniforms, "right"), len(table) - 1))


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
