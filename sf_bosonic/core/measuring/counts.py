"""What a photon count leaves, by a second method if the first has lost digits."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from ..basics.errors import WARNING_LEVEL, MemoryLimitError
from ..basics.estimate import Estimate
from ..circuit import fock_route
from ..circuit.generating import Probe
from ..circuit.residue import Residue
from ..circuit.view import View

_Found = TypeVar("_Found", Estimate, Residue)
_WORTH_REDOING = WARNING_LEVEL / 10  # Leaves room for the errors of other steps.


def _rounding(found: Estimate | Residue) -> float:
    """Of the outcome's probability, relatively, and of the state that it leaves."""
    total, own = (
        (found, 0.0) if isinstance(found, Estimate) else (found.total, found.density.rounding)
    )
    return total.noise / total.value + own if total.is_resolved else math.inf


def precisely(usual: Callable[[], _Found], view: View, probe: Probe) -> _Found | Residue:
    """``usual()``, or the same count from the modes' own Fock basis where that does better."""
    if view.limits.is_below_rounding and probe.patterns is not None and len(probe.patterns) > 1:
        # Such a sum is long, and the usual routes take each of its terms in turn.
        with suppress(MemoryLimitError):
            if direct := fock_route.counted(view, probe):
                return direct
    found = usual()
    if _rounding(found) > _WORTH_REDOING:
        with suppress(MemoryLimitError):
            direct = fock_route.counted(view, probe)
            if direct and _rounding(direct) < _rounding(found):
                return direct
    return found
