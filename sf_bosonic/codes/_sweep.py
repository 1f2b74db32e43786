"""Counting logical errors over a grid, in chunks that add up and can be resumed.

A chunk's random numbers depend only on the seed, its program and its number. A rate counts the
chunks in order up to the first that brings enough errors, whatever else has been run.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np
import strawberryfields as sf

from .._sampler.choosing import best_sampler
from .._sampler.sampler import LARGE_ERROR, Sampler
from .._sampler.signs import require_stim
from .._sampler.steps import Reader
from .._tasks.journal import Journal, Record
from .._tasks.tables import Grid, expanded, wilson
from .._tasks.workers import Workers, progress_bar
from ..core.basics import checks
from ..core.basics.errors import IMPRECISE, Blame, PrecisionWarning, warn
from ..gkp import Noise
from ..state import BosonicState
from ._decoding import DECODERS, Annotated, Decoder
from ._experiments import Experiment
from ._rates import COLUMNS, ESTIMATES, Rates
from ._solvers import require_solver

_GROWTH = 4  # A round adds at most this many times the chunks so far, as early rates are rough.
_LONGEST_ROUND = 256  # Chunks at one point, so that a round's tasks stay few.


@dataclass(frozen=True)
class _Chunk:
    point: dict[str, Any]
    experiment: Experiment
    decoder: str
    number: int
    shots: int

    @property
    def key(self) -> tuple[str, str, int, int]:
        return self.experiment.digest, self.decoder, self.number, self.shots


# A sweep comes back to each experiment many times.
@lru_cache(maxsize=32)
def _sampler_of(experiment: Experiment) -> tuple[Sampler, Record]:
    annotated = experiment.annotated
    reader, envelope = Reader(annotated.hbar, annotated.free), annotated.envelope
    sampler, _, of_all = best_sampler(
        annotated.instructions, annotated.parities, reader, envelope, annotated.faults
    )
    if not envelope:
        return sampler, dict.fromkeys(ESTIMATES)
    estimates = sampler.error_estimate, of_all
    return sampler, dict(zip(ESTIMATES, estimates, strict=True))


@lru_cache(maxsize=64)
def _decoder_of(experiment: Experiment, name: str) -> tuple[Decoder, list[int]]:
    """With the rows of the sampler's batches that it reads."""
    faults, rows = experiment.annotated.faults, _sampler_of(experiment)[0].rows
    return Decoder(faults, name), [rows[position] for position in faults.inputs]


def _count(seed: int, chunk: _Chunk) -> Record:
    sampler, estimates = _sampler_of(chunk.experiment)
    decoder, rows = _decoder_of(chunk.experiment, chunk.decoder)
    stream = np.random.SeedSequence(seed, spawn_key=(int(chunk.key[0], 16), chunk.number))
    errors = sum(
        int(decoder.errors(batch[rows]).sum())
        for batch in sampler.batches(chunk.shots, np.random.default_rng(stream))
    )
    return {"key": list(chunk.key), "point": chunk.point, "errors": errors, **estimates}


class _Tally:
    """The count at one point for one decoder."""

    def __init__(
        self, point: dict[str, Any], experiment: Experiment, decoder: str, limits: tuple[int, int]
    ) -> None:
        self._point, self._experiment, self._decoder = point, experiment, decoder
        self._max_errors, self._max_shots = limits
        self._chunks = self._errors = self._shots = 0
        self._estimates: list[float | None] = []

    def _ahead(self) -> Iterator[_Chunk]:
        size = self._experiment.chunk_size(self._decoder)
        for start in range(self._shots, self._max_shots, size):
            shots = min(size, self._max_shots - start)
            yield _Chunk(self._point, self._experiment, self._decoder, start // size, shots)

    def wanted(self, journal: Journal) -> list[_Chunk]:
        """Count what the journal holds, and return the chunks that are likely still needed."""
        for chunk in self._ahead():
            if self._errors >= self._max_errors or chunk.key not in journal.records:
                break
            record = journal.records[chunk.key]
            self._chunks, self._shots = self._chunks + 1, self._shots + chunk.shots
            self._errors += record["errors"]
            # Release 0.2.0 wrote only the general estimate, which covers the other.
            self._estimates = [record.get(name, record["error_estimate"]) for name in ESTIMATES]
        if self._errors >= self._max_errors:
            return []
        needed = math.ceil(self._chunks * (self._max_errors / max(self._errors, 0.5) - 1))
        count = max(min(needed, _GROWTH * self._chunks, _LONGEST_ROUND), 1)
        return [each for each in islice(self._ahead(), count) if each.key not in journal.records]

    def row(self) -> dict[str, Any]:
        """Its row in the results."""
        errors, shots = self._errors, self._shots
        cells = self._decoder, errors / shots, *wilson(errors, shots), errors, shots
        return self._point | dict(zip(COLUMNS, (*cells, *self._estimates), strict=True))


def sweep(
    code: Any,
    grid: Grid,
    *,
    max_errors: int = 100,
    max_shots: int = 100_000,
    decoders: str | Iterable[str] = ("analog", "binary"),
    envelope: bool = True,
    seed: int | None = None,
    path: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Rates:
    """Sample and decode a code at each point of ``grid``, until enough errors are seen.

    Args:
        code: a function such as :func:`surface`, which takes the grid's names as keywords and
            returns an annotated program; or such a program, with those names as free parameters
        grid: the values of each name, for all combinations; or a list of points. A value is a
            number, a string, None, a ``gkp.Noise`` or a source. The results call sources
            "source 0", "source 1" and so on
        max_errors: a point stops after the chunk of shots that brings it this many errors
        max_shots: or after this many shots
        decoders: "analog" weighs each value by its remainder, "binary" sees only its bit, and
            "joint" weighs values with correlated shifts together
        envelope: False gives the usual model, in which states have no envelope and a loss is a
            random shift of variance ``(1 - transmission) hbar / 2``
        seed: fixes every number, on any number of workers
        path: a file that counts are appended to. A later call reuses those of equal programs, so
            it may add points or raise the limits
        client: a ``dask.distributed`` client; by default this machine's cores are used
        workers: how many local processes; by default one for each core, if the sweep is long
        progress: whether to show a bar on runs longer than a few seconds

    >>> from sf_bosonic import codes
    >>> grid = {"distance": [3, 7], "rounds": 0, "epsilon": 1e-6, "sigma": 0.6}
    >>> sweep(codes.repetition, grid, decoders="binary", seed=1).column("rate").round(2)
    array([0.05, 0.01])
    """
    limits = checks.integer("max_errors", max_errors, 1), checks.integer("max_shots", max_shots, 1)
    names = [decoders] if isinstance(decoders, str) else list(decoders)
    if not names:
        raise ValueError(f"decoders is empty. Name at least one of {list(DECODERS)}")
    names = [checks.choice("decoders", name, DECODERS) for name in names]
    if not callable(code) and not isinstance(code, sf.Program):
        raise TypeError(f"code must be a program or a function that returns one, but is {code!r}")
    require_stim()
    grid, sources = _with_labels(grid)
    pool, points = Workers(client, workers), expanded(grid, COLUMNS)
    tallies = []
    for point in points:
        with Blame(f"at {point}"):
            given = {name: sources.get(value, value) for name, value in point.items()}
            program, args = (code(**given), None) if callable(code) else (code, given)
            experiment = Experiment(Annotated(program, args, checks.flag("envelope", envelope)))
        require_solver(experiment.is_graph)
        tallies += [_Tally(point, experiment, name, limits) for name in dict.fromkeys(names)]
    journal = Journal(path, "sweep", version=1)
    seed = journal.seed(seed)
    journal.begin({"seed": seed})

    def keep(chunk: _Chunk, record: Record) -> None:
        journal.add(record)
        bar.update(chunk.shots)

    try:
        with progress_bar(0, "shots", progress) as bar:
            while chunks := list({c.key: c for t in tallies for c in t.wanted(journal)}.values()):
                bar.total += sum(chunk.shots for chunk in chunks)
                pool.run(partial(_count, seed), chunks, keep)
    finally:
        _sampler_of.cache_clear()
        _decoder_of.cache_clear()
    rates = Rates((tally.row() for tally in tallies), list(points[0]), seed)
    _warn_if_rough(rates)
    return rates


def _with_labels(grid: Any) -> tuple[Any, dict[Any, Any]]:
    """``grid`` with a label in place of each source and ``Noise``, and what each stands for."""
    sources: dict[int, tuple[str, Any]] = {}
    noises: dict[str, Noise] = {}

    def labelled(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: labelled(each) for name, each in value.items()}
        if isinstance(value, list | tuple | ValuesView | Iterator):
            return list(map(labelled, value))
        if isinstance(value, sf.ops.Preparation | BosonicState):
            return sources.setdefault(id(value), (f"source {len(sources)}", value))[0]
        if isinstance(value, Noise):
            noises[repr(value)] = value
            return repr(value)
        return value

    return labelled(grid), dict(sources.values()) | noises


def _warn_if_rough(rates: Rates) -> None:
    worst = max(rates, key=lambda row: row["logical_error_estimate"] or 0)
    if (estimate := worst["logical_error_estimate"] or 0) > LARGE_ERROR:
        point = {name: worst[name] for name in rates.parameters}
        warn(
            f"{IMPRECISE} {estimate:.0e}: sampling may be off by that much at {point}, summed over "
            "all GKP states. The column logical_error_estimate has it for each point",
            PrecisionWarning,
        )
