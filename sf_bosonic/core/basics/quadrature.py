"""Gauss-Legendre quadrature of band-limited functions: ``integral f(x) dx = sum_i w_i f(x_i)``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import roots_legendre

from ..._arrays import Array
from .limits import Limits

Interval = tuple[float, float]

_LONGEST_PANEL = 200.0  # Length times bandwidth. Longer panels' nodes are slow to compute.
_rule = lru_cache(maxsize=128)(roots_legendre)


def gauss_legendre(
    intervals: Sequence[Interval], band: float, limits: Limits
) -> tuple[Array, Array]:
    """Nodes and weights that integrate every frequency up to ``band``."""
    limits.reserve(band * sum(end - start for start, end in intervals), 400, "nodes")
    nodes, weights = [np.zeros(0)], [np.zeros(0)]
    for start, end in intervals:
        panels = math.ceil(band * (end - start) / _LONGEST_PANEL)
        half = (end - start) / panels / 2
        roots, shares = _rule(math.ceil(band * half / 2 + 3 * (band * half) ** (1 / 3) + 3))
        nodes.append((start + half * (2 * np.arange(panels)[:, None] + 1 + roots)).ravel())
        weights.append(np.tile(half * shares, panels))
    return np.concatenate(nodes), np.concatenate(weights)
