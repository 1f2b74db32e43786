"""Kerr and cubic gates, dephasing, windows and click counts for the Fock reference."""

import numpy as np
from ensembles import Ensemble
from recipes import possible_recipe, random_state, random_step
from references import hermite_functions
from scipy.special import comb


class Nonlinear(Ensemble):
    def _numbers(self, mode):
        shape = np.where(np.arange(self.kets.ndim) == mode + 1, -1, 1)
        return np.arange(self._size(mode)).reshape(shape)

    def Kgate(self, kappa, mode):
        self.CKgate(kappa, mode, mode)

    def CKgate(self, kappa, first, second):
        self.kets = self.kets * np.exp(1j * kappa * self._numbers(first) * self._numbers(second))

    def Vgate(self, gamma, mode):
        room = 60 + 2 * self._size(mode) + 3000 * abs(gamma)
        self._unitary(lambda a: 1j * gamma / 6 * np.linalg.matrix_power(a + a.T, 3), mode, room)

    def Dephasing(self, variance, mode):
        n = np.arange(self._size(mode))
        values, vectors = np.linalg.eigh(np.exp(-variance * (n - n[:, None]) ** 2 / 2))
        factors = (vectors * np.sqrt(values.clip(0))).T[values > 1e-15]
        self._operate(np.array([np.diag(row) for row in factors]), mode)

    def MeasureWindow(self, phi, low, high, inside, mode):
        self.Rgate(-phi, mode)
        size = self._size(mode)
        edge = 2 * np.sqrt(size) + 10
        low, high = max(low, -edge), min(high, edge)
        nodes, weights = np.polynomial.legendre.leggauss(3 * size + 80)
        waves = hermite_functions(size, low + (high - low) * (nodes + 1) / 2)
        element = (waves * weights * (high - low) / 2) @ waves.T
        values, vectors = np.linalg.eigh(element if inside else np.eye(size) - element)
        self.measure((vectors * np.sqrt(values.clip(0))).T, mode)

    def MeasureClicks(self, detectors, clicks, mode):
        chances = [click_chance(detectors, clicks, n) for n in range(self._size(mode))]
        self.measure(np.diag(np.sqrt(chances)), mode)


def click_chance(detectors, clicks, photons):
    """By inclusion and exclusion, in whole numbers."""
    ways = sum(
        (-1) ** (clicks - j) * comb(clicks, j, exact=True) * j**photons for j in range(clicks + 1)
    )
    return comb(detectors, clicks, exact=True) * ways / detectors**photons


def reference(modes, recipe):
    ensemble = Nonlinear(modes)
    for step in recipe:
        ensemble.apply(*step)
    return ensemble


def nonlinear_step(rng, modes):
    one, two = int(rng.integers(modes)), tuple(rng.permutation(modes)[:2].tolist())
    u, phi, count = rng.uniform(0.1, 1), rng.uniform(-3, 3), int(rng.integers(3))
    steps = [
        ("Kgate", (phi / 3,), one),
        ("Kgate", (np.pi / (count + 2),), one),
        ("CKgate", (phi,), two),
        ("CKgate", (np.pi,), two),
        ("Vgate", (phi / 100,), one),
        ("Dephasing", (u**3,), one),
        ("MeasureWindow", (phi, -u, [0.5, np.inf, 2][count], int(phi > -1)), one),
        ("MeasureClicks", (3, count), one),
    ]
    return steps[rng.integers(len(steps))]


def random_circuit(seed, modes=2, length=7):
    """A recipe in which every other step is nonlinear, and its reference."""
    rng = np.random.default_rng(seed)
    ensemble = Nonlinear(modes)

    def next_step(position):
        if position < modes:
            return random_state(rng, modes, position)
        if (position - modes) % 2:
            return nonlinear_step(rng, modes)
        later = ["gates", "gates", "heralds"] * (position > modes)
        return random_step(rng, modes, ["mixers", "mixers", *later])

    def has_too_few_photons(mode, count):
        return ensemble.mean_photon(mode)[0] < count

    return possible_recipe(ensemble, length, next_step, has_too_few_photons, 6), ensemble
