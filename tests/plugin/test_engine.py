import copy
import multiprocessing
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import strawberryfields as sf
import sympy
from helpers import ELSEWHERE, close, follows, program, python, run, state
from scipy import stats
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import gkp

X = np.linspace(-30, 30, 6001)
SAMPLER = (ops.GKP(epsilon=0.2), 0), (ops.MeasureX, 0)


def test_a_backend_instance_gets_the_same_engine():
    for make in (sf.Engine, sf.LocalEngine):
        engine = make(sf_bosonic.BosonicBackend())
        assert isinstance(engine, sf.engine.BosonicEngine)
        close(engine.run(program(1, (ops.Catstate(3), 0))).state.parity_expectation([0]), 1)
    assert type(copy.copy(sf.Engine("bosonic"))) is type(engine)


def test_each_run_starts_from_vacuum_and_warns_once():
    engine, shift = sf.Engine("bosonic"), program(1, (ops.Xgate(1), 0))
    engine.run(shift)
    with pytest.warns(UserWarning, match=r"eng\.reset\(\).*keep_state") as caught:
        means = [engine.run(shift).state.quad_expectation(0)[0] for _ in range(3)]
    assert len(caught) == 1
    close(means, 1)


@pytest.mark.filterwarnings("error")
def test_no_warning_where_both_readings_agree():
    engine = sf.Engine("bosonic")
    for _ in range(2):
        engine.run(program(1, (ops.Sgate(1), 0), (ops.MeasureX, 0)))
    for _ in range(2):
        engine.run(program(1, (ops.Catstate(1), 0)))
    engine.reset()
    close(engine.run(program(1, (ops.Xgate(1), 0))).state.quad_expectation(0), (1, 1))


def test_lists_and_keep_state_continue():
    first = program(2, (ops.Catstate(1), 1), (ops.MeasureHomodyne(0, select=0.7), 0))
    second = sf.Program(first)
    with second.context as q:
        ops.Xgate(q[0].par) | q[1]
    expected = state(2, (ops.Catstate(1), 1), (ops.Xgate(0.7), 1))
    assert sf.Engine("bosonic").run([first, second]).state == expected
    engine = sf.Engine("bosonic", backend_options={"keep_state": True})
    engine.run(first)
    with pytest.raises(ValueError, match="LossChannel"):
        engine.run(program(2, (ops.Xgate(5), 1), (ops.LossChannel(2), 0)))
    with pytest.raises(RuntimeError, match="Register mismatch"):
        engine.run(sf.Program(3))
    assert engine.run(second).state == expected


def test_seeds_repeat_a_run():
    def samples(**options):
        return run(1, *SAMPLER, shots=3, **options).samples.tolist()

    assert samples(seed=1) == samples(seed=1) != samples(seed=2)
    repeats = []
    for _ in range(2):
        np.random.seed(7)
        repeats.append([samples(), samples()])
    assert repeats[0] == repeats[1] and repeats[0][0] != repeats[0][1]


def test_reset_lets_random_numbers_run_on_unless_given_a_seed():
    engine, built = sf.Engine("bosonic", backend_options={"seed": 1}), program(1, *SAMPLER)
    first = engine.run(built).samples
    engine.reset()
    assert engine.run(built).samples != first
    engine.reset({"seed": 1})
    assert engine.run(built).samples == first


def test_unknown_options_are_accepted_and_near_misses_pointed_out():
    close(state(1, (ops.Fock(4), 0), cutoff_dim=2, hbar=7).mean_photon(0)[0], 4)
    with pytest.warns(UserWarning, match="Did you mean 'tolerance'"):
        state(1, tolerence=1e-3)


@pytest.mark.parametrize(
    "name, advice",
    [
        ("seed", r"backend_options=\{'seed': "),
        ("tolerance", r"backend_options=\{'tolerance': "),
        ("shift", r"args=\{'shift': "),
        ("shot", "takes shots, modes"),
        ("optimize", "compile_options"),
    ],
)
def test_a_run_option_that_nothing_reads_warns(name, advice):
    built = sf.Program(1)
    built.append(ops.Xgate(built.params("shift")), [0])
    for given, stored in (({name: 1}, {}), ({}, {name: 1})):
        built.run_options = stored
        with pytest.warns(UserWarning, match=f"run option '{name}' is ignored.*{advice}") as caught:
            result = sf.Engine("bosonic").run(built, args={"shift": 2}, **given)
        assert [each.filename for each in caught] == [__file__]
        close(result.state.quad_expectation(0)[0], 2)


@pytest.mark.filterwarnings("error")
def test_run_options_that_strawberry_fields_passes_do_not_warn():
    options = {"crop": False, "space_unroll": False, "eval": True, "session": None, "feed_dict": {}}
    sf.Engine("bosonic").run(program(1, *SAMPLER), shots=2, modes=[0], **options)


def test_run_options_and_registers():
    built = program(3, (ops.Coherent(1), 2), (ops.MeasureHomodyne(0, select=0.25), 0))
    result = sf.Engine("bosonic").run(built, modes=[2, 1], shots=2)
    close(result.state.displacement(), [1, 0])
    close(built.register[0].val, [0.25, 0.25])
    assert sf.Engine("bosonic").run(built, modes=[]).state is None


def test_the_backend_methods_that_scripts_call():
    backend = sf_bosonic.BosonicBackend()
    _, samples = backend.run_prog(program(2, (ops.Catstate(1), 0), (ops.MeasureX, 1)), shots=4)
    assert samples[1][0].shape == (4,)
    circuit = backend.circuit
    assert (circuit.weights.shape, circuit.means.shape, circuit.covs.shape) == (
        (4,),
        (4, 4),
        (4, 4, 4),
    )
    assert len(backend.prepare_fock(3, 0.05)[0]) == 4
    assert backend.add_mode() == [2]
    backend.del_mode(0)
    assert backend.get_modes() == [1, 2] and backend.is_vacuum()
    with pytest.raises(ValueError, match="mode 0 does not exist or has been deleted"):
        backend.rotation(1, 0)


def test_programs_do_not_share_outcomes():
    def build(value):
        def steps(q):
            ops.MeasureHomodyne(0, select=value) | q[0]
            ops.Xgate(sympy.Piecewise((sympy.cosh(q[0].par), q[0].par > 0), (0, True))) | q[1]

        return program(2, steps)

    for built, expected in zip([build(1.0), build(-1.0)], [np.cosh(1), 0], strict=True):
        close(sf.Engine("bosonic").run(built).state.quad_expectation(1)[0], expected)


def teleport(q):
    gkp.prepare(q[0], "1", 0.15)
    gkp.cluster_teleport(q[0], q[1], 12, gkp.Noise(transmission=0.97))
    ops.MeasureP | q[1]


def nonlinear(q):
    ops.Catstate(1.5) | q[0]
    ops.BSgate(0.7, 0.3) | (q[0], q[1])
    ops.MeasureX | q[0]
    ops.Rgate(q[0].par) | q[1]
    ops.MeasureX | q[1]


def selected_later(q):
    ops.Catstate(1.5) | q[0]
    ops.BSgate(0.7, 0.3) | (q[0], q[1])
    ops.MSgate(0.4, 0, 0.5, 0.9, False) | q[0]
    ops.MeasureHomodyne(1, select=0.3) | q[0]
    ops.MeasureX | q[1]


def counted(q):
    ops.S2gate(0.8) | (q[0], q[1])
    ops.MeasureThreshold() | q[0]
    ops.Sgate(q[0].par) | q[1]
    ops.MeasureX | q[1]


@pytest.mark.filterwarnings("ignore:.*put it before them")
@pytest.mark.parametrize("steps", [teleport, nonlinear, selected_later, counted])
def test_many_shots_are_distributed_like_single_runs(steps):
    together = run(2, steps, shots=600).samples
    apart = np.vstack([run(2, steps).samples for _ in range(250)])
    for weights in ([0, 1], [1, 1], [1, -1]):
        assert stats.ks_2samp(together @ weights, apart @ weights).pvalue > 1e-3


def test_feed_forward_uses_each_shots_own_outcome(hbar):
    def steps(q):
        ops.Catstate(2) | q[0]
        ops.MeasureX | q[0]
        ops.GKP(epsilon=0.2) | q[1]
        ops.Dgate(q[0].par ** 2, 0).H | q[1]
        ops.MeasureX | q[1]

    first, second = run(2, steps, shots=5000).samples.T
    follows(second + first**2 * (2 * hbar) ** 0.5, X, state(1, SAMPLER[0]).marginal(0, X))


@pytest.mark.parametrize(
    "herald", [ops.MeasureFock(select=2), sf_bosonic.ops.SubtractPhoton()], ids=["count", "map"]
)
def test_optimising_keeps_samples_after_their_herald(herald):
    steps = (ops.S2gate(1), (0, 1)), (ops.LossChannel(0.9), 0), (herald, 0), (ops.MeasureX, 1)
    built, expected = program(2, *steps), run(2, *steps, shots=5, seed=1).samples
    optimised = [built.compile(compiler="bosonic", optimize=True)]
    optimised += [] if isinstance(herald, ops.MeasureFock) else [built.optimize()]
    for each in optimised:
        engine = sf.Engine("bosonic", backend_options={"seed": 1})
        close(engine.run(each, shots=5, compile_options={"optimize": True}).samples, expected)


@pytest.mark.slow
def test_a_post_selection_after_samples_warns_and_is_checked_in_every_shot():
    steps = (ops.S2gate(1), (0, 1)), (ops.MeasureFock(), 0), (ops.MeasureFock(select=1), 1)
    for seed in range(4):
        warning = pytest.warns(UserWarning, match="put it before them")
        with warning, pytest.raises(sf_bosonic.ImpossibleOutcomeError):
            run(2, *steps, shots=8, seed=seed)


def test_continuing_from_one_of_many_shots_warns():
    engine, built = sf.Engine("bosonic", backend_options={"keep_state": True}), program(1, *SAMPLER)
    engine.run(built, shots=5)
    with pytest.warns(UserWarning, match="first shot"):
        engine.run(built)


def test_shots_after_a_herald():
    steps = (ops.S2gate(0.5), (0, 1)), (ops.MeasureFock(select=1), 0), (ops.MeasureX, 1)
    samples = run(2, *steps, shots=3000).samples
    assert (samples[:, 0] == 1).all()
    follows(samples[:, 1], X, X**2 * stats.norm.pdf(X))


def test_single_shot_squeezers_average_to_their_channel():
    def samples(average):
        steps = (ops.Catstate(1.5), 0), (ops.MSgate(0.6, 0, 0.7, 0.8, average), 0)
        return steps, run(1, *steps, (ops.MeasureP, 0), shots=4000)

    result = samples(False)[1]
    follows(result.samples, X, state(1, *samples(True)[0]).marginal(0, X, np.pi / 2))
    assert result.ancillae_samples[0][0].shape == (4000,)


@pytest.mark.slow
def test_engines_in_threads():
    built = sf.Program(1)
    with built.context as q:
        ops.GKP(epsilon=0.1) | q[0]
        ops.Pgate(built.params("s")) | q[0]
    sampler, grid = program(1, *SAMPLER), np.linspace(-9, 9, 300)

    def work(s):
        wigner = sf.Engine("bosonic").run(built, args={"s": s}).state.wigner(0, grid, grid)
        return wigner, sf.Engine("bosonic").run(sampler).samples.item()

    shears = np.linspace(0.5, 1.5, 16)
    with ThreadPoolExecutor(4) as pool:
        wigners, samples = zip(*pool.map(work, shears), strict=True)
    assert all(
        np.array_equal(wigner, work(s)[0]) for wigner, s in zip(wigners, shears, strict=True)
    )
    assert len(set(samples)) == 16


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.slow
def test_forked_children_have_their_own_streams_unless_seeded():
    code = """
import multiprocessing, numpy as np, strawberryfields as sf
def work(seed):
    if seed is not None:
        np.random.seed(seed)
    built = sf.Program(2)
    with built.context as q:
        sf.ops.GKP(epsilon=0.1) | q[0]
        sf.ops.Pgate(1) | q[0]
        sf.ops.MeasureX | q[1]
    result = sf.Engine("bosonic").run(built)
    result.state.wigner(0, np.linspace(-9, 9, 400), np.linspace(-9, 9, 400))
    return result.samples.item()
parent = work(3)
with multiprocessing.get_context("fork").Pool(2, maxtasksperchild=1) as pool:
    *unseeded, seeded = pool.map(work, [None] * 4 + [3], chunksize=1)
print(len(set(unseeded)), seeded == parent)
"""
    assert python(code) == "4 True"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_stops_a_long_run():
    code = """
import signal, strawberryfields as sf
from sf_bosonic import gkp
signal.signal(signal.SIGINT, signal.default_int_handler)
built = sf.Program(1)
with built.context as q:
    gkp.prepare(q[0])
    for _ in range(400):
        gkp.steane_correct(q[0], 0.1, gkp.Noise(0.99))
signal.signal(signal.SIGALRM, lambda *_: print("running", flush=True))
signal.alarm(3)
sf.Engine("bosonic").run(built)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ELSEWHERE, **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
