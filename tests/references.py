"""Wavefunctions and density matrices on a position grid, with hbar = 2.

Nothing here imports the package or uses phase-space Gaussians.
"""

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


class GridMode:
    """One mode's density matrix rho(x, x') on an even grid that the Fourier transform preserves."""

    def __init__(self, wavefunction, size=900):
        self.step = np.sqrt(4 * np.pi / size)
        self.x = (np.arange(size) - size // 2) * self.step
        self.fourier = np.exp(0.5j * np.outer(self.x, self.x)) / np.sqrt(size)
        self.rho = projector(wavefunction(self.x))
        self.log_probability = 0.0

    def _conjugate(self, matrix):
        self.rho = matrix @ self.rho @ matrix.conj().T

    def quarter_turn(self, sign=1):
        self._conjugate(self.fourier if sign > 0 else self.fourier.conj())

    def kick(self, p):
        phase = np.exp(0.5j * p * self.x)
        self.rho = self.rho * np.outer(phase, phase.conj())

    def shift(self, q):
        self.quarter_turn()
        self.kick(q)
        self.quarter_turn(-1)

    def lose(self, eta):
        """Loss multiplies each displacement's mean by a Gaussian, and shrinks the displacement.

        So it is a dilation of x + x' and of x - x' in opposite senses, and a blur of each.
        """
        size = len(self.x)
        rows = np.arange(size)
        apart = (rows[:, None] + rows - size // 2) % size
        frequencies = self.x / 2
        means = (self.rho[apart, rows[:, None]].T) @ np.exp(
            1j * np.sqrt(eta) * np.outer(self.x, frequencies)
        )
        means *= np.exp(0.5j * np.sqrt(eta) * np.outer(self.x, frequencies))
        stretch = np.exp(0.5j * np.sqrt(eta) * np.outer(self.x, self.x)) @ self.fourier.conj()
        means = stretch @ means / np.sqrt(size)
        means *= np.exp(-(1 - eta) * np.add.outer(frequencies**2, frequencies**2) / 2)
        means *= np.exp(-0.5j * np.outer(self.x, frequencies))
        self.rho[apart, rows[:, None]] = (
            means @ np.exp(-1j * np.outer(frequencies, self.x))
        ).T / size

    def copy_position(self, ancilla, outcome):
        """CX onto a mixed ancilla rho_a(x, x'), whose position is then found to be ``outcome``."""
        resample = np.exp(0.5j * np.outer(outcome - self.x, self.x)) / np.sqrt(len(self.x))
        resample = resample @ self.fourier.conj() * (np.abs(outcome - self.x) < -self.x[0])[:, None]
        self.rho = self.rho * (resample @ ancilla.rho @ resample.conj().T)
        density = np.trace(self.rho).real
        self.rho /= density
        self.log_probability += np.log(density / self.step)

    def position_density(self):
        return np.diagonal(self.rho).real / self.step

    def momentum_density(self):
        return np.diagonal(self.fourier.conj() @ self.rho @ self.fourier).real / self.step
