"""Lazy compilation, and the threads that compiled loops run on.

Kernels release the GIL and run on a plain thread pool. Numba's own parallel layers abort
the process when they are entered from two threads or after a fork, depending on the layer.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np

from .._arrays import Array

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_local = threading.local()


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The compiled form of ``function``, cached on disk if any cache folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    dispatcher: Callable[..., Any]
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        dispatcher = numba.njit(**options)(function)
    return dispatcher


def plain(array: Array, dtype: Any = None) -> Array:
    """``array`` contiguous and writable, so that a kernel is compiled for one layout only."""
    required: Array = np.require(array, dtype, ["C", "W"])
    return required


def thread_count() -> int:
    """Threads that a kernel may use: Numba's setting, unless :func:`threads` lowered it."""
    default: int = vars(numba.config)["NUMBA_NUM_THREADS"]
    return getattr(_local, "count", None) or default


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Limit the kernels called from this thread to ``count`` threads."""
    previous = getattr(_local, "count", None)
    _local.count = count
    try:
        yield
    finally:
        _local.count = previous


@cache
def _pool(process_id: int, size: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(size, thread_name_prefix=f"sf-bosonic-{process_id}")


def in_parallel(work: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> Iterator[_Result]:
    """Yield ``work(task)`` in order. One task per thread is in flight, so Ctrl-C is prompt."""
    count = thread_count()
    if count == 1 or len(tasks) == 1:
        yield from map(work, tasks)
        return
    pool = _pool(os.getpid(), count - 1)
    for start in range(0, len(tasks), count):
        futures = [pool.submit(work, task) for task in tasks[start + 1 : start + count]]
        yield work(tasks[start])
        for future in futures:
            yield future.result()


def ragged_range(starts: Array, lengths: Array) -> Array:
    """The concatenation of ``range(start, start + length)`` over all pairs."""
    ends = np.cumsum(lengths)
    total = int(ends[-1]) if len(ends) else 0
    indices: Array = np.arange(total) + np.repeat(starts - ends + lengths, lengths)
    return indices
