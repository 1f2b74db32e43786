"""Number states, and any ket or density matrix given in the Fock basis."""

from __future__ import annotations

import math
from functools import reduce

import numpy as np
from scipy.special import comb, gammaln

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.linalg import complex_log
from ..core.circuit.view import View
from ..core.sources import contours
from ..core.sources.mixture import Mixture, real_if_exact
from ..core.sources.reduction import pruned
from .superpositions import dyads

_MAX_RING_CANCELLATION = 3e3


def _diagonal(probabilities: Array, limits: Limits) -> View:
    """``sum_n probabilities[n] |n><n|``, as a contour integral of the Gaussians ``z^n``."""
    top = len(probabilities) - 1
    if top == 0:
        return View.of(Mixture.gaussian(np.zeros(2)), limits)
    radius = contours.shrinkage(top, min(limits.tolerance, 1e-10))
    count = contours.point_count(top, radius, limits.tolerance / 100)
    limits.reserve(count, 500 + 32 * int(np.count_nonzero(probabilities)))
    logs, points = contours.circle(0, radius, count)
    weights = sum(
        probabilities[n] * np.exp(contours.circle(n, radius, count)[0])
        for n in np.flatnonzero(probabilities).tolist()
    )
    logs = complex_log(weights / (1 - points))
    covs = ((1 + points) / (1 - points))[:, None, None] * np.eye(2)
    mixture = Mixture(logs, np.zeros((count, 2)), real_if_exact(covs), np.arange(count))
    # The stray |n + M><n + M| has an absolute mass of about sqrt(n + M) in phase space.
    return View.of(mixture.normalised(), limits, 2 * radius**count * math.sqrt(top + count))


def number_state(n: int, limits: Limits) -> View:
    """``|n>``, right to the tolerance."""
    limits.reserve(5 * n, 600)
    return _diagonal(np.arange(n + 1) == n, limits)


def heralded_number_state(n: int, r: float, limits: Limits) -> View:
    """The paper's n + 1 real terms, which tend to ``|n>`` as ``r`` tends to zero."""
    if n * r**2 >= 1:
        raise ValueError(f"fock_r must be below 1 / sqrt(n) = {n**-0.5:.4g}, but is {r:g}")
    added = np.arange(n, -1, -1) * r**2
    signs = (-1.0) ** np.arange(n + 1)
    # The norm in closed form, since the sum itself is all cancellation.
    log_norm = math.lgamma(n + 1) + 2 * n * math.log(r) - float(np.log1p(-added).sum())
    logs = complex_log(signs * comb(n, np.arange(n + 1)) / (1 - added)) - log_norm
    covs = ((1 + added) / (1 - added))[:, None, None] * np.eye(2)
    mixture = Mixture(logs, np.zeros((n + 1, 2)), covs, np.arange(n + 1))
    if not mixture.rounding < 0.1:
        raise ValueError(
            f"with fock_r = {r:g} the terms of |{n}> cancel beyond floating-point precision. Raise "
            "fock_r, or leave it out to get the exact number state"
        )
    return View.of(mixture, limits)


def _ring(sizes: Array, target: float, modes: int) -> tuple[Array, Mixture, float] | None:
    """Coherent states on a circle that add up to each ``|n>``, for amplitudes of these sizes."""
    numbers = np.arange(len(sizes))
    radii = np.geomspace(0.01, math.sqrt(len(sizes)) + 1, 60)[:, None]
    log_poisson = numbers * np.log(radii) - 0.5 * (gammaln(numbers + 1) + radii**2)
    with np.errstate(over="ignore", invalid="ignore"):
        cancellation = np.nansum(sizes**2 * np.exp(-2 * modes * log_poisson), axis=1)
    # By Hoelder's inequality this bounds the cancellation of all modes together.
    allowed = _MAX_RING_CANCELLATION ** min(modes, 1.5)
    if modes == 1 and cancellation.min() > allowed:
        return None
    best = int(np.argmax(cancellation <= max(allowed, 1.5 * cancellation.min())))
    radius, count = float(radii[best, 0]), len(sizes)
    while True:
        log_alias = count * math.log(radius) + 0.5 * (
            gammaln(numbers + 1) - gammaln(numbers + count + 1)
        )
        alias = float(np.linalg.norm(sizes * np.exp(log_alias))) * 4 * (count + len(sizes)) ** 0.5
        if alias < target and radius**2 < count:
            break
        count += 1
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    expansion = turns[:, None] ** -numbers * np.exp(-log_poisson[best]) / count
    return expansion, dyads(radius * turns, np.zeros(count, complex)), alias


def _line(size: int, target: float) -> tuple[Array, Mixture, float]:
    """Squeezed states on a line that add up to each ``|n>``; for kets too broad for a ring."""
    depth = 4 - math.log(target)
    variance = min(2 / size, 0.25)
    band = math.sqrt(size) + 1
    step = 2 * math.pi / (band + math.sqrt(band**2 + depth / variance))
    reach = 2 * band + 1.5 * math.sqrt(depth)
    places = np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1) * step
    # Undoing the blur of a Hermite function gives another Hermite polynomial times a Gaussian.
    narrow = 1 - variance
    rows = np.zeros((size + 1, len(places)))
    log_start = -(places**2) / (4 * narrow)
    rows[1] = np.exp(log_start / 2)
    for n in range(1, size):
        rows[n + 1] = (places * rows[n] - math.sqrt(n - 1) * (1 + variance) * rows[n - 1]) / (
            narrow * math.sqrt(n)
        )
    scale = step * np.exp(log_start / 2) / (math.sqrt(4 * math.pi * narrow) * variance**0.25)
    squeezings = np.full(len(places), -0.5 * math.log(variance) + 0j)
    return (rows[1:] * scale).T, dyads(places / 2 + 0j, squeezings), target


def _trimmed(sizes: Array, target: float) -> Array:
    tails = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
    return sizes[: np.count_nonzero(tails > target / 100)]


def density_matrix(rho: Array, limits: Limits) -> View:
    """The state with unit-trace tensor ``rho[m0, n0, m1, n1, ...]``."""
    modes = rho.ndim // 2
    target = limits.tolerance if modes < 3 else max(limits.tolerance, 1e-9)
    populations = np.einsum(rho, np.repeat(range(modes), 2).tolist(), list(range(modes))).real
    others = [tuple(axis for axis in range(modes) if axis != mode) for mode in range(modes)]
    sizes = [_trimmed(np.sqrt(np.abs(populations.sum(axis=rest))), target) for rest in others]
    rho = rho[tuple(slice(len(own)) for own in sizes for _ in range(2))]
    if modes == 1 and not (rho - np.diag(np.diagonal(rho))).any():
        return _diagonal(np.diagonal(rho).real, limits)

    if modes == 1:
        limits.reserve((5 * len(rho) + 100) ** 2, 400)
    bases = [_ring(own, target / modes, modes) or _line(len(own), target) for own in sizes]
    limits.reserve(math.prod(len(terms) for _, terms, _ in bases), 200 + 160 * modes)
    weights, factors = rho, []
    for mode, (expansion, terms, _) in enumerate(bases):
        weights = np.tensordot(np.tensordot(weights, expansion, (0, 1)), expansion.conj(), (0, 1))
        factors.append(terms.mapped(np.eye(2 * modes)[:, 2 * mode : 2 * mode + 2]))
    product = reduce(Mixture.convolved, factors)
    logs = product.log_weights + complex_log(weights.ravel())
    mixture = Mixture(logs, product.means, product.covs, product.cov_index)
    mixture, light = pruned(mixture.subset(weights.ravel() != 0).normalised(), target / 10)
    return View.of(mixture, limits, light + sum(error for _, _, error in bases))


def ket(amplitudes: Array, limits: Limits) -> View:
    """The pure state with unit-norm tensor ``amplitudes``. Unentangled modes stay apart."""
    modes = amplitudes.ndim
    for mode in range(modes if modes > 1 else 0):
        moved = np.moveaxis(amplitudes, mode, 0)
        table = moved.reshape(len(moved), -1)
        row, column = np.unravel_index(np.argmax(np.abs(table)), table.shape)
        own, rest = table[:, column], table[row]
        if np.abs(np.outer(own, rest) / table[row, column] - table).max() < 1e-15:
            rows = np.eye(2 * modes)
            here = [2 * mode, 2 * mode + 1]
            alone = ket(own / np.linalg.norm(own), limits).mapped(rows[:, here])
            others = ket(rest.reshape(moved.shape[1:]) / np.linalg.norm(rest), limits)
            return alone.plus(others.mapped(np.delete(rows, here, axis=1)))
    used = np.argwhere(amplitudes).max(axis=0) + 1
    amplitudes = amplitudes[tuple(slice(length) for length in used)]
    limits.reserve(amplitudes.size**2, 48, "Fock matrix elements")
    rho = np.multiply.outer(amplitudes, amplitudes.conj())
    return density_matrix(rho.transpose(np.arange(2 * modes).reshape(2, -1).T.ravel()), limits)
