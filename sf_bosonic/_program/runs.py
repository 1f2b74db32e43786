"""Running a program for many shots. Shots share a circuit for as long as they can.

A selected outcome or a ladder operator may magnify what was dropped before it. The shots are then
replayed more finely, up to their next draw. Earlier outcomes are kept, and later ones are drawn
afresh. Whether to replay never depends on those later ones, so the samples are not biased.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..core.basics.errors import Blame, ImpossibleOutcomeError, warn_if_imprecise
from ..core.basics.limits import Limits
from ..core.basics.linalg import equal_rows
from ..core.basics.racing import Overtaken, Race
from ..core.basics.work import TOLERABLE, Meter, offer
from ..core.dense.conversion import as_circuit
from ..core.dense.state import DenseState
from ..core.model.circuit import SQUEEZING, Circuit
from ..core.run.conditioning import settle_gaussian
from ..core.run.dense_snapshot import snapshot_of
from ..core.run.refinement import refined
from ..core.run.snapshot import Snapshot, summarised, with_selections_weighed
from .dense_runs import Branches, DenseRun
from .dense_steps import DenseSteps
from .history import History, Segment, detached
from .instructions import Instruction
from .late_selections import warn_of_late_selections
from .measurements import may_draw
from .settings import Settings
from .steps import CircuitSteps


class Ending(NamedTuple):
    """Shots that end in one state. ``first`` is the first of them alone, if that is at hand."""

    shots: Array
    state: Circuit | DenseState
    first: Circuit | None = None


class _Path(NamedTuple):
    """``shots``, in groups that go on at ``start``. Steps before ``replayed`` have been refined."""

    start: int
    shots: Array
    branches: Iterator[tuple[Array, Circuit]]
    replayed: int


class Run:
    """One run of ``instructions``. The other arguments are those of :class:`Steps`."""

    def __init__(
        self,
        instructions: Sequence[Instruction],
        settings: Settings,
        free: Mapping[str, Any],
        earlier: Mapping[int, Any],
    ) -> None:
        self._instructions, self._settings = instructions, settings
        self._free, self._earlier = free, earlier
        self._steps = CircuitSteps(instructions, settings, free, earlier)
        self._past = History([])
        self._last_replay: tuple[object, Circuit, dict[int, Array]] | None = None

    @property
    def outcomes(self) -> dict[int, Array]:
        """For each instruction that gave any, an array of shape (shots, modes)."""
        return self._steps.outcomes

    def endings(
        self, past: History, shots: int = 1, left: Circuit | DenseState | None = None
    ) -> Iterator[Ending]:
        """Run ``shots`` to the end, from vacuum or from the state that ``past`` has ``left``."""
        return self._raced(past, shots, left, only_first=False)

    def first_shot(
        self, past: History, shots: int, left: Circuit | DenseState | None
    ) -> tuple[Circuit | DenseState, History]:
        """The same, keeping only the outcomes and the first shot's state and history."""
        for ending in self._raced(past, shots, left, only_first=True):
            if ending.shots[0] == 0:
                first = self.finished(ending, 0)
        return first

    def _raced(
        self, past: History, shots: int, left: Circuit | DenseState | None, only_first: bool
    ) -> Iterator[Ending]:
        self._past, self._steps.shots = past, shots
        self._settings.limits.reserve(shots, 96, "shots")
        has_ended = np.zeros(shots, bool)

        def densely() -> Branches | None:
            steps = DenseSteps(self._instructions, self._settings, self._free, self._earlier)
            steps.share_outcomes(self._steps)
            steps.known = self._steps.numbers_drawn()
            run = DenseRun(steps, past, only_first, int(has_ended.sum()))
            return run.started(np.flatnonzero(~has_ended))

        def describe() -> str:
            place, total = (
                min(self._steps.place[0], len(self._instructions) - 1),
                len(self._instructions),
            )
            step = (
                f"step {place + 1:,} of {total:,}, {self._instructions[place]}"
                if total
                else "start"
            )
            return f"{step}; {int(has_ended.sum()):,} of {shots:,} shots done"

        # A study shows its own progress.
        race = Race(densely, describe if only_first else None)
        alone, rest = Meter(describe if only_first else None), None
        try:
            if self._settings.is_dense:
                rest = alone.run(densely)
            else:
                usual, winner = self._endings(left, has_ended).__next__, None
                try:
                    while not has_ended.all():
                        yield race.run(usual)
                except Overtaken as overtaken:
                    winner = overtaken
                race.close()
                rest = winner.result() if winner else None
            while rest and (branch := alone.run(partial(next, rest, None))):
                has_ended[branch[0]] = True
                yield Ending(*branch)
        finally:
            race.close()
            alone.close()

    def _endings(self, left: Circuit | DenseState | None, has_ended: Array) -> Iterator[Ending]:
        limits, everyone = self._settings.limits, np.arange(len(has_ended))
        if len(everyone) > 1 and any(each.name == "Pool" for each in self._instructions):
            # Shots part at a pool, so their circuits no longer show that they differ.
            warn_of_late_selections(self._instructions, only_pools=True)
        if isinstance(left, DenseState):
            offer(TOLERABLE)
            circuit = as_circuit(left)
        else:
            circuit = self._past.replay(limits) if left is None else left.copy()
        circuit.limits, circuit.shots = limits, len(everyone)
        # Depth first, so that only one path's circuits are alive at a time.
        paths = [_Path(0, everyone, iter([(everyone, circuit)]), -1)]
        while paths:
            start, shots, branches, replayed = paths[-1]
            try:
                with Blame(self._instructions[start - 1] if start else None):
                    branch = next(branches, None)
            except ImpossibleOutcomeError as error:
                paths[-1] = self._after(error, start - 1, shots[~has_ended[shots]], replayed)
                continue
            if branch is None:
                paths.pop()
            elif isinstance(reached := self._advance(start, *branch, replayed), _Path):
                paths.append(reached)
            else:
                has_ended[reached.shots] = True
                yield reached

    def finished(self, ending: Ending, index: int) -> tuple[Circuit | DenseState, History]:
        """The state and the history of an ending's shot. Sampled outcomes may still be open."""
        state, is_gaussian = ending.state, False
        if isinstance(state, Circuit):
            state = (ending.first if index == 0 else None) or _one_shot(state, index)
            is_gaussian = not (state.held or state.observations or state.doubt)
        if is_gaussian or self._past.is_full:
            return state, History(state)
        drawn = self._steps.drawn(int(ending.shots[index]), len(self._instructions))
        instructions, free = self._detached
        segment = Segment(instructions, self._settings, free, self._earlier, drawn)
        return state, self._past.then(segment, state)

    def snapshot(self, ending: Ending, index: int) -> Snapshot:
        """The state of an ending's shot, with its post-selections checked."""
        state, history = self.finished(ending, index)
        snapshot = snapshot_of(state, history)
        if index and isinstance(state, Circuit) and any(o.selected for o in state.observations):
            _ = snapshot.summary
        return snapshot

    @cached_property
    def _detached(self) -> tuple[list[Instruction], dict[str, Any]]:
        free = {name: detached(value) for name, value in self._free.items()}
        return detached(list(self._instructions)), free

    def _advance(self, start: int, shots: Array, circuit: Circuit, replayed: int) -> _Path | Ending:
        """Go on until the shots part, end, or need a finer run."""
        position, first = start, None
        try:
            for position in range(start, len(self._instructions)):
                checked = circuit
                if position > replayed and may_draw(self._instructions[position]):
                    checked = with_selections_weighed(circuit)
                if checked.doubt and (path := self._if_doubted(checked, shots, replayed)):
                    return path
                with Blame(self._instructions[position]):
                    parted = self._steps.take(position, shots, circuit)
                if parted is not None:
                    return _Path(position + 1, shots, parted, replayed)
            position, checked = len(self._instructions), circuit
            if any(seen.selected for seen in circuit.observations):
                first = _one_shot(circuit, 0)
                checked = summarised(first)
                first = checked if checked.modes.keys() == first.modes.keys() else first
        except ImpossibleOutcomeError as error:
            return self._after(error, position, shots, replayed)
        return self._if_doubted(checked, shots, replayed) or Ending(shots, circuit, first)

    def _if_doubted(self, circuit: Circuit, shots: Array, replayed: int) -> _Path | None:
        """Samples that follow a rare sample are right on average, so its doubt can wait."""
        if not (circuit.doubt and circuit.doubt.is_selected):
            return None
        return self._again(self._steps.position_of(circuit.doubt.operation), shots, replayed)

    def _after(
        self, error: ImpossibleOutcomeError, position: int, shots: Array, replayed: int
    ) -> _Path:
        """A finer run for shots that the step at ``position`` refused, or else that refusal."""
        culprit = position if error._culprit is None else self._steps.position_of(error._culprit)
        # The step that failed has drawn nothing that could be kept.
        if culprit == position < len(self._instructions) and may_draw(self._instructions[position]):
            culprit -= 1
        known = None if error._culprit is None else error
        path = None if error._is_final else self._again(culprit, shots, replayed, known)
        if path is None:
            raise error
        return path

    def _again(
        self,
        culprit: int,
        shots: Array,
        replayed: int,
        refusal: ImpossibleOutcomeError | None = None,
    ) -> _Path | None:
        """From a replay up to the first draw after ``culprit``, unless that has been tried."""
        later = range(culprit + 1, len(self._instructions))
        stop = next((p for p in later if may_draw(self._instructions[p])), len(self._instructions))
        if stop <= replayed:
            return None
        self._steps.forget(shots, stop)
        return _Path(stop, shots, self._replays(shots, stop, refusal), stop)

    def _replays(
        self, shots: Array, stop: int, refusal: ImpossibleOutcomeError | None
    ) -> Iterator[tuple[Array, Circuit]]:
        table = self._steps.draws(shots, stop)
        groups = equal_rows(table)
        known = refusal if len(groups) == 1 else None
        for group in groups:
            key = stop, table[group[0]].tobytes()
            if self._last_replay is None or self._last_replay[0] != key:
                self._last_replay = key, *self._refined(int(shots[group[0]]), stop, known)
            _, circuit, outcomes = self._last_replay
            for position, values in outcomes.items():
                self._steps.record(position, shots[group], tuple(values.T))
            circuit = circuit.copy()
            circuit.shots = len(group)
            yield shots[group], circuit

    def _refined(
        self, shot: int, stop: int, known: ImpossibleOutcomeError | None
    ) -> tuple[Circuit, dict[int, Array]]:
        """One shot's circuit before ``stop``, as finely as it needs; and its outcomes."""
        drawn = self._steps.drawn(shot, stop)
        segment = Segment(
            self._instructions[:stop], self._settings, self._free, self._earlier, drawn
        )
        replays: list[tuple[Circuit, Circuit, dict[int, Array]]] = []

        def attempt(limits: Limits) -> Circuit:
            circuit, outcomes = segment.replay(self._past.replay(limits))
            replays.append((summarised(circuit), circuit, outcomes))
            return replays[-1][0]

        summary = refined(attempt, self._settings.limits, known)
        _, circuit, outcomes = next(each for each in replays if each[0] is summary)
        return summary if summary.modes.keys() == circuit.modes.keys() else circuit, outcomes


def _one_shot(circuit: Circuit, index: int) -> Circuit:
    single = circuit.copy(np.array([index]))
    settle_gaussian(single)
    warn_if_imprecise(single.squeezing_error(), SQUEEZING)
    return single
