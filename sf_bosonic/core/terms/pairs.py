"""Choosing the pairs of terms that matter, without looking at every pair.

A pair's mass is ``exp(left + right - (left_residual + right_residual)^2 / 2)``: see :mod:`joining`.
The search is derived here. Right terms are binned by residual and sorted by mass in each bin, so a
left term needs a run of consecutive terms from a bin, and the rest of the bin has a known mass.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ...kernels.runtime import ragged_range
from ..basics.linalg import log_sum
from .reduction import KEEP_ALL

_FIRST_MARGIN = 12  # The first search allows for an outcome as unlikely as exp(-12).
_MOST_ATTEMPTS = 60  # Each lowers the threshold, and two or three are usual.
_BIN_WIDTH = 0.5  # Of a term's width; finer bins save few pairs.
_MAX_CELLS = 1_000_000  # Bounds the memory of the search itself.
_LOG_RANGE = 2048.0  # Terms further below the heaviest than this are all sorted as equals.


@dataclass(frozen=True)
class Pairs:
    """Runs of (left index, start in ``order``, length), and what they leave out.

    Attributes:
        log_dropped: a bound on the mass of all other pairs
        log_threshold: the mass below which a pair may be missing
        log_total: a bound on the mass of all pairs
    """

    runs: Array
    order: Array
    log_dropped: float
    log_threshold: float
    log_total: float

    def __len__(self) -> int:
        return int(self.runs[:, 2].sum())

    def blocks(self, size: int) -> Iterator[tuple[Array, Array]]:
        """Left and right indices, about ``size`` pairs at a time."""
        ends = np.cumsum(self.runs[:, 2])
        cuts = np.unique(np.searchsorted(ends, np.arange(size, ends[-1], size)))
        for runs in np.split(self.runs, cuts[cuts > 0]):
            left, starts, lengths = runs.T
            yield np.repeat(left, lengths), self.order[ragged_range(starts, lengths)]


def select_pairs(
    left: Array, right: Array, left_residuals: Array, right_residuals: Array, log_share: float
) -> Pairs:
    """The pairs that hold all but ``exp(log_share)`` of the mass. Put the fewer terms left."""
    if len(left) * len(right) <= KEEP_ALL:
        logs = left[:, None] + right - 0.5 * (left_residuals[:, None] + right_residuals) ** 2
        runs = np.zeros((len(left), 3), np.intp)
        runs[:, 0], runs[:, 2] = np.arange(len(left)), len(right)
        return Pairs(runs, np.arange(len(right)), -math.inf, -math.inf, float(log_sum(logs)))
    log_product = float(log_sum(left) + log_sum(right))
    reach = math.sqrt(2 * (_FIRST_MARGIN - log_share))
    while True:
        cells = _Cells(left, right, left_residuals, right_residuals, reach)
        log_outside = -math.inf if cells.is_complete else log_product - 0.5 * reach**2
        if log_outside < cells.log_total + log_share - 2:
            break
        reach *= 2

    # The dropped mass is nearly proportional to the threshold, so a few steps find it.
    log_budget = cells.log_total + log_share
    threshold = log_budget - 0.5 * math.log(len(left) * len(right))
    for attempt in range(_MOST_ATTEMPTS):
        lengths, log_dropped = cells.cut(threshold)
        excess = log_dropped - log_budget + 0.3
        if excess <= 0 and (attempt > 0 or excess > -1):
            break
        threshold -= max(excess, -5) + 0.3
    rows, columns = np.nonzero(lengths)
    runs = np.column_stack([rows, cells.starts[rows, columns], lengths[rows, columns]])
    log_dropped = float(np.logaddexp(log_dropped, log_outside))
    return Pairs(runs, cells.order, log_dropped, threshold, cells.log_total)


class _Cells:
    """Each left term against each bin of right terms within ``reach`` of the outcome."""

    def __init__(
        self, left: Array, right: Array, left_residuals: Array, right_residuals: Array, reach: float
    ) -> None:
        lowest, span = right_residuals.min(), float(np.ptp(right_residuals))
        width = max(_BIN_WIDTH, min(2 * reach, span) / max(_MAX_CELLS // len(left), 2))
        labels = np.floor((right_residuals - lowest) / width)
        occupied, bins = np.unique(labels, return_inverse=True)
        self._top = float(right.max())
        keys = bins * 2 * _LOG_RANGE + np.minimum(self._top - right, _LOG_RANGE)
        self.order = np.argsort(keys)
        self._keys = keys[self.order]
        edges = np.searchsorted(self._keys, np.arange(len(occupied) + 1) * 2 * _LOG_RANGE)
        residuals = right_residuals[self.order]
        low = np.minimum.reduceat(residuals, edges[:-1])
        high = np.maximum.reduceat(residuals, edges[:-1])

        first = np.searchsorted(high, -left_residuals - reach)
        needed = np.searchsorted(low, -left_residuals + reach, side="right") - first
        window = max(int(needed.max()), 1)
        self.is_complete = window == len(occupied)
        self._bins = np.minimum(first, len(occupied) - window)[:, None] + np.arange(window)
        target = -left_residuals[:, None]
        gap = np.maximum(np.maximum(low[self._bins] - target, target - high[self._bins]), 0)
        self._logs = left[:, None] - 0.5 * gap**2
        self.starts, self._stops = edges[self._bins], edges[self._bins + 1]
        self._tails = _log_tails(right[self.order], edges)
        self.log_total = float(log_sum(self._logs + self._tails[self.starts]))

    def cut(self, threshold: float) -> tuple[Array, float]:
        """How many terms of each cell reach ``threshold``, and the log mass of the others."""
        depth = np.clip(self._logs + self._top - threshold, -1, 1.5 * _LOG_RANGE)
        stops = np.searchsorted(self._keys, self._bins * 2 * _LOG_RANGE + depth, side="right")
        partial = stops < self._stops
        log_others = log_sum(self._logs[partial] + self._tails[stops[partial]])
        return stops - self.starts, float(log_others)


def _log_tails(logs: Array, edges: Array) -> Array:
    """For each term, the log mass from it to the end of its bin."""
    sizes = np.diff(edges)
    # Offsets keep each bin's logs far above the next's, so one running sum serves all bins.
    logs = np.maximum(logs, logs.max() - _LOG_RANGE)
    lift = np.repeat(np.arange(len(sizes))[::-1] * 2 * _LOG_RANGE, sizes)
    tails: Array = np.logaddexp.accumulate((logs + lift)[::-1])[::-1] - lift
    return tails
