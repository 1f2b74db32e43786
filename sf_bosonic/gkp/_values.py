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
    """The preparation of a named GKP state: the ideal one under ``exp(-epsilon n)``.

    Args:
        name: one of :data:`STATES`: "0", "1", "+", "-", "+i", "-i" or "magic"
        epsilon: the damping, a positive number or a free parameter

    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = state("1", 0.1) | q[0]
    >>> program.circuit[0].op.p[:2]
    [[3.141592653589793, 0.0], 0.1]
    """
    return sf.ops.GKP(list(STATES[checks.choice("name", name, list(STATES))]), epsilon)


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, sympy.Basic)


def db_to_epsilon(db: Any) -> Any:
    """The damping ``epsilon = 10^(-db / 10)`` for a squeezing of each peak, by the paper's rule.

    ``db`` is a number, an array or a free parameter, and the result has its shape. A peak's
    variance is ``tanh(epsilon)`` times vacuum's.

    >>> db_to_epsilon([10, 20]).tolist()
    [0.1, 0.01]
    """
    return 10 ** (-(db if _is_symbolic(db) else checks.real_array("db", db)[()]) / 10)


def epsilon_to_db(epsilon: Any) -> Any:
    """The squeezing ``-10 log10(epsilon)`` of each peak, in dB, for a positive number or array.

    >>> float(epsilon_to_db(0.1))
    10.0
    """
    values = checks.real_array("epsilon", epsilon)
    checks.positive("epsilon", values.min(initial=1))
    return -10 * np.log10(values)


def db_to_r(db: Any) -> Any:
    """The ``r = db ln(10) / 20`` of ``Squeezed`` or ``Sgate`` that lowers a variance by ``db`` dB.

    ``db`` is a number, an array or a free parameter, and the result has its shape.

    >>> round(math.exp(-2 * db_to_r(10)), 9)
    0.1
    """
    return (db if _is_symbolic(db) else checks.real_array("db", db)[()]) * (math.log(10) / 20)


def r_to_db(r: Any) -> Any:
    """The decibels ``20 r / ln(10)`` by which squeezing lowers a variance, for a number or array.

    >>> round(float(r_to_db(1.0)), 3)
    8.686
    """
    return checks.real_array("r", r)[()] * (20 / math.log(10))


def lattice_step() -> float:
    """The shift of a logical Pauli gate at the current ``sf.hbar``."""
    return math.sqrt(math.pi * sf.hbar)


def bin_index(x: Any) -> Any:
    """The whole number ``n = floor(x / sqrt(pi hbar) + 1/2)``: the nearest lattice point's.

    ``x`` is a homodyne outcome in the units of ``sf.hbar``: a number, an array of any shape, or
    for feed-forward an expression such as ``q[0].par``. The result is of the same kind.

    >>> bin_index([0.3, 2.4, -5.2]).tolist()  # At hbar = 2 the points are 2.507 apart.
    [0, 1, -2]
    """
    if _is_symbolic(x):
        return sympy.floor(x / lattice_step() + 0.5, evaluate=False)
    return np.floor(checks.real_array("x", x) / lattice_step() + 0.5).astype(int)


def bin_parity(x: Any) -> Any:
    """The logical bit of an outcome, 0 or 1: :func:`bin_index` modulo 2.

    ``x`` is a number, an array, or an expression such as ``q[0].par``, in the units of ``sf.hbar``.

    >>> bin_parity([0.3, 2.4, -5.2]).tolist()
    [0, 1, 0]
    """
    return sympy.Mod(bin_index(x), 2, evaluate=False) if _is_symbolic(x) else bin_index(x) % 2


def bin_remainder(x: Any) -> Any:
    """The shift to correct, ``x - sqrt(pi hbar) bin_index(x)``: at most half a bin either way.

    ``x`` is a number, an array, or an expression such as ``q[0].par``, in the units of ``sf.hbar``.

    >>> bin_remainder([0.3, 2.4, -5.2]).round(3).tolist()
    [0.3, -0.107, -0.187]
    """
    return x - lattice_step() * bin_index(x)
