"""Re-expanding a source on other axes, as after a shear or a rotation between two rounds.

Each row may still depend on just one of two directions of the source, which are its *frame*. Along
those a term has the correlation c, and the covariance ``1 + blur`` once it is rescaled, with
``blur = [[|c|, c], [c, |c|]] / (1 - |c|)`` (derived here). It goes onto a lattice as a unit
Gaussian, and by the convolution theorem the weights' spectrum gains ``exp(-k blur k / 2)``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...kernels.spreading import Points
from ..basics.limits import Limits
from ..basics.linalg import EPSILON, row_norms
from ..model.density import Density
from ..terms import lattice
from .axes import ROUNDING
from .tables import Table, tidied

_RUN = 1_000  # Terms that are handed to a thread together.


class Coordinates(NamedTuple):
    """New coordinates ``matrix @ x``, in which a term has the covariance ``1 + blur``.

    The noise along the source's directions is included in that covariance, and the rows are
    ``transfer @ (new coordinates) + noise @ w``.
    """

    matrix: Array
    blur: Array
    transfer: Array
    noise: Array

    @property
    def is_own(self) -> bool:
        """Whether the source and its noise already lie along these axes."""
        sizes = np.abs(self.matrix)
        return not self.blur.any() and bool((sizes.min(axis=1) <= ROUNDING * sizes.max()).all())


def frame(transfer: Array, noise: Array, widths: Array) -> Coordinates | None:
    """The frame of a source that the rows see along exactly two directions; else None."""
    if transfer.shape[1] != 2:
        return None
    seen, scaled = transfer / widths[:, None], noise / widths[:, None]
    directions, others = [], seen
    for _ in range(2):
        lengths = row_norms(others)
        if lengths.max(initial=0) <= ROUNDING:
            return None
        directions.append(others[lengths.argmax()] / lengths.max())
        others = others[np.abs(others @ [-directions[-1][1], directions[-1][0]]) > ROUNDING]
    if len(others):
        return None

    along = np.linalg.lstsq(seen, scaled, rcond=None)[0]
    _, strengths, turn = np.linalg.svd(scaled - seen @ along, full_matrices=False)
    apart = turn[strengths > ROUNDING].T
    taken = along - along @ apart @ apart.T
    matrix = np.array(directions)
    cov = matrix @ (np.eye(2) + taken @ taken.T) @ matrix.T
    deviations = np.sqrt(np.diag(cov))
    correlation = float(cov[0, 1] / deviations.prod())
    correlation *= abs(correlation) > ROUNDING
    if 1 - abs(correlation) <= ROUNDING:
        return None
    # The widest uncorrelated Gaussian that fits inside ``cov`` becomes the unit one.
    matrix /= deviations[:, None] * np.sqrt(1 - abs(correlation))
    blur = np.array([[abs(correlation), correlation], [correlation, abs(correlation)]])
    blur /= 1 - abs(correlation)
    return Coordinates(matrix, blur, transfer @ np.linalg.inv(matrix), noise @ apart)


def size_when_turned(density: Density, matrix: Array, tolerance: float) -> float:
    """Roughly how many sites :func:`turned` gives, taking the source's envelope for a Gaussian."""
    variances = np.abs(np.diag(matrix @ density.moments[1] @ matrix.T)) + lattice.RINGING
    area = 8 * lattice.depth(tolerance) * math.sqrt(variances.prod())
    return area / lattice.spacing(tolerance) ** 2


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
