"""Numbers that compare states or summarise one: overlaps, parity, purity, negativity."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from ..._arrays import Array
from ..basics.errors import warn_if_imprecise
from ..basics.estimate import Estimate
from ..basics.limits import DEFAULT_TOLERANCE
from ..basics.linalg import EPSILON, square_root, triangular_factor
from ..model.view import CANCELLATION, View
from ..polynomial import physical
from . import methods, photons
from .densities import at_origin, on_plane
from .fourier import bandwidth, characteristic, support
from .moments import mean_and_cov

_PURE_WITHIN = 1e-9
_ERRORS_IN_PURITY = 10  # The state enters its purity twice, and its error is an estimate.
_SAME_STATE = 1e-13  # The rounding of a squared distance between two states.
_CUTS = 10  # A read-out of kets cuts them up to this often, each time by the tolerance.
_HEAVY_ENOUGH = 1e-3  # A column of this weight gives a ket to within two digits of the best.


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
    if methods.has_large_kets(second) and not methods.has_large_kets(first):
        first, second = second, first
    is_gaussian = methods.has_large_kets(first) and not second.sources
    if is_gaussian and impurity(second) < squeezing_error(second):
        # A pure Gaussian state is vacuum in its own frame.
        values, vectors = np.linalg.eigh(second.noise @ second.noise.T)
        view = first.shifted(-second.offset).mapped(vectors / np.sqrt(values) @ vectors.T)
        return _checked(photons.probability(view, [0] * (view.dim // 2)), view)
    found = physical.overlap(first, second) if methods.suits_amplitudes(first) else None
    return _checked(found or _at_origin(first.minus(second), 4 * math.pi), first)


def overlap(first: View, second: View) -> float:
    """``tr(rho sigma)``: the density at zero of the difference of the two variables."""
    return max(_overlap(first, second)[0], 0.0)


def parity(view: View) -> float:
    """The mean of ``(-1)^n`` over all modes: the Wigner function at the origin."""
    found = physical.parity(view) if view.dim > 2 and methods.suits_amplitudes(view) else None
    return _checked(found or _at_origin(view, 2 * math.pi), view)[0]


def impurity(view: View) -> float:
    """One minus the purity, whose error can give it either sign; without that sign."""
    return abs(1 - _overlap(view, view)[0])


def squeezing_error(view: View) -> float:
    """What the rounding of the widest row does to an overlap."""
    return _ERRORS_IN_PURITY * 4 * EPSILON * float(view.widths.max(initial=1)) ** 2


def is_pure(state: Callable[[float], View]) -> bool:
    """Whether the purity is 1, as nearly as it is known at the default tolerance or a finer one.

    ``state`` gives a view at the tolerance asked for, unless its own is finer.
    """
    for tolerance in (1.0, DEFAULT_TOLERANCE):
        view = state(tolerance)
        purity, noise = _overlap(view, view)
        error = noise + sum(s.error.estimate + s.density.rounding for s in view.sources)
        if abs(1 - purity) >= _PURE_WITHIN + _ERRORS_IN_PURITY * error + squeezing_error(view):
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
    error = _ERRORS_IN_PURITY * sum(s.error.estimate + s.density.rounding for s in view.sources)
    # A few values of the characteristic function settle most cases, however wide the state.
    probes = np.sin(np.arange(8 * view.dim) ** 2).reshape(8, -1) / np.sqrt(np.diag(cov) * view.dim)
    if (
        np.abs(characteristic(view, probes) - characteristic(gaussian, probes)).max()
        > _PURE_WITHIN + error
    ):
        return False
    own, cross, other = (
        overlap(*pair) for pair in combinations_with_replacement((view, gaussian), 2)
    )
    return own - 2 * cross + other < _SAME_STATE + error


def ket(view: View, cutoff: int) -> Array:
    """A pure state's amplitudes: one column of its density matrix."""
    shape, pivot = [cutoff] * (view.dim // 2), (0,) * (view.dim // 2)
    column = photons.column(view, shape, pivot)
    if column[pivot].real < _HEAVY_ENOUGH:
        probabilities = photons.all_probabilities(view, cutoff)
        pivot = tuple(map(int, np.unravel_index(np.argmax(probabilities), shape)))
        column = photons.column(view, shape, pivot)
    weight = column[pivot].real
    if weight <= sum(source.density.rounding for source in view.sources):
        return np.zeros(shape, complex)
    amplitudes: Array = column / math.sqrt(weight)
    return amplitudes


def negativity(view: View) -> float:
    """The volume of the negative part of one mode's Wigner function."""
    # Areas survive a change of variables, so the grid can be one on which terms are round.
    view = view.mapped(np.linalg.inv(triangular_factor(view.columns)))
    box = support(view, 18.0)
    sizes = np.maximum(np.ceil((box[1] - box[0]) * bandwidth(view, 4.0) * 2.5), 2_000)
    view.limits.reserve(math.prod(int(size) for size in sizes), 40, "grid points")
    axes = [np.linspace(low, high, int(size)) for low, high, size in zip(*box, sizes, strict=True)]
    cell = math.prod(float(axis[1] - axis[0]) for axis in axes)
    values = on_plane(view, *axes)
    return abs(float(np.minimum(values, 0, out=values).sum())) * cell
