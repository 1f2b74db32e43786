"""Runs a tutorial or a page's examples, and keeps what each cell prints and draws.

The tests and the site share what is kept, so whatever the tests have run is not run again.
"""

import contextlib
import hashlib
import importlib.util
import io
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache" / "examples"
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.S)


class Cell(NamedTuple):
    """A piece of a script or a page, which starts after ``line`` lines of it."""

    text: str
    line: int
    is_code: bool = True


class Output(NamedTuple):
    """What a cell of code printed, and the pictures that it saved, by file name."""

    printed: str
    pictures: dict[str, bytes]


def tutorials() -> list[Path]:
    return sorted((ROOT / "tutorials").glob("[0-9]*.py"))


def cells(path: Path) -> list[Cell]:
    """The Python blocks of a page, or the code and prose of a script in percent format."""
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return [Cell(at[1], text.count("\n", 0, at.start(1))) for at in EXAMPLE.finditer(text)]
    found = []
    for at in re.finditer(r"^# %%([^\n]*)\n(.*?)(?=^# %%|\Z)", text, re.S | re.M):
        is_code = "[markdown]" not in at[1]
        body = at[2] if is_code else re.sub(r"^# ?", "", at[2], flags=re.M)
        found.append(Cell(body.rstrip(), text.count("\n", 0, at.start(2)), is_code))
    return found


def run(path: Path) -> tuple[dict[str, Any], list[Output]]:
    """Run it as a script in the current folder. Return its variables, and each cell's output."""
    record, script, made = _record(path), ModuleType("__main__"), []
    script.__file__ = str(path)
    seen = set(Path().glob("*.png"))
    caller, sys.modules["__main__"] = sys.modules["__main__"], script
    try:
        for cell in (cell for cell in cells(path) if cell.is_code):
            code = compile("\n" * cell.line + cell.text, str(path), "exec")
            with (
                mock.patch.object(sys, "argv", [str(path)]),
                contextlib.redirect_stdout(io.StringIO()) as printed,
            ):
                exec(code, vars(script))
            new = sorted(set(Path().glob("*.png")) - seen, key=lambda file: file.stat().st_mtime_ns)
            seen.update(new)
            made.append(Output(printed.getvalue(), {file.name: file.read_bytes() for file in new}))
    finally:
        sys.modules["__main__"] = caller
    with contextlib.suppress(OSError):  # The tests must run in a read-only checkout too.
        _keep(record, made)
    return vars(script), made


def outputs(path: Path) -> list[Output]:
    """Each code cell's output: from the cache, or else from a run in a new process."""
    record = _record(path)
    if not record.exists():
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, __file__, path], cwd=folder, check=True)
    return [
        Output(printed, {name: (record.parent / name).read_bytes() for name in names})
        for printed, names in json.loads(record.read_text("utf-8"))
    ]


def _record(path: Path) -> Path:
    """Where the output is kept. A change to its code, the package or this file moves it."""
    spec = importlib.util.find_spec("sf_bosonic")
    assert spec and spec.origin, "sf-bosonic is not installed"
    digest = hashlib.sha256(repr([cell.text for cell in cells(path) if cell.is_code]).encode())
    for source in [Path(__file__), *sorted(Path(spec.origin).parent.rglob("*.py"))]:
        if source.name != "startup.py":  # A wheel moves it, and should share a checkout's output.
            digest.update(source.read_bytes())
    return CACHE / path.name / f"{digest.hexdigest()[:16]}.json"


def _keep(record: Path, made: list[Output]) -> None:
    shutil.rmtree(record.parent, ignore_errors=True)
    record.parent.mkdir(parents=True)
    for output in made:
        for name, picture in output.pictures.items():
            (record.parent / name).write_bytes(picture)
    draft = record.with_suffix(".draft")
    draft.write_text(json.dumps([(each.printed, list(each.pictures)) for each in made]), "utf-8")
    draft.replace(record)


if __name__ == "__main__":
    import matplotlib

    matplotlib.use("Agg")
    run(Path(sys.argv[1]))
