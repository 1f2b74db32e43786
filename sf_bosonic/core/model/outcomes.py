"""What a probe leaves of a view, and the polynomial that stands for the probe."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import IN_THE_TWIN, Truncation
from ..basics.estimate import Estimate
from ..basics.limits import Limits
from ..basics.powers import powers
from ..polynomial import gathering
from ..polynomial.contraction import Factor
from ..polynomial.generating import Layout, Probe
from ..polynomial.polynomials import Polynomial
from ..polynomial.series import HermiteSeries
from ..terms.mixture import Mixture
from .density import Density


class Residue(NamedTuple):
    """The other rows, as ``shift + transfer @ x + noise @ w`` added to their offset.

    Attributes:
        total: the mean of the probe, which is the outcome's probability
        density: that of x, normalised; of no coordinates if ``total`` is not resolved
        inherited: the error of the sources that went in
        lost: mass dropped from ``density``
    """

    total: Estimate
    density: Density
    shift: Array
    transfer: Array
    noise: Array
    inherited: Truncation
    lost: float = 0.0

    @classmethod
    def of_number(cls, total: Estimate, layout: Layout) -> Residue:
        """Where no source is left."""
        return cls(
            total,
            Mixture.gaussian(np.zeros(0)),
            layout.shift,
            layout.transfer[:, :0],
            layout.noise,
            layout.inherited,
        )

    def gathered(self, limits: Limits) -> Residue:
        """With one term in place of several, if that is short."""
        found = self.density.dim and gathering.gathered(
            HermiteSeries.of(self.density, limits), limits
        )
        if not found:
            return self
        density, shift, frame = found
        return self._replace(
            density=density,
            shift=self.shift + self.transfer @ shift,
            transfer=self.transfer @ frame,
            lost=self.lost + IN_THE_TWIN,
        )


def probe_factor(probe: Probe, limits: Limits, both_sides: bool) -> Factor:
    """For kets, a column for each pattern; on both sides, their sum in one column."""
    patterns = probe.patterns
    assert patterns is not None
    if both_sides and probe.kind != "slope":
        patterns = np.hstack([patterns, patterns])
    own = powers((patterns.max(axis=0) + 1).tolist(), None, limits)
    columns = np.arange(len(patterns)) * (not both_sides)
    values = np.zeros((2, columns[-1] + 1, len(own)), complex)
    places = own.index(patterns) if len(patterns) > 1 else np.array([len(own) - 1])
    weights = 1.0 if probe.weights is None else probe.weights
    values[:, columns, places] = weights if both_sides else np.sqrt(weights)
    if probe.has_tail:
        values[1, columns[-2:], places[-2:]] = 0
    return Factor(Polynomial(own, values), is_sparse=True)
