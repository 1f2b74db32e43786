"""Strawberry Fields' arrays, in (q0, q1, ..., p0, p1, ...) order, checked and reordered."""

from __future__ import annotations

from thewalrus.symplectic import xxpp_to_xpxp

from .._arrays import Array
from ..core.basics import checks
from ..core.model.channels import MAX_SQUEEZING


def vector(name: str, value: object, modes: int) -> Array:
    """A real vector of ``2 * modes`` entries; None is zero."""
    entries = [0.0] * (2 * modes) if value is None else value
    reordered: Array = xxpp_to_xpxp(checks.real_array(name, entries, [2 * modes]))
    return reordered


def matrix(name: str, value: object, modes: int) -> Array:
    """A real square matrix of side ``2 * modes``."""
    reordered: Array = xxpp_to_xpxp(checks.real_array(name, value, [2 * modes, 2 * modes]))
    return reordered


def covariance(name: str, value: object, modes: int, unit: float) -> Array:
    """A state's covariance matrix, given in units where vacuum has the width ``unit``."""
    return checks.covariance(name, matrix(name, value, modes) / unit**2, modes)


def squeezing(name: str, value: object) -> float:
    """A squeezing parameter."""
    return checks.real(name, value, -MAX_SQUEEZING, MAX_SQUEEZING)
