"""From a parsed script to its list of operations: variables looked up, loops and includes unrolled.

An include is a call: its parameters take the given values, and its modes, in ascending order, and
their outcomes become the modes that it is applied to.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import blackbird
import numpy as np
import sympy
from strawberryfields.tdm import is_ptype

from . import expressions, limits, symbols, terms
from .parser import TYPES, Loop, Source, Statement, Table, Variable
from .terms import Term
from .text import Cursor

# Strawberry Fields alone saves these words, though Blackbird does not know them.
_WORDS = {"inf": math.inf, "None": None}
# A relative imaginary or fractional part this small is rounding.
_ROUNDING = 1e-14


@dataclass
class _Shared:
    """What the files of one script have in common."""

    expanded: dict[Source, _Expansion] = field(default_factory=dict)
    work: int = 0
    parameters: int = 0

    def spend(self, work: int, ahead: int = 0) -> None:
        self.work += work
        limits.check_work(self.work + ahead)


def expand(source: Source) -> Any:
    """A ``BlackbirdProgram`` whose operations know their lines and have terms for symbols."""
    expansion = _Expansion(source, _Shared())
    script = blackbird.BlackbirdProgram(source.title, source.header["version"])
    script.target.update(name=source.header.get("target"), options=expansion.options["target"])
    script.programtype.update(name=source.header.get("type"), options=expansion.options["type"])
    script.operations.extend(expansion.operations)
    script.modes.update(expansion.modes)
    script.variables.update(expansion.variables)
    return script


class _Expansion:
    def __init__(self, source: Source, shared: _Shared) -> None:
        self._source, self._shared, self._cursor = source, shared, Cursor(source.path)
        self._formula = cache(expressions.formula)
        self._is_tdm = source.header.get("type") == "tdm"
        self.operations: list[dict[str, Any]] = []
        self.modes: set[int] = set()
        self.variables: dict[str, Any] = {}
        self.parameters: set[str] = set()
        self.required: set[str] = set()
        self.options: dict[str, dict[str, Any]] = {"target": {}, "type": {}}
        with self._cursor:
            for keyword, (line, options) in source.options.items():
                self._cursor.line = line
                self.options[keyword] = {key: self._option(each) for key, each in options.items()}
            for item in source.body:
                self._run(item)

    def _option(self, expression: Any) -> Any:
        value = self._value(expression)
        return symbols.to_sympy(value, lambda leaf: sympy.Symbol(str(leaf.arguments[0])))

    def _run(self, item: Statement | Variable | Table | Loop) -> None:
        self._cursor.line = item.line
        if isinstance(item, Statement):
            self._statement(item)
        elif isinstance(item, Loop):
            self._loop(item)
        elif isinstance(item, Table):
            self.variables[item.name] = self._table(item)
        else:
            self.variables[item.name] = self._cast(self._value(item.value), item)

    def _value(self, expression: Any) -> Any:
        if isinstance(expression, list):
            return list(map(self._value, expression))
        if not isinstance(expression, Term):
            self._shared.spend(1)
            return expression
        self._shared.spend(expression.size)
        return expression.fold(partial(self._lookup, expression.size), terms.apply)

    def _lookup(self, uses: int, leaf: Term) -> Any:
        name = leaf.arguments[0]
        if leaf.head == "parameter":
            self._note_parameter(name)
        if leaf.head in ("parameter", "outcome"):
            return leaf
        if name not in self.variables:
            if name in _WORDS and leaf.head == "variable":
                return _WORDS[name]
            raise ValueError(f"name {name!r} is not defined")
        value = self.variables[name]
        if leaf.head == "entry":
            return _entry(name, value, self._value(leaf.arguments[1]))
        if isinstance(value, np.ndarray):
            if self._is_tdm and is_ptype(name):
                return Term("parameter", (name,))
            self._shared.spend(uses * terms.size(value))
        elif isinstance(value, Term):
            self._shared.spend(value.size)
        return value

    def _note_parameter(self, name: str) -> None:
        self.parameters.add(name)
        if not is_ptype(name):  # Blackbird leaves these to the script that includes this one.
            self.required.add(name)

    def _cast(self, value: Any, item: Variable | Table | Loop) -> Any:
        kind = TYPES[item.kind]
        if type(value) is kind or isinstance(value, Term):
            return value
        if isinstance(value, np.ndarray) and isinstance(item, Variable) and kind is not str:
            entries = [self._cast(entry, item) for entry in value.ravel().tolist()]
            return terms.array_of(entries, value.shape)
        if isinstance(value, complex) and kind in (int, float):
            value = value.real if abs(value.imag) <= _ROUNDING * abs(value) else value
        if isinstance(value, float) and kind is int and math.isfinite(value):
            if math.isclose(value, round(value), rel_tol=_ROUNDING):
                return round(value)
            if not isinstance(item, Loop):
                self._cursor.doubt(f"{item.name} is an int, so it loses its fraction")
        try:
            cast = None if value is None or isinstance(value, np.ndarray) else kind(value)
        except (TypeError, ValueError, OverflowError):
            cast = None
        if cast is None or (isinstance(item, Loop) and cast != value):
            shown = "an array" if isinstance(value, np.ndarray) else repr(value)
            raise ValueError(f"{item.name} is declared {item.kind}, so it cannot hold {shown}")
        return cast

    def _table(self, table: Table) -> Any:
        first = table.rows[0][1]
        if len(table.rows) == len(first) == 1 and getattr(first[0], "head", "") == "parameter":
            return self._table_of_parameters(first[0].arguments[0], table)
        entries = []
        for line, row in table.rows:
            self._cursor.line = line
            if len(row) != len(first):
                raise ValueError(
                    f"the rows of {table.name} have {len(first)} and {len(row)} entries"
                )
            entries += [self._cast(entry, table) for entry in self._value(row)]
        self._cursor.line, shape = table.line, (len(table.rows), len(first))
        if table.shape not in (None, shape):
            raise ValueError(f"{table.name} is declared with shape {table.shape}, but has {shape}")
        if table.kind == "str":
            return np.array(entries).reshape(shape)
        return terms.array_of(entries, shape)

    def _table_of_parameters(self, name: str, table: Table) -> Any:
        if table.shape is None or len(table.shape) != 2:
            raise ValueError(f"an array of {{{name}}} needs a shape, as in {table.name}[2, 2]")
        self._shared.parameters += math.prod(max(length, 1) for length in table.shape)
        limits.check(self._shared.parameters, limits.MAX_PARAMETERS, "parameters in arrays")
        entries = []
        for row, column in np.ndindex(table.shape):
            self._note_parameter(f"{name}_{row}_{column}")
            entries.append(Term("parameter", (f"{name}_{row}_{column}",)))
        return terms.array_of(entries, table.shape)

    def _loop(self, loop: Loop) -> None:
        values = loop.values if isinstance(loop.values, range) else self._value(loop.values)
        hidden = {loop.name: self.variables[loop.name]} if loop.name in self.variables else {}
        start = self._shared.work
        for done, value in enumerate(values, 1):
            self._cursor.line = loop.line
            self.variables[loop.name] = self._cast(value, loop)
            for item in loop.body:
                self._run(item)
            if done == 1:  # The other steps will cost about as much, so refuse now.
                self._cursor.line = loop.line
                self._shared.spend(0, ahead=(len(values) - 1) * (self._shared.work - start))
        self.variables.pop(loop.name, None)
        self.variables |= hidden

    def _argument(self, value: Any) -> Any:
        if isinstance(value, list):
            return list(map(self._argument, value))
        if not (isinstance(value, str) and expressions.is_formula(value)):
            return value
        formula = self._formula(value)
        self._shared.spend(terms.size(formula))
        return terms.substituted(formula, self._noted, {})

    def _noted(self, leaf: Term) -> Term:
        if leaf.head == "parameter":
            self.parameters.add(leaf.arguments[0])
        return leaf

    def _statement(self, statement: Statement) -> None:
        modes = self._value(statement.modes)
        for mode in modes:
            if not isinstance(mode, int):
                shown = repr(mode) if isinstance(mode, float | complex | str) else "this"
                raise ValueError(f"a mode must be an int, which {shown} is not")
            limits.check_mode(mode)
        self.modes.update(modes)
        args = self._argument(self._value(statement.args))
        kwargs = {key: self._argument(self._value(each)) for key, each in statement.kwargs.items()}
        operation = {"op": statement.name, "args": args, "kwargs": kwargs, "modes": modes}
        operation["line"] = statement.line
        if statement.name in self._source.includes:
            self._include(operation)
        else:
            self.operations.append(operation)

    def _include(self, call: dict[str, Any]) -> None:
        name, shared = call["op"], self._shared
        source = self._source.includes[name]
        if name in self._source.ambiguous:
            self._cursor.doubt(f"several includes are named {name}; this is {source.path}")
        if source not in shared.expanded:
            shared.expanded[source] = _Expansion(source, shared)
        included = shared.expanded[source]
        if len(call["modes"]) != len(included.modes):
            raise ValueError(
                f"{name} acts on {len(included.modes)} modes, not {len(call['modes'])}"
            )
        given = included.bound(call)
        self.parameters |= included.parameters - given.keys()
        modes = dict(zip(sorted(included.modes), call["modes"], strict=True))

        def lookup(leaf: Term) -> Any:
            (key,) = leaf.arguments
            if leaf.head == "outcome":
                return Term("outcome", (modes.get(key, key),))
            return given.get(key, leaf)

        done: dict[Term, Any] = {}
        for operation in included.operations:
            args = terms.substituted(operation["args"], lookup, done)
            kwargs = {k: terms.substituted(v, lookup, done) for k, v in operation["kwargs"].items()}
            mapped = [modes[mode] for mode in operation["modes"]]
            shared.spend(terms.size([args, mapped, *kwargs.values()]))
            changes = {"args": args, "kwargs": kwargs, "modes": mapped, "line": call["line"]}
            origin = {"origin": (source.path, operation["line"])}  # An inner include's wins.
            self.operations.append(origin | operation | changes)

    def bound(self, call: dict[str, Any]) -> dict[str, Any]:
        """The values that a call gives to this script's parameters."""
        given = {}
        for keyword, value in call["kwargs"].items():
            if isinstance(value, np.ndarray) and keyword not in self.parameters:
                for (row, column), entry in np.ndenumerate(value.astype(object)):
                    given[f"{keyword}_{row}_{column}"] = entry
            else:
                given[keyword] = value
        if call["args"] or not self.required <= given.keys() <= self.parameters:
            wanted = ", ".join(f"{name}=" for name in sorted(self.parameters)[:20])
            unnamed = ["a value with no name"] if call["args"] else []
            found = ", ".join([*unnamed, *call["kwargs"]]) or "none"
            raise ValueError(f"{call['op']} takes {wanted or 'no arguments'} but is given {found}")
        return given


def _entry(name: str, array: Any, index: Any) -> Any:
    if not isinstance(array, np.ndarray):
        raise ValueError(f"{name} is not an array")
    if np.asarray(index).dtype.kind != "i":
        raise ValueError(f"an index of {name} must be an int from 0 to {array.size - 1}")
    try:
        return array.ravel()[index] if np.ndim(index) else array.item(index)
    except IndexError:
        raise ValueError(f"{name} has {array.size} entries, so no index {index}") from None
