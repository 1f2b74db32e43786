"""A click as the sum of ``|n><n|`` from one photon on.

The identity minus vacuum is two terms, but they cancel when the click is rare. Just then the sum
is short, and its terms are all positive.
"""

from __future__ import annotations

import numpy as np

from ..model.view import View
from ..readouts import photons
from .generating import Probe

_FAINT = 1e-16  # Relative to the click's probability, photon numbers this rare are rounding.
_SIZES = (8, 12, 18, 28, 42, 64)  # Past these, the click is not rare enough to need a sum.


def as_counts(mode: View) -> Probe | None:
    """The photon numbers that a click on ``mode`` stands for; None if there are too many."""
    mode = mode.projected()
    for size in _SIZES:
        probabilities, errors = photons.first_probabilities(mode, size)
        floors = np.maximum(min(_FAINT, mode.limits.tolerance) * probabilities[1:].sum(), errors)
        needed = int(np.flatnonzero(probabilities > floors).max(initial=1))
        if needed < size - 2 and np.isfinite(probabilities).all() and probabilities.sum() > 0.5:
            has_tail = bool((probabilities > errors)[needed + 1 :].any())
            return Probe(
                "count",
                2,
                np.arange(1, max(needed, 1) + 1 + 2 * has_tail)[:, None],
                has_tail=has_tail,
            )
    return None
