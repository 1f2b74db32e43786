"""Prepared states. GKP states are kept, since rounds and loops ask for the same one many times.

A view never changes and a circuit copies its rows, so runs share nothing that they could alter.
"""

from __future__ import annotations

import threading
from typing import Any

from ..core.model.view import View
from .preparations import PREPARATIONS
from .settings import Settings

_KEPT = ("GKP", "GKPState", "Qunaught")  # These depend on nothing but parameters and limits.
_MOST_STATES = 16
_MOST_TERMS = 20_000  # A state of this size takes about 2 MB.
_states: dict[tuple[Any, ...], View] = {}
_lock = threading.Lock()


def _key(value: Any) -> Any:
    """Equal only for values that are alike in type too; a TypeError if there is no such key."""
    if isinstance(value, list):
        return tuple(map(_key, value))
    if not isinstance(value, float | int | complex | str):
        raise TypeError
    return type(value), value


def prepared(name: str, settings: Settings, modes: int, parameters: list[Any]) -> View:
    """The state that the preparation ``name`` makes."""
    try:
        key = (name, settings.limits, _key(parameters)) if name in _KEPT else None
    except TypeError:
        key = None
    state = None if key is None else _states.get(key)
    if state is None:
        state = PREPARATIONS[name](settings, modes, *parameters)
        # A process that was forked while the lock was held must not wait for it.
        if key is not None and state.size <= _MOST_TERMS and _lock.acquire(blocking=False):
            if len(_states) >= _MOST_STATES:
                del _states[next(iter(_states))]
            _states[key] = state
            _lock.release()
    state.warn_of_cancellation()
    return state
