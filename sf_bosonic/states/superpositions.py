"""Superpositions of displaced squeezed states."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.linalg import EPSILON, complex_log, log_sum
from ..core.circuit.view import View
from ..core.sources.mixture import Mixture, real_if_exact
from ..core.sources.reduction import pruned


def dyads(alphas: Array, squeezings: Array) -> Mixture:
    """The Wigner functions of ``|j><k|`` in row-major order, for ``|j> = D(alpha) S(zeta) |0>``."""
    q, p = 2 * alphas.real, 2 * alphas.imag
    r, phase = np.abs(squeezings), np.exp(1j * np.angle(squeezings))
    # Each wavefunction is exp(-a x^2 + b x + c); these forms avoid cosh r - sinh r.
    narrow = (np.exp(r) * (1 - phase) + np.exp(-r) * (1 + phase)) / 2
    wide = (np.exp(r) * (1 + phase) + np.exp(-r) * (1 - phase)) / 2
    a = wide / narrow / 4
    b = 2 * a * q + 0.5j * p
    c = -a * q**2 - 0.25j * p * q - 0.5 * np.log(narrow) - 0.25 * math.log(2 * math.pi)

    def sums(values: Array, sign: int = 1) -> Array:
        combined: Array = (values[:, None] + sign * values.conj()).ravel()
        return combined

    width, chirp, slope = sums(a), 2j * sums(a, -1), sums(b)
    centre, variance = slope / (2 * width), 1 / (2 * width)
    means = np.column_stack([centre, chirp * centre - 1j * sums(b, -1)])
    logs = sums(c) + slope * centre / 2 + 0.5 * np.log(np.pi / width)
    entries = [variance, chirp * variance, chirp * variance, 2 * width + chirp**2 * variance]
    covs = np.stack(entries, axis=1).reshape(-1, 2, 2)
    if np.all(squeezings == squeezings[0]):
        return Mixture.sharing(logs, means, covs[0].real)
    return Mixture.from_terms(logs, means, real_if_exact(covs))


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
    return View.of(mixture, limits, dropped + light)


def of_amplitudes(amplitudes: Array, alphas: Array, squeezings: Array, limits: Limits) -> View:
    """:func:`superposition` with plain amplitudes."""
    if not amplitudes.any():
        raise ValueError("amplitudes must not all be zero")
    return superposition(complex_log(amplitudes), alphas, squeezings, limits)


def real_fringe(
    log_height: float, q: float, wave: tuple[float, float], variances: Array, depth: float, D: float
) -> tuple[Mixture, float]:
    """``exp(log_height) cos(frequency p + phase)`` times a Gaussian at ``(q, 0)``, in real terms.

    The cosine, with ``wave = (frequency, phase)``, is a row of Gaussians a quarter period apart,
    right to ``exp(-2 pi^2 D)``. The row is kept down to ``exp(-depth)`` of the fringe's height.
    Returns the terms and a bound on the error.
    """
    frequency, phase = wave
    step = math.pi / (2 * frequency)
    blur = math.pi**2 * D / (2 * frequency**2)
    total = blur + variances[1]
    log_scale = math.pi**2 * D / 4 + math.log(step / math.sqrt(2 * math.pi * total))
    periods = math.ceil(math.sqrt(2 * total * max(log_scale + math.log(2) + depth, 0)) / (2 * step))
    places = np.arange(-2 * periods, 2 * periods + 1)
    cos, sin = math.cos(phase), math.sin(phase)
    signs = np.array([cos, -sin, -cos, sin])[places % 4]
    logs = log_height + log_scale - (places * step) ** 2 / (2 * total) + complex_log(signs)
    means = np.column_stack([np.full(len(places), q), places * step * variances[1] / total])
    cov = np.diag([variances[0], blur * variances[1] / total])
    edge = (2 * periods + 1) * step
    tail = math.exp(log_scale - edge**2 / (2 * total)) * 2 * (1 + total / (edge * step))
    error = math.exp(log_height) * (tail + 2 * math.exp(-2 * math.pi**2 * D))
    return Mixture.sharing(logs, means, cov), error


def without_faint(mixture: Mixture, cutoff: float, error: float, limits: Limits) -> View:
    """Normalised, without the real terms that weigh no more than ``cutoff``."""
    log_norm = float(log_sum(mixture.log_weights).real)
    weights = np.exp(mixture.log_weights.real - log_norm)
    keep = weights > cutoff
    dropped = error * math.exp(-log_norm) + float(weights[~keep].sum())
    return View.of(mixture.subset(keep).normalised(), limits, max(dropped, 1e-300))
