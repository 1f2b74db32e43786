"""Layers of Kerr and Gaussian gates: ``python benchmarks/kerr_layers.py``.

Each job gives the mean of x on mode 0. The reference is our own at a tolerance of 1e-14, which the
tests check against NumPy. A peer gets the lowest cutoff that is within ACCURACY of that, or else
its best one. We get the loosest tolerance that is as close. Those searches are not timed.
Piquasso's pure Fock simulator runs if it can be imported.
"""

import time
from functools import partial
from importlib.util import find_spec

import numpy as np
import strawberryfields as sf
from strawberryfields.backends.fockbackend import ops as fock_gates

ACCURACY = 1e-10
MOST_SECONDS = 1  # The search for a cutoff ends once a run takes this long.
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
    state = simulator.execute(pq.Program([pq.Vacuum(), *applied])).state
    return state.quadratures_mean_variance(modes=(0,))[0]


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def cheapest(job, settings, reference, accuracy):
    """The first setting that is within ``accuracy``, or else the closest; and its error."""
    job(settings[0])  # Compiles.
    errors = {}
    for setting in settings:
        start = time.perf_counter()
        errors[setting] = np.nan_to_num(abs(job(setting) - reference), nan=np.inf)
        if errors[setting] <= accuracy or time.perf_counter() - start > MOST_SECONDS:
            break
    return min(errors.items(), key=lambda pair: pair[1])


def compare(title, modes, steps, cutoffs):
    reference, own = ours(modes, steps, 1e-14), partial(ours, modes, steps)
    for simulate in (fock, piquasso) if find_spec("piquasso") else (fock,):
        peer = partial(simulate, modes, steps)
        cutoff, error = cheapest(peer, cutoffs, reference, ACCURACY)
        tolerance, _ = cheapest(own, TOLERANCES, reference, max(error, ACCURACY))
        jobs = partial(peer, cutoff), partial(own, tolerance), partial(own, 1e-12)
        theirs, equal, default = np.median([list(map(seconds, jobs)) for _ in range(5)], axis=0)
        print(
            f"{title}: {simulate.__name__} is within {error:.0e} at cutoff {cutoff}, in "
            f"{1e3 * theirs:.0f} ms. Ours: {1e3 * equal:.0f} ms at tolerance {tolerance:g} "
            f"({theirs / equal:.1f}x), {1e3 * default:.0f} ms by default ({theirs / default:.1f}x)"
        )


if __name__ == "__main__":
    compare("Two layers on four modes", 4, wide(), range(6, 20))
    compare("55 blocks on one mode", 1, deep(), range(100, 400, 50))
