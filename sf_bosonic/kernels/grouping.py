"""Finding equal keys: by sorting if they are few, else by a hash table with linear probing."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .runtime import compiled, plain

_SMALL = 60_000  # Up to this NumPy is quick, so nothing is compiled.


def group(keys: Array) -> tuple[Array, Array]:
    """Where each distinct key first occurs, in order; and for each key, the number of its group."""
    if keys.ndim != 1 or keys.dtype != np.int64:
        raise ValueError(f"keys must be a vector of int64, not {keys.dtype} {keys.shape}")
    if len(keys) > _SMALL:
        table = np.full(
            1 << (2 * len(keys)).bit_length(), -1, np.int32 if len(keys) < 2**31 else int
        )
        found: tuple[Array, Array] = compiled(_group)(plain(keys), table)
        return found
    order = np.argsort(keys)
    starts = np.flatnonzero(np.append(True, keys[order[1:]] != keys[order[:-1]]))
    leaders = np.empty(len(keys), np.intp)
    leaders[order] = np.minimum.reduceat(order, starts).repeat(np.diff(starts, append=len(keys)))
    is_first = leaders == np.arange(len(keys))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[leaders]


def _group(keys: Array, table: Array) -> tuple[Array, Array]:
    first, labels = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    mask, count = len(table) - 1, 0
    for index in range(len(keys)):
        slot = (keys[index] >> 17) & mask
        while table[slot] >= 0 and keys[table[slot]] != keys[index]:
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = index
            first[count], labels[index] = index, count
            count += 1
        else:
            labels[index] = labels[table[slot]]
    return first[:count], labels
