"""Between Strawberry Fields' SymPy expressions, and a script's terms and text."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import sympy
from strawberryfields.parameters import MeasuredParameter
from sympy.printing.str import StrPrinter

from . import expressions, names, terms
from .terms import Term

_INFINITY = "1e999"  # Blackbird has no word for it, but this rounds to it.


def to_sympy(value: Any, symbol: Callable[[Term], Any]) -> Any:
    """A term as an expression, or as a number if its symbols cancel.

    ``symbol(leaf)`` gives the symbol for a parameter or an outcome.
    """
    return value.fold(symbol, _expression) if isinstance(value, Term) else value


def _expression(head: str, *arguments: Any) -> Any:
    if not any(isinstance(argument, sympy.Basic) for argument in arguments):
        return terms.apply(head, *arguments)
    built = _built(head, terms.operands(head, arguments))
    if built.is_Atom and not built.is_Symbol:
        return terms.apply("+", terms.from_sympy(built), 0)  # Adding 0 refuses a NaN.
    if built.is_Mul and built.args[0].is_Number and built.args[0].is_finite:
        factor = built.args[0]
        if factor.is_Rational and max(abs(factor.p), factor.q) >= 2**63:
            built = built.func(factor.evalf(17), *built.args[1:])
        if abs(factor) > sys.float_info.max:
            raise ValueError(f"a factor overflows the limit of {sys.float_info.max:.1e}")
    return built


def _built(head: str, arguments: list[Any]) -> Any:
    first, rest = arguments[0], zip(head, arguments[1:], strict=False)
    if head[0] in "+-":
        return sympy.Add(first, *(a if sign == "+" else -a for sign, a in rest))
    if head[0] in "*/":
        factors = [first]
        for sign, factor in rest:
            if sign == "/" and factor.is_Number and factor.is_zero:
                raise ValueError("division by zero")
            factors.append(factor if sign == "*" else 1 / factor)
        return sympy.Mul(*factors)
    if head == "neg":
        return -first
    if head == "Pow":
        exponent = arguments[1]
        is_large = exponent.is_Rational and abs(exponent) > terms.EXACT_POWER
        return first ** (sympy.Float(exponent) if is_large and not first.is_Symbol else exponent)
    # Simplifying can take exponential time, and changes no value.
    return terms.call(head, arguments, evaluate=False)


def number_text(number: float | complex) -> str:
    """A float or a complex number, to the last digit."""
    if isinstance(number, complex):
        sign = "-" if number.imag < 0 else "+"
        return f"{number_text(number.real)}{sign}{number_text(abs(number.imag))}j"
    if math.isnan(number):
        raise ValueError("NaN is not a number")
    return repr(float(number)).replace("inf", _INFINITY)


class _Printer(StrPrinter):
    printmethod = None  # Strawberry Fields' parameters would print their names as they are.

    def _print_Symbol(self, symbol: Any) -> str:
        is_outcome = isinstance(symbol, MeasuredParameter)
        return str(symbol.name) if is_outcome else f"{{{names.escaped(symbol.name)}}}"

    def _print_Float(self, number: Any) -> str:
        return number_text(float(number))

    _print_Infinity = _print_NegativeInfinity = _print_Float


def _is_arithmetic(expression: Any) -> bool:
    """Whether it prints with only what Blackbird's own parser can apply to symbols."""
    if expression.is_Pow and expression.base.free_symbols and (2 * expression.exp) in (1, -1):
        return False
    if expression.is_Add or expression.is_Mul or expression.is_Pow:
        return all(map(_is_arithmetic, expression.args))
    if expression.is_Symbol:
        return isinstance(expression, MeasuredParameter) or names.is_plain(expression.name)
    return bool(expression.is_Number or expression is sympy.pi)


def to_text(expression: Any) -> str:
    """An expression as it stands in a script: bare where Blackbird reads it rightly."""
    if not expression.free_symbols:
        number = terms.from_sympy(expression)
        return str(number) if isinstance(number, int) else number_text(number)
    written: str = _Printer().doprint(expression)
    expressions.formula(written)  # Refuses what could not be read back.
    kinds = {isinstance(symbol, MeasuredParameter) for symbol in expression.free_symbols}
    if len(kinds) == 1 and _is_arithmetic(expression):
        doubts: list[str] = []
        expressions.Tokens(written, doubts.append).expression()
        if not doubts:
            return written
    return f'"={written}"'
