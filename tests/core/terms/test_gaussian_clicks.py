"""Clicks on Gaussian states of many modes, against determinants and closed forms."""

import itertools
import math
from functools import cache

import mpmath
import numpy as np
import pytest
import strawberryfields as sf
from helpers import close, counts_follow, gaussian, run
from scipy.stats import unitary_group

import sf_bosonic
from sf_bosonic.core.basics.limits import Limits
from sf_bosonic.core.model.routing import barred
from sf_bosonic.core.model.view import View
from sf_bosonic.core.terms import vacua

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ops = sf.ops


def network(modes, r, eta=1.0, shift=0.0):
    steps = [(ops.Sgate(r), mode) for mode in range(modes)]
    steps.append((ops.Interferometer(unitary_group.rvs(modes, random_state=3)), range(modes)))
    for mode in range(modes):
        steps += [(ops.LossChannel(eta), mode), (ops.Dgate(shift, mode), mode)]
    return [(op, tuple(where) if isinstance(where, range) else where) for op, where in steps]


def clicks(modes, one_by_one=False):
    if one_by_one:
        return [(ops.MeasureThreshold(), mode) for mode in range(modes)]
    return [(ops.MeasureThreshold(), tuple(range(modes)))]


def log_probability(state, pattern):
    """Inclusion and exclusion with 50 digits, from the moments of SF's gaussian backend."""
    total, bright = 0, np.flatnonzero(pattern).tolist()
    with mpmath.workdps(50):
        for kept in itertools.product((0, 1), repeat=len(bright)):
            modes = [*np.flatnonzero(np.equal(pattern, 0)), *itertools.compress(bright, kept)]
            rows = [mode + start for mode in modes for start in (0, state.num_modes)]
            q = mpmath.matrix((state.cov() + np.eye(2 * state.num_modes))[np.ix_(rows, rows)] / 2)
            mean = mpmath.matrix(state.means()[rows])
            exponent = -(mean.T * mpmath.lu_solve(q, mean))[0] / 4
            total += (-1) ** sum(kept) * mpmath.exp(exponent) / mpmath.sqrt(mpmath.det(q))
        return float(mpmath.log(total))


def law(state, modes):
    """The probability of each pattern on these modes, from a determinant for each set."""
    table = np.empty([2] * len(modes))
    for is_free in np.ndindex(table.shape):
        dark = [mode for mode, free in zip(modes, is_free, strict=True) if not free]
        rows = [mode + start for mode in dark for start in (0, state.num_modes)]
        q, mean = (state.cov()[np.ix_(rows, rows)] + np.eye(len(rows))) / 2, state.means()[rows]
        table[is_free] = np.exp(-mean @ np.linalg.solve(q, mean) / 4) / np.linalg.det(q) ** 0.5
    for axis in range(len(modes)):
        table = np.diff(table, axis=axis, prepend=0)
    return table


@cache
def law_of_twelve(modes, optics):
    return law(gaussian(modes, *network(modes, *optics)), range(12))


@pytest.mark.parametrize("shots", [100, 1, 3000])
@pytest.mark.parametrize(
    "modes, optics, one_by_one",
    [(12, (0.5,), False), (12, (0.9, 0.7, 0.3), True), (13, (0.8,), False), (15, (1, 0.8), True)],
)
def test_each_click_is_the_quantile_of_its_uniform_number(modes, optics, one_by_one, shots):
    steps = network(modes, *optics)
    samples = run(modes, *steps, *clicks(12, one_by_one), shots=shots, seed=4).samples
    table, rng = law_of_twelve(modes, optics), np.random.default_rng(4)
    for mode in range(12):
        pairs = table.sum(axis=tuple(range(mode + 1, 12)))[tuple(samples[:, :mode].T)]
        expected = rng.random(shots) >= pairs[..., 0] / pairs.sum(axis=-1)
        assert np.array_equal(samples[:, mode], expected)


@pytest.mark.parametrize("optics", [(0.5,), (1.0, 0.7, 0.3), (1.8,)])
def test_twenty_modes_follow_their_law(optics):
    steps = network(20, *optics)
    samples = run(20, *steps, *clicks(20), shots=500, seed=1).samples
    counts_follow(samples[:, [0, 18, 19]], law(gaussian(20, *steps), [0, 18, 19]))


@pytest.mark.parametrize("modes, unmeasured", [(6, 0), (4, 1), (5, 0)])
def test_a_seed_gives_few_modes_the_outcomes_that_conditioning_does(modes, unmeasured):
    steps = [*network(modes + unmeasured, 0.8, 0.8, 0.2), *clicks(modes)]
    with barred("vacuum probabilities"):
        expected = run(modes + unmeasured, *steps, shots=60, seed=2).samples
    assert np.array_equal(run(modes + unmeasured, *steps, shots=60, seed=2).samples, expected)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [12, 13])
def test_the_state_has_the_probability_of_its_clicks(modes):
    steps = network(modes, 0.7, 0.9, 0.1)
    result = run(modes, *steps, *clicks(12), seed=1)
    assert result.samples.sum() >= 4
    expected = log_probability(gaussian(modes, *steps), result.samples[0])
    close(result.state.log_probability, expected, 1e-8)


def split_thermal(modes, mean):
    """Thermal light spread evenly. A set of j modes is dark with chance 1 / (1 + j mean)."""
    spread = np.kron(np.ones((modes, 1)), np.eye(2)) * math.sqrt(2 * mean)
    return View.gaussian(np.zeros(2 * modes), np.hstack([np.eye(2 * modes), spread]), Limits())


def all_click(modes, mean):
    return math.prod(j * mean / (1 + j * mean) for j in range(1, modes + 1))


@pytest.mark.parametrize("mean", [1e-3, 0.05, 1.0])
def test_a_sum_that_cancels_keeps_its_digits(mean):
    total = vacua.probability(split_thermal(10, mean), [1] * 10)
    assert abs(total.number / all_click(10, mean) - 1) <= total.noise / total.value < 1e-9


def test_a_draw_that_floats_cannot_decide_is_exact():
    chance = 1 - all_click(10, 1e-3) / all_click(9, 1e-3)
    uniforms = chance + np.array([-1e-11, 1e-11])
    drawn = vacua.next_click(split_thermal(10, 1e-3), np.ones((2, 9), int), uniforms)
    assert drawn.tolist() == [0, 1]


def test_selected_clicks_come_before_sampled_ones():
    steps = [*network(10, 0.6, 0.9), (ops.MeasureThreshold(select=[1, 1, 0, 1]), (0, 1, 2, 3))]
    samples = run(10, *steps, (ops.MeasureThreshold(), (4, 5, 6)), shots=2000, seed=1).samples
    table = law(gaussian(10, *steps[:-1]), range(7))[1, 1, 0, 1]
    counts_follow(samples[:, 4:], table / table.sum())


def test_too_many_clicks_are_refused():
    with pytest.raises(sf_bosonic.MemoryLimitError, match="MeasureThreshold"):
        run(24, *network(24, 2.5), *clicks(24), seed=1, max_memory=10**7)


@pytest.mark.slow
def test_the_mode_that_many_clicks_leave():
    steps = network(13, 1.3, 0.9, 0.1)
    result = run(13, *steps, *clicks(12), seed=1)
    assert result.samples.sum() >= 6
    pair = law(gaussian(13, *steps), range(13))[tuple(result.samples[0])]
    close(result.state.reduced_dm(12, cutoff=1)[0, 0], pair[0] / pair.sum(), 1e-8)


@pytest.mark.slow
def test_a_state_that_is_too_large_still_has_its_probability():
    steps = network(20, 1.5)
    result = run(20, *steps, *clicks(18), seed=1, max_memory=10**8)
    with pytest.raises(sf_bosonic.MemoryLimitError, match="MeasureThreshold"):
        result.state.mean_photon(19)
    alone = run(20, *steps, *clicks(18), (ops.Vacuum(), 18), (ops.Vacuum(), 19), seed=1)
    close(result.state.log_probability, alone.state.log_probability)
