"""Kerr, cubic and dephased states beside ``fock``: ``python benchmarks/non_gaussian.py``.

Each job is a run and one read-out. The ``fock`` backend gets the lowest cutoff, in steps of a
tenth, at which it is as close to an independent reference as the job asks; that search is not
timed. It has no dephasing, so its density matrix is multiplied by the factors. Its gates are cached
by their arguments, and those caches are emptied, as they would be for a new parameter.
"""

import sys
import time
from pathlib import Path

import numpy as np
import strawberryfields as sf
from strawberryfields import ops
from strawberryfields.backends import BaseFockState
from strawberryfields.backends.fockbackend import ops as fock_gates

from sf_bosonic.ops import Dephasing

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests/support"))
import references as ref

GRID = np.linspace(-10, 10, 41)
X = np.linspace(-40, 40, 1601)  # Holds every point of GRID.
N = np.arange(300)
VARIANCE = 0.01
READ_OUTS = {
    "Wigner function": lambda state: state.wigner(0, GRID, GRID),
    "moments of x and p": lambda state: np.array(
        [state.quad_expectation(0, phi) for phi in (0, np.pi / 2)]
    ),
}


def expected(rho):
    """Both read-outs of a density matrix on the positions X."""
    step, gaps = X[1] - X[0], np.arange(-600, 601)
    centres = np.rint((GRID - X[0]) / step).astype(int)
    lines = rho[centres + gaps[:, None], centres - gaps[:, None]]
    wigner = (np.exp(-1j * np.outer(GRID, gaps * step)) @ lines).real * step / (2 * np.pi)
    momenta = 4 * np.pi * np.fft.fftfreq(len(X), step)
    in_p = np.diagonal(np.fft.ifft(np.fft.fft(rho, axis=0), axis=1))
    moments = []
    for values, weights in (X, np.diagonal(rho).real * step), (momenta, in_p.real * step):
        moments.append([values @ weights, values**2 @ weights - (values @ weights) ** 2])
    return wigner, np.array(moments)


def jobs():
    """A name, the operations, the accuracy and the exact density matrix."""
    waves = ref.hermite_functions(len(N), X)
    for name, kappa in ("pi/2", np.pi / 2), ("0.1", 0.1):
        ket = ref.coherent_ket(5, len(N)) * np.exp(1j * kappa * N**2) @ waves
        steps = ops.Coherent(5), ops.Kgate(kappa)
        yield f"Kgate({name}) on a coherent state of 5", steps, 1e-7, np.outer(ket, ket.conj())
    for epsilon in 0.2, 0.1:
        start, ket = ops.GKP([0, 0], epsilon), ref.gkp_ket([1, 0], epsilon, len(N))
        bent = ket @ waves * np.exp(0.1j * X**3 / 6)
        yield (
            f"Vgate(0.1) on GKP({epsilon})",
            (start, ops.Vgate(0.1)),
            1e-6,
            np.outer(bent, bent.conj()),
        )
        rho = waves.T @ dephased(ref.projector(ket)) @ waves
        yield f"Dephasing({VARIANCE}) on GKP({epsilon})", (start, Dephasing(VARIANCE)), 1e-7, rho


def dephased(rho):
    numbers = np.arange(len(rho))
    return rho * np.exp(-VARIANCE * (numbers - numbers[:, None]) ** 2 / 2)


def final_state(steps, cutoff=None):
    program = sf.Program(1)
    for step in steps:
        if not (cutoff and isinstance(step, Dephasing)):
            program.append(step, [0])
    if cutoff is None:
        return sf.Engine("bosonic").run(program).state
    for gate in vars(fock_gates).values():
        getattr(gate, "cache_clear", lambda: None)()
    state = sf.Engine("fock", backend_options={"cutoff_dim": cutoff}).run(program).state
    if isinstance(steps[-1], Dephasing):
        return BaseFockState(dephased(state.dm()), 1, False, cutoff)
    return state


def timed(steps, read, exact, cutoff=None, repeats=3):
    """The best time, and the error."""
    times = []
    while len(times) < repeats and sum(times) < 1:
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            values = read(final_state(steps, cutoff))
        times.append(time.perf_counter() - start)
    return min(times), np.abs(values - exact).max()


def best_cutoff(steps, read, exact, accuracy):
    """The first that is accurate enough, or the best before the error stops falling."""
    errors = {}
    for cutoff in np.geomspace(40, 640, 30).astype(int).tolist():
        try:
            errors[cutoff] = np.nan_to_num(timed(steps, read, exact, cutoff, 1)[1], nan=np.inf)
        except (OverflowError, ValueError):
            errors[cutoff] = np.inf
        best = min(errors, key=errors.get)
        if errors[best] <= accuracy or errors[cutoff] > 1e3 * errors[best]:
            break
    return best


def main():
    print(
        "| Job | Read-out | ms | Error | `fock` ms | Cutoff | Error | Ratio |\n"
        + "| --- " * 8
        + "|"
    )
    for name, steps, accuracy, rho in jobs():
        for (label, read), exact in zip(READ_OUTS.items(), expected(rho), strict=True):
            timed(steps, read, exact, repeats=1)
            ours, error = timed(steps, read, exact)
            cutoff = best_cutoff(steps, read, exact, accuracy)
            theirs, their_error = timed(steps, read, exact, cutoff)
            ratio = f"{theirs / ours:.2g}" if their_error <= accuracy else "not reached"
            print(
                f"| {name} | {label} | {1e3 * ours:.1f} | {error:.0e} | {1e3 * theirs:.1f} "
                f"| {cutoff} | {their_error:.0e} | {ratio} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
