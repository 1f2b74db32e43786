"""Kerr gates, the cubic gate and dephasing, and the choice between their two methods.

Sums of rotations keep plain Gaussian terms and are exact at any energy, but their number multiplies
with each gate. Kets cost what the state holds, whatever its history. Each function returns the
circuit to go on with.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..basics.powers import simplex_size
from ..model import channels
from ..model.circuit import Circuit
from ..polynomial.opened import dilated
from ..readouts.fourier import support
from ..terms import rotations
from ..terms.rotations import Terms

_ALWAYS_SMALL = 256  # Terms that every later step takes in its stride.
_MOST_PLAIN_TERMS = 200_000  # Of one mode, these are read out as quickly as its kets.
_AMPLITUDES_PER_TERM = 30  # A term with a covariance of its own costs about this many.
_FEW_AMPLITUDES = 300_000  # Kets of this size take a fraction of a second.
_FEW_PRECISE = 2_000  # A finer run takes kets of up to this size, since terms can cancel.
_MOST_EIGENVECTORS = 600  # Past this many levels, rotations serve as Kraus operators.


def _amplitudes(terms: Terms, rows: int) -> int:
    """About how many amplitudes one ket of these terms has."""
    modes = terms.view.mapped(np.eye(terms.view.dim)[:rows])
    levels = float(np.abs(support(modes)).max()) ** 2 / 2
    return simplex_size(max(rows // 2, min(terms.view.dim // 2, rows)), math.ceil(levels))


def _suits_terms(terms: Terms, rows: int, copies: int, kets: int) -> bool:
    """Whether ``copies`` of each term cost less than so many times as many ``kets``."""
    size, amplitudes = terms.view.size * copies, _amplitudes(terms, rows) * kets
    if terms.view.limits.is_below_rounding and amplitudes <= _FEW_PRECISE * kets:
        return False
    if size <= _ALWAYS_SMALL and (terms.view.dim == 2 or copies <= 16):
        return True
    if terms.view.dim == 2:
        return size <= min(amplitudes * _AMPLITUDES_PER_TERM, _MOST_PLAIN_TERMS)
    return amplitudes > max(_FEW_AMPLITUDES, size * _AMPLITUDES_PER_TERM)


def kerr(circuit: Circuit, modes: Sequence[int], kappa: float) -> Circuit:
    """``exp(i kappa n^2)`` on one mode, or ``exp(i kappa n m)`` on two."""
    rows, periodic = circuit.rows(modes), rotations.periodic_sum(kappa, len(modes))
    if periodic is not None:
        angles, coefficients = periodic
        if len(angles) == 1:
            circuit.transform(rows[:2], channels.rotation(float(angles[0, 0])))
            return circuit
        terms = Terms(circuit, rows)
        is_cheaper = terms.is_possible and _suits_terms(terms, len(rows), len(angles) ** 2, 1)
        if is_cheaper and terms.superpose(angles, coefficients):
            return circuit
    dilation = dilated(circuit, rows)
    dilation.open_modes()
    numbers = dilation.state.own.table.astype(float)
    dilation.state = dilation.state.phased(kappa * numbers[:, 0] * numbers[:, len(modes) - 1])
    return dilation.close()


def dephase(circuit: Circuit, modes: Sequence[int], variance: float) -> Circuit:
    """A rotation by a normal angle."""
    rows, tolerance = circuit.rows(modes), circuit.limits.tolerance
    terms = Terms(circuit, rows)
    if terms.is_possible and terms.view.size <= 10 * _MOST_PLAIN_TERMS:
        harmonics = terms.harmonics()
        circuit.limits.reserve(harmonics * min(3 * math.sqrt(variance), 1), 400, "rotations")
        angles, weights = rotations.normal_angles(variance, harmonics, tolerance)
        if _suits_terms(terms, 2, len(angles), len(angles) // 2):
            terms.average(angles, weights)
            return circuit
    dilation = dilated(circuit, rows)
    dilation.open_modes()
    numbers = np.arange(dilation.state.own.shape[0])
    if len(numbers) <= _MOST_EIGENVECTORS and not circuit.limits.is_below_rounding:
        weights, vectors = np.linalg.eigh(
            np.exp(-0.5 * variance * (numbers[:, None] - numbers) ** 2)
        )
        is_real = weights > max(-2 * weights[0], 1e-16 * weights[-1])
        factors = (vectors[:, is_real] * np.sqrt(weights[is_real])).T
        miss = float(np.abs((np.abs(factors) ** 2).sum(axis=0) - 1).max())
    else:
        angles, weights = rotations.normal_angles(variance, len(numbers), tolerance)
        circuit.limits.reserve(len(angles) * len(dilation.state.own), 64, "Fock amplitudes")
        factors, miss = (
            np.sqrt(weights)[:, None] * np.exp(1j * np.outer(angles, numbers)),
            tolerance / 4,
        )
    dilation.state = dilation.state.mixed(0, factors).lacking(miss * (len(numbers) > 1))
    return dilation.close()


def cubic(circuit: Circuit, modes: Sequence[int], gamma: float) -> Circuit:
    """``exp(i gamma q^3 / 6)``, which adds ``gamma q^2`` to p."""
    rows = circuit.rows(modes)
    dilation = dilated(circuit, rows[:1])
    centre = dilation.bend(gamma)
    circuit = dilation.close()
    # The rest of the cube, expanded about that centre, is Gaussian.
    circuit.transform(rows, channels.shear(2 * gamma * centre))
    circuit.displace(rows, np.array([0, -gamma * centre**2]))
    return circuit
