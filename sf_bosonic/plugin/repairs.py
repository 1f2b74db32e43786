"""Stand-ins for two things that Strawberry Fields imports and current environments lack."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any


def _resource_filename(package: str, resource: str) -> str:
    return os.path.join(sys.modules[package].__path__[0], *resource.split("/"))


@contextmanager
def stand_ins() -> Iterator[None]:
    """Supply ``scipy.integrate.simps`` and ``pkg_resources``, and take them away afterwards."""
    from scipy import integrate

    def simps(y: Any, x: Any = None, **options: Any) -> Any:
        return integrate.simpson(y, x=x, **options)

    with ExitStack() as undo:
        if not hasattr(integrate, "simps"):
            vars(integrate)["simps"] = simps
            undo.callback(vars(integrate).pop, "simps", None)
        # Even where the real one exists, it is slow to import and warns that it is deprecated.
        if sys.modules.get("pkg_resources") is None:
            stand_in = ModuleType("pkg_resources")
            vars(stand_in)["resource_filename"] = _resource_filename
            sys.modules["pkg_resources"] = stand_in
            undo.callback(sys.modules.pop, "pkg_resources", None)
        yield
