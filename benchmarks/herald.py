"""Heralding beside lcg_plus, which must be importable: ``python benchmarks/herald.py``.

Squeezers of alternating sign feed a chain of beam splitters, every mode has the same loss, and all
but the last are counted. Each simulator runs at its default accuracy and gives the probability and
the mean photon number. They take turns in one process, where a busy machine slows both alike.
"""

import time
import warnings

import numpy as np
import strawberryfields as sf
from lcg_plus import base
from strawberryfields import ops
from thewalrus import symplectic

SECONDS = 3
# The pattern and the transmission.
JOBS = [
    ((8, 8), 0.9),
    ((6, 9), 0.95),
    ((3, 3, 3), 0.9),
    ((2, 4, 3), 0.8),
    ((7, 7, 7), 0.9),
    ((6, 8, 7), 0.95),
    ((7, 7, 7), 1),
    ((8, 6, 8), 1),
]


def squeezings(modes, turn):
    return (1.5 + 1e-4 * turn) * (-1.0) ** np.arange(modes)


def ours(pattern, eta, turn):
    last = len(pattern)
    program = sf.Program(last + 1)
    with program.context as q:
        for mode, r in zip(q, squeezings(last + 1, turn), strict=True):
            ops.Sgate(r) | mode
        for first in range(last):
            ops.BSgate() | (q[first], q[first + 1])
        for mode in q if eta < 1 else ():
            ops.LossChannel(eta) | mode
        ops.MeasureFock(select=pattern) | q[:last]
    state = sf.Engine("bosonic").run(program).state
    return np.array([np.exp(state.log_probability), state.mean_photon(last)[0]])


def theirs(pattern, eta, turn):
    modes = len(pattern) + 1
    matrix = symplectic.squeezing(squeezings(modes, turn))
    for first in range(modes - 1):
        splitter = symplectic.beam_splitter(np.pi / 4, 0)
        matrix = symplectic.expand(splitter, [first, first + 1], modes) @ matrix
    state = base.State(modes)
    state.apply_symplectic(symplectic.xxpp_to_xpxp(matrix))
    if eta < 1:
        state.apply_loss(np.full(modes, eta), np.zeros(modes))
    for count in pattern:
        state.post_select_fock_coherent(0, count)
    return np.real([state.norm, state.get_photon_number_moments()[0]])


def main():
    warnings.simplefilter("ignore")
    print("| Pattern | Transmission | ms | lcg_plus, ms | Ratio | Its relative error |")
    print("| --- " * 6 + "|")
    for pattern, eta in JOBS:
        error = np.abs(theirs(pattern, eta, 0) / ours(pattern, eta, 0) - 1).max()
        seconds = []
        while np.sum(seconds) < SECONDS:
            marks = [time.perf_counter()]
            for simulate in (ours, theirs):
                simulate(pattern, eta, len(seconds) % 20)
                marks.append(time.perf_counter())
            seconds.append(np.diff(marks))
        own, other = 1e3 * np.median(seconds, axis=0)
        cells = pattern, eta, f"{own:.2f}", f"{other:.1f}", f"{other / own:.1f}", f"{error:.0e}"
        print("| " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()
