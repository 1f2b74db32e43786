"""Loss, amplification and dephasing, whose Kraus operators each take ``|n>`` to one number state.

For the transmissivity T, ``A_k |n> = sqrt(C(n, k) T^(n - k) (1 - T)^k) |n - k>``, and for the gain
G, ``B_k |n> = sqrt(C(n + k, k) (G - 1)^k / G^(n + k + 1)) |n + k>`` (Ivan, Sabapathy and Simon,
*Operator-sum representation for bosonic Gaussian channels*). Each acts on a tensor's first mode.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import betainc, gammaln, xlogy

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from ..polynomial.gates import dephasing_kraus
from .tensors import BYTES_EACH, MASS_SHARE, NOUN, Tensor, heavy, squares

_FAINTEST = 1e-305  # Marks a sum of Kraus operators as cut short, even if its tail underflows.


def _log_binomials(total: Array, part: Array) -> Array:
    return np.asarray(gammaln(total + 1) - gammaln(part + 1) - gammaln(abs(total - part) + 1))


def _after(tensor: Tensor, weights: Array, step: int, missing: float, limits: Limits) -> Tensor:
    """After the operators ``|n> -> weights[k, n] |n + step k>``, which lack a mass ``missing``."""
    levels, rank = len(tensor.kets), tensor.rank
    old = tensor.kets.reshape(levels, -1, rank)
    parts = old.view(float)
    populations = np.einsum("nik,nik->nk", parts, parts).reshape(levels, rank, 2).sum(axis=2)
    limits.reserve(len(weights) * rank, BYTES_EACH, "kets")
    pairs, dropped = heavy((np.abs(weights) ** 2 @ populations).ravel(), limits)
    operators, kets = np.divmod(pairs, rank)
    size = levels + max(step, 0) * int(operators[-1])
    limits.reserve(size * old.shape[1] * len(pairs), BYTES_EACH, NOUN)
    new = np.zeros((size, old.shape[1], len(pairs)), complex)
    used, starts = np.unique(operators, return_index=True)
    for k, start, stop in zip(used.tolist(), starts, [*starts[1:], None], strict=True):
        low = max(-step * k, 0)
        target = new[low + step * k : levels + step * k, :, start:stop]
        np.multiply(old[low:, :, kets[start:stop]], weights[k, low:, None, None], out=target)
    shape = size, *tensor.kets.shape[1:-1], -1
    tensor = tensor.holding(
        new.reshape(shape), rounding=4 * EPSILON * size, dropped=dropped + missing
    )
    return tensor.trimmed(limits, 1).compressed(limits).trimmed(limits)


def lossy(tensor: Tensor, kept: float, lost: float, limits: Limits) -> Tensor:
    """``kept`` is T and ``lost`` is 1 - T, which may each be too small to find from the other."""
    limits.reserve(len(tensor.kets) ** 2, BYTES_EACH, "Fock matrix elements")
    n = np.arange(len(tensor.kets))
    k = n[:, None]
    logs = _log_binomials(n, k) + xlogy(abs(n - k), kept) + xlogy(k, lost)
    return _after(tensor, np.exp(logs / 2) * (k <= n), -1, 0.0, limits)


def amplified(tensor: Tensor, excess: float, limits: Limits) -> Tensor:
    """``excess`` is G - 1."""
    n, populations, count = np.arange(len(tensor.kets)), squares(tensor.rows), 4
    # The number of photons added has a negative binomial distribution.
    while (tail := populations @ betainc(count, n + 1, excess / (1 + excess))) > (
        MASS_SHARE * limits.tolerance
    ):
        count *= 2
        limits.reserve(count * len(n), BYTES_EACH, "Fock matrix elements")
    k = np.arange(count)[:, None]
    logs = _log_binomials(n + k, k) + xlogy(k, excess) - (n + k + 1) * math.log1p(excess)
    return _after(tensor, np.exp(logs / 2), 1, max(float(tail), _FAINTEST), limits)


def dephased(tensor: Tensor, variance: float, limits: Limits) -> Tensor:
    """After a rotation by a normally distributed angle."""
    levels = len(tensor.kets)
    if levels == 1:
        return tensor
    limits.reserve(levels**2, 4 * BYTES_EACH, "Fock matrix elements")
    weights, missing = dephasing_kraus(variance, levels, limits)
    return _after(tensor, weights, 0, missing, limits)
