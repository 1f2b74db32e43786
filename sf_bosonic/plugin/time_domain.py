"""Unrolling time-domain programs. Strawberry Fields' own version drops ``.H`` and ``select``."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy


def append_for_time_bin(program: Any, command: Any, modes: Any, time_bin: int) -> None:
    """Append ``command`` with the parameters of one time bin."""
    values = {name: row[time_bin % program.timebins] for name, row in program.parameters.items()}
    operation = copy.copy(command.op)
    operation.p = _substituted(operation.p, values)
    if hasattr(operation, "select"):
        operation.select = _substituted(operation.select, values)
    program.append(operation, modes)


def _substituted(value: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_substituted(item, values) for item in value]
    if isinstance(value, sympy.Basic):
        return value.xreplace({s: values[s.name] for s in value.free_symbols if s.name in values})
    return value
