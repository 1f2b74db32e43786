"""Each kind of mistake that Strawberry Fields' own bosonic backend makes."""

import numpy as np
import pytest
import strawberryfields as sf
from helpers import close, program, run, state
from strawberryfields import ops


def test_photon_numbers_of_a_cat():
    ours = state(1, (ops.Catstate(1.5), 0))
    close([ours.fock_prob([n]) for n in range(3)], np.array([1, 0, 1.5**4 / 2]) / np.cosh(2.25))


def test_photon_numbers_on_two_modes():
    ours = state(2, (ops.Coherent(0.5, 0.3), 0), (ops.Squeezed(0.3), 1))
    close(ours.fock_prob([1, 0]), 0.25 * np.exp(-0.25) / np.cosh(0.3))


def test_trace_of_a_gkp_state():
    trace = np.trace(state(1, (ops.GKP(epsilon=0.125), 0)).reduced_dm(0, cutoff=60)).real
    assert 1 - 1e-5 < trace < 1


@pytest.mark.parametrize("n", [1, 8])
def test_mean_photon_number_of_a_number_state(n):
    close(state(1, (ops.Fock(n), 0)).mean_photon(0)[0], n)


def test_homodyne_shots_of_a_number_state():
    assert len(set(run(1, (ops.Fock(2), 0), (ops.MeasureX, 0), shots=10).samples.ravel())) == 10


def test_large_cats():
    close(state(1, (ops.Catstate(20), 0)).parity_expectation([0]), 1)
    close(state(1, (ops.Catstate(14), 0)).purity(), 1)


def test_shots_are_correlated():
    samples = run(
        2, (ops.S2gate(1.5), (0, 1)), (ops.MeasureX, 0), (ops.MeasureX, 1), shots=500
    ).samples
    close(np.corrcoef(samples.T)[0, 1], np.tanh(3), 0.002)


def test_heterodyne_post_selection():
    ours = state(2, (ops.S2gate(1), (0, 1)), (ops.MeasureHeterodyne(select=1), 0))
    close(ours.quad_expectation(1)[0], 2 * np.tanh(1))


def test_far_homodyne_post_selection():
    ours = state(2, (ops.S2gate(0.5), (0, 1)), (ops.MeasureHomodyne(0, select=60), 0))
    close(ours.quad_expectation(1), (60 * np.tanh(1), 1 / np.cosh(1)))


def test_ancilla_values_scale_with_the_root_of_hbar(hbar):
    step = (ops.MSgate(0.5, 0, 1, 1, False), 0)
    ours = run(1, step, seed=1).ancillae_samples[0][0]
    sf.hbar = 2
    close(ours, run(1, step, seed=1).ancillae_samples[0][0] * (hbar / 2) ** 0.5)


def test_reset_forgets_ancillas():
    engine, built = sf.Engine("bosonic"), program(1, (ops.MSgate(0.5, avg=False), 0))
    first = engine.run(built)
    engine.reset()
    assert len(engine.run(built).ancillae_samples[0]) == len(first.ancillae_samples[0]) == 1


def test_squeezers_are_not_merged_like_losses():
    built = program(1, (ops.MSgate(0.5), 0), (ops.MSgate(0.5), 0))
    for result in (
        sf.Engine("bosonic").run(built, compile_options={"optimize": True}),
        sf.Engine("bosonic").run(built.optimize()),
    ):
        close(result.state.quad_expectation(0)[1], np.exp(-2), 1e-8)


def test_a_cat_on_a_new_mode_and_numpy_mode_numbers():
    ours = state(1, lambda q: ops.Catstate(1) | ops.New(1)[0])
    close(ours.wigner(np.int64(1), [0], [0]), 1 / (2 * np.pi))


def test_clear_refusals():
    with pytest.raises(ValueError, match=r"GKP.*epsilon must be positive.*but is 0"):
        state(1, (ops.GKP(epsilon=0), 0))
    with pytest.raises(ValueError, match=r"Bosonic.*positive sum.*-1"):
        state(1, (ops.Bosonic([-1], [[0, 0]], [np.eye(2)]), 0))


def test_shape_of_time_domain_samples():
    built = sf.TDMProgram(N=2)
    with built.context([0.1, 0.2, 0.3]) as (p, q):
        ops.Sgate(0.5, 0) | q[1]
        ops.BSgate(p[0]) | (q[0], q[1])
        ops.MeasureHomodyne(0) | q[0]
    assert sf.Engine("bosonic").run(built, shots=2).samples.shape == (2, 1, 3)


def test_blackbird_modes_without_a_space():
    assert sf.io.loads("name a\nversion 1.0\nCZgate(1) | [0,1]\n") == program(
        2, (ops.CZgate(1), (0, 1))
    )


def test_gkp_through_blackbird():
    built = program(1, (ops.GKP([1.0, 0.0], 0.1), 0))
    assert sf.io.loads(sf.io.to_blackbird(built).serialize()) == built
