"""Making sure that a user's functions do in a worker what they would do in the main process.

A worker has copies. It imports modules afresh, each copy of a generator repeats the same draws,
and what a function changes there never comes back.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._tasks.journal import Record
from .._tasks.workers import StaysHereError
from ..core.basics.errors import warn
from ._chunk import Chunk, Sampler
from ._description import Description, describe, is_under, spelt

_changed_here: set[str] = set()  # An imported module keeps its changes from task to task.


class Watched:
    """``work``, which calls ``functions``. A pickled copy checks them around each chunk.

    Args:
        work: from a chunk to its record
        functions: the user's, by the names that messages give them
        can_stay: whether the work may fall back to the main process, as it then does in any doubt
    """

    def __init__(self, work: Sampler, functions: Mapping[str, Any], can_stay: bool) -> None:
        self._work, self._functions, self._can_stay = work, functions, can_stay
        self._at_home: list[Description] = []  # In a copy: the exact one and the rounded one.

    def __getstate__(self) -> dict[str, Any]:
        found = self._described()
        if self._can_stay and (local := [*found.positions, *found.sealed]):
            raise StaysHereError(f"{spelt(local)} belongs to this process")
        return vars(self) | {"_at_home": [found, self._described(rounded=True)]}

    def _described(self, rounded: bool = False) -> Description:
        return describe(self._functions, rounded, copied=True)

    def __call__(self, chunk: Chunk) -> Record:
        if not self._at_home:
            return self._work(chunk)
        before = self._described()
        result = self._work(chunk)
        after = self._described()
        moved = after.moved_since(before)
        changed = after.changed_since(before) + moved
        if drawn := [label for label in moved if label in after.drawn_from]:
            raise StaysHereError(
                f"each worker has its own copy of {spelt(drawn)}, so all would draw the same "
                "values. Draw from result.rng, which each trajectory has to itself, or use "
                "workers=1"
            )
        if changed and self._can_stay:
            raise StaysHereError(f"{spelt(changed)} is changed")
        _changed_here.update(changed)
        exact, rounded = self._at_home
        other = before.changed_since(exact)
        if other:  # Another machine may compute a module's constants to other last digits.
            beyond_rounding = self._described(rounded=True).changed_since(rounded)
            other = [label for label in other if label in beyond_rounding]
            other = [label for label in other if label not in exact.unknown]
        earlier = [] if self._can_stay else [k for k in other if is_under(k, _changed_here)]
        if foreign := [label for label in other if label not in earlier]:
            raise StaysHereError(
                f"a worker sees another {spelt(foreign)} than this process does, since it imports "
                "modules afresh. Pass the value in with functools.partial, or use workers=1"
            )
        if changed or earlier:
            warn(
                f"each worker changes its own copy of {spelt(changed + earlier)}, and this process "
                "sees none of it. Return what is to be kept, or use workers=1"
            )
        if exact.sealed:
            warn(
                f"each worker has its own {spelt(exact.sealed)}, which cannot be checked. If it "
                "makes random draws, workers may repeat each other's; result.rng never does"
            )
        return result
