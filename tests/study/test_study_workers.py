"""Wherever a study runs, and whoever else writes its file, no number is silently wrong."""

import csv
import itertools
import os
import random
import sys
import threading

import numpy as np
import pytest
import strawberryfields as sf
from distributed import Client
from scipy import stats

from sf_bosonic import study
from sf_bosonic._tasks import workers as _workers
from sf_bosonic._tasks.journal import Journal


def values(measure, trajectories=80, **options):
    return study.run(sf.Program(1), {}, measure, trajectories, **{"seed": 1, **options}).values()


@pytest.fixture
def long(monkeypatch):
    """Every study looks worth two processes."""
    monkeypatch.setattr(_workers, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)


@pytest.fixture
def copies(monkeypatch):
    """Local workers as pickled copies in this process, which saves starting them."""

    def on_cores(parcel, tasks, count, finish):
        for index, task in tasks.items():
            finish(index, parcel(task))

    monkeypatch.setattr(_workers, "_on_cores", on_cores)


def drawing(source, draw):
    return lambda result: draw(source)


SOURCES = {
    "Generator": lambda: drawing(np.random.default_rng(0), lambda source: source.normal()),
    "RandomState": lambda: drawing(np.random.RandomState(0), lambda source: source.normal()),
    "Random": lambda: drawing(random.Random(0), lambda source: source.random()),
    "imported from NumPy": lambda: drawing(np.random.normal, lambda source: source()),
    "imported from random": lambda: drawing(random.random, lambda source: source()),
    "distribution": lambda: drawing(stats.norm(), lambda source: source.rvs()),
    "first of two": lambda: drawing(
        np.random.default_rng(0).spawn(2), lambda both: both[0].random()
    ),
    "iterator": lambda: drawing(iter(range(100)), next),
}


@pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)
def test_no_two_workers_make_the_same_draws(make, long, copies):
    assert len(set(values(make()))) == 80
    with pytest.raises(ValueError, match=r"own copy of source.*result\.rng"):
        values(make(), workers=2)


@pytest.mark.parametrize(
    "source, can_be_read",
    [
        ("rng = functools.cache(lambda: default_rng(0))\nf = lambda: rng().random()", True),
        ("rng = functools.lru_cache(lambda: default_rng(0))\nf = lambda: rng().random()", True),
        ("rng = 0\ndef f():\n global rng; rng = rng or default_rng(0); return rng.random()", True),
        ("rng = (x for x in range(999))\nf = lambda: next(rng)", False),
    ],
)
def test_a_generator_hidden_in_a_module(source, can_be_read, long, copies, tmp_path, monkeypatch):
    imports = "import functools\nfrom numpy.random import default_rng\n"
    (tmp_path / "hidden.py").write_text(f"{imports}{source}\ndef measure(result): return f()")
    monkeypatch.syspath_prepend(tmp_path)
    measure = __import__("hidden").measure
    try:
        said = pytest.raises if can_be_read else pytest.warns
        with said(ValueError if can_be_read else UserWarning, match="own (copy of )?rng"):
            values(measure, workers=2)
        monkeypatch.setattr(_workers, "_on_cores", None)
        assert len(set(values(measure))) == 80
    finally:
        del sys.modules["hidden"]


@pytest.mark.slow
def test_a_global_generator_is_named_on_a_client_with_threads():
    variables = {"__name__": "__main__", "rng": np.random.default_rng(0)}
    exec(
        "def one(): return 1\nclass A:\n def f(self, r): return one() * r.rng.normal()\n"
        "plain = lambda r, f=A().f: one() * f(r)\nnoisy = lambda r: rng.normal()",
        variables,
    )
    options = {"n_workers": 1, "threads_per_worker": 3, "dashboard_address": None}
    with Client(processes=False, host="127.0.0.1", protocol="tcp://", **options) as client:
        assert (values(variables["plain"], client=client) == values(variables["plain"])).all()
        with pytest.raises(ValueError, match="own copy of rng"):
            values(variables["noisy"], client=client)


def test_a_function_that_writes_to_an_open_file_stays_here(long, tmp_path):
    with open(tmp_path / "log", "w") as log:
        values(lambda result: log.write(f"{os.getpid()}\n"))
        with pytest.raises(ValueError, match=r"cannot be sent.*workers=1"):
            values(lambda result: log.write(""), workers=2)
    assert (tmp_path / "log").read_text().split() == [str(os.getpid())] * 80


def test_what_cannot_be_pickled_stays_here(long):
    lock = threading.Lock()
    assert values(lambda result: lock.locked() + os.getpid()).tolist() == [os.getpid()] * 80


def test_a_list_that_the_function_fills_is_whole_or_said_not_to_be(long, copies):
    seen = []
    values(lambda result: seen.append(1) or 0)
    assert len(seen) == 80
    with pytest.warns(UserWarning, match="each worker changes its own copy of seen"):
        values(lambda result: seen.append(1) or 0, workers=2)


@pytest.mark.parametrize("second_starts_after", [0, 1, 5])
def test_two_studies_never_share_a_file(second_starts_after, tmp_path):
    path, errors, calls = tmp_path / "s.jsonl", [], itertools.count()

    def attempt(measure, seed):
        try:
            values(measure, 8, seed=seed, path=path)
        except ValueError as error:
            errors.append(str(error))

    def draw(result):
        return result.rng.normal()

    def interrupted(result):
        if next(calls) == second_starts_after:
            attempt(draw, 2)
        return draw(result)

    attempt(interrupted, 1)
    assert len(errors) == 1 and "differs in seed" in errors[0]
    table = study.read(path)
    assert table.values().tolist() == values(draw, 8, seed=table.seed).tolist()


def test_of_two_journals_begun_together_the_first_to_write_wins(tmp_path):
    path = tmp_path / "s.jsonl"
    first, second = Journal(path, "sweep", 1), Journal(path, "sweep", 1)
    first.begin({"seed": 1})
    second.begin({"seed": 2})
    first.add({"key": ["a"], "errors": 3})
    with pytest.raises(ValueError, match="different sweep: it differs in seed"):
        second.add({"key": ["b"], "errors": 4})
    again = Journal(path, "sweep", 1)
    assert (again.header["seed"], again.records) == (1, {("a",): {"key": ["a"], "errors": 3}})
    with pytest.raises(ValueError, match="not a study file"):
        study.read(path)


def test_lines_of_another_study_do_not_count(tmp_path):
    for seed in (1, 2):
        values(lambda result: result.rng.normal(), 8, seed=seed, path=tmp_path / str(seed))
    own = (tmp_path / "1").read_bytes().splitlines(True)[:4]
    (tmp_path / "both").write_bytes(b"".join(own) + (tmp_path / "2").read_bytes())
    assert study.read(tmp_path / "both").column("trajectories").tolist() == [3]


def test_a_file_that_is_deleted_or_left_behind_loses_nothing(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)

    def measure(result):
        if result.rng.random() < 0.3:
            (tmp_path / "s.jsonl").unlink(missing_ok=True)
            os.chdir(tmp_path / "elsewhere")
        return result.rng.random()

    whole = values(measure, 16, path="s.jsonl")
    assert study.read(tmp_path / "s.jsonl").values().tolist() == whole.tolist()


@pytest.mark.parametrize(
    "options, words",
    [
        ({"accept": lambda result: np.nan}, "accept.*finite"),
        ({"accept": lambda result: [False, False]}, "accept.*single number"),
        ({"measure": lambda result: {"x": [1, 2], "x[0]": 3}}, r"two quantities.*x\[0\]"),
        ({"path": os.curdir}, "not a regular file"),
    ],
)
def test_answers_with_no_clear_meaning_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        values(**{"measure": lambda result: 1, **options})


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    active = ["=1+1", "+1+1", "-x", "@SUM(A1)", "\t=1", " =1", "\r=1", "\uff1d1", "01", "1e5"]
    active += ["1/2", "(1)", "TRUE", "Mar 1", "#N/A", "'quoted"]
    harmless = ["cat", "θ", "+", "-", "|0>", "x[0]", "a,=b", "marginal", ""]
    grid = {"=name": [*active, *harmless, -1, -2.5e-9, None]}
    table = study.run(lambda **_: sf.Program(1), grid, lambda result: {"=2+2": -3}, 2)
    table.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    expected = [*(f"'{text}" for text in active), *harmless, "-1", "-2.5e-09", ""]
    assert [row["'=name"] for row in rows] == expected
    assert {(row["quantity"], row["mean"]) for row in rows} == {("'=2+2", "-3.0")}
    assert table[0]["=name"] == "=1+1"
