"""``exp(i t H)`` on kets, for the two banded matrices that generate Gaussian unitaries.

With ``step`` 1, H is ``q = a + a^+``, and with ``step`` 2 it is ``(a^2 + a^+^2) / 2``, each
truncated to ``size`` levels. The exponential is a phase in H's eigenbasis. Or, with the norm h of
H, it is Tal-Ezer and Kosloff's Chebyshev series, ``sum_k (2 - [k = 0]) i^k J_k(t h) T_k(H / h)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import blas
from scipy.special import jv

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import real_times
from ..model.routing import Job, Plan
from .tensors import BYTES_EACH

_SIZES_PER_DOUBLING = 4  # Cutoffs are rounded up to one of these, so that eigenbases are reused.
_OFTEN_USED = 512  # Eigenbases of up to this size take at most 2 MB and 50 ms; dozens are cached.
_REUSED = 16  # Such a one is charged as if it served this many gates.
_WORK_PER_TERM = 6_000  # The calls that form one term of a series.

# (kets as columns, t, size, step, limits): ``exp(i t H)`` on them.
evolved: Job[[Array, float, int, int, Limits], Array] = Job("exponential of a generator")


def _couplings(size: int, step: int) -> Array:
    numbers = np.arange(step, size, dtype=float)
    return np.asarray(np.sqrt(numbers if step == 1 else numbers * (numbers - 1) / 4))


def _eigenbasis(size: int, step: int, first: int) -> tuple[Array, Array]:
    # The tridiagonal solvers that SciPy offers are a hundred times less orthogonal.
    values, vectors = np.linalg.eigh(np.diag(_couplings(size, step)[first::step], -1))
    return values, vectors


_often_used, _worth_keeping = lru_cache(maxsize=96)(_eigenbasis), lru_cache(maxsize=3)(_eigenbasis)


def eigenbasis(size: int, step: int = 1, first: int = 0) -> tuple[Array, Array]:
    """Of H on the levels ``first``, ``first + step`` and so on, which it couples to no others."""
    return (_often_used if size <= _OFTEN_USED * step else _worth_keeping)(size, step, first)


def rounded_up(size: float, limits: Limits) -> int:
    """A size of eigenbasis that is at least ``size``."""
    steps = math.ceil(math.log2(size) * _SIZES_PER_DOUBLING)
    # A twin must not share the rounding of an eigenbasis.
    apart = int(limits.disturbances().integers(64)) + 1 if limits.is_twin else 0
    return math.ceil(2 ** (steps / _SIZES_PER_DOUBLING)) + apart


def work_in_eigenbasis(size: int, columns: int, step: int = 1) -> float:
    """The work of finding it, and of taking ``columns`` there and back."""
    length = size / step
    return (
        step
        * length**2
        * (length / (3 * _REUSED if length <= _OFTEN_USED else 5) + 1 + columns / 3)
    )


def reserve_eigenbasis(size: int, columns: int, limits: Limits, step: int = 1) -> None:
    if size > _OFTEN_USED:
        limits.reserve((size / step) ** 2, BYTES_EACH, "Fock matrix elements")
    limits.reserve_work(work_in_eigenbasis(size, columns, step), 1)


def function_of(kets: Array, function: Callable[[Array], Array], size: int, step: int = 1) -> Array:
    """``function(H)`` on the columns of ``kets``."""
    result = np.empty((size, kets.shape[1]), complex)
    for first in range(step):
        (values, vectors), own = eigenbasis(size, step, first), kets[first::step]
        inside = function(values)[:, None] * real_times(vectors[: len(own)].T, own)
        result[first::step] = real_times(vectors, inside)
    return result


def in_eigenbasis(kets: Array, t: float, size: int, step: int, limits: Limits) -> Plan[Array]:
    rounded = rounded_up(size, limits)

    def run() -> Array:
        reserve_eigenbasis(rounded, kets.shape[1], limits, step)
        return function_of(kets, lambda values: np.exp(1j * t * values), rounded, step)[:size]

    return Plan(run, work_in_eigenbasis(rounded, kets.shape[1], step))


def as_a_series(kets: Array, t: float, size: int, step: int, limits: Limits) -> Plan[Array]:
    """It is the quicker for a few kets of many levels."""
    norm = 2 * math.sqrt(size) if step == 1 else float(size)
    count = math.ceil(t * norm + 11 * (t * norm) ** (1 / 3) + 6)  # Later J_k are below rounding.
    work = count * (_WORK_PER_TERM + 8 * size * kets.shape[1])

    def run() -> Array:
        limits.reserve_work(work, 1)
        couplings = (_couplings(size, step) * (2 / norm)).repeat(2 * kets.shape[1])
        # Flat and real, so that H is two shifts. Each term overwrites the one before last.
        shift, orders = 2 * kets.shape[1] * step, np.arange(count)
        before, term = np.zeros((2, 2 * size * kets.shape[1]))
        term[: 2 * kets.size] = np.ascontiguousarray(kets).view(float).ravel()
        weights = (2 - (orders == 0)) * jv(orders, t * norm) * (1 - orders // 2 % 2 * 2)
        parts = np.zeros((2, len(term)))
        for order, weight in enumerate(weights.tolist()):
            blas.daxpy(term, parts[order % 2], a=weight)
            np.negative(before, out=before)
            before[shift:] += couplings * term[:-shift]
            before[:-shift] += couplings * term[shift:]
            before, term = term, before if order else before / 2
        real, imaginary = parts.view(complex).reshape(2, size, -1)
        return np.asarray(real + 1j * imaginary)

    return Plan(run, work)
