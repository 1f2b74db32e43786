"""Scripts as people save them, brought to the form that the parser takes."""

from __future__ import annotations

import codecs
import os
import re

from blackbird.error import BlackbirdSyntaxError

MAX_BYTES = 2_000_000
MAX_NESTING = 40
MAX_OPERATORS = 200
MAX_OPERATIONS = 100_000
MAX_MODES = 10_000
MAX_INCLUDE_DEPTH = 16

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRING_OR_COMMENT = re.compile(r'("[^"]*"|#.*)')
_ODD_SPACES = dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000\f\v"), " ")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_BLOCK_START = re.compile(r"\s*(for\s|\w+\s+array\s)")


class ScriptError(BlackbirdSyntaxError, ValueError):
    """A mistake in a script, with its file and line."""

    def __init__(self, cause: str, line: int | None = None, path: str | None = None) -> None:
        self.place = ":".join(str(part) for part in (path or "<script>", line) if part is not None)
        self.args = (f"{self.place}: {cause}",)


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
        data = file.read(MAX_BYTES + 1)
    check_size(len(data), os.fspath(path))
    return decode(data)


def check_size(size: int, path: str | None) -> None:
    """Refuse an oversized script."""
    if size > MAX_BYTES:
        raise ScriptError(f"the script is larger than the limit of {MAX_BYTES:,} bytes", None, path)


def normalised(script: str, path: str | None) -> tuple[str, list[int]]:
    """The script without comments, blank lines and odd spacing; and each line's first number."""
    check_size(len(script), path)
    lines, numbers, in_block = [], [], False
    cleaned = script.translate(_ODD_SPACES).translate(_INVISIBLE)
    for number, line in enumerate(re.split(r"\r*\n|\r", cleaned), 1):
        pieces = [piece for piece in _STRING_OR_COMMENT.split(line) if not piece.startswith("#")]
        _check_code("".join(pieces[::2]), number, path)
        # The lexer takes "0,1" as one token, and four spaces anywhere as an indent.
        pieces[::2] = [re.sub(r"[ \t]+", " ", code.replace(",", ", ")) for code in pieces[::2]]
        code = "".join(pieces).strip()
        if code:
            indented = in_block and line[0] in " \t" and not _BLOCK_START.match(line)
            in_block = indented or bool(_BLOCK_START.match(line))
            lines.append("    " * indented + code + "\n")
            numbers.append(number)
    if not lines:
        raise ScriptError("the script is empty", None, path)
    return "".join(lines), numbers


def _check_code(code: str, number: int, path: str | None) -> None:
    odd = re.search(r"[^\t -~]", code)
    if odd:
        raise ScriptError(f"{odd[0]!r} can stand only in a comment or a string", number, path)
    depth = 0
    for bracket in re.findall(r"[][(){}]", code):
        depth += 1 if bracket in "([{" else -1
        if depth > MAX_NESTING:
            raise ScriptError(f"brackets nest deeper than the limit of {MAX_NESTING}", number, path)
    if any(sum(map(part.count, "+-*/")) > MAX_OPERATORS for part in code.split(",")):
        raise ScriptError(
            f"an expression has more than the limit of {MAX_OPERATORS} operators", number, path
        )
