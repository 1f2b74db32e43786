"""Weights on a product of two lines of sites, as a matrix that carries its own error.

    W(x, y) = sum over i, j of  weights[i, j] G(x - x_i) G(y - y_j),  with unit Gaussians G.

Measurements act linearly on W, so they act on its error in the same way. A second matrix, of low
rank, models that error and passes through every step with the first (derived here). Outcomes then
magnify or damp it as they do the true error, where a bound would assume the worst in every round.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import correlate1d

from ..._arrays import Array
from ..basics.coincidence import distinct
from ..basics.linalg import EPSILON
from ..terms.mixture import Mixture

_SAFETY = 4.0  # The second matrix has the size of the error, but only roughly its shape.
_TAIL_SHARE = 0.125  # Of the tolerance, for each of the four tails.
_OLD_ERRORS = 6  # The error of earlier steps is compressed to this rank, to bound its cost.
_SAMPLES = 10  # Directions along which :func:`leading` samples a matrix: that rank, and spares.
_RIM = 40  # A truncated tail's error is placed on the outermost 1/40 of the sites that are kept.
_REACH = 4  # In the error estimate, a unit Gaussian is negligible past this many widths.
SAME_SITE = 1e-11  # Positions this close, in widths of a term, differ by rounding.
_FILLING = 8  # Terms lie on a grid if they fill at least one in this many of its sites.
_FEW_SITES = 200  # Up to this many on an axis, finding the rank of plain terms is quick.
_EDGE_OF_TERMS = 100  # A GKP state's cutoff drops a mass of up to about this many tolerances.

Pair = tuple[Array, Array]
"""A matrix as ``first.T @ second``, with a row of each for every unit of rank."""


@dataclass(frozen=True, eq=False)
class Table:
    """A matrix of ``weights`` on ``sites``, which ascend on each axis.

    Attributes:
        errors: a model of the weights' error, with its sign and position
        factors: the weights at a low rank, if they have one
        missing: mass that lies beyond the sites, and that ``errors`` leaves out
    """

    sites: tuple[Array, Array]
    weights: Array
    errors: Pair | None = None
    factors: Pair | None = None
    missing: float = 0.0

    @cached_property
    def masses(self) -> tuple[Array, Array]:
        """The absolute mass at each x and at each y."""
        sizes = np.abs(self.weights)
        return sizes @ np.ones(sizes.shape[1]), np.ones(len(sizes)) @ sizes

    @cached_property
    def log_masses(self) -> tuple[Array, Array]:
        first, second = (np.log(np.maximum(each, 1e-300)) for each in self.masses)
        return first, second

    @cached_property
    def error_mass(self) -> float:
        """``integral |error of W|``. Weights that alternate in sign within a width cancel in it."""
        if not self.errors:
            return self.missing
        first, second = map(_sampled, self.errors, self.sites)
        return float(np.abs(first.T @ second).sum()) + self.missing

    def disturbed(self, rng: np.random.Generator) -> Table:
        """With the last digits of its factors changed."""
        assert self.factors is not None
        first, second = (f * (1 + rng.uniform(-4, 4, f.shape) * EPSILON) for f in self.factors)
        return replace(self, weights=first.T @ second, factors=(first, second))

    def error_estimate(self, tolerance: float) -> float:
        """The error to report. A read-out may drop up to ``tolerance`` more."""
        return _SAFETY * self.error_mass + tolerance


def _sampled(rows: Array, sites: Array) -> Array:
    """``rows`` smoothed by a unit Gaussian and sampled a width apart, if the sites are finer."""
    gaps = np.diff(sites)
    if not gaps.size or gaps[0] > 1 or np.ptp(gaps) > SAME_SITE:
        return rows
    step, stride = gaps[0], round(1 / gaps[0])
    bell = np.exp(-0.5 * (step * np.arange(-_REACH * stride, _REACH * stride + 1)) ** 2)
    cells: Array = correlate1d(rows, bell * (stride / bell.sum()), mode="constant")[:, ::stride]
    return cells


def stacked(pairs: list[Pair]) -> Pair:
    """The sum of matrices."""
    return np.vstack([pair[0] for pair in pairs]), np.vstack([pair[1] for pair in pairs])


def tabulated(mixture: Mixture, tolerance: float, error: float) -> Table | None:
    """Real white terms that lie on a grid, with an error of mass ``error``; else None."""
    means = np.pad(mixture.means, ((0, 0), (0, 2 - mixture.dim)))
    (xs, rows), (ys, columns) = (distinct(axis, SAME_SITE) for axis in means.T)
    if len(xs) * len(ys) > _FILLING * len(mixture):
        return None
    weights = np.bincount(rows * len(ys) + columns, mixture.weights(), len(xs) * len(ys))
    weights, factors = weights.reshape(len(xs), len(ys)), None
    if min(weights.shape) <= _FEW_SITES:
        # The cutoff's ragged edge raises the rank, but only by parts as small as its own error.
        budget = min(error, _EDGE_OF_TERMS * tolerance) + 4 * mixture.rounding
        left, values, right = np.linalg.svd(weights, full_matrices=False)
        masses = values * np.abs(left).sum(axis=0) * np.abs(right).sum(axis=1)
        rank = max(int((np.cumsum(masses[::-1]) > budget).sum()), 1)
        factors, error = ((left * values).T[:rank], right[:rank]), error + masses[rank:].sum()
    return with_error(Table((xs, ys), weights, None, factors), error)


def with_error(table: Table, error: float) -> Table:
    """With an error of this mass, whose position is not known."""
    return replace(table, errors=_anywhere(table.masses, error))


def tidied(
    table: Table, tolerance: float, rounding: float, aliasing: float, unplaced: float
) -> tuple[Table, float]:
    """The table with its tails truncated and normalised; and its sum, which must be positive.

    The errors that are new to it, all relative to the sum, are its ``rounding``, the ``aliasing``
    of re-expansion, and an ``unplaced`` one that could lie anywhere.
    """
    budget = min(max(tolerance * _TAIL_SHARE, rounding), _TAIL_SHARE) * float(table.weights.sum())
    across, along = (_without_tails(masses, budget) for masses in table.masses)
    total = float(table.weights[across, along].sum())
    weights = table.weights[across, along] * (1 / total)
    masses = table.masses[0][across] / total, table.masses[1][along] / total

    rims, tails = _tails(table.weights[:, along], across)
    other_rims, other_tails = _tails(table.weights.T[:, across], along)
    noise = [_scattered(size, 1).T * (math.pi / 2 / size) for size in weights.shape]
    errors = [
        (rims, tails / total),
        (other_tails / total, other_rims),
        (noise[0] * (rounding + aliasing), noise[1]),
    ]
    if unplaced > rounding / _SAFETY:
        errors.append(_anywhere(masses, unplaced))
    if table.errors:
        first, second = table.errors[0][:, across] / total, table.errors[1][:, along]
        # Normalising W + E by its own sum leaves the error E - W sum(E), to first order.
        errors.append(leading((first, second), weights, -first.sum(axis=1) @ second.sum(axis=1)))
    result = Table((table.sites[0][across], table.sites[1][along]), weights, stacked(errors))
    vars(result)["masses"] = masses
    return result, total


def _without_tails(masses: Array, budget: float) -> slice:
    low, high = (int(each.cumsum().searchsorted(budget)) for each in (masses, masses[::-1]))
    return slice(low, len(masses) - high)


def _tails(weights: Array, kept: slice) -> Pair:
    """The error of truncating to ``kept``: each lost tail, placed on the nearest kept sites."""
    size = kept.stop - kept.start
    count = math.ceil(size / _RIM)
    rims = np.zeros((2, size))
    rims[0, :count] = weights[kept][:count].sum(axis=1)
    rims[1, -count:] = weights[kept][-count:].sum(axis=1)
    rims = np.abs(rims)
    rims[0, 0] += 1e-300
    rims[1, -1] += 1e-300
    tails = np.array([weights[: kept.start].sum(axis=0), weights[kept.stop :].sum(axis=0)])
    return rims / rims.sum(axis=1, keepdims=True), tails


def _anywhere(masses: tuple[Array, Array], error: float) -> Pair:
    """A model of an error of unknown position: at the edges, on the peaks and between them."""
    pair = []
    for axis, each in enumerate(masses):
        rows, count = np.zeros((3, len(each))), math.ceil(len(each) / _RIM)
        rows[axis, :count] = rows[axis, -count:] = 1
        rows[1 - axis], rows[2] = each, each / each.sum() + 1 / len(each)
        pair.append(rows / rows.sum(axis=1, keepdims=True))
    return pair[0] * (error / 3), pair[1]


def _scattered(size: int, count: int) -> Array:
    """Columns of numbers with no pattern. They are the same in every run, so results repeat."""
    return np.sin(np.outer(np.arange(1, size + 1) ** 1.7, np.arange(1, count + 1)))


def leading(pair: Pair, matrix: Array, factor: float) -> Pair:
    """``pair + factor * matrix`` at a low rank, by a randomised SVD."""
    first, second = pair
    samples = _scattered(matrix.shape[1], _SAMPLES)
    basis = np.linalg.qr(first.T @ (second @ samples) + factor * (matrix @ samples))[0]
    rest = (first @ basis).T @ second + factor * (basis.T @ matrix)
    scaled = rest / max(float(np.abs(rest).max()), 1e-300)
    turn = np.linalg.eigh(scaled @ scaled.T)[1][:, -_OLD_ERRORS:]
    return (basis @ turn).T, turn.T @ rest
