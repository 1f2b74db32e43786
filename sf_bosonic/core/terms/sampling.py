"""Drawing from a density by inverting its cumulative distribution, one coordinate at a time.

The density is tabulated finely enough that a ninth-degree polynomial through neighbouring points
is right to about 1e-7. Unlike rejection, this costs the same however strongly terms cancel.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft
from scipy.ndimage import correlate1d

from ..._arrays import Array
from ...kernels.scanlines import scan
from ..basics.errors import ImpossibleOutcomeError
from ..model.view import View
from ..readouts.densities import scan_terms
from ..readouts.fourier import bandwidth, support
from ..readouts.methods import series_if_cheaper
from .mixture import Mixture
from .resampling import Sampling

_LEAST_SLOPE = 0.05  # Keeps Newton's steps finite at a node of the density.
_WORTH_A_SERIES = 200  # Fewer terms are summed for each shot sooner.
_NODES = np.arange(-4, 6)
_BASIS = np.array(
    [
        polynomial.polyfromroots(others) / np.prod(node - others)
        for node in _NODES
        for others in [_NODES[node != _NODES]]
    ]
)
_POWERS = np.arange(1, len(_NODES) + 1)
_CELL_MASS = (_BASIS / _POWERS).sum(axis=1)
_TAIL_DEPTH = 30.0  # Tails below exp(-30) are never drawn in practice.
_TABLE_STEP = 0.18  # In widths of a term, for the precision above.
_BLOCK = 1_000_000  # Table entries formed at a time.


def _invert(tables: Array, uniforms: Array) -> Array:
    """Quantiles, in grid steps, of one table for all ``uniforms`` or of one table for each."""
    masses = np.maximum(correlate1d(tables, _CELL_MASS, axis=1, mode="constant", origin=-1), 0)
    cumulative = np.cumsum(masses, axis=1)
    if not np.all(cumulative[:, -1] > 0):
        raise ImpossibleOutcomeError("an earlier post-selection has zero probability in some shots")
    targets = (1 - uniforms) * cumulative[:, -1]
    if len(tables) == 1:
        line, cell = np.zeros(1, np.intp), np.searchsorted(cumulative[0], targets)
    else:
        line, cell = np.arange(len(tables)), (cumulative < targets[:, None]).sum(axis=1)
    mass = masses[line, cell]
    targets = np.clip(targets - cumulative[line, cell] + mass, 0, mass)
    neighbours = tables[line[:, None], np.clip(cell[:, None] + _NODES, 0, tables.shape[1] - 1)]
    density = _BASIS.T @ neighbours.T
    integral = density / _POWERS[:, None]

    fraction = targets / mass
    powers = np.ones_like(density)
    for _ in range(4):
        for degree in range(1, len(powers)):
            np.multiply(powers[degree - 1], fraction, out=powers[degree])
        miss = np.einsum("ds,ds->s", integral, powers) * fraction - targets
        slope = np.maximum(np.einsum("ds,ds->s", density, powers), _LEAST_SLOPE * mass)
        fraction = np.clip(fraction - miss / slope, 0, 1)
    quantiles: Array = cell + fraction
    return quantiles


def _grid(view: View, depth: float) -> tuple[float, float, int]:
    """Start, step and size of a table along the last row."""
    low, high = support(view.mapped(np.eye(view.dim)[-1:]), depth)[:, 0]
    step = 0.5 / float(bandwidth(view, 4.0)[-1])
    size = math.ceil((high - low) / step) + 1
    view.limits.reserve(size, 64, "table entries")
    return float(low), step, size


def draw(view: View, given: Array, uniforms: Array, unlikely: bool = False) -> Array:
    """Samples of the last row, when the rows before it have the values ``given[shot]``.

    ``unlikely`` says that those values were chosen, not drawn, so no term may be dropped.
    """
    series = None if unlikely else series_if_cheaper(view)
    if not (series or unlikely) and view.dim == 2 and view.size > _WORTH_A_SERIES:
        # With more shots than the density has independent lines, those are all it takes.
        plane = Sampling(view)
        series = plane.series() if 2 * plane.shape[0] < len(uniforms) else None
    if series and view.dim == 1:
        start, step, table = series.tabulated(8)
        return start + step * _from_one_table(table[None], uniforms)
    if series:
        start, step, size = _grid(view, _TAIL_DEPTH)
    else:
        mixture = view.all_terms() if unlikely else view.expanded()
        start, step, size = _term_grid(mixture, given, view)
        terms, log_height = scan_terms(mixture)
    points = start + step * np.arange(size)
    if view.dim == 1:
        table = scan(terms, np.zeros((1, 0)), points, log_height)
        return start + step * _from_one_table(table, uniforms)

    samples = np.empty(len(uniforms))
    given = np.broadcast_to(given, (len(uniforms), view.dim - 1))
    count = max(2, _BLOCK // size)
    for first in range(0, len(uniforms), count):
        block = slice(first, first + count)
        lines = given[block]
        tables = series.on_grid(lines[:, 0], points) if series else scan(terms, lines, points, None)
        samples[block] = _invert(tables, uniforms[block])
    return start + step * samples


def from_lattice(places: Array, weights: Array, width: float, uniforms: Array) -> Array:
    """Samples of Gaussians of one ``width`` on even ``places``, which end in empty margins."""
    step = float(places[-1] - places[0]) / (len(places) - 1)
    points = math.ceil(step / (width * _TABLE_STEP))
    spectrum = fft.rfft(weights)
    spectrum *= np.exp(-0.5 * (2 * np.pi * width * fft.rfftfreq(len(weights), step)) ** 2)
    table = fft.irfft(spectrum, points * len(weights))
    return float(places[0]) + step / points * _from_one_table(table[None], uniforms)


def _from_one_table(table: Array, uniforms: Array) -> Array:
    blocks = np.array_split(uniforms, len(uniforms) // 8_000 + 1)
    return np.concatenate([_invert(table, block) for block in blocks])


def _term_grid(mixture: Mixture, given: Array, view: View) -> tuple[float, float, int]:
    """A table that covers every term's peak along the last row, wherever ``given`` moves it."""
    log_masses, centres, spreads = mixture.envelope
    precisions = np.linalg.inv(spreads)
    pull = -precisions[:, -1, :-1] / precisions[:, -1, -1:]
    middles = centres[:, -1] - (pull[mixture.cov_index] * centres[:, :-1]).sum(axis=1)
    moves = np.zeros((2, len(spreads)))
    if view.dim > 1:
        # Against the heaviest term's pull the range is exact; the others add a safe margin.
        main = pull[mixture.cov_index[np.argmax(log_masses)]]
        slack = np.abs(pull - main) @ np.abs(given).max(axis=0)
        moves = np.array([(given @ main).min() - slack, (given @ main).max() + slack])
    depths = np.maximum(log_masses, 0) + _TAIL_DEPTH
    reach = np.sqrt(2 * depths / precisions[mixture.cov_index, -1, -1])
    low = float((middles + moves[0, mixture.cov_index] - reach).min())
    high = float((middles + moves[1, mixture.cov_index] + reach).max())

    sharpness = np.linalg.inv(mixture.covs.real)
    fringes = mixture.per_term(sharpness, mixture.means.imag)
    heights = mixture.log_weights.real + 0.5 * (fringes * mixture.means.imag).sum(axis=1)
    limits = np.sqrt(2 * (np.maximum(heights, 0) + 4) * sharpness[mixture.cov_index, -1, -1])
    step = 0.5 / float((np.abs(fringes[:, -1]) + limits).max())
    size = math.ceil((high - low) / step) + 1
    view.limits.reserve(size, 128, "table entries")
    return low, step, size
