"""One shot of a circuit with one small real source, in as few array operations as it takes.

Scripts loop over thousands of such runs, and their time goes into calls rather than arithmetic. In
orthonormal directions R of the measured rows, a term with means m has the weight
``w exp(-|R m - z|^2 / 2)`` given the outcomes z. So all outcomes are taken in at once, and a draw
solves ``sum w Phi(x - m) = u`` with no table.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from ..._arrays import Array
from ..basics.linalg import EPSILON, row_space
from ..model.circuit import Circuit
from .mixture import Mixture
from .posterior import Posterior

_CLEAR = 1e-6  # Below this a width, coupling or probability is left to the general methods.
_LIKELY = 1e-3  # Of the peak density. For rarer outcomes, one at a time bounds the error better.
_TAIL = 9.0  # Widths past the outermost term at which the distribution has ended.
_CONVERGED = 1e-4  # Halley's method cubes the error, so a step this short leaves none.
_MAX_STEPS = 60  # Enough for bisection alone.
_LOG_TAU = math.log(2 * math.pi)


def _directions(
    columns: Array, misses: list[float]
) -> tuple[Array, list[float], list[float]] | None:
    """Gram and Schmidt: orthonormal rows, ``misses`` along them, and the width that each adds."""
    directions, targets, widths = columns.copy(), list(misses), []
    for index, row in enumerate(directions):
        whole = row @ row
        for earlier, target in zip(directions[:index], targets, strict=False):
            share = row @ earlier
            row -= share * earlier
            targets[index] -= share * target
        variance = row @ row if index else whole
        if not variance > _CLEAR * whole:
            return None
        widths.append(math.sqrt(variance))
        row /= widths[-1]
        targets[index] /= widths[-1]
    return directions, targets, widths


def _misses(circuit: Circuit) -> list[float]:
    """Each outcome less its row's offset; one that is yet to be drawn counts as zero."""
    offsets = circuit.offset[2 * len(circuit.modes) :, 0].tolist()
    return [
        (0.0 if seen.values is None else float(seen.values[0])) - offset
        for seen, offset in zip(circuit.observations, offsets, strict=True)
    ]


def _log_likelihoods(mixture: Mixture, directions: Array, targets: list[float]) -> Array:
    logs = np.zeros(1)
    for direction, target in zip(directions, targets, strict=False):
        logs = logs - 0.5 * np.square(mixture.means @ direction[: mixture.dim] - target)
    return logs


def drawn(circuit: Circuit, mixture: Mixture, count: int, rng: np.random.Generator) -> Array | None:
    """The last of the first ``count`` observations; None, with no number used, if unsure."""
    rows = slice(2 * len(circuit.modes), 2 * len(circuit.modes) + count)
    columns = np.concatenate([circuit.transfer[rows], circuit.noise[rows]], axis=1)
    found = _directions(columns, _misses(circuit)[:count])
    if found is None:
        return None
    directions, targets, widths = found
    own = directions[-1, : mixture.dim]
    weights = mixture.real_weights
    if count > 1:
        weights = weights * np.exp(_log_likelihoods(mixture, directions[:-1], targets))
    total = float(weights.sum())
    if not (own @ own > _CLEAR**2 and total > _CLEAR):
        return None
    place = _quantile(mixture.means @ own, weights / total, 1 - rng.random(1)[0])
    return np.array([(place - targets[-1]) * widths[-1]])


def _quantile(means: Array, weights: Array, level: float) -> float:
    """Where a sum of unit Gaussians has the cumulative probability ``level``."""
    order = means.argsort()
    low, high = float(means[order[0]]) - _TAIL, float(means[order[-1]]) + _TAIL
    start = min(int(weights[order].cumsum().searchsorted(level)), len(order) - 1)
    place = float(means[order[start]])
    for _ in range(_MAX_STEPS):
        distances = place - means
        miss = float(weights @ ndtr(distances)) - level
        heights = weights * np.exp(-0.5 * distances * distances)
        slope = float(heights.sum()) / math.sqrt(2 * math.pi)
        bend = -float(heights @ distances) / math.sqrt(2 * math.pi)
        low, high = (low, place) if miss > 0 else (place, high)
        # Halley's step, unless the bend is too strong to trust.
        damped = max(slope**2 - miss * bend / 2, slope**2 / 2)
        step = -miss * slope / damped if slope > 0 and damped > 0 else math.inf
        if abs(step) < _CONVERGED and abs(miss) <= 2 * _CONVERGED * slope:
            return place + step
        place = place + step if low < place + step < high else (low + high) / 2
    return place


def conditioned(circuit: Circuit, mixture: Mixture) -> tuple[Posterior, float] | None:
    """What all the observations leave, and the highest log density that they could have had."""
    live = 2 * len(circuit.modes)
    columns = np.concatenate([circuit.transfer, circuit.noise], axis=1)
    found = _directions(columns[live:], _misses(circuit))
    if found is None or not live:
        return None
    directions, targets, widths = found
    gain = columns[:live] @ directions.T
    rest = columns[:live] - gain @ directions
    visible = row_space(rest, np.sqrt(np.square(columns[:live]).sum(axis=1)))
    _, strengths, turn = np.linalg.svd(visible[: mixture.dim])
    # If the terms lose a coordinate they coincide, and the general methods merge them.
    if len(strengths) < mixture.dim or strengths[-1] < _CLEAR:
        return None
    basis = visible @ turn.T
    likelihoods = _log_likelihoods(mixture, directions, targets)
    if not mixture.real_weights @ np.exp(likelihoods) > _LIKELY:
        return None
    means = mixture.means @ basis[: mixture.dim, : mixture.dim]
    terms = Mixture(mixture.log_weights + likelihoods, means, mixture.covs, mixture.cov_index)
    log_peak = -sum(map(math.log, widths)) - 0.5 * len(widths) * _LOG_TAU
    rest, error = (
        rest @ basis,
        circuit.held[0].error.plus(0.0, 4 * EPSILON * sum(map(abs, targets))),
    )
    transfer, noise = rest[:, : mixture.dim], rest[:, mixture.dim :]
    return Posterior(terms, log_peak, gain @ targets, transfer, noise, error), log_peak
