"""Fock matrix elements of Gaussians, from their standard (Bargmann) generating function:

``exp(|alpha|^2) <alpha|rho|alpha> = sum_mn <m|rho|n> alpha*^m alpha^n / sqrt(m! n!)``
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import THERMAL_ROUNDING
from ..basics.limits import Limits
from ..basics.linalg import gram, log_rounding, whiten
from ..basics.powers import Powers, powers
from ..basics.twins import DISTURBANCE, twinned
from . import taylor
from .mixture import Mixture


def elements(mixture: Mixture, bras: Powers, kets: Powers, limits: Limits) -> Array:
    """``<m|rho|n>``, in lexical order. Nothing is conjugated, so terms may be complex."""
    modes = mixture.dim // 2
    limits.reserve(len(mixture.covs), 160 * mixture.dim**2)
    ladder = taylor.ladder_basis(modes)
    whiteners, log_roots = whiten((mixture.covs + np.eye(mixture.dim)) / 2)
    precisions = gram(whiteners)
    scaled_means = mixture.per_term(precisions, mixture.means)
    logs = mixture.log_weights - log_roots[mixture.cov_index]
    logs = logs - 0.25 * (scaled_means * mixture.means).sum(axis=1)
    quadratic = ladder @ (np.eye(mixture.dim) - precisions) @ ladder.T
    linear = scaled_means @ ladder.T / math.sqrt(2)
    for part in (linear, quadratic):
        # Rounding of a mean or a variance would pass for photons, which a rare count then selects.
        part[np.abs(part) < 2 * THERMAL_ROUNDING] = 0
    return taylor.coefficients(logs, linear, quadratic, mixture.cov_index, bras, kets, limits)


def elements_and_errors(mixture: Mixture, states: Powers, limits: Limits) -> tuple[Array, Array]:
    """``<m|rho|n>`` on ``states``, and its rounding error, as measured by a twin."""
    logs = twinned(mixture.log_weights, log_rounding(mixture.log_weights))[1]
    # Conditioning shrinks the distances between terms, but not their rounding.
    means = twinned(mixture.means, DISTURBANCE * (np.abs(mixture.means) + (len(mixture) > 1)))[1]
    disturbed = Mixture(logs, means, mixture.covs * (1 + 2 * DISTURBANCE), mixture.cov_index)
    first, twin = (elements(terms, states, states, limits) for terms in (mixture, disturbed))
    return (first + first.conj().T) / 2, np.abs(first - twin)


def density_matrix(mixture: Mixture, states: Powers, limits: Limits) -> Array:
    """``<m|rho|n>`` on ``states``: the Hermitian part of what half the conjugate terms give."""
    block = elements(mixture.folded(), states, states, limits)
    hermitian: Array = (block + block.conj().T) / 2
    return hermitian


def number_product(mixture: Mixture, limits: Limits) -> tuple[float, float]:
    """Mean and variance of the product of all modes' photon numbers."""
    modes = mixture.dim // 2
    mixture = mixture.folded()
    ladder = taylor.ladder_basis(modes) / math.sqrt(2)
    quadratic = ladder @ (mixture.covs - np.eye(mixture.dim)) @ ladder.T
    orders = powers([3] * modes, None, limits)
    linear = mixture.means @ ladder.T
    moments = taylor.coefficients(
        mixture.log_weights, linear, quadratic, mixture.cov_index, orders, orders, limits
    )
    # Entry j is <a+^j a^j> / j!, and n^2 = a+ a + a+^2 a^2.
    diagonal = np.diagonal(moments).real
    mean, square = (
        float(diagonal @ reduce(np.kron, [np.array(row)] * modes)) for row in ([0, 1, 0], [0, 1, 2])
    )
    return mean, max(square - mean**2, 0.0)
