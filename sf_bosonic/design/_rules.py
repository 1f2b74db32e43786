"""The derivatives of Gaussian operations, by the parameter-shift rule.

In each parameter x, a channel's entries are constants plus multiples of (cos x, sin x), (cosh x,
sinh x) or (x, x^2). The difference of two values, however far apart, then gives the derivative
exactly. So the channels that run a circuit also differentiate it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._program.formulas import Formula
from ..core.model.channels import Channel
from ._differences import slope
from ._expressions import derivative, evaluated, names_in
from ._tape import Action

_IDENTITY = np.eye(2)
# For each kind of parameter: two other values of it, and the factor for their difference.
_SHIFTS: dict[str, Callable[[float], tuple[float, float, float]]] = {
    "angle": lambda x: (x + math.pi / 2, x - math.pi / 2, 0.5),
    "squeezing": lambda x: (x + 1, x - 1, 0.5 / math.sinh(1)),
    "linear": lambda x: (x + 1, x - 1, 0.5),
    # The entries are quadratic in the root of a gain, which is doubled and taken to zero.
    "gain": lambda x: (4 * x, 0.0, 0.25 / x),
}


def action_of(channel: Channel) -> Action:
    """A channel as the tape takes it."""
    matrix = _IDENTITY if channel.matrix is None else channel.matrix
    return Action(matrix, channel.shift, channel.noise_covariance())


def _inner(slopes: Action, channel: Action) -> float:
    """The sum over all entries of ``slopes`` times ``channel``."""
    total = 0.0
    for by_part, part in zip(slopes, channel, strict=True):
        if part is not None and by_part is not None:
            total += float(np.vdot(by_part, part))
    return total


class ByRule:
    """The action ``build(*parameters)``, to be differentiated by the free parameters ``names``.

    Each of ``parameters`` is a number or a formula, and its entry in ``kinds`` chooses its shifts.
    """

    def __init__(
        self,
        build: Callable[..., Action],
        kinds: Sequence[str],
        parameters: Sequence[Any],
        names: frozenset[str],
    ) -> None:
        self._build, self._kinds = build, kinds
        self._parameters = [p if isinstance(p, Formula) else _real(p) for p in parameters]
        self._inner = {
            place: [(name, derivative(formula, name)) for name in used]
            for place, formula in enumerate(parameters)
            if isinstance(formula, Formula)
            and (used := [name for name in names_in(formula) if name in names])
        }

    def _numbers(self, values: Mapping[str, float]) -> list[float]:
        return [p if type(p) is float else _real(evaluated(p, values)) for p in self._parameters]

    def at(self, values: Mapping[str, float]) -> Action:
        """The channel for these values."""
        return self._build(*self._numbers(values))

    def chain(self, values: Mapping[str, float], slopes: Action, into: dict[str, float]) -> None:
        """Add to each parameter's derivative, given those with respect to the channel's entries."""
        build, numbers = self._build, self._numbers(values)
        for place, inner in self._inner.items():
            above, below = numbers.copy(), numbers.copy()
            above[place], below[place], factor = _SHIFTS[self._kinds[place]](numbers[place])
            outer = factor * (_inner(slopes, build(*above)) - _inner(slopes, build(*below)))
            for name, formula in inner:
                into[name] += outer * _real(evaluated(formula, values))


def _real(value: Any) -> float:
    return value if type(value) is float else float(np.asarray(value).real.item())


class ByDifferences(NamedTuple):
    """Any other Gaussian channel. Only its own small matrices are differenced, not the circuit."""

    at: Callable[[Mapping[str, float]], Action]
    names: Sequence[str]

    def chain(self, values: Mapping[str, float], slopes: Action, into: dict[str, float]) -> None:
        """As :meth:`ByRule.chain`."""
        for name in self.names:
            into[name] += slope(lambda moved: _inner(slopes, self.at(moved)), values, name)
