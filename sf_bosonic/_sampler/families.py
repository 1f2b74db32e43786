"""The terms with a wrong sign among a few base frequencies, in families.

A term is a whole vector: multiples ``h`` of the base frequencies, then a stabiliser ``m`` for each
source. Its cost is a quadratic form in both, so the large terms are the short vectors of one
lattice. The very shortest belong to the comb of peaks itself. Adding them to a term gives its
*family*, which is one fringe across that comb. A family may have thousands of large members, so we
list families, and take only the largest members of each.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._arrays import Array
from .characteristic import NEGLIGIBLE, Model
from .readings import ROUNDING
from .starts import blur_factor, short_vectors

# A lattice step belongs to the comb if it costs less than this. At this cost, the squares of a
# family's members add up to the square of its peak.
_COMB = math.pi / 2
_MOST_TERMS, _MOST_SWAPS = 2000, 10_000


class Terms(NamedTuple):
    """Terms with a wrong sign.

    Attributes:
        multiples: each one's ``h``
        families: a label, which a family shares with its negative
        effects: how far its family moves a probability, for a largest difference of 1 at this term
    """

    multiples: Array
    families: Array
    effects: Array


def wrong_terms(waves: Array, noise: Any, sources: Array, model: Model) -> Terms:
    """The largest terms that ``model`` gives the wrong sign, in order of size.

    ``waves`` and ``noise`` have a row for each base frequency; ``waves`` a column for each source.
    """
    count, size = len(waves), 2 * len(sources)
    gaps = np.hstack([-np.ascontiguousarray(waves).view(float).T, np.eye(size)])
    blur = np.pad(blur_factor(noise), [(0, 0), (0, size)])
    factor = np.vstack([blur, block_diag(*model.roots[sources]) @ gaps])
    if not np.isfinite(factor).all():
        return Terms(np.zeros((0, count)), np.zeros(0), np.zeros(0))
    if np.linalg.matrix_rank(blur[:-count]) == count:
        factor[len(blur) - count : len(blur)] = 0  # Noise damps every h, so it needs no limit.
    basis = _reduced(factor)
    triangle: Any = np.linalg.qr(factor @ basis, "r")
    comb = int(np.cumprod(triangle.diagonal() ** 2 < _COMB).sum())
    centres = short_vectors(triangle[comb:, comb:])
    for level in reversed(range(comb)):
        nearest = np.rint(-centres @ triangle[level, level + 1 :] / triangle[level, level])
        centres = np.column_stack([nearest, centres])
    # One step along the comb may change the sign.
    steps = np.eye(comb, len(basis))
    steps = np.vstack([np.zeros(len(basis)), steps, -steps])
    members = (centres[:, None] + steps).reshape(-1, len(basis))
    squares = (members @ triangle.T) ** 2
    costs, terms = squares.sum(axis=1), members @ basis.T
    wrong = np.flatnonzero(model.is_wrong(sources, terms[:, count:]) & (costs < NEGLIGIBLE))
    wrong = wrong[np.argsort(costs[wrong], kind="stable")[:_MOST_TERMS]]
    multiples = terms[wrong, :count]
    labels = _labels(np.array([multiples, -multiples]), basis[:count, :comb].T)
    # A family's peak may lie between whole frequencies. It is higher than a member by that member's
    # cost along the comb. The first member of each family is the one nearest to the peak.
    along_comb = squares[:, :comb].sum(axis=1)
    own, least = along_comb[wrong], along_comb[wrong - wrong % len(steps)]
    # With its negative, a family makes a cosine. One that is its own negative counts once, but may
    # cancel at its centre. That leaves the slope of a peak, whose largest member costs 1/2 more.
    once = np.exp(np.minimum(own, least + 1 / 2)) / 2
    effects = np.where(labels[0] == labels[1], once, 2 / math.pi * np.exp(least))
    return Terms(multiples, labels.min(axis=0), effects)


def quadrature_weights(differences: Array, families: Array, effects: Array) -> Array:
    """Weights with which the differences sum to their families' effects, added in quadrature."""
    order = np.argsort(-differences, kind="stable")
    largest = order[np.unique(families[order], return_index=True)[1]]
    moved = np.zeros(len(differences))
    moved[largest] = (differences * effects)[largest]
    return np.asarray(effects * moved / (np.linalg.norm(moved) or 1))


def _labels(multiples: Array, comb: Array) -> Array:
    """The same number for frequencies that differ by whole rows of ``comb``."""
    # Halves must all round the same way.
    rests = multiples - np.floor(multiples @ np.linalg.pinv(comb) + 0.5 + ROUNDING) @ comb
    return np.asarray(rests @ np.random.default_rng(0).integers(2**30, size=comb.shape[1]))


def _reduced(factor: Array) -> Array:
    """Whole columns that ``factor`` makes short and nearly orthogonal, by the LLL algorithm."""
    size = factor.shape[1]
    # The triangle of the cost lies on top of the basis, so that both take each column operation.
    both, k, swaps = np.vstack([np.linalg.qr(factor, "r"), np.eye(size)]), 1, 0
    while k < size and swaps < _MOST_SWAPS:
        for j in reversed(range(k)):
            if abs(both[j, k]) > abs(both[j, j]) / 2:
                both[:, k] -= np.rint(both[j, k] / both[j, j]) * both[:, j]
        a, b = both[k - 1 : k + 1, k].tolist()
        if math.hypot(a, b) < 0.95 * abs(both[k - 1, k - 1]):
            both[:, [k - 1, k]] = both[:, [k, k - 1]]
            both[k - 1 : k + 1] = (
                np.array([[a, b], [-b, a]]) / math.hypot(a, b) @ both[k - 1 : k + 1]
            )
            k, swaps = max(k - 1, 1), swaps + 1
        else:
            k += 1
    return both[size:]
