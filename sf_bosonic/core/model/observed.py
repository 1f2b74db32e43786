"""Observations whose outcomes are known, as the routes that condition on them see them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from ..._arrays import Array
from ..basics.errors import Blame
from .circuit import Circuit
from .density import Density
from .view import View


@dataclass(frozen=True)
class Observed:
    """The observations at the indices ``group``. Valid until the circuit changes."""

    circuit: Circuit
    group: list[int]

    def leading(self, count: int) -> Observed:
        """The first ``count`` of them."""
        return self if count >= len(self.group) else Observed(self.circuit, self.group[:count])

    @cached_property
    def first(self) -> Observed:
        """The first of them."""
        return self.leading(1)

    @property
    def of_first_operation(self) -> Observed:
        """The leading ones that one measurement made."""
        operations = [self.circuit.observations[index].operation for index in self.group]
        return self.leading(len(list(takewhile(lambda each: each is operations[0], operations))))

    @property
    def empty_modes(self) -> Observed:
        """The leading ones that found no photon."""
        return self.leading(int(np.argmax(np.append(self.counts, 1) > 0)))

    def blamed(self) -> Blame:
        """A context in which a refusal names the last of their measurements."""
        return Blame(self.circuit.observations[self.group[-1]].operation)

    @cached_property
    def rows(self) -> list[int]:
        """Their rows in the circuit."""
        return self.circuit.observed_rows(self.group)

    @cached_property
    def sources(self) -> list[int]:
        """The indices of the sources that they see."""
        return self.circuit.seen_by(self.rows)

    @property
    def densities(self) -> list[Density]:
        """Those sources' densities."""
        return [self.circuit.held[index].density for index in self.sources]

    @property
    def has_terms_only(self) -> bool:
        """Whether none of those has a polynomial."""
        return not any(density.degree for density in self.densities)

    @cached_property
    def values(self) -> Array:
        """Their outcomes."""
        return np.asarray(self.circuit.outcomes(self.group)[0])

    @property
    def counts(self) -> list[int]:
        """The same as whole numbers."""
        return [int(value) for value in self.values]

    @cached_property
    def is_isolated(self) -> bool:
        """Whether no other row depends on them, so that they leave only their probability."""
        return not np.delete(self.circuit.correlated(self.rows), self.rows).any()

    @cached_property
    def measured(self) -> View:
        """Their rows."""
        return self.circuit.view(self.rows, self.sources)

    @cached_property
    def whole(self) -> View:
        """Their rows and then all others, with the sources that they see."""
        return self.circuit.whole_view(self.group, self.sources)

    @property
    def at_outcomes(self) -> View:
        """The same, moved so that homodyne outcomes are at zero."""
        offset = self.whole.offset.copy()
        offset[: len(self.group)] -= self.values
        return replace(self.whole, offset=offset)
