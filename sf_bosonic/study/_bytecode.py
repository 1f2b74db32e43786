"""What a function's compiled code does, and which outside values it reads.

Comments, docstrings, line numbers and the names of variables are left out: none can change a
number. A read is followed through attributes and constant keys, so ``config.scale`` and
``config["scale"]`` name that one value and not all of ``config``.

Opcodes change with each Python; those of 3.10 to 3.14 are known. Code that is not understood is
taken to read, in whole, every outside value that it names.
"""

from __future__ import annotations

import dis
import inspect
import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from types import CodeType
from typing import Any, Literal

_WITHOUT_EFFECT = {"NOP", "EXTENDED_ARG", "RESUME", "PRECALL", "PUSH_NULL", "NOT_TAKEN"}
# The compiler chooses between these by whether a name was imported in the same file or cell.
_SAME_AS = {"LOAD_METHOD": "LOAD_ATTR", "CALL_METHOD": "CALL", "CALL_FUNCTION": "CALL"}
# Python 3.14 has a second way to load a constant.
_SAME_AS |= {"LOAD_SMALL_INT": "LOAD_CONST"}
# An operation that takes a name could read an outside value, so each must be known.
_TAKING_NAMES = re.compile(
    r"(LOAD|STORE|DELETE)_(GLOBAL|NAME|ATTR|DEREF)|IMPORT_(NAME|FROM)|LOAD_(SUPER_ATTR|CLASSDEREF)"
    r"|LOAD_FROM_DICT_OR_(GLOBALS|DEREF)|LOAD_CLOSURE|MAKE_CELL"
)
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
    if is_understood(code):
        return _read(code)
    codes = list(with_inner(code))
    names = list(dict.fromkeys(name for each in codes for name in each.co_names))
    reads = [Read("global", name) for name in names]
    reads += [Read("enclosing", name) for name in code.co_freevars]
    return _verbatim(code), reads, set(names)


@lru_cache(maxsize=1024)
def is_understood(code: CodeType) -> bool:
    """Whether its reads can be told from this Python's opcodes."""
    if not _example_reads_rightly():
        return False
    return all(
        _TAKING_NAMES.fullmatch(_kind(operation))
        for each in with_inner(code)
        for operation in dis.Bytecode(each)
        if operation.opcode in (*dis.hasname, *dis.hasfree)
    )


_EXAMPLE = """
def example(argument):
    from module import member
    try:
        return table["key"][1].field, cell.get("key"), [inner for _ in argument]
    except Exception:
        pass
"""
_EXAMPLE_READS = {
    Read("import", "module", (("attribute", "member"),)),
    Read("global", "table", (("item", "key"), ("item", 1), ("attribute", "field"))),
    Read("enclosing", "cell", (("attribute", "get"), ("call", "key"))),
    Read("global", "inner"),
    Read("global", "Exception"),
}


@cache
def _example_reads_rightly() -> bool:
    source = "def outer(cell):" + _EXAMPLE.replace("\n", "\n    ")
    code = list(with_inner(compile(source, "<example>", "exec")))[2]
    try:
        # Since Python 3.11, a table and not an opcode says where a `try` begins and ends.
        has_table = bool(getattr(code, "co_exceptiontable", None))
        return set(_read(code)[1]) == _EXAMPLE_READS and has_table == bool(_handlers(code))
    except Exception:
        return False


def with_inner(code: CodeType) -> Iterator[CodeType]:
    """``code``, and that of its comprehensions and inner functions."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from with_inner(constant)


def _verbatim(value: Any) -> str:
    """Code as it stands, with its names and docstring, or one of its constants."""
    if isinstance(value, CodeType):
        table = getattr(value, "co_exceptiontable", b"")
        names = value.co_argcount, value.co_varnames, value.co_freevars, value.co_names
        return repr([value.co_code, table, names, _verbatim(value.co_consts)])
    if isinstance(value, tuple | frozenset):
        items = [_verbatim(item) for item in value]
        return repr(items if isinstance(value, tuple) else sorted(items))
    return repr(value)


def _handlers(code: CodeType) -> Any:
    return getattr(dis.Bytecode(code), "exception_entries", ())


def _read(code: CodeType) -> tuple[str, list[Read], set[str]]:
    reader = _Reader()
    text = reader.text(code, set(code.co_freevars))
    return text, list(dict.fromkeys(reader.reads)), reader.attributes


class _Reader:
    def __init__(self) -> None:
        self.reads: list[Read] = []
        self.attributes: set[str] = set()
        self._outside: dict[str, int] = {}

    def text(self, code: CodeType, enclosing: set[str]) -> str:
        operations = [each for each in dis.Bytecode(code) if each.opname not in _WITHOUT_EFFECT]
        offsets = [each.offset for each in operations]
        named = code.co_argcount + code.co_kwonlyargcount
        stars = [bool(code.co_flags & flag) for flag in _STAR_FLAGS]
        given = (*code.co_varnames[: named + sum(stars)], *code.co_freevars)
        variables = {name: number for number, name in enumerate(given)}
        # Keywords choose among several parameters by name.
        keywords = code.co_varnames[:named] if named + stars[1] > 1 else ()
        lines: list[Any] = [code.co_argcount, stars, keywords]
        for index, operation in enumerate(operations):
            kind, value = _kind(operation), operation.argval
            shown: Any = operation.arg
            is_enclosing = "DEREF" in kind and value in enclosing
            if is_enclosing or "GLOBAL" in kind or kind == "LOAD_NAME":
                steps = _steps(operations, index + 1) if kind.startswith("LOAD") else ()
                self.reads.append(Read("enclosing" if is_enclosing else "global", value, steps))
                number = self._outside.setdefault(value, len(self._outside))
                shown = value if kind == "LOAD_NAME" else f"outside {number}"
            elif operation.opcode in dis.hasconst:
                shown = self._constant(code.co_consts[operation.arg or 0], code, enclosing)
            elif kind == "LOAD_CONST":  # A small integer, which is its own argument.
                shown = repr(value)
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
        for entry in _handlers(code):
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
    """The operation's name, in the spelling of the Pythons before 3.14."""
    if operation.opname == "BINARY_OP" and operation.argrepr == "[]":
        return "BINARY_SUBSCR"
    # Whether a variable is borrowed is an optimisation.
    return _SAME_AS.get(operation.opname, operation.opname).replace("_BORROW", "")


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
