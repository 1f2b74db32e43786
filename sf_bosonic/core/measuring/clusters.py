"""What an operation on some modes has to take into account, and which shots can share it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._arrays import Array
from ..circuit.circuit import Circuit
from .measurement import one_history_each


def cluster(circuit: Circuit, rows: Sequence[int]) -> list[int]:
    """``rows``, and the modes and observations that are correlated with them at any remove."""
    found, modes = np.zeros(len(circuit.offset), bool), 2 * len(circuit.modes)
    new = list(rows)
    while new:
        mask = circuit.correlated(new)
        mask[new] = True
        mask[:modes] = mask[:modes].reshape(-1, 2).any(axis=1).repeat(2)
        new, found = np.flatnonzero(mask & ~found).tolist(), found | mask
    return np.flatnonzero(found).tolist()


def in_one_state(circuit: Circuit, modes: Sequence[int]) -> Iterator[tuple[Array, Circuit]]:
    """Groups of shots in which ``modes`` are alike, conditioned on what bears on them."""
    rows = circuit.rows(modes)
    is_observed = cluster(circuit, rows)[-1] >= 2 * len(circuit.modes)
    if is_observed or np.ptp(circuit.offset[rows], axis=1).any():
        return one_history_each(circuit, modes)
    return iter([(np.arange(circuit.shots), circuit)])
