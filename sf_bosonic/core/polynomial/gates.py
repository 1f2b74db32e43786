"""Kerr gates, dephasing and the cubic gate on kets, in the basis where each is diagonal:

    |n> -> exp(i kappa n^2) |n>,    rho[m, n] -> exp(-v (m - n)^2 / 2) rho[m, n],
    psi(q) -> exp(i gamma q^3 / 6) psi(q)

These are the gates' definitions, with hbar = 2. Each function returns the circuit to go on with.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..basics.limits import Limits
from ..model import channels
from ..model.circuit import Circuit
from ..model.routing import Job, always, taken_if
from ..terms import rotations
from .opened import dilated

_MOST_EIGENVECTORS = 600  # Past this many levels, rotations serve as Kraus operators.

# (variance, levels, limits): dephasing's diagonal Kraus operators as rows, and the mass they miss.
dephasing_kraus: Job[[float, int, Limits], tuple[Array, float]] = Job("dephasing operators")


@always
def kerr(circuit: Circuit, modes: Sequence[int], kappa: float) -> Circuit:
    """``exp(i kappa n^2)`` on one mode, or ``exp(i kappa n m)`` on two."""
    dilation = dilated(circuit, circuit.rows(modes))
    dilation.open_modes()
    numbers = dilation.state.powers.table.astype(float)
    dilation.state = dilation.state.phased(kappa * numbers[:, 0] * numbers[:, len(modes) - 1])
    return dilation.close()


@always
def dephasing(circuit: Circuit, modes: Sequence[int], variance: float) -> Circuit:
    """A rotation by a random angle, normally distributed, applied as diagonal Kraus operators."""
    dilation = dilated(circuit, circuit.rows(modes))
    dilation.open_modes()
    levels = dilation.state.powers.shape[0]
    kraus, miss = dephasing_kraus(variance, levels, circuit.limits)
    circuit.limits.reserve(len(kraus) * len(dilation.state.powers), 64, "Fock amplitudes")
    dilation.state = dilation.state.mixed(0, kraus).lacking(miss * (levels > 1))
    return dilation.close()


@taken_if(lambda _, levels, limits: levels <= _MOST_EIGENVECTORS and not limits.is_below_rounding)
def from_eigenvectors(variance: float, levels: int, _: Limits) -> tuple[Array, float]:
    """The fewest operators, but right only to the rounding of the largest."""
    numbers = np.arange(levels)
    weights, vectors = np.linalg.eigh(np.exp(-0.5 * variance * (numbers[:, None] - numbers) ** 2))
    keep = weights > max(-2 * weights[0], 1e-16 * weights[-1])
    kraus = (vectors[:, keep] * np.sqrt(weights[keep])).T
    return kraus, float(np.abs((kraus**2).sum(axis=0) - 1).max())


@always
def from_rotations(variance: float, levels: int, limits: Limits) -> tuple[Array, float]:
    angles, weights = rotations.normal_angles(variance, levels, limits.tolerance)
    limits.reserve(len(angles) * levels, 64, "Fock amplitudes")
    kraus = np.sqrt(weights)[:, None] * np.exp(1j * np.outer(angles, np.arange(levels)))
    return kraus, limits.tolerance / 4


@always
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
