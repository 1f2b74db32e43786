"""The cubic phase gate ``exp(i g q^3 / 6)``, as phases in the eigenbasis of a truncated q."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from . import frames
from .tensors import Inaccuracy, Tensor, reserve_products

_TAIL = 3.0  # How far a state reaches in phase space past the circle of its highest level.
_GROWTH = 1.3  # The factor by which a cutoff is raised if it turns out too low.
_CLEARANCE = 0.05  # The share of the levels that must stay empty, to show that they are enough.


def bent(tensor: Tensor, strength: float, limits: Limits) -> Tensor:
    """After the gate with ``g = strength`` on the first mode."""
    levels = len(tensor.kets)
    # The gate moves each point of the state's rim by ``g q^2`` in p.
    rim = (2 * math.sqrt(levels) + _TAIL) * np.exp(1j * np.linspace(0, 1.5, 16))
    needed = float(np.abs(rim + 1j * abs(strength) * rim.real**2).max()) ** 2 / 4

    def operator(kets: Array) -> Array:
        return frames.function_of(kets, lambda q: np.exp(1j * strength / 6 * q**3), size)

    while True:
        size = frames.rounded_up(needed, limits)
        reserve_products(limits, size**2 * max(min(tensor.rows.shape), 8))
        noise = EPSILON * math.sqrt(size) * (4 + abs(strength) * levels)
        result = frames.transformed(tensor, operator, noise, limits)
        if len(result.kets) < (1 - _CLEARANCE) * size:
            # Its rounding, and the tail that lies below that, are the same at any tolerance.
            made = result.error.cut - tensor.error.cut + noise
            return replace(result, error=tensor.error.plus(Inaccuracy(fixed=made)))
        needed = _GROWTH * size
