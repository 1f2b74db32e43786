"""Named states, decibels, and the binning of outcomes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import strawberryfields as sf
import sympy

from ..core.basics import checks

STATES: Mapping[str, tuple[float, float]] = MappingProxyType(
    {
        "0": (0.0, 0.0),
        "1": (math.pi, 0.0),
        "+": (math.pi / 2, 0.0),
        "-": (math.pi / 2, math.pi),
        "+i": (math.pi / 2, -math.pi / 2),
        "-i": (math.pi / 2, math.pi / 2),
        "magic": (math.pi / 2, -math.pi / 4),
    }
)
"""The angles (theta, phi) that ``sf.ops.GKP`` takes; its phase is ``exp(-i phi)``."""


def state(name: str, epsilon: Any = 0.1) -> Any:
    """The preparation of one of :data:`STATES`, as in ``gkp.state("+", 0.1) | q[0]``."""
    return sf.ops.GKP(list(STATES[checks.choice("name", name, list(STATES))]), epsilon)


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, sympy.Basic)


def db_to_epsilon(db: Any) -> Any:
    """The damping for a per-peak squeezing in dB, by the paper's rule: 10 dB is 0.1."""
    return 10 ** (-(db if _is_symbolic(db) else checks.real_array("db", db)[()]) / 10)


def epsilon_to_db(epsilon: Any) -> Any:
    """The inverse of :func:`db_to_epsilon`."""
    values = checks.real_array("epsilon", epsilon)
    checks.positive("epsilon", values.min(initial=1))
    return -10 * np.log10(values)


def db_to_r(db: Any) -> Any:
    """The squeezing parameter that lowers a variance by ``db`` decibels."""
    return (db if _is_symbolic(db) else checks.real_array("db", db)[()]) * (math.log(10) / 20)


def r_to_db(r: Any) -> Any:
    """The inverse of :func:`db_to_r`."""
    return checks.real_array("r", r)[()] * (20 / math.log(10))


def lattice_step() -> float:
    """The shift of a logical Pauli gate at the current ``sf.hbar``."""
    return math.sqrt(math.pi * sf.hbar)


def bin_index(x: Any) -> Any:
    """The whole number n for which ``n sqrt(pi hbar)`` is nearest to ``x``.

    ``x`` is a number, an array, or an expression such as ``q[0].par``.
    """
    if _is_symbolic(x):
        return sympy.floor(x / lattice_step() + 0.5, evaluate=False)
    return np.floor(checks.real_array("x", x) / lattice_step() + 0.5).astype(int)


def bin_parity(x: Any) -> Any:
    """The logical bit of an outcome: :func:`bin_index` modulo 2."""
    return sympy.Mod(bin_index(x), 2, evaluate=False) if _is_symbolic(x) else bin_index(x) % 2


def bin_remainder(x: Any) -> Any:
    """The distance of an outcome from the middle of its bin: the shift to correct."""
    return x - lattice_step() * bin_index(x)
