"""A Hermite series ``sum_n c[n] prod_i p_n_i(s_i)`` on the grid ``s = lines[l] + points[j]``.

It is rotated so that only ``s_0`` varies along a line, and the other sums are done once per line.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import CHUNK, row_norms
from . import hermite_functions
from .polynomials import Polynomial, Rotation

_IN_CACHE = 16_000  # Points whose recurrence stays in the processor's cache.
_REACH = 12.0  # Past its last zero by this much, a Hermite function is below 1e-31.
_ALIGNED = 1e-15  # A relative misalignment this small is rounding.
_UNLIMITED = Limits(max_memory=2**62)  # For copies no larger than what is already held.


def hermite_products(table: Array, points: Array, degree: int) -> tuple[Array, Array]:
    """``prod_i p_n_i(points[j, i])`` for each row ``n`` of the table, over a scale; and its log."""
    products, logs = np.ones((len(table), len(points))), np.zeros(len(points))
    for powers, axis in zip(table.T, points.T, strict=False):
        rows, scales = hermite_functions.table(axis, degree)
        products, logs = products * rows[powers], logs + scales
    return products, logs


def aligned(
    polynomial: Polynomial, lines: Array, points: Array
) -> tuple[Polynomial, Array, Array, Array]:
    """All three rotated so that ``points`` vary in the first variable alone; and the rotation."""
    count, turn = polynomial.powers.variables, np.eye(lines.shape[1])
    direction = points[np.argmax(row_norms(points)), :count]
    if count > 1 and direction[1:].any():
        rotation = Rotation(direction[:, None] / np.linalg.norm(direction))
        polynomial = polynomial.turned(rotation, _UNLIMITED)
        turn[:count, :count] = rotation.matrix.real
    return polynomial, lines @ turn, points @ turn, turn


def add_term(
    values: Array,
    polynomial: Polynomial,
    column: int,
    lines: Array,
    points: Array,
    log_height: float,
    phases: tuple[Array, Array],
) -> None:
    """Add an aligned polynomial times ``exp(log_height - s^2 / 2)``, where it is above rounding.

    ``phases`` has an angle for each line and for each point. Real ``values`` take the real part.
    """
    squares = np.asarray(sum((a[:, None] + b) ** 2 for a, b in zip(lines.T, points.T, strict=True)))
    is_near = squares < (math.sqrt(2 * polynomial.powers.degree) + _REACH) ** 2
    rows, columns = np.flatnonzero(is_near.any(axis=1)), np.flatnonzero(is_near.any(axis=0))
    if not len(rows):
        return
    near = np.ix_(rows, columns)
    sums, logs = _on_grid(polynomial, column, lines[rows], points[columns])
    sums = sums * np.outer(np.exp(1j * phases[0][rows]), np.exp(1j * phases[1][columns]))
    envelope = np.exp(logs + log_height - 0.5 * squares[near])
    values[near] += (sums if np.iscomplexobj(values) else sums.real) * envelope


def _on_grid(
    polynomial: Polynomial, column: int, lines: Array, points: Array
) -> tuple[Array, Array]:
    """An aligned polynomial at ``lines[l] + points[j]``, over a scale; and its log."""
    basis, values = polynomial
    if not basis.variables:
        return np.asarray(values[0, column, 0]), np.zeros((len(lines), len(points)))
    by_power = np.zeros((len(lines), basis.shape[0]), complex)
    line_logs = np.empty((len(lines), 1))
    order = np.argsort(basis.table[:, 0], kind="stable")
    starts = np.searchsorted(basis.table[order, 0], np.arange(basis.shape[0]))
    for part in np.array_split(np.arange(len(lines)), len(lines) * len(basis) // CHUNK + 1):
        products, line_logs[part, 0] = hermite_products(
            basis.table[order, 1:], lines[part, 1:], basis.degree
        )
        by_power[part] = np.add.reduceat(products * values[0, column, order, None], starts).T
    if np.abs(lines[:, 0] - lines[0, 0]).max() <= _ALIGNED * np.abs(lines).max():
        rows, logs = hermite_functions.table(lines[0, 0] + points[:, 0], basis.shape[0] - 1)
        return by_power @ rows, line_logs + logs
    parts = np.array_split(np.arange(len(lines)), len(lines) * len(points) // _IN_CACHE + 1)
    pieces = [hermite_functions.summed(by_power[i], lines[i, :1] + points[:, 0]) for i in parts]
    sums, scales = zip(*pieces, strict=True)
    return np.vstack(sums), line_logs + np.vstack(scales)
