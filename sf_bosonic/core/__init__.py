"""The mathematics, with hbar = 2 and the order (q0, p0, q1, p1, ...). Private.

This module also keeps private paths out of pickles, for the whole package. A pickle holds a private
object as the bare name of its class and its fields. So a class may move, but one that is renamed
must leave its old name as an alias, and one whose fields change needs defaults or ``__setstate__``.
"""

from __future__ import annotations

import copyreg
import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# Each of these is looked for in the part of the package on its left.
_BY_NAME = {
    "core": "Block Circuit Doubt Envelope Gridded GridMixture Held HermiteSeries Kets Limits "
    "Mixture Observation Polynomial Powers Source Spectrum Table Truncation View "
    "DenseKets DenseState Frame Tensor Inaccuracy",
    "_program": "Drawn Formula History Instruction Members Options Segment Settings",
    "backend": "BosonicBackend _CircuitArrays",
    "plugin": "BosonicEngine",
    "_blackbird": "Script Symbolic Verbatim",
    "study": "Trajectory",
}
# Pickles of releases 0.1.0 and 0.2.0 name these modules of core, which are gone.
_GONE = (
    "accuracy circuit circuit.circuit circuit.view errors limits mixture sources.finite.blocks "
    "sources.finite.contraction sources.finite.kets sources.finite.polynomials sources.gridded "
    "sources.finite.powers sources.finite.series sources.kinds sources.mixture sources.source "
    "sources.tables"
)
_ERRORS = "Error", "Warning"
_classes: dict[str, Any] = {}


def _pickle_by_name() -> None:
    """Register those of the classes above that have been imported so far, and every error.

    Dask replaces the reducers of errors, to keep tracebacks. So they claim the path ``sf_bosonic``.
    """
    for path in [path for path in list(sys.modules) if path.startswith("sf_bosonic.")]:
        listed = _BY_NAME.get(path.split(".")[1], "").split()
        for name, kind in list(getattr(sys.modules[path], "__dict__", {}).items()):
            if name in listed and issubclass(type(kind), type):  # Not a type hint of that name.
                _register(name, kind)
            elif name.endswith(_ERRORS) and getattr(kind, "__module__", None) == path:
                _classes[name] = kind
                if type(kind) is type:  # The public ones have a metaclass for this.
                    kind.__module__ = "sf_bosonic"


def _publish(package: str) -> None:
    """Pickle what a tool's package imports from its private modules under the package's path.

    A class keeps its ``__module__``, by which Python finds its source and its type hints.
    """
    for name, value in vars(sys.modules[package]).items():
        if not getattr(value, "__module__", "").startswith(f"{package}._"):
            continue
        if isinstance(value, type) and not issubclass(value, Exception):
            _register(f"{package.rpartition('.')[2]}.{name}", value)
        else:
            value.__module__ = package
    _pickle_by_name()


def _register(name: str, kind: type) -> None:
    _classes[name] = kind
    copyreg.pickle(kind, partial(_reduced, name))


def _reduced(name: str, value: Any) -> tuple[Any, ...]:
    build, arguments, *rest = value.__reduce_ex__(4)
    is_called = build is type(value)  # Otherwise it is `__new__`, with the class first.
    return _restore, (name, is_called, *arguments[not is_called :]), *rest


def _class_named(name: str) -> Any:
    for part in ("backend", "plugin.engine", "_blackbird", "gkp", "study", "design", "codes"):
        if name not in _classes:
            import_module(f"sf_bosonic.{part}")
    if name not in _classes:
        raise AttributeError(f"sf_bosonic has no {name!r}; a pickle of it needs a newer release")
    return _classes[name]


def _restore(name: str, is_called: bool, *arguments: Any) -> Any:
    """Pickles call this as ``sf_bosonic._restore``, so that path and its arguments are fixed."""
    kind = _class_named(name)
    return kind(*arguments) if is_called else kind.__new__(kind, *arguments)


class _Gone(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in _BY_NAME["core"].split() or name.endswith(_ERRORS):
            return _class_named(name)
        raise AttributeError(name)


_restore.__module__ = "sf_bosonic"
sys.modules.update({f"{__name__}.{old}": _Gone(f"{__name__}.{old}") for old in _GONE.split()})
