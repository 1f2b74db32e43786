"""Replacements for ``sf.io`` functions. Each takes the function that it replaces first."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from typing import Any

import blackbird

from .._blackbird import parser, reader, text, writer

_Original = Callable[..., Any]


def load(original: _Original, f: Any, ir: str = "blackbird") -> Any:
    """Read a script from a path or an open file."""
    if ir == "blackbird" and hasattr(f, "read"):
        return loads(original, f.read())
    if ir == "blackbird" and isinstance(f, str | os.PathLike):
        return reader.program_from(parser.parse(text.read(f), os.fspath(f)), os.fspath(f))
    return original(f, ir)


def loads(original: _Original, s: str | bytes, ir: str = "blackbird") -> Any:
    """Read a script from text."""
    if ir != "blackbird":
        return original(s, ir)
    return reader.program_from(parser.parse(s if isinstance(s, str) else text.decode(s)))


def to_program(original: _Original, prog: Any) -> Any:
    """Convert a parsed script."""
    is_ours = isinstance(prog, blackbird.BlackbirdProgram)
    return reader.program_from(prog) if is_ours else original(prog)


def to_blackbird(original: _Original, prog: Any, version: str = "1.0") -> Any:
    """Convert a program, so that its text reads back as the same program."""
    header_only = copy.copy(prog)
    header_only.circuit = []
    return writer.fill(original(header_only, version), prog)
