"""Coordinates in which a source has two unmixed axes, when its present ones do not.

After a gate such as a shear, each row may still depend on just one of two directions of the source.
Along those a term has the correlation c, and the covariance ``1 + blur`` once it is rescaled, with
``blur = [[|c|, c], [c, |c|]] / (1 - |c|)``. That is derived here; :mod:`turning` applies it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..basics.linalg import row_norms
from .axes import ROUNDING


class Frame(NamedTuple):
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


def frame(transfer: Array, noise: Array, widths: Array) -> Frame | None:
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
    return Frame(matrix, blur, transfer @ np.linalg.inv(matrix), noise @ apart)
