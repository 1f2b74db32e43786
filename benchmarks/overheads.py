"""Start-up costs, the kernels' gain from a second thread, and the Wigner kernel's distance from
the cost of writing its output: ``python benchmarks/overheads.py``.
"""

import os
import re
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
import strawberryfields as sf
import workloads
from scipy.stats import unitary_group

from sf_bosonic.kernels.runtime import threads

FIRST_JOB = """
import time, strawberryfields, workloads
started = time.perf_counter()
workloads.COMPARED[{!r}](0)
print(time.perf_counter() - started)
"""


def best(job, repeats):
    job()
    return min(timeit.repeat(job, number=1, repeat=repeats))


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        check=True,
        cwd=Path(__file__).parent,
        env=os.environ | environment,
    )
    return done.stdout + done.stderr


def start_up():
    reports = (python("-X", "importtime", "-c", "pass") for _ in range(9))
    hook = [int(re.search(r"(\d+) \| +_sf_bosonic_startup", text)[1]) for text in reports]
    print(f"start-up hook: {np.median(hook) / 1e3:.2f} ms")
    for name in ("tiny", "shots", "wigner, Pgate", "two-gkp, nearby"):
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (
                float(python("-c", FIRST_JOB.format(name), NUMBA_CACHE_DIR=cache)) for _ in range(4)
            )
        print(
            f"{name}, after importing SF: {first:.2f} s on first use, then {np.median(later):.2f} s"
        )


def prepared(modes, *steps):
    program = sf.Program(modes)
    with program.context:
        for operation, targets in steps:
            operation | targets
    return sf.Engine("bosonic").run(program).state


def kernels():
    sheared = prepared(1, (sf.ops.GKP(epsilon=0.1), 0), (sf.ops.Pgate(1), 0))
    mixer = sf.ops.Interferometer(unitary_group.rvs(4, random_state=1))
    photons = prepared(4, *[(sf.ops.Fock(1), mode) for mode in range(4)], (mixer, range(4)))
    fine = np.linspace(-10, 10, 2000)
    jobs = {
        "Wigner, 400 x 400": (lambda: sheared.wigner(0, workloads.GRID, workloads.GRID), 50),
        "Wigner, 2000 x 2000": (lambda: sheared.wigner(0, fine, fine), 10),
        "Fock elements, four photons": (lambda: photons.dm(cutoff=2), 3),
        "three rounds of correction": (lambda: workloads.correction(0, rounds=3), 2),
    }
    for name, (job, repeats) in jobs.items():
        seconds = []
        for count in (1, 2):
            with threads(count):
                seconds.append(best(job, repeats))
        line = f"{name}: {1e3 * seconds[1]:.1f} ms, {seconds[0] / seconds[1]:.2f}x from thread two"
        if name.startswith("Wigner"):
            shape = job().shape
            writing = best(lambda shape=shape: np.full(shape, 0.5), repeats)
            line += f", {seconds[1] / writing:.0f}x the cost of writing its output"
        print(line)


if __name__ == "__main__":
    start_up()
    kernels()
