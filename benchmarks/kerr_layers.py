"""Layers of Kerr and Gaussian gates: ``python benchmarks/kerr_layers.py``.

Each job gives the mean of x on mode 0. The reference is our own at a tolerance of 1e-14, which the
tests check against NumPy. Every simulator gets its cheapest setting that is within ACCURACY of
that: the loosest tolerance or the lowest cutoff. That search is not timed, and if it ends first the
ratio is a lower bound. Piquasso's pure Fock simulator runs if it can be imported.
"""

import time
from functools import partial
from importlib.util import find_spec

import numpy as np
import strawberryfields as sf
from strawberryfields.backends.fockbackend import ops as fock_gates

ACCURACY = 1e-10
MOST_SECONDS = 3  # The search for a cutoff ends once a run takes this long.
TOLERANCES = [10.0**-digits for digits in range(3, 13)]


def wide():
    steps = []
    for layer in (0, 1):
        for mode in range(4):
            steps += [("Dgate", (0.2, mode), [mode]), ("Sgate", (0.1, 2 * mode + layer), [mode])]
        steps += [("BSgate", (0.7, 0.3 * mode), [mode, mode + 1]) for mode in range(3)]
        steps += [("Kgate", (0.1,), [mode]) for mode in range(4)]
    return steps


def deep():
    rng, steps = np.random.default_rng(0), []
    for _ in range(55):
        r, kappa = rng.normal([0.05, 0.2], [0.01, 0.05])
        theta, phi = rng.uniform(0, 7, 2)
        steps += [("Sgate", (r, theta), [0]), ("Kgate", (kappa,), [0]), ("Dgate", (0.7, phi), [0])]
    return steps


def on_engine(backend, modes, steps, **options):
    program = sf.Program(modes)
    for name, arguments, where in steps:
        program.append(getattr(sf.ops, name)(*arguments), where)
    return sf.Engine(backend, backend_options=options).run(program).state.quad_expectation(0)[0]


def ours(modes, steps, tolerance):
    return on_engine("bosonic", modes, steps, tolerance=tolerance)


def fock(modes, steps, cutoff):
    for gate in vars(fock_gates).values():  # As for new parameters.
        getattr(gate, "cache_clear", lambda: None)()
    return on_engine("fock", modes, steps, cutoff_dim=cutoff)


def piquasso(modes, steps, cutoff):
    import piquasso as pq

    gates = {
        "Dgate": pq.Displacement,
        "Sgate": pq.Squeezing,
        "BSgate": pq.Beamsplitter,
        "Kgate": pq.Kerr,
    }
    applied = [gates[name](*arguments).on_modes(*where) for name, arguments, where in steps]
    simulator = pq.PureFockSimulator(d=modes, config=pq.Config(cutoff=cutoff, hbar=sf.hbar))
    return simulator.execute(pq.Program([pq.Vacuum(), *applied])).state.mean_position(0)


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def cheapest(job, settings, reference):
    """The first setting that is right, or the last that is quick; and its error."""
    job(settings[0])  # Compiles.
    for setting in settings:
        start = time.perf_counter()
        error = abs(job(setting) - reference)
        if error <= ACCURACY or time.perf_counter() - start > MOST_SECONDS:
            break
    return setting, error


def compare(title, modes, steps, cutoffs):
    reference = ours(modes, steps, 1e-14)
    entries = [("ours", ours, TOLERANCES), ("default", ours, [1e-12]), ("fock", fock, cutoffs)]
    entries += [("Piquasso", piquasso, cutoffs)] if find_spec("piquasso") else []
    chosen = {}
    for name, simulate, settings in entries:
        job = partial(simulate, modes, steps)
        setting, error = cheapest(job, settings, reference)
        chosen[name] = partial(job, setting), setting, error
    times = np.median([[seconds(job) for job, *_ in chosen.values()] for _ in range(5)], axis=0)
    print(title)
    for (name, (_, setting, error)), taken in zip(chosen.items(), times, strict=True):
        ratio = taken / times[0]
        print(f"  {name:9} {setting:7g} error {error:.0e} {1e3 * taken:7.0f} ms {ratio:6.1f}x ours")


if __name__ == "__main__":
    compare("Two layers on four modes", 4, wide(), range(6, 30))
    compare("55 blocks on one mode", 1, deep(), range(100, 700, 25))
