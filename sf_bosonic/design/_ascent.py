"""Climbing a function in a box to a local maximum, whatever its scale, offset and first slope.

SciPy's L-BFGS-B takes the steps, but does not decide when to stop: its tests depend on the units
of the function, and it also stops where a line search fails. It is restarted, each time with a new
scaling; one such run is a "leg". The climb ends when a leg has converged, and moving single
parameters gains nothing either.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._arrays import Array

_REACH = 0.1  # The first step, and how far a slope is extrapolated, as a fraction of the range.
_RESCALE = 1e6  # A leg ends where the slope has grown or shrunk by this factor.
_ROUNDING = 1e-14  # A relative gain smaller than this is rounding.
_SHORTER = _REACH * 0.1 ** np.arange(1, 14)  # Shorter trial steps, as fractions of the range.
_FLAT = 1e-9  # A slope that changes the value by less than this fraction over the range is flat.
_FLAT_PROBES = 0.1, -0.1, 0.001, -0.001  # Long for a plateau, and short for a narrow dip.
_MOST_EVALUATIONS = 5000
_MOST_MISSES = 10  # Evaluations in a row that gain nothing: the leg has stalled.
_MOST_STALLS = 6  # Then the slopes are noise, or lead into a wall, and the climb gives up.
_MEMORY = 30  # Steps in L-BFGS-B's estimate of the Hessian: enough for an interferometer.


class Point(NamedTuple):
    """A place, the function's value there, and its gradient."""

    place: Array
    value: float
    slopes: Array


class _LegEndsError(Exception):
    pass


class Ascent:
    """One climb.

    Args:
        sample: from a place to its :class:`Point`, or to None where the function has no value
        height: the same for the value alone, which may cost less
        box: a row (low, high) for each parameter
        tolerance: the share of the function's variation that may be left to gain

    Attributes:
        best: the highest point so far
    """

    def __init__(
        self,
        sample: Callable[[Array], Point | None],
        height: Callable[[Array], float | None],
        box: Array,
        tolerance: float,
    ) -> None:
        self._sample, self._height = sample, height
        self._low, self._high = box.T
        self._widths: Array = self._high - self._low
        self._tolerance = tolerance
        self._evaluations = self._misses = 0
        self._lowest: list[float] = []  # The two lowest values of this leg.

    def climb(self, start: Point) -> bool:
        """Climb from ``start``, and say whether ``best`` is then a local maximum."""
        self.best = start
        legs = stalls = 0
        while self._evaluations < _MOST_EVALUATIONS and stalls < _MOST_STALLS:
            before = self.best
            # A parameter's own scale is usually either 1, as for an angle, or its range.
            units = self._widths if legs % 2 else np.full_like(self._widths, self._widths.mean())
            is_level = self._leg(units)
            legs, stalls = legs + 1, stalls + (self._misses >= _MOST_MISSES)
            if not is_level and self.best.value - before.value > self._resolution():
                continue
            enough = self.best.value + self._resolution()
            is_blocked = self._probe(is_level)
            if self.best.value <= enough:
                return not is_blocked
        return False

    def _scale(self) -> float:
        """What gains are measured against: the value or its variation, whichever is less.

        A constant offset inflates the value. The variation omits the lowest, which may be a pole.
        """
        return min(abs(self.best.value), self.best.value - self._lowest[-1])

    def _resolution(self) -> float:
        return max(self._tolerance * self._scale(), _ROUNDING * abs(self.best.value))

    def _gains(self, point: Point, share: float = _REACH) -> Array:
        """What the slopes predict for moving each parameter uphill by ``share`` of its range."""
        room = np.where(point.slopes > 0, self._high - point.place, point.place - self._low)
        gains: Array = np.abs(point.slopes) * np.minimum(room, share * self._widths)
        return gains

    def _is_level(self, gain: float) -> bool:
        """Whether the last step's ``gain`` and the slopes both show a maximum.

        Near one, what is left to gain is of the order of (predicted gain)^2 / scale.
        """
        return bool(
            gain <= self._resolution()
            and self._gains(self.best).max() <= math.sqrt(self._tolerance) * self._scale()
        )

    def _steepness(self, point: Point, units: Array) -> float:
        """The gradient's length, without the parameters that a bound holds back."""
        return math.hypot(*(point.slopes * units)[self._gains(point) > 0])

    def _leg(self, units: Array) -> bool:
        """Run L-BFGS-B on ``(place - first place) / units``; whether it ends on level ground."""
        first, is_level, change = self.best, False, 1.0  # `change` is that of the steepness.
        reached = first.value  # By the last step.
        self._lowest, self._misses = [first.value], 0
        steepness = self._steepness(first, units)
        if not steepness:
            return True
        # L-BFGS-B's first step is as long as the gradient, so scale that to `_REACH`.
        rise = steepness / _REACH
        ends = np.column_stack([self._low - first.place, self._high - first.place]) / units[:, None]

        def cost(shift: Array) -> tuple[float, Array]:
            nonlocal change
            is_spent = self._evaluations >= _MOST_EVALUATIONS or self._misses >= _MOST_MISSES
            if is_spent or not np.isfinite(shift).all():
                raise _LegEndsError
            place = np.minimum(np.maximum(first.place + shift * units, self._low), self._high)
            # Rounding must not leave a parameter just short of its bound.
            np.copyto(place, self._low, where=shift <= ends[:, 0])
            np.copyto(place, self._high, where=shift >= ends[:, 1])
            point = self._visit(place) if shift.any() else first
            if point is None:
                # A little worse than the start, which makes the line search step back.
                return _REACH * math.hypot(*shift), np.zeros_like(shift)
            if point is self.best:
                change = self._steepness(point, units) / steepness
                if change > _RESCALE:
                    raise _LegEndsError
            with np.errstate(over="ignore"):
                return (first.value - point.value) / rise, -point.slopes * units / rise

        def after_step(_: Array) -> None:
            nonlocal is_level, reached
            is_level, reached = self._is_level(self.best.value - reached), self.best.value
            if is_level or change < 1 / _RESCALE:
                raise _LegEndsError

        options = {"ftol": 0, "gtol": 0, "maxcor": _MEMORY}
        with suppress(_LegEndsError):
            minimize(
                cost,
                np.zeros_like(units),
                jac=True,
                method="L-BFGS-B",
                bounds=ends,
                callback=after_step,
                options=options,
            )
        return is_level

    def _visit(self, place: Array) -> Point | None:
        self._evaluations += 1
        point = self._sample(place)
        if point is not None:
            self._lowest = sorted([*self._lowest, point.value])[:2]
            self.best = point if point.value > self.best.value else self.best
        self._misses = 0 if point is self.best else self._misses + 1
        return point

    def _probe(self, is_level: bool) -> bool:
        """Try plain moves, to leave a plateau, a saddle or a failed line search.

        Returns whether even the shortest move up some slope leads to where there is no value.
        """
        is_blocked, axes = False, np.eye(len(self._widths))
        is_flat = np.abs(self.best.slopes) * self._widths <= _FLAT * abs(self.best.value)
        for index in np.flatnonzero(~is_flat):
            shares = [_REACH]
            if not is_level:
                enough = self._resolution()
                shares += [s for s in _SHORTER if self._gains(self.best, s)[index] > enough]
            uphill = np.sign(self.best.slopes[index]) * axes[index]
            has_value = self._try_moves(share * uphill for share in shares)
            is_blocked |= not has_value and len(shares) > 1
        # With no slope, this may as well be a minimum, or a saddle like that of x y.
        directions = list(axes[is_flat])
        if len(directions) > 1:
            directions += [1.0 * is_flat, is_flat * (-1.0) ** np.cumsum(is_flat)]
        for direction in directions:
            self._try_moves(share * direction for share in _FLAT_PROBES)
        return is_blocked

    def _try_moves(self, moves: Iterable[Array]) -> bool:
        """Try shares of the ranges until one gains; whether the last led to a value."""
        start, enough, has_value = self.best, self.best.value + self._resolution(), True
        for move in moves:
            place = (start.place + move * self._widths).clip(self._low, self._high)
            if self.best.value > enough or (place == start.place).all():
                continue
            self._evaluations += 1
            value = self._height(place)
            has_value = value is not None
            if value is not None and value > self.best.value:
                has_value = self._visit(place) is not None
        return has_value
