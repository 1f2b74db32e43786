"""From the end of a run to what the user gets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .instructions import Instruction
from .measurements import MEASUREMENTS


def by_mode(
    instructions: Sequence[Instruction], outcomes: Mapping[int, Array], start: int = 0
) -> tuple[dict[int, list[Array]], dict[int, list[Any]]]:
    """The outcomes on each mode from instruction ``start`` on, and all those of ancillas."""
    samples: dict[int, list[Array]] = {}
    ancillae: dict[int, list[Any]] = {}
    for position, values in sorted(outcomes.items()):
        instruction = instructions[position]
        for mode, column in zip(instruction.modes, values.T, strict=True):
            if instruction.name not in MEASUREMENTS:
                ancillae.setdefault(mode, []).append(column if len(column) > 1 else column[0])
            elif position >= start:
                samples.setdefault(mode, []).append(column)
    return samples, ancillae


def last_samples(samples: Mapping[int, Sequence[Array]]) -> Array:
    """Each measured mode's last outcome, with shape (shots, modes)."""
    columns = [samples[mode][-1] for mode in sorted(samples)]
    return np.column_stack(columns) if columns else np.empty((0, 0))
