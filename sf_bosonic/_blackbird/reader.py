"""From a parsed script to a Strawberry Fields program."""

from __future__ import annotations

import difflib
import re
from typing import Any

import blackbird
import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields.tdm import is_ptype

from .. import ops
from . import expressions
from .text import MAX_MODES, ScriptError

_OPERATIONS = {name: getattr(sf.ops, name) for name in (*sf.ops.__all__, "Ggate", "sMZgate")}
_OPERATIONS |= {name: getattr(ops, name) for name in ops.__all__}
_OPERATIONS |= {"_Delete": sf.ops.Del, "_New_modes": sf.ops.New}
_BACKEND_OPTIONS = ("cutoff_dim", "seed", "tolerance", "max_memory", "fock_r")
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


def program_from(script: Any, path: str | None = None) -> Any:
    """The program for a ``BlackbirdProgram``. Each command notes its ``line``."""
    if not script.modes:
        raise ScriptError("Blackbird program contains no quantum operations!", None, path)
    for operation in script.operations:
        if operation["op"] not in _OPERATIONS:
            close = difflib.get_close_matches(operation["op"], list(_OPERATIONS), 1)
            hint = f" Did you mean {close[0]}?" if close else ""
            cause = f"Quantum operation {operation['op']} not defined!{hint}"
            raise UnknownOperationError(cause, operation.get("line"), path)
        if not all(0 <= mode < MAX_MODES for mode in operation["modes"]):
            cause = (
                f"modes must be from 0 to the limit of {MAX_MODES - 1:,}, not {operation['modes']}"
            )
            raise ScriptError(cause, operation.get("line"), path)
    program = _empty_program(script)
    with program:
        for operation in script.operations:
            line, start = operation.get("line"), len(program.circuit)
            try:
                _append(program, operation)
            except Exception as error:  # Constructors fail in many ways on the wrong arguments.
                raise ScriptError(f"{operation['op']}: {error}", line, path) from None
            for command in program.circuit[start:]:
                command.line = line

    program._target, options = script.target["name"], script.target["options"]
    program.run_options.update({key: options[key] for key in ("shots",) if key in options})
    program.backend_options.update(
        {key: options[key] for key in _BACKEND_OPTIONS if key in options}
    )
    return program


def _empty_program(script: Any) -> Any:
    new = [op["modes"] for op in script.operations if _OPERATIONS.get(op["op"]) is sf.ops.New]
    count = int(min(map(min, new), default=max(script.modes) + 1))
    if script.programtype["name"] != "tdm":
        return sf.Program(count, name=script.name)
    options = script.programtype["options"]
    names = sorted(filter(is_ptype, script.variables), key=lambda name: int(name[1:]))
    if not names or names != [f"p{index}" for index in range(len(names))]:
        raise ValueError(f"a tdm script needs arrays named p0, p1 and so on, but has {names}")
    program = sf.TDMProgram(options.get("bands", count), name=script.name)
    arrays = (script.variables[name].flatten() for name in names)
    return program.context(*arrays, shift=options.get("shift", "default"))


def _append(program: Any, operation: dict[str, Any]) -> None:
    name, modes = operation["op"], [int(mode) for mode in operation["modes"]]
    kind = _OPERATIONS[name]
    if kind is sf.ops.New:
        made = [register.ind for register in sf.ops.New(len(modes))]
        if made != modes:
            raise ValueError(f"new modes are numbered in order, so these must be {made}")
        return
    arguments = {**dict(enumerate(operation.get("args", []))), **operation.get("kwargs", {})}
    dagger = arguments.pop("dagger", False)
    arguments = {key: _value(program, value) for key, value in arguments.items()}
    for position, keyword in _VECTORS.get(name, {}).items():
        for key in {position, keyword} & arguments.keys():
            value = arguments[key]
            if np.ndim(value) == 2 and 1 in np.shape(value) and f"{key}_shape" not in arguments:
                arguments[key] = np.ravel(value)
    for key in [key for key in arguments if str(key).endswith("_shape")]:
        owner = str(key).removesuffix("_shape")
        arguments[owner] = np.reshape(arguments[owner], arguments.pop(key))
    positional = [arguments.pop(key) for key in list(arguments) if isinstance(key, int)]
    if isinstance(kind, type):
        kind = kind(*positional, **arguments)
    elif positional or arguments:
        raise TypeError("it takes no arguments")
    (kind.H if dagger else kind) | modes


def _value(program: Any, value: Any) -> Any:
    if isinstance(value, expressions.Verbatim):
        value = value.value
    if isinstance(value, list):
        return [_value(program, item) for item in value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.array(_value(program, value.ravel().tolist())).reshape(value.shape)
    if isinstance(value, blackbird.RegRefTransform):
        value = value.expr
    elif isinstance(value, str) and value.startswith("="):
        value = expressions.from_text(value)
    elif isinstance(value, str) and isinstance(program, sf.TDMProgram) and is_ptype(value):
        value = sympy.Symbol(value)
    if not isinstance(value, sympy.Basic):
        return value
    return value.xreplace(
        {symbol: _parameter(program, symbol.name) for symbol in value.free_symbols}
    )


def _parameter(program: Any, name: str) -> Any:
    if not re.fullmatch(r"q\d+", name):
        return program.params(name)
    if int(name[1:]) not in program.reg_refs:
        raise ValueError(f"{name} is the outcome of a mode that does not exist")
    return program.reg_refs[int(name[1:])].par
