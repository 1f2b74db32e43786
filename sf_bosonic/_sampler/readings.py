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
        position: of the measurement in the program
        columns: the coordinates that it sees
        ideal: their coefficients without loss or gain
        actual: their coefficients as they are
        spacing: with ``whole``, the lattice that ``ideal`` lies on; 0 if there is none
        is_diagonal: whether the angle is one at which Y is read
    """

    position: int
    columns: Array
    ideal: Array
    actual: Array
    spacing: float
    is_diagonal: bool

    @cached_property
    def whole(self) -> Array:
        """``ideal`` in units of ``spacing``."""
        return np.rint(self.ideal / self.spacing).astype(np.int64)

    @property
    def is_exact(self) -> bool:
        """Whether ``ideal`` is on its lattice, and not just near it."""
        return bool(np.abs(self.ideal / self.spacing - self.whole).max() < 2 * _EXACT)

    @property
    def bins_to_a_step(self) -> float | None:
        """How finely a decoder would bin this outcome, if its scale is one that optics gives."""
        return next((bins for bins in USUAL_BINS + _FINE_BINS if self.spacing == STEP / bins), None)


def spacing_of(row: Array, lengths: Array) -> float:
    """The spacing of the lattice that ``row`` reads, or 0. ``lengths`` are the stabilisers'."""
    largest = np.abs(row).max(initial=0)
    if not 0 < largest < STEP / ROUNDING:
        return 0.0

    def fits(spacing: float, tolerance: float) -> bool:
        whole = np.rint(row / spacing)
        return bool(whole.any() and (np.abs(row / spacing - whole) * lengths).max() < 2 * tolerance)

    for bins in USUAL_BINS + _FINE_BINS:
        if fits(STEP / bins, _EXACT):
            return STEP / bins
    for parts in range(1, _LARGEST_RATIO + 1):
        if fits(largest / parts, _EXACT):
            return float(largest / parts)
    return next((STEP / bins for bins in USUAL_BINS if fits(STEP / bins, _MISALIGNED)), 0.0)
