"""The steps after which shots may differ. A branch's outcomes are columns in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from ..core.basics.errors import Blame
from ..core.basics.linalg import equal_rows, log_sum
from ..core.basics.quadrature import Interval
from ..core.model import jobs
from ..core.model.circuit import Circuit, Kind
from ..core.model.view import View
from ..core.run import drawing, maps, measurement, multiplexing, windows
from ..core.run.measurement import Branch, in_one_state
from ..core.terms.expansion import view_of
from ..states.operators import kraus_operators
from . import conventions, pools, preparations
from .gates import channel_of, strength
from .instructions import Instruction
from .prepared import prepared
from .settings import Settings

Step = Callable[..., Iterator[Branch]]


def _outcomes(circuit: Circuit, instruction: Instruction, settings: Settings) -> Iterator[Branch]:
    chosen = selected(instruction, settings.unit)
    if chosen is None:
        return drawing.sample(circuit, settings.rng)
    if instruction.was_drawn:
        return iter([measurement.select(circuit, chosen, selected=False)])
    return measurement.post_select(circuit, chosen)


def selected(instruction: Instruction, unit: float) -> Array | None:
    """The numbers that ``select`` asks for, with hbar = 2: for a heterodyne outcome, q and p."""
    name, given = instruction.name, instruction.select
    if given is None:
        return None
    if name in ("MeasureHomodyne", "MSgate"):
        return np.array([checks.real("select", given) / unit])
    if name in ("MeasureWindow", "MeasureProjector"):
        return np.array([int(checks.flag("select", checks.integer("select", given)))])
    entries = _one_each("select", given, instruction)
    if name in ("MeasureHeterodyne", "MeasureGeneraldyne"):
        return np.column_stack([2 * entries.real, 2 * entries.imag]).ravel()
    counts = np.array([checks.integer("select", entry) for entry in entries])
    if name == "MeasureThreshold" and counts.max() > 1:
        raise ValueError(f"select must hold only 0 and 1, but is {counts.tolist()}")
    if name == "MeasureClicks":
        most = checks.integer("detectors", instruction.parameters[0], 1)
        if counts.max() > most:
            raise ValueError(
                f"select must be at most the number of detectors, {most}, but asks for "
                f"{counts.max()} clicks"
            )
    return counts


def _one_each(name: str, value: Any, instruction: Instruction) -> Array:
    values = np.atleast_1d(checks.array(name, value))
    if values.shape != (len(instruction.modes),):
        raise ValueError(
            f"{name} must have one entry for each of the {len(instruction.modes)} measured modes, "
            f"but is {values.tolist()}"
        )
    return values


def _quadrature(circuit: Circuit, instruction: Instruction, settings: Settings) -> Iterator[Branch]:
    circuit.log_probability = circuit.log_probability - math.log(settings.unit)
    for branch in _outcomes(circuit, instruction, settings):
        yield branch._replace(outcomes=(branch.outcomes[0] * settings.unit,))


def _homodyne(
    circuit: Circuit, instruction: Instruction, settings: Settings, phi: Any
) -> Iterator[Branch]:
    measurement.open_homodyne(circuit, instruction.modes[0], checks.real("phi", phi), instruction)
    return _quadrature(circuit, instruction, settings)


def _general_dyne(
    circuit: Circuit, instruction: Instruction, settings: Settings, cov: Any = None
) -> Iterator[Branch]:
    modes = instruction.modes
    noise = (
        np.eye(2) if cov is None else conventions.covariance("cov", cov, len(modes), settings.unit)
    )
    measurement.open_modes(circuit, modes, "dyne", instruction, noise)
    circuit.add_log_probability(len(modes) * math.log(4))
    for branch in _outcomes(circuit, instruction, settings):
        pairs = zip(branch.outcomes[::2], branch.outcomes[1::2], strict=True)
        yield branch._replace(outcomes=tuple((q + 1j * p) / 2 for q, p in pairs))


def _counter(kind: Kind) -> Step:
    def measure(circuit: Circuit, instruction: Instruction, settings: Settings) -> Iterator[Branch]:
        measurement.open_modes(circuit, instruction.modes, kind, instruction)
        return _outcomes(circuit, instruction, settings)

    return measure


def dark_rates(instruction: Instruction) -> list[float]:
    """The mean number of dark counts on each mode, if the instruction has any."""
    if instruction.dark_counts is None:
        return []
    entries = _one_each("dark_counts", instruction.dark_counts, instruction)
    return [checks.real("dark_counts", entry, 0, 1e15) for entry in entries]


def has_outcome(instruction: Instruction) -> bool:
    """Whether it measures or draws from a pool, once its parameters are numbers."""
    if instruction.name == "MSgate":
        return instruction.parameters[-1] not in (True,)  # `avg`, which may still be invalid.
    return instruction.name in MEASUREMENTS or instruction.name == "Pool"


def may_draw(instruction: Instruction) -> bool:
    """Whether the step may use random numbers."""
    if instruction.name in MEASUREMENTS:
        return instruction.select is None or instruction.dark_counts is not None
    return instruction.name in ("MSgate", "Pool")


def selecting(instruction: Instruction, outcomes: Array) -> Instruction:
    """The instruction that gives ``outcomes``, which it once drew, with one for each mode."""
    has_one = len(outcomes) == 1 or instruction.name == "MeasureProjector"
    select, was_drawn = outcomes[0] if has_one else outcomes, instruction.select is None
    return replace(instruction, select=select, dark_counts=None, was_drawn=was_drawn)


def _yes_or_no(instruction: Instruction) -> int | None:
    chosen = selected(instruction, 1.0)
    return None if chosen is None else int(chosen[0])


def _edge(name: str, value: Any) -> float:
    is_infinite = np.size(value) == 1 and np.ravel(value)[0] in (-math.inf, math.inf)
    return float(np.ravel(value)[0].real) if is_infinite else checks.real(name, value)


def window_of(unit: float, phi: Any, low: Any, high: Any) -> tuple[float, Interval]:
    """The angle and the interval of ``MeasureWindow``."""
    angle, start, end = checks.real("phi", phi), _edge("low", low), _edge("high", high)
    if not start < end:
        raise ValueError(
            f"the window is empty: low must be below high, but they are {start:g} and {end:g}"
        )
    return angle, (start / unit, end / unit)


def _window(
    circuit: Circuit, instruction: Instruction, settings: Settings, *given: Any
) -> Iterator[Branch]:
    (angle, window), chosen = window_of(settings.unit, *given), _yes_or_no(instruction)
    mode = instruction.modes[0]
    return windows.measure(circuit, mode, angle, window, chosen, settings.rng, instruction)


def _clicks(
    circuit: Circuit, instruction: Instruction, settings: Settings, detectors: Any
) -> Iterator[Branch]:
    modes, count = instruction.modes, checks.integer("detectors", detectors, 1)
    clicks = selected(instruction, settings.unit)
    chosen = [None] * len(modes) if clicks is None else clicks.tolist()
    return multiplexing.measure(circuit, modes, count, chosen, settings.rng, instruction)


def operator_of(settings: Settings, modes: int, *given: Any) -> tuple[View, float]:
    """The operator of ``MeasureProjector`` over its trace, and that trace."""
    if len(given) == 1:
        return preparations.earlier_state(settings, modes, given[0]), 1.0
    terms = preparations.gaussian_sum(settings, modes, *given)
    trace = float(np.exp(log_sum(terms.log_weights).real))
    return view_of(terms.normalised(), settings.limits), trace


def _projector(
    circuit: Circuit, instruction: Instruction, settings: Settings, *given: Any
) -> Iterator[Branch]:
    modes, chosen = instruction.modes, _yes_or_no(instruction)
    operator = operator_of(settings, len(modes), *given)
    for branch in measurement.project(circuit, modes, operator, chosen, settings.rng, instruction):
        yield branch._replace(outcomes=branch.outcomes * len(modes))


def _measured_squeezing(
    circuit: Circuit, instruction: Instruction, settings: Settings, *parameters: Any
) -> Iterator[Branch]:
    channel, rows = (
        channel_of(instruction, parameters, settings.unit),
        circuit.rows(instruction.modes),
    )
    assert channel.matrix is not None and channel.noise is not None
    # A third row is the ancilla's outcome, which the average map leaves out.
    ancilla = channel.matrix[2:]
    observed = circuit.open_observations("dyne", instruction, rows, ancilla) if len(ancilla) else []
    circuit.transform(rows, channel.matrix[:2])
    circuit.add_noise(rows + observed, channel.noise)
    if not observed:
        return iter([Branch(np.arange(circuit.shots), circuit)])
    return _quadrature(circuit, instruction, settings)


def _ladder(circuit: Circuit, instruction: Instruction, _: Settings, n: Any) -> Iterator[Branch]:
    photons = int(strength(instruction, n, 1.0))
    for group, part in measurement.one_history_each(circuit, instruction.modes):
        if photons:
            maps.ladder(part, instruction.modes[0], photons, instruction)
        yield Branch(group, part)


def _nonlinear(act: Callable[[Circuit, Sequence[int], float], Circuit]) -> Step:
    """The step for an operation that needs to know the state, which may differ between shots."""

    def apply(
        circuit: Circuit, instruction: Instruction, settings: Settings, parameter: Any
    ) -> Iterator[Branch]:
        value = strength(instruction, parameter, settings.unit)
        circuit.rows(instruction.modes)
        if not value:
            return iter([Branch(np.arange(circuit.shots), circuit)])
        parts = in_one_state(circuit, instruction.modes)
        return (Branch(group, act(part, instruction.modes, value)) for group, part in parts)

    return apply


def _kraus(circuit: Circuit, instruction: Instruction, _: Settings, given: Any) -> Iterator[Branch]:
    modes = instruction.modes
    operators, log_scale = kraus_operators(given, len(modes))
    circuit.add_log_probability(log_scale)
    for group, part in in_one_state(circuit, modes):
        yield Branch(group, jobs.kraus(part, modes, operators, instruction))


def _pool(
    circuit: Circuit, instruction: Instruction, settings: Settings, *given: Any
) -> Iterator[Branch]:
    members, weights, *values = given
    chances = pools.chances_of(weights, len(members.states))
    if instruction.select is None:
        indices = pools.picked(chances, settings.rng.random(circuit.shots))
        circuit.note(indices)
    else:
        indices = np.full(circuit.shots, instruction.select)
    for group in equal_rows(indices[:, None]):
        index, part = int(indices[group[0]]), circuit.copy(group)
        member = members.state(index, values, settings.hbar)
        with Blame(member):
            state = prepared(member.name, settings, 1, member.parameters)
        part.prepare(instruction.modes, state.disturbed() if settings.is_replay else state)
        part.add_log_probability(math.log(chances[index]))
        yield Branch(group, part, (indices[group],))


MEASUREMENTS: dict[str, Step] = {
    "MeasureHomodyne": _homodyne,
    "MeasureHeterodyne": _general_dyne,
    "MeasureGeneraldyne": _general_dyne,
    "MeasureFock": _counter("count"),
    "MeasureThreshold": _counter("click"),
    "MeasureProjector": _projector,
    "MeasureWindow": _window,
    "MeasureClicks": _clicks,
}
BRANCHING: dict[str, Step] = {
    "MSgate": _measured_squeezing,
    "AddPhoton": _ladder,
    "SubtractPhoton": _ladder,
    "Kgate": _nonlinear(jobs.kerr),
    "CKgate": _nonlinear(jobs.kerr),
    "Vgate": _nonlinear(jobs.cubic),
    "Dephasing": _nonlinear(jobs.dephasing),
    "Kraus": _kraus,
    "Pool": _pool,
    **MEASUREMENTS,
}
