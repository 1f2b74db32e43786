"""Any one-mode state as a random point: a lattice point plus a shift.

In the lattice's coordinates ``y = B^-1 x``, the characteristic function ``chi(mu)`` is the mean of
``exp(2 pi i mu . y)``. The two stabilisers commute, so ``y`` modulo 1 has a true joint
distribution, whose Fourier coefficients are ``(-1)^(a b) chi(a, b)`` at whole ``(a, b)``. The
*shift* ``u`` is drawn from that, measured from the ``centre`` of its peak. The class ``d`` supplies
the signs, as in ``signs.py``. Whatever a move by a lattice vector leaves alone is then exact.

The lattice point is only modelled. Of all points ``centre + u + d / 2 + n``, we take the nearest to

    mean + slope @ u + spread @ z

for a standard normal ``z``. That has the state's mean and covariance. ``slope`` fits the gradient
of ``chi`` at the stabilisers, which is what loss sees first: it pulls on outer peaks, and their
shifts differ from those of inner ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.linalg import triangular_factor
from ..core.model.view import View
from ..core.readouts import fourier
from ..core.readouts.moments import mean_and_cov
from .characteristic import NEGLIGIBLE
from .grids import Grid
from .starts import short_vectors

EXACT = 1e-10
"""An error in a probability that we take no trouble to lower."""

_DEPTH = 25.0  # Minus the log of a Fourier coefficient that is left out.
_TINY = math.exp(-_DEPTH)
_FLAT = 1e-6  # A stabiliser this small has no phase to speak of.
_FITTED = 3  # The harmonics at which the slope is fitted. Higher ones add little.
_STEP = 1e-4  # Of the finite differences, in waves.
# The spread's least variance. It seldom reaches another point, and keeps sums over waves short.
_LEAST_SPREAD = 0.02
_TIE = 1e-3  # A spread that only decides between two points at the same distance.
_LEAST_COST = 1e-3  # Its root, for a stabiliser. That ends their list at any squeezing.
_MOST_HARMONICS = 100  # A Gaussian state that needs more is not tabulated.
_PAIRS_AT_ONCE = 2**14


def dual(basis: Array) -> Array:
    """The matrix that takes rows of waves to rows of frequencies."""
    return np.asarray(2 * math.pi * np.linalg.inv(basis))


@dataclass(frozen=True, eq=False)
class Shape:
    """One state on one lattice, in its coordinates, with a normal shift.

    Attributes:
        centre, mean, slope, spread: as above
        covariance: of the point
        width: a matrix that makes the shift from two standard normal variates
        shrinking: a last factor on the point, as damping gives
        error: how far the shift's distribution is from the true one
    """

    centre: Array
    mean: Array
    slope: Array
    spread: Array
    covariance: Array
    width: Array
    shrinking: float
    error: float

    @property
    def harmonics(self) -> Array:
        """The highest stabiliser that matters along each coordinate."""
        rows = np.linalg.norm(np.linalg.inv(self.width), axis=0)
        return np.asarray(rows * math.sqrt(NEGLIGIBLE / 2) / math.pi)

    def of_shift(self, waves: Array) -> Array:
        """The characteristic function of ``u``, at rows of waves."""
        return np.asarray(np.exp(-2 * math.pi**2 * ((waves @ self.width) ** 2).sum(axis=1)))

    def of_point(self, waves: Array, shift: Array) -> Array:
        """That of the whole point as it is drawn, in the class ``shift``.

        By Poisson's formula it has a term for each stabiliser ``m``, with ``gap = wave - m``.
        """
        precision = np.linalg.inv(self.spread @ self.spread.T)
        reach = np.ceil(np.sqrt(NEGLIGIBLE / 2 * precision.diagonal()) / math.pi - 0.5).astype(int)
        near = np.array(list(product(*(range(-top, top + 1) for top in reach))))
        waves, values = waves * self.shrinking, np.zeros(len(waves), complex)
        rests = waves - np.rint(waves)
        size = max(_PAIRS_AT_ONCE // len(near), 1)
        for start in range(0, len(waves), size):
            gaps = rests[start : start + size, None] - near
            sizes = np.exp(-2 * math.pi**2 * ((gaps @ self.spread) ** 2).sum(axis=2))
            rows, columns = (sizes > _TINY).nonzero()
            gaps = gaps[rows, columns]
            sizes = sizes[rows, columns] * np.sinc(gaps).prod(axis=1)
            is_alive = np.abs(sizes) > _TINY
            rows, gaps, sizes = start + rows[is_alive], gaps[is_alive], sizes[is_alive]
            whole = np.rint(waves[rows] - gaps)
            phases = np.exp(2j * math.pi * (whole @ (self.centre + shift / 2) + gaps @ self.mean))
            np.add.at(values, rows, sizes * phases * self.of_shift(whole + gaps @ self.slope))
        return values


@dataclass(frozen=True, eq=False)
class GaussianShape(Shape):
    """A Gaussian state, drawn from its own Wigner function and moved by half a cell or not at all.

    That is exact if it is squeezed enough: the stabilisers that are left then lie along one line,
    where ``(-1)^(a b)`` is the sign of such a move.
    """

    def of_point(self, waves: Array, shift: Array) -> Array:
        is_moved = np.rint(2 * (self.centre - self.mean) + shift) % 2
        either_way = np.cos(math.pi * waves * is_moved).prod(axis=1)
        phases = np.exp(2j * math.pi * waves @ self.mean)
        return np.asarray(phases * either_way * self.of_shift(waves))


@dataclass(frozen=True, eq=False)
class TabulatedShape(Shape):
    """Any other state. Its shift lies in [-1/2, 1/2]^2, and ``width`` is not used.

    Attributes:
        coefficients: the mean of ``exp(2 pi i (a, b) . u)``, with (0, 0) in the middle
    """

    coefficients: Array

    @property
    def harmonics(self) -> Array:
        return np.array([size // 2 for size in self.coefficients.shape])

    def of_shift(self, waves: Array) -> Array:
        first, second = (
            _sincs(waves[:, axis], orders)
            for axis, orders in enumerate(orders_of(self.coefficients))
        )
        real, imaginary = (
            first @ part for part in (self.coefficients.real, self.coefficients.imag)
        )
        return np.asarray(np.einsum("wb,wb->w", real + 1j * imaginary, second))


def orders_of(coefficients: Array) -> list[Array]:
    """The harmonics along each of the last two axes."""
    return [np.arange(size) - size // 2 for size in coefficients.shape[-2:]]


def _sincs(waves: Array, orders: Array) -> Array:
    """``sinc(wave - order)``, from one sine for each wave."""
    nearest = np.rint(waves)
    rests = np.where(waves == nearest, 1e-100, waves - nearest)
    sines = (1 - 2 * (nearest % 2)) * np.sin(math.pi * rests) / math.pi
    gaps = nearest[:, None] - orders + rests[:, None]
    return np.asarray(np.outer(sines, 1 - 2 * (orders % 2)) / gaps)


def has_normal_shift(grid: Grid, basis: Array) -> bool:
    """Whether ``basis`` is its own, and its peaks are too narrow to interfere."""
    return np.allclose(grid.basis, basis, 0, 1e-12) and 3 * grid.overlap < EXACT


def shape_of(truth: Grid | View, basis: Array) -> Shape:
    """On the lattice whose cell ``basis`` spans. A ``Grid`` must have a normal shift there."""
    return _damped(truth) if isinstance(truth, Grid) else _of_view(truth, basis)


def _damped(grid: Grid) -> Shape:
    inverse = np.linalg.inv(grid.basis)
    covariance, width = grid.spread @ grid.spread.T, inverse * grid.width / grid.shrinking
    centre, spread = np.array(grid.halves) / 2, _spread(covariance)
    return Shape(
        centre, np.zeros(2), np.eye(2), spread, covariance, width, grid.shrinking, 3 * grid.overlap
    )


def _of_view(view: View, basis: Array) -> Shape:
    view = view.mapped(np.linalg.inv(basis))
    cov, radius = fourier.spectrum_reach(view, _DEPTH)
    if not view.sources:
        shape = _gaussian(view)
        is_too_fine = radius**2 * np.trace(cov) > (2 * math.pi * _MOST_HARMONICS) ** 2 * _det(view)
        if shape.error < EXACT or is_too_fine:
            return shape
    reach = radius * np.sqrt(np.linalg.inv(cov).diagonal()) / (2 * math.pi)
    Limits().reserve(math.prod(2 * reach + 3), 200, "stabilisers of a state")
    return _tabulated(view, np.maximum(reach.astype(int), 1))


def _det(view: View) -> float:
    """Of the covariance of a Gaussian state, from its root, which has twice the digits."""
    return float(np.linalg.svd(view.noise, compute_uv=False).prod() ** 2)


def _gaussian(view: View) -> GaussianShape:
    width = triangular_factor(view.noise)
    costs = np.vstack([math.sqrt(2) * math.pi * width.T, _LEAST_COST * np.eye(2)])
    whole = short_vectors(np.linalg.qr(costs, "r"))
    squares = np.exp(-4 * math.pi**2 * ((whole @ width) ** 2).sum(axis=1))
    moves = np.array(list(product((0, 1), repeat=2)))
    # A wrong sign, at a stabiliser and its inverse, is this far off by Cauchy's inequality.
    errors = np.sqrt(2 * squares @ ((whole.prod(axis=1)[:, None] + whole @ moves.T) % 2))
    centre, covariance = view.offset + moves[errors.argmin()] / 2, width @ width.T
    error = min(float(errors.min()), 1.0)
    return GaussianShape(
        centre, view.offset, np.eye(2), _TIE * np.eye(2), covariance, width, 1.0, error
    )


def _tabulated(view: View, reach: Array) -> TabulatedShape:
    a, b = np.arange(reach[0] + 1), np.arange(-reach[1], reach[1] + 1)
    half = fourier.characteristic_on_grid(
        view, 2 * math.pi * np.outer(a, [1, 0]), 2 * math.pi * np.outer(b, [0, 1])
    )
    half = half * (1 - 2 * (np.outer(a, b) % 2))
    firsts = np.array([half[1, reach[1]], half[0, reach[1] + 1]])
    centre = np.where(np.abs(firsts) > _FLAT, np.angle(firsts) / (2 * math.pi), 0)
    half *= np.exp(-2j * math.pi * (a[:, None] * centre[0] + b * centre[1]))
    full = np.vstack([half[:0:-1, ::-1].conj(), half])
    is_kept = [
        np.abs(orders) <= np.abs(orders)[np.abs(full).max(axis=1 - axis) > _TINY].max()
        for axis, orders in enumerate(orders_of(full))
    ]
    coefficients = full[np.ix_(*is_kept)]
    error = float(np.linalg.norm(full[~np.outer(*is_kept)])) / 2 + view.rounding
    error += sum(source.error.missing for source in view.sources)

    mean, covariance = mean_and_cov(view)
    slope, shift_mean, shift_covariance = _regression(view, coefficients, centre, mean)
    spread = _spread(covariance - slope @ shift_covariance @ slope.T)
    mean, width = mean - slope @ shift_mean, np.zeros((2, 2))
    return TabulatedShape(centre, mean, slope, spread, covariance, width, 1.0, error, coefficients)


def _regression(
    view: View, coefficients: Array, centre: Array, mean: Array
) -> tuple[Array, Array, Array]:
    """The slope of ``y`` against ``u``, and the mean and covariance of ``u``."""
    low = np.arange(-_FITTED, _FITTED + 1)
    first, second = (_powers_of_shift(low[:, None] - each) for each in orders_of(coefficients))
    # The mean of u1^i u2^j exp(2 pi i (a, b) . u), by i and j, for (0, 0) and those after it.
    moments = np.einsum("iam,jbm->ijab", first @ coefficients, second).reshape(3, 3, -1)
    moments = moments[..., len(low) ** 2 // 2 :]
    whole = np.array(list(product(low, low)))[len(low) ** 2 // 2 :]

    steps = _STEP * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    waves = (steps[:, None] + whole).reshape(-1, 2)
    above, below = fourier.characteristic(view.shifted(-mean), 2 * math.pi * waves).reshape(
        2, 2, -1
    )
    phases = np.exp(2j * math.pi * whole @ (mean - centre)) * (1 - 2 * (whole.prod(axis=1) % 2))
    of_point = phases * (above - below) / (4j * math.pi * _STEP)

    of_shift = moments[[1, 0], [0, 1]]
    shift_mean = of_shift[:, 0].real
    of_shift = of_shift - np.outer(shift_mean, moments[0, 0])
    known, wanted = (np.hstack([each.real, each.imag]).T for each in (of_shift, of_point))
    slope = np.linalg.lstsq(known, wanted)[0].T
    squares = moments[[[2, 1], [1, 0]], [[0, 1], [1, 2]], 0].real
    return slope, shift_mean, squares - np.outer(shift_mean, shift_mean)


def _powers_of_shift(orders: Array) -> Array:
    """The integrals of ``u^j exp(2 pi i order u)`` over [-1/2, 1/2], for j = 0, 1 and 2."""
    is_zero, signs = orders == 0, 1 - 2 * (orders % 2)
    inverse = np.where(is_zero, 0, 1 / (2 * math.pi * np.where(is_zero, 1, orders)))
    return np.array([is_zero, -1j * signs * inverse, is_zero / 12 + 2 * signs * inverse**2])


def _spread(covariance: Array) -> Array:
    """The root that gives ``covariance`` once rounding to the lattice has added its own."""
    variances, axes = np.linalg.eigh(covariance - np.eye(2) / 12)
    return np.asarray(axes * np.sqrt(np.maximum(variances, _LEAST_SPREAD)) @ axes.T)
