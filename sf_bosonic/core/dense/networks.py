"""Gaussian operations on several modes as networks of beam splitters and one-mode squeezers.

A unitary that takes a to ``A a + B a^+`` has ``A = U cosh(r) V`` and ``B = U sinh(r) conj(V)`` for
interferometers U and V (Bloch-Messiah). An interferometer is a triangle of beam splitters (Reck et
al.). A noisy channel is a unitary on its modes and on ancillas in vacuum (Stinespring).
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..._arrays import Array
from ..basics.linalg import EPSILON, symplectic_form

_ROUNDING = 8 * EPSILON  # Of an entry that a few products have formed, relative to the largest.


class Splitter(NamedTuple):
    """A ``phase`` on mode ``first``, and then a real beam splitter between it and ``second``."""

    first: int
    second: int
    cos: float
    sin: float
    phase: complex


def on_ladders(matrix: Array) -> tuple[Array, Array]:
    """A and B for a real ``matrix`` on (q0, p0, q1, p1, ...)."""
    qq, qp, pq, pp = matrix[::2, ::2], matrix[::2, 1::2], matrix[1::2, ::2], matrix[1::2, 1::2]
    return (qq + pp + 1j * (pq - qp)) / 2, (qq - pp + 1j * (pq + qp)) / 2


def bloch_messiah(matrix: Array) -> tuple[Array, Array, Array | None]:
    """V, r and U for a symplectic ``matrix``. If it is passive, it is V alone."""
    direct, crossed = on_ladders(matrix)
    size = len(direct)
    if np.abs(crossed).max() <= _ROUNDING * np.abs(np.abs(direct) - np.eye(size)).max():
        return direct, np.zeros(size), None
    # Takagi's factorisation, B A^T = U sinh(r) cosh(r) U^T, as a real eigenproblem.
    product = crossed @ direct.T
    real = np.block([[product.real, product.imag], [product.imag, -product.real]])
    values, vectors = (part[..., : size - 1 : -1] for part in np.linalg.eigh(real))
    # The vectors of zero values may be dependent. QR mends those, and changes the others' signs.
    last = np.linalg.qr(vectors[:size] + 1j * vectors[size:])[0]
    squeezings = np.arcsinh(2 * values * (values > _ROUNDING * values[0])) / 2
    return last.conj().T @ direct / np.cosh(squeezings)[:, None], squeezings, last


def triangle(unitary: Array) -> tuple[list[Splitter], list[complex]]:
    """Beam splitters, in the order that they act, and the phase on each mode after them."""
    work, splitters = unitary.astype(complex), []
    for second in range(len(work) - 1, 0, -1):
        for first in range(second):
            a, b = complex(work[second, first]), complex(work[second, second])
            # A faint entry of the given matrix is a coupling, and one that has arisen is rounding.
            if abs(a) > _ROUNDING * (a != unitary[second, first]):
                length = math.hypot(abs(a), abs(b))
                cos, sin = abs(b) / length, abs(a) / length
                phase = cmath.rect(1, cmath.phase(a) - cmath.phase(b))
                pair = [first, second]
                work[:, pair] = work[:, pair] @ [[cos / phase, sin / phase], [-sin, cos]]
                splitters.append(Splitter(first, second, cos, sin, phase))
    return splitters, [each / abs(each) for each in np.diagonal(work).tolist()]


def dilation(matrix: Array, noise: Array) -> Array:
    """A symplectic matrix on the modes and then ancillas, for the channel with these X and Y."""
    form = symplectic_form(len(matrix) // 2)
    values, vectors = np.linalg.eigh(noise + 1j * (form - matrix @ form @ matrix.T))
    is_needed = values > _ROUNDING * max(values[-1], np.abs(matrix).max() ** 2, 1)
    forms = vectors[:, is_needed] * np.sqrt(values[is_needed])
    rows = np.hstack([matrix, np.stack([forms.real, -forms.imag], 2).reshape(len(forms), -1)])
    if not is_needed.any():
        return rows
    # The ancillas leave as conjugate pairs of whatever commutes with the modes.
    form = symplectic_form(rows.shape[1] // 2)
    free = null_space(rows @ form)
    values, vectors = np.linalg.eigh(1j * free.T @ form @ free)
    pairs = (free @ vectors[:, values > 0] * np.sqrt(2 / values[values > 0])).T
    return np.vstack([rows, np.stack([pairs.real, -pairs.imag], 1).reshape(-1, len(form))])
