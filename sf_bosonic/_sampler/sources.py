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
from .grids import CELLS, Grid
from .shapes import EXACT, Shape, Truth, characteristic, dual

_CHECKED = 12  # Of a larger pool, only this many states are compared with the truth.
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
        offset: whether its peaks are, on average, half a cell from the origin's lattice
        is_pool: whether the state's index is an outcome
        digest: a hash of all that the samples depend on
    """

    offset: tuple[int, int]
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
        firsts = np.array([np.abs(shape.of_shift(np.eye(2))) for shape in shapes])
        centres = np.array([shape.centre for shape in shapes])
        first, second = (weights @ (firsts * np.cos(2 * math.pi * centres)) < 0).tolist()
        best = np.maximum(firsts[firsts.prod(axis=1).argmax()], 1e-300)
        variance = (-2 * np.log(best) / (dual(lattice.basis) ** 2).sum(axis=1)).min()
        epsilon = math.atanh(min(max(variance, _NARROWEST), _WIDEST))
        shares = _shares(weights, firsts.prod(axis=1))
        checked = [
            Checked(shares[at], shapes[at], truths[at]) for at in range(len(shares)) if shares[at]
        ]
        # Half a qubit's cell names another state, but half a qunaught's is only a known shift.
        offset = int(first), int(second)
        halves = (0, 0) if np.allclose(lattice.basis, CELLS["qunaught"]) else offset
        guide = lattice.basis, halves, epsilon, lattice.shortest
        digest = _digest(lattice.basis, shapes, chances)
        return cls(*guide, offset, shapes, weights, chances is not None, checked, digest)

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


def _shares(chances: Array, qualities: Array) -> Array:
    """The chances of a small pool. A large one is sorted by quality, and cut into equal parts."""
    if np.count_nonzero(chances) <= _CHECKED:
        return chances
    order = np.argsort(qualities.round(9), kind="stable")
    middles = chances[order].cumsum().searchsorted((np.arange(_CHECKED) + 0.5) / _CHECKED)
    return np.bincount(order[middles], minlength=len(chances)) / _CHECKED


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
