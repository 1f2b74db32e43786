"""Symbolic parameters as text.

Blackbird can do arithmetic on free parameters or on outcomes, but can neither mix them nor apply a
function to them. Other expressions are written as strings that start with "=".
Reading them runs no code.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from .text import MAX_OPERATORS

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
}
_FUNCTIONS = frozenset(
    {"Abs", "Eq", "Heaviside", "Max", "Min", "Mod", "Ne", "Piecewise", "arg", "atan2", "ceiling"}
    | {"conjugate", "erf", "exp", "floor", "im", "log", "re", "sign", "sqrt"}
    | {a + name + h for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")}
)
_CONSTANTS = {"pi": sympy.pi, "E": sympy.E, "I": sympy.I}
_FREE = "free_"


class Verbatim:
    """A ``value`` that Blackbird's serialiser prints as the given text."""

    def __init__(self, text: str, value: Any) -> None:
        self._text, self.value = text, value

    def __repr__(self) -> str:
        return self._text


class _Printer(StrPrinter):
    def _print_Float(self, number: Any) -> str:
        return repr(float(number))


def _is_arithmetic(expression: Any) -> bool:
    if expression.is_Pow:
        # Blackbird reads -x**2 as (-x)**2.
        return False
    if expression.is_Add or expression.is_Mul:
        return all(map(_is_arithmetic, expression.args))
    return bool(expression.is_Symbol or expression.is_Number or expression is sympy.pi)


def to_text(expression: Any) -> str:
    """An expression as it stands in a script."""
    written: str = _Printer().doprint(expression)
    unknown = {type(call).__name__ for call in expression.atoms(sympy.Function)} - _FUNCTIONS
    if unknown:
        raise ValueError(f"{written} cannot be written to Blackbird: it uses {min(unknown)}")
    is_mixed = len({type(symbol) for symbol in expression.free_symbols}) > 1
    return written if _is_arithmetic(expression) and not is_mixed else f'"={written}"'


def from_text(written: str) -> Any:
    """The expression in a string that starts with "="; free parameters are named ``{x}``."""
    if len(re.findall(r"[-+*/(&|<>]", written)) > MAX_OPERATORS:
        raise ValueError(f"an expression has more than the limit of {MAX_OPERATORS} operators")
    try:
        return _build(ast.parse(re.sub(r"\{(\w+)\}", _FREE + r"\1", written[1:]), mode="eval").body)
    except (SyntaxError, KeyError):
        raise ValueError(f"cannot read the expression {written!r}") from None


def _build(node: ast.AST) -> Any:
    match node:
        case ast.Constant(value=bool() | int() | float() as value):
            return sympy.sympify(value)
        case ast.Name(id=name) if re.fullmatch(r"q\d+", name) or name.startswith(_FREE):
            return sympy.Symbol(name.removeprefix(_FREE))
        case ast.Name(id=name):
            return _CONSTANTS[name]
        case ast.Tuple(elts=items):
            return tuple(map(_build, items))
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_build(operand))
        case ast.BinOp(left=left, op=op, right=right):
            first, second = _build(left), _build(right)
            if isinstance(op, ast.Pow) and second.is_number and not abs(second) <= 64:
                second = sympy.Float(second)  # An exact power could take for ever.
            elif isinstance(op, ast.Pow) and first.is_Rational and abs(first.p * first.q) > 2**64:
                first = sympy.Float(first)
            return _OPERATORS[type(op)](first, second)
        case ast.Compare(left=left, ops=[comparison], comparators=[right]):
            return _OPERATORS[type(comparison)](_build(left), _build(right))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
            return getattr(sympy, name)(*map(_build, arguments))
    raise SyntaxError
