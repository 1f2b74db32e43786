"""Running tasks in this process, on this machine's cores, or on a Dask client.

>>> squares = {}
>>> Workers().run(lambda number: number**2, [2, 3], squares.__setitem__)
>>> squares
{2: 4, 3: 9}
"""

from __future__ import annotations

import os
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import cloudpickle
import loky
import strawberryfields as sf
from tqdm import tqdm

from ..core.basics import checks
from ..core.basics.errors import IMPRECISE, PrecisionWarning, collected_warnings, warn
from ..core.basics.limits import memory_allowance, shared_memory
from ..kernels.blas import one_blas_thread
from ..kernels.runtime import threads

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_WORTH_PROCESSES = 6.0  # Seconds of work that justify processes, which take about 3 to start.
_BAR_DELAY = 3  # Seconds; a shorter run needs no bar.
_FEW = 3  # Messages that differ only in a number would otherwise flood the screen.
_pool_was_used = threading.Event()


class StaysHereError(ValueError):
    """Work that cannot be done in another process, or would give other results there."""


def progress_bar(total: int, unit: str, shown: bool = True, done: int = 0) -> Any:
    """A context whose ``update(count)`` moves a bar, which appears only on a long run."""
    return tqdm(total=total, initial=done, unit=f" {unit}", delay=_BAR_DELAY, disable=not shown)


def first_warnings(messages: Iterable[str], imprecise: int, others: int) -> list[str]:
    """The first warnings of each kind, so that many of one kind hide none of the other."""
    distinct = dict.fromkeys(messages)
    of_precision = [text for text in distinct if text.startswith(IMPRECISE)]
    rest = [text for text in distinct if not text.startswith(IMPRECISE)]
    return of_precision[:imprecise] + rest[:others]


def repeat_warnings(messages: Iterable[str], prefix: str = "") -> None:
    """Give the first precision warning among ``messages``, and the first few others."""
    for text in first_warnings(messages, imprecise=1, others=_FEW):
        warn(prefix + text, PrecisionWarning if text.startswith(IMPRECISE) else UserWarning)


class Workers:
    """Where tasks run. One object may serve many rounds of tasks.

    Args:
        client: a ``dask.distributed`` client
        workers: how many local processes. With neither, tasks run in this process until the rest
            look worth a process for each core. They come back here if they cannot be pickled, or
            if one raises :class:`StaysHereError`

    A task has one thread, so rounding does not depend on where it runs. It sees this process's
    ``sf.hbar``, and local processes share the free memory equally.
    """

    def __init__(self, client: Any = None, workers: int | None = None) -> None:
        if workers is not None and client is not None:
            raise ValueError("give either workers or a client, which has its own")
        if client is not None and not hasattr(client, "submit"):
            raise TypeError(f"client must be a dask.distributed.Client, but is {client!r}")
        self._client = client
        self._count = None if workers is None else checks.integer("workers", workers, 1)
        self.is_automatic = client is None and workers is None
        self._seconds, self._timed = 0.0, 0

    def run(
        self,
        work: Callable[[_Task], _Result],
        tasks: Sequence[_Task],
        keep: Callable[[_Task, _Result], object],
    ) -> None:
        """Call ``keep(task, work(task))`` once for each task, in this thread, as they finish.

        ``work`` is pickled once and each task apart. The package's warnings are repeated here.
        """
        waiting, messages = dict(enumerate(tasks)), list[str]()

        def finish(index: int, outcome: tuple[_Result, list[str]]) -> None:
            messages.extend(outcome[1])
            keep(waiting.pop(index), outcome[0])

        for index in range(len(tasks)):
            if index in waiting and (self._client is not None or self._processes(len(waiting)) > 1):
                try:
                    self._send(work, waiting, finish)
                except StaysHereError:
                    if not self.is_automatic:
                        raise
                    self._count = 1
            if index in waiting:
                started = time.perf_counter()
                finish(index, _alone(work, tasks[index]))
                self._seconds += time.perf_counter() - started
                self._timed += 1
        repeat_warnings(messages)

    def _processes(self, left: int) -> int:
        if self._count is None and left > 1:
            expected = self._seconds / max(self._timed, 1) * left
            # Many short rounds are worth processes too, once they have taken as long.
            if max(expected, self._seconds) > _WORTH_PROCESSES:
                self._count = loky.cpu_count()
        return self._count or 1

    def _send(
        self, work: Callable[..., Any], tasks: dict[int, Any], finish: Callable[[int, Any], None]
    ) -> None:
        """Run ``tasks`` elsewhere. ``finish`` takes each out of them."""
        try:
            pickled = cloudpickle.dumps(work)
            cloudpickle.dumps(next(iter(tasks.values())))
        except Exception as error:
            raise StaysHereError(
                f"the work cannot be sent to another process: {error}. Run it with workers=1"
            ) from error
        if self._client is not None:
            _on_cluster(_Parcel(pickled, sf.hbar), tasks, self._client, finish)
        else:
            assert self._count is not None
            count = min(self._count, len(tasks)) if self.is_automatic else self._count
            parcel = _Parcel(pickled, sf.hbar, shared_memory() // count, os.getcwd())
            may_be_stale = _pool_was_used.is_set()
            try:
                _on_cores(parcel, dict(tasks), count, finish)
            except StaysHereError:
                if not may_be_stale:
                    raise
                # Those processes, now gone, had the modules and environment of an earlier run.
                _on_cores(parcel, dict(tasks), count, finish)


def _alone(work: Callable[[_Task], _Result], task: _Task) -> tuple[_Result, list[str]]:
    with one_blas_thread(), threads(1), collected_warnings() as messages:
        return work(task), list(dict.fromkeys(messages))


@dataclass(frozen=True)
class _Parcel:
    """Pickled work, and what a process that outlives one run must be told each time."""

    work: bytes
    hbar: float
    memory: int | None = None
    folder: str | None = None

    def __call__(self, task: Any) -> tuple[Any, list[str]]:
        if self.folder is not None:
            os.chdir(self.folder)
        try:
            work = pickle.loads(self.work)
        except Exception as error:
            raise StaysHereError(
                f"a worker cannot rebuild the work: {error!r}. Make its modules importable there, "
                "or run it with workers=1"
            ) from error
        sf.hbar = self.hbar
        with memory_allowance(self.memory):
            return _alone(work, task)


def _on_cores(
    parcel: _Parcel, tasks: dict[int, Any], count: int, finish: Callable[[int, Any], None]
) -> None:
    # Unlike multiprocessing, loky does not re-run the user's script in each process.
    pool = loky.get_reusable_executor(count)
    _pool_was_used.set()
    waiting = iter(tasks.items())
    running: dict[Future[Any], int] = {}
    try:
        while True:
            # One task for each process, so that an error leaves none queued.
            for index, task in islice(waiting, count - len(running)):
                running[pool.submit(parcel, task)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                finish(running.pop(future), future.result())
    except BaseException:
        _pool_was_used.clear()
        pool.shutdown(wait=False, kill_workers=True)
        raise


def _on_cluster(
    parcel: _Parcel, tasks: dict[int, Any], client: Any, finish: Callable[[int, Any], None]
) -> None:
    from distributed import as_completed

    futures = {client.submit(partial(parcel, task), pure=False): i for i, task in tasks.items()}
    try:
        for future in as_completed(futures, loop=client.loop):
            finish(futures[future], future.result())
            future.release()
    finally:
        client.cancel(list(futures))
