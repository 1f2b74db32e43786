"""Linear substitutions ``P(y) -> P(M z)`` in polynomials, laid out as in :mod:`.flows`."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from .runtime import compiled_if_busy


def rotate(
    values: Array, table: Array, steps: tuple[Array, Array], pairs: Array, matrices: Array
) -> None:
    """Substitute ``matrices[twin, g] @ (y_i, y_j)`` for each ``(i, j) = pairs[g]``, in place.

    ``steps`` is (up, down), and the table must hold every power up to its degree. The matrix on
    each degree, a beam splitter's, comes from the one before by Risbo's stable recurrence.
    """
    if values.shape[2:] != (len(table),) or matrices.shape != (len(values), len(pairs), 2, 2):
        raise ValueError("the coefficients, the powers and the rotations do not fit each other")
    degree = int(table[-1].sum())
    kernel = compiled_if_busy(_rotate, len(pairs) * degree * (values.size + degree**2))
    kernel(values, table, *steps, pairs, matrices, degree)


def horner(values: Array, table: Array, forms: Array, target: tuple[Array, Array, Array]) -> Array:
    """``sum_n values[..., n, :] (forms z)^n / sqrt(n!)``, by Horner's rule in every variable.

    The last axis of ``values`` holds the first coefficients of a polynomial in ``z``. ``target``
    is the (table, down, edges of the degrees) of the result; higher powers are left out.
    """
    shape = len(values), table.shape[1], target[0].shape[1]
    if forms.shape != shape or values.shape[2] != len(table) or values.shape[3] > len(target[0]):
        raise ValueError("the coefficients, the powers and the forms do not fit each other")
    result = np.zeros((*values.shape[:2], len(target[0])), complex)
    order = np.lexsort(table.T[::-1])[::-1].copy() if table.size else np.zeros(1, np.intp)
    depth = int(table[-1].sum())
    kernel = compiled_if_busy(_horner, result.size * len(table) * max(shape[2], 1))
    kernel(np.ascontiguousarray(values), table, order, forms.copy(), *target, depth, result)
    return result


def _rotate(
    values: Array, table: Array, up: Array, down: Array, pairs: Array, matrices: Array, degree: int
) -> None:
    roots = np.empty(degree + 1)
    for n in range(degree + 1):
        roots[n] = math.sqrt(n)
    # A border of zeros spares the recurrence its edge cases.
    shells = np.zeros((2, degree + 2, degree + 2), np.complex128)
    chain, rotated = np.empty(degree + 1, np.int64), np.empty(degree + 1, np.complex128)
    following = np.empty(len(table), np.int64)
    firsts = np.empty(degree + 1, np.int64)
    for gate in range(len(pairs)):
        i, j = pairs[gate, 0], pairs[gate, 1]
        # Link into one list, for each m, the entries with no photon in mode i and m in mode j.
        for m in range(degree + 1):
            firsts[m] = -1
        for entry in range(len(table)):
            if table[entry, i] == 0:
                following[entry] = firsts[table[entry, j]]
                firsts[table[entry, j]] = entry
        for twin in range(len(values)):
            matrix = matrices[twin, gate]
            shells[0, 1, 1] = 1.0
            for m in range(1, degree + 1):
                old, new = shells[1 - m % 2], shells[m % 2]
                for a in range(m + 1):
                    raised, kept = roots[a] / m, roots[m - a] / m
                    to_i, to_j = raised * matrix[0, 0], raised * matrix[0, 1]
                    from_i, from_j = kept * matrix[1, 0], kept * matrix[1, 1]
                    for b in range(m + 1):
                        new[a + 1, b + 1] = roots[b] * (
                            to_i * old[a, b] + from_i * old[a + 1, b]
                        ) + roots[m - b] * (to_j * old[a, b + 1] + from_j * old[a + 1, b + 1])
                start = firsts[m]
                while start >= 0:
                    chain[0] = start
                    for a in range(m):
                        chain[a + 1] = up[i, down[j, chain[a]]]
                    for column in range(values.shape[1]):
                        row = values[twin, column]
                        for b in range(m + 1):
                            rotated[b] = 0.0
                        for a in range(m + 1):
                            value = row[chain[a]]
                            if value != 0:
                                for b in range(m + 1):
                                    rotated[b] += value * new[a + 1, b + 1]
                        for b in range(m + 1):
                            row[chain[b]] = rotated[b]
                    start = following[start]


def _horner(
    values: Array,
    table: Array,
    order: Array,
    forms: Array,
    target: Array,
    down: Array,
    edges: Array,
    depth: int,
    result: Array,
) -> None:
    size, outputs = target.shape
    top = len(edges) - 2
    roots = np.empty((outputs, size))
    for k in range(outputs):
        for place in range(size):
            roots[k, place] = math.sqrt(target[place, k])
    sums = np.zeros((depth + 1, size), np.complex128)
    degrees = np.empty(depth + 1, np.int64)
    for twin in range(values.shape[0]):
        for column in range(values.shape[1]):
            for level in range(depth + 1):
                degrees[level] = -1
            # In this order y^n comes after each y^n y_k with k at or past its last variable.
            for entry in order:
                level, last = 0, 0
                for i in range(table.shape[1]):
                    if table[entry, i]:
                        level, last = level + table[entry, i], i
                node, given = sums[level], values[twin, column, entry]
                degree = degrees[level]
                for place in range(len(given)):
                    if given[place] != 0:
                        node[place] += given[place]
                        while place >= edges[degree + 1]:
                            degree += 1
                if degree < 0:
                    continue
                if level:
                    parent, raised = sums[level - 1], min(degree + 1, top)
                    for k in range(outputs):
                        factor = forms[twin, last, k] * (1.0 / math.sqrt(table[entry, last]))
                        if factor != 0:
                            for place in range(1, edges[raised + 1]):
                                if down[k, place] >= 0:
                                    parent[place] += factor * roots[k, place] * node[down[k, place]]
                    degrees[level - 1] = max(degrees[level - 1], raised)
                for place in range(edges[degree + 1]):
                    if not level:
                        result[twin, column, place] = node[place]
                    node[place] = 0.0
                degrees[level] = -1
