"""The unit of work: a few trajectories at one point, with a random stream of their own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import strawberryfields as sf

from .._program import results
from .._program.instructions import Instruction
from .._program.settings import Options, Settings
from .._program.steps import Run
from ..core.basics import checks
from ..core.basics.errors import Blame, collected_warnings
from ..core.circuit.circuit import Circuit
from ..core.measuring.snapshot import Snapshot
from ..state import BosonicState
from ._journal import Record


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
    seed: int
    point: Point
    measure: Callable[[Any], Any]
    accept: Callable[[Any], Any] | None
    options: Options
    hbar: float


def run_chunk(chunk: Chunk) -> Record:
    """The chunk's record."""
    rng = np.random.default_rng(np.random.SeedSequence(chunk.seed, spawn_key=chunk.key))
    point = chunk.point
    run = Run(point.instructions, Settings(chunk.options, chunk.hbar, rng), point.free, {})
    circuit = Circuit(point.modes, chunk.options.limits)
    circuit.shots = chunk.size
    kept: dict[int, dict[str, float]] = {}
    with collected_warnings() as messages:
        for shots, ending in run.endings(circuit):
            for position, shot in enumerate(shots.tolist()):
                result = _result(chunk, run, shot, results.finished(ending, position))
                if chunk.accept is None or chunk.accept(result):
                    kept[shot] = _quantities(chunk.measure(result), point)
    values: dict[str, list[float]] = {}
    for shot in sorted(kept):
        for name, value in kept[shot].items():
            values.setdefault(name, []).append(value)
    return {
        "key": list(chunk.key),
        "trajectories": chunk.size,
        "accepted": len(kept),
        "values": values,
        "warnings": list(dict.fromkeys(messages))[:4],
    }


def _result(chunk: Chunk, run: Run, shot: int, circuit: Circuit) -> Any:
    outcomes = {position: values[shot : shot + 1] for position, values in run.outcomes.items()}
    by_mode, ancillae = results.by_mode(chunk.point.instructions, outcomes)
    result = sf.Result(
        {"output": [results.last_samples(by_mode)]}, samples_dict=by_mode, ancillae_samples=ancillae
    )
    result.state = BosonicState(Snapshot(circuit), chunk.hbar)
    return result


def _quantities(returned: Any, point: Point) -> dict[str, float]:
    named = returned if isinstance(returned, Mapping) else {"value": returned}
    quantities = {}
    with Blame(f"measure, at {point.parameters}"):
        for name, value in named.items():
            numbers = checks.real_array(str(name), value)
            for index in np.ndindex(numbers.shape):
                suffix = str(list(index)) if numbers.size > 1 else ""
                quantities[f"{name}{suffix}"] = float(numbers[index])
    return quantities
