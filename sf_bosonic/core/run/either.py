"""A read-out by whichever method is quicker: on the shot as it is held, or on a replay of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from ..basics.errors import (
    ImpossibleOutcomeError,
    MemoryLimitError,
    collected_warnings,
    warn_if_imprecise,
)
from ..basics.racing import raced, within
from ..basics.work import TOLERABLE, offer
from ..model.view import CANCELLATION
from ..terms.expansion import all_terms, term_count
from .dense_snapshot import as_dense
from .snapshot import Snapshot

_Result = TypeVar("_Result")
QUICK_TERMS = 200_000  # Up to this many terms are formed within about a tenth of a second.
_AS_GOOD = 1e-9  # A replay may have this error, even if the state's own estimate is smaller.
_ERROR_PER_TOLERANCE = 30  # Of a typical dense replay.
_TIGHTEST = 1e-15  # The tightest tolerance at which the dense method keeps its speed.


def either_method(
    usual: Callable[[], _Result],
    on: Callable[[Sequence[Snapshot]], _Result],
    snapshots: Sequence[Snapshot],
    is_forced: bool,
    name: str,
) -> _Result:
    """``usual()``, which is ``on(snapshots)``, or the same on their replays by the other method.

    If some are dense and some are not, the other method is to hold them all densely. With
    ``is_forced``, only the dense one is used.
    """
    if is_forced:
        return raced(lambda: on([_densely(each) for each in snapshots]), None, name)

    def first() -> list[_Result]:
        if snapshots[1:] and len({each.is_dense for each in snapshots}) > 1:
            offer(TOLERABLE)
        return [usual()]

    return raced(first, partial(_on_replays, on, snapshots), name)[0]


def _densely(snapshot: Snapshot) -> Snapshot:
    return snapshot if snapshot.is_dense else replayed(snapshot) or snapshot


def _on_replays(
    on: Callable[[Sequence[Snapshot]], _Result], snapshots: Sequence[Snapshot]
) -> list[_Result] | None:
    """The result in a list, since it may be None itself; or None if the replays will not do."""
    changed = [each for each in snapshots if not each.is_dense] or snapshots
    if not all(map(replayed, changed)):
        return None
    result = on([each.other if each.other and each in changed else each for each in snapshots])
    pairs = [(each, each.other.error_estimate()) for each in changed if each.other]
    if any(each.is_dense and error > _allowed(each) for each, error in pairs):
        return None
    for each, error in pairs:
        each.other_error = error
    return [result]


def with_sources(snapshot: Snapshot, budget: float) -> Snapshot:
    """The shot as a circuit of sources, whose Gaussian terms are often far fewer than a tensor's.

    It stays as it is if those cancel, or if finding them takes more work than ``budget``.
    """

    def counted() -> Snapshot | None:
        if other := replayed(snapshot):
            view = other.whole_view()
            if term_count(view) <= QUICK_TERMS and not view.has_terms_only:
                warn_if_imprecise(all_terms(view).rounding, CANCELLATION)
        return other

    if snapshot.is_dense:
        with suppress(MemoryLimitError, ImpossibleOutcomeError), collected_warnings() as doubts:
            if (other := within(budget, counted)) and not doubts:
                return other
        if doubts and snapshot.past:
            snapshot.other = None  # It would not give its warnings a second time.
    return snapshot


def _allowed(snapshot: Snapshot) -> float:
    own = snapshot.error_estimate() if snapshot.is_dense else snapshot.circuit.error_estimate()
    return max(own, _AS_GOOD)


def replayed(snapshot: Snapshot) -> Snapshot | None:
    """The same shot by the other method, with an error that its own estimate covers."""
    if snapshot.other is None and snapshot.is_dense and snapshot.past:
        circuit = snapshot.past.replay(snapshot.limits)
        circuit.keep_modes(snapshot.labels)
        snapshot.other = Snapshot(circuit, snapshot.past)
    elif snapshot.other is None and not snapshot.is_dense:
        allowed, limits = _allowed(snapshot), snapshot.limits
        tolerance = min(limits.tolerance, allowed / _ERROR_PER_TOLERANCE)
        other = as_dense(snapshot, replace(limits, tolerance=tolerance))
        if other and (error := other.error_estimate()) > allowed and tolerance > _TIGHTEST:
            tolerance = max(tolerance * allowed / error / 3, _TIGHTEST)
            other = as_dense(snapshot, replace(limits, tolerance=tolerance))
        snapshot.other = other
    return snapshot.other
