"""A program with free parameters, checked once and then run for many values."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import strawberryfields as sf
from strawberryfields.parameters import ParameterError
from strawberryfields.tdm import TDMProgram

from .._program.history import History
from .._program.instructions import Instruction
from .._program.measurements import MEASUREMENTS
from .._program.runs import Run
from .._program.settings import Options, Settings
from .._program.translation import initial_modes, translate
from ..core.basics import checks
from ..core.run.snapshot import Snapshot
from ..state import BosonicState
from ._expressions import names_in


class BadParameterError(ParameterError, ValueError):  # type: ignore[misc]
    """Both what Strawberry Fields raises for such a parameter, and what other arguments do."""


class Problem:
    """The program as plain data, with the ``sf.hbar`` of this moment.

    Attributes:
        names: the free parameters, in the order in which the program declared them
    """

    def __init__(self, program: Any, backend_options: Mapping[str, Any] | None) -> None:
        if not isinstance(program, sf.Program) or isinstance(program, TDMProgram):
            raise TypeError(f"program must be a Program with no time bins, but is {program!r}")
        self.instructions, self.modes = translate(program.circuit), initial_modes(program)
        self._options, self._hbar = Options.parse(backend_options or {}), sf.hbar
        self.settings = Settings(self._options, self._hbar, None)
        for instruction in self.instructions:
            _refuse_sampling(instruction)
        self._used = names_in([[each.parameters, each.select] for each in self.instructions])
        self.names = list(dict.fromkeys([*program.free_params, *self._used]))
        # The value of an earlier run is not used, so that a parameter left out is an error.
        self._defaults = {
            name: symbol.default
            for name, symbol in program.free_params.items()
            if symbol.default is not None
        }

    def by_name(self, argument: str, given: object) -> dict[str, Any]:
        """A mapping whose keys are free parameters or their names."""
        if not isinstance(given, Mapping):
            raise TypeError(f"{argument} must be a dict with parameters as keys, but is {given!r}")
        named = {getattr(key, "name", key): value for key, value in given.items()}
        for name in named:
            if name not in self.names:
                close = difflib.get_close_matches(str(name), self.names, 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"It has {self.names}"
                raise BadParameterError(
                    f"{argument} has the unknown parameter {name!r}, which is not a free parameter "
                    f"of the program. {hint}"
                )
        return {name: named[name] for name in self.names if name in named}

    def bound(self, values: object, searched: Iterable[str] = ()) -> dict[str, float]:
        """``values`` and the defaults, which with ``searched`` must cover the program."""
        given, others = self._defaults | self.by_name("values", values), set(searched)
        missing = [name for name in self._used if name not in given and name not in others]
        if missing:
            raise BadParameterError(
                f"unbound parameter {', '.join(map(repr, missing))}: give each free parameter in "
                + ("bounds, or fix it in values" if others else "values")
            )
        return {
            name: checks.real(f"the value of {name!r}", given[name])
            for name in self.names
            if name in given and name not in others
        }

    def snapshot(
        self, instructions: Sequence[Instruction], values: Mapping[str, float]
    ) -> Snapshot:
        """What ``instructions`` make of vacuum."""
        self.settings.limits.reserve(len(self.modes) ** 2, 96, "covariances")
        run = Run(instructions, self.settings, values, {})
        (ending,) = run.endings(History(self.modes))
        return run.snapshot(ending, 0)

    def run(self, values: Mapping[str, float]) -> BosonicState:
        """The state that an engine would return."""
        snapshot = self.snapshot(self.instructions, values)
        return BosonicState._of_run(snapshot, self._hbar, self._options)


def _refuse_sampling(instruction: Instruction) -> None:
    if instruction.name in MEASUREMENTS and instruction.select is None:
        cure = "Give it select=, or leave it out to average over its outcomes"
    elif instruction.name == "Pool":
        raise ValueError(
            f"{instruction} draws a state, which would make the objective random. Prepare one state"
        )
    elif instruction.name == "MSgate" and not instruction.parameters[-1]:
        cure = "Give it avg=True"
    else:
        return
    raise ValueError(
        f"{instruction} is a sampled measurement, which would make the objective random. {cure}"
    )
