"""A fast, accurate bosonic-qubit backend for Strawberry Fields.

Installing the package is enough for ``sf.Engine("bosonic")`` to use it. Importing it, before or
after Strawberry Fields, does the same where start-up hooks do not run.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core import _ERRORS, _class_named, _pickle_by_name, _restore  # noqa: F401  For pickles.
from .core.basics.errors import ImpossibleOutcomeError, MemoryLimitError, PrecisionWarning
from .plugin.hook import activate as _activate

if TYPE_CHECKING:
    from ._fock.state import load
    from .backend import BosonicBackend
    from .state import BosonicState

__version__ = "0.3.0"
__all__ = [
    "BosonicBackend",
    "BosonicState",
    "ImpossibleOutcomeError",
    "MemoryLimitError",
    "PrecisionWarning",
    "load",
]
_HOMES = {"BosonicBackend": "backend", "BosonicState": "state", "load": "_fock.state"}


def __getattr__(name: str) -> Any:
    # Everything here imports Strawberry Fields, which takes seconds, so it waits until asked for.
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in ("codes", "design", "gkp", "ops", "plot", "study"):
        return import_module(f".{name}", __name__)
    if name.endswith(_ERRORS):
        return _class_named(name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_pickle_by_name()
_activate()
