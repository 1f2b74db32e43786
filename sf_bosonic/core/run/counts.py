"""The precision of a photon count: a second method if the first loses digits, and faint light."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from ..basics.errors import WARNING_LEVEL, MemoryLimitError
from ..basics.estimate import Estimate
from ..basics.linalg import EPSILON, triangular_factor
from ..model.circuit import Circuit
from ..model.clusters import cluster
from ..model.outcomes import Residue
from ..model.view import View
from ..polynomial import fock_route
from ..polynomial.generating import Probe
from ..readouts.moments import mean_and_cov

_Found = TypeVar("_Found", Estimate, Residue)
_THERMAL_ROUNDING = 8 * EPSILON  # Of a mean photon number that is held as a variance.
_WORTH_REDOING = WARNING_LEVEL / 10  # Leaves room for the errors of other steps.


def _rounding(found: Estimate | Residue) -> float:
    """Of the outcome's probability, relatively, and of the state that it leaves."""
    total, own = (
        (found, 0.0) if isinstance(found, Estimate) else (found.total, found.density.rounding)
    )
    return total.noise / total.value + own if total.is_resolved else math.inf


def _lasting(found: Residue, view: View) -> float:
    """The mass that even a replay has dropped on the way, relative to the outcome's probability."""
    dropped = found.inherited.missing - sum(source.error.missing for source in view.sources)
    return dropped / max(found.total.number, 1e-300) if view.limits.is_below_rounding else 0.0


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
            if direct and _rounding(direct) + _lasting(direct, view) < _rounding(found):
                return direct
    return found


def rounding_of_faint_light(
    circuit: Circuit, total: Estimate, rows: Sequence[int], photons: Sequence[int]
) -> float:
    """The relative error of finding ``photons`` in the modes with these ``rows``.

    A mode's thermal photons are held as a variance of ``1 + 2 n``, so to within rounding whatever n
    is. Pure Gaussian noise has none, and there faint light is an amplitude that keeps its digits.
    """
    if total.number > _THERMAL_ROUNDING / _WORTH_REDOING:
        return 0.0
    error, live = 0.0, 2 * len(circuit.modes)
    counted = [
        i
        for i, seen in enumerate(circuit.observations)
        if seen.size == 2 and seen.values is not None
    ]
    whole = {*range(live), *rows, *circuit.observed_rows(counted)}
    for own, count in zip(np.reshape(rows, (-1, 2)).tolist(), photons, strict=True):
        mean, cov = mean_and_cov(circuit.view(own))
        light = max(float(np.trace(cov) + mean @ mean) / 4 - 0.5, _THERMAL_ROUNDING)
        if count * _THERMAL_ROUNDING > _WORTH_REDOING * light:
            columns = circuit.view([row for row in cluster(circuit, own) if row in whole]).columns
            impurity = np.log(np.abs(np.diag(triangular_factor(columns)))).sum()
            if abs(impurity) > _THERMAL_ROUNDING * max(float(np.vdot(columns, columns)) / 4, 1):
                error += count * _THERMAL_ROUNDING / light
    return error
