"""Stabiliser GKP states as positive mixtures of lattice points.

The ideal Wigner function has a peak of sign ``(-1)^(d1 d2)`` at each ``x = B (n + o + d / 2)``, for
whole ``n`` and ``d`` in {0, 1}^2. We keep one class ``d``, with the weights that damping gives its
peaks: ``exp(-tanh(epsilon) |x|^2 / 2)``, at ``x / cosh(epsilon)``. Units have hbar = 2.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..states import grid_states

STEP = math.sqrt(2 * math.pi)
"""The shift of a logical Pauli gate."""

_SAME_STATE = 2e-5  # On the Bloch sphere; angles typed with five digits are closer.
_REACH = 8.5  # Widths of the envelope, beyond which a uniform double picks no point.
_ALONG_Z, _ALONG_X, _ALONG_Y = [[2, 0], [0, 1]], [[1, 0], [0, 2]], [[1, -1], [1, 1]]
CELLS = {
    "qunaught": STEP * math.sqrt(2) * np.eye(2),
    "0": STEP * np.array(_ALONG_Z, float),
    "+": STEP * np.array(_ALONG_X, float),
    "+i": STEP * np.array(_ALONG_Y, float),
}
"""B for these states on the square lattice, and for those that are displaced from them."""

# For each Bloch vector, B in steps and 2 o.
_QUBITS = {
    (0, 0, 1): (_ALONG_Z, (0, 0)),
    (0, 0, -1): (_ALONG_Z, (1, 0)),
    (1, 0, 0): (_ALONG_X, (0, 0)),
    (-1, 0, 0): (_ALONG_X, (0, 1)),
    (0, 1, 0): (_ALONG_Y, (1, 0)),
    (0, -1, 0): (_ALONG_Y, (0, 1)),
}


class NotStabiliserError(Exception):
    """A grid state that is no positive mixture. The message says why."""


@dataclass(frozen=True, eq=False)
class Grid:
    """A damped stabiliser state.

    Attributes:
        basis: the columns of B, which span a cell of area ``2 STEP^2``
        halves: twice the offset ``o``
        epsilon: the damping
        shortest: the length of the shortest Pauli shift, in steps
    """

    basis: Array
    halves: tuple[int, int]
    epsilon: float
    shortest: float

    @cached_property
    def variance(self) -> float:
        """Of one peak."""
        return math.tanh(self.epsilon)

    @property
    def width(self) -> float:
        """Of the normal noise that is added to a drawn point."""
        return float(self.variance**0.5)

    @property
    def shrinking(self) -> float:
        """The factor by which damping pulls the peaks in."""
        return 1 / math.cosh(self.epsilon)

    @cached_property
    def spread(self) -> Array:
        """A root of the mean square of the coordinates ``n``."""
        return np.asarray(np.linalg.inv(self.basis) / self.variance**0.5)

    @property
    def overlap(self) -> float:
        """What is left of a stabiliser's term in the characteristic function one Pauli away."""
        return math.exp(-math.pi * min(self.shortest, 1) ** 2 / (4 * self.variance))

    @cached_property
    def stabiliser_lengths(self) -> Array:
        """In steps, of the stabiliser that reads each of the two coordinates ``n``."""
        return np.asarray(2 * STEP * np.linalg.norm(np.linalg.inv(self.basis), axis=1))

    def tables(self, shift: tuple[int, int], envelope: bool) -> list[tuple[Array, Array]]:
        """Independent terms of a peak's position, each as points (2, count) and probabilities.

        ``shift`` is the class ``d``. Without ``envelope`` there is only the peak at the centre.
        """
        offset = np.add(self.halves, shift) % 2 / 2
        if not envelope:
            return [((self.basis @ offset)[:, None], np.ones(1))]
        reach = np.ceil(_REACH * self.stabiliser_lengths / (2 * STEP * math.sqrt(self.variance)))
        first, second = self.basis.T
        is_rectangle = abs(first @ second) < 1e-12
        count = (sum if is_rectangle else math.prod)(2 * reach + 3)
        Limits().reserve(count, 80, "lattice points")
        axes = [
            column[:, None] * (np.arange(-extent - 1, extent + 2) + start)
            for column, extent, start in zip(self.basis.T, reach, offset, strict=True)
        ]
        if not is_rectangle:
            axes = [(axes[0][:, :, None] + axes[1][:, None]).reshape(2, -1)]
        return [
            (points / math.cosh(self.epsilon), np.exp(-self.variance * (points**2).sum(axis=0) / 2))
            for points in axes
        ]


def _cell(amplitudes: Array) -> tuple[Any, tuple[int, int]]:
    if len(amplitudes) == 1:
        return math.sqrt(2) * np.eye(2), (0, 0)
    if len(amplitudes) != 2:
        raise NotStabiliserError(f"it has {len(amplitudes)} levels, and Stim signs only qubits")
    zero, one = amplitudes
    overlap = 2 * np.conj(zero) * one
    bloch = np.array([overlap.real, overlap.imag, abs(zero) ** 2 - abs(one) ** 2])
    for axis, cell in _QUBITS.items():
        if np.abs(bloch - axis).max() < _SAME_STATE:
            return cell
    raise NotStabiliserError(
        f"it is a magic state, with the Bloch vector {(bloch.round(5) + 0).tolist()}, and only "
        "the six stabiliser states act as positive mixtures of lattice points"
    )


def _grid(*parameters: Any) -> Grid:
    amplitudes, epsilon, lattice, _, _ = grid_states.checked(*parameters)
    cell, halves = _cell(amplitudes)
    shortest = float(np.linalg.norm(lattice, axis=0).min())
    return Grid(STEP * lattice @ cell, halves, epsilon, shortest)


GRIDS: dict[str, Callable[..., Grid]] = {
    "GKP": lambda *parameters: _grid(*grid_states.from_angles(*parameters)),
    "GKPState": _grid,
    "Qunaught": lambda *parameters: _grid([1.0], *parameters),
}
