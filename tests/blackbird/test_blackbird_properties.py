"""Seeded random scripts and programs. ``EXAMPLES`` sets how many."""

import math
import os
import random
import warnings

import numpy as np
import pytest
import strawberryfields as sf
import sympy
from scripts import (
    HEAD,
    check_reads_back,
    listing,
    outcome,
    parameter,
    plain_loads,
    same,
    saved,
    write,
)
from strawberryfields import ops

from sf_bosonic import gkp
from sf_bosonic import ops as extra

pytestmark = pytest.mark.filterwarnings("error::SyntaxWarning", "error:sf.load will not")
SEEDS = range(int(os.environ.get("EXAMPLES", 20)))
PIECES = [*'aqE_07 .-{}"#|=\\\n\tθé', "Measure", "exp", "pi", "q0", "p1", "u03b8", "type"]
MODES = 4


def odd_name(rng):
    return "".join(rng.choices(PIECES, k=rng.choice([1, 1, 2, 4])))


def odd_number(rng):
    return rng.choice(
        [rng.randint(-3, 3), rng.gauss(0, 1), rng.random() * 10 ** rng.randint(-30, 30)]
    )


def expression(rng, symbols, depth=3):
    """Every intermediate value is finite and of moderate size, so rounding stays small."""
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(symbols)
    a, b = (expression(rng, symbols, depth - 1) for _ in range(2))
    forms = [
        lambda: a + b,
        lambda: a - rng.random() * b,
        lambda: -a * b / 3,
        lambda: -(a**2),
        lambda: a / (1 + b**2),
        lambda: sympy.sqrt(2 + a**2) * sympy.pi,
        lambda: 2 ** -sympy.sin(a),
        lambda: sympy.exp(-(a**2)),
        lambda: sympy.atan(a) - sympy.tanh(b),
        lambda: gkp.bin_parity(a + 0.123),
        lambda: sympy.Max(a, b, evaluate=False),
    ]
    return rng.choice(forms)()


def random_program(rng):
    built = sf.Program(MODES, name=odd_name(rng))
    symbols = [built.params(odd_name(rng)) for _ in range(3)]

    def value():
        return expression(rng, symbols) if rng.random() < 0.5 else odd_number(rng)

    def array(*shape):
        entry = rng.choice([value, lambda: odd_number(rng), lambda: complex(rng.random(), -1e-7)])
        return np.array([entry() for _ in range(math.prod(shape))]).reshape(shape)

    makers = [
        lambda: ops.Sgate(value(), value()).H,
        lambda: ops.BSgate(value(), value()),
        lambda: ops.GKP([value(), value()], value()),
        lambda: ops.MeasureHomodyne(value(), select=rng.choice([None, value(), math.inf])),
        lambda: ops.MeasureFock(select=rng.randrange(3)),
        lambda: extra.Superposition(array(2), array(2), value()),
        lambda: extra.GaussianChannel(array(2, 2), array(2, 2), rng.choice([None, array(2)])),
        lambda: extra.Mixture(array(1), array(1, 2), array(1, 2, 2)),
    ]
    with built.context as q:
        for _ in range(6):
            operation = rng.choice(makers)()
            modes = operation | rng.sample(q, operation.ns or 1)
            if isinstance(operation, ops.Measurement):
                symbols.append(modes[0].par)
        ops.Vac | q[-1]
    return built


@pytest.mark.parametrize("seed", SEEDS)
def test_programs_read_back(seed):
    check_reads_back(random_program(random.Random(seed)))


def arithmetic(rng, leaves, depth=2):
    """The text of an expression, and a function from the leaves' values to its value."""
    if depth == 0 or rng.random() < 0.3:
        leaf = rng.choice([*leaves, str(rng.randint(1, 9))])
        return leaf, lambda values: values[leaf] if leaf in leaves else int(leaf)
    (a, f), (b, g) = (arithmetic(rng, leaves, depth - 1) for _ in range(2))
    return rng.choice(
        [
            (f"({a} - {b})", lambda values: f(values) - g(values)),
            (f"{a}*{b}", lambda values: f(values) * g(values)),
            (f"({a}/(1 + ({b})**2))", lambda values: f(values) / (1 + g(values) ** 2)),
            (f"arctan({a})", lambda values: math.atan(f(values))),
        ]
    )


class Script:
    """A random script, and the operations that it should give for any modes and parameters."""

    def __init__(self, rng, includes):
        self.rng, self.includes = rng, includes
        self.modes = sorted(rng.sample([0, 1, 2, 3, 8, 9, 17, 64], 3))
        self.leaves = ["{a}", "{q}", *(f"q{mode}" for mode in self.modes)]
        self.entries = [arithmetic(rng, self.leaves, 1) for _ in range(4)]
        self.lines = [f'include "{name}.xbb"' for name in includes]
        self.lines += ["float unused = {a} + {q}", "float array T ="]
        self.lines += [
            "    " + ", ".join(text for text, _ in self.entries[i : i + 2]) for i in (0, 2)
        ]
        self.lines += [f"MeasureX | {mode}" for mode in self.modes]
        self.body = self.block([*self.leaves, *(f"T[{i}]" for i in range(4))], 0)

    def block(self, leaves, depth):
        rng, indent, steps = self.rng, "    " * depth, []
        for _ in range(rng.randint(1, 3)):
            if depth < 2 and rng.random() < 0.3:
                name, (text, values) = f"i{depth}", rng.choice([("1:5:2", [1, 3]), ("[7]", [7])])
                self.lines.append(f"{indent}for int {name} in {text}")
                steps.append((name, values, self.block([*leaves, name], depth + 1)))
                continue
            name = rng.choice(["BSgate", *self.includes])
            (a, f), (b, g) = (arithmetic(rng, leaves) for _ in range(2))
            modes = rng.sample(self.modes, 2 if name == "BSgate" else 3)
            arguments = f"{a}, {b}" if name == "BSgate" else f"q={b}, a={a}"
            self.lines.append(f"{indent}{name}({arguments}) | {modes}")
            steps.append((name, (f, g), modes))
        return steps

    def expected(self, modes, a, q):
        place = dict(zip(self.modes, modes, strict=True))
        values = {"{a}": a, "{q}": q} | {f"q{own}": outcome(mode) for own, mode in place.items()}
        values |= {f"T[{i}]": entry(values) for i, (_, entry) in enumerate(self.entries)}
        yield from (("MeasureHomodyne", [0], [mode]) for mode in modes)
        yield from self.unrolled(self.body, values, place)

    def unrolled(self, steps, values, place):
        for name, items, rest in steps:
            if name.startswith("i"):
                for item in items:
                    yield from self.unrolled(rest, values | {name: item}, place)
                continue
            arguments, modes = [f(values) for f in items], [place[mode] for mode in rest]
            if name == "BSgate":
                yield name, arguments, modes
            else:
                yield from self.includes[name].expected(modes, *arguments)


@pytest.mark.parametrize("seed", SEEDS)
def test_scripts_with_arrays_loops_and_includes_load_and_read_back(seed, tmp_path):
    rng, scripts = random.Random(seed), {}
    for name in ("Low", "Middle", "Top"):
        scripts[name] = Script(rng, dict(scripts))
    loaded = sf.load(write(tmp_path, **{name: "\n".join(s.lines) for name, s in scripts.items()}))
    top = scripts["Top"]
    expected = list(top.expected(top.modes, parameter("a"), parameter("q")))
    same(listing(loaded), expected)
    same(listing(sf.io.loads(saved(loaded))), expected)


def unbracketed(rng, depth):
    """Text that leans on Blackbird's precedence. Floats, since its integers wrap."""
    if depth == 0:
        return rng.choice(["0.5", "1.25", "r", "pi", "2j", "1+0.5j", "-1.5-1j"])
    a, b, gap = unbracketed(rng, depth - 1), unbracketed(rng, depth - 1), rng.choice(["", " "])
    joined = [f"{a}{gap}{symbol} {b}" for symbol in "+-*/"]
    return rng.choice([*joined, f"{a}**2.0", f"-{gap}{a}", f"({a})", f"sin({a})"])


@pytest.mark.parametrize("seed", SEEDS)
def test_precedence_is_blackbirds(seed):
    rng = random.Random(seed)
    lines = [f"Rgate({unbracketed(rng, 2)}) | 0\n" for _ in range(10)]
    script = HEAD + "float r = 0.3\n" + "".join(lines)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        same(listing(sf.io.loads(script)), listing(plain_loads(script)))
