"""Polynomials ``sum_n c[n] y^n / sqrt(n!)``, each with a twin that measures its rounding."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...kernels import substitution
from ..basics.limits import Limits
from ..basics.powers import Powers, powers, simplex
from ..basics.twins import DISTURBANCE, SAFETY, twinned

_KEEP_ALL = 400  # Smaller polynomials lose nothing real, so they are exact under any later outcome.
_FAINT = 1e-17  # Relative to the largest coefficient, this is below rounding.
_NOISE = 1e-13  # Below this, what the twin does not confirm is taken for rounding.
_ALIGNED = 1e-15  # A rotation by less is none.


class Polynomial(NamedTuple):
    """Several polynomials on one set of powers; ``coefficients`` is (twin, column, power)."""

    powers: Powers
    coefficients: Array

    @classmethod
    def exact(cls, own: Powers, rows: Array) -> Polynomial:
        """From one row of coefficients for each column, known to the last digit."""
        return cls(own, twinned(rows, DISTURBANCE * np.abs(rows)))

    @classmethod
    def constant(cls, columns: int, limits: Limits) -> Polynomial:
        """Ones, in no variable."""
        return cls(powers((), 0, limits), np.ones((2, columns, 1), complex))

    def swapped(self) -> Polynomial:
        """With the twin in first place."""
        return Polynomial(self.powers, self.coefficients[::-1].copy())

    def on(self, target: Powers) -> Polynomial:
        """On other powers. Further variables are appended or set to zero."""
        own, values = self
        if (own.shape, own.degree) == (target.shape, target.degree):
            return self
        result = np.zeros((*values.shape[:-1], len(target)), complex)
        shared = min(own.variables, target.variables)
        entries = np.flatnonzero(~own.table[:, shared:].any(axis=1))
        table = np.zeros((len(entries), target.variables), np.int32)
        table[:, :shared] = own.table[entries, :shared]
        places = target.index(table)
        result[..., places[places >= 0]] = values[..., entries[places >= 0]]
        return Polynomial(target, result)

    def up_to(self, degree: int, limits: Limits) -> Polynomial:
        """Without the higher degrees."""
        if degree >= self.powers.degree:
            return self
        lower = powers(self.powers.shape, degree, limits)
        return Polynomial(lower, self.coefficients[..., : len(lower)].copy())

    def substituted(self, isometry: Array, limits: Limits) -> Polynomial:
        """``P(isometry @ z)``, for a matrix whose rows or whose columns are orthonormal."""
        inputs, outputs = isometry.shape
        result = self.turned(Rotation(isometry), limits) if inputs >= outputs else self
        result = result.on(simplex(outputs, self.powers.degree, limits))
        if inputs < outputs:
            return result.turned(Rotation(isometry.conj().T).inverse(), limits)
        return result

    def turned(self, rotation: Rotation, limits: Limits) -> Polynomial:
        """``P(rotation.matrix @ z)``."""
        own, values = self
        if rotation.pairs:
            own = simplex(own.variables, own.degree, limits)
            limits.reserve(values[..., 0].size * len(own), 48, "Fock coefficients")
            chains = values[..., 0].size * len(own) * (1 + own.degree / own.variables)
            limits.reserve_work(len(rotation.pairs) * (chains + 2 * own.degree**3), 1)
            values = self.on(own).coefficients
        if rotation.is_inverse:
            values = values * np.exp(1j * (own.table @ rotation.phases))
        elif values is self.coefficients:
            values = values.copy()
        if rotation.pairs and own.degree:
            matrices = np.array(rotation.matrices, complex)
            matrices = twinned(matrices, DISTURBANCE * np.abs(matrices))
            substitution.rotate(values, own.table, own.steps, np.array(rotation.pairs), matrices)
        if not rotation.is_inverse and rotation.phases.any():
            values *= np.exp(1j * (own.table @ rotation.phases))
        return Polynomial(own, values)

    @property
    def is_cut(self) -> bool:
        """Whether its highest degrees are marked as a tail that goes on; see :meth:`trimmed`."""
        own, values = self
        first, twin = values[..., own.edges[max(own.degree - 1, 0)] :]
        return bool(first.any() and not twin.any())

    def trimmed(self, limits: Limits) -> Polynomial:
        """Without the top degrees that hold only rounding, or less than rounding.

        Where real coefficients go, the two highest degrees that stay are taken out of the twin,
        so an outcome that depends on that tail shows as imprecise.
        """
        own, values = self
        if not own.degree:
            return self
        sizes, errors = (
            np.maximum.reduceat(np.abs(part).max(axis=0), own.edges[:-1])
            for part in (values[0], values[0] - values[1])
        )
        top = sizes.max()
        is_real = (sizes > SAFETY * errors) | (sizes > _NOISE * top)
        degree = int(np.flatnonzero(is_real).max(initial=0))
        last = int(np.flatnonzero(sizes >= min(_FAINT, limits.tolerance) * top).max(initial=0)) + 2
        if own.edges[degree + 1] <= _KEEP_ALL or last >= degree:
            return self.up_to(degree, limits)
        result = self.up_to(last, limits)
        result.coefficients[1, :, own.edges[last - 1] :] = 0
        return result


class Rotation:
    """A unitary ``matrix`` that starts with the given columns, as rotations of pairs and phases.

    The rotations come first, unless it ``is_inverse``.
    """

    def __init__(self, columns: Array) -> None:
        size, count = columns.shape
        work = np.hstack([columns, np.eye(size)]).astype(complex)
        self.pairs: list[tuple[int, int]] = []
        self.matrices: list[Array] = []
        self.phases, self.is_inverse = np.zeros(size), False
        for i in range(count):
            for j in range(i + 1, size):
                a, b = complex(work[i, i]), complex(work[j, i])
                if abs(b) > _ALIGNED:
                    turn = np.array([[a, -b.conjugate()], [b, a.conjugate()]])
                    turn /= math.hypot(abs(a), abs(b))
                    work[[i, j]] = turn.conj().T @ work[[i, j]]
                    self.pairs.append((i, j))
                    self.matrices.append(turn)
        self.phases[:count] = np.angle(np.diagonal(work)[:count])
        self.phases[np.abs(self.phases) < _ALIGNED] = 0
        self.matrix: Array = work[:, count:].conj().T * np.exp(1j * self.phases)

    def inverse(self) -> Rotation:
        """The rotation that undoes this one."""
        other = Rotation(np.zeros((len(self.matrix), 0)))
        other.pairs, other.matrices = self.pairs[::-1], [m.conj().T for m in self.matrices[::-1]]
        other.phases, other.matrix = -self.phases, self.matrix.conj().T
        other.is_inverse = not self.is_inverse
        return other
