"""Conditioning and drawing one axis at a time, where the rows allow it.

:mod:`axes` finds the axes and :mod:`products` has the formula. A source that a gate has taken off
those axes is first *turned*: re-expanded on them by :mod:`turning`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...kernels.blas import one_blas_thread
from ..basics.accuracy import Truncation, combined
from ..basics.errors import Blame
from ..basics.estimate import Estimate
from ..basics.limits import DEFAULT_TOLERANCE
from ..model.circuit import Circuit, Held
from ..model.source import Source
from ..model.verdict import Verdict
from ..readouts.sampling import from_lattice
from .axes import Split, split
from .density import Gridded, marginal, table_of
from .products import product
from .tables import Table, tidied
from .turning import Coordinates, frame, size_when_turned, turned

# The share of a turned source's error that later outcomes may magnify. Its shape is only guessed,
# and they magnify that guess more than they do the true error.
_MAY_GROW = 0.1
_TERMS_PER_SITE = 10  # Turning one site takes as long as forming this many pairs of terms.


class Turn(NamedTuple):
    """The ``source`` must first be re-expanded in ``frame``."""

    source: int
    frame: Coordinates


@dataclass(frozen=True)
class Step:
    """How to condition on the observations ``group``, or to draw one more row given them.

    ``tables`` belong to ``sources``, and has None for the one that is yet to be turned.
    """

    group: list[int]
    sources: list[int]
    tables: list[Table | None]
    split: Split
    turn: Turn | None


def step_for(
    circuit: Circuit, group: list[int], sources: list[int], drawn: int | None = None
) -> Step | None:
    """The step for real white ``sources``, if the rows have two axes. ``drawn`` is to be drawn."""
    values = np.array([circuit.observations[index].values for index in group]).ravel()
    rows = circuit.observed_rows(group if drawn is None else [*group, drawn])
    if drawn is None:
        rows += [row for row in range(len(circuit.offset)) if row not in rows]
    sources = sorted(sources, key=lambda index: circuit.held[index].rank)
    view = replace(circuit.view(rows, sources), full_widths=circuit.widths(rows))
    found, tolerance = split(view, values), circuit.limits.tolerance
    if found is not None and not found.transfer.shape[1]:
        return None
    tables = [table_of(source, tolerance) for source in view.sources] if found else []
    if found is not None and None not in tables:
        return Step(group, sources, tables, found, None)
    for turn in _turns(circuit, sources, tables):
        place, parts = sources.index(turn.source), list(view.sources)
        parts[place] = replace(parts[place], transfer=turn.frame.transfer[rows])
        found = split(replace(view, sources=tuple(parts), noise=turn.frame.noise[rows]), values)
        if found is not None and found.transfer.shape[1]:
            tables = [None if i == place else table_of(s, tolerance) for i, s in enumerate(parts)]
            if tables.count(None) == 1:
                return Step(group, sources, tables, found, turn)
    return None


def _turns(circuit: Circuit, sources: list[int], tables: Sequence[Table | None]) -> list[Turn]:
    """Sources that are off their axes and cheaper to turn than to pair, the furthest off first."""
    columns, widths, turns = circuit.columns(), circuit.widths(), []
    size = math.prod(circuit.held[index].density.size for index in sources)
    for place, index in enumerate(sources if len(sources) > 1 else []):
        found = frame(circuit.transfer[:, columns[index]], circuit.noise, widths)
        if found and (not found.is_own or (tables and tables[place] is None)):
            density, tolerance = circuit.held[index].density, circuit.limits.tolerance
            if size_when_turned(density, found.matrix, tolerance) * _TERMS_PER_SITE < size:
                turns.append(Turn(index, found))
    return sorted(turns, key=lambda turn: -turn.frame.blur[0, 0])


def _tables(circuit: Circuit, step: Step) -> list[Table]:
    """The step's tables, after turning its source in the circuit if it asks for that."""
    if step.turn is None:
        return [table for table in step.tables if table]
    index, (matrix, blur, transfer, noise) = step.turn
    held = circuit.held[index]
    error = held.error.missing
    if isinstance(held.density, Gridded):
        error = held.density.table.error_mass
    # Turning forgets where the error lies. All of it is reported, and a share is carried on.
    new = turned(held.density, matrix, blur, error * _MAY_GROW, circuit.limits)
    lasting = held.error.worst + error
    carried = Truncation(new.error_estimate(circuit.limits.tolerance), worst=lasting)
    circuit.held[index] = Held(Gridded(new), carried, held.rank)
    circuit.transfer[:, circuit.columns()[index]], circuit.noise = transfer, noise
    return [table or new for table in step.tables]


@one_blas_thread()
def _conditioned(circuit: Circuit, step: Step) -> tuple[Estimate, Source | None]:
    """The density of the step's outcomes, and the source that they leave if it is resolved."""
    found = product(_tables(circuit, step), step.split, circuit.limits)
    total = Estimate(float(found.table.weights.sum()), found.log_scale, found.rounding)
    if not total.value > total.noise:
        return total, None
    errors = (each / total.value for each in (found.rounding, found.aliasing, found.unplaced))
    table, kept = tidied(found.table, circuit.limits.tolerance, *errors)
    worst = sum(circuit.held[index].error.worst for index in step.sources)
    error = Truncation(table.error_estimate(circuit.limits.tolerance), worst=worst)
    transfer = step.split.transfer
    density = Gridded(table) if transfer.shape[1] == 2 else marginal(table, 0)
    return total._replace(value=kept), Source(density, transfer, error)


@one_blas_thread()
def drawn(circuit: Circuit, step: Step, uniforms: Array) -> Array:
    """Samples of the step's row, less its offset."""
    # A loose tolerance saves little here, and would change the outcomes of a seed.
    limits = replace(circuit.limits, tolerance=DEFAULT_TOLERANCE)
    table = product(_tables(circuit, step), step.split, limits, with_errors=False, even=True).table
    scale = float(step.split.transfer[0, 0])
    order = slice(None, None, 1 if scale > 0 else -1)
    places = step.split.shift[0] + scale * table.sites[0][order]
    return from_lattice(places, table.weights[order, 0], abs(scale), uniforms)


def condition(circuit: Circuit, step: Step) -> list[int]:
    """Condition on a step's observations, and return them. Tables carry their own errors."""
    before = combined(circuit.held[index].error for index in step.sources)
    with Blame(circuit.observations[step.group[-1]].operation):
        total, source = _conditioned(circuit, step)
        verdict = Verdict(circuit, step.group, step.sources)
        verdict.require_resolved(total, before)
        assert source is not None
    circuit.close_observations(step.group)
    circuit.offset, circuit.noise = circuit.offset + step.split.shift[:, None], step.split.noise
    circuit.replace_sources(step.sources, source, circuit.held[step.sources[0]].rank)
    circuit.add_log_probability(total.log_scale + math.log(total.value))
    circuit.rounding += total.noise / total.value
    after = source.error.estimate
    verdict.judge(before.estimate, after, truncation=after, in_one_step=after)
    return step.group
