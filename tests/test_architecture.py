"""Imports point one way, and the built-in backend's numerics are never reached."""

import ast
import inspect
from graphlib import TopologicalSorter

import pytest
import strawberryfields as sf
from helpers import ROOT

import sf_bosonic

PACKAGE = ROOT / "sf_bosonic"
LAYERS = [
    {"_arrays"},
    {"kernels"},
    {"core"},
    {"states"},
    {"_program"},
    {"state", "_sampler", "_tasks"},
    {"backend", "ops"},
    {"_blackbird"},
    {"plugin"},
    {"gkp", "study", "plot"},
    {"codes", "design"},
    {"cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
MODULES = [path.relative_to(PACKAGE) for path in sorted(PACKAGE.rglob("*.py"))]


def imported_by(path):
    tree = ast.parse((PACKAGE / path).read_text())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["sf_bosonic", *path.parts][: -node.level] if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


@pytest.mark.parametrize("path", [path for path in MODULES if str(path) != "__init__.py"], ids=str)
def test_imports_point_one_way(path):
    level = LEVEL[path.parts[0].removesuffix(".py")]
    for parts in imported_by(path):
        assert "bosonicbackend" not in parts
        if parts[0] == "sf_bosonic":
            assert LEVEL.get(parts[1], -1) <= level, parts
        if level <= LEVEL["states"]:
            assert parts[0] not in ("strawberryfields", "blackbird"), parts


def test_there_is_no_import_circle():
    """Among the modules below the plugin, counting imports inside functions too."""
    lower = [path for path in MODULES if LEVEL.get(path.parts[0], 99) <= LEVEL["_program"]]
    names = {("sf_bosonic", *path.with_suffix("").parts): path for path in lower}
    graph = {
        name: {tuple(parts[:end]) for parts in imported_by(path) for end in (-1, None)} & set(names)
        for name, path in names.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(names)


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (sf_bosonic.BosonicBackend, sf.backends.BosonicBackend),
        (sf_bosonic.BosonicState, sf.backends.BaseBosonicState),
    ],
)
def test_every_method_of_the_builtin_is_replaced(ours, theirs):
    methods = {name for name, value in vars(theirs).items() if inspect.isfunction(value)}
    assert issubclass(ours, theirs) and methods <= vars(ours).keys()
