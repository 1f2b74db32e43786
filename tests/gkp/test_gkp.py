import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, run, state
from scipy.special import ndtr
from strawberryfields import ops

from sf_bosonic import gkp

PERFECT = gkp.Noise(squeezing_db=140)
CATS = (ops.Catstate(1, 0.3), 0), (ops.Catstate(0.7, 1, 1), 1)
BASES = {"Z": (0, 1), "X": (np.pi / 2, 1), "q-p": (-np.pi / 4, 2**0.5), "q+p": (np.pi / 4, 2**0.5)}


@pytest.mark.parametrize("basis", BASES)
def test_probabilities_are_sums_of_error_functions(basis, hbar):
    ours = state(1, (ops.GKP([1, 2], 0.15), 0), (ops.Sgate(0.1, 1), 0), (ops.Dgate(0.1, 2), 0))
    phi, scale = BASES[basis]
    direction = scale * np.array([np.cos(phi), np.sin(phi)])
    edges = (2 * np.arange(-15, 16)[:, None] + [-0.5, 0.5]) * np.sqrt(np.pi * hbar)
    width = np.sqrt(direction @ ours.covs()[0] @ direction)
    inside = np.diff(ndtr((edges[..., None] - ours.means() @ direction) / width), axis=1)
    even = inside.sum(axis=(0, 1)) @ ours.weights()
    close(gkp.pauli_probabilities(ours, 0, basis)[basis == "q+p"], even, 1e-13)


def test_probabilities_resolve_a_cats_fringes():
    alpha = 2.5 * np.sqrt(np.pi / 2)  # Fringes at five times the bins' frequency.
    ours = state(1, (ops.Catstate(alpha), 0))
    p = (np.arange(-40_000, 40_000) + 0.5) * np.sqrt(2 * np.pi) / 10_000
    density = np.exp(-(p**2) / 2) * np.cos(alpha * p) ** 2
    close(
        gkp.pauli_probabilities(ours, 0, "X")[1], density @ gkp.bin_parity(p) / density.sum(), 1e-7
    )


@pytest.mark.parametrize(
    "name, ket",
    {
        "0": [1, 0],
        "1": [0, 1],
        "+": [1, 1],
        "-": [1, -1],
        "+i": [1, 1j],
        "-i": [1, -1j],
        "magic": [1, 1j**0.5],
    }.items(),
)
def test_named_states(name, ket, hbar):
    ours = state(1, (gkp.state(name, 0.04), 0))
    close(gkp.logical_density_matrix(ours), ref.projector(np.array(ket)), 1e-6)
    close([gkp.logical_fidelity(ours, name), gkp.logical_fidelity(ours, ket)], 1, 1e-6)


def test_the_logical_density_matrix_is_the_decoders():
    """Shifts within a cell are traced out of the Zak decomposition of a wavefunction."""
    step, alpha = np.sqrt(2 * np.pi), 0.5 + 0.35j
    u, v = ((np.arange(400) + 0.5) / 400 * step - step / 2,) * 2
    teeth = np.arange(-8, 9)
    zak = []
    for bit in (0, 1):
        x = u[:, None] + (2 * teeth + bit) * step
        wave = np.exp(-((x - 2 * alpha.real) ** 2) / 4 + 1j * alpha.imag * x)
        zak.append((wave @ np.exp(-0.5j * np.outer((2 * teeth + bit) * step, v))).ravel())
    expected = np.array(zak) @ np.array(zak).conj().T
    ours = state(1, (ops.Coherent(abs(alpha), np.angle(alpha)), 0))
    close(gkp.logical_density_matrix(ours), expected / np.trace(expected), 1e-5)


@pytest.mark.slow
def test_joint_read_out_of_a_bell_pair():
    ours = state(2, (gkp.state("+", 0.15), 0), (gkp.state("0", 0.15), 1), lambda q: gkp.cx(*q))
    joint = gkp.joint_probabilities(ours, (0, 1), "ZZ")
    close(joint.sum(axis=1), gkp.pauli_probabilities(ours, 0, "Z"))
    steps = (gkp.state("+", 0.15), 0), (gkp.state("0", 0.15), 1), (ops.CXgate(1), (0, 1))
    bits = gkp.bin_parity(
        run(2, *steps, (ops.MeasureX, 0), (ops.MeasureX, 1), shots=20_000).samples
    )
    close(np.bincount(bits @ [2, 1]).reshape(2, 2) / 20_000, joint, 0.01)
    assert np.trace(gkp.joint_probabilities(ours, (0, 1), "XX")) > 0.97
    assert gkp.logical_fidelity(ours, [1, 0, 0, 1], (0, 1)) > 0.95


def test_stabilisers_and_decibels(hbar):
    ours = state(1, (gkp.state("0", gkp.db_to_epsilon(15)), 0), (ops.Xgate(0.1), 0))
    close(gkp.effective_squeezing(ours), 15, 0.01)
    close(np.angle(gkp.stabilisers(ours)), [0.2 * np.sqrt(np.pi / hbar), 0])
    close(
        [gkp.epsilon_to_db(0.01), gkp.db_to_r(10), gkp.r_to_db(np.log(10))],
        [20, np.log(10) / 2, 20],
    )


@pytest.mark.parametrize("backend", ["bosonic", "gaussian"])
@pytest.mark.parametrize("bins, index", [(-1.4, -1), (0.49, 0), (2.6, 3)])
def test_binning_in_feed_forward(bins, index, backend, hbar):
    step, built = np.sqrt(np.pi * hbar), sf.Program(4)
    with built.context as q:
        ops.MeasureHomodyne(0, select=bins * step) | q[0]
        for mode, function in zip(
            q[1:], (gkp.bin_index, gkp.bin_parity, gkp.bin_remainder), strict=True
        ):
            ops.Xgate(function(q[0].par)) | mode
    ours = sf.Engine(backend).run(built).state
    means = [ours.quad_expectation(mode)[0] for mode in (1, 2, 3)]
    close(means, [index, index % 2, (bins - index) * step])


@pytest.mark.parametrize(
    "noise", [gkp.Noise(), PERFECT, gkp.Noise(squeezing_db=80, single_shot=True)]
)
@pytest.mark.parametrize(
    "piece",
    [
        lambda q, noise: gkp.phase(q[0], noise),
        lambda q, noise: gkp.phase(q[0], noise, when=0),
        lambda q, noise: gkp.cx(q[1], q[0], noise),
        lambda q, noise: gkp.cz(q[0], q[1], noise),
        lambda q, noise: gkp.squeeze(q[0], -0.4, 1.0, noise),
        lambda q, noise: gkp.amplify(q[0], 1.5, noise),
    ],
)
def test_perfect_optics_give_the_ideal_gates(piece, noise):
    optical, ideal = (state(2, *CATS, lambda q, n=n: piece(q, n)) for n in (noise, None))
    probes = np.random.normal(size=(20, 4)) / 2
    close(
        *(each.characteristic((0, 1), probes) for each in (optical, ideal)),
        1e-3 if noise.single_shot else 1e-9,
    )


def test_the_averaged_lossy_squeezer_is_the_mean_of_the_explicit_one():
    def squeezer(single_shot):
        return CATS[0], lambda q: gkp.squeeze(q[0], -0.5, 0.0, gkp.Noise(0.85, 0.8, 6, single_shot))

    averaged = state(1, *squeezer(False))
    for phi in (0, np.pi / 2):
        samples = run(1, *squeezer(True), (ops.MeasureHomodyne(phi), 0), shots=40_000).samples[:, 0]
        close(samples.var() / averaged.quad_expectation(0, phi)[1], 1, 0.02)


@pytest.mark.parametrize(
    "start, piece, end",
    [
        ("0", lambda q: gkp.pauli(q[0], "X"), "1"),
        ("+", lambda q: gkp.pauli(q[0], "Z"), "-"),
        ("+", lambda q: gkp.pauli(q[0], "Y"), "-"),
        ("+i", lambda q: gkp.hadamard(q[0]), "-i"),
        ("+", lambda q: gkp.phase(q[0]), "+i"),
        ("+", lambda q: gkp.t_gate(q[0], 0.06), "magic"),
        ("magic", lambda q: gkp.t_gate(q[0], 0.06, PERFECT), "+i"),
    ],
)
def test_logical_action(start, piece, end, hbar):
    for seed in range(3):
        assert (
            gkp.logical_fidelity(state(1, (gkp.state(start, 0.06), 0), piece, seed=seed), end)
            > 0.99
        )


def test_cluster_teleportation_applies_a_hadamard(hbar):
    ours = state(2, (gkp.state("+i", 0.06), 0), lambda q: gkp.cluster_teleport(*q, 30))
    assert gkp.logical_fidelity(ours, "-i", 1) > 0.99


@pytest.mark.parametrize("correct", [gkp.steane_correct, gkp.knill_correct])
def test_error_correction_undoes_a_shift(correct):
    shifted = (gkp.state("magic", 0.1), 0), (ops.Xgate(0.5), 0), (ops.Zgate(-0.5), 0)
    ours = state(1, *shifted, lambda q: correct(q[0], 0.1, gkp.Noise(0.999)), seed=2)
    assert gkp.logical_fidelity(ours, "magic") > 0.98
    assert np.abs(np.angle(gkp.stabilisers(ours))).max() < 0.5 * np.sqrt(2 * np.pi) * 0.7


def test_bad_arguments():
    for call, words in [
        (lambda: gkp.state("plus"), "'magic', but is 'plus'"),
        (lambda: gkp.Noise(transmission=1.2), "transmission"),
        (lambda: gkp.pauli_probabilities(state(1), 0, "z"), "'q-p'"),
        (lambda: gkp.joint_probabilities(state(2), (0, 1), "Z"), "one basis for each"),
        (lambda: gkp.epsilon_to_db(0), "positive"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
