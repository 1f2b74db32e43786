"""Uhlmann's fidelity, ``F = (tr |sqrt(rho) sqrt(sigma)|)^2``.

It depends on the roots of small eigenvalues: a mass of 1e-8 can move it by 1e-4. So it is replaced
by ``tr(rho sigma)`` only if a state is pure to 1e-12, using the super-fidelity bound

    0 <= F - tr(rho sigma) <= sqrt((1 - tr rho^2) (1 - tr sigma^2))

A state whose truncation error is too large once its root is taken is replayed more finely.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ..basics.errors import WARNING_LEVEL, warn_if_imprecise
from ..model import jobs
from ..model.view import View
from . import overlaps, photons
from .moments import mean_and_cov

State = Callable[[float], View]
"""A state at the given tolerance; or as it is, if it is that fine or cannot be run again."""

_AS_IT_IS = 1.0  # No tolerance is looser.
_FINEST = 1e-15  # Rounding leaves no use for a finer run.
_RESOLUTION = 1e-15  # Of an eigenvalue, for each row of a matrix whose entries are at most 1.
_USUAL_IMPURITY = 1e-10  # Truncation at the default tolerance makes a pure state look this mixed.
_THROUGH_A_ROOT = (
    "a fidelity of mixed states feels the root of their errors, and one of them could not be run "
    "again more finely: it was saved, or that needs more than max_memory. Use a tighter tolerance"
)


def _finer(view: View) -> float:
    """A tolerance whose square root is below the view's tolerance, as far as rounding allows."""
    return max((view.limits.tolerance / 10) ** 2, _FINEST)


def _false_impurity(view: View) -> float:
    """How mixed its errors can make a pure state look."""
    each = (source.density.false_impurity(source.error.estimate) for source in view.sources)
    return sum(each) + overlaps.squeezing_error(view)


def counts_as_pure(state: State) -> bool:
    """Whether the fidelity with this state is the overlap."""
    view = state(_AS_IT_IS)
    impurity, harmless = overlaps.impurity(view), max(WARNING_LEVEL**2, _finer(view))
    if impurity > harmless + _false_impurity(view):
        return False
    # What was dropped may have been a faint second component.
    hidden = sum(min(s.error.fresh, view.limits.tolerance) + s.error.older for s in view.sources)
    if max(impurity, hidden) <= harmless:
        return True
    finer = state(_finer(view))
    if finer.limits.tolerance < view.limits.tolerance:
        return overlaps.impurity(finer) <= harmless + _false_impurity(finer)
    if impurity > max(harmless, _USUAL_IMPURITY):
        warn_if_imprecise(math.sqrt(impurity), _THROUGH_A_ROOT)
    return True


def between(first: State, second: State) -> float:
    if counts_as_pure(second) or counts_as_pure(first):
        return overlaps.overlap(first(_AS_IT_IS), second(_AS_IT_IS))
    return _finely_enough(_of_mixed, first, second)


def with_array(state: State, other: Array) -> float:
    """The fidelity with a ket (an axis for each mode) or a density matrix (two for each)."""
    view = state(_AS_IT_IS)
    modes = view.dim // 2
    is_ket = other.ndim == modes
    shape = other.shape if is_ket else other.shape[::2]
    if not other.size or not (is_ket or (other.ndim == 2 * modes and shape == other.shape[1::2])):
        raise ValueError(
            f"other_state must be a ket with {modes} axes or a density matrix with {2 * modes}, "
            f"but has shape {other.shape}"
        )
    if is_ket:
        rho = photons.density_matrix(view, shape)
        return max(float(np.vdot(other, rho @ other.ravel()).real), 0.0)
    order = [*range(0, other.ndim, 2), *range(1, other.ndim, 2)]
    given = _root(other.transpose(order).reshape(math.prod(shape), -1), 0.0)

    def evaluate(view: View) -> tuple[float, float]:
        root = _root(photons.density_matrix(view, shape), _floor(view))
        return _uhlmann(root, given), _through_the_root(view, root, given)

    return _finely_enough(evaluate, state)


def _finely_enough(evaluate: Callable[..., tuple[float, float]], *states: State) -> float:
    """``evaluate`` takes a view of each state, and gives a value and a bound on its error."""
    views = [state(_AS_IT_IS) for state in states]
    value, error = evaluate(*views)
    if error <= max(WARNING_LEVEL, *map(_missing, views)):
        return value
    finer = [state(_finer(view)) for state, view in zip(states, views, strict=True)]
    pairs = list(zip(finer, views, strict=True))
    if any(new.limits != old.limits for new, old in pairs):
        value, error = evaluate(*finer)
    if any(
        new.limits == old.limits and _missing(new) and old.limits.tolerance > _FINEST
        for new, old in pairs
    ):
        warn_if_imprecise(error, _THROUGH_A_ROOT)
    return value


def _of_mixed(first: View, second: View) -> tuple[float, float]:
    """The states are centred, then compared in the Fock basis."""
    shift, modes = -mean_and_cov(first)[0], first.dim // 2
    views = [view.shifted(shift) for view in (first, second)]
    # Only photon numbers that both states hold contribute, but a root halves a tail's decay rate.
    fewer, more = sorted(len(jobs.total_distribution(view)) for view in views)
    size = min(more, 2 * fewer)
    shape = [size] * modes
    left, right = (_root(photons.density_matrix(v, shape, size - 1), _floor(v)) for v in views)
    error = _through_the_root(first, left, right) + _through_the_root(second, right, left)
    return _uhlmann(left, right), error


def _missing(view: View) -> float:
    return sum(source.error.missing for source in view.sources)


def _through_the_root(view: View, root: Array, other: Array) -> float:
    """How far the view's missing mass m moves the fidelity: ``2 m sqrt(tr sigma / (rho + m))``."""
    missing = _missing(view)
    if not missing or not other[:, :-1].any():
        return 0.0
    vectors, roots, _ = np.linalg.svd(root)
    weights = np.linalg.norm(vectors.conj().T @ other, axis=1) ** 2
    return 2 * missing * math.sqrt(float((weights / (roots**2 + missing)).sum()))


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
    roots = np.sqrt(values * (values > _RESOLUTION * len(rho)))
    return np.asarray(scales[:, None] * vectors * roots)


def _uhlmann(first: Array, second: Array) -> float:
    return float(np.linalg.svd(first.conj().T @ second, compute_uv=False).sum() ** 2)


def _floor(view: View) -> float:
    """A lone Gaussian's small Fock elements are as precise as its large ones."""
    return _RESOLUTION if view.sources else 0.0
