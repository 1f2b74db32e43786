"""The density of a view on a grid or at a point, by the cheapest exact route."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ...kernels.scanlines import Terms, scan
from ..basics.errors import WARNING_LEVEL
from ..basics.estimate import Estimate
from ..basics.linalg import EPSILON, LARGEST_LOG
from ..gridded.tables import distinct
from ..model.view import View
from ..polynomial import ambiguity
from ..polynomial.generating import Probe
from ..polynomial.polynomials import SAFETY
from ..polynomial.series import HermiteSeries
from ..polynomial.series_route import SeriesRoute
from ..terms import neighbours
from ..terms.mixture import Mixture
from . import methods
from .fourier import Plan, Series
from .methods import series_if_cheaper

_SAME_PLACE = 1e-13  # Means this close, relative to a width, share a profile.
_UNDERFLOW = 690  # Squared distances past this give numbers near the subnormal ones.
_DIRECT_UP_TO = 20_000  # Terms times points, below which no kernel is worth setting up.
_MOST_PROFILES = 1_000  # Past these sizes the kernel beats a matrix product.
_MOST_PAIRS_OF_PROFILES = 4_000
_MOST_TERMS_AT_A_POINT = 2_000_000  # Past this, light terms are dropped before they are summed.
_RESOLVED = 1e9  # A value this far above its noise needs no second method.
_WORTH_MEASURING = WARNING_LEVEL / 10  # Relative noise that could lead to a warning.
_LOG_TAU = math.log(2 * math.pi)


def scan_terms(mixture: Mixture) -> tuple[Terms, float]:
    """A mixture as the scanline kernel takes it, and the log height of its tallest term."""
    mixture = mixture.folded()
    whiteners, log_roots = mixture.whitening
    logs = mixture.log_weights - log_roots[mixture.cov_index] - 0.5 * mixture.dim * _LOG_TAU
    centres = mixture.per_term(whiteners, mixture.means)
    log_masses, _, spreads = mixture.envelope
    heights = log_masses - 0.5 * np.linalg.slogdet(2 * np.pi * spreads)[1][mixture.cov_index]
    signs = np.ones(len(logs))
    if mixture.is_real:
        logs, signs = logs.real, np.cos(logs.imag)
    order = np.argsort(mixture.cov_index, kind="stable")
    bounds = np.searchsorted(mixture.cov_index[order], np.arange(len(whiteners) + 1))
    return Terms(logs[order], signs[order], centres[order], whiteners, bounds), float(heights.max())


def on_line(view: View, points: Array) -> Array:
    """The density of one row at ``points``."""
    direct = _from_few_places(view, points)
    if direct is not None:
        return direct
    if methods.is_gathered(view):
        return _gathered(view, np.zeros((1, 1)), points[:, None]).ravel()
    series = series_if_cheaper(view)
    return series.on_grid(points) if series else mixture_on_line(view.expanded(), points)


def _gathered(view: View, first: Array, second: Array) -> Array:
    """The density at ``first[i] + second[j]``, from one series for all sources and the noise."""
    values = np.zeros((len(first), len(second)))
    if values.size:
        _, density, _, transfer, *_ = SeriesRoute(view, Probe("value", 0)).residue(covers_rows=True)
        inverse = np.linalg.inv(transfer)
        for block in HermiteSeries.of(density, view.limits).blocks:
            values += block.density_on_grid((first - view.offset) @ inverse.T, second @ inverse.T)
        values /= abs(np.linalg.det(transfer))
    return values


def _from_few_places(view: View, points: Array) -> Array | None:
    """The density of one small real source whose terms fall on a few places; else None."""
    mixture = view.sources[0].density if len(view.sources) == 1 else None
    if not (isinstance(mixture, Mixture) and mixture.is_white and mixture.is_real):
        return None
    if len(mixture) > _DIRECT_UP_TO:
        return None
    width = math.sqrt(np.vdot(view.columns, view.columns))
    places, labels = distinct(mixture.means @ (view.sources[0].transfer[0] / width), _SAME_PLACE)
    if len(places) * len(points) > _DIRECT_UP_TO:
        return None
    heights = np.exp(-0.5 * np.square(((points - view.offset[0]) / width)[:, None] - places))
    weights = np.bincount(labels, mixture.real_weights) / (width * math.sqrt(2 * math.pi))
    return np.asarray(heights @ weights)


def mixture_on_line(mixture: Mixture, points: Array) -> Array:
    """The density of a one-dimensional mixture at ``points``."""
    if len(mixture) * len(points) <= _DIRECT_UP_TO:
        return np.asarray(np.exp(_log_terms(mixture, points[:, None, None])).real.sum(axis=1))
    terms, log_height = scan_terms(mixture)
    return np.asarray(scan(terms, np.zeros((1, 0)), points, log_height)[0] * math.exp(log_height))


def on_plane(view: View, lines: Array, points: Array) -> Array:
    """The density of two rows at ``(lines[i], points[j])``."""
    view.limits.reserve(len(lines) * len(points), 40, "grid points")
    kets = methods.bare_kets(view)
    if kets and len(lines) * len(points):
        inverse = np.linalg.inv(view.sources[0].transfer)
        first, second = np.outer(lines, [1, 0]) - view.offset, np.outer(points, [0, 1])
        values = ambiguity.wigner(
            kets.amplitudes, first @ inverse.T, second @ inverse.T, view.limits
        )
        return np.asarray(values * abs(np.linalg.det(inverse)))
    if methods.is_gathered(view):
        return _gathered(view, np.outer(lines, [1, 0]), np.outer(points, [0, 1]))
    series = series_if_cheaper(view)
    if series:
        return series.on_grid(lines, points)
    mixture = view.expanded()
    product = _as_matrix_product(mixture, lines, points)
    if product is not None:
        return product
    terms, log_height = scan_terms(mixture)
    values = scan(terms, lines[:, None], points, log_height)
    values *= math.exp(log_height)
    return values


def _as_matrix_product(mixture: Mixture, lines: Array, points: Array) -> Array | None:
    """Axis-aligned terms are products of two profiles; None if the kernel would do better."""
    variances = np.einsum("cii->ci", mixture.covs)
    if np.any(
        np.abs(mixture.covs[:, 0, 1]) > 4 * EPSILON * np.sqrt(np.abs(variances.prod(axis=1)))
    ):
        return None
    if mixture.is_real and len(variances) == 1:
        # Terms on a lattice share their profiles.
        profiles, slots = [], []
        for axis, means, variance in zip(
            (lines, points), mixture.means.T, variances[0], strict=True
        ):
            cells = np.round(means / (_SAME_PLACE * math.sqrt(variance)))
            _, first, slot = np.unique(cells, return_index=True, return_inverse=True)
            if len(first) > _MOST_PROFILES:
                return None
            distances = (axis[:, None] - means[first]) ** 2 / variance
            # Subnormal numbers would slow the product down many times over.
            profiles.append(
                np.exp(-0.5 * np.minimum(distances, _UNDERFLOW)) * (distances < _UNDERFLOW)
            )
            slots.append(slot)
        table = np.zeros([profile.shape[1] for profile in profiles])
        np.add.at(table, tuple(slots), mixture.weights())
        table /= 2 * np.pi * math.sqrt(variances.prod())
        return np.asarray(profiles[0] @ table @ profiles[1].T)
    mixture = mixture.folded()
    if len(mixture) > _MOST_PAIRS_OF_PROFILES:
        return None
    variances = np.einsum("cii->ci", mixture.covs)[mixture.cov_index]
    first_logs, second_logs = (
        -0.5 * (axis[:, None] - means) ** 2 / variance - 0.5 * np.log(2 * np.pi * variance)
        for axis, means, variance in zip((lines, points), mixture.means.T, variances.T, strict=True)
    )
    top = second_logs.real.max(axis=0, initial=-1e300)
    left, right = (
        np.exp(logs) * (logs.real > -_UNDERFLOW / 2)
        for logs in (first_logs + mixture.log_weights + top, second_logs - top)
    )
    return np.asarray(np.hstack([left.real, -left.imag]) @ np.hstack([right.real, right.imag]).T)


def _log_terms(mixture: Mixture, point: Array) -> Array:
    whiteners, log_roots = mixture.whitening
    if mixture.dim == 1:
        distances = (point - mixture.means) * whiteners[mixture.cov_index, 0]
    else:
        distances = mixture.per_term(whiteners, point - mixture.means)
    logs: Array = mixture.log_weights - log_roots[mixture.cov_index] - 0.5 * mixture.dim * _LOG_TAU
    return np.asarray(logs - 0.5 * (distances**2).sum(axis=-1))


def at_origin(view: View) -> Estimate:
    """The density at zero."""
    if view.dim == 0:
        return Estimate(1.0, 0.0, 0.0)
    blocks, log_factor = view.factorised()
    if any(block.size > _MOST_TERMS_AT_A_POINT for block in blocks):
        estimate = neighbours.on_axes(view)
        if estimate:
            return estimate
    result = Estimate(1.0, log_factor, 0.0)
    for block in blocks:
        result = result.times(_block_at_origin(block))
    return result


def _block_at_origin(view: View) -> Estimate:
    kets = methods.bare_kets(view)
    if kets:
        return Estimate(on_plane(view, np.zeros(1), np.zeros(1)).item(), 0.0, kets.rounding)
    route = methods.route_at_origin(view)
    if route:
        return route.residue().total
    series = series_if_cheaper(view)
    if series:
        value, noise = _series_at_origin(view, series)
        # A series has an absolute error, so in the far tails only the terms themselves will do.
        is_too_large = view.size > _MOST_TERMS_AT_A_POINT or methods.has_large_kets(view)
        if abs(value) > _RESOLVED * noise or is_too_large:
            return Estimate(value, 0.0, noise)
    if view.size <= _MOST_TERMS_AT_A_POINT:
        return Estimate.of_terms(_log_terms(view.all_terms(), np.zeros(view.dim)))
    near = neighbours.by_neighbours(view) if view.dim > 2 else None
    if near:
        return near
    estimate = Estimate.of_terms(_log_terms(view.expanded(), np.zeros(view.dim)))
    log_dropped = math.log(view.limits.tolerance) - 0.5 * view.dim * _LOG_TAU
    dropped = math.exp(min(log_dropped - estimate.log_scale, LARGEST_LOG))
    return estimate._replace(noise=estimate.noise + dropped)


def _series_at_origin(view: View, series: Series) -> tuple[float, float]:
    """The value and its noise, which is bounded if that is enough and otherwise measured."""
    origin, size = np.zeros((view.dim, 1)), float(np.abs(series.coefficients).sum())
    value = series.on_grid(*origin).item()
    noise = 4 * size * sum(source.density.rounding for source in view.sources)
    if view.has_terms_only or noise < _WORTH_MEASURING * abs(value):
        return value, noise
    twins = replace(view, sources=tuple(replace(s, density=s.density.twin()) for s in view.sources))
    moved = abs(Plan(twins).series().on_grid(*origin).item() - value)
    weights = sum(
        EPSILON * math.exp(s.density.log_mass) if s.density.degree else s.density.rounding
        for s in view.sources
    )
    return value, min(noise, SAFETY * moved + 16 * size * weights)


def log_peak(view: View) -> float:
    """The log density of one row if all its mass sat in the narrowest term."""
    variance = float(view.noise[0] @ view.noise[0])
    for source in view.sources:
        row = source.transfer[0]
        variance += source.density.least_variance(row)
    return -0.5 * (_LOG_TAU + math.log(variance))
