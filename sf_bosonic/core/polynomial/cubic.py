"""The cubic phase gate ``exp(i g (x - c)^3 / 6)`` on one mode's kets, on a grid of positions.

It bends the state along the parabola ``p = g (x - c)^2``. The result is expanded in the displaced
and squeezed number states that fit it: about ``|g| h^3 / 6`` of them, for a half-width h in x.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._arrays import Array
from . import positions
from .amplitudes import BYTES_EACH, NOUN, Amplitudes

# The cutoff grows as h^3, so this gate may truncate with _SLACK times the usual error, up to a cap.
_SLACK, _SLACK_UP_TO = 1_000, 1e-8
_EDGE = 8  # Ending the grid abruptly adds high momenta, so it gets only 1 / _EDGE of the error.
_CORNERS = 1.7  # A parabola needs this many times the levels of the ellipse in its bounding box.


class Bent(NamedTuple):
    """The mode's quadratures are now ``centre + (stretch x, p / stretch)``; c is ``centre[0]``."""

    state: Amplitudes
    centre: Array
    stretch: float


def _span(points: Array, values: Array, allowed: float) -> tuple[float, float]:
    """The centre and half-width of the interval outside which ``values`` have norm ``allowed``."""
    masses = (values.real**2 + values.imag**2).sum(axis=1) * (points[1] - points[0])
    first, last = (
        int(np.argmax(np.cumsum(from_end) > allowed**2 / 2)) for from_end in (masses, masses[::-1])
    )
    low, high = points[max(first - 1, 0)], points[min(len(points) - last, len(points) - 1)]
    return float(high + low) / 2, float(high - low) / 2


def bent(state: Amplitudes, mode: int, strength: float) -> Bent:
    """After the gate with ``g = strength``, about the middle c of the state."""
    limits = state.limits
    allowed = max(state.allowed, min(_SLACK * state.allowed, _SLACK_UP_TO), state.grid_rounding)
    (matrix, *_), rest = state.along(mode)
    # With these weights the norm of a tail is the error of cutting it off.
    weights = np.sqrt(4 * np.linalg.norm(state.values, axis=1) ** 2 + allowed / _EDGE)
    weighted = matrix * weights.repeat(len(rest))
    if weighted.shape[1] > len(weighted):
        weighted = np.asarray(np.linalg.qr(weighted.T, mode="r")).T
    radius = positions.reach(len(matrix))
    points = positions.grid(-radius, radius, 4 * radius, limits)
    middle, half_width = _span(points, positions.on_points(weighted, points), allowed / _EDGE)
    rise = abs(strength) * half_width**2
    levels = max(half_width * (rise - 2 * radius) / 8, 0)
    limits.reserve(levels * matrix.shape[1], BYTES_EACH, NOUN)
    limits.reserve_work(levels**2, 16 * (1 + min(matrix.shape) // 20))

    def phased(columns: Array, momenta: float, kick: float) -> tuple[Array, Array]:
        steps = positions.grid(-half_width, half_width, momenta, limits)
        limits.reserve(len(steps) * columns.shape[1], BYTES_EACH, "grid points")
        phases = np.exp(1j * (strength * steps**3 / 6 - kick * steps / 2))
        return steps, positions.on_points(columns, steps + middle) * phases[:, None]

    kick = math.copysign(rise / 2, strength)
    steps, values = phased(weighted, 2.2 * (radius + rise / 2), kick)
    length, step = fft.next_fast_len(2 * len(steps)), steps[1] - steps[0]
    momenta = kick + 4 * np.pi * fft.fftshift(fft.fftfreq(length, step))
    spectrum = fft.fftshift(fft.fft(values, length, axis=0), 0) * step / math.sqrt(4 * math.pi)
    kick, height = _span(momenta, spectrum, allowed)
    stretch = math.sqrt(half_width / height)

    def operator(columns: Array, size: int) -> Array:
        steps, values = phased(columns, 1.1 * height + positions.reach(size) / stretch, kick)
        return positions.in_fock_basis(values * math.sqrt(stretch), steps / stretch, size)

    state = state.on_mode(mode, _CORNERS * half_width * height / 4 + 4, operator, allowed)
    return Bent(state.with_error(allowed / _EDGE), np.array([middle, kick]), stretch)
