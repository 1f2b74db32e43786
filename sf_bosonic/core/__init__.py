"""The mathematics, with hbar = 2 and the order (q0, p0, q1, p1, ...). Private."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Pickles of release 0.1.0, of an engine or an error, name their classes by these modules.
_MOVED = {
    "accuracy": "basics",
    "errors": "basics",
    "limits": "basics",
    "mixture": "sources",
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        old = self.__name__.rpartition(".")[2]
        return getattr(import_module(f"{__name__}.{_MOVED[old]}.{old}"), name)


for _old in _MOVED:
    sys.modules[f"{__name__}.{_old}"] = _Moved(f"{__name__}.{_old}")
