"""Rounds of GKP error correction: ``python benchmarks/correction.py [CHECKOUT] [PART ...]``.

The parts are rounds, sizes, accuracy, overlaps and loop; by default all run. ``CHECKOUT`` is a
folder that holds an earlier release. It runs in a second process, and the two take turns, so that a
busy machine slows both alike. The position grid is that of the tests.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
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
    """Seconds for each round, from building the program to its read-out; that; and peak MB."""
    started = time.perf_counter()
    answer = gkp.pauli_probabilities(corrected(name, epsilon, count).state, 0, "X")[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return (time.perf_counter() - started) / count, answer, megabytes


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


class Worker:
    """This script in another process, with the package of ``folder``."""

    def __init__(self, folder):
        self._process = subprocess.Popen(
            [sys.executable, __file__, "--serve"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": str(folder)},
        )

    def __call__(self, function, *arguments):
        print(json.dumps([function.__name__, *arguments]), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def close(self):
        self._process.communicate()


def serve():
    for name, *arguments in map(json.loads, sys.stdin):
        print(json.dumps(globals()[name](*arguments)), flush=True)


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


def rounds(earlier):
    heading("Round at ε = 0.1", "ms", "Grid's time over ours", "Earlier release's", "Difference")
    for name in ROUNDS:
        count = 8 if name.startswith("Steane") else 3
        time_rounds(name, 0.1, 2)
        seconds, answer, _ = np.median([time_rounds(name, 0.1, count) for _ in range(5)], axis=0)
        cells = ["", ""]
        if earlier:
            earlier(time_rounds, name, 0.2, 2)
            theirs, other, _ = earlier(time_rounds, name, 0.1, count)
            cells = f"{theirs / seconds:.0f}x", f"{abs(answer - other):.0e}"
        row(name, f"{1e3 * seconds:.1f}", f"{grid_round() / seconds:.1f}x", *cells)


def sizes(_):
    heading("Round", "ε", "Rounds", "ms for each", "Peak MB, with imports")
    for name in ("Steane", "Knill"):
        for epsilon, counts in (0.1, (20, 500)), (0.05, (20,)), (0.03, (20, 500)):
            worker = Worker(ROOT)
            for count in counts:
                seconds, _, megabytes = worker(time_rounds, name, epsilon, count)
                row(name, epsilon, count, f"{1e3 * seconds:.1f}", f"{megabytes:.0f}")
            worker.close()


def accuracy(_, size=1000):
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


def overlaps(_):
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


def loop(earlier):
    heading("Single runs, read by", "ms", "Earlier release's time over ours")
    for read_out in ("quad_expectation", "marginal", "MeasureX"):
        turns = [
            (time_loop(read_out, 200), earlier(time_loop, read_out, 50) if earlier else np.nan)
            for _ in range(9)
        ]
        ours, theirs = np.median(turns, axis=0)
        row(read_out, f"{1e3 * ours:.2f}", f"{theirs / ours:.1f}x" if earlier else "")


def main(words):
    parts = {part.__name__: part for part in (rounds, sizes, accuracy, overlaps, loop)}
    folders = [word for word in words if word not in parts]
    if len(folders) > 1 or not all(Path(folder, "sf_bosonic").is_dir() for folder in folders):
        sys.exit(f"expected one checkout of sf-bosonic and any of {list(parts)}, not {folders}")
    earlier = Worker(Path(folders[0]).resolve()) if folders else None
    for name in [word for word in words if word in parts] or parts:
        parts[name](earlier)
    if earlier:
        earlier.close()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["--serve"]:
        serve()
    else:
        main(sys.argv[1:])
