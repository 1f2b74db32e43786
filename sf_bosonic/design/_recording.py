"""Recording a program on a tape, and finding the parameters that it differentiates exactly.

The backend runs the instructions before the first such parameter, and the resulting state enters
the tape as a source. So if an operation cannot be recorded, only its own parameters and those that
come before it need finite differences.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from .._program import conventions
from .._program.formulas import Formula, from_parameter
from .._program.gates import CHANNELS, FAMILIES, channel_of
from .._program.instructions import Instruction
from .._program.preparations import PREPARATIONS
from .._program.prepared import prepared
from ..core.model.channels import rotation
from ..core.model.view import View
from ..core.run.conditioning import settle
from ..states.number_states import number_state
from ._expressions import derivative, evaluated, names_in, selected, to_sympy, without_feed_forward
from ._integrals import Event
from ._latents import ladder
from ._problem import Problem
from ._rules import ByDifferences, ByRule, action_of
from ._tape import Action, Tape, Varying

LOG_TRACE = math.log(4 * math.pi)  # Tr(A B) = 4 pi * integral of W_A W_B, for each mode.
_LOG_DYNE = math.log(4)  # The outcome alpha of a mode is half of its (q, p).
_IDENTITY = np.eye(2)
_VACUUM = Action(noise=_IDENTITY)
# The gates that make these from vacuum, each with the index of its first parameter in the state's.
_FROM_VACUUM = {
    "Vacuum": (),
    "Coherent": (("Dgate", 0),),
    "Squeezed": (("Sgate", 0),),
    "DisplacedSqueezed": (("Sgate", 2), ("Dgate", 0)),
}
_GAUSSIAN_STATES = "Thermal", "Gaussian"
_DYNES = "MeasureHomodyne", "MeasureHeterodyne", "MeasureGeneraldyne"
# The operations whose own parameters the tape can differentiate.
_SMOOTH = {*CHANNELS, *_FROM_VACUUM, *_GAUSSIAN_STATES, *_DYNES, "FockDamping"}


def exact_names(problem: Problem) -> frozenset[str]:
    """The parameters whose derivatives the tape gives; the rest need finite differences."""
    earlier: set[str] = set()
    inexact: set[str] = set()
    for instruction in without_feed_forward(problem.instructions):
        used = names_in([instruction.parameters, instruction.select])
        earlier.update(used)
        if instruction.name not in _RECORDERS:
            inexact |= earlier
        elif instruction.name not in _SMOOTH:
            inexact.update(used)
        for formula in instruction.formulas:
            inexact.update(name for name in names_in(formula) if derivative(formula, name) is None)
    return frozenset(problem.names) - inexact


class Recording:
    """A problem's tape, for the parameters ``names``; the others stay at their ``values``.

    Attributes:
        rows: of each live mode, in the order of the final state
        events: the selected outcomes and ladder operators, in order
        log_probability: of the outcomes that came before the tape
    """

    def __init__(
        self, problem: Problem, values: Mapping[str, float], names: frozenset[str]
    ) -> None:
        self._settings, self._values, self._names = problem.settings, values, names
        self.tape = Tape(values, problem.settings.limits)
        self.events: list[Event] = []
        instructions = list(without_feed_forward(problem.instructions))
        uses = (self._varying([each.parameters, each.select]) for each in instructions)
        first = next((place for place, used in enumerate(uses) if used), len(instructions))
        circuit = problem.snapshot(instructions[:first], values).circuit
        settle(circuit)
        self.log_probability = float(circuit.log_probability[0])
        rows = self.tape.add_view([], circuit.view(circuit.rows(circuit.modes)))
        self.rows: dict[int, list[int]] = {}
        self._place(list(circuit.modes), rows)
        for instruction in instructions[first:]:
            _RECORDERS[instruction.name](self, instruction)

    def _varying(self, parameters: Any) -> list[str]:
        return [name for name in names_in(parameters) if name in self._names]

    def _inputs(self, modes: Sequence[int]) -> list[int]:
        return [row for mode in modes for row in self.rows[mode]]

    def _place(self, modes: Sequence[int], rows: list[int]) -> None:
        self.rows.update((mode, rows[2 * i : 2 * i + 2]) for i, mode in enumerate(modes))

    def _by_rule(
        self, build: Callable[..., Action], kinds: Sequence[str], parameters: list[Any]
    ) -> Action | Varying:
        channel = ByRule(build, kinds, parameters, self._names)
        return channel if self._varying(parameters) else channel.at(self._values)

    def _family(self, name: str, parameters: list[Any], dagger: bool = False) -> Action | Varying:
        family, unit = FAMILIES[name], self._settings.unit

        def build(*numbers: float) -> Action:
            channel = family.build(unit, *numbers)
            return action_of(channel.inverse() if dagger else channel)

        return self._by_rule(build, [each.kind for each in family.parameters], parameters)

    def _by_differences(
        self, instruction: Instruction, at: Callable[[Mapping[str, float]], Action]
    ) -> Action | Varying:
        names = self._varying([instruction.parameters, instruction.select])
        return ByDifferences(at, names) if names else at(self._values)

    def _apply(self, modes: Sequence[int], channel: Action | Varying) -> None:
        self._place(modes, self.tape.add(self._inputs(modes), channel))

    def _empty(self, modes: Sequence[int]) -> None:
        for mode in modes:
            self.rows[mode] = self.tape.add([], _VACUUM, 2)

    def _gate(self, instruction: Instruction) -> None:
        channel = self._family(instruction.name, instruction.parameters, instruction.dagger)
        self._apply(instruction.modes, channel)

    def _channel(self, instruction: Instruction) -> None:
        def at(values: Mapping[str, float]) -> Action:
            parameters = evaluated(instruction.parameters, values)
            return action_of(channel_of(instruction, parameters, self._settings.unit))

        self._apply(instruction.modes, self._by_differences(instruction, at))

    def _from_vacuum(self, instruction: Instruction) -> None:
        self._empty(instruction.modes)
        for name, start in _FROM_VACUUM.get(instruction.name, ()):
            self._apply(instruction.modes, self._family(name, instruction.parameters[start:][:2]))

    def _prepared(self, instruction: Instruction, values: Mapping[str, float]) -> View:
        parameters = evaluated(instruction.parameters, values)
        return prepared(instruction.name, self._settings, len(instruction.modes), parameters)

    def _thermal(self, instruction: Instruction) -> None:
        def build(nbar: float) -> Action:
            return Action(noise=(2 * nbar + 1) * _IDENTITY)

        channel = self._by_rule(build, ["linear"], instruction.parameters)
        self._place(instruction.modes, self.tape.add([], channel, 2))

    def _gaussian(self, instruction: Instruction) -> None:
        def at(values: Mapping[str, float]) -> Action:
            view = self._prepared(instruction, values)
            return Action(None, view.offset, view.noise @ view.noise.T)

        channel = self._by_differences(instruction, at)
        self._place(instruction.modes, self.tape.add([], channel, 2 * len(instruction.modes)))

    def _source(self, instruction: Instruction) -> None:
        view = self._prepared(instruction, self._values)
        self._place(instruction.modes, self.tape.add_view([], view))

    def _delete(self, instruction: Instruction) -> None:
        for mode in instruction.modes:
            del self.rows[mode]

    def _measure(
        self, modes: Sequence[int], channel: Action | Varying, size: int, log_factor: float
    ) -> None:
        """Post-select the ``size`` rows of ``channel`` on zero, and leave vacuum in ``modes``."""
        self.events.append(Event(self.tape.add(self._inputs(modes), channel, size), log_factor))
        self._empty(modes)

    def _homodyne(self, instruction: Instruction) -> None:
        unit = self._settings.unit

        def build(phi: float, outcome: float) -> Action:
            return Action(rotation(phi).T[:1], np.array([-outcome / unit]))

        parameters = [*instruction.parameters, selected(instruction)[0]]
        channel = self._by_rule(build, ["angle", "linear"], parameters)
        self._measure(instruction.modes, channel, 1, -math.log(unit))

    def _heterodyne(self, instruction: Instruction) -> None:
        def build(real: float, imaginary: float) -> Action:
            return Action(_IDENTITY, -2 * np.array([real, imaginary]), _IDENTITY)

        parts = [Formula(part, (selected(instruction)[0],)) for part in ("re", "im")]
        channel = self._by_rule(build, ["linear", "linear"], parts)
        self._measure(instruction.modes, channel, 2, _LOG_DYNE)

    def _general_dyne(self, instruction: Instruction) -> None:
        def at(values: Mapping[str, float]) -> Action:
            (cov,), alphas = evaluated([instruction.parameters, selected(instruction)], values)
            identity = noise = np.eye(2 * len(alphas))
            if cov is not None:
                noise = conventions.covariance("cov", cov, len(alphas), self._settings.unit)
            return Action(identity, -2 * np.array(alphas, complex).view(float), noise)

        modes, channel = instruction.modes, self._by_differences(instruction, at)
        self._measure(modes, channel, 2 * len(modes), len(modes) * _LOG_DYNE)

    def _found(self, rows: list[int], photons: int, is_click: bool = False) -> None:
        """Project on a number state: its overlap is the density at 0 of ``rows`` minus its own."""
        limits = self._settings.limits
        if photons:
            found = number_state(photons, limits)
        else:
            found = View.gaussian(np.zeros(2), np.eye(2), limits)
        self.events.append(Event(self.tape.add_view(rows, found.negated()), LOG_TRACE, is_click))

    def _count(self, instruction: Instruction) -> None:
        counts = evaluated(selected(instruction), self._values)
        for mode, count in zip(instruction.modes, counts, strict=True):
            if instruction.name == "MeasureFock":
                self._found(self.rows[mode], int(count))
            else:
                self._found(self.rows[mode], 0, bool(count))
        self._empty(instruction.modes)

    def _damping(self, instruction: Instruction) -> None:
        """``exp(-epsilon n)`` is a beam splitter whose other output is found in vacuum."""
        theta = from_parameter(sympy.acos(sympy.exp(-to_sympy(instruction.parameters[0]))))
        inputs = self._inputs(instruction.modes) + self.tape.add([], _VACUUM, 2)
        rows = self.tape.add(inputs, self._family("BSgate", [theta, 0.0]))
        self._place(instruction.modes, rows)
        self._found(rows[2:], 0)

    def _ladder(self, instruction: Instruction) -> None:
        photons = int(evaluated(instruction.parameters[0], self._values))
        if photons:
            added = photons if instruction.name == "AddPhoton" else -photons
            part = ladder(added, self.tape.limits)
            before = self._inputs(instruction.modes)
            self._apply(instruction.modes, Action(np.eye(2)))
            index = self.tape.add_latent(self._inputs(instruction.modes), np.eye(2), [part], before)
            self.events.append(Event([], ladder=index))


_RECORDERS: dict[str, Callable[[Recording, Instruction], None]] = {
    **dict.fromkeys(PREPARATIONS, Recording._source),
    **dict.fromkeys(CHANNELS, Recording._channel),
    **dict.fromkeys(FAMILIES, Recording._gate),
    **dict.fromkeys([*_FROM_VACUUM, "_New_modes"], Recording._from_vacuum),
    "Thermal": Recording._thermal,
    "Gaussian": Recording._gaussian,
    "MeasureHomodyne": Recording._homodyne,
    "MeasureHeterodyne": Recording._heterodyne,
    "MeasureGeneraldyne": Recording._general_dyne,
    **dict.fromkeys(["MeasureFock", "MeasureThreshold"], Recording._count),
    **dict.fromkeys(["AddPhoton", "SubtractPhoton"], Recording._ladder),
    "FockDamping": Recording._damping,
    "_Delete": Recording._delete,
}
