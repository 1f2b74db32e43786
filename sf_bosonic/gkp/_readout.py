"""Binned read-outs, exactly and without a grid.

Binning a quadrature measures a square wave of it. The wave's Fourier series is a sum of
displacement operators, whose means fall off like a Gaussian, so a few dozen values of the
characteristic function give the sum of error functions over all peaks and bins.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from ..core.readouts import fourier
from ..state import BosonicState, _by_either_method
from ..states.grid_states import qubit_amplitudes
from ._values import STATES

_FLOOR = 1e-18  # The coefficients' moduli add up to a few for each wave, so this is below rounding.
# The combination of (q, p) that is binned, and the sign of an even bin.
_BASES = {
    "Z": ((1, 0), 1),
    "X": ((0, 1), 1),
    "Y": ((1, -1), 1),
    "q-p": ((1, -1), 1),
    "q+p": ((1, 1), -1),
}
_PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def _kron(factors: list[Any]) -> Array:
    return np.asarray(reduce(np.kron, [np.eye(1), *factors]))


def _checked(state: object) -> BosonicState:
    if not isinstance(state, BosonicState):
        raise TypeError(f"state must be a BosonicState, not {type(state).__name__}")
    return state


@_by_either_method
def _square_waves(
    state: BosonicState, modes: Sequence[int], directions: Array, y_pairs: Sequence[list[int]] = ()
) -> float:
    """The mean of a product of square waves, one for each row of ``directions``.

    ``y_pairs`` holds the indices of each pair of waves in q and p of one mode. Those anticommute,
    and their product is taken as ``Y = i X Z``.
    """
    view = state._view(modes).mapped(directions * math.sqrt(math.pi / 2))
    harmonics = fourier.odd_harmonics(view)
    coefficients = (2 / math.pi) * np.where(np.abs(harmonics) % 4 == 1, 1, -1) / np.abs(harmonics)
    coefficients = coefficients.prod(axis=1)
    for pair in y_pairs:
        coefficients *= np.where(harmonics[:, pair].prod(axis=1) % 4 == 1, -1, 1)
    return 2 * float((coefficients @ fourier.characteristic(view, harmonics, _FLOOR)).real)


def _binned(state: BosonicState, modes: Sequence[int], bases: Sequence[str]) -> float:
    chosen = [_BASES[checks.choice("basis", basis, list(_BASES))] for basis in bases]
    directions = np.zeros((len(modes), 2 * len(modes)))
    for row, (direction, _) in enumerate(chosen):
        directions[row, 2 * row : 2 * row + 2] = direction
    sign = math.prod(sign for _, sign in chosen)
    return sign * _square_waves(_checked(state), modes, directions)


def pauli_probabilities(
    state: BosonicState, mode: int = 0, basis: str = "Z"
) -> tuple[float, float]:
    """The probabilities of reading 0 and 1 by binning a homodyne outcome.

    The outcome is rounded to a multiple of ``sqrt(pi hbar)``. An even multiple reads 0, except in
    the basis "q+p", where an odd one does.

    Args:
        state: the state
        mode: the mode to read
        basis: "Z" bins q and "X" bins p; Y is either "q-p" (also called "Y") or "q+p"

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.GKP(epsilon=0.1) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> [round(chance, 3) for chance in pauli_probabilities(state, 0, "X")]
    [0.5, 0.5]
    """
    zero = min(max((1 + _binned(state, [mode], [basis])) / 2, 0.0), 1.0)
    return zero, 1 - zero


def joint_probabilities(
    state: BosonicState, modes: Sequence[int] = (0, 1), bases: Sequence[str] = "ZZ"
) -> Array:
    """The probability of each string of bits, with an axis of length 2 for each of ``modes``.

    Args:
        state: the state
        modes: the modes to read
        bases: one for each mode, as in :func:`pauli_probabilities`

    >>> import strawberryfields as sf
    >>> program = sf.Program(2)
    >>> with program.context as q:
    ...     _ = sf.ops.GKP([math.pi / 2, 0], epsilon=0.05) | q[0]
    ...     _ = sf.ops.GKP(epsilon=0.05) | q[1]
    ...     _ = sf.ops.CXgate(1) | (q[0], q[1])
    >>> joint_probabilities(sf.Engine("bosonic").run(program).state).round(3).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    if len(bases) != len(modes):
        raise ValueError(f"there must be one basis for each of the modes {modes}, not {bases!r}")
    _checked(state)._positions(modes)
    means = np.ones([2] * len(modes))
    for used in product((0, 1), repeat=len(modes)):
        chosen = [place for place, bit in enumerate(used) if bit]
        if chosen:
            means[used] = _binned(state, [modes[i] for i in chosen], [bases[i] for i in chosen])
    walsh = _kron([np.array([[1, 1], [1, -1]]) / 2] * len(modes))
    return np.maximum(walsh @ means.ravel(), 0).reshape(means.shape)


def logical_density_matrix(state: BosonicState, modes: int | Sequence[int] = 0) -> Array:
    """The qubits that an ideal decoder extracts from ``modes``; always a valid density matrix.

    X and Z are the binned read-outs. They anticommute exactly, and Y is ``i X Z``. For n
    modes the result is the sum of ``<P> P / 2^n`` over all products P of these.

    Args:
        state: the state
        modes: one mode or several

    Returns:
        An array of shape ``(2^n, 2^n)``, in which the first of ``modes`` is the leading bit.

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.GKP(epsilon=0.1) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> abs(logical_density_matrix(state)).round(3).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """
    chosen = _checked(state)._positions(modes)
    rho = np.zeros((2 ** len(chosen),) * 2, complex)
    for letters in product("IXYZ", repeat=len(chosen)):
        active = [
            (mode, letter) for mode, letter in zip(chosen, letters, strict=True) if letter != "I"
        ]
        axes: list[int] = []
        y_pairs = []
        for place, (_, letter) in enumerate(active):
            if letter == "Y":
                y_pairs.append([len(axes), len(axes) + 1])
            axes += [2 * place + axis for axis in {"Z": [0], "X": [1], "Y": [0, 1]}[letter]]
        mean = 1.0
        if active:
            directions = np.eye(2 * len(active))[axes]
            mean = _square_waves(state, [mode for mode, _ in active], directions, y_pairs)
        rho += mean * _kron([_PAULIS[letter] for letter in letters])
    return np.asarray(rho / len(rho))


def logical_fidelity(state: BosonicState, target: Any, modes: int | Sequence[int] = 0) -> float:
    """``<target| rho |target>``, where rho is the :func:`logical_density_matrix`.

    Args:
        state: the state
        target: a name such as "0" or "+", or a ket of ``2^n`` amplitudes, which is normalised here
        modes: one mode, or n of them

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.GKP(epsilon=0.1) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> round(logical_fidelity(state, "0"), 3), round(logical_fidelity(state, [1, 1]), 3)
    (1.0, 0.5)
    """
    rho = logical_density_matrix(state, modes)
    if isinstance(target, str):
        target = qubit_amplitudes(*STATES[checks.choice("target", target, list(STATES))])
    ket = checks.array("target", target, [len(rho)])
    if not ket.any():
        raise ValueError("target must not be all zero")
    return float((np.vdot(ket, rho @ ket) / np.vdot(ket, ket)).real)


def stabiliser_frequency(levels: int, hbar: float) -> float:
    """The k of the stabilisers ``exp(i k q)`` and ``exp(i k p)`` of a square code."""
    return math.sqrt(2 * math.pi * checks.integer("levels", levels, 1) / hbar)


def peak_variances(means: Array, levels: int) -> Array:
    """In units of vacuum's, the variances of peaks whose stabilisers have these ``means``."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.abs(np.log(np.minimum(np.abs(means), 1))) * 2 / (math.pi * levels))


def stabilisers(state: BosonicState, mode: int = 0, levels: int = 2) -> tuple[complex, complex]:
    """The means of ``exp(i k q)`` and of ``exp(i k p)``, with ``k = sqrt(2 pi levels / hbar)``.

    Both are 1 for an ideal state of the square code.

    Args:
        state: the state
        mode: the mode to read
        levels: the dimension of the code: 2 for a qubit, 1 for a qunaught state

    >>> import strawberryfields as sf
    >>> vacuum = sf.Engine("bosonic").run(sf.Program(1)).state
    >>> [round(mean.real, 4) for mean in stabilisers(vacuum, 0, levels=1)]  # exp(-pi / 2)
    [0.2079, 0.2079]
    """
    frequency = stabiliser_frequency(levels, _checked(state).hbar)
    in_q, in_p = state.characteristic(mode, frequency * np.eye(2))
    return complex(in_q), complex(in_p)


def effective_squeezing(state: BosonicState, mode: int = 0, levels: int = 2) -> tuple[float, float]:
    """In q and in p, the squeezing in dB of peaks that would give the same stabiliser means.

    For a mean S from :func:`stabilisers` that is ``-10 log10(-2 log|S| / (pi levels))``, so vacuum
    has 0 dB at any ``sf.hbar``.

    Args:
        state: the state
        mode: the mode to read
        levels: the dimension of the code: 2 for a qubit, 1 for a qunaught state

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.GKP(epsilon=0.1) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> [round(db, 1) for db in effective_squeezing(state)]
    [10.0, 10.0]
    """
    variances = peak_variances(np.array(stabilisers(state, mode, levels)), levels)
    with np.errstate(divide="ignore"):
        in_q, in_p = -10 * np.log10(variances)
    return float(in_q), float(in_p)
