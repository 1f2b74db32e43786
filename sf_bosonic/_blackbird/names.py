"""Names that Blackbird's grammar has no room for, written so that they read back."""

from __future__ import annotations

import json
import re

from . import terms

_KEYWORDS = frozenset(
    {"name", "version", "target", "type", "include", "for", "in", "pi", "True", "False"}
    | {"array", "float", "complex", "int", "str", "bool", *terms.ELEMENTARY}
)
_PLAIN = re.compile(r"(?!(?:q[0-9]+|Measure[A-Za-z]*)\Z)[A-Za-z][A-Za-z0-9_]*")
_ODD_CHARACTER = re.compile(r"[^A-Za-z0-9_]")
_TITLE = re.compile(r'name +program_\w* +# *("(?:[^"\\\r\n]|\\.)*")')


def is_plain(name: str) -> bool:
    """Whether Blackbird's own parser takes this for a name."""
    return name not in _KEYWORDS and _PLAIN.fullmatch(name) is not None


def escaped(name: str) -> str:
    """A parameter's name in ASCII letters, digits and Unicode escapes."""

    def escape(found: re.Match[str]) -> str:
        code = ord(found[0])
        return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"

    return _ODD_CHARACTER.sub(escape, name)


def _stand_in(title: str) -> str:
    return "program_" + _ODD_CHARACTER.sub("_", title)


def written_title(title: str) -> str:
    """What follows ``name``: the title, or a plain stand-in with the title in a comment."""
    return title if is_plain(title) else f"{_stand_in(title)}  # {json.dumps(title)}"


def read_title(name: str, script: str) -> str:
    """The title for a script's ``name``. A comment counts only while the name still matches it."""
    found = _TITLE.search(script) if name.startswith("program_") else None
    try:
        title: str = json.loads(found[1]) if found else name
    except ValueError:
        return name
    return title if _stand_in(title) == name else name
