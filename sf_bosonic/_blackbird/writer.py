"""Writing programs so that every operation reads back unchanged.

Arguments are positional, as Strawberry Fields writes them, unless one is a list or needs a shape:
Blackbird allows those only as keywords.
"""

from __future__ import annotations

import inspect
import re
from typing import Any

import blackbird
import numpy as np
import strawberryfields as sf
import sympy

from ..state import BosonicState
from . import expressions
from .expressions import Verbatim


class _Outcomes(blackbird.RegRefTransform):
    def __str__(self) -> str:
        return expressions.to_text(self.expr)


def fill(script: Any, program: Any) -> Any:
    """``script``, which has only a header, with the operations of ``program``."""
    if script.name is not None and not re.fullmatch(r"[A-Za-z]\w*", script.name, re.ASCII):
        script._name = "program_" + re.sub(r"\W", "_", script.name, flags=re.ASCII)
    script._operations += map(_statement, program.circuit)
    if isinstance(program, sf.TDMProgram):
        _name_time_bin_parameters(script, program)
    return script


def _name_time_bin_parameters(script: Any, program: Any) -> None:
    """A time-domain script has arrays p0, p1, ... in place of those free parameters."""

    def named(value: Any) -> Any:
        symbol: Any = getattr(value, "value", None)
        return symbol.name if any(symbol is own for own in program.loop_vars) else value

    for statement in script.operations:
        if "args" in statement:
            statement["args"] = list(map(named, statement["args"]))
            statement["kwargs"] = {key: named(value) for key, value in statement["kwargs"].items()}
    highest = max((max(statement["modes"]) for statement in script.operations), default=0)
    if list(program.N) != [highest + 1]:
        script._type["options"]["bands"] = list(map(int, program.N))
    if program.shift != "default":
        script._type["options"]["shift"] = program.shift


def _statement(command: Any) -> dict[str, Any]:
    operation, modes = command.op, [register.ind for register in command.reg]
    if isinstance(operation, sf.ops.MetaOperation):
        return {"op": "Del" if isinstance(operation, type(sf.ops.Del)) else "New", "modes": modes}
    named = _changed_arguments(operation)
    if named is None and not all(map(_can_be_positional, operation.p)):
        named = dict(zip(inspect.signature(type(operation)).parameters, operation.p, strict=False))
    positional = [_positional(value) for value in operation.p] if named is None else []
    options = {name: getattr(operation, name, None) for name in ("select", "dark_counts")}
    options["dagger"] = getattr(operation, "dagger", False) or None
    keywords = _keywords((named or {}) | options)
    return {"op": type(operation).__name__, "modes": modes, "args": positional, "kwargs": keywords}


def _can_be_positional(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 2 and value.dtype.kind in "ifc"
    return isinstance(value, int | float | complex | str | np.number | sympy.Basic)


def _positional(value: Any) -> Any:
    if not isinstance(value, sympy.Basic):
        return value
    text = expressions.to_text(value)
    return _Outcomes(value) if value.free_symbols and "{" not in text else Verbatim(text, value)


def _changed_arguments(operation: Any) -> dict[str, Any] | None:
    """The constructor's arguments, for operations whose ``p`` is not simply those."""
    kind, values = type(operation).__name__, operation.p
    if kind == "Fouriergate":
        return {}
    if kind == "Gaussian":
        return {"V": values[0] * (sf.hbar / 2), "r": values[1]}
    if kind == "BipartiteGraphEmbed":
        photons = operation.mean_photon_per_mode
        return {"A": values[0], "mean_photon_per_mode": photons, "edges": True}
    if kind == "GraphEmbed" and not operation.identity:
        embedded = (operation.U * np.tanh(operation.sq)) @ operation.U.T
        traceless = bool(abs(np.trace(embedded)) < 1e-9 < abs(np.trace(values[0])))
        photons = float(np.mean(np.sinh(operation.sq) ** 2))
        if traceless or abs(photons - 1) > 1e-9:
            return {"A": values[0], "mean_photon_per_mode": photons, "make_traceless": traceless}
    if values and isinstance(values[0], BosonicState):
        state, scale = values[0], sf.hbar / values[0].hbar
        means, covs = state.means() * scale**0.5, state.covs() * scale
        return {"state": state.log_weights(), "means": means, "covs": covs, "logarithmic": True}
    return None


def _keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    for name, value in arguments.items():
        if value is None:
            continue
        array = np.asarray(value)
        if array.ndim == 0:
            plain = array.item()
            is_symbolic = isinstance(plain, sympy.Basic)
            keywords[name] = Verbatim(_scalar(plain), plain) if is_symbolic else plain
        elif array.ndim > 1 and array.dtype != object:
            flat = array.reshape(len(array), -1)
            keywords[name] = flat.astype(int) if flat.dtype.kind in "bu" else flat
        else:
            items = array.ravel().tolist()
            text = f"[{', '.join(map(_scalar, items))}]"
            keywords[name] = (
                items if text == repr(items) and array.dtype != object else Verbatim(text, items)
            )
        if array.ndim > 2 or (array.ndim == 2 and (array.dtype == object or 1 in array.shape)):
            keywords[f"{name}_shape"] = list(array.shape)
    return keywords


def _scalar(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, sympy.Basic):
        return expressions.to_text(value)
    if isinstance(value, complex):
        return f"{value.real!r}{value.imag:+}j"
    return repr(value)
