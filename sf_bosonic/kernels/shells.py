"""Taylor coefficients of ``F = exp(b w + w A w / 2)``, one *shell* of total degree N at a time.

Euler's relation for homogeneous polynomials gives ``N F_N = (b w) F_(N-1) + (w A w) F_(N-2)``.

With ``w = (u, v)`` the coefficients are a matrix, with a row for each power of u. The compiled loop
fills it row by row, so it needs no index for each element, and keeps only three shells of rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .runtime import compiled, in_parallel, plain

_TASK_WORK = 5e7
_OWN_COPY = 1_000_000  # Up to this many elements, each thread may add up a matrix of its own.


class Shells(NamedTuple):
    """Indices in order of degree; shell N is ``edges[N]:edges[N + 1]``.

    ``roots`` holds the square roots of an index's entries, and ``lower`` the position of the index
    that is one lower along each axis (0 where there is none). ``places`` are those in the result.
    """

    edges: Array
    roots: Array
    lower: Array
    places: Array


def shell_by_shell(
    scales: Array, linear: Array, quadratic: Array, shells: Shells
) -> Iterator[Array]:
    """In NumPy: each shell's coefficients of ``scales[k] F_k``, with a row for each term k."""
    edges, axes = shells.edges, linear.shape[1]
    shell = scales[:, None]
    yield shell
    raised = shell[..., None] * linear[:, None]
    for degree in range(1, len(edges) - 1):
        here = slice(edges[degree], edges[degree + 1])
        below, roots = np.maximum(shells.lower[here] - edges[degree - 1], 0), shells.roots[here]
        gathered = raised.reshape(len(scales), -1)[:, below * axes + np.arange(axes)]
        lowered = shell[:, below] * roots
        shell = np.einsum("kei,ei->ke", gathered, roots / degree)
        raised = lowered @ quadratic + shell[..., None] * linear[:, None]
        yield shell


def summed(
    scales: Array,
    linear: Array,
    quadratic: Array,
    which: Array,
    sides: tuple[Shells, Shells],
    is_diagonal: bool = False,
) -> Array:
    """The matrix of ``sum_k scales[k]^2 exp(linear[k] w + w quadratic[which[k]] w / 2)``.

    With ``is_diagonal`` the two sides are alike, and the result is the diagonal as one column.
    """
    (count, axes), (rows, columns) = linear.shape, (len(side.roots) for side in sides)
    if not (
        scales.shape == which.shape == (count,)
        and quadratic.shape[1:] == (axes, axes)
        and which.max() < len(quadratic)
        and sum(side.roots.shape[1] for side in sides) == axes
        and all(map(_is_sound, sides))
        and (rows == columns or not is_diagonal)
    ):
        raise ValueError("the terms and the shells do not fit each other")
    terms = [plain(array, complex) for array in (scales, linear, quadratic)]
    tables = [plain(which, np.intp)]
    for edges, roots, lower, places in sides:
        tables += [plain(edges, np.intp), plain(roots, float)]
        tables += [plain(lower, np.uint32), plain(places, np.uint32)]
    shape, kernel = (rows, 1 if is_diagonal else columns), compiled(_recur)
    pieces = min(max(2, int(count * rows * columns * axes**2 / _TASK_WORK)), count)

    def add(piece: int, result: Array) -> Array:
        kernel(*terms, *tables, piece, pieces, is_diagonal, result)
        return result

    total = np.zeros(shape, complex)
    if total.size > _OWN_COPY or pieces == 1:
        for piece in range(pieces):
            add(piece, total)
    else:
        for part in in_parallel(lambda piece: add(piece, np.zeros(shape, complex)), range(pieces)):
            total += part
    return total


def _is_sound(shells: Shells) -> bool:
    edges, roots, lower, places = shells
    size = int(edges[-1])
    return bool(
        roots.shape == lower.shape
        and len(roots) == len(places) == size
        and all(0 <= table.min() <= table.max() < size for table in (lower, places))
    )


def _recur(
    scales: Array,
    linear: Array,
    quadratic: Array,
    which: Array,
    row_edges: Array,
    row_roots: Array,
    row_lower: Array,
    row_places: Array,
    edges: Array,
    roots: Array,
    lower: Array,
    places: Array,
    first: int,
    stride: int,
    is_diagonal: bool,
    result: Array,
) -> None:
    us, (width, vs) = row_roots.shape[1], roots.shape
    kept = 1
    for degree in range(len(row_edges) - 1):
        kept = max(kept, row_edges[degree + 1] - row_edges[max(degree - 2, 0)])
    rows = np.zeros((kept, width), np.complex128)  # Row m is at m modulo their number.
    # raised[j] is what v_j multiplies in Euler's relation; the row itself starts as the rest.
    raised = np.zeros((vs, width), np.complex128)
    shares = np.ones(len(row_edges) + len(edges))
    for degree in range(1, len(shares)):
        shares[degree] = 1.0 / degree
    for term in range(first, len(scales), stride):
        scale, b, a = scales[term], linear[term], quadratic[which[term]]
        for row_degree in range(len(row_edges) - 1):
            for m in range(row_edges[row_degree], row_edges[row_degree + 1]):
                row = rows[m % kept]
                for n in range(width):
                    row[n] = 0
                for j in range(vs):
                    for n in range(width):
                        raised[j, n] = 0
                if m == 0:
                    row[0] = scale
                for i in range(us):
                    if row_roots[m, i] == 0:
                        continue
                    below, root = np.intp(row_lower[m, i]), row_roots[m, i]
                    source, factor = rows[below % kept], root * b[i]
                    if factor != 0:
                        for n in range(width):
                            row[n] += factor * source[n]
                    for j in range(vs if width > 1 else 0):
                        factor = root * (a[i, us + j] + a[us + j, i])
                        if factor != 0:
                            for n in range(width):
                                raised[j, n] += factor * source[n]
                    for j in range(i, us):
                        factor = a[i, j] + a[j, i] if j > i else a[i, i]
                        factor *= root * row_roots[below, j]
                        if factor != 0:
                            source = rows[np.intp(row_lower[below, j]) % kept]
                            for n in range(width):
                                row[n] += factor * source[n]
                for degree in range(len(edges) - 1):
                    share = shares[row_degree + degree]
                    for entry in range(edges[degree], edges[degree + 1]):
                        at = np.uint64(entry)
                        real, imag = row[at].real, row[at].imag
                        for j in range(vs):
                            part = raised[j, lower[at, j]]
                            real += roots[at, j] * part.real
                            imag += roots[at, j] * part.imag
                        value = complex(real * share, imag * share)
                        row[at] = value
                        for j in range(vs):
                            raised[j, at] += value * b[us + j]
                        for i in range(vs):
                            part, root = row[lower[at, i]], roots[at, i]
                            lowered = complex(root * part.real, root * part.imag)
                            for j in range(vs):
                                raised[j, at] += lowered * a[us + i, us + j]
                target = result[row_places[m]]
                if is_diagonal:
                    target[0] += scale * row[m]
                else:
                    for n in range(width):
                        target[places[n]] += scale * row[n]
