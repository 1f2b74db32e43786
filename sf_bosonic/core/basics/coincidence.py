"""Finding the terms whose means or covariances differ by rounding alone, to add them up."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ...kernels.grouping import group

_MOST_CELLS = 9e18  # Past this, a cell's number overflows 64 bits.
_MULTIPLIER = 0x2545F4914F6CDD1D  # Odd and well mixed, for hashing.


def coincident(values: Array, cell: float, labels: Array | None = None) -> tuple[Array, Array]:
    """The first of each group of rows that share a ``cell`` and a label; and each row's group."""
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    keys = np.zeros(len(values), np.int64) if labels is None else labels.astype(np.int64)
    fits = np.abs(values).max(initial=0) < _MOST_CELLS * cell
    for column in (column for part in parts for column in part.T):
        keys *= _MULTIPLIER
        keys ^= (keys.view(np.uint64) >> 29).view(np.int64)
        # The odd offset keeps round numbers away from the edges of the cells.
        keys += np.floor(column / cell + 0.371).astype(np.int64) if fits else column.view(np.int64)
    return group(keys * _MULTIPLIER)


def distinct(positions: Array, within: float) -> tuple[Array, Array]:
    """On a line: the positions further apart than ``within``, in order; and which each one is."""
    order = np.argsort(positions)
    ordered = positions[order]
    is_new = np.append(True, ordered[1:] - ordered[:-1] > within)
    labels = np.empty(len(order), np.intp)
    labels[order] = np.cumsum(is_new) - 1
    return ordered[is_new], labels
