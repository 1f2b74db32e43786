"""A truncated ket that takes the `fock` backend's operations, with their global phases.

The dense method cannot stand in for it: its frames fix a gate only up to a phase.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import islice, product
from typing import Any

import numpy as np
import strawberryfields as sf
from scipy.linalg import eigh_tridiagonal
from scipy.special import gammaln

from .._arrays import Array
from ..core import _register
from ..core.dense.frames import Frame, gaussian_ket
from ..core.polynomial.hermite_functions import recurrence

# These keep the time for a gate to a few milliseconds.
_MOST_AMPLITUDES = 2**16
_MOST_LEVELS = 128
_MARGIN = 20  # Levels above the cutoff, so that truncation barely moves the phase.

# Each of these gates is exp(z L - z* L^+). This is what L adds to the photon numbers.
_LADDERS = {"Dgate": (1,), "Sgate": (2,), "BSgate": (-1, 1), "S2gate": (1, 1)}
# The `fock` backend decomposes these, and their phase is that of the decomposition.
_COMPOUND = (
    "Pgate",
    "CXgate",
    "CZgate",
    "MZgate",
    "sMZgate",
    "Interferometer",
    "GaussianTransform",
)
_FROM_VACUUM = {
    "Vacuum": (),
    "Coherent": ("Dgate",),
    "Squeezed": ("Sgate",),
    "DisplacedSqueezed": ("Dgate", "Sgate"),
}


class UnknownPhase(Exception):
    """The state was mixed on the way, is too bright, or met an operation with no set phase."""


class SmallKet:
    """Amplitudes with an axis of ``levels`` for each of ``modes``. Other modes are in vacuum."""

    def __init__(self, levels: int, amplitudes: Array, modes: tuple[int, ...]) -> None:
        self.levels, self.amplitudes, self.modes = levels, amplitudes, modes

    @classmethod
    def vacuum(cls, num_modes: int, cutoff: int) -> SmallKet | None:
        """None if so many modes leave no room for a photon."""
        fitting = int(_MOST_AMPLITUDES ** (1 / max(num_modes, 1)) + 1e-9)
        levels = min(cutoff + _MARGIN, fitting, _MOST_LEVELS)
        return cls(levels, np.ones((), complex), ()) if levels > 1 else None

    def take(
        self, name: str, modes: tuple[int, ...], values: list[Any], inverse: bool, unit: float
    ) -> None:
        if name in _COMPOUND:
            parts = _decomposed(name, modes, values)
            for part, where, given, is_inverse in reversed(parts) if inverse else parts:
                self.take(part, where, given, is_inverse != inverse, unit)
        elif name in _FROM_VACUUM:
            self._prepare(modes, np.ones(1))
            for index, gate in reversed(list(enumerate(_FROM_VACUUM[name]))):
                self._gate(gate, modes, *values[2 * index : 2 * index + 2])
        elif name in ("Fock", "Ket", "Catstate", "GKP"):
            self._prepare(modes, self._ket(name, len(modes), *values))
        elif name == "MeasureFock":
            for mode, count in zip(modes, values, strict=True):
                self._project(mode, np.arange(self.levels) == count)
        elif name == "MeasureHomodyne":
            turn = np.exp(-1j * values[0] * np.arange(self.levels))
            self._project(modes[0], turn * _hermite(values[1] / unit, self.levels))
        elif name == "_New_modes" or (name == "_Delete" and set(modes).isdisjoint(self.modes)):
            return
        elif name.endswith("gate") and values and np.isrealobj(values[0]):
            strength = -values[0] if inverse else values[0]
            if name in ("Xgate", "Zgate"):
                self._gate("Dgate", modes, strength / (2 * unit), (name == "Zgate") * math.pi / 2)
            else:
                self._gate(name, modes, strength * (unit if name == "Vgate" else 1), *values[1:2])
        else:
            raise UnknownPhase

    def _ket(self, name: str, count: int, *values: Any) -> Array:
        n = np.arange(self.levels)
        if name == "Fock":
            return np.asarray(n == values[0])
        if name == "Ket":
            ket = np.asarray(values[0])
            return (
                ket if ket.ndim == count else ket.reshape([round(ket.size ** (1 / count))] * count)
            )
        if name == "Catstate" and abs(values[0]) ** 2 < self.levels:
            alpha = values[0] * np.exp(1j * values[1])
            coherent = gaussian_ket(Frame(alpha=alpha), self.levels)
            return np.asarray(coherent * (1 + np.exp(1j * math.pi * values[2]) * (-1) ** n))
        if name == "GKP" and values[4] == "square":
            # exp(-epsilon n) on two combs of positions, which are sqrt(2 pi) apart.
            (theta, phi), peaks = np.ravel(values[0]), np.arange(-12, 13)
            weights = np.where(peaks % 2, np.exp(-1j * phi) * np.sin(theta / 2), np.cos(theta / 2))
            comb = _hermite(peaks * math.sqrt(2 * math.pi), self.levels) @ weights
            return np.asarray(np.exp(-values[1] * n) * comb)
        raise UnknownPhase

    def _prepare(self, modes: tuple[int, ...], ket: Array) -> None:
        if set(self.modes) <= set(modes):
            self.amplitudes, self.modes = np.ones((), complex), ()
        if set(self.modes) & set(modes):
            raise UnknownPhase
        self._join(modes, ket)

    def _join(self, modes: tuple[int, ...], ket: Array) -> None:
        if self.amplitudes.size * self.levels ** len(modes) > 16 * _MOST_AMPLITUDES:
            raise UnknownPhase
        ket = ket[(slice(self.levels),) * ket.ndim]
        ket = np.pad(ket, [(0, self.levels - size) for size in ket.shape])
        self._set(np.multiply.outer(self.amplitudes, ket), self.modes + modes)

    def _set(self, amplitudes: Array, modes: tuple[int, ...], least: float = 1e-8) -> None:
        norm = np.linalg.norm(amplitudes)
        if not norm > least:
            raise UnknownPhase
        self.amplitudes, self.modes = amplitudes / norm, modes

    def _leading(self, modes: tuple[int, ...]) -> tuple[Array, tuple[int, ...]]:
        """The amplitudes with the axes of ``modes`` first, and the modes of the other axes."""
        for mode in modes:
            if mode not in self.modes:
                self._join((mode,), np.ones(1))
        axes = [self.modes.index(mode) for mode in modes]
        others = tuple(mode for mode in self.modes if mode not in modes)
        return np.moveaxis(self.amplitudes, axes, range(len(axes))), others

    def _project(self, mode: int, bra: Array) -> None:
        amplitudes, others = self._leading((mode,))
        self._set(np.tensordot(bra, amplitudes, 1), others)

    def _gate(self, name: str, modes: tuple[int, ...], r: float, phi: float = 0) -> None:
        amplitudes, others = self._leading(modes)
        rows, n = amplitudes.reshape(self.levels ** len(modes), -1), np.arange(self.levels)
        diagonals = {"Rgate": n, "Fouriergate": n, "Kgate": n**2, "CKgate": np.outer(n, n).ravel()}
        # Beyond these strengths, light would be reflected from the end of a ladder.
        most = {"Dgate": math.sqrt(self.levels), "Sgate": 2, "S2gate": 2}.get(name, math.inf)
        if name in diagonals:
            result = np.exp(1j * r * diagonals[name])[:, None] * rows
        elif name in (*_LADDERS, "Vgate") and np.isrealobj(r) and abs(r) <= most:
            result = np.zeros_like(rows)
            for index, rungs, values, vectors in _ladders(name, self.levels):
                if name == "Vgate":  # The eigenvalues of a + a^+ are positions.
                    angles, basis = r * values**3 / 6, vectors
                else:
                    angles = r * values * (-1 if name == "Sgate" else 1)
                    basis = np.exp(1j * (phi - math.pi / 2) * rungs)[:, None] * vectors
                result[index] = (basis * np.exp(1j * angles)) @ basis.conj().T @ rows[index]
        else:
            raise UnknownPhase
        self._set(result.reshape(amplitudes.shape), modes + others, least=0.7)


def _decomposed(
    name: str, modes: tuple[int, ...], values: list[Any]
) -> list[tuple[str, tuple[int, ...], list[Any], bool]]:
    registers = [sf.program_utils.RegRef(mode) for mode in modes]
    try:
        commands = getattr(sf.ops, name)(*map(np.asarray, values)).decompose(registers)
    except ValueError:  # A matrix typed in with few digits runs, but has no decomposition.
        raise UnknownPhase from None
    return [
        (
            type(command.op).__name__,
            tuple(register.ind for register in command.reg),
            sf.parameters.par_evaluate(command.op.p),
            getattr(command.op, "dagger", False),
        )
        for command in commands
    ]


@lru_cache(maxsize=16)
def _ladders(name: str, levels: int) -> list[tuple[Array, Array, Array, Array]]:
    """For each chain of number states that L links, the eigensystem of L + L^+.

    Each comes after the flat indices and the places in the chain of the states below ``levels``,
    and its vectors are cut to those.
    """
    step = np.array(_LADDERS.get(name, (1,)))
    shape, length = (levels,) * len(step), 2 * levels + 2 * _MARGIN
    # A chain starts where a step back would leave a negative number of photons.
    starts = [n for n in product(range(2 * levels), repeat=len(step)) if min(n - step) < 0]
    found = []
    for start in starts:
        chain = start + np.outer(np.arange(length), step)
        chain = chain[chain.min(axis=1) >= 0]
        rungs = np.flatnonzero(chain.max(axis=1) < levels)
        if len(rungs):
            couplings = np.exp(np.abs(np.diff(gammaln(chain + 1), axis=0)).sum(axis=1) / 2)
            values, vectors = eigh_tridiagonal(np.zeros(len(chain)), couplings / step.max())
            index = np.ravel_multi_index(tuple(chain[rungs].T), shape)
            found.append((np.asarray(index), rungs, values, vectors[rungs]))
    return found


def _hermite(x: Any, levels: int) -> Array:
    """``<x|n>`` up to a constant, with hbar = 2 and n along the first axis."""
    return np.array(list(islice(recurrence(x, 0 * x, np.exp(-(x**2) / 4)), levels)))


_register("SmallKet", SmallKet)
