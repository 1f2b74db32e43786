"""The choice of method for the moments of a product of polynomials, from estimated cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ._polynomials import Factor, Halves
from ._stages import WORK_PER_STAGE, Stages

_WORK_PER_TERM = 1_000  # Multiplications for each Gaussian term in the smallest stage.


class TooMuchWorkError(ValueError):
    """Finite differences would cost less."""


class Moments:
    """``Halves`` or ``Stages``, for ``factors`` in the circuit's order and ``terms`` Gaussians.

    Attributes:
        least_work: multiplications; stages may need more, which shows only from their ranks
    """

    def __init__(self, factors: Sequence[Factor], terms: float, limits: Limits) -> None:
        self._factors, self._limits = factors, limits
        self._halves = Halves(factors, limits) if factors else None
        self._work = terms * self._halves.work if self._halves else 0.0
        self.least_work = min(self._work, len(factors) * (WORK_PER_STAGE + terms * _WORK_PER_TERM))

    def __call__(self, quadratic: Array, linear: Array, allowed: float) -> tuple[Array, Array]:
        """As :meth:`Halves.moments`, unless that takes more multiplications than ``allowed``."""
        if self._halves is None:
            return np.ones((len(linear), 1, 1)), np.ones(len(linear))
        if self._work > self.least_work:
            stages = Stages(self._factors, quadratic, len(linear), self._limits)
            if min(stages.work, self._work) > allowed:
                raise TooMuchWorkError
            if stages.work < self._work:
                return stages.moments(linear)
        return self._halves.moments(quadratic, linear)
