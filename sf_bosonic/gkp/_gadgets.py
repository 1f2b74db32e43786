"""Circuit pieces for use inside a program's context.

With ``noise=None`` each is ideal. With a :class:`Noise` it is built from the paper's optical parts.
Pieces that need ancillas make and delete them, and return their indices in ``samples_dict``.
"""

from __future__ import annotations

import math
from typing import Any

import sympy
from strawberryfields import ops

from ..core.basics import checks
from ..ops import Amplifier, Qunaught
from ._optics import Noise, ancilla, detect, lose, split, squeeze
from ._values import bin_parity, bin_remainder, db_to_r, lattice_step, state

_QUARTER = math.pi / 2
_R_OF_UNIT_GAIN = math.asinh(0.5)


def prepare(mode: Any, name: str = "0", epsilon: Any = 0.1, noise: Noise | None = None) -> None:
    """A named GKP state, followed by the loss of its source."""
    state(name, epsilon) | mode
    lose(noise, mode)


def pauli(mode: Any, axis: str, when: Any = 1) -> None:
    """The gate "X", "Y" or "Z". ``when`` is 1, 0, or a measured bit such as :func:`bin_parity`."""
    if checks.choice("axis", axis, ("X", "Y", "Z")) != "Z":
        ops.Xgate(when * lattice_step()) | mode
    if axis != "X":
        ops.Zgate(when * lattice_step()) | mode


def hadamard(mode: Any) -> None:
    """A quarter turn in phase space."""
    ops.Rgate(_QUARTER) | mode


def phase(mode: Any, noise: Noise | None = None, when: Any = 1) -> None:
    """The phase gate: optically, a squeezer and a rotation. ``when`` is as for :func:`pauli`."""
    if not isinstance(when, sympy.Basic):
        checks.flag("when", when)
    if noise is None:
        ops.Pgate(when) | mode
        return
    theta = math.atan(0.5)
    squeeze(mode, when * _R_OF_UNIT_GAIN, -_QUARTER - theta, noise)
    ops.Rgate(when * theta) | mode


def cx(control: Any, target: Any, noise: Noise | None = None) -> None:
    """The CX gate: optically, two squeezers between two beam splitters."""
    if noise is None:
        ops.CXgate(1) | (control, target)
        return
    theta = -math.atan(2) / 2
    split(control, target, theta, noise)
    squeeze(control, -_R_OF_UNIT_GAIN, 0.0, noise)
    squeeze(target, _R_OF_UNIT_GAIN, 0.0, noise)
    split(control, target, theta + _QUARTER, noise)


def cz(first: Any, second: Any, noise: Noise | None = None) -> None:
    """The CZ gate: :func:`cx` between quarter turns."""
    if noise is None:
        ops.CZgate(1) | (first, second)
        return
    ops.Rgate(-_QUARTER) | second
    cx(first, second, noise)
    ops.Rgate(_QUARTER) | second


def cluster_teleport(mode: Any, target: Any, squeezing_db: Any, noise: Noise | None = None) -> None:
    """Teleport ``mode`` onto a new momentum-squeezed state on ``target``, with a Hadamard gate."""
    ops.Squeezed(-db_to_r(squeezing_db)) | target
    lose(noise, target)
    cz(mode, target, noise)
    ops.Xgate(-detect(mode, _QUARTER, noise)) | target


def t_gate(mode: Any, epsilon: Any = 0.1, noise: Noise | None = None) -> int:
    """The T gate, teleported from a magic state with damping ``epsilon``."""
    with ancilla() as magic:
        prepare(magic, "magic", epsilon, noise)
        hadamard(magic)
        cz(mode, magic, noise)
        phase(mode, noise, when=bin_parity(detect(magic, _QUARTER, noise)))
    return int(magic.ind)


def steane_correct(mode: Any, epsilon: Any = 0.1, noise: Noise | None = None) -> tuple[int, int]:
    """The paper's error correction: an ancilla learns the shift in q, and another that in p."""
    with ancilla() as first:
        prepare(first, "+", epsilon, noise)
        cx(mode, first, noise)
        ops.Xgate(-bin_remainder(detect(first, 0.0, noise))) | mode
    with ancilla() as second:
        prepare(second, "0", epsilon, noise)
        cx(second, mode, noise)
        ops.Zgate(bin_remainder(detect(second, _QUARTER, noise))) | mode
    return first.ind, second.ind


def knill_correct(mode: Any, epsilon: Any = 0.1, noise: Noise | None = None) -> tuple[int, int]:
    """Error correction by teleportation through a GKP Bell pair; the result is back in ``mode``."""
    with ancilla() as data, ancilla() as half:
        # This swap is bookkeeping, so it is lossless.
        ops.BSgate(_QUARTER, 0.0) | (mode, data)
        for member in (half, mode):
            Qunaught(epsilon) | member
            lose(noise, member)
        split(half, mode, _QUARTER / 2, noise)
        split(data, half, _QUARTER / 2, noise)
        in_q, in_p = detect(data, 0.0, noise), detect(half, _QUARTER, noise)
        pauli(mode, "X", when=bin_parity(math.sqrt(2) * in_q))
        pauli(mode, "Z", when=bin_parity(math.sqrt(2) * in_p))
    return data.ind, half.ind


def amplify(mode: Any, gain: Any, noise: Noise | None = None) -> None:
    """Amplify power by ``gain``: optically, two-mode squeezing with an idler in vacuum."""
    if noise is None:
        Amplifier(gain) | mode
        return
    is_symbolic = isinstance(gain, sympy.Basic)
    r = sympy.acosh(gain**0.5) if is_symbolic else math.acosh(checks.real("gain", gain, 1) ** 0.5)
    with ancilla() as idler:
        split(mode, idler, _QUARTER / 2, noise)
        squeeze(mode, r, 0.0, noise)
        squeeze(idler, -r, 0.0, noise)
        split(mode, idler, -_QUARTER / 2, noise)
