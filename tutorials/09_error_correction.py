# %% [markdown]
# # Logical error against rounds of correction
#
# A GKP qubit waits in a lossy memory. After each wait an amplifier restores its size, and the
# paper's circuit corrects it with two fresh ancillas. Every trajectory is simulated exactly.
#
# The states have 10, 13 or 15 dB. By default the error bars are wide; `--full` brings them down to
# ±0.01, in a few minutes.

# %%
import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf

from sf_bosonic import gkp, study
from sf_bosonic.ops import Amplifier

FULL = "--full" in sys.argv
KEPT = 0.95
DECIBELS, ROUNDS = [10, 13, 15], [1, 2, 3] if FULL else [1, 3]
ERROR_BAR = 0.01 if FULL else 0.1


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
    return gkp.pauli_probabilities(result.state, 0, "Z")[1]


# %% [markdown]
# Each trajectory gives a probability of error, which says more than a yes or no, so few are needed.
# Each point runs batches until its 95% interval is narrow enough. A looser `tolerance` makes the
# runs quicker, and its error is still far below the statistical one.


# %%
OPTIONS = {"backend_options": {"tolerance": 1e-5}, "workers": None if FULL else 1}


def estimate(rounds, db):
    values, count = [], 300 if FULL else 12
    while count > 0:
        point = [{"rounds": rounds, "db": db}]
        seed = 1000 * len(values) + 20 * rounds + db
        table = study.run(memory, point, logical_error, count, seed=seed, **OPTIONS)
        values += list(table.values())
        mean, bar = np.mean(values), 1.96 * np.std(values, ddof=1) / math.sqrt(len(values))
        count = (
            math.ceil(len(values) * (1.05 * (bar / ERROR_BAR) ** 2 - 1)) if bar > ERROR_BAR else 0
        )
    print(f"{db} dB, {rounds} rounds: {mean:.4f} ± {bar:.4f} from {len(values)} trajectories")
    return mean, bar


errors = {db: [estimate(rounds, db) for rounds in ROUNDS] for db in DECIBELS}

# %% [markdown]
# Without correction nothing is random, so one run for each point is exact. Correction has its own
# cost, since every ancilla adds its noise: at 10 dB it does not pay, and it takes better ancillas
# to come out ahead.

# %%
figure, ax = plt.subplots(layout="constrained")
for number, db in enumerate(DECIBELS):
    means, bars = zip(*errors[db], strict=True)
    ax.errorbar(ROUNDS, means, bars, fmt=f"C{number}o-", capsize=3, label=f"{db} dB")
    idle = [logical_error(sf.Engine("bosonic").run(memory(n, db, False))) for n in ROUNDS]
    print(f"{db} dB, uncorrected:", ", ".join(f"{error:.4f}" for error in idle))
    ax.plot(ROUNDS, idle, f"C{number}--", label=f"{db} dB, uncorrected")
ax.set(xlabel="rounds", ylabel="logical error")
ax.legend()
figure.savefig("error_correction.png")
