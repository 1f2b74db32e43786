"""A search finds known optima, repeats, survives bad starts and returns no numerical error."""

import numpy as np
import pytest
import strawberryfields as sf
from distributed import Client
from helpers import close
from strawberryfields import ops
from test_design_gradients import built

from sf_bosonic import ImpossibleOutcomeError, design
from sf_bosonic._tasks import workers as _workers
from sf_bosonic.design import Fidelity, Probability, _gradient, _search

BOUNDS = {"r": (0, 2), "eta": (0.2, 1)}


def heralded(count=1):
    def steps(r, eta):
        yield from [(ops.S2gate(r), (0, 1)), (ops.LossChannel(eta), 0)]
        yield ops.MeasureFock(select=count), 1

    return built(2, steps, BOUNDS)


BOTH = Probability() + Fidelity([0, 1])


def test_the_result_is_that_of_a_run():
    best = design.maximize(heralded(), BOTH, BOUNDS, 3, seed=1)
    close([best.value, best.values["eta"]], [1.25, 1], 1e-10)
    close(best.values["r"], np.arcsinh(1), 1e-5)
    again = sf.Engine("bosonic").run(heralded(), args=best.values).state
    close([BOTH(again), BOTH(best.state)], best.value, 1e-14)
    assert best.starts[-1].converged and not best.interrupted


def test_a_faint_objective_and_a_plain_function():
    best = design.maximize(heralded(6), 1e-9 * Probability(), BOUNDS | {"eta": (1, 1)}, 2, seed=1)
    close(np.sinh(best.values["r"]) ** 2, 6, 1e-3)

    def near(final):
        return -((final.mean_photon(0)[0] - 0.7) ** 2)

    best = design.maximize(heralded(), near, {"eta": (0, 1)}, 1, seed=1, values={"r": 0.5})
    close(list(best.values.values()), [0.5, 0.7], 1e-6)


def test_the_published_source_is_found_from_afar():
    def steps(*x):
        yield from ((ops.Sgate(x[mode]), mode) for mode in range(3))
        yield from ((ops.BSgate(x[3 + i], x[6 + i]), (i % 2, i % 2 + 1)) for i in range(3))
        yield ops.MeasureFock(select=[4, 4]), (0, 1)

    ranges = [(-1.38155106, 1.38155106)] * 3 + [(0, np.pi / 2)] * 3 + [(-2 * np.pi, 2 * np.pi)] * 3
    bounds = {f"x{i}": ends for i, ends in enumerate(ranges)}
    target = np.kron([0.62923294, -0.33187078, 0.40391301, 0.15870795, 0.55280535], [1, 0])
    rough = dict(zip(bounds, [-1, 1, 1, 0.5, 1, 0.7, 3, -1.4, 1.4], strict=True))
    best = design.maximize(built(3, steps, bounds), Fidelity(target, 2), bounds, 1, initial=rough)
    assert best.value >= 0.9986


@pytest.mark.slow
def test_a_seed_repeats_on_any_workers(monkeypatch):
    def search(**options):
        best = design.maximize(heralded(), BOTH, {"r": (0.1, 2)}, 5, values={"eta": 0.9}, **options)
        return best.value, best.values, best.starts

    def backwards(parcel, tasks, count, finish):
        for index in reversed(tasks):
            finish(index, parcel(tasks[index]))

    monkeypatch.setattr(_search, "_ROUND", 1)
    expected = search(seed=3)
    monkeypatch.setattr(_workers, "_on_cores", backwards)
    assert search(seed=3, workers=2) == expected != search(seed=4)
    with Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
    ) as client:
        assert search(seed=3, client=client) == expected
    unseeded = []
    for _ in range(2):
        np.random.seed(5)
        unseeded.append(search())
    assert unseeded[0] == unseeded[1]


@pytest.mark.slow
def test_bad_starts_are_reported_and_do_not_end_it():
    initial = [{"r": 0, "eta": 0.5}, {"eta": 1.4}, {"eta": 0.5}]
    with (
        pytest.warns(UserWarning, match="2 of .* starts found no valid point.*ImpossibleOutcome"),
        pytest.warns(UserWarning, match="not shown to be a local maximum.*transmissivity"),
    ):
        best = design.maximize(heralded(), BOTH, BOUNDS | {"eta": (0, 1.5)}, 3, 1, initial=initial)
    impossible, refused, walled = best.starts[:3]
    assert isinstance(impossible.problem, ImpossibleOutcomeError) and impossible.value is None
    assert "transmissivity" in str(refused.problem) and "transmissivity" in str(walled.problem)
    assert not walled.converged and not best.starts[-1].converged
    assert 1.249 < best.value <= 1.25 and best.values["eta"] <= 1
    odd = built(1, lambda r: [(ops.Sgate(r), 0), (ops.MeasureFock(select=3), 0)], "r")
    with pytest.raises(ImpossibleOutcomeError, match="all 2 starts failed"):
        design.maximize(odd, Fidelity([1]), {"r": (0, 1)}, 2, seed=1)


@pytest.mark.slow
def test_an_optimum_is_never_numerical_error():
    """Two photons never part at a balanced splitter, and the nearer it is the better."""

    def steps(theta):
        yield from [(ops.Catstate(0.9, 0, 1), 0), (ops.Catstate(0.9, 0, 1), 1)]
        yield from [(ops.BSgate(theta, 0), (0, 1)), (ops.MeasureFock(select=1), 1)]

    circuit, bounds = built(2, steps, ["theta"]), {"theta": (0.3, np.pi / 4)}
    with pytest.warns(UserWarning, match="not shown to be a local maximum"):
        best = design.maximize(circuit, -Probability(log=True), bounds, 1, seed=2)
    theta = best.values["theta"]
    # The amplitudes for one photon, from the four pairs of coherent states.
    signs = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
    kept, counted = (
        0.9 * np.array([[np.cos(theta), -np.sin(theta)], [np.sin(theta), np.cos(theta)]]) @ signs
    )
    n = np.arange(1, 30)[:, None]
    amplitudes = np.cumprod(kept / np.sqrt(n), axis=0) @ (signs.prod(axis=0) * counted)
    expected = (amplitudes**2).sum() * np.exp(-1.62) / (2 - 2 * np.exp(-1.62)) ** 2
    close(best.value, -np.log(expected), 1e-6)
    assert best.value > 10 and best.state.error_estimate < 1e-6


def test_a_wrong_tape_cannot_decide_the_result(monkeypatch):
    exact = _gradient.Evaluator.exact

    def wrong(self, values, with_slopes=True):
        return exact(self, values)._replace(value=10 * values["r"], slopes={"r": 10})

    monkeypatch.setattr(_gradient.Evaluator, "exact", wrong)
    best = design.maximize(heralded(), Probability(), {"r": (0.1, 2)}, 1, 1, values={"eta": 1})
    close(best.value, 0.25)


@pytest.mark.parametrize("calls", [9, 70])
def test_ctrl_c_returns_the_best_so_far(calls):
    seen = []

    def impatient(final):
        if len(seen) >= calls:
            raise KeyboardInterrupt
        seen.append(BOTH(final))
        return seen[-1]

    with pytest.warns(UserWarning, match="interrupted"):
        best = design.maximize(heralded(), impatient, BOUNDS, 50, seed=1, workers=1)
    assert best.interrupted and best.value in seen and best.value > seen[0]
    close(BOTH(best.state), best.value, 1e-14)
    with pytest.raises(KeyboardInterrupt):
        design.maximize(heralded(), impatient, BOUNDS, 50, seed=1, workers=1)


def test_progress_is_shown(monkeypatch, capsys):
    monkeypatch.setattr(_workers, "_BAR_DELAY", 0)
    for progress in (True, False):
        design.maximize(heralded(), BOTH, BOUNDS, 2, seed=1, progress=progress)
        assert ("2/2" in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    "change, message",
    [
        ({"bounds": {"r": (0, 1)}}, "unbound parameter 'eta'"),
        ({"bounds": BOUNDS | {"x": (0, 1)}}, "unknown parameter 'x'"),
        ({"bounds": BOUNDS | {"r": (2, 1)}}, "bounds of 'r' are reversed"),
        ({"bounds": BOUNDS | {"r": (0, np.inf)}}, "of 'r' must be finite"),
        ({"bounds": BOUNDS | {"r": 1}}, r"\(low, high\) of 'r'"),
        ({"bounds": {}}, "bounds must give"),
        ({"values": {"r": 1}}, "'r' is in both"),
        ({"initial": {"r": 3}}, "initial value of 'r' must be between"),
        ({"starts": 0}, "starts must be"),
        ({"objective": lambda _: np.nan}, "^the objective <lambda> is NaN"),
    ],
)
def test_errors_name_their_cause(change, message):
    with pytest.raises(ValueError, match=message):
        design.maximize(heralded(), **{"objective": BOTH, "bounds": BOUNDS} | change)
