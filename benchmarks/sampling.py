"""gkp.sample beside drawing as many normal variates with NumPy: ``python benchmarks/sampling.py``.

The times include checking and signing the program, but not building it. The variates are those
that the sampler draws, lattice points included, after it has merged each mode's Gaussian noise.
"""

import time

import numpy as np
import strawberryfields as sf

from sf_bosonic import codes, gkp
from sf_bosonic._program.translation import translate
from sf_bosonic._sampler.sampler import Sampler

SHOTS, EPSILON, REPEATS = 20_000, 0.05, 3
NOISE = gkp.Noise(transmission=0.999, efficiency=0.99)


def chain(modes):
    """A GHZ state with loss after each gate."""
    program = sf.Program(modes)
    with program.context as q:
        for mode in q:
            gkp.prepare(mode, "0" if mode.ind else "+", EPSILON)
        for mode in q[1:]:
            sf.ops.CXgate(1) | (q[mode.ind - 1], mode)
            sf.ops.LossChannel(0.9999) | q[mode.ind - 1]
            sf.ops.LossChannel(0.9999) | mode
        for mode in q:
            sf.ops.MeasureX | mode
    return program


def ring(modes, noise):
    """A graph state, which on an odd ring needs signs."""
    program = sf.Program(modes)
    with program.context as q:
        for mode in q:
            gkp.prepare(mode, "+", EPSILON, NOISE)
        for mode in q:
            gkp.cz(q[mode.ind - 1], mode, noise)
        for mode in q:
            sf.ops.MeasureP | mode
    return program


def normal_variates(count):
    """Into one small array, which is the fastest way."""
    rng, block = np.random.default_rng(1), np.empty(2**14)
    for _ in range(count // len(block)):
        rng.standard_normal(out=block)


def sample(program):
    gkp.sample(program, SHOTS, seed=1, progress=False)


def seconds(job, *arguments):
    started = time.process_time()
    job(*arguments)
    return time.process_time() - started


def main():
    programs = {
        "chain of 1,000 modes": chain(1000),
        "ring of 1,001 modes": ring(1001, None),
        "the ring, with optical gates": ring(1001, NOISE),
        "surface code, distance 5, 5 rounds": codes.surface(5, 5, EPSILON, NOISE),
    }
    for name, program in programs.items():
        count = SHOTS * Sampler(translate(program.circuit), {}, sf.hbar).variates
        pairs = [
            (seconds(sample, program), seconds(normal_variates, count)) for _ in range(REPEATS)
        ]
        ours, numpy = np.min(pairs, axis=0)
        print(
            f"{name}: {ours:.2f} s for {SHOTS:,} shots and {count / 1e6:.0f} million variates, "
            f"{ours / numpy:.1f}x NumPy's {numpy:.2f} s"
        )


if __name__ == "__main__":
    main()
