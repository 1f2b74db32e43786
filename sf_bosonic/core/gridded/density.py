"""Sources whose terms are unit Gaussians on a grid, as GKP states and corrected ones are."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import (
    CHUNK,
    EPSILON,
    NEGLIGIBLE,
    SAFE_EXPONENT,
    complex_log,
    even_waves,
    real_times,
    row_norms,
)
from ..model.density import Density, Spectrum
from ..model.source import Source
from ..terms.mixture import Mixture
from .tables import Table, tabulated

_LIGHT = 0.1  # Share of the tolerance that may be left out of the plain terms.
_WORTH_A_MATRIX = 10_000_000  # Terms times frequencies that take a few milliseconds one by one.
_NODES = np.arange(-2.0, 3.0)  # Five points on a line can match its moments up to the fourth.
_LAGRANGE = np.linalg.inv(np.vander(_NODES))


@dataclass(frozen=True, eq=False)
class GridMixture(Mixture):
    """White terms that also have a closed form as a ``table``, which keeps fainter peaks."""

    table: Table

    def disturbed(self, rng: np.random.Generator) -> GridMixture:
        terms = super().disturbed(rng)
        return replace(self, log_weights=terms.log_weights, table=self.table.disturbed(rng))

    def characteristic_on_grid(self, first: Array, second: Array) -> Array:
        """Along the axes, from a matrix of the terms: ``table`` would add its fainter peaks."""
        is_large = len(self) * len(first) * len(second) > _WORTH_A_MATRIX
        if not is_large or _axis_of(first, second) is None:
            return super().characteristic_on_grid(first, second)
        (xs, rows), (ys, columns) = (np.unique(each, return_inverse=True) for each in self.means.T)
        weights = np.bincount(rows * len(ys) + columns, self.weights(), len(xs) * len(ys))
        own = Gridded(Table((xs, ys), weights.reshape(len(xs), len(ys))))
        return own.characteristic_on_grid(first, second)


@dataclass(frozen=True, eq=False)
class Gridded(Density):
    """Unit Gaussians on the sites of a table."""

    table: Table

    dim = 2
    has_real_covariances = True
    is_real_and_white = True

    @property
    def size(self) -> int:
        """The number of sites. Those near the corners are too light to be terms."""
        return int(self.table.weights.size)

    @property
    def work(self) -> float:
        """For frequencies off the axes; along them it is far less."""
        return self.size

    @cached_property
    def log_mass(self) -> float:
        return math.log(self.table.masses[0].sum())

    @property
    def rounding(self) -> float:
        """The error of one read-out. That of earlier steps is in the table's ``errors``."""
        return 4 * EPSILON * math.exp(self.log_mass)

    @cached_property
    def _stand_in(self) -> Mixture:
        """Twenty-five terms with the same moments up to fourth order, by Lagrange interpolation."""
        nodes, shares = [], []
        for sites, masses in zip(self.table.sites, self.table.masses, strict=True):
            centre = np.average(sites, weights=masses)
            scale = math.sqrt(1 + np.average((sites - centre) ** 2, weights=masses))
            nodes.append(centre + scale * _NODES)
            shares.append(np.vander((sites - centre) / scale, len(_NODES)) @ _LAGRANGE)
        return _terms(shares[0].T @ self.table.weights @ shares[1], nodes[0], nodes[1], 0.0)[0]

    @property
    def moments(self) -> tuple[Array, Array]:
        return self._stand_in.moments

    def variance_of(self, matrix: Array, vector: Array) -> float:
        return self._stand_in.variance_of(matrix, vector)

    def characteristic(self, frequencies: Array) -> Array:
        """One matrix product for all frequencies."""
        xs, ys = self.table.sites
        values = np.empty(len(frequencies), complex)
        step = max(1, CHUNK // max(self.table.weights.shape))
        for start in range(0, len(frequencies), step):
            kx, ky = frequencies[start : start + step].T
            across, along = np.exp(1j * np.outer(xs, kx)), np.exp(1j * np.outer(ys, ky))
            values[start : start + step] = self._between(across, along)
        values *= np.exp(-0.5 * row_norms(frequencies) ** 2)
        return values

    def _between(self, across: Array, along: Array) -> Array:
        """``across[:, k] @ weights @ along[:, k]`` for each k."""
        values: Array = np.einsum("xk,xk->k", across, real_times(self.table.weights, along))
        return values

    def characteristic_on_grid(self, first: Array, second: Array) -> Array:
        """Two matrix products if the grid lies along the axes."""
        (x_first, x_second), (y_first, y_second) = (
            [even_waves(part[:, [axis]], sites[:, None], 0.0).T for part in (first, second)]
            for axis, sites in enumerate(self.table.sites)
        )
        along = _axis_of(first, second)
        if along == 0:
            values = x_first.T @ real_times(self.table.weights, y_second)
        elif along == 1:
            values = y_first.T @ real_times(self.table.weights.T, x_second)
        else:
            rows = zip(x_first.T[:, :, None], y_first.T[:, :, None], strict=True)
            values = np.array([self._between(x * x_second, y * y_second) for x, y in rows])
        squares = row_norms(first)[:, None] ** 2 + 2 * first @ second.T + row_norms(second) ** 2
        return np.asarray(values * np.exp(-0.5 * squares))

    def log_tilted_mass(self, direction: Array, slopes: Array, width: float) -> Array:
        logs, tilted = 0.5 * slopes**2 * (direction @ direction), []
        for sites, share in zip(self.table.sites, direction, strict=True):
            tilts = np.outer(slopes * share, sites)
            top = tilts.max(axis=1)
            logs = logs + top
            tilted.append(np.exp(np.maximum(tilts - top[:, None], -SAFE_EXPONENT)))
        sums = np.einsum("sy,sy->s", tilted[0] @ np.abs(self.table.weights), tilted[1])
        return np.asarray(logs + np.log(sums))

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(1.0, 0.0, self.log_mass)

    def least_variance(self, direction: Array) -> float:
        return float(direction @ direction)

    def projected(self, basis: Array, limits: Limits) -> tuple[Mixture, Array]:
        """Along an axis, one term for each of its sites."""
        if not basis.size:
            return Mixture.gaussian(np.zeros(0)), np.eye(0)
        if basis.shape[1] > 1 or np.abs(basis).min() > NEGLIGIBLE:
            return self._plain(limits, EPSILON)[0].projected(basis, limits)
        axis = int(np.abs(basis).argmax())
        return marginal(self.table, axis), basis[axis : axis + 1]

    def terms(self, limits: Limits) -> tuple[Mixture, float]:
        """One term for each site that holds any mass."""
        return self._plain(limits, max(limits.tolerance * _LIGHT, EPSILON))

    def _plain(self, limits: Limits, budget: float) -> tuple[Mixture, float]:
        limits.reserve(self.size, 64)
        return _terms(self.table.weights, *self.table.sites, budget / self.size)


def _axis_of(first: Array, second: Array) -> int | None:
    """The axis along which the frequencies ``first`` lie, if ``second`` lie along the other."""
    is_zero = [np.abs(k).max(axis=0) <= NEGLIGIBLE * np.abs(k).max() for k in (first, second)]
    return next((axis for axis in (0, 1) if is_zero[0][1 - axis] and is_zero[1][axis]), None)


def _terms(weights: Array, xs: Array, ys: Array, floor: float) -> tuple[Mixture, float]:
    sizes = np.abs(weights)
    rows, columns = np.nonzero(sizes > floor)
    means = np.column_stack([xs[rows], ys[columns]])
    dropped = float(sizes.sum(where=sizes <= floor))
    return Mixture.sharing(complex_log(weights[rows, columns]), means), dropped


def with_table(terms: Mixture, table: Table) -> Mixture:
    """White ``terms`` that may also be taken one axis at a time, as this ``table``."""
    return GridMixture(terms.log_weights, terms.means, terms.covs, terms.cov_index, table)


def marginal(table: Table, axis: int) -> Mixture:
    """The terms along one axis."""
    weights = table.weights.sum(axis=1 - axis)
    present = weights != 0
    return Mixture.sharing(complex_log(weights[present]), table.sites[axis][present, None])


def table_of(source: Source, tolerance: float) -> Table | None:
    """A source's weights and their error as a table; None if its terms lie on no grid."""
    density = source.density
    if isinstance(density, Gridded | GridMixture):
        return density.table
    return tabulated(Mixture.of(source), tolerance, source.error.missing)
