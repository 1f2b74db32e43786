"""Circuits as lists of (name, arguments, modes), which the backend and an Ensemble both run."""

import numpy as np
from ensembles import Ensemble
from helpers import state
from strawberryfields import ops

from sf_bosonic import ops as extra


def operation(name, arguments):
    kind = getattr(ops, name, None) or getattr(extra, name)
    if name.startswith("Measure"):
        return kind(*arguments[:-1], select=arguments[-1])
    return kind(*arguments)


def ours(modes, recipe, **options):
    return state(modes, *((operation(name, given), on) for name, given, on in recipe), **options)


def reference(modes, recipe):
    ensemble = Ensemble(modes)
    for step in recipe:
        ensemble.apply(*step)
    return ensemble


def differences(modes, recipe, expected=None):
    """The largest errors in the log probability and purity, and in moments; and the estimate."""
    expected, actual = expected or reference(modes, recipe), ours(modes, recipe)
    bounded = [
        actual.log_probability - expected.log_probability,
        actual.purity() - expected.purity(),
    ]
    moments = []
    for mode in range(modes):
        bounded.append(
            np.abs(actual.reduced_dm(mode, cutoff=5) - expected.reduced_dm(mode, 5)).max()
        )
        moments += [np.subtract(*(each.mean_photon(mode) for each in (actual, expected)))]
        moments += [np.subtract(*(each.quad_expectation(mode, 0.7) for each in (actual, expected)))]
    return np.abs(bounded).max(), np.abs(moments).max(), actual.error_estimate


def random_ket(rng, *shape):
    ket = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return ket / np.linalg.norm(ket)


def random_step(rng, modes, kinds):
    one, two = int(rng.integers(modes)), tuple(rng.permutation(modes)[:2].tolist())
    u, phi, count = rng.uniform(0.1, 1), rng.uniform(-3, 3), int(rng.integers(3))
    mixed = random_ket(rng, 3, 2)
    steps = {
        "states": [
            ("Fock", (count + 1,), one),
            ("Fock", (1,), one),
            ("Coherent", (u, phi), one),
            ("Squeezed", (0.3 * u, phi), one),
            ("Catstate", (0.3 + 0.7 * u, phi, count % 2), one),
            ("Ket", (random_ket(rng, 3),), one),
            ("Ket", (random_ket(rng, 2, 2),), two),
            ("DensityMatrix", (mixed @ mixed.conj().T,), one),
        ],
        "mixers": [("BSgate", (1.4 * u, phi), two)],
        "gates": [
            ("Dgate", (0.4 * u, phi), one),
            ("Sgate", (0.2 * u, phi), one),
            ("S2gate", (0.15 * u, phi), two),
            ("CXgate", (0.3 * u,), two),
            ("LossChannel", (1 - 0.2 * u,), one),
            ("LossChannel", (1 - 0.02 * u,), one),
        ],
        "heralds": [
            ("MeasureFock", (count,), one),
            ("MeasureFock", (1,), one),
            ("MeasureThreshold", (int(count > 0),), one),
            ("MeasureHomodyne", (phi, 3 * u - 1.5), one),
            ("MeasureHeterodyne", (u * np.exp(1j * phi),), one),
            ("AddPhoton", (1 + count // 2,), one),
            ("SubtractPhoton", (1 + count // 2,), one),
        ],
    }[rng.choice(kinds)]
    return steps[rng.integers(len(steps))]


def possible_recipe(ensemble, length, next_step, has_too_few_photons, rarest):
    """``length`` steps from ``next_step(position)``, each applied to ``ensemble``.

    The reference has absolute errors, which a very rare outcome would magnify. So a step is drawn
    again if its probability is below ``exp(-rarest)``, or if it subtracts ``count`` photons and
    ``has_too_few_photons(mode, count)``.
    """
    recipe = []
    while len(recipe) < length:
        name, arguments, modes = step = next_step(len(recipe))
        before = ensemble.kets, ensemble.log_probability
        try:
            if name == "SubtractPhoton" and has_too_few_photons(modes, arguments[0]):
                continue
            ensemble.apply(*step)
            if ensemble.log_probability < before[1] - rarest:
                raise ZeroDivisionError
            recipe.append(step)
        except ZeroDivisionError:
            ensemble.kets, ensemble.log_probability = before
    return recipe


def random_state(rng, modes, mode):
    """A preparation, which is on ``mode`` unless it needs two."""
    step = random_step(rng, modes, ["states"])
    return (*step[:2], mode) if np.ndim(step[2]) == 0 else step


def random_circuit(seed):
    """Modes, a recipe of up to twelve steps whose outcomes can happen, and its reference."""
    rng = np.random.default_rng(seed)
    modes, length = int(rng.integers(2, 4)), int(rng.integers(6, 13))
    ensemble = Ensemble(modes)

    def next_step(position):
        if position < modes:
            return random_state(rng, modes, position)
        kinds = ["states", "mixers", "mixers", "gates", "gates", "heralds", "heralds"]
        return random_step(rng, modes, kinds)

    def has_too_few_photons(mode, count):
        return ensemble.reduced_dm(mode, 9)[count:].trace(count).real < 1e-4

    return modes, possible_recipe(ensemble, length, next_step, has_too_few_photons, 9), ensemble
