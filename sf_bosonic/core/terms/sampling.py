"""Drawing one outcome given earlier ones, from the Gaussian terms of their joint distribution.

``p(x | earlier)`` is proportional to ``sum_k w_k G(earlier, x; m_k, V_k)``, which is tabulated in x
for :mod:`..readouts.sampling` to invert.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ...kernels.scanlines import scan
from ..basics.errors import warn_if_imprecise
from ..basics.limits import Limits
from ..basics.linalg import equal_rows
from ..basics.work import spend
from ..model.routing import always
from ..model.view import CANCELLATION, View
from ..readouts.sampling import TAIL_DEPTH, Grid, after_the_impossible, from_tables, inverted
from . import counting
from .densities import WORK_PER_LINE, scan_terms
from .expansion import all_terms, expanded
from .mixture import Mixture
from .resampling import as_mixture

_FOLLOWED_TO = 1e-9  # A tail with less of the probability is given to the last number before it.


@always
def value(view: View, given: Array, uniforms: Array, is_selected: bool) -> Array:
    """A homodyne outcome. After a selected value, which may be rare, no term is dropped."""
    mixture = all_terms(view) if is_selected else expanded(view)
    grid, (terms, log_height) = _term_grid(mixture, given, view), scan_terms(mixture)
    scale = log_height if view.dim == 1 else None
    spend(len(mixture) * (len(uniforms) if view.dim > 1 else 1) * WORK_PER_LINE)
    return from_tables(lambda lines, x: scan(terms, lines, x, scale), grid, given, uniforms)


def _term_grid(mixture: Mixture, given: Array, view: View) -> Grid:
    """A grid that covers every term's conditional peak in the last row, for all ``given``."""
    log_masses, centres, spreads = mixture.envelope
    precisions = np.linalg.inv(spreads)
    regression = -precisions[:, -1, :-1] / precisions[:, -1, -1:]
    middles = centres[:, -1] - (regression[mixture.cov_index] * centres[:, :-1]).sum(axis=1)
    moves = np.zeros((2, len(spreads)))
    if view.dim > 1:
        # Peaks move linearly with ``given``: as the heaviest term's does, give or take ``slack``.
        main_slope = regression[mixture.cov_index[np.argmax(log_masses)]]
        slack = np.abs(regression - main_slope) @ np.abs(given).max(axis=0)
        moves = np.array([(given @ main_slope).min() - slack, (given @ main_slope).max() + slack])
    depths = np.maximum(log_masses, 0) + TAIL_DEPTH
    reach = np.sqrt(2 * depths / precisions[mixture.cov_index, -1, -1])
    low = float((middles + moves[0, mixture.cov_index] - reach).min())
    high = float((middles + moves[1, mixture.cov_index] + reach).max())

    sharpness = np.linalg.inv(mixture.covs.real)
    fringes = mixture.per_term(sharpness, mixture.means.imag)
    heights = mixture.log_weights.real + 0.5 * (fringes * mixture.means.imag).sum(axis=1)
    bandwidths = np.sqrt(2 * (np.maximum(heights, 0) + 4) * sharpness[mixture.cov_index, -1, -1])
    step = 0.5 / float((np.abs(fringes[:, -1]) + bandwidths).max())
    size = math.ceil((high - low) / step) + 1
    view.limits.reserve(size, 128, "table entries")
    return low, step, size


@always
def count(view: View, given: Array, uniforms: Array, clicks: bool) -> Array | None:
    """A photon number or click on the last mode, when the others gave ``given[shot]``."""
    if view.dim == 2:
        return None
    both = as_mixture(view), as_mixture(view.mapped(np.eye(view.dim)[:-2]))
    outcomes = np.empty(len(uniforms), int)
    for group in equal_rows(given):
        prefix, levels = given[group[0]].tolist(), uniforms[group]
        table = _table_after(*both, prefix, clicks, levels.max(), view.limits)
        outcomes[group] = inverted(table, levels)
    return outcomes


def _table_after(
    mixture: Mixture, before: Mixture, prefix: list[int], clicks: bool, reach: float, limits: Limits
) -> Array:
    """Cumulative probabilities of the next count after ``prefix``, as far as ``reach``."""
    if clicks:
        total = counting.of_clicks(before, prefix, limits)
    else:
        total = counting.pattern_probability(before, prefix, limits)
    if not total.is_resolved:
        raise after_the_impossible(prefix)
    warn_if_imprecise(total.noise / total.value, CANCELLATION)
    if clicks:
        dark = counting.of_clicks(mixture, [*prefix, 0], limits)
        return np.array([dark.number / total.number, 1.0])
    size = 3
    while True:
        probabilities = counting.probabilities_after(mixture, prefix, size, limits)
        table = np.cumsum(np.maximum(probabilities, 0))
        if table[-1] > min(reach, 1 - _FOLLOWED_TO - 4 * total.noise / total.value) * total.number:
            return np.asarray(table / total.number)
        size += (size + 1) // 2
