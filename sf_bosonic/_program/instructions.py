"""Programs as plain data, free of registers and shared symbols."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from strawberryfields.backends.base import NotApplicableError
from strawberryfields.program_utils import CircuitError
from strawberryfields.tdm import TDMProgram

from .formulas import Formula, formulas_in, from_parameter


class UnsupportedOperationError(CircuitError, NotApplicableError):  # type: ignore[misc]
    """Both of the errors that Strawberry Fields raises for an operation that cannot run."""

    line: int | None = None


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

    @cached_property
    def formulas(self) -> list[Formula]:
        """The symbolic parts of the parameters and of ``select``."""
        return list(formulas_in([self.parameters, self.select]))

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


def _step_name(kind: type) -> str | None:
    """The known operation that ``kind`` is, or extends without changing what it does."""
    from .steps import STEPS  # That module needs this one first.

    for ancestor in kind.__mro__:
        if ancestor.__module__ in ("strawberryfields.ops", "sf_bosonic.ops"):
            return ancestor.__name__ if ancestor.__name__ in STEPS else None
        if vars(ancestor).keys() & {"_apply", "_decompose"}:
            break
    return None


def primitive_commands(commands: Iterable[Any]) -> Iterator[Any]:
    """``commands``, with graph embeddings and users' own gates decomposed."""
    for command in commands:
        if _step_name(type(command.op)):
            yield command
            continue
        try:
            parts = command.op.decompose(command.reg)
        except NotImplementedError:
            error = UnsupportedOperationError(
                f"The operation {type(command.op).__name__} cannot be used with the compiler "
                f"'bosonic': {command} does not keep the state a sum of Gaussians. Use the 'fock' "
                "backend, or teleport the gate with a resource state (see sf_bosonic.gkp.t_gate)"
            )
            error.line = getattr(command, "line", None)
            raise error from None
        yield from primitive_commands(parts)


def initial_modes(program: Any) -> list[int]:
    """The modes that a program starts with. Unrolling in space adds some to a time-domain one."""
    registers = program.reg_refs if isinstance(program, TDMProgram) else program.init_reg_refs
    return [mode for mode, register in registers.items() if register.active]


def translate(commands: Iterable[Any]) -> list[Instruction]:
    """The instructions for a program's ``circuit``."""
    return [
        Instruction(
            str(_step_name(type(command.op))),
            tuple(register.ind for register in command.reg),
            from_parameter(command.op.p),
            getattr(command.op, "dagger", False),
            from_parameter(getattr(command.op, "select", None)),
            from_parameter(getattr(command.op, "dark_counts", None)),
            getattr(command.op, "tol", 1e-6),
            getattr(command, "line", None),
        )
        for command in primitive_commands(commands)
    ]
