"""The sampler of a program, with its error estimates.

A squeezed state can be drawn as it is, or as a source on the lattice of the state that it stands in
for. The first suits the ancilla of a squeezer, and the second a swap-out. The estimates decide.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from .._program.annotations import Parity
from .._program.instructions import Instruction, UnsupportedOperationError
from .faults import Faults
from .preparing import with_swap_outs
from .sampler import LARGE_ERROR, Sampler
from .steps import Reader
from .syndrome_errors import syndrome_errors

_EXACT = 1e-6  # What detectors reach if every state is drawn as a source.


class Estimated(NamedTuple):
    """With the estimates for one parity and for all. Without parities, both are the general one."""

    sampler: Sampler
    of_one: float
    of_all: float


def best_sampler(
    instructions: Sequence[Instruction],
    parities: Sequence[Parity],
    reader: Reader,
    envelope: bool,
    faults: Faults | None = None,
) -> Estimated:
    """For ``instructions`` that have their sources, and whose ``faults`` may be known."""

    def estimated(circuit: Sequence[Instruction], known: Faults | None) -> Estimated:
        sampler = Sampler(circuit, reader.free, reader.hbar, envelope)
        if parities and sampler.error_estimate:
            # Detectors that cannot be decoded keep the general estimate. The decoder says why.
            with suppress(ValueError):
                known = known or Faults(list(reader.steps(circuit)), parities, reader, envelope)
                return Estimated(sampler, *syndrome_errors(known, sampler))
        return Estimated(sampler, sampler.error_estimate, sampler.error_estimate)

    found, refusals = [], []
    try:
        found.append(estimated(instructions, faults))
    except UnsupportedOperationError as error:
        refusals.append(error)
    # Only detectors gain much, and a Gaussian state that is drawn as it is keeps its true spread.
    if refusals or found[0].of_all > (_EXACT if parities else LARGE_ERROR):
        with suppress(UnsupportedOperationError):
            if swapped := with_swap_outs(instructions, reader):
                found.append(estimated(swapped, None))
    if not found:
        raise refusals[0]
    return min(found, key=lambda each: each.of_all)
