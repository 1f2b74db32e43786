"""The density at zero of a few large real sources, such as the overlap of entangled GKP modes.

In coordinates where every term is a unit Gaussian, it is ``sum w_a w_b G(a + b)`` over the terms a
of some sources and b of the others. G falls off quickly, so a k-d tree finds the pairs that matter:
the lighter a pair is, the nearer ``a`` must be to ``-b``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._arrays import Array
from ..basics.estimate import Estimate
from ..basics.gaussian import LOG_TAU
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from ..model.routing import taken_if
from ..model.source import Source
from ..model.view import View

_MOST_IN_A_HALF = 2e7  # Terms before the light ones are dropped; more take many seconds to sort.
_LEVEL = 3.0  # Terms whose log masses differ by less share a tree and a radius.
_MANY = 1e5  # Roughly how many pairs are just too light to keep; the floor is lowered by this.
_PROBES = 64  # Terms of a level whose neighbours are counted, to estimate the number of pairs.
_CHUNK = 2_000_000  # Pairs held at a time.
_BYTES_OF_WORK = 50  # Charged for each pair, so that a job of minutes is refused.


class _Level(NamedTuple):
    log_mass: float
    weights: Array
    tree: KDTree


@taken_if(lambda view: view.dim > 2)  # In a plane, a lattice does better.
def at_origin(view: View) -> Estimate | None:
    """For a view whose terms are unit Gaussians."""
    if len(view.sources) < 2 or not all(s.density.is_real_and_white for s in view.sources):
        return None
    halves: tuple[list[Source], list[Source]] = [], []
    for source in sorted(view.sources, key=lambda source: -source.density.size):
        min(halves, key=_size).append(source)
    if max(map(_size, halves)) > _MOST_IN_A_HALF:
        return None
    limits = view.limits
    (first, places), (second, others) = (_terms(half, view) for half in halves)
    # By the Cauchy-Schwarz inequality, the square root is about the most that the sum can be.
    floor = max(limits.tolerance, EPSILON) * math.sqrt((first @ first) * (second @ second)) / _MANY
    lefts = _levels(first, places + view.offset, floor / np.abs(second).max())
    rights = _levels(second, -others, floor / np.abs(first).max())
    searches = []
    for left, right in product(lefts, rights):
        depth = left.log_mass + right.log_mass - math.log(floor)
        if depth > 0:
            radius, sample = math.sqrt(2 * depth), left.tree.data[:: left.tree.n // _PROBES + 1]
            per_term = right.tree.query_ball_point(sample, radius, return_length=True).mean()
            searches.append((left, right, radius, per_term * left.tree.n))
    limits.reserve_work(sum(search[3] for search in searches), _BYTES_OF_WORK)
    value, mass = np.sum([_sum(*search, limits) for search in searches], axis=0)
    noise = 4 * EPSILON * mass + floor * _MANY
    return Estimate(float(value), -0.5 * view.dim * LOG_TAU, float(noise))


def _size(sources: Sequence[Source]) -> int:
    return math.prod(source.density.size for source in sources)


def _terms(sources: Sequence[Source], view: View) -> tuple[Array, Array]:
    """The weights and means of a product, without terms below rounding."""
    view.limits.reserve(_size(sources), 24 + 8 * view.dim)
    weights, means = np.ones(1), np.zeros((1, view.dim))
    for source in sources:
        mixture = source.density.terms(view.limits)[0]
        table = np.outer(weights, mixture.weights())
        old, new = np.nonzero(np.abs(table) > EPSILON * np.abs(table).max())
        weights, means = table[old, new], means[old] + (mixture.means @ source.transfer.T)[new]
    return weights, means


def _levels(weights: Array, means: Array, lightest: float) -> list[_Level]:
    logs = np.log(np.abs(weights))
    labels = np.where(logs > math.log(lightest), (logs.max() - logs) // _LEVEL, -1).astype(int)
    members = (np.flatnonzero(labels == label) for label in range(labels.max() + 1))
    return [
        _Level(float(logs[level].max()), weights[level], _tree(means[level]))
        for level in members
        if len(level)
    ]


def _tree(points: Array) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _sum(left: _Level, right: _Level, radius: float, count: float, limits: Limits) -> Array:
    """The sum over pairs within ``radius``, of which there are about ``count``; and their mass."""
    limits.reserve(min(count, _CHUNK), 64, "pairs of terms")
    sums, pieces = np.zeros(2), int(count // _CHUNK) + 1
    for piece in np.array_split(np.arange(left.tree.n), pieces):
        tree = left.tree if pieces == 1 else _tree(left.tree.data[piece])
        near = tree.sparse_distance_matrix(right.tree, radius, output_type="ndarray")
        values = left.weights[piece][near["i"]] * right.weights[near["j"]]
        values *= np.exp(-0.5 * near["v"] ** 2)
        sums += values.sum(), np.abs(values).sum()
    return sums
