import matplotlib
import numpy as np
import pytest

import sf_bosonic  # noqa: F401  Also where the start-up hook is not installed.

matplotlib.use("Agg")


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
