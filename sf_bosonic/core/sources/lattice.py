"""Re-expanding many real terms in a plane on a square lattice of Gaussians of the same width.

A unit Gaussian hides every frequency past a few units, so its position can be replaced by an
interpolation between lattice sites that is exact only below that frequency. The terms are
blurred onto a fine grid, and one filter undoes the blur and does the interpolation.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.special import erfc

from ..._arrays import Array
from ...kernels.spreading import Points, bounding_box, spread
from ..basics.limits import Limits
from ..basics.linalg import complex_log
from .mixture import Mixture
from .pairs import Pairs

_BLUR = 0.1  # Variance of the blur, in units of a term's own.
_EDGE = 0.5  # Width in frequency of the filter's edge.
_FINE = 2 / 3  # Fine step over lattice step; makes both aliasing errors equal.


def _depth(tolerance: float) -> float:
    return min(4 - math.log(tolerance), 36.0)


def spacing(tolerance: float) -> float:
    """The lattice step at which interpolation is right to ``tolerance``."""
    return math.pi / math.sqrt(2 * _depth(tolerance) * (1 + _EDGE**2))


@lru_cache(maxsize=8)
def _filter_taps(tolerance: float) -> Array:
    """The filter at distances 0, 1/3, 2/3, ... lattice steps, ending in a zero."""
    step = spacing(tolerance)
    edge = math.pi / step
    frequencies, width = np.linspace(0, edge + 12 * _EDGE, 600, retstep=True)
    gain = 0.5 * erfc((frequencies - edge) / (_EDGE * math.sqrt(2)))
    gain *= np.exp(0.5 * _BLUR * frequencies**2)
    gain[0] /= 2
    distances = np.arange(0, math.sqrt(2 * (_depth(tolerance) + 4)) / _EDGE, step / 3)
    taps: Array = np.cos(np.outer(distances, frequencies)) @ gain * (width / edge)
    return np.append(taps, 0.0)


def _filter(fine_size: int, tolerance: float) -> tuple[Array, Array]:
    """The matrix from fine points to lattice sites, and the sites in lattice steps."""
    taps = _filter_taps(tolerance)
    margin = len(taps) // 3
    sites = np.arange(-margin, math.ceil(fine_size * _FINE) + margin)
    distance = np.abs(3 * sites[:, None] - 2 * np.arange(fine_size))
    return taps[np.minimum(distance, len(taps) - 1)], sites


def on_lattice(left: Points, right: Points, pairs: Pairs, limits: Limits) -> tuple[Mixture, float]:
    """The sum of ``pairs`` over ``exp(pairs.log_total)``, and its absolute error."""
    step = spacing(limits.tolerance)
    fine = step * _FINE
    variance = _BLUR / fine**2
    floor = max(pairs.log_threshold - pairs.log_total - 2, -60.0)
    margin = math.sqrt(-2 * variance * floor) + 3
    left = left._replace(logs=left.logs - pairs.log_total, positions=left.positions / fine)
    right = Points(
        *(part[pairs.order] for part in right._replace(positions=right.positions / fine))
    )
    low, high = bounding_box(left, right, pairs.runs)
    corner = low - margin
    height, breadth = (int(length) + 2 for length in high + margin - corner)
    limits.reserve((height + 200) * (breadth + 200), 96, "lattice sites")
    left = left._replace(positions=left.positions - corner)
    grid, mass = spread(left, right, pairs.runs, (height, breadth), variance, floor)

    (across, rows), (along, columns) = (_filter(size, limits.tolerance) for size in grid.shape)
    weights = across @ grid @ along.T
    faint = np.abs(weights) < math.exp(floor)
    row, column = np.nonzero(~faint)
    means = corner * fine + step * np.column_stack([rows[row], columns[column]])
    error = len(pairs) * math.exp(floor) + float(np.abs(weights[faint]).sum())
    error += 4 * mass * math.exp(-_depth(limits.tolerance))
    return Mixture.sharing(complex_log(weights[row, column]), means), error
