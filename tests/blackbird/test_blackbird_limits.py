"""Scripts past a limit are refused at once, and work is linear below. Calls stand in for time."""

import cProfile

import numpy as np
import pytest
import strawberryfields as sf
from scripts import HEAD, listing, loads, parameter, same, saved, write

# A small fraction of a second.
FEW_CALLS = 100_000


def calls(job):
    with cProfile.Profile() as profile:
        job()
    return sum(entry.callcount for entry in profile.getstats())


def check_refused(path, words):
    def load():
        with pytest.raises(ValueError, match=r"\.xbb\b.*limit of " + words):
            sf.load(path)

    load()  # Imports are not counted.
    assert calls(load) < FEW_CALLS


def each_from_the_last(kind, first, rule, count=30):
    lines = [f"{kind} a{i + 1} = {rule.replace('@', f'a{i}')}" for i in range(count)]
    return "\n".join([f"{kind} a0 = {first}", *lines, f"Rgate(a{count}) | 0"])


TOO_MUCH = {
    "formula tower": ('Rgate("=9**9**9**9") | 0', "1.8e"),
    "tower": ("Rgate(9**9**9**9) | 0", "1.8e"),
    "tower after cancelling": ('Rgate("=9**({y} - {y} + 9)**9**9") | 0', "1.8e"),
    "power of a factor": ("Rgate((2*{x})**9**9) | 0", "1.8e"),
    "exponentials": ('Rgate("=floor(exp(exp(exp(100))))") | 0', "1.8e"),
    "digits": (f"Rgate({'9' * 5000}) | 0", "1.8e"),
    "squared integers": (each_from_the_last("int", 2, "@*@"), "1.8e"),
    "squared floats": (each_from_the_last("float", 2, "@**2"), "1.8e"),
    "squared symbols": (each_from_the_last("float", "{x} + 1", "@*@"), "10,000 parts"),
    "powers of symbols": (each_from_the_last("float", "2*{x}", "@**2"), "10,000 parts"),
    "deep symbols": (each_from_the_last("float", "{x}", "sin(@)", 200), "130 levels"),
    "array": ("float array A[30000, 30000] =\n    {u}\nVac | 0", "100,000 parameters"),
    "loop": ("for int i in 0:999999999999999999999\n    Vac | 0", "1,000,000 operations"),
    "loops": ("for int i in 0:9999\n for int j in 0:9999\n  Vac | 0", "1,000,000 operations"),
    "lines": ("Vac | 0\n" * 1_000_001, "1,000,000 operations"),
    "heavy loop": (f"for int i in 0:999999\n Rgate({'i+' * 99}1) | 0", "20,000,000 values"),
    "heavy loops": (f"for int i in 0:99999\n Rgate({'i+' * 99}1) | 0\n" * 3, "20,000,000 values"),
    "loop over a heavy variable": (
        each_from_the_last("float", "{x}", "@*@", 10) + "\nfor int i in 0:99999\n Rgate(a10) | 0",
        "20,000,000 values",
    ),
    "modes": ("Vac | 10000", "9,999"),
    "bands": ("type tdm (bands=[99999999])\nint array p0 =\n 1\nVac | 0", "10,000 modes"),
    "brackets": (f"Rgate({'(' * 5000}1{')' * 5000}) | 0", "40 nested"),
    "signs": (f"Rgate({'-' * 5000}1) | 0", "40 nested"),
    "powers": (f"Rgate({'1**' * 5000}1) | 0", "40 nested"),
    "nested loops": ("".join(f"{' ' * i}for int i in 0:1\n" for i in range(50)), "40 nested loops"),
    "bytes": ("#" * 20_000_000, "20,000,000 bytes"),
}


@pytest.mark.parametrize("case", TOO_MUCH)
def test_too_much_is_refused_at_once(case, tmp_path):
    body, words = TOO_MUCH[case]
    check_refused(write(tmp_path, big=body), words)


@pytest.mark.parametrize(
    "line, words",
    [
        (f"Rgate({'(' * 41}1{')' * 41}) | 0", "40 nested"),
        (f'Rgate("={"-" * 41}1") | 0', "40 nested"),
        (f"float x = {'1**' * 41}1", "40 nested"),
        (f"float array A =\n    1, {'sin(' * 41}1{')' * 41}", "40 nested"),
        (f"Rgate({'q0+' * 10_000}1) | 0", "10,000 parts"),
    ],
    ids=["brackets", "formula", "variable", "row", "size"],
)
def test_a_late_expression_is_refused_before_the_rest_is_read(line, words, monkeypatch):
    monkeypatch.delattr("sf_bosonic._blackbird.parser._Parser._top_level_line")
    script = HEAD + "Sgate(0.123456789, -0.123456789) | 0\n" * 3000 + line
    with pytest.raises(ValueError, match=f":{len(script.splitlines())}: .*limit of {words}"):
        sf.io.loads(script)


def test_a_long_script_may_reach_the_limit_of_nesting():
    line = f"Rgate({'(' * 40}1{')' * 40}) | [{'(' * 40}0{')' * 40}]"
    assert listing(loads(f"{line}\n{'#' * 100_000}")) == [("Rgate", [1], [0])]


def levels(folder, depth, names, uses):
    """Each script includes all those of the level below, and applies each ``uses`` times."""
    scripts = {f"{name}0": "Vac | 0" for name in names}
    for level in range(depth):
        below = [f"{name}{level}" for name in names]
        lines = [f'include "{b}.xbb"' for b in below] + [f"{b} | 0" for b in below] * uses
        scripts |= {f"{name}{level + 1}": "\n".join(lines) for name in names}
    return write(folder, **scripts)


@pytest.mark.parametrize(
    "depth, names, uses, words",
    [
        (15, "ab", 1, "10,000 includes"),
        (15, "ab", 0, "10,000 includes"),
        (17, "a", 1, "16 nested includes"),
        (12, "a", 4, "1,000,000 operations"),
    ],
)
def test_too_many_includes_are_refused_at_once(depth, names, uses, words, tmp_path):
    check_refused(levels(tmp_path, depth, names, uses), words)


@pytest.mark.slow
def test_scripts_at_the_limits_load(tmp_path):
    assert len(sf.load(levels(tmp_path, 16, "a", 1))) == 1
    assert len(loads(f"Rgate({'sqrt(1 + {x}*' * 39}(2){')' * 39}) | 9999")) == 1
    total = loads(each_from_the_last("float", 0, "@ + 2*{x}", 300))
    same(listing(total)[0][1], [600 * parameter("x")])


@pytest.mark.parametrize(
    "script",
    [
        lambda n: f"for int i in 0:{n}\n    Rgate({{a}}) | 0",
        lambda n: "".join(f"Rgate({{a{i}}}) | 0\n" for i in range(n)),
        lambda n: f"MeasureX | 0\nfor int i in 0:{n}\n    Rgate({{a}} * q0) | 1",
        lambda n: f"float array A[1, {n}] =\n    {{u}}\nfor int i in 0:{n}\n    Rgate(A[i]) | 0",
        lambda n: f'include "Part.xbb"\nfor int i in 0:{n}\n    Part(g=i) | i',
    ],
    ids=["loop", "parameters", "feed-forward", "array", "include"],
)
def test_work_is_linear(script, tmp_path):
    def work(steps):
        path = write(tmp_path, Part="Rgate({g}) | 0", main=script(steps))
        return calls(lambda: sf.load(path))

    work(1)
    assert work(1000) < 12 * work(100)


def test_saving_past_a_limit_warns():
    program = sf.Program(10_001)
    program.append(sf.ops.Rgate(np.pi), [10_000])
    with pytest.warns(UserWarning, match="will not read this script back.*limit of 9,999"):
        assert saved(program).startswith(HEAD.replace("test", "None"))
