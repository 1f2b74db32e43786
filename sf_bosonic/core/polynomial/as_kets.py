"""Rewriting sources as kets in the Fock basis, by the spectral decomposition ``sum |psi><psi|``.

A two-dimensional source is converted alone if it is the Wigner function of one mode: together with
the noise that acts on it alone, or, if it is pure, at the scale where its purity is one. Otherwise
all the modes that are correlated with the rows become one source, from their density matrix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._arrays import Array
from ..basics.accuracy import combined
from ..basics.linalg import symplectic_form
from ..basics.powers import powers, simplex_size
from ..model.circuit import Circuit
from ..model.observed import Observed
from ..model.routing import Job, Plan, always, taken_if
from ..model.source import Source
from ..model.view import View
from ..readouts import overlaps, photons
from ..readouts.fourier import bandwidth, support
from ..readouts.moments import mean_and_cov
from ..readouts.overlaps import ERRORS_IN_PURITY
from ..terms import fock_basis
from ..terms.expansion import expanded
from .amplitudes import Amplitudes
from .elements import Elements, taylor_coefficients
from .factoring import scaled_kets
from .kets import Kets
from .position_grid import PositionGrid

_GROWTH = 1.3  # Amplitudes need a cutoff at least this much higher than probabilities do.
_MARGIN = 1.1  # A safety factor on a cutoff that is found by extrapolation.
_APART = 1e-13  # A correlation this small is rounding.
_NOT_A_STATE = 1e-9  # Eigenvalues this negative, beyond the sources' error, are not rounding.
_FEW_TERMS = 5_000  # A source with more is the mixed result of earlier measurements.
_FINE_LATTICE = 300  # Photons past which a lattice for kets takes millions of sites.
_SLACK_OF_MATRIX = 100  # Extra error allowed to mixed states of several modes, which cost cutoff^6.
_QUICK_RECURRENCE = 2e7  # Terms times elements that take about a second.
_DROPPED_TERMS = 1e4  # Terms that are each below the tolerance add up to at most this times it.
_BELOW_MISSING = 1e-4  # Amplitudes below this times sqrt(missing probability) are negligible.
_FINEST = 2e-13  # The error of a density matrix that is found by numerical integration.


def _error(view: View) -> float:
    return sum(s.error.missing + s.density.rounding for s in view.sources)


def _frame(view: View) -> tuple[Array, Array]:
    """The displacement and the symplectic matrix that fit vacuum to the shape of one mode."""
    axes = np.linalg.eigh(mean_and_cov(view)[1])[1]
    axes[:, 1] *= np.sign(np.linalg.det(axes))
    low, high = support(view.mapped(axes.T))
    lengths = high - low
    return axes @ (low + high) / 2, axes * lengths / math.sqrt(lengths.prod())


def _below(view: View, cutoff: int, is_pure: bool) -> Amplitudes:
    limits, modes = view.limits, view.dim // 2
    if is_pure:
        fock = powers([cutoff] * modes, None, limits)
        ket = photons.ket(view, cutoff)[tuple(fock.table.T)]
        return Amplitudes.of_values(fock, ket[None], limits)
    states = simplex_size(modes, cutoff - 1)
    limits.reserve(states**2, 200, "Fock matrix elements")
    limits.reserve_work(states**3, 1)
    fock = powers([cutoff] * modes, cutoff - 1, limits)
    if modes == 1:
        return Amplitudes.of_matrix(fock, PositionGrid(view, cutoff).density_matrix(), limits)
    places = np.argsort(fock.lexical)
    rho = photons.density_matrix(view, fock.shape, cutoff - 1)
    return Amplitudes.of_matrix(fock, rho[np.ix_(places, places)], limits)


def _growth(tail: float, allowed: float) -> float:
    """The factor by which to raise a cutoff to meet ``allowed``, if tails fall exponentially."""
    return min(max(_MARGIN * math.log(allowed) / math.log(min(tail + allowed, 0.1)), _MARGIN), 2)


class _Expansion(NamedTuple):
    """Kets whose quadratures x make a view ``centre + matrix @ x``.

    ``floor`` is the error that they would keep at any finer tolerance.
    """

    state: Amplitudes
    centre: Array
    matrix: Array
    floor: float


# A view of whole modes as kets.
to_kets: Job[[View], _Expansion] = Job("view to kets")


@taken_if(lambda view: view.limits.is_below_rounding)
def by_recurrence(view: View) -> _Expansion | None:
    """One mode's kets, each amplitude right to its own last digits, as a replay needs."""
    if view.dim != 2:
        return None
    limits, missing = view.limits, sum(source.error.missing for source in view.sources)
    # Dropped terms can shift any element. The rest of `missing` is rounding, which is relative.
    floor = min(missing, _DROPPED_TERMS * limits.tolerance)
    allowed, tail = max(limits.tolerance / 4, _BELOW_MISSING * math.sqrt(floor)), math.inf
    size = float(np.abs(support(view, -math.log(allowed))).max()) ** 2 / 4 + 4
    is_slow = view.has_terms_only and view.size * size**2 > _QUICK_RECURRENCE
    if is_slow and limits.tolerance > _FINEST**2:
        return None
    while True:
        cutoff = math.ceil(size)
        limits.reserve_work(cutoff**3, 1)
        fock = powers([cutoff], None, limits)
        if view.has_terms_only:
            rho, errors = fock_basis.elements_and_errors(expanded(view), fock, limits)
        else:
            rho, errors = taylor_coefficients(Elements(view, [cutoff], [cutoff], cutoff - 1))
        if not errors.max() <= _FINEST + view.rounding:
            return None
        values, rounding, lost = scaled_kets(rho, np.diagonal(errors) + floor)
        if lost > _FINEST * cutoff + ERRORS_IN_PURITY * min(_error(view), _NOT_A_STATE):
            return None
        state = Amplitudes.of_values(fock, values, limits, rounding).lacking(lost).compact()
        tail, previous_tail = float(state.tail(fock.degrees)[-3 - cutoff // 50]), tail
        if tail <= 2 * allowed:
            state = state.with_error(tail).lacking(tail**2).trimmed(allowed)
            return _Expansion(state, np.zeros(2), np.eye(2), 0.0)
        if tail > previous_tail / 2:
            return None
        size *= _growth(tail, allowed)


@always
def in_a_fitted_frame(view: View) -> _Expansion:
    """In the Fock basis of oscillators that are displaced and squeezed to fit each mode."""
    singles = [view.mapped(rows) for rows in np.eye(view.dim).reshape(-1, 2, view.dim)]
    centres, matrices = zip(*map(_frame, singles), strict=True)
    centre, matrix = np.concatenate(centres), block_diag(*matrices)
    view = view.shifted(-centre).mapped(np.linalg.inv(matrix))
    allowed = max(view.limits.tolerance / 4, min(_error(view), _NOT_A_STATE), _FINEST)
    box = support(view, -math.log(allowed))
    # A coherence is a fringe midway between two points, so none lies past box plus bandwidth.
    largest = float(((np.abs(box).max(axis=0) + bandwidth(view)) ** 2).sum()) / 4
    size = float(np.abs(box).max()) ** 2 / 4 * (_GROWTH if view.dim == 2 else 1) + 4
    impurity = overlaps.impurity(view) if view.dim > 2 else 1.0
    is_pure = impurity <= ERRORS_IN_PURITY * allowed
    if view.dim > 2 and not is_pure:
        allowed = max(allowed, min(_SLACK_OF_MATRIX * allowed, _NOT_A_STATE))
    while True:
        state = _below(view, math.ceil(size), is_pure)
        levels = state.powers.table.max(axis=1) if is_pure else state.powers.degrees
        tail = float(state.tail(levels)[-3 - len(state.powers.edges) // 50])
        missing = 1 - float(np.linalg.norm(state.values)) ** 2
        if size > largest or (tail <= 2 * allowed and missing <= state.dropped + 4 * allowed):
            state = state.with_error(tail + _FINEST).lacking(impurity if is_pure else tail**2)
            return _Expansion(state.trimmed(allowed), centre, matrix, _FINEST)
        size *= _growth(tail, allowed)


def _replace(circuit: Circuit, indices: Sequence[int], found: _Expansion, place: Array) -> None:
    kets, dropped = found.state.as_kets()
    circuit.fixed_error = max(circuit.fixed_error, found.floor)
    old = [circuit.held[index] for index in indices]
    error = combined(held.error for held in old)
    error = error.plus(dropped + sum(held.density.rounding for held in old))
    circuit.replace_sources(indices, Source(kets, place @ found.matrix, error), len(circuit.modes))


def take_alone(circuit: Circuit, index: int, only_if_pure: bool = False) -> float | None:
    """Convert one source to kets; the error of its [x, p], or None if it is not a mode's state."""
    held, transfer = circuit.held[index], circuit.transfer[:, circuit.columns()[index]]
    if held.density.dim != 2:
        return None
    live = 2 * len(circuit.modes)
    turned = symplectic_form(live // 2) @ transfer[:live]
    # The source's share of the commutator [x, p]: the symplectic area of its two columns.
    area = float(transfer[:live, 0] @ turned[:, 1])
    if only_if_pure:
        area = 1.0
    elif abs(area) <= _APART * np.linalg.norm(transfer, axis=0).prod():
        return None
    source = Source(held.density, np.eye(2), held.error)
    alone = View(np.zeros(2), (source,), np.zeros((2, 0)), circuit.limits)
    noise = np.array([turned[:, 1], -turned[:, 0]]) @ circuit.noise[:live] / area
    rest = circuit.noise - transfer @ noise
    scales = circuit.widths() * max(float(np.abs(noise).max(initial=0)), 1)
    candidates = [(alone, circuit.noise, 0.0)]
    if not only_if_pure and (np.abs(rest @ noise.T) <= _APART * scales[:, None]).all():
        candidates.insert(0, (replace(alone, noise=noise), rest, abs(area)))
    for view, noise_left, scale_squared in candidates:
        purity, error = overlaps.overlap(view, view), _error(view)
        if scale_squared and purity > scale_squared * (1 + _NOT_A_STATE + 10 * error):
            continue
        scale = math.sqrt(scale_squared or purity) * np.array([1, math.copysign(1, area)])
        found = to_kets(view.mapped(np.diag(scale)))
        if found.state.dropped <= _NOT_A_STATE + 100 * max(error, circuit.limits.tolerance):
            circuit.noise = noise_left
            circuit.offset = circuit.offset + (transfer / scale @ found.centre)[:, None]
            _replace(circuit, [index], found, transfer / scale)
            return 0.0 if scale_squared else 10 * error
    return None


def take_together(circuit: Circuit, rows: Sequence[int]) -> None:
    """Convert whole modes, which nothing else is correlated with, to one source of kets."""
    view = circuit.view(rows)
    found = to_kets(view.shifted(-view.offset))
    circuit.displace(rows, found.centre)
    circuit.noise[rows] = 0
    _replace(circuit, circuit.seen_by(rows), found, np.eye(len(circuit.offset))[:, rows])


def to_match_large_kets(circuit: Circuit, waiting: list[int]) -> Plan[list[int]] | None:
    """Convert the pure sources in the first observation to kets, if it involves large kets too.

    Each Gaussian term would otherwise carry a copy of those kets' whole density matrix. Real terms
    are quick to combine on a lattice, so they stay as they are unless that would be very fine.
    """
    if not any(isinstance(held.density, Kets) for held in circuit.held):
        return None
    seen = {index: circuit.held[index].density for index in Observed(circuit, waiting[:1]).sources}
    others = {index: each for index, each in seen.items() if not isinstance(each, Kets)}
    if not others or any(e.degree or e.dim != 2 or e.size > _FEW_TERMS for e in others.values()):
        return None

    def run() -> list[int] | None:
        taken = [take_alone(circuit, index, only_if_pure=True) for index in reversed(others)]
        return None if taken.count(None) == len(taken) else []

    degree = max((each.degree for each in seen.values() if each.suits_wavefunctions), default=0)
    are_real = all(each.is_real_and_white for each in others.values())
    return Plan(run, at_once=degree > (_FINE_LATTICE if are_real else 0))
