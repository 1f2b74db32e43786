"""The herald job beside lcg_plus, which must be importable: ``python benchmarks/herald.py``.

The two are close, so they take turns in one process, where a busy machine slows both alike.
"""

import time
import warnings

import numpy as np
import peers
from workloads import OURS_ONLY

TURNS = 300


def main():
    warnings.simplefilter("ignore")
    jobs = {"lcg_plus": peers.lcg_plus_jobs()["herald"]}
    jobs |= {name: job for name, job in OURS_ONLY.items() if name.startswith("herald,")}
    exact = OURS_ONLY["herald"](1)
    seconds = np.empty((TURNS, len(jobs)))
    for turn in range(TURNS):
        for column, job in enumerate(jobs.values()):
            started = time.perf_counter()
            job(turn % 20)
            seconds[turn, column] = time.perf_counter() - started
    for (name, job), own in zip(jobs.items(), seconds.T, strict=True):
        ratio, error = np.median(seconds[:, 0] / own), np.abs(job(1) / exact - 1).max()
        print(f"{name}: {1e3 * np.median(own):.2f} ms, {ratio:.2f}x, relative error {error:.0e}")


if __name__ == "__main__":
    main()
