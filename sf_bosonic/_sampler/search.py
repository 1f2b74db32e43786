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

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array
from .characteristic import NEGLIGIBLE, Comparison, Model
from .readings import ROUNDING
from .starts import harmonics, least_blurred, parity_checks, pauli_columns

# The entries that one round may add up: for any circuit, and for each entry of its base.
_WORK, _WORK_PER_ENTRY = 60_000, 2
_KEPT_IN_ALL, _FEWEST_KEPT, _MOST_KEPT = 400, 2, 12  # The last two are for each source and list.
_MOST_ROUNDS = 5  # A circuit so large that it keeps the fewest gets one.
_SHORTER = 0.1  # The least part of a row's noise whose loss makes it worth another row.
_WIDE = 2.0  # Noise this large blurs an outcome, unless another outcome cancels it.


@dataclass(frozen=True)
class Found:
    """Frequencies, the cost of their largest and largest wrong terms, and each source's error."""

    rows: Any
    costs: Array
    wrong_costs: Array
    errors: Array


class Search:
    """Among the whole combinations of the rows of a base.

    Args:
        bases: for each binning, the base frequencies; no combination mixes two binnings
        count: of the sources, which have the first columns
        noiseless: for the first rows of each base, the odd columns without feed-forward
    """

    def __init__(self, bases: Sequence[Any], count: int, noiseless: list[list[int]]) -> None:
        base = _side_by_side(bases)
        self._sources = np.tile(np.arange(bases[0].shape[1]), len(bases))
        self._is_source = self._sources < count
        # Rows are paired if they share a source, or noise that one of them may cancel in the other.
        self._is_shared = self._is_source.copy()
        self._is_shared[base.indices[np.abs(base.data) > _WIDE]] = True
        self._is_shared[base[np.flatnonzero(~self._has_waves(base))].indices] = True
        seen = np.count_nonzero(np.bincount(base.indices[self._is_shared[base.indices]]))
        self._kept = int(np.clip(_KEPT_IN_ALL / max(seen, 1), _FEWEST_KEPT, _MOST_KEPT))
        self._rounds = _MOST_ROUNDS if self._kept > _FEWEST_KEPT else 1
        self._work = _WORK + _WORK_PER_ENTRY * base.nnz
        self._base = sparse.vstack([base, self._shortened(base)], "csr")
        widen = sparse.eye_array(base.shape[0], self._base.shape[0], format="csr")
        self._checks = _side_by_side([_checks(each, count, noiseless) for each in bases]) @ widen
        self._listed = _side_by_side([least_blurred(each[:, count:]) for each in bases]) @ widen
        self._blur = self._blur_of(self._base)
        # Two frequencies are taken for the same if their products with this are.
        self._probe = np.random.default_rng(0).normal(size=(base.shape[1], 2)) @ [1, 1j]

    def run(self, model: Model) -> Found:
        """Compare ``model`` with the truth wherever the sieve leads."""
        base, count = self._base, self._base.shape[0]
        in_base = self._best(base, self._blur)
        # No source may go unchecked, so these are tried whatever the work.
        required = sparse.vstack([harmonics(self._blur), self._listed], "csr")
        combinations = sparse.vstack([required, self._checks], "csr")
        allowed = self._work + _work(required, base).sum()
        # The base is kept for building on, and is ranked apart from what is found.
        found = Found(base, *np.full((2, count), np.inf), np.zeros(len(model.classes)))
        tried, paired = np.zeros(1), np.zeros(0, np.int64)
        for rounds_left in range(self._rounds, -1, -1):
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

    def _has_waves(self, rows: Any) -> Array:
        return _summed(rows, np.ones(rows.nnz), self._is_source) > 0

    def _shortened(self, base: Any) -> Any:
        """The rows that get less noise by taking away whole multiples of others, once they have.

        Outcomes that share a long history, or a squeezed state, show a lattice only together.
        """
        rows, is_changed = base, np.zeros(base.shape[0], bool)
        for _ in range(self._rounds + 1):
            blur = self._blur_of(rows)
            members = self._best(rows, np.where(blur > ROUNDING, blur, np.inf))
            first, second = np.triu_indices(members.shape[1], 1)
            pairs = members[:, first].astype(np.int64) << 32 | members[:, second]
            pairs = np.unique(pairs[members[:, second] >= 0])
            short, long = pairs >> 32, pairs & 2**32 - 1
            products = rows[short].multiply(rows[long].conj()).tocsr()
            overlaps = _summed(products, products.data.real, ~self._is_source) / 2
            multiples = np.rint(overlaps / blur[short])
            gains = multiples * (2 * overlaps - multiples * blur[short])
            order = np.argsort(-gains, kind="stable")
            order = order[gains[order] > _SHORTER * blur[long[order]]]
            best = order[np.unique(long[order], return_index=True)[1]]
            if not len(best):
                break
            steps = sparse.csr_array((multiples[best], (long[best], short[best])), (len(blur),) * 2)
            rows, is_changed[long[best]] = _pruned(rows - steps @ rows), True
        return rows[np.flatnonzero(is_changed)]

    def _new_rows(
        self, combinations: Any, known: Any, tried: Array, allowed: float
    ) -> tuple[Any, Array]:
        """The first of these combinations that are new, as far as the work allows, if alive."""
        keys = np.abs((combinations @ (known @ self._probe)).real).round(9)
        keys, firsts = np.unique(np.concatenate([tried, keys]), return_index=True)
        new = np.sort(firsts[firsts >= len(tried)]) - len(tried)
        rows = _pruned(
            combinations[new[_work(combinations, known)[new].cumsum() <= allowed]] @ known
        )
        return rows[
            np.flatnonzero(self._has_waves(rows) & (self._blur_of(rows) < NEGLIGIBLE))
        ], keys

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


def _side_by_side(matrices: Sequence[Any]) -> Any:
    return matrices[0] if len(matrices) == 1 else sparse.block_diag(matrices, "csr")


def _checks(base: Any, count: int, noiseless: list[list[int]]) -> Any:
    """Parity checks may span the whole circuit, and then no sieve would reach them."""
    kinds = pauli_columns(base[:, :count]), noiseless
    return sparse.vstack([parity_checks(odd, base.shape[0]) for odd in kinds], "csr")


def _pruned(rows: Any) -> Any:
    rows.data[np.abs(rows.data) < ROUNDING] = 0
    rows.eliminate_zeros()
    return rows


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
