"""From a program's outcomes to syndromes, priors and logical errors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array
from .._program.annotations import hbar_of, homodyne_positions, parities_of
from .._program.measurements import has_outcome
from .._sampler.faults import Faults
from .._sampler.preparing import with_sources
from .._sampler.steps import Reader
from .._sampler.usual import usual_circuit
from ..core.basics import checks
from ..gkp._sampling import free_values, instructions_of
from ._priors import Priors, is_graph
from ._solvers import Solver

DECODERS = ("analog", "binary", "joint")
_VALUES_IN_A_BATCH, _FEWEST_SHOTS = 400_000, 64


class Annotated:
    """A program as plain data, with its faults.

    Attributes:
        instructions: as they are sampled, which without the envelope is with shifts for loss
    """

    def __init__(self, program: Any, args: Mapping[Any, Any] | None, envelope: bool) -> None:
        self.instructions = instructions_of(program)
        self.parities = parities = list(parities_of(program, self.instructions))
        if not any(parity.kind == "observable" and parity.values for parity in parities):
            raise ValueError(
                "the program has no observable. Say what it must keep with codes.observable, and "
                "what the decoder may rely on with codes.detector"
            )
        self.free, self.hbar, self.envelope = free_values(program, args), hbar_of(program), envelope
        reader = Reader(self.hbar, self.free)
        self.instructions = with_sources(self.instructions, reader)
        steps = list(reader.steps(self.instructions))
        self.faults = Faults(steps, parities, reader, envelope)
        if not envelope:
            self.instructions = usual_circuit(steps, parities, reader)


class Decoder:
    """One of ``DECODERS``. Outcomes have a row for each of the faults' ``inputs``."""

    def __init__(self, faults: Faults, name: str) -> None:
        self._faults, self.priors = faults, Priors(faults, name)
        self.batch_size = max(_VALUES_IN_A_BATCH // (len(faults.effects) + 1), _FEWEST_SHOTS)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.priors.matrix, self._faults.detectors, is_graph(self._faults))

    def read(self, outcomes: Array) -> tuple[Array, Array]:
        """Which parities differ from the noiseless ones, and the odds of the columns."""
        faults = self._faults
        outcomes, picks = np.split(outcomes, [len(faults.positions)])
        values = faults.forms @ outcomes + faults.offsets[:, None]
        nearest = np.floor(values + 0.5)
        bits = nearest.astype(np.int64).astype(np.uint8)
        # Sums of bytes wrap at an even number, so their parity is safe.
        flips = (faults.members @ bits + faults.reference[:, None]) & 1
        return flips, self.priors.odds(values - nearest, picks)

    def errors(self, outcomes: Array) -> Array:
        """Whether each shot is decoded wrongly."""
        found = []
        for start in range(0, outcomes.shape[1], self.batch_size):
            flips, odds = self.read(outcomes[:, start : start + self.batch_size])
            syndromes, observables = np.split(flips, [self._faults.detectors])
            found.append((self._solver.predicted(syndromes, odds) != observables).any(axis=0))
        return np.concatenate(found)


def _prepared(
    program: Any, result: Any, analog: bool, joint: bool
) -> tuple[Faults, Decoder, Iterator[Array]]:
    """With the outcomes that the decoder reads, in batches."""
    analog, joint = checks.flag("analog", analog), checks.flag("joint", joint)
    if joint and not analog:
        raise ValueError("joint weighing uses the remainders, so it needs analog=True")
    envelope, args = getattr(result, "envelope", True), getattr(result, "_free", None) or {}
    args = {name: args[name] for name in args.keys() & getattr(program, "free_params", {}).keys()}
    annotated = Annotated(program, args, envelope)
    samples = getattr(result, "samples_dict", None)
    if not isinstance(samples, dict):
        raise TypeError(f"result must have a samples_dict, but is {result!r}")
    if getattr(result, "_hbar", None) not in (None, annotated.hbar):
        raise ValueError(
            f"the program's bins are for sf.hbar = {annotated.hbar:g}, but it was sampled with "
            f"{result._hbar:g}. Build it again"
        )
    measured = homodyne_positions(annotated.instructions)
    if samples.keys() != measured.keys() or any(
        len(samples[mode]) != len(turns) for mode, turns in measured.items()
    ):
        raise ValueError(
            f"result must come from this program, which has {sum(map(len, measured.values()))} "
            f"homodynes on {len(measured)} modes, but has other outcomes, on {len(samples)} modes"
        )
    outcomes = {
        position: np.atleast_1d(outcome)
        for mode, turns in measured.items()
        for position, outcome in zip(turns, samples[mode], strict=True)
    }
    faults = annotated.faults
    outcomes |= _picks(annotated, result) if faults.pools else {}
    decoder = Decoder(faults, "joint" if joint else "analog" if analog else "binary")
    columns, size = [outcomes[position] for position in faults.inputs], decoder.batch_size
    batches = (
        checks.real_array("the outcomes", [column[start : start + size] for column in columns])
        for start in range(0, len(columns[0]), size)
    )
    return faults, decoder, batches


def _picks(annotated: Annotated, result: Any) -> dict[int, Array]:
    """For the position of each pool, the index of its state in each shot."""
    faults, ancillae = annotated.faults, getattr(result, "ancillae_samples", None) or {}
    sizes = {
        at: len(annotated.instructions[at].parameters[0].chances) for at in faults.pools.values()
    }
    turns, picks = Counter[int](), {}
    for position, each in enumerate(annotated.instructions):
        if position in sizes:
            found = ancillae.get(each.modes[0], [])[turns[each.modes[0]] :]
            picks[position] = indices = np.atleast_1d(found[0] if found else -1)
            if indices.dtype.kind != "i" or indices.min() < 0 or indices.max() >= sizes[position]:
                raise ValueError(
                    "result must come from this program, but its ancillae_samples do not say which "
                    f"of its {sizes[position]} states the pool on q[{each.modes[0]}] gave"
                )
        if position in sizes or (each.name == "MSgate" and has_outcome(each)):
            turns[each.modes[0]] += 1
    return picks


def decode(program: Any, result: Any, analog: bool = True, *, joint: bool = False) -> Array:
    """Whether the decoder gets any observable wrong, in each shot of an annotated program.

    The decoder is minimum-weight matching if no fault flips more than two detectors, and BP-OSD
    otherwise.

    Args:
        program: one with a :func:`detector` for each check, and at least one :func:`observable`
        result: of running it, from ``gkp.sample`` or from the exact engine
        analog: whether a value near the edge of its bin counts as less certain
        joint: whether values with correlated shifts, such as the two after a CX gate, are weighed
            together

    Returns:
        an array of shape (shots,), True for a logical error; its mean is the logical error rate

    Raises:
        ValueError: for a detector or an observable that is not fixed without noise

    >>> from sf_bosonic import codes, gkp
    >>> program = codes.repetition(5, rounds=0, epsilon=1e-6, sigma=0.6)
    >>> result = gkp.sample(program, 20000, seed=1)
    >>> [round(float(decode(program, result, analog).mean()), 2) for analog in (False, True)]
    [0.02, 0.01]
    """
    _, decoder, batches = _prepared(program, result, analog, joint)
    return np.concatenate([decoder.errors(outcomes) for outcomes in batches])


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """What :func:`problem` returns. Bits are bytes, and 1 means flipped by noise.

    Attributes:
        check_matrix: sparse, of shape (detectors, faults)
        observable_matrix: sparse, of shape (observables, faults)
        syndromes: of shape (shots, detectors)
        observables: of shape (shots, observables); a decoder should predict these
        priors: of shape (shots, faults), the chance of each fault, taken as independent
    """

    check_matrix: Any
    observable_matrix: Any
    syndromes: Array
    observables: Array
    priors: Array


def problem(program: Any, result: Any, analog: bool = True, *, joint: bool = False) -> Problem:
    """The arrays that :func:`decode` works on, for a decoder of your own.

    The arguments are those of :func:`decode`. Joint weighing adds columns for values that fail
    together, and may give priors above 1/2.

    Returns:
        an object with ``check_matrix``, ``observable_matrix``, ``syndromes``, ``observables`` and
        ``priors``

    >>> from sf_bosonic import codes, gkp
    >>> program = codes.repetition(3, rounds=0, epsilon=0.05)
    >>> arrays = problem(program, gkp.sample(program, 10, seed=1))
    >>> arrays.check_matrix.toarray().tolist(), arrays.priors.shape
    ([[1, 1, 0], [0, 1, 1]], (10, 3))
    """
    faults, decoder, batches = _prepared(program, result, analog, joint)
    flips, priors = [], []
    for outcomes in batches:
        found, odds = decoder.read(outcomes)
        flips.append(found.T)
        # Decoders take the log of 1 - p, so no prior may round to 1.
        chances = np.minimum(odds / (1 + odds), 1 - 2**-53)
        priors.append(np.broadcast_to(chances.T, (len(found.T), len(odds))))
    matrix, count = sparse.csc_matrix(decoder.priors.matrix), faults.detectors
    syndromes, observables = np.hsplit(np.vstack(flips), [count])
    return Problem(matrix[:count], matrix[count:], syndromes, observables, np.vstack(priors))
