"""Many local searches, in rounds.

Good circuits are rare among random ones, but a good local optimum often differs from a better one
in a few parameters. So later rounds mostly start from the best optima so far, the "leaders", with
some parameters redrawn. Starts are drawn in this process, so workers do not affect the result.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np

from .._tasks.workers import Workers, progress_bar
from ..core.basics import checks
from ..core.basics.errors import warn
from ..state import BosonicState
from ._climbing import Climb, Start, Task
from ._gradient import Bounds, Evaluator
from ._objectives import Objective, as_objective
from ._problem import Problem

_STARTS_PER_PARAMETER = 16
_ROUND = 8  # The fewest starts in a round.
_MOST_ROUNDS = 20  # A larger search has larger rounds, which keep a cluster busy.
_RANDOM_ROUNDS = 2
_FRESH = 4  # After those, one start in this many is still wholly random.
_LEADERS = 3
_REDRAWN = 1 / 3  # The fraction of a leader's parameters that a new start redraws.
_SAME = 1e-3  # Optima whose values differ by less than this share of their range count as one.
_ROUGH = 1e-5  # The tolerance of a start, for each parameter, since large searches converge slowly.
_FINE = 1e-9  # The tolerance with which the best optimum is polished.


@dataclass(frozen=True)
class Optimum:
    """What :func:`maximize` returns.

    Attributes:
        value: the objective, from a run of the program
        values: every free parameter by name, as ``engine.run(program, args=...)`` takes them
        state: the state that this run leaves
        starts: for each local search its ``initial`` parameters, the ``values`` and ``value`` that
            it ended on (None if it found no valid point), whether that has ``converged`` to a
            local maximum, its number of ``evaluations``, and the last ``problem`` that it met, or
            None. The last one polishes the best of the others
        interrupted: whether Ctrl-C cut the search short

    >>> import strawberryfields as sf
    >>> from sf_bosonic import design
    >>> program = sf.Program(1)
    >>> _ = program.append(sf.ops.Coherent(program.params("a")), [0])
    >>> best = design.maximize(program, design.Fidelity([0, 1], 0), {"a": (0, 3)}, 2, seed=0)
    >>> round(best.state.mean_photon(0)[0], 3), best.interrupted
    (1.0, False)
    """

    value: float
    values: dict[str, float]
    state: BosonicState
    starts: list[Start] = field(repr=False)
    interrupted: bool = False


@dataclass
class _Work:
    """One start. In this process, ``current`` holds the best so far of an unfinished one."""

    evaluator: Evaluator
    current: Climb | None = None

    def __call__(self, task: Task) -> Start:
        self.current = Climb(self.evaluator, task)
        result, self.current = self.current.run(), None
        return result


def _leaders(starts: Sequence[Start]) -> list[tuple[float, dict[str, float]]]:
    """The best few optima that differ."""
    ends = [(run.value, run.values) for run in starts if run.value is not None and run.values]
    ends.sort(key=lambda end: -end[0])
    distinct = ends[:1]
    for value, values in ends[1:]:
        if distinct[-1][0] - value > _SAME * (ends[0][0] - ends[len(ends) // 2][0]):
            distinct.append((value, values))
    return distinct[:_LEADERS]


def _points(
    bounds: Bounds, leaders: list[dict[str, float]], count: int, rng: np.random.Generator
) -> Iterator[dict[str, float]]:
    turns, size = cycle(leaders), len(bounds)
    for place in range(count):
        point = {name: float(rng.uniform(*ends)) for name, ends in bounds.items()}
        if leaders and (place + 1) % _FRESH:
            leader, kept = next(turns), rng.permutation(size) >= max(round(size * _REDRAWN), 1)
            point |= {name: leader[name] for name, keep in zip(bounds, kept, strict=True) if keep}
        yield point


def _checked_bounds(problem: Problem, bounds: object) -> dict[str, tuple[float, float]]:
    found = {}
    for name, ends in problem.by_name("bounds", bounds).items():
        low, high = checks.real_array(f"the bounds (low, high) of {name!r}", ends, [2]).tolist()
        if low > high:
            raise ValueError(f"the bounds of {name!r} are reversed: low {low:g} > high {high:g}")
        found[name] = low, high
    if not any(low < high for low, high in found.values()):
        raise ValueError(f"bounds must give some free parameter a range, but is {bounds!r}")
    return found


def _guesses(problem: Problem, bounds: Bounds, initial: object) -> list[dict[str, float]]:
    guesses = []
    for given in initial if isinstance(initial, list | tuple) else [initial]:
        named = problem.by_name("initial", given)
        guesses.append(
            {
                name: checks.real(f"the initial value of {name!r}", named[name], *ends)
                for name, ends in bounds.items()
                if name in named
            }
        )
    return guesses


def maximize(
    program: Any,
    objective: Objective | Callable[[BosonicState], float],
    bounds: Mapping[Any, tuple[float, float]],
    starts: int | None = None,
    seed: int | None = None,
    *,
    values: Mapping[Any, float] | None = None,
    initial: Mapping[Any, float] | Sequence[Mapping[Any, float]] = (),
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
    backend_options: Mapping[str, Any] | None = None,
) -> Optimum:
    """Search for the parameters that maximise an objective, with L-BFGS-B from many starts.

    The first starts are uniform within ``bounds``. Most later ones redraw a third of the parameters
    of one of the best optima so far. The result is confirmed by a run of the program whose error
    estimate is below 1e-6. A start that meets an impossible outcome or a refusal steps back, or is
    given up with a warning. Ctrl-C returns the best so far.

    Args:
        program: a ``Program`` with free parameters, in which every measurement has ``select``
        objective: as for :func:`gradient`
        bounds: ``(low, high)`` for each parameter to search, by name or by symbol
        starts: how many local searches; by default 16 for each parameter
        seed: the same one gives the same result on any workers. None follows ``np.random.seed``
        values: fixed values of the other parameters
        initial: a point to begin the first start at, or a list of them; what it lacks is drawn
        workers: how many local processes. By default all cores, once the search proves long
        client: a ``dask.distributed`` client to use instead
        progress: show a bar on a long search
        backend_options: as for ``sf.Engine``

    Returns:
        An :class:`Optimum`, with ``value``, ``values`` and ``state``.

    >>> import strawberryfields as sf
    >>> from sf_bosonic import design
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Coherent(program.params("a")) | q[0]
    >>> best = design.maximize(program, design.Fidelity([0, 1], 0), {"a": (0, 3)}, 2, seed=0)
    >>> round(best.value, 6), round(best.values["a"], 4)
    (0.367879, 1.0)
    """
    problem = Problem(program, backend_options)
    ranges = _checked_bounds(problem, bounds)
    for name in problem.by_name("values", values or {}).keys() & ranges.keys():
        raise ValueError(f"{name!r} is in both bounds and values. Search it or fix it")
    fixed = problem.bound(values or {}, ranges)
    fixed |= {name: low for name, (low, high) in ranges.items() if low == high}
    guesses = _guesses(problem, ranges, initial)
    ranges = {name: ends for name, ends in ranges.items() if name not in fixed}
    count = _STARTS_PER_PARAMETER * len(ranges) if starts is None else starts
    count = max(checks.integer("starts", count, 1), len(guesses))
    rng = np.random.default_rng(
        np.random.randint(2**31) if seed is None else checks.integer("seed", seed)
    )
    evaluator = Evaluator(problem, as_objective(objective), list(ranges), ranges)
    work, pool = _Work(evaluator), Workers(client, workers)
    # Loading kernels in the first start would make the whole search look worth more processes.
    evaluator.exact(fixed | {name: (low + high) / 2 for name, (low, high) in ranges.items()})
    done: dict[int, Start] = {}

    def finished() -> list[Start]:
        return [done[number] for number in sorted(done)]

    def keep(task: Task, start: Start) -> None:
        done[task.number] = start
        best = max((run.value for run in done.values() if run.value is not None), default=np.nan)
        bar.set_postfix_str(f"best {best:.6g}", refresh=False)
        bar.update(int(task.number < count))

    def climb(points: Sequence[dict[str, float]], tolerance: float, floor: float) -> None:
        numbered = enumerate(points, len(done))
        pool.run(work, [Task(n, fixed | point, tolerance, floor) for n, point in numbered], keep)

    rough = min(_ROUGH * len(ranges), _SAME / 10)
    size, is_interrupted = max(_ROUND, count // _MOST_ROUNDS), False
    try:
        with progress_bar(count, "starts", checks.flag("progress", progress)) as bar:
            while len(done) < count:
                leaders = _leaders(finished())
                wanted = size if done else max(_RANDOM_ROUNDS * size, len(guesses))
                batch = min(wanted, count - len(done))
                points = list(_points(ranges, [point for _, point in leaders], batch, rng))
                for point, guess in zip(points, guesses[len(done) :], strict=False):
                    point |= guess
                climb(points, rough, leaders[-1][0] if leaders else -np.inf)
            climb([point for _, point in _leaders(finished())[:1]], _FINE, -np.inf)
    except KeyboardInterrupt:
        is_interrupted = True
        unfinished = work.current.result() if work.current else None
        if unfinished and unfinished.values:
            done[max(done, default=0) + 1] = unfinished
        if not _leaders(finished()):
            raise
        warn(f"the search was interrupted; this is the best of {len(done)} starts")
    return _best(problem, finished(), is_interrupted)


def _best(problem: Problem, starts: list[Start], is_interrupted: bool) -> Optimum:
    lost = [start.problem for start in starts if start.values is None and start.problem]
    if len(lost) == len(starts):
        lost[0].args = (f"all {len(starts)} starts failed, the first with: {lost[0]}",)
        raise lost[0]
    if lost:
        warn(
            f"{len(lost)} of {len(starts)} starts found no valid point; the result's `starts` has "
            f"each one's problem. The first was {type(lost[0]).__name__}: {lost[0]}"
        )
    value, best = _leaders(starts)[0]
    values = {name: best[name] for name in problem.names if name in best}
    last = [start for start in starts if start.values == best][-1]
    if not (last.converged or is_interrupted):
        cause = f"it met {type(last.problem).__name__}: {last.problem}"
        warn(
            "the best point is not shown to be a local maximum: "
            + (cause if last.problem else "the climb did not settle. Pass it as `initial` to go on")
        )
    return Optimum(value, values, problem.run(values), starts, is_interrupted)
