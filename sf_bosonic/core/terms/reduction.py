"""Making a mixture smaller by dropping its lightest terms. Each step reports the mass dropped.

Mixtures here are standardised: a typical term has unit width, so distances compare with 1.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from .mixture import Mixture

PAIRED_WITHIN = 1e-6  # The masses of conjugate terms differ by less than this.
KEEP_ALL = 256  # Small mixtures lose no term, so they stay exact under any later outcome.


def standardised(mixture: Mixture) -> tuple[Mixture, Array]:
    """A mixture whose heaviest term has unit covariance, and the matrix that maps it back."""
    if mixture.is_white:
        return mixture, np.eye(mixture.dim)
    heaviest = mixture.cov_index[np.argmax(mixture.log_weights.real)]
    factor = np.linalg.cholesky(mixture.covs[heaviest].real)
    result = mixture.mapped(np.linalg.inv(factor))
    if len(mixture.covs) == 1 and mixture.covs.dtype.kind == "f":
        result = Mixture.sharing(result.log_weights, result.means)
    return result, factor


def pruned(mixture: Mixture, budget: float) -> tuple[Mixture, float]:
    """Without the lightest terms, up to an absolute mass of ``budget``; and the mass dropped."""
    if len(mixture) <= KEEP_ALL:
        return mixture, 0.0
    masses = np.exp(mixture.envelope.log_masses)
    light = np.sort(masses[masses < budget])
    count = int(np.searchsorted(np.cumsum(light), budget))
    if count == 0:
        return mixture, 0.0
    # Lower the threshold slightly, so that both terms of a conjugate pair are kept.
    keep = masses > light[count - 1] * (1 - PAIRED_WITHIN)
    if not keep.any():
        return mixture, 0.0
    return mixture.subset(keep), max(float(masses[~keep].sum()), 1e-300)


def reduced(mixture: Mixture, budget: float) -> tuple[Mixture, float]:
    """Merged, then pruned. A few terms whose covariances all differ are left as they are."""
    if 1 < len(mixture.covs) == len(mixture) <= KEEP_ALL:
        return mixture, 0.0
    mixture, moved = mixture.merged()
    mixture, dropped = pruned(mixture, budget)
    return mixture, moved + dropped
