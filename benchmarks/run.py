"""Time the workloads beside the built-in backend and any importable peers, and compare answers.

    python benchmarks/run.py [WORD ...]

With words, only the jobs whose names hold one are run. Each job has a process of its own.
"""

import os
import platform
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from peers import JOBS as PEERS
from scipy import stats
from workloads import COMPARED, OURS_ONLY

# The built-in backend's homodyne is a squeezed general-dyne, right to about 1e-6.
AGREEMENT = 1e-5
PEER_JOBS = ("wigner", "wigner, Pgate", "shots", "two-gkp", "cats", "herald")


def measure(simulator, name):
    environment = os.environ | {"SF_BOSONIC": "builtin" if simulator == "built-in" else "on"}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result.npz")
        command = [sys.executable, Path(__file__).with_name("measure.py"), simulator, name, output]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
            print(f"{simulator} failed on {name}: {cause}", file=sys.stderr)
        return dict(np.load(output)) if output.exists() else None


def compare(name, ours, theirs):
    """A description of how the answers differ, and whether they agree."""
    if not theirs.size:
        return "no answer", True
    if name.startswith("shots"):
        probability = stats.ks_2samp(ours, theirs).pvalue
        return f"KS p = {probability:.2f}", probability > 1e-3
    scale = np.abs(ours) if name.startswith("herald") else np.abs(ours).max()
    difference = (np.abs(ours - theirs) / scale).max()
    return f"{difference:.0e}", difference < AGREEMENT


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def cost(result):
    return (
        f"{1e3 * result['seconds']:,.{2 if result['seconds'] < 0.1 else 0}f}",
        f"{result['memory'] / 1e6:,.0f}",
    )


def main(words):
    peers = [peer for peer in PEERS if find_spec(peer)]
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    row("Job", "Simulator", "ms", "MB", "Time ratio", "Memory ratio", "Difference")
    row(*["---"] * 7)
    failures = []
    for name in COMPARED | OURS_ONLY:
        if words and not any(word in name for word in words):
            continue
        ours = measure("sf-bosonic", name)
        if ours is None:
            failures.append(name)
            continue
        row(name, "sf-bosonic", *cost(ours), "", "", "")
        for other in ["built-in"] * (name in COMPARED) + peers * (name in PEER_JOBS):
            theirs = measure(other, name)
            agrees = False
            if theirs is not None:
                difference, agrees = compare(name, ours["answer"], theirs["answer"])
                ratios = (
                    theirs[key] / max(ours[key], floor)
                    for key, floor in (("seconds", 0), ("memory", 1e6))
                )
                row("", other, *cost(theirs), *(f"{ratio:,.1f}" for ratio in ratios), difference)
            if other == "built-in" and not agrees:
                failures.append(name)
    return f"Failed, or disagreed with the built-in backend: {failures}" if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
