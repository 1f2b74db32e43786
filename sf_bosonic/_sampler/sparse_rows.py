"""Building sparse matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse


def stacked(rows: Sequence[tuple[Any, Any]], width: int) -> Any:
    """A sparse matrix from the columns and the values of each row."""
    if not rows:
        return sparse.csr_array((0, width))
    columns, values = map(np.concatenate, zip(*rows, strict=True))
    columns = columns.astype(np.int64, copy=False)  # An empty list would make them floats.
    starts = np.cumsum([0, *(len(own) for own, _ in rows)])
    return sparse.csr_array((values, columns, starts), (len(rows), width))
