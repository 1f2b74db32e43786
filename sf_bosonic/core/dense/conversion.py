"""Between a dense state and the circuit or view that the other representations share."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import FINEST, IN_THE_TWIN, Truncation
from ..basics.limits import Limits
from ..basics.linalg import EPSILON, square_root
from ..model.circuit import Circuit
from ..model.routing import Job, always
from ..model.source import Source
from ..model.view import View
from ..polynomial.kets import Kets
from ..polynomial.opened import dilated
from ..polynomial.series import reading_error
from .density import LARGEST_IN_A_TWIN, DenseKets
from .frames import Frame
from .state import DenseState
from .tensors import Inaccuracy, Tensor

_SYMPLECTIC = 1e-13  # A frame's determinant is 1 to within this, times its largest squared entry.

# A view of whole modes as a dense state on the modes 0, 1, ...
to_dense: Job[[View], DenseState] = Job("view to dense")


def as_circuit(state: DenseState) -> Circuit:
    """One shot's circuit, with a source for each tensor. Every waiting step is taken."""
    state = state.copy()
    state.catch_up(state.modes)
    circuit = Circuit(state.modes, state.limits)
    circuit.noise = circuit.noise[:, :0]
    for part in state.parts:
        rows, transfer = circuit.rows(part.modes), np.zeros((2 * len(part.modes),) * 2)
        for place, mode in enumerate(part.modes):
            own = slice(2 * place, 2 * place + 2)
            transfer[own, own] = state.frames[mode].matrix
            circuit.offset[rows[own], 0] = state.frames[mode].shift
        circuit.add_view(rows, _view_of(part, transfer, state.limits), min(part.modes))
    circuit.log_probability = np.array([state.log_probability])
    circuit.past_error += state.past.total
    circuit.fixed_error = state.error.lasting
    return circuit


def _view_of(part: Tensor, transfer: Array, limits: Limits) -> View:
    error, origin = part.error, np.zeros(len(transfer))
    carried = min(error.cut + error.rounding + error.fixed, LARGEST_IN_A_TWIN)
    kets, missing = part.kets, Truncation(error.total - 2 * carried)
    if not part.columns[1:].any():
        if not error.truncation + error.lasting:
            return View.gaussian(origin, transfer, limits)
        # A later outcome may need what was cut off, so this must not pass for vacuum exactly.
        kets = np.array([1, FINEST], complex).reshape(2, *[1] * len(part.modes))
    if error.cut + error.fixed:  # This is the mass that the cutoffs hide from a later count.
        missing = missing.plus(max((error.cut + error.fixed) ** 2, IN_THE_TWIN))
    source = Source(DenseKets(kets, carried), transfer, missing)
    return View(origin, (source,), np.zeros((len(origin), 0)), limits)


def holds_dense(view: View) -> bool:
    return any(isinstance(source.density, DenseKets) for source in view.sources)


def holds_only_dense(circuit: Circuit) -> bool:
    return {type(held.density) for held in circuit.held} == {DenseKets}


def _frame(matrix: Array, shift: Array) -> Frame | None:
    (a, b), (c, d) = matrix.tolist()
    is_unitary = abs(a * d - b * c - 1) <= _SYMPLECTIC * float(np.vdot(matrix, matrix))
    return Frame.of_matrix(matrix, complex(*shift) / 2) if is_unitary else None


@always
def from_frames(view: View) -> DenseState | None:
    """If each mode is one mode of some kets, or vacuum, behind a Gaussian unitary of its own."""
    count, sources = view.dim // 2, view.sources
    if not all(isinstance(source.density, Kets) for source in sources):
        return None
    inner = view.columns.shape[1] - view.noise.shape[1]
    blocks = view.columns[:, :inner].reshape(count, 2, inner // 2, 2).swapaxes(1, 2)
    sees = np.asarray(blocks.any(axis=(2, 3)))
    noise = view.noise.reshape(count, 2, view.noise.shape[1])
    is_noisy = np.asarray(noise.any(axis=1))
    if sees.sum(axis=0).max(initial=0) > 1 or is_noisy.sum(axis=0).max(initial=0) > 1:
        return None
    state, labels = DenseState(range(count), view.limits), -1 - np.arange(inner // 2)
    for mode, shift in enumerate(view.offset.reshape(-1, 2)):
        seen = np.flatnonzero(sees[mode])
        if len(seen) + is_noisy[mode].any() != 1:
            return None
        matrix = blocks[mode, seen[0]] if len(seen) else _root(noise[mode][:, is_noisy[mode]])
        if (frame := _frame(matrix, shift)) is None:
            return None
        state.frames[mode], labels[seen] = frame, mode
    names = iter(labels.tolist())
    for source in sources:
        state.put(_tensor(source, tuple(next(names) for _ in range(source.density.dim // 2)), view))
    state.keep_modes(range(count), is_final=True)
    return state


def _root(noise: Array) -> Array:
    """A square matrix of positive determinant with the same covariance."""
    if noise.shape[1] != 2:
        noise = np.pad(square_root(noise @ noise.T), ((0, 0), (0, 2)))[:, :2]
    return np.asarray(noise * [1, math.copysign(1, np.linalg.det(noise))])


def _tensor(source: Source, modes: tuple[int, ...], view: View) -> Tensor:
    kets = source.density
    assert isinstance(kets, Kets)
    values = kets.boxed(view.limits)
    error = max(kets.rounding - reading_error(2 * kets.degree), 0.0) / 2
    # Amplitudes that were given exactly are off by their last digits alone.
    is_exact = source.error.is_exact and error < 100 * EPSILON
    own = Inaccuracy(rounding=error) if is_exact else Inaccuracy(fixed=error)
    lacking = Inaccuracy(inherited=source.error.estimate)
    return Tensor(modes, values, own.plus(lacking), max(values.shape[:-1]))


@always
def from_covariance(view: View) -> DenseState | None:
    """A Gaussian state is what a channel that forgets its input makes."""
    if view.sources:
        return None
    state = DenseState(range(view.dim // 2), view.limits)
    state.channel(state.modes, np.zeros((view.dim, view.dim)), view.noise @ view.noise.T)
    state.displace(state.modes, view.offset)
    return state


@always
def from_kets(view: View) -> DenseState:
    """Any other state, by way of its kets in the Fock basis."""
    modes, limits = range(view.dim // 2), view.limits
    circuit = Circuit(modes, limits)
    circuit.prepare(modes, view.shifted(-view.offset))
    opened = dilated(circuit, range(view.dim))
    offset = view.offset + opened.circuit.offset[:, 0]
    opened.open_modes()
    found, state = opened.state, DenseState(modes, limits)
    kets = found.powers.boxed(found.values, limits)
    lacking = found.dropped + sum(held.error.estimate for held in opened.circuit.held)
    error = Inaccuracy(fixed=found.whole_error, inherited=lacking + opened.circuit.past_error)
    labels = (*modes, *range(-1, len(modes) - kets.ndim, -1))
    state.put(Tensor(labels, kets, error, max(kets.shape[:-1])))
    state.keep_modes(modes)
    state.displace(modes, offset + opened.shift)
    return state


def of_circuit(circuit: Circuit, limits: Limits, only_frames: bool = False) -> DenseState | None:
    """One shot's circuit with no open observation. None if that needs more than ``only_frames``."""
    view = replace(circuit.view(circuit.rows(circuit.modes)), limits=limits)
    found = from_frames(view).run() if only_frames else to_dense.attempt(view)
    if found is None:
        return None
    state = DenseState(circuit.modes, limits)
    state.prepare(state.modes, found)
    state.log_probability = float(circuit.log_probability[0])
    state.past = state.past.plus(Inaccuracy(inherited=circuit.past_error))
    return state
