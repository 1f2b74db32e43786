"""Modes of a circuit brought into the Fock basis, and put back or measured there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import combined
from ..basics.estimate import Estimate
from ..circuit.circuit import Circuit
from ..circuit.dilation import Dilation
from ..circuit.residue import Residue
from ..sources.finite.amplitudes import Amplitudes
from ..sources.finite.kets import Kets
from ..sources.kinds import Density
from ..sources.mixture import Mixture
from ..sources.source import Source
from .as_kets import exchange, take_alone, take_together
from .clusters import cluster
from .conditioning import settle
from .installing import install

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
        density, dropped = _as_density(self.state)
        self.circuit.offset = self.circuit.offset + self.shift[:, None]
        self.circuit.noise = self.noise
        source = Source(density, self.transfer, self._inherited.plus(dropped))
        exchange(self.circuit, self._sources, source, self.rows[0] // 2)
        return self.circuit

    def measure(self, mode: int, bras: Array) -> Circuit:
        """The circuit once the open ``mode`` is found in the sum of the projectors on ``bras``."""
        circuit, state = self.circuit, self.state.traced(0, bras)
        size = float(np.linalg.norm(state.values))
        total = Estimate(size**2, 0.0, state.error * (size + state.error) + state.dropped)
        density: Density = Mixture.gaussian(np.zeros(2 * self.modes - 2))
        lost = 0.0
        if total.is_resolved and self.modes > 1:
            state = Amplitudes(state.own, state.values / size, state.limits, state.error / size)
            density, lost = _as_density(state.compact().trimmed())
        residue = Residue(
            total, density, self.shift, self.transfer[:, 2:], self.noise, self._inherited, lost
        )
        log_probability = install(circuit, [], self._sources, residue, 0.0, -math.log(4))
        circuit.log_probability = circuit.log_probability + log_probability
        circuit.prepare([mode])
        return circuit


def _as_density(state: Amplitudes) -> tuple[Density, float]:
    if state.own.degree:
        return state.as_kets()
    return Mixture.gaussian(np.zeros(2 * state.own.variables)), state.error + state.dropped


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
