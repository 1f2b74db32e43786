"""Finding the frequencies at which the model is furthest from the truth.

The frequencies are the whole combinations of some base frequencies, and the large terms of the
characteristic function are the short vectors of a lattice. We find them as a lattice sieve does:
for each source, keep the frequencies with the largest terms and those with the largest wrong terms,
try their sums and differences, and repeat. Every source gets one round, so the work is linear in
the circuit's size. Those of a small circuit, and those near an outcome that is off the lattice, get
more rounds and keep more frequencies.

A frequency is a sparse complex row. A source's column holds its wave, and any other column the
coefficients of two normal variates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array
from .characteristic import NEGLIGIBLE, Comparison, Model
from .families import quadrature_weights, wrong_terms
from .readings import ROUNDING
from .starts import anticommuting_pairs, harmonics, least_blurred, parity_checks, pauli_columns

# One round may add up this many entries of rows: a fixed number, plus some for each in the base.
_WORK, _WORK_PER_ENTRY = 150_000, 2
# Frequencies that a round keeps for pairing: over all sources, and in each list of one source.
_KEPT_IN_ALL, _FEWEST_KEPT, _MOST_KEPT = 400, 2, 12
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 6  # Of the closer search.
# Every combination is tried in a base of few rows; in a larger one, within some groups of rows.
_FEW_ROWS, _GROUPS, _GROUP_SIZE = 12, 8, 3
_FEW_SOURCES = 24  # Families of terms are listed for a group that sees at most this many.
_SMALL = 100  # With up to this many sources, all of them are searched closely.
_ADRIFT = 0.4  # In half stabilisers, at the highest harmonic that noise leaves alive.
_SHORTER = 0.1  # A row is shortened only if that removes this fraction of its noise's cost.
_WIDE = 2.0  # Noise this large blurs an outcome, unless another outcome cancels it.


@dataclass(frozen=True)
class Found:
    """Frequencies, the cost of their largest and largest wrong terms, and each source's error.

    ``tried`` has a fingerprint of every frequency so far, kept or not.
    """

    rows: Any
    costs: Array
    wrong_costs: Array
    errors: Array
    tried: Array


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
        is_shared = self._is_source.copy()
        is_shared[base.indices[np.abs(base.data) > _WIDE]] = True
        is_shared[base[np.flatnonzero(~_meets(base, self._is_source))].indices] = True
        self._is_shared = is_shared & (np.bincount(base.indices, minlength=len(is_shared)) > 0)
        self._work = _WORK + _WORK_PER_ENTRY * base.nnz
        self._base = sparse.vstack([base, self._shortened(base)], "csr")
        widen = sparse.eye_array(base.shape[0], self._base.shape[0], format="csr")
        self._checks = _side_by_side([_checks(each, count, noiseless) for each in bases]) @ widen
        self._blur = self._blur_of(self._base)
        noise = base[:, np.flatnonzero(~self._is_source)]
        self._grouped = self._groups(bases, base)
        self._listed = [least_blurred(noise, group) @ widen for group in self._grouped]
        self._rounds = self._planned()
        # Two frequencies are taken for the same if their products with this are.
        self._probe = np.random.default_rng(0).normal(size=(base.shape[1], 2)) @ [1, 1j]

    def _drifts(self, rows: Any) -> Array:
        """For each entry, how far its wave leaves the lattice before noise damps the harmonics."""
        highest = np.sqrt(np.maximum(NEGLIGIBLE / 2 / self._blur_of(rows), 1))
        gaps = np.abs(2 * rows.data - np.rint(2 * rows.data)) * self._is_source[rows.indices]
        return np.asarray(gaps * highest.repeat(np.diff(rows.indptr)))

    def _groups(self, bases: Sequence[Any], base: Any) -> list[Array]:
        """Rows whose combinations are all tried: a whole small base, or those around the worst."""
        sizes = [each.shape[0] for each in bases]
        if max(sizes) <= _FEW_ROWS:
            return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        drifts, groups = self._drifts(base), set()
        order = np.flatnonzero(drifts > _ADRIFT)
        order = order[np.argsort(-drifts[order], kind="stable")]
        worst = dict.fromkeys((np.searchsorted(base.indptr, order, "right") - 1).tolist())
        for row in list(worst)[:_GROUPS]:
            shared = _summed(base, np.abs(base.data), np.abs(base[[row]].toarray()[0]))
            nearness = shared / np.sqrt(self._blur[: len(shared)])
            nearest = np.argsort(-nearness, kind="stable")[:_GROUP_SIZE]
            groups.add(tuple(sorted({row, *nearest[nearness[nearest] > 0].tolist()})))
        return [np.array(group) for group in sorted(groups)]

    def _planned(self) -> list[tuple[Array, int]]:
        """For each round, the columns whose rows are paired, and how many each list keeps."""
        base, is_close, rounds = self._base, self._is_shared, []
        if is_close.sum() > _SMALL:
            rounds.append((is_close, _FEWEST_KEPT))
            is_close = np.zeros(len(is_close), bool)
            is_close[base.indices[self._drifts(base) > _ADRIFT]] = True
            is_close[base[np.flatnonzero(_meets(base, is_close))].indices] = True
            is_close &= self._is_shared
        if not is_close.any():
            return rounds
        kept = int(np.clip(_KEPT_IN_ALL / is_close.sum(), _FEWEST_KEPT + 1, _MOST_KEPT))
        return rounds + [(is_close, kept)] * min(max(kept - 1, _FEWEST_ROUNDS), _MOST_ROUNDS)

    def run(self, model: Model) -> Found:
        """Compare ``model`` with the truth wherever the sieve leads."""
        base, unranked = self._base, np.full(self._base.shape[0], np.inf)
        # The base is kept for building on, and is ranked apart from what is found.
        found = Found(base, unranked, unranked, np.zeros(len(model.classes)), np.zeros(1))
        # No source may go unchecked, so these are tried whatever the work.
        is_adrift = _summed(base, self._drifts(base) > _ADRIFT, self._is_source) > 0
        required = sparse.vstack([harmonics(self._blur, is_adrift), *self._listed], "csr")
        allowed = self._work + _work(required, base).sum()
        found = self._extended(
            found, sparse.vstack([required, self._checks], "csr"), allowed, model
        )
        paired = np.zeros(0, np.int64)
        for columns, kept in self._rounds:
            rankings = (
                (base, self._blur),
                (found.rows, found.costs),
                (found.rows, found.wrong_costs),
            )
            lists = [_best(rows, costs, columns, kept) for rows, costs in rankings]
            ends = _pairs(lists)
            if kept > _FEWEST_KEPT:
                ends = np.hstack([self._conflicts(found, columns), ends])
            combinations, paired = _sums_and_differences(ends, found.rows.shape[0], paired)
            if combinations.shape[0]:
                found = self._extended(found, combinations, self._work, model)
        return found

    def family_errors(self, model: Model) -> Array:
        """Each source's error from the families of wrong terms, alone and added up."""
        errors = np.zeros(len(model.classes))
        for group in self._grouped:
            base = self._base[group]
            columns = np.unique(base.indices[self._is_source[base.indices]])
            if not 0 < len(columns) <= _FEW_SOURCES:
                continue
            waves, noise = base[:, columns].toarray(), base[:, np.flatnonzero(~self._is_source)]
            terms = wrong_terms(waves, noise, self._sources[columns], model)
            rows = _pruned(sparse.csr_array(terms.multiples) @ base)
            # Terms at the same frequency are all in its difference, so it counts once.
            new = _first_new(np.abs((rows @ self._probe).real).round(9), np.zeros(1))
            new = new[_meets(rows, self._is_source)[new]]
            if not len(new):
                continue
            comparison = self.compare(rows[new], model)
            np.maximum.at(errors, comparison.sources, comparison.shares)
            weights = quadrature_weights(
                comparison.differences, terms.families[new], terms.effects[new]
            )
            shares = comparison.shares * weights.repeat(comparison.counts)
            errors = np.maximum(errors, np.bincount(comparison.sources, shares, len(errors)))
        return errors

    def _conflicts(self, found: Found, columns: Array) -> Array:
        """Pairs of large terms that meet ``columns``, and whose signs cannot all be right."""
        large = np.flatnonzero(_meets(found.rows, columns) & (found.costs < NEGLIGIBLE / 2))
        large = large[np.argsort(found.costs[large], kind="stable")]
        return np.asarray(
            large[anticommuting_pairs(found.rows[large][:, np.flatnonzero(self._is_source)])]
        )

    def compare(self, rows: Any, model: Model) -> Comparison:
        """``model`` and the truth at the frequencies ``rows``, each of which must have a wave."""
        is_wave = self._is_source[rows.indices]
        starts = np.concatenate([[0], is_wave.cumsum()])[rows.indptr[:-1]]
        sources = self._sources[rows.indices[is_wave]]
        return model.compare(starts, sources, rows.data[is_wave], self._blur_of(rows))

    def _blur_of(self, rows: Any) -> Array:
        squares = rows.data.real**2 + rows.data.imag**2
        return _summed(rows, squares, ~self._is_source) / 2

    def _shortened(self, base: Any) -> Any:
        """New rows with less noise, made by subtracting whole multiples of one row from another.

        Outcomes that share a long history, or a squeezed state, show a lattice only together.
        """
        rows, is_changed = base, np.zeros(base.shape[0], bool)
        is_small = self._is_shared.sum() <= _SMALL
        kept = _MOST_KEPT if is_small else _FEWEST_KEPT + 1
        for _ in range(_MOST_ROUNDS):
            blur = self._blur_of(rows)
            members = _best(rows, np.where(blur > ROUNDING, blur, np.inf), self._is_shared, kept)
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

    def _extended(self, found: Found, combinations: Any, allowed: float, model: Model) -> Found:
        """With the new ones of these combinations of its rows, in order, while work is allowed."""
        known, tried = found.rows, found.tried
        prints = np.abs((combinations @ (known @ self._probe)).real).round(9)
        new = _first_new(prints, tried)
        new = new[_work(combinations, known)[new].cumsum() <= allowed]
        tried = np.concatenate([tried, prints[new]])
        rows = _pruned(combinations[new] @ known)
        rows = rows[
            np.flatnonzero(_meets(rows, self._is_source) & (self._blur_of(rows) < NEGLIGIBLE))
        ]
        if not rows.shape[0]:
            return replace(found, tried=tried)
        comparison = self.compare(rows, model)
        errors = found.errors.copy()
        np.maximum.at(errors, comparison.sources, comparison.shares)
        return Found(
            sparse.vstack([known, rows], "csr"),
            np.concatenate([found.costs, comparison.costs]),
            np.concatenate([found.wrong_costs, comparison.wrong_costs]),
            errors,
            tried,
        )


def _first_new(keys: Array, known: Array) -> Array:
    """The places, in order, at which keys that are not ``known`` first occur."""
    firsts = np.unique(np.concatenate([known, keys]), return_index=True)[1]
    return np.asarray(np.sort(firsts[firsts >= len(known)]) - len(known))


def _best(rows: Any, costs: Array, is_wanted: Array, kept: int) -> Array:
    """For each wanted column, the cheapest rows with an entry in it, padded with -1."""
    order = np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]
    is_in = is_wanted[rows.indices]
    starts = np.concatenate([[0], is_in.cumsum()])[rows.indptr]
    entries = np.ones(starts[-1], bool), rows.indices[is_in], starts
    by_column = sparse.csr_array(entries, rows.shape)[order].tocsc()
    starts, ends = by_column.indptr[:-1], by_column.indptr[1:]
    places = starts[is_wanted, None] + np.arange(kept)
    members = np.append(order[by_column.indices], -1)
    return np.asarray(members[np.where(places < ends[is_wanted, None], places, -1)])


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


def _meets(rows: Any, is_wanted: Array) -> Array:
    """Whether each row has an entry in a wanted column."""
    return _summed(rows, np.ones(rows.nnz), is_wanted) > 0


def _work(combinations: Any, rows: Any) -> Array:
    """How many entries each combination of ``rows`` adds up."""
    return _summed(combinations, np.ones(combinations.nnz), np.diff(rows.indptr))


def _pairs(lists: list[Array]) -> Array:
    """Rows that are kept for the same column, the best pairs first: shape (2, pairs)."""
    members = np.stack(lists, axis=2).reshape(len(lists[0]), -1)
    first, second = np.triu_indices(members.shape[1], 1)
    order = np.argsort(first // len(lists) + second // len(lists), kind="stable")
    return np.array([members.T[first[order]].ravel(), members.T[second[order]].ravel()])


def _sums_and_differences(ends: Array, count: int, paired: Array) -> tuple[Any, Array]:
    """Of the pairs ``ends`` that are not in ``paired`` yet; and ``paired`` with them."""
    low, high = ends.min(axis=0).astype(np.int64), ends.max(axis=0).astype(np.int64)
    codes = (low << 32 | high)[(low >= 0) & (low < high)]
    codes = codes[_first_new(codes, paired)]
    columns = np.column_stack([codes >> 32, codes & 2**32 - 1] * 2).ravel()
    entries = np.tile([1.0, -1, 1, 1], len(codes)), columns, 2 * np.arange(2 * len(codes) + 1)
    return sparse.csr_array(entries, (2 * len(codes), count)), np.concatenate([paired, codes])
