"""The accuracy target and the memory limit of a simulation."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import psutil

from .errors import MemoryLimitError

DEFAULT_TOLERANCE = 1e-12
_ALWAYS_FITS = 32 * 2**20
_ALWAYS_QUICK = 10**9
_CONTAINER_FILES = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.current"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.usage_in_bytes"),
)
_WAYS_OUT = (
    "Raise the backend option max_memory, loosen tolerance, use a larger GKP epsilon or a smaller "
    "cutoff, measure ancillas before more non-Gaussian states are coupled in, or keep to read-outs "
    "that need no expansion (moments, marginal, wigner)."
)


def free_memory() -> int:
    """Bytes that the machine, or the container if it allows fewer, has free."""
    free = int(psutil.virtual_memory().available)
    for limit_file, usage_file in _CONTAINER_FILES:
        try:
            limit, usage = (int(Path(name).read_text()) for name in (limit_file, usage_file))
        except (OSError, ValueError):
            continue
        # Usage counts the file cache, which the kernel gives up on demand.
        free = min(free, limit - min(usage, int(psutil.Process().memory_info().rss) + usage // 2))
    return max(free, 0)


def _figure(number: float) -> str:
    return f"{int(number):,}" if number < 10**15 else f"{Decimal(number):.2e}"


@dataclass(frozen=True)
class Limits:
    """``tolerance`` is the mass one step may drop; ``max_memory`` defaults to half the free."""

    tolerance: float = DEFAULT_TOLERANCE
    max_memory: int | None = None

    def reserve(self, terms: float, bytes_each: float, noun: str = "terms") -> None:
        """Refuse, before it is allocated, a step that needs more than ``max_memory``."""
        needed = int(terms) * int(bytes_each)
        if self.max_memory is None and needed <= _ALWAYS_FITS:
            return
        limit = free_memory() // 2 if self.max_memory is None else self.max_memory
        if needed > limit:
            raise MemoryLimitError(
                f"this needs {_figure(terms)} {noun} and {_figure(needed)} bytes, but max_memory "
                f"is {_figure(limit)} bytes. {_WAYS_OUT}"
            )

    def reserve_work(self, terms: float, bytes_each: float) -> None:
        """Charge terms that are formed but never stored, so that max_memory bounds time too."""
        if int(terms) * int(bytes_each) > _ALWAYS_QUICK:
            self.reserve(terms, bytes_each, "terms, formed in blocks,")
