"""Every example in the manual and in docstrings runs, and prints what it says."""

import ast
import doctest
import importlib
import inspect
import re
import shlex
import shutil
from functools import cached_property

import pytest
from helpers import ROOT
from matplotlib import pyplot

import sf_bosonic
from sf_bosonic import codes, design, gkp, ops, plot, study
from sf_bosonic.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    for code, printed in re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.S):
        exec(compile(code, str(page), "exec"), variables)
        assert capsys.readouterr().out == printed
    for command in re.findall(r"^sf-bosonic (.*)$", text, re.M):
        assert main(shlex.split(command)) == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    pyplot.close("all")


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


@pytest.mark.parametrize("module", [sf_bosonic, ops, gkp, codes, design, study, plot])
def test_every_public_function_and_class_has_an_example(module):
    public = (getattr(module, name) for name in module.__all__)
    assert [each for each in public if callable(each) and ">>>" not in each.__doc__] == []
