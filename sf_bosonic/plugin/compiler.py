"""The "bosonic" compiler: it only checks that every operation can run."""

from __future__ import annotations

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


def checked_copy(program: Any) -> Any:
    """What ``program.compile`` gives with no options, without its slow deep copies."""
    circuit = BosonicCompiler().decompose(program.circuit)
    program.lock()
    compiled = object.__new__(type(program))
    vars(compiled).update(
        vars(program),
        circuit=circuit,
        source=program if program.source is None else program.source,
        run_options=dict(program.run_options),
        backend_options={**program.backend_options, "warn_connected": False},
        _target="bosonic",
        _compile_info=(None, "bosonic"),
    )
    return compiled


def is_ours(operation: Any) -> bool:
    """Whether an operation comes from ``sf_bosonic.ops``."""
    return any(kind.__module__ == "sf_bosonic.ops" for kind in type(operation).__mro__)
