"""Merging coincident terms and dropping light ones. Each step reports the mass it may have lost.

Mixtures here are standardised: a typical term has unit width, so distances compare with 1.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ...kernels.grouping import group
from ..basics.linalg import EPSILON, complex_log, row_norms
from .mixture import Mixture, real_if_exact

_LARGEST_CELLED = 9e8  # Past this, a cell's number overflows 64 bits.
PAIRED_WITHIN = 1e-6  # The masses of conjugate terms differ by less than this.
KEEP_ALL = 256  # Small mixtures lose no term, so they stay exact under any later outcome.
_CELL = 1e-10  # Terms closer than this differ by rounding alone.
_MULTIPLIER = 0x2545F4914F6CDD1D  # Odd and well mixed, for hashing.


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


def _coincident(values: Array, labels: Array | None = None) -> tuple[Array, Array]:
    """The first of each group of equal rows, and each row's group."""
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    keys = np.zeros(len(values), np.int64) if labels is None else labels.astype(np.int64)
    fits = np.abs(values).max(initial=0) < _LARGEST_CELLED
    for column in (column for part in parts for column in part.T):
        keys *= _MULTIPLIER
        keys ^= (keys.view(np.uint64) >> 29).view(np.int64)
        # The odd offset keeps round numbers away from the edges of the cells.
        keys += np.floor(column / _CELL + 0.371).astype(np.int64) if fits else column.view(np.int64)
    return group(keys * _MULTIPLIER)


def _is_harmless(error: float, mixture: Mixture) -> bool:
    """Huge terms that nearly coincide, as after a rare click, mean their small difference."""
    return error < 10 * _CELL or error < 10 * mixture.rounding


def _with_distinct_covs(mixture: Mixture) -> tuple[Mixture, float]:
    covs = mixture.covs
    if len(covs) == 1:
        return mixture, 0.0
    first, labels = _coincident(covs.reshape(len(covs), -1))
    if len(first) == len(covs):
        return mixture, 0.0
    moved = np.abs(covs - covs[first][labels]).max(axis=(1, 2), initial=0)
    error = float(np.exp(mixture.envelope.log_masses) @ moved[mixture.cov_index])
    if not _is_harmless(error, mixture):
        return mixture, 0.0
    distinct = real_if_exact(covs[first])
    return Mixture(mixture.log_weights, mixture.means, distinct, labels[mixture.cov_index]), error


def merged(mixture: Mixture) -> tuple[Mixture, float]:
    """With coincident terms added up, and the error that this makes."""
    mixture, error = _with_distinct_covs(mixture)
    if len(mixture.covs) == len(mixture):
        return mixture, error
    first, labels = _coincident(mixture.means, mixture.cov_index if len(mixture.covs) > 1 else None)
    if len(first) == len(mixture):
        return mixture, error
    logs = mixture.log_weights
    tops = np.full(len(first), -1e300)
    np.maximum.at(tops, labels, np.ascontiguousarray(logs.real))
    sizes = np.exp(logs.real - tops[labels])
    sums = np.bincount(labels, sizes * np.cos(logs.imag))
    if not mixture.is_real:
        sums = sums + 1j * np.bincount(labels, sizes * np.sin(logs.imag))
    if not sums.any():
        return mixture, error

    masses = np.exp(mixture.envelope.log_masses)
    moved = row_norms(np.abs(mixture.means - mixture.means.take(first[labels], axis=0)))
    if not mixture.is_real:
        moved *= 1 + row_norms(mixture.means.imag)
    # Rounding is relative to each term, until terms cancel and leave it behind.
    cancelled = np.abs(1 - np.abs(sums) / np.maximum(np.bincount(labels, sizes), 1e-300))
    if not _is_harmless(float(masses @ moved), mixture):
        return mixture, error
    error += float(masses @ moved + 4 * EPSILON * np.bincount(labels, masses) @ cancelled)
    present = sums != 0
    kept = mixture.subset(first[present])
    logs = complex_log(sums[present]) + tops[present]
    return Mixture(logs, kept.means, kept.covs, kept.cov_index), error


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
    keep = masses > light[count - 1] * (1 - PAIRED_WITHIN)
    if not keep.any():
        return mixture, 0.0
    return mixture.subset(keep), max(float(masses[~keep].sum()), 1e-300)


def reduced(mixture: Mixture, budget: float) -> tuple[Mixture, float]:
    """Merged, then pruned. A few terms with covariances of their own are not worth searching."""
    if 1 < len(mixture.covs) == len(mixture) <= KEEP_ALL:
        return mixture, 0.0
    mixture, moved = merged(mixture)
    mixture, dropped = pruned(mixture, budget)
    return mixture, moved + dropped
