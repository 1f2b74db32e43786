"""A density together with the rows that see it."""

from __future__ import annotations

from dataclasses import dataclass

from ..._arrays import Array
from ..basics.accuracy import Truncation
from ..basics.limits import Limits
from ..basics.linalg import row_space
from ..terms.mixture import Mixture
from ..terms.reduction import merged
from .density import Density

_FEW_TERMS = 20_000  # Up to this many are formed in milliseconds.


@dataclass(frozen=True, eq=False)
class Source:
    """An independent variable with this ``density``, seen as ``transfer @ variable``."""

    density: Density
    transfer: Array
    error: Truncation

    @property
    def mixture(self) -> Mixture:
        """The density of a source that is known to be a plain sum of Gaussians."""
        assert isinstance(self.density, Mixture)
        return self.density

    def seen(self, widths: Array) -> Array:
        """Orthonormal columns for the coordinates that some row sees."""
        return row_space(self.transfer, widths)

    def compressed(self, widths: Array, limits: Limits) -> Source:
        """Without the coordinates that no row sees. ``widths`` are the rows' total widths."""
        basis = self.seen(widths)
        if basis.shape[1] == self.density.dim:
            return self
        density, frame = self.density.projected(basis, limits)
        error = 0.0
        if isinstance(density, Mixture):
            density, error = merged(density)
        return Source(density, self.transfer @ basis @ frame, self.error.plus(error))

    def as_terms(self, widths: Array, limits: Limits) -> Source:
        """With a plain sum of Gaussians as its density."""
        if isinstance(self.density, Mixture):
            return self
        # A few terms are projected sooner than a polynomial of high degree is.
        seen = (
            self
            if self.density.size <= _FEW_TERMS and self.density.dim <= 2
            else self.compressed(widths, limits)
        )
        mixture, error = seen.density.terms(limits)
        return Source(mixture, seen.transfer, seen.error.plus(error + seen.density.rounding))
