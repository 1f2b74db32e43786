"""One shot of a circuit with one small real source, in as few array operations as it takes.

Scripts loop over thousands of such runs, and their time goes into calls rather than arithmetic. In
orthonormal directions R of the measured rows, a term with means m has the weight
``w exp(-|R m - z|^2 / 2)`` given the outcomes z. So all outcomes are conditioned on at once, and a
draw solves ``sum w Phi(x - m) = u`` by Halley's method, with Phi the normal CDF and u uniform.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from ..._arrays import Array
from ..basics.gaussian import Conditional
from ..basics.linalg import EPSILON, row_norms, row_space
from ..model.circuit import Circuit
from ..model.installing import install
from ..model.routing import always
from .mixture import Mixture
from .posterior import Posterior

_FEW_ROWS = 4  # Up to this many outcomes, reweighting anew for each draw beats conditioning.
_FEW_TERMS = 20_000  # With more, conditioning one axis at a time is quicker.
_CLEAR = 1e-6  # Below this a width, coupling or probability is left to the general methods.
_LIKELY = 1e-3  # Of the peak density. For rarer outcomes, one at a time bounds the error better.
_TAIL = 9.0  # Widths past the outermost term at which the distribution has ended.
_CONVERGED = 1e-4  # Halley's method cubes the error, so a step this short leaves none.
_MAX_STEPS = 60  # Enough for bisection alone.


def _given(circuit: Circuit, count: int) -> Conditional | None:
    """Given the first ``count`` outcomes (0 if undrawn); None if the rows nearly coincide."""
    rows = slice(2 * len(circuit.modes), 2 * len(circuit.modes) + count)
    columns = np.concatenate([circuit.transfer[rows], circuit.noise[rows]], axis=1)
    if columns.shape[1] < count:
        return None
    values = [0.0 if seen.values is None else seen.values[0] for seen in circuit.observations]
    given = Conditional(columns, values[:count] - circuit.offset[rows, 0])
    is_clear = count == 1 or (given.widths > math.sqrt(_CLEAR) * row_norms(columns)).all()
    return given if is_clear and given.widths[0] else None


def _log_likelihoods(mixture: Mixture, given: Conditional, count: int) -> Array:
    """``-|R m - z|^2 / 2`` for each term, over the first ``count`` outcomes."""
    distances = given.directions[: mixture.dim, :count].T @ mixture.means.T
    distances -= given.target[:count, None]
    return np.asarray(-0.5 * np.square(distances, out=distances).sum(axis=0))


def _only_source(circuit: Circuit) -> Mixture | None:
    """The only source, if it is small and real, and one shot has a few sampled homodyne rows."""
    if len(circuit.held) != 1 or circuit.shots > 1 or len(circuit.observations) > _FEW_ROWS:
        return None
    held = circuit.held[0]
    if held.error.older or any(o.kind != "dyne" or o.selected for o in circuit.observations):
        return None
    density = held.density
    is_small = density.size < _FEW_TERMS and density.is_real_and_white
    return density if is_small and isinstance(density, Mixture) else None


@always
def draw(circuit: Circuit, _: bool, rng: np.random.Generator) -> list[Array] | None:
    """The next outcome. If the route gives up, it has used no random number."""
    mixture, index = _only_source(circuit), circuit.next_to_draw()
    if mixture is None or (given := _given(circuit, index + 1)) is None:
        return None
    direction, weights = given.directions[: mixture.dim, -1], mixture.real_weights
    if index:
        weights = weights * np.exp(_log_likelihoods(mixture, given, index))
    total = float(weights.sum())
    if not (direction @ direction > _CLEAR**2 and total > _CLEAR):
        return None
    place = _quantile(mixture.means @ direction, weights / total, 1 - rng.random(1)[0])
    return [(place - given.target[-1:]) * given.widths[-1]]


def _quantile(means: Array, weights: Array, level: float) -> float:
    """Where a sum of unit Gaussians has the cumulative probability ``level``."""
    order = means.argsort()
    low, high = float(means[order[0]]) - _TAIL, float(means[order[-1]]) + _TAIL
    start = min(int(weights[order].cumsum().searchsorted(level)), len(order) - 1)
    place = float(means[order[start]])
    for _ in range(_MAX_STEPS):
        distances = place - means
        excess = float(weights @ ndtr(distances)) - level
        heights = weights * np.exp(-0.5 * distances * distances)
        slope = float(heights.sum()) / math.sqrt(2 * math.pi)
        curvature = -float(heights @ distances) / math.sqrt(2 * math.pi)
        low, high = (low, place) if excess > 0 else (place, high)
        # Halley's step, capped at twice Newton's where the curvature is strong.
        damped = max(slope**2 - excess * curvature / 2, slope**2 / 2)
        step = -excess * slope / damped if slope > 0 and damped > 0 else math.inf
        if abs(step) < _CONVERGED and abs(excess) <= 2 * _CONVERGED * slope:
            return place + step
        place = place + step if low < place + step < high else (low + high) / 2
    return place


@always
def condition(circuit: Circuit, group: list[int]) -> list[int] | None:
    """Condition on all outcomes in one step."""
    live = 2 * len(circuit.modes)
    mixture = _only_source(circuit) if live and len(group) == len(circuit.observations) else None
    if mixture is None or (given := _given(circuit, len(group))) is None:
        return None
    columns = np.concatenate([circuit.transfer[:live], circuit.noise[:live]], axis=1)
    shift, rest = given.moved(columns)
    visible = row_space(rest, row_norms(columns))
    _, singular_values, turn = np.linalg.svd(visible[: mixture.dim])
    # If the terms lose a coordinate they coincide, and the general methods merge them.
    if len(singular_values) < mixture.dim or singular_values[-1] < _CLEAR:
        return None
    basis = visible @ turn.T
    likelihoods = _log_likelihoods(mixture, given, len(group))
    if not mixture.real_weights @ np.exp(likelihoods) > _LIKELY:
        return None
    means = mixture.means @ basis[: mixture.dim, : mixture.dim]
    terms = Mixture(mixture.log_weights + likelihoods, means, mixture.covs, mixture.cov_index)
    rest, log_peak = rest @ basis, given.log_peak
    error = circuit.held[0].error.plus(0.0, 4 * EPSILON * sum(map(abs, given.target.tolist())))
    transfer, noise = rest[:, : mixture.dim], rest[:, mixture.dim :]
    residue = Posterior(terms, log_peak, shift, transfer, noise, error).residue(circuit.limits)
    circuit.add_log_probability(install(circuit, group, [0], residue, log_peak, log_peak))
    return group
