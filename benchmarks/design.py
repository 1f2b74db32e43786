"""Gradients and searches: ``python benchmarks/design.py [gradients] [source] [qunaught]``.

The last is the example of lcg_plus, whose own optimiser runs beside ours if it is importable.
"""

import argparse
import importlib.util
import time
import warnings

import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from sf_bosonic import design

TURNS = 15
# The target for counts (4, 4) in Tzitrin et al., arXiv:1910.03673, and the squeezing allowed there.
TARGET = np.kron([0.62923294, -0.33187078, 0.40391301, 0.15870795, 0.55280535], [1, 0])
DB_12, DB_15 = 1.38155106, 15 * np.log(10) / 20


def mesh(counts, squeezing, angles=(0, np.pi / 2), phases=True, transmission=1, layers=None):
    """Squeezers, layers of beam splitters and counters on all but the last mode; and its bounds."""
    modes, bounds = len(counts) + 1, {}
    program = sf.Program(modes)

    def free(name, ends):
        bounds[name] = ends
        return program.params(name)

    with program.context as q:
        for mode in range(modes):
            ops.Sgate(free(f"r{mode}", (-squeezing, squeezing))) | q[mode]
        for layer in range(layers or modes):
            for a in range(layer % 2, modes - 1, 2):
                theta = free(f"theta{layer}_{a}", angles)
                phi = free(f"phi{layer}_{a}", (-2 * np.pi, 2 * np.pi)) if phases else 0
                ops.BSgate(theta, phi) | (q[a], q[a + 1])
        for mode in range(modes if transmission < 1 else 0):
            ops.LossChannel(transmission) | q[mode]
        ops.MeasureFock(select=counts) | q[:-1]
    return program, bounds


def timed(job, *arguments, **options):
    started = time.perf_counter()
    result = job(*arguments, **options)
    return time.perf_counter() - started, result


def plain_run(program, objective, values):
    return objective(sf.Engine("bosonic").run(program, args=values).state)


def gradients(_):
    print("A four-mode mesh with 10% loss and counts (3, 3, 3). A run includes the objective.")
    rng = np.random.default_rng(0)
    objectives = design.Fidelity(TARGET, 3), design.EffectiveSqueezing(3), design.Probability()
    for objective in objectives:
        for layers in (4, 8, 20, 40):
            program, bounds = mesh([3, 3, 3], 1, transmission=0.9, layers=layers)
            values = {name: rng.uniform(*ends) for name, ends in bounds.items()}
            jobs = plain_run, design.gradient
            turns = [
                [timed(job, program, objective, values)[0] for job in jobs] for _ in range(TURNS)
            ]
            run, gradient = 1e3 * np.median(turns, axis=0)
            print(
                f"{objective!r:32} {len(values):3} parameters: run {run:5.1f} ms, gradient "
                f"{gradient:5.1f} ms, {gradient / run:.1f} runs"
            )


def searches(program, objective, bounds, goal, seeds, **options):
    design.maximize(program, objective, bounds, 1, seed=0)  # Loads the kernels.
    found = []
    for seed in range(seeds):
        seconds, best = timed(design.maximize, program, objective, bounds, seed=seed, **options)
        evaluations = sum(start.evaluations for start in best.starts)
        print(f"seed {seed}: {best.value:.7f} in {seconds:.1f} s and {evaluations} gradients")
        found.append((seconds, best))
    print(f"{sum(best.value >= goal for _, best in found)} of {seeds} reach {goal}")
    return found


def source(seeds):
    print("The fidelity of the (4, 4) source; 0.99860062 is published.")
    program, bounds = mesh([4, 4], DB_12)
    searches(program, design.Fidelity(TARGET, 2), bounds, 0.9986, seeds, progress=False)


def their_decibels(point):
    """The figure that their notebook reports, by their code."""
    from lcg_plus.cost_functions import state_prep_GBS
    from lcg_plus.effective_sqz import effective_sqz

    state = state_prep_GBS(np.array(point), 4, [3, 3, 3], inf=1e-4, fast=True)
    state.reduce_pure(9)
    return -10 * np.log10(np.mean([effective_sqz(state, axis) ** 2 for axis in ("sx", "sp")]))


def their_search():
    from lcg_plus.cost_functions import symm_effective_squeezing_gradients as cost
    from lcg_plus.optimizer import GBS_optimizer

    search = GBS_optimizer(4, [3, 3, 3], "Clements", costf=cost, gradients=True)
    np.random.seed(128)
    search.set_initial_guess()
    search.run_global_optimisation(niter=30, disp=False)
    return search.result


def qunaught(seeds):
    print("A qunaught state from counts (3, 3, 3), in dB; their notebook has 7.757.")
    program, bounds = mesh([3, 3, 3], DB_15, (0.1, np.pi / 2 - 0.1), phases=False)
    objective = design.EffectiveSqueezing(3, levels=1)
    found = searches(program, objective, bounds, 7.75, seeds, progress=False)
    if importlib.util.find_spec("lcg_plus"):
        warnings.simplefilter("ignore")
        point = list(found[0][1].values.values())
        print(f"lcg_plus at the optimum of seed 0: {their_decibels(point):.4f}")
        seconds, result = timed(their_search)
        ratio = seconds / np.median([own for own, _ in found])
        print(
            f"lcg_plus: {their_decibels(result.x):.4f} in {seconds:.1f} s and {result.nfev} "
            f"gradients, {ratio:.1f} times our median"
        )


def main():
    parts = {part.__name__: part for part in (gradients, source, qunaught)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; by default all")
    parser.add_argument("--seeds", type=int, default=5, help="searches for each design")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.seeds)


if __name__ == "__main__":
    main()
