"""Pointing to the sampler from the exact engine, which never switches to it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from .._program.instructions import Instruction
from ..core.basics.errors import MemoryLimitError


@contextmanager
def offered_when_too_large(
    instructions: Sequence[Instruction], free: Mapping[str, Any], hbar: float
) -> Iterator[None]:
    """Add to a refusal for size that ``gkp.sample`` runs these instructions, if it does."""
    try:
        yield
    except MemoryLimitError as error:
        from .sampler import applies  # Other runs need not pay for this import.

        if applies(instructions, free, hbar):
            error.args = (
                f"{error} If you need only the outcomes modulo the GKP lattice, "
                "sf_bosonic.gkp.sample(program, shots) draws them at classical cost.",
            )
        raise
