# %% [markdown]
# # Against the Fock backend
#
# The same programs run on both backends. The paper cuts the Fock basis off at 50 photons, and so
# does `--full`. By default the cutoff is lowered to 25 to save time, so the Fock backend fails
# earlier than in the paper.
#
# First, two cats on a beam splitter with loss. The paper does not give the loss; we use 1%.

# %%
import sys

import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from sf_bosonic import gkp

CUTOFF = 50 if "--full" in sys.argv else 25
differences = {}


def compare(program, mode, xvec, pvec, axes, title):
    """Draw a mode's Wigner function from each backend; return their relative difference."""
    backends = {f"fock, cutoff {CUTOFF}": "fock", "bosonic": "bosonic"}
    wigners = []
    for ax, (label, backend) in zip(axes, backends.items(), strict=True):
        np.random.seed(1)
        state = sf.Engine(backend, backend_options={"cutoff_dim": CUTOFF}).run(program).state
        wigners.append(state.wigner(mode, xvec, pvec))
        top = np.abs(wigners[-1]).max()
        ax.pcolormesh(xvec, pvec, wigners[-1], cmap="RdBu", vmin=-top, vmax=top)
        ax.set(title=f"{title}: {label}", xlabel="$q$", ylabel="$p$")
    difference = np.abs(wigners[0] - wigners[1]).max() / np.abs(wigners[1]).max()
    print(f"{title}: the backends differ by {difference:.1e} of the peak")
    return difference


figure, axes = plt.subplots(2, 3, figsize=(13, 6), layout="constrained")
for alpha, column in zip((2, 4, 6), axes.T, strict=True):
    program = sf.Program(2)
    with program.context as q:
        ops.Catstate(alpha) | q[0]
        ops.Catstate(alpha) | q[1]
        ops.BSgate() | q
        ops.LossChannel(0.99) | q[0]
    xvec, pvec = np.linspace(-1, 1, 151) * (3 * alpha + 4), np.linspace(-3, 3, 121)
    differences[alpha] = compare(program, 0, xvec, pvec, column, f"alpha = {alpha}")
figure.savefig("cats_against_fock.png")

# %% [markdown]
# Second, a GKP state of 20 dB is teleported onto 15 dB of squeezing, with 1% loss on each mode and
# the outcome p = 0. It holds about 50 photons on average, with a long tail, so the Fock backend
# shows only the middle of phase space.

# %%
program = sf.Program(2)
with program.context as q:
    gkp.state("+", 0.01) | q[0]
    ops.Squeezed(-gkp.db_to_r(15)) | q[1]
    ops.CZgate(1) | q
    ops.LossChannel(0.99) | q[0]
    ops.LossChannel(0.99) | q[1]
    ops.MeasureHomodyne(np.pi / 2, select=0) | q[0]

figure, axes = plt.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
grid = np.linspace(-16, 16, 321)
differences["GKP"] = compare(program, 1, grid, grid, axes, "teleported GKP")
figure.savefig("gkp_against_fock.png")
