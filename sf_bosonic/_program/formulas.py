"""Symbolic parameters as plain trees, which evaluate for all shots at once and can be pickled.

They refer to parameters only by name and to outcomes only by mode, so they hold no run's values.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, ClassVar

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


@dataclass(frozen=True, eq=False)
class Tree:
    """``head`` applied to ``arguments``, or the name of an input if the head is in ``LEAVES``."""

    LEAVES: ClassVar[Set[str]]
    head: str
    arguments: tuple[Any, ...]

    def fold(self, leaf: Callable[[Any], Any], node: Callable[..., Any], done: Any = None) -> Any:
        """Work upwards, with ``leaf(tree)`` at each leaf and ``node(head, *results)`` above.

        The dict ``done``, if given, keeps the result for each part, so a shared part is done once.
        """
        if self.head in self.LEAVES:
            return leaf(self)
        if done is not None and self in done:
            return done[self]
        results = [a.fold(leaf, node, done) if isinstance(a, Tree) else a for a in self.arguments]
        result = node(self.head, *results)
        if done is not None:
            done[self] = result
        return result


@dataclass(frozen=True)
class Formula(Tree):
    """A tree of outcomes and free parameters. Its heads are part of study and sweep files."""

    LEAVES = frozenset({"measured", "free"})

    def inputs(self) -> Iterator[Formula]:
        """The leaves."""
        if self.head in self.LEAVES:
            yield self
        for argument in self.arguments:
            if isinstance(argument, Formula):
                yield from argument.inputs()

    def uses_outcomes(self) -> bool:
        """Whether any leaf is measured."""
        return any(leaf.head == "measured" for leaf in self.inputs())

    def evaluate(self, lookup: Callable[[Formula], Any]) -> Any:
        """The value, or one for each shot if ``lookup`` gives arrays."""
        return self.fold(lookup, _value)

    def __str__(self) -> str:
        if self.head in self.LEAVES:
            return ("q{}" if self.head == "measured" else "{{{}}}").format(*self.arguments)
        return f"f({', '.join(dict.fromkeys(map(str, self.inputs())))})"


def _value(head: str, *values: Any) -> Any:
    if head != "sympy":
        return _FUNCTIONS[head](*values)
    # Any other function is kept as a SymPy expression in x0, x1, ..., followed by its inputs.
    function, columns = _lambdified(values[0], len(values) - 1), np.broadcast_arrays(*values[1:])
    results = [function(*row) for row in zip(*map(np.ravel, columns), strict=True)]
    return np.reshape(results, columns[0].shape)


def _placeholders(count: int) -> list[Any]:
    return [sympy.Symbol(f"x{index}") for index in range(count)]


@lru_cache(maxsize=256)
def _lambdified(expression: Any, count: int) -> Any:
    return sympy.lambdify(_placeholders(count), expression, ["numpy", "scipy"])


def symbols_in(value: Any) -> Iterator[Any]:
    """The free and measured parameters in a parameter, or in nested lists of them."""
    if isinstance(value, sympy.Basic):
        yield from value.free_symbols
    elif isinstance(value, np.ndarray) and value.dtype == object:
        yield from symbols_in(value.tolist())
    elif isinstance(value, list | tuple):
        for item in value:
            yield from symbols_in(item)


def from_parameter(value: Any) -> Any:
    """``value`` with each symbolic expression in it replaced by a number or a formula."""
    if value is None or type(value) in (float, int, str, bool, np.float64):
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


def substituted(value: Any, leaves: Mapping[Formula, Any]) -> Any:
    """``value`` with other numbers or formulas in place of some ``leaves`` of its formulas."""
    formulas = formulas_in(value)
    return filled(value, (each.fold(lambda x: leaves.get(x, x), _formula) for each in formulas))


def _formula(head: str, *arguments: Any) -> Formula:
    return Formula(head, arguments)


def renamed(value: Any, names: Mapping[str, str]) -> Any:
    """``value`` with new ``names`` for some of the free parameters in its formulas."""
    new = {Formula("free", (old,)): Formula("free", (name,)) for old, name in names.items()}
    return substituted(value, new)


def stored_values(parameters: Any) -> dict[str, Any]:
    """The values that free parameters carry from an earlier binding, or their defaults."""
    found = {
        symbol.name: symbol.default if symbol.val is None else symbol.val
        for symbol in parameters
        if isinstance(symbol, FreeParameter)
    }
    return {name: value for name, value in found.items() if value is not None}
