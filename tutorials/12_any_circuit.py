# %% [markdown]
# # Decoding any circuit
#
# A program with `codes.detector` and `codes.observable` in it can be decoded: its check matrix and
# its weights follow from the circuit. Here we decode a corrected gate, photonic lattices and Stim's
# codes. This needs the extra `codes`.
#
# By default the codes are small and the counts low. `--full` gives the figures in the manual, and
# resumes from `any_circuit.jsonl` if it is interrupted.
#
# First a CX gate at 12 dB, followed by Knill's correction of both qubits. Each input is half of an
# ideal Bell pair, so four observables show any Pauli error. Noh, Chamberland and Brandão
# (arXiv:2103.06994) find that 0.87% of gates fail if each outcome is binned alone, and 0.36% if
# the correlation that the gate leaves between the two shifts is used.

# %%
import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import stim
import strawberryfields as sf
from ldpc import mod2

from sf_bosonic import codes, gkp, ops

FULL = "--full" in sys.argv
options = {"seed": 1, "path": "any_circuit.jsonl" if FULL else None, "max_errors": 10**6}


def corrected_cx(db):
    program, epsilon = sf.Program(4), gkp.db_to_epsilon(db)
    with program.context as (control, target, first, second):
        for qubit, reference in ((control, first), (target, second)):
            gkp.prepare(qubit, "+", 1e-6)
            gkp.prepare(reference, "0", 1e-6)
            gkp.cx(qubit, reference)
            ops.RandomDisplacement(epsilon * sf.hbar / 2) | qubit  # From its last correction.
        gkp.cx(control, target)
        gkp.knill_correct(control, epsilon)
        gkp.knill_correct(target, epsilon)
        gkp.cx(first, second)  # The same gate on the references restores the pairs.
        for qubit, reference in ((control, first), (target, second)):
            gkp.cx(qubit, reference)
            sf.ops.MeasureP | qubit
            sf.ops.MeasureX | reference
            codes.observable(qubit.par)
            codes.observable(reference.par)
    return program


shots = 2_000_000 if FULL else 50_000
gate = codes.sweep(
    corrected_cx, {"db": 12}, decoders=["binary", "joint"], max_shots=shots, **options
)
print(gate)

# %% [markdown]
# Now thresholds. The published ones are for the usual model, in which a finite-energy state is an
# ideal one with a random shift: 9.9 dB for the surface code with a correction after every gate
# (the same paper), 10.5 dB for the RHG lattice from CZ gates (Bourassa et al., arXiv:2010.02905),
# and 10.1 dB for the one from beam splitters (Tzitrin et al., arXiv:2104.03241).
#
# Each is then repeated with true loss: 0.2% at every source and beam splitter, and 1% in each
# detector. Loss also pulls the outer peaks off their bins, which the usual model leaves out. The
# full run warns of the sampler's error estimate at the noisiest of those points.
#
# The last two curves use Steane's cheaper correction once a round: q before the Z checks, and p
# before the X checks. Without `--full`, only a small RHG lattice is run.

# %%
LOSS = gkp.Noise(transmission=0.998, efficiency=0.99)


def surface(distance, db, noise):
    epsilon = gkp.db_to_epsilon(db)
    return codes.surface(distance, epsilon=epsilon, noise=noise, correction="every-gate")


def from_cz(distance, db, noise):
    return codes.rhg(distance, gkp.db_to_epsilon(db), noise)


def macronodes(distance, db, noise):
    return codes.rhg(distance, gkp.db_to_epsilon(db), noise, macronodes=True)


def steane(distance, db, noise, basis):
    epsilon = gkp.db_to_epsilon(db)
    return codes.surface(
        distance, None, epsilon, noise, correction="steane-alternating", basis=basis
    )


# The code, its decoder, its noise, the distances, the middle of the grid in dB, and the shots.
CURVES = {
    "surface": (surface, "joint", None, [3, 5, 7], 9.8, 12_000),
    "CZ lattice": (from_cz, "analog", None, [5, 7], 10.5, 5000),
    "macronodes": (macronodes, "analog", None, [4, 6], 10.1, 5000),
    "surface, loss": (surface, "joint", LOSS, [3, 5, 7], 10.7, 4000),
    "CZ lattice, loss": (from_cz, "analog", LOSS, [5, 7], 11.4, 3000),
    "macronodes, loss": (macronodes, "analog", LOSS, [4, 6], 10.9, 2000),
    "alternating Steane, Z": (partial(steane, basis="Z"), "analog", None, [3, 5, 7], 11.2, 8000),
    "alternating Steane, X": (partial(steane, basis="X"), "analog", None, [3, 5, 7], 11.2, 8000),
}
STEPS = [-0.3, -0.1, 0.1, 0.3]
if not FULL:
    CURVES, STEPS = {"CZ lattice": (from_cz, "analog", None, [2, 3], 10.5, 1000)}, [-1, 1.5]

figure, lattices = plt.figure(figsize=(13, 11) if FULL else None, layout="constrained"), {}
for place, (name, (code, decoder, noise, distances, middle, shots)) in enumerate(CURVES.items(), 1):
    rates = lattices[name] = codes.sweep(
        partial(code, noise=noise),
        {"distance": distances, "db": [round(middle + step, 2) for step in STEPS]},
        decoders=decoder,
        envelope=noise is not None,
        max_shots=shots,
        **options,
    )
    print(f"\n{name}\n{rates}")
    ax = figure.add_subplot(3, 3, place) if FULL else figure.add_subplot()
    codes.plot(rates, "db", ax=ax).set_title(name)
    if FULL:
        print("threshold: {:.2f} dB ({:.2f} to {:.2f})".format(*codes.threshold(rates, "db")))
figure.savefig("any_circuit.png")

# %% [markdown]
# `codes.from_stim` puts a Stim circuit on GKP qubits. Here are two of Stim's own, and a bivariate
# bicycle code with 12 logical qubits in 72. In the last two a fault can flip more than two
# detectors, so BP-OSD takes the place of matching.


# %%
def bicycle(rounds, side=6):
    """A memory in the Z basis, with the polynomials x^3 + y + y^2 and y^3 + x + x^2."""
    one = np.eye(side, dtype=np.uint8)
    x = [np.kron(np.roll(one, power, 1), one) for power in range(4)]
    y = [np.kron(one, np.roll(one, power, 1)) for power in range(4)]
    a, b = x[3] ^ y[1] ^ y[2], y[3] ^ x[1] ^ x[2]
    checks = {"X": np.hstack([a, b]), "Z": np.hstack([b.T, a.T])}
    circuit, count = stim.Circuit(), side**2

    def records(places, back):
        return [stim.target_rec(int(place) - back) for place in places]

    for done in range(rounds):
        for axis, matrix in checks.items():
            for row in matrix:
                paulis = [stim.target_pauli(int(qubit), axis) for qubit in row.nonzero()[0]]
                circuit.append("MPP", stim.target_combined_paulis(paulis))
        for check in range(count):
            earlier = records([check], 3 * count) if done else []
            circuit.append("DETECTOR", records([check], count) + earlier)
    circuit.append("M", range(2 * count))
    for check, row in enumerate(checks["Z"]):
        data = records(row.nonzero()[0], 2 * count)
        circuit.append("DETECTOR", data + records([check], 3 * count))
    # These span the logical Z operators, along with the Z checks.
    for number, row in enumerate(mod2.nullspace(checks["X"]).toarray()):
        circuit.append("OBSERVABLE_INCLUDE", records(row.nonzero()[0], 2 * count), number)
    return circuit


size, rounds = (5, 5) if FULL else (3, 1)
CIRCUITS = {
    "surface": stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=size, rounds=rounds
    ),
    "colour": stim.Circuit.generated("color_code:memory_xyz", distance=size, rounds=2),
    "bicycle": bicycle(2) if FULL else bicycle(1, side=3),
}
from_stim = codes.sweep(
    lambda name, db: codes.from_stim(CIRCUITS[name], gkp.db_to_epsilon(db)),
    {"name": list(CIRCUITS), "db": 10.5},
    decoders=["binary", "analog", "joint"],
    envelope=False,
    max_shots=1000 if FULL else 600,
    **options,
)
print(f"\n{from_stim}")
