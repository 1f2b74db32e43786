"""The "bosonic" compiler: it only checks that every operation can run."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

from strawberryfields.compilers import Bosonic


class BosonicCompiler(Bosonic):
    """Leaves gates whole, since the backend applies their matrices directly."""

    decompositions: ClassVar[dict[str, Any]] = {}
    _in_order: Sequence[Any] = ()

    @property
    def primitives(self) -> set[str]:
        """The names of the operations that run."""
        from .._program.steps import STEPS

        return set(STEPS)

    def decompose(self, seq: Sequence[Any]) -> list[Any]:
        """The same commands, once each is known to run."""
        from .._program.translation import primitive_commands

        self._in_order = list(primitive_commands(seq))
        return self._in_order

    def compile(self, seq: Sequence[Any], registers: Sequence[Any]) -> Sequence[Any]:
        """``seq``, unless the optimiser that ran in between could have changed its meaning.

        It reorders commands on different modes, which moves samples to before the herald that
        should condition them, and it mishandles measured parameters.
        """
        before = self._in_order or seq
        is_fragile = any(
            command.op.measurement_deps
            or getattr(command.op, "select", None) is not None
            or is_ours(command.op)
            for command in before
        )
        return before if is_fragile else seq


def linked_copy(program: Any) -> Any:
    """A copy that shares the registers and parameters of ``program``, which is then locked."""
    program.lock()
    linked = object.__new__(type(program))
    vars(linked).update(
        vars(program),
        circuit=list(program.circuit),
        source=program if program.source is None else program.source,
        run_options=dict(program.run_options),
        backend_options=dict(program.backend_options),
    )
    return linked


def checked_copy(program: Any) -> Any:
    """What ``program.compile`` gives with no options, without its slow deep copies."""
    circuit = BosonicCompiler().decompose(program.circuit)
    compiled = linked_copy(program)
    compiled.backend_options["warn_connected"] = False
    vars(compiled).update(circuit=circuit, _target="bosonic", _compile_info=(None, "bosonic"))
    if (compiled.target, compiled.compile_info) == ("bosonic", (None, "bosonic")):
        return compiled
    warnings.warn(
        "this Strawberry Fields keeps a program's target elsewhere than 0.23 does. Results are "
        "the same, but each run is slower to start",
        stacklevel=1,  # From one line, so that Python shows it once.
    )
    return program.compile(compiler=BosonicCompiler(), warn_connected=False)


def is_ours(operation: Any) -> bool:
    """Whether an operation comes from ``sf_bosonic.ops``."""
    return any(kind.__module__ == "sf_bosonic.ops" for kind in type(operation).__mro__)
