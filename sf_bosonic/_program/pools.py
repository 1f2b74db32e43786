"""The states of a ``Pool``, and drawing one of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from .formulas import Formula
from .instructions import Instruction


@dataclass(frozen=True, eq=False)
class Members:
    """One-mode preparations. They are one parameter, so that a large pool costs little at each use.

    Attributes:
        leaves: the free and measured parameters in them, whose values follow the pool's weights
    """

    states: tuple[Instruction, ...]
    leaves: tuple[Formula, ...]

    def __repr__(self) -> str:
        return f"<{len(self.states)} states>"

    def state(self, index: int, values: Sequence[Any], hbar: float) -> Instruction:
        """One of the preparations, with ``values`` for the leaves."""
        state, known = self.states[index], dict(zip(self.leaves, values, strict=True))
        check_hbar(f"state {index} of the pool", state.parameters, hbar)
        return state.with_values(formula.evaluate(known.__getitem__) for formula in state.formulas)


def check_hbar(name: str, parameters: Sequence[Any], hbar: float) -> None:
    """Refuse an earlier run's state among ``parameters`` if that run had other units."""
    for each in parameters:
        if hasattr(each, "_as_input") and not math.isclose(each.hbar, hbar):
            raise ValueError(
                f"{name} was made with hbar = {each.hbar:g}, but sf.hbar is {hbar:g}. Make it "
                "again, or set sf.hbar"
            )


def chances_of(weights: Any, count: int) -> Array:
    """A pool's ``weights``, normalised. None gives equal ones."""
    if weights is None:
        return np.full(count, 1 / count)
    weights = checks.real_array("weights", weights)
    if weights.shape != (count,):
        raise ValueError(
            f"weights must have one entry for each of the {count} states, but has the shape "
            f"{weights.shape}"
        )
    if weights.min() < 0:
        raise ValueError(f"weights must not be negative, but one is {weights.min():g}")
    if not weights.any():
        raise ValueError("weights must not all be zero")
    weights = weights / weights.max()
    return np.asarray(weights / weights.sum())


def picked(chances: Array, uniform: Array) -> Array:
    """The index that each uniform variate draws."""
    ends = chances.cumsum()
    return np.asarray(ends.searchsorted(uniform * ends[-1], "right"))
