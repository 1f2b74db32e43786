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
from ..ops import Amplifier
from ._optics import Noise, ancilla, detect, lose, split, squeeze
from ._source import checked_source, make
from ._values import STATES, bin_parity, bin_remainder, db_to_r, lattice_step

_QUARTER = math.pi / 2
_R_OF_UNIT_GAIN = math.asinh(0.5)  # The squeezing inside Pgate(1) and CXgate(1).


def prepare(
    mode: Any,
    name: str = "0",
    epsilon: Any = 0.1,
    noise: Noise | None = None,
    *,
    source: Any = None,
) -> None:
    """A named GKP state, followed by the loss of its source.

    Args:
        mode: the register to prepare, such as ``q[0]``
        name: one of :data:`STATES`
        epsilon: the damping ``exp(-epsilon n)`` of the state; 0.1 is 10 dB
        noise: the optics, as a :class:`Noise`; None is ideal
        source: replaces ``epsilon``. A preparation, a ``Pool`` or a result's state, near a
            qunaught, "0" or "+". Gates take it to the named state, which cannot be "magic"

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "+", 0.1, gkp.Noise(0.99))
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> gkp.logical_fidelity(state, "+", 0) > 0.9
    True
    """
    checks.choice("name", name, list(STATES))
    if source is None:
        make(mode, name, epsilon, noise, None)
        return
    if name == "magic":
        raise ValueError("no Gaussian gate makes a magic state from a source. Prepare it directly")
    make(mode, "0" if name in ("0", "1") else "+", epsilon, noise, source)
    if name.endswith("i"):
        phase(mode, noise)
    if name[0] in "1-":
        pauli(mode, "X" if name == "1" else "Z")


def pauli(mode: Any, axis: str, when: Any = 1) -> None:
    """A logical Pauli gate: a shift by ``sqrt(pi hbar)`` in q for X, in p for Z, in both for Y.

    Args:
        mode: the register to act on
        axis: "X", "Y" or "Z"
        when: 1, 0, or a measured bit such as ``bin_parity(q[1].par)``

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "0")
    ...     gkp.pauli(q[0], "X")
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> gkp.logical_fidelity(state, "1", 0) > 0.9
    True
    """
    if checks.choice("axis", axis, ("X", "Y", "Z")) != "Z":
        ops.Xgate(when * lattice_step()) | mode
    if axis != "X":
        ops.Zgate(when * lattice_step()) | mode


def hadamard(mode: Any) -> None:
    """The Hadamard gate on the register ``mode``: the quarter turn ``(q, p) -> (-p, q)``.

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "0")
    ...     gkp.hadamard(q[0])
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> gkp.logical_fidelity(state, "+", 0) > 0.9
    True
    """
    ops.Rgate(_QUARTER) | mode


def phase(mode: Any, noise: Noise | None = None, when: Any = 1) -> None:
    """The phase gate S, which is the shear ``p -> p + q``: optically, a squeezer and a rotation.

    Args:
        mode: the register to act on
        noise: the optics, as a :class:`Noise`; None is ideal
        when: 1, 0, or a measured bit. The squeezer's loss is suffered either way

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "+")
    ...     gkp.phase(q[0])
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> gkp.logical_fidelity(state, "+i", 0) > 0.9
    True
    """
    if not isinstance(when, sympy.Basic):
        checks.flag("when", when)
    if noise is None:
        ops.Pgate(when) | mode
        return
    theta = math.atan(0.5)
    squeeze(mode, when * _R_OF_UNIT_GAIN, -_QUARTER - theta, noise)
    ops.Rgate(when * theta) | mode


def cx(control: Any, target: Any, noise: Noise | None = None) -> None:
    """The CX gate, which adds the control's q to the target's and takes its p from the control's.

    Optically, it is two squeezers between two lossy beam splitters.

    Args:
        control: the control's register
        target: the target's register
        noise: the optics, as a :class:`Noise`; None is ideal

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(2)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "1")
    ...     gkp.prepare(q[1], "0")
    ...     gkp.cx(q[0], q[1])
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> gkp.logical_fidelity(state, "1", 1) > 0.9
    True
    """
    if noise is None:
        ops.CXgate(1) | (control, target)
        return
    theta = -math.atan(2) / 2
    split(control, target, theta, noise)
    squeeze(control, -_R_OF_UNIT_GAIN, 0.0, noise)
    squeeze(target, _R_OF_UNIT_GAIN, 0.0, noise)
    split(control, target, theta + _QUARTER, noise)


def cz(first: Any, second: Any, noise: Noise | None = None) -> None:
    """The CZ gate, which adds each mode's q to the other's p: :func:`cx` between quarter turns.

    Args:
        first: one register
        second: the other
        noise: the optics, as a :class:`Noise`; None is ideal

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(2)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "1")
    ...     gkp.prepare(q[1], "+")
    ...     gkp.cz(q[0], q[1])
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> gkp.logical_fidelity(state, "-", 1) > 0.9
    True
    """
    if noise is None:
        ops.CZgate(1) | (first, second)
        return
    ops.Rgate(-_QUARTER) | second
    cx(first, second, noise)
    ops.Rgate(_QUARTER) | second


def cluster_teleport(mode: Any, target: Any, squeezing_db: Any, noise: Noise | None = None) -> None:
    """Teleport a state onto a new momentum-squeezed one, which applies a Hadamard gate.

    Args:
        mode: the register that holds the state. Its p is measured, and it is left in vacuum
        target: the register that receives the state; what it held is lost
        squeezing_db: of the new state, in dB below vacuum
        noise: the optics, as a :class:`Noise`; None is ideal

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(2)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "0")
    ...     gkp.cluster_teleport(q[0], q[1], 20)
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> gkp.logical_fidelity(state, "+", 1) > 0.9
    True
    """
    ops.Squeezed(-db_to_r(squeezing_db)) | target
    lose(noise, target)
    cz(mode, target, noise)
    ops.Xgate(-detect(mode, _QUARTER, noise)) | target


def t_gate(mode: Any, epsilon: Any = 0.1, noise: Noise | None = None) -> int:
    """The T gate: CZ with a magic state, a measurement of its p, and a conditional phase gate.

    Args:
        mode: the register to act on
        epsilon: the damping ``exp(-epsilon n)`` of the magic state; 0.1 is 10 dB
        noise: the optics, as a :class:`Noise`; None is ideal

    Returns:
        The ancilla's index, under which ``samples_dict`` holds its outcome.

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "+")
    ...     index = gkp.t_gate(q[0])
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> index, gkp.logical_fidelity(state, "magic", 0) > 0.9
    (1, True)
    """
    with ancilla() as magic:
        prepare(magic, "magic", epsilon, noise)
        hadamard(magic)
        cz(mode, magic, noise)
        phase(mode, noise, when=bin_parity(detect(magic, _QUARTER, noise)))
    return int(magic.ind)


def steane_correct(
    mode: Any, epsilon: Any = 0.1, noise: Noise | None = None, *, source: Any = None
) -> tuple[int, int]:
    """The paper's error correction: an ancilla learns the shift in q, and another that in p.

    Each is coupled by :func:`cx` and measured, and the mode is shifted back by the outcome's
    :func:`bin_remainder`. Shifts below ``sqrt(pi hbar) / 2`` are undone.

    Args:
        mode: the register to correct
        epsilon: the damping ``exp(-epsilon n)`` of both ancillas; 0.1 is 10 dB
        noise: the optics, as a :class:`Noise`; None is ideal
        source: replaces ``epsilon``; both ancillas are made from it, as in :func:`prepare`

    Returns:
        The indices under which ``samples_dict`` holds the outcomes for q and for p.

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "+i")
    ...     _ = sf.ops.Xgate(0.4) | q[0]
    ...     indices = gkp.steane_correct(q[0])
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> indices, gkp.logical_fidelity(state, "+i", 0) > 0.9
    ((1, 2), True)
    """
    source = checked_source(source)
    return correct_q(mode, epsilon, noise, source), correct_p(mode, epsilon, noise, source)


def correct_q(mode: Any, epsilon: Any, noise: Noise | None, source: Any) -> int:
    """The first half of :func:`steane_correct`; returns the ancilla's index."""
    with ancilla() as probe:
        prepare(probe, "+", epsilon, noise, source=source)
        cx(mode, probe, noise)
        ops.Xgate(-bin_remainder(detect(probe, 0.0, noise))) | mode
    return int(probe.ind)


def correct_p(mode: Any, epsilon: Any, noise: Noise | None, source: Any) -> int:
    """Its second half."""
    with ancilla() as probe:
        prepare(probe, "0", epsilon, noise, source=source)
        cx(probe, mode, noise)
        ops.Zgate(bin_remainder(detect(probe, _QUARTER, noise))) | mode
    return int(probe.ind)


def knill_correct(
    mode: Any, epsilon: Any = 0.1, noise: Noise | None = None, *, source: Any = None
) -> tuple[int, int]:
    """Error correction by teleportation through a GKP Bell pair; the result is back in ``mode``.

    Two qunaught states on a beam splitter make the pair, and another beam splitter joins one half
    with the data. The :func:`bin_parity` of ``sqrt(2)`` times each outcome picks a Pauli gate.

    Args:
        mode: the register to correct
        epsilon: the damping ``exp(-epsilon n)`` of both qunaught states; 0.1 is 10 dB
        noise: the optics, as a :class:`Noise`; None is ideal. No squeezer is needed
        source: replaces ``epsilon``; both qunaughts are made from it, as in :func:`prepare`

    Returns:
        The indices under which ``samples_dict`` holds the outcomes for q and for p.

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     gkp.prepare(q[0], "+i")
    ...     _ = sf.ops.LossChannel(0.97) | q[0]
    ...     indices = gkp.knill_correct(q[0])
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> indices, gkp.logical_fidelity(state, "+i", 0) > 0.9
    ((1, 2), True)
    """
    source = checked_source(source)
    with ancilla() as data, ancilla() as half:
        # This swap is bookkeeping, so it is lossless.
        ops.BSgate(_QUARTER, 0.0) | (mode, data)
        for member in (half, mode):
            make(member, "qunaught", epsilon, noise, source)
        split(half, mode, _QUARTER / 2, noise)
        split(data, half, _QUARTER / 2, noise)
        in_q, in_p = detect(data, 0.0, noise), detect(half, _QUARTER, noise)
        pauli(mode, "X", when=bin_parity(math.sqrt(2) * in_q))
        pauli(mode, "Z", when=bin_parity(math.sqrt(2) * in_p))
    return data.ind, half.ind


def amplify(mode: Any, gain: Any, noise: Noise | None = None) -> None:
    """Amplify a mode: its mean photon number n becomes ``gain (n + 1) - 1``.

    Optically, it is two-mode squeezing with an idler in vacuum.

    Args:
        mode: the register to act on
        gain: in power, at least 1
        noise: the optics, as a :class:`Noise`; None is ideal

    >>> import strawberryfields as sf
    >>> from sf_bosonic import gkp
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     gkp.amplify(q[0], 1.5, gkp.Noise())
    >>> state = sf.Engine("bosonic", backend_options={"seed": 1}).run(program).state
    >>> round(state.mean_photon(0)[0], 6)
    0.5
    """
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
