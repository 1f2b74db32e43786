"""Hermite functions ``h_n(s) = p_n(s) G(s)``, for ``p_n = H_n / sqrt(2^n n!)`` and G unit normal.

They are orthogonal and of equal norm, and the Fourier transform of ``h_n`` is
``i^n p_n(k) exp(-k^2 / 2)``. Their generating function is a moved Gaussian:
``sum_n h_n(s) u^n / sqrt(n!) = exp(u^2 / 2) G(s - u sqrt(2))``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..._arrays import Array

MARGIN = 9.0  # Past its last zero by this much, a Hermite function is below rounding.


def _log_scales(points: Array, degree: int) -> Array:
    """About the log of the largest ``|p_n|``: Gaussian inside the last zero, a power outside."""
    squares = np.abs(points) ** 2
    outside = 0.5 * degree * np.log(np.maximum(squares / max(degree, 1), 0.5) * 2 * math.e)
    return np.asarray(np.minimum(squares / 2, outside))


def recurrence(
    x: Array, before: Array, row: Array, first: int = 0, damping: float = 1.0
) -> Iterator[Array]:
    """``f_n`` from n = ``first`` on, where ``sqrt(n + 1) f_(n+1) = x f_n - d sqrt(n) f_(n-1)``.

    With the ``damping`` d = 1 that is ``p_n(x / sqrt(2))``, and the wavefunction of ``|n>``.
    """
    for n in itertools.count(first):
        yield row
        before, row = row, (x * row - damping * math.sqrt(n) * before) * (1 / math.sqrt(n + 1))


def _rows(points: Array, start: Array, degree: int) -> Iterator[Array]:
    rows = recurrence(math.sqrt(2) * points, np.zeros_like(points), start.astype(points.dtype))
    return itertools.islice(rows, degree + 1)


def table(points: Array, degree: int) -> tuple[Array, Array]:
    """``p_n(points) exp(-logs)``, with ``n`` on the first axis; and ``logs``, against overflow."""
    logs = _log_scales(points, degree)
    # Half of the scale goes in first and half last, which doubles the range of exponents.
    half = np.exp(-logs / 2)
    return np.array(list(_rows(points, half, degree))) * half, logs


def summed(coefficients: Array, points: Array) -> tuple[Array, Array]:
    """``sum_n coefficients[l, n] p_n(points[l])`` over a scale, and the log of that scale."""
    degree = coefficients.shape[1] - 1
    logs = _log_scales(points, degree)
    half = np.exp(-logs / 2)
    total = np.zeros(points.shape, np.result_type(coefficients, points))
    for column, row in zip(coefficients.T, _rows(points, half, degree), strict=True):
        total += column[:, None] * row
    return total * half, logs


@lru_cache(maxsize=64)
def moments(degree: int) -> Array:
    """The integrals of ``s^p h_n(s)`` for ``p`` up to four, with shape (5, degree + 1)."""
    numbers = np.arange(degree + 5)
    rows = np.zeros((5, len(numbers)))
    rows[0, ::2] = np.cumprod(np.append(1, np.sqrt(1 - 1 / numbers[2::2])))
    steps = np.sqrt(numbers[1:] / 2)
    for power in range(4):
        rows[power + 1, 1:] = steps * rows[power, :-1]
        rows[power + 1, :-1] += steps * rows[power, 1:]
    rows.flags.writeable = False
    return rows[:, : degree + 1]
