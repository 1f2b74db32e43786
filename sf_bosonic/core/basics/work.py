"""Counting the work of a call, in units of about a nanosecond: one for each byte that it forms.

The count depends on sizes alone, never on a clock, so a seeded run always takes the same method.
:mod:`racing` acts on it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from .progress import Progress

_Result = TypeVar("_Result")
QUICK = 5e7  # Work that nobody waits for.
TOLERABLE = 2e9  # Work that is worth a second opinion on a doubtful number.


class Meter:
    """Calls :meth:`overrun` when more than ``limit`` has been ``spent``.

    With a function to ``describe`` where the call has got to, it shows that once it has taken long.
    """

    spent, limit = 0.0, QUICK
    _progress: Progress | None = None

    def __init__(self, describe: Callable[[], str] | None = None) -> None:
        self._describe = describe

    def overrun(self, work: float) -> None:
        """``work`` is the last charge, for a step that has not started yet."""
        self.limit = math.inf
        self.watch()

    def offer(self, budget: float) -> None:
        """See :func:`offer`."""

    def watch(self) -> None:
        """The call may turn out to be long."""
        if self._describe and not self._progress:
            self._progress = Progress(self._describe)

    def run(self, call: Callable[[], _Result]) -> _Result:
        """``call()``, with its work charged here."""
        token = meter.set(self)
        try:
            return call()
        finally:
            meter.reset(token)

    def close(self) -> None:
        """The call has ended."""
        if self._progress:
            self._progress.close()


meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


def spend(work: float) -> None:
    """Charge a step that is about to start."""
    running = meter.get()
    if running is not None:
        running.spent += work
        if running.spent > running.limit:
            running.overrun(work)


def offer(budget: float) -> None:
    """Let the other method take the call over now, if it needs no more work than ``budget``."""
    running = meter.get()
    if running is not None:
        running.offer(budget)
