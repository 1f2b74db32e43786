# %% [markdown]
# # Measurement-based squeezing
#
# `MSgate` squeezes by mixing in a squeezed ancilla, measuring it and feeding forward. Here it acts
# on vacuum, with an ancilla of r = 1.2 and a detector efficiency of 0.99. Each ellipse is one
# standard deviation around the mean.

# %%
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from strawberryfields import ops

engine = sf.Engine("bosonic", backend_options={"seed": 3})
figure, axes = plt.subplots(1, 3, figsize=(12, 4.5), layout="constrained")
turn, moments = np.linspace(0, 2 * np.pi, 200), {}

for ax, r in zip(axes, (0.3, 1, 2), strict=True):
    gates = {
        "ideal": ops.Sgate(r),
        "average": ops.MSgate(r, 0, r_anc=1.2, eta_anc=0.99, avg=True),
        "single shot": ops.MSgate(r, 0, r_anc=1.2, eta_anc=0.99, avg=False),
    }
    for (name, gate), colour in zip(gates.items(), ("C3", "C2", "C0"), strict=True):
        program = sf.Program(1)
        with program.context as q:
            gate | q[0]
        engine.reset()
        state = engine.run(program).state
        (x, x_variance), (p, p_variance) = (state.quad_expectation(0, a) for a in (0, np.pi / 2))
        moments[r, name] = p, x_variance, p_variance
        ellipse = x + x_variance**0.5 * np.cos(turn), p + p_variance**0.5 * np.sin(turn)
        ax.plot(*ellipse, colour, label=name)
        print(f"r = {r}, {name}: variances {x_variance:.4f} and {p_variance:.3f}, mean p {p:.2f}")
    ax.set(title=f"target r = {r}", xlabel="$q$", ylabel="$p$")
axes[0].legend()
figure.savefig("measured_squeezing.png")

# %% [markdown]
# Once the target passes the ancilla's own squeezing, q is noisier than asked. A single shot is less
# antisqueezed than the ideal state and lands off centre: the average looks right in p only because
# those centres are spread out.
