"""The steps after which shots may differ. A branch's outcomes are columns in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from ..core.basics.linalg import log_sum
from ..core.model import jobs
from ..core.model.circuit import Circuit, Kind
from ..core.run import drawing, maps, measurement, multiplexing, windows
from ..core.run.measurement import Branch, in_one_state
from ..core.terms.expansion import view_of
from . import conventions, preparations
from .gates import channel_of
from .instructions import Instruction
from .settings import Settings

Step = Callable[..., Iterator[Branch]]


def _outcomes(
    circuit: Circuit, instruction: Instruction, chosen: Array | None, settings: Settings
) -> Iterator[Branch]:
    if chosen is None:
        return drawing.sample(circuit, settings.rng)
    if instruction.was_drawn:
        return iter([measurement.select(circuit, chosen, selected=False)])
    return measurement.post_select(circuit, chosen)


def _one_each(name: str, value: Any, instruction: Instruction) -> Array:
    values = np.atleast_1d(checks.array(name, value))
    if values.shape != (len(instruction.modes),):
        raise ValueError(
            f"{name} must have one entry for each of the {len(instruction.modes)} measured modes, "
            f"but is {values.tolist()}"
        )
    return values


def _quadrature(circuit: Circuit, instruction: Instruction, settings: Settings) -> Iterator[Branch]:
    chosen = None
    if instruction.select is not None:
        chosen = np.array([checks.real("select", instruction.select) / settings.unit])
    circuit.log_probability = circuit.log_probability - math.log(settings.unit)
    for branch in _outcomes(circuit, instruction, chosen, settings):
        yield branch._replace(outcomes=(branch.outcomes[0] * settings.unit,))


def _homodyne(
    circuit: Circuit, instruction: Instruction, settings: Settings, phi: Any
) -> Iterator[Branch]:
    measurement.open_homodyne(circuit, instruction.modes[0], checks.real("phi", phi), instruction)
    return _quadrature(circuit, instruction, settings)


def _general_dyne(
    circuit: Circuit, instruction: Instruction, settings: Settings, cov: Any = None
) -> Iterator[Branch]:
    modes, chosen = instruction.modes, None
    noise = (
        np.eye(2) if cov is None else conventions.covariance("cov", cov, len(modes), settings.unit)
    )
    if instruction.select is not None:
        alphas = _one_each("select", instruction.select, instruction)
        chosen = 2 * np.column_stack([alphas.real, alphas.imag]).ravel()
    measurement.open_modes(circuit, modes, "dyne", instruction, noise)
    circuit.add_log_probability(len(modes) * math.log(4))
    for branch in _outcomes(circuit, instruction, chosen, settings):
        pairs = zip(branch.outcomes[::2], branch.outcomes[1::2], strict=True)
        yield branch._replace(outcomes=tuple((q + 1j * p) / 2 for q, p in pairs))


def _counter(kind: Kind) -> Step:
    def measure(circuit: Circuit, instruction: Instruction, settings: Settings) -> Iterator[Branch]:
        chosen = None
        if instruction.select is not None:
            entries = _one_each("select", instruction.select, instruction)
            chosen = np.array([checks.integer("select", entry) for entry in entries])
            if kind == "click" and chosen.max() > 1:
                raise ValueError(f"select must hold only 0 and 1, but is {chosen.tolist()}")
        measurement.open_modes(circuit, instruction.modes, kind, instruction)
        return _outcomes(circuit, instruction, chosen, settings)

    return measure


def dark_rates(instruction: Instruction) -> list[float]:
    """The mean number of dark counts on each mode, if the instruction has any."""
    if instruction.dark_counts is None:
        return []
    entries = _one_each("dark_counts", instruction.dark_counts, instruction)
    return [checks.real("dark_counts", entry, 0, 1e15) for entry in entries]


def may_draw(instruction: Instruction) -> bool:
    """Whether the step may use random numbers."""
    if instruction.name in MEASUREMENTS:
        return instruction.select is None or instruction.dark_counts is not None
    return instruction.name == "MSgate"


def selecting(instruction: Instruction, outcomes: Array) -> Instruction:
    """The instruction that gives ``outcomes``, which it once drew, with one for each mode."""
    has_one = len(outcomes) == 1 or instruction.name == "MeasureProjector"
    select, was_drawn = outcomes[0] if has_one else outcomes, instruction.select is None
    return replace(instruction, select=select, dark_counts=None, was_drawn=was_drawn)


def _yes_or_no(select: Any) -> int | None:
    return None if select is None else int(checks.flag("select", checks.integer("select", select)))


def _edge(name: str, value: Any) -> float:
    is_infinite = np.size(value) == 1 and np.ravel(value)[0] in (-math.inf, math.inf)
    return float(np.ravel(value)[0].real) if is_infinite else checks.real(name, value)


def _window(
    circuit: Circuit, instruction: Instruction, settings: Settings, phi: Any, low: Any, high: Any
) -> Iterator[Branch]:
    angle, start, end = checks.real("phi", phi), _edge("low", low), _edge("high", high)
    if not start < end:
        raise ValueError(
            f"the window is empty: low must be below high, but they are {start:g} and {end:g}"
        )
    window, chosen = (start / settings.unit, end / settings.unit), _yes_or_no(instruction.select)
    mode = instruction.modes[0]
    return windows.measure(circuit, mode, angle, window, chosen, settings.rng, instruction)


def _clicks(
    circuit: Circuit, instruction: Instruction, settings: Settings, detectors: Any
) -> Iterator[Branch]:
    modes, count = instruction.modes, checks.integer("detectors", detectors, 1)
    chosen: list[int | None] = [None] * len(modes)
    if instruction.select is not None:
        entries = _one_each("select", instruction.select, instruction)
        chosen = [checks.integer("select", entry) for entry in entries]
        if entries.max() > count:
            raise ValueError(
                f"select must be at most the number of detectors, {count}, but asks for "
                f"{int(entries.max())} clicks"
            )
    return multiplexing.measure(circuit, modes, count, chosen, settings.rng, instruction)


def _projector(
    circuit: Circuit, instruction: Instruction, settings: Settings, *given: Any
) -> Iterator[Branch]:
    modes, chosen = instruction.modes, _yes_or_no(instruction.select)
    if len(given) == 1:
        operator = preparations.earlier_state(settings, len(modes), given[0]), 1.0
    else:
        terms = preparations.gaussian_sum(settings, len(modes), *given)
        trace = float(np.exp(log_sum(terms.log_weights).real))
        operator = view_of(terms.normalised(), settings.limits), trace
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


def _ladder(sign: int) -> Step:
    def apply(circuit: Circuit, instruction: Instruction, _: Settings, n: Any) -> Iterator[Branch]:
        photons = checks.integer("n", n)
        for group, part in measurement.one_history_each(circuit, instruction.modes):
            if photons:
                maps.ladder(part, instruction.modes[0], sign * photons, instruction)
            yield Branch(group, part)

    return apply


def _nonlinear(
    act: Callable[[Circuit, Sequence[int], float], Circuit],
    strength: Callable[[Any, Settings], float],
) -> Step:
    """The step for an operation that needs to know the state, which may differ between shots."""

    def apply(
        circuit: Circuit, instruction: Instruction, settings: Settings, parameter: Any
    ) -> Iterator[Branch]:
        value = strength(parameter, settings) * (-1 if instruction.dagger else 1)
        circuit.rows(instruction.modes)
        if not value:
            return iter([Branch(np.arange(circuit.shots), circuit)])
        parts = in_one_state(circuit, instruction.modes)
        return (Branch(group, act(part, instruction.modes, value)) for group, part in parts)

    return apply


_kerr = _nonlinear(jobs.kerr, lambda kappa, _: checks.real("kappa", kappa))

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
    **MEASUREMENTS,
    "MSgate": _measured_squeezing,
    "AddPhoton": _ladder(1),
    "SubtractPhoton": _ladder(-1),
    "Kgate": _kerr,
    "CKgate": _kerr,
    "Vgate": _nonlinear(
        jobs.cubic, lambda gamma, settings: checks.real("gamma", gamma) * settings.unit
    ),
    "Dephasing": _nonlinear(
        jobs.dephasing, lambda variance, _: checks.real("variance", variance, 0)
    ),
}
