"""Symbolic parameters as plain trees, which evaluate for all shots at once and can be pickled.

They refer to parameters only by name and to outcomes only by mode, so they hold no run's values.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy
from strawberryfields.parameters import FreeParameter, MeasuredParameter

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": lambda *factors: reduce(operator.mul, factors),
    "Pow": np.float_power,
    "Mod": np.mod,
    "Abs": np.abs,
    "floor": np.floor,
    "re": np.real,
    "im": np.imag,
    "arg": np.angle,
    "sign": np.sign,
    "exp": np.exp,
    "sin": np.sin,
    "cos": np.cos,
}


@dataclass(frozen=True)
class Formula:
    """``head`` applied to ``arguments``. A "measured" or "free" head names an input."""

    head: str
    arguments: tuple[Any, ...]

    def inputs(self) -> Iterator[Formula]:
        """The leaves."""
        if self.head in ("measured", "free"):
            yield self
        for argument in self.arguments:
            if isinstance(argument, Formula):
                yield from argument.inputs()

    def evaluate(self, lookup: Callable[[Formula], Any]) -> Any:
        """The value, or one for each shot if ``lookup`` gives arrays."""
        if self.head in ("measured", "free"):
            return lookup(self)
        values = [a.evaluate(lookup) if isinstance(a, Formula) else a for a in self.arguments]
        if self.head == "sympy":
            function = _lambdified(values[0], len(values) - 1)
            columns = np.broadcast_arrays(*values[1:])
            results = [function(*row) for row in zip(*map(np.ravel, columns), strict=True)]
            return np.reshape(results, columns[0].shape)
        return _FUNCTIONS[self.head](*values)

    def __str__(self) -> str:
        if self.head in ("measured", "free"):
            return ("q{}" if self.head == "measured" else "{{{}}}").format(*self.arguments)
        return f"f({', '.join(dict.fromkeys(map(str, self.inputs())))})"


def _placeholders(count: int) -> list[Any]:
    return [sympy.Symbol(f"x{index}") for index in range(count)]


@lru_cache(maxsize=256)
def _lambdified(expression: Any, count: int) -> Any:
    return sympy.lambdify(_placeholders(count), expression, ["numpy", "scipy"])


def from_parameter(value: Any) -> Any:
    """``value`` with each symbolic expression in it replaced by a number or a formula."""
    if value is None or type(value) in (float, int, str, bool):
        return value
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = value.tolist() if isinstance(value, np.ndarray) else value
        is_list = isinstance(items, list | tuple)
        return [from_parameter(item) for item in items] if is_list else from_parameter(items)
    if not isinstance(value, sympy.Basic):
        return value
    if isinstance(value, MeasuredParameter):
        return Formula("measured", (int(value.name[1:]),))
    if isinstance(value, sympy.Symbol):
        return Formula("free", (value.name,))
    if value.is_Number and value.is_finite:
        return float(value)
    if not value.free_symbols:
        number = complex(value)
        return number if number.imag else number.real
    if type(value).__name__ in _FUNCTIONS and type(value).__module__.startswith("sympy."):
        return Formula(type(value).__name__, tuple(map(from_parameter, value.args)))
    symbols = sorted(value.free_symbols, key=str)
    plain = value.xreplace(dict(zip(symbols, _placeholders(len(symbols)), strict=True)))
    return Formula("sympy", (plain, *map(from_parameter, symbols)))


def formulas_in(value: Any) -> Iterator[Formula]:
    """The formulas in a parameter, in the order that :func:`filled` takes their values."""
    if isinstance(value, Formula):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from formulas_in(item)


def filled(value: Any, results: Iterator[Any]) -> Any:
    """``value`` with its formulas replaced by ``results``."""
    if isinstance(value, list):
        return [filled(item, results) for item in value]
    return next(results) if isinstance(value, Formula) else value


def renamed(value: Any, names: Mapping[str, str]) -> Any:
    """``value`` with new ``names`` for some of the free parameters in its formulas."""
    if isinstance(value, list):
        return [renamed(item, names) for item in value]
    if not isinstance(value, Formula):
        return value
    if value.head == "free":
        return Formula("free", tuple(names.get(name, name) for name in value.arguments))
    return Formula(value.head, tuple(renamed(argument, names) for argument in value.arguments))


def stored_values(parameters: Any) -> dict[str, Any]:
    """The values that free parameters carry from an earlier binding, or their defaults."""
    found = {
        symbol.name: symbol.default if symbol.val is None else symbol.val
        for symbol in parameters
        if isinstance(symbol, FreeParameter)
    }
    return {name: value for name, value in found.items() if value is not None}
