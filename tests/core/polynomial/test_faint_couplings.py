"""Small quantities count: ancillas behind a near swap, and what a loose tolerance drops."""

import math
import warnings

import numpy as np
import pytest
import references as ref
from helpers import close, fock, state
from strawberryfields import ops

import sf_bosonic

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
    pytest.mark.usefixtures("without_dense"),
]


@pytest.mark.parametrize("leak", [1e-3, 1e-4, 1e-5, 1e-6, 4e-7, 1e-7, 1e-8, 1e-10])
@pytest.mark.parametrize("gates", [1, 3])
@pytest.mark.slow
def test_a_kerr_gate_behind_a_beam_splitter_that_nearly_swaps(leak, gates):
    steps = [(ops.Ket(np.pad([0.6, 0.48j, 0.64], (0, 2))), 0)]
    for gate in range(gates):
        steps += [
            (ops.BSgate(math.pi / 2 - leak, 0.4), (0, 1)),
            (ops.Kgate(0.3), (gate + 1) % 2),
        ]
    ours = state(2, *steps)
    error = np.abs(ours.dm(cutoff=5) - fock(5, 2, *steps).dm()).max()
    assert error <= ours.error_estimate + 1e-14
    assert ours.error_estimate < 1e-6


@pytest.mark.parametrize("r", [1e-3, 1e-4, 1e-5, 3e-6, 1e-6, 3e-7])
def test_kerr_gates_on_faintly_squeezed_pairs(r):
    ours = state(2, (ops.S2gate(r), (0, 1)), (ops.Kgate(0.4), 0), (ops.Kgate(0.3), 1))
    n = np.arange(4)
    ket = np.diag(math.tanh(r) ** n * np.exp(0.7j * n**2)) / math.cosh(r)
    close(ours.dm(cutoff=4), np.einsum("ac,bd->abcd", ket, ket.conj()), ours.error_estimate)
    assert ours.error_estimate < 1e-8


@pytest.mark.parametrize("leak", [1e-3, 3e-4, 1e-4, 1e-5])
@pytest.mark.slow
def test_a_near_swap_whose_other_arm_has_a_faint_loss(leak):
    swap, loss = ops.BSgate(math.pi / 2 - leak, 0.4), ops.LossChannel(1 - leak**2)
    steps = (ops.Fock(1), 0), (swap, (0, 1)), (loss, 0), (ops.Kgate(0.3), 1)
    close(state(2, *steps).dm(cutoff=3), fock(3, 2, *steps).dm(), 1e-11)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-7])
@pytest.mark.slow
def test_the_estimate_covers_what_a_read_out_drops(tolerance):
    steps = (ops.Catstate(0.39, p=0.5), 0), (ops.GKP(epsilon=0.37), 1)
    ours = state(2, *steps, (ops.BSgate(-0.26, -5.39), (0, 1)), tolerance=tolerance)
    cat = ref.coherent_ket(0.39, 40) + 1j * ref.coherent_ket(-0.39, 40)
    kets = [ket / np.linalg.norm(ket) for ket in (cat, ref.gkp_ket([1, 0], 0.37, 40))]
    expected = fock(40, 2, (ops.Ket(np.outer(*kets)), (0, 1)), (ops.BSgate(-0.26, -5.39), (0, 1)))
    close(ours.reduced_dm(0, cutoff=8), expected.reduced_dm(0)[:8, :8], ours.error_estimate)


@pytest.mark.parametrize("loss", [0, 1e-6, 1e-4])
def test_a_loose_tolerance_does_not_make_a_mixed_state_pure(loss):
    steps = (ops.GKP(epsilon=0.3), 0), (ops.Kgate(0.1), 0), (ops.LossChannel(1 - loss), 0)
    ours = state(1, *steps, (ops.Vgate(0.05), 0), tolerance=1e-3)
    assert ours.is_pure == (loss == 0)


@pytest.mark.parametrize("thermal", [1e-12, 1e-13, 3.5e-14])
@pytest.mark.parametrize("light", [1e-8, 1e-7, 1e-6])
@pytest.mark.parametrize("kerr", [0, 0.1])
@pytest.mark.parametrize("angle", [0, 0.7])
def test_thermal_photons_of_room_temperature_add_to_a_rare_count(thermal, light, kerr, angle):
    steps = [(ops.Thermal(thermal), 0), (ops.Dgate(math.sqrt(light)), 0), (ops.Kgate(kerr), 0)]
    ours = state(2, *steps, (ops.BSgate(angle), (0, 1)), (ops.MeasureFock(select=1), 0))
    noise, signal = thermal * math.cos(angle) ** 2, light * math.cos(angle) ** 2
    exact = (noise + signal / (1 + noise)) / (1 + noise) ** 2 * math.exp(-signal / (1 + noise))
    error = abs(math.exp(ours.log_probability) / exact - 1)
    assert error <= ours.error_estimate < 1e-6


def test_a_count_on_faint_squeezing_keeps_the_next_pair():
    """The reference is the ratio of the amplitudes of |3, 1> and |1, 1>."""
    steps = [(ops.Squeezed(2e-7), 1), (ops.BSgate(0.6), (0, 1)), (ops.CKgate(0.4), (0, 1))]
    ours = state(2, *steps, (ops.MeasureFock(select=1), 1))
    close(
        abs(ours.reduced_dm(0, cutoff=4)[1, 3]), 2e-7 * math.sqrt(1.5) * math.sin(0.6) ** 2, 1e-12
    )


@pytest.mark.parametrize("r", [1.7e-3, 2.4e-6, 3e-8])
@pytest.mark.parametrize("counted", [0, 1])
def test_a_count_on_a_faint_pair_after_a_kerr_gate(r, counted):
    steps = [(ops.S2gate(r), (0, 1)), (ops.Kgate(0.2), 0), (ops.MeasureFock(select=1), counted)]
    ours = state(2, *steps)
    close(ours.log_probability, 2 * math.log(math.tanh(r) / math.cosh(r)), 1e-6)
    close(ours.mean_photon(1 - counted)[0], 1, 1e-6)


@pytest.mark.parametrize("alpha", [1e-2, 1e-3, 1e-5])
def test_a_faint_pair_interferes_with_a_counted_coherent_state(alpha):
    """The partner is left in ``alpha |0> + r |1>``."""
    r = 3e-8
    steps = [(ops.Coherent(alpha), 1), (ops.S2gate(r), (0, 1)), (ops.Kgate(0.2), 1)]
    mean = state(2, *steps, (ops.MeasureFock(select=1), 1)).quad_expectation(0)[0]
    close(mean, 2 * alpha * r * (1 - alpha**2) / (alpha**2 + r**2), 1e-9)


@pytest.mark.parametrize("angle", [0.1, 0.3])
@pytest.mark.parametrize("added, count", [(1, 0), (3, 2)])
def test_fewer_photons_than_were_added_cannot_be_counted(angle, added, count):
    steps = [(ops.Thermal(0.1), 0), (ops.BSgate(angle), (0, 1)), (ops.Kgate(0.2), 0)]
    with pytest.raises(sf_bosonic.ImpossibleOutcomeError):
        state(2, *steps, (sf_bosonic.ops.AddPhoton(added), 0), (ops.MeasureFock(select=count), 0))


@pytest.mark.parametrize(
    "steps",
    [
        [(ops.Thermal(8.6e-12), 0), (sf_bosonic.ops.Dephasing(0.26), 0), (ops.Kgate(0.3), 0)],
        [
            *[(ops.Thermal(1.4e-11), 1), (ops.Squeezed(1.3e-4), 0)],
            *[(ops.BSgate(0.047), (0, 1)), (ops.Kgate(0.45), 0)],
        ],
    ],
)
def test_a_count_that_rests_on_the_last_digits_of_a_variance_warns(steps):
    with pytest.warns(sf_bosonic.PrecisionWarning):
        state(2, *steps, (ops.MeasureFock(select=1), 0))


@pytest.mark.parametrize("tap", [1e-3, 1.5e-5, 3.2e-8])
@pytest.mark.parametrize("loss", [0.01, 5e-12])
def test_a_cross_kerr_gate_creates_no_photons_in_silence(tap, loss):
    """The only photon has been counted, so the other modes are in vacuum."""
    steps = [(ops.Fock(1), 1), (ops.BSgate(7.7e-6), (0, 1)), (ops.LossChannel(1 - loss), 1)]
    steps += [(ops.BSgate(tap, 1.5), (1, 2)), (ops.LossChannel(0.99), 2), (ops.CKgate(0.3), (1, 2))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = state(3, *steps, (ops.MeasureFock(select=1), 2))
    rho = ours.reduced_dm([0, 1], cutoff=2).ravel()
    close(rho, np.eye(1, 16)[0], ours.error_estimate)
    assert bool(caught) == (ours.error_estimate > 1e-6) and (tap < 1e-3 or not caught)


@pytest.mark.slow
def test_a_subtraction_from_rounding_is_not_silent():
    steps = [(ops.Fock(2), 1), (ops.LossChannel(0.65), 2), (ops.BSgate(0.3, 5.45), (0, 1))]
    steps += [(ops.Kgate(0.82), 1), (ops.LossChannel(1 - 1.4e-10), 1), (ops.CKgate(0.34), (2, 1))]
    with pytest.raises((sf_bosonic.ImpossibleOutcomeError, sf_bosonic.PrecisionWarning)):
        state(3, *steps, (sf_bosonic.ops.SubtractPhoton(), 2))


@pytest.mark.parametrize("gate", [ops.Kgate(0.25), sf_bosonic.ops.Dephasing(0.1)], ids=str)
@pytest.mark.parametrize(
    "steps",
    [
        [(sf_bosonic.ops.GKPState([1, 0], 0.3), 0), (sf_bosonic.ops.FockDamping(6), 0)],
        [(sf_bosonic.ops.GKPState([1, 0], 0.3), 0), (sf_bosonic.ops.FockDamping(8), 0)],
        [(ops.Catstate(1), 0), (sf_bosonic.ops.FockDamping(5.5), 0)],
        [(ops.Catstate(1), 0), (sf_bosonic.ops.FockDamping(8), 0)],
        [(ops.Catstate(0.51), 1), (ops.BSgate(9.2e-5), (0, 1)), (ops.MeasureFock(select=0), 1)],
    ],
)
@pytest.mark.slow
def test_a_subtraction_from_a_faint_even_state_leaves_an_odd_one(steps, gate):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf_bosonic.PrecisionWarning)
        ours = state(2, *steps, (gate, 0), (sf_bosonic.ops.SubtractPhoton(), 0))
        assert ours.fock_prob([0, 0]) <= min(ours.error_estimate, 1e-4)


@pytest.mark.parametrize("source", [ops.Catstate(1), ops.GKP(epsilon=0.5)], ids=["cat", "gkp"])
@pytest.mark.parametrize("r", [0.0076, 0.08, 0.45])
@pytest.mark.slow
def test_a_conditioned_vacuum_has_no_photon_to_count(source, r):
    """The squeezer makes photons in pairs, and there is none on mode 1."""
    steps = (source, 1), (ops.S2gate(r), (0, 1)), (ops.MeasureFock(select=0), 1)
    with pytest.raises(sf_bosonic.ImpossibleOutcomeError):
        state(2, *steps, (ops.Kgate(0.25), 0), (ops.MeasureFock(select=1), 0))


@pytest.mark.parametrize("r", [1e-4, 1.5e-5, 1e-6])
def test_a_faint_ancilla_does_not_spoil_a_subtraction_on_another_mode(r):
    steps = [(ops.Thermal(0.1), 0), (ops.Coherent(0.23, 1.67), 1), (ops.BSgate(0.95, 2.37), (1, 2))]
    steps += [(ops.S2gate(r), (2, 1)), (ops.Kgate(0.93), 1), (ops.BSgate(0.8, 1.6), (1, 2))]
    close(state(3, *steps, (sf_bosonic.ops.SubtractPhoton(), 0)).mean_photon(0)[0], 0.2, 1e-10)


@pytest.mark.parametrize("leak", [1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize(
    "prepared, ladder, photons",
    [
        (ops.Thermal(0.1), sf_bosonic.ops.AddPhoton(), 1.2),
        (ops.Coherent(1), sf_bosonic.ops.SubtractPhoton(), 1),
        (ops.Catstate(1), sf_bosonic.ops.SubtractPhoton(), 1 / math.tanh(1)),
    ],
    ids=["thermal", "coherent", "cat"],
)
@pytest.mark.parametrize("angle", [0, 0.7])
def test_faint_noise_on_another_mode_costs_a_ladder_no_digits(
    leak, prepared, ladder, photons, angle
):
    """The last beam splitter leaves the noise on no row of its own."""
    steps = [(prepared, 0), (ops.Fock(1), 1), (ops.BSgate(leak), (1, 2)), (ops.Vacuum(), 2)]
    ours = state(3, *steps, (ops.BSgate(angle), (1, 2)), (ladder, 0))
    close(ours.mean_photon(0)[0], photons, 1e-11)
    close(ours.mean_photon(1)[0], math.cos(angle) ** 2, 1e-11)
    assert ours.error_estimate < 1e-10


@pytest.mark.parametrize("leak", [1e-3, 1e-5])
def test_faint_noise_that_a_ladder_touches_stays_correlated(leak):
    """Subtraction doubles a thermal state's photons, and those that were tapped from it."""
    steps = [(ops.Thermal(1), 0), (ops.BSgate(), (0, 2)), (ops.Fock(1), 1)]
    steps += [(ops.BSgate(leak), (1, 2)), (ops.Vacuum(), 2), (sf_bosonic.ops.SubtractPhoton(), 0)]
    close(state(3, *steps).cov()[0, 1] ** 2, (2 * math.sin(leak)) ** 2, 1e-6 * leak**2)


@pytest.mark.parametrize("photons", [8.7e-11, 7e-12, 3.7e-13])
def test_two_replays_do_not_agree_on_the_rounding_of_faint_thermal_light(photons):
    steps = (ops.Thermal(photons), 0), (ops.CKgate(0.3), (0, 1)), (ops.MeasureFock(select=1), 0)
    with pytest.warns(sf_bosonic.PrecisionWarning):
        ours = state(2, *steps)
        close(ours.log_probability, math.log(photons), ours.error_estimate)
