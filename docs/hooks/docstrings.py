"""A Griffe extension that turns the docstrings' Sphinx roles and bare examples into Markdown."""

import re
from typing import Any

import griffe
import reference

ROLE = re.compile(r":(?:class|func|meth|attr|data|mod):`~?([\w.]+)`")
EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.M)
CODE = re.compile(r"(```.*?```|``.*?``)", re.S)


class Markdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring:
            return
        owner = obj if obj.is_class or obj.is_module else obj.parent
        scopes = owner.name, obj.path.partition(".")[2].partition(".")[0], "sf_bosonic"

        def link(role: re.Match[str]) -> str:
            for name in (*(f"{scope}.{role[1]}" for scope in scopes), role[1]):
                if name in reference.identifiers():
                    return f"[`{role[1]}`][{reference.identifiers()[name]}]"
            return f"`{role[1]}`"

        text = obj.docstring.value
        returned = str(getattr(obj, "returns", None))
        if f"{scopes[1]}.{returned}" in reference.identifiers() and "Returns:" not in text:
            text = re.sub(r"\n\n|\Z", rf" The result is a :class:`{returned}`.\g<0>", text, count=1)
        parts = CODE.split(EXAMPLE.sub(r"```pycon\n\g<0>\n```", text))
        # A bra is not an HTML tag.
        parts[::2] = [ROLE.sub(link, prose.replace("<", "&lt;")) for prose in parts[::2]]
        obj.docstring.value = "".join(parts)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring and "NamedTuple" in map(str, cls.bases):
            cls.docstring.value += f"\n\nIt is the named tuple `({', '.join(cls.members)})`."

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """The type ``Any`` tells a reader nothing."""
        for parameter in func.parameters:
            if str(parameter.annotation) == "Any":
                parameter.annotation = None
        if str(func.returns) == "Any":
            func.returns = None
