"""What is measured, and what that leaves, in a form that all representations share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..._arrays import Array
from ..basics.accuracy import Truncation
from ..basics.estimate import Estimate
from .density import Density


@dataclass(frozen=True)
class Probe:
    """What meets the first ``rows`` rows of a view.

    Attributes:
        kind: "value" fixes the rows at zero, and "slope" takes a derivative of that with respect to
            the one row's value. "count" traces modes against the sum of ``|n><n|`` over
            ``patterns``. "lower" and "raise" apply ladder operators to modes, as many as the one
            pattern says, over the root of its factorial.
        displaced: for a ladder, how the other rows move when the modes are displaced
        has_tail: the last two patterns stand in for a sum that goes on
        weights: for counts, a positive factor on each pattern
    """

    kind: Literal["value", "slope", "count", "lower", "raise"]
    rows: int
    patterns: Array | None = None
    displaced: Array | None = None
    has_tail: bool = False
    weights: Array | None = None

    @property
    def is_ladder(self) -> bool:
        """Whether it multiplies the state, and measures nothing."""
        return self.kind in ("lower", "raise")

    @property
    def variables(self) -> int:
        """How many generating variables it has on the side of the ket."""
        return {"value": 0, "slope": 1}.get(self.kind, self.rows // 2)


class Residue(NamedTuple):
    """The other rows, as ``shift + transfer @ x + noise @ w`` added to their offset.

    Attributes:
        total: the mean of the probe, which is the outcome's probability
        density: that of x, normalised; of no coordinates if ``total`` is not resolved
        inherited: the error of the sources that went in
        lost: mass dropped from ``density``
        dropped: the part of ``total.noise`` that is mass dropped before the outcome, not rounding
    """

    total: Estimate
    density: Density
    shift: Array
    transfer: Array
    noise: Array
    inherited: Truncation
    lost: float = 0.0
    dropped: float = 0.0


Outcome = Residue | Estimate
"""What a measurement leaves, or only its probability if no other row depends on it."""


def total_of(outcome: Outcome) -> Estimate:
    """The outcome's probability."""
    return outcome.total if isinstance(outcome, Residue) else outcome
