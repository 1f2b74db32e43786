"""The fingerprints in study files of format 1. The rule is part of that format, and never changes.

It passes over much that can change a study's numbers, so what it passes over is reported too.
"""

from __future__ import annotations

import functools
import hashlib
import json
from argparse import Namespace
from contextvars import ContextVar
from dataclasses import is_dataclass
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .._program.formulas import Formula
from .._program.instructions import Instruction
from ..state import BosonicState
from ._bytecode import summary, with_inner
from ._lookup import is_library, library_name

_skipped: ContextVar[list[str]] = ContextVar("skipped")


def fingerprint(value: Any) -> tuple[str | None, list[str]]:
    """A short hash of data, instructions or functions, and the names of what it does not cover."""
    _skipped.set([])
    try:
        text = json.dumps(_plain(value, ()))
    except (ValueError, OverflowError, RecursionError):
        return None, []  # No file was written for such a value.
    return hashlib.sha256(text.encode()).hexdigest()[:16], _skipped.get()


def _skip(name: str) -> None:
    _skipped.get().append(name)


def _plain(value: Any, inside: tuple[Any, ...]) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | int | float | complex | np.number | np.bool_):
        # Twelve digits, so that another machine's last bit does not make another study.
        return f"{complex(value) + 0:.12g}"
    if isinstance(value, np.ndarray):
        return _plain(value.tolist(), inside)
    if isinstance(value, list | tuple):
        return [_plain(item, inside) for item in value]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, dict):
        return [[str(key), _plain(value[key], inside)] for key in sorted(value, key=str)]
    if isinstance(value, Instruction):
        fields = value.name, value.modes, value.parameters, value.dagger, value.select
        return _plain([*fields, value.dark_counts], inside)
    if isinstance(value, Formula):
        arguments = value.arguments
        shown = (str(arguments[0]), *arguments[1:]) if value.head == "sympy" else arguments
        return _plain([value.head, shown], inside)
    if isinstance(value, BosonicState):
        _skip("a state")
        probes = np.sin(np.arange(16 * value.num_modes) ** 2).reshape(8, -1)
        return _plain(value.characteristic(range(value.num_modes), probes).round(8), inside)
    return _plain_callable(value, inside)


def _plain_callable(value: Any, inside: tuple[Any, ...]) -> Any:
    if isinstance(value, ModuleType) and not is_library(value.__name__, ()):
        _skip(value.__name__)
    if isinstance(value, ModuleType) or any(value is outer for outer in inside):
        return None
    if isinstance(value, functools.partial):
        return _plain([value.func, value.args, value.keywords], inside)
    if isinstance(value, MethodType):
        return _plain([value.__func__, value.__self__], inside)
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, _plain(value.co_consts, inside)]
    # Only the module of the outermost function is looked into; libraries go by name.
    module = getattr(value, "__module__", None)
    is_own = not inside or module == getattr(inside[0], "__module__", None)
    if isinstance(value, FunctionType) and is_own:
        used = [cell.cell_contents for cell in value.__closure__ or ()]
        names = [name for code in with_inner(value.__code__) for name in code.co_names]
        used += map(value.__globals__.get, names)
        if any(read.scope == "import" for read in summary(value.__code__)[1]):
            _skip(f"the imports in {value.__name__}")
        if vars(value).keys() - {"__wrapped__"} or {"environ", "getenv"} & {*names}:
            _skip(f"the settings of {value.__name__}")
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, used]
        return _plain(parts, (*inside, value))
    name = getattr(value, "__qualname__", None)
    holds_settings = is_dataclass(value) or isinstance(value, SimpleNamespace | Namespace) or is_own
    if name is None and holds_settings and hasattr(value, "__dict__"):
        fields = [type(value).__qualname__, vars(value), vars(type(value)).get("__call__")]
        if not is_library(type(value).__module__, ()):
            _skip(type(value).__name__)
        return _plain(fields, (*inside, value))
    if not library_name(value, ()):
        _skip(name or type(value).__qualname__)
    return name or type(value).__qualname__
