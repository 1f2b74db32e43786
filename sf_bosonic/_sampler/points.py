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
from ..kernels.drawing import FEWEST, NOISE, REACH, Drawer
from .shapes import EXACT, Shape, TabulatedShape, orders_of
from .sources import Source

_MOST_NEGATIVE = 0.005  # Deciding on a rejection takes ten times as long as a draw.

_drawers: WeakKeyDictionary[Source, Drawer] = WeakKeyDictionary()


def drawer_of(source: Source) -> Drawer:
    """Equal sources share their tables for as long as one of them lives."""
    if (drawer := _drawers.get(source)) is None:
        weights = _node_weights(source.shapes, _sizes(source))
        rows = np.array([_row(shape, weights.shape[1:]) for shape in source.shapes])
        drawer = Drawer(weights, _rejection_bounds(weights), source.chances, rows)
        _drawers[source] = drawer
    return drawer


def _row(shape: Shape, sizes: Sequence[int]) -> list[float]:
    is_tabulated = isinstance(shape, TabulatedShape)
    noise = np.diag(NOISE / np.array(sizes)) if is_tabulated else shape.width
    lattice = np.column_stack([shape.mean - shape.centre, shape.slope - np.eye(2), shape.spread])
    return [is_tabulated, shape.shrinking, *shape.centre, *noise.flat, *lattice.flat]


def _sizes(source: Source) -> list[int]:
    """Nodes along each axis: enough for the spectra, and more while rejections would be slow."""
    tables = [each.coefficients for each in source.shapes if isinstance(each, TabulatedShape)]
    sizes = [_nodes_needed(tables, axis) for axis in range(2)]
    shares, shapes, _ = zip(*source.checked, strict=True)

    def negative(trial: list[int]) -> float:
        return float(np.maximum(-_node_weights(shapes, trial), 0).sum(axis=(1, 2)) @ shares)

    while negative(sizes) > _MOST_NEGATIVE:
        first, second = sizes
        sizes = min([first * 3 // 2, second], [first, second * 3 // 2], key=negative)
    return sizes


def _node_weights(shapes: Sequence[Shape], sizes: Sequence[int]) -> Array:
    """For each state and node. A state with a normal shift has all its weight at the centre."""
    tables = {
        at: each.coefficients for at, each in enumerate(shapes) if isinstance(each, TabulatedShape)
    }
    Limits().reserve(len(shapes) * math.prod(sizes), 100, "weights of shifts")
    weights = np.zeros((len(shapes), *sizes))
    weights[:, 0, 0] = 1
    for state, coefficients in tables.items():
        a, b = orders_of(coefficients)
        blur = 2 * (math.pi * NOISE) ** 2 * np.add.outer((a / sizes[0]) ** 2, (b / sizes[1]) ** 2)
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
    count, orders = max(2 * len(norms), FEWEST), np.arange(len(norms))
    while True:
        # Harmonic m has a copy at count - m, which the noise damps by this much more.
        copies = norms * np.exp(-2 * (math.pi * NOISE) ** 2 * (1 - 2 * orders / count))
        if np.linalg.norm(copies) < EXACT / 2:
            return count
        count += 1


def _rejection_bounds(weights: Array) -> Array:
    """The largest chance of a rejection within half a step of each node."""
    negative, around = np.maximum(-weights, 0), np.arange(-REACH, REACH + 1)

    def blurred(table: Array, extra: float) -> Array:
        factors = np.exp(-((np.maximum(np.abs(around) + extra, 0) / NOISE) ** 2) / 2)
        first, second = (
            circulant(np.bincount(around % size, factors, size)) for size in table.shape[1:]
        )
        return np.asarray(first @ table @ second)

    most, least = blurred(negative, -0.5), blurred(np.maximum(weights, 0), 0.5)
    most[most < EXACT / 100 / math.prod(weights.shape[1:])] = 0
    return np.asarray(most / np.maximum(np.maximum(least, most), 1e-300))
