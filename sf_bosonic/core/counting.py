"""Photon-counting and click probabilities, and the operators that condition on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.runtime import Array
from . import contours, fock_basis, hermite
from .densities import Estimate
from .limits import Limits
from .linalg import log_sum
from .mixture import Mixture
from .moments import photon_number
from .operators import Operator, traced
from .view import View

_BLOCK = 100_000
_STRETCHES = 1.2 ** np.arange(16)
_RADII = 2.0 ** np.concatenate([np.arange(-24, -4, 2), np.arange(-4, 8, 0.5), np.arange(8, 40)])


def generating_logs(mixture: Mixture, bases: Array, limits: Limits) -> Array:
    """Each term's log share of the mean of ``prod_i bases[j, i]^n_i``, with shape ``(K, J)``."""
    operator = Operator.of_powers(np.zeros(len(bases)), bases)
    return traced(mixture, operator, limits).log_weights.reshape(len(mixture), len(bases))


def _generating(mixture: Mixture, bases: Array, limits: Limits) -> Array:
    limits.reserve_work(len(mixture) * len(bases), 16 * mixture.dim)
    blocks = np.array_split(bases, min(len(bases), len(bases) * len(mixture) // _BLOCK + 1))
    return np.concatenate([np.exp(generating_logs(mixture, b, limits)).sum(axis=0) for b in blocks])


def total_distribution(mixture: Mixture, limits: Limits) -> Array:
    """Probabilities of the total photon number, up to where they end."""
    dim = mixture.dim
    mean, variance = photon_number(View.of(mixture, limits))
    size = 2 ** math.ceil(math.log2(1.5 * (mean + 10 * math.sqrt(variance)) + 6))
    floor = max(limits.tolerance, 1e-14) + 4 * mixture.rounding
    while True:
        limits.reserve(size, 64 * dim, "photon numbers")
        bases = np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
        values = _generating(mixture, np.repeat(bases[:, None], dim // 2, axis=1), limits)
        probabilities = np.fft.irfft(values, size)
        if np.abs(probabilities[-size // 4 :]).max() < floor:
            return np.maximum(probabilities[: np.flatnonzero(probabilities > floor)[-1] + 1], 0)
        size *= 2


def _modes_of(mixture: Mixture, modes: slice) -> Mixture:
    return mixture.mapped(np.eye(mixture.dim)[2 * modes.start : 2 * modes.stop])


def all_probabilities(mixture: Mixture, cutoff: int, limits: Limits) -> Array:
    """The probability of every pattern below ``cutoff``."""
    modes = mixture.dim // 2
    limits.reserve(cutoff**modes, 16, "photon-number patterns")
    result = np.zeros([cutoff] * modes)
    total = modes * cutoff
    if len(mixture) * cutoff ** (2 * modes) > 1_000_000:
        total = len(total_distribution(mixture, limits)) - 1
    states = hermite.index_set([cutoff] * modes, total, limits)
    if len(states) > 300:
        sizes = [
            len(total_distribution(_modes_of(mixture, slice(mode, mode + 1)), limits))
            for mode in range(modes)
        ]
        if 8 * math.prod(sizes) < len(states) ** 2:
            limits.reserve(math.prod(sizes), 64 * modes, "photon-number patterns")
            circles = [(np.zeros(n), np.exp(-2j * np.pi * np.arange(n) / n)) for n in sizes]
            values = _generating(mixture, contours.torus(circles)[1], limits).reshape(sizes)
            shared = tuple(slice(min(size, cutoff)) for size in sizes)
            result[shared] = np.fft.ifftn(values).real[shared]
            return np.maximum(result, 0)
    result[tuple(states.T)] = np.diagonal(fock_basis.density_matrix(mixture, states, limits)).real
    return np.maximum(result, 0)


def probabilities_after(
    mixture: Mixture, prefix: Sequence[int], size: int, limits: Limits
) -> Array:
    """Probabilities of the patterns ``(*prefix, n)`` for ``n`` below ``size``."""
    if not prefix and size > 64:
        padded = np.append(total_distribution(mixture, limits), np.zeros(size))
        return padded[:size]
    states = fock_basis.box([count + 1 for count in prefix] + [size], limits)
    return np.diagonal(fock_basis.elements(mixture.folded(), states, states, limits))[-size:].real


def pattern_probability(mixture: Mixture, counts: Sequence[int], limits: Limits) -> Estimate:
    """The probability of ``counts``."""
    if len(counts) == 1 and counts[0] > 500:
        value = probabilities_after(mixture, (), counts[0] + 1, limits)[-1]
        return Estimate(float(value), 0.0, limits.tolerance + mixture.rounding)
    shape = [count + 1 for count in counts]
    states = fock_basis.box(shape, limits)
    table = np.diagonal(fock_basis.elements(mixture.folded(), states, states, limits)).real
    # A lone Gaussian has no cancellation: rounding only leaks in from neighbouring patterns.
    near = np.abs(table.reshape(shape)[(slice(-2, None),) * len(shape)]).max()
    noise = mixture.rounding * (near * sum(shape) if len(mixture) == 1 else 1)
    return Estimate(float(table[-1]), 0.0, float(noise))


def click_operator(clicks: Sequence[int], limits: Limits) -> Operator:
    """Vacuum where ``clicks`` is 0, and the identity minus vacuum where it is 1."""
    limits.reserve(2 ** sum(clicks), 100 * len(clicks) ** 2)
    dark = (np.zeros(1, complex), np.zeros(1))
    lit = (np.array([0, 1j * np.pi]), np.array([1.0, 0.0]))
    return Operator.of_powers(*contours.torus([lit if click else dark for click in clicks]))


def probability(mixture: Mixture, operator: Operator, limits: Limits) -> Estimate:
    """The mean of ``operator``."""
    return Estimate.of_terms(traced(mixture, operator, limits).log_weights)


@dataclass(frozen=True)
class Tilt:
    """Radii ``R`` at which counts weighted by ``R^n`` make the wanted pattern a typical one.

    Attributes:
        log_bound: the log of the sum of ``p(n) R^(n - pattern)``, which bounds ``p(pattern)``
    """

    radii: Array
    log_bound: float
    past_one: bool = False


def _log_bounds(
    mixture: Mixture, pattern: Array, trials: Array, limits: Limits, past_one: bool
) -> tuple[Array, Array]:
    """The trial radii at which the tilted sum converges, and its logarithm at each."""
    allowed = trials.max(axis=1) <= 1
    if past_one:
        identity = np.eye(mixture.dim)
        ratio = (mixture.covs[0] - identity) @ np.linalg.inv(mixture.covs[0] + identity)
        roots = np.repeat(np.sqrt(trials), 2, axis=1)
        poles = np.linalg.eigvalsh(roots[:, :, None] * ratio * roots[:, None])
        allowed |= np.abs(poles).max(axis=1) < 0.97
    trials, lit = trials[allowed], pattern > 0
    sums = log_sum(generating_logs(mixture, trials, limits).real, axis=0)
    return trials, sums - np.log(trials[:, lit]) @ pattern[lit]


def tilt(mixture: Mixture, counts: Sequence[int], limits: Limits, past_one: bool) -> Tilt:
    """Radii that make cancellation least. Without them a rare pattern drowns in rounding.

    Radii above 1 amplify the tail, which is sound only if nothing there has been truncated.
    """
    pattern = np.array(counts)
    radii = np.where(pattern > 0, 1.0, 0.0)
    if len(mixture) > 2_000:
        return Tilt(radii, 0.0)
    lit = np.flatnonzero(pattern)
    best = 0.0
    # A loose tolerance leaves so much room for cancellation that one common radius will do.
    one_by_one = len(lit) > 1 and limits.tolerance < 1e-7
    for moved in [lit, *lit[:, None]] if one_by_one else [lit]:
        trials = np.tile(radii, (len(_RADII), 1))
        trials[:, moved] *= _RADII[:, None] ** (1 if len(moved) == len(lit) else 0.5)
        trials, bounds = _log_bounds(mixture, pattern, trials, limits, past_one)
        radii, best = trials[np.argmin(bounds)], float(bounds.min())
    return Tilt(radii, best, past_one)


def count_operator(
    mixture: Mixture, counts: Sequence[int], plan: Tilt, log_aliasing: float, limits: Limits
) -> tuple[Operator, float]:
    """The projector on ``counts`` as far as ``mixture`` can tell, and the log of its error."""
    lit = sum(count > 0 for count in counts)
    radius = contours.shrinkage(sum(counts), limits.tolerance)
    allowed = math.exp(max(log_aliasing - plan.log_bound, -600)) / lit
    circles, aliasing = [], 0.0
    for mode, (count, scale) in enumerate(zip(counts, plan.radii, strict=True)):
        if count == 0:
            circles.append((np.zeros(1, complex), np.zeros(1)))
            continue
        size = contours.point_count(count, radius, allowed)
        error, own_radius = radius**size, radius * scale
        if plan.past_one and lit > 2:
            # The tail is thinner than the bound assumes, which a larger radius can prove.
            trials = np.tile(plan.radii, (len(_STRETCHES), 1))
            trials[:, mode] *= _STRETCHES
            trials, bounds = _log_bounds(mixture, np.array(counts), trials, limits, True)
            size, error = min(
                (
                    points := contours.point_count(count, ratio, allowed / excess),
                    excess * ratio**points,
                )
                for ratio, excess in zip(
                    radius * scale / trials[:, mode],
                    np.exp(np.minimum(bounds - plan.log_bound, 99)),
                    strict=True,
                )
            )
        elif len(mixture.covs) > 1 and scale == 1:
            # A mode fed by number states holds few photons, so few points tell them apart.
            seen = total_distribution(_modes_of(mixture, slice(mode, mode + 1)), limits)
            enough = max(count + 1, len(seen) - count)
            if enough < size:
                tail = 2 * (limits.tolerance + mixture.rounding)
                size, error, own_radius = enough, tail / math.exp(plan.log_bound), 1.0
        circles.append(contours.circle(count, own_radius, size))
        aliasing += error
    limits.reserve(
        len(mixture) * math.prod(len(logs) for logs, _ in circles), 100 * len(counts) ** 2
    )
    log_error = math.log(max(aliasing, 1e-300)) + plan.log_bound
    return Operator.of_powers(*contours.torus(circles)), log_error
