"""The mathematics, with hbar = 2 and the order (q0, p0, q1, p1, ...). Private."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Pickles of releases 0.1.0 and 0.2.0 name their classes by the modules on the left.
_MOVED = {
    "accuracy": "basics.accuracy",
    "circuit": "model.circuit",
    "circuit.circuit": "model.circuit",
    "errors": "basics.errors",
    "limits": "basics.limits",
    "mixture": "terms.mixture",
    "sources.finite.blocks": "polynomial.blocks",
    "sources.finite.kets": "polynomial.kets",
    "sources.finite.polynomials": "polynomial.polynomials",
    "sources.finite.powers": "basics.powers",
    "sources.finite.series": "polynomial.series",
    "sources.gridded": "gridded.density",
    "sources.kinds": "model.density",
    "sources.mixture": "terms.mixture",
    "sources.tables": "gridded.tables",
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix(f"{__name__}.")]
        return getattr(import_module(f"{__name__}.{home}"), name)


for _old in _MOVED:
    sys.modules[f"{__name__}.{_old}"] = _Moved(f"{__name__}.{_old}")
