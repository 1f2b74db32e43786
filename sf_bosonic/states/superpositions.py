"""Superpositions of displaced squeezed states, ``rho = sum_jk c_j c_k* |j><k|``.

Each ``|j><k|`` is one Gaussian, as in the paper's "States in the Wigner Representation".
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.linalg import EPSILON, complex_log, log_sum
from ..core.model.view import View
from ..core.terms.dyads import dyads
from ..core.terms.expansion import view_of
from ..core.terms.mixture import Mixture
from ..core.terms.reduction import pruned


def superposition(
    log_amplitudes: Array, alphas: Array, squeezings: Array, limits: Limits, dropped: float = 0.0
) -> View:
    """``sum_j exp(log_amplitudes[j]) D(alphas[j]) S(squeezings[j]) |0>``, normalised."""
    present = log_amplitudes.real > -np.inf
    logs = log_amplitudes[present]
    limits.reserve(len(logs) ** 2, 400)
    terms = dyads(alphas[present] + 0j, squeezings[present] + 0j)
    logs = terms.log_weights + (logs[:, None] + logs.conj()).ravel()
    norm = log_sum(logs)
    if not len(logs) or np.cos(norm.imag) * np.exp(norm.real - log_sum(logs.real)) < 100 * EPSILON:
        raise ValueError("the components cancel, so the superposition is not a state")
    mixture = Mixture(logs - norm.real, terms.means, terms.covs, terms.cov_index)
    mixture, light = pruned(mixture, limits.tolerance / 10)
    return view_of(mixture, limits, dropped + light)


def of_amplitudes(amplitudes: Array, alphas: Array, squeezings: Array, limits: Limits) -> View:
    if not amplitudes.any():
        raise ValueError("amplitudes must not all be zero")
    return superposition(complex_log(amplitudes), alphas, squeezings, limits)


def real_fringe(
    frequency: float, phase: float, variances: Array, cutoff: float, D: float
) -> tuple[Mixture, float]:
    """``2 cos(frequency p + phase)`` times a Gaussian at the origin, in real terms.

    The cosine is a sum of Gaussians a quarter period apart, right to ``exp(-2 pi^2 D)``: the
    paper's "Cat States as Linear Combinations of Real-Valued Gaussian Functions". Returns those
    above ``cutoff`` times the height, and an error bound.
    """
    step = math.pi / (2 * frequency)
    blur = math.pi**2 * D / (2 * frequency**2)
    total = blur + variances[1]
    log_scale = math.pi**2 * D / 4 + math.log(step / math.sqrt(2 * math.pi * total))
    depth = max(log_scale + math.log(2) - math.log(cutoff), 0)
    periods = math.ceil(math.sqrt(2 * total * depth) / (2 * step))
    places = np.arange(-2 * periods, 2 * periods + 1)
    cos, sin = math.cos(phase), math.sin(phase)
    signs = np.array([cos, -sin, -cos, sin])[places % 4]
    logs = math.log(2) + log_scale - (places * step) ** 2 / (2 * total) + complex_log(signs)
    means = np.column_stack([np.zeros(len(places)), places * step * variances[1] / total])
    cov = np.diag([variances[0], blur * variances[1] / total])
    edge = (2 * periods + 1) * step
    tail = math.exp(log_scale - edge**2 / (2 * total)) * 2 * (1 + total / (edge * step))
    error = 2 * (tail + 2 * math.exp(-2 * math.pi**2 * D))
    return Mixture.sharing(logs, means, cov), error


def without_faint(mixture: Mixture, cutoff: float, error: float, limits: Limits) -> View:
    """Normalised, without the real terms that weigh no more than ``cutoff``."""
    log_norm = float(log_sum(mixture.log_weights).real)
    weights = np.exp(mixture.log_weights.real - log_norm)
    keep = weights > cutoff
    dropped = error * math.exp(-log_norm) + float(weights[~keep].sum())
    return view_of(mixture.subset(keep).normalised(), limits, max(dropped, 1e-300))
