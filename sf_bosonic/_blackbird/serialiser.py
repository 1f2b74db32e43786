"""From a ``BlackbirdProgram`` to text, laid out as Blackbird lays it out.

Arguments are positional unless one is a list or needs a shape: Blackbird allows those only as
keywords.
"""

from __future__ import annotations

import inspect
import numbers
import re
from typing import Any

import blackbird
import numpy as np
import sympy

from .._program.pools import Members
from . import expansion, expressions, names, parser, reader, symbols

_KINDS = {"b": "int", "i": "int", "u": "int", "f": "float", "c": "complex", "O": "float"}
_WORD = re.compile(r"[A-Za-z0-9_.]+")
_STRING = re.compile(r"[ !#-~]*")


def obstacle(written: str) -> str | None:
    """Why a script cannot be read back, or None if it can."""
    try:
        expansion.expand(parser.parse(written))
    except ValueError as error:
        return str(error)
    return None


class Serialiser:
    """Writes one script. Arrays met among the arguments are declared above the statements."""

    def __init__(self, script: Any) -> None:
        self._script, self._known = script, reader.known_operations()
        self._is_tdm = script.programtype["name"] == "tdm"
        self._arrays: list[str] = []

    def text(self) -> str:
        """The text of the script."""
        script = self._script
        lines = [
            f"name {names.written_title(str(script.name))}",
            f"version {_word(script.version)}",
        ]
        for keyword, data in (("target", script.target), ("type", script.programtype)):
            if data["name"] is not None:
                listed = ", ".join(self._option(*item) for item in data["options"].items())
                lines.append(f"{keyword} {_word(data['name'])}" + f" ({listed})" * bool(listed))
        statements = list(map(self._statement, script.operations))
        lines += ["", *self._arrays]
        if self._is_tdm:
            lines += [*(self._table(*item) for item in script.variables.items()), ""]
        return "\n".join(lines + statements).rstrip("\n") + "\n"

    def _option(self, name: str, value: Any) -> str:
        try:
            return f"{_word(name)}={self._flat(_unwrapped(value))}"
        except ValueError as error:
            raise ValueError(f"the option {name} cannot be written to Blackbird: {error}") from None

    def _statement(self, operation: dict[str, Any]) -> str:
        name, modes = operation["op"], [int(mode) for mode in operation["modes"]]
        place = modes[0] if len(modes) == 1 else modes
        try:
            arguments = f"({', '.join(self._arguments(operation))})" if "args" in operation else ""
        except ValueError as error:
            raise ValueError(f"{name} | {place} cannot be written to Blackbird: {error}") from None
        return f"{_word(name)}{arguments} | {place}"

    def _arguments(self, operation: dict[str, Any]) -> list[str]:
        name = operation["op"]
        args = list(map(_unwrapped, operation["args"]))
        kwargs = {keyword: _unwrapped(value) for keyword, value in operation["kwargs"].items()}
        if name in self._known and not all(_is_positional(name, *item) for item in enumerate(args)):
            keywords = inspect.signature(self._known[name]).parameters.values()
            named = zip(keywords, args, strict=False)
            kwargs = {k.name: v for k, v in named if not (v is None and k.default is None)} | kwargs
            args = []
        written = list(map(self._argument, args))
        for keyword, value in kwargs.items():
            written.append(f"{_word(keyword)}={self._argument(value)}")
            if np.ndim(value) > 1 and not _is_positional(name, keyword, value):
                written.append(f"{keyword}_shape={list(value.shape)}")
        return written

    def _argument(self, value: Any) -> str:
        if np.ndim(value) < 2 or value.dtype == object or not value.size:
            return self._flat(value)
        name, matrix = f"A{len(self._arrays)}", value.reshape(len(value), -1)
        self._arrays.append(self._table(f"{name}{list(matrix.shape)}", matrix) + "\n")
        return name

    def _table(self, name: str, matrix: Any) -> str:
        if matrix.dtype.kind not in _KINDS:
            raise ValueError(f"an array must hold numbers, not {matrix.dtype}")
        rows = (matrix.astype(int) if matrix.dtype == bool else matrix).tolist()
        body = "".join("\n    " + ", ".join(map(self._scalar, row)) for row in rows)
        if '"' in body:
            raise ValueError(f"array {name} can hold only arithmetic, and no function of a symbol")
        has_complex = any(isinstance(entry, complex) for row in rows for entry in row)
        return f"{'complex' if has_complex else _KINDS[matrix.dtype.kind]} array {name} ={body}"

    def _flat(self, value: Any) -> str:
        if not isinstance(value, np.ndarray):
            return self._scalar(value)
        if not value.size:
            raise ValueError("a list cannot be empty")
        return f"[{', '.join(self._scalar(_unwrapped(item)) for item in value.flat)}]"

    def _scalar(self, value: Any) -> str:
        if isinstance(value, sympy.Basic):
            return symbols.to_text(value)
        if value is None or isinstance(value, bool | np.bool_):
            return str(value)
        if isinstance(value, numbers.Integral):
            return str(int(value))
        if isinstance(value, numbers.Complex):
            is_real = isinstance(value, numbers.Real)
            return symbols.number_text(complex(value).real if is_real else complex(value))
        if isinstance(value, Members):
            raise ValueError("a script cannot hold a list of states. Pickle the program instead")
        if not isinstance(value, str):
            raise ValueError(f"a script cannot hold a {type(value).__name__}")
        if self._is_tdm and value in self._script.variables:
            return value
        if not _STRING.fullmatch(value) or expressions.is_formula(value):
            raise ValueError(f"a string must be plain ASCII text with no quotes, not {value!r}")
        return f'"{value}"'


def _word(value: Any) -> str:
    if not _WORD.fullmatch(str(value)):
        raise ValueError(f"{value!r} cannot be written to Blackbird: it must be one ASCII word")
    return str(value)


def _unwrapped(value: Any) -> Any:
    """An array with at least one axis, or a single value."""
    if isinstance(value, reader.Symbolic):
        return value.expression
    if isinstance(value, blackbird.RegRefTransform):
        return value.expr
    if isinstance(value, list | tuple | range):
        # As objects, the integers in a list of mixed numbers stay integers.
        array = np.array(value)
        return np.array(value, object) if array.ndim == 1 else array
    return np.asarray(value)[()] if hasattr(value, "__array__") else value


def _is_positional(operation: str, key: int | str, value: Any) -> bool:
    if not isinstance(value, np.ndarray):
        return value is not None
    is_matrix = value.ndim == 2 and value.dtype != object
    return is_matrix and not reader.is_taken_for_vector(operation, key, value)
