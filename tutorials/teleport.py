"""A lossy GKP teleportation, written for Strawberry Fields alone: nothing here names sf-bosonic."""

import numpy as np
import strawberryfields as sf
from strawberryfields import ops

program = sf.Program(2)
with program.context as q:
    ops.GKP(epsilon=0.1) | q[0]
    ops.Squeezed(-1.7) | q[1]
    ops.CZgate(1) | q
    ops.LossChannel(0.99) | q[0]
    ops.LossChannel(0.99) | q[1]
    ops.MeasureP | q[0]
    ops.Xgate(-q[0].par) | q[1]  # |0> has arrived as |+>,
    ops.Pgate(1) | q[1]  # and the phase gate makes it |+i>.

engine = sf.Engine("bosonic", backend_options={"seed": 1})
result = engine.run(program)
grid, step = np.linspace(-25, 25, 1000, retstep=True)
wigner = result.state.wigner(1, grid, grid) * step**2
along_y = result.state.marginal(1, grid, phi=-np.pi / 4) * step
is_even = np.round(grid / np.sqrt(np.pi * sf.hbar / 2)) % 2 == 0

print(f"backend: {type(engine.backend).__module__}")
print(f"homodyne outcome: {result.samples[0, 0]:.4f}")
print(f"probability of reading |+i>: {along_y[is_even].sum():.3f}")
print(f"Wigner negativity: {-wigner[wigner < 0].sum():.3f}")
