# %% [markdown]
# # T-gate teleportation
#
# A magic state is entangled with the data and measured; an odd outcome calls for a phase gate. On
# $|{+}\rangle$ the result should be the magic state itself. First we post-select each outcome.

# %%
import sys

import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from sf_bosonic import gkp, plot, study

FULL = "--full" in sys.argv
TRAJECTORIES = 500 if FULL else 80


def after_outcome(bit):
    program = sf.Program(2)
    with program.context as q:
        gkp.prepare(q[0], "magic" if bit is None else "+")
        if bit is not None:
            gkp.prepare(q[1], "magic")
            gkp.hadamard(q[1])
            gkp.cz(q[0], q[1])
            ops.MeasureHomodyne(np.pi / 2, select=bit * np.sqrt(np.pi * sf.hbar)) | q[1]
            gkp.phase(q[0], when=gkp.bin_parity(q[1].par))
    return sf.Engine("bosonic").run(program).state


states = {"magic state": after_outcome(None), "even": after_outcome(0), "odd": after_outcome(1)}
figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
for ax, (name, state) in zip(axes, states.items(), strict=True):
    plot.wigner(state, 0, *[np.linspace(-8, 8, 400)] * 2, ax=ax).set_title(name)
figure.savefig("t_gate_wigner.png")

# %% [markdown]
# Now sampled outcomes: 500 trajectories a point with `--full`, as in the paper, and 80 otherwise.
# Ideally X and Y read 0 with probability $(1 + 1/\sqrt{2})/2$, and Z with 1/2. The first study has
# ideal gates and varies the magic state's squeezing. The second builds the gates from optical
# parts, and varies their loss.

# %%
IDEAL = dict.fromkeys(("X", "q-p", "q+p"), (1 + 0.5**0.5) / 2) | {"Z": 0.5}


def t_gate(magic_db=10, transmission=None):
    noise = transmission and gkp.Noise(transmission, efficiency=0.99, squeezing_db=12)
    program = sf.Program(1)
    with program.context as q:
        gkp.prepare(q[0], "+", 0.1, noise)
        gkp.t_gate(q[0], gkp.db_to_epsilon(magic_db), noise)
    return program


def read_zero(result):
    return {basis: gkp.pauli_probabilities(result.state, 0, basis)[0] for basis in IDEAL}


squeezings = [6, 7, 8, 9, 10, 11, 12, 13, 14] if FULL else [6, 9, 11, 13]
transmissions = [0.9, 0.92, 0.94, 0.96, 0.98, 1.0] if FULL else [0.9, 0.96, 1.0]
by_squeezing = study.run(t_gate, {"magic_db": squeezings}, read_zero, TRAJECTORIES, seed=1)
by_loss = study.run(t_gate, {"transmission": transmissions}, read_zero, TRAJECTORIES, seed=2)

figure, axes = plt.subplots(1, 2, figsize=(12, 4.5), sharey=True, layout="constrained")
for ax, table in zip(axes, (by_squeezing, by_loss), strict=True):
    print(table)
    plot.study(table, ax=ax).set_ylabel("mean probability of reading 0")
    for level in set(IDEAL.values()):
        ax.axhline(level, color="0.5", linestyle="--", linewidth=1)
figure.savefig("t_gate_readout.png")
