"""The cubic phase gate ``exp(i g q^3 / 6)``, as phases in the eigenbasis of a truncated q."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import EPSILON, real_times
from . import frames, generators
from .tensors import Inaccuracy, Tensor, squares

_TAIL = 3.0  # How far a state reaches in phase space past the circle of its highest level.
_FAINT = 1e-13  # Smaller amplitudes may be the rounding of an earlier gate.
_GROWTH = 1.3  # The factor by which a cutoff is raised if it turns out too low.
_CLEARANCE = 0.05  # The share of the levels that must stay empty, to show that they are enough.


def _half_width(tensor: Tensor, limits: Limits) -> float:
    """The largest ``|q|`` that the first mode reaches. A cubic gate stretches only p."""
    rows = tensor.rows
    size = generators.rounded_up(len(rows) + 8, limits)
    generators.reserve_eigenbasis(size, rows.shape[1], limits)
    places, vectors = generators.eigenbasis(size)
    masses = squares(real_times(vectors[: len(rows)].T, rows))
    return float(np.abs(places[masses > max(limits.tolerance, _FAINT) ** 2]).max())


def bent(tensor: Tensor, strength: float, limits: Limits) -> Tensor:
    """After the gate with ``g = strength`` on the first mode."""
    levels = len(tensor.kets)
    # The gate moves each point of the state's rim by ``g q^2`` in p.
    radius = 2 * math.sqrt(levels) + _TAIL
    qs = np.linspace(0, min(_half_width(tensor, limits), radius), 16)
    needed = float((qs**2 + (np.sqrt(radius**2 - qs**2) + abs(strength) * qs**2) ** 2).max()) / 4

    def operator(kets: Array) -> Array:
        return generators.function_of(kets, lambda q: np.exp(1j * strength / 6 * q**3), size)

    while True:
        size = generators.rounded_up(needed, limits)
        generators.reserve_eigenbasis(size, min(tensor.rows.shape), limits)
        noise = EPSILON * math.sqrt(size) * (4 + abs(strength) * levels)
        result = frames.transformed(tensor, operator, noise, limits)
        if len(result.kets) < (1 - _CLEARANCE) * size:
            # Its rounding, and a tail that lies below that, are the same at any tolerance.
            cut = result.error.cut - tensor.error.cut
            made = (
                Inaccuracy(cut, fixed=noise)
                if noise < limits.tolerance
                else Inaccuracy(fixed=cut + noise)
            )
            return replace(result, error=tensor.error.plus(made))
        needed = _GROWTH * size
