"""Tracing a mixture against an operator that is a sum of Gaussians (d_j, m_j, V_j) on rows B.

    w -> w d_j G(m_j; m_B, V_B + V_j),   m_A -> m_A + K (m_j - m_B),   V_A -> V_A - K V_BA

for each pair of terms, with ``K = V_AB (V_B + V_j)^-1``. This is from the paper's "Gaussian and a
Class of Non-Gaussian Transformations in a Gaussian-Inspired Framework".
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..basics.gaussian import LOG_TAU
from ..basics.limits import Limits
from ..basics.linalg import complex_log, gram, whiten
from .mixture import Mixture, concatenated, real_if_exact

_BLOCK_BYTES = 50_000_000  # Formed at a time.


@dataclass(frozen=True)
class Operator:
    """A sum of Gaussians with covariances ``terms.covs / scales^2``.

    The ratio form stays finite for the identity, whose covariance is infinite. Against a state of
    covariance S, term j gives its weight over ``sqrt(det(D S D + covs[j]))``, with ``D`` the
    diagonal matrix of ``scales[j]``, times the Gaussian of the distance between the means.
    """

    terms: Mixture
    scales: Array

    @classmethod
    def of_wigner(cls, wigner: Mixture) -> Operator:
        """The operator with this Wigner function."""
        return cls(wigner.scaled(wigner.dim / 2 * math.log(2)), np.ones(wigner.covs.shape[:2]))

    @classmethod
    def of_outcome(cls, value: float) -> Operator:
        """An ideal homodyne outcome: ``delta(x - value)``."""
        point = Mixture.gaussian(np.array([value]), np.zeros((1, 1)))
        return cls(point.scaled(-0.5 * LOG_TAU), np.ones((1, 1)))

    @classmethod
    def of_powers(cls, log_weights: Array, bases: Array) -> Operator:
        """``sum_j exp(log_weights[j]) prod_i bases[j, i]^n_i``, with ``n_i`` the photon numbers."""
        bases = np.repeat(real_if_exact(bases), 2, axis=1)
        numerators, denominators = (1 + bases) / 2, (1 - bases) / 2
        count, dim = numerators.shape
        covs = numerators[:, :, None] * np.eye(dim)
        terms = Mixture(log_weights + 0j, np.zeros((count, dim)), covs, np.arange(count))
        return cls(terms, real_if_exact(np.sqrt(denominators + 0j)))

    def complement(self) -> Operator:
        """The identity minus this operator."""
        terms, dim = self.terms, self.terms.dim
        both = Mixture(
            np.append(terms.log_weights + complex_log(np.array(-1)), 0),
            np.vstack([terms.means, np.zeros(dim)]),
            np.concatenate([terms.covs, np.eye(dim)[None]]),
            np.append(terms.cov_index, len(terms.covs)),
        )
        return Operator(both, np.vstack([self.scales, np.zeros(dim)]))


def traced(
    mixture: Mixture,
    operator: Operator,
    limits: Limits,
    seen: tuple[Array, Array] | None = None,
    kept: Array | None = None,
) -> Mixture:
    """The unnormalised mixture left by measuring ``operator`` on ``matrix @ x + shift``.

    Args:
        mixture: the density of x
        operator: what is measured
        limits: the memory limit
        seen: ``(matrix, shift)``; by default x itself
        kept: the matrix that takes x to the coordinates of the result; by default there are none
    """
    terms, rows = operator.terms, operator.terms.dim
    matrix, shift = seen or (np.eye(rows), np.zeros(rows))
    kept = np.zeros((0, mixture.dim)) if kept is None else kept
    count, covs, dim = len(mixture) * len(terms), len(mixture.covs) * len(terms.covs), len(kept)
    per_cov = 96 * (rows + dim) ** 2
    per_term = 128 + 48 * (rows + 1) * (rows + dim) + per_cov * covs // count
    if len(terms.covs) == len(terms) > 1 and count * per_term > _BLOCK_BYTES and dim:
        limits.reserve(count, 128 + 96 * dim**2)
        limits.reserve_work(count, per_term // 8)
        blocks, parts = min(count * per_term // _BLOCK_BYTES + 1, len(terms)), []
        for block in np.array_split(range(len(terms)), blocks):
            part = Operator(terms.subset(block), operator.scales[terms.cov_index[block]])
            parts.append(traced(mixture, part, limits, seen, kept))
        return concatenated(parts)
    limits.reserve(count, per_term)

    cross = matrix @ mixture.covs
    measured_covs = cross @ matrix.T
    scales = operator.scales
    sums = measured_covs[:, None] * (scales[:, :, None] * scales[:, None]) + terms.covs
    whiteners, log_roots = whiten(sums.reshape(covs, rows, rows))
    whiteners = whiteners.reshape(*sums.shape) * scales[:, None]
    gains = (whiteners @ (cross @ kept.T)[:, None]).reshape(covs, rows, dim)
    remaining = np.repeat(kept @ mixture.covs @ kept.T, len(terms.covs), axis=0) - gram(gains)

    index = (mixture.cov_index[:, None] * len(terms.covs) + terms.cov_index).ravel()
    logs = (mixture.log_weights[:, None] + terms.log_weights).ravel() - log_roots[index]
    means = np.repeat(mixture.means @ kept.T, len(terms), axis=0)
    result = Mixture(logs, means, remaining, index)
    distances = (terms.means - (mixture.means @ matrix.T + shift)[:, None]).reshape(count, rows)
    if distances.any():
        distances = result.per_term(whiteners.reshape(covs, rows, rows), distances)
        logs = logs - 0.5 * (distances**2).sum(axis=1)
        means = means + result.per_term(np.swapaxes(gains, 1, 2), distances)
    return Mixture(logs, real_if_exact(means), real_if_exact(remaining), index)
