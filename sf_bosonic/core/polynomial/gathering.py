"""Re-expanding terms of different covariances as one Hermite series, by orthogonal projection:

    c[n] = integral of W(s) h_n(s) / integral of h_n(s)^2

Each click doubles the terms and makes them cancel more, while the state W stays small. The
integrands are band-limited, so the trapezoidal rule on an even grid is exact to rounding.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from ..basics.powers import simplex
from ..basics.twins import SAFETY, twinned
from ..basics.work import spend
from . import hermite_functions, positions
from .blocks import Block
from .polynomials import Polynomial
from .series import HermiteSeries

_DEGREES = (40, 80, 140)  # Past these, a series costs more than the terms that it would replace.
_WHOLE = 1e-9  # A series that misses more of the integral has missed a distant term.
_SPARE_DEGREES = 6  # So many top degrees must vanish, to show that the series has converged.


def gathered(series: HermiteSeries, limits: Limits) -> tuple[HermiteSeries, Array, Array] | None:
    """One term, with the shift and the matrix that map it back; None if it would be too long.

    The series has one or two coordinates, and real covariances.
    """
    shift = series.moments[0]
    # Midway in log between the narrowest and widest covariance, both series converge equally well.
    spectra = (np.linalg.eigh(block.frame @ block.frame.T) for block in series.blocks)
    logs = [(axes * np.log(values)) @ axes.T for values, axes in spectra]
    stretches, turn = np.linalg.eigh((min(logs, key=np.trace) + max(logs, key=np.trace)) / 4)
    frame = turn * np.exp(stretches)
    inverse = np.linalg.inv(frame)
    blocks = [
        replace(b, means=(b.means - shift) @ inverse.T, frame=inverse @ b.frame)
        for b in series.blocks
    ]
    moved = HermiteSeries(tuple(blocks))
    for degree in _DEGREES:
        if degree < series.degree + _SPARE_DEGREES:
            continue
        if (polynomial := _coefficients(moved, degree, limits)) is not None:
            origin = np.zeros((1, series.dim))
            block = Block(np.zeros(1, complex), origin, np.eye(series.dim), polynomial)
            return HermiteSeries((block,)).normalised(), shift, frame
    return None


def _coefficients(series: HermiteSeries, degree: int, limits: Limits) -> Polynomial | None:
    reach = math.sqrt(2 * degree) + hermite_functions.MARGIN
    variance, band, _ = series.spectrum
    highest = reach + (band + hermite_functions.MARGIN) / math.sqrt(variance)
    points = positions.grid(-reach, reach, 2 * highest, limits)
    waves = positions.hermite_weights(points, degree)
    lines, along = np.outer(points, [1, 0]), np.outer(points, [0, 1])
    if series.dim == 1:
        lines, along = np.zeros((1, 1)), points[:, None]
    spend(len(lines) * len(along) * series.work)
    basis = simplex(series.dim, degree, limits)
    both = np.empty((2, 1, len(basis)))
    for twin, copy in enumerate((series, series.twin())):
        density = sum(block.density_on_grid(lines, along) for block in copy.blocks)
        table = density @ waves.T
        both[twin, 0] = (waves @ table if series.dim == 2 else table[0])[tuple(basis.table.T)]
    noise = 4 * EPSILON * math.exp(series.log_mass) * float(np.abs(both).max())
    # Rounding in the weights, which the twin does not know of, falls on every coefficient.
    values = np.array([both[0], twinned(both[1], noise / SAFETY)[1]])
    tops = np.maximum.reduceat(np.abs(both[0, 0]), basis.edges[:-1])
    errors = np.maximum.reduceat(np.abs(both[0, 0] - both[1, 0]), basis.edges[:-1])
    last = int(np.flatnonzero(tops > np.maximum(noise / SAFETY, errors)).max(initial=0))
    total = both[0, 0] @ hermite_functions.moments(basis.degree)[0][basis.table].prod(axis=1)
    if last > degree - _SPARE_DEGREES or abs(total - 1) > _WHOLE:
        return None
    polynomial = Polynomial(basis, values).up_to(last + 2, limits)
    polynomial.coefficients[1, :, basis.edges[last + 1] :] = 0
    return polynomial
