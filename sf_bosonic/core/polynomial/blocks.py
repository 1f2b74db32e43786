"""Terms that share a covariance, each a Gaussian times a Hermite series (see :class:`Block`)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ...kernels import flows
from ..basics.gaussian import LOG_TAU
from ..basics.limits import Limits
from ..basics.linalg import CHUNK, complex_log, log_sum, whiten
from ..terms.mixture import Mixture, real_if_exact
from . import grids, hermite_functions
from .polynomials import Polynomial

_SAFE_DEGREE = 40  # Up to this a polynomial alone cannot overflow where its Gaussian matters.
_HARMLESS_GROWTH = 5.0  # Log of the cancellation that polynomials about a complex mean may have.


@dataclass(frozen=True, eq=False)
class Block:
    """``sum_k exp(log_weights[k]) G(s) sum_n c[k, n] p_n(s + i waves[k])``.

    Here ``x = means[k] + frame @ s``, G is the unit Gaussian, and the Hermite polynomials ``p_n``
    take the first coordinates of ``s``. An imaginary mean is a plane wave. Centring the polynomials
    on the real part keeps the basis orthogonal, where the complex centre would make them cancel.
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
                mixture.log_weights[members],
                mixture.means[members],
                real_if_exact(frame),
                Polynomial.constant(len(members), limits),
            )
            for members, frame in zip(groups, frames, strict=True)
            if len(members)
        ]

    def __len__(self) -> int:
        return len(self.log_weights)

    @cached_property
    def is_white(self) -> bool:
        return np.array_equal(self.frame, np.eye(len(self.frame)))

    @cached_property
    def gaussians(self) -> Mixture:
        cov = None if self.is_white else real_if_exact(self.frame @ self.frame.T)
        return Mixture.sharing(self.log_weights, self.means, cov)

    @cached_property
    def waves(self) -> Array:
        """Each term's wave vector along the polynomial's variables, from its imaginary mean."""
        return waves_of(self.means, self.frame)[:, : self.polynomial.powers.variables]

    @cached_property
    def _about_means(self) -> Polynomial:
        """The polynomials re-expanded in ``p_n(s)``, about the complex means. They may cancel."""
        basis, values = self.polynomial
        if not self.waves.any():
            return self.polynomial
        values, zeros = values.copy(), np.zeros((2, basis.variables, basis.variables), complex)
        slopes = np.array([1j * math.sqrt(2) * self.waves] * 2)
        flows.flow(values, basis.table, basis.steps[0], zeros, slopes, upwards=False)
        return Polynomial(basis, np.nan_to_num(values, posinf=0, neginf=0))

    def as_mixture(self) -> Mixture:
        """A block of degree zero as plain Gaussians."""
        weights = self.polynomial.coefficients[0, :, 0]
        mixture = replace(self.gaussians, log_weights=self.log_weights + complex_log(weights))
        return mixture.subset(weights != 0)

    def subset(self, keep: Array) -> Block:
        basis, values = self.polynomial
        polynomial = Polynomial(basis, values[:, keep])
        return Block(self.log_weights[keep], self.means[keep], self.frame, polynomial)

    def integrals(self, exponents: Array) -> Array:
        """Each unweighted term's moments of ``s^exponents[j]``, with shape (twin, term, j)."""
        basis, values = self._about_means
        moments = hermite_functions.moments(basis.degree)
        weights = moments[exponents[:, basis.variables :], 0].prod(axis=1)[None]
        for powers, wanted in zip(basis.table.T, exponents.T, strict=False):
            weights = weights * moments[wanted][:, powers].T
        integrals: Array = values @ weights
        return integrals

    @cached_property
    def log_masses(self) -> Array:
        return self.log_masses_of(self.polynomial.coefficients[0])

    @property
    def bounding(self) -> Mixture:
        """Its Gaussians, each weighted to have the mass of the whole term."""
        gaussians = self.gaussians
        weights = gaussians.log_weights + self.log_masses - gaussians.envelope.log_masses
        return replace(gaussians, log_weights=weights)

    def log_masses_of(self, values: Array) -> Array:
        """The log of a bound on each term's absolute integral, with the coefficients ``values``."""
        basis = self.polynomial.powers
        # The absolute integral of h_n grows as the fourth root of n.
        logs = 0.25 * np.log1p(basis.table).sum(axis=1)
        if self.frame.dtype.kind == "c":
            # Such terms have no real centre, and off the real axis a high degree grows.
            shifts = np.abs(np.linalg.solve(self.frame, self.means.imag.T)).T[:, : basis.variables]
            logs = logs + shifts @ np.sqrt(2 * basis.table.T)
        with np.errstate(divide="ignore"):
            sums = log_sum(np.log(np.abs(values)) + logs, axis=1)
        return np.asarray(self.gaussians.envelope.log_masses + sums)

    @property
    def _is_near_real(self) -> bool:
        """Whether the means are so nearly real that :attr:`_about_means` hardly cancels."""
        degree = self.polynomial.powers.degree
        return float(np.abs(self.waves).max(initial=0)) * math.sqrt(2 * degree) <= _HARMLESS_GROWTH

    def characteristic(self, frequencies: Array) -> Array:
        """The Fourier transform at each row of ``frequencies``."""
        is_shared = self._is_near_real
        basis, coefficients = _transformed(self._about_means if is_shared else self.polynomial)
        values = np.empty(len(frequencies), complex)
        size = max(len(basis), len(self)) if is_shared else len(basis) * len(self)
        step = max(1, CHUNK // size)
        for start in range(0, len(frequencies), step):
            part = frequencies[start : start + step]
            points = part @ self.frame
            if is_shared:
                products, logs = grids.hermite_products(basis.table, points, basis.degree)
                sums = coefficients[0] @ products
            else:
                moved = points[:, : basis.variables] + self.waves[:, None]
                moved = moved.reshape(-1, basis.variables)
                products, logs = grids.hermite_products(basis.table, moved, basis.degree)
                products = products.reshape(len(basis), len(self), -1)
                sums = np.einsum("kn,nkj->kj", coefficients[0], products)
                logs = logs.reshape(sums.shape)
            logs = logs - 0.5 * (points**2).sum(axis=1) + 1j * (self.means @ part.T)
            terms = np.exp(self.log_weights[:, None] + logs) * sums
            values[start : start + step] = terms.sum(axis=0)
        return values

    def characteristic_on_grid(self, first: Array, second: Array) -> Array:
        """The same at ``first[i] + second[j]``, both evenly spaced."""
        basis, shape = self.polynomial.powers, (len(first), len(second))
        if self.frame.dtype.kind == "c":
            grid = (first[:, None] + second).reshape(math.prod(shape), -1)
            return self.characteristic(grid).reshape(shape)
        lines, points = first @ self.frame, second @ self.frame
        means = self.means @ np.linalg.inv(self.frame).T
        if len(self) > len(basis) and basis.degree <= _SAFE_DEGREE and self._is_near_real:
            return self._power_by_power(lines, points, means)
        transformed = _transformed(self.polynomial)
        polynomial, lines, points, turn = grids.aligned(transformed, lines, points)
        values = np.zeros(shape, complex)
        for k, (log_weight, mean) in enumerate(zip(self.log_weights, means @ turn, strict=True)):
            # Centred on its wave vector, a term's transform has a real Gaussian times a phase.
            log_height = log_weight.real + 0.5 * (mean.imag @ mean.imag)
            phases = log_weight.imag + lines @ mean.real, points @ mean.real
            grids.add_term(values, polynomial, k, lines + mean.imag, points, log_height, phases)
        return values

    def _power_by_power(self, lines: Array, points: Array, means: Array) -> Array:
        """With many terms, each power's sum over them is one matrix product."""
        basis, coefficients = _transformed(self._about_means)
        axes = (lines[:, None] + points).transpose(2, 0, 1)[: basis.variables]
        tables = [hermite_functions.table(axis, basis.degree) for axis in axes]
        values = np.zeros((len(lines), len(points)), complex)
        for powers, column in zip(basis.table, coefficients[0].T, strict=True):
            if column.any():
                logs = self.log_weights[column != 0] + np.log(column[column != 0])
                terms = Mixture.sharing(logs, means[column != 0])
                part = terms.characteristic_on_grid(lines, points)
                for power, (rows, _) in zip(powers, tables, strict=True):
                    part *= rows[power]
                values += part
        return np.asarray(values * np.exp(sum(logs for _, logs in tables)))

    def density_on_grid(self, first: Array, second: Array) -> Array:
        """The density at ``first[i] + second[j]``; the frame is real and ``second`` is a line."""
        inverse = np.linalg.inv(self.frame)
        lines, points = first @ inverse.T, second @ inverse.T
        polynomial, lines, points, turn = grids.aligned(self.polynomial, lines, points)
        log_norm = np.linalg.slogdet(self.frame)[1] + 0.5 * len(inverse) * LOG_TAU
        values = np.zeros((len(first), len(second)))
        for k, mean in enumerate(self.means @ inverse.T @ turn):
            moved, log_weight = lines - mean.real, self.log_weights[k]
            log_height = log_weight.real - log_norm + 0.5 * (mean.imag @ mean.imag)
            phases = log_weight.imag + moved @ mean.imag, points @ mean.imag
            grids.add_term(values, polynomial, k, moved, points, log_height, phases)
        return values

    def scaled(self, log_factor: complex, twin_factor: complex = 1) -> Block:
        """Multiplied by ``exp(log_factor)``, and the twin by ``twin_factor`` as well."""
        basis, values = self.polynomial
        polynomial = Polynomial(basis, values * np.array([1, twin_factor])[:, None, None])
        return replace(self, log_weights=self.log_weights + log_factor, polynomial=polynomial)


def waves_of(means: Array, frame: Array) -> Array:
    """The imaginary parts of the means in a real frame; in a complex one, zero."""
    if means.dtype.kind == "f" or frame.dtype.kind == "c" or not frame.size:
        return np.zeros(means.shape)
    return np.asarray(np.linalg.solve(frame, means.imag.T).T)


def _transformed(polynomial: Polynomial) -> Polynomial:
    """The coefficients of the Fourier transform, which multiplies ``h_n`` by ``i^n``."""
    basis, values = polynomial
    return Polynomial(basis, values * 1j ** (basis.degrees % 4))
