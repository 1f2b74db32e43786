"""What an outcome reads: ``y = row @ n`` for the sources' lattice coordinates ``n``.

It can be signed if ``row = spacing * whole`` for a vector of whole numbers. Then
``exp(2 pi i y / spacing)`` is a product of stabilisers, and its root is the logical read-out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array
from .grids import STEP

ROUNDING = 1e-9  # Relative to the largest entry of a row.
# Bins to a step: after CX gates or one layer of even beam splitters, then after two or three.
USUAL_BINS, _FINE_BINS = (1.0, math.sqrt(2)), (2.0, math.sqrt(8))
_EXACT = 1e-7  # In steps, as is the next.
_MISALIGNED = 0.1  # A gate's error. The nearest other Pauli operator is ten times as far.
_LARGEST_RATIO = 16  # Of the entries of a rescaled row, so that none is rational by chance.


@dataclass(frozen=True, eq=False)
class Reading:
    """The lattice part of one outcome. Source ``j`` has the columns ``2 j`` and ``2 j + 1``.

    Attributes:
        columns: the coordinates that it sees
        ideal: their coefficients without loss or gain
        actual: their coefficients as they are
        spacing: with ``whole``, the lattice that ``ideal`` lies on; 0 if there is none
    """

    columns: Array
    ideal: Array
    actual: Array
    spacing: float

    @cached_property
    def whole(self) -> Array:
        """``ideal`` in units of ``spacing``."""
        return np.rint(self.ideal / self.spacing).astype(np.int64)

    @property
    def gain(self) -> float:
        """The factor on ``ideal`` that fits ``actual`` best."""
        return float(self.actual @ self.ideal / (self.ideal @ self.ideal))

    @property
    def stray(self) -> Array:
        """How far ``actual`` is from ``whole``, in units of ``spacing``, at the best scale."""
        scale = self.actual @ self.whole / (self.whole @ self.whole)
        return np.asarray(
            np.abs((self.actual / scale if abs(scale) > ROUNDING else 0) - self.whole)
        )


def fits(row: Array, lengths: Array, spacing: float, tolerance: float = _MISALIGNED) -> bool:
    """Whether ``row`` is within ``tolerance`` steps of a lattice with this spacing."""
    whole = np.rint(row / spacing)
    return bool(whole.any() and (np.abs(row / spacing - whole) * lengths).max() < 2 * tolerance)


def spacing_of(row: Array, lengths: Array) -> float:
    """The spacing of the lattice that ``row`` reads, or 0. ``lengths`` are the stabilisers'."""
    largest = np.abs(row).max(initial=0)
    if not 0 < largest < STEP / ROUNDING:
        return 0.0
    for bins in USUAL_BINS + _FINE_BINS:
        if fits(row, lengths, STEP / bins, _EXACT):
            return STEP / bins
    for parts in range(1, _LARGEST_RATIO + 1):
        if fits(row, lengths, largest / parts, _EXACT):
            return float(largest / parts)
    return next((STEP / bins for bins in USUAL_BINS if fits(row, lengths, STEP / bins)), 0.0)
