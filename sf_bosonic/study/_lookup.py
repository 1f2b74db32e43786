"""Finding the values that a function reads without running it, and telling libraries from users.

``own`` holds the packages that the user's functions come from, which never count as libraries.
"""

from __future__ import annotations

import builtins
import importlib.util
import inspect
import itertools
import os
import sys
import sysconfig
from collections import namedtuple
from collections.abc import Collection
from functools import cache, partial
from pathlib import Path
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import strawberryfields as sf

from ..state import BosonicState
from ._bytecode import Read, Step

UNBOUND = "<unbound>"
TUPLE_FIELD = type(vars(namedtuple("Example", "field"))["field"])
_FOUNDATIONS = {"sf_bosonic", "strawberryfields", "numpy", "scipy", "numba", "sympy"}
_NOT_FOUND = object()
_HEAP_TYPE = 1 << 9  # Python's flag for a class that was made at run time.


def package_of(function: Any) -> str | None:
    """The package that a user's function comes from, which is theirs even if it is installed."""
    while isinstance(function, partial):
        function = function.func
    package = str(getattr(function, "__module__", None)).partition(".")[0]
    return None if package in _FOUNDATIONS or package in sys.stdlib_module_names else package


def is_library(module: object, own: Collection[str | None]) -> bool:
    """Whether the module of this name is Python's or an installed package's."""
    package = str(module).partition(".")[0]
    if package in own or package == "__main__":
        return False
    if package in _FOUNDATIONS:
        return True
    found = sys.modules.get(package)
    if found is None:
        spec = importlib.util.find_spec(package) if package.isidentifier() else None
        place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
    else:
        place = getattr(found, "__file__", None) or next(iter(getattr(found, "__path__", ())), None)
    if place in (None, "built-in", "frozen"):
        return package in sys.stdlib_module_names
    return _is_installed(str(place))


def is_library_function(function: FunctionType, own: Collection[str | None]) -> bool:
    """Whether a function is from a library's file. A name alone may be given to ``exec``."""
    variables = function.__globals__
    return "__file__" in variables and is_library(variables.get("__name__"), own)


def is_library_class(kind: type, own: Collection[str | None]) -> bool:
    """Whether a class is compiled in, or a library offers it by name."""
    return not kind.__flags__ & _HEAP_TYPE or library_name(kind, own) is not None


@cache
def _is_installed(file: str) -> bool:
    path = Path(file).resolve()
    is_standard = path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
    return is_standard or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def library_name(value: Any, own: Collection[str | None]) -> tuple[str, str] | None:
    """The module and name under which a library offers ``value``, if it does."""
    module = getattr(value, "__module__", None)
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str) and is_library(module, own)):
        return None
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    # A wrapper put in the place of a library's function takes on its name too.
    is_patch = isinstance(value, FunctionType) and not is_library_function(value, own)
    return (module, name) if found is value and not is_patch else None


def added_methods(names: Collection[str]) -> dict[str, Any]:
    """Those of ``names`` that the user has set on the classes of a result and its state."""
    found = {}
    for kind, name in itertools.product((sf.Result, BosonicState), sorted(names)):
        member = inspect.getattr_static(kind, name, None)
        function = member.fget if isinstance(member, property) else member
        if isinstance(function, FunctionType) and not is_library_function(function, ()):
            found[f"{kind.__name__}.{name}"] = member
    return found


def resolved(function: FunctionType, read: Read, own: Collection[str | None]) -> tuple[str, Any]:
    """The label and value of ``read``, following attributes and keys while no code must run."""
    label, value, steps = read.name, _start(function, read, own), list(read.steps)
    while steps:
        kind, key = step = steps.pop(0)
        if value is os.getenv and kind == "call":
            return f"os.environ[{key!r}]", os.environ.get(key, UNBOUND)
        is_table = type(value) is dict or value is os.environ
        if is_table and step == ("attribute", "get") and steps and steps[0][0] == "call":
            kind, key = step = "item", steps.pop(0)[1]
        found = value.get(key, UNBOUND) if is_table and kind == "item" else _attribute(value, step)
        if found is _NOT_FOUND:
            break
        label, value = label + (f"[{key!r}]" if kind == "item" else f".{key}"), found
    return label, value


def _start(function: FunctionType, read: Read, own: Collection[str | None]) -> Any:
    if read.scope == "global":
        return function.__globals__.get(read.name, vars(builtins).get(read.name, UNBOUND))
    try:
        if read.scope == "enclosing":
            cells = dict(
                zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            )
            return cells[read.name].cell_contents
        name = importlib.util.resolve_name(read.name, function.__globals__.get("__package__"))
        if is_library(name, own):
            return name
        wanted = [key for _, key in read.steps]
        return __import__(name, fromlist=wanted)
    except (ValueError, ImportError):
        return UNBOUND


def _attribute(value: Any, step: Step) -> Any:
    kind, name = step
    if kind != "attribute":
        return _NOT_FOUND
    if isinstance(value, ModuleType | FunctionType):
        return getattr(value, name, UNBOUND)
    stored = inspect.getattr_static(value, name, _NOT_FOUND)
    if isinstance(stored, staticmethod):
        stored = stored.__func__
    is_slot = isinstance(stored, MemberDescriptorType) or type(stored) is TUPLE_FIELD
    if is_slot and not isinstance(value, type):
        return getattr(value, name, UNBOUND)
    is_computed = hasattr(type(stored), "__get__") and not isinstance(stored, FunctionType)
    if stored is _NOT_FOUND or is_computed or getattr(value, name, None) is not stored:
        return _NOT_FOUND
    return stored
