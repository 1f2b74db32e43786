"""Re-expanding a source on other axes, as after a shear or a rotation between two rounds.

In the new coordinates a term has the covariance ``1 + blur``. It goes onto a lattice as a unit
Gaussian, and by the convolution theorem the weights' spectrum gains ``exp(-k blur k / 2)``.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ...kernels.spreading import Points
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from ..model.density import Density
from ..terms import lattice
from .tables import Table, tidied

_RUN = 1_000  # Terms that are handed to a thread together.


def size_when_turned(density: Density, matrix: Array, tolerance: float) -> float:
    """Roughly how many sites :func:`turned` gives, taking the source's envelope for a Gaussian."""
    variances = np.abs(np.diag(matrix @ density.moments[1] @ matrix.T)) + lattice.RINGING
    return (
        8 * lattice.depth(tolerance) * math.sqrt(variances.prod()) / lattice.spacing(tolerance) ** 2
    )


def turned(density: Density, matrix: Array, blur: Array, error: float, limits: Limits) -> Table:
    """The table for ``matrix @ x``, whose real white terms have an error of mass ``error``."""
    limits.reserve(size_when_turned(density, matrix, limits.tolerance), 96, "lattice sites")
    mixture, dropped = density.terms(limits)
    depth, step = lattice.depth(limits.tolerance), lattice.spacing(limits.tolerance)
    logs, count = mixture.log_weights, len(mixture)
    points = Points(logs.real, np.cos(logs.imag), np.zeros(count), mixture.means @ matrix.T)
    origin = Points(np.zeros(1), np.ones(1), np.zeros(1), np.zeros((1, 2)))
    starts = np.arange(0, count, _RUN)
    runs = np.column_stack([0 * starts, starts, np.minimum(_RUN, count - starts)])
    floor = -depth - math.log(count)
    weights, corner, mass = lattice.on_grid(origin, points, runs, floor, blur, limits)
    xs, ys = (low + step * np.arange(n) for low, n in zip(corner, weights.shape, strict=True))
    errors = 4 * EPSILON * mass, math.exp(-depth) * mass, error + dropped
    return tidied(Table((xs, ys), weights), limits.tolerance, *errors)[0]
