"""A saved program reads back the same, or saving says that it will not."""

import copy
import math

import numpy as np
import pytest
import strawberryfields as sf
import sympy
from helpers import close, program
from scripts import check_reads_back, listing, plain_loads, same, saved
from strawberryfields import ops

from sf_bosonic import ops as extra

pytestmark = pytest.mark.filterwarnings("error::SyntaxWarning", "error:sf.load will not")
ODD_NAMES = [
    *("MeasurementBased", "Measure", "exp", "pi", "name", "for", "True", "float", "q0", "q"),
    *("θ", "ϕ", "\U0001d703", "my name", "2a", "_a", "a.b", "a-b", "a}+{b", 'a"#b', "a\\u0041"),
    *("a\nVac | 0", "a\r", "lambda", "E", "I", "inf", "p0", "A0", "free_x", "program_x"),
]


@pytest.mark.parametrize("name", ODD_NAMES, ids=ascii)
def test_odd_names(name):
    built = sf.Program(2, name=name)
    symbol = built.params(name)
    with built.context as q:
        ops.MeasureHomodyne(symbol) | q[0]
        ops.Sgate(2 * symbol, symbol - q[0].par) | q[1]
        ops.GKP([symbol, 0]) | q[0]
    check_reads_back(built)
    assert list(sf.io.loads(saved(built)).free_params) == [name]


def test_an_edited_name_wins_over_its_comment():
    built = sf.Program(1, name="my name")
    built.append(ops.Vac, [0])
    assert sf.io.loads(saved(built).replace("program_my_name", "program_2")).name == "program_2"


SWAP = np.array([[0.0, 1], [1, 0]])


@pytest.mark.parametrize(
    "make",
    [
        lambda: ops.Sgate(math.inf, -np.inf),
        lambda: ops.Sgate(sympy.oo, -sympy.oo),
        lambda: ops.MeasureHomodyne(0, select=-math.inf),
        lambda: ops.GKP([math.inf, -math.inf]),
        lambda: extra.Mixture([0, complex(-math.inf, 1)], np.zeros((2, 2)), [np.eye(2)] * 2, True),
        lambda: extra.RandomDisplacement(np.diag([math.inf, 1])),
        lambda: ops.Sgate(5e-324, 1.7976931348623157e308),
        lambda: ops.Sgate(np.float32(0.1), np.int8(3)),
        lambda: ops.Sgate(sympy.Rational(1, 3), sf.math.sin(0.3)),
        lambda: ops.Kgate(0.1).H,
        lambda: ops.CKgate(0.1),
        lambda: ops.Vgate(0.1),
        lambda: ops.Interferometer(SWAP, "triangular", drop_identity=False, tol=1e-3),
        lambda: ops.GaussianTransform(np.diag([2, 0.5]), vacuum=True),
        lambda: ops.Gaussian(np.eye(2), decomp=False),
        lambda: ops.PassiveChannel([[0.5]]),
        lambda: ops.MeasureFock(select=(np.int64(1),)),
        lambda: ops.DensityMatrix(np.arange(16.0).reshape(2, 2, 2, 2)),
    ],
)
def test_odd_arguments(make):
    operation = make()
    check_reads_back(program(2, (operation, (1, 0)[: operation.ns or 1])))


@pytest.mark.parametrize(
    "make",
    [
        lambda: ops.BipartiteGraphEmbed(SWAP, 0.3),
        lambda: ops.BipartiteGraphEmbed(np.eye(1), 0.3, edges=True),
        lambda: ops.GraphEmbed(1e-6j * (SWAP + np.diag([1, 0])), 2, make_traceless=True),
    ],
)
def test_graphs_give_the_same_state(make):
    built = program(2, (make(), (0, 1)))
    again = sf.io.loads(saved(built))
    close(*(sf.Engine("gaussian").run(each).state.cov() for each in (built, again)))


def test_a_thin_array_keeps_its_axes():
    column = np.array([[0.6], [0.8]])
    loaded = sf.io.loads(saved(program(2, (ops.Ket(column), (0, 1)))))
    same(listing(loaded)[0][1], [column.tolist()])


def test_a_loaded_ket_runs_on_another_backend():
    loaded = sf.io.loads(saved(program(1, (ops.Ket(np.array([0.6, 0.8])), 0))))
    state = sf.Engine("fock", backend_options={"cutoff_dim": 2}).run(loaded).state
    same(state.fock_prob([1]), 0.64)


def test_arithmetic_stays_readable_without_this_package():
    built = sf.Program(2)
    x = built.params("x")
    with built.context as q:
        ops.MeasureX | q[0]
        ops.Sgate(sf.math.sqrt(2) * q[0].par ** 2, 1 / x - x / 3) | q[1]
    same(listing(plain_loads(saved(built))), listing(built))


def test_options_read_back():
    options = {"seed": 10**30 + 1, "tolerance": 1e-9, "cutoff_dim": 5}
    compiled = program(1, (ops.Vac, 0)).compile(compiler="bosonic", shots=7, **options)
    loaded = sf.io.loads(saved(compiled))
    assert (loaded.run_options, loaded.backend_options) == ({"shots": 7}, options)


def test_the_parsed_form_can_be_copied_and_edited():
    built = sf.Program(1)
    built.append(ops.Sgate(built.params("x") ** 2), [0])
    script = copy.deepcopy(sf.io.to_blackbird(built))
    script.operations[0]["args"][1] = 0.5
    assert script.serialize().endswith("Sgate({x}**2, 0.5) | 0\n")


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: ops.Rgate(math.nan), "NaN"),
        (lambda: ops.Catstate(1, representation='a") | 0\nRgate("'), "no quotes"),
        (lambda: ops.Catstate(1, representation="=1"), "plain ASCII"),
        (lambda: ops.Rgate(sympy.gamma(sf.Program(1).params("x"))), "no function gamma"),
        (lambda: ops.Rgate(sf.Program(1).params("")), "cannot read"),
        (lambda: ops.Rgate(object()), "cannot hold"),
        (lambda: ops.MeasureFock(select=[]), "empty"),
    ],
)
def test_a_refusal_leaves_the_file_alone(make, words, tmp_path):
    path = tmp_path / "kept.xbb"
    path.write_text("earlier work")
    with pytest.raises(ValueError, match=r"\| 0 cannot be written to Blackbird: .*" + words):
        sf.save(path, program(1, (make(), 0)))
    assert path.read_text() == "earlier work"


@pytest.mark.parametrize("name", ["Twist", "Rgate"])
def test_a_users_own_gate_is_saved_with_a_warning(name):
    kind = type(name, (ops.Rgate,), {})
    with pytest.warns(UserWarning, match=f"does not define this program's {name}"):
        assert saved(program(1, (kind(0.5), 0))).endswith(f"{name}(0.5) | 0\n")


def test_an_unrolled_program_is_refused():
    built = sf.TDMProgram(N=1)
    with built.context([1, 2]) as (p, q):
        ops.MeasureHomodyne(p[0]) | q[0]
    assert saved(built) == sf.io.to_blackbird.__wrapped__(built).serialize()
    built.unroll()
    with pytest.raises(ValueError, match=r"roll\(\) first"):
        saved(built)
