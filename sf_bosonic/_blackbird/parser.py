"""From text to a script's statements, loops and includes. Nothing is repeated or looked up yet."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from typing import Any

from . import limits, names, terms, text
from .expressions import OUTCOME, Tokens, formula, is_formula
from .text import Cursor, Line

TYPES = {"int": int, "float": float, "complex": complex, "bool": bool, "str": str}
_HEADER = re.compile(r"(name|version|target|type)\s+([\w.]+)")
_RESERVED = frozenset({"pi", "True", "False", *terms.ELEMENTARY})
_SPACED_NEGATIVE = re.compile(r"[0-9j]\s+-[0-9]")
_NOT_A_ROW = re.compile(r"[|=]|^for\s")
_STRING = re.compile(r'"([^"]*)"')
_NOT_OPERATORS = bytes(set(range(256)) - set(b"+-*/([,\n"))
_OPERATORS_AS_PLUS = bytes.maketrans(b"-*/([", b"+++++")
_LONG_SCRIPT = 100_000  # Characters. A shorter one is read to its end in a fraction of a second.


@dataclass(slots=True)
class Statement:
    """An operation, or an included script, applied to modes."""

    line: int
    name: str
    args: list[Any]
    kwargs: dict[str, Any]
    modes: list[Any]


@dataclass(slots=True)
class Variable:
    """The declaration of a variable."""

    line: int
    kind: str
    name: str
    value: Any


@dataclass(slots=True)
class Table:
    """The declaration of an array. ``rows`` holds each row's line and entries."""

    line: int
    kind: str
    name: str
    shape: tuple[int, ...] | None
    rows: list[tuple[int, list[Any]]]


@dataclass(slots=True)
class Loop:
    """A ``for`` loop."""

    line: int
    kind: str
    name: str
    values: range | list[Any]
    body: list[Statement | Loop]


@dataclass(eq=False)
class Source:
    """One file. The counts are with its loops and includes written out."""

    path: str | None
    header: dict[str, str] = field(default_factory=dict)
    options: dict[str, tuple[int, dict[str, Any]]] = field(default_factory=dict)
    title: str = ""
    includes: dict[str, Source] = field(default_factory=dict)
    ambiguous: set[str] = field(default_factory=set)
    body: list[Statement | Variable | Table | Loop] = field(default_factory=list)
    operations: int = 0
    work: int = 0
    include_count: int = 0
    include_depth: int = 0


@dataclass
class _Library:
    """The files of one script. Each is read once."""

    sources: dict[tuple[str, str], Source] = field(default_factory=dict)
    open_files: list[str | None] = field(default_factory=list)
    size: int = 0


def parse(script: str, path: str | None = None) -> Source:
    """Parse a script and the scripts that it includes; ``path`` is where it came from."""
    return _Parser(path, _Library()).source(script)


class _Parser:
    def __init__(self, path: str | None, library: _Library) -> None:
        self._source, self._cursor, self._library = Source(path), Cursor(path), library
        self._lines: list[Line] = []  # Those still to read, the next one last.

    def source(self, script: str) -> Source:
        source, library = self._source, self._library
        library.open_files.append(source.path and os.path.realpath(source.path))
        with self._cursor:
            library.size += len(script)
            limits.check(library.size, limits.MAX_BYTES, "bytes")
            self._lines = text.lines(script)[::-1]
            if not self._lines:
                raise ValueError("the script is empty")
            if len(script) > _LONG_SCRIPT:
                self._try_intricate_lines()
            while self._lines:
                self._top_level_line()
            self._require_header()
        library.open_files.pop()
        source.title = names.read_title(source.header["name"], script)
        return source

    def _try_intricate_lines(self) -> None:
        """Refuse an expression past a limit now, and not after all the lines before it."""
        # Deep nesting needs many operators and brackets with no comma between them. To find such
        # lines quickly, write each of those as "+", and delete all else but commas and line ends.
        code = "\n".join([line.code for line in self._lines]).encode(errors="replace")
        operators = code.translate(_OPERATORS_AS_PLUS, _NOT_OPERATORS)
        many = b"+" * limits.MAX_NESTING
        if many not in operators:
            return
        for line, in_line in zip(self._lines[::-1], operators.split(b"\n")[::-1], strict=True):
            if many in in_line:
                self._cursor.line = line.number
                _check_limits_of(line.code)

    def _next_line(self) -> Line:
        line = self._lines.pop()
        self._cursor.line = line.number
        return line

    def _top_level_line(self) -> None:
        source, line = self._source, self._next_line()
        header = None if source.body else _HEADER.match(line.code)
        tokens = Tokens(line.code[header.end() if header else 0 :], self._cursor.doubt)
        if header:
            self._header(header[1], header[2], tokens, line)
        while tokens.peek():  # Blackbird needs no line break between statements.
            self._require_header()
            if tokens.accept("include"):
                self._include(tokens)
            elif tokens.peek() in TYPES:
                source.body.append(self._declaration(tokens, line))
            else:
                item = self._statement_or_loop(tokens, line, ())
                source.body.append(item)
                operations, work = self._written_out(item)
                source.operations, source.work = source.operations + operations, source.work + work
                self._cursor.line = line.number
                limits.check(source.operations, limits.MAX_OPERATIONS, "operations")
                limits.check_work(source.work)

    def _require_header(self) -> None:
        for keyword, example in (("name", "name example"), ("version", "version 1.0")):
            if keyword not in self._source.header:
                raise ValueError(f"the {keyword!r} statement is missing, as in {example!r}")

    def _header(self, keyword: str, word: str, tokens: Tokens, line: Line) -> None:
        if keyword in self._source.header:
            raise ValueError(f"there is a second {keyword!r} statement")
        self._source.header[keyword] = word
        if keyword == "name":
            tokens.expect_end()
        if keyword in ("target", "type") and tokens.peek() == "(":
            args, kwargs = _arguments(tokens)
            self._source.options[keyword] = line.number, kwargs
            if args:
                self._cursor.doubt(f"options of the {keyword} are ignored unless they have names")

    def _include(self, tokens: Tokens) -> None:
        source, library = self._source, self._library
        if source.body:
            raise ValueError("an include must come before every variable and operation")
        if not isinstance(written := tokens.value(), str):
            raise ValueError("an include needs the name of a file, in double quotes")
        path = self._located(written)
        # A link's own folder, and not its target's, is where its includes are looked for.
        key = os.path.realpath(path), os.path.realpath(os.path.dirname(path))
        if key[0] in library.open_files:
            raise ValueError(f"includes form a loop through {path}")
        included = library.sources.get(key)
        depth = len(library.open_files) + (included.include_depth if included else 0)
        limits.check(depth, limits.MAX_INCLUDE_DEPTH, "nested includes")
        if included is None:
            included = library.sources[key] = _Parser(path, library).source(text.read(path))
        if included.header.get("type") == "tdm":
            raise ValueError(f"{path} is a tdm script, which cannot be included")
        source.include_depth = max(source.include_depth, 1 + included.include_depth)
        source.include_count += 1 + included.include_count
        limits.check(source.include_count, limits.MAX_INCLUDES, "includes, counting repeats")
        if source.includes.get(included.header["name"]) is not included:
            source.ambiguous |= included.ambiguous
            for name, each in [(included.header["name"], included), *included.includes.items()]:
                if source.includes.setdefault(name, each) is not each:
                    source.includes[name] = each
                    source.ambiguous.add(name)

    def _located(self, written: str) -> str:
        """Blackbird looks beside the script, and ``sf.load`` alone in the working folder."""
        beside = os.path.join(os.path.dirname(self._source.path or ""), written)
        is_outermost = len(self._library.open_files) == 1
        found = list(filter(os.path.isfile, [beside, written] if is_outermost else [beside]))
        if not found:
            raise ValueError(f"there is no file {beside} to include")
        if not os.path.samefile(found[0], found[-1]):
            self._cursor.doubt(f"{beside} is included, not the {written} in the working folder")
        return found[0]

    def _declaration(self, tokens: Tokens, line: Line) -> Variable | Table:
        kind = tokens.take()
        is_array, name, shape = tokens.accept("array"), _variable_name(tokens), None
        if not is_array:
            tokens.expect("=")
            return Variable(line.number, kind, name, tokens.value())
        if tokens.accept("["):
            shape = tuple(tokens.several(lambda: _whole_number(tokens)))
            tokens.expect("]")
        tokens.expect("=")
        rows = []
        while not tokens.peek() and self._lines and self._lines[-1].indent:
            if _NOT_A_ROW.search(self._lines[-1].code):
                break
            row = self._next_line()
            if "," not in row.code and _SPACED_NEGATIVE.search(row.code):
                self._cursor.doubt("this row is one subtraction. Entries need commas between them")
            entries = Tokens(row.code, self._cursor.doubt)
            rows.append((row.number, entries.several(entries.expression)))
            entries.expect_end()
        if not rows:
            raise ValueError(f"the rows of array {name} must follow on new, indented lines")
        return Table(line.number, kind, name, shape, rows)

    def _statement_or_loop(
        self, tokens: Tokens, line: Line, outer: tuple[int, ...]
    ) -> Statement | Loop:
        if tokens.accept("for"):
            return self._loop(tokens, line, (*outer, line.indent))
        name = tokens.name("an operation")
        if tokens.peek() == "=":
            raise ValueError(f"a variable needs a type, as in 'float {name} = ...'")
        args, kwargs = _arguments(tokens) if tokens.peek() == "(" else ([], {})
        tokens.expect("|")
        return Statement(line.number, name, args, kwargs, tokens.listed(tokens.expression))

    def _loop(self, tokens: Tokens, line: Line, outer: tuple[int, ...]) -> Loop:
        """``outer`` holds the indents of this ``for`` and of those around it."""
        limits.check(len(outer), limits.MAX_NESTING, "nested loops")
        if tokens.peek() not in TYPES:
            raise tokens.mistake("the type of the loop's variable, such as int")
        kind, name = tokens.take(), _variable_name(tokens)
        tokens.expect("in")
        loop = Loop(line.number, kind, name, _loop_values(tokens), [])
        tokens.expect_end()
        indent = self._lines[-1].indent if self._lines else 0
        # Blackbird takes a body indented by exactly one tab, however far its `for` is indented.
        is_blackbirds = indent == text.TAB_WIDTH != line.indent and len(outer) == 1
        if indent <= line.indent and not is_blackbirds:
            raise ValueError("the body of a loop must follow, indented further than its 'for'")
        while self._lines and self._lines[-1].indent == indent:
            inner = self._next_line()
            statement = Tokens(inner.code, self._cursor.doubt)
            if statement.peek() in TYPES:
                raise ValueError("a variable cannot be declared inside a loop")
            loop.body.append(self._statement_or_loop(statement, inner, outer))
            statement.expect_end()
        if self._lines and self._lines[-1].indent not in (0, *outer):
            self._cursor.line = self._lines[-1].number
            if self._lines[-1].indent > indent or len(outer) > 1:
                raise ValueError("this line's indent matches neither the loop's body nor its 'for'")
            self._cursor.doubt("this line is indented less than the loop's body, so is outside it")
        return loop

    def _written_out(self, item: Statement | Loop) -> tuple[int, int]:
        """How many operations an item comes to, and the least work that they take."""
        if isinstance(item, Statement):
            work = terms.size([item.args, item.modes, *item.kwargs.values()])
            included = self._source.includes.get(item.name)
            return (max(included.operations, 1), work + included.work) if included else (1, work)
        steps = len(item.values[: limits.MAX_OPERATIONS + 1])
        operations, work = map(sum, zip(*map(self._written_out, item.body), strict=True))
        return steps * max(operations, 1), steps * work


def _check_limits_of(code: str) -> None:
    """Raise if an expression in this line is too large. Other mistakes are reported later."""
    tokens = Tokens(code, lambda cause: None)
    try:
        if _NOT_A_ROW.search(code) is None:
            tokens.several(tokens.expression)
            return
        while tokens.peek() not in ("(", "=", "|", ""):
            tokens.take()
        if tokens.peek() == "(":
            _arguments(tokens)
        tokens.take()
        tokens.listed(tokens.value)
        for string in filter(is_formula, _STRING.findall(code)):
            formula(string)
    except limits.LimitError:
        raise
    except (ValueError, TypeError, ArithmeticError):
        pass


def _variable_name(tokens: Tokens) -> str:
    name = tokens.name("the name of a variable")
    if name in _RESERVED or OUTCOME.fullmatch(name):
        raise ValueError(f"the name {name} is reserved, and cannot be a variable's")
    return name


def _whole_number(tokens: Tokens) -> int:
    if not (tokens.peek().isascii() and tokens.peek().isdigit()):
        raise tokens.mistake("a whole number, in digits")
    return int(tokens.take())


def _loop_values(tokens: Tokens) -> range | list[Any]:
    if tokens.peek(1) != ":":
        return tokens.listed(tokens.value)
    bounds = [_whole_number(tokens)]
    while len(bounds) < 3 and tokens.accept(":"):
        bounds.append(_whole_number(tokens))
    if bounds[2:] == [0]:
        raise ValueError("the step of a loop cannot be 0")
    return range(*bounds)


def _arguments(tokens: Tokens) -> tuple[list[Any], dict[str, Any]]:
    args: list[Any] = []
    kwargs: dict[str, Any] = {}
    tokens.expect("(")
    if tokens.accept(",") and tokens.peek() != ")" and tokens.peek(1) != "=":
        raise ValueError("an argument is missing before the comma")
    while not tokens.accept(")"):
        if tokens.peek(1) == "=":
            keyword = tokens.name("the name of an argument")
            if keyword in kwargs:
                raise ValueError(f"the argument {keyword} is given twice")
            tokens.take()
            kwargs[keyword] = _value_or_list(tokens)
        elif kwargs:
            raise tokens.mistake("an argument with a name, like the one before")
        else:
            args.append(_value_or_list(tokens))
        if tokens.peek() != ")" and not tokens.accept(",") and tokens.peek(1) != "=":
            raise tokens.mistake("',' or ')'")
    # Blackbird takes an empty list for an argument left out.
    return args, {keyword: value for keyword, value in kwargs.items() if value != []}


def _value_or_list(tokens: Tokens) -> Any:
    if not tokens.accept("["):
        return tokens.value()
    values = [] if tokens.peek() == "]" else tokens.several(tokens.value)
    tokens.expect("]")
    return values
