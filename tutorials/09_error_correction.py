# %% [markdown]
# # Beyond the paper: logical error against rounds of correction
#
# A GKP qubit waits in a lossy memory. After each wait an amplifier restores its size, and the
# paper's circuit corrects it with two fresh ancillas. Without correction the noise piles up.
#
# Every round multiplies the terms by several hundred, and the backend re-expands them so that their
# number levels off. A looser `tolerance` is plenty here, and faster. `--full` takes 200
# trajectories a point and up to 8 rounds.

# %%
import sys

import matplotlib.pyplot as plt
import strawberryfields as sf

from sf_bosonic import gkp, plot, study
from sf_bosonic.ops import Amplifier

FULL = "--full" in sys.argv
EPSILON, KEPT = 0.06, 0.96


def memory(rounds, corrected):
    program = sf.Program(1)
    with program.context as q:
        gkp.prepare(q[0], "0", EPSILON)
        for _ in range(rounds):
            sf.ops.LossChannel(KEPT) | q[0]
            Amplifier(1 / KEPT) | q[0]
            if corrected:
                gkp.steane_correct(q[0], EPSILON)
    return program


def logical_error(result):
    return {"logical error": gkp.pauli_probabilities(result.state, 0, "Z")[1]}


grid = {"rounds": [1, 2, 4, 8] if FULL else [1, 2, 4], "corrected": [False, True]}
options = {"tolerance": 1e-9}
table = study.run(memory, grid, logical_error, 200 if FULL else 8, seed=1, backend_options=options)
print(table)

figure, ax = plt.subplots(layout="constrained")
plot.study(table, "rounds", ax=ax)
figure.savefig("error_correction.png")

# %% [markdown]
# Most corrected trajectories end with almost no error, and the rare one that misreads a syndrome
# ends with a large one. So the mean needs many trajectories, and with few it tends to be too low.
