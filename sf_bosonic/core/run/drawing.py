"""Drawing the outcomes of measurements, for many shots at once where they share structure.

Outcomes are drawn one at a time, each given those before it. The routes here hold for any
representation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import Array
from ..gridded import teleporting
from ..model import jobs
from ..model.circuit import Circuit
from ..model.jobs import Retry
from ..model.routing import Plan, always
from ..model.view import View
from .conditioning import is_wide, settle, settle_gaussian, settle_overdue
from .measurement import Branch

_SMALL_TABLE = 2_000  # Fock elements for a joint draw, past which conditioning is smaller.
_FEW_CLICKS = 3  # Fewer cancel too little to spoil a draw.
_BATCH_TERMS = 400_000  # Past this, conditioning each shot is quicker than summing for each.


def sample(circuit: Circuit, rng: np.random.Generator) -> Iterator[Branch]:
    """Draw the newly opened observations. Shots part ways only where they must."""
    outcomes: list[Array] = []
    while circuit.observations and circuit.observations[-1].values is None:
        drawn: Sequence[Array | Retry] = jobs.draw_at_once.attempt(circuit, not outcomes, rng) or []
        for values in drawn or [_draw_next(circuit, rng)]:
            if values is Retry.APART:
                for group, part in circuit.by_history():
                    before = tuple(outcome[group[:1]] for outcome in outcomes)
                    for shots, final, later in sample(part, rng):
                        yield Branch(group[shots], final, before + later)
                return
            if values is not Retry.AGAIN:
                index = circuit.next_to_draw()
                circuit.observations[index] = replace(circuit.observations[index], values=values)
                outcomes.append(values)
                circuit.note(values)
    yield Branch(np.arange(circuit.shots), circuit, tuple(outcomes))


def _draw_next(circuit: Circuit, rng: np.random.Generator) -> Array | Retry:
    settle_gaussian(circuit)
    settle_overdue(circuit, circuit.next_to_draw(), ["dyne"])
    index = circuit.next_to_draw()
    return jobs.draw(circuit, circuit.linked(circuit.observed_rows([index])), index, rng)


def jointly(
    circuit: Circuit, earlier: list[int], index: int, rng: np.random.Generator
) -> Plan[Array | Retry] | None:
    """From a slice of the joint distribution with the earlier outcomes."""
    kind, rows = circuit.observations[index].kind, circuit.observed_rows([*earlier, index])
    if any(circuit.observations[i].kind != kind for i in earlier):
        return None
    if kind != "dyne":
        if circuit.varies_by_shot(rows):
            return None
        is_cheaper = not earlier or _suits_joint_counts(circuit, earlier, rows)
        return Plan(partial(_draw_count, circuit, earlier, index, rng), at_once=is_cheaper)
    is_selected = any(circuit.observations[i].selected for i in earlier)
    if earlier and circuit.has_one_history:
        is_cheaper = len(earlier) == 1 and not is_selected
        is_cheaper = is_cheaper and (
            is_wide(circuit) or teleporting.takes(circuit, [*earlier, index])
        )
    else:
        sums_terms = is_selected or len(rows) > 2
        is_cheaper = not sums_terms or _joint_view(circuit, rows, is_selected).size <= _BATCH_TERMS
    return Plan(partial(_draw_value, circuit, earlier, index, rng), at_once=is_cheaper)


@always
def after_conditioning(
    circuit: Circuit, earlier: list[int], _: int, rng: np.random.Generator
) -> Array | Retry | None:
    """Condition on the earlier outcomes first. All shots must share them."""
    if not (earlier and circuit.has_one_history):
        return None
    settle(circuit, earlier)
    index = circuit.next_to_draw()
    draw = _draw_value if circuit.observations[index].kind == "dyne" else _draw_count
    return draw(circuit, [], index, rng)


@always
def history_by_history(circuit: Circuit, *_: object) -> Array | Retry | None:
    """Part the shots by their earlier outcomes."""
    return None if circuit.has_one_history else Retry.APART


def _suits_joint_counts(circuit: Circuit, earlier: Sequence[int], rows: Sequence[int]) -> bool:
    """Whether one distribution for these modes costs less than conditioning on the earlier ones."""
    view = circuit.view(rows)
    if not view.has_terms_only:
        return False
    if circuit.observations[earlier[0]].kind == "click":
        if any(circuit.observations[index].selected for index in earlier):
            return False
        # The joint distribution cancels more with each click. Conditioning is cheap instead if it
        # leaves a state of just one or two rows.
        others = np.delete(circuit.correlated(rows), rows).sum()
        most_clicks = circuit.outcomes(earlier).sum(axis=1).max()
        return bool(most_clicks < _FEW_CLICKS or not 0 < others <= 2)
    return bool((circuit.outcomes(earlier) + 1.0).prod(axis=1).max() ** 2 <= _SMALL_TABLE)


def _joint_view(circuit: Circuit, rows: Sequence[int], is_selected: bool) -> View:
    """The centred rows of a joint draw. After a selected outcome every term may matter."""
    view = circuit.view(rows)
    view = view.shifted(-view.offset)
    return view.projected() if len(rows) > 2 and not is_selected else view


def _draw_value(
    circuit: Circuit, earlier: list[int], index: int, rng: np.random.Generator
) -> Array:
    rows = circuit.observed_rows([*earlier, index])
    is_selected = any(circuit.observations[i].selected for i in earlier)
    view = _joint_view(circuit, rows, is_selected)
    shift: Array = circuit.offset[rows[-1]]
    if not view.sources:
        return shift + float(view.widths[0]) * rng.standard_normal(circuit.shots)
    given = circuit.outcomes(earlier) - circuit.offset[rows[:-1]].T
    return np.asarray(shift + jobs.draw_value(view, given, rng.random(circuit.shots), is_selected))


def _draw_count(
    circuit: Circuit, earlier: list[int], index: int, rng: np.random.Generator
) -> Array:
    view, given = circuit.view(circuit.observed_rows([*earlier, index])), circuit.outcomes(earlier)
    clicks = circuit.observations[index].kind == "click"
    return jobs.draw_count(view, given.astype(int), rng.random(circuit.shots), clicks)
