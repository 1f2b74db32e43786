"""Wraps the import of Strawberry Fields: repairs during it, and our patches after it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_TARGET = "strawberryfields"


class _Loader:
    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def exec_module(self, module: ModuleType) -> None:
        from .patches import install
        from .repairs import stand_ins

        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._original
        with stand_ins():
            self._original.exec_module(module)
        install(module)


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _TARGET:
            return None
        for finder in sys.meta_path:
            if finder is self or not hasattr(finder, "find_spec"):
                continue
            spec = finder.find_spec(name, path, target)
            if spec is not None:
                if spec.loader is not None and not isinstance(spec.loader, _Loader):
                    spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
                return spec
        return None


FINDER = _Finder()


def activate() -> None:
    """Patch Strawberry Fields now if it is imported, and otherwise when it is."""
    if _TARGET in sys.modules:
        from .patches import install

        install(sys.modules[_TARGET])
    elif FINDER not in sys.meta_path:
        sys.meta_path.insert(0, FINDER)
