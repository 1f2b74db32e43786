"""Whole random circuits, built from every operation. Set EXAMPLES to search for longer."""

import os
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
import strawberryfields as sf
from helpers import close, fock, state
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from strawberryfields import ops
from thewalrus.symplectic import two_mode_squeezing

import sf_bosonic
from sf_bosonic import ops as extra
from sf_bosonic._program.steps import STEPS

pytestmark = pytest.mark.filterwarnings("ignore::sf_bosonic.PrecisionWarning")
seeded = settings(
    max_examples=int(os.environ.get("EXAMPLES", 25)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
PROBES = np.sin(np.arange(40) ** 2).reshape(10, 4)
GRID = np.linspace(-16, 16, 161)


def unit():
    return (sf.hbar / 2) ** 0.5


def unitary(a, b):
    return np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) * np.exp([1j * b, 0])


# Each maker takes two numbers in [-1, 1] and gives an operation of low energy.
LOW_STATES = [
    lambda a, b: ops.Vacuum(),
    lambda a, b: ops.Coherent(abs(a) / 2, 3 * b),
    lambda a, b: ops.Squeezed(a / 6, 3 * b),
    lambda a, b: ops.DisplacedSqueezed(abs(a) / 3, b, b / 8, a),
    lambda a, b: ops.Thermal(abs(a) / 10),
    lambda a, b: ops.Fock(1 + (a > 0.5)),
    lambda a, b: ops.Catstate(0.5 + a / 4, 3 * b, a),
    lambda a, b: ops.Catstate(0.6, b, 0, "real"),
]
GATES = [
    lambda a, b: ops.Dgate(a / 4, 3 * b),
    lambda a, b: ops.Xgate(a / 2 * unit()),
    lambda a, b: ops.Zgate(a / 2 * unit()),
    lambda a, b: ops.Rgate(3 * a),
    lambda a, b: ops.Fouriergate(),
    lambda a, b: ops.Sgate(a / 10, 3 * b),
    lambda a, b: ops.Pgate(a / 5),
    lambda a, b: ops.BSgate(2 * a, 3 * b),
    lambda a, b: ops.BSgate(0.7, b),
    lambda a, b: ops.MZgate(1.5 + a, b),
    lambda a, b: ops.sMZgate(a, b),
    lambda a, b: ops.S2gate(a / 10, 3 * b),
    lambda a, b: ops.CXgate(a / 5),
    lambda a, b: ops.CZgate(a / 5),
]
KERR_GATES = [
    lambda a, b: ops.Kgate(a if b > 0 else np.pi / 2),
    lambda a, b: ops.CKgate(a if b > 0 else np.pi),
]
NONLINEAR_GATES = [*KERR_GATES, lambda a, b: ops.Vgate(a / 30 / unit())]
IN_FOCK = [
    *LOW_STATES,
    *GATES,
    *NONLINEAR_GATES,
    lambda a, b: ops.Interferometer(unitary(a, b)),
    lambda a, b: ops.LossChannel(abs(a)),
    lambda a, b: ops.MeasureFock(select=int(a > 0)),
]
EVERYTHING = [
    *IN_FOCK,
    lambda a, b: ops.Gaussian(np.diag([1.5 + a / 2, 1.0]) * unit() ** 2, np.array([b, 0]) * unit()),
    lambda a, b: ops.GKP([2 * a, b], 0.6, representation="real" if a > 0 else "complex"),
    lambda a, b: ops.Ket(np.array([np.cos(a), 1j * np.sin(a)])),
    lambda a, b: ops.DensityMatrix(np.diag([abs(a), 1 - abs(a)])),
    lambda a, b: ops.Bosonic([0.5, 0.5], [[a, 0], [0, b]], [np.eye(2), 2 * np.eye(2)]),
    lambda a, b: ops.ThermalLossChannel(abs(a), abs(b)),
    lambda a, b: ops.MSgate(a / 3, b, 1, 0.9, b > 0),
    lambda a, b: ops.PassiveChannel(0.8 * unitary(a, b)),
    lambda a, b: ops.GaussianTransform(two_mode_squeezing(0.3 + a / 5, b)),
    lambda a, b: ops.Ggate(np.array([[1, a], [0, 1]]), np.array([b, 0]) * unit()),
    lambda a, b: ops.MeasureHomodyne(3 * a, select=b * unit() if b > 0 else None),
    lambda a, b: ops.MeasureHeterodyne(select=a + 1j * b if b > 0 else None),
    lambda a, b: ops.MeasureThreshold(select=int(a > 0) if b > 0 else None),
    lambda a, b: ops.MeasureFock(),
    lambda a, b: extra.GKPState([1, a, b], 0.6, "hexagonal"),
    lambda a, b: extra.Qunaught(0.6),
    lambda a, b: extra.Comb(3, 2 * unit(), a / 2),
    lambda a, b: extra.MultiCat(1 + a / 2, b, 3, 1),
    lambda a, b: extra.Superposition([1, 0.5j], [a, 1j * b], [0.3, -0.2j]),
    lambda a, b: extra.Mixture(state(1, (ops.Catstate(a, b), 0))),
    lambda a, b: extra.Pool([ops.Catstate(a, b), ops.Fock(1), ops.Squeezed(b)], [1, 2, abs(a)]),
    lambda a, b: extra.FockDamping(abs(a)),
    lambda a, b: extra.GaussianChannel(np.diag([a, b]), 2 * np.eye(2) * unit() ** 2),
    lambda a, b: extra.RandomDisplacement(abs(a) * unit() ** 2),
    lambda a, b: extra.Amplifier(1 + abs(a) / 4),
    lambda a, b: extra.ChoiMap(two_mode_squeezing(2 + a, b) * unit() ** 2),
    lambda a, b: extra.AddPhoton(),
    lambda a, b: extra.SubtractPhoton(),
    lambda a, b: extra.MeasureGeneraldyne(np.diag(np.exp([a, -a])) * unit() ** 2, select=b),
    lambda a, b: extra.MeasureProjector(state(1, (ops.Catstate(1, b), 0)), select=int(a > 0)),
    lambda a, b: extra.Dephasing(a**2),
    lambda a, b: extra.Kraus(np.diag(np.exp([1j * a, 1j * b]))),
    lambda a, b: extra.MeasureWindow(3 * a, b * unit(), np.inf if a > 0 else 2 * unit()),
    lambda a, b: extra.MeasureWindow(3 * a, -unit(), b**2 * unit(), select=int(b > 0)),
    lambda a, b: extra.MeasureClicks(3, select=1 + (a > 0) if b > 0 else None),
]
numbers = st.integers(-20, 20).map(lambda n: n / 20)


def steps_from(makers):
    return st.tuples(st.sampled_from(makers), numbers, numbers, st.booleans())


def circuits(makers, size):
    start = st.tuples(steps_from(LOW_STATES), steps_from(LOW_STATES), numbers)
    rest = st.lists(steps_from(makers), min_size=1, max_size=size)

    def joined(start, rest):
        mix = (GATES[8], 0, start[2], False)
        return [(*start[0][:3], False), (*start[1][:3], True), mix, *rest]

    return st.builds(joined, start, rest)


def built(recipe, labels=(0, 1)):
    steps = []
    for make, a, b, flipped in recipe:
        operation = make(a, b)
        steps.append((operation, (labels[::-1] if flipped else labels)[: operation.ns or 1]))
    return steps


def simulate(steps, modes=2):
    """The state and its error; circuits that are rightly refused or imprecise are discarded."""
    try:
        ours = state(modes, *steps, seed=1, max_memory=10**8)
        assume(ours.error_estimate < 1e-6 and ours.num_weights < 30_000)
    except (sf_bosonic.ImpossibleOutcomeError, sf_bosonic.MemoryLimitError):
        assume(False)
    return ours, 1e-9 + 2 * ours.error_estimate


def test_every_operation_is_drawn_from():
    assert {type(make(0.5, 0.5)).__name__ for make in EVERYTHING} == STEPS - {
        "_New_modes",
        "_Delete",
    }


@seeded
@given(circuits(IN_FOCK, 3))
@pytest.mark.slow
def test_agreement_with_the_fock_backend(recipe):
    ours, error = simulate(built(recipe))
    assume(ours.log_probability > -6)
    theirs = fock(18, 2, *built(recipe))
    # Weight near the cutoff bounds what the Fock backend itself has lost.
    tail = abs(1 - theirs.all_fock_probs()[:15, :15].sum())
    close(ours.dm(cutoff=4), theirs.dm()[:4, :4, :4, :4], error + 1e-7 + 10 * tail)


@seeded
@given(circuits(EVERYTHING, 4))
@pytest.mark.slow
def test_the_result_is_a_state(recipe):
    ours, error = simulate(built(recipe))
    close(ours.characteristic((0, 1), np.zeros(4)), 1, error)
    close(*(ours.characteristic((0, 1), sign * PROBES).real for sign in (1, -1)), error)
    close(*(sign * ours.characteristic((0, 1), sign * PROBES).imag for sign in (1, -1)), error)
    marginal = np.trapezoid(ours.wigner(0, GRID, 1.5 * GRID[::1]), 1.5 * GRID, axis=0)
    assert marginal.min() > -error - 1e-7
    close(marginal, ours.marginal(0, GRID), error + 1e-6)
    assert np.linalg.eigvalsh(ours.reduced_dm(1, cutoff=6))[0] > -error


@seeded
@given(circuits(EVERYTHING, 3), steps_from(GATES + NONLINEAR_GATES))
@pytest.mark.slow
def test_a_gate_then_its_inverse(recipe, step):
    ((gate, modes),) = built([step])
    ours, error = simulate(built(recipe))
    undone, _ = simulate([*built(recipe), (gate, modes), (gate.H, modes)])
    close(undone.characteristic((0, 1), PROBES), ours.characteristic((0, 1), PROBES), error)


@seeded
@given(circuits(EVERYTHING, 4), st.sampled_from([0.3, 1, 7]), st.permutations(range(3)))
@pytest.mark.slow
def test_hbar_and_mode_labels_change_nothing(recipe, hbar, labels):
    sf.hbar = 2
    ours, error = simulate(built(recipe))
    sf.hbar = hbar
    other, _ = simulate(built(recipe, labels[:2]), 3)
    # Sampled outcomes are quantiles, which are right to about 1e-6.
    close(
        other.characteristic(labels[:2], PROBES / unit()),
        ours.characteristic((0, 1), PROBES),
        error + 1e-5,
    )


@seeded
@given(circuits(EVERYTHING, 4))
@pytest.mark.slow
def test_expanding_saving_and_pickling_change_nothing(recipe):
    sf.hbar = 2
    ours, error = simulate(built(recipe))
    terms = extra.Mixture(ours.log_weights(), ours.means(), ours.covs(), logarithmic=True)
    with tempfile.TemporaryDirectory() as folder:
        ours.save(Path(folder, "state.npz"))
        loaded = sf_bosonic.load(Path(folder, "state.npz"))
    for other in (state(2, (terms, (0, 1))), loaded, pickle.loads(pickle.dumps(ours))):
        close(other.marginal(1, GRID, 0.4), ours.marginal(1, GRID, 0.4), 2 * error)
        close(other.mean_photon(0), ours.mean_photon(0), 1e3 * error)
        close(other.parity_expectation([0, 1]), ours.parity_expectation([0, 1]), 2 * error)
