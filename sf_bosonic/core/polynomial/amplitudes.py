"""Kets in the Fock basis while gates act on them, with a cutoff that follows the state.

Truncating with a projector P changes rho by ``2 |P rho (1 - P)| + tr (1 - P) rho``: the coherences
and the populations that are cut off. For a pure state the first is an amplitude, not a probability,
so the cutoff lies about twice as high as the populations suggest.

Rounding is usually one number for the whole state. That hides amplitudes below about 1e-14, so at a
tolerance below rounding a twin goes through every step, and shows the error of each amplitude.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from ..basics.powers import Powers, powers
from ..basics.twins import DISTURBANCE, SAFETY, twinned
from . import positions, unitaries
from .kets import Kets
from .polynomials import Polynomial, Rotation
from .series import reading_error

NOUN = "Fock amplitudes"
BYTES_EACH = 200  # A few copies of each amplitude are alive at once.
_FINEST = 2e-14  # Rounding in an integral over positions leaves amplitudes of about this size.
_TRIMS = 4  # A gate truncates the state about this many times, which share the tolerance.
_ROUNDING = 8 * EPSILON  # What one unitary adds, to be multiplied by sqrt(most photons).
_MOST_IN_TWIN = 1e-8  # Larger errors in a twin would be reported as cancellation.
_SAME = 1e-14  # A squeezing or displacement this small is rounding.
_WORTH_PIVOTING = 500  # Rows past which all eigenvectors take a good part of a second.
_GROWTH = 1.3  # The factor by which a cutoff is raised if it turns out too low.
_WORK_PER_BYTE = 20  # Multiplications in a matrix product that count as one byte of work.


@dataclass(frozen=True)
class Amplitudes:
    """The sum of ``|psi><psi|`` over the rows of ``values``, which are orthogonal.

    Attributes:
        powers: the photon numbers of the columns of ``values``
        copies: ``values`` and, at a tolerance below rounding, their twin
        error: of the amplitudes, which an outcome of probability p magnifies by ``1 / sqrt(p)``
        dropped: mass that is missing, which it magnifies by ``1 / p``
    """

    powers: Powers
    copies: Array
    limits: Limits
    error: float = 0.0
    dropped: float = 0.0

    @classmethod
    def of_values(
        cls, fock: Powers, values: Array, limits: Limits, rounding: Array | float = 0.0
    ) -> Amplitudes:
        """From orthogonal rows. A twin, if there is to be one, differs by ``rounding``."""
        copies = twinned(values, rounding) if limits.is_below_rounding else values[None]
        return cls(fock, copies, limits)

    @classmethod
    def vacuum(cls, modes: int, limits: Limits) -> Amplitudes:
        return cls.of_values(powers([1] * modes, 0, limits), np.ones((1, 1), complex), limits)

    @classmethod
    def of_kets(cls, kets: Kets, limits: Limits) -> Amplitudes:
        """From a source. Unitaries do not magnify errors, so one number usually replaces a twin."""
        fock, copies = kets.amplitudes
        if limits.is_below_rounding:
            return cls(fock, copies, limits).compact()
        error = kets.rounding - reading_error(2 * kets.degree)
        return cls(fock, copies[:1], limits, error).compact()

    @classmethod
    def of_matrix(cls, fock: Powers, rho: Array, limits: Limits) -> Amplitudes:
        """The eigenstates of ``rho``. The most negative eigenvalue shows the level of noise."""
        limits.reserve_work(len(rho) ** 3, 1)
        weights, vectors, missed = _eigenstates(rho)
        keep = weights > max(-2 * weights[0], _floor(weights, limits))
        state = cls.of_values(fock, (vectors[:, keep] * np.sqrt(weights[keep])).T, limits)
        return state.lacking(missed + float(np.abs(weights[~keep]).sum()))

    @property
    def values(self) -> Array:
        return np.asarray(self.copies[0])

    @property
    def has_twin(self) -> bool:
        return len(self.copies) == 2

    @property
    def whole_error(self) -> float:
        """``error``, plus the rounding that the distance from the twin shows."""
        return self.error + 2 * SAFETY * float(np.linalg.norm(self.copies[1:] - self.copies[0]))

    def as_kets(self) -> tuple[Kets, float]:
        """A normalised source, and the error that its twin does not carry."""
        copies = self.copies / np.linalg.norm(self.values)
        values, carried = copies[0], min(self.error, _MOST_IN_TWIN)
        # The twin takes over the error: each ket's share goes by its norm, and zeros stay zero.
        sizes = np.linalg.norm(values, axis=1, keepdims=True) * (values != 0)
        spread = math.sqrt(float((sizes**2).sum(axis=1) @ sizes.max(axis=1) ** 2))
        noise = sizes * (carried / (2 * SAFETY * spread)) + DISTURBANCE * np.abs(values)
        kets = Kets(Polynomial(self.powers, np.array([values, twinned(copies[-1], noise)[1]])))
        return kets, self.dropped + (self.error - carried)

    @property
    def allowed(self) -> float:
        """The error that one truncation may make."""
        share = self.limits.tolerance / _TRIMS
        return share if self.has_twin else max(share, self.grid_rounding)

    @property
    def grid_rounding(self) -> float:
        """The size of the spurious amplitudes that a step through a grid of positions leaves."""
        return _FINEST * math.sqrt(self.powers.degree + 1)

    def with_error(self, error: float) -> Amplitudes:
        return replace(self, error=self.error + error)

    def lacking(self, mass: float) -> Amplitudes:
        """With a further probability ``mass`` counted as dropped."""
        return replace(self, dropped=self.dropped + mass)

    def scaled(self, factor: float) -> Amplitudes:
        error, dropped = self.error * factor, self.dropped * factor**2
        return Amplitudes(self.powers, self.copies * factor, self.limits, error, dropped)

    def times(self, other: Amplitudes) -> Amplitudes:
        """The tensor product, with the modes of ``other`` last."""
        left, right, limits = self.powers, other.powers, self.limits
        limits.reserve(self.copies.size * other.values.size, BYTES_EACH, NOUN)
        fock = powers(left.shape + right.shape, left.degree + right.degree, limits)
        limits.reserve(len(fock) * len(self.values) * len(other.values), BYTES_EACH, NOUN)
        parts = np.split(fock.table, [left.variables], axis=1)
        first, second = (
            np.pad(side.copies, ((0, 0), (0, 0), (0, 1)))[..., side.powers.index(part)]
            for side, part in zip((self, other), parts, strict=True)
        )
        copies = (first[:, :, None] * second[:, None]).reshape(len(first), -1, len(fock))
        error, dropped = self.error + other.error, self.dropped + other.dropped
        product = Amplitudes(fock, copies, limits, error, dropped)
        return product.trimmed() if min(len(left), len(right)) > 1 else product

    def _weights(self) -> Array:
        """For each basis state, the squared norm of its row of rho, and its population."""
        squares = self.values.real**2 + self.values.imag**2
        return np.array([squares.sum(axis=1) @ squares, squares.sum(axis=0)])

    def tail(self, labels: Array) -> Array:
        """Entry n is the error of truncating to the basis states whose ``labels`` are below n."""
        rows, masses = (np.cumsum(np.bincount(labels, w)[::-1])[::-1] for w in self._weights())
        return np.append(2 * np.sqrt(rows) + masses, 0.0)

    def trimmed(self, allowed: float | None = None) -> Amplitudes:
        """With the lowest cutoffs, on each mode and on their total, that keep the state."""
        share = (allowed or self.allowed) / math.sqrt(self.powers.variables + 1)
        *shape, levels = (
            max(int(np.argmax(self.tail(labels) <= share)), 1)
            for labels in (*self.powers.table.T, self.powers.degrees)
        )
        keep = (self.powers.table < shape).all(axis=1) & (self.powers.degrees < levels)
        if keep.all():
            return self
        rows, mass = self._weights()[:, ~keep].sum(axis=1)
        fock = powers(shape, levels - 1, self.limits)
        state = replace(self, powers=fock, copies=self.copies[..., keep])
        return state.with_error(2 * math.sqrt(rows)).lacking(float(mass))

    def compact(self) -> Amplitudes:
        """The same state from orthogonal kets, without the lightest."""
        values = self.values
        if len(values) == 1:
            return self
        self.limits.reserve_work(values.size * min(values.shape) / _WORK_PER_BYTE, 8)
        if self.has_twin:
            return self._without_squaring()
        if len(values) > values.shape[1]:
            return self._with_matrix(values.T @ values.conj())
        weights, vectors = np.linalg.eigh(values @ values.conj().T)
        keep = weights > _floor(weights, self.limits)
        state = replace(self, copies=vectors[:, keep].conj().T @ self.copies)
        return state.lacking(float(np.abs(weights[~keep]).sum()))

    def _without_squaring(self) -> Amplitudes:
        """Orthogonalise by an SVD. The Gram matrix squares amplitudes, and loses the faint ones."""
        vectors = np.linalg.svd(self.values, full_matrices=False)[0]
        copies = vectors.conj().T @ self.copies
        sizes = np.abs(copies[0])
        masses = (sizes**2).sum(axis=1)
        is_light = masses < self.limits.tolerance / _TRIMS * masses.sum() / len(masses)
        is_rounding = (sizes <= _ROUNDING * np.linalg.norm(sizes, axis=0)).all(axis=1)
        gone = is_light | is_rounding
        return replace(self, copies=copies[:, ~gone]).lacking(float(masses[gone].sum()))

    def _with_matrix(self, rho: Array) -> Amplitudes:
        other = self.of_matrix(self.powers, rho, self.limits)
        return replace(other, error=self.error).lacking(self.dropped)

    def turned(self, rotation: Rotation) -> Amplitudes:
        """After the interferometer whose output modes are ``rotation.matrix.T @ a``."""
        if self.has_twin:
            fock, copies = Polynomial(self.powers, self.copies).turned(rotation, self.limits)
            return replace(self, powers=fock, copies=copies).trimmed()
        # A Polynomial always holds two copies. With no twin, half of the kets fill the second.
        rank = len(self.values)
        halves = np.pad(self.values, ((0, rank % 2), (0, 0))).reshape(2, -1, len(self.powers))
        fock, values = Polynomial(self.powers, halves).turned(rotation, self.limits)
        state = replace(self, powers=fock, copies=values.reshape(1, -1, len(fock))[:, :rank])
        return state._after_a_unitary().trimmed()

    def _after_a_unitary(self) -> Amplitudes:
        return self.with_error(_ROUNDING * math.sqrt(self.powers.degree))

    def along(self, mode: int) -> tuple[Array, Powers]:
        """Each copy as a matrix whose row is the photon number of ``mode``; and the other modes."""
        fock, (copies, rank, _) = self.powers, self.copies.shape
        rest = powers(fock.shape[:mode] + fock.shape[mode + 1 :], fock.degree, self.limits)
        self.limits.reserve(copies * fock.shape[mode] * rank * len(rest), BYTES_EACH // 2, NOUN)
        matrices = np.zeros((copies, fock.shape[mode], rank, len(rest)), complex)
        places = rest.index(np.delete(fock.table, mode, 1))
        matrices[:, fock.table[:, mode], :, places] = self.copies.transpose(2, 0, 1)
        return matrices.reshape(copies, fock.shape[mode], -1), rest

    def from_rows(self, mode: int, matrices: Array, rest: Powers) -> Amplitudes:
        """The inverse of :meth:`along`, for any number of rows."""
        count, levels, _ = matrices.shape
        shape = (*rest.shape[:mode], levels, *rest.shape[mode:])
        fock = powers(shape, rest.degree + levels - 1, self.limits)
        self.limits.reserve(count * len(fock) * len(self.values), BYTES_EACH // 2, NOUN)
        places = rest.index(np.delete(fock.table, mode, 1))
        entries = matrices.reshape(count, levels, -1, len(rest))[:, fock.table[:, mode], :, places]
        return replace(self, powers=fock, copies=entries.transpose(1, 2, 0) * (places >= 0))

    def on_mode(
        self, mode: int, size: float, operator: Callable[[Array, int], Array], allowed: float = 0.0
    ) -> Amplitudes:
        """After the unitary ``operator(kets, cutoff)``; the cutoff starts at ``size`` and grows."""
        matrices, rest = self.along(mode)
        while True:
            self.limits.reserve(size * matrices[:, 0].size, BYTES_EACH, NOUN)
            self.limits.reserve_work(size**2 * (1 + min(matrices.shape[1:]) / _WORK_PER_BYTE), 16)
            result = _applied(operator, matrices, math.ceil(size))
            limit = max(allowed, self.allowed, _FINEST * size**0.5)
            if self._top(result, rest) <= limit:
                return self.from_rows(mode, result, rest)._after_a_unitary().trimmed(limit)
            size *= _GROWTH

    def _top(self, matrices: Array, rest: Powers) -> float:
        """The error of truncating the last few photon numbers, which shows if the cutoff is low."""
        norms = np.linalg.norm(self.values, axis=1)
        top = matrices[0, -2 - matrices.shape[1] // 50 :].reshape(-1, len(norms), len(rest))
        return 2 * float(np.linalg.norm(top * norms[:, None]))

    def moved(
        self, mode: int, matrix: Array, shift: Array, cutoff: int | None = None
    ) -> Amplitudes:
        """With the quadratures of ``mode`` replaced by ``matrix`` times them, plus ``shift``.

        With a ``cutoff``, only the amplitudes below it are sure to be there.
        """
        (a, b), (c, d) = matrix
        # Bloch-Messiah decomposition: rotate by `first`, squeeze by `stretch`, rotate by `last`.
        angle_sum, angle_gap = math.atan2(c - b, a + d), math.atan2(c + b, a - d)
        sinh_r = math.hypot(a - d, c + b) / 2
        if max(sinh_r, *np.abs(shift)) <= (4 * EPSILON if self.has_twin else _SAME):
            return self.phased(angle_sum * self.powers.table[:, mode])
        stretch = math.hypot(1, sinh_r) + sinh_r
        first, last = (angle_sum - angle_gap) / 2, (angle_sum + angle_gap) / 2
        centre = complex(*shift) * complex(math.cos(last), -math.sin(last))
        radius = positions.reach(self.powers.shape[mode])

        def operator(columns: Array, size: int) -> Array:
            momenta = radius / stretch + abs(centre.imag) + positions.reach(size)
            edges = np.array([-1, 1]) * positions.reach(size) - centre.real
            low, high = np.clip(edges, -radius * stretch, radius * stretch)
            points = positions.grid(low, high, momenta, self.limits)
            values = positions.on_points(positions.turned(columns, first), points / stretch)
            values *= np.exp(0.5j * centre.imag * points)[:, None] / math.sqrt(stretch)
            result = positions.in_fock_basis(values, points + centre.real, size)
            return positions.turned(result, last)

        size = (stretch * radius + abs(centre)) ** 2 / 4 + 4
        if self.has_twin:
            return self._moved_by_elements(mode, (matrix, shift), size, cutoff)
        if cutoff is None or cutoff > size:
            return self.on_mode(mode, size, operator)
        matrices, rest = self.along(mode)
        return self.from_rows(mode, _applied(operator, matrices, cutoff), rest)._after_a_unitary()

    def _moved_by_elements(
        self, mode: int, move: tuple[Array, Array], size: float, cutoff: int | None
    ) -> Amplitudes:
        matrices, rest = self.along(mode)
        while True:
            shape = cutoff or math.ceil(size), matrices.shape[1]
            self.limits.reserve(shape[0] * matrices[:, 0].size, BYTES_EACH, NOUN)
            result = unitaries.elements(*move, shape, self.limits) @ matrices
            if cutoff:
                return self.from_rows(mode, result, rest)
            if self._top(result, rest) <= self.allowed / _TRIMS:
                return self.from_rows(mode, result, rest).trimmed()
            size *= _GROWTH

    def phased(self, phases: Array) -> Amplitudes:
        rounding = EPSILON * (1 + np.abs(phases))
        if self.has_twin:
            factors = twinned(np.exp(1j * phases), rounding)[:, None]
            return replace(self, copies=self.copies * factors)
        state = replace(self, copies=self.copies * np.exp(1j * phases))
        return state.with_error(float(np.sqrt(self._weights()[1] @ rounding**2)))

    def mixed(self, mode: int, factors: Array) -> Amplitudes:
        """After the channel with the diagonal Kraus operators ``sum_n factors[j, n] |n><n|``."""
        factors, (_, rank, size) = factors[:, self.powers.table[:, mode]], self.copies.shape
        self.limits.reserve(min(len(factors) * rank, size) * size, BYTES_EACH, NOUN)
        if len(factors) * rank > size and not self.has_twin:
            rho = (self.values.T @ self.values.conj()) * (factors.T @ factors.conj())
            return self._with_matrix(rho).trimmed()
        state = replace(self, copies=self.copies[:, :0])
        # No more kets are needed than there are levels, so they are compacted as they come.
        for part in np.array_split(factors, math.ceil(len(factors) / max(2 * size // rank, 1))):
            new = (part[:, None] * self.copies[:, None]).reshape(len(self.copies), -1, size)
            state = replace(state, copies=np.concatenate([state.copies, new], axis=1)).compact()
        return state.trimmed()

    def paired(self, mode: int, squeezing: float) -> Amplitudes:
        """With two empty modes, ``mode`` and the next, in two-mode squeezed vacuum."""
        ratio, fock, limits = math.tanh(squeezing), self.powers, self.limits
        size = math.ceil(math.log(self.allowed / 4) / math.log(min(ratio, 1 - EPSILON))) + 1
        limits.reserve(size**2 * self.copies.size, BYTES_EACH, NOUN)
        shape = (*fock.shape[:mode], size, size, *fock.shape[mode + 2 :])
        enlarged = powers(shape, fock.degree + 2 * size - 2, limits)
        table = np.tile(fock.table, (size, 1))
        table[:, mode : mode + 2] = np.arange(size).repeat(len(fock))[:, None]
        copies = np.zeros((*self.copies.shape[:2], len(enlarged)), complex)
        copies[..., enlarged.index(table)] = np.kron(ratio ** np.arange(size), self.copies)
        state = replace(self, powers=enlarged, copies=copies / math.cosh(squeezing))
        return state.with_error(2 * ratio**size).lacking(ratio ** (2 * size))

    def traced(self, mode: int, bras: Array | None = None) -> Amplitudes:
        """With ``mode`` traced out, or traced against the rows of ``bras``, and not normalised."""
        matrices, rest = self.along(mode)
        copies = matrices if bras is None else bras @ matrices
        return replace(self, powers=rest, copies=copies.reshape(len(copies), -1, len(rest)))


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


def _applied(operator: Callable[[Array, int], Array], matrices: Array, size: int) -> Array:
    if matrices[:, 0].size <= matrices.shape[1]:
        return np.array([operator(columns, size) for columns in matrices])
    return np.asarray(operator(np.eye(matrices.shape[1]), size) @ matrices)


def _floor(weights: Array, limits: Limits) -> float:
    """The size up to which eigenvalues may be dropped, within the tolerance or as rounding."""
    light = weights[np.cumsum(np.abs(weights)) <= limits.tolerance / _TRIMS * weights.sum()]
    return max(float(light.max(initial=0)), 4 * EPSILON * float(weights[-1]))
