"""One mode's kets as wavefunctions on an even grid of positions (hbar = 2).

``psi(x) = sum_n c[n] f_n(x)``, with ``f_n`` the wavefunctions of number states. The trapezoidal
rule is exact to rounding once the grid resolves the integrand, and stable at any photon number.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._arrays import Array
from ..basics.gaussian import LOG_TAU
from ..basics.limits import Limits
from ..basics.linalg import real_times
from .hermite_functions import recurrence

_ROWS = 32  # Steps of the recurrence between rescalings, in which it cannot overflow.
_LOG_VANISHED = -500.0  # A value with a smaller log is still negligible after those steps.
_VACUUM_REACH = 12.0  # The wavefunction of vacuum is below rounding this far out.


def reach(size: float) -> float:
    """The position or momentum past which all of the first ``size`` number states vanish."""
    return 2 * math.sqrt(max(size - 1, 0)) + _VACUUM_REACH / math.pow(max(size, 1), 1 / 6)


def spacing(momenta: float) -> float:
    """The step that integrates a product of wavefunctions whose momenta add up to ``momenta``.

    A momentum p is the wave ``exp(i p x / 2)``, and an even grid is exact below one turn per step.
    """
    return 4 * math.pi / momenta


def grid(low: float, high: float, momenta: float, limits: Limits) -> Array:
    """Points from ``low`` to past ``high``, at that :func:`spacing`."""
    step = spacing(momenta)
    limits.reserve((high - low) / step + 2, 32 * _ROWS, "grid points")
    return low + step * np.arange(math.ceil((high - low) / step) + 2)


def _blocks(points: Array, size: int) -> Iterator[tuple[slice, Array]]:
    logs = -(points**2) / 4 - LOG_TAU / 4
    before, row = np.zeros(len(points)), np.ones(len(points))
    for start in range(0, size, _ROWS):
        block = np.empty((min(_ROWS, size - start), len(points)))
        rows = recurrence(points, before, row, start)
        for place, before in zip(range(len(block)), rows, strict=False):
            block[place] = before
        row = next(rows)
        block *= np.exp(np.maximum(logs, _LOG_VANISHED)) * (logs > _LOG_VANISHED)
        yield slice(start, start + len(block)), block
        scales = np.hypot(before, row)
        before, row, logs = before / scales, row / scales, logs + np.log(scales)


def table(points: Array, size: int) -> Array:
    """``f_n(points)``, with ``n`` on the first axis."""
    return np.vstack([block for _, block in _blocks(points, size)])


def hermite_weights(points: Array, degree: int) -> Array:
    """The matrix from a function on even ``points`` s to its coefficients in the ``h_n(s)``."""
    step = (points[-1] - points[0]) / (len(points) - 1)
    return np.asarray(table(math.sqrt(2) * points, degree + 1) * (step * (8 * math.pi) ** 0.25))


def on_points(coefficients: Array, points: Array) -> Array:
    """The wavefunctions of the columns of ``coefficients``, with a row for each point."""
    if coefficients.shape[1] > _ROWS:
        return real_times(table(points, len(coefficients)).T, coefficients)
    values = np.zeros((len(points), coefficients.shape[1]), complex)
    for rows, block in _blocks(points, len(coefficients)):
        values += real_times(block.T, coefficients[rows])
    return values


def in_fock_basis(values: Array, points: Array, size: int) -> Array:
    """The inverse of :func:`on_points`, for the first ``size`` number states."""
    values = values * ((points[-1] - points[0]) / (len(points) - 1))
    if values.shape[1] > _ROWS:
        return real_times(table(points, size), values)
    return np.vstack([real_times(block, values) for _, block in _blocks(points, size)])


def turned(coefficients: Array, angle: float) -> Array:
    """``exp(i angle n)`` on each column."""
    return np.asarray(coefficients * np.exp(1j * angle * np.arange(len(coefficients)))[:, None])
