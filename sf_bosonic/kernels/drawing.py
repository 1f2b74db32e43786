"""Drawing points from weights on a periodic grid, for ``_sampler/points.py``, which has the method.

Nodes are drawn by Walker's alias method, which reads one place of a table however large that is.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from .runtime import compiled_if_busy, plain

NOISE = 1.3
"""The width of the normal noise on a node, in steps. It damps the grid's frequency by 3e-15."""
REACH = 9
"""In steps: how far that noise reaches."""
FEWEST = 2 * REACH + 3
"""Nodes along an axis. With fewer, the noise around one would reach past the table's end."""

_BITS = 36  # Of a slot's entry, for the chance of its own node. The others hold its other node.
_LEVELS = 255  # A bound is rounded up to a byte, so that the table stays in the cache.
_STEPS_PER_POINT = 30


class Drawer:
    """Points of several states, whose ``chances`` add up to 1.

    Args:
        weights: for each state and node; some may be negative
        bounds: in the same shape, the largest chance of a rejection within half a step of the node
        rows: for each state, these columns. 0: whether its shift is wrapped into the cell. 1: a
            last factor on its point. 2 and 3: its centre. 4 to 7: the matrix that makes noise on a
            node. 8 to 17: the matrix from (1, shift, noise) to a lattice point, before rounding
    """

    def __init__(self, weights: Array, bounds: Array, chances: Array, rows: Array) -> None:
        if weights.ndim != 3 or bounds.shape != weights.shape or rows.shape != (len(weights), 18):
            raise ValueError(f"shapes {weights.shape}, {bounds.shape} and {rows.shape} do not fit")
        if weights.size >> 63 - _BITS or (rows[:, 0].any() and min(weights.shape[1:]) < FEWEST):
            raise ValueError(f"{weights.shape} nodes are too many or too few")
        shares = (np.maximum(weights, 0) * chances[:, None, None]).ravel()
        kept = shares * (len(shares) / shares.sum())
        others = compiled_if_busy(_aliases, 3 * len(kept))(kept)
        own = np.minimum(np.rint(kept * 2**_BITS), 2**_BITS - 1).astype(np.int64)
        levels = np.ceil(np.minimum(bounds, 1) * _LEVELS).astype(np.uint8).ravel()
        self._tables = others << _BITS | own, plain(weights, float), levels, plain(rows, float)

    def fill(
        self, out: Array, basis: Array, halves: Array, envelope: bool, rng: np.random.Generator
    ) -> Array:
        """Put ``basis @ (point + halves)`` into the columns of ``out``; return the states."""
        if out.ndim != 2 or len(out) != 2 or basis.shape != (2, 2) or halves.shape != (2,):
            raise ValueError(f"shapes {out.shape}, {basis.shape} and {halves.shape} do not fit")
        states, done = np.empty(out.shape[1], np.int64), 0
        while left := len(states) - done:
            tries = left + left // 64 + 2  # Then a second round is seldom needed.
            variates = rng.random((tries, 2)), rng.standard_normal((tries, 4 if envelope else 2))
            done = compiled_if_busy(_draw, _STEPS_PER_POINT * tries)(
                *variates, *self._tables, plain(basis), plain(halves), out, states, done
            )
        return states


def _aliases(kept: Array) -> Array:
    """From shares whose mean is 1 to each slot's chance of its own node; returns its other node."""
    others, light, heavy = np.arange(len(kept)), np.empty(len(kept), np.int64), 0
    count = 0
    for slot in range(len(kept)):
        if kept[slot] < 1:
            light[count] = slot
            count += 1
    while count:
        while heavy < len(kept) and kept[heavy] < 1:
            heavy += 1
        if heavy == len(kept):
            break
        slot = light[count - 1]
        others[slot] = heavy
        kept[heavy] -= 1 - kept[slot]
        if kept[heavy] < 1:
            light[count - 1] = heavy
        else:
            count -= 1
    return others


def _draw(
    uniform: Array,
    normal: Array,
    slots: Array,
    weights: Array,
    levels: Array,
    rows: Array,
    basis: Array,
    halves: Array,
    out: Array,
    states: Array,
    done: int,
) -> int:
    # Each large table is read in a short loop of its own, so that many reads are under way at once.
    nodes = np.empty(len(uniform), np.int64)
    for at in range(len(uniform)):
        place = uniform[at, 0] * len(slots)
        slot = min(int(place), len(slots) - 1)
        other = slots[slot] >> _BITS
        is_own = int((place - slot) * 2.0**_BITS) < slots[slot] - (other << _BITS)
        nodes[at] = other + is_own * (slot - other)
    _, height, width = weights.shape
    down, across, factors = 1 / height, 1 / width, np.empty(2 * REACH + 1)
    shifts, cells = np.empty((len(nodes), 2)), np.empty(len(nodes), np.int64)
    for at in range(len(nodes)):
        line = int((nodes[at] + 0.5) * across)  # Far quicker than dividing whole numbers.
        k = int((line + 0.5) * down)
        u = (line - k * height) * down + rows[k, 4] * normal[at, 0] + rows[k, 5] * normal[at, 1]
        v = (nodes[at] - line * width) * across
        v += rows[k, 6] * normal[at, 0] + rows[k, 7] * normal[at, 1]
        u, v = u - rows[k, 0] * np.rint(u), v - rows[k, 0] * np.rint(v)
        i, j = int(np.rint(u * height * rows[k, 0])), int(np.rint(v * width * rows[k, 0]))
        cells[at] = (k * height + i + height * (i < 0)) * width + j + width * (j < 0)
        nodes[at], shifts[at, 0], shifts[at, 1] = k, u, v
    for at in range(len(nodes)):
        cells[at] = levels[cells[at]]
    for at in range(len(nodes)):
        k, u, v = nodes[at], shifts[at, 0], shifts[at, 1]
        if uniform[at, 1] * _LEVELS < cells[at]:
            # Negative indices count from the end, as the period asks.
            i, j = int(np.rint(u * height)), int(np.rint(v * width))
            for step in range(-REACH, REACH + 1):
                factors[step] = math.exp(-(((j + step - v * width) / NOISE) ** 2) / 2)
            positive = negative = 0.0
            for row in range(i - REACH, i + REACH + 1):
                above = below = 0.0  # Sums of their own, so that rows need not wait for each other.
                for step in range(-REACH, REACH + 1):
                    weight = weights[k, row, j + step] * factors[step]
                    above, below = above + max(weight, 0.0), below - min(weight, 0.0)
                factor = math.exp(-(((row - u * height) / NOISE) ** 2) / 2)
                positive, negative = positive + factor * above, negative + factor * below
            if uniform[at, 1] * positive < negative:
                continue
        x, y = u + rows[k, 2] + halves[0], v + rows[k, 3] + halves[1]
        if normal.shape[1] == 4:  # Add a lattice point under the envelope.
            z, w = normal[at, 2], normal[at, 3]
            n = rows[k, 8] + rows[k, 9] * u + rows[k, 10] * v + rows[k, 11] * z + rows[k, 12] * w
            m = rows[k, 13] + rows[k, 14] * u + rows[k, 15] * v + rows[k, 16] * z + rows[k, 17] * w
            x = rows[k, 1] * (x + np.rint(n - halves[0]))
            y = rows[k, 1] * (y + np.rint(m - halves[1]))
        out[0, done] = basis[0, 0] * x + basis[0, 1] * y
        out[1, done] = basis[1, 0] * x + basis[1, 1] * y
        states[done] = k
        done += 1
        if done == len(states):
            break
    return done
