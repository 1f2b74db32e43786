"""A line on standard error that shows where a long call has got to."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

PATIENCE = 20.0  # Seconds before the line appears.
_IN_A_LOG = 10.0  # Seconds between its updates in a log or a notebook.


class Progress:
    """Shows ``describe()`` and the time, from a thread of its own, until it is closed."""

    def __init__(self, describe: Callable[[], str]) -> None:
        self._describe, self._start, self._closed = describe, time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._show, name="sf-bosonic-progress", daemon=True)
        with suppress(RuntimeError):  # No thread can start, at exit or under a cap.
            self._thread.start()

    def _show(self) -> None:
        if self._closed.wait(PATIENCE) or sys.stderr is None:
            return
        from tqdm.auto import tqdm  # Few calls get this far.

        with tqdm(desc=self._line(), bar_format="{desc}", leave=False) as bar:
            while not self._closed.wait(1.0 if sys.stderr.isatty() else _IN_A_LOG):
                bar.set_description_str(self._line())

    def _line(self) -> str:
        return f"sf-bosonic, after {time.monotonic() - self._start:.0f} s: {self._describe()}"

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join()
