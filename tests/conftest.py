import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import sf_bosonic  # Also where the start-up hook is not installed.

matplotlib.use("Agg")

TOO_SLOW_FOR_QUICK = 4  # Seconds, with room for a busy machine and for first imports.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The quick tier is the first case of every test that is not marked `slow`."""
    seen = set()
    for item in items:
        test = item.nodeid.partition("[")[0]
        if test not in seen and not item.get_closest_marker("slow"):
            seen.add(test)
            item.add_marker("quick")


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("markexpr") == "quick":
        for report in terminalreporter.getreports("passed"):
            if report.duration > TOO_SLOW_FOR_QUICK:
                advice = "If it does so again, mark it slow"
                terminalreporter.line(f"{report.nodeid} took {report.duration:.0f} s. {advice}")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Test processes run side by side, and idle BLAS threads spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def fresh_globals():
    import strawberryfields as sf

    np.random.seed(2024)
    yield
    sf.hbar = 2


@pytest.fixture
def without_dense():
    """For tests of the other methods, which the dense one would take small circuits from."""
    from sf_bosonic.core.model.routing import barred

    sf_bosonic.BosonicBackend  # The table of routes is filled in when that is first imported.
    with barred("dense"):
        yield


@pytest.fixture(params=[2, 1, 0.37])
def hbar(request):
    import strawberryfields as sf

    sf.hbar = request.param
    return request.param
