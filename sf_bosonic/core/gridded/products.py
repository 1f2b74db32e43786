"""The product of tables at an outcome, one axis at a time.

With the axes of :mod:`axes`, and every source but the main one written as ``sum_s f_s(x) g_s(y)``,
the main source's weights W become ``sum_s A_s W B_s^T`` (derived here), with A and B from
:mod:`lines`. The main source is that of highest rank. A square GKP ancilla has rank two.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..basics.estimate import Estimate
from ..basics.limits import Limits
from ..basics.linalg import EPSILON, capped_exp
from ..model.routing import taken_if
from ..model.view import View
from ..readouts.densities import MOST_TERMS_AT_A_POINT
from . import axes, lines
from .axes import MAX_SOURCES, Part, Split
from .density import table_of
from .lines import Banded, Line, Map
from .tables import Pair, Table, leading, stacked

_MOST_TUPLES = 3e7  # Of sites on one axis; they take about a second.
_WIDTHS = 16  # The sites span about this many standard deviations of a source.


class Product(NamedTuple):
    """``exp(log_scale)`` times a table, and its new errors as :func:`tables.tidied` takes them."""

    table: Table
    log_scale: float
    rounding: float
    aliasing: float
    unplaced: float


def product(
    tables: list[Table], split: Split, limits: Limits, with_errors: bool = True, even: bool = False
) -> Product:
    """The weights in the new coordinates. With ``even``, the first lies on an even lattice."""
    main = max(range(len(tables)), key=lambda i: (_rank(tables[i]), tables[i].weights.size))
    others: tuple[list[Line], list[Line]] = [], []
    is_weight, errors = np.ones(1, bool), None  # Which columns hold weights, and not errors.
    for index, table in enumerate(tables):
        coordinates = [int(part.coordinates[index]) for part in split.parts]
        seen = [bool(part.positions[index] or part.residuals[index].any()) for part in split.parts]
        pairs = [table.errors] if with_errors and table.errors else []
        if index == main:
            weights = table.weights.T if coordinates[0] else table.weights
            for axis in (0, 1):
                weights = weights if seen[axis] else weights.sum(axis=axis, keepdims=True)
            errors = _oriented(pairs[0], coordinates, seen) if pairs else None
            continue
        pairs = [_oriented(pair, coordinates, seen) for pair in (_factors(table), *pairs)]
        for side, part, rows in zip(others, split.parts, stacked(pairs), strict=True):
            side.append(_line(table, part, index, rows.T))
        is_weight = np.outer(is_weight, np.arange(len(rows)) < len(pairs[0][0])).ravel()

    x, y = split.parts
    main_x, main_y = (_line(tables[main], part, main, np.eye(1)) for part in split.parts)
    first = lines.along(main_x, others[0], x.target, limits, even)
    second = lines.along(main_y, others[1], y.target, limits, False)
    limits.reserve(len(first.sites) * len(second.sites), 32, "lattice sites")
    carried = []
    if errors is not None:
        left = first.apply(errors[0])[:, is_weight].reshape(-1, len(first.sites))
        right = second.apply(errors[1])[:, is_weight].reshape(-1, len(second.sites))
        carried.append((left, right))
    new, *from_others = _sandwiched(first, weights, second, is_weight, limits)
    carried += [leading((matrix.T[:0], matrix[:0]), matrix, 1.0) for matrix in from_others]

    size = float(np.vdot(first.sizes[:, is_weight], np.abs(weights) @ second.sizes[:, is_weight]))
    log_scale = first.log_scale + second.log_scale
    reach = max(float(sites[-1] - sites[0]) for table in tables for sites in table.sites)
    return Product(
        Table((first.sites, second.sites), new, stacked(carried) if carried else None),
        log_scale + split.log_scale,
        (2 * EPSILON + split.neglected * reach / _WIDTHS) * size,
        (first.aliasing + second.aliasing) * size,
        # At worst, all the mass beyond a source's sites lay exactly at the outcome.
        sum(table.missing for table in tables) * capped_exp(-log_scale),
    )


def _rank(table: Table) -> int:
    return len(table.factors[0]) if table.factors else min(table.weights.shape)


def _factors(table: Table) -> Pair:
    rows, columns = table.weights.shape
    if table.factors:
        return table.factors
    return (np.eye(rows), table.weights) if rows <= columns else (table.weights.T, np.eye(columns))


def _oriented(pair: Pair, coordinates: list[int], seen: list[bool]) -> Pair:
    """In the order of the parts. An axis that nothing sees is summed, which leaves rank one."""
    first, second = pair[coordinates[0]], pair[coordinates[1]]
    if not seen[0]:
        first, second = np.eye(1), first.sum(axis=1)[None] @ second
    if not seen[1]:
        first, second = second.sum(axis=1)[None] @ first, np.eye(1)
    return first, second


def _line(table: Table, part: Part, index: int, weights: Array) -> Line:
    axis, position, residual = part.coordinates[index], part.positions[index], part.residuals[index]
    if not (position or residual.any()):
        return Line(np.zeros(1), residual[None], np.zeros(1), weights)
    sites = table.sites[axis]
    return Line(sites * position, sites[:, None] * residual, table.log_masses[axis], weights)


def _sandwiched(
    first: Map, weights: Array, second: Map, is_weight: Array, limits: Limits
) -> list[Array]:
    """``sum_s A_s W B_s^T`` over the columns of weights, and over those of errors if any."""
    is_swapped = isinstance(second, Banded) and not isinstance(first, Banded)
    if is_swapped:
        first, second, weights = second, first, weights.T
    limits.reserve(len(weights) * len(is_weight) * len(second.sites), 48, "weights")
    stack = second.apply(np.ascontiguousarray(weights))
    groups = [slice(None)] if is_weight.all() else [is_weight, ~is_weight]
    sums = (first.contract(stack[:, columns], columns) for columns in groups)
    return [matrix.T if is_swapped else matrix for matrix in sums]


@taken_if(lambda _, parts, __: any(part.size > MOST_TERMS_AT_A_POINT for part in parts))
def at_origin(view: View, *_: object) -> Estimate | None:
    """The density at zero is the total weight that the outcome zero on all rows leaves."""
    densities = [source.density for source in view.sources]
    if not (1 < len(densities) <= MAX_SOURCES and all(d.is_real_and_white for d in densities)):
        return None
    found = axes.split(view, np.zeros(view.dim))
    if found is None:
        return None
    tables = [table for s in view.sources if (table := table_of(s, view.limits.tolerance))]
    tuples = math.prod(max(table.weights.shape) for table in tables)
    if len(tables) < len(densities) or tuples > _MOST_TUPLES:
        return None
    result = product(tables, found, view.limits, with_errors=False)
    return Estimate(float(result.table.weights.sum()), result.log_scale, result.rounding)
