"""What scripts mean: as in Blackbird, unless its reading is plainly wrong."""

import math
import pickle
import re

import numpy as np
import pytest
import strawberryfields as sf
from helpers import close
from scripts import HEAD, listing, loads, outcome, parameter, plain_loads, same, write

pytestmark = pytest.mark.filterwarnings("error::SyntaxWarning")
A, B, X = map(parameter, "abx")
DECLARED = "int n = 2\nfloat r = 0.5\nbool on = True\nfloat array T =\n    1, 2\n    3, 4\n"


def angles(program):
    return [arguments[0] for name, arguments, _ in listing(program) if name == "Rgate"]


@pytest.mark.parametrize(
    "written, value",
    [
        ("2*pi/(n+1)", 2 * math.pi / 3),
        ("pi/2**n", math.pi / 4),
        ("10**-3", 1e-3),
        ("n**-n", 0.25),
        (".5", 0.5),
        ("1.", 1),
        ("1.e2 - .5E-1", 99.95),
        ("2**64", 2**64),
        ("2**62 + 2**62", 2**63),
        ("4294967296*4294967296", 2**64),
        ("(10**30 + 1) - 10**30", 1),
        ("sqrt(10**40)", 1e20),
        ("2**3**2", 512),
        ("1-2-3", -4),
        ("8/4/2", 1),
        ("r-1+2j", -0.5 + 2j),
        ("-(r**2) + (-r)**3", -0.375),
        ("1/T[1] + T[-1]", 4.5),
        ("exp(on)", math.e),
        ("on*{x}", X),
        ("sqrt({x})", X**0.5),
        ("arctan({x}/q0) + exp(-({x}**2))", math.atan(X / outcome(0)) + math.exp(-(X**2))),
        ("{ x }/n", X / 2),
        ("{quality} + {q0}", parameter("quality") + parameter("q0")),
        ("{θ}", parameter("θ")),
        ("{x} - {x} + 3", 3),
        ('"=-{x}**2 + 1/3"', 1 / 3 - X**2),
        ('"=Piecewise((1, (q0 > 1) & (q0 <= 2)), (5, True)) + Mod(7, 4)"', 4),
        ('"3*log({x})"', 3 * math.log(X)),
        ("-1e999", -math.inf),
        ("inf", math.inf),
    ],
)
def test_arithmetic(written, value):
    same(angles(loads(f"{DECLARED}MeasureX | 0\nRgate({written}) | 1")), [value])


def test_a_large_power_in_a_loop_runs():
    program = loads("Xgate(1) | 0\nfor int i in [64]\n    Rgate(2**i) | 0\n    Rgate(pi/2**i) | 0")
    assert angles(program) == [2**64, math.pi / 2**64]
    close(sf.Engine("bosonic").run(program).state.quad_expectation(0)[0], math.cos(2.0**64))


def test_functions_of_parameters_run():
    program = loads("Xgate(sqrt({x}) + arcsinh({x}) * exp(-{x})) | 0")
    state = sf.Engine("bosonic").run(program, args={"x": 4}).state
    close(state.quad_expectation(0)[0], 2 + math.asinh(4) * math.exp(-4))


@pytest.mark.parametrize(
    "body, words",
    [
        ("Rgate(exp(-r**2)) | 0", r"\(-a\)\*\*b. Add brackets"),
        ("Rgate(3*-(r)**2) | 0", "Add brackets"),
        ("Rgate(2**-n**2) | 0", "Add brackets"),
        ("Rgate(-{x}**2) | 0", "Add brackets"),
        ("Rgate(-2j**2) | 0", "Add brackets"),
        ("Rgate(1+2j*r) | 0", r"1\+2j as one number"),
        ("Rgate(r/1+2j) | 0", "as one number"),
        ("Rgate(r - 1+2j) | 0", "as one number"),
        ("float array K =\n    1 -2\nRgate(K[0]) | 0", "need commas"),
        ("int k = 7/2\nRgate(k) | 0", "loses its fraction"),
        ("int array K =\n    1.5, 2\nRgate(K[0]) | 0", "loses its fraction"),
        ("for int i in 0:2\n    Rgate(i) | 0\n Rgate(5) | 0", "outside it"),
        ("for int i in 0:2\n\tRgate(i) | 0\n   Rgate(5) | 0", "outside it"),
    ],
)
def test_misleading_lines_keep_blackbirds_meaning_with_a_warning(body, words):
    with pytest.warns(SyntaxWarning, match=r"<script>:\d+: .*" + words) as caught:
        program = loads(DECLARED + body)
    assert len(caught) == 1
    same(listing(program), listing(plain_loads(f"{HEAD}{DECLARED}{body}\n")))


@pytest.mark.parametrize(
    "body",
    [
        "Rgate(1) | 0 Rgate(2) | 1",
        "BSgate(, theta=1) | (0, 1]\nBSgate(1 phi=2) | (0), (n)\nRgate(1,) | (1+1)*2",
        "MeasureFock(select=[]) | 0",
        "float array U =\n    0, 1\n    1, 0\nInterferometer(U*U - sin(U - U)) | 0, 1",
        "float S = T**2\nRgate(S[3]) | 0",
        "int array M =\n    2, 0\nRgate(T[M[0]]) | M[0]",
        'str form = "real"\nCatstate(1, representation=form) | 0  # "a" | comment',
        "for float y in 0:6:2\n    Rgate(y) | 0\n\n# note\n    Sgate(y) | 0\nVac | 0",
        "for bool b in (True, 0)\n    MSgate(1, avg=b) | 0",
        "        for int i in 0, 1\n    Rgate(i) | 0\n        Vac | 0",
        "int k = 0.3/0.1\nfloat r = r + k\nRgate(r) | k",
    ],
)
def test_odd_scripts_that_blackbird_takes(body):
    script = f"{HEAD}target X8_01.b (shots=3)\n{DECLARED}{body}\n"
    ours, theirs = sf.io.loads(script), plain_loads(script)
    same(listing(ours), listing(theirs))
    assert (ours.target, ours.run_options) == (theirs.target, theirs.run_options)


def test_a_parameter_among_the_options_stays_a_symbol():
    script = f"{HEAD}target fock (shots={{n}})\nVac | 0\n"
    assert sf.io.loads(script).run_options == plain_loads(script).run_options


def test_what_strawberry_fields_alone_saves_is_read():
    program = sf.Program(2, name="exp")
    with program.context as q:
        sf.ops.GKP([0.5, 0], 0.3) | q[0]
        sf.ops.Fourier | q[0]
        sf.ops.Rgate(-(program.params("x") ** 2)) | sf.ops.New(1)
        sf.ops.Del | q[1]
    text = sf.io.to_blackbird.__wrapped__(program).serialize()
    same(listing(sf.io.loads(text)), listing(program))


@pytest.mark.parametrize(
    "declaration, entries",
    [
        ("A =\n    {a}, {b}", [A, B]),
        ("A =\n    {a}, 1, {b}\n    2, {x}, 3", [A, 1, B, 2, X, 3]),
        ("A =\n    2*{a}, -{b}", [2 * A, -B]),
        ("A =\n     1,  2\n    -3, -4", [1, 2, -3, -4]),
        ("A[2, 2] =\n    {u}", [parameter(f"u_{i}_{j}") for i in (0, 1) for j in (0, 1)]),
    ],
)
def test_arrays_keep_their_order(declaration, entries):
    loop = f"for int i in 0:{len(entries)}\n    Rgate(A[i]) | 0"
    same(angles(loads(f"float array {declaration}\n{loop}")), entries)


@pytest.mark.parametrize("indent", ["    ", "\t", "  "])
def test_loops_nest(indent):
    body = """int i = 9
for int i in 0:2
>Rgate(i) | 0
>for int j in [10, 20 + i]
>>Rgate(i + j) | 0
>Rgate(-1) | 0
for int j in 3:3
>Rgate(j) | 0
Rgate(i) | 0"""
    assert angles(loads(body.replace(">", indent))) == [0, 10, 20, -1, 1, 11, 22, -1, 9]


FEED_FORWARD = "MeasureX | 0\nXgate({g}*q0) | 1"


def test_an_include_with_a_parameter_and_feed_forward_runs(tmp_path):
    part = "MeasureHomodyne(0, select={s}) | 0\nXgate(q0) | 1"
    main = 'include "Part.xbb"\nMeasureHomodyne(0, select=7) | 0\nPart(s=2) | [2, 3]'
    program = sf.load(write(tmp_path, Part=part, main=main))
    close(sf.Engine("bosonic").run(program).state.quad_expectation(3)[0], 2)


@pytest.mark.parametrize(
    "part, call, arguments, modes",
    [
        (FEED_FORWARD, "(g=2) | [2, 3]", [2 * outcome(2)], [3]),
        (FEED_FORWARD, "(g=2) | [1, 0]", [2 * outcome(1)], [0]),
        (FEED_FORWARD, "(g=q0) | [2, 3]", [outcome(0) * outcome(2)], [3]),
        (FEED_FORWARD, "(g={a}+{g}) | [2, 3]", [(A + parameter("g")) * outcome(2)], [3]),
        ('MeasureX | 0\nXgate("=floor({g}*q0)") | 1', "(g=10) | [2, 3]", [13], [3]),
        ("Sgate({a}, {b}) | 0", "(a={b}, b={a}) | 0", [B, A], [0]),
        ("MeasureX | 4\nGKP(state=[q4, {t}]) | 5", "(t=1) | [1, 2]", [[outcome(1), 1]], [2]),
        ("Vac | 8\nBSgate(1) | [1, 8]", " | [2, 3]", [1], [2, 3]),
        ("Vac | 64\nBSgate(1) | [64, 9]\nCZgate(1) | [17, 9]", " | [4, 5, 6]", [1], [5, 4]),
        ("Xgate(q0) | 1", " | 2", [outcome(0)], [2]),
        ("Rgate({p1}) | 0", " | 0", [parameter("p1")], [0]),
        ("Interferometer({u}) | [0, 1]", "(u=T) | [0, 1]", [[[1, 2], [3, 4]]], [0, 1]),
        ("float array U[2, 2] =\n    {u}\nRgate(U[2]) | 0", "(u=T) | 0", [3], [0]),
        (
            "float array U =\n    {c}, 0\n    0, 1\nInterferometer(U) | [0, 1]",
            "(c=-1) | [0, 1]",
            [[[-1, 0], [0, 1]]],
            [0, 1],
        ),
    ],
)
def test_an_include_takes_the_modes_outcomes_and_values_of_its_call(
    part, call, arguments, modes, tmp_path
):
    main = f'include "Part.xbb"\n{DECLARED}MeasureX | 0\nPart{call}'
    _, found, places = listing(sf.load(write(tmp_path, Part=part, main=main)))[-1]
    same([found[: len(arguments)], places], [arguments, modes])


def test_where_includes_are_looked_for(tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    monkeypatch.chdir(tmp_path)
    main = write(tmp_path / "inner", main='include "Part.xbb"\nPart | 0')
    write(tmp_path, Part="Rgate(1) | 0")
    assert angles(sf.load(main)) == [1]
    write(tmp_path / "inner", Part="Rgate(2) | 0")
    with pytest.warns(SyntaxWarning, match="not the Part.xbb in the working folder"):
        assert angles(sf.load(main)) == [2]
    with pytest.warns(SyntaxWarning, match="several includes are named Part"):
        assert angles(loads('include "Part.xbb"\ninclude "inner/Part.xbb"\nPart | 0')) == [2]


@pytest.mark.parametrize("first, second", [("p0", "p1"), ("p1", "p2"), ("p2", "p10")])
def test_time_bin_arrays_go_by_their_names(first, second):
    program = loads(
        f"type tdm (temporal_modes=2)\nfloat array {second} =\n    3, 4\n"
        f"float array {first} =\n    1, 2\nXgate(10*{first} + {second}) | 0\n"
        "Sgate(0) | 0\nLossChannel(1) | 0\nMeasureX | 0"
    )
    samples = sf.Engine("bosonic", backend_options={"seed": 1}).run(program, shots=100).samples
    close(np.mean(samples, axis=0)[0], [13, 24], 0.5)


@pytest.mark.parametrize(
    "written, meant",
    [("sgate", "Sgate"), ("BSGATE", "BSgate"), ("measurex", "MeasureX"), ("Dgat", "Dgate")],
)
def test_suggestions(written, meant):
    with pytest.raises(NameError, match=f"Did you mean {meant}\\?"):
        loads(f"{written}(1) | 0")


@pytest.mark.parametrize(
    "body, line, words",
    [
        ("for int i in 0:2\n    Vac | 0\n     Vac | 1", 5, "indent matches neither"),
        ("for int i in 0:2\n    for int j in 0:2\n    Vac | 1", 4, "indented further"),
        ("for int i in 0:2\n    Vac | 0 Vac | 1", 4, "expected the end of the line"),
        ("for int i in 0:2\n    float y = i", 4, "inside a loop"),
        ("for int i in [0.5]\n    Vac | 0", 3, "cannot hold 0.5"),
        ("for int i in 0:n\n    Vac | 0", 3, "a whole number, in digits"),
        ("for int i in 0:2:0\n    Vac | 0", 3, "step"),
        ("for int i in 0:2\n    Vac | 0\nVac | i", 5, "'i' is not defined"),
        ("float array A =\n    1, 2, 3\n    4", 5, "3 and 1 entries"),
        ("float array A[2, 1] =\n    1, 2", 3, "shape (2, 1), but has (1, 2)"),
        ("float array A =\n    {u}", 3, "needs a shape"),
        ("float array A =\n    1, 2\nRgate(A[2]) | 0", 5, "no index 2"),
        ("float y = 2*1j", 3, "cannot hold 2j"),
        ("float pi = 3", 3, "reserved"),
        ("y = 3", 3, "needs a type"),
        ("Rgate(sqrt(-1)) | 0", 3, "sqrt(-1) has no real value"),
        ("Rgate(1/0) | 0", 3, "division by zero"),
        ("Rgate({x}/0) | 0", 3, "division by zero"),
        ("Rgate(inf - inf) | 0", 3, "no real value"),
        ("Rgate(2^3) | 0", 3, "written **"),
        ("Rgate(2 pi) | 0", 3, "expected ',' or ')'"),
        ("Rgate(abs(1)) | 0", 3, "no function abs"),
        ("Sgate(r=1, r=2) | 0", 3, "given twice"),
        ('Sgate(1, dagger="no") | 0', 3, "dagger must be"),
        ("Vac | 0\nNew(3) | 1", 4, "takes no arguments"),
        ('include "Part.xbb"\nPart(g=1) | [0, 1]\nPart(g="a") | [0, 1]', 5, "arithmetic"),
        ('include "Typo.xbb"\nTypo | 0', 4, "Typo.xbb:3: Sgate: "),
        ("Vac | 4/2", 3, "must be an int"),
        ('include "Part.xbb"\nPart | [0, 1]', 4, "takes g= but is given none"),
        ('include "Part.xbb"\nPart(1, g=1) | [0, 1]', 4, "a value with no name"),
        ('include "Part.xbb"\nPart(g=1) | 0', 4, "acts on 2 modes, not 1"),
        ('include "Bins.xbb"', 3, "tdm script"),
    ],
)
def test_mistakes_name_their_line(body, line, words, tmp_path):
    path = write(
        tmp_path, Part=FEED_FORWARD, Bins="type tdm\nVac | 0", Typo="Sgate() | 0", bad=body
    )
    with pytest.raises(ValueError, match=rf"bad\.xbb:{line}: .*{re.escape(words)}") as caught:
        sf.load(path)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
