"""A mixed state as a stack of kets in the Fock basis, with cutoffs that follow the state.

Nothing here imports the package or uses phase-space Gaussians. Gates are matrix exponentials of
their generators, and hbar is 2.
"""

from functools import lru_cache

import numpy as np
from references import coherent_ket, hermite_functions, lowering
from scipy.special import comb, factorial

FAINT = 1e-23


def exponential(generator):
    values, vectors = np.linalg.eigh(1j * generator)
    return (vectors * np.exp(-1j * values)) @ vectors.conj().T


@lru_cache(maxsize=512)
def splitter_block(total, theta, phi):
    """A beam splitter on the states of ``total`` photons."""
    n = np.arange(total + 1)
    hop = np.diag(np.sqrt(n[1:] * n[:0:-1]), 1) * theta * np.exp(1j * phi)
    return exponential(hop - hop.conj().T)


class Ensemble:
    """``kets[k, n0, n1, ...]``. Methods have the names and arguments of the operations."""

    def __init__(self, modes):
        self.kets = np.ones([1] * (modes + 1), complex)
        self.log_probability = 0.0

    def apply(self, name, arguments, modes):
        getattr(self, name)(*arguments, *np.atleast_1d(modes))

    def _tidy(self):
        """Normalise, and drop photon numbers and kets that hold nothing. Returns the norm."""
        weights = np.abs(self.kets) ** 2
        norm = weights.sum()
        if norm < 1e-22:
            raise ZeroDivisionError("the outcome is impossible")
        axes = range(weights.ndim)
        marginals = [weights.sum(axis=tuple(b for b in axes if b != a)) / norm for a in axes]
        ends = [slice(np.flatnonzero(own > FAINT)[-1] + 1) for own in marginals[1:]]
        self.kets = self.kets[(marginals[0] > FAINT, *ends)] / np.sqrt(norm)
        return norm

    def _operate(self, matrices, mode):
        """The sum over Kraus operators ``matrices[j]``."""
        matrices = matrices[..., : self.kets.shape[mode + 1]]
        kets = np.moveaxis(np.tensordot(matrices, self.kets, (2, mode + 1)), 1, mode + 2)
        self.kets = kets.reshape(-1, *kets.shape[2:])
        norm = self._tidy()
        if len(matrices) > 1:
            flat = self.kets.reshape(len(self.kets), -1)
            if len(flat) > flat.shape[1]:
                flat = np.linalg.qr(flat, mode="r")
            values, vectors = np.linalg.eigh(flat @ flat.conj().T)
            flat = vectors[:, values > 1e-15].conj().T @ flat
            self.kets = flat.reshape(-1, *self.kets.shape[1:])
        return norm

    def _size(self, mode):
        return self.kets.shape[mode + 1]

    def _unitary(self, generator, mode, room):
        self._operate(exponential(generator(lowering(int(room))))[None], mode)

    def measure(self, bras, mode):
        self.log_probability += np.log(self._operate(np.asarray(bras)[:, None], mode))

    def Ket(self, ket, *modes):
        self.DensityMatrix(None, *modes, kets=np.asarray(ket)[None])

    def DensityMatrix(self, rho, *modes, kets=None):
        if kets is None:
            values, vectors = np.linalg.eigh(rho)
            kets = (vectors * np.sqrt(values.clip(0))).T
        for mode in modes:
            self._operate(np.eye(self._size(mode))[:, None], mode)
        shape = [1] * (self.kets.ndim - 1)
        for mode, length in zip(modes, kets.shape[1:], strict=True):
            shape[mode] = length
        kets = kets.transpose(0, *(1 + np.argsort(modes))).reshape(-1, 1, *shape) * self.kets
        self.kets = kets.reshape(-1, *kets.shape[2:])
        self._tidy()

    def Fock(self, n, mode):
        self.Ket(np.arange(n + 1) == n, mode)

    def Coherent(self, r, phi, mode):
        self.Ket(coherent_ket(r * np.exp(1j * phi), int(40 + 3 * r**2)), mode)

    def Squeezed(self, r, phi, mode):
        self.Fock(0, mode)
        self.Sgate(r, phi, mode)

    def Thermal(self, nbar, mode):
        self.DensityMatrix(np.diag((nbar / (1 + nbar)) ** np.arange(60)), mode)

    def Catstate(self, a, phi, p, mode):
        size = int(40 + 3 * a**2)
        signs = 1 + np.exp(1j * np.pi * p) * (-1.0) ** np.arange(size)
        self.Ket(coherent_ket(a * np.exp(1j * phi), size) * signs.round(15), mode)

    def Rgate(self, phi, mode):
        self._operate(np.diag(np.exp(1j * phi * np.arange(self._size(mode))))[None], mode)

    def Dgate(self, r, phi, mode):
        alpha = r * np.exp(1j * phi)
        room = (np.sqrt(self._size(mode)) + abs(r) + 5) ** 2
        self._unitary(lambda a: alpha * a.T - np.conj(alpha) * a, mode, room)

    def Sgate(self, r, phi, mode):
        z, room = r * np.exp(1j * phi), (self._size(mode) + 30) * np.exp(2 * abs(r))
        self._unitary(lambda a: (np.conj(z) * a @ a - z * a.T @ a.T) / 2, mode, room)

    def BSgate(self, theta, phi, first, second):
        kets = np.moveaxis(self.kets, (first + 1, second + 1), (0, 1))
        weights = (np.abs(kets) ** 2).reshape(*kets.shape[:2], -1).sum(axis=2)
        totals = np.bincount(np.add.outer(*map(np.arange, weights.shape)).ravel(), weights.ravel())
        size = np.flatnonzero(totals > FAINT)[-1] + 1
        result = np.zeros((size, size, *kets.shape[2:]), complex)
        for total in range(size):
            n = np.arange(total + 1)
            held = n[(n < kets.shape[0]) & (total - n < kets.shape[1])]
            block = splitter_block(total, theta, phi)[:, held]
            result[n, total - n] = np.tensordot(block, kets[held, total - held], 1)
        self.kets = np.moveaxis(result, (0, 1), (first + 1, second + 1))
        self._tidy()

    def S2gate(self, r, phi, first, second):
        self.BSgate(np.pi / 4, 0, first, second)
        self.Sgate(r, phi, first)
        self.Sgate(-r, phi, second)
        self.BSgate(-np.pi / 4, 0, first, second)

    def CXgate(self, s, first, second):
        r = np.arcsinh(-s / 2)
        theta = np.arctan2(-1 / np.cosh(r), -np.tanh(r)) / 2
        self.BSgate(theta, 0, first, second)
        self.Sgate(r, 0, first)
        self.Sgate(-r, 0, second)
        self.BSgate(theta + np.pi / 2, 0, first, second)

    def LossChannel(self, eta, mode):
        n = np.arange(self._size(mode))
        weights = (comb(n[k:], k) * eta ** n[: len(n) - k] * (1 - eta) ** k for k in n)
        self._operate(np.array([np.diag(np.sqrt(own), k) for k, own in enumerate(weights)]), mode)

    def AddPhoton(self, count, mode):
        self._operate(
            np.linalg.matrix_power(lowering(self._size(mode) + count).T, count)[None], mode
        )

    def SubtractPhoton(self, count, mode):
        self._operate(np.linalg.matrix_power(lowering(self._size(mode)), count)[None], mode)

    def MeasureFock(self, count, mode):
        self.measure([np.arange(self._size(mode)) == count], mode)

    def MeasureThreshold(self, click, mode):
        numbers = np.eye(self._size(mode) + 1)
        self.measure(numbers[1:] if click else numbers[:1], mode)

    def MeasureHomodyne(self, phi, x, mode):
        self.Rgate(-phi, mode)
        self.measure(hermite_functions(self._size(mode), np.array([x])).T, mode)

    def MeasureHeterodyne(self, alpha, mode):
        self.measure([coherent_ket(alpha, self._size(mode)).conj() / np.sqrt(np.pi)], mode)

    def purity(self):
        flat = self.kets.reshape(len(self.kets), -1)
        return np.sum(np.abs(flat @ flat.conj().T) ** 2)

    def reduced_dm(self, mode, cutoff):
        flat = np.moveaxis(self.kets, mode + 1, 0).reshape(self._size(mode), -1)
        flat = np.pad(flat, ((0, cutoff), (0, 0)))[:cutoff]
        return flat @ flat.conj().T

    def mean_photon(self, mode):
        n = np.arange(self._size(mode))
        populations = np.diagonal(self.reduced_dm(mode, len(n))).real
        return populations @ n, populations @ n**2 - (populations @ n) ** 2

    def quad_expectation(self, mode, phi):
        size = self._size(mode) + 2
        a, rho = lowering(size) * np.exp(-1j * phi), self.reduced_dm(mode, size)
        x = a + a.conj().T
        mean = np.trace(rho @ x).real
        return mean, np.trace(rho @ x @ x).real - mean**2


def permanent_probability(unitary, inputs, outputs):
    """By Glynn's formula."""
    rows, columns = (np.repeat(np.arange(len(own)), own) for own in (outputs, inputs))
    signs = 1 - 2 * (np.arange(2 ** len(rows))[:, None] >> np.arange(len(rows)) & 1)
    permanent = np.mean(signs.prod(axis=1) * (signs @ unitary[np.ix_(rows, columns)]).prod(axis=1))
    return abs(permanent) ** 2 / factorial(inputs).prod() / factorial(outputs).prod()
