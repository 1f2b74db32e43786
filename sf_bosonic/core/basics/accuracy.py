"""How truncation is carried through measurements. ``docs/accuracy.md`` explains the model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Truncation:
    """The error of one source, as absolute mass in phase space.

    Attributes:
        fresh: mass dropped since the source was last measured
        older: mass dropped before that, as magnified by the outcomes since
        plain: the same mass, unmagnified
        worst: the highest level reached so far
    """

    fresh: float = 0.0
    older: float = 0.0
    plain: float = 0.0
    worst: float = 0.0

    @property
    def estimate(self) -> float:
        """The error to report."""
        return max(self.worst, self.older) + self.fresh

    @property
    def is_exact(self) -> bool:
        """Whether nothing has ever been dropped."""
        return self.fresh == self.older == 0

    def plus(self, dropped: float, rounding: float = 0.0) -> Truncation:
        """After dropping mass. ``rounding`` is relative to each term, so it is not magnified."""
        return replace(self, fresh=self.fresh + dropped, worst=self.worst + rounding)

    def magnified(self, at_most: float, surprise: float) -> Truncation:
        """After an outcome.

        Fresh mass is magnified ``at_most`` times, as if it all sat on the outcome. Compounding
        that bound would be useless after a few rounds, so older mass is magnified by ``surprise``:
        how much less likely the outcome was than a typical one.
        """
        older = max(self.older * surprise, self.plain) + 2 * self.fresh * max(at_most, 1.0)
        older = min(older, 1.0)
        return Truncation(0.0, older, self.plain + self.fresh, max(self.worst, older))


def combined(errors: Iterable[Truncation]) -> Truncation:
    """The error of a product of sources."""
    return Truncation(*map(sum, zip(*(vars(error).values() for error in errors), strict=True)))
