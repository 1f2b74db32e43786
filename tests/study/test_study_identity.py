"""A file is resumed only for the same study, and what cannot be compared is said."""

import json
import pickle
import re
import shutil
import sys
import warnings

import cloudpickle
import numpy as np
import pytest
import strawberryfields as sf
from helpers import ROOT, close, program, python
from strawberryfields import ops

from sf_bosonic import BosonicState, study
from sf_bosonic.study._description import describe

IMPORTS = """
import argparse, collections, dataclasses, decimal, enum, fractions, functools, itertools, math
import operator, os, pathlib, random, re, threading, types
import numba, numpy as np, pandas, scipy.interpolate, scipy.special, scipy.stats, sympy
import strawberryfields as sf
from sf_bosonic import gkp
def built(operation):
    program = sf.Program(1)
    with program.context as q:
        operation | q[0]
    return program
"""
CALL = "\ndef measure(result): return helper(3.0)"

# Each is a script with @, unless it starts a decorator, for a digit that changes the numbers.
CHANGES = {
    "class attribute": "class Config: scale = @\ndef measure(result): return Config.scale",
    "inherited attribute": "class A: x = @\nclass B(A): pass\nb = B()\nmeasure = lambda r: b.x",
    "getattr": "class Config: scale = @\nmeasure = lambda r: getattr(Config, 'scale')",
    "method": "class A:\n def f(self, x): return @\nhelper = A().f" + CALL,
    "method of a global": "class A:\n def f(self): return @\na = A()\nmeasure = lambda r: a.f()",
    "inherited call": "class A:\n def __call__(self, r): return @\nclass B(A): pass\nmeasure = B()",
    "cached call": "class A:\n @functools.cache\n def __call__(s, r): return @\nmeasure = A()",
    "nameless module": "v = {}; exec('class A: x = @\\nf = lambda r: vars(A)[\"x\"]', v)"
    "\nmeasure = v['f']",
    "borrowed name": "v = {'__name__': 'code'}; exec('f = lambda r: @', v); measure = v['f']",
    "static method": "class A:\n f = staticmethod(lambda: @)\nmeasure = lambda r: A.f()",
    "class method": "class A:\n x = @\n f = classmethod(lambda c: c.x)\nmeasure = lambda r: A.f()",
    "property": "class A:\n x = property(lambda self: @)\na = A()\nmeasure = lambda r: a.x",
    "slots": "class A:\n __slots__ = 'x'\n def f(s, _): return s.x\na = A(); a.x = @; helper = a.f"
    + CALL,
    "hidden from pickle": "class A:\n def __getstate__(s): return {}\n def __call__(s, r): "
    "return s.x\nmeasure = A(); measure.x = @",
    "dataclass default": "@dataclasses.dataclass\nclass A: x: int = @\nmeasure = lambda r: A().x",
    "named tuple": "a = collections.namedtuple('A', 'x')(@)\nmeasure = lambda r: sum(a)",
    "enum": "class A(enum.Enum): X = @\nmeasure = lambda r: A.X.value",
    "cache": "@functools.cache\ndef helper(x): return @" + CALL,
    "njit": "@numba.njit\ndef helper(x): return @\nmeasure = lambda r: helper.py_func(1) * "
    "callable(helper)",
    "numba.vectorize": "@numba.vectorize\ndef helper(x): return @\nmeasure = lambda r: "
    "callable(helper)",
    "np.vectorize": "helper = np.vectorize(lambda x: x * @)" + CALL,
    "singledispatch": "helper = functools.singledispatch(lambda x: 0)\n"
    "helper.register(float, lambda x: @)" + CALL,
    "decorator": "def times(n):\n return lambda f: functools.wraps(f)(lambda x: n * f(x))\n"
    "helper = times(@)(math.sin)" + CALL,
    "partial": "helper = functools.partial(pow, exp=@)" + CALL,
    "default": "def measure(result, x=@): return x",
    "keyword default": "def measure(result, *, x=@): return x",
    "function attribute": "def measure(result): return measure.x\nmeasure.x = @",
    "recursion": "def helper(x): return helper(x - 1) if x else @" + CALL,
    "inner function": "X = @\ndef measure(r): return (lambda: sum(X for _ in 'a'))()",
    "closure": "def make(x): return lambda r: [x for _ in 'a']\nmeasure = make(@)",
    "which closure": "make = lambda x: lambda: x\nfs = [make(1), make(2)]; fs.append(fs[@ - 1])\n"
    "measure = lambda r: fs[-1]()",
    "handler": "def measure(r):\n try: return 1 / 0\n except ZeroDivisionError: return @",
    "keyword": "def f(a1=0, a2=0): return a1\nmeasure = lambda r: f(a@=1)",
    "set": "S = {@, 'a', 'b'}\nmeasure = lambda r: 1 in S",
    "range": "S = range(@)\nmeasure = lambda r: len(S)",
    "Fraction": "F = fractions.Fraction(1, @)\nmeasure = lambda r: float(F)",
    "Decimal": "F = decimal.Decimal(@)\nmeasure = lambda r: float(F)",
    "bytes": "B = b'@'\nmeasure = lambda r: int(B)",
    "precision": "X = [0, np.float32, np.float64][@](0.5)\nmeasure = lambda r: X / 3",
    "underscores": "class A:\n __x__ = @\n def __call__(s, r): return s.__x__\nmeasure = A()",
    "assumption": "x = sympy.Symbol('x', real=@ > 1)\nmeasure = lambda r: bool([x][0].is_real)",
    "slice": "S = slice(@)\nmeasure = lambda r: len('abc'[S])",
    "large integer": "N = 10**400 + @\nmeasure = lambda r: N % 7",
    "deque": "D = collections.deque([@])\nmeasure = lambda r: D[0]",
    "default dict": "D = collections.defaultdict(lambda: @)\nmeasure = lambda r: D.copy()[0]",
    "order of a dict": "D = dict.fromkeys([@, 1, 2])\nmeasure = lambda r: next(iter(D))",
    "dict.get": "D = {'x': @}\nmeasure = lambda r: D.get('x', 0)",
    "list in itself": "L = [@]; L.append(L)\nmeasure = lambda r: L[1][0]",
    "pattern": "P = re.compile('@')\nmeasure = lambda r: bool(P.match('1'))",
    "itemgetter": "get = operator.itemgetter(@)\nmeasure = lambda r: get([4, 5, 6])",
    "array": "A = np.zeros(9999); A[5000] = @\nmeasure = lambda r: A.sum()",
    "dtype": "A = np.ones(1, f'u{@}')\nmeasure = lambda r: A.itemsize",
    "mask": "A = np.ma.masked_equal([1, 2], @)\nmeasure = lambda r: A.sum()",
    "data frame": "F = pandas.DataFrame({'x': [@]})\nmeasure = lambda r: F.x.sum()",
    "spline": "helper = scipy.interpolate.CubicSpline([0, 1], [0, @])" + CALL,
    "distribution": "helper = scipy.stats.norm(@).cdf" + CALL,
    "ufunc": "helper = [0, scipy.special.erf, np.sin][@]" + CALL,
    "namesake": "helper = [0, np.sqrt, np.emath.sqrt][@]" + CALL,
    "library": "m = [0, math, np][@]\nmeasure = lambda r: callable([m][0].pow)",
    "sympy": "x = sympy.Symbol('x'); E = @ * x\nmeasure = lambda r: float(E.subs(x, 1))",
    "lambdify": "x = sympy.Symbol('x'); helper = sympy.lambdify(x, @ * sympy.sin(x))" + CALL,
    "namespace": "args = argparse.Namespace(x=@)\nmeasure = lambda r: vars(args)['x']",
    "module": "m = types.ModuleType('mine'); m.x = @\nmeasure = lambda r: m.x",
    "environment": "os.environ['SCALE'] = '@'\nmeasure = lambda r: int(os.environ['SCALE'])",
    "getenv": "os.environ['SCALE'] = '@'\nmeasure = lambda r: int(os.getenv('SCALE', '0'))",
    "program": "P = built(sf.ops.Coherent(@))\n"
    "measure = lambda r: sf.Engine('bosonic').run(P).state.mean_photon(0)",
    "state": "S = sf.Engine('bosonic').run(built(sf.ops.Coherent(1e-10 * @))).state\n"
    "measure = lambda r: S.quad_expectation(0)",
}

# Here @ changes nothing that the function can see.
HARMLESS = {
    "unrelated global": "measure = lambda r: r.state.num_modes\nif @ > 1: state = 5",
    "docstring": "def measure(r):\n 'Take @.'\n return 1",
    "new docstring": "exec('def measure(r):\\n' + ' \"Text\"\\n' * (@ - 1) + ' return r and 1')",
    "layout": "exec('def measure(r):' + '\\n pass # a' * @ + '\\n return (1,' + '\\n' * @ + '2)')",
    "names": "K@ = 3\ndef f@(x@): return [y * K@ for y in x@]\n"
    "def m@(r@): v@ = f@([1]); return v@\nmeasure = m@",
    "annotation": "def measure(r: 'Result@') -> 'float@': return 1",
    "class docstring": "class A:\n 'Take @.'\n def __call__(s, r): return 1\nmeasure = A()",
    "another setting": "args = argparse.Namespace(x=1, workers=@)\nmeasure = lambda r: args.x",
    "another key": "D = {'x': 1, 'workers': @}\nmeasure = lambda r: D['x'] + D.get('y', 0)",
    "another attribute": "class A: x = 1; y = @\nmeasure = lambda r: A.x",
    "misleading name": "class A:\n load = 1\n def __call__(s, r): return s.load\nmeasure = A()",
    "warm cache": "helper = functools.cache(lambda x: x); helper(@)" + CALL,
    "warm vectorize": "helper = np.vectorize(lambda x: x, [float]); @ > 1 and helper(1)" + CALL,
    "NumPy's float": "X = [0, float, np.float64][@](0.1)\nmeasure = lambda r: X",
    "global streams": "np.random.seed(@)\nmeasure = lambda r: np.random.normal() + random.random()",
}


def script(source, digit=1):
    variables = {"__name__": "__main__"}
    exec(IMPORTS + re.sub("@(?![a-z]{5})", str(digit), source), variables)
    return variables


@pytest.fixture
def go(tmp_path, monkeypatch):
    monkeypatch.setenv("SCALE", "0")

    def run(source, digit=1, **options):
        measure = script(source, digit)["measure"]
        with warnings.catch_warnings():
            if not options.pop("warns", False):
                warnings.simplefilter("error", UserWarning)
            return study.run(sf.Program(1), {}, measure, 2, path=tmp_path / "s.jsonl", **options)

    return run


def forget_last_record(path):
    path.write_bytes(b"".join(path.read_bytes().splitlines(True)[:-1]))


@pytest.mark.parametrize("source", CHANGES.values(), ids=CHANGES)
def test_a_change_is_refused(source, go):
    assert go(source) == go(source)
    with pytest.raises(ValueError, match=r"different study: it differs in measure.*resume_anyway"):
        go(source, 2)


@pytest.mark.parametrize("source", HARMLESS.values(), ids=HARMLESS)
def test_a_harmless_edit_resumes(source, go, tmp_path):
    whole = go(source)
    forget_last_record(tmp_path / "s.jsonl")
    assert go(source, 2) == whole


@pytest.mark.parametrize(
    "name",
    sorted(CHANGES.keys() - {"cache", "cached call", "singledispatch", "hidden from pickle"}),
)
def test_a_workers_copy_is_the_same_function(name, monkeypatch):
    monkeypatch.setenv("SCALE", "0")
    measure = script(CHANGES[name])["measure"]
    original = describe({"measure": measure}, copied=True)
    copy = pickle.loads(cloudpickle.dumps(measure))
    assert describe({"measure": copy}, copied=True).parts == original.parts


@pytest.mark.slow
def test_another_process_sees_the_same_functions(monkeypatch):
    monkeypatch.setenv("SCALE", "0")
    code = "import test_study_identity as t; print(t.digests())"
    tests = [str(ROOT / "tests/study"), str(ROOT / "tests/support")]
    assert python(f"import sys; sys.path.extend({tests!r}); {code}", PYTHONHASHSEED="7") == str(
        digests()
    )


def digests():
    return {
        name: describe({"measure": script(source)["measure"]}).digest
        for name, source in CHANGES.items()
    }


def test_the_refusal_names_what_differs(go):
    go(CHANGES["class attribute"])
    with pytest.raises(ValueError, match=r"differs in measure \(Config\.scale\)"):
        go(CHANGES["class attribute"], 2)


@pytest.mark.parametrize(
    "source, words",
    [
        ("lock = threading.Lock()\nmeasure = lambda r: bool(lock)", "lock cannot be compared"),
        ("helper = np.frompyfunc(lambda x: x, 1, 1)" + CALL, "helper cannot be compared"),
        ("measure = lambda r: 1 if r else np.load('x.npy')", "np.load cannot be compared"),
        ("measure = lambda r: eval('1')", "eval cannot be compared"),
        ("measure = lambda r: 1 if r else pathlib.Path('x').read_text()", "from read_text"),
        ("P = pathlib.Path('x')\nmeasure = lambda r: 1 if r else P.open()", "from open"),
        ("f = pathlib.Path('x').read_text\nmeasure = lambda r: 1 if r else f()", "f cannot be"),
        ("def measure(r):\n import numpy\n return 1 if r else numpy.load('x')", "from load"),
        ("def measure(r):\n from os import environ\n return len(environ) > 0", "from environ"),
        ("measure = lambda r, np=np: 1 if r else np.loadtxt('x')", "from loadtxt"),
        ("measure = lambda r: 1 if r else os.listdir()", "os.listdir cannot"),
        ("measure = lambda r: len(os.environ) > 0", "os.environ cannot be compared"),
        ("rng = np.random.default_rng(0)\nmeasure = lambda r: rng.normal()", "rng may repeat"),
        ("n = itertools.count()\nmeasure = lambda r: next(n)", "n may repeat"),
        ("n = 0\ndef measure(r):\n global n; n += 1; return n", "n cannot.*the study changes"),
        ("X = 1 + @ * 1e-15\nmeasure = lambda r: X", "X agrees.*twelve digits"),
    ],
)
def test_what_cannot_be_compared_is_said(source, words, go):
    whole = go(source)
    with pytest.warns(UserWarning, match=words):
        assert go(source, 2, warns=True) == whole
    assert go(source, 2, resume_anyway=True) == whole


def test_a_counter_beside_a_setting_does_not_hide_it(go):
    source = "class A:\n def __call__(s, r): s.calls += 1; return s.x\n"
    source += "measure = A(); measure.calls = 0; measure.x = @"
    go(source)
    with pytest.raises(ValueError, match=r"differs in measure \(measure\.x\)"):
        go(source, 2)


@pytest.mark.parametrize(
    "source",
    [
        "import mine\nmeasure = lambda r: mine.helper()",
        "from mine import helper\nmeasure = lambda r: helper()",
        "def measure(r):\n import mine\n return mine.helper()",
        "def measure(r):\n from mine import helper\n return helper()",
    ],
)
def test_the_users_other_modules_are_compared(source, go, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text("SCALE = 1\ndef helper(): return SCALE")
    try:
        assert go(source) == go(source)
        sys.modules["mine"].SCALE = 2
        with pytest.raises(ValueError, match="SCALE"):
            go(source)
    finally:
        del sys.modules["mine"]


def test_a_method_added_to_the_state_is_compared(go, monkeypatch):
    source = "measure = lambda r: r.state.mine()"
    monkeypatch.setattr(BosonicState, "mine", lambda state: 1, raising=False)
    assert go(source) == go(source)
    monkeypatch.setattr(BosonicState, "mine", lambda state: 2)
    with pytest.raises(ValueError, match=r"differs in measure \(BosonicState\.mine\)"):
        go(source)


@pytest.mark.parametrize(
    "source",
    [
        "measure = lambda r: scipy.stats.tmean([1])",
        "def measure(r):\n from scipy.stats import tmean\n return tmean([1])",
    ],
)
def test_a_changed_library_is_said(source, go, monkeypatch):
    go(source)
    monkeypatch.setattr("sf_bosonic.study._description._file_digest", lambda module: "newer")
    with pytest.warns(UserWarning, match=r"the installed scipy\.stats.* has changed"):
        go(source, warns=True)


def test_another_python_is_named(go, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("sf_bosonic.study._identity._PYTHON", "cpython 3.0")
        go(CHANGES["handler"])
    with pytest.raises(ValueError, match=r"code from cpython 3\.0 cannot be compared"):
        go(CHANGES["handler"], 2)


def test_a_corrected_typo_starts_afresh(go):
    with pytest.raises(AttributeError):
        go("measure = lambda r: r.sampels")
    assert go("measure = lambda r: 3", seed=8).values().tolist() == [3, 3]


def test_resuming_anyway_keeps_the_old_numbers_and_the_new_function(go, tmp_path):
    source = CHANGES["default"]
    go(source, seed=1)
    forget_last_record(tmp_path / "s.jsonl")
    with pytest.raises(ValueError, match="differs in seed"):
        go(source, 2, seed=2, resume_anyway=True)
    assert go(source, 2, resume_anyway=True).values().tolist() == [1, 2]
    assert go(source, 2).values().tolist() == [1, 2]
    with pytest.raises(ValueError, match="differs in measure"):
        go(source, 1)


def test_programs_are_compared_by_what_they_do(tmp_path):
    def run(*steps):
        return study.run(program(2, *steps), {}, lambda r: 1, 2, path=tmp_path / "s.jsonl")

    assert run((ops.Dgate(1), 0)) == run((ops.Dgate(1.0, 0), 0))
    for step in (ops.Dgate(1).H, 0), (ops.Dgate(1), 1), (ops.Dgate(1 + 1e-9), 0):
        with pytest.raises(ValueError, match="differs in program"):
            run(step)


RELEASED = """
class Config: scale = 1
NOISE = gkp.Noise(0.9)
def circuit(alpha):
    program = sf.Program(2)
    with program.context as q:
        sf.ops.Catstate(alpha) | q[0]
        sf.ops.BSgate(0.6, 0) | q
        sf.ops.MeasureX | q[1]
        sf.ops.Xgate(sympy.tanh(q[1].par) / 2) | q[0]
    return program
def outcome(result):
    return NOISE.transmission * result.samples[0, 0]
def measure(result):
    "Two quantities."
    return {"x": outcome(result), "n": Config.scale * result.state.mean_photon(0)[0]}
def accept(result):
    return outcome(result) > -1
arguments = circuit, {"alpha": [0.5, 1.5]}, measure, 24
"""


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_file_resumes_with_the_same_numbers(version, tmp_path):
    saved = ROOT / f"tests/data/study-v{version}-functions.jsonl"
    path, variables = tmp_path / "s.jsonl", script(RELEASED)
    lines = saved.read_bytes().splitlines(True)
    path.write_bytes(b"".join(lines[:6]))
    # The files hold hashes of Python 3.11's code.
    options = {"accept": variables["accept"], "resume_anyway": sys.version_info[:2] != (3, 11)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = study.run(*variables["arguments"], path=path, **options)
    said = [w for w in caught if "no full record of Config" in str(w.message)]
    assert len(said) == (version == 1 and not options["resume_anyway"])
    assert json.loads(lines[0])["version"] == version and path.read_bytes().startswith(lines[0])
    whole = study.read(saved)
    for row in whole:
        where = {"alpha": row["alpha"], "quantity": row["quantity"]}
        close(table.values(**where), whole.values(**where), 1e-7)
    variables["Config"].scale = 2
    with pytest.raises(ValueError, match=r"Config\.scale"):
        study.run(*variables["arguments"], path=path, accept=variables["accept"])


def test_a_format_1_file_refuses_another_study(tmp_path):
    path = shutil.copy(ROOT / "tests/data/study-v1-functions.jsonl", tmp_path)
    variables = script(RELEASED.replace("Noise(0.9)", "Noise(0.8)"))
    with pytest.raises(ValueError, match="differs in measure, accept"):
        study.run(*variables["arguments"], path=path, accept=variables["accept"])


WITH_AN_OBJECTIVE = """
import strawberryfields as sf
from sf_bosonic import design
TARGET = design.Fidelity([0, 1])
def circuit(alpha):
    program = sf.Program(1)
    program.append(sf.ops.Catstate(alpha, 0, 1), [0])
    return program
def measure(result):
    return TARGET(result.state)
arguments = circuit, {"alpha": [0.5, 1.5]}, measure, 2
"""


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the file holds hashes of 3.11's code")
def test_a_released_file_resumes_although_it_hashed_private_classes(tmp_path):
    path = shutil.copy(ROOT / "tests/data/study-v2-objective.jsonl", tmp_path)
    with pytest.warns(UserWarning, match="TARGET cannot be compared with a file of release"):
        table = study.run(*script(WITH_AN_OBJECTIVE)["arguments"], path=path)
    close([row["mean"] for row in table], [a**2 / np.sinh(a**2) for a in (0.5, 1.5)])


def test_an_objective_is_known_by_its_target(tmp_path):
    path = tmp_path / "s.jsonl"
    for _ in range(2):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            study.run(*script(WITH_AN_OBJECTIVE)["arguments"], path=path)
    with pytest.raises(ValueError, match="TARGET"):
        study.run(*script(WITH_AN_OBJECTIVE.replace("[0, 1]", "[1, 0]"))["arguments"], path=path)
