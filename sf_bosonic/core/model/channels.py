"""Gaussian gates and channels as matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import polar

from ..._arrays import Array
from ..basics.linalg import square_root, symplectic_form
from .circuit import Circuit

_UNITARY_WITHIN = 1e-12  # A large unitary has this much rounding, whatever tol says.
_WORTH_REPAIRING = 1e-13  # A smaller miss is no more than the repair's own.
_SYMPLECTIC_WITHIN = 1e-6  # Strawberry Fields' default for a unitary.
_POSITIVE_WITHIN = 1e-8  # Channels at the quantum limit, printed with nine digits, are accepted.
_ROUNDING = 1e-14  # Of a product or an eigenvalue, relative to its largest entry.
MAX_SQUEEZING = 100.0  # Its exponential, squared, stays within the rows' range.


def rotation(angle: float) -> Array:
    """``Rgate``."""
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])


def squeezing(r: float, angle: float) -> Array:
    """``Sgate``, without the cancellation of ``cosh r - sinh r``."""
    turn = rotation(angle / 2)
    matrix: Array = (turn * [math.exp(-r), math.exp(r)]) @ turn.T
    return matrix


def passive(transmission: Array) -> Array:
    """The action on quadratures of a matrix that acts on annihilation operators."""
    matrix = np.empty((2 * len(transmission),) * 2)
    matrix[::2, ::2] = matrix[1::2, 1::2] = transmission.real
    matrix[1::2, ::2], matrix[::2, 1::2] = transmission.imag, -transmission.imag
    return matrix


def beamsplitter(theta: float, angle: float) -> Array:
    """``BSgate``."""
    cos = math.cos(theta)
    x, y = math.sin(theta) * math.cos(angle), math.sin(theta) * math.sin(angle)
    return np.array([[cos, 0, -x, -y], [0, cos, y, -x], [x, -y, cos, 0], [y, x, 0, cos]])


def two_mode_squeezing(r: float, angle: float) -> Array:
    """``S2gate``."""
    cosh = math.cosh(r)
    x, y = math.sinh(r) * math.cos(angle), math.sinh(r) * math.sin(angle)
    return np.array([[cosh, 0, x, y], [0, cosh, y, -x], [x, y, cosh, 0], [y, -x, 0, cosh]])


def shear(s: float) -> Array:
    """``Pgate``."""
    return np.array([[1.0, 0], [s, 1]])


def controlled_x(s: float) -> Array:
    """``CXgate``."""
    return np.array([[1.0, 0, 0, 0], [0, 1, 0, -s], [s, 0, 1, 0], [0, 0, 0, 1]])


def controlled_z(s: float) -> Array:
    """``CZgate``."""
    return np.array([[1.0, 0, 0, 0], [0, 1, s, 0], [0, 0, 1, 0], [s, 0, 0, 1]])


def _between_splitters(first: float, second: float) -> Array:
    splitter = beamsplitter(math.pi / 4, math.pi / 2)
    matrix: Array = splitter @ passive(np.diag(np.exp([1j * first, 1j * second]))) @ splitter
    return matrix


def mach_zehnder(inner: float, outer: float) -> Array:
    """``MZgate``."""
    matrix: Array = _between_splitters(inner, 0) @ passive(np.diag(np.exp([1j * outer, 0])))
    return matrix


def symmetric_mach_zehnder(first: float, second: float) -> Array:
    """``sMZgate``."""
    return _between_splitters(first - math.pi / 2, second - math.pi / 2)


def inverse(symplectic: Array) -> Array:
    """The exact inverse of a symplectic matrix."""
    form = symplectic_form(len(symplectic) // 2)
    matrix: Array = form @ symplectic.T @ form.T
    return matrix


def interferometer(unitary: Array, tolerance: float) -> Array:
    """``Interferometer``. A matrix typed in with few digits is replaced by the nearest unitary."""
    miss = np.abs(unitary @ unitary.conj().T - np.eye(len(unitary))).max()
    if miss > max(tolerance, _UNITARY_WITHIN):
        raise ValueError(
            f"U must be unitary, but misses by {miss:.3g}, more than tol = {tolerance:g}. "
            "PassiveChannel takes a lossy matrix"
        )
    return passive(polar(unitary)[0] if miss > _WORTH_REPAIRING else unitary)


def check_symplectic(matrix: Array) -> Array:
    """Refuse a matrix that does not preserve the commutators."""
    form = symplectic_form(len(matrix) // 2)
    miss = np.abs(matrix @ form @ matrix.T - form).max()
    if miss > _SYMPLECTIC_WITHIN + _ROUNDING * np.abs(matrix).max() ** 2:
        raise ValueError(
            f"S must be symplectic, but misses by {miss:.3g}. GaussianChannel takes other matrices"
        )
    return matrix


def phase_insensitive(circuit: Circuit, mode: int, gain: float, variance: float) -> None:
    """Scale a mode's power by ``gain`` and add noise: loss, amplification and what lies between."""
    rows = circuit.rows([mode])
    circuit.transform(rows, math.sqrt(gain) * np.eye(2))
    if variance:
        circuit.add_noise(rows, math.sqrt(variance) * np.eye(2))
    if not gain:
        circuit.forget_unseen()


def general(circuit: Circuit, modes: Sequence[int], matrix: Array, noise: Array) -> None:
    """The channel ``cov -> X cov X^T + Y``, after checking that it is completely positive."""
    form = symplectic_form(len(modes))
    lowest = np.linalg.eigvalsh(noise + 1j * (form - matrix @ form @ matrix.T))[0]
    if lowest < -_POSITIVE_WITHIN - _ROUNDING * max(np.abs(noise).max(), np.abs(matrix).max() ** 2):
        raise ValueError(
            "the channel is not completely positive: Y + i hbar (Omega - X Omega X^T) / 2 must be "
            f">= 0, but its lowest eigenvalue is {lowest:.3g} hbar / 2. Add noise or lower the gain"
        )
    rows = circuit.rows(modes)
    circuit.transform(rows, matrix)
    circuit.add_noise(rows, square_root(noise))
    circuit.forget_unseen()


def measured_squeezing(
    circuit: Circuit,
    mode: int,
    squeeze: tuple[float, float],
    ancilla: tuple[float, float],
    record: object | None,
) -> None:
    """``MSgate`` for ``squeeze = (r, phi)`` and ``ancilla = (r, detector efficiency)``.

    With ``record``, the ancilla's outcome is opened as an observation under that name. The
    feed-forward is folded in beforehand, so the ancilla's huge antisqueezing cancels exactly.
    """
    (r, angle), (r_ancilla, efficiency) = squeeze, ancilla
    turn = rotation(angle / 2 + (math.pi / 2 if r < 0 else 0))
    cos, sin = math.exp(-abs(r)), math.sqrt(-math.expm1(-2 * abs(r)))
    seen, missed = math.sqrt(efficiency), math.sqrt(1 - efficiency)
    rows = circuit.rows([mode])
    noise = turn @ [[-sin * math.exp(-r_ancilla), 0, 0], [0, 0, sin / cos * missed / seen]]
    observed = []
    if record is not None:
        # Strawberry Fields reports minus the ancilla's momentum.
        observed = circuit.open_observations("dyne", record, rows, -seen * sin * turn.T[1:])
        noise = np.vstack([noise, [0, -seen * cos * math.exp(r_ancilla), -missed]])
    circuit.transform(rows, (turn * [cos, 1 / cos]) @ turn.T)
    circuit.add_noise(rows + observed, noise)
