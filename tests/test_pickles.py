"""New pickles name no private path and lose nothing, and those of earlier releases open."""

import abc
import ast
import copy
import inspect
import io
import pickle
import typing
import warnings
from functools import partial
from importlib import import_module

import cloudpickle
import numpy as np
import pytest
import strawberryfields as sf
from helpers import ROOT, close, program, python, state
from strawberryfields import ops

import sf_bosonic
from sf_bosonic import codes, core, design, gkp, study
from sf_bosonic import ops as extra
from sf_bosonic.study._description import describe

PUBLIC = {"sf_bosonic", *(f"sf_bosonic.{n}" for n in ("ops", "gkp", "codes", "design", "study"))}
STABLE = {("sf_bosonic.state", "_from_arrays")}
COPIERS = {"deepcopy": copy.deepcopy, "pickle": lambda value: pickle.loads(pickle.dumps(value))}
CAT = (ops.Catstate(1.2), 0), (ops.BSgate(0.6), (0, 1))
GRID = (ops.GKP(epsilon=0.15), 0), (ops.GKP([np.pi / 2, 0], 0.15), 1), (ops.CXgate(1), (0, 1))


def feed_forward(q):
    ops.MeasureX | q[1]
    ops.Xgate(0.5 * q[1].par) | q[0]
    ops.Zgate(sf.math.tanh(q[1].par)) | q[0]


def circuits():
    """Between them, they leave every kind of source, open outcomes and a doubt."""
    photons = (ops.Fock(2), 1), *CAT, (ops.LossChannel(0.9), 1)
    return {
        "terms": [*CAT, feed_forward],
        "formula": [*CAT, feed_forward, lambda q: ops.MeasureHomodyne(2 * q[1].par) | q[0]],
        "grids": [*GRID, (ops.MeasureX, 1), (ops.GKP(epsilon=0.3), 1)],
        "series": [*photons, (ops.MeasureThreshold(select=1), 1)],
        "kets": [(ops.Fock(1), 0), (ops.Kgate(0.1), 0), CAT[1], (ops.MeasureFock(), 1)],
        "doubt": [GRID[0], (ops.CXgate(1), (0, 1)), (ops.MeasureHomodyne(0, select=25), 0)],
        "a state as input": [(extra.Mixture(state(1, CAT[0])), 0)],
    }


def used_engine(steps, **options):
    engine = sf.Engine("bosonic", backend_options={"keep_state": True, "seed": 5, **options})
    result = engine.run(program(2, *steps))
    # Read-outs leave cached values on the sources.
    result.state.wigner(0, [0], [0]), result.state.purity(), result.state.mean_photon(0)
    return engine, result


def raised(function, *arguments, **keywords):
    with pytest.raises(Exception) as caught:
        function(*arguments, **keywords)
    return caught.value


def errors():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        state(1, (ops.Squeezed(12), 0))
    rare = (ops.GKP(epsilon=0.1), 0), (ops.MeasureHomodyne(0, select=60), 0)
    return [
        caught[0].message,
        raised(state, 1, (ops.GKP(epsilon=0.01), 0), max_memory=1e5),
        raised(state, 1, (ops.Fock(1), 0), (ops.MeasureFock(select=2), 0)),
        raised(state, 1, *rare, max_memory=4e5),
        raised(state, 1, (type("Unknown", (ops.Gate,), {})([1.0]), 0)),
        raised(sf.io.loads, "name a\nversion 1.0\nUnknown | 0"),
        raised(sf.io.loads, "name a\nversion 1.0\nSgate( | 0"),
        raised(design.gradient, heralded(), design.Probability(), {"unknown": 1}),
    ]


def heralded():
    built = sf.Program(2)
    with built.context as q:
        ops.S2gate(built.params("r")) | (q[0], q[1])
        ops.MeasureFock(select=1) | q[1]
    return built


def photons(state):
    return state.mean_photon(0)[0]


def tools():
    """What the tools take and return."""
    results, memory = [], codes.repetition(3, 1, 0.1, gkp.Noise(0.99))
    table = study.run(
        program(2, *CAT, feed_forward),
        {},
        lambda result: results.append(result) or result.samples[0, 0],
        2,
        seed=1,
        workers=1,
    )
    targets = [0, 1], state(1, CAT[0]), state(1, GRID[0])
    fidelities = [design.Fidelity(target) for target in targets]
    grid = {"distance": [1, 3], "rounds": 0}
    with pytest.warns(UserWarning, match="no valid point"):  # The first start keeps its error.
        optimum = design.maximize(
            heralded(), design.Probability(), {"r": (0, 2)}, 2, 1, initial={"r": 0}, workers=1
        )
    return {
        "noise": gkp.Noise(0.99, squeezing_db=12),
        "memory": memory,
        "samples": gkp.sample(memory, 3, seed=1),
        "problem": codes.problem(memory, gkp.sample(memory, 3, seed=1)),
        "rates": codes.sweep(codes.repetition, grid, max_shots=20, seed=1, workers=1),
        "threshold": import_module("sf_bosonic.codes._threshold").Threshold(0.5, 0.4, 0.6),
        "table": table,
        "trajectory": results[0],
        "objective": sum(fidelities, 1) - design.Probability() + design.EffectiveSqueezing(),
        "optimum": optimum,
        "script": sf.io.to_blackbird(heralded()),
    }


def time_domain_engine():
    built, engine = sf.TDMProgram(N=1), sf.Engine("bosonic")
    with built.context([0, 1]) as (p, q):
        ops.MeasureHomodyne(p[0]) | q[0]
    engine.run(built)
    return engine


@pytest.fixture(scope="module")
def everything():
    found = {name: used_engine(steps) for name, steps in circuits().items()}
    return found | {
        **tools(),
        "errors": errors(),
        "recorded": warnings.WarningMessage("text", sf_bosonic.PrecisionWarning, "file", 1),
        "time domain": time_domain_engine(),
        "arrays": found["terms"][0].backend.circuit,
        "compiled": program(2, *CAT).compile(compiler="bosonic"),
        "loaded": sf.io.loads("name a\nversion 1.0\nSgate({r}) | 0\nMeasureX | 0\nZgate(2*q0) | 1"),
        "functions": [partial(codes.surface, 3), gkp.cz, design.Probability() + photons],
    }


def named_in(data):
    """The (module, name) of each of the package's globals in a pickle."""
    found = set()

    class Lister(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Lister(io.BytesIO(data)).load()
    return {pair for pair in found if pair[0].startswith("sf_bosonic")}


@pytest.mark.parametrize(
    "dumps", [pickle.dumps, partial(pickle.dumps, protocol=2), cloudpickle.dumps]
)
def test_new_pickles_name_no_private_path(everything, dumps):
    """A class that fails here belongs in `_BY_NAME`, or in the `__init__.py` of its tool."""
    for name, value in everything.items():
        assert {
            pair for pair in named_in(dumps(value)) - STABLE if pair[0] not in PUBLIC
        } == set(), name


def test_a_name_stands_for_one_class(everything):
    listed = {name: part for part, names in core._BY_NAME.items() for name in names.split()}
    assert listed.keys() <= core._classes.keys()
    for path in (ROOT / "sf_bosonic").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ClassDef) and node.name in core._classes:
                is_looked_at = listed.get(node.name, parts[1]) == parts[1]
                own = getattr(import_module(".".join(parts)), node.name)
                assert not is_looked_at or core._classes[node.name] is own


@pytest.mark.slow
def test_a_new_process_finds_each_class(everything, tmp_path):
    names = "errors", "terms", "script", "trajectory", "objective"
    (tmp_path / "all").write_bytes(pickle.dumps([everything[name] for name in names]))
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[0][-1])"
    assert python(code, tmp_path / "all") == str(everything["errors"][-1])


def test_a_class_from_a_later_release_is_named():
    data = pickle.dumps(sf_bosonic.MemoryLimitError).replace(b"Memory", b"Future")
    with pytest.raises(AttributeError, match=r"FutureLimitError.*newer"):
        pickle.loads(data)


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("name", ["terms", "grids", "series", "kets"])
def test_a_copied_engine_draws_the_same_outcomes(name, copier):
    engine, _ = used_engine(circuits()[name], seed=np.random.SeedSequence(3))
    engines = engine, COPIERS[copier](engine)
    steps = (ops.BSgate(0.4), (0, 1)), (ops.MeasureP, 0)
    first, second = (each.run(program(2, *steps), shots=5) for each in engines)
    assert np.array_equal(first.samples, second.samples)
    assert first.state.log_probability == second.state.log_probability


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copied_engine_keeps_its_history(copier):
    engine, _ = used_engine([(ops.Coherent(1), 0), (ops.Kgate(0.1), 0)])
    rare = COPIERS[copier](engine).run(program(2, (ops.MeasureFock(select=30), 0)))
    close(rare.state.log_probability, -1 - np.log(np.arange(1, 31)).sum(), 1e-8)


@pytest.mark.parametrize("copier", COPIERS)
def test_copied_errors_are_alike(everything, copier):
    for error in everything["errors"]:
        again = COPIERS[copier](error)
        assert (type(again), again.args) == (type(error), error.args)
        assert getattr(again, "operation", None) == getattr(error, "operation", None)


class OwnBackend(sf_bosonic.BosonicBackend):
    pass


class OwnError(sf_bosonic.MemoryLimitError):
    pass


@pytest.mark.parametrize("kind", [OwnBackend, OwnError])
def test_a_users_subclass_stays_one(kind):
    assert type(pickle.loads(pickle.dumps(kind()))) is kind


def opened(name):
    return pickle.loads((ROOT / f"tests/data/{name}.pickle").read_bytes())


def check_feed_forward(engine, result):
    """The engine of the circuit "formula" has its outcomes' probability, and runs on."""
    last, first = result.samples[0]
    steps = (ops.MeasureHomodyne(0, select=first), 1), (ops.Xgate(0.5 * first), 0)
    steps += (ops.Zgate(np.tanh(first)), 0), (ops.MeasureHomodyne(2 * first, select=last), 0)
    right = state(2, *CAT, *steps).log_probability
    close(engine.run(program(2, (ops.Rgate(1), 0))).state.log_probability, right)


@pytest.mark.parametrize("source", ["tools-0.2.0", *COPIERS])
def test_the_tools_objects_come_back(everything, source):
    right = everything
    found = COPIERS[source](right) if source in COPIERS else opened(source)
    for name in ("noise", "threshold", "table"):
        assert type(found[name]) is type(right[name]) and str(found[name]) == str(right[name])
    assert type(found["rates"]) is codes.Rates
    close(found["rates"].column("high"), right["rates"].column("high"))
    close(found["samples"].samples, right["samples"].samples)
    close(gkp.sample(found["memory"], 3, seed=1).samples, right["samples"].samples)
    result = gkp.sample(right["memory"], 200, seed=1)
    old, new = (codes.problem(each["memory"], result) for each in (found, right))
    assert new.syndromes.any() and np.array_equal(old.syndromes, new.syndromes)
    assert np.array_equal(old.observables, new.observables)
    close(old.priors, new.priors)
    assert "logical_error_estimate" in str(found["rates"]) and found["samples"].envelope
    assert found["trajectory"].rng.random() == copy.deepcopy(right["trajectory"]).rng.random()
    close(found["optimum"].state.fock_prob([1, 0]), 1)
    assert isinstance(found["optimum"].starts[0].problem, sf_bosonic.ImpossibleOutcomeError)
    assert found["optimum"].starts[-1].converged == (source in COPIERS)  # Not known to 0.2.0.
    assert found["script"].serialize() == right["script"].serialize()
    values = [design.gradient(heralded(), each["objective"], {"r": 0.5}) for each in (found, right)]
    close(values[0][0], values[1][0])
    close(values[0][1]["r"], values[1][1]["r"])
    for error, now in zip(found["errors"], right["errors"], strict=True):
        assert type(error).__module__.startswith("sf_bosonic") and isinstance(now, type(error))
    check_feed_forward(*found["formula"])


def test_the_first_releases_tools_and_feed_forward_open(everything):
    old = opened("tools-0.1.0")
    assert old["noise"] == everything["noise"]
    assert type(old["table"]) is study.Table and old["table"][0]["trajectories"] == 2
    assert list(map(type, old["errors"])) == list(map(type, everything["errors"][4:7]))
    check_feed_forward(*old["formula"])


@pytest.mark.parametrize("copier", [lambda script: script, *COPIERS.values()])
def test_the_first_releases_script_with_symbols_opens(copier):
    script = copier(opened("script-0.1.0"))
    steps = (ops.Ket([0.6, 0.8j]), 1), (ops.Sgate(0.25), 0), (ops.BSgate(0.5, 0.1), (0, 1))
    right = state(2, *steps, (ops.MeasureHomodyne(0, select=0.3), 1))
    for loaded in (sf.io.to_program(script), sf.io.loads(script.serialize())):
        close(sf.Engine("bosonic").run(loaded, args={"r": 0.5}).state.fidelity(right), 1)


def test_a_study_knows_the_tools_objects_as_the_second_release_did():
    values = [gkp.Noise(0.99), gkp.cz, codes.decode, study.Table, design.Probability() * 2 + 1]
    values += [sf_bosonic.ImpossibleOutcomeError, sf_bosonic.BosonicBackend]
    values += [codes.Memory]
    assert describe({"values": values}).digest == "0d6ae4fca7a2d0ff"


@pytest.mark.parametrize("kind", [design.Fidelity, design.Optimum, study.Table, codes.Rates])
def test_public_classes_can_still_be_inspected(kind):
    assert f"class {kind.__name__}" in inspect.getsource(kind)
    typing.get_type_hints(kind)


def test_a_public_error_mixes_with_an_abstract_class():
    class Own(sf_bosonic.MemoryLimitError, abc.ABC):
        pass

    with pytest.raises(sf_bosonic.MemoryLimitError):
        raise Own
