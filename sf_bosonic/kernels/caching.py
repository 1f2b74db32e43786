"""Numba's disk cache, made so that nothing that happens to it can stop or change a kernel.

It lies in ``NUMBA_CACHE_DIR`` or the user's cache folder. Inside the package it would outlast
``pip uninstall``, and its folders would still import.
"""

from __future__ import annotations

import pickle
import zlib
from contextlib import suppress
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


class ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """What cannot be read is compiled again, and what cannot be written is not kept."""

    _impl_class = _Entries

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            result = super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once can leave one's code under the other's signature.
        wanted = tuple(sigutils.normalize_signature(signature)[0])
        return result if result is not None and tuple(result.signature.args) == wanted else None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)
