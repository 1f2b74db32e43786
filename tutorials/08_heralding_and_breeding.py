# %% [markdown]
# # Beyond the paper: heralding and breeding
#
# Two squeezed states meet on a beam splitter, and a lossy counter finds four photons in one output.
# The other is left close to a squeezed cat. `log_probability` says how often that happens.

# %%
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from sf_bosonic import gkp, plot

program = sf.Program(2)
with program.context as q:
    ops.Squeezed(-1.0) | q[0]
    ops.Squeezed(1.0) | q[1]
    ops.BSgate(0.35, 0) | q
    ops.LossChannel(0.98) | q[1]
    ops.MeasureFock(select=4) | q[1]
heralded = sf.Engine("bosonic").run(program).state
print(f"probability {np.exp(heralded.log_probability):.4f}")
print(
    f"parity {heralded.parity_expectation([0]):.3f}, negativity {heralded.wigner_negativity(0):.3f}"
)

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.wigner(heralded, ax=axes[0])
plot.photon_numbers(heralded, ax=axes[1])
figure.savefig("heralded.png")

# %% [markdown]
# Breeding turns squeezed cats into a GKP state: mix two, find p = 0 on one, and repeat with two
# such results. Sixteen cats have 4^16 terms, but nearly all coincide and are merged.


# %%
def bred(rounds, r=1.3):
    count = 2**rounds
    program = sf.Program(count)
    with program.context as q:
        for mode in q:
            # Each round shrinks the spacing by sqrt(2); this size ends on the GKP lattice.
            ops.Catstate(np.sqrt(count * np.pi / 2) * np.exp(r)) | mode
            ops.Sgate(r) | mode
        for stride in 2 ** np.arange(rounds):
            for first in range(0, count, 2 * stride):
                ops.BSgate() | (q[first], q[first + stride])
                ops.MeasureHomodyne(np.pi / 2, select=0) | q[first + stride]
    return sf.Engine("bosonic").run(program, modes=[0]).state


figure, axes = plt.subplots(1, 4, figsize=(16, 3.8), layout="constrained")
squeezing = {}
for rounds, ax in enumerate(axes, 1):
    state = bred(rounds)
    squeezing[rounds] = in_q, in_p = gkp.effective_squeezing(state)
    print(f"{rounds} rounds: {state.num_weights} terms, {in_q:.1f} dB in q, {in_p:.1f} dB in p")
    plot.wigner(state, 0, *[np.linspace(-11, 11, 500)] * 2, ax=ax).set_title(f"{2**rounds} cats")
figure.savefig("breeding.png")
