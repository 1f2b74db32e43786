"""A beam splitter, block by block in the total photon number N, which it conserves.

It takes ``a^+`` to ``c a^+ + s b^+`` and ``b^+`` to ``c b^+ - s a^+``. Each block follows from the
one before by Risbo's recurrence, which is stable:

    |i, j> = (sqrt(i) a^+ |i - 1, j> + sqrt(j) b^+ |i, j - 1>) / N
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from .tensors import BYTES_EACH, NOUN, SHARE, Tensor, levels_needed, reserve_products, squares

_WORK_PER_BLOCK = 30_000  # The calls that form and apply one block.
_WORK_PER_ELEMENT = 6  # Of a block, which takes a few passes.


def _blocks(cos: float, sin: float, totals: int, shape: tuple[int, ...]) -> Iterator[Array]:
    """``<k, N - k|U|i, N - i>`` for each N, with a column for each input that fits ``shape``."""
    roots = np.sqrt(np.arange(totals + 1.0))
    # Column i + 1 holds the input i, so that the inputs past either end read as zero.
    last = np.zeros((totals, shape[0] + 1))
    last[0, 1] = 1
    yield last[:1, 1:2]
    for total in range(1, totals):
        low, high = max(total - shape[1] + 1, 0), min(total + 1, shape[0])
        from_a = last[:total, low:high] * (roots[low:high] / total)
        from_b = last[:total, low + 1 : high + 1] * (roots[total::-1][low:high] / total)
        block = last[: total + 1, low + 1 : high + 1]
        np.multiply(sin * from_a + cos * from_b, roots[total:0:-1, None], out=block[:-1])
        block[1:] += (cos * from_a - sin * from_b) * roots[1 : total + 1, None]
        yield block


def split(tensor: Tensor, cos: float, sin: float, limits: Limits) -> Tensor:
    """After the beam splitter on the first two modes."""
    first, second, *others = tensor.kets.shape
    old = tensor.kets.reshape(first * second, -1)
    masses = np.bincount(np.add.outer(np.arange(first), np.arange(second)).ravel(), squares(old))
    totals, lost = levels_needed(masses, (SHARE * limits.tolerance) ** 2)
    if totals == 1 and not lost:
        return tensor
    limits.reserve(totals**2 * old.shape[1], BYTES_EACH // 2, NOUN)
    elements = totals**2 * min(first, second, totals / 1.5) / 2
    limits.reserve_work(totals * _WORK_PER_BLOCK + elements * _WORK_PER_ELEMENT, 1)
    reserve_products(limits, elements * old.shape[1] / 2)
    new = np.zeros((totals**2, old.shape[1]), complex)
    # The states of one total lie at even steps in the flattened pair of axes.
    old_step, new_step = max(second - 1, 1), max(totals - 1, 1)
    sources, targets = old.view(float), new.view(float)
    for total, block in enumerate(_blocks(cos, sin, totals, (first, second))):
        start = total + max(total - second + 1, 0) * (second - 1)
        inputs = sources[start::old_step][: block.shape[1]]
        np.matmul(block, inputs, out=targets[total::new_step][: total + 1])
    rounding = 4 * EPSILON * math.sqrt(totals)
    kets = new.reshape(totals, totals, *others)
    return tensor.holding(kets, math.sqrt(lost), rounding).trimmed(limits, 2)
