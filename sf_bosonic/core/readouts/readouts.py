"""Numbers that compare states or summarise one: overlaps, parity, fidelity, negativity."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ..basics.errors import warn_if_imprecise
from ..basics.linalg import triangular_factor
from ..circuit.view import CANCELLATION, View
from ..sources import hermite
from . import counting, fock_basis
from .densities import at_origin, on_plane
from .fourier import bandwidth, support
from .moments import mean_and_cov
from .resampling import as_mixture


def _at_origin(view: View, factor_per_mode: float) -> float:
    estimate = at_origin(view)
    scale = math.exp(min(estimate.log_scale + view.dim / 2 * math.log(factor_per_mode), 600))
    warn_if_imprecise(estimate.noise * scale, CANCELLATION)
    return estimate.value * scale


def overlap(first: View, second: View) -> float:
    """``tr(rho sigma)``: the density at zero of the difference of the two variables."""
    return max(_at_origin(first.minus(second), 4 * math.pi), 0.0)


def parity(view: View) -> float:
    """The mean of ``(-1)^n`` over all modes: the Wigner function at the origin."""
    return _at_origin(view, 2 * math.pi)


def is_pure(view: View) -> bool:
    """Whether the purity is 1, as nearly as it is known."""
    error = sum(source.error.estimate + source.density.rounding for source in view.sources)
    return abs(overlap(view, view) - 1) < 1e-9 + 10 * error


def uhlmann(first: Array, second: Array) -> float:
    """The fidelity of two density matrices."""
    roots = []
    for rho in (first, second):
        values, vectors = np.linalg.eigh(rho)
        # The root would turn rounding of 1e-16 into an error of 1e-8.
        roots.append(vectors * np.sqrt(values * (values > 1e-15 * len(rho))))
    return float(np.linalg.svd(roots[0].conj().T @ roots[1], compute_uv=False).sum() ** 2)


def fidelity(first: View, second: View) -> float:
    """Uhlmann's fidelity. Two mixed states are centred, then compared in the Fock basis."""
    if is_pure(second) or is_pure(first):
        return overlap(first, second)
    limits, shift = first.limits, -mean_and_cov(first)[0]
    mixtures = [as_mixture(view.shifted(shift)) for view in (first, second)]
    # Only photon numbers that both states hold contribute.
    size = min(len(counting.total_distribution(mixture, limits)) for mixture in mixtures)
    states = hermite.index_set([size] * (first.dim // 2), size - 1, limits)
    return uhlmann(*(fock_basis.density_matrix(mixture, states, limits) for mixture in mixtures))


def ket(view: View, cutoff: int) -> Array:
    """A pure state's amplitudes: one column of its density matrix."""
    mixture, limits, modes = as_mixture(view), view.limits, view.dim // 2
    states = fock_basis.box([cutoff] * modes, limits)
    column = fock_basis.elements(mixture, states, states[:1], limits)[:, 0]
    weight = column[0].real
    if weight < 1e-3:
        probabilities = counting.all_probabilities(mixture, cutoff, limits).ravel()
        pivot = int(np.argmax(probabilities))
        below = fock_basis.box((states[pivot] + 1).tolist(), limits)
        column = fock_basis.elements(mixture, states, below, limits)[:, -1]
        weight = column[pivot].real
    if weight <= (mixture.rounding if len(mixture) > 1 else 0):
        return np.zeros([cutoff] * modes, complex)
    amplitudes: Array = (column / math.sqrt(weight)).reshape([cutoff] * modes)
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
    rho = fock_basis.density_matrix(
        as_mixture(view), fock_basis.box(shape, view.limits), view.limits
    )
    if is_ket:
        return max(float(np.vdot(other, rho @ other.ravel()).real), 0.0)
    flat = other.transpose([*range(0, other.ndim, 2), *range(1, other.ndim, 2)]).reshape(rho.shape)
    return uhlmann(rho, flat)
