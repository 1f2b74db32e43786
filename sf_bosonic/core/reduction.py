"""Merging coincident terms and dropping light ones. Each step reports the mass it may have lost.

Mixtures here are standardised: a typical term has unit width, so distances compare with 1.
"""

from __future__ import annotations

import numpy as np

from ..kernels.runtime import Array
from .linalg import EPSILON, complex_log, row_norms
from .mixture import Mixture, real_if_exact

KEEP_ALL = 256  # Small mixtures lose no term, so they stay exact under any later outcome.
_CELL = 1e-10
_HASH = np.random.default_rng(0).integers(2**62, size=257).astype(np.int64) * 2 + 1


def standardised(mixture: Mixture) -> tuple[Mixture, Array]:
    """A mixture whose heaviest term has unit covariance, and the matrix that maps it back."""
    if mixture.is_white:
        return mixture, np.eye(mixture.dim)
    heaviest = mixture.cov_index[np.argmax(mixture.log_weights.real)]
    factor = np.linalg.cholesky(mixture.covs[heaviest].real)
    result = mixture.mapped(np.linalg.inv(factor))
    if len(mixture.covs) == 1 and mixture.covs.dtype.kind == "f":
        result = Mixture.sharing(result.log_weights, result.means)
    return result, factor


def _runs_of_equal(values: Array, labels: Array | None = None) -> tuple[Array, Array]:
    """An order that brings equal rows together, and where each run starts in it."""
    if values.dtype.kind == "c":
        values = np.concatenate([values.real, values.imag], axis=1)
    # The odd offset keeps round numbers away from the edges of the cells.
    cells = np.floor(np.clip(values, -9e8, 9e8) / _CELL + 0.371).astype(np.int64)
    if np.abs(values).max(initial=0) >= 9e8:
        cells = np.ascontiguousarray(values).view(np.int64)
    if labels is not None:
        cells = np.column_stack([cells, labels])
    keys = np.zeros(len(cells), np.int64)
    for column, multiplier in zip(cells.T, np.resize(_HASH, cells.shape[1]), strict=True):
        keys += column
        keys *= multiplier
        keys ^= keys >> 29
    order = np.argsort(keys)
    keys = keys[order]
    return order, np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))


def _with_distinct_covs(mixture: Mixture) -> tuple[Mixture, float]:
    covs = mixture.covs
    if len(covs) == 1:
        return mixture, 0.0
    order, starts = _runs_of_equal(covs.reshape(len(covs), -1))
    if len(starts) == len(covs):
        return mixture, 0.0
    group = np.empty(len(covs), np.intp)
    group[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(covs)))
    distinct = covs[order[starts]]
    moved = np.abs(covs - distinct[group]).max(axis=(1, 2), initial=0)
    error = float(np.exp(mixture.envelope.log_masses) @ moved[mixture.cov_index])
    index = group[mixture.cov_index]
    return Mixture(mixture.log_weights, mixture.means, real_if_exact(distinct), index), error


def merged(mixture: Mixture) -> tuple[Mixture, float]:
    """With coincident terms added up, and the error that this makes."""
    mixture, error = _with_distinct_covs(mixture)
    labels = mixture.cov_index if len(mixture.covs) > 1 else None
    order, starts = _runs_of_equal(mixture.means, labels)
    if len(starts) == len(mixture):
        return mixture, error
    sizes = np.diff(starts, append=len(order))
    logs = mixture.log_weights[order]
    tops = np.maximum(np.maximum.reduceat(logs.real, starts), -1e300)
    if mixture.is_real:
        shares = np.exp(logs.real - np.repeat(tops, sizes)) * np.cos(logs.imag)
    else:
        shares = np.exp(logs - np.repeat(tops, sizes))
    sums = np.add.reduceat(shares, starts)
    kept = mixture.subset(order[starts])
    result = Mixture(complex_log(sums) + tops, kept.means, kept.covs, kept.cov_index)

    masses = np.exp(mixture.envelope.log_masses[order])
    moved = row_norms(np.abs(mixture.means[order] - np.repeat(kept.means, sizes, axis=0)))
    if not mixture.is_real:
        moved *= 1 + row_norms(mixture.means.imag)[order]
    # Rounding is relative to each term, until terms cancel and leave it behind.
    cancelled = 1 - np.abs(sums) / np.maximum(np.add.reduceat(np.abs(shares), starts), 1e-300)
    error += float(masses @ moved + 4 * EPSILON * np.add.reduceat(masses, starts) @ abs(cancelled))
    return (result.subset(sums != 0) if sums.any() else mixture), error


def pruned(mixture: Mixture, budget: float) -> tuple[Mixture, float]:
    """Without the lightest terms, up to an absolute mass of ``budget``; and the mass dropped."""
    if len(mixture) <= KEEP_ALL:
        return mixture, 0.0
    masses = np.exp(mixture.envelope.log_masses)
    light = np.sort(masses[masses < budget])
    count = int(np.searchsorted(np.cumsum(light), budget))
    if count == 0:
        return mixture, 0.0
    # Stepping back from the edge keeps conjugate pairs together.
    keep = masses > light[count - 1] * (1 - 1e-6)
    if not keep.any():
        return mixture, 0.0
    return mixture.subset(keep), max(float(masses[~keep].sum()), 1e-300)


def reduced(mixture: Mixture, budget: float) -> tuple[Mixture, float]:
    """Merged, then pruned."""
    mixture, moved = merged(mixture)
    mixture, dropped = pruned(mixture, budget)
    return mixture, moved + dropped
