# %% [markdown]
# # Homodyne samples against the marginals
#
# One run with `shots=2000` gives the samples; a run without the measurement gives the exact
# distribution. A cat's fringes show only in p. The GKP state $|0\rangle$ has peaks at even
# multiples of $\sqrt{\pi\hbar}$ in q, and at all multiples in p.

# %%
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from sf_bosonic import plot

engine = sf.Engine("bosonic", backend_options={"seed": 1})
figure, axes = plt.subplots(2, 2, figsize=(11, 6.5), layout="constrained")
grid, distances = np.linspace(-25, 25, 20_001), {}

for row, (name, preparation) in zip(
    axes, {"cat": ops.Catstate(2), "GKP": ops.GKP(epsilon=0.1)}.items(), strict=True
):
    prepare = sf.Program(1)
    with prepare.context as q:
        preparation | q[0]
    state = engine.run(prepare).state

    for ax, phi in zip(row, (0, np.pi / 2), strict=True):
        measure = sf.Program(prepare)
        with measure.context as q:
            ops.MeasureHomodyne(phi) | q[0]
        samples = engine.run([prepare, measure], shots=2000).samples[:, 0]
        plot.marginal(state, phi=phi, samples=samples, gkp_bins=name == "GKP", label=name, ax=ax)

        exact = np.cumsum(state.marginal(0, grid, phi)) * (grid[1] - grid[0])
        distances[name, phi] = np.abs(np.searchsorted(np.sort(samples), grid) / 2000 - exact).max()
        print(f"{name} at {phi:.2f}: Kolmogorov distance {distances[name, phi]:.3f}")
figure.savefig("homodyne.png")

# %% [markdown]
# The Kolmogorov distance is the largest gap between the sampled and the exact cumulative
# distribution. For 2,000 true samples it is below 0.030 nineteen times in twenty.
