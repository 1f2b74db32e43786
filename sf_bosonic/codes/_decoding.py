"""From outcomes to logical errors, with PyMatching.

An outcome that lies ``z`` bins from its nearest lattice point, under noise of width ``s``, has the
weight ``log(sum_even g(z - n) / sum_odd g(z - n))``, with ``g(x) = exp(-x^2 / (2 s^2))``. Without
analog information the weight is ``log((1 - p) / p)``, for the mean chance ``p`` of a wrong bin.
The widths follow from ``mean(cos(2 pi z)) = exp(-2 pi^2 s^2)`` in a short run with a fixed seed.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from .._arrays import Array
from .._program.formulas import Formula
from .._program.instructions import Instruction
from .._program.translation import translate
from .._sampler.sampler import Sampler
from ..core.basics import checks
from ._memories import Edge, Memory

_CALIBRATION_OUTCOMES, _CALIBRATION_SHOTS = 200_000, 256  # They give the widths to about 1%.
_NARROWEST, _WIDEST = 0.02, 0.6  # Noise widths in bins. Beyond them a bit is certain, or random.
_SHOTS_TOGETHER = 64  # PyMatching slows down with more logical operators than a word has bits.
_EDGES_TOGETHER = 4000  # A larger graph no longer saves overhead, and leaves the cache.
_OUTCOMES_IN_A_BATCH, _FEWEST_SHOTS, _MOST_SHOTS = 400_000, 200, 10_000


def require_pymatching() -> Any:
    """The module ``pymatching``."""
    try:
        import pymatching
    except ImportError as error:
        raise ImportError(
            "decoding needs PyMatching: install sf-bosonic with its 'codes' extra"
        ) from error
    return pymatching


@dataclass(frozen=True)
class Experiment:
    """A code's program as plain data. Experiments compare by ``digest``, a hash of the rest."""

    digest: str
    instructions: list[Instruction] = field(compare=False)
    edges: list[Edge] = field(compare=False)
    hbar: float = field(compare=False)
    envelope: bool = field(compare=False)

    @classmethod
    def of(cls, program: object, envelope: bool = True) -> Experiment:
        """The experiment that a program from this package is."""
        if not isinstance(program, Memory):
            raise TypeError(
                f"the program must come from codes.surface or codes.repetition, but is {program!r}"
            )
        instructions = translate(program.circuit)
        if not envelope:
            instructions = list(_with_shifts_for_loss(instructions, program))
        circuit = [(each.name, each.modes, each.parameters, each.dagger) for each in instructions]
        graph = [(e.mode, e.bins, e.detectors, e.is_logical) for e in program.edges]
        digest = hashlib.sha256(_spelt([circuit, graph, program.hbar, envelope]).encode())
        return cls(digest.hexdigest()[:16], instructions, program.edges, program.hbar, envelope)


def _with_shifts_for_loss(
    instructions: list[Instruction], program: Memory
) -> Iterator[Instruction]:
    """Random shifts in place of loss, except in a detector, whose rescaled loss is such a shift."""
    for each, following in zip(instructions, [*instructions[1:], instructions[-1]], strict=True):
        is_detector = following.name == "MeasureHomodyne" and program.efficiency != 1
        if each.name == "LossChannel" and not is_detector:
            variance = (1 - each.parameters[0]) * program.hbar / 2
            each = Instruction("RandomDisplacement", each.modes, [variance])
        yield each


def _spelt(value: Any) -> str:
    """Text for the digest, which is part of the format of sweep files."""
    if isinstance(value, float):
        return f"{value:.12g}"  # Another machine's last bit does not make another program.
    if isinstance(value, list | tuple):
        return f"({' '.join(map(_spelt, value))})"
    if isinstance(value, Formula):
        return value.head + _spelt(value.arguments)
    return _spelt(value.tolist()) if isinstance(value, np.ndarray) else str(value)


class Decoder:
    """The matching graph of an experiment, and the sampler that it was calibrated with."""

    def __init__(self, experiment: Experiment) -> None:
        self._matching = require_pymatching().Matching
        instructions, edges = experiment.instructions, experiment.edges
        self.sampler = Sampler(instructions, {}, experiment.hbar, experiment.envelope)
        last = {instructions[at].modes[0]: row for at, row in self.sampler.rows.items()}
        self.rows = [last[edge.mode] for edge in edges]
        self._bins = np.array([[edge.bins] for edge in edges])
        self._is_read = np.array([[edge.is_read] for edge in edges])
        self._logical = sparse.csc_matrix([[edge.is_logical for edge in edges]], dtype=np.uint8)
        ends = [detector for edge in edges for detector in edge.detectors]
        starts = np.cumsum([0, *(len(edge.detectors) for edge in edges)])
        shape = max(ends, default=-1) + 1, len(edges)
        self._graph = sparse.csc_matrix((np.ones(len(ends), np.uint8), ends, starts), shape)
        # Parallel edges are merged, unless only one flips the logical qubit, as at distance 2.
        kinds = {(edge.detectors, edge.is_logical) for edge in edges}
        agree = len(kinds) == len({edge.detectors for edge in edges})
        self._merging = "independent" if agree else "smallest-weight"
        self._widths = self._calibrated(edges)
        self._together = min(max(_EDGES_TOGETHER // len(edges), 1), _SHOTS_TOGETHER)

    def _calibrated(self, edges: list[Edge]) -> Array:
        shots = max(_CALIBRATION_OUTCOMES // len(edges), _CALIBRATION_SHOTS)
        contrasts = np.zeros(len(edges))
        for batch in self.sampler.batches(shots, np.random.default_rng(0)):
            contrasts += np.cos(2 * math.pi * self._bins * batch[self.rows]).sum(axis=1) / shots
        numbers: dict[Any, int] = {}
        kinds = np.array([numbers.setdefault(edge.kind, len(numbers)) for edge in edges])
        pooled = np.clip(np.bincount(kinds, contrasts) / np.bincount(kinds), 1e-300, 1)[kinds]
        return np.asarray(np.clip(np.sqrt(-np.log(pooled) / 2) / math.pi, _NARROWEST, _WIDEST))

    def errors(self, outcomes: Array, analog: bool) -> Array:
        """Whether each shot is decoded wrongly. ``outcomes`` has a row for each edge."""
        in_bins = self._bins * outcomes
        nearest = np.floor(in_bins + 0.5)
        bits = (nearest.astype(np.int64) & self._is_read).astype(np.uint8)
        # Sums of bytes wrap at an even number, so their parity is safe.
        events, found = ((part @ bits).T & 1 for part in (self._graph, self._logical))
        if not events.size:
            return np.asarray(found[:, 0] == 1)
        if analog:
            flips = self._flips_by_shot(events, _weights((in_bins - nearest).T, self._widths))
        else:
            wrong = 2 * sum((-1) ** n * ndtr(-(n + 0.5) / self._widths) for n in range(4))
            matching = self._matcher(self._graph, np.log(1 / wrong - 1), self._logical)
            flips = matching.decode_batch(events)[:, 0]
        return np.asarray(found[:, 0] != flips)

    def _flips_by_shot(self, events: Array, weights: Array) -> Array:
        """PyMatching fixes its weights, so a few shots at a time get a graph each, side by side."""
        flips = np.zeros(len(events), np.uint8)
        busy = np.flatnonzero(events.any(axis=1))
        copies: dict[int, list[Any]] = {}
        for start in range(0, len(busy), self._together):
            shots = busy[start : start + self._together]
            if len(shots) not in copies:
                copies[len(shots)] = [
                    sparse.block_diag([part] * len(shots), "csc")
                    for part in (self._graph, self._logical)
                ]
            graph, logical = copies[len(shots)]
            matching = self._matcher(graph, weights[shots].ravel(), logical)
            flips[shots] = matching.decode(events[shots].ravel())
        return flips

    def _matcher(self, graph: Any, weights: Array, logical: Any) -> Any:
        return self._matching.from_check_matrix(
            graph,
            np.maximum(weights, 0),
            faults_matrix=logical,
            merge_strategy=self._merging,
            use_virtual_boundary_node=True,
        )


def _weights(remainders: Array, widths: Array) -> Array:
    rate, near = 1 / (2 * widths**2), np.abs(remainders)
    # Each sum is divided by its largest term: that of lattice point 0 (even) or 1 (odd).
    even = 1 + np.exp(-4 * rate * (1 - near)) + np.exp(-4 * rate * (1 + near))
    odd = 1 + np.exp(-4 * rate * near) + np.exp(-4 * rate * (2 - near))
    return np.asarray(rate * (1 - 2 * near) + np.log(even / odd))


@lru_cache(maxsize=32)
def decoder_of(experiment: Experiment) -> Decoder:
    """The decoder, kept since a sweep comes back to each experiment many times."""
    return Decoder(experiment)


def decode(program: Any, result: Any, analog: bool = True) -> Array:
    """Whether minimum-weight matching gets each shot of a code's program wrong.

    Args:
        program: from :func:`surface` or :func:`repetition`
        result: of running it, from ``gkp.sample`` or from the exact engine
        analog: whether an outcome near the edge of its bin counts as less certain

    Returns:
        an array of shape (shots,), True for a logical error; its mean is the logical error rate

    >>> from sf_bosonic import codes, gkp
    >>> program = codes.repetition(5, rounds=0, epsilon=1e-6, sigma=0.6)
    >>> result = gkp.sample(program, 20000, seed=1)
    >>> [round(float(decode(program, result, analog).mean()), 2) for analog in (False, True)]
    [0.02, 0.01]
    """
    analog, experiment = checks.flag("analog", analog), Experiment.of(program)
    samples = getattr(result, "samples_dict", None)
    if not isinstance(samples, dict):
        raise TypeError(f"result must have a samples_dict, but is {result!r}")
    measured = {each.modes[0] for each in experiment.instructions if each.name == "MeasureHomodyne"}
    if samples.keys() != measured:
        raise ValueError(
            f"result must come from this program, which measures {len(measured)} modes, but has "
            f"outcomes of {len(samples)} others"
        )
    decoder, columns = decoder_of(experiment), [samples[e.mode][-1] for e in experiment.edges]
    size = batch_size(experiment)
    batches = (
        checks.real_array("the outcomes", [column[start : start + size] for column in columns])
        for start in range(0, len(columns[0]), size)
    )
    return np.concatenate([decoder.errors(outcomes, analog) for outcomes in batches])


def batch_size(experiment: Experiment) -> int:
    """How many shots are decoded in about a second. It is part of the format of sweep files."""
    return min(max(_OUTCOMES_IN_A_BATCH // len(experiment.edges), _FEWEST_SHOTS), _MOST_SHOTS)
