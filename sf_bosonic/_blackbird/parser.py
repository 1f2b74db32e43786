"""From text to a ``BlackbirdProgram`` whose operations know their lines."""

from __future__ import annotations

import os
import re
import threading
from typing import Any

import antlr4
import blackbird
import numpy as np
import sympy
from blackbird import auxiliary
from blackbird.blackbirdLexer import blackbirdLexer
from blackbird.blackbirdParser import blackbirdParser
from blackbird.error import BlackbirdErrorListener, BlackbirdSyntaxError

from . import text
from .text import ScriptError

_LOCK = threading.RLock()  # The parser keeps its variables in module globals.
_PREFIX = re.compile(r"Blackbird SyntaxError \(line (\d+):\d+\): (- )?")


class _Errors(BlackbirdErrorListener):
    def syntaxError(self, parser: Any, token: Any, line: int, column: int, *details: Any) -> None:
        try:
            super().syntaxError(parser, token, line, column, *details)
        except (AttributeError, KeyError, UnboundLocalError):
            # Blackbird's own report fails on some mistakes.
            shown = "end of line" if token.text == "\n" else repr(token.text)
            raise BlackbirdSyntaxError(
                f"Blackbird SyntaxError (line {line}:{column}): unexpected {shown}"
            ) from None


class _Listener(blackbird.BlackbirdListener):
    def __init__(self, numbers: list[int], parents: tuple[str, ...]) -> None:
        super().__init__(cwd=os.path.dirname(parents[-1]) if parents else None)
        self.line = 1
        self._numbers, self._parents = numbers, parents

    def enterEveryRule(self, context: Any) -> None:
        self.line = context.start.line

    def exitPowerLabel(self, context: Any) -> None:
        # NumPy's integer powers wrap around without a word.
        if not self._in_for:
            base, exponent = map(auxiliary._expression, context.expression())
            whole = all(isinstance(value, int | np.integer) for value in (base, exponent))
            if whole and abs(base) > 1 and exponent * np.log2(float(abs(base))) >= 63:
                raise ValueError(f"{context.getText()} overflows; write the base as a float")

    def exitInclude(self, context: Any) -> None:
        path = os.path.join(self._cwd, context.STR().getText()[1:-1])
        if len(self._parents) >= text.MAX_INCLUDE_DEPTH or any(
            os.path.realpath(path) == os.path.realpath(parent) for parent in self._parents
        ):
            raise ValueError(
                f"includes form a loop, or nest deeper than the limit of {text.MAX_INCLUDE_DEPTH}"
            )
        if all(known != path for known, _ in self._includes.values()):
            if not os.path.isfile(path):
                raise ValueError(f"there is no file {path} to include")
            included = _walk(text.read(path), path, self._parents)
            self._includes |= {
                **included._includes,
                included.program.name: [path, included.program],
            }

    def exitStatement(self, context: Any) -> None:
        self.line = context.start.line
        operations = self._program._operations
        start = len(operations)
        # Blackbird renumbers an included program's modes in place, which breaks its second use.
        included = self._includes.get(context.getChild(0).getText(), [None, None])[1]
        pristine = [dict(operation) for operation in included.operations] if included else []
        # Declared as parameters, outcomes can share an expression with real ones.
        outcomes = [sympy.Symbol(name) for name in re.findall(r"\bq\d+\b", context.getText())]
        declared = len(auxiliary._PARAMS)
        auxiliary._PARAMS += outcomes
        super().exitStatement(context)
        del auxiliary._PARAMS[declared : declared + len(outcomes)]
        if included:
            included._operations = pristine
        for operation in operations[start:]:
            operation["line"] = self._numbers[self.line - 1]
        if len(operations) > text.MAX_OPERATIONS:
            raise ValueError(f"the script has over the limit of {text.MAX_OPERATIONS:,} operations")

    def exitForloop(self, context: Any) -> None:
        self.line = context.start.line
        if context.rangeval():
            steps = range(*map(int, context.rangeval().getText().split(":")))
            if (
                len(steps[: text.MAX_OPERATIONS + 1]) * len(context.statement_list)
                > text.MAX_OPERATIONS
            ):
                raise ValueError(
                    f"the loop has over the limit of {text.MAX_OPERATIONS:,} operations"
                )
        super().exitForloop(context)


def _walk(script: str, path: str | None, parents: tuple[str, ...]) -> _Listener:
    code, numbers = text.normalised(script, path)
    listener = _Listener(numbers, (*parents, path) if path else parents)
    parser = blackbirdParser(antlr4.CommonTokenStream(blackbirdLexer(antlr4.InputStream(code))))
    parser.removeErrorListeners()
    parser.addErrorListener(_Errors())
    try:
        with np.errstate(all="ignore"):
            antlr4.ParseTreeWalker().walk(listener, parser.start())
    except ScriptError:
        raise
    except RecursionError:
        raise ScriptError("an expression is nested too deeply", None, path) from None
    except Exception as error:  # The parser lets errors of any kind through for a bad script.
        found = _PREFIX.match(str(error))
        line = min(int(found[1]) if found else listener.line, len(numbers))
        cause = f"name {error} is not defined" if isinstance(error, KeyError) else str(error)
        raise ScriptError(_PREFIX.sub("", cause), numbers[line - 1], path) from None
    return listener


def parse(script: str, path: str | None = None) -> Any:
    """Parse a script; ``path`` is where it came from."""
    with _LOCK:
        auxiliary._VAR.clear()
        auxiliary._PARAMS.clear()
        return _walk(script, path, ()).program
