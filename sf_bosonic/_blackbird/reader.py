"""From a list of operations to a Strawberry Fields program."""

from __future__ import annotations

import difflib
import math
from dataclasses import fields
from typing import Any

import blackbird
import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields.parameters import FreeParameter, MeasuredParameter
from strawberryfields.tdm import is_ptype

from .. import ops
from .._program.annotations import KINDS, annotate
from .._program.settings import Options
from ..core.basics.errors import warn
from . import expressions, limits, symbols, terms
from .text import Cursor, ScriptError

_BACKEND_OPTIONS = ("cutoff_dim", *(option.name for option in fields(Options)))
# Blackbird's arrays all have two axes; these arguments have one.
_VECTORS = {
    "GKP": {0: "state"},
    "GKPState": {0: "amplitudes"},
    "Superposition": {0: "amplitudes", 1: "alphas", 2: "squeezings"},
    "Gaussian": {1: "r"},
    "Ggate": {1: "d"},
    "GaussianChannel": {2: "d"},
    "ChoiMap": {1: "mean"},
    "Bosonic": {0: "weights"},
    "Mixture": {0: "state"},
    "MeasureProjector": {0: "state"},
    "Ket": {0: "state"},
}


class UnknownOperationError(ScriptError, NameError):
    """Also the error that Strawberry Fields raises for an unknown operation."""


class Symbolic(str):
    """An expression's text, which Strawberry Fields expects, with the SymPy ``expression`` too."""

    expression: Any

    def __deepcopy__(self, memo: object) -> Symbolic:
        return self


def known_operations() -> dict[str, Any]:
    """What each name in a script stands for."""
    known = {name: getattr(sf.ops, name) for name in (*sf.ops.__all__, "Ggate", "sMZgate")}
    known |= {name: getattr(ops, name) for name in ops.__all__ if name not in known}
    known |= {"PauliNoise": ops.PauliNoise, **{kind.title(): annotate for kind in KINDS}}
    return known | {"_Delete": sf.ops.Del, "_New_modes": sf.ops.New}


def is_taken_for_vector(operation: str, key: int | str, value: Any) -> bool:
    """Whether an argument is a single row or column that is read as having one axis."""
    vectors = _VECTORS.get(operation, {})
    is_thin = isinstance(value, np.ndarray) and value.ndim == 2 and 1 in value.shape
    return is_thin and (key in vectors or key in vectors.values())


def program_from(script: Any, path: str | None = None) -> Any:
    """The program for a ``BlackbirdProgram``. Each command notes its ``line``."""
    known, cursor = known_operations(), Cursor(path)
    with cursor:
        if not script.modes:
            raise ValueError("Blackbird program contains no quantum operations!")
        for operation in script.operations:
            cursor.line = operation.get("line")
            if operation["op"] not in known:
                cause = _origin(operation) + _not_defined(operation["op"], known)
                raise UnknownOperationError(cause, cursor.line, path)
            for mode in operation["modes"]:
                limits.check_mode(mode)
        cursor.line = None
        builder = _Builder(script, known)
    program = builder.program
    with program:
        for operation in script.operations:
            line, start = operation.get("line"), len(program.circuit)
            try:
                builder.append(operation)
            except Exception as error:  # Constructors fail in many ways on the wrong arguments.
                cause = f"{_origin(operation)}{operation['op']}: {error}"
                raise ScriptError(cause, line, path) from None
            for command in program.circuit[start:]:
                command.line = line

    program._target, options = script.target["name"], script.target["options"]
    if program.target != script.target["name"]:  # There is no public way to set it.
        warn(f"this Strawberry Fields does not take the script's target {script.target['name']!r}")
    if "shots" in options:
        program.run_options["shots"] = options["shots"]
    program.backend_options |= {key: options[key] for key in _BACKEND_OPTIONS if key in options}
    return program


def _origin(operation: dict[str, Any]) -> str:
    return "in {}:{}: ".format(*operation["origin"]) if "origin" in operation else ""


def _not_defined(name: str, known: dict[str, Any]) -> str:
    by_lower_case = {each.lower(): each for each in known if not each.startswith("_")}
    close = difflib.get_close_matches(name[:100].lower(), list(by_lower_case), 1)
    hint = f" Did you mean {by_lower_case[close[0]]}?" if close else ""
    return f"Quantum operation {name} not defined!{hint}"


class _Builder:
    def __init__(self, script: Any, known: dict[str, Any]) -> None:
        self._known = known
        self._time_bin_names: dict[str, str] = {}
        new = [op["modes"] for op in script.operations if known[op["op"]] is sf.ops.New]
        count = int(min(map(min, new), default=max(script.modes) + 1))
        if script.programtype["name"] == "tdm":
            self._start_time_domain(script, count)
        else:
            self.program = sf.Program(count, name=script.name)

    def _start_time_domain(self, script: Any, count: int) -> None:
        options = script.programtype["options"]
        arrays = {
            name: array.flatten()
            for name, array in script.variables.items()
            if is_ptype(name) and isinstance(array, np.ndarray)
        }
        if not arrays:
            raise ValueError("a tdm script needs arrays named p0, p1 and so on")
        bands = np.ravel(options.get("bands", count)).tolist()
        if not all(isinstance(band, int) and band > 0 for band in bands) or sum(bands) < count:
            raise ValueError(f"bands must be whole numbers that add up to {count} or more: {bands}")
        limits.check(sum(bands), limits.MAX_MODES, "modes")
        self.program = sf.TDMProgram(bands, name=script.name)
        # Strawberry Fields numbers the arrays from 0 with no gaps.
        names = sorted(arrays, key=lambda name: int(name[1:]))
        self._time_bin_names = {name: f"p{index}" for index, name in enumerate(names)}
        rows = [
            self._value(row) if any(isinstance(entry, terms.Term) for entry in row) else row
            for row in map(arrays.__getitem__, names)
        ]
        self.program.context(*rows, shift=options.get("shift", "default"))

    def append(self, operation: dict[str, Any]) -> None:
        name, modes = operation["op"], [int(mode) for mode in operation["modes"]]
        kind = self._known[name]
        if kind is sf.ops.New:
            if operation.get("kwargs") or operation.get("args", []) not in ([], [len(modes)]):
                raise ValueError("it makes the modes that it is applied to, and takes no arguments")
            made = [register.ind for register in sf.ops.New(len(modes))]
            if made != modes:
                raise ValueError(f"new modes are numbered in order, so these must be {made}")
            return
        if kind is annotate:
            if operation.get("kwargs"):
                raise TypeError("it takes no keywords")
            annotate(self.program, name.lower(), self._value(list(operation.get("args", []))))
            return
        arguments = {**dict(enumerate(operation.get("args", []))), **operation.get("kwargs", {})}
        dagger = arguments.pop("dagger", False)
        arguments = _shaped(name, {key: self._value(value) for key, value in arguments.items()})
        if kind is sf.ops.Fouriergate and arguments == {0: math.pi / 2}:
            arguments = {}  # As Strawberry Fields alone saves it.
        positional = [arguments.pop(key) for key in list(arguments) if isinstance(key, int)]
        if isinstance(kind, type):
            kind = kind(*positional, **arguments)
        elif positional or arguments:
            raise TypeError("it takes no arguments")
        if dagger not in (False, True) or (dagger and not hasattr(kind, "H")):
            raise ValueError("dagger must be True or False, and only gates have one")
        (kind.H if dagger else kind) | modes

    def _value(self, value: Any) -> Any:
        if isinstance(value, expressions.Verbatim):
            value = value.value
        if isinstance(value, list):
            return list(map(self._value, value))
        if isinstance(value, np.ndarray) and value.dtype == object:
            return np.array(self._value(value.ravel().tolist())).reshape(value.shape)
        if isinstance(value, Symbolic):
            value = value.expression
        elif isinstance(value, blackbird.RegRefTransform):
            value = value.expr
        elif isinstance(value, str) and expressions.is_formula(value):
            value = expressions.formula(value)
        elif isinstance(value, str) and value in self._time_bin_names:
            return self._parameter(value)
        if isinstance(value, sympy.Basic):
            return value.xreplace({each: self._own(each) for each in value.free_symbols})
        return terms.machine_sized(symbols.to_sympy(value, self._symbol))

    def _own(self, symbol: Any) -> Any:
        if expressions.OUTCOME.fullmatch(symbol.name) and not isinstance(symbol, FreeParameter):
            return self._outcome(int(symbol.name[1:]))
        return self._parameter(symbol.name)

    def _symbol(self, leaf: terms.Term) -> Any:
        (key,) = leaf.arguments
        return self._outcome(key) if leaf.head == "outcome" else self._parameter(key)

    def _outcome(self, mode: int) -> Any:
        if mode not in self.program.reg_refs:
            raise ValueError(f"q{mode} is the outcome of a mode that does not exist")
        # Not its `par`, since a detector may use the outcome of a mode that has been deleted.
        return MeasuredParameter.__new__(MeasuredParameter, self.program.reg_refs[mode])

    def _parameter(self, name: str) -> Any:
        if name not in self._time_bin_names and name in self._time_bin_names.values():
            raise ValueError(f"there is no array {name}")
        return self.program.params(self._time_bin_names.get(name, name))


def _shaped(name: str, arguments: dict[Any, Any]) -> dict[Any, Any]:
    """The arguments with the axes that the operation takes."""
    for key in list(arguments):
        if f"{key}_shape" in arguments:
            arguments[key] = np.reshape(arguments[key], arguments.pop(f"{key}_shape"))
        elif is_taken_for_vector(name, key, arguments.get(key)):
            arguments[key] = np.ravel(arguments[key])
        elif name in ("Ket", "Ggate", "Bosonic") and isinstance(arguments.get(key), list):
            arguments[key] = np.array(arguments[key])  # Other backends need an array.
    return arguments
