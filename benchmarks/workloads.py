"""The jobs that are timed: each builds a program, runs it, and returns its last numbers.

``repeat`` changes the parameters, so that no cache can answer. With ``check=True`` a job replaces
its random outcomes by fixed ones, so that two simulators' answers can be compared.
"""

import numpy as np
import strawberryfields as sf
from scipy.stats import unitary_group
from strawberryfields import ops

GRID = np.linspace(-10, 10, 400)
HERALD = (8, 8)
HERALD_UNITARY = unitary_group.rvs(3, random_state=7)


def epsilon(repeat):
    return 0.1 + 1e-4 * repeat


def run(program, **options):
    return sf.Engine("bosonic").run(program, **options)


def wigner(repeat, check=False, shear=0, logical=(0, 0), loss=1):
    program = sf.Program(1)
    with program.context as q:
        ops.GKP(list(logical), epsilon(repeat)) | q[0]
        if shear:
            ops.Pgate(shear) | q[0]
        if loss < 1:
            ops.LossChannel(loss) | q[0]
    return run(program).state.wigner(0, GRID, GRID)


def shots(repeat, check=False, state=None, loss=1):
    program = sf.Program(1)
    with program.context as q:
        (state or ops.GKP(epsilon=epsilon(repeat))) | q[0]
        if loss < 1:
            ops.LossChannel(loss) | q[0]
        ops.MeasureHomodyne(0.3 * repeat) | q[0]
    return run(program, shots=2000).samples.real.ravel()


def two_gkp(repeat, check=False, gate=None, logical=(0, 0), phi=np.pi / 2, loss=1):
    program = sf.Program(2)
    with program.context as q:
        ops.GKP(list(logical), epsilon(repeat)) | q[0]
        ops.GKP(epsilon=epsilon(repeat)) | q[1]
        (gate or ops.CZgate(1)) | q
        if loss < 1:
            ops.LossChannel(loss) | q[0]
            ops.LossChannel(loss) | q[1]
        ops.MeasureHomodyne(phi, select=0.2 if check else None) | q[0]
    return run(program).state.marginal(1, GRID)


def cat_angles(repeat):
    return 0.6 + 0.01 * repeat + 0.03 * np.arange(7)


def cats(repeat, check=False, phi=0.0, parity=0):
    program = sf.Program(8)
    with program.context as q:
        for mode in q:
            ops.Catstate(2 + 1e-3 * repeat, p=parity) | mode
        for first, theta in enumerate(cat_angles(repeat)):
            ops.BSgate(theta, phi) | (q[first], q[first + 1])
            ops.LossChannel(0.98) | q[first]
            ops.LossChannel(0.98) | q[first + 1]
    return run(program).state.marginal(7, GRID)


def herald_parts(repeat):
    return np.array([1.0, -0.9, 0.8]) + 1e-3 * repeat, HERALD_UNITARY


def herald(repeat, check=False):
    """The heralding probability and the heralded state's mean photon number."""
    squeezings, unitary = herald_parts(repeat)
    program = sf.Program(3)
    with program.context as q:
        for mode, r in zip(q, squeezings, strict=True):
            ops.Squeezed(r) | mode
        ops.Interferometer(unitary) | q
        for mode in q:
            ops.LossChannel(0.95) | mode
        ops.MeasureFock(select=HERALD) | (q[0], q[1])
    state = run(program).state
    return np.array([np.exp(state.log_probability), state.mean_photon(2)[0]])


def tiny(repeat, check=False):
    program = sf.Program(1)
    with program.context as q:
        ops.Dgate(0.5 + 1e-3 * repeat) | q[0]
    return run(program).state.means()


def wide(repeat, check=False, modes=100):
    program = sf.Program(modes)
    with program.context as q:
        for mode in q:
            ops.GKP(epsilon=epsilon(repeat)) | mode
        ops.Interferometer(unitary_group.rvs(modes, random_state=repeat)) | q
        for mode in q:
            ops.LossChannel(0.95) | mode
    return run(program).state.marginal(0, GRID)


def correction(repeat, check=False, rounds=10, piece="steane_correct"):
    from sf_bosonic import gkp

    noise = gkp.Noise(transmission=0.99, efficiency=0.99)
    program = sf.Program(1)
    with program.context as q:
        gkp.prepare(q[0], "0", epsilon(repeat), noise)
        for _ in range(rounds):
            getattr(gkp, piece)(q[0], epsilon(repeat), noise)
    state = sf.Engine("bosonic", backend_options={"seed": repeat}).run(program).state
    return np.array([gkp.pauli_probabilities(state)[0], state.error_estimate, state.num_weights])


def teleportation(repeat, check=False, batched=True):
    from sf_bosonic import gkp

    program = sf.Program(2)
    with program.context as q:
        gkp.prepare(q[0], "0", epsilon(repeat))
        gkp.cluster_teleport(q[0], q[1], 15, gkp.Noise(transmission=0.99))
        ops.MeasureP | q[1]
    if batched:
        return run(program, shots=500).samples
    return np.vstack([run(program).samples for _ in range(500)])


def _with(job, **settings):
    return lambda repeat, check=False: job(repeat, check, **settings)


MAGIC = (np.pi / 2, -np.pi / 4)
COMPARED = {
    "wigner": wigner,
    "wigner, Pgate": _with(wigner, shear=1),
    "wigner, nearby": _with(wigner, shear=0.7, logical=MAGIC, loss=0.9),
    "shots": shots,
    "shots, nearby": _with(shots, state=ops.GKP(list(MAGIC), 0.1), loss=0.9),
    "two-gkp": two_gkp,
    "two-gkp, BSgate": _with(two_gkp, gate=ops.BSgate()),
    "two-gkp, nearby": _with(two_gkp, gate=ops.BSgate(0.6, 0.4), logical=MAGIC, phi=0.3, loss=0.95),
    "cats": cats,
    "cats, nearby": _with(cats, phi=0.5, parity=1),
    "tiny": tiny,
}
OURS_ONLY = {
    "herald": herald,
    "shots, Fock(10)": _with(shots, state=ops.Fock(10)),
    "teleportation, batched": teleportation,
    "teleportation, looped": _with(teleportation, batched=False),
    "wide, 100 modes": wide,
    "wide, 1000 modes": _with(wide, modes=1000),
    "deep, 1 round": _with(correction, rounds=1),
    "deep, 1 teleported round": _with(correction, rounds=1, piece="knill_correct"),
    "deep, 10 rounds": correction,
    "deep, 50 rounds": _with(correction, rounds=50),
    "deep, 100 rounds": _with(correction, rounds=100),
}
