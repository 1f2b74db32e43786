"""A map given by its Kraus operators in the Fock basis: ``rho -> sum_k K_k rho K_k^+``.

One unitary matrix leaves higher levels alone. Other operators say nothing of those levels, so the
state must have next to no weight there. A part of norm d is coherent with the rest, and leaving it
out moves a probability by up to 2 d.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import warning_level
from ..basics.limits import Limits
from ..basics.powers import powers
from ..model.circuit import Circuit
from ..model.routing import always
from .amplitudes import NOUN
from .opened import dilated

_UNITARY_WITHIN = 2e-6  # As nearly as the check of the trace lets a typed matrix be one.


def images(kets: Array, operators: Array, limits: Limits, error: float) -> tuple[Array, float]:
    """The kets that ``operators`` make of ``kets``, and the norm above the operators' levels.

    ``kets`` has an axis for each of the operators' modes, any others, and last one for the kets.
    ``operators[k]`` has one for each mode's output, and then one for each input. A norm that an
    ``error`` in the amplitudes explains is not refused.
    """
    count = operators.ndim // 2
    outputs, inputs = operators.shape[1 : count + 1], operators.shape[count + 1 :]
    matrices = operators.reshape(len(operators), math.prod(outputs), -1)
    box, others = tuple(map(max, kets.shape, inputs)), kets.shape[count:]
    size = max(math.prod(box), len(operators) * math.prod(outputs))
    limits.reserve(size * math.prod(others), 48, NOUN)
    limits.reserve_work(matrices.size * math.prod(others) // 3, 1)
    padded, below = np.zeros((*box, *others), complex), tuple(map(slice, inputs))
    padded[tuple(map(slice, kets.shape))] = kets
    inside = padded[below].reshape(matrices.shape[2], -1)
    if outputs == inputs and len(operators) == 1:
        miss = matrices[0].conj().T @ matrices[0] - np.eye(len(inside))
        if np.abs(miss).max() < _UNITARY_WITHIN:
            padded[below] = (matrices[0] @ inside).reshape(*outputs, *others)
            return padded, 0.0
    result = matrices @ inside
    padded[below] = 0
    above = float(np.linalg.norm(padded))
    if above > max(warning_level(limits.tolerance) / 4 * float(np.linalg.norm(result)), error):
        levels, reached = (" x ".join(map(str, shape)) for shape in (inputs, box))
        raise ValueError(
            f"the state has the weight {above**2:.2g} above the operators' {levels} levels, which "
            f"can move results by twice its root. Give larger matrices ({reached} levels hold the "
            "state), or loosen tolerance"
        )
    result = np.moveaxis(result.reshape(len(operators), *outputs, *others), 0, -1)
    return result.reshape(*outputs, *others[:-1], -1), above


@always
def on_kets(circuit: Circuit, modes: Sequence[int], operators: Array, operation: object) -> Circuit:
    """For a circuit that is too wide to be held densely. Only these modes are opened."""
    opened, limits = dilated(circuit, circuit.rows(modes)), circuit.limits
    opened.open_modes()
    state, found = opened.state, []
    for values in state.copies:
        kets = state.powers.boxed(values, limits)
        found.append(images(kets, operators, limits, state.whole_error))
    box = powers(found[0][0].shape[:-1], None, limits)
    copies = np.array([kets[tuple(box.table.T)].T for kets, _ in found])
    error = 2 * found[0][1]
    opened.state = replace(state, powers=box, copies=copies).lacking(error)
    opened.circuit.fixed_error = max(opened.circuit.fixed_error, error)
    return opened.post_select([], operation)
