"""A number with a separate exponent, so that it cannot underflow, and its rounding error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .linalg import EPSILON, LARGEST_LOG, log_rounding

RESOLVED = 4  # A probability is told from zero if it is this many times its error.


class Estimate(NamedTuple):
    """The number ``value * exp(log_scale)``, with absolute rounding ``noise`` in ``value``."""

    value: float
    log_scale: float
    noise: float

    @classmethod
    def of_terms(cls, logs: Array) -> Estimate:
        """The sum of ``exp(logs)``."""
        top = float(logs.real.max(initial=-1e300))
        sizes = np.exp(logs.real - top)
        noise = float(sizes @ (2 * EPSILON + log_rounding(logs)))
        return cls(float(sizes @ np.cos(logs.imag)), top, noise)

    @property
    def number(self) -> float:
        return self.value * math.exp(min(self.log_scale, LARGEST_LOG))

    @property
    def is_resolved(self) -> bool:
        """Whether it is positive beyond doubt."""
        return self.value > RESOLVED * self.noise

    def times(self, other: Estimate) -> Estimate:
        noise = self.noise * (abs(other.value) + other.noise) + other.noise * abs(self.value)
        value = self.value * other.value
        size = max(abs(value), noise, 1e-300)
        log_scale = self.log_scale + other.log_scale + math.log(size)
        return Estimate(value / size, log_scale, noise / size)
