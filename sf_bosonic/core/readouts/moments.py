"""Moments up to fourth order. Cumulants add over sources, so nothing is expanded.

For a Gaussian, ``Var(x A x + d x) = 2 tr(A V A V) + s V s`` with ``s = 2 A mean + d`` (Isserlis'
theorem). Each source adds the excess of its true variance over that.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..basics.linalg import symplectic_form
from ..model.view import View


def mean_and_cov(view: View) -> tuple[Array, Array]:
    mean, cov = view.offset, view.noise @ view.noise.T
    for source in view.sources:
        source_mean, source_cov = source.density.moments
        mean = mean + source.transfer @ source_mean
        cov = cov + source.transfer @ source_cov @ source.transfer.T
    return mean, cov


def _gaussian_variance(matrix: Array, vector: Array, cov: Array) -> float:
    return float(2 * np.trace(matrix @ cov @ matrix @ cov) + vector @ cov @ vector)


def quadratic(view: View, matrix: Array, vector: Array) -> tuple[float, float]:
    """Mean and variance of the operator ``x A x + d x`` on whole modes, for symmetric ``A``."""
    mean, cov = mean_and_cov(view)
    slope = 2 * matrix @ mean + vector
    variance = _gaussian_variance(matrix, slope, cov)
    for source in view.sources:
        source_matrix = source.transfer.T @ matrix @ source.transfer
        source_slope, source_cov = slope @ source.transfer, source.density.moments[1]
        variance += source.density.variance_of(source_matrix, source_slope)
        variance -= _gaussian_variance(source_matrix, source_slope, source_cov)
    # Operator ordering: the Weyl symbol of the square has the extra term 2 tr((A Omega)^2).
    twisted = matrix @ symplectic_form(view.dim // 2)
    variance += 2 * float(np.trace(twisted @ twisted))
    return float(np.trace(matrix @ cov) + mean @ matrix @ mean + vector @ mean), max(variance, 0.0)


def photon_number(view: View) -> tuple[float, float]:
    """Mean and variance of the total photon number."""
    mean, variance = quadratic(view, np.eye(view.dim) / 4, np.zeros(view.dim))
    return max(mean - view.dim / 4, 0.0), variance
