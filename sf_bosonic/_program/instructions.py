"""Programs as plain data, free of registers and symbols."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from strawberryfields.backends.base import NotApplicableError
from strawberryfields.program_utils import CircuitError

from .formulas import Formula, filled, formulas_in


class UnsupportedOperationError(CircuitError, NotApplicableError):  # type: ignore[misc]
    """Both of the errors that Strawberry Fields raises for an operation that cannot run."""

    line: int | None = None
    reason = ""  # For gkp.sample: the message, without the operation and the advice.


@dataclass(frozen=True, eq=False)
class Instruction:
    """One operation. Parameters that are symbolic hold formulas."""

    name: str
    modes: tuple[int, ...]
    parameters: list[Any] = field(default_factory=list)
    dagger: bool = False
    select: Any = None
    dark_counts: Any = None
    tol: float = 1e-6
    line: int | None = field(default=None, repr=False)
    was_drawn: bool = False  # In a replay, ``select`` holds what it drew the first time.

    @cached_property
    def formulas(self) -> list[Formula]:
        """The symbolic parts of the parameters and of ``select``."""
        parts = (
            each for each in (*self.parameters, self.select) if isinstance(each, Formula | list)
        )
        return [formula for part in parts for formula in formulas_in(part)]

    def with_values(self, values: Iterable[Any]) -> Instruction:
        """With these in place of its ``formulas``."""
        parameters, select = filled([self.parameters, self.select], iter(values))
        return replace(self, parameters=parameters, select=select)

    def __str__(self) -> str:
        shown = [_brief(parameter) for parameter in self.parameters]
        if self.select is not None:
            shown.append(f"select={_brief(self.select)}")
        name = {"_Delete": "Del", "_New_modes": "New"}.get(self.name, self.name)
        call = f"{name}({', '.join(shown)})" if shown else name
        modes = ", ".join(f"q[{mode}]" for mode in self.modes[:6]) + ", ..." * (len(self.modes) > 6)
        return f"{call}{'.H' * self.dagger} | {modes}"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return _brief(value.tolist()) if value.size <= 4 else f"<array {value.shape}>"
    if isinstance(value, list):
        return f"[{', '.join(map(_brief, value[:4]))}{', ...' * (len(value) > 4)}]"
    if isinstance(value, float | complex):
        return f"{value:.6g}"
    return str(value) if isinstance(value, Formula | np.generic) else reprlib.repr(value)
