"""What a function's compiled code does, and which outside values it reads.

Comments, docstrings, line numbers and the names of variables are left out: none can change a
number. A read is followed through attributes and constant keys, so ``config.scale`` and
``config["scale"]`` name that one value and not all of ``config``.
"""

from __future__ import annotations

import dis
import inspect
from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, Literal

_WITHOUT_EFFECT = {"NOP", "EXTENDED_ARG", "RESUME", "PRECALL", "PUSH_NULL", "NOT_TAKEN"}
# The compiler chooses between these by whether a name was imported in the same file or cell.
_SAME_AS = {"LOAD_METHOD": "LOAD_ATTR", "CALL_METHOD": "CALL", "CALL_FUNCTION": "CALL"}
_STAR_FLAGS = inspect.CO_VARARGS, inspect.CO_VARKEYWORDS
Step = tuple[Literal["attribute", "item", "call"], Any]


@dataclass(frozen=True)
class Read:
    """A global, a variable of an enclosing function or an import, and what is taken from it.

    A "call" step holds the first argument of a call whose arguments are all constants.
    """

    scope: Literal["global", "enclosing", "import"]
    name: str
    steps: tuple[Step, ...] = ()


@lru_cache(maxsize=1024)
def summary(code: CodeType) -> tuple[str, list[Read], set[str]]:
    """The operations as text, the reads in order of first use, and every attribute's name."""
    reader = _Reader()
    text = reader.text(code, set(code.co_freevars))
    return text, list(dict.fromkeys(reader.reads)), reader.attributes


class _Reader:
    def __init__(self) -> None:
        self.reads: list[Read] = []
        self.attributes: set[str] = set()
        self._outside: dict[str, int] = {}

    def text(self, code: CodeType, enclosing: set[str]) -> str:
        listing: Any = dis.Bytecode(code)
        operations = [each for each in listing if each.opname not in _WITHOUT_EFFECT]
        offsets = [each.offset for each in operations]
        named = code.co_argcount + code.co_kwonlyargcount
        stars = [bool(code.co_flags & flag) for flag in _STAR_FLAGS]
        given = (*code.co_varnames[: named + sum(stars)], *code.co_freevars)
        variables = {name: number for number, name in enumerate(given)}
        # Keywords choose among several parameters by name.
        keywords = code.co_varnames[:named] if named + stars[1] > 1 else ()
        lines: list[Any] = [code.co_argcount, stars, keywords]
        for index, operation in enumerate(operations):
            kind, value, shown = _kind(operation), operation.argval, operation.arg
            is_enclosing = "DEREF" in kind and value in enclosing
            if is_enclosing or "GLOBAL" in kind or kind == "LOAD_NAME":
                steps = _steps(operations, index + 1) if kind.startswith("LOAD") else ()
                self.reads.append(Read("enclosing" if is_enclosing else "global", value, steps))
                number = self._outside.setdefault(value, len(self._outside))
                shown = value if kind == "LOAD_NAME" else f"outside {number}"
            elif operation.opcode in dis.hasconst:
                shown = self._constant(code.co_consts[operation.arg], code, enclosing)
            elif operation.opcode in (*dis.haslocal, *dis.hasfree):
                names = value if isinstance(value, tuple) else (value,)
                shown = [variables.setdefault(name, len(variables)) for name in names]
            elif operation.opcode in (*dis.hasjrel, *dis.hasjabs):
                shown = bisect_left(offsets, value)
            elif operation.opcode in dis.hasname:
                shown = value
                self.attributes.add(value)
            if kind == "IMPORT_NAME":
                level, names = (each.argval for each in operations[index - 2 : index])
                module = "." * level + value
                taken = [Read("import", module, (("attribute", name),)) for name in names or ()]
                self.reads += taken or [Read("import", module)]
            if kind == "MAKE_FUNCTION" and isinstance(operations[index - 1].argval, str):
                lines.pop()  # Python 3.10 passes the inner function's name.
            lines += _unfused(kind, shown)
        for entry in getattr(listing, "exception_entries", ()):
            lines.append([bisect_left(offsets, offset) for offset in entry[:3]])
        return repr(lines)

    def _constant(self, value: Any, code: CodeType, enclosing: set[str]) -> str:
        if isinstance(value, CodeType):
            return self.text(value, enclosing & set(value.co_freevars))
        if isinstance(value, tuple | frozenset):
            items = [self._constant(item, code, enclosing) for item in value]
            return repr(tuple(items) if isinstance(value, tuple) else sorted(items))
        return repr(value)


def _kind(operation: dis.Instruction) -> str:
    return _SAME_AS.get(operation.opname, operation.opname)


def _unfused(kind: str, shown: Any) -> list[Any]:
    """Python 3.13 fuses two uses of variables if they stand on one line."""
    if kind.count("FAST") == 2:
        first, second = kind.replace("FAST_", "FAST ", 1).split()
        return [(first, shown[:1]), (second, shown[1:])]
    return [(kind, shown)]


def _steps(operations: list[dis.Instruction], index: int) -> tuple[Step, ...]:
    steps: list[Step] = []
    while True:
        ahead = operations[index : index + 3]
        kinds = [_kind(each) for each in ahead]
        if kinds[:1] == ["LOAD_ATTR"]:
            steps.append(("attribute", ahead[0].argval))
            index += 1
        elif kinds[:2] == ["LOAD_CONST", "BINARY_SUBSCR"]:
            steps.append(("item", ahead[0].argval))
            index += 2
        else:
            for count in (1, 2):
                is_call = kinds[: count + 1] == ["LOAD_CONST"] * count + ["CALL"]
                if is_call and ahead[count].arg == count:
                    steps.append(("call", ahead[0].argval))
            return tuple(steps)
