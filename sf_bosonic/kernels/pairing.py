"""Two polynomials joined by a matrix, ``exp(d1 C d2) P1 P2`` at zero, and its derivatives.

That is ``sum P1[m] T[m, n] P2[n]``, with T the coefficients of ``exp(y C z)`` as in :mod:`flows`:
the Fock elements of an interferometer, if C is unitary. They conserve photon number, and

    sqrt(m_i) T[m, n] = sum_j C[i, j] sqrt(n_j) T[m - e_i, n - e_j]
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from .runtime import compiled, plain

Side = tuple[Array, Array, Array, Array]  # A set of powers: table, up, down and edges.


def _flat_blocks(first: Side, second: Side, coupling: Array) -> Array:
    if (first[0].shape[1], second[0].shape[1]) != coupling.shape:
        raise ValueError("the powers and the coupling do not fit each other")
    shared = min(len(first[3]), len(second[3]))
    flat = np.zeros(np.diff(first[3][:shared]) @ np.diff(second[3][:shared]), complex)
    compiled(_fill)(first[0], *first[2:], second[0], *second[2:], plain(coupling, complex), flat)
    return flat


def blocks(first: Side, second: Side, coupling: Array) -> list[Array]:
    """The Taylor coefficients of ``exp(y C z)``, as a matrix for each degree."""
    flat, found = _flat_blocks(first, second, coupling), []
    for height, width in zip(np.diff(first[3]), np.diff(second[3]), strict=False):
        found.append(flat[: height * width].reshape(height, width))
        flat = flat[height * width :]
    return found


def paired(
    left: Array, first: Side, right: Array, second: Side, coupling: Array
) -> tuple[Array, Array]:
    """Each row of ``left``, on the powers ``first``, with that of ``right``, on ``second``.

    Returns:
        For each row, the symmetric matrix whose entry (i, j) is the result after derivatives along
        the variables i and j, where 0 is no derivative and the first side's variables come first.
        Also the sum of the moduli of what is added up in entry (0, 0).
    """
    if (left.shape, right.shape) != ((len(left), len(first[0])), (len(left), len(second[0]))):
        raise ValueError("the coefficients and the powers do not fit each other")
    flat, size = _flat_blocks(first, second, coupling), 1 + sum(coupling.shape)
    moments, moduli = np.zeros((len(left), size, size), complex), np.zeros(len(left))
    sides = ((table, up, edges) for table, up, _, edges in (first, second))
    compiled(_paired)(left, *next(sides), right, *next(sides), flat, moments, moduli)
    return moments, moduli


def _fill(
    table: Array,
    down: Array,
    edges: Array,
    other_table: Array,
    other_down: Array,
    other_edges: Array,
    coupling: Array,
    flat: Array,
) -> None:
    roots = np.sqrt(np.arange(len(other_edges) + 1.0))
    flat[0], earlier, filled = 1, 0, 1
    for degree in range(1, min(len(edges), len(other_edges)) - 1):
        before, start, end = other_edges[degree - 1 : degree + 2]
        first = filled
        for entry in range(edges[degree], edges[degree + 1]):
            # A step along the highest power loses the fewest digits.
            i = np.argmax(table[entry])
            row = earlier + (down[i, entry] - edges[degree - 1]) * (start - before) - before
            for j in range(coupling.shape[1]):
                factor = coupling[i, j] / math.sqrt(table[entry, i])
                for m in range(start, end):
                    if other_down[j, m] >= 0:
                        lower = roots[other_table[m, j]] * flat[row + other_down[j, m]]
                        flat[filled + m - start] += factor * lower
            filled += end - start
        earlier = first


def _paired(
    left: Array,
    table: Array,
    up: Array,
    edges: Array,
    right: Array,
    other_table: Array,
    other_up: Array,
    other_edges: Array,
    flat: Array,
    moments: Array,
    moduli: Array,
) -> None:
    n_left, n_right, used = len(up), len(other_up), 0
    roots = np.sqrt(np.arange(len(edges) + len(other_edges) + 1.0))
    pulled = np.empty(1 + n_right, np.complex128)
    for degree in range(min(len(edges), len(other_edges)) - 1):
        start, other_start = edges[degree], other_edges[degree]
        height, width = edges[degree + 1] - start, other_edges[degree + 1] - other_start
        block = flat[used : used + height * width].reshape(height, width)
        used += height * width
        lowered = np.zeros((1 + n_right, width), np.complex128)
        pushed = np.empty(width, np.complex128)
        for term in range(len(left)):
            result = moments[term]
            for m in range(width):
                entry = other_start + m
                lowered[0, m], pushed[m] = right[term, entry], 0
                for j in range(n_right):
                    if other_up[j, entry] >= 0:
                        root = roots[other_table[entry, j] + 1]
                        lowered[1 + j, m] = root * right[term, other_up[j, entry]]
            for k in range(height):
                entry = start + k
                value, modulus = left[term, entry], 0.0
                for j in range(1 + n_right):
                    total = 0j
                    for m in range(width):
                        total += block[k, m] * lowered[j, m]
                    pulled[j] = total
                for m in range(width):
                    share = value * block[k, m]
                    pushed[m] += share
                    share *= lowered[0, m]
                    modulus += abs(share.real) + abs(share.imag)
                moduli[term] += modulus
                result[0, 0] += value * pulled[0]
                for j in range(n_right):
                    result[0, 1 + n_left + j] += value * pulled[1 + j]
                for i in range(n_left):
                    above = up[i, entry]
                    if above < 0:
                        continue
                    root = roots[table[entry, i] + 1]
                    once = root * left[term, above]
                    result[0, 1 + i] += once * pulled[0]
                    for j in range(n_right):
                        result[1 + i, 1 + n_left + j] += once * pulled[1 + j]
                    for j in range(i, n_left):
                        if up[j, above] >= 0:
                            twice = root * roots[table[above, j] + 1] * left[term, up[j, above]]
                            result[1 + i, 1 + j] += twice * pulled[0]
            for m in range(width):
                entry = other_start + m
                for i in range(n_right):
                    above = other_up[i, entry]
                    if above < 0:
                        continue
                    for j in range(i, n_right):
                        if other_up[j, above] >= 0:
                            root = roots[other_table[entry, i] + 1]
                            root *= roots[other_table[above, j] + 1]
                            twice = root * right[term, other_up[j, above]]
                            result[1 + n_left + i, 1 + n_left + j] += twice * pushed[m]
    for term in range(len(left)):
        for i in range(1 + n_left + n_right):
            for j in range(i):
                moments[term, i, j] = moments[term, j, i]
