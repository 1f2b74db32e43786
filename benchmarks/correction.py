"""Rounds of GKP error correction: ``python benchmarks/correction.py [PART ...]``.

The parts are rounds, sizes, accuracy, overlaps and loop; by default all run. The position grid is
that of the tests.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from sf_bosonic import MemoryLimitError, gkp
from sf_bosonic.ops import Qunaught

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "tests/support"))
import references as ref  # noqa: E402

NOISE = gkp.Noise(0.995, 0.98)
POINTS = np.linspace(-8, 8, 200)


def steane_by_hand(q, epsilon, select):
    for name, modes, phi, shift in (
        ("+", (q[0], q[1]), 0, lambda x: ops.Xgate(-x)),
        ("0", (q[1], q[0]), np.pi / 2, ops.Zgate),
    ):
        gkp.state(name, epsilon) | q[1]
        ops.LossChannel(0.99) | q[1]
        ops.CXgate(1) | modes
        ops.LossChannel(0.99) | q[0]
        ops.LossChannel(0.975) | q[1]
        ops.MeasureHomodyne(phi, select=select) | q[1]
        shift(gkp.bin_remainder(q[1].par)) | q[0]


def knill_by_hand(q, epsilon, select):
    ops.BSgate(np.pi / 2, 0) | (q[0], q[1])
    for mode in q[2], q[0]:
        Qunaught(epsilon) | mode
        ops.LossChannel(0.99) | mode
    ops.BSgate() | (q[2], q[0])
    ops.BSgate() | (q[1], q[2])
    for mode, phi, axis in (q[1], 0, "X"), (q[2], np.pi / 2, "Z"):
        ops.LossChannel(0.975) | mode
        ops.MeasureHomodyne(phi, select=select) | mode
        gkp.pauli(q[0], axis, when=gkp.bin_parity(2**0.5 * mode.par))


def after_phase_gate(correct):
    return lambda q, epsilon: (gkp.phase(q[0]), correct(q[0], epsilon, NOISE))


ROUNDS = {
    "Steane": lambda q, epsilon: gkp.steane_correct(q[0], epsilon, NOISE),
    "Knill": lambda q, epsilon: gkp.knill_correct(q[0], epsilon, NOISE),
    "Steane by hand, sampled": lambda q, epsilon: steane_by_hand(q, epsilon, None),
    "Steane by hand, selected": lambda q, epsilon: steane_by_hand(q, epsilon, 0.3),
    "Knill by hand, sampled": lambda q, epsilon: knill_by_hand(q, epsilon, None),
    "Knill by hand, selected": lambda q, epsilon: knill_by_hand(q, epsilon, 0.3),
    "Steane after a phase gate": after_phase_gate(gkp.steane_correct),
    "Knill after a phase gate": after_phase_gate(gkp.knill_correct),
}


def corrected(name, epsilon, count, seed=1):
    program = sf.Program(3 if "hand" in name else 1)
    with program.context as q:
        gkp.prepare(q[0], "magic", epsilon, NOISE)
        for _ in range(count):
            ROUNDS[name](q, epsilon)
    return sf.Engine("bosonic", backend_options={"seed": seed}).run(program)


def time_rounds(name, epsilon, count):
    """Seconds for each round, from building the program to its read-out, and peak MB."""
    started = time.perf_counter()
    gkp.pauli_probabilities(corrected(name, epsilon, count).state, 0, "X")
    seconds = (time.perf_counter() - started) / count
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def time_loop(read_out, count):
    """Seconds for each teleportation, with a new program and engine each time."""
    started = time.perf_counter()
    for _ in range(count):
        program = sf.Program(3)
        with program.context as q:
            ops.GKP(epsilon=0.1) | q[0]
            ops.S2gate(1.5) | (q[1], q[2])
            ops.BSgate() | (q[0], q[1])
            ops.MeasureX | q[0]
            ops.MeasureP | q[1]
            ops.Xgate(2**0.5 * q[0].par) | q[2]
            ops.Zgate(2**0.5 * q[1].par) | q[2]
            if read_out == "MeasureX":
                ops.MeasureX | q[2]
        state = sf.Engine("bosonic").run(program).state
        if read_out == "quad_expectation":
            state.quad_expectation(2)
        elif read_out == "marginal":
            state.marginal(2, POINTS)
    return (time.perf_counter() - started) / count


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def grid_round(count=20, size=288):
    """Seconds for two ancillas and two losses on a density matrix, which is right to about 1e-5."""
    mode, ancilla = (ref.grid_gkp(ket, 0.1, 0.99, size) for ket in ([1, 1j**0.5], [1, 1]))
    started = time.perf_counter()
    for _ in range(2 * count):
        mode.copy_position(ancilla, 0.3)
        mode.lose(0.99)
        mode.quarter_turn()
        mode.kick(-0.3)
    return (time.perf_counter() - started) / count


def rounds():
    heading("Round at ε = 0.1", "ms", "Grid's time over ours")
    for name in ROUNDS:
        count = 8 if name.startswith("Steane") else 3
        time_rounds(name, 0.1, 2)
        seconds = np.median([time_rounds(name, 0.1, count)[0] for _ in range(5)])
        row(name, f"{1e3 * seconds:.1f}", f"{grid_round() / seconds:.1f}x")


def sizes():
    heading("Round", "ε", "Rounds", "ms for each", "Peak MB, with imports")
    for name in ("Steane", "Knill"):
        for epsilon, counts in (0.1, (20, 500)), (0.05, (20,)), (0.03, (20, 500)):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # For its own peak.
                for count in counts:
                    seconds, megabytes = fresh.submit(time_rounds, name, epsilon, count).result()
                    row(name, epsilon, count, f"{1e3 * seconds:.1f}", f"{megabytes:.0f}")


def accuracy(size=1000):
    heading("Steane rounds at ε = 0.1", "Distance from the grid", "error_estimate")
    result = corrected("Steane", 0.1, 50)
    mode = ref.grid_gkp([1, 1j**0.5], 0.1, NOISE.transmission, size)
    ancilla = ref.grid_gkp([1, 1], 0.1, NOISE.transmission**2, size)
    for outcomes in result.samples.reshape(-1, 2):
        ref.steane_on_grid(mode, ancilla, outcomes, NOISE.transmission, NOISE.efficiency)
    row(50, f"{ref.grid_distance(result.state, mode):.1e}", f"{result.state.error_estimate:.1e}")


def entangled(noise, then=lambda q: None, name="+"):
    program = sf.Program(2)
    with program.context as q:
        for mode in q:
            gkp.prepare(mode, name, 0.1, noise)
        gkp.cz(*q, noise)
        then(q)
    return sf.Engine("bosonic").run(program).state


def overlaps():
    def refused(correct):
        try:
            entangled(NOISE, lambda q: [correct(mode, 0.1, NOISE) for mode in q]).purity()
        except MemoryLimitError:
            return "refused"

    heading("Two modes at ε = 0.1 after a noisy CZ", "s", "Value")
    for name, job in {
        "purity": lambda: entangled(NOISE).purity(),
        "fidelity": lambda: entangled(NOISE).fidelity(entangled(None)),
        "purity of magic states, with q and p mixed": lambda: entangled(
            NOISE, lambda q: ops.BSgate(0.3, 0.7) | q, "magic"
        ).purity(),
        "a Steane round on each": lambda: refused(gkp.steane_correct),
        "a Knill round on each": lambda: refused(gkp.knill_correct),
    }.items():
        started, value = time.perf_counter(), job()
        row(name, f"{time.perf_counter() - started:.2f}", value)


def loop():
    heading("Single runs, read by", "ms")
    for read_out in ("quad_expectation", "marginal", "MeasureX"):
        row(read_out, f"{1e3 * np.median([time_loop(read_out, 200) for _ in range(9)]):.2f}")


def main(words):
    # A new process inherits its parent's peak of memory, so the sizes come first.
    parts = {part.__name__: part for part in (sizes, rounds, accuracy, overlaps, loop)}
    if not set(words) <= set(parts):
        sys.exit(f"expected any of {list(parts)}, not {words}")
    for name in words or parts:
        parts[name]()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
