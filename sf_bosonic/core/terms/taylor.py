"""Taylor coefficients of sums of Gaussians in many variables.

The usual recurrence steps along one axis and blows up on peaks narrower than vacuum. This one
steps in total degree N, by Euler's relation ``N F_N = (b u) F_(N-1) + (u A u) F_(N-2)``. In every
direction ``u`` that is the forward recurrence of a Hermite polynomial, which is stable.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ...kernels.shells import Shells, summed
from ..basics.limits import Limits
from .mixture import Mixture

_LOG_RANGE = 1380.0  # Twice that of floating point, as the scale goes in by halves.


def index_set(shape: Sequence[int], total: int, limits: Limits) -> Array:
    """All indices below ``shape`` whose sum is at most ``total``, in lexicographic order."""
    indices = np.zeros((1, 0), np.int64)
    for length in shape:
        limits.reserve(len(indices) * min(length, total + 1), 32 * len(shape), "Fock states")
        row, value = np.nonzero(indices.sum(axis=1)[:, None] + np.arange(length) <= total)
        indices = np.column_stack([indices[row], value])
    return indices


def _one_lower(indices: Array) -> Array:
    """For each index and axis, the position of the index one lower; any position if none."""
    strides = np.cumprod([1, *(indices.max(axis=0)[:0:-1] + 1)], dtype=object)[::-1]
    if strides[0] * (int(indices.max()) + 1) < 2**62:
        strides = strides.astype(np.int64)
    keys = indices @ strides
    lower: Array = np.searchsorted(keys, keys[:, None] - strides)
    return lower


def coefficients(
    logs: Array,
    linear: Array,
    quadratic: Array,
    mixture: Mixture,
    bras: Array,
    kets: Array,
    limits: Limits,
) -> Array:
    """Coefficients of ``u^m v^n / sqrt(m! n!)`` in ``sum_k exp(logs + b w + w A w / 2)``.

    Here ``w = (u, v)``, ``b = linear[k]`` and ``A = quadratic[mixture.cov_index[k]]``. The result
    has a row for each ``m`` in ``bras`` and a column for each ``n`` in ``kets``.
    """
    count, axes = len(bras) * len(kets), linear.shape[1]
    limits.reserve(count, 80 + 64 * axes, "Fock matrix elements")
    limits.reserve_work(len(logs) * count, axes // 2)
    bra, ket = np.divmod(np.arange(count), len(kets))
    degrees = bras.sum(axis=1)[bra] + kets.sum(axis=1)[ket]
    if logs.real.min() < -_LOG_RANGE and degrees.max() > _LOG_RANGE / 2:
        raise ValueError(
            f"Fock elements with {degrees.max() // 2} photons of a state this far from vacuum are "
            "out of floating-point range. Displace the state towards the origin first"
        )
    order = np.argsort(degrees, kind="stable")
    edges = np.searchsorted(degrees[order], np.arange(degrees.max() + 2))
    place = np.empty(count, np.intp)
    place[order] = np.arange(count) - edges[degrees[order]]
    bra, ket = bra[order], ket[order]
    roots = np.sqrt(np.hstack([bras[bra], kets[ket]]))
    lower = np.hstack(
        [
            _one_lower(bras)[bra] * len(kets) + ket[:, None],
            bra[:, None] * len(kets) + _one_lower(kets)[ket],
        ]
    )
    lower = np.where(roots > 0, place[lower], 0)

    result = summed(logs, linear, quadratic, mixture.cov_index, Shells(edges, roots, lower))
    unsorted = np.empty(count, complex)
    unsorted[order] = result
    return unsorted.reshape(len(bras), len(kets))


def ladder_basis(modes: int) -> Array:
    """The matrix from ``(q0, p0, ...)`` to ``(a0, a1, ..., a0*, a1*, ...)`` times sqrt 2."""
    lowering = np.kron(np.eye(modes), [1, 1j]) / math.sqrt(2)
    return np.vstack([lowering, lowering.conj()])
