import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, fock, gaussian, program, run, state
from strawberryfields import ops
from thewalrus.random import random_covariance, random_interferometer, random_symplectic
from thewalrus.symplectic import two_mode_squeezing, xpxp_to_xxpp

from sf_bosonic import ops as extra

START = (
    (ops.DisplacedSqueezed(0.3, 0.5, 0.4, 1.0), 0),
    (ops.DisplacedSqueezed(0.6, -1.0, 0.2, 2.0), 1),
    (ops.BSgate(0.4, 0.9), (1, 2)),
)
GATES = [
    ops.Dgate(0.4, 0.7),
    ops.Xgate(0.3),
    ops.Zgate(-0.6),
    ops.Rgate(0.9),
    ops.Fouriergate(),
    ops.Sgate(0.5, 1.3),
    ops.Pgate(-0.8),
    ops.BSgate(0.7, 0.4),
    ops.S2gate(0.4, 2.0),
    ops.CXgate(0.7),
    ops.CZgate(-1.2),
    ops.MZgate(0.5, 1.4),
    ops.MZgate(0, 1.4),
    ops.sMZgate(0.5, 1.4),
]


def same_moments(ours, theirs):
    close(xpxp_to_xxpp(ours.means()[0]), theirs.means())
    close(xpxp_to_xxpp(ours.covs()[0]), theirs.cov())


@pytest.mark.parametrize("dagger", [False, True])
@pytest.mark.parametrize("gate", GATES, ids=str)
def test_gates_match_the_gaussian_backend(gate, dagger, hbar):
    steps = *START, (gate.H if dagger else gate, (2, 0)[: gate.ns])
    same_moments(state(3, *steps), gaussian(3, *steps))


@pytest.mark.parametrize(
    "make",
    [
        lambda: ops.LossChannel(0.7),
        lambda: ops.LossChannel(0),
        lambda: ops.Interferometer(random_interferometer(3)),
        lambda: ops.GaussianTransform(random_symplectic(2)),
        lambda: ops.PassiveChannel(random_interferometer(3)[:2, :2]),
        lambda: ops.GraphEmbed(np.array([[0, 1, 1], [1, 0, 0.5], [1, 0.5, 0]]), 0.4),
        lambda: ops.BipartiteGraphEmbed(np.array([[0.7]]), 0.6, edges=True),
    ],
)
def test_channels_and_decompositions_match_the_gaussian_backend(make, hbar):
    operation = make()
    steps = *START, (operation, (2, 0, 1)[: operation.ns])
    same_moments(state(3, *steps), gaussian(3, *steps))


def test_thermal_loss_is_a_beam_splitter(hbar):
    mixed = (ops.Thermal(0.8), 3), (ops.BSgate(np.arccos(0.6**0.5), 0), (2, 3)), (ops.Del, 3)
    same_moments(
        state(3, *START, (ops.ThermalLossChannel(0.6, 0.8), 2)), gaussian(4, *START, *mixed)
    )


def test_a_rounded_interferometer_stays_unitary():
    ours = state(
        3, *START, (ops.Interferometer(random_interferometer(3).round(4), tol=1e-3), range(3))
    )
    close(ours.purity(), 1, 1e-12)


def test_general_gate_and_its_inverse(hbar):
    gate = ops.Ggate(random_symplectic(2), np.array([0.1, 0.2, 0.3, 0.4]))
    close(xpxp_to_xxpp(state(2, (gate, (0, 1))).means()[0]), gate.p[1])
    assert state(3, *START, (gate, (2, 0)), (gate.H, (2, 0))) == state(3, *START)


@pytest.mark.slow
def test_gates_on_a_cat_match_the_fock_backend():
    steps = [(ops.Catstate(0.8, 0.3, 0.5), 0), (ops.Fock(1), 1), (ops.CZgate(0.2), (0, 1))]
    steps += [(ops.Sgate(0.1, 1), 0), (ops.BSgate(0.6, 1), (0, 1)), (ops.LossChannel(0.8), 1)]
    close(state(2, *steps).dm(cutoff=6), fock(26, 2, *steps).dm()[:6, :6, :6, :6], 1e-8)


def test_new_and_deleted_modes():
    def steps(q):
        ops.Catstate(1) | q[0]
        (third,) = ops.New(1)
        ops.BSgate(np.arccos(0.6), 0) | (q[0], third)
        ops.Del | q[0]

    ours = state(2, steps)
    assert ours.mode_names == {0: "q[1]", 1: "q[2]"}
    close(ours.mean_photon(1)[0], 0.64 * np.tanh(1))


def test_gaussian_channel(hbar):
    X, Y, d = np.array([[0.8, 0.3], [-0.1, 0.5]]), hbar * np.array([[1, 0.2], [0.2, 0.7]]), [1, -2]
    before, after = state(1, START[0]), state(1, START[0], (extra.GaussianChannel(X, Y, d), 0))
    close(after.covs()[0], X @ before.covs()[0] @ X.T + Y)
    close(after.means()[0], X @ before.means()[0] + d)


@pytest.mark.slow
def test_amplifier_is_two_mode_squeezing(hbar):
    amplified = state(1, (ops.Catstate(0.7), 0), (extra.Amplifier(np.cosh(0.3) ** 2), 0))
    theirs = fock(20, 2, (ops.Catstate(0.7), 0), (ops.S2gate(0.3), (0, 1)))
    close(amplified.dm(cutoff=6), theirs.reduced_dm(0)[:6, :6], 1e-8)


def test_random_displacement_makes_vacuum_thermal(hbar):
    assert state(1, (extra.RandomDisplacement(0.4 * hbar), 0)) == state(1, (ops.Thermal(0.4), 0))
    along_x = state(1, (extra.RandomDisplacement(np.diag([0.3, 0])), 0))
    close(along_x.covs()[0], np.diag([0.3 + hbar / 2, hbar / 2]))


def test_fock_damping(hbar):
    ket = ref.coherent_ket(1.5, 40) - ref.coherent_ket(-1.5, 40)
    damped = np.exp(-0.3 * np.arange(40)) * ket / np.linalg.norm(ket)
    ours = state(1, (ops.Catstate(1.5, p=1), 0), (extra.FockDamping(0.3), 0))
    close(ours.dm(cutoff=40), ref.projector(damped))
    close(ours.log_probability, np.log(damped @ damped))
    twice = state(1, (ops.GKP(epsilon=0.2), 0), (extra.FockDamping(0.1), 0))
    close(twice.dm(cutoff=20), state(1, (ops.GKP(epsilon=0.3), 0)).dm(cutoff=20))


@pytest.mark.slow
def test_choi_map_against_the_fock_basis(hbar):
    choi_steps = (ops.S2gate(0.4, 0.7), (0, 1)), (ops.LossChannel(0.8), 0), (ops.Dgate(0.2, 1), 1)
    choi, rho = gaussian(2, *choi_steps), fock(20, 1, (ops.Catstate(1, 0.4, 0.3), 0)).dm()
    expected = np.einsum("abcd,cd->ab", fock(20, 2, *choi_steps).dm(), rho)
    ours = state(1, (ops.Catstate(1, 0.4, 0.3), 0), (extra.ChoiMap(choi.cov(), choi.means()), 0))
    close(ours.dm(cutoff=10), expected[:10, :10] / np.trace(expected), 1e-8)
    close(ours.log_probability, np.log(np.trace(expected).real), 1e-8)


def test_choi_map_on_two_modes():
    pair = two_mode_squeezing(0.8, 0) @ two_mode_squeezing(0.8, 0).T
    cov = np.kron(pair, np.eye(2))
    damping = extra.FockDamping(-np.log(np.tanh(0.8)))
    ours = state(3, *START, (extra.ChoiMap(cov), (2, 0)))
    assert ours == state(3, *START, (damping, 2), (damping, 0))


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("add", [True, False])
@pytest.mark.parametrize(
    "start",
    [
        ops.Squeezed(0.05),
        ops.Squeezed(0.5, 1),
        ops.Catstate(1.3, 0.4),
        ops.Fock(4),
        ops.Thermal(0.3),
    ],
    ids=str,
)
def test_adding_and_subtracting_photons(start, add, n):
    ladder = np.linalg.matrix_power(ref.lowering(70).T if add else ref.lowering(70), n)
    expected = ladder @ fock(70, 1, (start, 0)).dm() @ ladder.T
    ours = state(1, (start, 0), ((extra.AddPhoton if add else extra.SubtractPhoton)(n), 0))
    error = np.abs(ours.dm(cutoff=15) - expected[:15, :15] / np.trace(expected)).max()
    assert error <= ours.error_estimate < 1e-6


@pytest.mark.slow
def test_subtracting_from_a_gkp_state_and_from_an_entangled_mode():
    expected = ref.projector(ref.lowering(120) @ ref.gkp_ket([1, 0], 0.2, 120))[:20, :20]
    close(state(1, (ops.GKP(epsilon=0.2), 0), (extra.SubtractPhoton(), 0)).dm(cutoff=20), expected)
    steps = (ops.Catstate(0.8), 1), (ops.S2gate(0.2), (0, 1)), (ops.LossChannel(0.9), 1)
    rho = np.einsum(
        "ai,ijcd,bj->abcd", ref.lowering(18), fock(18, 2, *steps).dm(), ref.lowering(18)
    )
    ours = state(2, *steps, (extra.SubtractPhoton(), 0)).dm(cutoff=5)
    close(ours, rho[:5, :5, :5, :5] / np.einsum("aabb", rho), 1e-8)


@pytest.mark.parametrize("r, phi", [(0.6, 0), (-0.4, 1.1)])
def test_measured_squeezing_on_average(r, phi, hbar):
    ours = state(1, (ops.MSgate(r, phi, 1.2, 0.9), 0))
    cos2 = np.exp(-2 * abs(r))
    narrow = cos2 + (1 - cos2) * np.exp(-2.4)
    wide = 1 / cos2 + (1 / cos2 - 1) * 0.1 / 0.9
    angle = phi / 2 + (r < 0) * np.pi / 2
    variances = [ours.quad_expectation(0, angle + turn)[1] for turn in (0, np.pi / 2)]
    close(variances, np.array([narrow, wide]) * hbar / 2)


def test_single_shot_squeezing_is_the_papers_circuit(hbar):
    result = run(1, (ops.Catstate(1, 0.3), 0), (ops.MSgate(0.5, 0, 0.8, 0.9, False), 0))
    momentum, theta = -result.ancillae_samples[0][0], np.arccos(np.exp(-0.5))
    explicit = state(
        2,
        (ops.Catstate(1, 0.3), 0),
        (ops.Squeezed(0.8), 1),
        (ops.BSgate(theta, 0), (0, 1)),
        (ops.LossChannel(0.9), 1),
        (ops.MeasureHomodyne(np.pi / 2, select=momentum), 1),
        (ops.Zgate(momentum * np.tan(theta) / 0.9**0.5), 0),
    )
    close(result.state.dm(), explicit.reduced_dm(0))
    close(result.state.log_probability, explicit.log_probability)
    assert result.samples.size == 0


def test_single_shot_squeezing_with_a_near_perfect_ancilla():
    ours = state(1, (ops.Catstate(1), 0), (ops.MSgate(0.5, 0.4, 14, avg=False), 0))
    close(ours.overlap(state(1, (ops.Catstate(1), 0), (ops.Sgate(0.5, 0.4), 0))), 1)


def test_a_users_own_gate_is_decomposed():
    class Twice(ops.Gate):
        def _decompose(self, reg, **kwargs):
            return [sf.program_utils.Command(ops.Sgate(self.p[0]), reg)] * 2

    assert state(1, (Twice([0.2]), 0)) == state(1, (ops.Sgate(0.4), 0))


def test_our_operations_print_and_take_symbols():
    built = sf.Program(2)
    with built.context as q:
        ops.MeasureHomodyne(0, select=0.5) | q[0]
        extra.Superposition([1, built.params("c")], [q[0].par, -1]) | q[1]
        extra.Amplifier(1 + q[0].par) | q[1]
        extra.MeasureGeneraldyne(random_covariance(1), select=0.1) | q[0]
    lines = []
    built.print(lambda command: lines.append(str(command)))
    assert lines[1:3] == [
        "Superposition([1 {c}], [q0 -1], 0) | (q[1])",
        "Amplifier(q0 + 1, 0) | (q[1])",
    ]
    ours = sf.Engine("bosonic").run(built, args={"c": 1j}).state
    expected = state(1, (extra.Superposition([1, 1j], [0.5, -1]), 0), (extra.Amplifier(1.5), 0))
    close(ours.reduced_dm(1, cutoff=10), expected.dm(cutoff=10))
    assert len(program(1, *[(extra.Amplifier(2), 0)] * 2).optimize()) == 2


def test_a_noisy_channel_takes_no_dagger():
    loss = ops.LossChannel(0.5)
    loss.dagger = True
    with pytest.raises(ValueError, match="no inverse"):
        state(1, (loss, 0))
