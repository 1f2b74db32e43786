"""Blur pairs of weighted points onto a grid without storing them, by fast Gaussian gridding.

In ``exp(-(j - d)^2 / 2v) = exp(-d^2 / 2v) exp(d / v)^j exp(-j^2 / 2v)`` the last factor is stored.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .runtime import compiled, in_parallel, plain

_TASK_PAIRS = 2_000_000
_MIN_TASKS = 4  # Not the thread count, so that rounding does not depend on it.


class Points(NamedTuple):
    """Real terms: log size, sign, distance from the outcome, and position in the plane."""

    logs: Array
    signs: Array
    residuals: Array
    positions: Array


def _checked(left: Points, right: Points, runs: Array) -> list[Array]:
    for side in (left, right):
        if side.positions.shape != (len(side.logs), 2) or len({len(part) for part in side}) != 1:
            raise ValueError("each point needs a log size, a sign, a residual and two coordinates")
    first, start, length = runs.T
    if runs.min() < 0 or first.max() >= len(left.logs) or (start + length).max() > len(right.logs):
        raise ValueError("a run of pairs reaches outside the points")
    return [plain(array, float) for array in (*left, *right)]


def bounding_box(left: Points, right: Points, runs: Array) -> Array:
    """Lower and upper corner of the pair sums. A run is (left index, right start, length)."""
    arrays = _checked(left, right, runs)
    box: Array = compiled(_bounding_box)(arrays[3], arrays[7], plain(runs, np.int64))
    return box


def spread(
    left: Points, right: Points, runs: Array, shape: tuple[int, int], variance: float, floor: float
) -> tuple[Array, float]:
    """The grid of all pairs, each blurred by ``variance`` down to ``exp(floor)``; and their mass.

    A pair weighs ``signs * exp(logs - residuals^2 / 2)`` with both sides' logs and residuals
    added, and sits at the sum of the positions, in grid steps.
    """
    arrays = _checked(left, right, runs)
    pieces = max(_MIN_TASKS, -(-int(runs[:, 2].sum()) // _TASK_PAIRS))
    kernel = compiled(_spread)

    def spread_piece(piece: int) -> tuple[Array, float]:
        grid = np.zeros(shape)
        piece_runs = plain(runs[piece::pieces], np.int64)
        return grid, kernel(*arrays, piece_runs, float(variance), float(floor), grid)

    total, mass = np.zeros(shape), 0.0
    for grid, piece_mass in in_parallel(spread_piece, range(pieces)):
        total += grid
        mass += piece_mass
    if mass < 0:
        raise ValueError(f"a grid of shape {shape} leaves too little margin around the pairs")
    return total, mass


def _bounding_box(left: Array, right: Array, runs: Array) -> Array:
    box = np.empty((2, 2))
    for axis in range(2):
        low, high = np.inf, -np.inf
        for run in range(len(runs)):
            for other in range(runs[run, 1], runs[run, 1] + runs[run, 2]):
                position = left[runs[run, 0], axis] + right[other, axis]
                low, high = min(low, position), max(high, position)
        box[0, axis], box[1, axis] = low, high
    return box


def _spread(
    left_logs: Array,
    left_signs: Array,
    left_residuals: Array,
    left_positions: Array,
    right_logs: Array,
    right_signs: Array,
    right_residuals: Array,
    right_positions: Array,
    runs: Array,
    variance: float,
    floor: float,
    grid: Array,
) -> float:
    height, breadth = grid.shape
    flat = grid.reshape(-1)
    precision = 1.0 / variance
    bell = np.exp(-0.5 * precision * np.arange(height + breadth) ** 2)
    across, along = np.empty(height + breadth), np.empty(height + breadth)
    norm = precision / (2.0 * np.pi)
    mass = 0.0
    for run in range(len(runs)):
        first = runs[run, 0]
        for other in range(runs[run, 1], runs[run, 1] + runs[run, 2]):
            residual = left_residuals[first] + right_residuals[other]
            log = left_logs[first] + right_logs[other] - 0.5 * residual * residual
            if log <= floor:
                continue
            x = left_positions[first, 0] + right_positions[other, 0]
            y = left_positions[first, 1] + right_positions[other, 1]
            # Light pairs, which are most of them, need only a narrow stencil.
            half = int(np.sqrt(2.0 * variance * (log - floor))) + 1
            row, column = int(x + 0.5), int(y + 0.5)
            if min(row, column) < half or row + half >= height or column + half >= breadth:
                return -np.inf
            dx, dy = x - row, y - column
            size = np.exp(log - 0.5 * precision * (dx * dx + dy * dy))
            mass += size
            up_x, up_y = np.exp(precision * dx), np.exp(precision * dy)
            down_x, down_y = 1.0 / up_x, 1.0 / up_y
            high_x = low_x = size * norm * left_signs[first] * right_signs[other]
            high_y = low_y = 1.0
            for step in range(half + 1):
                across[half + step], across[half - step] = high_x * bell[step], low_x * bell[step]
                along[half + step], along[half - step] = high_y * bell[step], low_y * bell[step]
                high_x, low_x = high_x * up_x, low_x * down_x
                high_y, low_y = high_y * up_y, low_y * down_y
            width = np.uint64(2 * half + 1)
            for i in range(width):
                corner = np.uint64((row - half + np.int64(i)) * breadth + column - half)
                value = across[i]
                for j in range(width):
                    flat[corner + np.uint64(j)] += value * along[j]
    # An upper bound: `size` is the weight times exp(-(dx^2 + dy^2) / 2v), and |dx|, |dy| <= 1/2.
    return float(mass * np.exp(0.25 * precision))
