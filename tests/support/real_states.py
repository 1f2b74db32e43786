"""States near a qunaught, as sources make them."""

import math
from functools import cache

import numpy as np
import strawberryfields as sf
from helpers import program, state
from strawberryfields import ops

from sf_bosonic import ops as extra


@cache
def cut_qunaught(photons):
    """The amplitudes of a qunaught with at most so many photons, as heralding leaves them."""
    ket = state(1, (extra.Qunaught(0.15), 0)).ket(cutoff=photons + 1)
    return ket / np.linalg.norm(ket)


def bred(seed, transmission=1):
    """Four squeezed cats, bred with sampled outcomes."""
    return _bred(seed, transmission, sf.hbar)


@cache
def _bred(seed, transmission, _):
    cat = ops.Catstate(math.sqrt(math.pi) * math.exp(1.3)), ops.Sgate(1.3)
    steps = [(operation, mode) for mode in range(4) for operation in cat]
    for kept, measured in ((0, 1), (2, 3), (0, 2)):
        steps += [(ops.BSgate(), (kept, measured)), (ops.MeasureP, measured)]
    steps.append((ops.LossChannel(transmission), 0))
    engine = sf.Engine("bosonic", backend_options={"seed": seed})
    return engine.run(program(4, *steps), modes=[0]).state
