# %% [markdown]
# # States as sums of Gaussians
#
# "The paper", here and in the next tutorials, is "Fast simulation of bosonic qubits via Gaussian
# functions in phase space".
#
# The Wigner function of a cat state is a sum of four Gaussians: its two lobes, and a conjugate pair
# with imaginary means, which add up to the interference fringes.

# %%
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from sf_bosonic import plot


def prepared(operation, **backend_options):
    program = sf.Program(1)
    with program.context as q:
        operation | q[0]
    return sf.Engine("bosonic", backend_options=backend_options).run(program).state


cat = prepared(ops.Catstate(2))
grid = np.linspace(-7, 7, 281)
points = np.stack(np.meshgrid(grid, grid), axis=-1)
terms = []
for weight, mean, cov in zip(cat.weights(), cat.means(), cat.covs(), strict=True):
    exponent = np.einsum("...i,ij,...j", points - mean, np.linalg.inv(cov), points - mean)
    terms.append((weight * np.exp(-exponent / 2) / np.linalg.det(2 * np.pi * cov) ** 0.5).real)

figure, axes = plt.subplots(1, 5, figsize=(14, 3.2), sharey=True, layout="constrained")
titles = [r"$+\alpha$", r"$-\alpha$", "$z$, real part", r"$\bar z$, real part", "sum"]
for ax, values, title in zip(axes, [*terms, sum(terms)], titles, strict=True):
    ax.pcolormesh(grid, grid, values, cmap="RdBu", vmin=-0.16, vmax=0.16)
    ax.set(title=title, xlabel="$q$", aspect="equal")
axes[0].set_ylabel("$p$")
figure.savefig("cat_terms.png")

# %% [markdown]
# A GKP state is a lattice of real peaks of either sign. A single photon is a few concentric
# Gaussians that nearly cancel.

# %%
states = {
    r"GKP, $\epsilon = 0.1$": prepared(ops.GKP(epsilon=0.1)),
    r"cat, $\alpha = 2$": cat,
    "one photon": prepared(ops.Fock(1)),
}
figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for ax, (name, state) in zip(axes, states.items(), strict=True):
    plot.wigner(state, ax=ax).set_title(f"{name}: {state.num_weights} terms")
figure.savefig("wigner_functions.png")

# %% [markdown]
# `Fock(n)` is exact by default. The option `fock_r` gives the paper's n + 1 terms instead, whose
# infidelity falls as $r^2$. Their weights grow as $r^{-2n}$, so for small $r$ rounding takes over,
# and the backend warns. The curves stop where rounding would hide the infidelity.

# %%
figure, ax = plt.subplots(layout="constrained")
infidelities = {}
for n in (1, 2, 3):
    radii = np.geomspace([1e-3, 1e-2, 5e-2][n - 1], 0.3, 12)
    infidelities[n] = radii, [1 - prepared(ops.Fock(n), fock_r=r).fock_prob([n]) for r in radii]
    ax.loglog(*infidelities[n], "o-", label=f"n = {n}")
    print(f"n = {n}: infidelity = {infidelities[n][1][0] / radii[0] ** 2:.2f} r^2")
ax.set(xlabel="$r$", ylabel="infidelity")
ax.legend()
figure.savefig("fock_infidelity.png")
