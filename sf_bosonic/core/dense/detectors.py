"""Measuring a dense state. Each outcome is a sum of projectors, given by their bras (Born's rule).

Outcomes are drawn one number at a time, by inverting the cumulative distribution.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..readouts.sampling import inverted
from . import maps
from .state import DenseState
from .tensors import BYTES_EACH, squares

Draw = Callable[[Callable[[Array, Array], Array]], Array]
"""Gives each shot's next number. Its argument makes new ones from (shots, uniform numbers)."""

_BOUNDED_WITHIN = 1e-7  # An operator's terms may be typed in with eight digits.


class Detector(ABC):
    """One measurement on ``modes`` of a ``state``, which it first brings into a fitting basis."""

    def __init__(self, state: DenseState, modes: Sequence[int]) -> None:
        state.catch_up(modes)
        self.state, self.modes = state, modes

    def _take(self) -> None:
        self.tensor = self.state.joined(self.modes)
        self.state.put(self.tensor)
        self.levels = len(self.tensor.kets)

    @abstractmethod
    def draw(self, next_number: Draw) -> Array:
        """An outcome for each shot, as a row of numbers."""

    @abstractmethod
    def bras(self, outcome: Array) -> Array:
        """Rows whose projectors add up to the operator of ``outcome``."""

    @property
    def strength(self) -> float:
        """The largest norm of such bras."""
        return 1.0

    @property
    @abstractmethod
    def typical(self) -> float:
        """The mean probability, or density, of a sampled outcome."""

    def after(self, outcome: Array, is_sampled: bool) -> DenseState:
        """The state that ``outcome`` leaves."""
        state, typical = self.state.copy(), self.typical if is_sampled else 0.0
        maps.project(state, self.modes, self.bras(outcome), self.strength, typical)
        return state


class Counter(Detector):
    """Gives the outcome k on n photons with the probability ``chances(levels)[k, n]``.

    With no such table, it counts them.
    """

    def __init__(
        self, state: DenseState, mode: int, chances: Callable[[int], Array] | None = None
    ) -> None:
        super().__init__(state, [mode])
        state.centre(mode)
        self._take()
        self._chances = chances and chances(self.levels)

    @cached_property
    def _probabilities(self) -> Array:
        populations = squares(self.tensor.rows)
        return populations if self._chances is None else self._chances @ populations

    def draw(self, next_number: Draw) -> Array:
        table = self._probabilities.cumsum()
        return next_number(lambda _, uniforms: inverted(table / table[-1], uniforms))[:, None]

    def bras(self, outcome: Array) -> Array:
        found, numbers = int(outcome[0]), np.arange(self.levels)
        if self._chances is None or found >= len(self._chances):
            return np.eye(1, self.levels, found)
        roots = np.sqrt(self._chances[found])
        return np.asarray(roots * (numbers[roots > 0, None] == numbers))

    @property
    def typical(self) -> float:
        return float(self._probabilities @ self._probabilities)


class Projector(Detector):
    """Says yes with the operator ``M = trace * operator``, and no with ``1 - M``."""

    def __init__(
        self, state: DenseState, modes: Sequence[int], operator: DenseState, trace: float
    ) -> None:
        super().__init__(state, modes)
        own, other = state.opened(modes), operator.opened(operator.modes)
        box = tuple(map(max, own.kets.shape, other.kets.shape[:-1]))
        state.limits.reserve(math.prod(box) ** 2, BYTES_EACH, "Fock matrix elements")
        state.put(own.holding(_padded(own.kets, box), *operator.error))
        self._take()
        columns = _padded(other.kets, box).reshape(-1, other.rank) * math.sqrt(trace)
        self._vectors, self._roots, _ = np.linalg.svd(columns, full_matrices=False)
        if self._roots[0] ** 2 > 1 + _BOUNDED_WITHIN:
            raise ValueError(
                "the operator must lie between 0 and 1, but has the eigenvalue "
                f"{self._roots[0] ** 2:.6g}"
            )
        rows = self.tensor.kets.reshape(len(columns), -1)
        self._chance = float(squares(columns.conj().T @ rows).sum())

    def draw(self, next_number: Draw) -> Array:
        return next_number(lambda _, uniforms: uniforms < self._chance)[:, None]

    def bras(self, outcome: Array) -> Array:
        vectors, roots = self._vectors, self._roots
        if outcome[0]:
            return np.asarray((vectors * roots).conj().T)
        # The root of 1 - M. An eigenvalue of M within its error of 1 is 1.
        gaps = 1 - roots**2
        removed = 1 - np.sqrt(gaps * (gaps > 4 * self.tensor.error.total))
        return np.asarray(np.eye(len(vectors)) - (vectors * removed) @ vectors.conj().T)

    @property
    def typical(self) -> float:
        return self._chance**2 + (1 - self._chance) ** 2


def _padded(kets: Array, box: Sequence[int]) -> Array:
    result = np.zeros((*box, *kets.shape[len(box) :]), complex)
    result[tuple(map(slice, kets.shape))] = kets
    return result
