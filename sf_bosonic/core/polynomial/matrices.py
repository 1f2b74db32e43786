"""The density matrix of kets as a polynomial, on its way to a Hermite series.

Each function returns the polynomial, the matrix Q of its generating function, and how its variables
move the rows ``transfer``.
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


def density_matrix(
    kets: Polynomial, transfer: Array, limits: Limits
) -> tuple[Polynomial, Array, Array]:
    """In the variables of the kets and their conjugates."""
    own, values = kets
    limits.reserve(len(own) ** 2, 100 + 16 * own.variables, "Fock matrix elements")
    pairs = powers(own.shape * 2, 2 * own.degree, limits)
    table = np.hstack([own.table.repeat(len(own), 0), np.tile(own.table, (len(own), 1))])
    matrix = np.zeros((2, 1, len(pairs)), complex)
    matrix[:, 0, pairs.index(table)] = (values.swapaxes(1, 2) @ values.conj()).reshape(2, -1)
    shifts = transfer @ ladder_shifts(own.variables)
    quadratic = np.roll(np.eye(2 * own.variables), own.variables, axis=0)
    return Polynomial(pairs, matrix), quadratic, np.hstack([shifts, shifts.conj()])


def without_one_momentum(
    kets: Polynomial, transfer: Array, limits: Limits
) -> tuple[Polynomial, Array, Array]:
    """For two rows on two modes, which can be turned so that the rows miss the second's momentum.

    Integrating that out on a position grid leaves three variables in place of four.
    """
    forms = transfer @ ladder_shifts(2)
    rotation = Rotation(forms.T)
    own, values = kets.turned(rotation, limits)
    forms, size = forms @ rotation.matrix.conj(), own.degree + 1
    reach = 2 * math.sqrt(size) + hermite_functions.MARGIN
    points = positions.grid(-reach, reach, 4 * reach, limits)
    limits.reserve(len(points) * size * (size + values.shape[1]), 100, "Fock matrix elements")
    dense = np.zeros((*values.shape[:2], size, size), complex)
    dense[..., own.table[:, 0], own.table[:, 1]] = values
    on_grid = (dense @ positions.table(points, size)).transpose(0, 3, 2, 1)
    duals = positions.hermite_weights(points, 2 * own.degree)
    matrix = duals @ (on_grid @ on_grid.conj().swapaxes(2, 3)).reshape(2, len(points), -1)
    triples = powers((size, size, 2 * size - 1), 2 * own.degree, limits)
    ket, bra, position = triples.table.T
    shifts = np.column_stack([forms[:, 0], forms[:, 0].conj(), math.sqrt(2) * forms[:, 1].real])
    quadratic = block_diag([[0, 1], [1, 0]], 1.0)
    return (
        Polynomial(triples, matrix[:, position, ket * size + bra][:, None].copy()),
        quadratic,
        shifts,
    )
