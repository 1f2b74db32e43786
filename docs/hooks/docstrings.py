"""A Griffe extension that turns the docstrings' Sphinx roles and bare examples into Markdown."""

import re
from typing import Any

import griffe
import reference

ROLE = re.compile(r":(?:class|func|meth|attr|data|mod):`~?([\w.]+)`")
EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.M)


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

        text = ROLE.sub(link, obj.docstring.value)
        obj.docstring.value = EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)
