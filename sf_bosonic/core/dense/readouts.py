"""Read-outs from a dense state's amplitudes, such as ``<m|rho|n> = sum_k psi_k[m] psi_k[n]*``.

Each is the route "dense" of the job of its name. It declines unless the view is a dense state.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any, TypeVar

import numpy as np

from ..._arrays import Array
from ..basics.estimate import Estimate
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from ..model.jobs import Shape
from ..model.routing import Plan
from ..model.view import View
from ..polynomial import positions
from ..polynomial.kets import Kets
from . import frames
from .conversion import from_frames, holds_dense
from .density import DenseKets
from .frames import Frame
from .state import DenseState
from .tensors import BYTES_EACH, Tensor, levels_needed, reserve_products, squares

_Result = TypeVar("_Result")
_WHOLE = 1e-14  # A distribution ends where less than this is left.


def _route(method: Callable[..., _Result]) -> Callable[..., Plan[_Result] | None]:
    """``method`` with a dense state in place of each view."""

    @wraps(method)
    def plan(*arguments: Any) -> Plan[_Result] | None:
        views = [each for each in arguments if isinstance(each, View)]

        def run() -> _Result | None:
            states = [from_frames(view).run() for view in views]
            return None if None in states else method(*states, *arguments[len(views) :])

        return Plan(run, at_once=any(map(holds_dense, views)))

    return plan


def _below(tensor: Tensor, mode: int, frame: Frame, cutoff: int | None, limits: Limits) -> Tensor:
    """With ``frame`` applied to ``mode``, and without its levels from ``cutoff`` on."""
    if frame.nu or frame.alpha:
        return frames.applied(tensor.leading([mode], limits), frame, limits, cutoff)
    kept = (*[slice(None)] * tensor.modes.index(mode), slice(cutoff))
    return tensor.holding(tensor.kets[kept]).turned(mode, frame.mu)


def _parts(state: DenseState, cutoffs: Sequence[int] | None = None) -> list[Tensor]:
    """The tensors in the Fock basis of the modes themselves."""
    parts = []
    for part in state.parts:
        for mode in part.modes:
            part = _below(
                part, mode, state.frames[mode], cutoffs[mode] if cutoffs else None, state.limits
            )
        parts.append(part)
    return parts


def _product(parts: Sequence[Tensor], limits: Limits) -> Tensor:
    """With its axes in the order of the modes."""
    whole = reduce(lambda a, b: a.times(b, limits), parts)
    return whole.leading(sorted(whole.modes), limits)


def _populations(part: Tensor) -> Array:
    return squares(part.columns).reshape(part.kets.shape[:-1])


def _totals(shape: Sequence[int]) -> Array:
    return np.asarray(sum(np.indices(shape, sparse=True)))


def _estimate(value: float, *states: DenseState, size: float = 1.0) -> Estimate:
    """For a sum of products of amplitudes, of which one in each product is about ``size``."""
    error = sum(2 * state.error.rounding for state in states) + 16 * EPSILON
    return Estimate(value, 0.0, error * (size + error))


@_route
def fock_elements(state: DenseState, bras: Shape, kets: Shape, total: int) -> Array:
    limits, sides = state.limits, []
    whole = _product(_parts(state, list(map(max, bras, kets))), limits)
    for shape in (bras, kets):
        limits.reserve(math.prod(shape) * whole.rank, BYTES_EACH, "Fock amplitudes")
        side = np.zeros((*shape, whole.rank), complex)
        shared = tuple(map(slice, map(min, shape, whole.kets.shape)))
        side[shared] = whole.kets[shared]
        sides.append(side[_totals(shape) <= total])
    limits.reserve(len(sides[0]) * len(sides[1]), 16, "Fock matrix elements")
    reserve_products(limits, sides[0].size * len(sides[1]))
    return np.asarray(sides[0] @ sides[1].conj().T)


@_route
def all_probabilities(state: DenseState, cutoff: int) -> Array:
    parts, result = (
        _parts(state, [cutoff] * len(state.modes)),
        np.zeros([cutoff] * len(state.modes)),
    )
    table = reduce(np.multiply.outer, map(_populations, parts))
    table = table.transpose(np.argsort([mode for part in parts for mode in part.modes]))
    result[tuple(map(slice, table.shape))] = table
    return result


@_route
def total_distribution(state: DenseState) -> Array:
    tables = map(_populations, _parts(state))
    each = (np.bincount(_totals(table.shape).ravel(), table.ravel()) for table in tables)
    distribution: Array = reduce(np.convolve, each)
    return distribution[: levels_needed(distribution, _WHOLE)[0]]


@_route
def count_probability(state: DenseState, counts: Sequence[int]) -> Estimate:
    value = 1.0
    for part in _parts(state, [count + 1 for count in counts]):
        kets = part.kets[tuple(slice(counts[mode], None) for mode in part.modes)]
        value *= float(np.vdot(kets, kets).real)
    return _estimate(value, state, size=math.sqrt(value))


@_route
def number_product(state: DenseState) -> tuple[float, float]:
    mean = square = 1.0
    for table in map(_populations, _parts(state)):
        products = math.prod(np.indices(table.shape, float, sparse=True))
        mean *= float((table * products).sum())
        square *= float((table * products**2).sum())
    return mean, max(square - mean**2, 0.0)


@_route
def parity(state: DenseState) -> Estimate:
    """Squeezing and rotation commute with it, so only the displacements are applied."""
    state.frames = {mode: Frame(alpha=-each.inverse().alpha) for mode, each in state.frames.items()}
    tables = map(_populations, _parts(state))
    means = (float((table * (1 - 2 * (_totals(table.shape) % 2))).sum()) for table in tables)
    return _estimate(math.prod(means), state)


@_route
def overlap(first: DenseState, second: DenseState) -> Estimate:
    """``sum |<psi_j|phi_k>|^2``, in the frames of the larger state."""
    limits, value = first.limits, 1.0
    if sum(part.kets.size for part in second.parts) > sum(part.kets.size for part in first.parts):
        first, second = second, first
    for mode, own in first.frames.items():
        other = second.frames[mode]
        second.frames[mode] = Frame() if other == own else other.then(own.inverse())
    sides = first.parts, _parts(second, [first.tensors[mode].levels(mode) for mode in first.modes])
    for modes in _clusters([*sides[0], *sides[1]]):
        left, right = (_product([p for p in side if p.modes[0] in modes], limits) for side in sides)
        bras = left.kets[tuple(map(slice, right.kets.shape[:-1]))].reshape(-1, left.rank)
        reserve_products(limits, bras.size * right.rank)
        limits.reserve(left.rank * right.rank, 16, "overlaps of kets")
        value *= float(np.linalg.norm(bras.T @ right.columns.conj())) ** 2
    return _estimate(value, first, second)


def _clusters(parts: Sequence[Tensor]) -> list[set[int]]:
    """The smallest sets of modes that split none of ``parts``."""
    clusters: list[set[int]] = []
    for part in parts:
        met = [modes for modes in clusters if not modes.isdisjoint(part.modes)]
        clusters = [modes for modes in clusters if modes not in met] + [set(part.modes).union(*met)]
    return clusters


def characteristic(kets: Kets, first: Array, second: Array | None) -> Plan[Array] | None:
    """The mean of a displacement by ``i k_q - k_p`` on each mode, for one frequency at a time."""
    if not isinstance(kets, DenseKets) or second is not None:
        return None
    return Plan(
        lambda: _displaced(kets.kets, first[:, ::2] * 1j - first[:, 1::2]), at_once=kets.modes > 1
    )


def _displaced(kets: Array, alphas: Array) -> Array:
    limits, shape, values = Limits(), kets.shape[:-1], np.zeros(len(alphas), complex)
    # Frequencies that start alike share the work on their first modes.
    done = [(0j, Tensor(tuple(range(len(shape))), kets))]
    for index in np.lexsort([part(each) for each in alphas.T[::-1] for part in (np.real, np.imag)]):
        row = alphas[index].tolist()
        if any(abs(alpha) > positions.reach(n) for alpha, n in zip(row, shape, strict=True)):
            continue  # The displaced state has left the circle that holds the state.
        for mode, alpha in enumerate(row):
            if len(done) <= mode + 1 or done[mode + 1][0] != alpha:
                moved = _below(done[mode][1], mode, Frame(alpha=alpha), shape[mode], limits)
                done[mode + 1 :] = [(alpha, moved)]
        moved = done[-1][1].leading(range(len(shape)), limits)
        values[index] = np.vdot(kets[tuple(map(slice, moved.kets.shape))], moved.kets)
    return values
