"""The unit of work: a few trajectories at one point, with a random stream of their own."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import strawberryfields as sf

from .._program import results
from .._program.history import History
from .._program.instructions import Instruction
from .._program.runs import Run
from .._program.settings import Options, Settings
from .._tasks.journal import Record
from .._tasks.workers import first_warnings
from ..core.basics import checks
from ..core.basics.errors import Blame, collected_warnings
from ..core.run.snapshot import Snapshot
from ..state import BosonicState

# Spawn keys for `result.rng` and the global streams, far above any that a run spawns itself.
_OWN, _GLOBAL = 2**31, 2**31 + 1


@dataclass(frozen=True)
class Point:
    """One point of the grid and what to run there."""

    parameters: dict[str, Any]
    modes: list[int]
    instructions: list[Instruction]
    free: dict[str, Any]


@dataclass(frozen=True)
class Chunk:
    """``size`` trajectories. ``key`` is (point, chunk), and with the seed it fixes the outcomes."""

    key: tuple[int, int]
    size: int
    point: Point


class Trajectory(sf.Result):  # type: ignore[misc]
    """One shot's ``Result``, with a random stream ``rng`` for the user's own draws."""

    stream: tuple[int, tuple[int, ...]]

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator that the study's seed fixes, independent of every other trajectory's."""
        seed, key = self.stream
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@dataclass(frozen=True)
class Sampler:
    """What all of a study's chunks share. Called with one, it gives that chunk's record."""

    seed: int
    measure: Callable[[Any], Any]
    accept: Callable[[Any], Any] | None
    options: Options
    hbar: float

    def __call__(self, chunk: Chunk) -> Record:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=chunk.key))
        words = np.random.SeedSequence(self.seed, spawn_key=(*chunk.key, _GLOBAL)).generate_state(8)
        np.random.seed(words[:4])
        random.seed(words[4:].astype("<u4").tobytes())
        point = chunk.point
        run = Run(point.instructions, Settings(self.options, self.hbar, rng), point.free, {})
        kept: dict[int, dict[str, float]] = {}
        with collected_warnings() as messages:
            for ending in run.endings(History(point.modes), chunk.size):
                for index, shot in enumerate(ending.shots.tolist()):
                    result = self._result(chunk, run, shot, run.snapshot(ending, index))
                    if self.accept is None or _verdict(self.accept(result), point):
                        kept[shot] = _quantities(self.measure(result), point)
        values: dict[str, list[float]] = {}
        for shot in sorted(kept):
            for name, value in kept[shot].items():
                values.setdefault(name, []).append(value)
        return {
            "key": list(chunk.key),
            "trajectories": chunk.size,
            "accepted": len(kept),
            "values": values,
            "warnings": first_warnings(messages, imprecise=2, others=2),
        }

    def _result(self, chunk: Chunk, run: Run, shot: int, snapshot: Snapshot) -> Trajectory:
        outcomes = {position: values[shot : shot + 1] for position, values in run.outcomes.items()}
        by_mode, ancillae = results.by_mode(chunk.point.instructions, outcomes)
        output = {"output": [results.last_samples(by_mode)]}
        result = Trajectory(output, samples_dict=by_mode, ancillae_samples=ancillae)
        result.state = BosonicState._of_run(snapshot, self.hbar, self.options)
        result.stream = self.seed, (*chunk.key, _OWN, shot)
        return result


@contextmanager
def global_streams_kept() -> Iterator[None]:
    """Put back the streams of ``np.random`` and ``random``, which each chunk seeds."""
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _verdict(returned: Any, point: Point) -> bool:
    # `bool` alone would take NaN, or a list that holds False, for a yes.
    if isinstance(returned, float | np.floating | list | tuple):
        with Blame(f"accept, at {point.parameters}"):
            return bool(checks.real("its answer", np.asarray(returned)))
    return bool(returned)


def _quantities(returned: Any, point: Point) -> dict[str, float]:
    named = returned if isinstance(returned, Mapping) else {"value": returned}
    quantities = {}
    with Blame(f"measure, at {point.parameters}"):
        for name, value in named.items():
            numbers = checks.real_array(str(name), value)
            for index in np.ndindex(numbers.shape):
                suffix = str(list(index)) if numbers.size > 1 else ""
                if f"{name}{suffix}" in quantities:
                    raise ValueError(f"two quantities have the name {name}{suffix}")
                quantities[f"{name}{suffix}"] = float(numbers[index])
    return quantities
