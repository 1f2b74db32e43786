"""Repairs to what Strawberry Fields writes, so that every operation reads back unchanged.

Operations that it writes well are left alone. The others get keyword arguments, since only those
can be lists in Blackbird.
"""

from __future__ import annotations

import inspect
import re
from typing import Any

import numpy as np
import strawberryfields as sf
import sympy

from ..state import BosonicState
from . import expressions


class _Verbatim:
    """A value that Blackbird's serialiser prints as the given text."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return self._text


def repaired(script: Any, program: Any) -> Any:
    """``script``, which Strawberry Fields made from ``program``, with its faults mended."""
    if isinstance(program, sf.TDMProgram):
        return script
    if script.name is not None and not re.fullmatch(r"[A-Za-z]\w*", script.name, re.ASCII):
        script._name = "program_" + re.sub(r"\W", "_", script.name, flags=re.ASCII)
    for written, command in zip(script.operations, program.circuit, strict=True):
        operation = command.op
        if isinstance(operation, sf.ops.MetaOperation):
            written["op"] = "Del" if isinstance(operation, type(sf.ops.Del)) else "New"
            del written["args"], written["kwargs"]
            continue
        arguments = _changed_arguments(operation)
        if arguments is not None or not all(map(_is_written_well, operation.p)):
            names = inspect.signature(type(operation)).parameters
            arguments = (
                dict(zip(names, operation.p, strict=False)) if arguments is None else arguments
            )
            written["args"], written["kwargs"] = [], _keywords(arguments | written["kwargs"])
        elif not all(map(_is_written_well, _items(written["kwargs"]))):
            written["kwargs"] = _keywords(written["kwargs"])
        if getattr(operation, "dagger", False):
            written["kwargs"]["dagger"] = True
    return script


def _items(keywords: dict[str, Any]) -> list[Any]:
    """Keyword values, with plain lists of plain numbers left out: Blackbird prints those well."""
    return [
        value
        for value in keywords.values()
        if not (isinstance(value, list) and all(type(item) in (int, float) for item in value))
    ]


def _is_written_well(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 2 and value.dtype.kind in "ifc"
    return isinstance(value, int | float | complex | str | np.number)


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
        return {"state": state.log_weights(), "means": means, "covs": covs, "log": True}
    return None


def _keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    for name, value in arguments.items():
        if value is None:
            continue
        if not isinstance(value, list | tuple | np.ndarray) or np.ndim(value) == 0:
            keywords[name] = _Verbatim(_scalar(value))
            continue
        array = np.asarray(value)
        if array.ndim > 1 and array.dtype != object:
            flat = array.reshape(len(array), -1)
            keywords[name] = flat.astype(int) if flat.dtype.kind in "bu" else flat
        else:
            keywords[name] = _Verbatim(f"[{', '.join(map(_scalar, array.ravel().tolist()))}]")
        if array.ndim > 2 or (array.ndim == 2 and (array.dtype == object or 1 in array.shape)):
            keywords[f"{name}_shape"] = list(array.shape)
    return keywords


def _scalar(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, sympy.Basic):
        return expressions.to_text(value)
    if isinstance(value, complex):
        return f"{value.real!r}{value.imag:+}j"
    return f'"{value}"' if isinstance(value, str) else repr(value)
