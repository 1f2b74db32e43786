"""Clicks beside ``gaussian``, and matrices beside ``fock``: ``python benchmarks/gaussian.py``.

Each job is a run and, for a matrix, one read-out. ``fock`` gets the lowest cutoff at which the part
that is read is within ACCURACY of ours, which the tests check against closed forms; that search is
not timed. If the search ends first, the ratio is a lower bound. The caches of its gates are
emptied, as they would be for a new parameter. Pass "clicks" or "matrices" for one table alone.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import strawberryfields as sf
from scipy.stats import unitary_group
from strawberryfields import ops
from strawberryfields.backends.fockbackend import ops as fock_gates

ACCURACY = 1e-8
MOST_SECONDS = 2  # The search for a cutoff ends once a run takes this long,
MOST_ELEMENTS = 2e7  # or before `fock` would hold more elements than this.
# Modes, measured modes, squeezing, transmission, displacement, shots, one instruction for each.
CLICKS = [
    (12, 12, 0.5, 1, 0, 100, False),
    (12, 12, 0.5, 1, 0, 1, False),
    (16, 16, 0.8, 1, 0, 1, True),
    (16, 12, 0.8, 0.8, 0, 100, False),
    (20, 20, 0.5, 1, 0, 100, False),
    (20, 20, 1.0, 0.7, 0.3, 100, False),
    (20, 20, 1.8, 1, 0, 5, False),
]
SPLITTER, LOSS = ops.BSgate(0.7, 0.3), [(ops.LossChannel(0.8), [0])]
PAIR = [(ops.S2gate(0.5), [0, 1]), (ops.Dgate(0.3, 0.2), [0]), (SPLITTER, [0, 1])]
TRIPLE = [(ops.S2gate(1), [0, 1]), (ops.BSgate(), [1, 2])]
CATS = [(ops.Catstate(1), [0]), (ops.Catstate(0.8), [1]), (ops.Sgate(0.2), [0]), (SPLITTER, [0, 1])]
MATRICES = {
    "Gaussian": (2, PAIR, 15),
    "Lossy Gaussian": (2, PAIR + LOSS, 15),
    "Cats": (2, CATS, 15),
    "Lossy cats": (2, CATS + LOSS, 15),
    "Split pairs": (3, TRIPLE, 15),
    "Lossy split pairs": (3, TRIPLE + LOSS, 10),
    "Split cats": (3, [*CATS, (SPLITTER, [1, 2])], 10),
    "Lossy split cats": (3, [*CATS, (SPLITTER, [1, 2]), *LOSS], 10),
}
READ_OUTS = {
    "dm": lambda state, cutoff: state.dm(cutoff=cutoff),
    "reduced_dm": lambda state, cutoff: state.reduced_dm(
        list(range(state.num_modes - 1)), cutoff=cutoff
    ),
    "ket": lambda state, cutoff: state.ket(cutoff=cutoff),
    "all_fock_probs": lambda state, cutoff: state.all_fock_probs(cutoff=cutoff),
}


def run(backend, modes, steps, shots=1, **options):
    program = sf.Program(modes)
    for operation, where in steps:
        program.append(operation, where)
    return sf.Engine(backend, backend_options=options).run(program, shots=shots)


def timed(job, repeats=5):
    """The best time, and the result. Every repeat draws the same random numbers."""
    times = []
    while len(times) < repeats and sum(times) < 1:
        np.random.seed(1)
        start = time.process_time()
        result = job()
        times.append(time.process_time() - start)
    return min(times), result


def clicks():
    print(
        "| Modes | Measured | r | Transmission | Shift | Shots | Apart | ms | `gaussian` ms", end=""
    )
    print(" | Ratio |\n" + "| --- " * 10 + "|")
    for row in CLICKS:
        modes, measured, r, eta, shift, shots, is_apart = row
        steps = [(ops.Sgate(r), [mode]) for mode in range(modes)]
        steps += [(ops.Interferometer(unitary_group.rvs(modes, random_state=0)), range(modes))]
        for mode in range(modes):
            steps += [(ops.LossChannel(eta), [mode])] * (eta < 1)
            steps += [(ops.Dgate(shift), [mode])] * (shift > 0)
        groups = [[mode] for mode in range(measured)] if is_apart else [range(measured)]
        steps += [(ops.MeasureThreshold(), group) for group in groups]
        times = []
        for backend in "bosonic", "gaussian":
            job = partial(run, backend, modes, steps, shots)
            job()
            times.append(timed(job)[0])
        cells = *row, *(f"{1e3 * each:.1f}" for each in times), f"{times[1] / times[0]:.2g}"
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def on_bosonic(modes, steps, read, cutoff):
    return read(run("bosonic", modes, steps).state, cutoff)


def on_fock(modes, steps, read, cutoff):
    for gate in vars(fock_gates).values():
        getattr(gate, "cache_clear", lambda: None)()
    return read(run("fock", modes, steps, cutoff_dim=cutoff).state, cutoff)


def best_cutoff(modes, steps, label, expected):
    """The cutoff and its error."""
    cutoff = len(expected)
    # After any preparation or loss `fock` holds a matrix, and it forms one for these read-outs.
    is_ket = "dm" not in label and all(isinstance(step, ops.Gate) for step, _ in steps)
    while True:
        seconds, values = timed(partial(on_fock, modes, steps, READ_OUTS[label], cutoff), 1)
        if values is None:
            return None, None
        error = np.abs(values[tuple(map(slice, expected.shape))] - expected).max()
        larger = cutoff + 1 + cutoff // 10
        is_last = seconds > MOST_SECONDS or larger ** (modes * (2 - is_ket)) > MOST_ELEMENTS
        if error <= ACCURACY or is_last:
            return cutoff, error
        cutoff = larger


def matrices():
    print("| State | Modes | Read-out | Cutoff | ms | `fock` ms | Its cutoff | Its error | Ratio |")
    print("| --- " * 9 + "|")
    for name, (modes, steps, cutoff) in MATRICES.items():
        on_fock(modes, steps, READ_OUTS["dm"], 3)
        for label, read in READ_OUTS.items():
            job = partial(on_bosonic, modes, steps, read, cutoff)
            if (expected := job()) is None:
                continue
            larger, error = best_cutoff(modes, steps, label, expected)
            if larger is None:
                continue
            ours, theirs = timed(job)[0], timed(partial(on_fock, modes, steps, read, larger))[0]
            ratio = "over " * int(error > ACCURACY) + f"{theirs / ours:.2g}"
            print(
                f"| {name} | {modes} | {label} | {cutoff} | {1e3 * ours:.1f} | {1e3 * theirs:.1f} "
                f"| {larger} | {error:.0e} | {ratio} |",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table in sys.argv[1:] or ["clicks", "matrices"]:
        {"clicks": clicks, "matrices": matrices}[table]()
