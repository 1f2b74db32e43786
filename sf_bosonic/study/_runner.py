"""Planning a study and running its chunks on Dask."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import strawberryfields as sf

from .._program.formulas import stored_values
from .._program.settings import Options, Settings
from .._program.translation import initial_modes, translate
from ..core.basics import checks
from ._chunk import Chunk, Point, run_chunk
from ._identity import fingerprint
from ._journal import Journal, Record
from ._table import STATISTICS, STATISTICS_OF_ACCEPTANCE, Table
from ._workers import Workers, progress_bar

_Grid = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]]


def run(
    program: Any,
    grid: _Grid,
    measure: Callable[[Any], Any],
    trajectories: int = 100,
    *,
    accept: Callable[[Any], Any] | None = None,
    seed: int | None = None,
    path: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    backend_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Table:
    """Run ``trajectories`` shots at each point of ``grid`` and summarise ``measure``.

    Args:
        program: a ``Program`` with the grid's names as free parameters, or a function that takes
            them as keywords and returns a ``Program``
        grid: the values of each name, for all combinations; or a list of points; ``{}`` for one
        measure: from one trajectory's ``Result`` to a number, an array or a dict of them
        trajectories: how many to run at each point, accepted or not
        accept: from a ``Result`` to whether it is kept
        seed: fixes every number, on any number of workers
        path: a file that results are appended to; the same call resumes from it
        client: a ``dask.distributed`` client; by default this machine's cores are used
        workers: how many local processes; by default one for each core, if the study is long
        backend_options: ``tolerance``, ``max_memory`` and ``fock_r``, as for the engine
        progress: whether to show a bar on runs longer than a few seconds
    """
    total = checks.integer("trajectories", trajectories, 1)
    if not callable(measure) or not (accept is None or callable(accept)):
        raise TypeError("measure and accept must be functions that take a Result")
    pool = Workers(client, workers)
    options = Options.parse(backend_options or {})
    points = [_point(program, parameters) for parameters in _expanded(grid)]
    journal = Journal(path, version=1)
    seed = options.seed if seed is None else seed
    if seed is None and journal.header:
        seed = journal.header["seed"]
    if seed is None:
        seed = int(Settings(options, sf.hbar, None).rng.integers(2**53))
    seed = checks.integer("seed", int(seed) if isinstance(seed, np.integer) else seed)
    size = (
        journal.header["chunk_size"]
        if journal.header and journal.records
        else min(-(-total // 8), 250)
    )
    journal.begin(
        {
            "grid": [point.parameters for point in points],
            "trajectories": total,
            "chunk_size": size,
            "seed": seed,
            "hbar": float(sf.hbar),
            "backend_options": {"tolerance": options.tolerance, "fock_r": options.fock_r},
            "program": fingerprint(
                [[p.modes, p.instructions, p.free] for p in points] if path else 0
            ),
            "measure": fingerprint(measure if path else 0),
            "accept": fingerprint(accept if path else 0),
        }
    )
    chunks = [
        Chunk(
            (index, number),
            min(size, total - start),
            seed,
            point,
            measure,
            accept,
            options,
            sf.hbar,
        )
        for number, start in enumerate(range(0, total, size))
        for index, point in enumerate(points)
        if (index, number) not in journal.records
    ]
    done = sum(record["trajectories"] for record in journal.records.values())
    with progress_bar(total * len(points), "trajectories", progress, done) as bar:

        def keep(chunk: Chunk, record: Record) -> None:
            journal.add(record)
            bar.update(chunk.size)

        pool.run(run_chunk, chunks, keep)
    return _table(journal)


def read(path: str | os.PathLike[str]) -> Table:
    """The table of what a study's file holds so far."""
    os.stat(path)
    journal = Journal(path)
    if journal.header is None:
        raise ValueError(f"{path} holds no study")
    return _table(journal)


def _table(journal: Journal) -> Table:
    assert journal.header is not None
    journal.repeat_warnings()
    return Table(journal.header, journal.records)


def _expanded(grid: _Grid) -> list[dict[str, Any]]:
    if isinstance(grid, Mapping):
        axes = [v if np.iterable(v) and not isinstance(v, str) else [v] for v in grid.values()]
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    if not grid or any(point.keys() != grid[0].keys() for point in grid):
        raise ValueError("the grid must have at least one point, and the same names at each")
    for name in grid[0].keys() & {*STATISTICS, *STATISTICS_OF_ACCEPTANCE}:
        raise ValueError(f"the parameter {name!r} has the name of a result column. Rename it")
    return [{name: _cell(name, value) for name, value in point.items()} for point in grid]


def _cell(name: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, int | float | str | None):
        raise TypeError(f"the grid's {name} must hold real numbers or strings, not {value!r}")
    return checks.real(name, value) if isinstance(value, float) else value


def _point(program: Any, parameters: dict[str, Any]) -> Point:
    built = program(**parameters) if callable(program) else program
    if not isinstance(built, sf.Program) or isinstance(built, sf.TDMProgram):
        raise TypeError(f"a study needs a Program or a function that returns one, not {built!r}")
    if built is program:
        for name in parameters.keys() - built.free_params.keys():
            raise ValueError(
                f"the program has no parameter {name!r}, only {list(built.free_params)}"
            )
    free = stored_values(built.free_params.values())
    free |= {name: value for name, value in parameters.items() if name in built.free_params}
    return Point(parameters, initial_modes(built), translate(built.circuit), free)
