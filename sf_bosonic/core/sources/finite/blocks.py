"""Terms that share a covariance, each a Gaussian times a polynomial of its own."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._arrays import Array
from ...basics.limits import Limits
from ...basics.linalg import complex_log, log_sum, row_norms, whiten
from ..mixture import Mixture, real_if_exact
from . import hermite_functions
from .polynomials import Polynomial, Rotation

_BLOCK = 1_000_000  # Entries formed at a time.
_IN_CACHE = 16_000  # Points whose recurrence stays in the processor's cache.
_SAFE_DEGREE = 40  # Up to this a polynomial alone cannot overflow where its Gaussian matters.
_ALIGNED = 1e-15
_UNLIMITED = Limits(max_memory=2**62)  # For copies no larger than what is already held.


@dataclass(frozen=True, eq=False)
class Block:
    """``sum_k exp(log_weights[k]) sum_n c[k, n] h_n(s)``, where ``x = means[k] + frame @ s``.

    The polynomial's variables are the first coordinates of ``s``. Along the others each term is a
    plain Gaussian.
    """

    log_weights: Array
    means: Array
    frame: Array
    polynomial: Polynomial

    @classmethod
    def all_of(cls, mixture: Mixture, limits: Limits) -> list[Block]:
        """A block of degree zero for each covariance."""
        frames = mixture.covs if mixture.is_white else np.linalg.inv(whiten(mixture.covs)[0])
        order = np.argsort(mixture.cov_index, kind="stable")
        groups = np.split(order, np.searchsorted(mixture.cov_index[order], range(1, len(frames))))
        return [
            cls(
                mixture.log_weights[own],
                mixture.means[own],
                real_if_exact(frame),
                Polynomial.constant(len(own), limits),
            )
            for own, frame in zip(groups, frames, strict=True)
            if len(own)
        ]

    def __len__(self) -> int:
        return len(self.log_weights)

    @cached_property
    def is_white(self) -> bool:
        """Whether the frame is the identity."""
        return np.array_equal(self.frame, np.eye(len(self.frame)))

    @cached_property
    def gaussians(self) -> Mixture:
        """The terms without their polynomials."""
        cov = None if self.is_white else real_if_exact(self.frame @ self.frame.T)
        return Mixture.sharing(self.log_weights, self.means, cov)

    def as_mixture(self) -> Mixture:
        """A block of degree zero as plain Gaussians."""
        weights = self.polynomial.coefficients[0, :, 0]
        mixture = replace(self.gaussians, log_weights=self.log_weights + complex_log(weights))
        return mixture.subset(weights != 0)

    def subset(self, keep: Array) -> Block:
        """The chosen terms."""
        own, values = self.polynomial
        return Block(
            self.log_weights[keep], self.means[keep], self.frame, Polynomial(own, values[:, keep])
        )

    def integrals(self, exponents: Array) -> Array:
        """Of each term's series times ``s^exponents[j]``, with shape (twin, term, j)."""
        own, values = self.polynomial
        moments = hermite_functions.moments(own.degree)
        weights = moments[exponents[:, own.variables :], 0].prod(axis=1)[None]
        for powers, wanted in zip(own.table.T, exponents.T, strict=False):
            weights = weights * moments[wanted][:, powers].T
        integrals: Array = values @ weights
        return integrals

    def log_masses(self, values: Array) -> Array:
        """A bound on each term's absolute mass, if its coefficients were ``values``."""
        own = self.polynomial.powers
        # The absolute integral of h_n grows as the fourth root of n.
        logs = 0.25 * np.log1p(own.table).sum(axis=1)
        if self.means.dtype.kind == "c":
            shifts = np.linalg.solve(self.frame, self.means.imag.T)
            for powers, shift in zip(own.table.T, np.abs(shifts), strict=False):
                logs = logs + hermite_functions.log_growth(shift, own.degree)[:, powers]
        with np.errstate(divide="ignore"):
            sums = log_sum(np.log(np.abs(values)) + logs, axis=1)
        return np.asarray(self.gaussians.envelope.log_masses + sums)

    @cached_property
    def _transformed(self) -> Polynomial:
        own, values = self.polynomial
        return Polynomial(own, values * 1j ** (own.degrees % 4))

    def characteristic(self, frequencies: Array) -> Array:
        """The Fourier transform at each row of ``frequencies``."""
        own, coefficients = self._transformed
        values = np.empty(len(frequencies), complex)
        step = max(1, _BLOCK // max(len(own), len(self)))
        for start in range(0, len(frequencies), step):
            part = frequencies[start : start + step]
            points = part @ self.frame
            products, logs = _products(own.table, points, own.degree)
            logs = logs - 0.5 * (points**2).sum(axis=1)
            weights = np.exp(self.log_weights[:, None] + 1j * (self.means @ part.T) + logs)
            values[start : start + step] = (weights * (coefficients[0] @ products)).sum(axis=0)
        return values

    def characteristic_on_grid(self, first: Array, second: Array) -> Array:
        """The same at ``first[i] + second[j]``, both evenly spaced."""
        own, coefficients = self._transformed
        lines, points = first @ self.frame, second @ self.frame
        shape = len(first), len(second)
        if self.frame.dtype.kind == "c":
            return self.characteristic(
                (first[:, None] + second).reshape(math.prod(shape), -1)
            ).reshape(shape)
        values = np.zeros(shape, complex)
        if len(self) > len(own) and own.degree <= _SAFE_DEGREE:
            # With many terms, each power's sum over them is one matrix product.
            means = self.means @ np.linalg.inv(self.frame).T
            grid = (lines[:, None] + points).reshape(math.prod(shape), -1)
            tables = [hermite_functions.table(axis, own.degree) for axis in grid.T[: own.variables]]
            for powers, column in zip(own.table, coefficients[0].T, strict=True):
                if column.any():
                    logs = self.log_weights[column != 0] + np.log(column[column != 0])
                    part = Mixture.sharing(logs, means[column != 0]).characteristic_on_grid(
                        lines, points
                    )
                    for power, (rows, _) in zip(powers, tables, strict=True):
                        part *= rows[power].reshape(shape)
                    values += part
            return np.asarray(
                values
                * np.exp(sum((logs for _, logs in tables), np.zeros(values.size))).reshape(shape)
            )
        polynomial, lines, points, _ = _aligned(self._transformed, lines, points)
        decay = -0.5 * (row_norms(lines)[:, None] ** 2 + row_norms(points) ** 2) - lines @ points.T
        for k, (log_weight, mean) in enumerate(zip(self.log_weights, self.means, strict=True)):
            sums, logs = _on_grid(polynomial, k, lines, points)
            if mean.any():
                logs = logs + 1j * ((first @ mean)[:, None] + second @ mean)
            values += sums * np.exp(logs + decay + log_weight.real) * np.exp(1j * log_weight.imag)
        return values

    def density_on_grid(self, first: Array, second: Array) -> Array:
        """The density at ``first[i] + second[j]``; the frame is real and ``second`` is a line."""
        inverse = np.linalg.inv(self.frame)
        polynomial, lines, points, turn = _aligned(
            self.polynomial, first @ inverse.T, second @ inverse.T
        )
        log_norm = np.linalg.slogdet(self.frame)[1] + 0.5 * len(inverse) * math.log(2 * math.pi)
        values = np.zeros((len(first), len(second)))
        for k, mean in enumerate(self.means @ inverse.T @ turn):
            moved = lines - real_if_exact(mean)
            sums, logs = _on_grid(polynomial, k, moved, points)
            logs = logs - moved @ points.T - 0.5 * (points**2).sum(axis=1)
            logs += self.log_weights[k].real - log_norm - 0.5 * (moved**2).sum(axis=1)[:, None]
            values += (sums * np.exp(1j * self.log_weights[k].imag) * np.exp(logs)).real
        return values

    def scaled(self, log_factor: complex, twin_factor: complex = 1) -> Block:
        """Multiplied by ``exp(log_factor)``, and the twin by ``twin_factor`` as well."""
        own, values = self.polynomial
        polynomial = Polynomial(own, values * np.array([1, twin_factor])[:, None, None])
        return replace(self, log_weights=self.log_weights + log_factor, polynomial=polynomial)


def _products(table: Array, points: Array, degree: int) -> tuple[Array, Array]:
    """``prod_i p_n_i(points[j, i])`` for each row ``n`` of the table, over a scale; and its log."""
    products, logs = np.ones((len(table), len(points))), np.zeros(len(points))
    for powers, axis in zip(table.T, points.T, strict=False):
        rows, scales = hermite_functions.table(axis, degree)
        products, logs = products * rows[powers], logs + scales
    return products, logs


def _aligned(
    polynomial: Polynomial, lines: Array, points: Array
) -> tuple[Polynomial, Array, Array, Array]:
    """Turned so that ``points`` move the first variable alone. Also returns the turn."""
    count, turn = polynomial.powers.variables, np.eye(lines.shape[1])
    direction = points[np.argmax(row_norms(points)), :count]
    if count > 1 and direction[1:].any():
        rotation = Rotation(direction[:, None] / np.linalg.norm(direction))
        polynomial, turn[:count, :count] = (
            polynomial.turned(rotation, _UNLIMITED),
            rotation.matrix.real,
        )
    return polynomial, lines @ turn, points @ turn, turn


def _on_grid(
    polynomial: Polynomial, column: int, lines: Array, points: Array
) -> tuple[Array, Array]:
    """An aligned polynomial at ``lines[l] + points[j]``, over a scale; and its log."""
    own, values = polynomial
    if not own.variables:
        return np.asarray(values[0, column, 0]), np.zeros((len(lines), len(points)))
    by_power = np.zeros((len(lines), own.shape[0]), complex)
    line_logs = np.empty((len(lines), 1))
    order = np.argsort(own.table[:, 0], kind="stable")
    starts = np.searchsorted(own.table[order, 0], np.arange(own.shape[0]))
    for part in np.array_split(np.arange(len(lines)), len(lines) * len(own) // _BLOCK + 1):
        products, line_logs[part, 0] = _products(own.table[order, 1:], lines[part, 1:], own.degree)
        by_power[part] = np.add.reduceat(products * values[0, column, order, None], starts).T
    if np.abs(lines[:, 0] - lines[0, 0]).max() <= _ALIGNED * np.abs(lines).max():
        rows, logs = hermite_functions.table(lines[0, 0] + points[:, 0], own.shape[0] - 1)
        return by_power @ rows, line_logs + logs
    parts = np.array_split(np.arange(len(lines)), len(lines) * len(points) // _IN_CACHE + 1)
    pieces = [hermite_functions.summed(by_power[i], lines[i, :1] + points[:, 0]) for i in parts]
    return np.vstack([sums for sums, _ in pieces]), line_logs + np.vstack(
        [logs for _, logs in pieces]
    )
