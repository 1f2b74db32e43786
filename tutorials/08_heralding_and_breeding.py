# %% [markdown]
# # Heralding and breeding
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
# A published GKP source (Tzitrin et al., arXiv:1910.03673) sends five squeezed states through a
# mesh and counts (1, 2, 3, 6) photons. The result has only 13 Fock amplitudes, and the backend
# keeps just those, so this takes milliseconds. With loss it is mixed, and costs little more.

# %%
# fmt: off
SQUEEZINGS = [-0.99870379, 0.08950466, 1.3409297, 1.37980661, 0.87379796]
THETAS = [0.77792805, 0.84364811, 0.6507219, 0.84002408, 0.81230391,
          1.17770365, 0.76888207, 0.63603393, 0.92221114, 0.5315766]
PHIS = [2.88946311, -0.70658951, -2.43655884, -2.84955291, 1.08905633,
        -0.43275093, 2.71126331, 1.76916773, 2.61943984, 2.43982937]
EVEN = [0.66132868, -0.342822, 0.25251925, -0.03676236, 0.37680926, 0.32331179, 0.365355]
# fmt: on
target = np.kron(EVEN, [1, 0])


def source(transmission):
    program = sf.Program(5)
    pairs = [(a, a + 1) for layer in range(5) for a in range(layer % 2, 4, 2)]
    with program.context as q:
        for mode, r in zip(q, SQUEEZINGS, strict=True):
            ops.Sgate(r) | mode
        for theta, phi, pair in zip(THETAS, PHIS, pairs, strict=True):
            ops.BSgate(theta, phi) | pair
        for mode in q:
            ops.LossChannel(transmission) | mode
        ops.MeasureFock(select=[1, 2, 3, 6]) | q[:4]
    return sf.Engine("bosonic").run(program, modes=[4]).state


figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
fidelities = {}
for transmission, ax in zip((1, 0.99, 0.95), axes, strict=True):
    state = source(transmission)
    fidelities[transmission] = state.fidelity(target)
    print(
        f"transmission {transmission}: fidelity {fidelities[transmission]:.8f}, "
        f"probability {np.exp(state.log_probability):.3e}"
    )
    plot.wigner(state, ax=ax).set_title(f"transmission {transmission}")
figure.savefig("gkp_source.png")

# %% [markdown]
# In photon catalysis a single photon meets the state on a beam splitter and is counted again. The
# backend takes the stages in turn, so the time grows in proportion to their number.


# %%
def catalysed(stages):
    program = sf.Program(2)
    with program.context as q:
        ops.Coherent(1.2) | q[0]
        for _ in range(stages):
            ops.Fock(1) | q[1]
            ops.BSgate(0.6, 0) | q
            ops.MeasureFock(select=1) | q[1]
            ops.LossChannel(0.99) | q[0]
    return sf.Engine("bosonic").run(program).state


for stages in (1, 4, 10):
    state = catalysed(stages)
    catalysis = np.exp(state.log_probability)
    print(f"{stages} stages: probability {catalysis:.6e}, {state.mean_photon(0)[0]:.2e} photons")

# %% [markdown]
# Breeding turns squeezed cats into a GKP state: mix two, find p = 0 on one, and repeat with two
# such results. Sixteen cats have $4^{16}$ terms, but nearly all coincide and are merged.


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
