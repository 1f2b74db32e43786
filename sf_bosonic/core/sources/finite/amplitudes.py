"""Kets in the Fock basis while gates act on them, with a cutoff that follows the state.

Cutting a state at the projector P changes it by ``2 |P rho (1 - P)| + tr (1 - P) rho``. For a pure
state that is an amplitude, not a probability, so the cutoff lies about twice as high as the
populations suggest.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ...._arrays import Array
from ...basics.limits import Limits
from ...basics.linalg import EPSILON
from . import positions
from .kets import Kets
from .polynomials import SAFETY, Polynomial, Rotation, twinned
from .powers import Powers, powers
from .series import reading_error

NOUN = "Fock amplitudes"
BYTES_EACH = 200  # A few copies of each amplitude are alive at once.
_FINEST = 2e-14  # The rounding of a quadrature leaves tails of about this size.
_TRIMS = 4  # A gate cuts the state about this often.
_ROUNDING = 8 * EPSILON  # Of one unitary, for each root of the degree.
_MOST_IN_TWIN = 1e-8  # Larger errors in a twin would be reported as cancellation.
_SAME = 1e-14  # A squeezing or displacement this small is rounding.
_WORTH_PIVOTING = 500  # Rows past which all eigenvectors take a good part of a second.
_GROWTH = 1.3  # Of a cutoff that turned out too low.
_WORK_PER_BYTE = 20  # Multiplications in a matrix product that count as one byte of work.


@dataclass(frozen=True)
class Amplitudes:
    """The sum of ``|psi><psi|`` over the rows of ``values``, which are orthogonal.

    Attributes:
        own: the photon numbers of the columns of ``values``
        error: of the amplitudes, which an outcome of probability p magnifies by ``1 / sqrt(p)``
        dropped: mass that is missing, which it magnifies by ``1 / p``
    """

    own: Powers
    values: Array
    limits: Limits
    error: float = 0.0
    dropped: float = 0.0

    @classmethod
    def vacuum(cls, modes: int, limits: Limits) -> Amplitudes:
        """No photons."""
        return cls(powers([1] * modes, 0, limits), np.ones((1, 1), complex), limits)

    @classmethod
    def of_kets(cls, kets: Kets, limits: Limits) -> Amplitudes:
        """The twin becomes one number, since unitaries do not magnify it."""
        own, values = kets.amplitudes
        return cls(own, values[0], limits, kets.rounding - reading_error(2 * kets.degree)).compact()

    @classmethod
    def of_matrix(cls, own: Powers, rho: Array, limits: Limits) -> Amplitudes:
        """From a density matrix. Its negative eigenvalues show which small ones are errors."""
        limits.reserve_work(len(rho) ** 3, 1)
        weights, vectors, missed = _eigenstates(rho)
        keep = weights > max(-2 * weights[0], _floor(weights, limits))
        values = (vectors[:, keep] * np.sqrt(weights[keep])).T
        return cls(own, values, limits, 0.0, missed + float(np.abs(weights[~keep]).sum()))

    def as_kets(self) -> tuple[Kets, float]:
        """A normalised source, and the error that its twin does not carry."""
        values = self.values / np.linalg.norm(self.values)
        carried = min(self.error, _MOST_IN_TWIN)
        # Each ket is disturbed in proportion to its size, and an empty level stays empty.
        sizes = np.linalg.norm(values, axis=1, keepdims=True) * (values != 0)
        spread = math.sqrt(float((sizes**2).sum(axis=1) @ sizes.max(axis=1) ** 2))
        noise = sizes * (carried / (2 * SAFETY * spread)) + 2 * EPSILON * np.abs(values)
        kets = Kets(Polynomial(self.own, twinned(values, noise)))
        return kets, self.dropped + self.error - carried

    @property
    def allowed(self) -> float:
        """The error that one cut may make."""
        return max(self.limits.tolerance / _TRIMS, _FINEST * math.sqrt(self.own.degree + 1))

    def with_error(self, error: float) -> Amplitudes:
        """Known less well, by ``error``."""
        return replace(self, error=self.error + error)

    def times(self, other: Amplitudes) -> Amplitudes:
        """With the modes of an independent state after its own."""
        left, right, limits = self.own, other.own, self.limits
        limits.reserve(self.values.size * other.values.size, BYTES_EACH, NOUN)
        own = powers(left.shape + right.shape, left.degree + right.degree, limits)
        limits.reserve(len(own) * len(self.values) * len(other.values), BYTES_EACH, NOUN)
        parts = np.split(own.table, [left.variables], axis=1)
        first, second = (
            np.pad(side.values, ((0, 0), (0, 1)))[:, side.own.index(part)]
            for side, part in zip((self, other), parts, strict=True)
        )
        values = (first[:, None] * second).reshape(-1, len(own))
        error, dropped = self.error + other.error, self.dropped + other.dropped
        product = Amplitudes(own, values, limits, error, dropped)
        return product.trimmed() if min(len(left), len(right)) > 1 else product

    def _weights(self) -> Array:
        """For each basis state, the squared norm of its row of rho, and its population."""
        squares = self.values.real**2 + self.values.imag**2
        return np.array([squares.sum(axis=1) @ squares, squares.sum(axis=0)])

    def tail(self, labels: Array) -> Array:
        """The error of cutting away the basis states with each label and all higher ones."""
        rows, masses = (np.cumsum(np.bincount(labels, w)[::-1])[::-1] for w in self._weights())
        return np.append(2 * np.sqrt(rows) + masses, 0.0)

    def trimmed(self, allowed: float | None = None) -> Amplitudes:
        """With the lowest cutoffs, on each mode and on their total, that keep the state."""
        share = (allowed or self.allowed) / math.sqrt(self.own.variables + 1)
        *shape, levels = (
            max(int(np.argmax(self.tail(labels) <= share)), 1)
            for labels in (*self.own.table.T, self.own.degrees)
        )
        keep = (self.own.table < shape).all(axis=1) & (self.own.degrees < levels)
        if keep.all():
            return self
        rows, mass = self._weights()[:, ~keep].sum(axis=1)
        return Amplitudes(
            powers(shape, levels - 1, self.limits),
            self.values[:, keep],
            self.limits,
            self.error + 2 * math.sqrt(rows),
            self.dropped + float(mass),
        )

    def compact(self) -> Amplitudes:
        """The same state from orthogonal kets, without the lightest."""
        values = self.values
        if len(values) == 1:
            return self
        self.limits.reserve_work(values.size * min(values.shape) / _WORK_PER_BYTE, 8)
        if len(values) > values.shape[1]:
            return self._with_matrix(values.T @ values.conj())
        weights, vectors = np.linalg.eigh(values @ values.conj().T)
        keep = weights > _floor(weights, self.limits)
        dropped = self.dropped + float(np.abs(weights[~keep]).sum())
        return replace(self, values=vectors[:, keep].conj().T @ values, dropped=dropped)

    def _with_matrix(self, rho: Array) -> Amplitudes:
        other = self.of_matrix(self.own, rho, self.limits)
        return replace(other, error=self.error, dropped=self.dropped + other.dropped)

    def _after_a_unitary(self, own: Powers, values: Array) -> Amplitudes:
        error = self.error + _ROUNDING * math.sqrt(own.degree)
        return replace(self, own=own, values=values, error=error)

    def turned(self, rotation: Rotation) -> Amplitudes:
        """In the modes ``rotation.matrix.T @ a``."""
        # A polynomial comes with a twin, whose place half of the kets take.
        rank = len(self.values)
        halves = np.pad(self.values, ((0, rank % 2), (0, 0))).reshape(2, -1, len(self.own))
        own, values = Polynomial(self.own, halves).turned(rotation, self.limits)
        return self._after_a_unitary(own, values.reshape(-1, len(own))[:rank]).trimmed()

    def along(self, mode: int) -> tuple[Array, Powers]:
        """A row for each photon number of ``mode``; and the others' powers, within each ket."""
        own, rank = self.own, len(self.values)
        rest = powers(own.shape[:mode] + own.shape[mode + 1 :], own.degree, self.limits)
        self.limits.reserve(own.shape[mode] * rank * len(rest), BYTES_EACH // 2, NOUN)
        matrix = np.zeros((own.shape[mode], rank, len(rest)), complex)
        matrix[own.table[:, mode], :, rest.index(np.delete(own.table, mode, 1))] = self.values.T
        return matrix.reshape(len(matrix), -1), rest

    def _from_rows(self, mode: int, matrix: Array, rest: Powers) -> Amplitudes:
        own = powers(
            (*rest.shape[:mode], len(matrix), *rest.shape[mode:]),
            rest.degree + len(matrix) - 1,
            self.limits,
        )
        self.limits.reserve(len(own) * len(self.values), BYTES_EACH // 2, NOUN)
        places = rest.index(np.delete(own.table, mode, 1))
        matrix = matrix.reshape(len(matrix), -1, len(rest))
        values = matrix[own.table[:, mode], :, places].T * (places >= 0)
        return self._after_a_unitary(own, values)

    def on_mode(
        self, mode: int, size: float, operator: Callable[[Array, int], Array], allowed: float = 0.0
    ) -> Amplitudes:
        """After a unitary, which ``operator(columns, size)`` applies up to a cutoff of ``size``."""
        matrix, rest = self.along(mode)
        allowed, norms = max(allowed, self.allowed), np.linalg.norm(self.values, axis=1)
        while True:
            self.limits.reserve(size * matrix.shape[1], BYTES_EACH, NOUN)
            self.limits.reserve_work(size**2 * (1 + min(matrix.shape) / _WORK_PER_BYTE), 16)
            length = math.ceil(size)
            result = _applied(operator, matrix, length)
            top = result[-2 - length // 50 :].reshape(-1, len(norms), len(rest))
            if 2 * np.linalg.norm(top * norms[:, None]) <= max(allowed, _FINEST * size**0.5):
                return self._from_rows(mode, result, rest).trimmed(
                    max(allowed, _FINEST * size**0.5)
                )
            size *= _GROWTH

    def moved(
        self, mode: int, matrix: Array, shift: Array, cutoff: int | None = None
    ) -> Amplitudes:
        """With the quadratures of ``mode`` replaced by ``matrix`` times them, plus ``shift``.

        With a ``cutoff``, only the amplitudes below it are sure to be there.
        """
        (a, b), (c, d) = matrix
        both, apart = math.atan2(c - b, a + d), math.atan2(c + b, a - d)
        excess = math.hypot(a - d, c + b) / 2
        if max(excess, *np.abs(shift)) <= _SAME:
            return self.phased(both * self.own.table[:, mode])
        stretch, first, last = (
            math.hypot(1, excess) + excess,
            (both - apart) / 2,
            (both + apart) / 2,
        )
        centre = complex(*shift) * complex(math.cos(last), -math.sin(last))
        radius = positions.reach(self.own.shape[mode])

        def operator(columns: Array, size: int) -> Array:
            momenta = radius / stretch + abs(centre.imag) + positions.reach(size)
            low, high = np.clip(
                np.array([-1, 1]) * positions.reach(size) - centre.real,
                -radius * stretch,
                radius * stretch,
            )
            points = positions.grid(low, high, momenta, self.limits)
            values = positions.on_points(positions.turned(columns, first), points / stretch)
            values *= np.exp(0.5j * centre.imag * points)[:, None] / math.sqrt(stretch)
            result = positions.in_fock_basis(values, points + centre.real, size)
            return positions.turned(result, last)

        size = (stretch * radius + abs(centre)) ** 2 / 4 + 4
        if cutoff is None or cutoff > size:
            return self.on_mode(mode, size, operator)
        columns, rest = self.along(mode)
        return self._from_rows(mode, _applied(operator, columns, cutoff), rest)

    def phased(self, phases: Array) -> Amplitudes:
        """With a phase on each basis state."""
        rounding = EPSILON * float(np.sqrt(self._weights()[1] @ (1 + np.abs(phases)) ** 2))
        return replace(self, values=self.values * np.exp(1j * phases), error=self.error + rounding)

    def mixed(self, mode: int, factors: Array) -> Amplitudes:
        """After the channel whose Kraus operators are the diagonals ``factors[j, n]``."""
        factors, size = factors[:, self.own.table[:, mode]], len(self.own)
        self.limits.reserve(min(len(factors) * len(self.values), size) * size, BYTES_EACH, NOUN)
        if len(factors) * len(self.values) <= size:
            values = (factors[:, None] * self.values).reshape(-1, size)
            return replace(self, values=values).compact().trimmed()
        rho = (self.values.T @ self.values.conj()) * (factors.T @ factors.conj())
        return self._with_matrix(rho).trimmed()

    def paired(self, mode: int, squeezing: float) -> Amplitudes:
        """With two empty modes, ``mode`` and the next, in two-mode squeezed vacuum."""
        ratio, own, limits = math.tanh(squeezing), self.own, self.limits
        size = math.ceil(math.log(self.allowed / 4) / math.log(min(ratio, 1 - EPSILON))) + 1
        limits.reserve(size**2 * self.values.size, BYTES_EACH, NOUN)
        shape = (*own.shape[:mode], size, size, *own.shape[mode + 2 :])
        whole = powers(shape, own.degree + 2 * size - 2, limits)
        table = np.tile(own.table, (size, 1))
        table[:, mode : mode + 2] = np.arange(size).repeat(len(own))[:, None]
        values = np.zeros((len(self.values), len(whole)), complex)
        values[:, whole.index(table)] = np.kron(ratio ** np.arange(size), self.values)
        error = self.error + 2 * ratio**size
        return replace(self, own=whole, values=values / math.cosh(squeezing), error=error)

    def traced(self, mode: int, bras: Array | None = None) -> Amplitudes:
        """With ``mode`` traced out, or traced against the rows of ``bras``, and not normalised."""
        matrix, rest = self.along(mode)
        values = (matrix if bras is None else bras @ matrix).reshape(-1, len(rest))
        return replace(self, own=rest, values=values)


def _eigenstates(rho: Array) -> tuple[Array, Array, float]:
    """Ascending eigenvalues and their vectors, and the norm of the part that they leave out."""
    if len(rho) > _WORTH_PIVOTING:
        # A pivoted Cholesky factor stops at the rank, and its columns span the matrix.
        factor, order, rank, _ = lapack.zpstrf(rho, tol=4 * EPSILON, lower=1)
        if 0 < 3 * rank < len(rho):
            basis = np.linalg.qr(np.tril(factor[:, :rank])[np.argsort(order)])[0]
            small = basis.conj().T @ rho @ basis
            weights, vectors = np.linalg.eigh(small)
            missed = float(np.linalg.norm(rho - basis @ small @ basis.conj().T))
            if missed <= _FINEST * len(rho):
                return weights, basis @ vectors, missed
    weights, vectors = np.linalg.eigh(rho)
    return weights, vectors, 0.0


def _applied(operator: Callable[[Array, int], Array], columns: Array, size: int) -> Array:
    if columns.shape[1] <= len(columns):
        return operator(columns, size)
    return np.asarray(operator(np.eye(len(columns)), size) @ columns)


def _floor(weights: Array, limits: Limits) -> float:
    """The largest of ascending eigenvalues that may be dropped."""
    light = weights[np.cumsum(np.abs(weights)) <= limits.tolerance / _TRIMS * weights.sum()]
    return max(float(light.max(initial=0)), 4 * EPSILON * float(weights[-1]))
