"""Finite differences, which turn one-sided where a parameter meets the end of its range."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache

from ..core.basics.errors import PrecisionWarning, warn

# Steps that balance each order's error against values that are good to about 1e-13.
_STEP = {2: 2e-5, 4: 1e-3}
# For each order, the weights of the central and of the one-sided difference, by number of steps.
_WEIGHTS: dict[int, tuple[dict[int, float], dict[int, float]]] = {
    2: ({-1: -1 / 2, 1: 1 / 2}, {0: -3 / 2, 1: 2, 2: -1 / 2}),
    4: (
        {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12},
        {0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4},
    ),
}
_SMOOTH = 3e-5  # If orders 2 and 4 agree to this, the error of order 4 is about its square.
_ROUNDING = 1e-11  # The relative rounding error of the weighted sums above.
_SHRINKINGS = (1, 8, 64, 512)  # A smaller step than the last would show only rounding.
_ROUGH = 1e-2  # Orders that never come this close mean that there is no derivative.
_SHARE = 1e-4  # The step is at most this fraction of the parameter's range.
_LARGE = 100  # The step grows with parameters past this size, which cannot be angles.


class NotANumberError(ValueError):
    """The objective returned no real number. That is a bug in it, so a search stops."""


def slope(
    function: Callable[[Mapping[str, float]], float],
    values: Mapping[str, float],
    name: str,
    order: int = 4,
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> float:
    """The derivative by ``name``. At order 4 the step shrinks until order 2 agrees.

    ``function`` is not called outside ``bounds``, and may raise ``ValueError`` outside its range.
    """
    centre = values[name]

    @cache
    def at(shift: float) -> float:
        if not bounds[0] <= centre + shift <= bounds[1]:
            raise ValueError(f"the bounds of {name!r} leave no room for a finite difference")
        return function({**values, name: centre + shift})

    def estimate(step: float) -> tuple[float, float]:
        """The derivative, and how far order 2 is from it: central, else forward, else backward."""
        for side, signed in ((0, step), (1, step), (1, -step)):
            try:
                high, low = (
                    sum(weight * at(k * signed) for k, weight in _WEIGHTS[n][side].items()) / signed
                    for n in (order, 2)
                )
            except ValueError as error:
                if signed < 0 or isinstance(error, NotANumberError):
                    raise
            else:
                break
        return high, max(abs(high - low) - _ROUNDING * abs(at(signed)) / step, 0)

    step = min(_STEP[order] * max(abs(centre) / _LARGE, 1), _SHARE * (bounds[1] - bounds[0]))
    tried = []
    for shrinking in _SHRINKINGS:
        result, gap = estimate(step / shrinking)
        if gap <= _SMOOTH * abs(result):
            return result
        tried.append((gap, result))
    gap, result = min(tried)
    if gap > _ROUGH * max(abs(result), _ROUGH):
        warn(
            f"the derivative by {name!r} may be wrong by {gap:.0e}: finite differences do not "
            f"settle at {centre:g}, as at a kink or under a root",
            PrecisionWarning,
        )
    return result
