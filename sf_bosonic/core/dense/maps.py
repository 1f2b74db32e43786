"""Steps that keep only a part of a dense state, ``rho -> K rho K^+ / p``, and magnify its errors.

A wrong ket of norm d leaves one of norm at most ``d |K| / sqrt(p)``. If K is unbounded, as a ladder
operator is, its norm is taken over the levels that the state has reached.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..basics.errors import ImpossibleOutcomeError
from ..basics.linalg import EPSILON
from ..polynomial.kraus import images
from .state import DenseState
from .tensors import BYTES_EACH, NOUN, Tensor, reserve_products

MARGIN = 10  # What was cut off lay within about this many levels of the cutoff.
_SMALLEST_NORM = 1e-280  # Amplitudes below this have begun to underflow.


def keep(state: DenseState, tensor: Tensor, strength: float, typical: float = 0.0) -> float:
    """Normalise ``tensor``, which an operator of norm ``strength`` has left; return ``log p``.

    A sampled outcome magnifies nothing on average. It counts by how much less likely it is than
    the ``typical`` probability.
    """
    norm = tensor.norm
    if not norm > _SMALLEST_NORM:
        hidden = ", or one that the error of a saved or given state hides" * bool(
            tensor.error.lasting
        )
        error = ImpossibleOutcomeError(
            f"this outcome has zero probability{hidden}. Post-select on an outcome that the state "
            "can give"
        )
        error._is_final, error._is_certain = not tensor.error.truncation, not tensor.error.lasting
        raise error
    gain = max(math.sqrt(typical) if typical else strength, norm) / norm
    tensor = tensor.holding(tensor.kets, rounding=2 * EPSILON).normalised(norm, gain)
    state.put(tensor.compressed(state.limits).trimmed(state.limits))
    state.is_refined = False
    return 2 * math.log(norm)


def project(
    state: DenseState, modes: Sequence[int], bras: Array, strength: float, typical: float = 0.0
) -> None:
    """Find ``modes`` in the sum of the projectors on the rows of ``bras``; they end in vacuum."""
    tensor = state.joined(modes)
    rows = tensor.kets.reshape(bras.shape[1], -1)
    state.limits.reserve(len(bras) * rows.shape[1], BYTES_EACH, NOUN)
    reserve_products(state.limits, len(bras) * rows.size)
    kets = (bras @ rows).reshape(-1, *[1] * (len(modes) - 1), *tensor.kets.shape[len(modes) :])
    found = Tensor(tensor.modes, kets, tensor.error, tensor.highest).traced(len(modes))
    state.log_probability += keep(state, found, strength, typical)
    state.clear(modes)


def damp(state: DenseState, mode: int, epsilon: float) -> None:
    """``exp(-epsilon n)``."""
    state.catch_up([mode])
    state.centre(mode)
    tensor = state.tensors[mode]
    factors = np.exp(-epsilon * np.arange(tensor.levels(mode)))
    state.log_probability += keep(state, tensor.weighted(mode, factors), 1.0)


def ladder(state: DenseState, mode: int, photons: int) -> None:
    """Add ``photons``, or subtract them if negative. The frame stays, and costs no levels."""
    state.catch_up([mode])
    down, up, constant = state.frames[mode]
    if photons > 0:
        down, up, constant = up.conjugate(), down.conjugate(), constant.conjugate()
    for _ in range(abs(photons)):
        tensor = state.leading(mode)
        rows, roots = tensor.rows, np.sqrt(np.arange(1.0, len(tensor.kets) + 1))[:, None]
        state.limits.reserve(rows.size, 2 * BYTES_EACH, NOUN)
        new = np.zeros((len(rows) + 1, rows.shape[1]), complex)
        new[:-2] = down * roots[:-1] * rows[1:]
        new[1:] += up * roots * rows
        new[:-1] += constant * rows
        strength = (abs(down) + abs(up)) * math.sqrt(tensor.highest + MARGIN) + abs(constant)
        tensor = tensor.holding(new.reshape(-1, *tensor.kets.shape[1:]))
        state.log_ladder_norm += keep(state, tensor, strength)


def kraus(state: DenseState, modes: Sequence[int], operators: Array) -> None:
    """``operators[k]`` has an axis for each mode's output, and then one for each input."""
    tensor = state.opened(modes)
    kets, above = images(tensor.kets, operators, state.limits, tensor.error.total)
    state.log_probability += keep(state, tensor.holding(kets, fixed=above), 1.0)
