"""A symbol of its own for each program's parameters and each register's outcome.

Strawberry Fields keeps a parameter's value, and an outcome's register, on its SymPy symbol. SymPy
caches symbols by name and expressions by hash, so ``2 * q[0].par`` could return an expression
that reads another program's register, and ``program.params("a")`` unbound every other "a".

Here each symbol hashes by identity, so no cache takes one for another. Symbols of one name still
compare equal, against Python's rule for hashes, because ``Program.__eq__`` and scripts expect it.
"""

from __future__ import annotations

import copy
import itertools
import warnings
import weakref
from collections.abc import Callable, Mapping
from functools import wraps
from types import ModuleType
from typing import Any

import numpy as np
import sympy

_serial_numbers = itertools.count()


def separate_symbols(sf: ModuleType) -> None:
    """Patch both kinds of parameter, and the binding of values."""
    _patch_free(sf.parameters.FreeParameter)
    _patch_measured(sf.parameters.MeasuredParameter, sf.program_utils.RegRef)
    _patch_binding(sf.Program, sf.parameters.FreeParameter, sf.parameters.MeasuredParameter)
    first, second = (sf.parameters.FreeParameter("x") for _ in range(2))
    if any((2 * symbol).args[1] is not symbol for symbol in (first, second)):
        warnings.warn(
            f"SymPy {sympy.__version__} confuses the parameters of different programs. Call "
            "sympy.core.cache.clear_cache() before building each, or install sympy==1.14.0",
            stacklevel=2,
        )


def _new_symbol(kind: type, name: str) -> Any:
    if not isinstance(name, str):
        raise TypeError(f"a parameter's name must be a string, but is {name!r}")
    # Make it under a name never used before, so that SymPy's cache cannot return an old symbol.
    symbol = sympy.Symbol.__new__(kind, f"{name} {next(_serial_numbers)}")
    symbol.name = name
    return symbol


def _patch_free(kind: Any) -> None:
    def new(cls: type, name: str) -> Any:
        symbol = _new_symbol(cls, name)
        symbol.val = symbol.default = None  # Unpickling skips `__init__`.
        return symbol

    def state(symbol: Any) -> dict[str, Any]:
        return dict(vars(symbol))

    kind.__new__, kind.__getstate__, kind.__hash__ = staticmethod(new), state, object.__hash__


def _patch_measured(kind: Any, register_kind: Any) -> None:
    # By `id`, since the registers of different programs compare equal.
    symbols: dict[int, Any] = {}

    def new(cls: type, regref: Any) -> Any:
        if isinstance(regref, str):  # A pickle made without this patch has only the name.
            regref = register_kind(int(regref[1:]))
        key = id(regref)
        if key not in symbols:
            symbol = _new_symbol(cls, f"q{regref.ind}")
            symbol.regref = regref
            weakref.finalize(regref, symbols.pop, key, None)
            symbols.setdefault(key, symbol)
        return symbols[key]

    def arguments(symbol: Any) -> tuple[tuple[Any], dict[str, Any]]:
        return (symbol.regref,), {}

    def hold_weakly(symbol: Any, regref: Any) -> None:
        # Otherwise SymPy's cache would keep the samples of a thousand discarded programs.
        vars(symbol)["regref"] = weakref.ref(regref)

    def register(symbol: Any) -> Any:
        held = vars(symbol)["regref"]
        regref = held() if isinstance(held, weakref.ref) else held
        if regref is None:  # Its program is gone, so it will never be measured.
            regref = vars(symbol)["regref"] = register_kind(int(symbol.name[1:]))
        return regref

    kind.__new__, kind.__getnewargs_ex__ = staticmethod(new), arguments
    kind.regref, kind.__hash__ = property(register, hold_weakly), object.__hash__


def _patch_binding(program_kind: Any, free_kind: Any, measured_kind: Any) -> None:
    """Within a program a name means one parameter, whichever program's symbol spells it.

    Every engine binds before it runs, so this is where a borrowed symbol is exchanged.
    """
    original = program_kind.bind_params

    @wraps(original)
    def bind_params(self: Any, binding: Mapping[Any, Any]) -> None:
        def own(symbol: Any) -> Any:
            if isinstance(symbol, free_kind):
                return self.free_params.get(symbol.name, symbol)
            regref = isinstance(symbol, measured_kind) and self.reg_refs.get(symbol.regref.ind)
            # Calling the class would refuse a mode that has been deleted since.
            return measured_kind.__new__(measured_kind, regref) if regref else symbol

        named = {key.name if isinstance(key, free_kind) else key: v for key, v in binding.items()}
        original(self, named)
        for index, command in enumerate(self.circuit):
            for attribute in ("p", "select"):
                before = getattr(command.op, attribute, None)
                if (after := _exchanged(before, own)) is not before:
                    # Other programs may share the command and its operation.
                    self.circuit[index] = command = copy.copy(command)
                    command.op = copy.copy(command.op)
                    setattr(command.op, attribute, after)

    program_kind.bind_params = bind_params


def _exchanged(value: Any, own: Callable[[Any], Any]) -> Any:
    """``value`` with ``own(symbol)`` for each symbol; the same object if that changes nothing."""
    if isinstance(value, sympy.Basic):
        return value.xreplace(
            {old: new for old in value.free_symbols if (new := own(old)) is not old}
        )
    is_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    if is_array or isinstance(value, list):
        before = list(value)
        after = [_exchanged(item, own) for item in before]
        if any(old is not new for old, new in zip(before, after, strict=True)):
            return np.array(after, object) if is_array else after
    return value
