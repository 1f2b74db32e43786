"""Clicks on one Gaussian state, from the probabilities that sets of its modes are in vacuum.

    V(T) = exp(-m_T Q_T^-1 m_T / 4) / sqrt(det Q_T),   with Q = (covariance + 1) / 2
    P(the modes D are dark and the modes C click) = sum over S in C of (-1)^|S| V(D and S)

This is the loop Torontonian (Bulmer, Paesani, Chadwick and Quesada, "Threshold detection statistics
of bosonic states"). Sets that start alike share their steps of Gaussian elimination, so each costs
a few dozen multiplications, however many modes there are.

The sum cancels more with each click. So it comes with a bound on its rounding, and where that is
too large the same steps are repeated with more digits, in the end in decimal arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import Context, Decimal, localcontext

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import SEVERE_CANCELLATION
from ..basics.estimate import Estimate
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from ..basics.twins import DISTURBANCE, SAFETY
from ..model.routing import Plan
from ..model.view import View
from ..readouts.sampling import after_the_impossible

_BLOCK = 2**16  # Sets, or entries of matrices, formed at a time, so that they stay in the cache.
_WORK_OF_A_SET = 25  # The entries of matrices that are updated for it, on average.
_BYTES_OF_A_SET = 40  # Its probability, and the sums and differences that are formed from that.
_BYTES_IN_DECIMALS = 8_000  # As work: a set takes as long as streaming this many bytes.
_DIGITS = 38  # Two machine words. They leave twelve after a cancellation of 1e25.
_FEW_CLICKS = 4  # With fewer, the few terms of :mod:`counting` are as quick and hardly cancel.
_UNDERFLOW = 1e-290  # Below this a float is about to lose digits.
_decimals = np.frompyfunc(Decimal, 1, 1)


def bordered(view: View) -> Array:
    """Q with ``m / 2`` as a last row and column, whose corner elimination makes the exponent."""
    matrix = np.zeros((view.dim + 1, view.dim + 1))
    matrix[:-1, :-1] = (view.noise @ view.noise.T + np.eye(view.dim)) / 2
    matrix[-1, :-1] = matrix[:-1, -1] = view.offset / 2
    return matrix


def _given_vacuum(matrices: Array, determinants: Array) -> tuple[Array, Array]:
    """Eliminate the first mode from each of ``matrices[:, :, k]``."""
    pivot, first = matrices[0, 0], matrices[0, 2:]
    ratio = matrices[0, 1] / pivot
    second_pivot, second = matrices[1, 1] - ratio * matrices[0, 1], matrices[1, 2:] - ratio * first
    rest = matrices[2:, 2:] - first[:, None] * (first / pivot)
    rest -= second[:, None] * (second / second_pivot)
    return rest, determinants * (pivot * second_pivot)


def _of_all_sets(matrices: Array, determinants: Array) -> Array:
    """V for each set of modes, by row, and each matrix. Mode i is bit i of the row's number."""
    modes, count = len(matrices) // 2, len(determinants)
    if not modes:
        exponents = matrices[0, 0]
        return np.asarray((np.exp(exponents) if exponents.any() else 1) / np.sqrt(determinants))[
            None
        ]
    if count > 1 and count << modes > _BLOCK:
        halves = slice(count // 2), slice(count // 2, None)
        return np.hstack([_of_all_sets(matrices[..., half], determinants[half]) for half in halves])
    rest, larger = _given_vacuum(matrices, determinants)
    both = np.concatenate([matrices[2:, 2:], rest], axis=2), np.concatenate([determinants, larger])
    return _of_all_sets(*both).reshape(-1, count)


def _vacua(matrix: Array, patterns: Array) -> Array:
    """``V(D and S)`` for each S, by row, and each of ``patterns``, which have as many clicks."""
    modes = np.argsort(patterns, axis=1, kind="stable").T
    rows = np.full((len(matrix), len(patterns)), len(matrix) - 1)
    rows[:-1:2], rows[1::2] = 2 * modes, 2 * modes + 1
    matrices = matrix[rows[:, None], rows]
    determinants = 0 * matrices[0, 0] + 1  # In the matrix's own kind of number.
    for _ in range(np.count_nonzero(patterns[0] == 0)):
        matrices, determinants = _given_vacuum(matrices, determinants)
    return _of_all_sets(matrices, determinants)


def _alternating(values: Array, left: int) -> Array:
    """The signed sum over all but the last modes, which leave this many rows."""
    while len(values) > left:
        values = values[::2] - values[1::2]
    return values


def _relative_rounding(matrix: Array) -> float:
    """A bound for any V. Pivots are at least 1/2, and each is rounded as its diagonal entry is."""
    trace, squares = float(np.trace(matrix)), float(matrix[-1] @ matrix[-1])
    return 8 * EPSILON * (trace + squares * (len(matrix) + 4 * float(np.diagonal(matrix).max())))


def _in_decimals(matrix: Array, pattern: Array, left: int, digits: int, limits: Limits) -> Array:
    """:func:`_alternating` for one pattern, as decimals, and under it the sum of all its terms."""
    limits.reserve(2 ** int(pattern.sum()), 300, "sets of modes")
    limits.reserve_work(2 ** int(pattern.sum()), _BYTES_IN_DECIMALS)
    with localcontext(Context(digits)):
        values = _vacua(np.asarray(_decimals(matrix)), pattern[None])[:, 0]
        return np.append(_alternating(values, left), values.sum())


def _precisely(matrix: Array, pattern: Array, left: int, limits: Limits) -> Array | None:
    """The same, without the last row, and right to a float's digits; None if it is zero."""
    for digits in _DIGITS, 4 * _DIGITS:
        values = _in_decimals(matrix, pattern, left, digits, limits)
        with localcontext(Context(_DIGITS)):
            if values[0] > values[-1].scaleb(18 - digits):
                return values[:-1]
    return None


def _pattern_by_pattern(matrix: Array, patterns: Array) -> Array:
    """P of each pattern without its last mode, the same with that mode dark, and the terms' sum."""
    result, clicks = np.empty((3, len(patterns))), patterns.sum(axis=1)
    for count in np.unique(clicks).tolist():
        members, step = np.flatnonzero(clicks == count), _BLOCK // max(2**count, matrix.size) + 1
        for start in range(0, len(members), step):
            block = members[start : start + step]
            values = _vacua(matrix, patterns[block])
            result[:2, block], result[2, block] = _alternating(values, 2), values.sum(axis=0)
    return result


def _from_one_table(matrix: Array, patterns: Array) -> Array:
    """The same from every set at once, which many patterns then share."""
    signed = _of_all_sets(matrix[..., None], np.ones(1)).reshape(2, -1)
    sums, earlier = signed.sum(axis=0), patterns.shape[1] - 1
    for mode in range(earlier):
        pairs = signed.reshape(-1, 2, 2**mode)
        pairs[:, 0] -= pairs[:, 1]
        pairs = sums.reshape(-1, 2, 2**mode)
        pairs[:, 0] += pairs[:, 1]
    places = (1 - patterns[:, :-1]) @ 2 ** np.arange(earlier)
    return np.vstack([signed[:, places], sums[places]])


def next_click(view: View, given: Array, uniforms: Array) -> Array:
    """Whether the last mode clicks in each shot, when the others gave ``given[shot]``.

    That is so if its uniform number is at least the chance of no click. Floats decide it unless the
    two are within rounding of each other, so every outcome is that of exact arithmetic.
    """
    matrix, limits = bordered(view), view.limits
    limits.reserve(len(given), 32 * view.dim, "shots")
    patterns = np.column_stack([given, np.ones(len(given), int)])
    packed = np.packbits(patterns.astype(bool), axis=1)
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    patterns = patterns[first]

    sets = 2.0 ** patterns.sum(axis=1)
    apart = float(sets.sum()) + len(patterns) * view.dim**3 / (6 * _WORK_OF_A_SET)
    is_shared = math.log2(apart) > patterns.shape[1]
    limits.reserve(2 ** patterns.shape[1] if is_shared else sets.max(), _BYTES_OF_A_SET, "terms")
    limits.reserve_work(2 ** patterns.shape[1] if is_shared else apart, _BYTES_OF_A_SET)
    with np.errstate(over="ignore"):
        total, dark, size = (_from_one_table if is_shared else _pattern_by_pattern)(
            matrix, patterns
        )

    margins = uniforms * total[which] - dark[which]
    noise = _relative_rounding(matrix) * size + _UNDERFLOW
    clicks, is_close = margins >= 0, np.abs(margins) <= noise[which]
    for index in np.unique(which[is_close]):
        exact = _precisely(matrix, patterns[index], 2, limits)
        if exact is None:
            raise after_the_impossible(patterns[index, :-1].tolist())
        chance = float(Context(_DIGITS).divide(exact[1], exact[0]))
        clicks[which == index] = uniforms[which == index] >= chance
    return np.asarray(clicks.astype(int))


def probability(view: View, clicks: Sequence[int]) -> Estimate | None:
    """That of one pattern; None if it is zero. Its error is measured by a twin."""
    pattern, matrix, limits = np.array(clicks), bordered(view), view.limits
    # The twin has the last digits of Q changed, and a rounding error of thermal light added.
    roots, shifts = np.sqrt(np.diagonal(matrix)), np.sin(np.arange(1.0, len(matrix) + 1) ** 2)
    change = np.outer(roots * shifts, roots * shifts) / 2 + np.diag(roots**2)
    both = matrix, matrix + DISTURBANCE * change
    limits.reserve(2 ** sum(clicks), _BYTES_OF_A_SET)
    for kind in float, np.longdouble:
        with np.errstate(over="ignore"):
            values = [_vacua(each.astype(kind), pattern[None])[:, 0] for each in both]
        value, twin = (_alternating(each, 1)[0] for each in values)
        noise = SAFETY * abs(value - twin) + 4 * np.finfo(kind).eps * values[0].sum() + _UNDERFLOW
        if noise < SEVERE_CANCELLATION * EPSILON * value:
            return Estimate(float(value), 0.0, float(noise))
    exact, other = (_precisely(each, pattern, 1, limits) for each in both)
    if exact is None or other is None:
        return None
    context = Context(_DIGITS)
    distance = abs(float(context.divide(other[0], exact[0])) - 1)
    return Estimate(1.0, float(context.ln(exact[0])), SAFETY * distance + view.dim * EPSILON)


def cancellation(view: View, clicks: Sequence[int]) -> float:
    """The sum of the terms' sizes over their signed sum; infinite if floats lose that sum."""
    view.limits.reserve(2 ** sum(clicks), _BYTES_OF_A_SET)
    with np.errstate(over="ignore"):
        values = _vacua(bordered(view), np.array([clicks]))[:, 0]
    total = float(_alternating(values, 1)[0])
    return float(values.sum()) / total if total > 0 else math.inf


def click_probability(view: View, clicks: Sequence[int]) -> Plan[Estimate] | None:
    if view.sources:
        return None
    return Plan(lambda: probability(view, clicks), at_once=sum(clicks) >= _FEW_CLICKS)
