"""Gates, channels and changes to the register: the steps that treat all shots alike.

Each Gaussian operation is described once, as a function from its parameters to a ``Channel``. The
engine applies that channel, ``gkp.sample`` samples it, and ``design`` differentiates it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from ..core.basics.linalg import square_root
from ..core.model import channels
from ..core.model.channels import MAX_SQUEEZING, Channel
from ..core.model.circuit import Circuit
from ..core.model.view import View
from ..core.run import maps
from . import conventions
from .instructions import Instruction
from .settings import Settings


@dataclass(frozen=True, slots=True)
class Parameter:
    """A real parameter x of a channel.

    Attributes:
        name: as error messages give it
        kind: the entries of X, d and Y are constants plus multiples of cos x and sin x for an
            "angle", of cosh x and sinh x for a "squeezing", of x if "linear", and of x and its
            root for a "gain". ``design`` takes exact derivatives from that
        low, high: its range, by default that of ``checks.real``
    """

    name: str
    kind: Literal["angle", "squeezing", "linear", "gain"]
    low: float = -1e100
    high: float = 1e100


@dataclass(frozen=True, slots=True)
class Family:
    """The channels ``build(unit, *numbers)``, unchecked, where vacuum has the width ``unit``."""

    build: Callable[..., Channel]
    parameters: tuple[Parameter, ...]


def _gate(matrix: Callable[..., Array], *parameters: Parameter) -> Family:
    return Family(lambda _, *numbers: Channel(matrix(*numbers)), parameters)


def _d_gate(_: float, r: Any, phi: Any) -> Channel:
    return Channel(None, np.array((2 * r * np.cos(phi), 2 * r * np.sin(phi)), float))


def _x_gate(unit: float, x: Any) -> Channel:
    return Channel(None, np.array((x / unit, 0 * x), float))


def _z_gate(unit: float, p: Any) -> Channel:
    return Channel(None, np.array((0 * p, p / unit), float))


def _loss(_: float, transmission: float, nbar: float = 0.0) -> Channel:
    return channels.phase_insensitive(transmission, (1 - transmission) * (2 * nbar + 1))


def _amplifier(_: float, gain: float, nbar: float) -> Channel:
    return channels.phase_insensitive(gain, (gain - 1) * (2 * nbar + 1))


_THETA, _PHI = Parameter("theta", "angle"), Parameter("phi", "angle")
_PHASES = Parameter("phi_in", "angle"), Parameter("phi_ex", "angle")
_R, _S = Parameter("r", "squeezing", -MAX_SQUEEZING, MAX_SQUEEZING), Parameter("s", "linear")
_T, _NBAR = Parameter("the transmissivity T", "gain", 0, 1), Parameter("nbar", "linear", 0)

# These alone take a value for each shot, so feed-forward by them keeps the shots in one circuit.
DISPLACEMENTS = {
    "Dgate": Family(_d_gate, (Parameter("r", "linear"), _PHI)),
    "Xgate": Family(_x_gate, (Parameter("x", "linear"),)),
    "Zgate": Family(_z_gate, (Parameter("p", "linear"),)),
}
FAMILIES = {
    **DISPLACEMENTS,
    "Rgate": _gate(channels.rotation, _THETA),
    "Fouriergate": _gate(channels.rotation, _THETA),
    "Sgate": _gate(channels.squeezing, _R, _PHI),
    "Pgate": _gate(channels.shear, _S),
    "BSgate": _gate(channels.beamsplitter, _THETA, _PHI),
    "S2gate": _gate(channels.two_mode_squeezing, _R, _PHI),
    "CXgate": _gate(channels.controlled_x, _S),
    "CZgate": _gate(channels.controlled_z, _S),
    "MZgate": _gate(channels.mach_zehnder, *_PHASES),
    "sMZgate": _gate(channels.symmetric_mach_zehnder, *_PHASES),
    "LossChannel": Family(_loss, (_T,)),
    "ThermalLossChannel": Family(_loss, (_T, _NBAR)),
    "Amplifier": Family(_amplifier, (Parameter("gain", "gain", 1), _NBAR)),
}


def _interferometer(instruction: Instruction, _: float, U: Any) -> Channel:
    unitary = checks.array("U", U, [len(instruction.modes)] * 2)
    return Channel(channels.interferometer(unitary, instruction.tol))


def _gaussian_transform(instruction: Instruction, _: float, S: Any) -> Channel:
    return Channel(channels.check_symplectic(conventions.matrix("S", S, len(instruction.modes))))


def _g_gate(instruction: Instruction, unit: float, S: Any, d: Any) -> Channel:
    shift = conventions.vector("d", d, len(instruction.modes)) / unit
    return Channel(_gaussian_transform(instruction, unit, S).matrix, shift)


def _passive_channel(instruction: Instruction, _: float, T: Any) -> Channel:
    matrix = channels.passive(checks.array("T", T, [len(instruction.modes)] * 2))
    return channels.general(matrix, np.eye(len(matrix)) - matrix @ matrix.T)


def _gaussian_channel(instruction: Instruction, unit: float, X: Any, Y: Any, d: Any) -> Channel:
    modes = len(instruction.modes)
    noise = checks.symmetric("Y", conventions.matrix("Y", Y, modes), 2 * modes)
    shift = conventions.vector("d", d, modes) / unit
    return channels.general(conventions.matrix("X", X, modes), noise / unit**2, shift)


def _random_displacement(instruction: Instruction, unit: float, variance: Any) -> Channel:
    identity = np.eye(2 * len(instruction.modes))
    if np.ndim(variance) == 0:
        variance = checks.real("variance", variance, 0) * identity
    return _gaussian_channel(instruction, unit, identity, variance, None)


def _ms_gate(_: Instruction, unit: float, *parameters: Any) -> Channel:
    r, phi, r_anc, eta_anc, avg = parameters
    squeeze = conventions.squeezing("r", r), checks.real("phi", phi)
    ancilla = conventions.squeezing("r_anc", r_anc), checks.positive("eta_anc", eta_anc, 1)
    return channels.measurement_based_squeezer(squeeze, ancilla, not checks.flag("avg", avg))


# These check their own arguments, and ``design`` takes finite differences of their matrices.
_OTHER_CHANNELS: dict[str, Callable[..., Channel]] = {
    "Interferometer": _interferometer,
    "GaussianTransform": _gaussian_transform,
    "Ggate": _g_gate,
    "PassiveChannel": _passive_channel,
    "GaussianChannel": _gaussian_channel,
    "RandomDisplacement": _random_displacement,
    "MSgate": _ms_gate,
}
CHANNELS = frozenset({*FAMILIES, *_OTHER_CHANNELS})


def channel_of(
    instruction: Instruction, parameters: Sequence[Any], unit: float, shots: int = 1
) -> Channel:
    """The channel of an operation in ``CHANNELS``, for these values of its ``parameters``."""
    name = instruction.name
    if name in FAMILIES:
        family, numbers = FAMILIES[name], list(parameters)
        for place, each in enumerate(family.parameters):
            value = numbers[place]
            if type(value) is float and each.low <= value <= each.high:
                continue
            is_by_shot = shots > 1 and isinstance(value, np.ndarray) and value.shape == (shots,)
            if is_by_shot and name in DISPLACEMENTS:
                numbers[place] = checks.real_array(each.name, value)
            else:
                numbers[place] = checks.real(each.name, value, each.low, each.high)
        channel = family.build(unit, *numbers)
    else:
        channel = _OTHER_CHANNELS[name](instruction, unit, *parameters)
    return channel.inverse() if instruction.dagger else channel


def _gaussian(
    circuit: Circuit, instruction: Instruction, settings: Settings, *parameters: Any
) -> None:
    channel = channel_of(instruction, parameters, settings.unit, circuit.shots)
    channel.apply(circuit, instruction.modes)


def strength(instruction: Instruction, value: Any, unit: float) -> float:
    """The one parameter of a non-Gaussian gate or map, with hbar = 2 and the sign of its action."""
    name = instruction.name
    if name in ("AddPhoton", "SubtractPhoton"):
        return checks.integer("n", value) * (1 if name == "AddPhoton" else -1)
    if name in ("FockDamping", "Dephasing"):
        return checks.real("epsilon" if name == "FockDamping" else "variance", value, 0)
    number = checks.real("gamma", value) * unit if name == "Vgate" else checks.real("kappa", value)
    return -number if instruction.dagger else number


def _fock_damping(circuit: Circuit, instruction: Instruction, _: Settings, epsilon: Any) -> None:
    circuit.rows(instruction.modes)
    maps.fock_damping(circuit, instruction.modes[0], strength(instruction, epsilon, 1), instruction)


def choi_state(instruction: Instruction, settings: Settings, cov: Any, mean: Any) -> View:
    modes = 2 * len(instruction.modes)
    noise = square_root(conventions.covariance("cov", cov, modes, settings.unit))
    centre = conventions.vector("mean", mean, modes) / settings.unit
    return View.gaussian(centre, noise, settings.limits)


def _choi_map(circuit: Circuit, instruction: Instruction, settings: Settings, *given: Any) -> None:
    choi = choi_state(instruction, settings, *given)
    maps.choi_map(circuit, instruction.modes, choi, instruction)


def _new(circuit: Circuit, instruction: Instruction, _: Settings) -> None:
    circuit.add_modes(instruction.modes)


def _delete(circuit: Circuit, instruction: Instruction, _: Settings) -> None:
    circuit.rows(instruction.modes)
    circuit.keep_modes([mode for mode in circuit.modes if mode not in instruction.modes])


GATES: dict[str, Callable[..., None]] = {
    # MSgate may have an outcome, so the engine takes it among the measurements.
    **dict.fromkeys(CHANNELS - {"MSgate"}, _gaussian),
    "FockDamping": _fock_damping,
    "ChoiMap": _choi_map,
    "_New_modes": _new,
    "_Delete": _delete,
}
