"""Finding the frequencies at which the model is furthest from the truth.

The frequencies are the whole combinations of some base frequencies, and the large terms of the
characteristic function are the short vectors of a lattice. We find them as a lattice sieve does:
for each source, keep the frequencies with the largest terms and those with the largest wrong terms,
try their sums and differences, and repeat. A small circuit keeps many for each source and a large
one few, so the work is linear in the circuit's size.

A frequency is a sparse complex row. A source's column holds its wave, and any other column the
coefficients of two normal variates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array
from .characteristic import NEGLIGIBLE, Comparison, Model
from .readings import ROUNDING

# The entries that one round may add up: for any circuit, and for each entry of its base.
_WORK, _WORK_PER_ENTRY = 60_000, 2
_KEPT_IN_ALL, _FEWEST_KEPT, _MOST_KEPT = 400, 2, 12  # The last two are for each source and list.
_MOST_ROUNDS = 8  # A circuit so large that it keeps the fewest gets one.
_HARMONICS = 2000  # Of all base frequencies together, beyond the first four of each.
_WIDE = 2.0  # Noise this large blurs an outcome, unless another outcome cancels it.


@dataclass(frozen=True)
class Found:
    """Frequencies, the cost of their largest and largest wrong terms, and each source's error."""

    rows: Any
    costs: Array
    wrong_costs: Array
    errors: Array


class Search:
    """Among the whole combinations of the rows of ``base``.

    Args:
        base: the base frequencies
        sources: the source of each column, or -1 for noise
        seeds: rows of whole numbers, for combinations that the sieve is to start from as well
    """

    def __init__(self, base: Any, sources: Array, seeds: Any) -> None:
        self._base, self._sources, self._seeds = base, sources, seeds
        self._is_source = sources >= 0
        self._work = _WORK + _WORK_PER_ENTRY * base.nnz
        self._blur = self._blur_of(base)
        self._is_shared = self._is_source.copy()
        self._is_shared[base.indices[np.abs(base.data) > _WIDE]] = True
        seen = np.count_nonzero(np.bincount(base.indices[self._is_shared[base.indices]]))
        self._kept = int(np.clip(_KEPT_IN_ALL / max(seen, 1), _FEWEST_KEPT, _MOST_KEPT))
        # Two frequencies are taken for the same if their products with this are.
        self._probe = np.random.default_rng(0).normal(size=(base.shape[1], 2)) @ [1, 1j]

    def run(self, model: Model) -> Found:
        """Compare ``model`` with the truth wherever the sieve leads."""
        base, count = self._base, self._base.shape[0]
        in_base = self._best(base, self._blur)
        # No source may go unchecked, so these are tried whatever the work. The difference of
        # two outcomes is a short row even where each has gathered a long history.
        neighbours, paired = _pairs([in_base[:, :2]], count, np.zeros(0, np.int64))
        combinations = sparse.vstack([self._harmonics(), neighbours, self._seeds], "csr")
        allowed = self._work + _work(combinations, base)[: -self._seeds.shape[0] or None].sum()
        # The base is kept for building on, and is ranked apart from what is found.
        found = Found(base, *np.full((2, count), np.inf), np.zeros(len(model.classes)))
        tried = np.zeros(1)
        for rounds_left in range(_MOST_ROUNDS if self._kept > _FEWEST_KEPT else 1, -1, -1):
            rows, tried = self._new_rows(combinations, found.rows, tried, allowed)
            if rows.shape[0]:
                found = self._extended(found, rows, model)
            if not rounds_left or not combinations.shape[0]:
                break
            best = [self._best(found.rows, costs) for costs in (found.costs, found.wrong_costs)]
            combinations, paired = _pairs([in_base, *best], found.rows.shape[0], paired)
            allowed = self._work
        return found

    def compare(self, rows: Any, model: Model) -> tuple[Array, Array, Comparison]:
        """Where each row's waves start, their sources, and the comparison. All rows need waves."""
        is_wave = self._is_source[rows.indices]
        starts = np.concatenate([[0], is_wave.cumsum()])[rows.indptr[:-1]]
        sources = self._sources[rows.indices[is_wave]]
        blur = self._blur_of(rows)
        return starts, sources, model.compare(starts, sources, rows.data[is_wave], blur)

    def _blur_of(self, rows: Any) -> Array:
        squares = rows.data.real**2 + rows.data.imag**2
        return _summed(rows, squares, ~self._is_source) / 2

    def _harmonics(self) -> Any:
        """The multiples of each base frequency that noise leaves alive, the lowest first."""
        count = len(self._blur)
        multiples = np.arange(1.0, 5 + _HARMONICS // count)
        orders, members = np.nonzero(np.outer(multiples**2, self._blur) < NEGLIGIBLE)
        starts = np.arange(len(members) + 1)
        return sparse.csr_array((multiples[orders], members, starts), (len(members), count))

    def _new_rows(
        self, combinations: Any, known: Any, tried: Array, allowed: float
    ) -> tuple[Any, Array]:
        """The first of these combinations that are new, as far as the work allows, if alive."""
        keys = np.abs((combinations @ (known @ self._probe)).real).round(9)
        keys, firsts = np.unique(np.concatenate([tried, keys]), return_index=True)
        new = np.sort(firsts[firsts >= len(tried)]) - len(tried)
        rows = combinations[new[_work(combinations, known)[new].cumsum() <= allowed]] @ known
        rows.data[np.abs(rows.data) < ROUNDING] = 0
        rows.eliminate_zeros()
        has_waves = _summed(rows, np.ones(rows.nnz), self._is_source) > 0
        return rows[np.flatnonzero(has_waves & (self._blur_of(rows) < NEGLIGIBLE))], keys

    def _extended(self, found: Found, rows: Any, model: Model) -> Found:
        _, sources, comparison = self.compare(rows, model)
        errors = found.errors.copy()
        np.maximum.at(errors, sources, comparison.shares)
        return Found(
            sparse.vstack([found.rows, rows], "csr"),
            np.concatenate([found.costs, comparison.costs]),
            np.concatenate([found.wrong_costs, comparison.wrong_costs]),
            errors,
        )

    def _best(self, rows: Any, costs: Array) -> Array:
        """For each source or wide noise, the cheapest rows that see it, padded with -1."""
        order = np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]
        is_shared = self._is_shared[rows.indices]
        starts = np.concatenate([[0], is_shared.cumsum()])[rows.indptr]
        entries = np.ones(starts[-1], bool), rows.indices[is_shared], starts
        by_column = sparse.csr_array(entries, rows.shape)[order].tocsc()
        starts, ends = by_column.indptr[:-1], by_column.indptr[1:]
        places = starts[self._is_shared, None] + np.arange(self._kept)
        members = np.append(order[by_column.indices], -1)
        return np.asarray(members[np.where(places < ends[self._is_shared, None], places, -1)])


def _summed(rows: Any, entries: Array, weights: Array) -> Array:
    """For each row, the sum of ``entries``, each times the weight of its column."""
    matrix = sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape)
    return np.asarray(matrix @ weights.astype(float))


def _work(combinations: Any, rows: Any) -> Array:
    """How many entries each combination of ``rows`` adds up."""
    return _summed(combinations, np.ones(combinations.nnz), np.diff(rows.indptr))


def _pairs(lists: list[Array], count: int, paired: Array) -> tuple[Any, Array]:
    """New differences and sums of rows that are kept for one column, the best pairs first."""
    members = np.stack(lists, axis=2).reshape(len(lists[0]), -1)
    first, second = np.triu_indices(members.shape[1], 1)
    order = np.argsort(first // len(lists) + second // len(lists), kind="stable")
    ends = np.array([members.T[first[order]].ravel(), members.T[second[order]].ravel()])
    low, high = ends.min(axis=0).astype(np.int64), ends.max(axis=0).astype(np.int64)
    codes = (low << 32 | high)[(low >= 0) & (low < high)]
    known, firsts = np.unique(np.concatenate([paired, codes]), return_index=True)
    codes = codes[np.sort(firsts[firsts >= len(paired)]) - len(paired)]
    columns = np.column_stack([codes >> 32, codes & 2**32 - 1] * 2).ravel()
    entries = np.tile([1.0, -1, 1, 1], len(codes)), columns, 2 * np.arange(2 * len(codes) + 1)
    return sparse.csr_array(entries, (2 * len(codes), count)), known
