"""Counting the work of a call, in units of about a nanosecond: one for each byte that it forms.

The count depends on sizes alone, never on a clock, so a seeded run always takes the same method.
:mod:`racing` acts on it.
"""

from __future__ import annotations

import math
from contextvars import ContextVar

QUICK = 5e7  # Work that nobody waits for.
TOLERABLE = 2e9  # Work that is worth a second opinion on a doubtful number.


class Meter:
    """Calls :meth:`overrun` when more than ``limit`` has been ``spent``."""

    spent, limit = 0.0, math.inf

    def overrun(self, work: float) -> None:
        """``work`` is the last charge, for a step that has not started yet."""

    def offer(self, budget: float) -> None:
        """See :func:`offer`."""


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
