"""Measuring rounding with a *twin*: a second copy whose inputs are disturbed in their last digits.

The twin goes through every step with the first copy. Their distance then shows the error, however
later outcomes magnify it.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..._arrays import Array
from .linalg import EPSILON

SAFETY = 8  # The twin is one random sample of the error, which can come out small.
DISTURBANCE = 2 * EPSILON  # The rounding of a number that took a few operations.


def twinned(values: Array, noise: Array | float) -> Array:
    """``values``, and a copy in which each is moved by ``noise``, in a direction of its own."""
    both = np.empty((2, *values.shape), complex)
    both[0] = values
    directions = _directions()
    if values.size > len(directions):
        directions = np.resize(directions, values.size)
    both[1] = values + noise * directions[: values.size].reshape(values.shape)
    return both


@lru_cache(maxsize=1)
def _directions() -> Array:
    # Fixed, so that results repeat; of prime length, so that no array's rows get the same ones.
    directions: Array = np.exp(2j * np.pi * np.random.default_rng(0).random(8191))
    return directions
