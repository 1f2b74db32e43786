"""Imports point one way, and the built-in backend's numerics are never reached."""

import ast
import inspect
from functools import cache
from graphlib import TopologicalSorter

import pytest
import strawberryfields as sf
from helpers import ROOT

import sf_bosonic
from sf_bosonic.core.model.density import Density

PACKAGE = ROOT / "sf_bosonic"
LAYERS = [
    {"_arrays"},
    {"kernels"},
    {"core"},
    {"states"},
    {"_program"},
    {"state", "_sampler", "_tasks"},
    {"backend", "ops"},
    {"_blackbird", "_fock"},
    {"plugin"},
    {"gkp", "study", "plot"},
    {"codes", "design"},
    {"cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
CORE = ["basics", "model", "readouts", "terms", "gridded", "polynomial", "dense", "run", "routes"]
CLASSES = {
    "Mixture": "terms",
    "Gridded": "gridded",
    "GridMixture": "gridded",
    "Kets": "polynomial",
    "HermiteSeries": "polynomial",
    "DenseKets": "dense",
}
MODULES = [path.relative_to(PACKAGE) for path in sorted(PACKAGE.rglob("*.py"))]


def is_for_types(node):
    return isinstance(node, ast.If) and ast.unparse(node.test).startswith("TYPE_CHECKING")


@cache
def imported_by(path):
    tree = ast.parse((PACKAGE / path).read_text())
    tree.body = [node for node in tree.body if not is_for_types(node)]
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ["sf_bosonic", *path.parts][: -node.level] if node.level else []
            base += node.module.split(".") if node.module else []
            found += [[*base, alias.name] for alias in node.names]
    return found


@pytest.mark.parametrize("path", [path for path in MODULES if str(path) != "__init__.py"], ids=str)
def test_imports_point_one_way(path):
    level = LEVEL[path.parts[0].removesuffix(".py")]
    for parts in imported_by(path):
        assert "bosonicbackend" not in parts
        if parts[0] == "sf_bosonic":
            assert LEVEL.get(parts[1], -1) <= level, parts
        if level <= LEVEL["states"]:
            assert parts[0] not in ("strawberryfields", "blackbird"), parts


@pytest.mark.parametrize("path", [path for path in MODULES if path.parts[0] == "core"], ids=str)
def test_core_packages_import_only_downwards(path):
    used = {parts[2] for parts in imported_by(path) if parts[:2] == ["sf_bosonic", "core"]}
    if str(path) != "core/__init__.py":
        assert used <= set(CORE[: CORE.index(path.parts[1].removesuffix(".py")) + 1])


def names_in(node):
    return {getattr(each, "id", None) or getattr(each, "attr", None) for each in ast.walk(node)}


@pytest.mark.parametrize("path", MODULES, ids=str)
def test_only_its_own_package_knows_a_representation(path):
    """Every representation converts to Gaussian terms, so those who build some may name them."""
    package = path.parts[1] if path.parts[0] == "core" else path.parts[0]
    foreign = {name for name, home in CLASSES.items() if home != package}
    foreign -= {"Kets"} if package == "dense" else set()  # Its own class extends that one.
    builds_terms = package in (*CLASSES.values(), "states")
    imported = {parts[-1] for parts in imported_by(path) if parts[:2] == ["sf_bosonic", "core"]}
    forbidden = imported & foreign - ({"Mixture"} if builds_terms else set())
    assert not forbidden, f"ask the Density interface, or add a route, in place of {forbidden}"
    for node in ast.walk(ast.parse((PACKAGE / path).read_text())):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            assert not names_in(node.args[1]) & foreign


def test_every_representation_is_listed():
    sf_bosonic.BosonicBackend
    found, waiting = {}, Density.__subclasses__()
    for kind in waiting:
        found[kind.__name__] = kind.__module__.split(".")[2]
        waiting += kind.__subclasses__()
    assert found == CLASSES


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
