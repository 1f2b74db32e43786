"""Formulas of outcomes, split into a linear part and functions of linear forms.

``floor(u)`` is ``u`` plus a function of period 1, and ``Mod``, ``sin``, ``cos`` and ``(-1)**u``
are periodic. So a circuit with feed-forward is a linear circuit whose outcomes are then shifted by
functions of a few linear forms, and only their frequencies can reach the final outcomes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from .._arrays import Array
from .._program.formulas import Formula, from_parameter
from .steps import Reader, Step

Form = dict[int, float]
"""A weight for each of some outcomes, which go by the position of their measurement."""

_PERIODS = {"floor": 1.0, "sin": 2 * math.pi, "cos": 2 * math.pi}


def _is_measured(value: Any) -> bool:
    return isinstance(value, Formula) and value.uses_outcomes()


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


def _operands(term: Formula) -> Sequence[Any]:
    """What ``term`` is a function of. For ``tanh`` of a remainder, that is not the outcome."""
    if term.head != "sympy":
        return term.arguments
    expression, *leaves = term.arguments
    if expression.atoms(sympy.Symbol) != expression.free_symbols:  # As in a sum over an index.
        return leaves
    by_name = {f"x{index}": leaf for index, leaf in enumerate(leaves)}

    def with_leaves(value: Any) -> Any:
        if not isinstance(value, Formula):
            return value
        if value.head == "free":
            return by_name[value.arguments[0]]
        return Formula(value.head, tuple(map(with_leaves, value.arguments)))

    return [with_leaves(from_parameter(part)) for part in _numeric_parts(expression)]


def _numeric_parts(expression: Any) -> Iterator[Any]:
    """Its varying arguments, and for those that are conditions or cases, theirs."""
    for part in expression.args:
        if part.free_symbols:
            yield from [part] if isinstance(part, sympy.Expr) else _numeric_parts(part)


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
        argument, period = self._periodic_in(term)
        if not period:
            self._note_arbitrary(_operands(term), step)
            return {}
        form = self._linear_part(argument, step)
        if form:
            self.periodic.append({at: weight / period for at, weight in form.items()})
        return form if term.head == "floor" else {}

    def _periodic_in(self, term: Formula) -> tuple[Any, float | None]:
        """An argument, and the period of ``term`` in it if it has one."""
        first, last = term.arguments[0], term.arguments[-1]
        if term.head == "Mod" and not _is_measured(last):
            modulus = _constant(last, self._free)
            return first, float(abs(modulus)) if np.ndim(modulus) == 0 else None
        if term.head == "Pow" and not _is_measured(first):
            return last, 2.0 if np.array_equal(_constant(first, self._free), -1) else None
        return first, _PERIODS.get(term.head)

    def _note_arbitrary(self, values: Sequence[Any], step: Step) -> None:
        self.arbitrary.extend(filter(None, [self._linear_part(value, step) for value in values]))
