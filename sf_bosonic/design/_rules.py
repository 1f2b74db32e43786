"""Gaussian operations as channels, with their derivatives.

In each parameter x, a gate's entries are constants plus multiples of (cos x, sin x), (cosh x,
sinh x) or (x, x^2). The difference of two values, however far apart, then gives the derivative
exactly. So the matrices that run a circuit also differentiate it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._program.formulas import Formula
from ..core.model import channels
from ._differences import slope
from ._expressions import derivative, evaluated, names_in
from ._tape import Channel

# From a parameter to two other values of it, and the factor for the difference between those.
_Shift = Callable[[float], tuple[float, float, float]]
_IDENTITY = np.eye(2)


def _angle(x: float) -> tuple[float, float, float]:
    return x + math.pi / 2, x - math.pi / 2, 0.5


def _boost(x: float) -> tuple[float, float, float]:
    return x + 1, x - 1, 0.5 / math.sinh(1)


def _linear(x: float) -> tuple[float, float, float]:
    return x + 1, x - 1, 0.5


def _power(x: float) -> tuple[float, float, float]:
    """The entries are quadratic in the root of x, which is taken to twice its value and to zero."""
    return 4 * x, 0.0, 0.25 / x


class Rule(NamedTuple):
    """A channel as a function of real numbers, and how it depends on each."""

    build: Callable[..., Channel]
    shifts: tuple[_Shift, ...]

    def inverse(self) -> Rule:
        """For a gate's dagger."""
        return Rule(partial(_inverse, self.build), self.shifts)


def _inverse(build: Callable[..., Channel], *numbers: float) -> Channel:
    matrix, shift, _ = build(*numbers)
    assert matrix is not None
    return Channel(channels.inverse(matrix), None if shift is None else -shift)


def _gate(matrix: Callable[..., Array], *shifts: _Shift) -> Rule:
    return Rule(lambda *numbers: Channel(matrix(*numbers)), shifts)


def _displaced(q: float, p: float) -> Channel:
    return Channel(_IDENTITY, np.array([q, p]))


def _scaled(sign: int, power: float, nbar: float = 0.0) -> Channel:
    variance = sign * (power - 1) * (2 * nbar + 1)
    return Channel(math.sqrt(power) * _IDENTITY, None, variance * _IDENTITY)


def rules(unit: float) -> dict[str, Rule]:
    """By operation, where vacuum has the width ``unit``. Outcomes are the last parameters."""

    def homodyne(phi: float, outcome: float) -> Channel:
        return Channel(channels.rotation(phi).T[:1], np.array([-outcome / unit]))

    def heterodyne(real: float, imaginary: float) -> Channel:
        return Channel(_IDENTITY, -2 * np.array([real, imaginary]), _IDENTITY)

    def displacement(r: float, phi: float) -> Channel:
        return _displaced(2 * r * math.cos(phi), 2 * r * math.sin(phi))

    return {
        "Dgate": Rule(displacement, (_linear, _angle)),
        "Xgate": Rule(lambda x: _displaced(x / unit, 0), (_linear,)),
        "Zgate": Rule(lambda p: _displaced(0, p / unit), (_linear,)),
        "Rgate": _gate(channels.rotation, _angle),
        "Fouriergate": _gate(channels.rotation, _angle),
        "Sgate": _gate(channels.squeezing, _boost, _angle),
        "Pgate": _gate(channels.shear, _linear),
        "BSgate": _gate(channels.beamsplitter, _angle, _angle),
        "S2gate": _gate(channels.two_mode_squeezing, _boost, _angle),
        "CXgate": _gate(channels.controlled_x, _linear),
        "CZgate": _gate(channels.controlled_z, _linear),
        "MZgate": _gate(channels.mach_zehnder, _angle, _angle),
        "sMZgate": _gate(channels.symmetric_mach_zehnder, _angle, _angle),
        "LossChannel": Rule(partial(_scaled, -1), (_power,)),
        "ThermalLossChannel": Rule(partial(_scaled, -1), (_power, _linear)),
        "Amplifier": Rule(partial(_scaled, 1), (_power, _linear)),
        "Thermal": Rule(lambda nbar: Channel(noise=(2 * nbar + 1) * _IDENTITY), (_linear,)),
        "MeasureHomodyne": Rule(homodyne, (_angle, _linear)),
        "MeasureHeterodyne": Rule(heterodyne, (_linear, _linear)),
    }


def _inner(slopes: Channel, channel: Channel) -> float:
    total = 0.0
    for own, part in zip(slopes, channel, strict=True):
        if part is not None and own is not None:
            total += float(np.vdot(own, part))
    return total


class ByRule:
    """A rule whose ``parameters`` are numbers or formulas, to be differentiated by ``names``."""

    def __init__(self, rule: Rule, parameters: Sequence[Any], names: frozenset[str]) -> None:
        self._rule = rule
        self._parameters = [p if isinstance(p, Formula) else _real(p) for p in parameters]
        self._inner = {
            place: [(name, derivative(formula, name)) for name in used]
            for place, formula in enumerate(parameters)
            if isinstance(formula, Formula)
            and (used := [name for name in names_in(formula) if name in names])
        }

    def _numbers(self, values: Mapping[str, float]) -> list[float]:
        return [p if type(p) is float else _real(evaluated(p, values)) for p in self._parameters]

    def at(self, values: Mapping[str, float]) -> Channel:
        """The channel for these values."""
        return self._rule.build(*self._numbers(values))

    def chain(self, values: Mapping[str, float], slopes: Channel, into: dict[str, float]) -> None:
        """Add to each parameter's derivative, given those with respect to the channel's entries."""
        (build, shifts), numbers = self._rule, self._numbers(values)
        for place, inner in self._inner.items():
            above, below = numbers.copy(), numbers.copy()
            above[place], below[place], factor = shifts[place](numbers[place])
            outer = factor * (_inner(slopes, build(*above)) - _inner(slopes, build(*below)))
            for name, formula in inner:
                into[name] += outer * _real(evaluated(formula, values))


def _real(value: Any) -> float:
    return value if type(value) is float else float(np.asarray(value).real.item())


class ByDifferences(NamedTuple):
    """Any other Gaussian channel. Only its own small matrices are differenced, not the circuit."""

    at: Callable[[Mapping[str, float]], Channel]
    names: Sequence[str]

    def chain(self, values: Mapping[str, float], slopes: Channel, into: dict[str, float]) -> None:
        """As :meth:`ByRule.chain`."""
        for name in self.names:
            into[name] += slope(lambda moved: _inner(slopes, self.at(moved)), values, name)
