"""Opening a measurement, post-selecting its outcome, and the measurement of any operator M.

``tr(M rho) = (4 pi)^N integral W_M W_rho`` on N modes, as in the paper's "Gaussian and a Class of
Non-Gaussian Measurements". So M is a source subtracted from the rows, post-selected on zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..basics.errors import warn
from ..basics.linalg import equal_rows, square_root
from ..model import jobs
from ..model.circuit import Circuit, Kind
from ..model.installing import install
from ..model.view import View
from ..readouts.densities import at_origin
from .conditioning import settle, settle_overdue

_BOUNDED_WITHIN = 1e-7  # An operator's terms may be typed in with eight digits.


class Branch(NamedTuple):
    """Some of a circuit's ``shots``, their circuit, and their ``outcomes`` as columns."""

    shots: Array
    circuit: Circuit
    outcomes: tuple[Array, ...] = ()


def open_homodyne(circuit: Circuit, mode: int, angle: float, operation: object) -> None:
    """Measure ``q cos(angle) + p sin(angle)`` exactly, and leave the mode in vacuum."""
    direction = np.array([[math.cos(angle), math.sin(angle)]])
    circuit.open_observations("dyne", operation, circuit.rows([mode]), direction)
    circuit.prepare([mode])


def open_modes(
    circuit: Circuit, modes: Sequence[int], kind: Kind, operation: object, cov: Array | None = None
) -> list[int]:
    """Measure whole modes, a "dyne" with noise ``cov``, and leave them in vacuum."""
    rows = circuit.open_observations(kind, operation, circuit.rows(modes), np.eye(2 * len(modes)))
    if cov is not None:
        circuit.add_noise(rows, square_root(cov))
    circuit.prepare(modes)
    return rows


def select(circuit: Circuit, values: Sequence[float] | Array, selected: bool = True) -> Branch:
    """Give the newest observations these outcomes. ``selected`` is false if they were sampled."""
    first = len(circuit.observations) - len(values)
    outcomes = tuple(np.array([value]) for value in values)
    for index, outcome in enumerate(outcomes, first):
        circuit.observations[index] = replace(
            circuit.observations[index], values=outcome, selected=selected
        )
    settle_overdue(circuit, first, ("dyne", "count", "click"))
    while circuit.observations and jobs.condition_early.attempt(circuit):
        pass
    return Branch(np.arange(circuit.shots), circuit, outcomes)


def warn_of_late_selection(circuit: Circuit, rows: Sequence[int], operation: object) -> bool:
    """Warn if ``rows``, about to be post-selected, depend on samples; return whether they do."""
    depends_on_samples = not circuit.has_one_history and (
        circuit.varies_by_shot(rows)
        or any(circuit.observations[index].is_sampled for index in circuit.linked(rows))
    )
    if depends_on_samples:
        warn_of_selection_after_samples(operation)
    return bool(depends_on_samples)


def warn_of_selection_after_samples(operation: object) -> None:
    warn(
        f"{operation} comes after outcomes that were sampled without regard to it, as in "
        "a single run. To condition those samples on it, put it before them"
    )


def post_select(circuit: Circuit, values: Array) -> Iterator[Branch]:
    """:func:`select` for a measurement, whose outcome some shots may be unable to give."""
    opened = range(len(circuit.observations) - len(values), len(circuit.observations))
    last = circuit.observations[-1]
    is_late = warn_of_late_selection(circuit, circuit.observed_rows(opened), last.operation)
    if is_late and last.kind != "dyne":
        for group, part in circuit.by_history():
            yield select(part, values)._replace(shots=group)
    else:
        yield select(circuit, values)


def project(
    circuit: Circuit,
    modes: Sequence[int],
    operator: tuple[View, float],
    outcome: int | None,
    rng: np.random.Generator,
    operation: object,
) -> Iterator[Branch]:
    """Measure ``{1 - M, M}``, where M is given as a normalised Wigner function and a trace."""
    wigner, trace = operator
    log_scale = math.log(trace) + len(modes) * math.log(4 * math.pi)
    for group, part in one_history_each(circuit, modes):
        outcomes = np.full(len(group), outcome)
        if outcome != 1 or trace > 1 + _BOUNDED_WITHIN / 100:
            overlap = at_origin(part.view(part.rows(modes)).minus(wigner))
            probability = overlap.value * math.exp(overlap.log_scale + log_scale)
            if not -_BOUNDED_WITHIN <= probability <= 1 + _BOUNDED_WITHIN:
                raise ValueError(
                    f"the operator must lie between 0 and 1, but its mean is {probability:.6g}"
                )
            if outcome is None:
                outcomes = rng.random(len(group)) < probability
                part.note(outcomes)
        for same in equal_rows(outcomes[:, None]):
            branch, found = part.copy(same), int(outcomes[same[0]])
            if found:
                rows = open_modes(branch, modes, "dyne", operation)
                branch.add_view(rows, wigner.negated(), min(modes))
                select(branch, np.zeros(len(rows)))
                branch.add_log_probability(log_scale)
            else:
                _reject(branch, modes, wigner, trace, operation)
            yield Branch(group[same], branch, (np.array([found]),))


def _reject(
    circuit: Circuit, modes: Sequence[int], wigner: View, trace: float, operation: object
) -> None:
    rows = open_modes(circuit, modes, "count", operation)
    group = range(len(circuit.observations) - len(modes), len(circuit.observations))
    sources = circuit.seen_by(rows)
    residue = jobs.after_rejection(circuit.whole_view(group, sources), wigner, trace)
    circuit.add_log_probability(install(circuit, group, sources, residue, 0.0, -math.log(4)))


def one_history_each(circuit: Circuit, modes: Sequence[int]) -> Iterator[tuple[Array, Circuit]]:
    """Groups of shots in one state, each conditioned on every outcome that bears on ``modes``."""
    for group, part in circuit.by_history():
        settle(part, part.linked(part.rows(modes)))
        yield group, part


def in_one_state(circuit: Circuit, modes: Sequence[int]) -> Iterator[tuple[Array, Circuit]]:
    """Groups of shots in which ``modes`` are alike, conditioned on what bears on them."""
    rows = circuit.rows(modes)
    is_observed = circuit.cluster(rows)[-1] >= 2 * len(circuit.modes)
    if is_observed or circuit.varies_by_shot(rows):
        return one_history_each(circuit, modes)
    return iter([(np.arange(circuit.shots), circuit)])
