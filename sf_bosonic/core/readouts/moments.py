"""Moments up to fourth order. Cumulants add over sources, so nothing is expanded."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..basics.linalg import symplectic_form
from ..circuit.view import View
from ..sources.mixture import Mixture


def mean_and_cov(view: View) -> tuple[Array, Array]:
    """The mean vector and the covariance matrix."""
    mean, cov = view.offset, view.noise @ view.noise.T
    for source in view.sources:
        own_mean, own_cov = source.mixture.moments
        mean = mean + source.transfer @ own_mean
        cov = cov + source.transfer @ own_cov @ source.transfer.T
    return mean, cov


def _gaussian_variance(matrix: Array, vector: Array, cov: Array) -> float:
    return float(2 * np.trace(matrix @ cov @ matrix @ cov) + vector @ cov @ vector)


def _excess_variance(mixture: Mixture, matrix: Array, vector: Array) -> float:
    """The variance of ``x A x + d x`` about the mean, less that of the matching Gaussian."""
    mean, cov = mixture.moments
    centred = mixture.means - mean
    products = matrix @ mixture.covs
    values = np.einsum("cii->c", products)[mixture.cov_index]
    values = values + ((centred @ matrix + vector) * centred).sum(axis=1) - np.trace(matrix @ cov)
    slopes = 2 * centred @ matrix + vector
    within = 2 * np.einsum("cij,cji->c", products, products)[mixture.cov_index]
    within = within + (mixture.per_term(mixture.covs, slopes) * slopes).sum(axis=1)
    variance = float((mixture.weights() @ (within + values**2)).real)
    return variance - _gaussian_variance(matrix, vector, cov)


def quadratic(view: View, matrix: Array, vector: Array) -> tuple[float, float]:
    """Mean and variance of the operator ``x A x + d x`` on whole modes, for symmetric ``A``."""
    mean, cov = mean_and_cov(view)
    slope = 2 * matrix @ mean + vector
    variance = _gaussian_variance(matrix, slope, cov)
    for source in view.sources:
        own_matrix = source.transfer.T @ matrix @ source.transfer
        variance += _excess_variance(source.mixture, own_matrix, slope @ source.transfer)
    # The square of the operator is not the operator of the squared function.
    twisted = matrix @ symplectic_form(view.dim // 2)
    variance += 2 * float(np.trace(twisted @ twisted))
    return float(np.trace(matrix @ cov) + mean @ matrix @ mean + vector @ mean), max(variance, 0.0)


def photon_number(view: View) -> tuple[float, float]:
    """Mean and variance of the total photon number."""
    mean, variance = quadratic(view, np.eye(view.dim) / 4, np.zeros(view.dim))
    return max(mean - view.dim / 4, 0.0), variance
