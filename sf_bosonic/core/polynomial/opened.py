"""Modes of a circuit brought into the Fock basis, and put back or measured there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ..._arrays import Array
from ..basics.accuracy import combined
from ..model.circuit import Circuit
from ..model.clusters import cluster
from ..model.installing import install
from ..model.source import Source
from ..run.conditioning import settle
from .as_kets import exchange, take_alone, take_together
from .dilation import Dilation
from .fock_route import as_density, projected
from .kets import Kets

_WORTH_TRACING = 20_000  # Amplitudes with ancillas, past which one mode's own matrix is smaller.


class Opened(Dilation):
    """The dilation of ``rows`` of a circuit whose shots all have the same offset there."""

    def __init__(self, circuit: Circuit, rows: Sequence[int], slack: float = 0.0) -> None:
        self.circuit, self._sources = circuit, circuit.seen_by(rows)
        self._inherited = combined(circuit.held[index].error for index in self._sources)
        view = circuit.view(range(len(circuit.offset)), self._sources)
        super().__init__(replace(view, full_widths=circuit.widths()), rows, slack)

    def close(self) -> Circuit:
        """The circuit, with ``state`` in it."""
        density, dropped = as_density(self.state)
        self.circuit.offset = self.circuit.offset + self.shift[:, None]
        self.circuit.noise = self.noise
        source = Source(density, self.transfer, self._inherited.plus(dropped))
        exchange(self.circuit, self._sources, source, self.rows[0] // 2)
        return self.circuit

    def measure(self, mode: int, bras: Array, operation: object) -> Circuit:
        """The circuit once the open ``mode`` is found in the sum of the projectors on ``bras``."""
        circuit, residue = self.circuit, projected(self, [bras], self._inherited)
        log_probability = install(circuit, [], self._sources, residue, 0.0, -math.log(4), operation)
        circuit.log_probability = circuit.log_probability + log_probability
        circuit.prepare([mode])
        return circuit


def dilated(circuit: Circuit, rows: Sequence[int]) -> Opened:
    """The dilation of ``rows``, in this circuit or in a copy with other sources."""
    whole, dilation = cluster(circuit, rows), Opened(circuit, rows)
    is_alone = len(whole) == 2
    if dilation.is_possible:
        is_small = dilation.modes == 1 or dilation.size <= _WORTH_TRACING
        if is_small or not is_alone:
            return dilation
    elif not is_alone:
        trial, slack = circuit.copy(), 0.0
        for index in reversed(circuit.seen_by(rows)):
            if not isinstance(circuit.held[index].density, Kets):
                error = take_alone(trial, index)
                if error is None:
                    break
                slack += error
        else:
            dilation = Opened(trial, rows, slack)
            if dilation.is_possible:
                return dilation
    if whole[-1] >= 2 * len(circuit.modes):
        settle(circuit, circuit.linked(whole))
        return dilated(circuit, rows)
    take_together(circuit, whole)
    return Opened(circuit, rows)
