"""Operations that a user gives as a one-mode state: the states of a pool, and ``source=``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import strawberryfields as sf
from strawberryfields.program_utils import Command, RegRef

from .formulas import from_parameter, symbols_in
from .history import detached
from .instructions import Instruction
from .pools import Members, check_hbar
from .preparations import STARTS
from .translation import translate


def instruction_of(name: str, operation: Any) -> Instruction:
    """``operation`` on mode 0, if it is a preparation of one mode. Errors call it ``name``."""
    if not isinstance(operation, sf.ops.Preparation):
        raise TypeError(
            f"{name} must be a preparation, such as Qunaught(0.1) or Ket(amplitudes), or a state "
            f"from the bosonic backend, but is of the type {type(operation).__name__}"
        )
    modes = operation.ns or 1
    if isinstance(operation, sf.ops.Ket | sf.ops.DensityMatrix):
        axes = np.ndim(operation.p[0]) // (1 if isinstance(operation, sf.ops.Ket) else 2)
        modes = getattr(operation.p[0], "num_modes", max(axes, 1))
    if modes != 1:
        raise ValueError(
            f"{name} must be a state of one mode, but has {modes}. Keep one with "
            "engine.run(program, modes=[...])"
        )
    check_hbar(name, operation.p, sf.hbar)
    first, *others = translate([Command(operation, [RegRef(0)])])
    if others or first.name not in STARTS:
        raise TypeError(f"{name} is made of several steps. Run them, and give the result's state")
    instruction: Instruction = detached(first)
    return instruction


def members_of(operations: Sequence[Any]) -> tuple[Members, list[Any]]:
    """A pool's states, and the free and measured parameters in them."""
    if not operations:
        raise ValueError("the pool is empty: states must hold at least one state")
    states = [instruction_of(f"state {at} of the pool", each) for at, each in enumerate(operations)]
    if any(state.name == "Pool" for state in states):
        raise TypeError("a pool cannot hold another pool. List all their states in one")
    symbols = sorted(set(symbols_in([each.p for each in operations])), key=str)
    return Members(tuple(states), tuple(from_parameter(symbols))), symbols
