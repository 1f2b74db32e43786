"""Sources and ladder operators in one form. A part's moment generating function is

sum over terms of  weight * P(d/dy) exp(l (mean + E y) + l cov l / 2 + y Q y / 2)  at y = 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.powers import powers
from ..core.model.density import Density
from ..core.polynomial.kets import kets_of
from ..core.polynomial.matrices import ladder_shifts
from ..core.polynomial.series import blocks_of
from ._polynomials import Factor


class Part(NamedTuple):
    """Terms with one covariance; ``shifts`` is E, ``quadratic`` Q, and ``factors`` make up P."""

    log_weights: Array
    means: Array
    cov: Array
    shifts: Array
    quadratic: Array
    factors: tuple[Factor, ...]


class Latent(NamedTuple):
    """A variable in ``columns`` of the tape, whose density is the sum of ``parts``.

    A ladder operator also multiplies the state by ``exp(row TILT y)`` for its ``tilted`` rows.
    """

    columns: range
    parts: list[Part]
    tilted: tuple[int, ...] = ()


TILT = np.array([[1, 1], [1j, -1j]]) / 2  # From (q, p) to the amplitude and its conjugate.


def _ket_with_bra(modes: int) -> Array:
    return np.roll(np.eye(2 * modes), modes, axis=0)


def parts_of(density: Density, limits: Limits) -> list[Part]:
    """A source's density. Each ket of a mixture is a term, so that kets and bras stay apart."""
    if (kets := kets_of(density)) is not None:
        own, (amplitudes, _) = kets
        shifts, rank, dim = ladder_shifts(own.variables), len(amplitudes), density.dim
        sides = Factor(own, amplitudes), Factor(own, amplitudes.conj())
        both, pairs = np.hstack([shifts, shifts.conj()]), _ket_with_bra(own.variables)
        return [Part(np.zeros(rank), np.zeros((rank, dim)), np.eye(dim), both, pairs, sides)]
    parts = []
    for block in blocks_of(density, limits):
        own, (values, _) = block.polynomial
        logs, factors, variables = block.log_weights, (Factor(own, values),), own.variables
        shifts, cov = math.sqrt(2) * block.frame[:, :variables], block.frame @ block.frame.T
        if own.degree:
            parts.append(Part(logs, block.means, cov, shifts, np.eye(variables), factors))
        else:
            logs = logs + np.log(values[:, 0])
            parts.append(Part(logs, block.means, cov, shifts[:, :0], np.eye(0), ()))
    return parts


def ladder(photons: int, limits: Limits) -> Part:
    """What adding ``photons``, or subtracting them if negative, does after its tilt.

    ``exp(y a) rho exp(y' a^+)`` tilts the Wigner function by ``exp(y alpha + y' alpha*)``, moves
    ``(alpha, alpha*)`` by ``-(y', y) / 2`` and scales it by ``exp(-y y' / 2)``. Raising has the
    opposite signs. The constant factor is left out, since the state is normalised.
    """
    order, sign = abs(photons), math.copysign(1, photons)
    top = Factor(powers([order + 1], None, limits), np.eye(1, order + 1, order, complex))
    pairs = sign * _ket_with_bra(1) / 2
    return Part(np.zeros(1), np.zeros((1, 2)), np.zeros((2, 2)), sign * TILT, pairs, (top, top))
