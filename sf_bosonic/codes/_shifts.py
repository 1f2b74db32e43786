"""The odds that a value is an odd number of bins off, if real sources shift it.

A value's shift is normal noise plus whole multiples of the sources' shifts. So its characteristic
function ``phi`` is a product, in which each source has the factor of the state that came. Given the
remainder ``r``, an even or an odd number of bins has the likelihood

    1 + 2 Re sum over h > 0 of (+-1)^h phi(pi h) exp(-i pi h r)

A shift that is wide, as a squeezed state's is, would make all its values random. But they share it,
so each one's part can be inferred from the others' remainders. We do that by belief propagation,
with angles for shifts and von Mises distributions for messages.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array
from .._sampler.faults import Faults
from .._sampler.sources import Source

NARROWEST, WIDEST = 0.02, 0.6
"""Noise widths in bins. Beyond them a bit is certain, or random."""

_UNLIKELY = 1e-7  # The series stops at terms this small, so no likelihood is taken for less.
_HARMONICS = math.ceil(math.sqrt(-2 * math.log(_UNLIKELY)) / (math.pi * NARROWEST)) + 2
_WIDE = 0.35  # A stabiliser's modulus. Below it, 3% of shifts pass half a cell.
_ROUNDS = 8  # Of messages. Each passes what is known one shift further.
_NUMBERS_AT_ONCE = 2**16


class RealShifts:
    """For one of the decoders. "joint" infers every shared shift, and "analog" the wide ones.

    A *link* is a value and a source that shifts it, and an *edge* a value and one coordinate.

    Attributes:
        values: those that real sources shift
    """

    def __init__(self, faults: Faults, decoder: str) -> None:
        wholes = faults.shifts
        links = abs(wholes[:, ::2]) + abs(wholes[:, 1::2])
        counts = np.diff(links.indptr)
        # With the most links first, the values that have a k-th one are the first few.
        self.values = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        self._wholes, links = wholes[self.values], links[self.values].tocoo()
        self._means = faults.means[self.values, None]
        noise = faults.covariance.diagonal()[self.values, None]
        self._variances = np.clip(noise, NARROWEST**2, WIDEST**2)
        self._is_binary = decoder == "binary"
        self._pools = list(faults.pools)
        self._read_states(faults.grids, decoder)
        self._read_links(faults.grids, links.row, links.col)

        edges = self._wholes.tocoo()
        self._edges = edges.row, edges.col, edges.data.astype(np.float32)[:, None]
        places = np.arange(edges.nnz)
        self._by_value, self._by_coordinate = (
            sparse.csr_array((np.ones(edges.nnz, np.float32), (ends, places)), (size, edges.nnz))
            for ends, size in zip((edges.row, edges.col), edges.shape, strict=True)
        )
        self._is_shared = np.bincount(edges.col, minlength=edges.shape[1])[:, None] > 1
        numbers = sparse.csr_array((np.arange(links.nnz), (links.row, links.col)), links.shape)
        self._link_of = numbers[edges.row, edges.col // 2]
        self._by_link = sparse.csr_array((np.ones(edges.nnz, bool), (self._link_of, places)))

    def _read_states(self, grids: list[Any], decoder: str) -> None:
        """Tables with two entries for each state, and each coordinate's entry for state 0."""
        starts: dict[Source, int] = {}
        centres, moduli = [0.0, 0.0], [1.0, 1.0]
        for source in dict.fromkeys(grid for grid in grids if isinstance(grid, Source)):
            starts[source] = len(centres)
            for shape in source.shapes:
                centres += list(shape.centre - np.array(source.halves) / 2)
                moduli += list(np.abs(shape.of_shift(np.eye(2))))
        self._first_entries = np.add.outer([starts.get(g, 0) for g in grids], [0, 1]).reshape(-1, 1)
        self._centres = centres - np.rint(centres)
        self._certainties = _certainty(np.log(np.clip(moduli, 1e-12, 1 - 1e-6))).astype(np.float32)
        limit = {"binary": 0, "analog": _WIDE, "joint": 2}[decoder]
        self._is_inferred = np.array(moduli) < limit

    def _read_links(self, grids: list[Any], values: Array, sources: Array) -> None:
        """A table of factors by harmonic, and each link's column for state 0. Column 0 is 1."""
        multiples = np.column_stack([self._wholes[values, 2 * sources + at] for at in range(2)])
        starts: dict[tuple[Any, ...], int] = {}
        columns, firsts = [np.ones(_HARMONICS, complex)], []
        for source, pair in zip(sources.tolist(), multiples.tolist(), strict=True):
            if (key := (grids[source], *pair)) not in starts:
                starts[key], waves = len(columns), np.outer(np.arange(_HARMONICS), pair) / 2
                columns += [shape.of_shift(waves) for shape in grids[source].shapes]
            firsts.append(starts[key])
        self._factors, self._sources = np.array(columns).T.copy(), sources
        self._first_columns = np.array(firsts)[:, None]
        places = np.arange(len(values)) - np.searchsorted(values, values)
        self._layers = [np.flatnonzero(places == place) for place in range(places.max() + 1)]

    def odds(self, remainders: Array, picks: Array) -> Array:
        """A row for each of ``values``. The arguments have one for every value, and every pool."""
        if self._is_binary:
            remainders = np.zeros((len(remainders), remainders.shape[1] if self._pools else 1))
        size = max(_NUMBERS_AT_ONCE // len(self._sources), 16)
        parts = (slice(start, start + size) for start in range(0, remainders.shape[1], size))
        return np.hstack([self._odds(remainders[self.values, at], picks[:, at]) for at in parts])

    def _odds(self, remainders: Array, picks: Array) -> Array:
        states = np.zeros((len(self._first_entries) // 2, remainders.shape[1]), np.intp)
        states[self._pools] = picks if self._pools else 0
        entries = self._first_entries + 2 * states.repeat(2, axis=0)
        remainders = remainders - self._means - self._wholes @ self._centres[entries]
        columns, variances = self._first_columns + states[self._sources], self._variances
        is_open = self._is_inferred[entries] & self._is_shared
        if is_open.any():
            angles, logs = self._inferred(remainders, self._certainties[entries], is_open)
            _, coordinates, multiples = self._edges
            is_replaced = self._by_link @ is_open[coordinates]
            columns[is_replaced] = 0
            multiples = multiples * is_replaced[self._link_of]
            remainders = remainders - self._by_value @ (multiples * angles) / (2 * math.pi)
            variances = variances - self._by_value @ (multiples**2 * logs) / (2 * math.pi**2)

        sums = np.zeros((2, *remainders.shape))
        for h, term in self._terms(remainders, variances, columns):
            sums[h % 2] += term * ((h % 4 == 1) - (h % 4 == 3)) / h if self._is_binary else term
        if self._is_binary:
            even, odd = 0.5 + np.multiply.outer([2 / math.pi, -2 / math.pi], sums[1])
        else:
            even, odd = 0.5 + sums[0] + sums[1], 0.5 + sums[0] - sums[1]
        return np.asarray(np.maximum(odd, _UNLIKELY) / np.maximum(even, _UNLIKELY))

    def _terms(
        self, remainders: Array, variances: Array, columns: Array
    ) -> Iterator[tuple[int, Array]]:
        """The real parts of the series' terms, until two in a row are negligible."""
        decay, layers = np.exp(-(math.pi**2) * variances), [columns[at] for at in self._layers]
        ratio = np.exp(-1j * math.pi * remainders) * np.sqrt(decay)
        wave, last = np.ones(remainders.shape, complex), 1.0
        for h in count(1):
            wave *= ratio
            ratio *= decay
            term = wave.copy()
            for layer in layers:
                term[: len(layer)] *= self._factors[h].take(layer)
            yield h, term.real
            size = np.abs(term.view(float)).max()
            if max(size, last) < _UNLIKELY or h + 1 == _HARMONICS:
                return
            last = size

    def _inferred(self, remainders: Array, priors: Array, is_open: Array) -> tuple[Array, Array]:
        """For each edge, its shift's angle and the log of its modulus, by all other values."""
        values, coordinates, multiples = self._edges
        turns = (2 * math.pi * remainders).astype(np.float32)
        of_noise = (-2 * math.pi**2 * self._variances).astype(np.float32)
        # A value that has a shift twice cannot tell it from one that is half a cell larger.
        is_sent = is_open[coordinates] & (np.abs(multiples) == 1)
        messages = np.zeros((2, *is_sent.shape), np.float32)
        for done in count():
            totals = np.array([self._by_coordinate @ part for part in messages])
            totals[0] += priors
            x, y = totals[:, coordinates] - messages
            angles = np.arctan2(y, x)
            logs = -np.arcsinh(0.5 / np.sqrt(x * x + y * y + np.float32(1e-24)))
            if done == _ROUNDS:
                break
            own_angles, own_logs = multiples * angles, multiples**2 * logs
            angles = multiples * ((turns - self._by_value @ own_angles)[values] + own_angles)
            logs = (of_noise + self._by_value @ own_logs)[values] - own_logs
            sizes = _certainty(np.clip(logs, -30, -1e-6)) * is_sent
            messages = np.array([sizes * np.cos(angles), sizes * np.sin(angles)])
        # All of a shift's values must put it in the same cell.
        common = np.arctan2(totals[1], totals[0])[coordinates]
        return angles - 2 * math.pi * np.rint((angles - common) / (2 * math.pi)), logs


def _certainty(logs: Array) -> Array:
    """About the von Mises parameter for the log of a first moment; precisely so if it is near 1."""
    return np.asarray(-0.5 / np.sinh(logs))
