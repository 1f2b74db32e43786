"""gkp.sample with a pool of 1,000 bred states, beside ideal ones: ``python benchmarks/pools.py``.

The times include checking and signing the program, but not building it. The pool's tables are made
once, and are timed apart. Its states are pure, which makes them the slowest kind to draw.
"""

import time
import warnings

import numpy as np
import strawberryfields as sf

from sf_bosonic import PrecisionWarning, codes, gkp, ops

STATES, SHOTS, REPEATS, R = 1000, 20_000, 7, 1.3
NOISE = gkp.Noise(transmission=0.999, efficiency=0.99)


def bred(engine):
    """Four squeezed cats, bred with sampled outcomes."""
    program = sf.Program(4)
    with program.context as q:
        for mode in q:
            sf.ops.Catstate(np.sqrt(np.pi) * np.exp(R)) | mode
            sf.ops.Sgate(R) | mode
        for kept, measured in ((0, 1), (2, 3), (0, 2)):
            sf.ops.BSgate() | (q[kept], q[measured])
            sf.ops.MeasureP | q[measured]
    return engine.run(program, modes=[0]).state


def ring(source, modes=1001):
    """A graph state with little else to do, so that the states' share of the time is large."""
    program = sf.Program(modes)
    with program.context as q:
        for mode in q:
            gkp.prepare(mode, "+", noise=NOISE, source=source)
        for mode in q:
            gkp.cz(q[mode.ind - 1], mode)
        for mode in q:
            sf.ops.MeasureP | mode
    return program


def seconds(program, shots):
    started = time.perf_counter()
    gkp.sample(program, shots, seed=1, progress=False)
    return time.perf_counter() - started


def main():
    warnings.simplefilter("ignore", PrecisionWarning)
    engine = sf.Engine("bosonic", backend_options={"seed": 1})
    states = [bred(engine) for _ in range(STATES)]
    ideal, started = ops.Qunaught(0.07), time.perf_counter()
    pool = ops.Pool(states)
    seconds(ring(pool, 3), 1)
    print(f"tables for {STATES:,} states: {time.perf_counter() - started:.1f} s")
    builders = {
        "ring of 1,001 modes": ring,
        "surface code, distance 5, 5 rounds": lambda source: codes.surface(
            5, 5, noise=NOISE, source=source
        ),
        "macronodes, distance 3": lambda source: codes.rhg(3, None, NOISE, True, source=source),
    }
    for name, build in builders.items():
        programs = build(pool), build(ideal)
        pairs = [[seconds(program, SHOTS) for program in programs] for _ in range(REPEATS)]
        # A shared machine's speed drifts, so each time is divided by the one next to it.
        pooled, alone = np.transpose(pairs)
        low, middle, high = np.quantile(pooled / alone, [0, 0.5, 1])
        print(f"{name}: {np.median(pooled):.2f} s, {middle:.2f}x ideal ({low:.2f} to {high:.2f})")


if __name__ == "__main__":
    main()
