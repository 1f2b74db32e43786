import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import sf_bosonic  # noqa: F401  Also where the start-up hook is not installed.

matplotlib.use("Agg")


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


@pytest.fixture(params=[2, 1, 0.37])
def hbar(request):
    import strawberryfields as sf

    sf.hbar = request.param
    return request.param
