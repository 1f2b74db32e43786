"""A source: an independent variable, and the matrix by which it enters a circuit's rows."""

from __future__ import annotations

from dataclasses import dataclass

from ..._arrays import Array
from ..basics.accuracy import Truncation
from ..basics.limits import Limits
from ..basics.linalg import row_space
from .density import Density


@dataclass(frozen=True, eq=False)
class Source:
    """An independent variable with this ``density``, seen as ``transfer @ variable``."""

    density: Density
    transfer: Array
    error: Truncation

    def seen(self, widths: Array) -> Array:
        """An orthonormal basis, as columns, of the coordinates that some row depends on."""
        return row_space(self.transfer, widths)

    def compressed(self, widths: Array, limits: Limits) -> Source:
        """With the coordinates that no row sees integrated out. ``widths`` are the rows' widths."""
        basis = self.seen(widths)
        if basis.shape[1] == self.density.dim:
            return self
        density, frame = self.density.projected(basis, limits)
        density, error = density.merged()
        return Source(density, self.transfer @ basis @ frame, self.error.plus(error))
