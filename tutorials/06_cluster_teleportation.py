# %% [markdown]
# # Teleportation into a CV cluster
#
# A GKP $|0\rangle$ is teleported onto a squeezed state, which applies a Hadamard gate. X should
# then always read 0, and Z half the time. The CZ gate is built from lossy beam splitters and
# measurement-based squeezers, averaged over their outcomes. Every detector is 99% efficient.
#
# Each random outcome leaves a slightly different state, so `study.run` averages over many runs, or
# trajectories. With `--full` it takes 500 at each point, as in the paper. Otherwise it takes 100,
# on a coarser grid.

# %%
import sys

import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf

from sf_bosonic import gkp, plot, study

FULL = "--full" in sys.argv


def teleportation(squeezing_db, transmission):
    noise = gkp.Noise(transmission, efficiency=0.99, squeezing_db=squeezing_db)
    program = sf.Program(2)
    with program.context as q:
        gkp.prepare(q[0], "0", 0.1, noise)
        gkp.cluster_teleport(q[0], q[1], squeezing_db, noise)
    return program


def read_zero(result):
    return {basis: gkp.pauli_probabilities(result.state, 1, basis)[0] for basis in "XZ"}


grid = {
    "squeezing_db": [6, 8, 10, 12, 14, 16] if FULL else [6, 10, 16],
    "transmission": [0.96, 0.98, 0.99, 1.0] if FULL else [0.98, 1.0],
}
table = study.run(teleportation, grid, read_zero, 500 if FULL else 100, seed=1)
print(table)

# %% [markdown]
# Above 10 dB, loss decides how well X reads, and single runs hardly differ. For Z the mean stays
# near one half, but a single run can be biased by several percentage points, the more so the less
# squeezing there is.

# %%
figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
plot.study(table, "squeezing_db", "X", ax=axes[0]).set_ylabel("mean P(X reads 0)")
for ax, basis in zip(axes[1:], "XZ", strict=True):
    for transmission in grid["transmission"]:
        spread = table.column("std", quantity=basis, transmission=transmission)
        ax.plot(grid["squeezing_db"], np.log10(spread), "o-")
    ax.set(xlabel="squeezing_db", ylabel=f"log10 of the spread of P({basis} reads 0)")
figure.savefig("cluster_teleportation.png")
