"""Arithmetic on a script's values: numbers, arrays, and terms, which still contain names.

Numbers are exact integers or doubles, and a result that is no number or too large is refused.
Terms know their size, so an expression that explodes is refused before SymPy sees it.
"""

from __future__ import annotations

import cmath
import operator
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from .._program.formulas import Tree
from . import limits

_TRIGONOMETRY = [name + h for name in ("sin", "cos", "tan") for h in ("", "h")]
ELEMENTARY = {name: name for name in ("sqrt", "exp", "log", *_TRIGONOMETRY)}
ELEMENTARY |= {f"arc{name}": f"a{name}" for name in _TRIGONOMETRY}
"""Blackbird's and NumPy's name for each function, and SymPy's, which is a term's head."""
FUNCTIONS = frozenset(
    {"Abs", "Eq", "Heaviside", "Max", "Min", "Mod", "Ne", "Piecewise", "arg", "atan2", "ceiling"}
    | {"conjugate", "erf", "floor", "im", "re", "sign", *ELEMENTARY.values()}
)
EXACT_POWER = 64
"""SymPy works out whole powers exactly, which could take for ever past this one."""

_NUMPY = {head: getattr(np, name) for name, head in ELEMENTARY.items()}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


@dataclass(frozen=True, eq=False)
class Term(Tree):
    """A tree as the script spells it, which knows its ``size`` and ``depth`` when written out.

    The head is one of ``LEAVES``, "neg", a SymPy name, or the operators between the arguments of a
    sum or a product, such as "+-+". Unlike formulas, terms compare by identity: ``n + 1`` and
    ``n + 1.0`` must stay apart, and hashing a shared part would walk all of it.
    """

    LEAVES = frozenset({"variable", "entry", "parameter", "outcome"})
    size: int = 1
    depth: int = 0


def size(value: Any) -> int:
    """How many numbers, names and operators a value holds when written out."""
    if isinstance(value, Term):
        return value.size
    if isinstance(value, np.ndarray):
        return sum(map(size, value.flat)) if value.dtype == object else value.size
    return sum(map(size, value)) if isinstance(value, list) else 1


def apply(head: str, *arguments: Any) -> Any:
    """The value of ``head`` at ``arguments``, entry by entry for arrays; a term if any is one."""
    kinds = set(map(type, arguments))
    if not kinds.isdisjoint((str, list, type(None))):
        raise ValueError("a string, a list or None cannot be used in arithmetic")
    if np.ndarray in kinds:
        return _entry_by_entry(head, arguments)
    return _term(head, arguments) if Term in kinds else _number(head, arguments)


def substituted(value: Any, lookup: Callable[[Term], Any], done: dict[Term, Any]) -> Any:
    """``value`` with each leaf replaced by ``lookup(leaf)``. ``done`` remembers shared parts."""
    if isinstance(value, Term):
        return value.fold(lookup, apply, done)
    if isinstance(value, list):
        return [substituted(item, lookup, done) for item in value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return array_of(substituted(list(value.flat), lookup, done), value.shape)
    return value


def array_of(entries: list[Any], shape: tuple[int, ...]) -> Any:
    """An array of numbers if it can be, and otherwise of objects."""
    if any(isinstance(entry, np.ndarray | list | str) for entry in entries):
        raise ValueError("the entries of an array must be numbers")
    return np.array(list(map(machine_sized, entries))).reshape(shape)


def machine_sized(value: Any) -> Any:
    """``value``, as a float if it is an integer too large for NumPy."""
    return float(value) if type(value) is int and abs(value) >= 2**63 else value


def _entry_by_entry(head: str, arguments: tuple[Any, ...]) -> Any:
    shape, *others = {a.shape for a in arguments if isinstance(a, np.ndarray)}
    if others:
        raise ValueError(f"arrays of shapes {shape} and {others[0]} cannot be combined")
    columns = [np.broadcast_to(a, shape).ravel().tolist() for a in arguments]
    return array_of([apply(head, *row) for row in zip(*columns, strict=True)], shape)


def _term(head: str, arguments: tuple[Any, ...]) -> Term:
    first = arguments[0]
    for family in ("+-", "*/"):
        # A running total stays one flat sum.
        if head[0] in family and isinstance(first, Term) and first.head[0] in family:
            head, arguments = first.head + head, first.arguments + arguments[1:]
    total = 1 + sum(map(size, arguments))
    if head == "Pow" and isinstance(arguments[1], int | float):
        total += size(first) * int(min(abs(arguments[1]), EXACT_POWER))
    depth = 1 + max(a.depth for a in arguments if isinstance(a, Term))
    limits.check(total, limits.MAX_EXPRESSION, "parts in one expression, written out")
    limits.check(depth, limits.MAX_EXPRESSION_DEPTH, "levels in one expression, written out")
    return Term(head, arguments, total, depth)


def _number(head: str, arguments: tuple[Any, ...]) -> Any:
    try:
        result = _computed(head, arguments)
        if cmath.isnan(result):
            raise ValueError(f"{_shown(head, arguments)} has no real value")
        if cmath.isinf(result) and all(map(cmath.isfinite, arguments)):
            raise OverflowError
    except ZeroDivisionError:
        raise ValueError("division by zero") from None
    except OverflowError:
        raise ValueError(
            f"{_shown(head, arguments)} overflows the limit of {sys.float_info.max:.1e}"
        ) from None
    return result


def _computed(head: str, arguments: tuple[Any, ...]) -> Any:
    if head[0] in _OPERATORS:
        result = arguments[0]
        for symbol, operand in zip(head, arguments[1:], strict=True):
            result = _OPERATORS[symbol](result, operand)
            if isinstance(result, int):
                float(result)  # Overflows before a long product becomes slow.
        return result
    if head == "neg":
        return -arguments[0]
    if head == "Pow":
        base, exponent = arguments
        if isinstance(base, int) and isinstance(exponent, int) and exponent >= 0:
            float(base) ** exponent  # Overflows before an exact power becomes slow.
            return base**exponent
    if head == "Pow" or (head in _NUMPY and len(arguments) == 1):
        with np.errstate(all="ignore"):
            return _NUMPY.get(head, np.power)(*(1.0 * a for a in arguments)).item()
    return from_sympy(call(head, operands(head, arguments), evaluate=True))


def operands(head: str, arguments: Sequence[Any]) -> list[Any]:
    """``arguments`` as SymPy's objects. In arithmetic, a truth value is 0 or 1."""
    is_logic = head in ("Piecewise", "And", "Or")
    plain = (int(a) if isinstance(a, bool) and not is_logic else a for a in arguments)
    return [sympy.sympify(machine_sized(argument), strict=True) for argument in plain]


def call(head: str, arguments: list[Any], evaluate: bool) -> Any:
    """SymPy's function of that name. A ``Piecewise`` has its values and conditions in turn."""
    if head == "sqrt" and len(arguments) > 1:
        raise ValueError("sqrt takes one argument")
    if head == "Piecewise":
        arguments = list(zip(arguments[::2], arguments[1::2], strict=True))
    return getattr(sympy, head)(*arguments, evaluate=evaluate)


def from_sympy(constant: Any) -> Any:
    """The Python value of a SymPy expression with no symbols."""
    if constant is sympy.true or constant is sympy.false:
        return bool(constant)
    if constant.is_Integer:
        return int(constant)
    number = complex(constant)
    return number if number.imag else number.real


def _shown(head: str, arguments: tuple[Any, ...]) -> str:
    if head[0] in _OPERATORS:
        return "a sum" if head[0] in "+-" else "a product"
    listed = [f"{1.0 * a:.6g}" if abs(a) <= sys.float_info.max else "a number" for a in arguments]
    return "({})**{}".format(*listed) if head == "Pow" else f"{head}({', '.join(listed)})"
