"""Picking one Taylor coefficient out of a function by summing it around a circle.

M points on a circle of radius r give the coefficient of order n, plus r^M times that of order
n + M, from terms that are r^-n times too large. Both errors are budgeted here.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ..basics.limits import DEFAULT_TOLERANCE


def shrinkage(photons: int, tolerance: float) -> float:
    """The radius, relative to the natural one, for coefficients of total order ``photons``.

    Cancellation multiplies across modes, so low orders, which come in numbers, get less of it.
    """
    cancellation = min(20 * photons**2.2, 3e3) * max(tolerance / DEFAULT_TOLERANCE, 1) ** 0.25
    return float(cancellation ** (-1 / photons))


def point_count(order: int, radius: float, aliasing: float) -> int:
    """The fewest points that keep ``radius^M`` below ``aliasing``."""
    return max(order + 1, math.ceil(math.log(max(aliasing, 1e-300)) / math.log(radius)))


def circle(order: int, radius: float, count: int) -> tuple[Array, Array]:
    """Log-weights and points; the points are closed under conjugation to the last bit."""
    steps = np.arange(count) - (count - 1) // 2
    points = radius * np.exp(2j * np.pi * steps / count)
    points[2 * steps == count] = -radius
    turns = (order * steps + (count - 1) // 2) % count - (count - 1) // 2
    return -math.log(count) - order * math.log(radius) - 2j * np.pi * turns / count, points


def torus(circles: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Log-weights ``(J,)`` and points ``(J, len(circles))`` of the product of circles."""
    choices = np.indices([len(logs) for logs, _ in circles]).reshape(len(circles), -1)
    chosen = [
        (logs[own], points[own]) for (logs, points), own in zip(circles, choices, strict=True)
    ]
    return np.sum([logs for logs, _ in chosen], 0), np.column_stack(
        [points for _, points in chosen]
    )
