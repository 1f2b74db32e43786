import itertools
from functools import cache

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from ensembles import permanent_probability
from helpers import close, counts_follow, fock, follows, gaussian, program, run, state
from scipy import special, stats
from strawberryfields import ops
from thewalrus.quantum import density_matrix
from thewalrus.random import random_covariance, random_interferometer

import sf_bosonic
from sf_bosonic import ops as extra

X = np.linspace(-30, 30, 6001)
PAIRS = {
    "cats": [
        (ops.Catstate(0.9, 0.3), 0),
        (ops.Catstate(0.6, p=1), 1),
        (ops.BSgate(0.6, 0.4), (0, 1)),
    ],
    "photon": [(ops.Fock(2), 0), (ops.Coherent(0.5), 1), (ops.BSgate(0.7, 0.2), (0, 1))],
    "lossy": [(ops.S2gate(0.3, 1), (0, 1)), (ops.LossChannel(0.8), 0), (ops.Dgate(0.3), 1)],
    "real cat": [(ops.Catstate(1, representation="real"), 1), (ops.BSgate(0.7, 0), (0, 1))],
}


@cache
def fock_matrix(name, cutoff):
    """These circuits have no argument in units of hbar, so one matrix serves for all."""
    return fock(cutoff, 2, *PAIRS[name]).dm()


def check_conditioning(name, measurement, effect, scale=1):
    """``effect`` is the measurement's operator on mode 0, in the Fock basis."""
    left = np.einsum("ba,abcd->cd", effect, fock_matrix(name, len(effect)))
    ours = state(2, *PAIRS[name], (measurement, 0))
    close(ours.reduced_dm(1, cutoff=8), left[:8, :8] / np.trace(left), 1e-8)
    close(ours.log_probability, np.log(np.trace(left).real * scale), 1e-8)
    close(ours.mean_photon(0), (0, 0))


@pytest.mark.parametrize("name", PAIRS)
class TestPostSelection:
    @pytest.mark.slow
    def test_homodyne(self, name, hbar):
        ket = ref.hermite_functions(22, np.array([0.7]))[:, 0] * np.exp(0.4j * np.arange(22))
        unit = (hbar / 2) ** 0.5
        measurement = ops.MeasureHomodyne(0.4, select=0.7 * unit)
        check_conditioning(name, measurement, np.outer(ket, ket.conj()), 1 / unit)

    @pytest.mark.slow
    def test_heterodyne(self, name, hbar):
        effect = ref.projector(ref.coherent_ket(0.4 - 0.6j, 22))
        check_conditioning(name, ops.MeasureHeterodyne(select=0.4 - 0.6j), effect, 1 / np.pi)

    @pytest.mark.slow
    def test_general_dyne(self, name, hbar):
        seed = (ops.Thermal(0.1), 0), (ops.Sgate(0.2, 1), 0)
        effect = fock(40, 1, *seed, (ops.Dgate(0.5, 2), 0)).dm()[:22, :22]
        measurement = extra.MeasureGeneraldyne(gaussian(1, *seed).cov(), select=0.5 * np.exp(2j))
        check_conditioning(name, measurement, effect, 1 / np.pi)

    @pytest.mark.parametrize("n", [0, 1, 3])
    @pytest.mark.slow
    def test_counting(self, name, n):
        check_conditioning(name, ops.MeasureFock(select=n), np.diag(np.arange(22) == n))

    @pytest.mark.parametrize("click", [0, 1])
    @pytest.mark.slow
    def test_threshold(self, name, click):
        effect = np.diag((np.arange(22) > 0) == click)
        check_conditioning(name, ops.MeasureThreshold(select=click), effect)

    @pytest.mark.parametrize("outcome", [0, 1])
    @pytest.mark.slow
    def test_projector(self, name, outcome, hbar):
        target = state(1, (ops.Catstate(0.8, 1, 0.5), 0))
        effect = fock(22, 1, (ops.Catstate(0.8, 1, 0.5), 0)).dm()
        for scale, given in (
            (1, [target]),
            (0.5, [target.weights() / 2, target.means(), target.covs()]),
        ):
            expected = scale * effect if outcome else np.eye(22) - scale * effect
            check_conditioning(name, extra.MeasureProjector(*given, select=outcome), expected)


def test_joint_general_dyne_is_a_bell_measurement(hbar):
    cov = gaussian(2, (ops.S2gate(0.6), (0, 1))).cov()
    steps = (ops.Catstate(1, 0.5), 0), (ops.S2gate(0.8), (1, 2))
    ours = state(3, *steps, (extra.MeasureGeneraldyne(cov, select=[0, 0]), (0, 1)))
    shrunk = state(1, (ops.Catstate(np.tanh(0.6) * np.tanh(0.8), 0.5), 0))
    close(ours.fidelity(shrunk, 2), 1)


@pytest.mark.parametrize("r, n", [(0.05, 6), (0.6, 8), (1.5, 20)])
def test_rare_heralds_keep_their_precision(r, n):
    ours = state(2, (ops.S2gate(r), (0, 1)), (ops.MeasureFock(select=n), 0))
    close(ours.log_probability, 2 * n * np.log(np.tanh(r)) - 2 * np.log(np.cosh(r)), 1e-8)
    error = np.abs(np.diagonal(ours.reduced_dm(1, cutoff=n + 4)) - (np.arange(n + 4) == n)).max()
    assert error <= ours.error_estimate < 1e-7


@pytest.mark.filterwarnings("ignore::sf_bosonic.PrecisionWarning")
@pytest.mark.parametrize("r, n", [(0.05, 6), (0.3, 3), (1.0, 2), (1.5, 20)])
def test_heralds_at_a_loose_tolerance(r, n):
    ours = state(2, (ops.S2gate(r), (0, 1)), (ops.MeasureFock(select=n), 0), tolerance=1e-3)
    close(ours.log_probability, 2 * n * np.log(np.tanh(r)) - 2 * np.log(np.cosh(r)), 1e-3)
    assert abs(ours.fock_prob([0, n]) - 1) <= ours.error_estimate < 0.01


@pytest.mark.parametrize("tolerance", [1e-12, 1e-5])
@pytest.mark.slow
def test_herald_on_two_detectors(tolerance):
    steps = [(ops.Squeezed(r), mode) for mode, r in enumerate([1.0, -0.9, 0.8])]
    steps += [(ops.Interferometer(random_interferometer(3)), (0, 1, 2))]
    steps += [(ops.LossChannel(0.95), mode) for mode in range(3)]
    before = gaussian(3, *steps)
    # With modes post-selected, The Walrus sums hafnians, which lose five digits here.
    expected = density_matrix(before.means(), before.cov(), cutoff=9)[8, 8, 8, 8, :8, :8]
    ours = state(3, *steps, (ops.MeasureFock(select=[8, 8]), (0, 1)), tolerance=tolerance)
    actual = ours.reduced_dm(2, cutoff=8) * np.exp(ours.log_probability)
    probability = np.exp(ours.log_probability)
    assert np.abs(actual - expected).max() / probability <= ours.error_estimate < 1e4 * tolerance


def test_herald_on_three_detectors_then_heterodyne():
    steps = [(ops.Squeezed(0.6, mode), mode) for mode in range(4)]
    steps += [(ops.Interferometer(random_interferometer(4)), range(4)), (ops.LossChannel(0.9), 0)]
    before = gaussian(4, *steps)
    # Post-selecting in The Walrus would compile its hafnians, which takes 40 s.
    expected = density_matrix(before.means(), before.cov(), cutoff=6)[1, 1, 2, 2, 1, 1]
    steps += [(ops.MeasureFock(select=[1, 2, 1]), (0, 1, 2))]
    ours = state(4, *steps)
    error = np.abs(ours.reduced_dm(3, cutoff=6) - expected / np.exp(ours.log_probability)).max()
    assert error <= ours.error_estimate < 1e-8
    alphas = run(4, *steps, (ops.MeasureHD, 3), shots=3000).samples[:, 3]
    blurred = state(4, *steps, (extra.RandomDisplacement(1), 3))
    follows(2**0.5 * (alphas.real + alphas.imag), X, blurred.marginal(3, X, np.pi / 4))


def test_counting_on_a_tapped_gkp_state():
    ket = np.sqrt(0.9) ** np.arange(120) * (ref.lowering(120) @ ref.gkp_ket([1, 0], 0.2, 120))
    tap = ops.BSgate(np.arcsin(0.1**0.5), 0)
    ours = state(2, (ops.GKP(epsilon=0.2), 0), (tap, (0, 1)), (ops.MeasureFock(select=1), 1))
    close(ours.reduced_dm(0, cutoff=20), ref.projector(ket)[:20, :20])
    close(ours.log_probability, np.log(0.1 * ket @ ket))


def boson_sampling():
    unitary = random_interferometer(4)
    steps = [(ops.Fock(1), mode) for mode in range(4)] + [(ops.Interferometer(unitary), range(4))]
    table = np.zeros([5] * 4)
    for rows in itertools.combinations_with_replacement(range(4), 4):
        pattern = np.bincount(rows, minlength=4)
        table[tuple(pattern)] = permanent_probability(unitary, [1] * 4, pattern)
    return steps, table


@pytest.mark.slow
def test_four_photons_match_permanents():
    steps, table = boson_sampling()
    ours = state(4, *steps)
    for pattern in [(1, 1, 1, 1), (2, 0, 1, 1), (0, 4, 0, 0), (1, 1, 1, 0)]:
        assert abs(ours.fock_prob(pattern) - table[pattern]) <= ours.error_estimate < 1e-8
    close(ours.all_fock_probs(cutoff=5), table, 1e-9)
    heralded = state(4, *steps, (ops.MeasureFock(select=[1, 0, 1]), (0, 1, 2)))
    close(np.exp(heralded.log_probability), table[1, 0, 1, 2])
    error = np.abs(heralded.reduced_dm(3, cutoff=5) - np.diag([0, 0, 1, 0, 0])).max()
    assert error <= heralded.error_estimate < 1e-6


@pytest.mark.slow
def test_boson_sampling():
    steps, table = boson_sampling()
    counts_follow(run(4, *steps, (ops.MeasureFock(), range(4)), shots=2000).samples, table)


def test_cancellation_warns_with_its_cause(without_dense):
    with pytest.warns(sf_bosonic.PrecisionWarning, match="cancel"):
        ours = state(2, *node(), (ops.MeasureHomodyne(0, select=3e-6), 1))
    assert ours.error_estimate > 1e-6


@pytest.mark.parametrize("phi", [0, 0.7, np.pi / 2])
@pytest.mark.parametrize(
    "operation, ket",
    [
        (ops.GKP(epsilon=0.1), ref.gkp_ket([1, 0], 0.1, 250)),
        (ops.Catstate(2), ref.coherent_ket(2, 50) + ref.coherent_ket(-2, 50)),
        (ops.Fock(10), np.arange(11) == 10),
        (ops.Coherent(1.0), ref.coherent_ket(1, 30)),
    ],
    ids=["gkp", "cat", "fock", "coherent"],
)
def test_homodyne_samples(operation, ket, phi, hbar):
    samples = run(1, (operation, 0), (ops.MeasureHomodyne(phi), 0), shots=20_000).samples
    wave = (ket * np.exp(-1j * phi * np.arange(len(ket)))) @ ref.hermite_functions(len(ket), X)
    follows(samples / (hbar / 2) ** 0.5, X, np.abs(wave / np.linalg.norm(ket)) ** 2)


@pytest.mark.parametrize("n", [1, 10])
def test_heterodyne_samples_of_a_number_state(n, hbar):
    samples = run(1, (ops.Fock(n), 0), (ops.MeasureHD, 0), shots=3000).samples[:, 0]
    assert stats.kstest(np.abs(samples) ** 2, stats.gamma(n + 1).cdf).pvalue > 1e-3
    assert stats.kstest(np.angle(samples), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


def test_general_dyne_samples(hbar):
    cov, seed = random_covariance(2, hbar), random_covariance(2, hbar)
    steps = (ops.Gaussian(cov), (0, 1)), (extra.MeasureGeneraldyne(seed), (0, 1))
    samples = run(2, *steps, shots=20_000).samples * np.sqrt(2 * hbar)
    white = (
        np.hstack([samples.real, samples.imag]) @ np.linalg.inv(np.linalg.cholesky(cov + seed)).T
    )
    close(np.cov(white.T), np.eye(4), 0.04)


@pytest.mark.parametrize(
    "first, second",
    [
        (ops.GKP(epsilon=0.15), ops.GKP([1, 1], 0.15)),
        (ops.Catstate(2), ops.Catstate(1.5, 1)),
        (ops.Fock(3), ops.Fock(2)),
    ],
    ids=["gkp", "cats", "fock"],
)
def test_rows_are_joint_samples(first, second):
    """Undoing a beam splitter on the samples must give back each input's own distribution."""
    measure = ops.MeasureHomodyne(0.3)
    steps = (first, 0), (second, 1), (ops.BSgate(0.6, 0), (0, 1)), (measure, 0), (measure, 1)
    samples = run(2, *steps, shots=3000).samples
    undone = samples @ np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
    for column, operation in zip(undone.T, (first, second), strict=True):
        follows(column, X, state(1, (operation, 0)).marginal(0, X, 0.3))


@pytest.mark.slow
def test_three_rows_are_joint_samples():
    steps = [(ops.Catstate(1.5, 1), 0), (ops.Fock(1), 1), (ops.GKP(epsilon=0.3), 2)]
    steps += [(ops.CXgate(0.8), (0, 1)), (ops.CXgate(1), (1, 2))]
    samples = run(3, *steps, *[(ops.MeasureX, mode) for mode in (2, 0, 1)], shots=2000).samples
    follows(samples[:, 1] - 0.8 * samples[:, 0], X, ref.hermite_functions(2, X)[1] ** 2)
    follows(samples[:, 2] - samples[:, 1], X, state(1, (ops.GKP(epsilon=0.3), 0)).marginal(0, X))


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.slow
def test_counting_and_threshold_samples(name):
    table = fock(16, 2, *PAIRS[name]).all_fock_probs()
    counts_follow(run(2, *PAIRS[name], (ops.MeasureFock(), (1, 0)), shots=4000).samples, table)
    clicks = np.add.reduceat(np.add.reduceat(table, [0, 1]), [0, 1], axis=1)
    one_by_one = (ops.MeasureThreshold(), 0), (ops.MeasureThreshold(), 1)
    counts_follow(run(2, *PAIRS[name], *one_by_one, shots=4000).samples, clicks)
    mixed = (ops.MeasureThreshold(), 0), (ops.MeasureFock(), 1)
    counts_follow(run(2, *PAIRS[name], *mixed, shots=4000).samples, np.add.reduceat(table, [0, 1]))


def test_counting_a_state_with_wide_gaps_between_its_photon_numbers():
    steps = (extra.MultiCat(1.05, lobes=8), 0), (ops.MeasureFock(), 0)
    samples = run(1, *steps, shots=10**6).samples
    table = np.abs(ref.coherent_ket(1.05, 20)) ** 2 * (np.arange(20) % 8 == 0)
    counts_follow(samples, table / table.sum())


def test_counting_a_bright_state_and_dark_counts():
    samples = run(1, (ops.Coherent(30), 0), (ops.MeasureFock(), 0), shots=4000).samples
    counts_follow(samples, stats.poisson(900).pmf(np.arange(1200)))
    samples = run(1, (ops.Fock(2), 0), (ops.MeasureFock(dark_counts=0.7), 0), shots=4000).samples
    counts_follow(samples, stats.poisson(0.7, loc=2).pmf(np.arange(15)))


def test_projector_samples():
    measurement = extra.MeasureProjector(state(1, (ops.Fock(1), 0)))
    samples = run(1, (ops.Coherent(1.0), 0), (measurement, 0), shots=4000).samples
    counts_follow(samples, np.array([1 - 1 / np.e, 1 / np.e]))


def test_a_count_and_a_homodyne_are_sampled_jointly():
    samples = run(
        2, (ops.S2gate(0.7), (0, 1)), (ops.MeasureFock(), 0), (ops.MeasureX, 1), shots=4000
    ).samples
    for n in range(3):
        follows(samples[samples[:, 0] == n, 1], X, ref.hermite_functions(n + 1, X)[n] ** 2)


@pytest.mark.parametrize("shots", [1, 7])
@pytest.mark.parametrize("kind", [ops.MeasureHeterodyne, ops.MeasureFock, ops.MeasureThreshold])
def test_the_state_is_that_of_the_first_sample(kind, shots):
    result = run(2, *PAIRS["cats"], (kind(), 0), shots=shots)
    chosen = state(2, *PAIRS["cats"], (kind(select=result.samples[0, 0].item()), 0))
    close(result.state.dm(cutoff=4), chosen.dm(cutoff=4))
    close(result.state.log_probability, chosen.log_probability)


@pytest.mark.slow
def test_time_domain_programs_sample_like_the_gaussian_backend():
    def build():
        built = sf.TDMProgram(N=2)
        with built.context([np.pi / 4, 0] * 2, [0, np.pi / 2] * 2, [0] * 4) as (p, q):
            ops.Sgate(1.0, 0) | q[1]
            ops.BSgate(p[0]) | (q[0], q[1])
            ops.Rgate(p[1]) | q[1]
            ops.MeasureHomodyne(p[2]) | q[0]
        return built

    ours, theirs = (
        sf.Engine(name).run(build(), shots=300).samples for name in ("bosonic", "gaussian")
    )
    assert ours.shape == theirs.shape == (300, 1, 4)
    close(np.corrcoef(ours[:, 0].T), np.corrcoef(theirs[:, 0].T), 0.25)
    close(ours.std(axis=0) / theirs.std(axis=0), 1, 0.2)


def test_time_domain_programs_keep_inverses_and_expressions():
    built = sf.TDMProgram(N=1)
    with built.context([1, 2, 3]) as (p, q):
        ops.Squeezed(-9) | q[0]
        ops.Zgate(2 * p[0]).H | q[0]
        ops.Fourier | q[0]
        ops.MeasureX | q[0]
    close(sf.Engine("bosonic").run(built).samples, [[[2, 4, 6]]], 1e-3)


def test_time_domain_programs_unrolled_in_space():
    def final_state(backend):
        built = sf.TDMProgram(N=2)
        with built.context([0.3, 0.6, 0.9]) as (p, q):
            ops.Sgate(0.5, 0) | q[1]
            ops.BSgate(p[0]) | (q[0], q[1])
            ops.MeasureHomodyne(0) | q[0]
        return sf.Engine(backend).run(built, space_unroll=True, shots=None).state

    ours, theirs = final_state("bosonic"), final_state("gaussian")
    assert ours.num_modes == 3
    close(*([each.mean_photon(mode) for mode in range(3)] for each in (ours, theirs)))


@pytest.mark.parametrize("r", [1e-3, 1e-6])
def test_a_very_rare_click(r):
    ours = state(2, (ops.S2gate(r), (0, 1)), (ops.MeasureThreshold(select=1), 0))
    assert abs(ours.fock_prob([0, 1]) - np.cosh(r) ** -2) < ours.error_estimate < 1e-7


def node(order=1):
    copy = (ops.Coherent(1), 0), (ops.CXgate(1), (1, 0))
    if order == 1:
        return [(ops.Catstate(1.5, 0, 1), 1), *copy]
    # The wavefunction x^2 exp(-x^2 / 4), whose density vanishes to fourth order.
    return [(ops.Ket(np.array([1, 0, 2**0.5]) / 3**0.5), 1), *copy]


@pytest.mark.parametrize(
    "steps, measure",
    [
        (node(), ops.MeasureHomodyne),
        (node(2), ops.MeasureHomodyne),
        ([(ops.Fock(1), 1), (ops.Dgate(0.3), 0), (ops.Sgate(0.2), 0)], ops.MeasureHomodyne),
        ([(ops.Fock(1), 0), node()[0], (ops.CZgate(0.5), (0, 1))], ops.MeasureHomodyne),
        (
            [(ops.Fock(1), 1), (ops.Fock(1), 0), (ops.BSgate(np.pi / 2, 0), (0, 1))],
            lambda _, select: ops.MeasureHeterodyne(select),
        ),
    ],
)
def test_a_node_gives_the_limit_of_nearby_outcomes(steps, measure):
    with pytest.warns(UserWarning, match="select=0.*node"):
        ours = state(2, *steps, (measure(0, select=0), 1))
    left, right = (
        state(2, *steps, (measure(0, select=x), 1)).reduced_dm(0, cutoff=6) for x in (-0.003, 0.003)
    )
    close(ours.reduced_dm(0, cutoff=6), (left + right) / 2, 2e-5)
    assert ours.log_probability == -np.inf and ours.error_estimate < 1e-9


def test_a_faint_valley_is_no_node():
    steps = (ops.GKP(epsilon=0.05), 1), (ops.CXgate(1), (1, 0))
    with pytest.raises(sf_bosonic.ImpossibleOutcomeError):
        state(2, *steps, (ops.MeasureHomodyne(0, select=np.sqrt(2 * np.pi)), 1))


def test_no_shots_skips_measurements():
    result = sf.Engine("bosonic").run(program(1, (ops.Fock(1), 0), (ops.MeasureX, 0)), shots=None)
    assert result.samples.size == 0
    close(result.state.mean_photon(0)[0], 1)


def test_samples_near_the_nodes_of_a_fringe_are_its_quantiles():
    ps = run(1, (ops.Catstate(8, p=1), 0), (ops.MeasureP, 0), shots=20_000, seed=2).samples[:, 0]
    # The density is G(p) (1 - cos 16 p), whose integral has the error function of p + 16 i.
    fringe = np.exp(-0.5 * ps**2 - 16j * ps) * special.wofz(1j * (ps + 16j) / 2**0.5) / 2
    close(special.ndtr(-ps) - fringe.real, np.random.default_rng(2).random(len(ps)), 2e-7)
