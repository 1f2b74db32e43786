"""Planning a study and running its chunks."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import strawberryfields as sf

from .._program.formulas import stored_values
from .._program.settings import Options
from .._program.translation import initial_modes, translate
from .._tasks.journal import Journal, Record
from .._tasks.tables import Grid, expanded
from .._tasks.workers import Workers, progress_bar, repeat_warnings
from ..core.basics import checks
from ._chunk import Chunk, Point, Sampler, global_streams_kept
from ._identity import Identity
from ._table import Table
from ._travel import Watched

# Enough chunks at each point to fill the cores, and small enough that a kill loses little.
_MIN_CHUNKS, _MAX_CHUNK_SIZE = 8, 250


def run(
    program: Any,
    grid: Grid,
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
    resume_anyway: bool = False,
) -> Table:
    """Run ``trajectories`` shots at each point of ``grid`` and summarise ``measure``.

    For the values v_1 ... v_n of the accepted trajectories at a point, the table gives
    mean = sum(v) / n, std = sqrt(sum((v - mean)**2) / (n - 1)) and a 95% interval of the mean.

    Args:
        program: a ``Program`` with the grid's names as free parameters, or a function that takes
            them as keywords and returns a ``Program``
        grid: the values of each name, for all combinations; or a list of points; ``{}`` for one.
            Values are real numbers, strings or None
        measure: from one trajectory's ``Result`` to a real number, an array or a dict of them.
            The result has ``samples`` of shape (1, measured modes), ``samples_dict``, ``state``,
            and ``rng``, a NumPy generator seeded for this trajectory alone
        trajectories: how many to run at each point, accepted or not
        accept: from a ``Result`` to whether it is kept
        seed: fixes every number, on any number of workers. By default it is the file's, or
            follows ``np.random.seed``
        path: a file that results are appended to; the same call resumes from it
        client: a ``dask.distributed`` client; by default this machine's cores are used
        workers: how many local processes. By default a long study has one for each core, unless
            its functions use a generator, an open file or other state of this process
        backend_options: as for the engine, such as ``tolerance`` and ``max_memory``
        progress: whether to show a bar on runs longer than a few seconds
        resume_anyway: keep the file's results even if the program, ``measure``, ``accept`` or
            the options differ from those that made them, or cannot be compared

    Returns:
        a :class:`Table` with a row for each point and quantity

    Raises:
        ValueError: if ``path`` holds another study, which is left as it is; or if the workers
            asked for would repeat each other's draws, or see other values than this process

    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Xgate(program.params("shift")) | q[0]
    ...     _ = sf.ops.MeasureX | q[0]
    >>> def noisy(result):
    ...     return result.samples[0, 0] + result.rng.normal(scale=0.5)
    >>> run(program, {"shift": [1, 4]}, noisy, 200, seed=1).column("mean").round()
    array([1., 4.])
    """
    total = checks.integer("trajectories", trajectories, 1)
    if not callable(measure) or not (accept is None or callable(accept)):
        raise TypeError("measure and accept must be functions that take a Result")
    anyway = checks.flag("resume_anyway", resume_anyway)
    pool = Workers(client, workers)
    options = Options.parse(backend_options or {})
    points = [_point(program, parameters) for parameters in expanded(grid)]
    journal = Journal(path)
    seed = journal.seed(options.seed if seed is None else seed)
    size = min(-(-total // _MIN_CHUNKS), _MAX_CHUNK_SIZE)
    if journal.header and journal.records:
        size = journal.header["chunk_size"]
    plan = {
        "grid": [point.parameters for point in points],
        "trajectories": total,
        "chunk_size": size,
        "seed": seed,
        "hbar": float(sf.hbar),
        "backend_options": _deciding(options),
    }
    functions = {"measure": measure, "accept": accept}
    circuits = [[point.modes, point.instructions, point.free] for point in points]
    identity = None if path is None else Identity({"program": circuits, **functions})
    if identity is None:
        journal.begin(plan)
    else:
        identity.claim(journal, plan, anyway)
    chunks = [
        Chunk((index, number), min(size, total - start), point)
        for number, start in enumerate(range(0, total, size))
        for index, point in enumerate(points)
        if (index, number) not in journal.records
    ]
    work = Watched(Sampler(seed, measure, accept, options, sf.hbar), functions, pool.is_automatic)
    done = sum(record["trajectories"] for record in journal.records.values())
    bar = progress_bar(total * len(points), "trajectories", progress, done)

    def keep(chunk: Chunk, record: Record) -> None:
        if identity is not None:
            identity.watch(journal)
        journal.add(record)
        bar.update(chunk.size)

    with bar, global_streams_kept():
        pool.run(work, chunks, keep)
    return _table(journal)


def read(path: str | os.PathLike[str]) -> Table:
    """The :class:`Table` of what the study file at ``path`` holds so far. It may still be running.

    Raises:
        ValueError: if the file is not a study's, or a later release wrote it

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = os.path.join(folder, "vacuum.jsonl")
    ...     table = run(sf.Program(1), {}, lambda result: result.state.purity(), 4, path=path)
    ...     read(path) == table
    True
    """
    os.stat(path)
    journal = Journal(path)
    if journal.header is None:
        raise ValueError(f"{path} holds no study")
    return _table(journal)


def _deciding(options: Options) -> Record:
    """The options that decide numbers. One that is newer than a file is left out at its default."""
    defaults = asdict(Options())
    ignored = "seed", "max_memory", "keep_state"
    chosen = {name: getattr(options, name) for name in defaults if name not in ignored}
    changed = {name: value for name, value in chosen.items() if value != defaults[name]}
    return {"tolerance": options.tolerance, "fock_r": options.fock_r} | changed


def _table(journal: Journal) -> Table:
    assert journal.header is not None
    ordered = (journal.records[key] for key in sorted(journal.records))
    messages = [text for record in ordered for text in record.get("warnings", [])]
    repeat_warnings(messages, "in some trajectories, ")
    return Table(journal.header, journal.records)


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
