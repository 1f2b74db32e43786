"""Taylor coefficients of ``F = exp(b w + w A w / 2)``, one *shell* of total degree N at a time.

Euler's relation for homogeneous polynomials gives ``N F_N = (b w) F_(N-1) + (w A w) F_(N-2)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .runtime import compiled, in_parallel, plain

_SMALL_WORK = 3e6  # Up to this NumPy is quick, so nothing is compiled.
_TASK_WORK = 5e7


class Shells(NamedTuple):
    """Indices in order of degree; shell N is ``edges[N]:edges[N + 1]``.

    ``roots`` holds the square roots of an index's entries, and ``lower`` the place, in the shell
    before, of the index that is one lower along each axis (0 where there is none).
    """

    edges: Array
    roots: Array
    lower: Array


def summed(logs: Array, linear: Array, quadratic: Array, which: Array, shells: Shells) -> Array:
    """The coefficients of ``sum_k exp(logs[k] + linear[k] w + w quadratic[which[k]] w / 2)``."""
    count, axes = linear.shape
    widest = int(np.diff(shells.edges).max())
    if not (
        logs.shape == which.shape == (count,)
        and quadratic.shape[1:] == (axes, axes)
        and shells.roots.shape == shells.lower.shape == (shells.edges[-1], axes)
        and shells.lower.max() < widest
        and which.max() < len(quadratic)
    ):
        raise ValueError("the terms and the shells do not fit each other")
    # Half of the scale goes in first and half last, which doubles the range of exponents.
    scales = np.exp(logs / 2)
    work = count * shells.roots.size
    if work <= _SMALL_WORK:
        return _with_numpy(scales, linear, quadratic[which], shells)

    terms = [plain(array, complex) for array in (scales, linear, quadratic)]
    tables = [plain(array) for array in (which, *shells)]
    pieces = min(max(2, int(work * axes / _TASK_WORK)), count)
    kernel = compiled(_recur)
    parts = in_parallel(lambda piece: kernel(*terms, *tables, piece, pieces), range(pieces))
    total: Array = sum(parts, np.zeros(len(shells.roots), complex))
    return total


def _with_numpy(scales: Array, linear: Array, quadratic: Array, shells: Shells) -> Array:
    edges, axes = shells.edges, linear.shape[1]
    result = np.zeros(edges[-1], complex)
    shell = scales[:, None]
    result[0] = scales @ scales
    raised = shell[..., None] * linear[:, None]
    for degree in range(1, len(edges) - 1):
        here = slice(edges[degree], edges[degree + 1])
        below, roots = shells.lower[here], shells.roots[here]
        gathered = raised.reshape(len(scales), -1)[:, below * axes + np.arange(axes)]
        lowered = shell[:, below] * roots
        shell = np.einsum("kei,ei->ke", gathered, roots / degree)
        raised = lowered @ quadratic + shell[..., None] * linear[:, None]
        result[here] = scales @ shell
    return result


def _recur(
    scales: Array,
    linear: Array,
    quadratic: Array,
    which: Array,
    edges: Array,
    roots: Array,
    lower: Array,
    first: int,
    stride: int,
) -> Array:
    axes = linear.shape[1]
    widest = (edges[1:] - edges[:-1]).max()
    result = np.zeros(len(roots), np.complex128)
    values, raised = (
        np.zeros((2, widest), np.complex128),
        np.zeros((2, widest, axes), np.complex128),
    )
    for term in range(first, len(scales), stride):
        scale, matrix = scales[term], quadratic[which[term]]
        values[0, 0] = scale
        result[0] += scale * scale
        for i in range(axes):
            raised[0, 0, i] = scale * linear[term, i]
        for degree in range(1, len(edges) - 1):
            now, before = degree % 2, 1 - degree % 2
            share = 1.0 / degree
            for entry in range(edges[degree], edges[degree + 1]):
                place = np.uint64(entry - edges[degree])
                value = 0j
                for i in range(axes):
                    value += roots[entry, i] * raised[before, np.uint64(lower[entry, i]), i]
                value *= share
                values[now, place] = value
                result[entry] += scale * value
                for i in range(axes):
                    raised[now, place, i] = value * linear[term, i]
                for j in range(axes):
                    if roots[entry, j] > 0:
                        lowered = roots[entry, j] * values[before, np.uint64(lower[entry, j])]
                        for i in range(axes):
                            raised[now, place, i] += lowered * matrix[j, i]
    return result
