"""Taylor coefficients of sums of Gaussians in many variables.

The usual recurrence steps along one axis and blows up on peaks narrower than vacuum. This one
steps in total degree N, by Euler's relation ``N F_N = (b u) F_(N-1) + (u A u) F_(N-2)``. In every
direction ``u`` that is the forward recurrence of a Hermite polynomial, which is stable.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ...kernels.shells import Shells, summed
from ..basics.limits import Limits
from ..basics.powers import Powers

_LOG_RANGE = 1380.0  # Twice the exponent range of a float, since the scale is applied in halves.


def coefficients(
    logs: Array,
    linear: Array,
    quadratic: Array,
    cov_index: Array,
    bras: Powers,
    kets: Powers,
    limits: Limits,
) -> Array:
    """Coefficients of ``u^m v^n / sqrt(m! n!)`` in ``sum_k exp(logs + b w + w A w / 2)``.

    Here ``w = (u, v)``, ``b = linear[k]`` and ``A = quadratic[cov_index[k]]``. The result
    has a row for each ``m`` in ``bras`` and a column for each ``n`` in ``kets``, in lexical order.
    """
    count, axes = len(bras) * len(kets), linear.shape[1]
    limits.reserve(count, 80 + 64 * axes, "Fock matrix elements")
    limits.reserve_work(len(logs) * count, axes // 2)
    bra, ket = np.divmod(np.arange(count), len(kets))
    degrees = bras.degrees[bra] + kets.degrees[ket]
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
    roots = np.sqrt(np.hstack([bras.table[bra], kets.table[ket]]))
    lower_bra = bras.steps[1].T[bra].astype(np.intp) * len(kets) + ket[:, None]
    lower_ket = bra[:, None] * len(kets) + kets.steps[1].T[ket]
    lower = np.where(roots > 0, place[np.hstack([lower_bra, lower_ket])], 0)

    result = summed(logs, linear, quadratic, cov_index, Shells(edges, roots, lower))
    unsorted = np.empty(count, complex)
    unsorted[order] = result
    return np.asarray(unsorted.reshape(len(bras), len(kets))[bras.lexical[:, None], kets.lexical])


def ladder_basis(modes: int) -> Array:
    """The matrix from ``(q0, p0, ...)`` to ``(a0, a1, ..., a0*, a1*, ...)`` times sqrt 2."""
    lowering = np.kron(np.eye(modes), [1, 1j]) / math.sqrt(2)
    return np.vstack([lowering, lowering.conj()])
