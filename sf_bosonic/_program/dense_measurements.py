"""Measurements on a dense state. Each is a few detectors, which give their numbers in turn."""

from __future__ import annotations

import cmath
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from ..core.basics.linalg import equal_rows, square_root
from ..core.dense.conversion import to_dense
from ..core.dense.detectors import Counter, Detector, Draw, Projector
from ..core.dense.dynes import Heterodyne, Homodyne, Window
from ..core.dense.frames import Frame
from ..core.dense.state import DenseState
from ..core.model import channels
from ..core.model.view import View
from ..core.run.multiplexing import click_chances
from . import conventions, measurements
from .dense_gates import bell_detectors, dense_state
from .gates import channel_of
from .instructions import Instruction
from .settings import Settings


class Reading(NamedTuple):
    """A measurement that is ready to be made.

    Attributes:
        detectors: each makes one from the state that those before it have left
        report: from the detectors' numbers to the outcome on each mode, in the user's units
        log_factor: by which the outcomes' density in those units differs
        finish: what is then done to the state, given those numbers
    """

    detectors: Sequence[Callable[[DenseState], Detector]]
    report: Callable[[Array], Array] = lambda numbers: numbers.astype(int)
    log_factor: float = 0.0
    finish: Callable[[DenseState, Array], None] = lambda state, numbers: None


def _quadrature(mode: int, direction: complex, unit: float) -> Reading:
    detector = partial(Homodyne, mode=mode, direction=direction)
    return Reading([detector], lambda numbers: numbers * unit, -math.log(unit))


def _homodyne(_: DenseState, instruction: Instruction, settings: Settings, phi: Any) -> Reading:
    return _quadrature(instruction.modes[0], cmath.rect(1, checks.real("phi", phi)), settings.unit)


def _general_dyne(
    state: DenseState, instruction: Instruction, settings: Settings, cov: Any = None
) -> Reading:
    """Noise other than vacuum's is that of ancillas, which meet the modes in Bell measurements."""
    modes = instruction.modes
    detectors: Sequence[Callable[[DenseState], Detector]] = [partial(Heterodyne, mode=modes[0])]
    if cov is not None:
        noise = square_root(conventions.covariance("cov", cov, len(modes), settings.unit))
        noise[::2] *= -1
        ancillas = state.spare(len(modes))
        state.prepare(ancillas, to_dense(View.gaussian(np.zeros(len(noise)), noise, state.limits)))
        detectors = bell_detectors(state, list(zip(modes, ancillas, strict=True)))
    return Reading(detectors, lambda x: (x[:, ::2] + 1j * x[:, 1::2]) / 2, len(modes) * math.log(4))


def _counters(instruction: Instruction, detectors: int | None) -> Reading:
    chances = partial(click_chances, detectors) if detectors else None
    return Reading([partial(Counter, mode=mode, chances=chances) for mode in instruction.modes])


def _window(_: DenseState, instruction: Instruction, settings: Settings, *given: Any) -> Reading:
    angle, interval = measurements.window_of(settings.unit, *given)
    mode, direction = instruction.modes[0], cmath.rect(1, angle)
    return Reading([partial(Window, mode=mode, direction=direction, interval=interval)])


def _projector(_: DenseState, instruction: Instruction, settings: Settings, *given: Any) -> Reading:
    modes, trace = instruction.modes, 1.0
    if len(given) == 1:
        operator = dense_state("Mixture", settings, len(modes), list(given))
    else:
        wigner, trace = measurements.operator_of(settings, len(modes), *given)
        operator = to_dense(wigner)
    detector = partial(Projector, modes=modes, operator=operator.copy(), trace=trace)
    return Reading([detector], lambda numbers: numbers.astype(int).repeat(len(modes), axis=1))


def _measured_squeezing(
    state: DenseState, instruction: Instruction, settings: Settings, *given: Any
) -> Reading:
    """The circuit of the paper's "Squeezed Ancilla-Assisted Gates"."""
    channel_of(instruction, given, settings.unit)  # That checks the parameters.
    r, angle, r_ancilla, efficiency = (checks.real("r", each) for each in given[:4])
    mode, (ancilla,) = instruction.modes[0], state.spare(1)
    turn, theta = cmath.rect(1, angle / 2 + math.pi / 2 * (r < 0)), math.acos(math.exp(-abs(r)))
    state.move(mode, turn.conjugate(), 0, 0)
    state.move(ancilla, *Frame.squeezing(r_ancilla))
    state.gaussian([mode, ancilla], channels.beamsplitter(theta, 0))
    state.attenuate(ancilla, efficiency, 0.0)

    def finish(state: DenseState, numbers: Array) -> None:
        kick = -0.5j * math.tan(theta) * float(numbers[0]) / math.sqrt(efficiency)
        state.move(mode, turn, 0, turn * kick)

    # Strawberry Fields reports minus the ancilla's momentum.
    return _quadrature(ancilla, -1j, settings.unit)._replace(finish=finish)


READINGS: dict[str, Callable[..., Reading]] = {
    "MeasureHomodyne": _homodyne,
    "MeasureHeterodyne": _general_dyne,
    "MeasureGeneraldyne": _general_dyne,
    "MeasureFock": lambda _, instruction, __: _counters(instruction, None),
    "MeasureThreshold": lambda _, instruction, __: _counters(instruction, 1),
    "MeasureClicks": lambda _, instruction, __, count: _counters(
        instruction, checks.integer("detectors", count, 1)
    ),
    "MeasureWindow": _window,
    "MeasureProjector": _projector,
    "MSgate": _measured_squeezing,
}


class Taking(NamedTuple):
    """A ``reading`` of some shots.

    Attributes:
        numbers: a row for each shot, which is filled in. An entry that is not NaN is kept
        size: how many of them are the detectors'. Dark counts follow
    """

    reading: Reading
    numbers: Array
    size: int
    is_sampled: bool
    settings: Settings

    def draw(self, shots: Array, columns: Iterator[int]) -> Draw:
        """For ``shots``, with each next number in the next of ``columns``."""

        def next_number(make: Callable[[Array, Array], Array]) -> Array:
            values = self.numbers[shots, column := next(columns)]
            missing = np.flatnonzero(np.isnan(values))
            if len(missing):
                values[missing] = make(missing, self.settings.rng.random(len(missing)))
                self.numbers[shots, column] = values
            return np.asarray(values)

        return next_number

    def branches(
        self, state: DenseState, shots: Array, is_wanted: Array, done: int = 0, column: int = 0
    ) -> Iterator[tuple[Array, DenseState | None]]:
        """Groups of ``shots``, with their states if wanted, after ``done`` detectors have read."""
        if done == len(self.reading.detectors):
            state.log_probability += self.reading.log_factor
            self.reading.finish(state, self.numbers[shots[0]])
            state.keep_modes([mode for mode in state.modes if mode >= 0])
            yield shots, state
            return
        detector = self.reading.detectors[done](state)
        outcomes = detector.draw(self.draw(shots, itertools.count(column)))
        is_needed = is_wanted[shots] | (done + 1 < len(self.reading.detectors))
        if not is_needed.all():
            yield shots[~is_needed], None
            shots, outcomes = shots[is_needed], outcomes[is_needed]
        for same in equal_rows(outcomes) if len(shots) else ():
            left = detector.after(outcomes[same[0]], self.is_sampled)
            yield from self.branches(
                left, shots[same], is_wanted, done + 1, column + outcomes.shape[1]
            )
