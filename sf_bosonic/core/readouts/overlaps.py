"""Overlaps, parity and purity, which are values of Wigner functions at zero (with hbar = 2):

    tr(rho sigma) = (4 pi)^N integral of W_rho W_sigma,    <(-1)^n> = (2 pi)^N W(0)

for N modes, by the trace rule. The integral is the density at zero of the variables' difference.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..basics.errors import warn_if_imprecise
from ..basics.estimate import Estimate
from ..basics.limits import DEFAULT_TOLERANCE
from ..basics.linalg import EPSILON, square_root
from ..model import jobs
from ..model.routing import always, taken_if
from ..model.view import CANCELLATION, View
from .densities import at_origin
from .fourier import characteristic
from .moments import mean_and_cov

_PURE_WITHIN = 1e-9  # A purity this near 1 counts as 1: well above the default tolerance.
ERRORS_IN_PURITY = 10  # The state enters its purity twice, and its error is an estimate.
_SAME_STATE = 1e-13  # The rounding of a squared distance between two states.
_CUTS = 10  # A read-out of kets truncates them up to this often, each time by the tolerance.


def _at_origin(view: View, factor_per_mode: float) -> Estimate:
    estimate = at_origin(view)
    log_factor = view.dim / 2 * math.log(factor_per_mode)
    return estimate._replace(log_scale=estimate.log_scale + log_factor)


def _checked(estimate: Estimate, view: View) -> tuple[float, float]:
    """The number and its error."""
    error = estimate._replace(value=estimate.noise).number
    if error > _CUTS * view.limits.tolerance:
        warn_if_imprecise(error, CANCELLATION)
    return estimate.number, error


def _overlap(first: View, second: View) -> tuple[float, float]:
    if second.suits_wavefunctions and not first.suits_wavefunctions:
        first, second = second, first
    return _checked(jobs.overlap(first, second), first)


@always
def overlap_at_origin(first: View, second: View) -> Estimate:
    return _at_origin(first.minus(second), 4 * math.pi)


@taken_if(lambda first, _: first.suits_wavefunctions)
def overlap_as_vacuum(first: View, second: View) -> Estimate | None:
    """A Gaussian unitary takes a pure Gaussian state to vacuum, so its overlap becomes P(0)."""
    if second.sources or not first.sources or impurity(second) >= squeezing_error(second):
        return None
    values, vectors = np.linalg.eigh(second.noise @ second.noise.T)
    view = first.shifted(-second.offset).mapped(vectors / np.sqrt(values) @ vectors.T)
    return jobs.count_probability(view, [0] * (view.dim // 2))


@always
def parity_at_origin(view: View) -> Estimate:
    return _at_origin(view, 2 * math.pi)


def dark_probability(view: View) -> float:
    """The probability of no photon in any mode: the overlap with vacuum."""
    vacuum = View.gaussian(np.zeros(view.dim), np.eye(view.dim), view.limits)
    return max(overlap_at_origin(view, vacuum).result().number, 0.0)


def overlap(first: View, second: View) -> float:
    """``tr(rho sigma)``."""
    return max(_overlap(first, second)[0], 0.0)


def parity(view: View) -> float:
    """The mean of ``(-1)^n`` over all modes."""
    return _checked(jobs.parity(view), view)[0]


def impurity(view: View) -> float:
    """``|1 - tr rho^2|``. Errors can put the purity on either side of 1."""
    return abs(1 - _overlap(view, view)[0])


def squeezing_error(view: View) -> float:
    """The rounding error of an overlap, which grows with the largest quadrature variance."""
    return ERRORS_IN_PURITY * 4 * EPSILON * float(view.widths.max(initial=1)) ** 2


def is_pure(state: Callable[[float], View]) -> bool:
    """Whether the purity is 1, as nearly as it is known at the default tolerance or a finer one.

    ``state`` gives a view at the tolerance asked for, unless its own is finer.
    """
    for tolerance in (1.0, DEFAULT_TOLERANCE):
        view = state(tolerance)
        purity, noise = _overlap(view, view)
        error = noise + sum(s.error.estimate + s.density.rounding for s in view.sources)
        if abs(1 - purity) >= _PURE_WITHIN + ERRORS_IN_PURITY * error + squeezing_error(view):
            return False
        if error <= _PURE_WITHIN or view.limits.tolerance <= DEFAULT_TOLERANCE:
            break
    return True


def is_gaussian(view: View) -> bool:
    """Whether the state is the Gaussian one of its moments, as nearly as it is known."""
    if not view.sources:
        return True
    mean, cov = mean_and_cov(view)
    gaussian = View.gaussian(mean, square_root(cov), view.limits)
    error = ERRORS_IN_PURITY * sum(s.error.estimate + s.density.rounding for s in view.sources)
    # A few values of the characteristic function settle most cases, however wide the state.
    points = np.sin(np.arange(8 * view.dim) ** 2).reshape(8, -1) / np.sqrt(np.diag(cov) * view.dim)
    differences = characteristic(view, points) - characteristic(gaussian, points)
    if np.abs(differences).max() > _PURE_WITHIN + error:
        return False
    distance = overlap(view, view) - 2 * overlap(view, gaussian) + overlap(gaussian, gaussian)
    return distance < _SAME_STATE + error
