"""Numba's disk cache, made so that nothing that happens to it can stop or change a kernel.

It lies in ``NUMBA_CACHE_DIR`` or the user's cache folder. Inside the package it would outlast
``pip uninstall``, and its folders would still import.
"""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching, serialize, sigutils


class _Entries(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Machine code with a checksum, since damaged code would crash or give wrong numbers."""

    _locator_classes = tuple(
        locator
        for locator in caching.CompileResultCacheImpl._locator_classes
        if "InTree" not in locator.__name__
    )

    def reduce(self, result: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(result))
        return zlib.crc32(data), data

    def rebuild(self, context: Any, entry: tuple[int, bytes]) -> Any:
        checksum, data = entry
        if checksum != zlib.crc32(data):
            raise ValueError("a cached kernel is damaged")
        return super().rebuild(context, pickle.loads(data))


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """What cannot be read is compiled again, and what cannot be written is not kept."""

    _impl_class = _Entries

    def __init__(self, function: Callable[..., Any], report: Callable[[Exception], None]) -> None:
        super().__init__(function)
        self._report = report

    def load_overload(self, signature: Any, *arguments: Any, **options: Any) -> Any:
        try:
            result = super().load_overload(signature, *arguments, **options)
            # Two processes that save at once can leave one's code under the other's signature.
            wanted = tuple(sigutils.normalize_signature(signature)[0])
            return result if result is not None and tuple(result.signature.args) == wanted else None
        except Exception:
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        try:
            super().save_overload(*arguments, **options)
        except (OSError, EOFError, pickle.UnpicklingError):
            pass
        except Exception as error:
            self._report(error)


def attach_cache(
    dispatcher: Any, function: Callable[..., Any], report: Callable[[Exception], None]
) -> None:
    """Give ``dispatcher`` a cache, if a folder can be written.

    Raises ``AttributeError`` if Numba does not heed a private name that this relies on. Later
    failures that are not the disk's go to ``report``.
    """
    try:
        cache = _ForgivingCache(function, report)
    except (RuntimeError, OSError, ValueError):  # No folder can be written.
        return
    if not any(isinstance(part, _Entries) for part in vars(cache).values()):
        raise AttributeError("_impl_class has no effect")
    if Path(cache.cache_path).parent == Path(function.__code__.co_filename).parent:
        raise AttributeError("_locator_classes has no effect")
    dispatcher._cache = cache
    if dispatcher.stats.cache_path != cache.cache_path:
        raise AttributeError("_cache has no effect")
