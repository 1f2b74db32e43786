"""Numbers that compare states or summarise one: overlaps, parity, fidelity, negativity."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np

from ..._arrays import Array
from ..basics.errors import warn_if_imprecise
from ..basics.estimate import Estimate
from ..basics.linalg import EPSILON, square_root, triangular_factor
from ..circuit.view import CANCELLATION, View
from . import methods, photons, physical
from .densities import at_origin, on_plane
from .fourier import bandwidth, characteristic, support
from .moments import mean_and_cov

_PURE_WITHIN = 1e-9
_ERRORS_IN_PURITY = 10  # The state enters its purity twice, and its error is an estimate.
_RESOLUTION = 1e-15  # Of an eigenvalue, for each row of a matrix whose entries are at most 1.
_HEAVY_ENOUGH = 1e-3  # A column of this weight gives a ket to within two digits of the best.


def _at_origin(view: View, factor_per_mode: float) -> Estimate:
    estimate = at_origin(view)
    log_factor = view.dim / 2 * math.log(factor_per_mode)
    return estimate._replace(log_scale=estimate.log_scale + log_factor)


def _checked(estimate: Estimate) -> tuple[float, float]:
    """The number and its error."""
    error = estimate._replace(value=estimate.noise).number
    warn_if_imprecise(error, CANCELLATION)
    return estimate.number, error


def _overlap(first: View, second: View) -> tuple[float, float]:
    if methods.has_large_kets(second) and not methods.has_large_kets(first):
        first, second = second, first
    if methods.has_large_kets(first) and not second.sources and is_exactly_pure(second):
        # A pure Gaussian state is vacuum in its own frame.
        values, vectors = np.linalg.eigh(second.noise @ second.noise.T)
        view = first.shifted(-second.offset).mapped(vectors / np.sqrt(values) @ vectors.T)
        return _checked(photons.probability(view, [0] * (view.dim // 2)))
    found = physical.overlap(first, second) if methods.suits_amplitudes(first) else None
    return _checked(found or _at_origin(first.minus(second), 4 * math.pi))


def overlap(first: View, second: View) -> float:
    """``tr(rho sigma)``: the density at zero of the difference of the two variables."""
    return max(_overlap(first, second)[0], 0.0)


def parity(view: View) -> float:
    """The mean of ``(-1)^n`` over all modes: the Wigner function at the origin."""
    found = physical.parity(view) if view.dim > 2 and methods.suits_amplitudes(view) else None
    return _checked(found or _at_origin(view, 2 * math.pi))[0]


def _impurity(view: View) -> tuple[float, float]:
    """One minus the purity, and the error of the state."""
    error = sum(source.error.estimate + source.density.rounding for source in view.sources)
    purity, noise = _overlap(view, view)
    squeezing = 4 * EPSILON * float(view.widths.max(initial=1)) ** 2
    return abs(1 - purity), error + noise + squeezing


def is_pure(view: View) -> bool:
    """Whether the purity is 1, as nearly as it is known."""
    impurity, error = _impurity(view)
    return impurity < _PURE_WITHIN + _ERRORS_IN_PURITY * error


def is_exactly_pure(view: View) -> bool:
    """A fidelity feels the root of the impurity, so none that can be seen is negligible."""
    impurity, error = _impurity(view)
    return impurity < _ERRORS_IN_PURITY * error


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
    return own - 2 * cross + other < _RESOLUTION * 100 + error


def _root(rho: Array, floor: float) -> Array:
    """``L`` with ``L L^H = rho``, whose entries are known down to ``floor``.

    The root would turn rounding of 1e-16 into an error of 1e-8, so that is cut off. Scaling the
    diagonal to one first keeps small populations that are more than rounding.
    """
    scales = np.sqrt(np.maximum(np.diagonal(rho).real, floor / _RESOLUTION))
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh(rho / scales / scales[:, None])
    if values[0] < -_RESOLUTION * len(rho) and floor < _RESOLUTION:
        return _root(rho, _RESOLUTION)
    return np.asarray(
        scales[:, None] * vectors * np.sqrt(values * (values > _RESOLUTION * len(rho)))
    )


def _uhlmann(first: Array, second: Array) -> float:
    return float(np.linalg.svd(first.conj().T @ second, compute_uv=False).sum() ** 2)


def _floor(view: View) -> float:
    """A lone Gaussian's small Fock elements are as precise as its large ones."""
    return _RESOLUTION if view.sources else 0.0


def fidelity(first: View, second: View) -> float:
    """Uhlmann's fidelity. Two mixed states are centred, then compared in the Fock basis."""
    if is_exactly_pure(second) or is_exactly_pure(first):
        return overlap(first, second)
    shift, modes = -mean_and_cov(first)[0], first.dim // 2
    views = [view.shifted(shift) for view in (first, second)]
    # Only photon numbers that both states hold contribute, but the root lengthens a faint tail.
    fewer, more = sorted(len(photons.total_distribution(view)) for view in views)
    size = min(more, 2 * fewer)
    return _uhlmann(
        *(
            _root(photons.density_matrix(view, [size] * modes, size - 1), _floor(view))
            for view in views
        )
    )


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


def fidelity_in_fock_basis(view: View, other: Array) -> float:
    """The fidelity with a ket (an axis for each mode) or a density matrix (two for each)."""
    modes = view.dim // 2
    is_ket = other.ndim == modes
    shape = other.shape if is_ket else other.shape[::2]
    if not other.size or not (is_ket or (other.ndim == 2 * modes and shape == other.shape[1::2])):
        raise ValueError(
            f"other_state must be a ket with {modes} axes or a density matrix with {2 * modes}, "
            f"but has shape {other.shape}"
        )
    rho = photons.density_matrix(view, shape)
    if is_ket:
        return max(float(np.vdot(other, rho @ other.ravel()).real), 0.0)
    flat = other.transpose([*range(0, other.ndim, 2), *range(1, other.ndim, 2)]).reshape(rho.shape)
    return _uhlmann(_root(rho, _floor(view)), _root(flat, 0.0))
