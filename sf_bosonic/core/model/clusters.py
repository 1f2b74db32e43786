"""What an operation on some modes has to take into account."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .circuit import Circuit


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
