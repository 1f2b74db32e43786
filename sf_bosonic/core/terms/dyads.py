"""Wigner functions of ``|j><k|``, for displaced squeezed states ``|j> = D(alpha) S(zeta) |0>``.

``W = integral psi_j(q + y/2) psi_k*(q - y/2) exp(-i p y / 2) dy / (4 pi)`` is one complex Gaussian,
as in the paper's "Weyl Transform of the Outer Product of Two Gaussian States".
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..basics.gaussian import LOG_TAU
from .mixture import Mixture, real_if_exact


def wavefunctions(alphas: Array, squeezings: Array) -> tuple[Array, Array, Array]:
    """``(a, b, c)`` of each wavefunction ``exp(-a x^2 + b x + c)``."""
    q, p = 2 * alphas.real, 2 * alphas.imag
    r, phase = np.abs(squeezings), np.exp(1j * np.angle(squeezings))
    # cosh r -+ phase sinh r, written so that nothing cancels at large r.
    narrow = (np.exp(r) * (1 - phase) + np.exp(-r) * (1 + phase)) / 2
    wide = (np.exp(r) * (1 + phase) + np.exp(-r) * (1 - phase)) / 2
    a = wide / narrow / 4
    c = -a * q**2 - 0.25j * p * q - 0.5 * np.log(narrow) - 0.25 * LOG_TAU
    return a, 2 * a * q + 0.5j * p, c


def dyads(alphas: Array, squeezings: Array) -> Mixture:
    """The Wigner functions of ``|j><k|`` in row-major order."""
    a, b, c = wavefunctions(alphas, squeezings)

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
