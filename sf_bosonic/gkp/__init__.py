"""Tools for square-lattice GKP qubits: named states, read-outs, circuit pieces and sampling.

>>> import strawberryfields as sf
>>> program = sf.Program(1)
>>> with program.context as q:
...     prepare(q[0], "+", epsilon=0.1)
...     phase(q[0])
>>> state = sf.Engine("bosonic").run(program).state
>>> round(pauli_probabilities(state, 0, "Y")[0], 3)
1.0
"""

from ..core import _publish
from ._gadgets import (
    amplify,
    cluster_teleport,
    cx,
    cz,
    hadamard,
    knill_correct,
    pauli,
    phase,
    prepare,
    steane_correct,
    t_gate,
)
from ._optics import Noise, squeeze
from ._readout import (
    effective_squeezing,
    joint_probabilities,
    logical_density_matrix,
    logical_fidelity,
    pauli_probabilities,
    stabilisers,
)
from ._sampling import Samples, sample  # noqa: F401
from ._values import (
    STATES,
    bin_index,
    bin_parity,
    bin_remainder,
    db_to_epsilon,
    db_to_r,
    epsilon_to_db,
    r_to_db,
    state,
)

__all__ = [
    "STATES",
    "Noise",
    "amplify",
    "bin_index",
    "bin_parity",
    "bin_remainder",
    "cluster_teleport",
    "cx",
    "cz",
    "db_to_epsilon",
    "db_to_r",
    "effective_squeezing",
    "epsilon_to_db",
    "hadamard",
    "joint_probabilities",
    "knill_correct",
    "logical_density_matrix",
    "logical_fidelity",
    "pauli",
    "pauli_probabilities",
    "phase",
    "prepare",
    "r_to_db",
    "sample",
    "squeeze",
    "stabilisers",
    "state",
    "steane_correct",
    "t_gate",
]
_publish(__name__)
