"""Grids of parameters, and the tables of results with a row for each point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..core.basics import checks

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]
STATISTICS = ("quantity", "mean", "std", "low", "high", "trajectories", "accepted")
STUDY_COLUMNS = (*STATISTICS, "acceptance", "acceptance_low", "acceptance_high")
QUANTILE = 0.975  # The upper end of a 95% interval.


def expanded(grid: Grid, other_columns: Iterable[str] = ()) -> list[dict[str, Any]]:
    """The points of ``grid``. No parameter may have the name of a column of the results."""
    if isinstance(grid, Mapping):
        axes = map(_axis, grid.values())
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    if not grid or any(point.keys() != grid[0].keys() for point in grid):
        raise ValueError("the grid must have at least one point, and the same names at each")
    for name in grid[0].keys() & {*STUDY_COLUMNS, *other_columns}:
        raise ValueError(f"the parameter {name!r} has the name of a result column. Rename it")
    return [{name: _cell(name, value) for name, value in point.items()} for point in grid]


def _axis(values: Any) -> Iterable[Any]:
    if isinstance(values, set | frozenset) and any(isinstance(v, str | None) for v in values):
        # Such a set has another order in each process, and a point's place fixes its seed.
        return sorted(values, key=str)
    is_many = np.iterable(values) and not isinstance(values, str)
    return list(values) if is_many else [values]


def _cell(name: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, int | float | str | None):
        raise TypeError(f"the grid's {name} must hold real numbers or strings, not {value!r}")
    return checks.real(name, value) if isinstance(value, float) else value


def wilson(successes: float, trials: int) -> tuple[float, float]:
    """Wilson's 95% interval for a probability."""
    # SciPy's comes with a whole binomial test, and takes 900 microseconds where this takes one.
    z = float(ndtri(QUANTILE))
    half = z * math.sqrt(successes * (trials - successes) / trials + z**2 / 4)
    middle, scale = successes + z**2 / 2, trials + z**2
    low, high = (middle - half) / scale, (middle + half) / scale
    return (low if successes else 0.0), (high if successes < trials else 1.0)


def aligned(rows: Sequence[Mapping[str, Any]], names: Sequence[str], digits: int) -> str:
    """The columns ``names`` as text, under a header line."""

    def text(cell: Any) -> str:
        return f"{cell:.{digits}g}" if isinstance(cell, float) else str(cell)

    lines = [names, *([text(row[name]) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
