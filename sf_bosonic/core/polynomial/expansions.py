"""Number states as sums of Gaussians, by Cauchy's integral formula on M points ``z_j = r w^j``:

    |n> = sqrt(n!) exp(r^2 / 2) mean_j z_j^-n |z_j>,    w = exp(2 pi i / M)
    |n><n| = mean_j z_j^-n T(z_j),    T(z) = sum_m z^m |m><m|

Both are exact but for aliases with n + M photons and more. T is an unnormalised thermal state, so a
mixture of number states takes M Gaussians, and a ket M^2, from this *ring* of coherent states. A
ket that would cancel too much there is a sum of squeezed states on a *line*. (The paper's "Fock
States" has a different approximation, from thermal states with real z.)
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._arrays import Array
from ..basics.limits import DEFAULT_TOLERANCE, Limits
from ..basics.linalg import complex_log
from ..terms.dyads import dyads, wavefunctions
from ..terms.mixture import Mixture, real_if_exact
from ..terms.reduction import pruned
from .hermite_functions import recurrence

_MAX_CANCELLATION = 3e3  # Costs the last three of sixteen digits, which the tolerance allows.
_LOOSEST = 1e-10  # Terms cancel, which would magnify a looser tolerance into nonsense.
_TIGHTEST = 1e-15  # More terms than reach this only add rounding.
_MOST_PRUNED = 10**6  # More terms all stay, so that they can be counted without being formed.
_TARGET_OF_MANY_AXES = 1e-9  # Cancellation in three modes leaves about this much rounding.


class Basis(NamedTuple):
    """``|n> = sum_j matrix[j, n] D(alphas[j]) S(squeezings[j]) |0>``, to within ``error``."""

    matrix: Array
    alphas: Array
    squeezings: Array
    error: float


def _target(limits: Limits, modes: float) -> float:
    tolerance = min(max(limits.tolerance, _TIGHTEST), _LOOSEST)
    return tolerance if modes < 3 else max(tolerance, _TARGET_OF_MANY_AXES)


def _ring(sizes: Array, target: float, share: float) -> Basis | None:
    """Coherent states for amplitudes of moduli ``sizes``, in one of ``share`` modes; or None."""
    numbers = np.arange(len(sizes))
    radii = np.geomspace(0.01, math.sqrt(len(sizes)) + 1, 60)[:, None]
    log_poisson = numbers * np.log(radii) - 0.5 * (gammaln(numbers + 1) + radii**2)
    with np.errstate(over="ignore", invalid="ignore"):
        cancellation = np.nansum(sizes**2 * np.exp(-2 * share * log_poisson), axis=1)
    # By Hoelder's inequality this bounds the cancellation of all modes together.
    allowed = _MAX_CANCELLATION ** min(share, 1.5)
    if share <= 1 and cancellation.min() > allowed:
        return None
    best = int(np.argmax(cancellation <= max(allowed, 1.5 * cancellation.min())))
    radius, count = float(radii[best, 0]), len(sizes)
    while True:
        log_ratios = gammaln(numbers + 1) - gammaln(numbers + count + 1)
        log_alias = count * math.log(radius) + 0.5 * log_ratios
        alias = float(np.linalg.norm(sizes * np.exp(log_alias))) * 4 * (count + len(sizes)) ** 0.5
        if alias < target and radius**2 < count:
            break
        count += 1
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    matrix = turns[:, None] ** -numbers * np.exp(-log_poisson[best]) / count
    return Basis(matrix, radius * turns, np.zeros(count, complex), alias)


def _line(size: int, target: float) -> Basis:
    """Squeezed states at even steps in x, whose weights are the deconvolved wavefunctions."""
    depth = 4 - math.log(target)
    variance = min(2 / size, 0.25)
    band = math.sqrt(size) + 1
    step = 2 * math.pi / (band + math.sqrt(band**2 + depth / variance))
    reach = 2 * band + 1.5 * math.sqrt(depth)
    places = np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1) * step
    # Undoing the blur of a Hermite function gives another Hermite polynomial times a Gaussian.
    narrow = 1 - variance
    log_start = -(places**2) / (4 * narrow)
    damping = (1 + variance) / narrow
    steps = recurrence(places / narrow, 0 * places, np.exp(log_start / 2), 0, damping)
    rows = np.array(list(islice(steps, size)))
    scale = step * np.exp(log_start / 2) / (math.sqrt(4 * math.pi * narrow) * variance**0.25)
    squeezings = np.full(len(places), -0.5 * math.log(variance) + 0j)
    return Basis((rows * scale).T, places / 2 + 0j, squeezings, target)


def of_hermite_functions(sizes: Array, axes: int, limits: Limits) -> tuple[Array, Mixture, float]:
    """``h_n = sum_j matrix[j, n] G_j`` along one of ``axes`` axes: the matrix, the G, the error."""
    target = _target(limits, axes / 2) / axes
    basis = _ring(sizes, target, axes / 2) or _line(len(sizes), target)
    # h_n(s) is the wavefunction of |n> at x = s sqrt(2), over the fourth root of 2 pi.
    a, b, c = wavefunctions(basis.alphas, basis.squeezings)
    variance = 1 / (4 * float(a[0].real))
    logs = c + b**2 / (4 * a) + 0.5 * math.log(variance * math.sqrt(2 * math.pi))
    means = math.sqrt(2) * variance * b[:, None]
    return basis.matrix, Mixture.sharing(logs, means, np.full((1, 1), variance)), basis.error


def _of_populations(probabilities: Array, limits: Limits) -> tuple[Mixture, float]:
    """M points at radius r give order n, plus r^M times order n + M, from terms r^-n too large."""
    top, target = len(probabilities) - 1, _target(limits, 1)
    # Cancellation multiplies across modes, so low orders, which come in numbers, get less of it.
    cancellation = min(20 * top**2.2, _MAX_CANCELLATION)
    cancellation *= max(target / DEFAULT_TOLERANCE, 1) ** 0.25
    radius = cancellation ** (-1 / top)
    count = max(top + 1, math.ceil(math.log(target / 100) / math.log(radius)))
    orders = np.flatnonzero(probabilities)
    limits.reserve(count, 500 + 32 * len(orders))
    # The points are closed under conjugation to the last bit.
    half = (count - 1) // 2
    steps = np.arange(count) - half
    points = radius * np.exp(2j * np.pi * steps / count)
    points[2 * steps == count] = -radius
    turns = (np.outer(steps, orders) + half) % count - half
    weights = np.exp(-2j * np.pi * turns / count) @ (probabilities[orders] * radius**-orders)
    covs = ((1 + points) / (1 - points))[:, None, None] * np.eye(2)
    logs = complex_log(weights / (1 - points))
    mixture = Mixture(logs, np.zeros((count, 2)), real_if_exact(covs), np.arange(count))
    # The stray |n + M><n + M| has an absolute mass of about sqrt(n + M) in phase space.
    return mixture.normalised(), 2 * radius**count * math.sqrt(top + count)


def _bases(amplitudes: Array, limits: Limits) -> list[Basis] | None:
    """One for each mode; None for a mixture of one mode's number states, which needs none."""
    modes = amplitudes.ndim - 1
    if modes == 1 and (np.count_nonzero(amplitudes, axis=1) <= 1).all():
        return None
    populations, target = (np.abs(amplitudes) ** 2).sum(axis=0), _target(limits, modes)
    others = [tuple(axis for axis in range(modes) if axis != mode) for mode in range(modes)]
    sizes = [np.sqrt(populations.sum(axis=rest)) for rest in others]
    return [_ring(moduli, target / modes, modes) or _line(len(moduli), target) for moduli in sizes]


def _pairs(bases: list[Basis]) -> int:
    return math.prod(len(basis.matrix) for basis in bases) ** 2


def count_of_kets(amplitudes: Array, limits: Limits) -> int:
    """How many terms :func:`of_kets` gives. A large number is found without forming them."""
    pairs = _pairs(_bases(amplitudes, limits) or [])
    return pairs if pairs > _MOST_PRUNED else len(of_kets(amplitudes, limits)[0])


def of_kets(amplitudes: Array, limits: Limits) -> tuple[Mixture, float]:
    """The mixture of the kets ``amplitudes[k]``, with an axis for each mode; and its error."""
    modes, bases = amplitudes.ndim - 1, _bases(amplitudes, limits)
    if bases is None:
        return _of_populations((np.abs(amplitudes) ** 2).sum(axis=0), limits)
    limits.reserve(_pairs(bases), 200 + 160 * modes)
    factors = []
    for mode, basis in enumerate(bases):
        amplitudes = np.tensordot(amplitudes, basis.matrix, (1, 1))
        place = np.eye(2 * modes)[:, 2 * mode : 2 * mode + 2]
        factors.append(dyads(basis.alphas, basis.squeezings).mapped(place))
    weights = np.tensordot(amplitudes, amplitudes.conj(), (0, 0))
    weights = weights.transpose(np.arange(2 * modes).reshape(2, -1).T.ravel()).ravel()
    product = reduce(Mixture.convolved, factors)
    mixture = replace(product, log_weights=product.log_weights + complex_log(weights + 1e-300))
    error = sum(basis.error for basis in bases)
    if len(mixture) > _MOST_PRUNED:
        return mixture.normalised(), error
    mixture, light = pruned(mixture.subset(weights != 0).normalised(), _target(limits, modes) / 10)
    return mixture, light + error
