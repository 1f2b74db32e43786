"""Backend options, and where random numbers come from."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..core.basics import checks
from ..core.basics.errors import warn
from ..core.basics.limits import DEFAULT_TOLERANCE, Limits

_FORK_MARK = 0.123456789


@dataclass(frozen=True)
class Options:
    """The ``backend_options`` that this backend reads."""

    seed: Any = None
    tolerance: float = DEFAULT_TOLERANCE
    max_memory: int | None = None
    keep_state: bool = False
    fock_r: float | None = None
    cutoff: int | None = None
    method: str = "auto"

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        """Check the known options. Others, such as ``cutoff_dim``, are accepted."""
        if not given:
            return cls()
        known = [field.name for field in fields(cls)]
        for name in given.keys() - {*known, "cutoff_dim", "hbar", "pure", "batch_size"}:
            for meant in difflib.get_close_matches(str(name), known, 1, 0.75):
                warn(f"the backend option {name!r} is ignored. Did you mean {meant!r}?")
        values = {name: given[name] for name in known if given.get(name) is not None}
        readers: dict[str, Callable[[str, Any], Any]] = {
            "seed": _seed,
            "tolerance": lambda name, value: max(checks.positive(name, value, 0.01), 1e-200),
            "max_memory": lambda name, value: int(checks.real(f"{name}, in bytes,", value, 1)),
            "method": lambda name, value: checks.choice(name, value, ("auto", "fock")),
            "keep_state": checks.flag,
            "cutoff": lambda name, value: checks.integer(name, value, 1),
            "fock_r": lambda name, value: checks.positive(name, value, 1),
        }
        return cls(**{name: readers[name](name, value) for name, value in values.items()})

    @property
    def limits(self) -> Limits:
        """The part that the mathematics needs."""
        return Limits(self.tolerance, self.max_memory)


def _seed(name: str, value: Any) -> Any:
    if isinstance(value, np.random.Generator | np.random.SeedSequence):
        return value
    return checks.integer(name, int(value) if isinstance(value, np.integer) else value)


class Settings:
    """What every step of one run needs besides the circuit."""

    is_dense = False  # Older pickles lack it.

    def __init__(self, options: Options, hbar: float, rng: np.random.Generator | None) -> None:
        self.limits = options.limits
        self.fock_r, self.is_dense = options.fock_r, options.method == "fock"
        self.unit = (checks.positive("sf.hbar", hbar) / 2) ** 0.5
        self._own_rng = rng
        self.is_replay = False

    def for_replay(self, limits: Limits) -> Settings:
        """The same for running a shot again under ``limits``, which draws nothing."""
        other = copy(self)
        other.limits, other.is_replay = limits, True
        return other

    @property
    def hbar(self) -> float:
        """The ``sf.hbar`` of the run, to rounding."""
        return float(2 * self.unit**2)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The engine's own generator, or one that follows ``np.random.seed``."""
        if self._own_rng is not None:
            return self._own_rng
        if _inherited:
            state: Any = np.random.get_state()
            if state[3:] == _inherited[-1]:
                return np.random.default_rng()
        return np.random.default_rng(np.random.randint(2**32, size=4, dtype=np.uint32))


_inherited: list[tuple[int, float]] = []


def _mark_inherited_stream() -> None:
    """Let a forked child tell NumPy's global stream, which its siblings share, from a reseeded one.

    The mark sits in the slot for a spare normal deviate. It changes no random number, and
    ``np.random.seed`` clears it.
    """
    state: Any = np.random.get_state(legacy=False)
    if state["bit_generator"] == "MT19937":
        if not state["has_gauss"]:
            state["gauss"] = _FORK_MARK
            np.random.set_state(state)
        _inherited.append((state["has_gauss"], state["gauss"]))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_mark_inherited_stream)
