"""The derivatives of the expressions that a program's parameters are given as."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import sympy

from .._program.formulas import Formula, formulas_in, from_parameter, substituted
from .._program.instructions import Instruction
from .._program.measurements import MEASUREMENTS


def names_in(value: Any) -> list[str]:
    """The free parameters in a parameter or a list of them."""
    leaves = (leaf for formula in formulas_in(value) for leaf in formula.inputs())
    return list(dict.fromkeys(leaf.arguments[0] for leaf in leaves if leaf.head == "free"))


def evaluated(value: Any, values: Mapping[str, float]) -> Any:
    """A parameter, or a list of them, with numbers in place of its formulas."""
    if isinstance(value, Formula):
        if value.head == "free":
            return values[value.arguments[0]]
        return value.evaluate(lambda leaf: values[leaf.arguments[0]])
    return [evaluated(item, values) for item in value] if isinstance(value, list) else value


def to_sympy(value: Any) -> Any:
    """A formula of free parameters, which are real."""
    if not isinstance(value, Formula):
        return sympy.sympify(value)
    return value.fold(lambda leaf: sympy.Symbol(str(leaf.arguments[0]), real=True), _expression)


def _expression(head: str, *arguments: Any) -> Any:
    first, *rest = map(sympy.sympify, arguments)
    if head == "sympy":
        return first.xreplace({sympy.Symbol(f"x{i}"): x for i, x in enumerate(rest)})
    return getattr(sympy, head)(first, *rest)


@lru_cache(maxsize=4096)
def derivative(formula: Formula, name: str) -> Any:
    """A number or a formula; None if SymPy has none, as for ``floor``."""
    if formula.head == "free":
        return float(formula.arguments[0] == name)
    result = to_sympy(formula).diff(sympy.Symbol(name, real=True))
    is_known = not result.has(sympy.Derivative, sympy.Subs, sympy.DiracDelta)
    return from_parameter(result) if is_known else None


def without_feed_forward(instructions: Sequence[Instruction]) -> Iterator[Instruction]:
    """With the selected outcomes written in wherever they are used."""
    outcomes: dict[Formula, Any] = {}
    for instruction in instructions:
        if instruction.formulas:
            parameters, select = substituted([instruction.parameters, instruction.select], outcomes)
            instruction = replace(instruction, parameters=parameters, select=select)
        if instruction.name in MEASUREMENTS:
            leaves = [Formula("measured", (mode,)) for mode in instruction.modes]
            outcomes.update(zip(leaves, selected(instruction), strict=False))
        yield instruction


def selected(instruction: Instruction) -> list[Any]:
    """A measurement's outcome for each of its modes."""
    select = instruction.select
    select = select.tolist() if hasattr(select, "tolist") else select
    return select if isinstance(select, list) else [select] * len(instruction.modes)
