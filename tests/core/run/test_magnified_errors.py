"""Steps that magnify what was dropped before them give the right number, with no warning."""

import gc
import math
import pickle
import weakref

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, counts_follow, program, run, state
from scipy import stats
from scipy.linalg import expm
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import (
    ImpossibleOutcomeError,
    MemoryLimitError,
    PrecisionWarning,
    design,
    gkp,
    study,
)
from sf_bosonic.ops import AddPhoton, Dephasing, FockDamping, MeasureWindow, SubtractPhoton

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
    pytest.mark.usefixtures("without_dense"),
]
KERR = (ops.Kgate(0.1), 0)
FAINT = [(ops.Thermal(0.02), 0), KERR]
N = np.arange(250)


def subtracted(nbar, photons, size):
    """The photon numbers of a thermal state after subtraction."""
    return stats.nbinom.pmf(np.arange(size), photons + 1, 1 / (1 + nbar))


def agrees(ours, rho, log_probability, size=20):
    error = np.abs(ours.reduced_dm(0, cutoff=size) - rho[:size, :size]).max()
    assert max(error, abs(ours.log_probability - log_probability)) <= ours.error_estimate + 1e-12
    assert ours.error_estimate < 1e-6


@pytest.mark.parametrize(
    "nbar, steps",
    [(0.02, [1] * 7), (0.002, [4]), (0.002, [20]), (1, [1] * 12), (1e-5, [2, 1, 3, 3])],
)
@pytest.mark.parametrize("gates", [[KERR], [KERR, (Dephasing(0.1), 0), KERR]], ids=["one", "three"])
def test_subtracting_from_a_thermal_state_after_kerr_gates(nbar, steps, gates):
    ours = state(1, (ops.Thermal(nbar), 0), *gates, *[(SubtractPhoton(n), 0) for n in steps])
    agrees(ours, np.diag(subtracted(nbar, sum(steps), 20)), 0)


def test_adding_many_photons_after_a_kerr_gate():
    ours = state(1, (ops.Thermal(0.3), 0), KERR, (AddPhoton(25), 0))
    close(ours.all_fock_probs(cutoff=45)[25:], subtracted(0.3, 25, 20))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_a_loose_tolerance_is_refined_too(tolerance):
    ours = state(1, *FAINT, (SubtractPhoton(7), 0), tolerance=tolerance)
    assert abs(ours.fock_prob([0]) - 1.02**-8) <= ours.error_estimate < 0.5


@pytest.mark.parametrize("alpha, steps, variance", [(6, 1, 0), (8, 1, 0), (6, 10, 0), (7, 1, 0.01)])
def test_damping_a_cat_after_a_kerr_gate(alpha, steps, variance, hbar):
    damping = [(FockDamping(1 / steps), 0)] * steps
    ours = state(1, (ops.Catstate(alpha), 0), KERR, (Dephasing(variance), 0), *damping)
    ket = ref.coherent_ket(alpha, len(N)) * (N % 2 == 0) * np.exp(0.1j * N**2)
    damped = ket * np.exp(-N) / np.linalg.norm(ket)
    rho = ref.projector(damped) * np.exp(-variance / 2 * (N[:, None] - N) ** 2)
    agrees(ours, rho, 2 * np.log(np.linalg.norm(damped)))


@pytest.mark.parametrize("photons", [20, 40, 60])
@pytest.mark.parametrize("gates", [[], [KERR]], ids=["alone", "kerr"])
@pytest.mark.parametrize("prepare, norm", [(ops.Coherent, math.e), (ops.Catstate, math.cosh(1))])
def test_a_count_far_out_in_the_tail(prepare, norm, gates, photons):
    ours = state(1, (prepare(1), 0), *gates, (ops.MeasureFock(select=photons), 0))
    close(ours.log_probability, -math.lgamma(photons + 1) - math.log(norm), 1e-8)


def test_a_rare_count_on_a_cat_of_real_terms():
    ours = state(1, (ops.Catstate(1, representation="real"), 0), (ops.MeasureFock(select=20), 0))
    close(ours.log_probability, -math.lgamma(21) - math.log(math.cosh(1)))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-12])
def test_a_far_outcome_on_a_gkp_state_at_any_tolerance(tolerance):
    steps = (ops.GKP(epsilon=0.2), 0), (ops.MeasureHomodyne(0, select=20), 0)
    ours, x = state(1, *steps, tolerance=tolerance), np.linspace(-60, 60, 12001)
    whole, there = (abs(ref.gkp_wavefunction([1, 0], 0.2, y)) ** 2 for y in (x, 20.0))
    error = abs(ours.log_probability - np.log(there / np.trapezoid(whole, x)))
    assert error <= ours.error_estimate < 1e-5


@pytest.mark.parametrize("prepare, nbar", [(ops.Squeezed(1), np.sinh(1) ** 2), (ops.Fock(2), 2)])
def test_a_very_weak_tap_on_a_pure_state_keeps_its_digits(prepare, nbar):
    ours = state(2, (prepare, 0), (ops.BSgate(1e-7, 0), (0, 1)), (ops.MeasureFock(select=1), 1))
    close(ours.log_probability, np.log(1e-14 * nbar), 1e-7)


def test_a_rare_count_on_the_partner_of_a_kerr_gate():
    ours = state(2, (ops.S2gate(0.1), (0, 1)), KERR, (ops.MeasureFock(select=15), 1))
    agrees(ours, np.diag(N == 15), 30 * np.log(np.tanh(0.1)) - 2 * np.log(np.cosh(0.1)))


@pytest.mark.slow
def test_a_count_on_large_entangled_kets():
    grid = [(ops.GKP(gkp.STATES[name], 0.1), mode) for mode, name in enumerate("+0")]
    gates = (ops.Kgate(0.001), 0), (ops.Kgate(0.001), 1), (ops.CXgate(1), (0, 1))
    ours = state(2, *grid, *gates, (ops.MeasureFock(select=10), 1))
    # On a grid of positions, the gate shifts the second mode by the first's position.
    n, x = np.arange(300), 0.05 * np.arange(-900, 901)
    waves = ref.hermite_functions(len(n), x)
    first, second = (
        ref.gkp_ket(a, 0.1, len(n)) * np.exp(0.001j * n**2) @ waves for a in ([1, 1], [1, 0])
    )
    weights = np.abs(first * np.convolve(waves[10], second[::-1], "same") * 0.05) ** 2
    close([np.exp(ours.log_probability), weights.sum() * 0.05], 0.0078832085, 1e-10)
    close(ours.marginal(0, x[::20]), weights[::20] / weights.sum() / 0.05, 1e-8)


def test_a_weak_cat_heralded_twice():
    """Rounding in its terms must not make two finer runs cut it at the same place."""
    steps = [(ops.Catstate(0.5, 0, 1), 0), (Dephasing(0.5), 0), (ops.Kgate(0.05), 0)]
    ours = state(2, *steps, (ops.BSgate(), (0, 1)), (ops.MeasureFock(select=13), 1))
    n = N[:40]
    ket = ref.coherent_ket(0.5, len(n)) * (n % 2) * np.exp(0.05j * n**2)
    rho = ref.projector(ket) * np.exp(-0.25 * (n[:, None] - n) ** 2)
    tapped = np.sqrt(stats.binom.pmf(13, n[13:], 0.5))
    rho = rho[13:, 13:] * np.outer(tapped, tapped)
    agrees(ours, rho / np.trace(rho), np.log(np.trace(rho).real))


def test_the_faint_levels_of_a_density_matrix_are_kept():
    n = N[:30]
    rho = ref.projector(ref.coherent_ket(0.1, len(n))) * np.exp(-0.1 * (n[:, None] - n) ** 2)
    ours = state(1, (ops.DensityMatrix(rho), 0), (SubtractPhoton(8), 0))
    agrees(ours, rho, 0)


def test_an_outcome_from_the_far_end_of_a_window():
    pair, window = (ops.S2gate(1), (0, 1)), (MeasureWindow(0, 0, np.inf, select=1), 0)
    ours = state(2, pair, window, (ops.MeasureHomodyne(0, select=22), 1))
    close(ours.log_probability, stats.norm.logpdf(22, scale=np.cosh(2) ** 0.5))


@pytest.mark.parametrize(
    "steps",
    [
        [(ops.Catstate(1), 0)],
        [(ops.Catstate(1), 0), KERR],
        [(ops.Squeezed(0.5), 0), KERR],
        [(ops.GKP(epsilon=0.2), 0)],
        [(ops.GKP(epsilon=0.2), 0), KERR],
    ],
)
@pytest.mark.parametrize("photons", [3, 21])
def test_a_count_of_the_wrong_parity_stays_impossible(steps, photons):
    with pytest.raises(ImpossibleOutcomeError, match=r"select=.*zero probability"):
        state(1, *steps, (ops.MeasureFock(select=photons), 0))


class TestWhatNoFinerRunMends:
    def warned(self, log_probability, *steps, cause):
        with pytest.warns(PrecisionWarning, match=cause):
            ours = state(2, *steps)
        assert abs(ours.log_probability - log_probability) <= ours.error_estimate

    def density(self, epsilon, x):
        grid = np.linspace(-60, 60, 12001)
        whole, there = (abs(ref.gkp_wavefunction([1, 0], epsilon, y)) ** 2 for y in (grid, x))
        return np.log(there / np.trapezoid(whole, grid))

    @pytest.mark.parametrize("epsilon", [0.1, 0.11, 0.12])
    def test_cancellation_between_the_peaks_of_a_gkp_state(self, epsilon):
        x = np.sqrt(2 * np.pi)
        steps = (ops.GKP(epsilon=epsilon), 1), (ops.CXgate(1), (1, 0))
        select = (ops.MeasureHomodyne(0, select=x), 1)
        self.warned(self.density(epsilon, x), *steps, select, cause="cancel")

    def test_a_cutoff_that_was_set(self):
        steps = (ops.GKP(epsilon=0.1, ampl_cutoff=1e-7), 1), (ops.MeasureHomodyne(0, select=10), 1)
        self.warned(self.density(0.1, 10), *steps, cause="ampl_cutoff")

    @pytest.mark.parametrize("gates", [[], [KERR]], ids=["alone", "kerr"])
    def test_a_thermal_state_at_the_edge_of_rounding(self, gates):
        steps = (ops.BSgate(), (0, 1)), (ops.MeasureFock(select=1), 1)
        self.warned(np.log(5e-12), (ops.Thermal(1e-11), 0), *gates, *steps, cause="unlikely")

    @pytest.mark.parametrize("angle", [1e-5, 1e-7, 1e-8])
    def test_a_very_weak_tap_on_a_thermal_state(self, angle):
        steps = (ops.BSgate(angle, 0), (0, 1)), (ops.MeasureFock(select=1), 1)
        with pytest.warns(PrecisionWarning):
            ours = state(2, (ops.Thermal(1), 0), *steps)
        assert abs(ours.fock_prob([0, 0]) - 0.25) <= ours.error_estimate

    @pytest.mark.parametrize(
        "saved_at, photons, tolerance",
        [(1e-12, 3, 1e-12), (1e-12, 7, 1e-8), (1e-20, 10, 1e-12), (1e-24, 14, 1e-12)],
    )
    def test_a_saved_state(self, saved_at, photons, tolerance):
        saved = pickle.loads(pickle.dumps(state(1, *FAINT, tolerance=saved_at)))
        steps = (sf_bosonic.ops.Mixture(saved), 0), (SubtractPhoton(photons), 0)
        with pytest.warns(PrecisionWarning, match="saved"):
            ours = state(1, *steps, tolerance=tolerance)
        assert abs(ours.fock_prob([0]) - 1.02 ** -(photons + 1)) <= ours.error_estimate

    def test_a_fine_cutoff_that_was_set(self):
        steps = (ops.GKP(epsilon=0.2, ampl_cutoff=1e-20), 0), (ops.MeasureHomodyne(0, select=25), 0)
        with pytest.raises(ImpossibleOutcomeError, match="ampl_cutoff"):
            state(1, *steps)

    def test_too_little_memory_is_named(self):
        steps = (ops.GKP(epsilon=0.1), 0), (ops.MeasureHomodyne(0, select=60), 0)
        with pytest.raises(MemoryLimitError, match=r"select=60.*finer run.*max_memory") as caught:
            state(1, *steps, max_memory=4e5)
        assert isinstance(caught.value, ImpossibleOutcomeError)


class TestHistory:
    """A finer run reaches back through everything that led to the state."""

    def test_earlier_runs(self):
        engine = sf.Engine("bosonic", backend_options={"keep_state": True})
        engine.run(program(1, *FAINT))
        for _ in range(7):
            ours = engine.run(program(1, (SubtractPhoton(), 0))).state
            engine = pickle.loads(pickle.dumps(engine))
        close(ours.fock_prob([0]), 1.02**-8, 1e-6)

    def test_the_backends_methods(self):
        backend = sf_bosonic.BosonicBackend()
        backend.begin_circuit(1)
        backend.prepare_coherent_state(1, 0, 0)
        backend.kerr_interaction(0.1, 0)
        backend.measure_fock(0, select=30)
        close(backend.state().log_probability, -1 - math.lgamma(31), 1e-8)

    @pytest.mark.parametrize(
        "tolerance, steps", [(1e-12, (1, 0, 13)), (1e-24, (1, 0, 13)), (1e-12, (4, 10))]
    )
    def test_states_from_other_runs(self, tolerance, steps):
        ours = state(1, *FAINT, tolerance=tolerance)
        for photons in steps:
            ours = state(1, (sf_bosonic.ops.Mixture(ours), 0), (SubtractPhoton(photons), 0))
        close(ours.fock_prob([0]), 1.02**-15)

    @pytest.mark.slow
    def test_a_loop_of_runs_does_not_keep_every_state(self):
        ours = state(1, *FAINT)
        first = weakref.ref(ours)
        for _ in range(20):
            ours = state(1, (sf_bosonic.ops.Mixture(ours), 0))
        gc.collect()
        assert first() is None

    def test_an_array_that_is_changed_after_its_run(self):
        engine, matrix = sf.Engine("bosonic", backend_options={"keep_state": True}), np.eye(1) * 0.5
        engine.run(program(1, (ops.Thermal(0.08), 0), KERR, (ops.PassiveChannel(matrix), 0)))
        matrix[:] = 1
        ours = engine.run(program(1, (SubtractPhoton(7), 0))).state
        close(ours.fock_prob([0]), 1.02**-8)

    def test_studies_and_gradients(self):
        built = sf.Program(1)
        with built.context as q:
            ops.Thermal(built.params("nbar")) | q[0]
            ops.Kgate(0.1) | q[0]
            SubtractPhoton(7) | q[0]
        value, slopes = design.gradient(built, design.Fidelity([1]), {"nbar": 0.02})
        close([value, slopes["nbar"]], [1.02**-8, -8 * 1.02**-9], 1e-6)
        table = study.run(built, {"nbar": [0.02]}, lambda r: r.state.fock_prob([0]), 3, workers=1)
        close(table.column("mean"), 1.02**-8)


class TestShots:
    def test_samples_follow_the_finer_state(self):
        samples = run(1, *FAINT, (SubtractPhoton(7), 0), (ops.MeasureFock(), 0), shots=4000, seed=1)
        counts_follow(samples.samples, subtracted(0.02, 7, 8))

    def test_samples_after_a_rare_herald_that_waits(self):
        steps = (ops.BSgate(), (0, 1)), (ops.MeasureFock(select=8), 1), (ops.MeasureFock(), 0)
        samples = run(2, (ops.Thermal(0.05), 0), KERR, *steps, shots=4000, seed=1).samples
        assert (samples[:, 1] == 8).all()
        counts_follow(samples[:, :1], stats.nbinom.pmf(np.arange(8), 9, 1.025 / 1.05))

    def test_earlier_outcomes_are_kept_when_only_some_shots_need_it(self):
        def steps(q):
            ops.Thermal(1) | q[1]
            ops.MeasureThreshold() | q[1]
            ops.Thermal(0.02) | q[0]
            ops.Kgate(0.1) | q[0]
            SubtractPhoton(7 * q[1].par) | q[0]
            ops.MeasureFock() | q[0]

        table = np.column_stack([subtracted(0.02, photons, 8) for photons in (0, 7)]) / 2
        counts_follow(run(2, steps, shots=4000, seed=2).samples, table)

    @pytest.mark.parametrize(
        "measure",
        [
            ops.MeasureX,
            ops.MeasureHD,
            ops.MeasureFock(),
            ops.MeasureFock(dark_counts=3.0),
            ops.MeasureThreshold(),
            ops.MSgate(0.3, avg=False),
            sf_bosonic.ops.MeasureClicks(3),
            MeasureWindow(0, -1, 1),
        ],
        ids=str,
    )
    def test_every_draw_is_replayed_as_it_was(self, measure, hbar):
        start = [(ops.S2gate(0.6), (1, 2)), (measure, 1)]
        if not isinstance(measure, ops.MSgate):
            start.append(lambda q: ops.Rgate(sf.math.Abs(q[1].par)) | q[2])
        plain = run(3, *start, seed=3)
        ours = run(3, *start, *FAINT, (SubtractPhoton(7), 0), seed=3)
        assert np.array_equal(ours.samples, plain.samples)
        close(ours.state.log_probability, plain.state.log_probability)
        close(ours.state.reduced_dm([1, 2], cutoff=3), plain.state.reduced_dm([1, 2], cutoff=3))
        close(ours.state.reduced_dm(0, cutoff=1), 1.02**-8)

    def test_a_rare_sample_is_refined_when_the_state_is_read(self, tmp_path):
        class Unlucky(np.random.Generator):
            def random(self, size):
                return np.full(size, 1e-9)

        steps = (ops.GKP(epsilon=0.1), 0), (ops.CXgate(1), (0, 1)), (ops.MeasureX, 1)
        result = run(2, *steps, seed=Unlucky(np.random.PCG64()))
        x = np.linspace(-40, 40, 3201)
        density = abs(ref.gkp_wavefunction([1, 0], 0.1, x)) ** 2
        density *= np.exp(-((x - result.samples[0, 0]) ** 2) / 2)
        assert abs(result.samples[0, 0]) > 18
        close(result.state.marginal(0, x), density / np.trapezoid(density, x))


def lossy_kets(ket, transmission):
    """Columns whose projectors add up to the ket after loss."""
    n = np.arange(len(ket))
    kets = (ket * np.sqrt(stats.binom.pmf(lost, n, 1 - transmission)) for lost in n[:20])
    return np.column_stack([np.roll(own, -lost) for lost, own in enumerate(kets)])


def cubed(ket, gamma):
    x = ref.lowering(len(ket)) + ref.lowering(len(ket)).T
    return expm(1j * gamma / 6 * x @ x @ x) @ ket


class TestFidelity:
    cat = (ops.Catstate(0.9, 0.4, 1), 0), (ops.LossChannel(0.8), 0)
    target = lossy_kets(ref.coherent_ket(0.9 * np.exp(0.4j), len(N)) * (N % 2), 0.8)

    def expected(self, kets):
        overlaps = self.target.conj().T @ kets / np.linalg.norm(self.target)
        return np.linalg.svd(overlaps, compute_uv=False).sum() ** 2

    @pytest.mark.parametrize("loss", [0, 1e-11, 1e-10, 1e-8, 1e-6])
    def test_a_nearly_pure_state_after_a_cubic_gate(self, loss):
        steps = (ops.Squeezed(0.5, np.pi), 0), (ops.Vgate(0.1), 0), (ops.LossChannel(1 - loss), 0)
        lower = ref.lowering(len(N))
        ket = cubed(expm((lower.T @ lower.T - lower @ lower) / 4)[:, 0], 0.1)
        expected = self.expected(lossy_kets(ket, 1 - loss))
        ours, other = state(1, *steps), state(1, *self.cat)
        close([ours.fidelity(other), other.fidelity(ours)], expected, 1e-6)
        assert loss != 1e-8 or round(ours.fidelity(other), 7) == 0.2025192

    @pytest.mark.parametrize("loss", [0, 1e-11, 1e-9, 1e-6, 1e-2])
    @pytest.mark.parametrize("tolerance", [1e-12, 1e-7])
    def test_a_nearly_pure_gkp_state(self, loss, tolerance):
        steps = (ops.GKP([1.0, 0], 0.3), 0), (ops.Kgate(0.1), 0), (ops.LossChannel(1 - loss), 0)
        ket = ref.gkp_ket([np.cos(0.5), np.sin(0.5)], 0.3, len(N)) * np.exp(0.1j * N**2)
        ours = state(1, *steps, (ops.Kgate(0.1).H, 0), tolerance=tolerance)
        kets = lossy_kets(ket, 1 - loss) * np.exp(-0.1j * N**2)[:, None]
        close(ours.fidelity(state(1, *self.cat)), self.expected(kets), 1e-6)


def test_a_parity_after_a_cubic_gate_does_not_warn():
    ours = state(1, (ops.Coherent(1), 0), (ops.Vgate(0.1), 0), (ops.LossChannel(0.999), 0))
    ket = cubed(ref.coherent_ket(1, len(N)), 0.1)
    close([ours.parity_expectation([0]), abs(ket) ** 2 @ (-0.998) ** N], 0.1345428265, 1e-10)
