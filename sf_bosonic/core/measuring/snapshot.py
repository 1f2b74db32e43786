"""A finished circuit, conditioned on its last outcomes only as far as read-outs need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..basics.errors import MemoryLimitError
from ..circuit.circuit import Circuit
from ..circuit.view import View
from ..readouts.densities import at_origin, on_line
from ..readouts.methods import series_if_cheaper
from .conditioning import settle
from .methods import is_wide

_RESOLVED = 1e-8  # A series has absolute errors, so a slice this faint is not read from it.


class Snapshot:
    """The state of one shot. Modes are numbered by position."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self._labels = list(circuit.modes)
        self._parts: dict[tuple[int, ...], Circuit] = {}

    @cached_property
    def _whole(self) -> Circuit | None:
        if not self.circuit.observations:
            return self.circuit
        if is_wide(self.circuit):
            return None
        try:
            return self.settled(range(len(self._labels)))
        except MemoryLimitError:
            return None

    def settled(self, positions: Sequence[int]) -> Circuit:
        """The modes at ``positions``, conditioned on every outcome."""
        key = tuple(positions)
        if key not in self._parts:
            part = self.circuit.copy()
            part.keep_modes([self._labels[position] for position in key])
            settle(part)
            self._parts[key] = part
        return self._parts[key]

    def _holding(self, positions: Sequence[int]) -> Circuit:
        if self._whole is not None:
            return self._whole
        if not self.circuit.linked(self.circuit.rows([self._labels[p] for p in positions])):
            return self.circuit
        return self.settled(sorted(positions))

    def view(self, positions: Sequence[int], all_sources: bool = False) -> View:
        """The modes at ``positions``; with ``all_sources``, even the sources they do not see."""
        circuit = self._holding(positions)
        rows = circuit.rows([self._labels[position] for position in positions])
        view = circuit.view(rows, range(len(circuit.held)) if all_sources else None)
        view.warn_of_cancellation()
        return view

    @cached_property
    def summary(self) -> Circuit:
        """A circuit that knows the outcomes' probability and how they magnify errors."""
        return self._whole or self.settled([])

    def error_estimate(self) -> float:
        """Truncation and rounding, with a share for conditioning that is still put off."""
        error = self.summary.error_estimate()
        if self._whole is None:
            error += (
                self.circuit.error_estimate()
                + len(self.circuit.held) * self.circuit.limits.tolerance
            )
        return error

    def marginal(self, position: int, angle: float, points: Array) -> Array:
        """The density of a rotated quadrature."""
        direction = np.array([[math.cos(angle), math.sin(angle)]])
        circuit = self.circuit
        if self._whole is None and [seen.kind for seen in circuit.observations] == ["dyne"]:
            # A slice of the joint density needs no product of sources.
            outcome = circuit.observations[0].values
            assert outcome is not None
            rows = circuit.observed_rows([0]) + circuit.rows([self._labels[position]])
            joint = circuit.view(rows).mapped(np.array([[1, 0, 0], [0, *direction[0]]]))
            series = series_if_cheaper(joint)
            if series:
                total = at_origin(circuit.view(rows[:1]).shifted(-outcome))
                density = total.value * math.exp(total.log_scale)
                if (
                    total.noise < _RESOLVED * total.value
                    and density * float(joint.widths[0]) > _RESOLVED
                ):
                    return np.asarray(series.on_grid(outcome, points)[0] / density)
        return on_line(self.view([position]).mapped(direction), points)
