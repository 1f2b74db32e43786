"""Drawing the outcomes of measurements, for many shots at once where they share structure."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..basics.errors import warn
from ..basics.linalg import equal_rows, square_root
from ..gridded import by_axis
from ..model.circuit import Circuit, Kind
from ..model.clusters import cluster
from ..model.installing import install
from ..model.outcomes import Residue
from ..model.view import View
from ..polynomial.generating import Probe
from ..polynomial.series_route import SeriesRoute
from ..readouts.densities import at_origin
from ..terms import one_source, sampling
from ..terms.operators import Operator
from ..terms.posterior import Joint, Posterior
from . import drawing_counts, methods
from .conditioning import settle, settle_by_axis, settle_gaussian
from .methods import Drawing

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
    """Give the newly opened observations these outcomes: ``selected``, or once drawn."""
    first = len(circuit.observations) - len(values)
    outcomes = tuple(np.array([value]) for value in values)
    for index, outcome in enumerate(outcomes, first):
        circuit.observations[index] = replace(
            circuit.observations[index], values=outcome, selected=selected
        )
    if methods.is_overdue(circuit, first):
        settle(circuit, methods.without_unfinished(circuit, range(first)))
    while circuit.observations and (plan := methods.on_axes_after_selecting(circuit)):
        settle_by_axis(circuit, plan)
    return Branch(np.arange(circuit.shots), circuit, outcomes)


def warn_of_late_selection(circuit: Circuit, rows: Sequence[int], operation: object) -> bool:
    """Warn if ``rows``, about to be selected, depend on samples; return whether they do."""
    depends_on_samples = not circuit.has_one_history and (
        np.ptp(circuit.offset[rows], axis=1).any()
        or any(circuit.observations[index].is_sampled for index in circuit.linked(rows))
    )
    if depends_on_samples:
        warn(
            f"{operation} comes after outcomes that were sampled without regard to it, as in "
            "a single run. To condition those samples on it, put it before them"
        )
    return bool(depends_on_samples)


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


def sample(circuit: Circuit, rng: np.random.Generator) -> Iterator[Branch]:
    """Draw the newly opened observations. Shots part ways only where they must."""
    outcomes: list[Array] = []
    together = methods.drawn_from_one_table(circuit)
    if together:
        earlier = [index for index in together if circuit.observations[index].values is not None]
        view, clicks = (
            circuit.view(circuit.observed_rows(together)),
            circuit.observations[-1].kind == "click",
        )
        outcomes = drawing_counts.from_one_table(
            view, circuit.outcomes(earlier).astype(int), rng, clicks
        )
        for index, outcome in zip(together[len(earlier) :], outcomes, strict=True):
            circuit.observations[index] = replace(circuit.observations[index], values=outcome)
    while any(seen.values is None for seen in circuit.observations):
        values = _draw_next(circuit, rng)
        if values is None:
            for group, part in circuit.by_history():
                before = tuple(outcome[group[:1]] for outcome in outcomes)
                for shots, final, later in sample(part, rng):
                    yield Branch(group[shots], final, before + later)
            return
        index = _next_index(circuit)
        circuit.observations[index] = replace(circuit.observations[index], values=values)
        outcomes.append(values)
    yield Branch(np.arange(circuit.shots), circuit, tuple(outcomes))


def _next_index(circuit: Circuit) -> int:
    return next(i for i, seen in enumerate(circuit.observations) if seen.values is None)


def _draw_next(circuit: Circuit, rng: np.random.Generator) -> Array | None:
    """Outcomes for all shots, or None if shots of different history cannot be drawn together."""
    lone = methods.lone_source(circuit)
    values = (
        None if lone is None else one_source.drawn(circuit, lone, _next_index(circuit) + 1, rng)
    )
    if values is not None:
        return values
    settle_gaussian(circuit)
    if methods.is_overdue(circuit, _next_index(circuit)):
        drawn = circuit.observations[: _next_index(circuit)]
        overdue = [index for index, seen in enumerate(drawn) if seen.kind == "dyne"]
        settle(circuit, methods.without_unfinished(circuit, overdue))
    index = _next_index(circuit)
    rows = circuit.observed_rows([index])
    earlier = circuit.linked(rows)
    plan = methods.on_axes_before_drawing(circuit, earlier, index)
    if plan is not None and plan.draws:
        shift: Array = circuit.offset[rows[0]]
        return shift + by_axis.drawn(circuit, plan, rng.random(circuit.shots))
    if plan is not None:
        settle_by_axis(circuit, plan)
        return _draw_next(circuit, rng)
    method = methods.for_drawing(circuit, earlier, index)
    if method is Drawing.BY_HISTORY:
        return None
    if method is Drawing.AFTER_SETTLING:
        settle(circuit, earlier)
        index, earlier = _next_index(circuit), []
    draw = _draw_row if circuit.observations[index].kind == "dyne" else _draw_count
    return draw(circuit, earlier, index, rng)


def _draw_row(circuit: Circuit, earlier: list[int], index: int, rng: np.random.Generator) -> Array:
    rows = circuit.observed_rows([*earlier, index])
    unlikely = any(circuit.observations[i].selected for i in earlier)
    view = methods.joint_view(circuit, rows, unlikely)
    shift: Array = circuit.offset[rows[-1]]
    if not view.sources:
        return shift + float(view.widths[0]) * rng.standard_normal(circuit.shots)
    given = circuit.outcomes(earlier) - circuit.offset[rows[:-1]].T
    samples: Array = shift + sampling.draw(view, given, rng.random(circuit.shots), unlikely)
    return samples


def _draw_count(
    circuit: Circuit, earlier: list[int], index: int, rng: np.random.Generator
) -> Array:
    rows = circuit.observed_rows([*earlier, index])
    clicks, given = circuit.observations[index].kind == "click", circuit.outcomes(earlier)
    return drawing_counts.draw(
        circuit.view(rows), given.astype(int), rng.random(circuit.shots), clicks
    )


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
        chances = np.full(len(group), outcome)
        if outcome != 1 or trace > 1 + _BOUNDED_WITHIN / 100:
            overlap = at_origin(part.view(part.rows(modes)).minus(wigner))
            probability = overlap.value * math.exp(overlap.log_scale + log_scale)
            if not -_BOUNDED_WITHIN <= probability <= 1 + _BOUNDED_WITHIN:
                raise ValueError(
                    f"the operator must lie between 0 and 1, but its mean is {probability:.6g}"
                )
            if outcome is None:
                chances = rng.random(len(group)) < probability
        for same in equal_rows(chances[:, None]):
            branch, found = part.copy(same), int(chances[same[0]])
            if found:
                rows = open_modes(branch, modes, "dyne", operation)
                branch.add_view(rows, wigner.negated(), min(modes))
                select(branch, np.zeros(len(rows)))
                branch.log_probability = branch.log_probability + log_scale
            else:
                _reject(branch, modes, wigner, trace, operation)
            yield Branch(group[same], branch, (np.array([found]),))


def _reject(
    circuit: Circuit, modes: Sequence[int], wigner: View, trace: float, operation: object
) -> None:
    rows = open_modes(circuit, modes, "count", operation)
    group = range(len(circuit.observations) - len(modes), len(circuit.observations))
    sources = circuit.seen_by(rows)
    view = circuit.whole_view(group, sources)
    outcome: Posterior | Residue
    if view.has_terms_only and wigner.has_terms_only:
        operator = Operator.of_wigner(wigner.expanded().scaled(math.log(trace)))
        outcome = Joint(view, len(rows)).after(operator.complement())
        missing = sum(source.error.estimate for source in wigner.sources)
        outcome = replace(outcome, inherited=outcome.inherited.plus(missing))
    else:
        difference = view.plus(wigner.negated().mapped(np.eye(view.dim, len(rows))))
        route = SeriesRoute(
            replace(difference, full_widths=np.hypot(view.widths, difference.widths)),
            Probe("value", len(rows)),
        )
        outcome = route.complement(math.log(trace) + len(modes) * math.log(4 * math.pi))
    circuit.log_probability = circuit.log_probability + install(
        circuit, group, sources, outcome, 0.0, -math.log(4)
    )


def one_history_each(circuit: Circuit, modes: Sequence[int]) -> Iterator[tuple[Array, Circuit]]:
    """Groups of shots in one state, each conditioned on every outcome that bears on ``modes``."""
    for group, part in circuit.by_history():
        settle(part, part.linked(part.rows(modes)))
        yield group, part


def in_one_state(circuit: Circuit, modes: Sequence[int]) -> Iterator[tuple[Array, Circuit]]:
    """Groups of shots in which ``modes`` are alike, conditioned on what bears on them."""
    rows = circuit.rows(modes)
    is_observed = cluster(circuit, rows)[-1] >= 2 * len(circuit.modes)
    if is_observed or np.ptp(circuit.offset[rows], axis=1).any():
        return one_history_each(circuit, modes)
    return iter([(np.arange(circuit.shots), circuit)])
