# %% [markdown]
# # Beyond the paper: logical error against rounds of correction
#
# A GKP qubit waits in a lossy memory. After each wait an amplifier restores its size, and the
# paper's circuit corrects it with two fresh ancillas.
#
# Every ancilla multiplies the terms by several hundred, and the backend re-expands them so that
# their number levels off. A looser `tolerance` is faster. It may bring a warning about the odd
# unlikely trajectory, whose error is still far below the statistical one.
#
# By default all states have the paper's 10 dB; `--full` adds 13 dB, rounds and trajectories.

# %%
import sys

import matplotlib.pyplot as plt
import strawberryfields as sf

from sf_bosonic import gkp, plot, study
from sf_bosonic.ops import Amplifier

FULL = "--full" in sys.argv
KEPT = 0.95


def memory(rounds, db, corrected=True):
    epsilon = gkp.db_to_epsilon(db)
    program = sf.Program(1)
    with program.context as q:
        gkp.prepare(q[0], "0", epsilon)
        for _ in range(rounds):
            sf.ops.LossChannel(KEPT) | q[0]
            Amplifier(1 / KEPT) | q[0]
            if corrected:
                gkp.steane_correct(q[0], epsilon)
    return program


def logical_error(result):
    return {"logical error": gkp.pauli_probabilities(result.state, 0, "Z")[1]}


grid = {"rounds": [1, 4, 8], "db": [10, 13]} if FULL else {"rounds": [1, 2, 4], "db": [10]}
options = {"tolerance": 1e-7}
table = study.run(memory, grid, logical_error, 60 if FULL else 24, seed=1, backend_options=options)
print(table)

# %% [markdown]
# Without correction nothing is random, so one run for each point is exact. Correction has its own
# cost, since every ancilla adds its noise: at 10 dB it does not pay, and it takes better ancillas
# to come out ahead.

# %%
figure, ax = plt.subplots(layout="constrained")
plot.study(table, "rounds", ax=ax)
for number, db in enumerate(grid["db"]):
    results = [sf.Engine("bosonic").run(memory(rounds, db, False)) for rounds in grid["rounds"]]
    idle = [logical_error(result)["logical error"] for result in results]
    print(f"{db} dB, uncorrected:", ", ".join(f"{error:.4f}" for error in idle))
    ax.plot(grid["rounds"], idle, f"C{number}--", label=f"db = {db}, uncorrected")
ax.legend()
figure.savefig("error_correction.png")
