"""Fingerprints that tell whether a file belongs to a study. They are part of the file format."""

from __future__ import annotations

import functools
import hashlib
import json
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from .._program.formulas import Formula
from .._program.instructions import Instruction
from ..state import BosonicState


def fingerprint(value: Any) -> str:
    """A short hash of data, instructions or functions."""
    return hashlib.sha256(json.dumps(_plain(value, ())).encode()).hexdigest()[:16]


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
        probes = np.sin(np.arange(16 * value.num_modes) ** 2).reshape(8, -1)
        return _plain(value.characteristic(range(value.num_modes), probes).round(8), inside)
    return _plain_callable(value, inside)


def _plain_callable(value: Any, inside: tuple[Any, ...]) -> Any:
    if isinstance(value, functools.partial):
        return _plain([value.func, value.args, value.keywords], inside)
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, _plain(value.co_consts, inside)]
    if not isinstance(value, FunctionType) or value in inside:
        return getattr(value, "__qualname__", type(value).__qualname__)
    if inside and value.__module__ != inside[0].__module__:
        return value.__qualname__
    used = [cell.cell_contents for cell in value.__closure__ or ()]
    used += [value.__globals__.get(name) for name in value.__code__.co_names]
    # Lists and dicts in reach of a function are usually counters and caches, not settings.
    settings = [item for item in used if not isinstance(item, list | dict)]
    parts = [value.__code__, value.__defaults__, value.__kwdefaults__, settings]
    return _plain(parts, (*inside, value))
