"""A program made ready to sample: checked, signed and scheduled.

A gate other than a displacement that depends on outcomes gives each of its values other signs. So
there is a circuit for each combination of values, and each keeps those of its shots whose outcomes
do give its values.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from strawberryfields.parameters import ParameterError

from .._arrays import Array
from .._program.instructions import Instruction, UnsupportedOperationError
from ..core.basics.errors import IMPRECISE, MemoryLimitError, PrecisionWarning, warn
from ..core.basics.limits import Limits
from . import estimate, signs
from .batches import Schedule
from .grids import STEP
from .preparing import with_sources
from .steps import Reader, Step, refusal
from .tracing import Trace

LARGE_ERROR = 0.01  # As much as the sampling error of a few thousand shots.
_ROUGH_STATE = 0.02  # Just above the overlap of neighbouring stabilisers at SF's epsilon of 0.2.
_ADRIFT = 0.25  # Steps. Beyond this, loss and gain may have led to another lattice.
_MAX_BRANCHES = 64  # Each one costs a whole run.
# Random outcomes that are tried to find the branches. They miss one of 64 equally likely branches
# once in 10^12 programs.
_PROBES = 2048
_LARGEST_OUTCOME = 1e10  # In steps; rounding then moves it by a millionth of one.
# Shots in a batch: enough to hide Python's overhead, and few enough for the caches.
_FEWEST_SHOTS, _MOST_SHOTS, _NUMBERS_STORED = 512, 8192, 2**22


@dataclass(frozen=True)
class _Circuit:
    """A circuit with no choices left, and the products of stabilisers that it measures.

    ``traces`` has one or two noiseless circuits, each with its products.
    """

    steps: list[Step]
    traces: list[tuple[Trace, list[dict[int, int]]]]


def _drift(trace: Trace) -> float:
    """How many steps the outcomes that need signs stray from their lattices at most."""
    signed = filter(trace.needs_signs, trace.readings.values())
    return max(((each.stray * trace.lengths[each.columns]).max() / 2 for each in signed), default=0)


def _traced(steps: list[Step], reader: Reader) -> _Circuit:
    """Without loss and gain, and also with them if the gates may be tuned to make up for them."""
    circuit, errors = _Circuit(steps, []), []
    for keep_gain in (False, True):
        if not circuit.traces or _drift(circuit.traces[0][0]) > _ADRIFT:
            try:
                trace = Trace(steps, reader, keep_gain)
                circuit.traces.append((trace, signs.measured_products(trace, steps)))
            except UnsupportedOperationError as error:
                errors.append(error)
    if not circuit.traces:
        raise errors[0]
    return circuit


def _values(step: Step, reader: Reader, outcomes: Mapping[int, Array]) -> Array:
    """A row for each formula of ``step`` and a column for each shot; outcomes go by position."""
    by_mode = {mode: outcomes[position] for mode, position in step.inputs.items()}
    values = reader.evaluated(step.instruction, by_mode)
    if any(np.ndim(value) > 1 for value in values):
        raise refusal(step.instruction, "its parameters mix outcomes with arrays")
    return np.array(np.broadcast_arrays(*values))


def _branches(steps: list[Step], reader: Reader) -> Iterator[list[Step]]:
    """``steps`` for each combination of the values that outcomes can give to gates."""
    choosing = [step for step in steps if step.inputs and not step.is_feed_forward]
    rng, scales = np.random.default_rng(0), np.geomspace(1, 1000, _PROBES) * reader.settings.unit
    used = sorted({position for step in choosing for position in step.inputs.values()})
    probes = {position: rng.normal(0, STEP * scales) for position in used}
    tables: list[Array] = []
    examples = [0]
    for step in choosing:
        tables.append(_values(step, reader, probes))
        examples = np.unique(np.vstack(tables), axis=1, return_index=True)[1].tolist()
        if len(examples) > _MAX_BRANCHES:
            raise refusal(
                step.instruction,
                "outcomes may set displacements freely, but other gates only to "
                f"{_MAX_BRANCHES} combinations of values in all, such as those of "
                f"{int(math.log2(_MAX_BRANCHES))} bits, since each needs its own signs",
            )
    for example in examples:
        branch = list(steps)
        for step, table in zip(choosing, tables, strict=True):
            branch[step.position] = reader.assuming(step, tuple(table[:, example].tolist()))
        yield branch


def _circuits(instructions: Sequence[Instruction], reader: Reader) -> list[_Circuit]:
    steps = list(reader.steps(instructions))
    return [_traced(branch, reader) for branch in _branches(steps, reader)]


def applies(instructions: Sequence[Instruction], free: Mapping[str, Any], hbar: float) -> bool:
    """Whether these instructions measure GKP states, each of which the model describes well."""
    try:
        reader = Reader(hbar, free)
        circuits = _circuits(with_sources(instructions, reader), reader)
    except (UnsupportedOperationError, ParameterError, ValueError, TypeError, MemoryLimitError):
        return False
    traces = [circuit.traces[0][0] for circuit in circuits]
    overlaps = (grid.overlap for trace in traces for grid in trace.grids.values())
    return all(trace.readings for trace in traces) and max(overlaps) < _ROUGH_STATE


class Sampler:
    """Draws the outcomes of ``instructions``; everything that is refused is refused here.

    Without ``envelope``, every state sits on its central peak, as in the usual model of random
    displacements. That model is not checked, and its ``error_estimate`` is 0.

    Attributes:
        rows: for the position of each measurement and each pool, its row in a batch
        error_estimate: how far the model is from the true characteristic function
        errors: what each source adds to that
        classes: the class of peaks that each source is drawn from, in the last branch
        variates: how many random numbers a shot takes
    """

    def __init__(
        self,
        instructions: Sequence[Instruction],
        free: Mapping[str, Any],
        hbar: float,
        envelope: bool = True,
    ) -> None:
        signs.require_stim()
        self._reader = Reader(hbar, free)
        circuits = _circuits(instructions, self._reader)
        self._schedules = [Schedule(circuit.steps, self._reader) for circuit in circuits]
        errors = [
            self._sign(circuit, schedule, envelope)
            for circuit, schedule in zip(circuits, self._schedules, strict=True)
        ]
        self._choices = [[s for s in each.steps if s.assumed is not None] for each in circuits]
        self._instructions = instructions
        self.errors = max(errors, key=np.sum)
        self.rows = self._schedules[0].rows | self._schedules[0].pools
        self.error_estimate = min(float(self.errors.sum()), 1.0)
        self.variates = sum(schedule.variates for schedule in self._schedules)
        stored = max(2 * schedule.slots for schedule in self._schedules) + len(self.rows) // 4
        self._size = min(max(_NUMBERS_STORED // (stored + 1), _FEWEST_SHOTS), _MOST_SHOTS)
        Limits().reserve(stored + len(self.rows), 8 * self._size, "quadratures in a batch")

    def _sign(self, circuit: _Circuit, schedule: Schedule, envelope: bool) -> Array:
        """Give ``schedule`` its classes of peaks, and return the error that each source adds."""
        trace, products = circuit.traces[0]
        if envelope and trace.grids and schedule.rows:
            classes, errors = estimate.best_model(
                circuit.steps, self._reader, schedule, circuit.traces
            )
        else:
            classes, errors = signs.classes(products, len(trace.grids)), np.zeros(0)
        schedule.use_peaks(trace.grids, classes, envelope)
        self.classes = classes
        return errors

    def warn_if_rough(self, estimate: float) -> None:
        """Warn if the estimate of the error that matters to the program is large."""
        if estimate > LARGE_ERROR:
            warn(
                f"{IMPRECISE} {estimate:.0e}: sampling is off by up to "
                f"{self.errors.max():.0e} for each of {np.count_nonzero(self.errors)} GKP "
                "states. That grows with epsilon and with loss, and where gates, feed-forward or "
                "the lattice's shape put outcomes off the usual bins",
                PrecisionWarning,
            )

    def batches(self, shots: int, rng: np.random.Generator) -> Iterator[Array]:
        """Outcomes with a row for each measurement, and ``shots`` columns in all.

        Each batch overwrites the one before, since new memory of that size is slow to touch.
        """
        rows = len(self.rows)
        memory = np.empty(rows * min(shots, self._size))
        while shots:
            size = min(shots, self._size)
            if self._choices[0]:
                outcomes = self._from_all_branches(size, rng)[:, :shots]
            else:
                outcomes = memory[: rows * size].reshape(rows, size)
                self._fill(outcomes, self._schedules[0], rng)
            shots -= outcomes.shape[1]
            yield outcomes

    def _fill(self, outcomes: Array, schedule: Schedule, rng: np.random.Generator) -> None:
        with np.errstate(all="ignore"):
            schedule.fill(outcomes, rng)
        limit = _LARGEST_OUTCOME * STEP * self._reader.settings.unit
        measured = outcomes[: len(schedule.rows)]
        is_lost = ~(np.maximum(measured.max(axis=1), -measured.min(axis=1)) < limit)
        if is_lost.any():
            raise ValueError(
                f"{self._instructions[list(self.rows)[is_lost.argmax()]]}: the outcomes are too "
                "large for floating-point numbers to place on the lattice. Squeeze, amplify or "
                "displace less"
            )

    def _from_all_branches(self, size: int, rng: np.random.Generator) -> Array:
        kept = [np.empty((len(self.rows), 0))]
        for schedule, choices in zip(self._schedules, self._choices, strict=True):
            # Poisson numbers of tries make the shots that are kept independent of each other.
            tries = int(rng.poisson(size))
            if not tries:
                continue
            outcomes = np.empty((len(self.rows), tries))
            self._fill(outcomes, schedule, rng)
            by_position = {position: outcomes[row] for position, row in self.rows.items()}
            fits = np.ones(tries, bool)
            for number, step in enumerate(choices):
                values = _values(step, self._reader, by_position).T
                known = np.array(list({other[number].assumed for other in self._choices}))
                if not (values[:, None] == known).all(axis=2).any(axis=1).all():
                    raise refusal(step.instruction, "outcomes gave it a value that has no signs")
                fits &= (values == step.assumed).all(axis=1)
            kept.append(outcomes[:, fits])
        return rng.permutation(np.hstack(kept), axis=1)
