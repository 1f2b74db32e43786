"""The flow ``exp(d A d / 2 + b d)`` on Bargmann polynomials, with ``d`` the gradient.

It is a product of commuting factors, one for each pair of variables, each a finite power series.
A polynomial is a row of coefficients of ``y^n / sqrt(n!)``. ``table[s]`` holds the powers ``n`` of
entry ``s``; ``up[i, s]`` and ``down[i, s]`` are the entries one power higher and lower along
variable ``i``, or -1. Lower powers come first. Other arrays have the twin on their first axis.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from .runtime import compiled_if_busy


def _check(values: Array, table: Array, quadratic: Array, linear: Array) -> None:
    size, variables = table.shape
    if not (
        values.shape == (*linear.shape[:2], size)
        and quadratic.shape == (len(values), variables, variables)
        and linear.shape[2] == variables
    ):
        raise ValueError("the coefficients, the powers and the exponent do not fit each other")


def taylor(seeds: Array, table: Array, down: Array, quadratic: Array, linear: Array) -> Array:
    """The coefficients of ``seeds * exp(y A y / 2 + b y)``, by the recurrence in :mod:`shells`."""
    values = np.zeros((*linear.shape[:2], len(table)), complex)
    _check(values, table, quadratic, linear)
    values[..., 0] = seeds
    kernel = compiled_if_busy(_taylor, values.size * table.shape[1] ** 2)
    kernel(values, table, down, quadratic.copy(), linear.copy())
    return values


def flow(
    values: Array, table: Array, steps: Array, quadratic: Array, linear: Array, upwards: bool
) -> None:
    """Apply the flow in place, along ``steps = up``.

    With ``upwards`` and ``steps = down``, apply its transpose: multiply by the Gaussian.
    """
    _check(values, table, quadratic, linear)
    kernel = compiled_if_busy(
        _flow, values.size * table.shape[1] * (table[-1].sum() + table.shape[1])
    )
    kernel(values, table, steps, quadratic.copy(), linear.copy(), upwards)


def couple(
    values: Array, first: tuple[Array, Array], second: tuple[Array, Array], matrix: Array
) -> None:
    """Apply ``exp(d1 matrix d2)`` in place to axes 2 and 4 of six, given their (table, up)."""
    shape = len(first[0]), len(second[0]), first[0].shape[1], second[0].shape[1]
    if values.ndim != 6 or (*values.shape[2:5:2], *matrix.shape[1:]) != shape:
        raise ValueError("the coefficients, the powers and the coupling do not fit each other")
    kernel = compiled_if_busy(_couple, values.size * matrix[0].size * (first[0][-1].sum() + 1) / 2)
    kernel(values, *first, *second, matrix.copy())


def _taylor(values: Array, table: Array, down: Array, quadratic: Array, linear: Array) -> None:
    size, variables = table.shape
    raised = np.empty((size, variables), np.complex128)
    for twin in range(values.shape[0]):
        for column in range(values.shape[1]):
            row = values[twin, column]
            for entry in range(size):
                if entry:
                    value, degree = 0j, 0
                    for i in range(variables):
                        if table[entry, i]:
                            value += math.sqrt(table[entry, i]) * raised[down[i, entry], i]
                            degree += table[entry, i]
                    row[entry] = value * (1.0 / degree)
                for i in range(variables):
                    raised[entry, i] = row[entry] * linear[twin, column, i]
                for j in range(variables):
                    if table[entry, j]:
                        lowered = math.sqrt(table[entry, j]) * row[down[j, entry]]
                        for i in range(variables):
                            raised[entry, i] += lowered * quadratic[twin, j, i]


def _flow(
    values: Array, table: Array, steps: Array, quadratic: Array, linear: Array, upwards: bool
) -> None:
    size, variables = table.shape
    longest = 0
    for entry in range(size):
        for i in range(variables):
            longest = max(longest, table[entry, i])
    roots, inverses = np.empty(longest + 2), np.zeros(longest + 2)
    for n in range(longest + 2):
        roots[n] = math.sqrt(n)
        inverses[n] = 1.0 / math.sqrt(max(n, 1))
    hermite = np.empty(longest + 2, np.complex128)
    above = 0 if upwards else 1
    for twin in range(values.shape[0]):
        for column in range(values.shape[1]):
            row = values[twin, column]
            for i in range(variables):
                slope = linear[twin, column, i]
                for j in range(i, variables):
                    a = quadratic[twin, i, j]
                    if a == 0 and (j > i or slope == 0):
                        continue
                    if j == i:
                        hermite[0], hermite[1] = 1.0, slope
                        for m in range(2, longest + 1):
                            before = slope * hermite[m - 1] + a * roots[m - 1] * hermite[m - 2]
                            hermite[m] = before * inverses[m]
                    # In this order an entry reads only those not yet overwritten.
                    for place in range(size):
                        entry = size - 1 - place if upwards else place
                        total, weight, factor, at, m = row[entry], 1.0, 1.0 + 0j, entry, 0
                        while steps[i, at] >= 0:
                            m += 1
                            step = roots[table[at, i] + above] * inverses[m]
                            at = steps[i, at]
                            if j == i:
                                weight *= step
                                total += weight * hermite[m] * row[at]
                            elif steps[j, at] >= 0:
                                factor *= a * (step * roots[table[at, j] + above] * inverses[m])
                                at = steps[j, at]
                                total += factor * row[at]
                            else:
                                break
                        row[entry] = total


def _couple(
    values: Array, table: Array, up: Array, other_table: Array, other_up: Array, matrix: Array
) -> None:
    twins, outer, size, middle, other_size, inner = values.shape
    for j in range(other_table.shape[1]):
        # List the matrix elements of a_j^m / sqrt(m!) on the second factor, for each m.
        longest = 0
        for entry in range(size):
            for i in range(table.shape[1]):
                longest = max(longest, table[entry, i])
        counts = np.zeros(longest + 1, np.int64)
        starts = np.empty((longest + 1, other_size), np.uint32)
        ends = np.empty((longest + 1, other_size), np.uint32)
        weights = np.empty((longest + 1, other_size))
        for entry in range(other_size):
            at, weight, m = entry, 1.0, 0
            while m < longest and other_up[j, at] >= 0:
                m += 1
                weight *= math.sqrt((other_table[at, j] + 1) / m)
                at = other_up[j, at]
                starts[m, counts[m]], ends[m, counts[m]], weights[m, counts[m]] = entry, at, weight
                counts[m] += 1
        for twin in range(twins):
            for i in range(table.shape[1]):
                if matrix[twin, i, j] == 0:
                    continue
                for first in range(outer):
                    for entry in range(size):
                        at, factor, m = entry, 1.0 + 0j, 0
                        while up[i, at] >= 0 and counts[m + 1]:
                            m += 1
                            factor *= matrix[twin, i, j] * math.sqrt((table[at, i] + 1) / m)
                            at = up[i, at]
                            for second in range(middle):
                                target = values[twin, first, entry, second]
                                origin = values[twin, first, at, second]
                                for k in range(counts[m]):
                                    scale = factor * weights[m, k]
                                    for last in range(inner):
                                        target[starts[m, k], last] += (
                                            scale * origin[ends[m, k], last]
                                        )
