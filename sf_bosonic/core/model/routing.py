"""How a method is chosen: a *job* asks each of its *routes* for a *plan*, and runs the best.

A route is a function of the job's arguments. It returns None if it cannot do the job, and else a
:class:`Plan`. One that needs no cost is a plain function under :func:`taken_if` or :func:`always`.
``core/routes.py`` lists the routes of every job, in the order that they are asked.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, Generic, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


# A cost is about how many numbers a plan forms.
SMALL = 30_000  # These take less time than setting up a second step.
LARGE = 2_000_000  # These take about a second.
HUGE = 20_000_000  # These take about ten seconds and a few gigabytes.


@dataclass(slots=True)
class Plan(Generic[_Result]):
    """A route's offer. With no ``cost`` and not ``at_once``, it runs only if it is forced.

    Attributes:
        run: does the job. It may still give up and return None, as when it has lost precision;
            the next best plan then runs
        cost: plans that are not taken at once run in the order of this
        at_once: take this plan without asking the later routes
    """

    run: Callable[[], _Result | None]
    cost: float = math.inf
    at_once: bool = False

    def result(self) -> _Result:
        """Run a plan that never gives up."""
        result = self.run()
        assert result is not None
        return result


def taken_if(
    suits: Callable[..., object],
) -> Callable[[Callable[_Arguments, _Result | None]], Callable[_Arguments, Plan[_Result]]]:
    """Make a route of a function that does the job, or returns None if it cannot.

    It is taken at once if its arguments pass the test ``suits``, and else only if it is forced.
    """

    def decorate(method: Callable[..., _Result | None]) -> Callable[..., Plan[_Result]]:
        return wraps(method)(
            lambda *args: Plan(partial(method, *args), math.inf, bool(suits(*args)))
        )

    return decorate


def always(method: Callable[_Arguments, _Result | None]) -> Callable[_Arguments, Plan[_Result]]:
    """:func:`taken_if` with no test, for a route that is tried whenever it is asked."""
    return taken_if(lambda *_: True)(method)


class Job(Generic[_Arguments, _Result]):
    """A task that several methods can do. Call it with its arguments."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.routes: dict[str, Callable[_Arguments, Plan[_Result] | None]] = {}
        JOBS[name] = self

    def plans(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Iterator[Plan[_Result]]:
        """The plans, best first. A route is asked only once those before it have been tried."""
        waiting = []
        for route in self.routes.values():
            plan = route(*args, **kwargs)
            if plan is not None and plan.at_once:
                yield plan
            elif plan is not None and plan.cost < math.inf:
                waiting.append(plan)
        yield from sorted(waiting, key=lambda plan: plan.cost)

    def plan(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Plan[_Result]:
        """The best plan, for a caller that needs its cost before it runs."""
        return next(self.plans(*args, **kwargs))

    def attempt(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result | None:
        """The result, or None if every route declines or gives up."""
        for plan in self.plans(*args, **kwargs):
            if (result := plan.run()) is not None:
                return result
        return None

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        result = self.attempt(*args, **kwargs)
        assert result is not None, f"no route in core/routes.py did the job {self.name!r}"
        return result


JOBS: dict[str, Job[..., Any]] = {}


@contextmanager
def _altered(alter: Callable[[str, str, Plan[Any]], Plan[Any] | None]) -> Iterator[None]:
    """Pass every plan through ``alter(job, route, plan)``, in all threads."""

    def ask(job: str, name: str, route: Callable[..., Any], *args: Any) -> Plan[Any] | None:
        plan = route(*args)
        return plan and alter(job, name, plan)

    usual = {job: job.routes for job in JOBS.values()}
    for job, routes in usual.items():
        job.routes = {name: partial(ask, job.name, name, route) for name, route in routes.items()}
    try:
        yield
    finally:
        for job, routes in usual.items():
            job.routes = routes


@contextmanager
def forced(job: str, route: str) -> Iterator[None]:
    """For tests: take this route wherever it does not decline, whatever it costs."""
    chosen = (job, route)
    with _altered(
        lambda *asked: replace(asked[2], at_once=True) if asked[:2] == chosen else asked[2]
    ):
        routes = JOBS[job].routes
        JOBS[job].routes = {route: routes[route], **routes}
        yield


def barred(*routes: str) -> AbstractContextManager[None]:
    """For tests: let the routes with these names decline every job."""
    return _altered(lambda _, name, plan: None if name in routes else plan)


@contextmanager
def recorded() -> Iterator[list[tuple[str, str]]]:
    """For tests and profiling: a list that gets the job and the route of each result."""
    ran: list[tuple[str, str]] = []

    def run(job: str, route: str, plan: Plan[Any]) -> Any:
        result = plan.run()
        if result is not None:
            ran.append((job, route))
        return result

    with _altered(lambda job, name, plan: replace(plan, run=partial(run, job, name, plan))):
        yield ran
