"""Finds the public names, and writes the reference's pages as directives for mkdocstrings."""

import inspect
import json
import re
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import sf_bosonic

TOOLS = "ops", "gkp", "codes", "design", "study", "plot"
MODULES = [sf_bosonic, *(import_module(f"sf_bosonic.{tool}") for tool in TOOLS)]
LARGE = "BosonicState", "BosonicBackend"  # Each of these has a page to itself.


def public(module: ModuleType) -> dict[str, Any]:
    """The names in ``__all__``, and the module's other classes that those return or hold."""
    names = list(module.__all__)
    for name in names:
        hints = getattr(getattr(module, name), "__annotations__", {})
        for word in re.findall(r"\b[A-Z]\w+", " ".join(map(str, hints.values()))):
            value = vars(module).get(word)
            is_ours = inspect.isclass(value) and value.__module__.startswith(module.__name__)
            if is_ours and word not in names:
                names.append(word)
    return {f"{module.__name__}.{name}": getattr(module, name) for name in sorted(names)}


def members(value: Any) -> list[str]:
    """A class's own public methods and properties. Its docstring lists its fields."""
    own = vars(value) if inspect.isclass(value) else {}
    return sorted(
        name
        for name, member in own.items()
        if name[0] != "_"
        and (inspect.isroutine(member) or isinstance(member, property | cached_property))
        and member.__doc__
    )


@cache
def identifiers() -> dict[str, str]:
    """From a name as the manual writes it, such as ``gkp.sample``, to its entry's identifier."""
    found = {}
    for module in MODULES:
        for path, value in public(module).items():
            for full in (path, *(f"{path}.{member}" for member in members(value))):
                short = full.removeprefix("sf_bosonic.")
                found |= dict.fromkeys(
                    (full, short, short.replace("BosonicState.", "state.")), full
                )
    return found


def _entry(path: str, **options: Any) -> str:
    return f"::: {path}\n    options: {json.dumps(options)}\n"


def _module_page(module: ModuleType) -> str:
    name, parts, links = module.__name__, [], []
    for path, value in public(module).items():
        label = path.rpartition(".")[2]
        links.append(f"[`{label}`][{path}]")
        if label not in LARGE:
            heading = path.removeprefix("sf_bosonic.") if module is not sf_bosonic else path
            parts.append(_entry(path, heading=heading, toc_label=label, members=members(value)))
    top = _entry(name, heading_level=1, heading=name, members=False)
    return "\n".join([top, " · ".join(links) + "\n", *parts])


def _class_page(name: str) -> str:
    kind, path = getattr(sf_bosonic, name), f"sf_bosonic.{name}"
    parts = [_entry(path, heading_level=1, members=members(kind), merge_init_into_class=False)]
    import_module(sf_bosonic.load.__module__)  # That defines the state of "bosonic-fock".
    for variant in kind.__subclasses__() if name == "BosonicState" else []:
        path = f"{variant.__module__}.{variant.__name__}"
        parts.append(_entry(path, members=members(variant), merge_init_into_class=False))
    return "\n".join(parts)


def pages() -> dict[str, tuple[str, Path]]:
    """By title, each page's Markdown and the source file that it stands for."""
    found = {
        name: (_class_page(name), inspect.getmodule(getattr(sf_bosonic, name))) for name in LARGE
    }
    found |= {module.__name__.split(".")[-1]: (_module_page(module), module) for module in MODULES}
    top = Path(inspect.getfile(sf_bosonic)).parents[1]
    return {
        title: (text, Path(inspect.getfile(module)).relative_to(top))
        for title, (text, module) in found.items()
    }
