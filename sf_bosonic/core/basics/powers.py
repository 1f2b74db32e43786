"""Fock index sets: every pattern n of photon numbers below a shape whose total is at most a degree.

``|n>`` is the monomial ``y^n / sqrt(n!)`` of a generating function, so these are its powers too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from ..._arrays import Array
from .limits import Limits

_OFTEN_USED = 20_000  # Tables of up to this many numbers are small enough to cache hundreds.
_WORTH_KEEPING = 2_000_000  # Up to this many, a few are cached. Larger ones are rebuilt.


class Powers:
    """The powers in order of degree, so that a lower degree is a prefix. Never modified.

    Attributes:
        table: the powers, with a column for each variable
        degrees: their sums
        edges: degree N is ``edges[N]:edges[N + 1]``
    """

    def __init__(self, shape: tuple[int, ...], degree: int) -> None:
        self.shape, self.degree = shape, degree
        table, degrees = np.zeros((1, 0), np.int32), np.zeros(1, np.int64)
        for length in shape:
            room = np.minimum(degree - degrees + 1, length)
            row = np.repeat(np.arange(len(table)), room)
            power = np.arange(len(row)) - np.repeat(np.cumsum(room) - room, room)
            table = np.column_stack([table[row], power.astype(np.int32)])
            degrees = degrees[row] + power
        order = np.argsort(degrees, kind="stable")
        self.table: Array = np.ascontiguousarray(table[order])
        self.degrees: Array = degrees[order]
        self.edges: Array = np.searchsorted(self.degrees, np.arange(degree + 2))

    def __len__(self) -> int:
        return len(self.table)

    def __reduce__(self) -> tuple[object, ...]:
        return Powers, (self.shape, self.degree)

    @property
    def variables(self) -> int:
        return len(self.shape)

    @cached_property
    def lexical(self) -> Array:
        """The entries in the order of an array's elements, in which read-outs give them."""
        return np.asarray(np.lexsort(self.table.T[::-1]))

    @property
    def patterns(self) -> Array:
        """``table`` in lexical order."""
        return np.asarray(self.table[self.lexical])

    @cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        keys = _keys(self.table)
        order = np.argsort(keys)
        return keys[order], order.astype(np.int32)

    def index(self, table: Array) -> Array:
        """The position of each row of ``table``, or -1."""
        keys, order = self._sorted_keys
        wanted = _keys(table)
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[places] == wanted, order[places], np.int32(-1))

    def paired(self, other: Powers) -> Array:
        """Each row of ``table`` beside each of ``other``'s, in Kronecker order."""
        return np.hstack([self.table.repeat(len(other), 0), np.tile(other.table, (len(self), 1))])

    def boxed(self, rows: Array, limits: Limits) -> Array:
        """``rows`` of coefficients as an array with an axis for each variable, and one for them."""
        limits.reserve(math.prod(self.shape) * len(rows), 48, "Fock coefficients")
        box = np.zeros((*self.shape, len(rows)), complex)
        box[tuple(self.table.T)] = rows.T
        return box

    @cached_property
    def steps(self) -> tuple[Array, Array]:
        """For each variable and entry, the entries one power up and one power down, or -1."""
        up, down = np.full((2, self.variables, len(self)), -1, np.int32)
        for axis, length in enumerate(self.shape):
            # Raising one power keeps the order of the entries that have room for it.
            has_room = (self.table[:, axis] < length - 1) & (self.degrees < self.degree)
            lower = np.flatnonzero(has_room)
            upper = np.flatnonzero(self.table[:, axis])
            up[axis, lower], down[axis, upper] = upper, lower
        return up, down


def _keys(table: Array) -> Array:
    keys: Array = table.astype(np.int64) @ _multipliers(table.shape[1])
    return keys


@lru_cache(maxsize=64)
def _multipliers(count: int) -> Array:
    """A hash in 64 bits: positional digits would overflow with many variables."""
    return np.random.default_rng(0).integers(2**63, size=count)


_often_used = lru_cache(maxsize=256)(Powers)
_worth_keeping = lru_cache(maxsize=6)(Powers)


def _tight(shape: Sequence[int], degree: int | None) -> tuple[tuple[int, ...], int]:
    highest = int(sum(shape)) - len(shape)
    degree = highest if degree is None else min(int(degree), highest)
    return tuple(min(int(length), degree + 1) for length in shape), degree


def count(shape: Sequence[int], degree: int | None = None) -> int:
    """How many powers :func:`powers` would hold."""
    return _count(*_tight(shape, degree))


@lru_cache(maxsize=4096)
def _count(shape: tuple[int, ...], degree: int) -> int:
    if degree == sum(shape) - len(shape):
        return math.prod(shape)
    if min(shape) > degree:
        return math.comb(degree + len(shape), degree)
    ways = np.zeros(degree + 1)
    ways[0] = 1
    for length in shape:
        ways = np.minimum(np.cumsum(ways), 1e290)
        ways[length:] = ways[length:] - ways[:-length]
    return int(ways.sum())


def powers(shape: Sequence[int], degree: int | None, limits: Limits) -> Powers:
    """The powers below ``shape``, by default of any degree."""
    shape, degree = _tight(shape, degree)
    size = _count(shape, degree)
    if size * len(shape) <= _OFTEN_USED:
        return _often_used(shape, degree)
    limits.reserve(size, 100 + 20 * len(shape), "Fock coefficients")
    return (_worth_keeping if size * len(shape) <= _WORTH_KEEPING else Powers)(shape, degree)


def simplex(variables: int, degree: int, limits: Limits) -> Powers:
    """Every power up to ``degree``."""
    return powers([degree + 1] * variables, degree, limits)


def simplex_size(variables: int, degree: int) -> int:
    """How many powers :func:`simplex` would hold."""
    return math.comb(degree + variables, variables)
