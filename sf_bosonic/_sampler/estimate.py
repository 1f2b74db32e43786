"""Checking the model against the true characteristic function, and choosing its classes by that.

A difference ``D`` at a frequency and its negative moves a probability by at most ``2 D / pi``. The
differences one stabiliser further on belong to the same misplaced peaks, and together they move it
by about ``D`` at most. So each difference is shared among the sources whose signs cause it, and the
error of a source is its largest share. Differences of separate families are fringes at unrelated
frequencies, and add in quadrature; a source's share of that sum counts if it is larger.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Array
from . import bins, signs
from .batches import Schedule
from .characteristic import Model
from .comparing import model_of
from .feed_forward import FeedForward
from .grids import STEP
from .linear import outcome_rows
from .readings import ROUNDING
from .search import Found, Search
from .sources import Source
from .steps import Reader, Step
from .tracing import Trace

_WORTH_SIGNING = math.log(1e3)  # The cost of the smallest term that may change the classes.
# Waves compared in one period. Terms too narrow for so few come from states with no error to find.
_WAVES = 129
_Product = tuple[float, list[int]]  # A product of stabilisers: its cost and its odd columns.


class Checked(NamedTuple):
    """For each source, its class and the error that it adds."""

    classes: Array
    errors: Array

    def total(self) -> float:
        """The error estimate."""
        return float(self.errors.sum())


def best_model(
    steps: Sequence[Step],
    reader: Reader,
    schedule: Schedule,
    traces: Sequence[tuple[Trace, list[dict[int, int]]]],
) -> Checked:
    """The classes with the least error, starting from those that sign each trace's products."""
    trace = traces[0][0]
    # Outcomes that overflow are refused when they are drawn.
    with np.errstate(all="ignore"):
        tables = [grid.error if isinstance(grid, Source) else 0 for grid in trace.grids.values()]
        is_simple = len(trace.readings) == len(schedule.rows) and not trace.seen.all(axis=1).any()
        if is_simple and not any(tables):
            return _one_coordinate_each(trace)
        check = _Check(steps, reader, schedule, trace)
        best = min((check.signed(products) for _, products in traces), key=Checked.total)
        return Checked(best.classes, check.with_families(best).errors + tables)


def _one_coordinate_each(trace: Trace) -> Checked:
    """If no source is seen in both coordinates, each is compared by itself, at all frequencies.

    The difference of two products is at most the sum of their factors' differences.
    """
    kinds = list(zip(trace.grids.values(), *trace.seen.T.tolist(), strict=True))
    errors: dict[tuple[Any, ...], float] = {}
    for grid, first, second in set(kinds):
        # The signs have the period 2, and the peaks' width damps each further period.
        waves = np.outer(np.linspace(0, 2, _WAVES), [first, second])
        frequencies = 2 * math.pi * math.cosh(grid.epsilon) * waves @ np.linalg.inv(grid.basis)
        blur = grid.variance * (frequencies**2).sum(axis=1) / 2
        model, sources = Model([grid], np.zeros((1, 2), int)), np.zeros(_WAVES, int)
        comparison = model.compare(np.arange(_WAVES), sources, waves @ [1, 1j], blur)
        errors[grid, first, second] = comparison.differences.max()
    return Checked(np.zeros(trace.seen.shape, int), np.array([errors[kind] for kind in kinds]))


class _Check:
    """The frequencies that the bins and the feed-forward of one circuit use."""

    def __init__(
        self, steps: Sequence[Step], reader: Reader, schedule: Schedule, trace: Trace
    ) -> None:
        self._grids, self._models = list(trace.grids.values()), dict[bytes, Model]()
        count, feed_forward = len(self._grids), FeedForward(steps, reader)
        outcomes = outcome_rows(schedule, trace.grids, feed_forward)
        scales = bins.bins_to_a_step(steps, schedule.rows, trace, outcomes)
        column = np.arange(outcomes.shape[1])
        factors = np.where(column < 2 * count, 1 / (2 * math.pi), 1) * 1j ** (column % 2)
        outcomes = outcomes @ sparse.csr_array((factors, (column, column // 2)))
        arbitrary = self._in_fine_steps(
            bins.matrix(feed_forward.arbitrary, schedule.rows) @ outcomes
        )
        frequencies = scales * math.pi / (STEP * reader.settings.unit)
        narrowest = min(grid.variance for grid in self._grids)
        binnings = bins.binnings(frequencies, schedule.rows, feed_forward.periodic, narrowest)
        bases = [sparse.vstack([each @ outcomes, arbitrary], "csr") for each in binnings]
        # Feed-forward with a fractional gain hides a parity check from the waves, but not from
        # the noiseless circuit.
        noiseless = _odd_columns(trace, schedule) if feed_forward.gains else []
        self._search = Search(bases, count, noiseless)

    def _model(self, classes: Array) -> Model:
        """Each is kept, since it remembers the waves at which it has compared real sources."""
        if (key := classes.tobytes()) not in self._models:
            self._models[key] = model_of(self._grids, classes)
        return self._models[key]

    def _in_fine_steps(self, rows: Any) -> Any:
        """Rescaled, so that their multiples miss no peak of the characteristic function."""
        widths = np.ones(rows.shape[1])
        widths[: len(self._grids)] = [
            math.pi * grid.stabiliser_lengths.max() / math.sqrt(2 * math.pi * grid.variance)
            for grid in self._grids
        ]
        spreads = np.sqrt(abs(rows).power(2) @ widths**2)
        return sparse.diags_array(1 / np.maximum(spreads, ROUNDING)) @ rows

    def signed(self, products: Sequence[dict[int, int]]) -> Checked:
        """The classes that sign ``products``, unless the outcomes show others more strongly."""
        model = self._model(signs.classes(products, len(self._grids)))
        found = self._search.run(model)
        best = Checked(model.classes, found.errors)
        if not (found.wrong_costs < _WORTH_SIGNING).any():
            return best
        exact = [self._costed(vector) for vector in signs.generators(products)]
        ranked = sorted([*exact, *self._largest_terms(found, model)], key=lambda each: each[0])
        classes = signs.classes_that_fit((odd for _, odd in ranked), model.classes)
        if np.array_equal(classes, model.classes):
            return best
        errors = self._search.run(self._model(classes)).errors
        for cost, odd in exact:
            # The search may not reach a long product that these classes give up.
            sources = list({column // 2 for column in odd})
            if (classes.ravel()[odd].sum() + len(odd) - len(sources)) % 2:
                errors[sources] = np.maximum(errors[sources], 2 * math.exp(-cost) / len(sources))
        return min(best, Checked(classes, errors), key=Checked.total)

    def with_families(self, checked: Checked) -> Checked:
        """With the errors that the search's lists have no room for, and those that add up."""
        errors = self._search.family_errors(self._model(checked.classes))
        return Checked(checked.classes, np.maximum(checked.errors, errors))

    def _costed(self, product: dict[int, int]) -> _Product:
        """With the cost that the peaks' width alone gives it."""
        cost = 0.0
        for source in {column // 2 for column in product}:
            grid, m = self._grids[source], [product.get(2 * source + i, 0) for i in range(2)]
            frequency = 2 * math.pi * np.linalg.solve(grid.basis.T, np.array(m, float))
            cost += grid.variance * float(frequency @ frequency) / 2
        return cost, signs.odd_columns(product)

    def _largest_terms(self, found: Found, model: Model) -> Iterator[_Product]:
        """At each frequency, the largest term and those that differ from it in one source."""
        strong = np.flatnonzero(found.costs < _WORTH_SIGNING)
        comparison = self._search.compare(found.rows[strong], model)
        starts, counts, sources = comparison.starts, comparison.counts, comparison.sources
        parities = comparison.term_costs.argmin(axis=0)
        frequencies = np.arange(len(starts)).repeat(counts)
        costs = comparison.term_costs - comparison.term_costs.min(axis=0)
        costs += comparison.costs[frequencies]
        # The largest term is listed once, with its frequency's first entry.
        costs[parities, np.arange(len(sources))] = np.inf
        costs[parities[starts], starts] = comparison.costs
        columns, largest = (2 * sources).tolist(), parities.tolist()
        for parity, entry in np.argwhere(costs < _WORTH_SIGNING).tolist():
            start = int(starts[frequencies[entry]])
            odd = [
                columns[at] + bit
                for at in range(start, start + counts[frequencies[entry]])
                for bit in range(2)
                if (parity if at == entry else largest[at]) >> bit & 1
            ]
            yield float(costs[parity, entry]), odd


def _odd_columns(trace: Trace, schedule: Schedule) -> list[list[int]]:
    """For each outcome, the coordinates in which the noiseless circuit reads a Pauli operator."""
    return [
        reading.columns[reading.whole % 2 == 1].tolist() if reading and reading.spacing else []
        for reading in map(trace.readings.get, schedule.rows)
    ]
