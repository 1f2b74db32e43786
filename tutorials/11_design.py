# %% [markdown]
# # Designing a GKP source
#
# Three squeezed states pass a mesh of beam splitters, and two counters find four photons each.
# Which settings leave the third mode closest to a GKP state? The target is that of Tzitrin et al.,
# arXiv:1910.03673, who reach a fidelity of 0.9986 with at most 12 dB of squeezing.
#
# The circuit is an ordinary program with free parameters. By default the search is short, and one
# of its starts is a rough guess. `--full` starts from nothing and takes about half a minute.

# %%
import sys

import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from sf_bosonic import design, plot

FULL = "--full" in sys.argv
TARGET = np.kron([0.62923294, -0.33187078, 0.40391301, 0.15870795, 0.55280535], [1, 0])

program = sf.Program(3)
with program.context as q:
    for i in range(3):
        ops.Sgate(program.params(f"r{i}")) | q[i]
    for i, pair in enumerate([(0, 1), (1, 2), (0, 1)]):
        ops.BSgate(*program.params(f"theta{i}", f"phi{i}")) | pair
    for mode in q:
        ops.LossChannel(program.params("T")) | mode
    ops.MeasureFock(select=[4, 4]) | q[:2]

RANGES = {"r": (-1.3816, 1.3816), "theta": (0, np.pi / 2), "phi": (-2 * np.pi, 2 * np.pi)}
bounds = {f"{kind}{i}": ends for kind, ends in RANGES.items() for i in range(3)}
guess = dict(zip(bounds, [-1, 1, 1, 0.5, 1, 0.7, 3, -1.4, 1.4], strict=True))
fidelity, probability = design.Fidelity(TARGET, 2), design.Probability()


def search(objective, transmission, initial, starts):
    values = {"T": transmission}
    return design.maximize(
        program, objective, bounds, starts, seed=1, values=values, initial=initial
    )


def report(name, state):
    print(f"{name}: fidelity {fidelity(state):.5f}, probability {probability(state):.2e}")
    return fidelity(state)


ideal = search(fidelity, 1, [] if FULL else guess, 240 if FULL else 2)
report("without loss", ideal.state)

# %% [markdown]
# The gradient covers the transmission too, so it says what the first per cent of loss will cost.
# With 5% on every mode this design does badly, because a counter that reads four may have been sent
# five. A new search finds settings that send it fewer photons: better states, but rarer ones. A
# small weight on the logarithm of the probability keeps them from becoming too rare.

# %%
slope = design.gradient(program, fidelity, ideal.values)[1]["T"]
print(f"each per cent of loss first costs {slope / 100:.3f} in fidelity")

lossy = sf.Engine("bosonic").run(program, args=ideal.values | {"T": 0.95}).state
rate = design.Probability(log=True)
redesigned = search(fidelity + 0.007 * rate, 0.95, ideal.values, 100 if FULL else 1)
before = report("the same design with 5% loss", lossy)
after = report("redesigned for 5% loss", redesigned.state)

figure, axes = plt.subplots(2, 2, figsize=(10, 8.5), layout="constrained")
grid = np.linspace(-8, 8, 200)
states = {"no loss": ideal.state, "5% loss": lossy, "redesigned for 5% loss": redesigned.state}
for (title, state), ax in zip(states.items(), axes.flat, strict=False):
    plot.wigner(state, 2, grid, grid, ax=ax).set_title(f"{title}: F = {fidelity(state):.3f}")

# %% [markdown]
# Objectives add and scale. Raising the weight of the probability traces out what fidelity each
# success rate allows; each search starts where the last one ended.

# %%
WEIGHTS = np.geomspace(0.003, 0.1, 12 if FULL else 4)
fronts = {}
for transmission, best in ((1, ideal), (0.95, redesigned)):
    points = []
    for weight in WEIGHTS:
        best = search(fidelity + weight * rate, transmission, best.values, 1)
        points.append((probability(best.state), fidelity(best.state)))
    fronts[transmission] = np.array(points)
    axes[1, 1].semilogx(*fronts[transmission].T, "o-", label=f"transmission {transmission}")
axes[1, 1].semilogx(probability(lossy), before, "kx", label="0.95, not redesigned")
axes[1, 1].set(xlabel="success probability", ylabel="fidelity")
axes[1, 1].legend()
figure.savefig("design.png")
