"""Drawing a real source's points, for all of its states in one pass.

A tabulated shift is a node of an even grid plus a little normal noise. The nodes' weights come from
the Fourier coefficients divided by those of that noise, so the sum has exactly the true density.
Where that density has a zero, some weights are negative. Nodes are drawn from the positive ones,
and a draw is then rejected with the chance that the negative ones take away at its place.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft
from scipy.linalg import circulant

from .._arrays import Array
from ..core.basics.limits import Limits
from .lottery import Lottery
from .shapes import EXACT, Shape, TabulatedShape, orders_of
from .sources import Source

_NOISE = 1.08  # In steps of the grid. It damps the grid's own frequency by 1e-10.
_AROUND = np.arange(-7, 8)  # The nodes whose noise reaches a point.
_UNSEEN = 1e-14  # A node's weight that is left out.

_kept: WeakKeyDictionary[Source, Points] = WeakKeyDictionary()


def points_of(source: Source) -> Points:
    """Equal sources share their tables for as long as one of them lives."""
    if source not in _kept:
        _kept[source] = Points(source)
    return _kept[source]


class Points:
    """The tables of one source."""

    def __init__(self, source: Source) -> None:
        shapes, self._basis = source.shapes, source.basis
        is_tabulated = np.array([isinstance(shape, TabulatedShape) for shape in shapes])
        self._weights = _node_weights(shapes)
        self._sizes = np.array(self._weights.shape[1:])[:, None]
        self._bounds = _rejection_bounds(self._weights)
        weights = self._weights * source.chances[:, None, None]
        states, *nodes = np.nonzero((self._weights > _UNSEEN) & (weights > 0))
        self._lottery = Lottery(weights[states, nodes[0], nodes[1]])
        self._nodes = np.column_stack([*(nodes / self._sizes), states])

        noise = np.diag(_NOISE / self._sizes[:, 0])
        widths = np.where(is_tabulated[:, None, None], noise, [shape.width for shape in shapes])
        self._widths = _by_state([[*width.T] for width in widths])
        self._is_tabulated = _by_state(is_tabulated * 1.0)
        self._centres = _by_state([shape.centre for shape in shapes])
        self._shrinking = _by_state([shape.shrinking for shape in shapes])
        # From (1, u, z) to the lattice point, before it is rounded.
        self._envelopes = _by_state(
            [[s.mean - s.centre, *(s.slope - np.eye(2)).T, *s.spread.T] for s in shapes]
        )

    def draw(
        self, count: int, shift: Array, envelope: bool, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Points in the class ``shift``, of shape (2, count), and the index of each one's state."""
        u, states = self._shifts(count, rng)
        u -= _of(self._is_tabulated, states) * np.rint(u)
        halves = shift[:, None] / 2
        points = u + _of(self._centres, states) + halves
        if envelope:
            constant, *columns = _of(self._envelopes, states)
            target = constant - halves + columns[0] * u[0]
            for column, factor in zip(
                columns[1:], (u[1], *rng.standard_normal((2, count))), strict=True
            ):
                target += column * factor
            points += np.rint(target, out=target)
            points *= _of(self._shrinking, states)
        return self._basis @ points, states

    def _shifts(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        nodes = self._nodes.take(self._lottery.draw(count, rng), axis=0).T
        states, noise = nodes[2].astype(np.intp), rng.standard_normal((2, count))
        first, second = _of(self._widths, states)
        u = first * noise[0] + second * noise[1] + nodes[:2]
        if self._bounds is not None:
            rejected = self._rejected(u, states, rng.random(count))
            if len(rejected):
                u[:, rejected], states[rejected] = self._shifts(len(rejected), rng)
        return u, states

    def _rejected(self, u: Array, states: Array, uniform: Array) -> Array:
        assert self._bounds is not None
        places = u * self._sizes
        nearest = np.rint(places).astype(np.intp)
        rows, columns = nearest % self._sizes
        (unsure,) = (uniform < self._bounds[states, rows, columns]).nonzero()
        if not len(unsure):
            return unsure
        nodes = nearest[:, unsure, None] + _AROUND
        first, second = np.exp(-(((nodes - places[:, unsure, None]) / _NOISE) ** 2) / 2)
        rows, columns = nodes % self._sizes[..., None]
        weights = self._weights[states[unsure, None, None], rows[:, :, None], columns[:, None]]
        total, positive = (
            (first[:, None] @ each @ second[..., None]).ravel()
            for each in (weights, np.maximum(weights, 0))
        )
        return np.asarray(unsure[uniform[unsure] * positive < positive - total])


def _by_state(rows: Sequence[object] | Array) -> Array:
    """With the states on the last axis, which has length 1 if they are all alike."""
    table = np.moveaxis(np.array(rows, float), 0, -1)
    return np.ascontiguousarray(table[..., :1] if (table == table[..., :1]).all() else table)


def _of(table: Array, states: Array) -> Array:
    return table if table.shape[-1] == 1 else table.take(states, axis=-1)


def _node_weights(shapes: Sequence[Shape]) -> Array:
    """For each state and node. A state with a normal shift has all its weight at the centre."""
    tables = {
        at: each.coefficients for at, each in enumerate(shapes) if isinstance(each, TabulatedShape)
    }
    sizes = [_nodes_needed(list(tables.values()), axis) for axis in range(2)]
    Limits().reserve(len(shapes) * math.prod(sizes), 100, "weights of shifts")
    weights = np.zeros((len(shapes), *sizes))
    weights[:, 0, 0] = 1
    for state, coefficients in tables.items():
        a, b = orders_of(coefficients)
        blur = 2 * (math.pi * _NOISE) ** 2 * np.add.outer((a / sizes[0]) ** 2, (b / sizes[1]) ** 2)
        padded = np.zeros(sizes, complex)
        padded[np.ix_(a, b)] = coefficients * np.exp(blur)
        weights[state] = fft.fft2(padded, norm="forward").real
    return weights


def _nodes_needed(tables: Sequence[Array], axis: int) -> int:
    """The fewest along ``axis`` that make the copies of the spectrum negligible."""
    if not tables:
        return 1
    norms = np.zeros(max(table.shape[axis] for table in tables) // 2 + 1)
    for table in tables:
        own = np.linalg.norm(table, axis=1 - axis)[table.shape[axis] // 2 :]
        norms[: len(own)] = np.maximum(norms[: len(own)], own)
    count, orders = max(2 * len(norms), len(_AROUND)), np.arange(len(norms))
    while True:
        # Harmonic m has a copy at count - m, which the noise damps by this much more.
        copies = norms * np.exp(-2 * (math.pi * _NOISE) ** 2 * (1 - 2 * orders / count))
        if np.linalg.norm(copies) < EXACT / 2:
            return count
        count += 1


def _rejection_bounds(weights: Array) -> Array | None:
    """The largest chance of a rejection within half a step of each node; None if there is none."""
    negative = np.maximum(-weights, 0)
    if negative.sum(axis=(1, 2)).max() < EXACT / 10:
        return None

    def blurred(table: Array, extra: float) -> Array:
        factors = np.exp(-((np.maximum(np.abs(_AROUND) + extra, 0) / _NOISE) ** 2) / 2)
        first, second = (
            circulant(np.bincount(_AROUND % size, factors, size)) for size in table.shape[1:]
        )
        return np.asarray(first @ table @ second)

    most, least = blurred(negative, -0.5), blurred(np.maximum(weights, 0), 0.5)
    return np.asarray(most / np.maximum(np.maximum(least, most), 1e-300), np.float32)
