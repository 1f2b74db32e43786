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
    """The operator that is applied to the first ``rows`` rows of a view.

    Attributes:
        kind: "value" fixes the rows at zero, and "slope" takes a derivative of that with respect to
            the one row's value. "count" traces modes against the sum of ``|n><n|`` over
            ``patterns``. "lower" and "raise" apply ladder operators to modes, as many as the one
            pattern says, over the root of its factorial.
        displaced: for a ladder, how the other rows move when the modes are displaced
        has_tail: the sum over photon numbers is truncated, and its last two patterns gauge the rest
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
        """Whether it adds or subtracts photons, and measures nothing."""
        return self.kind in ("lower", "raise")

    @property
    def variables(self) -> int:
        """How many variables its generating function has on the side of the ket."""
        return {"value": 0, "slope": 1}.get(self.kind, self.rows // 2)


class Residue(NamedTuple):
    """The conditional state: the other rows are ``offset + shift + transfer @ x + noise @ w``.

    Attributes:
        total: the mean of the probe, which is the outcome's probability
        density: that of x, normalised; it has no coordinates if ``total`` is lost in its error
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
    return outcome.total if isinstance(outcome, Residue) else outcome
