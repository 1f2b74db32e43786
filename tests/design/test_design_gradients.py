"""Gradients agree with differences of plain runs, and are exact wherever the manual says so."""

import math

import numpy as np
import pytest
import recipes
import strawberryfields as sf
from helpers import close, program, state
from strawberryfields import ops
from strawberryfields.parameters import par_funcs as fn

from sf_bosonic import ImpossibleOutcomeError, PrecisionWarning, design, gkp
from sf_bosonic import ops as extra
from sf_bosonic.design import (
    EffectiveSqueezing,
    Fidelity,
    Probability,
    _gradient,
    _methods,
    _recording,
)

KET = np.array([0.5, 0.1 + 0.5j, -0.6, 0.3j, 0.2])
ALL = (
    Fidelity(KET, 0) + 0.3 * Probability(log=True) + 0.1 * EffectiveSqueezing(0, 1) + Probability()
)
SMOOTH = {"Coherent", "Squeezed", "BSgate", "Dgate", "Sgate", "S2gate", "CXgate", "LossChannel"}


def built(modes, steps, names):
    """A program from a function of its free parameters that lists (operation, modes)."""
    result = sf.Program(modes)
    with result.context:
        for step in steps(*map(result.params, names)):
            step(result.register) if callable(step) else step[0] | step[1]
    return result


def difference(circuit, objective, values, direction, step=2e-4):
    """A central difference of fourth order, from the engine alone."""

    def at(t):
        moved = {name: value + t * direction.get(name, 0) for name, value in values.items()}
        return objective(sf.Engine("bosonic").run(circuit, args=moved).state)

    return (8 * (at(step) - at(-step)) - at(2 * step) + at(-2 * step)) / (12 * step)


@pytest.fixture
def differenced(monkeypatch):
    """The parameters for which the circuit was differenced."""
    names, slope = [], _gradient.slope

    def noting(function, values, name, *rest):
        names.append(name)
        return slope(function, values, name, *rest)

    monkeypatch.setattr(_gradient, "slope", noting)
    return names


def check(circuit, objective, values, each=True, atol=1e-7):
    value, slopes = design.gradient(circuit, objective, values)
    close(value, objective(sf.Engine("bosonic").run(circuit, args=values).state), 1e-12)
    assert list(slopes) == list(values)
    rng = np.random.default_rng(0)
    mixed = [dict(zip(values, rng.uniform(0.3, 1, len(values)), strict=True))]
    for direction in [{name: 1} for name in values] if each else mixed:
        along = sum(weight * slopes[name] for name, weight in direction.items())
        close(along, difference(circuit, objective, values, direction), atol * max(abs(along), 1))
    return slopes


def random_program(seed):
    """A lossy circuit whose outcomes can happen, with every Gaussian parameter free."""
    rng = np.random.default_rng(seed)
    modes = int(rng.integers(2, 4))
    recipe = [recipes.random_step(rng, modes, ["states"]) for _ in range(modes)]
    for kind in ["mixers", "gates", "heralds", "mixers", "gates", "states", "mixers", "heralds"]:
        recipe.append(recipes.random_step(rng, modes, [kind]))
        if kind == "mixers":
            recipe.append(("LossChannel", (rng.uniform(0.7, 0.99),), recipe[-1][2][0]))
    try:
        if recipes.ours(modes, recipe).log_probability < -12:
            raise ImpossibleOutcomeError
    except ImpossibleOutcomeError:
        return random_program(seed + 1000)
    circuit, values = sf.Program(modes), {}
    with circuit.context:
        for name, arguments, on in recipe:
            if name in {*SMOOTH, "MeasureHomodyne"}:
                own = {f"x{len(values) + i}": float(x) for i, x in enumerate(arguments)}
                values |= own
                arguments = [circuit.params(key) for key in own]
            recipes.operation(name, arguments) | on
    return circuit, values, recipe


@pytest.mark.parametrize("seed", range(24))
def test_random_lossy_circuits(seed, differenced):
    circuit, values, _ = random_program(seed)
    check(circuit, ALL, values, each=False, atol=1e-6)
    assert not differenced


@pytest.mark.parametrize("seed", range(100, 108))
def test_stages_agree_with_halves(seed, monkeypatch):
    circuit, values, _ = random_program(seed)
    expected = design.gradient(circuit, ALL, values)[1]
    monkeypatch.setattr(_methods.Halves, "moments", None)
    monkeypatch.setattr(_gradient, "slope", None)
    monkeypatch.setattr(_methods.Halves, "__init__", lambda self, *_: setattr(self, "work", 1e30))
    close(list(design.gradient(circuit, ALL, values)[1].values()), list(expected.values()), 1e-10)


def test_against_the_fock_basis():
    def steps(r, theta, eta):
        yield "Squeezed", (r, 0.3), 0
        yield "Fock", (1,), 1
        yield "BSgate", (theta, 0.2), (0, 1)
        yield "LossChannel", (eta,), 1
        yield "MeasureFock", (2,), 1
        yield "AddPhoton", (1,), 0

    def reference(point):
        ensemble = recipes.reference(2, steps(*point))
        overlap = np.vdot(KET, ensemble.reduced_dm(0, 5) @ KET).real / np.vdot(KET, KET).real
        return overlap + ensemble.log_probability

    point, names = np.array([0.3, 0.7, 0.9]), ["r", "theta", "eta"]
    circuit = built(2, lambda *p: ((recipes.operation(n, a), on) for n, a, on in steps(*p)), names)
    values = dict(zip(names, point, strict=True))
    value, slopes = design.gradient(circuit, Fidelity(KET) + Probability(log=True), values)
    close(value, reference(point))
    expected = [(reference(point + h) - reference(point - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    close(list(slopes.values()), expected, 1e-7)


def turn(a):
    return np.array([[fn.cos(a), -fn.sin(a)], [fn.sin(a), fn.cos(a)]])


OPERATIONS = {
    "Xgate": lambda a, b: [(ops.Xgate(a), 0), (ops.Zgate(b).H, 1)],
    "Dgate": lambda a, b: [(ops.Dgate(a, b).H, 0), (ops.Fourier, 0), (ops.Fourier.H, 1)],
    "Rgate": lambda a, b: [(ops.Rgate(a), 0), (ops.Pgate(b), 1), (ops.Sgate(a, b).H, 0)],
    "CZgate": lambda a, b: [(ops.CZgate(a), (0, 1)), (ops.BSgate(a, b).H, (1, 0))],
    "MZgate": lambda a, b: [(ops.MZgate(a, b), (0, 1)), (ops.sMZgate(b, a), (0, 1))],
    "thermal": lambda a, b: [(ops.ThermalLossChannel(a, b), 0), (extra.Amplifier(1 + a, b), 1)],
    "Thermal": lambda a, b: [(ops.Thermal(a), 1), (extra.RandomDisplacement(b), 0)],
    "DisplacedSqueezed": lambda a, b: [(ops.DisplacedSqueezed(a, b, b, -a), 1)],
    "FockDamping": lambda a, b: [(extra.FockDamping(a * b), 0), (ops.Vacuum(), 1)],
    "MSgate": lambda a, b: [(ops.MSgate(a, b, 1 + a, b, avg=True), 0)],
    "GaussianChannel": lambda a, b: [(extra.GaussianChannel(turn(a), b * np.eye(2), [a, b]), 0)],
    "PassiveChannel": lambda a, b: [(ops.PassiveChannel(b * turn(a)), (0, 1))],
    "constant matrices": lambda a, b: [
        (ops.Gaussian(np.diag([0.7, 3]) * sf.hbar / 2, [0.1, 0.2], decomp=False), 1),
        (ops.Sgate(a, b), 0),
        (ops.Interferometer(np.array([[1, 1j], [1j, 1]]) / 2**0.5), (0, 1)),
        (ops.GaussianTransform(np.array([[1, 0.3], [0, 1]])), 0),
    ],
    "Gaussian": lambda a, b: [
        (ops.Sgate(a, b), 0),
        (ops.Gaussian(np.diag([0.7, 3]) * sf.hbar / 2, [0.1, 0.2], decomp=False), 1),
    ],
    "heterodyne": lambda a, b: [(ops.MeasureHeterodyne(select=a + 1j * b), 1)],
    "generaldyne": lambda a, b: [
        (extra.MeasureGeneraldyne(np.diag([1 + a, 2]) * sf.hbar, select=b), 1)
    ],
    "feed-forward": lambda a, b: [
        (ops.MeasureHomodyne(a, select=b), 1),
        lambda q: ops.Xgate(a * q[1].par ** 2) | q[0],
    ],
    "expressions": lambda a, b: [(ops.Sgate(fn.tanh(a * b) / fn.sqrt(b), a**2 - fn.Abs(b)), 0)],
    "no click": lambda a, b: [(ops.Dgate(a, b), 1), (ops.MeasureThreshold(select=0), 1)],
    "registers": lambda a, b: [
        (ops.Sgate(a, b), 1),
        lambda q: ops.BSgate(b, 0) | (q[1], *ops.New(1)),
        (ops.MeasureFock(select=1), 2),
        (ops.Del, 2),
    ],
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_gaussian_operation_is_exact(name, differenced):
    sf.hbar = 0.7

    def steps(a, b):
        before = [(ops.Catstate(0.8, 0.3), 0), (ops.Fock(1), 1), (ops.BSgate(0.5, 0.4), (0, 1))]
        after = [(ops.BSgate(0.7, 0.1), (0, 1)), (ops.MeasureHomodyne(0.3, select=0.4), 1)]
        return [*before, *OPERATIONS[name](a, b), *after]

    slopes = check(built(2, steps, "ab"), ALL, {"a": 0.4, "b": 0.6}, each=False)
    assert not differenced and min(map(abs, slopes.values())) > 1e-4


@pytest.mark.parametrize(
    "source",
    [
        ops.GKP([1, 0.5], 0.2),
        ops.GKP([1, 0.5], 0.3, representation="complex"),
        ops.Catstate(1.5, 0.2, 1, "real"),
        extra.Superposition([1, 1j], [0.5, -0.4j], [0.3, -0.2j]),
        ops.DensityMatrix(np.diag([0.5, 0.3, 0.2])),
    ],
    ids=["GKP", "complex GKP", "real cat", "Superposition", "DensityMatrix"],
)
def test_sources(source, differenced):
    def steps(a, b):
        yield from [(ops.Squeezed(a), 1), (source, 0), (ops.BSgate(b, 0.3), (0, 1))]
        yield from [(ops.LossChannel(0.9), 1), (ops.MeasureFock(select=1), 1)]

    objective = Fidelity(state(1, (ops.Catstate(1.2), 0))) + EffectiveSqueezing() + Probability()
    check(built(2, steps, "ab"), objective, {"a": 0.3, "b": 0.5}, each=False)
    assert not differenced


def test_heralded_states_as_source_and_as_target(differenced):
    def heralding(eta):
        yield from [(ops.S2gate(0.5), (0, 1)), (ops.Sgate(0.2), 0), (ops.LossChannel(eta), 1)]
        yield ops.MeasureFock(select=2), 1

    def steps(a, b):
        yield from [*heralding(0.8), (ops.Catstate(1), 1), (extra.SubtractPhoton(), 1)]
        yield from [(ops.BSgate(a, b), (0, 1)), (extra.AddPhoton(), 1)]

    target = state(2, *heralding(1), (ops.Dgate(0.5), 1))
    objective = Fidelity(target, [1, 0]) + Fidelity(np.outer(KET, KET[:3]), (0, 1)) + Probability()
    check(built(2, steps, "ab"), objective, {"a": 0.3, "b": 0.5})
    assert not differenced


def test_modes_are_numbered_as_in_the_final_state(differenced):
    circuit = built(3, lambda a: [(ops.Coherent(a), 2), (ops.Del, 0)], "a")
    close(design.gradient(circuit, Fidelity([1], 1), {"a": 0.5})[1]["a"], -math.exp(-0.25))
    assert not differenced
    with pytest.raises(ValueError, match="mode 2 does not exist"):
        design.gradient(circuit, Fidelity([1], 2), {"a": 0.5})


def test_ten_stages_of_lossy_catalysis(differenced):
    def steps(*parameters):
        yield ops.Coherent(1.2), 0
        for theta, eta in zip(parameters[:10], parameters[10:], strict=True):
            yield from [(ops.Fock(1), 1), (ops.BSgate(theta, 0), (0, 1))]
            yield from [(ops.MeasureFock(select=1), 1), (ops.LossChannel(eta), 0)]

    values = {f"theta{i}": 0.6 for i in range(10)} | {f"eta{i}": 0.99 for i in range(10)}
    circuit = built(2, steps, values)
    close(design.gradient(circuit, Probability(), values)[0], 5.113463914e-3, 1e-11)
    check(circuit, Fidelity(KET) + Probability(log=True), values, each=False)
    assert not differenced


def test_ends_of_ranges(differenced):
    def steps(r, eta, theta, gain):
        yield from [(ops.Fock(2), 0), (ops.Squeezed(r), 1), (ops.BSgate(theta, 0), (0, 1))]
        yield from [(ops.LossChannel(eta), 0), (extra.Amplifier(gain), 0), (ops.Sgate(r), 0)]

    values = {"r": 0, "eta": 1, "theta": 0, "gain": 1}
    circuit, objective = built(2, steps, values), Fidelity([1, 0, 1])
    value, slopes = design.gradient(circuit, objective, values)
    close([value, *slopes.values()], [0.5, 0.5**0.5, 1, 0, -1.5], 1e-12)
    assert not differenced
    # Differences turn one-sided there, and are needed where a transmission has an infinite slope.
    plain = design.gradient(circuit, lambda final: objective(final), values)[1]
    close(list(plain.values()), list(slopes.values()), 1e-8)
    lossy = built(1, lambda eta: [(ops.Fock(1), 0), (ops.LossChannel(eta), 0)], ["eta"])
    close(design.gradient(lossy, Fidelity([0, 1]), {"eta": 0})[1]["eta"], 1, 1e-8)
    lossy = built(1, lambda eta: [(ops.Coherent(1), 0), (ops.LossChannel(eta), 0)], ["eta"])
    with pytest.warns(PrecisionWarning, match="derivative by 'eta'"):
        design.gradient(lossy, Fidelity([1, 1]), {"eta": 0})


def test_meaning_at_any_hbar(hbar):
    circuit = built(1, lambda r: [(ops.Squeezed(r), 0)], "r")
    value, slopes = design.gradient(circuit, Fidelity([1]), {"r": 0.4})
    close([value, slopes["r"]], [1 / np.cosh(0.4), -np.tanh(0.4) / np.cosh(0.4)], 1e-13)
    for levels in (1, 2, 3):
        value, slopes = design.gradient(circuit, EffectiveSqueezing(0, levels), {"r": 0.4})
        close(
            [value, slopes["r"]],
            np.array([np.log(np.cosh(0.8)), 2 * np.tanh(0.8)]) * -10 / np.log(10),
        )
        in_q, in_p = gkp.effective_squeezing(state(1, (ops.Squeezed(0.4), 0)), 0, levels)
        close([in_q, -in_p], 8 / np.log(10))
    qunaught = state(1, (extra.Qunaught(0.05), 0))
    close(gkp.stabilisers(qunaught, levels=1), np.exp(-np.pi * np.tanh(0.05) / 2), 1e-3)


@pytest.mark.slow
def test_what_has_no_rule_is_differenced(differenced, monkeypatch):
    def steps(alpha, r, eta, theta):
        yield from [(ops.Catstate(alpha), 0), (ops.Sgate(r), 0), (ops.LossChannel(eta), 0)]
        yield from [(ops.Pgate(0.2), 0), (ops.BSgate(theta + alpha / 9, 0), (0, 1))]
        yield ops.MeasureFock(select=1), 1

    values = {"alpha": 1.1, "r": 0.2, "eta": 0.9, "theta": 0.4}
    circuit = built(2, steps, values)
    expected = list(check(circuit, ALL, values).values())
    assert differenced == ["alpha"]
    monkeypatch.delitem(_recording._RECORDERS, "Pgate")  # As for any operation added later.
    close(list(design.gradient(circuit, ALL, values)[1].values()), expected, 1e-8)
    assert differenced[1:] == ["alpha", "r", "eta"]
    mixed = state(1, (ops.Thermal(0.1), 0))
    for objective in (Fidelity(mixed), Probability() - (lambda final: final.mean_photon(0)[0])):
        differenced.clear()
        check(circuit, objective, values, each=False, atol=1e-6)
        assert differenced == list(values)


@pytest.mark.parametrize(
    "operation",
    [
        extra.MeasureProjector(state(1, (ops.Catstate(1), 0)), select=0),
        extra.MeasureWindow(0, -0.5, 0.7, select=1),
        extra.MeasureClicks(3, select=1),
        extra.Dephasing(0.1),
        ops.Kgate(0.2),
    ],
    ids=lambda operation: type(operation).__name__,
)
def test_parameters_after_an_operation_without_a_rule_stay_exact(operation, differenced):
    def steps(r, a):
        return [(ops.Fock(1), 0), (ops.BSgate(r), (0, 1)), (operation, 1), (ops.BSgate(a), (0, 1))]

    check(built(2, steps, "ra"), ALL, {"r": 0.4, "a": 0.7}, each=False)
    assert differenced == ["r"]


def test_a_tape_that_loses_its_digits_is_not_used(differenced):
    def steps(theta):
        yield ops.Coherent(1), 0
        for _ in range(3):
            yield from [(ops.BSgate(theta, 0), (0, 1)), (ops.MeasureThreshold(select=1), 1)]

    slopes = design.gradient(built(2, steps, ["theta"]), Probability(log=True), {"theta": 0.01})[1]

    def exact(theta):
        return np.log(-np.expm1(-(np.sin(theta) ** 2) * np.cos(theta) ** (2 * np.arange(3)))).sum()

    close(slopes["theta"] * 2e-7 / (exact(0.01 + 1e-7) - exact(0.01 - 1e-7)), 1, 1e-7)
    assert differenced == ["theta"]


def test_objectives_add_and_scale():
    final = state(2, (ops.S2gate(0.5), (0, 1)), (ops.MeasureFock(select=1), 1))
    first, second = Fidelity([1, 2]), Probability()
    close(first(final), 0.8)
    close(Fidelity(np.diag([1, 3]))(final), 0.75, 1e-7)
    combined = 1 - sum([first, np.float64(3) * second]) / 2 + (lambda _: 2) - (-second)
    close(combined(final), 2.6 - 0.5 * second(final))
    for bad in (lambda: first * second, lambda: first + "a", lambda: first - None):
        with pytest.raises(TypeError):
            bad()


def test_defaults_symbols_and_unused_parameters():
    circuit = built(1, lambda a, b, c: [(ops.Coherent(a * b), 0)], ["a", "fixed", "unused"])
    circuit.params("fixed").default = 2
    slopes = design.gradient(circuit, Fidelity([1]), {circuit.params("a"): 0.5, "unused": 1})[1]
    close(list(slopes.values()), np.array([-4, -1, 0]) / math.e)
    assert design.gradient(program(1), Fidelity([1]) + 1, {}) == (2, {})


def test_errors_name_their_cause():
    circuit = built(1, lambda angle: [(ops.Rgate(angle), 0)], ["angle"])
    sf.Engine("bosonic").run(circuit, args={"angle": 1})
    for objective, values, kind, message in [
        (ALL, {}, ValueError, "unbound parameter 'angle'"),
        (ALL, {"angel": 1}, sf.parameters.ParameterError, "'angel'.*Did you mean 'angle'"),
        (ALL, {"angle": np.nan}, ValueError, "value of 'angle' must be finite"),
        (ALL, [1], TypeError, "values must be a dict"),
        (Probability, {"angle": 1}, TypeError, "objective must be"),
        (lambda _: np.nan, {"angle": 1}, ValueError, "objective <lambda> is NaN at {'angle': 1"),
        (lambda _: np.inf, {"angle": 1}, ValueError, "objective <lambda> is inf"),
        (lambda final: final.mean_photon(0), {"angle": 1}, ValueError, "one real number"),
    ]:
        with pytest.raises(kind, match=message):
            design.gradient(circuit, objective, values)
    for sampled in (
        ops.MeasureX,
        ops.MeasureFock(),
        extra.MeasureClicks(2),
        ops.MSgate(0.1, avg=False),
    ):
        with pytest.raises(ValueError, match=r"\| q\[0\] is a sampled measurement"):
            design.gradient(program(1, (sampled, 0)), ALL, {})
    with pytest.raises(ImpossibleOutcomeError):
        design.gradient(program(1, (ops.MeasureFock(select=1), 0)), ALL, {})
    for bad, message in [
        (lambda: Fidelity([0, 0]), "positive norm"),
        (lambda: Fidelity([1, 0], [0, 1]), "2 axes"),
        (lambda: Fidelity(state(2)), "must have 1 mode"),
        (lambda: EffectiveSqueezing(0, 0), "levels must be"),
        (lambda: gkp.stabilisers(state(1), 0, 1.5), "levels must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            bad()
