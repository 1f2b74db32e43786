"""From instructions to the few kinds of step that the sampler knows. Anything else is refused."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from strawberryfields.parameters import ParameterError

from .._arrays import Array
from .._program.formulas import Formula, filled
from .._program.gates import CHANNELS, DISPLACEMENTS, channel_of
from .._program.instructions import Instruction, UnsupportedOperationError
from .._program.pools import Members
from .._program.preparations import PREPARATIONS, STARTS
from .._program.settings import Options, Settings
from ..core.basics import checks
from ..core.basics.errors import Blame
from .grids import GRIDS, STEP, Grid, NotStabiliserError

GAUSSIAN_STATES = {"Vacuum", "Coherent", "DisplacedSqueezed", "Squeezed", "Thermal", "Gaussian"}
# A new operation is refused unless it is described as a Gaussian channel, or is added here.
_KNOWN = {*CHANNELS, *GAUSSIAN_STATES, *GRIDS, "MeasureHomodyne", "PauliNoise"}
_KNOWN |= {"_New_modes", "_Delete", "Source"}
NOTHING = Instruction("_New_modes", ())
"""Holds the place of a step that has become part of a source."""


def refusal(instruction: Instruction, reason: str) -> UnsupportedOperationError:
    """The error for an operation that cannot be sampled."""
    error = UnsupportedOperationError(
        f"gkp.sample cannot run {instruction}: {reason}. sf.Engine('bosonic') is exact on a few "
        "modes"
    )
    error.line, error.reason = instruction.line, reason
    return error


@dataclass(frozen=True, eq=False)
class Affine:
    """A ``Channel`` or a Gaussian state as ``x -> matrix @ x + shift + noise @ w``, in full."""

    matrix: Array
    shift: Array
    noise: Array

    @cached_property
    def is_preparation(self) -> bool:
        """Whether nothing of the input is left."""
        return not bool(self.matrix.any())

    @property
    def has_outcome(self) -> bool:
        """Whether a last row, beyond the modes', is an ancilla's outcome."""
        return len(self.matrix) % 2 == 1


@dataclass(frozen=True, eq=False)
class Paulis(Affine):
    """The identity, and then at most one of the rows of ``shifts``, each with its chance."""

    chances: Array
    shifts: Array

    @classmethod
    def of(cls, modes: int, chances: Any, paulis: str) -> Paulis:
        """From the parameters of ``PauliNoise``."""
        words = paulis.split()
        chances = checks.real_array("chances", np.ravel(chances), [len(words)])
        if chances.min() < 0 or chances.sum() > 1 + 1e-9:
            raise ValueError("the chances must not be negative, or add up to more than 1")
        if any(len(word) != modes or word.strip("IXYZ") for word in words):
            raise ValueError("each Pauli operator needs one of I, X, Y and Z for each mode")
        bits = [[letter in axis for letter in word for axis in ("XY", "ZY")] for word in words]
        size = 2 * modes
        return cls(
            np.eye(size), np.zeros(size), np.zeros((size, 0)), chances, STEP * np.array(bits)
        )


@dataclass(frozen=True, eq=False)
class Homodyne:
    """A measurement of ``direction @ (q, p)``, which leaves vacuum."""

    direction: Array


@dataclass(frozen=True, eq=False)
class Step:
    """An instruction and its ``action``: None for vacuum, or for a displacement by outcomes.

    Attributes:
        position: the instruction's place in the program
        inputs: for each mode whose outcome a parameter uses, the position of that measurement
        assumed: for another gate with such parameters, the values that ``action`` is made for
    """

    position: int
    instruction: Instruction
    action: Grid | Affine | Homodyne | None
    inputs: Mapping[int, int] = field(default_factory=dict)
    assumed: tuple[Any, ...] | None = None

    @property
    def is_feed_forward(self) -> bool:
        """Whether this is a displacement by outcomes."""
        return bool(self.inputs) and self.instruction.name in DISPLACEMENTS


class Reader:
    """Reads the instructions of one program, with its units and free parameters."""

    def __init__(self, hbar: float, free: Mapping[str, Any]) -> None:
        self.settings, self.hbar, self.free = Settings(Options(), hbar, None), hbar, free
        self._actions: dict[Any, Grid | Affine | Homodyne] = {}

    def steps(self, instructions: Sequence[Instruction]) -> Iterator[Step]:
        """The steps. Gates other than displacements that use outcomes wait for :meth:`assuming`."""
        latest: dict[int, int] = {}
        for position, instruction in enumerate(instructions):
            _check_kind(instruction)
            inputs = self.inputs(instruction, latest)
            if inputs or instruction.name in ("_New_modes", "_Delete"):
                yield Step(position, instruction, None, inputs)
            else:
                values = self.evaluated(instruction, {})
                yield Step(position, instruction, self.action(instruction, values))
            if instruction.name == "MeasureHomodyne":
                latest[instruction.modes[0]] = position

    def assuming(self, step: Step, values: tuple[Any, ...]) -> Step:
        """``step``, for the shots in which its formulas have these values."""
        return replace(step, action=self.action(step.instruction, values), assumed=values)

    def evaluated(self, instruction: Instruction, outcomes: Mapping[int, Any]) -> list[Any]:
        """The value of each formula, given the outcomes by mode."""

        def lookup(leaf: Formula) -> Any:
            return (self.free if leaf.head == "free" else outcomes)[leaf.arguments[0]]

        if not instruction.formulas:
            return []
        with np.errstate(all="ignore"):
            return [formula.evaluate(lookup) for formula in instruction.formulas]

    def displacement(self, instruction: Instruction, values: Sequence[Any], shots: int) -> Array:
        """The shift in q and in p, for each shot."""
        parameters = filled(instruction.parameters, iter(values))
        with Blame(instruction):
            channel = channel_of(instruction, parameters, self.settings.unit, shots)
        return np.asarray(channel.shift).reshape(2, -1)

    def inputs(self, instruction: Instruction, latest: Mapping[int, int]) -> dict[int, int]:
        """For each mode whose outcome it uses, the entry of ``latest``. Nothing may be unbound."""
        inputs = {}
        for leaf in (leaf for formula in instruction.formulas for leaf in formula.inputs()):
            (key,) = leaf.arguments
            if leaf.head == "measured":
                if key not in latest:
                    raise ParameterError(f"{instruction}: {leaf} is used before it is measured")
                inputs[key] = latest[key]
            elif key not in self.free:
                raise ParameterError(f"{leaf}: unbound parameter with no default value.")
        return inputs

    def action(self, instruction: Instruction, values: Sequence[Any]) -> Grid | Affine | Homodyne:
        """What it does, with these values of its formulas."""
        parameters = filled(instruction.parameters, iter(values))
        key = instruction.name, instruction.dagger, instruction.tol, len(instruction.modes)
        full_key = key, hashable(parameters)
        if full_key not in self._actions:
            try:
                with Blame(instruction):
                    self._actions[full_key] = self._made(instruction, parameters)
            except NotStabiliserError as error:
                raise refusal(instruction, str(error)) from None
        return self._actions[full_key]

    def _made(self, instruction: Instruction, parameters: list[Any]) -> Grid | Affine | Homodyne:
        name, modes = instruction.name, len(instruction.modes)
        if name == "Source":
            source: Grid = parameters[0]
            return source
        if name in GRIDS:
            return GRIDS[name](*parameters)
        if name == "PauliNoise":
            return Paulis.of(modes, *parameters)
        if name == "MeasureHomodyne":
            angle = checks.real("phi", parameters[0])
            return Homodyne(np.array([math.cos(angle), math.sin(angle)]))
        if name in GAUSSIAN_STATES:
            state = PREPARATIONS[name](self.settings, modes, *parameters)
            return Affine(np.zeros((2 * modes, 2 * modes)), state.offset, state.noise)
        channel = channel_of(instruction, parameters, self.settings.unit)
        matrix = np.eye(2 * modes) if channel.matrix is None else channel.matrix
        shift = np.zeros(len(matrix)) if channel.shift is None else channel.shift
        noise = channel.noise_root()
        return Affine(matrix, shift, np.zeros((len(matrix), 0)) if noise is None else noise)


def hashable(value: Any) -> Any:
    """A key for parameters. An earlier result's state is known by its identity."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, list):
        return tuple(map(hashable, value))
    if isinstance(value, Members) or hasattr(value, "_as_input"):
        return type(value), id(value)
    return value if isinstance(value, int | float | str | None) else (type(value), repr(value))


def _check_kind(instruction: Instruction) -> None:
    name = instruction.name
    if name in _KNOWN:
        if instruction.select is not None:
            raise refusal(instruction, "outcomes are drawn and cannot be selected; filter them")
    elif name in STARTS:
        raise refusal(
            instruction, "a state that is not Gaussian must have one mode, and depend on no outcome"
        )
    elif name.startswith("Measure"):
        raise refusal(instruction, "only homodyne detection reads a lattice without mixing it")
    else:
        raise refusal(
            instruction,
            "it is not a Gaussian gate or channel that keeps the trace. Such a step may act only "
            "on one mode that has met no other mode and no outcome since it was prepared",
        )
