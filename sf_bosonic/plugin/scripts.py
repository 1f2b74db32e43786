"""Replacements for ``sf.io`` functions. Each takes the function that it replaces first."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from typing import Any

import blackbird

from .._blackbird import expansion, parser, reader, text, writer

_Original = Callable[..., Any]


def load(original: _Original, f: Any, ir: str = "blackbird") -> Any:
    """Read a script from a path or an open file."""
    if ir == "blackbird" and hasattr(f, "read"):
        return loads(original, f.read())
    if ir == "blackbird" and isinstance(f, str | bytes | os.PathLike):
        return _program(text.read(os.fsdecode(f)), os.fsdecode(f))
    return original(f, ir)


def loads(original: _Original, s: str | bytes, ir: str = "blackbird") -> Any:
    """Read a script from text."""
    if ir != "blackbird":
        return original(s, ir)
    return _program(s if isinstance(s, str) else text.decode(s), None)


def _program(script: str, path: str | None) -> Any:
    return reader.program_from(expansion.expand(parser.parse(script, path)), path)


def to_program(original: _Original, prog: Any) -> Any:
    """Convert a parsed script."""
    is_ours = isinstance(prog, blackbird.BlackbirdProgram)
    return reader.program_from(prog) if is_ours else original(prog)


def to_blackbird(original: _Original, prog: Any, version: str = "1.0") -> Any:
    """Convert a program, so that its text reads back as the same program."""
    header_only = copy.copy(prog)
    header_only.circuit = []
    return writer.script_from(original(header_only, version), prog)
