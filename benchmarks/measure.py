"""Time one job on one simulator in this process: ``measure.py SIMULATOR JOB OUTPUT.npz``."""

import resource
import sys
import time
import warnings

import numpy as np
import peers
import psutil
import strawberryfields as sf
import workloads

SECONDS = 2  # Quick jobs repeat for about this long; the median counts.


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def main(simulator, name, output):
    warnings.simplefilter("ignore")
    own = workloads.COMPARED | workloads.OURS_ONLY
    job = (peers.JOBS[simulator]() if simulator in peers.JOBS else own).get(name)
    if job is None:
        return
    sf.Engine("bosonic")
    imports = psutil.Process().memory_info().rss
    np.random.seed(1)
    answer = job(1, check=True)
    # Any of our repeats may be the one that compiles a kernel, which must not be the median.
    times, fewest = [], 3 if simulator == "sf-bosonic" else 1
    while len(times) < fewest or (sum(times) < SECONDS and len(times) < 200):
        started = time.perf_counter()
        job(2 + len(times) % 20)
        times.append(time.perf_counter() - started)
    answer = np.array([]) if answer is None else answer
    np.savez(output, seconds=np.median(times), memory=peak_bytes() - imports, answer=answer)


if __name__ == "__main__":
    main(*sys.argv[1:])
