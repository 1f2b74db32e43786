"""From the text of an expression to a number or a term. Reading runs no code.

There are two dialects. Blackbird's own binds a sign, and the sum in ``1+2j``, tighter than anything
else. A *formula*, which is a string that starts with "=", follows Python and has more functions.
"""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Callable
from typing import Any, ClassVar

from . import limits, terms
from .terms import Term

_STRICT_NUMBER = r"[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?"
_JOINED_COMPLEX = rf"[+-]?(?:{_STRICT_NUMBER}[+-])?{_STRICT_NUMBER}[jJ]"
_TOKEN = re.compile(
    r"[A-Za-z_][A-Za-z0-9_]*|(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?[jJ]?"
    r'|"[^"]*"|\{[^{}]*\}|\*\*|[<>]=|\S'
)
_BLACKBIRD_TOKEN = re.compile(f"{_JOINED_COMPLEX}|{_TOKEN.pattern}")
_NUMBER_START = re.compile(r"[+-]?\.?[0-9]")
_TWO_PARTS = re.compile(r"[0-9][+-]")
_ESCAPE = re.compile(r"\\u[0-9a-f]{4}|\\U[0-9a-f]{8}")
_ESCAPED_NAME = re.compile(rf"(?:\w|{_ESCAPE.pattern})+")
_COMPARISONS = {"<": "Lt", "<=": "Le", ">": "Gt", ">=": "Ge"}
_HEADS = {**_COMPARISONS, "|": "Or", "&": "And"}
_ENDS = frozenset({",", ")", "]", ""})
_TIGHT = frozenset({"*", "/", "**"})
OUTCOME = re.compile(r"q[0-9]+")
NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class Verbatim:
    """A ``value`` that prints as its text. Only scripts pickled by release 0.1.0 hold these."""

    _text: str
    value: Any

    def __repr__(self) -> str:
        return self._text


class Tokens:
    """One line of Blackbird, read from the left. ``doubt`` is called to give a warning."""

    _pattern = _BLACKBIRD_TOKEN
    _levels: ClassVar[list[set[str]]] = [{"+", "-"}, {"*", "/"}]
    _functions: ClassVar[dict[str, str]] = terms.ELEMENTARY
    _constants: ClassVar[dict[str, Any]] = {"pi": math.pi}

    def __init__(self, code: str, doubt: Callable[[str], None]) -> None:
        self._rest: list[str] = ["", "", *self._pattern.findall(code)[::-1]]
        self._last, self._nesting, self._doubt = "", 0, doubt

    def peek(self, ahead: int = 0) -> str:
        """The next token or the one after it; empty at the end of the line."""
        return self._rest[-1 - ahead]

    def take(self) -> str:
        """Remove the next token."""
        self._last = self._rest.pop() if self._rest[-1] else ""
        return self._last

    def accept(self, *choices: str) -> bool:
        """Remove the next token if it is one of ``choices``."""
        return self._rest[-1] in choices and bool(self.take())

    def expect(self, token: str) -> None:
        """Remove the next token, which must be this one."""
        if not self.accept(token):
            raise self.mistake(repr(token))

    def expect_end(self) -> None:
        """Nothing may be left."""
        if self.peek():
            raise self.mistake("the end of the line")

    def name(self, what: str) -> str:
        """Remove the next token, which must be a name."""
        if not NAME.match(self.peek()):
            raise self.mistake(what)
        return self.take()

    def mistake(self, expected: str) -> ValueError:
        """The error for finding the next token in place of what was ``expected``."""
        found = self.peek()
        if len(found) == 1 and not (found.isascii() and found.isprintable()):
            return ValueError(f"{found!r} can stand only in a comment or a string")
        hint = "; a power is written **" if found == "^" else ""
        shown = repr(found[:40]) if found else "the end of the line"
        return ValueError(f"expected {expected}, not {shown}{hint}")

    def listed(self, read: Callable[[], Any]) -> list[Any]:
        """:meth:`several`, with or without brackets around them."""
        if self.peek() == "[" or (self.peek() == "(" and not self._groups_an_expression()):
            self.take()
        items = self.several(read)
        self.accept(")", "]")
        return items

    def _groups_an_expression(self) -> bool:
        """Whether the "(" ahead closes before anything that only a list could hold."""
        depth = 0
        for token in reversed(self._rest):
            depth += (token == "(") - (token == ")")
            if depth == 0 or token in (",", "", "True", "False") or token[0] == '"':
                break
        return depth == 0

    def several(self, read: Callable[[], Any]) -> list[Any]:
        """What ``read`` gives for each item between commas."""
        items = [read()]
        while self.accept(","):
            items.append(read())
        return items

    def value(self) -> Any:
        """A string, a truth value or an expression."""
        token = self.peek()
        if len(token) > 1 and token[0] == '"':
            return self.take()[1:-1]
        return self.take() == "True" if token in ("True", "False") else self.expression()

    def expression(self) -> Any:
        """A number, or a term if it has names in it."""
        return self._atom() if self._rest[-2] in _ENDS else self._chain(0)

    def _chain(self, level: int) -> Any:
        if level == len(self._levels):
            return self._power()
        operands, symbols = [self._chain(level + 1)], []
        while True:
            token = self._rest[-1]
            if len(token) > 1 and token[0] in "+-":  # After an operand, "-2j" is a subtraction.
                self._rest[-1:] = _TOKEN.findall(token)[::-1]
            if self._rest[-1] not in self._levels[level]:
                break
            symbols.append(self.take())
            operands.append(self._chain(level + 1))
        if not symbols:
            return operands[0]
        if symbols[0] in _COMPARISONS and len(symbols) > 1:
            raise ValueError("comparisons are joined with & or |, each in brackets")
        return terms.apply(_HEADS.get(symbols[0], "".join(symbols)), *operands)

    def _nested(self, read: Callable[[], Any]) -> Any:
        self._nesting += 1
        limits.check(self._nesting, limits.MAX_NESTING, "nested brackets, signs and powers")
        value = read()
        self._nesting -= 1
        return value

    def _power(self) -> Any:
        is_negative = self.peek()[:1] == "-"
        base = self._signed(self._atom)
        if not self.accept("**"):
            return base
        if is_negative:
            self._doubt("Blackbird reads -a**b as (-a)**b. Add brackets: -(a**b) or (-a)**b")
        return terms.apply("Pow", base, self._nested(self._power))

    def _signed(self, read: Callable[[], Any]) -> Any:
        if self.peek() not in ("+", "-"):
            return read()
        is_negative = self.take() == "-"
        value = self._nested(lambda: self._signed(read))
        return terms.apply("neg", value) if is_negative else value

    def _atom(self) -> Any:
        token = self._rest[-1]
        if _NUMBER_START.match(token):
            return self._number()
        if self.accept("("):
            return self._bracketed(")")
        if token[:1] == "{" and _ESCAPED_NAME.fullmatch(name := token[1:-1].strip()):
            self.take()
            return Term("parameter", (_ESCAPE.sub(lambda code: chr(int(code[0][2:], 16)), name),))
        name = self.name("a number, a name or a {parameter}")
        if name in self._functions:
            self.expect("(")
            operands = self._nested(lambda: self._operands(name))
            self.expect(")")
            return terms.apply(self._functions[name], *operands)
        if name in self._constants:
            return self._constants[name]
        if self.peek() == "(":
            raise ValueError(f"there is no function {name}")
        return Term("outcome", (int(name[1:]),)) if OUTCOME.fullmatch(name) else self._named(name)

    def _bracketed(self, closing: str) -> Any:
        value = self._nested(self.expression)
        self.expect(closing)
        return value

    def _operands(self, function: str) -> list[Any]:
        return [self.expression()]

    def _named(self, name: str) -> Any:
        if not self.accept("["):
            return Term("variable", (name,))
        index = self._bracketed("]")
        return Term("entry", (name, index), 1 + terms.size(index))

    def _number(self) -> Any:
        before, token = self._last, self.take()
        if token.isdigit():
            if len(token.lstrip("0")) > sys.float_info.max_10_exp:
                raise ValueError(f"an integer overflows the limit of {sys.float_info.max:.1e}")
            return int(token)
        if token[-1] not in "jJ":
            return float(token)
        is_bound_tightly = before in _TIGHT or before == "-" or self.peek() in _TIGHT
        if is_bound_tightly and _TWO_PARTS.search(token):
            self._doubt(f"Blackbird reads {token} as one number, ({token}). Add brackets")
        return complex(token)


class _PythonTokens(Tokens):
    _pattern = _TOKEN
    _levels: ClassVar[list[set[str]]] = [set(_COMPARISONS), {"|"}, {"&"}, *Tokens._levels]
    _functions: ClassVar[dict[str, str]] = terms.ELEMENTARY | {f: f for f in terms.FUNCTIONS}
    _constants: ClassVar[dict[str, Any]] = {
        "pi": math.pi,
        "E": math.e,
        "I": 1j,
        "True": True,
        "False": False,
    }

    def _power(self) -> Any:
        return self._signed(self._unsigned_power)

    def _unsigned_power(self) -> Any:
        base = self._atom()
        return terms.apply("Pow", base, self._nested(self._power)) if self.accept("**") else base

    def _operands(self, function: str) -> list[Any]:
        if function == "Piecewise":
            return [item for pair in self.several(self._pair) for item in pair]
        return self.several(self.expression)

    def _pair(self) -> list[Any]:
        self.expect("(")
        value = self.expression()
        self.expect(",")
        return [value, self._bracketed(")")]

    def _named(self, name: str) -> Any:
        raise ValueError(f"{name} is not known there; a parameter is written {{{name}}}")


def is_formula(string: str) -> bool:
    """Whether a string is a formula. Strawberry Fields alone saves them without the "="."""
    return string.startswith("=") or re.search(r"\{\w+\}", string) is not None


def formula(string: str) -> Any:
    """The number or term that a formula stands for."""
    tokens = _PythonTokens(string.removeprefix("="), lambda cause: None)
    try:
        value = tokens.expression()
        tokens.expect_end()
    except ValueError as error:
        raise type(error)(f"cannot read the expression {string[:80]!r}: {error}") from None
    return value
