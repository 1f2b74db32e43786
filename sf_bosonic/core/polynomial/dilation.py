"""Bringing some modes of kets into their own Fock basis, where non-Gaussian gates are diagonal.

With the ancillas of :mod:`ancillas`, a mode is a linear form of the kets' modes. By the
Bloch-Messiah decomposition, an interferometer, one two-mode squeezer and a one-mode Gaussian
unitary make it a mode of the state. Each is applied to the amplitudes, so nothing cancels.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..._arrays import Array
from ..basics.powers import simplex_size
from ..model import channels
from . import cubic, positions
from .amplitudes import NOUN, Amplitudes
from .ancillas import Purified
from .matrices import ladder_shifts
from .polynomials import Rotation

_AS_ZERO = 1e-15  # So small an entry is set to zero, which saves work.
_BYTES_TO_OPEN = 600  # For each amplitude: squeezing one mode first fills out a box.
_TAIL = 5  # Levels that a unit of displacement adds to the tail that must be kept.
_HALVES = np.array([[1, 1], [1, -1]]) / math.sqrt(2)


def _levels(degree: int, growth: float) -> int:
    """The degree of a state once its edge in phase space has moved out by ``growth``."""
    growth = max(float(growth), 0.0)
    return round((math.sqrt(degree) + growth / 2) ** 2 + _TAIL * growth)


class Dilation(Purified):
    """The same view, with the kets and ancillas as one ``state`` that can change its modes."""

    @property
    def size(self) -> int:
        """About how many amplitudes there are once the modes are mixed, before any squeezing."""
        modes, degree = self.transfer.shape[1] // 2, sum(kets.degree for kets in self._kets)
        return math.prod(kets.rank for kets in self._kets) * simplex_size(modes, degree)

    @property
    def open_size(self) -> int:
        """The same after the squeezing and displacement that :meth:`open_modes` applies."""
        degree, own = sum(kets.degree for kets in self._kets), self.transfer[self.rows]
        stretch, shift = np.linalg.norm(own, 2), np.linalg.norm(self._view.offset[self.rows])
        squeezed = _levels(degree, (stretch - 1) * positions.reach(degree + 1))
        size = math.prod(kets.rank for kets in self._kets) * simplex_size(self.modes, squeezed)
        # The displacement comes last, and lengthens only the modes that are opened.
        longer = (_levels(squeezed, float(shift)) + 1) // (squeezed + 1)
        return int(size * longer ** (len(self.rows) // 2))

    @property
    def modes(self) -> int:
        """The number of modes, with the ancillas."""
        return int(self.transfer.shape[1]) // 2

    def _start(self) -> None:
        limits = self._view.limits
        parts = [Amplitudes.of_kets(kets, limits) for kets in self._kets]
        vacuum = Amplitudes.vacuum(self._ancillas, limits)
        self.state = reduce(Amplitudes.times, [*parts, vacuum]).lacking(self._mismatch)

    def _turn(self, first: int, columns: Array) -> None:
        """Make the modes from ``first`` on those whose annihilation operators are ``columns``."""
        whole = np.eye(self.modes, first + columns.shape[1], dtype=complex)
        whole[first:, first:] = columns * (np.abs(columns) > _AS_ZERO)
        rotation = Rotation(whole)
        self.state = self.state.turned(rotation)
        self.transfer = self.transfer @ channels.passive(rotation.matrix.T).T

    def _squeeze(self, mode: int, squeezing: float) -> None:
        self.state = self.state.moved(mode, channels.squeezing(squeezing, 0), np.zeros(2))
        self.transfer[:, 2 * mode : 2 * mode + 2] *= np.exp([squeezing, -squeezing])

    def _squeeze_pair(self, mode: int, squeezing: float) -> None:
        if self.state.powers.shape[mode : mode + 2] == (1, 1):
            self.state = self.state.paired(mode, squeezing)
            own = self.transfer[:, 2 * mode : 2 * mode + 4]
            own[:] = own @ channels.two_mode_squeezing(-squeezing, 0)
            return
        halves = np.pad(_HALVES, ((0, self.modes - mode - 2), (0, 0)))
        self._turn(mode, halves)
        self._squeeze(mode, -squeezing)
        self._squeeze(mode + 1, squeezing)
        self._turn(mode, halves)

    def _trace_unseen(self, first: int) -> None:
        """Of the modes from ``first`` on."""
        if first == self.modes:
            return
        forms = (self.transfer / self._widths @ ladder_shifts(self.modes))[:, first:]
        _, strengths, rows = np.linalg.svd(forms, full_matrices=False)
        seen = int((strengths > 10 * self._slack).sum())
        if first + seen < self.modes:
            is_used = np.abs(forms).max(axis=0) > 10 * self._slack
            own = np.eye(len(is_used))[:, is_used] if is_used.sum() == seen else rows[:seen].T
            self._turn(first, own)
            for mode in range(self.modes - 1, first + seen - 1, -1):
                self.state = self.state.traced(mode).compact().trimmed()
            self.transfer = self.transfer[:, : 2 * (first + seen)]

    def _drop_rounding(self) -> None:
        """So that no row seems to see a source that it does not."""
        self.transfer *= np.abs(self.transfer) > _AS_ZERO * self._widths

    def open_modes(self, cutoffs: Sequence[int | None] | None = None) -> None:
        """Make the first modes of ``state`` those of the rows, whole or projected below cutoffs.

        A mode is ``L (cosh(s) c + sinh(s) d^+)`` for two orthogonal modes c and d of the kets and a
        one-mode squeezing L. So d is its only partner, and is disturbed as little as it can be.
        """
        self._view.limits.reserve(self.size if cutoffs else self.open_size, _BYTES_TO_OPEN, NOUN)
        self._start()
        pairs, locals_ = np.reshape(self.rows, (-1, 2)), []
        for mode, rows in enumerate(pairs):
            own = self.transfer[rows, 2 * mode :]
            axes, lengths, _ = np.linalg.svd(own, full_matrices=False)
            locals_.append(axes * (lengths / math.sqrt(lengths.prod())) @ axes.T)
            q, p = np.linalg.solve(locals_[-1], own) @ ladder_shifts(self.modes - mode)
            forms = np.column_stack([q + 1j * p, q - 1j * p]) / 2
            sizes = np.linalg.norm(forms, axis=0)
            used = 2 if sizes[1] > self._slack * lengths[0] / lengths[1] and len(forms) > 1 else 1
            self._turn(mode, forms[:, :used] / sizes[:used])
            if used == 2:
                self._squeeze_pair(mode, math.asinh(sizes[1]))
        for mode, rows in enumerate(pairs):
            self.transfer[rows, 2 * mode + 2 :] = 0
        self._trace_unseen(len(pairs))
        for mode, rows in enumerate(pairs):
            cutoff = cutoffs[mode] if cutoffs else None
            self.state = self.state.moved(mode, locals_[mode], self._view.offset[rows], cutoff)
        self.transfer[:, : len(self.rows)] = np.eye(len(self.transfer))[:, self.rows]
        self.transfer[self.rows, len(self.rows) :] = 0
        self._drop_rounding()
        self.shift[self.rows] = -self._view.offset[self.rows]

    def bend(self, gamma: float) -> float:
        """Apply ``exp(i gamma (q - c)^3 / 6)`` for the one row q, and return the c chosen."""
        (row,) = self.rows
        form = self.transfer[row] @ ladder_shifts(self.modes)
        scale = float(np.linalg.norm(form))
        self._start()
        self._turn(0, form[:, None] / scale)
        self._trace_unseen(1)
        self.state, centre, stretch = cubic.bent(self.state, 0, gamma * scale**3)
        self.shift += self.transfer[:, :2] @ centre
        self.transfer[:, :2] *= stretch, 1 / stretch
        self._drop_rounding()
        return float(self._view.offset[row] + scale * centre[0])
