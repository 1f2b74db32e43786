"""A real source: one state of any kind, or a pool of them, on one lattice."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .grids import Grid
from .shapes import EXACT, Shape, dual
from .truths import Truth, characteristic, compact, votes_of

_CHECKED = 16  # Of a larger pool, only this many states are compared with the truth everywhere.
# Waves at which all are compared: Pauli operators, the envelope, and stabilisers after loss.
_PROBES = np.array([[0.5, 0], [0.5, 0.5], [0.5, 1], [0.15, 0], [1.05, 0], [1, 0.05]])
_PROBES = np.vstack([_PROBES, _PROBES[:, ::-1]])
_STABILISERS = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])
# The guide's variance. The search for errors is slow below, and states above are hardly grids.
_NARROWEST, _WIDEST = 0.01, 0.3


class Checked(NamedTuple):
    """A state that stands for a ``share`` of a source when its error is computed."""

    share: float
    shape: Shape
    truth: Truth

    def compared(self, waves: Array, basis: Array, shift: Array) -> Array:
        """The true characteristic function, and that of points drawn in the class ``shift``."""
        true = characteristic(self.truth, waves @ dual(basis))
        return np.array([true, self.shape.of_point(waves, shift)])


@dataclass(frozen=True, eq=False, repr=False)
class Source(Grid):
    """States that are drawn with these ``chances``.

    As a ``Grid`` it is a damped state of similar quality, which only guides the search for errors.

    Attributes:
        peak_variance: of its sharpest state, in the narrowest direction
        is_pool: whether the state's index is an outcome
        digest: a hash of all that the samples depend on
    """

    peak_variance: float
    shapes: Sequence[Shape]
    chances: Array
    is_pool: bool
    checked: Sequence[Checked]
    digest: str

    @classmethod
    def of(
        cls,
        lattice: Grid,
        shapes: Sequence[Shape],
        truths: Sequence[Truth],
        chances: Array | None,
    ) -> Source:
        """On the basis of ``lattice``. ``chances`` is None for a single state that is no pool."""
        weights = np.ones(1) if chances is None else chances
        sizes = np.array([np.abs(shape.of_shift(_STABILISERS)) for shape in shapes])
        means = sizes[:, :2] * np.cos(2 * math.pi * np.array([shape.centre for shape in shapes]))
        # The more a state is like a grid, the more say it has in where the peaks lie.
        votes = votes_of(truths, weights) * sizes[:, :2].prod(axis=1)
        first, second = ((votes if votes.any() else weights) @ means < 0).tolist()
        largest = np.maximum(sizes[weights > 0].max(axis=0), 1e-300)
        squares = ((_STABILISERS @ dual(lattice.basis)) ** 2).sum(axis=1)
        variance = (-2 * np.log(largest) / squares).min()
        epsilon = math.atanh(min(max(variance, _NARROWEST), _WIDEST))
        checked = _to_check(list(map(Checked, weights, shapes, truths)), lattice.basis)
        checked = [each._replace(truth=compact(each.truth)) for each in checked]
        guide = lattice.basis, (int(first), int(second)), epsilon, lattice.shortest
        digest = _digest(lattice.basis, shapes, chances)
        return cls(
            *guide, max(variance, 0.0), shapes, weights, chances is not None, checked, digest
        )

    def __repr__(self) -> str:
        return f"<source {self.digest}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def shrinking(self) -> float:
        return 1.0

    @property
    def width(self) -> float:
        return 0.0  # The shift is drawn with the point.

    @cached_property
    def spread(self) -> Array:
        squares = [shape.covariance + np.outer(shape.mean, shape.mean) for shape in self.shapes]
        variances, axes = np.linalg.eigh(np.tensordot(self.chances, squares, 1))
        return np.asarray(axes * np.sqrt(np.abs(variances)))

    @cached_property
    def error(self) -> float:
        """How far the drawn shifts' distribution is from the true one. Tables add ``EXACT``."""
        return float(self.chances @ [shape.error for shape in self.shapes]) + EXACT


def _to_check(states: list[Checked], basis: Array) -> list[Checked]:
    """All of a small pool. Of a large one, a sample that favours the states that fit badly.

    A state that has most of the pool's error at one of the probes is sure to be in it.
    """
    chances = np.array([each.share for each in states])
    if np.count_nonzero(chances) <= _CHECKED:
        return [each for each in states if each.share]
    true, drawn = np.stack([each.compared(_PROBES, basis, np.zeros(2)) for each in states], axis=1)
    gaps = np.minimum(np.abs(true - drawn), np.abs(true + drawn))
    badness = 1 + (gaps / (chances @ gaps + EXACT)).max(axis=1)
    order = np.argsort(badness.round(6), kind="stable")
    ends = (chances * badness)[order].cumsum()
    middles = ends.searchsorted((np.arange(_CHECKED) + 0.5) / _CHECKED * ends[-1])
    shares = np.bincount(order[middles], minlength=len(states)) * ends[-1] / _CHECKED / badness
    return [each._replace(share=share) for each, share in zip(states, shares, strict=True) if share]


def _digest(basis: Array, shapes: Sequence[Shape], chances: Array | None) -> str:
    """Of each state, a few numbers that any change moves. Their last digits are left out."""
    waves = np.array([[0.37, 0.11], [1.19, -0.83], [-1.71, 2.23], [3.61, 0.53], [0.29, 4.43]])
    numbers = [basis.ravel(), [-1.0] if chances is None else chances]
    for shape in shapes:
        values = shape.of_shift(waves)
        moments = shape.centre, shape.mean, shape.covariance, shape.width, shape.slope.round(4)
        numbers += [values.real, values.imag, *map(np.ravel, moments)]
    text = " ".join(f"{number:.9g}" for number in np.concatenate(numbers).round(10) + 0.0)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
