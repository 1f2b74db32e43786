"""The "bosonic" compiler: it only checks that every operation can run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

from strawberryfields.compilers import Bosonic


class BosonicCompiler(Bosonic):
    """Leaves gates whole, since the backend applies their matrices directly."""

    decompositions: ClassVar[dict[str, Any]] = {}

    @property
    def primitives(self) -> set[str]:
        """The names of the operations that run."""
        from .._program.steps import STEPS

        return set(STEPS)

    def decompose(self, seq: Sequence[Any]) -> list[Any]:
        """The same commands, once each is known to run."""
        from .._program.instructions import primitive_commands

        return list(primitive_commands(seq))
