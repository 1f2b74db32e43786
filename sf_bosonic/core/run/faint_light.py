"""The rounding of a count on a mixed mode that holds very few photons."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..basics.accuracy import THERMAL_ROUNDING, WORTH_REDOING
from ..basics.estimate import Estimate
from ..basics.linalg import triangular_factor
from ..basics.work import QUICK, offer
from ..model.circuit import Circuit
from ..readouts.moments import mean_and_cov


def rounding_of_faint_light(
    circuit: Circuit, total: Estimate, rows: Sequence[int], photons: Sequence[int]
) -> float:
    """The relative error of finding ``photons`` in the modes with these ``rows``.

    A mode's thermal photons are held as a variance of ``1 + 2 n``, so to within rounding whatever n
    is. Pure Gaussian noise has none, and there faint light is an amplitude that keeps its digits.
    """
    if total.number > THERMAL_ROUNDING / WORTH_REDOING:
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
        light = max(float(np.trace(cov) + mean @ mean) / 4 - 0.5, THERMAL_ROUNDING)
        if count * THERMAL_ROUNDING > WORTH_REDOING * light:
            columns = circuit.view([row for row in circuit.cluster(own) if row in whole]).columns
            impurity = np.log(np.abs(np.diag(triangular_factor(columns)))).sum()
            if abs(impurity) > THERMAL_ROUNDING * max(float(np.vdot(columns, columns)) / 4, 1):
                error += count * THERMAL_ROUNDING / light
            else:
                offer(QUICK)  # It may only look pure. Amplitudes hold thermal photons however few.
    return error
