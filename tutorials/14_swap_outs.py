# %% [markdown]
# # Swap-outs: a threshold for a source that often fails
#
# A GKP source does not fire every time. Bourassa et al. (arXiv:2010.02905) put a momentum-squeezed
# state in each gap, and call that a swap-out. With their decoder the RHG lattice needs 10.5 dB if
# there are none, and no squeezing is enough past a share of 23.6%.
#
# Here the source is a `Pool` of the two states, with equal squeezing, in the usual model of random
# shifts. A squeezed state spreads a wide shift to its four neighbours. Our decoder infers that
# shift from all their remainders, and corrects more swap-outs than the published one.
#
# This needs the extra `codes`. By default it takes one share and small lattices. `--full` gives the
# figures in the manual, and resumes from `swap_outs.jsonl` if it is interrupted.

# %%
import sys

import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf

from sf_bosonic import codes, gkp, ops

FULL = "--full" in sys.argv
# For each share of swap-outs, the middle of the grid and its step, in dB.
GRIDS = {0: (10.6, 0.2), 0.1: (11, 0.2), 0.2: (11.6, 0.25), 0.3: (12.3, 0.3), 0.4: (13.3, 0.4)}
GRIDS = GRIDS | {0.5: (15, 0.6)} if FULL else {0.3: (13.2, 1.4)}


def lattice(distance, db, share):
    states = gkp.state("+", gkp.db_to_epsilon(db)), sf.ops.Squeezed(-gkp.db_to_r(db))
    return codes.rhg(distance, source=ops.Pool(states, [1 - share, share]))


points = [
    {"share": share, "distance": distance, "db": round(middle + step * place, 2)}
    for share, (middle, step) in GRIDS.items()
    for distance in ((5, 7) if FULL else (2, 4))
    for place in (-1.5, -0.5, 0.5, 1.5)
]
rates = codes.sweep(
    lattice,
    points,
    decoders="analog",
    envelope=False,
    max_errors=10**6,
    max_shots=2400 if FULL else 300,
    seed=1,
    path="swap_outs.jsonl" if FULL else None,
)
codes.plot(rates, "db", share=0.3).set_title("30% swap-outs")
plt.savefig("swap_outs.png")

# %% [markdown]
# The full run finds where the curves cross for each share. Only the two ends of the published curve
# are drawn.

# %%
if FULL:
    thresholds = [codes.threshold(rates, "db", share=share) for share in GRIDS]
    for share, found in zip(GRIDS, thresholds, strict=True):
        print("{:.0%} swap-outs: {:.2f} dB ({:.2f} to {:.2f})".format(share, *found))
    figure, ax = plt.subplots(layout="constrained")
    value, low, high = np.transpose(thresholds)
    bars = [value - low, high - value]
    ax.errorbar(100 * np.array(list(GRIDS)), value, bars, fmt="o-", label="here")
    ax.plot(0, 10.5, "ks", label="published, without swap-outs")
    ax.axvline(23.6, color="k", linestyle="--", label="where the published curve ends")
    ax.set(xlabel="swap-outs (%)", ylabel="threshold (dB)")
    ax.legend()
    figure.savefig("swap_out_thresholds.png")
