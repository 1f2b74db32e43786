"""The package's errors and warnings, and how they come to name an operation."""

from __future__ import annotations

import copyreg
import inspect
import os
import pkgutil
import warnings
from abc import ABCMeta
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, TracebackType
from typing import Any

from .work import TOLERABLE, offer

WARNING_LEVEL = 1e-6
IMPRECISE = "results may be wrong by up to"
_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class _Public(ABCMeta):
    """Pickles a class by its public path. Its ``__module__`` stays, as study files hash that.

    It extends ``ABCMeta``, so that users can mix these classes with abstract ones.
    """

    def _reduced(cls) -> Any:
        public = pkgutil.resolve_name, (f"sf_bosonic:{cls.__name__}",)
        return public if cls.__module__ == __name__ else cls.__qualname__


copyreg.pickle(_Public, _Public._reduced)


class PrecisionWarning(UserWarning, metaclass=_Public):
    """A result may be wrong by more than 1e-6. The message gives the size and the cause.

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> _ = program.append(sf.ops.Squeezed(12), [0])
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", PrecisionWarning)
    ...     _ = sf.Engine("bosonic").run(program)
    >>> print(caught[0].message)
    results may be wrong by up to 2e-05: squeezing this strong magnifies rounding
    """


class MemoryLimitError(MemoryError, metaclass=_Public):
    """A step would need more than the backend option ``max_memory``, in bytes.

    It is raised before anything is allocated, gives the size, and leaves the engine as it was.

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> _ = program.append(sf.ops.GKP(epsilon=0.01), [0])
    >>> try:
    ...     sf.Engine("bosonic", backend_options={"max_memory": 1e5}).run(program)
    ... except MemoryLimitError:
    ...     print("refused")
    refused
    """

    _count = 0  # Of the terms or amplitudes that the step would have formed.


class ImpossibleOutcomeError(ValueError, metaclass=_Public):
    """A post-selected outcome has zero probability.

    If truncation could have hidden it, the circuit has first been run again more finely. The
    message says how small a probability could not have been told from zero. The engine is left as
    it was.

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> _ = program.append(sf.ops.Fock(1), [0])
    >>> _ = program.append(sf.ops.MeasureFock(select=2), [0])
    >>> try:
    ...     sf.Engine("bosonic").run(program)
    ... except ImpossibleOutcomeError:
    ...     print("refused")
    refused
    """

    # The operation whose outcome it was, and whether a finer run would only refuse it again.
    _culprit: object = None
    _is_final = False
    _is_certain = False  # Whether no other method could find it possible.


class UndecidedOutcomeError(MemoryLimitError, ImpossibleOutcomeError):
    """A post-selected outcome may be impossible or only rare, and telling which takes too much."""

    _is_final = True


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the user's line, however deep in the package the cause lies."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, where a worker can send them home."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn_again(messages: Iterable[str]) -> None:
    """Give the warnings that :func:`collected_warnings` held back."""
    for message in dict.fromkeys(messages):
        warn(message, PrecisionWarning if message.startswith(IMPRECISE) else UserWarning)


def warn_if_imprecise(error: float, cause: str) -> None:
    """Warn when ``error`` is past the level that the documentation promises.

    In a race the other method is asked first, and may take the call over from here.
    """
    if error > WARNING_LEVEL:
        offer(TOLERABLE)
        warn(f"{IMPRECISE} {error:.0e}: {cause}", PrecisionWarning)


class Blame:
    """A context that puts ``str(operation)`` before the message of a refusal raised inside."""

    def __init__(self, operation: object) -> None:
        self._operation = operation

    def __enter__(self) -> None:
        pass

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        refusal = isinstance(error, ValueError | TypeError | MemoryLimitError | RuntimeError)
        if error is not None and refusal and not hasattr(error, "operation"):
            error.args = (f"{self._operation}: {error}",)
            vars(error)["operation"] = str(self._operation)
            vars(error)["line"] = getattr(self._operation, "line", None)
