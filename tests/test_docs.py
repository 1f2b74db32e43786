"""Every example in the manual and in docstrings runs, and prints what it says."""

import ast
import doctest
import importlib
import inspect
import re
import shlex
import shutil
import sys
from functools import cached_property

import pytest
from helpers import ROOT
from matplotlib import pyplot

import sf_bosonic
from sf_bosonic import codes, design, gkp, ops, plot, study
from sf_bosonic.cli import main

sys.path.append(str(ROOT / "docs/hooks"))
import examples
import reference

MODULES = [sf_bosonic, ops, gkp, codes, design, study, plot]
FIRST_PAGE = ROOT / "docs/index.md"
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {FIRST_PAGE})]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "sf_bosonic").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch, capsys):
    """A `text` block straight after a Python block is what that block prints."""
    shutil.copytree(ROOT / "tutorials/blackbird", tmp_path / "tutorials/blackbird")
    monkeypatch.chdir(tmp_path)
    text, variables = page.read_text("utf-8"), {}
    for code, printed in examples.EXAMPLE.findall(text):
        exec(compile(code, str(page), "exec"), variables)
        assert capsys.readouterr().out == printed
    for command in re.findall(r"^sf-bosonic (.*)$", text, re.M):
        assert main(shlex.split(command)) == 0
    pyplot.close("all")


@pytest.mark.slow
def test_the_first_page(tmp_path, monkeypatch):
    """The site takes its pictures from this run, and does not run it again."""
    monkeypatch.chdir(tmp_path)
    _, outputs = examples.run(FIRST_PAGE)
    pyplot.close("all")
    promised = [printed for _, printed in examples.EXAMPLE.findall(FIRST_PAGE.read_text("utf-8"))]
    assert [output.printed for output in outputs] == promised
    assert [list(output.pictures) for output in outputs] == [["cat.png"], [], ["threshold.png"]]


def test_output_is_kept_until_the_code_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "CACHE", tmp_path / "cache")
    monkeypatch.chdir(tmp_path)
    script, started = tmp_path / "01_example.py", []

    def new_process(*_, **__):
        started.append(examples.run(script))

    monkeypatch.setattr(examples.subprocess, "run", new_process)
    for title, number, runs in (("Old", 1, 1), ("Old", 1, 1), ("New", 1, 1), ("New", 2, 2)):
        script.write_text(f"# %% [markdown]\n# # {title}\n\n# %%\nx = {number}\n\n# %%\nprint(x)\n")
        assert [output.printed for output in examples.outputs(script)] == ["", f"{number}\n"]
        assert len(started) == runs


def test_links_lead_to_files():
    """So they work on a git host. The site's strict build checks them there, with their anchors."""
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("tutorials/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_lacks_no_public_name():
    """The site's strict build checks in turn that each of these has its entry."""
    expected = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    for kind in (sf_bosonic.BosonicState, sf_bosonic.BosonicBackend):
        own = [name for name in vars(kind) if name[0] != "_"]
        expected |= {f"sf_bosonic.{kind.__name__}.{name}" for name in own}
    returned = "gkp.Samples.samples codes.Problem codes.Threshold design.Start study.Table.column"
    expected |= {f"sf_bosonic.{name}" for name in returned.split()}
    listed = set(reference.identifiers().values())
    assert expected - listed == set()
    assert not listed & {"sf_bosonic.ops.PauliNoise", "sf_bosonic.codes.Edge"}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstrings(name, monkeypatch):
    module = importlib.import_module(name)
    source = inspect.getsource(module)
    # The tools' names claim their package as `__module__`, which is what doctest goes by.
    defined = {getattr(node, "name", None) for node in ast.parse(source).body}
    for key, value in vars(module).items():
        if inspect.isclass(value) or inspect.isfunction(value):
            if key in defined and value.__module__ != name:
                monkeypatch.setattr(value, "__module__", name)
            elif key not in defined and value.__module__ == name:
                monkeypatch.setattr(value, "__module__", "elsewhere")
            # Doctest passes over a cached property.
            for label, member in list(vars(value).items()):
                if isinstance(member, cached_property) and ">>>" in (member.__doc__ or ""):
                    monkeypatch.setattr(value, label, property(member.func))
    failed, attempted = doctest.testmod(module)
    assert attempted == source.count(">>> ") and not failed


@pytest.mark.parametrize(
    "module, page", [(ops, "operations.md"), (gkp, "gkp.md"), (design, "design.md")]
)
def test_every_public_name_is_in_the_manual(module, page):
    text = (ROOT / "docs" / page).read_text("utf-8")
    assert [name for name in module.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize("module", MODULES)
def test_every_public_function_and_class_has_an_example(module):
    public = (getattr(module, name) for name in module.__all__)
    assert [each for each in public if callable(each) and ">>>" not in each.__doc__] == []
