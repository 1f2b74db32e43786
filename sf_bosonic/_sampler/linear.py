"""The outcomes as linear functions of the peaks and the noise that a schedule draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .batches import Displace, Draw, Mix, Schedule
from .feed_forward import FeedForward
from .grids import Grid
from .readings import ROUNDING
from .sources import Source
from .sparse_rows import stacked

_Rows = tuple[Array, Array]  # Sorted columns, and the rows' values in them.
_NOTHING: _Rows = np.zeros(0, np.int64), np.zeros((2, 0))


def outcome_rows(schedule: Schedule, grids: Mapping[int, Grid], feed_forward: FeedForward) -> Any:
    """A sparse matrix with a row for each outcome, with the linear part of all feed-forward.

    Source ``j`` has the columns ``2 j`` and ``2 j + 1``, for the coordinates ``n`` of its peak.
    Each later column is a standard normal variate; there is an even number of them. A real source
    has the noise of its guide here, although none is drawn.
    """
    first_column = {position: 2 * number for number, position in enumerate(grids)}
    width = 2 * len(grids)
    slots: dict[int, _Rows] = {}
    outcomes: list[_Rows] = []
    for operation in schedule.operations:
        if isinstance(operation, Draw):
            grid = grids[operation.position]
            columns = first_column[operation.position] + np.arange(2)
            values = grid.basis * grid.shrinking
            if isinstance(grid, Source):
                columns = np.append(columns, [width, width + 1])
                values, width = np.hstack([values, grid.variance**0.5 * np.eye(2)]), width + 2
            slots[operation.slot] = columns, values
        elif isinstance(operation, Displace):
            gains = feed_forward.gains.get(operation.step.position, {})
            fed = [outcomes[schedule.rows[position]] for position in gains]
            before = operation.before
            own = _NOTHING if before is None else slots[operation.slot]
            matrix = np.column_stack([np.eye(2) if before is None else before, *gains.values()])
            slots[operation.slot] = _pruned(*_product(matrix, [own, *fed]))
        elif isinstance(operation, Mix):
            count = operation.variates
            noise = width + np.arange(count), np.eye(count)
            width += count + count % 2
            parts = [*(slots[slot] for slot in operation.inputs), noise]
            columns, values = _product(operation.matrix, parts)
            for place, slot in enumerate(operation.outputs):
                slots[slot] = _pruned(columns, values[2 * place : 2 * place + 2])
            if operation.outcome is not None:
                outcomes.append(_pruned(columns, values[-1:]))
    return stacked([(columns, values[0]) for columns, values in outcomes], width)


def _product(matrix: Array, parts: Sequence[_Rows]) -> _Rows:
    """``matrix`` times the rows of ``parts``, stacked."""
    if len(parts) == 1:
        return parts[0][0], matrix @ parts[0][1]
    columns = np.concatenate([own for own, _ in parts])
    blocks, row, start = np.zeros((matrix.shape[1], len(columns))), 0, 0
    for _, values in parts:
        height, length = values.shape
        blocks[row : row + height, start : start + length] = values
        row, start = row + height, start + length
    order = columns.argsort(kind="stable")
    columns, values = columns[order], (matrix @ blocks).take(order, axis=1)
    is_first = np.ones(len(columns), bool)
    is_first[1:] = columns[1:] != columns[:-1]
    if is_first.all():
        return columns, values
    return columns[is_first], np.add.reduceat(values, is_first.nonzero()[0], axis=1)


def _pruned(columns: Array, values: Array) -> _Rows:
    sizes = np.abs(values).max(axis=0)
    keep = sizes > ROUNDING * min(sizes.max(initial=0), 1)
    return columns[keep], values.compress(keep, axis=1)
