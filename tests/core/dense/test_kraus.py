"""`ops.Kraus` against matrix products."""

import math

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, counts_follow, program, run, state
from scipy.special import comb
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import design
from sf_bosonic.ops import Kraus

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 30
KET = ref.coherent_ket(1.1 + 0.3j, N)
COHERENT = ops.Coherent(abs(1.1 + 0.3j), np.angle(1.1 + 0.3j)), 0
PAIR = np.linalg.matrix_power(ref.lowering(N), 2) / N
TWO_PHOTON_LOSS = [PAIR, np.diag(np.sqrt(1 - np.diag(PAIR.T @ PAIR)))]


@pytest.fixture(params=["dense", "kets"], autouse=True)
def route(request):
    if request.param == "kets":
        request.getfixturevalue("without_dense")


def after(operators, rho):
    result = sum(each @ rho @ each.conj().T for each in operators)
    return result / np.trace(result).real, math.log(np.trace(result).real)


def test_a_snap_gate_leaves_higher_levels_alone():
    phases = np.exp(1j * np.array([0.3, -1, 2]))
    found = state(1, COHERENT, (Kraus(np.diag(phases)), 0))
    close(found.dm(cutoff=N), ref.projector(KET * np.append(phases, np.ones(N - 3))))
    close(found.log_probability, 0)


@pytest.mark.parametrize("operators", [TWO_PHOTON_LOSS, [PAIR], [PAIR[:4]]], ids=len)
def test_a_map_is_normalised_and_reports_its_success(operators):
    found = state(1, COHERENT, (Kraus(operators), 0))
    rho, log = after(operators, ref.projector(KET))
    close(found.dm(cutoff=len(rho)), rho)
    close(found.log_probability, log)


def test_the_operators_of_loss_are_loss_on_an_entangled_mode():
    n = np.arange(N)
    loss = [np.diag(np.sqrt(comb(n[k:], k) * 0.8 ** (n[k:] - k) * 0.2**k), k) for k in n]
    steps = [(ops.Catstate(0.8), 0), (ops.Fock(1), 1), (ops.BSgate(0.4, 1), (0, 1))]
    found, expected = (
        state(2, *steps, (each, 1), (ops.BSgate(), (0, 1)), (each, 0)).dm(cutoff=4)
        for each in (Kraus(loss), ops.LossChannel(0.8))
    )
    close(found, expected)


@pytest.mark.parametrize("levels, tolerance", [(12, 1e-6), (16, 1e-12), (18, 1e-12)])
def test_the_estimate_covers_what_lies_above_the_operators(levels, tolerance):
    steps = (ops.Coherent(1), 0), (Kraus([np.eye(levels) * math.sqrt(0.5)] * 2), 0)
    found = state(1, *steps, tolerance=tolerance)
    assert abs(found.fidelity_coherent([3]) - math.exp(-4)) <= found.error_estimate


def test_an_amplitude_above_the_operators_that_would_show_is_refused():
    with pytest.raises(ValueError, match=r"weight 8.3e-10 above.*twice its root"):
        state(1, (ops.Coherent(1), 0), (Kraus([np.eye(12) * math.sqrt(0.5)] * 2), 0))


def test_weak_damping_is_not_taken_for_a_unitary():
    weak = Kraus(np.diag(np.exp(-2e-8 * np.arange(N))))
    found = state(1, (ops.Coherent(1), 0), *[(weak, 0)] * 10)
    close(found.log_probability, math.expm1(-4e-7), 1e-11)


def test_both_layouts_of_an_operator_on_two_modes():
    first, second = np.array([[0.6, 0.8], [0.8j, -0.6j]]), np.diag([1, 0.5])
    kets = np.array([0.6, 0.8j]), np.array([0.8, 0.6])
    steps = [(ops.Ket(ket), mode) for ket, mode in zip(kets, (1, 0), strict=True)]
    expected = np.outer(second @ kets[1], first @ kets[0])
    for operator in np.kron(first, second), np.multiply.outer(first, second):
        found = state(2, *steps, (Kraus(operator), (1, 0)))
        close(found.fidelity(expected / np.linalg.norm(expected)), 1)
        close(found.log_probability, math.log(0.73))


def test_shots_with_a_map_between_two_measurements():
    steps = [COHERENT, (ops.BSgate(), (0, 1)), (ops.MeasureFock(), 1)]
    steps += [(Kraus([PAIR * 0, np.eye(N)[::-1]]), 0), (ops.MeasureFock(), 0)]
    samples = run(2, *steps, shots=2000, seed=1).samples
    half = np.abs(ref.coherent_ket((1.1 + 0.3j) / math.sqrt(2), N)) ** 2
    counts_follow(samples, np.outer(half[::-1], half))


@pytest.mark.parametrize("operators", [np.diag([1, 1j]), TWO_PHOTON_LOSS], ids=len)
def test_a_blackbird_script_keeps_the_operators(operators):
    built = program(1, COHERENT, (Kraus(operators), 0))
    again = sf.io.loads(sf.io.to_blackbird(built).serialize())
    close(*(sf.Engine("bosonic").run(each).state.dm(cutoff=5) for each in (again, built)))


def test_design_differentiates_through_a_gate_and_its_own_phases():
    built = sf.Program(1)
    with built.context as q:
        ops.Coherent(built.params("r")) | q[0]
        Kraus([[1, 0], [0, sf.math.exp(1j * built.params("phase"))]]) | q[0]
    objective = design.Fidelity(np.array([1, 1]) / math.sqrt(2), 0)
    r, phase = 0.7, 0.4
    value, slopes = design.gradient(built, objective, {"r": r, "phase": phase})
    weight = math.exp(-r * r)
    close(value, weight * (1 + r * r + 2 * r * math.cos(phase)) / 2)
    close(slopes["phase"], -weight * r * math.sin(phase), 1e-7)
    close(slopes["r"], weight * (r + math.cos(phase)) - 2 * r * value, 1e-7)


@pytest.mark.parametrize(
    "operators, modes, message",
    [
        (np.eye(3) * 1.01, 0, "increase the trace.*1.0201"),
        ([np.eye(2), np.eye(2)], 0, "increase the trace"),
        ([1, 0], 0, r"must be a matrix.*shape \(2,\)"),
        (np.eye(3), (0, 1), r"on 2 mode\(s\).*cutoff to the power 2.*shape \(3, 3\)"),
        (np.zeros((0, 2, 2)), 0, "must be a matrix"),
        (np.diag([1, np.nan]), 0, "finite"),
        (np.diag([1, 0.5]), 0, "weight 0.37 above the operators' 2 levels"),
    ],
)
def test_bad_operators_are_refused(operators, modes, message):
    with pytest.raises(ValueError, match=f"Kraus.*{message}"):
        state(2, COHERENT, (Kraus(operators), modes))


def test_operators_of_unequal_shapes_are_refused():
    with pytest.raises(ValueError, match=r"one shape.*\(2, 2\), \(3, 3\)"):
        Kraus([np.eye(2), np.eye(3)])


def test_a_map_that_leaves_nothing_is_impossible():
    with pytest.raises(sf_bosonic.ImpossibleOutcomeError, match="Kraus"):
        state(1, (ops.Fock(1), 0), (Kraus(PAIR), 0))
