# %% [markdown]
# # From a heralded source to a logical error rate
#
# We herald a cat, breed cats into grid states, and put those very states into an error-correcting
# code. This needs the extra `codes`. By default the cats, the pools and the code are small.
# `--full` gives the figures in the manual, and resumes from `real_sources.jsonl` if need be.
#
# Two squeezed states meet on a beam splitter, and one output is counted. At the angle below, n
# photons leave the wavefunction $q^n$ times a Gaussian, which is a squeezed cat. Four cats will be
# bred into one state, and each round shrinks the spacing by $\sqrt 2$. So we stretch the cat until
# its peaks will end on a qunaught's lattice.

# %%
import sys

import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from sf_bosonic import codes, gkp, plot
from sf_bosonic.ops import Pool, Qunaught

FULL = "--full" in sys.argv
PHOTONS, R, BREEDING_LOSS = (20 if FULL else 12), 1.5, 0.005
POOL_SIZES = (20, 60) if FULL else (3, 8)
engine = sf.Engine("bosonic", backend_options={"seed": 1})

program = sf.Program(2)
with program.context as q:
    ops.Squeezed(-R) | q[0]
    ops.Squeezed(R) | q[1]
    ops.BSgate(np.arctan(np.exp(-R)), 0) | q
    ops.MeasureFock(select=PHOTONS) | q[0]
    peak = np.sqrt(PHOTONS * sf.hbar / np.cosh(2 * R))
    wanted = np.sqrt(2 ** len(POOL_SIZES) * np.pi * sf.hbar / 2)
    ops.Sgate(np.log(peak / wanted)) | q[1]
cat = engine.run(program, modes=[1]).state
print(f"heralded with the probability {np.exp(cat.log_probability):.1e}")

# %% [markdown]
# A round of breeding mixes two states and measures p on one. We keep whatever comes out, so each
# run gives another state. A `Pool` of the results stands for that source, and feeds the next round.
# Breeding makes the peaks in p. Our code will protect q, so we end with a quarter turn.


# %%
def bred(pool, turn):
    program = sf.Program(2)
    with program.context as q:
        for mode in q:
            pool | mode
            ops.LossChannel(1 - BREEDING_LOSS) | mode
        ops.BSgate() | q
        ops.MeasureP | q[1]
        ops.Rgate(turn) | q[0]
    return engine.run(program, modes=[0]).state


states = [cat]
for size, turn in zip(POOL_SIZES, (0, np.pi / 2), strict=True):
    pool = Pool(states)
    states = [bred(pool, turn) for _ in range(size)]
source = Pool(states)

decibels = np.array([gkp.effective_squeezing(state, 0, levels=1) for state in states])
for name, values in zip("qp", decibels.T, strict=True):
    print(f"{name}: {values.min():.1f} to {values.max():.1f} dB, median {np.median(values):.1f}")
figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for state, ax in zip(states, axes, strict=False):
    plot.wigner(state, 0, *[np.linspace(-9, 9, 200)] * 2, ax=ax)
figure.savefig("bred_states.png")

# %% [markdown]
# The usual next step is to sum all that up in one number: the effective squeezing in q, from the
# stabiliser's average size. We build a repetition code from the pool itself, and from ideal
# qunaughts with that squeezing. Each round corrects every qubit by Knill's circuit, and the loss
# acts at the source and at each beam splitter. The decoder is told which state came at each place,
# as it would be in an experiment.
#
# Without that loss the sampler is exact. With it, the sweep warns: its error estimate is for the
# worst event of all outcomes, and is too large to vouch for a small rate.

# %%
stabiliser = np.mean([abs(gkp.stabilisers(state, 0, levels=1)[0]) for state in states])
variance = -2 / np.pi * np.log(stabiliser)
print(f"effective squeezing {-10 * np.log10(variance):.2f} dB")
SOURCES = {"bred states": source, "effective squeezing": Pool([Qunaught(np.arctanh(variance))])}


def code(states, distance, loss):
    return codes.repetition(distance, noise=gkp.Noise(1 - loss), source=SOURCES[states])


grid = {"states": list(SOURCES), "distance": [3, 7] if FULL else [3]}
grid["loss"] = [0, 0.0025, 0.005, 0.0075, 0.01] if FULL else [0, 0.01]
rates = codes.sweep(
    code,
    grid,
    decoders="analog",
    max_errors=2000,
    max_shots=40_000 if FULL else 4000,
    seed=1,
    path="real_sources.jsonl" if FULL else None,
)
print(rates)

figure, ax = plt.subplots(layout="constrained")
for number, distance in enumerate(grid["distance"]):
    for name, style in zip(SOURCES, ("o-", "s--"), strict=True):
        loss, rate, low, high = (
            rates.column(column, states=name, distance=distance)
            for column in ("loss", "rate", "low", "high")
        )
        label, bars = f"{name}, distance {distance}", [rate - low, high - rate]
        ax.errorbar(100 * loss, rate, bars, fmt=style, color=f"C{number}", label=label)
ax.set(xlabel="loss of each element (%)", ylabel="logical error rate", yscale="log")
ax.legend()
figure.savefig("real_sources.png")
