import numpy as np
import pytest
import strawberryfields as sf
from helpers import close, state
from matplotlib import pyplot
from scipy import stats
from strawberryfields import ops

from sf_bosonic import plot, study


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_wigner_is_centred_on_zero_and_finds_the_state(ax):
    assert plot.wigner(state(1, (ops.Catstate(2, p=1), 0), (ops.Xgate(50), 0)), ax=ax) is ax
    low, high = ax.collections[0].get_clim()
    close([low, high], np.array([-1, 1]) / (2 * np.pi), 1e-3)
    assert 40 < ax.get_xlim()[0] < 43 and 57 < ax.get_xlim()[1] < 60


@pytest.mark.parametrize("phi, width", [(0, np.sqrt(2 * np.pi)), (np.pi / 4, np.sqrt(np.pi))])
def test_marginal_with_samples_and_bins(phi, width, ax):
    plot.marginal(state(1), phi=phi, samples=np.random.normal(size=500), gkp_bins=True, ax=ax)
    x, density = ax.lines[0].get_data()
    close(density, stats.norm.pdf(x))
    close([ax.patches[-1].get_width(), ax.patches[-1].get_center()[0] / width % 2], [width, 1])


def test_photon_numbers_make_their_own_axes(ax):
    bars = plot.photon_numbers(state(1, (ops.Coherent(2), 0))).patches
    close([bar.get_height() for bar in bars], stats.poisson(4).pmf(range(len(bars))))
    assert 12 < len(bars) < 20


def test_study_draws_a_curve_for_each_other_parameter(ax):
    built = sf.Program(1)
    with built.context as q:
        ops.Xgate(built.params("a") * built.params("b")) | q[0]
        ops.MeasureX | q[0]
    table = study.run(built, {"a": [2, 0, 1], "b": [1, 3]}, lambda result: result.samples, 30)
    plot.study(table, "a", ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["b = 1", "b = 3"]
    bars = np.array(ax.containers[1].lines[2][0].get_segments())
    close(bars[:, 0, 1], table.column("low", b=3)[[1, 2, 0]])


def test_close_values_keep_their_own_curves(ax):
    grid = {"a": [0, 1], "eta": [1 - 1e-8, 1 - 1e-9]}
    plot.study(study.run(lambda a, eta: sf.Program(1), grid, lambda result: 1, 2), ax=ax)
    assert [len(bars.lines[0].get_xdata()) for bars in ax.containers] == [2, 2]
