"""Conditioning on photon numbers, with the projector as a contour sum fitted to the state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import EPSILON, log_sum
from ..readouts.counting import generating_logs, mode_distribution
from ..sources import contours
from ..sources.mixture import Mixture
from ..sources.operators import Operator
from .posterior import Joint, Posterior, is_bounded

_LOOSE = 1e-4
_TILT_UP_TO = 2_000
_STRETCHES = 1.2 ** np.arange(16)
_RADII = 2.0 ** np.concatenate([np.arange(-24, -4, 2), np.arange(-4, 8, 0.5), np.arange(8, 40)])


@dataclass(frozen=True)
class _Tilt:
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


def _tilt(mixture: Mixture, counts: Sequence[int], limits: Limits, past_one: bool) -> _Tilt:
    """Radii that make cancellation least. Without them a rare pattern drowns in rounding.

    Radii above 1 amplify the tail, which is sound only if nothing there has been truncated.
    """
    pattern = np.array(counts)
    radii = np.where(pattern > 0, 1.0, 0.0)
    if len(mixture) > _TILT_UP_TO:
        return _Tilt(radii, 0.0)
    lit = np.flatnonzero(pattern)
    best = 0.0
    for moved in [lit, *lit[:, None]] if len(lit) > 1 else [lit]:
        trials = np.tile(radii, (len(_RADII), 1))
        trials[:, moved] *= _RADII[:, None] ** (1 if moved is lit else 0.5)
        trials, bounds = _log_bounds(mixture, pattern, trials, limits, past_one)
        radii, best = trials[np.argmin(bounds)], float(bounds.min())
    return _Tilt(radii, best, past_one)


def _count_operator(
    mixture: Mixture, counts: Sequence[int], plan: _Tilt, log_aliasing: float, limits: Limits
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
            for stretched, bound in zip(trials[:, mode], bounds, strict=True):
                ratio, excess = own_radius / stretched, math.exp(min(bound - plan.log_bound, 99))
                fewer = contours.point_count(count, ratio, allowed / excess)
                size, error = min((size, error), (fewer, excess * ratio**fewer))
        elif len(mixture.covs) > 1 and scale == 1:
            # A mode fed by number states holds few photons, so few points tell them apart.
            seen = mode_distribution(mixture, mode, limits)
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


def _traced(
    joint: Joint, counts: list[int], plan: _Tilt, log_guess: float, limits: Limits
) -> tuple[Posterior, float]:
    """The posterior, accurate if the log probability is near the guess, and the one found."""
    allowed = math.log(limits.tolerance) + log_guess
    operator, log_aliasing = _count_operator(joint.seen, counts, plan, allowed, limits)
    posterior = joint.after(operator)
    total, log_scale = posterior.total, posterior.log_scale
    lost = math.exp(min(log_aliasing - log_scale, 600))
    # Rounding in a covariance acts as a faint thermal state, which large radii would resolve.
    lost += 4 * EPSILON * plan.radii.sum() * math.exp(min(plan.log_bound - log_scale, 600))
    log_found = math.log(max(total.value, total.noise)) + total.log_scale + log_scale
    return replace(posterior, lost=lost), log_found


def after_counts(joint: Joint, counts: list[int], limits: Limits) -> Posterior:
    """What is left when the measured modes hold ``counts`` photons."""
    seen = joint.seen
    # The first guess is a pattern somewhat less likely than its neighbours once tilted.
    log_share = -2 - sum(math.log(3 * count + 1) for count in counts)
    if limits.tolerance >= _LOOSE and len(seen) <= _TILT_UP_TO:
        # There is so much room for cancellation that only a rare pattern needs tilting.
        level = _Tilt(np.sign(counts).astype(float), 0.0)
        posterior, log_found = _traced(joint, counts, level, log_share, limits)
        if log_found > log_share - 2:
            return posterior
    exact = joint.inherited.is_exact and len(seen.covs) == 1 and seen.covs.dtype.kind == "f"
    for past_one in (True, False) if exact else (False,):
        plan = _tilt(seen, counts, limits, past_one)
        log_guess = plan.log_bound + log_share
        posterior, log_found = _traced(joint, counts, plan, log_guess, limits)
        if log_found <= log_guess - 2:
            posterior, _ = _traced(joint, counts, plan, log_found - 1, limits)
        if is_bounded(posterior):
            break
    return posterior
