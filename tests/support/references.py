"""Wavefunctions and density matrices on a position grid, with hbar = 2.

Nothing here imports the package or uses phase-space Gaussians.
"""

from functools import lru_cache

import numpy as np


def hermite_functions(count, x):
    rows = np.zeros((count + 1, len(x)))
    rows[1] = (2 * np.pi) ** -0.25 * np.exp(-(x**2) / 4)
    for n in range(1, count):
        rows[n + 1] = (x * rows[n] - np.sqrt(n - 1) * rows[n - 1]) / np.sqrt(n)
    return rows[1:]


def gkp_ket(amplitudes, epsilon, cutoff, stretch=1.0, shear=0.0):
    """exp(-epsilon n) on a comb of position eigenstates, in the Fock basis."""
    teeth = np.arange(-40, 41)
    places = teeth * stretch * np.sqrt(4 * np.pi / len(amplitudes))
    comb = np.asarray(amplitudes)[teeth % len(amplitudes)] * np.exp(0.25j * shear * places**2)
    ket = np.exp(-epsilon * np.arange(cutoff)) * (hermite_functions(cutoff, places) @ comb)
    return ket / np.linalg.norm(ket)


def gkp_wavefunction(amplitudes, epsilon, x):
    """Mehler's kernel on a comb; not normalised."""
    step = np.sqrt(4 * np.pi / len(amplitudes))
    total = np.zeros(np.shape(x), complex)
    for tooth in range(-30, 31):
        y = tooth * step
        exponent = -((x - y) ** 2 / np.tanh(epsilon) + 2 * x * y * np.tanh(epsilon / 2)) / 4
        total += amplitudes[tooth % len(amplitudes)] * np.exp(exponent)
    return total


def coherent_ket(alpha, cutoff):
    steps = np.append(1, alpha / np.sqrt(np.arange(1, cutoff)))
    return np.exp(-(abs(alpha) ** 2) / 2) * np.cumprod(steps)


def lowering(cutoff):
    return np.diag(np.sqrt(np.arange(1, cutoff)), 1)


def projector(ket):
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket)


def wigner_of_ket(ket, xs, ps):
    y = np.linspace(-60, 60, 3001)
    waves = np.exp(-0.5j * np.outer(ps, y)) * (y[1] - y[0]) / (4 * np.pi)
    columns = [
        waves
        @ (
            (ket @ hermite_functions(len(ket), x + y / 2))
            * (ket @ hermite_functions(len(ket), x - y / 2)).conj()
        )
        for x in xs
    ]
    return np.array(columns).T.real


def _fourier(array, axis, sign):
    """The product with exp(i sign x x' / 2) along one axis of a grid, normalised."""
    transform = np.fft.ifft if sign > 0 else np.fft.fft
    return np.fft.fftshift(transform(np.fft.ifftshift(array, axis), axis=axis, norm="ortho"), axis)


def _turned(rho, sign):
    return _fourier(_fourier(rho, 0, sign), 1, -sign)


@lru_cache(maxsize=4)
def _loss_matrices(size, eta):
    x = (np.arange(size) - size // 2) * np.sqrt(4 * np.pi / size)
    waves = np.exp(0.5j * np.sqrt(eta) * np.outer(x, x))
    stretch = _fourier(waves, 1, -1) / np.sqrt(size)
    damping = np.exp(-(1 - eta) * np.add.outer(x**2, x**2) / 8 - 0.25j * np.outer(x, x))
    return waves, np.exp(0.25j * np.sqrt(eta) * np.outer(x, x)), stretch, damping / np.sqrt(size)


class GridMode:
    """One mode's density matrix rho(x, x') on an even grid that the Fourier transform preserves."""

    def __init__(self, wavefunction, size=480):
        self.step = np.sqrt(4 * np.pi / size)
        self.x = (np.arange(size) - size // 2) * self.step
        self.rho = projector(wavefunction(self.x))
        self.log_probability = 0.0

    def quarter_turn(self, sign=1):
        self.rho = _turned(self.rho, sign)

    def kick(self, p):
        phase = np.exp(0.5j * p * self.x)
        self.rho = self.rho * np.outer(phase, phase.conj())

    def shear(self, s):
        phase = np.exp(0.25j * s * self.x**2)
        self.rho = self.rho * np.outer(phase, phase.conj())

    def shift(self, q):
        self.quarter_turn()
        self.kick(q)
        self.quarter_turn(-1)

    def lose(self, eta):
        """Loss multiplies each displacement's mean by a Gaussian, and shrinks the displacement.

        So it is a dilation of x + x' and of x - x' in opposite senses, and a blur of each.
        """
        if eta == 1:
            return
        size = len(self.x)
        rows = np.arange(size)
        apart = (rows[:, None] + rows - size // 2) % size
        waves, phases, stretch, damping = _loss_matrices(size, eta)
        means = stretch @ (self.rho[apart, rows[:, None]].T @ waves * phases) * damping
        self.rho[apart, rows[:, None]] = _fourier(means, 1, -1).T

    def _normalise(self, factor):
        density = np.trace(self.rho).real
        self.rho /= density
        self.log_probability += np.log(density * factor)

    def copy_position(self, ancilla, outcome, efficiency=1):
        """CX onto a mixed ancilla, whose position is found to be ``outcome`` after this loss."""
        place, variance = outcome / efficiency**0.5, 1 / efficiency - 1
        phase = np.exp(0.5j * place * self.x)
        momenta = _turned(ancilla.rho, -1) * np.outer(phase, phase.conj())
        if variance:
            momenta *= np.exp(-variance * np.subtract.outer(self.x, self.x) ** 2 / 8)
        inside = np.abs(place - self.x) < -self.x[0]
        self.rho = self.rho * _turned(momenta, -1) * np.outer(inside, inside)
        self._normalise(1 / (self.step * efficiency**0.5))

    def teleport(self, kets, in_q, in_p):
        """Knill's circuit. Each half of its Bell pair is the mixture of the Fock-basis ``kets``."""
        size = len(self.x)
        rows, steps = np.arange(size), np.arange(2 * size) * self.step
        plus, minus = (
            kets @ hermite_functions(kets.shape[1], (steps + start) / 2**0.5)
            for start in (2 * self.x[0] - 2**0.5 * in_q, 2**0.5 * in_q - size * self.step)
        )
        phase, norms = np.exp(-0.5j * in_p * 2**0.5 * self.x), np.linalg.norm(kets, axis=1)
        rho, self.rho = self.rho * np.outer(phase, phase.conj()), 0
        for i, j in zip(*np.nonzero(np.outer(norms, norms) > 1e-6), strict=True):
            kraus = plus[i, rows[:, None] + rows] * minus[j, rows[:, None] - rows + size]
            self.rho = self.rho + kraus @ rho @ kraus.conj().T
        self._normalise(self.step**2 / (2 * np.pi))

    def position_density(self):
        return np.diagonal(self.rho).real / self.step

    def momentum_density(self):
        return np.diagonal(_turned(self.rho, -1)).real / self.step


def grid_gkp(amplitudes, epsilon, loss=1, size=480):
    mode = GridMode(lambda x: gkp_wavefunction(amplitudes, epsilon, x), size)
    mode.lose(loss)
    return mode


def steane_on_grid(mode, ancilla, outcomes, transmission=1, efficiency=1):
    """The paper's round. Equal losses pass through a beam splitter, so they surround an ideal CX.

    ``ancilla`` is |+> with the loss of its source and that before the CX.
    """
    step = np.sqrt(2 * np.pi)
    for outcome, sign in zip(outcomes, (1, -1), strict=True):
        mode.lose(transmission)
        mode.copy_position(ancilla, outcome, transmission * efficiency)
        mode.lose(transmission)
        found = outcome / efficiency**0.5
        mode.shift(step * np.round(found / step) - found)
        mode.quarter_turn(sign)


def after_loss(ket, eta):
    """Kets whose mixture is ``ket`` after loss: one for each number of photons lost."""
    kets, photons = [], np.arange(len(ket))
    for lost in range(1, 30):
        kets.append((eta ** (photons / 2) * ket.T).T)
        ket = np.sqrt((1 - eta) / lost) * (lowering(len(ket)) @ ket)
    return np.array(kets)


def grid_distance(state, mode):
    """The larger of the two marginals' absolute differences."""
    pairs = (0, mode.position_density()), (np.pi / 2, mode.momentum_density())
    return mode.step * max(np.abs(state.marginal(0, mode.x, phi) - p).sum() for phi, p in pairs)
