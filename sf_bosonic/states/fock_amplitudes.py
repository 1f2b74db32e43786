"""Cat, comb and GKP states as amplitudes in the Fock basis, for the dense method.

A GKP state is ``exp(-epsilon n)`` on a comb of position eigenstates, so its amplitudes are damped
sums of Hermite functions at the teeth (the paper's "Finite-Energy GKP States").
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.linalg import EPSILON
from ..core.dense.frames import Frame, gaussian_ket
from ..core.dense.state import DenseState
from ..core.dense.tensors import NOUN, Inaccuracy, Tensor
from ..core.model import channels
from ..core.polynomial import positions

_PAST_THE_TOLERANCE = 6.0  # Amplitudes are formed until they are exp(-6) of it.
_WORK_PER_LEVEL = 5_000  # Of a recurrence in the interpreter.


def _summed(kets: Array, coefficients: Array, limits: Limits) -> DenseState:
    """``kets @ coefficients``, normalised. The levels go on past the last row, more faintly."""
    state = DenseState([0], limits)
    ket = kets @ state.disturbed(coefficients + 0j)
    top = float(np.abs(ket).max())
    ket, sizes = ket / top, np.abs(kets) @ np.abs(coefficients) / top
    norm = float(np.linalg.norm(ket))
    rounding = EPSILON * math.sqrt(len(ket)) * float(np.linalg.norm(sizes)) / norm
    error = Inaccuracy(max(float(sizes[-2:].sum()) / norm, 1e-152), rounding)
    state.put(Tensor((0,), ket[:, None] / norm, error).trimmed(limits))
    return state


def _gaussian_kets(frames: Sequence[Frame], limits: Limits, spare: int = 0) -> Array:
    size = max(frame.levels_after(1, limits) for frame in frames) + spare
    limits.reserve(size * len(frames), 500, NOUN)
    return np.column_stack([gaussian_ket(frame, math.ceil(size)) for frame in frames])


def filtered_coherent(alpha: complex, factors: Sequence[complex], limits: Limits) -> DenseState:
    """A coherent state whose level n is multiplied by ``factors[n mod len]``, as in a cat."""
    kets = _gaussian_kets([Frame(alpha=alpha)], limits, 2 * len(factors))
    return _summed(kets * np.resize(factors, (len(kets), 1)), np.ones(1), limits)


def superposition(amplitudes: Array, alphas: Array, zetas: Array, limits: Limits) -> DenseState:
    """``sum_j amplitudes[j] D(alphas[j]) S(zetas[j]) |0>``."""
    frames = [
        Frame.squeezing(abs(zeta), float(np.angle(zeta)))._replace(alpha=complex(alpha))
        for alpha, zeta in zip(alphas, zetas, strict=True)
    ]
    return _summed(_gaussian_kets(frames, limits), amplitudes, limits)


def grid_state(amplitudes: Array, epsilon: float, lattice: Array, limits: Limits) -> DenseState:
    # The damping commutes with rotations, so only a stretch and a shear act on the ideal comb.
    angle = math.atan2(-lattice[0, 1], lattice[1, 1])
    (stretch, _), (shear, _) = channels.rotation(-angle) @ lattice
    size = math.ceil((_PAST_THE_TOLERANCE - math.log(limits.tolerance)) / epsilon)
    size += 2 * len(amplitudes)
    step = stretch * math.sqrt(4 * math.pi / len(amplitudes))
    reach = math.ceil((positions.reach(size) + positions.reach(1)) / step) + len(amplitudes)
    limits.reserve(size * (2 * reach + 1), 32, NOUN)
    limits.reserve_work(size, _WORK_PER_LEVEL)
    teeth = np.arange(-reach, reach + 1)
    chirp = np.exp(0.25j * shear / stretch * (step * teeth) ** 2)
    kets = positions.table(step * teeth, size) * np.exp(-epsilon * np.arange(size))[:, None]
    state = _summed(kets, amplitudes[teeth % len(amplitudes)] * chirp, limits)
    state.gaussian([0], channels.rotation(angle))
    return state
