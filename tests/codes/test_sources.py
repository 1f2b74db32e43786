"""source= on the pieces and the codes, and decoders that know the source."""

import math
import pickle

import numpy as np
import pytest
import stim
import strawberryfields as sf
from helpers import close, program, state
from real_states import bred, cut_qunaught
from strawberryfields import ops

from sf_bosonic import codes, gkp
from sf_bosonic import ops as extra

pytestmark = pytest.mark.filterwarnings("ignore::sf_bosonic.PrecisionWarning")
NOISE = gkp.Noise(0.998, 0.99)


def rate(circuit, shots=3000, **options):
    return codes.decode(circuit, gkp.sample(circuit, shots, 1), **options).mean()


@pytest.mark.parametrize(
    "source",
    [
        lambda: extra.Qunaught(0.04),
        lambda: gkp.state("1", 0.04),
        lambda: gkp.state("-", 0.04),
        lambda: extra.Comb(12, math.sqrt(2 * math.pi * sf.hbar), 1.6),
    ],
)
def test_every_named_state_is_made_from_any_source(source, hbar):
    for name in gkp.STATES.keys() - {"magic"}:
        made = state(1, lambda q, name=name: gkp.prepare(q[0], name, source=source()))
        assert gkp.logical_fidelity(made, name, 0) > 0.97


@pytest.mark.parametrize("correct", [gkp.knill_correct, gkp.steane_correct])
def test_corrections_use_only_the_source(correct):
    pool = extra.Pool([extra.Qunaught(0.02), extra.Qunaught(0.03)])

    def rounds(q):
        gkp.prepare(q[0], "-i", 0.02)
        for _ in range(3):
            correct(q[0], 5.0, gkp.Noise(squeezing_db=40), source=pool)
        ops.MeasureHomodyne(-math.pi / 4) | q[0]

    result = gkp.sample(program(1, rounds), 2000, 1)
    assert gkp.bin_parity(math.sqrt(2) * result.samples_dict[0][0]).mean() > 0.95
    assert sum(map(len, result.ancillae_samples.values())) == 6


CODES = {
    "repetition": lambda **made: codes.repetition(3, 2, noise=NOISE, sigma=0.3, **made),
    "surface": lambda **made: codes.surface(3, 1, noise=NOISE, correction="steane", **made),
    "lattice": lambda **made: codes.rhg(2, noise=NOISE, **made),
    "macronodes": lambda **made: codes.rhg(2, noise=NOISE, macronodes=True, **made),
    "Stim": lambda **made: codes.from_stim(
        stim.Circuit.generated("color_code:memory_xyz", distance=3, rounds=2), **made
    ),
}


@pytest.mark.parametrize("name", CODES)
def test_a_pool_of_one_ideal_state_decodes_as_that_state_does(name):
    """The two share neither the way that they are drawn nor the way that they are weighed."""
    ideal = extra.Qunaught(0.09)
    circuits = [CODES[name](source=source) for source in (ideal, extra.Pool([ideal]))]
    results = [gkp.sample(circuit, 2500, 1) for circuit in circuits]
    for analog in (False, True):
        alone, pooled = (
            codes.decode(*pair, analog).sum() for pair in zip(circuits, results, strict=True)
        )
        assert alone > 20 and abs(alone - pooled) < 4 * math.sqrt(alone + pooled)


def one_value(source):
    """Its bit is the error itself, since no detector helps."""

    def build(q):
        gkp.prepare(q[0], "0", source=source)
        gkp.prepare(q[1], "0", source=source)
        gkp.cx(q[0], q[1])
        extra.RandomDisplacement(0.05) | q[1]
        ops.MeasureX | q[1]
        codes.observable(q[1].par)

    return program(2, build)


@pytest.mark.parametrize("analog", [True, False])
def test_priors_are_the_true_chances_of_an_error(analog):
    """Among the shots that are given some chance, that share does fail."""
    dephased = state(1, (extra.Qunaught(0.1), 0), (extra.Dephasing(0.02), 0))
    shifted = state(1, (extra.Qunaught(0.1), 0), (ops.Xgate(1.1), 0))
    circuit = one_value(extra.Pool([dephased, shifted, ops.Ket(cut_qunaught(12)), bred(1)]))
    arrays = codes.problem(circuit, gkp.sample(circuit, 100_000, 1), analog)
    priors, errors = arrays.priors[:, 0], arrays.observables[:, 0]
    assert priors.min() < 0.05 and priors.max() > 0.7
    for part in np.array_split(np.argsort(priors), 20):
        spread = math.sqrt((priors[part] * (1 - priors[part])).sum())
        assert abs(errors[part].sum() - priors[part].sum()) < 4 * spread + 1


@pytest.mark.parametrize("basis", "ZX")
def test_a_source_may_lie_anywhere_in_its_cell(basis):
    cell = math.sqrt(2 * math.pi * sf.hbar)
    for q, p in ((0.5, 0.5), (0.3, -0.4)):
        moves = (ops.Xgate(q * cell), 0), (ops.Zgate(p * cell), 0)
        source = state(1, (extra.Qunaught(0.03), 0), *moves)
        assert rate(codes.surface(2, 2, basis=basis, source=source), 300) < 0.02


@pytest.mark.parametrize("r, name, cure", [(0.1, "qunaught", -0.1), (0.25, r"\+", 0.095)])
def test_a_wrong_spacing_is_pointed_out(r, name, cure):
    source = state(1, (extra.Qunaught(0.06), 0), (ops.Sgate(r), 0))
    with pytest.warns(UserWarning, match=rf'taken for a "{name}" state.*Sgate\({cure:.3f}\)'):
        codes.repetition(2, 0, source=source)


def test_a_pool_lies_on_the_lattice_of_its_likely_states():
    pool = extra.Pool([extra.Qunaught(0.05), gkp.state("+", 0.04)], [999, 1])
    assert rate(codes.rhg(2, source=pool), 500) < 0.02


def test_a_source_follows_hbar_and_may_have_free_parameters():
    comb = extra.Comb(9, math.sqrt(4 * math.pi), 1.6)
    for sf.hbar in (2, 1):
        made = state(1, lambda q: gkp.prepare(q[0], "0", source=comb))
        assert gkp.logical_fidelity(made, "0", 0) > 0.97
    circuit = sf.Program(1)
    db = circuit.params("db")
    states = [extra.Qunaught(gkp.db_to_epsilon(db)), ops.Squeezed(gkp.db_to_r(db))]
    pool = extra.Pool(states, [1, db / 100])
    with circuit.context as q:
        gkp.prepare(q[0], "1", source=pool)
        ops.MeasureX | q[0]
    assert gkp.bin_parity(gkp.sample(circuit, 100, 1, args={"db": 20}).samples).all()


def odd_shots_by_state(source_of, share, is_free):
    circuit = sf.Program(1)
    source = source_of(circuit.params("x") if is_free else share)
    with circuit.context as q:
        gkp.prepare(q[0], "0", source=source)
        ops.MeasureX | q[0]
    result = gkp.sample(circuit, 4000, 1, args={"x": share} if is_free else None)
    bits, indices = gkp.bin_parity(result.samples[:, 0]), result.ancillae_samples[0][0]
    return [bits[indices == index].mean() for index in range(indices.max())]


@pytest.mark.parametrize("is_free", [True, False])
@pytest.mark.parametrize("share", [0.02, 0.8])
def test_swap_outs_have_no_say_in_where_a_source_lies(share, is_free):
    combs = [extra.Comb(4, math.sqrt(2 * math.pi * sf.hbar), r) for r in (1.2, 1.5)]
    for states in ([gkp.state("1", 0.05)], combs[:1], combs):

        def pool(x, states=states):
            weights = [(1 - x) * weight for weight in (0.3, 0.7)[: len(states)]]
            return extra.Pool([*states, ops.Squeezed(2)], [*weights, x])

        assert max(odd_shots_by_state(pool, share, is_free)) < 0.02


def test_a_swap_out_that_is_not_quite_gaussian_has_no_say_either():
    states = [gkp.state("1", 0.05), state(1, (ops.Squeezed(1.2), 0), (extra.Dephasing(1e-4), 0))]
    assert odd_shots_by_state(lambda x: extra.Pool(states, [1 - x, x]), 0.7, False)[0] < 0.01


def test_a_pool_of_squeezed_states_has_no_spacing(recwarn):
    codes.repetition(2, 0, source=extra.Pool([ops.Squeezed(1.5)]))
    assert not recwarn.list


def test_a_free_parameter_that_could_change_the_lattice_is_refused():
    x = sf.Program(1).params("x")
    bit, states = gkp.bin_parity(x), [gkp.state("0"), gkp.state("1")]
    pools = [extra.Pool(states, weights) for weights in ([x, 1 - x], [1 - bit, bit], x)]
    for source in (ops.GKP([x, 0]), *pools):
        with pytest.raises(ValueError, match="a free parameter might change"):
            program(1, lambda q, source=source: gkp.prepare(q[0], source=source))
    with pytest.raises(ValueError, match="Write a function"):
        codes.rhg(2, source=extra.Qunaught(x))


def test_the_decoder_gains_from_knowing_which_state_came():
    pool = extra.Pool([extra.Qunaught(0.02), extra.Qunaught(0.35)], [2, 1])
    circuit = codes.repetition(5, 0, source=pool, sigma=0.3)
    result = gkp.sample(circuit, 60_000, 1)
    informed = codes.decode(circuit, result, False).sum()
    for (indices,) in result.ancillae_samples.values():
        indices[:] = 0
    assert informed < 0.8 * codes.decode(circuit, result, False).sum()


@pytest.mark.slow
def test_swap_outs_past_the_published_threshold_are_corrected():
    pool = extra.Pool([gkp.state("+", 0.02), ops.Squeezed(-2)], [0.7, 0.3])
    small, large = (rate(codes.rhg(distance, source=pool), 600) for distance in (2, 4))
    assert large < 0.005 < small
    assert rate(codes.rhg(3, source=pool), 300, analog=False) > 0.7
    # Squeezed states alone are Gaussian, and can correct nothing.
    only = extra.Pool([gkp.state("+", 0.02), ops.Squeezed(-2)], [0, 1])
    close(rate(codes.rhg(3, source=only), 600), 7 / 8, 0.05)


@pytest.mark.slow
def test_joint_decoding_gains_from_shared_shifts():
    circuit = codes.rhg(3, macronodes=True, source=extra.Pool([extra.Qunaught(0.11)]))
    assert rate(circuit, 600, joint=True) < 0.85 * rate(circuit, 600)


def test_results_of_the_exact_engine_are_decoded_with_their_indices():
    """One of the states is off by a bit, and the decoder knows."""
    pool = extra.Pool([gkp.state("0", 0.1), gkp.state("1", 0.1)], [3, 2])
    circuit = codes.repetition(2, 0, source=pool)
    for shots in (1, 50):
        result = sf.Engine("bosonic", backend_options={"seed": 1}).run(circuit, shots=shots)
        assert not codes.decode(circuit, result).any()
    assert gkp.bin_parity(result.samples).any()
    result.ancillae_samples.clear()
    with pytest.raises(ValueError, match=r"which of its 2 states the pool on q\[0\] gave"):
        codes.decode(circuit, result)


def swept(source, **options):
    def code(distance):
        return codes.repetition(distance, 0, source=source, sigma=0.5)

    options = {"decoders": "analog", "max_shots": 4000, "max_errors": 10**6, "seed": 1} | options
    return codes.sweep(code, {"distance": 3}, **options)


def test_a_sweep_resumes_for_an_equal_source_and_for_no_other(tmp_path):
    path, ket = tmp_path / "rates", cut_qunaught(12)
    nudged = ket * np.exp(1e-6j * np.arange(13) ** 2)
    sources = [bred(1), bred(2), ops.Ket(ket), ops.Ket(nudged), extra.Pool([bred(1), bred(2)])]
    sources += [extra.Pool([bred(2), bred(1)]), extra.Pool([bred(1), bred(2)], [1, 1.001])]
    for count, source in enumerate(sources, 2):
        first = swept(source, path=path, workers=1)
        assert len(path.read_text().splitlines()) == count
        assert swept(pickle.loads(pickle.dumps(source)), path=path, workers=1) == first
        assert len(path.read_text().splitlines()) == count
        assert first[0]["logical_error_estimate"] < 1e-6


def test_sources_may_be_values_of_the_grid():
    sources = [bred(1), extra.Pool([bred(1), ops.Squeezed(1)])]
    grid = {"distance": 3, "rounds": 0, "sigma": 0.5, "source": sources}
    options = {"decoders": "analog", "max_shots": 4000, "max_errors": 10**6, "seed": 1}
    rates = codes.sweep(codes.repetition, grid, **options)
    for number, source in enumerate(sources):
        assert rates.column("errors", source=f"source {number}") == swept(source)[0]["errors"]


def test_noise_may_be_a_value_of_the_grid():
    grid = {"distance": 2, "epsilon": 0.05, "noise": [None, gkp.Noise(0.95)]}
    rates = codes.sweep(codes.repetition, grid, decoders="binary", max_shots=500, seed=1)
    assert rates[1]["noise"] == repr(gkp.Noise(0.95)) and rates[0]["high"] < rates[1]["low"]


def test_sources_are_numbered_whatever_else_is_in_the_grid():
    grid = {"distance": 2, "noise": gkp.Noise(efficiency=0.99)}
    grid["source"] = [extra.Qunaught(0.03), extra.Qunaught(0.05)]
    rates = codes.sweep(codes.repetition, grid, decoders="binary", max_shots=10, seed=1)
    assert [row["source"] for row in rates] == ["source 0", "source 1"]


@pytest.mark.slow
def test_a_sweep_over_a_pool_gives_the_same_numbers_everywhere():
    from distributed import Client

    pool = extra.Pool([bred(1), ops.Squeezed(1), ops.Ket(cut_qunaught(12))])
    here = swept(pool, workers=1, max_shots=30_000)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **local) as dask:
        assert swept(pool, client=dask, max_shots=30_000) == here
    assert swept(pool, workers=2, max_shots=30_000) == here


@pytest.mark.parametrize(
    "build, error, message",
    [
        (lambda: codes.rhg(2), TypeError, "either epsilon or source"),
        (lambda: codes.rhg(2, source=0.1), TypeError, "source must be a preparation"),
        (lambda: codes.surface(3, source=state(2)), ValueError, "one mode, but has 2"),
        (lambda: codes.surface(3, source=ops.Squeezed(1)), ValueError, "is Gaussian"),
        (lambda: codes.surface(3, source=ops.Fock(3)), ValueError, "source.*near no lattice"),
        (lambda: codes.surface(3, source=gkp.state("magic")), ValueError, "source.*magic state"),
        (lambda: codes.rhg(2, source=extra.Qunaught(0.1, "hexagonal")), ValueError, "on another"),
        (
            lambda: program(1, lambda q: gkp.prepare(q[0], "magic", source=extra.Qunaught())),
            ValueError,
            "no Gaussian gate makes a magic state",
        ),
    ],
)
def test_bad_sources(build, error, message):
    with pytest.raises(error, match=message):
        build()
