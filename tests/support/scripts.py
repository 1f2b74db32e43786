"""Shorthand for loading scripts and comparing programs."""

import zlib

import blackbird
import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields.parameters import MeasuredParameter

HEAD = "name test\nversion 1.0\n"


def loads(body):
    return sf.io.loads(HEAD + body)


def plain_loads(script):
    """What Strawberry Fields reads without this package."""
    return sf.io.to_program.__wrapped__(blackbird.loads(script))


def saved(program):
    return sf.io.to_blackbird(program).serialize()


def write(folder, **bodies):
    """A file for each script, named as the script is; the last one's path."""
    for name, body in bodies.items():
        (folder / f"{name}.xbb").write_text(f"name {name}\nversion 1.0\n{body}\n", "utf-8")
    return folder / f"{name}.xbb"


def parameter(name):
    """The value that stands for a free parameter when programs are compared."""
    return 0.25 + zlib.crc32(name.encode()) / 2**33


def outcome(mode):
    """The value that stands for an outcome."""
    return 1.1 + mode / 7


def evaluated(value):
    if isinstance(value, list | tuple | np.ndarray):
        return [evaluated(item) for item in value]
    if not isinstance(value, sympy.Basic):
        return value
    values = {
        s: outcome(int(s.name[1:])) if isinstance(s, MeasuredParameter) else parameter(s.name)
        for s in value.free_symbols
    }
    return complex(value.xreplace({s: sympy.Float(number) for s, number in values.items()}))


def listing(program):
    """(name, arguments, modes) for each command, with numbers for symbols."""
    return [
        (type(c.op).__name__, evaluated(c.op.p), [register.ind for register in c.reg])
        for c in program.circuit
    ]


def options(program):
    """What each command holds outside its parameters."""
    names = ("dagger", "select", "dark_counts", "mesh", "vacuum", "decomp", "drop_identity", "tol")
    return [[evaluated(getattr(c.op, name, None)) for name in names] for c in program.circuit]


def same(actual, expected):
    """Nested lists agree in shape, in their text, and in their numbers to rounding."""
    if isinstance(expected, list | tuple):
        assert isinstance(actual, list | tuple) and len(actual) == len(expected), (actual, expected)
        for pair in zip(actual, expected, strict=True):
            same(*pair)
    elif expected is None or isinstance(expected, str):
        assert actual == expected
    else:
        assert actual == expected or abs(actual - expected) < 1e-12 * max(abs(expected), 1e-2)


def check_reads_back(program):
    text = saved(program)
    assert text.isascii()
    blackbird.loads(text)  # The grammar is Blackbird's own.
    for again in (sf.io.loads(text), sf.io.to_program(sf.io.to_blackbird(program))):
        assert str(again.name) == str(program.name)
        same([listing(again), options(again)], [listing(program), options(program)])
