# %% [markdown]
# # Thresholds of the surface-GKP code
#
# `gkp.sample` runs circuits of thousands of GKP states, and `sf_bosonic.codes` builds and decodes
# them. Both need the extra `codes`.
#
# First the textbook setting: ideal states and measurements, and a random shift of width $\sigma$ on
# each qubit, in units where the lattice spacing is $\sqrt{\pi}$. The published thresholds are about
# 0.54 if the decoder sees only bits, and about 0.60 if it also sees how far each outcome is from
# its lattice point (Vuillot et al., arXiv:1810.00047; Lin et al., arXiv:2303.04702).
#
# By default the codes are small and the counts low. `--full` takes about four minutes of one core,
# and resumes from `surface_code.jsonl` if it is interrupted.

# %%
import sys

import matplotlib.pyplot as plt

from sf_bosonic import codes, gkp

FULL = "--full" in sys.argv
options = {"seed": 1, "max_errors": 4000, "path": "surface_code.jsonl" if FULL else None}
figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")

SIGMAS = {"binary": [0.52, 0.535, 0.55, 0.565], "analog": [0.58, 0.593, 0.607, 0.62]}
capacity = {}
for (decoder, sigmas), ax in zip(SIGMAS.items(), axes[0], strict=True):
    grid = {
        "distance": [9, 15, 21] if FULL else [3, 9],
        "sigma": sigmas if FULL else [sigmas[0] - 0.04, sigmas[1], sigmas[-1] + 0.03],
        "rounds": 0,
        "epsilon": 1e-6,
    }
    shots = 40_000 if FULL else 4000
    rates = codes.sweep(codes.surface, grid, decoders=decoder, max_shots=shots, **options)
    capacity[decoder] = codes.threshold(rates, "sigma")
    print("{}: sigma = {:.3f} ({:.3f} to {:.3f})".format(decoder, *capacity[decoder]))
    codes.plot(rates, "sigma", ax=ax).set_title(f"Random shifts, {decoder} decoder")

# %% [markdown]
# Now the whole circuit. Every state has finite energy, gates are beam splitters and squeezers, and
# each source and beam splitter loses 0.5% and each detector 1%. A round corrects every qubit by
# teleportation and then reads the checks, and there are as many rounds as the distance.
#
# Most papers turn each of these flaws into a random shift, which we call the usual model. But loss
# also pulls every peak towards the origin, the outer ones most, and a state with sharper peaks has
# a wider envelope and so more outer peaks. `envelope=False` leaves that out, and gives the usual
# model's answer. The full run warns that at its noisiest point the sampler's error estimate, a sum
# over 1,071 states, passes 0.01.

# %%
NOISE = gkp.Noise(transmission=0.995, efficiency=0.99)


def memory(distance, db):
    return codes.surface(distance, epsilon=gkp.db_to_epsilon(db), noise=NOISE)


MODELS = {"usual model": [11, 11.6, 12.2, 12.8], "with the envelope": [11.6, 12.4, 13.2, 14]}
circuit, in_db = {}, {}
for (model, dbs), ax in zip(MODELS.items(), axes[1], strict=True):
    grid = {"distance": [5, 7], "db": dbs} if FULL else {"distance": 3, "db": [11, 14]}
    circuit[model] = codes.sweep(
        memory,
        grid,
        decoders="analog",
        envelope=model != "usual model",
        max_shots=12_000 if FULL else 5000,
        **options | {"max_errors": 400},
    )
    print(f"\n{model}\n{circuit[model]}")
    if FULL:
        in_db[model] = codes.threshold(circuit[model], "db")
        print("threshold: {:.2f} dB ({:.2f} to {:.2f})".format(*in_db[model]))
    codes.plot(circuit[model], "db", ax=ax).set_title(f"Finite energy and loss, {model}")
figure.savefig("surface_code.png")
