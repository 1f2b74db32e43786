"""ops.Pool on the exact engine."""

import math
import pickle

import numpy as np
import pytest
import strawberryfields as sf
from helpers import close, counts_follow, program, run, state
from strawberryfields import ops

from sf_bosonic import design, study
from sf_bosonic import ops as extra

METHODS = pytest.mark.parametrize("method", ["auto", "fock"])


@METHODS
def test_each_use_and_shot_draws_its_own_state(method):
    pool = extra.Pool([ops.Fock(2), ops.Vacuum(), state(1, (ops.Fock(1), 0))], [1, 2, 5])
    steps = (pool, 0), (pool, 1), (ops.MeasureFock(), (0, 1)), (pool, 0)
    result = run(2, *steps, shots=3000, seed=1, method=method)
    (first, last), (second,) = result.ancillae_samples[0], result.ancillae_samples[1]
    assert np.array_equal(result.samples.T, np.array([2, 0, 1])[[first, second]])
    chances = np.array([1, 2, 5]) / 8
    counts_follow(np.column_stack([first, second, last]), np.einsum("i,j,k", *[chances] * 3))
    close(result.state.mean_photon(0)[0], [2, 0, 1][last[0]])
    close(result.state.log_probability, np.log(chances[[first[0], second[0], last[0]]]).sum())


@METHODS
def test_a_finer_replay_keeps_the_state_that_was_drawn(method):
    """The selected outcome is so rare that the cut-off states are made again."""
    states = [extra.Qunaught(0.3), extra.Qunaught(0.35), ops.Coherent(1.0)]
    rest = (ops.BSgate(0.6, 0), (0, 1)), (ops.Kgate(0.1), 1), (ops.MeasureFock(select=14), 1)
    seen = set()
    for seed in range(4):
        result = run(2, (extra.Pool(states), 0), *rest, seed=seed, method=method)
        (index,) = result.ancillae_samples[0]
        alone = state(2, (states[index], 0), *rest)
        close(result.state.reduced_dm(0, cutoff=5), alone.reduced_dm(0, cutoff=5), 1e-7)
        close(result.state.log_probability, alone.log_probability - math.log(3), 1e-7)
        seen.add(index)
    assert len(seen) > 1


def test_indices_survive_when_the_dense_method_takes_over():
    sizes = [0.3, 0.8]
    layer = [(ops.Kgate(0.3), 0), (ops.BSgate(0.5, 0.2), (0, 1)), (ops.Vgate(0.01), 1)] * 3
    pool = extra.Pool([ops.Coherent(size) for size in sizes])
    for seed in range(3):
        result = run(2, (pool, 0), *layer, seed=seed)
        assert result.state._snapshot.is_dense
        assert result.ancillae_samples == run(2, (pool, 0), seed=seed).ancillae_samples
        alone = state(2, (ops.Coherent(sizes[result.ancillae_samples[0][0]]), 0), *layer)
        close(result.state.quad_expectation(0), alone.quad_expectation(0))


@METHODS
def test_a_selection_after_a_pool_warns_that_it_does_not_weigh_the_states(method):
    steps = (extra.Pool([ops.Coherent(0.1), ops.Coherent(1)]), 0), (ops.BSgate(), (0, 1))
    with pytest.warns(UserWarning, match="sampled without regard to it"):
        run(2, *steps, (ops.MeasureFock(select=1), 1), shots=5, method=method)


def test_free_and_measured_parameters_and_pickles():
    circuit = sf.Program(2)
    share = circuit.params("share")
    with circuit.context as q:
        ops.Fock(2) | q[0]
        ops.MeasureFock() | q[0]
        extra.Pool([ops.Coherent(q[0].par), ops.Coherent(3 * share)], [1 - share, share]) | q[1]
    for value, photons in ((0, 4), (1, 9)):
        for each in (circuit, pickle.loads(pickle.dumps(circuit))):
            result = sf.Engine("bosonic").run(each, args={"share": value})
            close(result.state.mean_photon(1)[0], photons)


def test_a_pool_keeps_its_own_copy_and_prints_briefly(capsys):
    ket = np.array([0, 1.0])
    circuit = program(1, (extra.Pool([ops.Ket(ket)] * 500), 0))
    ket[:] = 1, 0
    circuit.print()
    assert capsys.readouterr().out == "Pool(<500 states>, None) | (q[0])\n"
    close(sf.Engine("bosonic-fock").run(circuit).state.mean_photon(0)[0], 1)


def photons(result):
    return result.state.mean_photon(0)[0]


def test_a_study_averages_over_a_pool_and_knows_a_changed_one(tmp_path):
    def table(size):
        pool = extra.Pool([ops.Vacuum(), state(1, (ops.Coherent(size), 0))])
        options = {"trajectories": 200, "seed": 1, "workers": 1, "path": tmp_path / "study"}
        return study.run(program(1, (pool, 0)), {}, photons, **options)

    close(table(2).column("mean"), 2, 0.5)
    assert table(2) == table(2)
    with pytest.raises(ValueError, match="program"):
        table(2.001)


def test_a_design_refuses_a_pool():
    circuit = sf.Program(1)
    with circuit.context as q:
        extra.Pool([ops.Fock(1)]) | q[0]
        ops.Sgate(circuit.params("r")) | q[0]
    with pytest.raises(ValueError, match=r"Pool.*would make the objective random"):
        design.gradient(circuit, design.Fidelity([1, 0]), {"r": 0.1})


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        (lambda: ([],), ValueError, "the pool is empty"),
        (lambda: (ops.Fock(1),), TypeError, "must be a list of states"),
        (lambda: ([ops.Fock(1), ops.Sgate(1)],), TypeError, "state 1 .* must be a preparation"),
        (lambda: ([np.ones(1)],), TypeError, r"Ket\(amplitudes\)"),
        (lambda: ([extra.Pool([ops.Fock(1)])],), TypeError, "another pool"),
        (lambda: ([state(2)],), ValueError, "state 0 .* one mode, but has 2"),
        (lambda: ([ops.Ket(np.eye(2))],), ValueError, "one mode, but has 2"),
        (lambda: ([ops.Gaussian(np.eye(4))],), ValueError, "one mode, but has 2"),
        (lambda: ([ops.Fock(1)], [1, 1]), ValueError, "one entry for each of the 1 states"),
        (lambda: ([ops.Fock(1)] * 2, [2, -1]), ValueError, "must not be negative"),
        (lambda: ([ops.Fock(1)] * 2, [0, 0]), ValueError, "must not all be zero"),
        (lambda: ([ops.Fock(1)], [math.nan]), ValueError, "weights must be finite"),
    ],
)
def test_bad_pools(arguments, error, message):
    with pytest.raises(error, match=message):
        extra.Pool(*arguments())


def test_a_bad_state_and_another_hbar_are_named():
    with pytest.raises(ValueError, match=r"Fock\(-1\)"):
        run(1, (extra.Pool([ops.Fock(-1)]), 0))
    earlier = state(1)
    pool, sf.hbar = extra.Pool([earlier]), 1
    for attempt in (lambda: extra.Pool([earlier]), lambda: run(1, (pool, 0))):
        with pytest.raises(ValueError, match="state 0 of the pool was made with hbar = 2"):
            attempt()
