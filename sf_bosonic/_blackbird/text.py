"""Scripts as people save them, brought to numbered lines of code; and messages that name a line."""

from __future__ import annotations

import codecs
import os
import re
from typing import Any, NamedTuple

from blackbird.error import BlackbirdSyntaxError

from ..core.basics.errors import warn
from . import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_END = re.compile(r"\r{1,2}\n|\r")  # Windows line ends converted twice have two returns.
_STRING_OR_NOISE = re.compile(r'("[^"\n]*")|#.*|[\ufeff\u200b\x1a]')
TAB_WIDTH = 4  # Blackbird's two indents are a tab and four spaces.


def _place(path: str | None, line: int | None) -> str:
    return (path or "<script>") + ("" if line is None else f":{line}")


class ScriptError(BlackbirdSyntaxError, ValueError):
    """A mistake in a script, with its file and line."""

    def __init__(self, cause: str, line: int | None = None, path: str | None = None) -> None:
        self.place, self._parts = _place(path, line), (cause, line, path)
        self.args = (f"{self.place}: {cause}",)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._parts


class Cursor:
    """The line being read. As a context, it adds the file and that line to any mistake."""

    def __init__(self, path: str | None) -> None:
        self.path = path
        self.line: int | None = None
        self._warned: set[tuple[int | None, str]] = set()

    def doubt(self, cause: str) -> None:
        """Warn, once for each line, that it may not mean what its author thinks."""
        if (self.line, cause) not in self._warned:
            self._warned.add((self.line, cause))
            warn(f"{_place(self.path, self.line)}: {cause}", SyntaxWarning)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        is_mistake = isinstance(error, ValueError | TypeError | ArithmeticError)
        if is_mistake and not isinstance(error, ScriptError):
            raise ScriptError(str(error), self.line, self.path) from None
        if isinstance(error, RecursionError):
            raise ScriptError("an expression is nested too deeply", self.line, self.path) from None


class Line(NamedTuple):
    """A line that holds code, without its comment."""

    number: int
    indent: int
    code: str


def decode(data: bytes) -> str:
    """The text of a script. Code is ASCII, so a wrong guess of code page alters only comments."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def read(path: str | os.PathLike[str]) -> str:
    """The text of a script file."""
    with open(path, "rb") as file:
        data = file.read(limits.MAX_BYTES + 1)
    with Cursor(os.fspath(path)):
        limits.check(len(data), limits.MAX_BYTES, "bytes")
    return decode(data)


def lines(script: str) -> list[Line]:
    """The lines of code."""
    if "\r" in script:
        script = _LINE_END.sub("\n", script)
    script = _STRING_OR_NOISE.sub(lambda found: found[1] or "", script)
    limits.check(script.count("|"), limits.MAX_OPERATIONS, "operations")
    return [
        Line(number, len(line[: -len(code)].expandtabs(TAB_WIDTH)), code)
        for number, line in enumerate(script.split("\n"), 1)
        if (code := line.lstrip())
    ]
