"""Formulas of outcomes, split into a linear part and functions of linear forms.

``floor(u)`` is ``u`` plus a function of period 1, and ``Mod``, ``sin`` and ``cos`` are periodic. So
a circuit with feed-forward is a linear circuit whose outcomes are then shifted by functions of a
few linear forms, and only the frequencies of those functions can reach the final outcomes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._program.formulas import Formula
from .steps import Reader, Step

Form = dict[int, float]
"""A weight for each of some outcomes, which go by the position of their measurement."""


def _is_measured(value: Any) -> bool:
    return isinstance(value, Formula) and any(leaf.head == "measured" for leaf in value.inputs())


def _constant(value: Any, free: Mapping[str, Any]) -> Any:
    if isinstance(value, Formula):
        return value.evaluate(lambda leaf: free[leaf.arguments[0]])
    return value


def terms(value: Any, free: Mapping[str, Any]) -> Iterator[tuple[float, Formula]]:
    """``value`` as a sum of real weights times functions of outcomes, without its constant."""
    if not _is_measured(value):
        return
    varying = [argument for argument in value.arguments if _is_measured(argument)]
    if value.head == "Add":
        for argument in varying:
            yield from terms(argument, free)
        return
    if value.head == "Mul" and len(varying) == 1:
        factor = math.prod(_constant(a, free) for a in value.arguments if a is not varying[0])
        if np.ndim(factor) == 0 and np.isreal(factor):
            scale = float(np.real(factor))
            yield from ((scale * weight, term) for weight, term in terms(varying[0], free))
            return
    yield 1.0, value


def uses(formula: Formula, is_binned: bool = False) -> Iterator[tuple[int, bool]]:
    """The modes whose outcomes a formula uses, and whether by more than sums and products."""
    if formula.head == "measured":
        yield formula.arguments[0], is_binned
    for argument in formula.arguments:
        if isinstance(argument, Formula):
            yield from uses(argument, is_binned or formula.head not in ("Add", "Mul"))


class FeedForward:
    """All that a circuit does with its outcomes.

    Attributes:
        gains: for the position of each displacement that has a linear part, its shift in q and p
            for one unit of each outcome
        periodic: forms, each scaled so that a function of it has the period 1
        arbitrary: forms that go into any other function
    """

    def __init__(self, steps: Sequence[Step], reader: Reader) -> None:
        self.gains: dict[int, dict[int, Array]] = {}
        self.periodic: list[Form] = []
        self.arbitrary: list[Form] = []
        self._free = reader.free
        for step in steps:
            if not step.inputs:
                continue
            instruction = step.instruction
            amount, *others = instruction.parameters
            if not step.is_feed_forward or any(map(_is_measured, others)):
                self._note_arbitrary(instruction.formulas, step)
            elif form := self._linear_part(amount, step):
                rest = [_constant(formula, reader.free) for formula in instruction.formulas[1:]]
                shift = reader.displacement(instruction, [1.0, *rest], 1)[:, 0]
                self.gains[step.position] = {at: weight * shift for at, weight in form.items()}

    def _linear_part(self, value: Any, step: Step) -> Form:
        total: Form = {}
        for weight, term in terms(value, self._free):
            for position, entry in self._of_term(term, step).items():
                before, added = total.pop(position, 0.0), weight * entry
                if not math.isclose(before, -added, rel_tol=1e-12):  # As in a remainder.
                    total[position] = before + added
        return total

    def _of_term(self, term: Formula, step: Step) -> Form:
        if term.head == "measured":
            return {step.inputs[term.arguments[0]]: 1.0}
        period = self._period(term)
        if not period:
            self._note_arbitrary(term.arguments, step)
            return {}
        form = self._linear_part(term.arguments[0], step)
        if form:
            self.periodic.append({at: weight / period for at, weight in form.items()})
        return form if term.head == "floor" else {}

    def _period(self, term: Formula) -> float | None:
        if term.head == "Mod" and not _is_measured(term.arguments[1]):
            modulus = _constant(term.arguments[1], self._free)
            return float(abs(modulus)) if np.ndim(modulus) == 0 else None
        return {"floor": 1.0, "sin": 2 * math.pi, "cos": 2 * math.pi}.get(term.head)

    def _note_arbitrary(self, values: Sequence[Any], step: Step) -> None:
        self.arbitrary.extend(filter(None, [self._linear_part(value, step) for value in values]))
