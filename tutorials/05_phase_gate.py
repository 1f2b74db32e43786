# %% [markdown]
# # The GKP phase gate
#
# A phase gate takes $|{+}\rangle$ to $|{+i}\rangle$. Optically it is a measurement-based squeezer
# and a rotation. Y can be read along $q - p$ or along $q + p$. For an ideal state the two agree,
# but the gate shears the peaks, and then they differ.
#
# The paper labels the last row of its table with $\sqrt{\eta} = 0.95$. Its numbers come out with a
# detector efficiency of $\eta = 0.95$, so both cases are shown.

# %%
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf

from sf_bosonic import gkp, plot


def plus_i(noise):
    program = sf.Program(1)
    with program.context as q:
        gkp.prepare(q[0], "+i" if noise is None else "+", epsilon=0.1)
        if noise is not None:
            gkp.phase(q[0], noise)
    return sf.Engine("bosonic").run(program).state


states = {
    "prepared directly": plus_i(None),
    "14 dB, eta = 1": plus_i(gkp.Noise(squeezing_db=14)),
    "6 dB, eta = 0.95": plus_i(gkp.Noise(efficiency=0.95, squeezing_db=6)),
    "6 dB, eta = 0.95^2": plus_i(gkp.Noise(efficiency=0.95**2, squeezing_db=6)),
}
table = {
    name: [100 * gkp.pauli_probabilities(state, 0, basis)[0] for basis in ("q-p", "q+p")]
    for name, state in states.items()
}
for name, (minus, plus) in table.items():
    print(f"{name:20} q-p: {minus:.2f}%   q+p: {plus:.2f}%")

# %%
figure, axes = plt.subplots(1, 4, figsize=(16, 3.8), layout="constrained")
grid = np.linspace(-9, 9, 400)
for ax, (name, state) in zip(axes, states.items(), strict=True):
    plot.wigner(state, 0, grid, grid, ax=ax).set_title(name)
figure.savefig("phase_gate_wigner.png")

figure, axes = plt.subplots(2, 1, figsize=(10, 6), layout="constrained")
for ax, phi, title in zip(axes, (-np.pi / 4, np.pi / 4), ("q - p", "q + p"), strict=True):
    for number, (name, state) in enumerate(list(states.items())[:3]):
        plot.marginal(state, phi=phi, gkp_bins=number == 0, label=name, ax=ax).set_title(title)
figure.savefig("phase_gate_marginals.png")
