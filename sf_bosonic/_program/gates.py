"""Gates, channels and changes to the register: the steps that treat all shots alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from ..core.basics.linalg import square_root
from ..core.model import channels
from ..core.model.circuit import Circuit
from ..core.model.view import View
from ..core.run import maps
from . import conventions
from .instructions import Instruction
from .settings import Settings

Step = Callable[..., None]


def _gate(matrix: Callable[..., Array], *names: str) -> Step:
    """The step for a gate whose matrix is a function of real parameters with these names."""

    def apply(circuit: Circuit, instruction: Instruction, _: Settings, *parameters: Any) -> None:
        values = [
            (conventions.squeezing if name == "r" else checks.real)(name, value)
            for name, value in zip(names, parameters, strict=True)
        ]
        _transform(circuit, instruction, matrix(*values))

    return apply


def _transform(circuit: Circuit, instruction: Instruction, matrix: Array) -> None:
    rows = circuit.rows(instruction.modes)
    circuit.transform(rows, channels.inverse(matrix) if instruction.dagger else matrix)


def _reals(name: str, value: Any, shots: int) -> Any:
    """One real number, or one for each shot."""
    if isinstance(value, np.ndarray) and value.shape == (shots,) and shots > 1:
        return checks.real_array(name, value)
    return checks.real(name, value)


def _displace(circuit: Circuit, instruction: Instruction, q: Any, p: Any) -> None:
    shift = np.array([q, p], float)
    circuit.displace(circuit.rows(instruction.modes), -shift if instruction.dagger else shift)


def _d_gate(circuit: Circuit, instruction: Instruction, _: Settings, r: Any, phi: Any) -> None:
    r, phi = _reals("r", r, circuit.shots), _reals("phi", phi, circuit.shots)
    _displace(circuit, instruction, 2 * r * np.cos(phi), 2 * r * np.sin(phi))


def _x_gate(circuit: Circuit, instruction: Instruction, settings: Settings, x: Any) -> None:
    shift = _reals("x", x, circuit.shots) / settings.unit
    _displace(circuit, instruction, shift, 0 * shift)


def _z_gate(circuit: Circuit, instruction: Instruction, settings: Settings, p: Any) -> None:
    shift = _reals("p", p, circuit.shots) / settings.unit
    _displace(circuit, instruction, 0 * shift, shift)


def _interferometer(circuit: Circuit, instruction: Instruction, _: Settings, U: Any) -> None:
    unitary = checks.array("U", U, [len(instruction.modes)] * 2)
    _transform(circuit, instruction, channels.interferometer(unitary, instruction.tol))


def _gaussian_transform(circuit: Circuit, instruction: Instruction, _: Settings, S: Any) -> None:
    matrix = conventions.matrix("S", S, len(instruction.modes))
    _transform(circuit, instruction, channels.check_symplectic(matrix))


def _g_gate(circuit: Circuit, instruction: Instruction, settings: Settings, S: Any, d: Any) -> None:
    rows = circuit.rows(instruction.modes)
    shift = conventions.vector("d", d, len(instruction.modes)) / settings.unit
    if instruction.dagger:
        circuit.displace(rows, -shift)
    _gaussian_transform(circuit, instruction, settings, S)
    if not instruction.dagger:
        circuit.displace(rows, shift)


def _loss(circuit: Circuit, instruction: Instruction, _: Settings, T: Any, nbar: Any = 0.0) -> None:
    transmission = checks.real("the transmissivity T", T, 0, 1)
    variance = (1 - transmission) * (2 * checks.real("nbar", nbar, 0) + 1)
    channels.phase_insensitive(circuit, instruction.modes[0], transmission, variance)


def _amplifier(
    circuit: Circuit, instruction: Instruction, _: Settings, gain: Any, nbar: Any
) -> None:
    power = checks.real("gain", gain, 1)
    variance = (power - 1) * (2 * checks.real("nbar", nbar, 0) + 1)
    channels.phase_insensitive(circuit, instruction.modes[0], power, variance)


def _passive_channel(circuit: Circuit, instruction: Instruction, _: Settings, T: Any) -> None:
    matrix = channels.passive(checks.array("T", T, [len(instruction.modes)] * 2))
    channels.general(circuit, instruction.modes, matrix, np.eye(len(matrix)) - matrix @ matrix.T)


def _gaussian_channel(
    circuit: Circuit, instruction: Instruction, settings: Settings, X: Any, Y: Any, d: Any
) -> None:
    modes = instruction.modes
    noise = checks.symmetric("Y", conventions.matrix("Y", Y, len(modes)), 2 * len(modes))
    shift = conventions.vector("d", d, len(modes)) / settings.unit
    channels.general(
        circuit, modes, conventions.matrix("X", X, len(modes)), noise / settings.unit**2
    )
    circuit.displace(circuit.rows(modes), shift)


def _random_displacement(
    circuit: Circuit, instruction: Instruction, settings: Settings, variance: Any
) -> None:
    identity = np.eye(2 * len(instruction.modes))
    if np.ndim(variance) == 0:
        variance = checks.real("variance", variance, 0) * identity
    _gaussian_channel(circuit, instruction, settings, identity, variance, None)


def _fock_damping(circuit: Circuit, instruction: Instruction, _: Settings, epsilon: Any) -> None:
    circuit.rows(instruction.modes)
    maps.fock_damping(
        circuit, instruction.modes[0], checks.real("epsilon", epsilon, 0), instruction
    )


def _choi_map(
    circuit: Circuit, instruction: Instruction, settings: Settings, cov: Any, mean: Any
) -> None:
    modes = 2 * len(instruction.modes)
    noise = square_root(conventions.covariance("cov", cov, modes, settings.unit))
    choi = View.gaussian(
        conventions.vector("mean", mean, modes) / settings.unit, noise, settings.limits
    )
    maps.choi_map(circuit, instruction.modes, choi, instruction)


def _new(circuit: Circuit, instruction: Instruction, _: Settings) -> None:
    circuit.add_modes(instruction.modes)


def _delete(circuit: Circuit, instruction: Instruction, _: Settings) -> None:
    circuit.rows(instruction.modes)
    circuit.keep_modes([mode for mode in circuit.modes if mode not in instruction.modes])


DISPLACEMENTS: dict[str, Step] = {"Dgate": _d_gate, "Xgate": _x_gate, "Zgate": _z_gate}
GATES: dict[str, Step] = {
    **DISPLACEMENTS,
    "Rgate": _gate(channels.rotation, "theta"),
    "Fouriergate": _gate(channels.rotation, "theta"),
    "Sgate": _gate(channels.squeezing, "r", "phi"),
    "Pgate": _gate(channels.shear, "s"),
    "BSgate": _gate(channels.beamsplitter, "theta", "phi"),
    "S2gate": _gate(channels.two_mode_squeezing, "r", "phi"),
    "CXgate": _gate(channels.controlled_x, "s"),
    "CZgate": _gate(channels.controlled_z, "s"),
    "MZgate": _gate(channels.mach_zehnder, "phi_in", "phi_ex"),
    "sMZgate": _gate(channels.symmetric_mach_zehnder, "phi_in", "phi_ex"),
    "Interferometer": _interferometer,
    "GaussianTransform": _gaussian_transform,
    "Ggate": _g_gate,
    "LossChannel": _loss,
    "ThermalLossChannel": _loss,
    "Amplifier": _amplifier,
    "PassiveChannel": _passive_channel,
    "GaussianChannel": _gaussian_channel,
    "RandomDisplacement": _random_displacement,
    "FockDamping": _fock_damping,
    "ChoiMap": _choi_map,
    "_New_modes": _new,
    "_Delete": _delete,
}
