"""The density matrix of kets as a Bargmann polynomial, on its way to a Hermite series.

``exp(u a^+) |0><0| exp(v a)`` has the Wigner function ``exp(u v) G(x - u - v, p + i u - i v)``.
Each function returns the polynomial, and the Q and ``transfer @ E`` of :mod:`generating`.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.powers import powers
from . import hermite_functions, positions
from .polynomials import Polynomial, Rotation


@lru_cache(maxsize=32)
def ladder_shifts(modes: int) -> Array:
    """``exp(u a^+)`` moves the Wigner function of vacuum by this matrix times ``u``. Read-only."""
    shifts = np.kron(np.eye(modes), [[1], [-1j]])
    shifts.flags.writeable = False
    return shifts


def real_pairs(forms: Array) -> Array:
    """From the coefficients of annihilation operators to those of their (q, p)."""
    return np.stack([forms.real, -forms.imag], axis=2).reshape(len(forms), -1)


def density_matrix(
    kets: Polynomial, transfer: Array, limits: Limits
) -> tuple[Polynomial, Array, Array]:
    """``sum <m|rho|n> u^m v^n / sqrt(m! n!)``, with a u and a v for each mode."""
    fock, values = kets
    limits.reserve(len(fock) ** 2, 100 + 16 * fock.variables, "Fock matrix elements")
    pairs = powers(fock.shape * 2, 2 * fock.degree, limits)
    table = fock.paired(fock)
    matrix = np.zeros((2, 1, len(pairs)), complex)
    matrix[:, 0, pairs.index(table)] = (values.swapaxes(1, 2) @ values.conj()).reshape(2, -1)
    shifts = transfer @ ladder_shifts(fock.variables)
    quadratic = np.roll(np.eye(2 * fock.variables), fock.variables, axis=0)
    return Polynomial(pairs, matrix), quadratic, np.hstack([shifts, shifts.conj()])


def without_one_momentum(
    kets: Polynomial, transfer: Array, limits: Limits
) -> tuple[Polynomial, Array, Array]:
    """For two rows on two modes. After an interferometer, they do not involve the second's p.

    Integrating that out on a position grid leaves three variables in place of four.
    """
    forms = transfer @ ladder_shifts(2)
    rotation = Rotation(forms.T)
    fock, values = kets.turned(rotation, limits)
    forms, size = forms @ rotation.matrix.conj(), fock.degree + 1
    reach = 2 * math.sqrt(size) + hermite_functions.MARGIN
    points = positions.grid(-reach, reach, 4 * reach, limits)
    limits.reserve(len(points) * size * (size + values.shape[1]), 100, "Fock matrix elements")
    dense = np.zeros((*values.shape[:2], size, size), complex)
    dense[..., fock.table[:, 0], fock.table[:, 1]] = values
    on_grid = (dense @ positions.table(points, size)).transpose(0, 3, 2, 1)
    duals = positions.hermite_weights(points, 2 * fock.degree)
    matrix = duals @ (on_grid @ on_grid.conj().swapaxes(2, 3)).reshape(2, len(points), -1)
    triples = powers((size, size, 2 * size - 1), 2 * fock.degree, limits)
    ket, bra, position = triples.table.T
    shifts = np.column_stack([forms[:, 0], forms[:, 0].conj(), math.sqrt(2) * forms[:, 1].real])
    quadratic = block_diag([[0, 1], [1, 0]], 1.0)
    polynomial = Polynomial(triples, matrix[:, position, ket * size + bra][:, None].copy())
    return polynomial, quadratic, shifts
