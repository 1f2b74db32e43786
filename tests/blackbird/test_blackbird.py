import io

import blackbird
import numpy as np
import pytest
import strawberryfields as sf
from helpers import close, program, state
from scripts import HEAD
from strawberryfields import ops
from thewalrus.random import random_covariance, random_interferometer, random_symplectic

import sf_bosonic
from sf_bosonic import gkp
from sf_bosonic import ops as extra

GRAPH = np.array([[0.5, 1], [1, 0.2]])
SYMBOLS = {"x": 0.3, "quality": 0.4}


def cat():
    return state(1, (ops.Catstate(1, 0.3), 0))


def every_operation():
    return [
        *(ops.Vac, ops.Coherent(0.3, 1), ops.Squeezed(0.2, 1), ops.Thermal(0.3), ops.Fock(2)),
        ops.DisplacedSqueezed(0.1, 0.2, 0.3, 0.4),
        ops.Gaussian(random_covariance(2, sf.hbar), np.array([0.1, 0.2, 0.3, 0.4])),
        *(ops.Catstate(1 - 0.5j, 0.3, 1, "real"), ops.GKP([1.0, 0.5], 0.4, shape="hexagonal")),
        *(ops.Ket(np.array([0.6, 0.8j])), ops.DensityMatrix(np.diag([0.5, 0.5]))),
        ops.Bosonic(*sf_bosonic.BosonicBackend().prepare_cat(1)),
        ops.Bosonic([1], [[0, 1]], [np.eye(2)]),
        *(ops.Dgate(0.1, 0.2), ops.Xgate(-1e-7), ops.Zgate(0.3).H, ops.Rgate(1), ops.Fourier.H),
        *(ops.Sgate(0.2, 1).H, ops.Pgate(0.3), ops.BSgate(), ops.S2gate(0.2), ops.CXgate(0.3)),
        *(ops.CZgate(0.3), ops.MZgate(1, 2).H, ops.sMZgate(1, 2), ops.LossChannel(0.5)),
        *(ops.ThermalLossChannel(0.5, 1), ops.MSgate(0.3, 0.1, 1, 0.9, False)),
        ops.Ggate(random_symplectic(1), np.array([0.1, 0.2])),
        *(
            ops.Interferometer(random_interferometer(2)),
            ops.GaussianTransform(random_symplectic(2)),
        ),
        *(ops.PassiveChannel(0.5 * random_interferometer(2)), ops.GraphEmbed(GRAPH, 0.3, True)),
        ops.BipartiteGraphEmbed(np.array([[0.7]]), 0.4, edges=True),
        *(ops.MeasureX, ops.MeasureHomodyne(1, select=0.2), ops.MeasureHeterodyne(select=0.1 - 1j)),
        *(ops.MeasureFock(select=1), ops.MeasureFock(dark_counts=0.5), ops.MeasureThreshold()),
        *(extra.GKPState([1, 1j, 0], 0.4, "rectangular", 2), extra.Qunaught(0.4)),
        *(extra.Comb(3, 2.0, 0.5, 1), extra.MultiCat(1, 0.2, 3, 1), extra.Mixture(cat())),
        extra.Superposition([1, -1j], [0.5, -0.5j], [0.1, 0.2j]),
        *(extra.FockDamping(0.2), extra.Amplifier(1.2), extra.AddPhoton(), extra.SubtractPhoton(2)),
        extra.GaussianChannel(np.eye(2), sf.hbar * np.eye(2), [0.1, 0.2]),
        *(extra.RandomDisplacement(0.1), extra.ChoiMap(random_covariance(2, sf.hbar))),
        extra.MeasureGeneraldyne(random_covariance(2, sf.hbar), select=[0.1j, 0.3]),
        extra.MeasureProjector(cat(), select=0),
        *(ops.Kgate(0.1).H, ops.CKgate(np.pi), ops.Vgate(0.05), extra.Dephasing(0.1)),
        *(extra.MeasureWindow(0.3, -np.inf, 0.5, select=1), extra.MeasureWindow(0, 0.1, np.inf)),
        *(extra.MeasureClicks(4, select=2), extra.MeasureClicks(3)),
        extra.Kraus(np.diag([1, 1j])),
    ]


def check_round_trip(built):
    """Both ways of reading the text back give the same samples and state."""
    text = sf.io.to_blackbird(built).serialize()
    results = [
        sf.Engine("bosonic", backend_options={"seed": 1}).run(
            each, args={name: SYMBOLS[name] for name in each.free_params}
        )
        for each in (built, sf.io.loads(text), sf.io.to_program(sf.io.to_blackbird(built)))
    ]
    probes = np.sin(np.arange(8 * results[0].state.num_modes)).reshape(4, -1)
    for result in results[1:]:
        close(result.samples, results[0].samples)
        close(*(r.state.characteristic(None, probes) for r in (result, results[0])))


@pytest.mark.slow
def test_every_operation_is_written_and_read_back(hbar):
    operations = every_operation()
    assert {type(operation).__name__ for operation in operations} >= set(extra.__all__) - {"Pool"}
    for operation in operations:
        start = (ops.Catstate(1, 0.2), 0), (ops.BSgate(0.4, 0.2), (0, 1))
        check_round_trip(program(2, *start, (operation, (1, 0)[: operation.ns or 1])))


def test_a_pool_is_refused_by_name():
    with pytest.raises(ValueError, match=r"Pool \| 0 cannot be written.*list of states"):
        sf.io.to_blackbird(program(1, (extra.Pool([ops.Fock(1)]), 0))).serialize()


def test_symbols_gadgets_and_new_modes_are_written_and_read_back():
    built = sf.Program(2, name="my program")
    x, quality = built.params("x", "quality")
    with built.context as q:
        ops.GKP([x, 0], quality) | q[0]
        ops.MeasureX | q[1]
        ops.Xgate(x / 3 * q[1].par - 1e-9) | q[0]
        ops.Rgate(-(x**2) + sf.math.sin(q[1].par) / quality) | q[0]
        extra.GaussianChannel([[1, 0], [x, 1]], np.eye(2) / 10) | q[0]
        gkp.t_gate(q[0], quality, gkp.Noise(0.99, 0.98, 12))
        ops.Ket(np.array([[0.6, 0], [0, 0.8]])) | (q[1], ops.New(1)[0])
    check_round_trip(built)


def test_time_domain_programs_are_written_and_read_back():
    built = sf.TDMProgram(N=[1, 2], name="loop")
    with built.context([1.0, 2.0, 3.0], [0.1, 0.2, 0.3]) as (p, q):
        extra.Superposition([1, 1], [p[1], -p[1]]) | q[0]
        ops.Dgate(2 * p[0], 0).H | q[2]
        ops.MeasureHomodyne(0, select=p[0]) | q[0]
        ops.MeasureHomodyne(p[1]) | q[1]
    again = sf.io.loads(sf.io.to_blackbird(built).serialize())
    samples = [
        sf.Engine("bosonic", backend_options={"seed": 1}).run(each).samples
        for each in (built, again)
    ]
    close(*samples)
    close(samples[0][0, 0], [1, 2, 3])
    assert samples[0][0, 1, 2] < -4


def test_plain_programs_are_written_as_before():
    built = program(
        2, (ops.Sgate(0.5, 0.1), 0), (ops.BSgate(1, 2), (0, 1)), (ops.MeasureFock([1]), 0)
    )
    assert (
        sf.io.to_blackbird(built).serialize() == sf.io.to_blackbird.__wrapped__(built).serialize()
    )
    assert sf.io.to_program(blackbird.loads(sf.io.to_blackbird(built).serialize())) == built


SCRIPT = f"""{HEAD}# état comprimé, 12 € the pair
float array A =
    1, 0
    0, 1
for int i in 0:2
    Sgate(0.5, 0.1) | i
Interferometer(A) | [0, 1]
"""


@pytest.mark.parametrize(
    "data",
    [
        *(SCRIPT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(SCRIPT.replace("\n", end).encode() for end in ("\r\n", "\r", "  \n", "\n\n")),
        *(SCRIPT.replace("    ", indent).encode() for indent in ("\t", "  ", " " * 8)),
        SCRIPT.replace(", ", ",").rstrip().encode(),
        SCRIPT.replace(" | ", "\u00a0|     ").encode(),
    ],
    ids=range(14),
)
def test_scripts_as_people_save_them(data, tmp_path):
    (tmp_path / "saved.xbb").write_bytes(data)
    expected = state(2, (ops.Sgate(0.5, 0.1), 0), (ops.Sgate(0.5, 0.1), 1))
    for source in (tmp_path / "saved.xbb", io.BytesIO(data)):
        assert sf.Engine("bosonic").run(sf.load(source)).state == expected


def test_a_parameter_and_an_outcome_in_one_expression():
    loaded = sf.io.loads(f"{HEAD}MeasureHomodyne(0, select=3) | 0\nXgate({{gain}} * q0) | 1")
    close(sf.Engine("bosonic").run(loaded, args={"gain": 2}).state.quad_expectation(1)[0], 6)


def test_an_include_can_be_used_twice(tmp_path):
    (tmp_path / "part.xbb").write_text("name Part\nversion 1.0\nXgate(1) | 0", "utf-16")
    (tmp_path / "main.xbb").write_text(f'{HEAD}include "part.xbb"\nPart | 1\nPart | 2')
    expected = program(3, (ops.Xgate(1), 1), (ops.Xgate(1), 2))
    assert sf.load(tmp_path / "main.xbb") == expected


@pytest.mark.parametrize(
    "body, words",
    [
        ("\n# note\nSgat(1) | 0", ":5: .*Sgat not defined.*Did you mean Sgate"),
        ("Sgate(1) | 0\n\nSgate(1 | 0", ":5: "),
        ("Sgate(1) |", ":3: "),
        ("Sgate(r) | 0", ":3: name 'r' is not defined"),
        ("Sgate(1, 2, 3) | 0", ":3: Sgate: .*arguments"),
        ("BSgate(1) | 0", ":3: BSgate: Wrong number"),
        ("Sgate(\u22121) | 0", ":3: '\u2212' can stand only in a comment"),
        ("Xgate(q4) | 0", ":3: Xgate: q4"),
        ("Sgate(1) | -1", ":3: modes must be from 0"),
        ("Sgate(1) | 99999999", ":3: .*limit of 9,999"),
        ("Sgate(\"=__import__('os')\") | 0", ":3: .*cannot read"),
        ('include "bad.xbb"\nVac | 0', ":3: includes form a loop"),
        ('include "absent.xbb"\nVac | 0', ":3: there is no file"),
        ("", ": .*no quantum operations"),
    ],
    ids=range(14),
)
def test_mistakes_give_file_line_and_cause(body, words, tmp_path):
    (tmp_path / "bad.xbb").write_text(HEAD + body, "utf-8")
    with pytest.raises(ValueError, match=r"bad\.xbb" + words):
        sf.load(tmp_path / "bad.xbb")
