"""Homodyne windows and multiplexed click detectors."""

import numpy as np
import pytest
import strawberryfields as sf
from helpers import close, counts_follow, follows, run, state
from nonlinear_recipes import click_chance, reference
from recipes import differences
from references import gkp_wavefunction
from scipy import stats
from strawberryfields import ops

import sf_bosonic
from sf_bosonic.ops import MeasureClicks, MeasureWindow

pytestmark = pytest.mark.filterwarnings("error::sf_bosonic.PrecisionWarning")
INF = np.inf
SPLIT = ("BSgate", (0.6, 0.3), (0, 1))
LOSS = ("LossChannel", (0.8,), 0)


@pytest.mark.parametrize("r", [0.5, 2])
@pytest.mark.parametrize(
    "low, high", [(-0.3, 1), (0.2, INF), (-INF, -9), (12, 12.5), (0.5, 0.501), (-INF, INF)]
)
def test_a_window_on_two_mode_squeezed_vacuum(hbar, r, low, high):
    width = np.sqrt(np.cosh(2 * r) * hbar / 2)
    window = MeasureWindow(0, low * width, high * width, select=1)
    ours = state(2, (ops.S2gate(r), (0, 1)), (window, 0))
    edges = (-high, -low) if low > 0 else (low, high)
    close(ours.log_probability, np.log(np.diff(stats.norm.cdf(edges))[0]))
    mean, variance = stats.truncnorm.stats(low, high)
    gain = np.tanh(2 * r) * width
    expected = gain * mean, gain**2 * variance + hbar / 2 / np.cosh(2 * r)
    close(ours.quad_expectation(1), expected, 1e-7)
    x = np.linspace(-3, 3, 41) * width
    spread = 1 / np.cosh(2 * r)
    inside = np.diff(stats.norm.cdf([[low], [high]], np.tanh(2 * r) * x / width, spread), axis=0)[0]
    if ours.log_probability > -10:
        density = stats.norm.pdf(x, 0, width) * inside / np.exp(ours.log_probability)
        close(ours.marginal(1, x), density)
    close(ours.mean_photon(0), 0)


def test_a_narrow_window_is_a_homodyne_outcome():
    start = (ops.Catstate(2), 0), (ops.BSgate(0.7), (0, 1))
    narrow = state(2, *start, (MeasureWindow(1, 0.3, 0.3 + 2**-30, select=1), 0))
    exact = state(2, *start, (ops.MeasureHomodyne(1, select=0.3), 0))
    close(narrow.log_probability - np.log(2**-30), exact.log_probability, 1e-7)
    close(narrow.fidelity(exact), 1)


@pytest.mark.parametrize("inside", [0, 1])
def test_a_window_after_a_gkp_ancilla(inside):
    start = (ops.GKP([np.pi / 2, 0], 0.15), 0), (ops.GKP([0, 0], 0.15), 1)
    ours = state(2, *start, (ops.CXgate(1), (0, 1)), (MeasureWindow(0, -0.6, 0.4, inside), 1))
    x, step = np.linspace(-30, 30, 1201, retstep=True)
    data, ancilla = (np.abs(gkp_wavefunction(own, 0.15, x)) ** 2 for own in ([1, 1], [1, 0]))
    nodes, weights = np.polynomial.legendre.leggauss(30)
    passed = np.abs(gkp_wavefunction([1, 0], 0.15, nodes / 2 - 0.1 - x[:, None])) ** 2 @ weights / 2
    passed /= ancilla.sum() * step
    density = data / data.sum() / step * (passed if inside else 1 - passed)
    close(np.exp(ours.log_probability), density.sum() * step)
    close(ours.marginal(0, x), density / density.sum() / step)


@pytest.mark.parametrize(
    "start",
    [
        [("S2gate", (0.4, 0.2), (0, 1)), LOSS],
        [("Catstate", (1.5, 0.2, 1), 0), SPLIT, LOSS],
        [("Fock", (3,), 0), SPLIT, LOSS],
        [("Coherent", (3, 0), 0), ("Kgate", (0.1,), 0), SPLIT],
    ],
    ids=lambda start: start[0][0],
)
@pytest.mark.parametrize(
    "last",
    [
        [("MeasureWindow", (0.4, -0.3, 1.0, 0), 0)],
        [("MeasureClicks", (4, 2), 0)],
        [("MeasureWindow", (2, 0, INF, 1), 1), SPLIT, ("MeasureClicks", (2, 1), 1)],
        [("MeasureClicks", (1, 1), 1), SPLIT, ("MeasureWindow", (0, -1, 1, 1), 1)],
    ],
    ids=lambda last: "-".join(step[0] for step in last),
)
def test_against_kets_in_the_fock_basis(start, last):
    error, in_moments, estimate = differences(2, start + last, reference(2, start + last))
    assert error < 1e-9 and in_moments < 1e-8 and estimate < 1e-8


@pytest.mark.parametrize(
    "alpha, detectors, clicks", [(1, 4, 0), (1, 4, 4), (0.01, 8, 6), (5, 4, 1), (7, 100, 40)]
)
def test_clicks_of_a_coherent_state_are_binomial(alpha, detectors, clicks):
    ours = state(1, (ops.Coherent(alpha), 0), (MeasureClicks(detectors, select=clicks), 0))
    chance = -np.expm1(-(alpha**2) / detectors)
    close(ours.log_probability, stats.binom.logpmf(clicks, detectors, chance))


@pytest.mark.parametrize("r, detectors, clicks", [(0.01, 8, 5), (1, 3, 3), (1, 64, 12)])
def test_clicks_herald_a_mixture_of_number_states(r, detectors, clicks):
    ours = state(2, (ops.S2gate(r), (0, 1)), (MeasureClicks(detectors, select=clicks), 0))
    weights = [click_chance(detectors, clicks, n) * np.tanh(r) ** (2 * n) for n in range(150)]
    close(ours.log_probability, np.log(sum(weights) / np.cosh(r) ** 2))
    close(ours.reduced_dm(1, cutoff=20), np.diag(weights[:20]) / sum(weights))


def test_sampled_clicks_on_two_modes():
    steps = (ops.S2gate(0.8), (0, 1)), (MeasureClicks(3), (0, 1))
    result = run(2, *steps, shots=4000, seed=1)
    chances = np.array([[click_chance(3, k, n) for n in range(80)] for k in range(4)])
    table = chances * np.tanh(0.8) ** (2 * np.arange(80)) @ chances.T / np.cosh(0.8) ** 2
    counts_follow(result.samples, table)
    close(result.state.log_probability, np.log(table[tuple(result.samples[0])]))


def test_a_sampled_window_is_fed_forward(hbar):
    def turn(q):
        ops.Rgate(np.pi * q[0].par) | q[1]

    steps = (ops.S2gate(0.7), (0, 1)), (MeasureWindow(0, -INF, 0), 0), turn, (ops.MeasureX, 1)
    result = run(2, *steps, shots=3000, seed=1)
    answers, positions = result.samples.T
    assert stats.binomtest(int(answers.sum()), 3000).pvalue > 1e-3
    x = np.linspace(-8, 8, 801) * hbar**0.5
    follows(positions, x, stats.skewnorm.pdf(x, np.sinh(1.4), 0, (np.cosh(1.4) * hbar / 2) ** 0.5))


def test_free_and_measured_parameters():
    built = sf.Program(3)
    with built.context as q:
        ops.Fock(2) | q[0]
        ops.MeasureFock() | q[0]
        ops.Coherent(1) | q[1]
        MeasureClicks(q[0].par + 1, select=q[0].par) | q[1]
        MeasureWindow(0, built.params("edge"), INF, select=0) | q[2]
    ours = sf.Engine("bosonic").run(built, args={"edge": 0.4}).state
    expected = stats.binom.logpmf(2, 3, -np.expm1(-1 / 3)) + stats.norm.logcdf(0.4)
    close(ours.log_probability, expected)


@pytest.mark.parametrize("herald", [MeasureWindow(0, 0, 1, select=1), MeasureClicks(2, select=1)])
def test_selecting_after_sampling_warns(herald):
    with pytest.warns(UserWarning, match="comes after outcomes that were sampled"):
        run(2, (ops.S2gate(0.5), (0, 1)), (ops.MeasureX, 0), (herald, 1), shots=2, seed=1)


@pytest.mark.parametrize(
    "operation, words",
    [
        (MeasureWindow(0, 1, 1), "the window is empty.*1 and 1"),
        (MeasureWindow(0, INF, 2), "the window is empty"),
        (MeasureWindow(0, np.nan, 2), "low must be finite"),
        (MeasureWindow(0, 0, 1, select=2), "select must be"),
        (MeasureClicks(3, select=4), "at most the number of detectors, 3, but asks for 4 clicks"),
        (MeasureClicks(0), "detectors must be a whole number >= 1"),
        (MeasureClicks(2, select=[1, 1]), "one entry for each"),
    ],
)
def test_bad_arguments(operation, words):
    with pytest.raises(ValueError, match=words):
        state(1, (operation, 0))


@pytest.mark.parametrize("herald", [MeasureWindow(0, -INF, INF, 0), MeasureClicks(4, select=3)])
def test_impossible_outcomes(herald):
    with pytest.raises(sf_bosonic.ImpossibleOutcomeError, match="select="):
        state(1, (ops.Fock(2), 0), (herald, 0))
