"""Where the search begins, as sparse rows of whole multiples of the base frequencies."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array
from ..kernels.runtime import ragged_range
from .characteristic import NEGLIGIBLE
from .parities import Span
from .sparse_rows import stacked

# A base frequency gets 16 harmonics and its share of these. Those that are off the lattice share
# them among themselves only.
_HARMONICS = 2000
_COMBINATIONS, _LARGEST_MULTIPLE = 3000, 200  # Limits of the exhaustive list.


def harmonics(blur: Array, is_adrift: Array) -> Any:
    """The multiples of each base frequency that its noise, of cost ``blur``, leaves alive."""
    tops = 16 + _HARMONICS // np.where(is_adrift, is_adrift.sum(), len(blur))
    counts = np.fmin(np.floor(np.sqrt(NEGLIGIBLE / blur)), tops).astype(int)
    members = np.arange(len(blur)).repeat(counts)
    multiples = ragged_range(np.ones(len(blur)), counts)
    starts = np.arange(len(members) + 1)
    return sparse.csr_array((multiples, members, starts), (len(members), len(blur)))


def least_blurred(noise: Any, members: Array) -> Any:
    """All combinations of the rows ``members`` that ``noise`` leaves alive, or the best of them."""
    factor = blur_factor(noise[members])
    if not np.isfinite(factor).all():
        return sparse.csr_array((0, noise.shape[0]))
    found = short_vectors(np.linalg.qr(factor, "r"))
    return sparse.csr_array(found) @ sparse.eye_array(noise.shape[0], format="csr")[members]


def blur_factor(noise: Any) -> Array:
    """The matrix for which ``|matrix @ h|^2`` is the cost of the noise in ``h @ noise``."""
    columns = noise[:, np.unique(noise.indices)].toarray().T / math.sqrt(2)
    # The last block limits h where the rows are dependent.
    limit = math.sqrt(NEGLIGIBLE) / _LARGEST_MULTIPLE * np.eye(noise.shape[0])
    return np.vstack([columns.real, columns.imag, limit])


def short_vectors(triangle: Any) -> Array:
    """The whole ``h`` whose cost ``|triangle @ h|^2`` is not negligible, or the best of them."""
    count = len(triangle)
    cell = np.log(np.abs(triangle.diagonal()) / math.sqrt(math.pi)).sum()
    log_volume = math.log(2 * _COMBINATIONS) + cell + math.lgamma(count / 2 + 1)
    most = math.exp(min(math.log(NEGLIGIBLE), 2 * log_volume / max(count, 1)))
    found, costs = np.zeros((1, 0)), np.zeros(1)
    for level in reversed(range(count)):
        width = abs(triangle[level, level])
        centres = -found @ triangle[level, level + 1 :] / triangle[level, level]
        reach = np.sqrt(np.maximum(most - costs, 0)) / width
        lowest = np.where(found.any(axis=1), np.ceil(centres - reach), 0)  # One of h and -h.
        counts = (np.floor(centres + reach) - lowest + 1).astype(int)
        parents = np.arange(len(found)).repeat(counts)
        values = ragged_range(lowest, counts)
        costs = costs[parents] + (width * (values - centres[parents])) ** 2
        best = np.argsort(costs, kind="stable")[:_COMBINATIONS]
        found, costs = np.column_stack([values[best], found[parents[best]]]), costs[best]
    return found


def parity_checks(odd_columns: Iterable[list[int]], count: int) -> Any:
    """Sums of ``count`` rows in which each column occurs an even number of times, short first."""
    span, sets = Span(), []
    for number, row in enumerate(odd_columns):
        if earlier := span.add(row, number):
            sets.append([number, *earlier])
    return stacked([(each, np.ones(len(each))) for each in sorted(sets, key=len)], count)


def anticommuting_pairs(waves: Any) -> Array:
    """Pairs among rows of ``waves`` that are near stabilisers, the rows with larger terms first.

    If two such products anticommute and the model has both right, it has their product wrong. If
    a basis modulo 2 has no such pair and no wrong member, the model has all its products right.
    """
    nearest = np.rint(waves.data)
    a, b = (
        sparse.csr_array(((part % 2 == 1) * 1, waves.indices, waves.indptr), waves.shape)
        for part in (nearest.real, nearest.imag)
    )
    parities = sparse.hstack([a, b], "csr")
    parities.eliminate_zeros()
    probe = np.random.default_rng(0).integers(2**40, size=parities.shape[1])
    span, basis = Span(), list[int]()
    for row in np.sort(np.unique(parities @ probe, return_index=True)[1]).tolist():
        columns = parities.indices[parities.indptr[row] : parities.indptr[row + 1]]
        if span.add(columns.tolist(), len(basis)) is None:
            basis.append(row)
    rows = np.array(basis, int)
    crossed = a[rows] @ b[rows].T
    products = sparse.triu(crossed + crossed.T, 1, "coo")
    return rows.take(np.array([products.row, products.col])[:, products.data % 2 == 1])


def pauli_columns(waves: Any) -> Iterator[list[int]]:
    """For each row, the coordinates in which it is nearer to a Pauli than to a stabiliser."""
    entries, bits = np.nonzero(np.rint(2 * np.array([waves.data.real, waves.data.imag]).T) % 2 == 1)
    columns = (2 * waves.indices[entries] + bits).tolist()
    ends = np.searchsorted(entries, waves.indptr).tolist()
    return (columns[start:end] for start, end in pairwise(ends))
