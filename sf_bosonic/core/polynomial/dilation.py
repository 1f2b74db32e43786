"""Some rows of a view as linear forms of kets alone, and the frames in which gates are simple.

The noise of a channel is that of ancillas in vacuum. With N its covariance and K the commutators
that the sources do not supply, ``N + i K = B B^H``, and column j of B says how ancilla j enters the
rows. The first steps of a Cholesky factorisation give the few ancillas that chosen rows t see:

    B = H[:, t] H[t, t]^(-1/2),  H = N + i K

Everything else adds independent noise to the other rows, which commutes with a gate on t.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import pinv

from ..._arrays import Array
from ..basics.limits import DEFAULT_TOLERANCE
from ..basics.linalg import EPSILON, NEGLIGIBLE, symplectic_form
from ..basics.powers import simplex_size
from ..model import channels
from ..model.view import View
from . import cubic, positions
from .amplitudes import NOUN, Amplitudes
from .kets import Kets
from .matrices import ladder_shifts
from .polynomials import Rotation

_ROUNDING = 1e-13  # A relative coupling or variance this small is rounding.
_AS_ZERO = 1e-15  # So small an entry is set to zero, which saves work.
_FAINT_NOISE = 1e-7  # Columns of noise this faint are roots of rounding.
_FAINT_ANCILLA = 1e-6  # A variance this small is a difference of large ones, and has lost digits.
_FAINT_REMAINDER = 1e-9  # A share of noise this small is not worth an ancilla in the next gate.
_CONSISTENT = 1e-7  # Rows that miss their commutators by more are no image of these kets.
_BYTES_TO_OPEN = 600  # For each amplitude: squeezing one mode first fills out a box.
_TAIL = 5  # Levels that a unit of displacement adds to the tail that must be kept.
_HALVES = np.array([[1, 1], [1, -1]]) / math.sqrt(2)


def _levels(degree: int, growth: float) -> int:
    """The degree of a state once its edge in phase space has moved out by ``growth``."""
    growth = max(float(growth), 0.0)
    return round((math.sqrt(degree) + growth / 2) ** 2 + _TAIL * growth)


class Dilation:
    """A view as ``offset + shift + transfer @ x + noise @ w``, with x the quadratures of ``state``.

    ``is_possible`` is False if its sources are not kets behind a quantum channel.

    Args:
        view: whole modes first, and any other rows; with the sources that ``rows`` see
        rows: both rows of some modes, or the first of one
        slack: how well the sources' commutators are known
        is_precise: keep even the faintest noise that can be told from rounding, as a replay does
    """

    def __init__(
        self, view: View, rows: Sequence[int], slack: float = 0.0, is_precise: bool = False
    ) -> None:
        self._view, self.rows, self._slack = view, list(rows), _ROUNDING + slack
        is_precise = is_precise or view.limits.is_below_rounding
        self._least_variance = slack + (NEGLIGIBLE if is_precise else _ROUNDING)
        self._widths, self.shift = view.widths[:, None], np.zeros(view.dim)
        self._kets = [part.density for part in view.sources if isinstance(part.density, Kets)]
        self.transfer = np.hstack([view.noise[:, :0], *(part.transfer for part in view.sources)])
        self.is_possible = len(self._kets) == len(view.sources) and self._add_ancillas()

    def _missing_commutators(self) -> Array:
        """``K[:, t]``, between rows that are scaled to unit width."""
        rows, widths, transfer = self.rows, self._widths[:, 0], self.transfer / self._widths
        missing = -transfer @ symplectic_form(transfer.shape[1] // 2) @ transfer[rows].T
        for column, row in enumerate(rows):
            missing[row ^ 1, column] += (2 * (row % 2) - 1) / (widths[row] * widths[row ^ 1])
        return np.asarray(missing)

    def _add_ancillas(self) -> bool:
        rows, noise = self.rows, self._view.noise / self._widths
        missing = self._missing_commutators()
        # In the coordinates of w, so that no covariance is formed for the other rows.
        inverse = pinv(noise, atol=_FAINT_NOISE, rtol=0)
        inside = inverse @ missing
        misfit, weights = float(np.abs(noise @ inside - missing).max()), np.eye(len(rows))
        if misfit <= self._slack:
            # A faint ancilla's commutator has lost digits, which rows that see more of it restore.
            missing, weights = noise @ inside, noise[rows] @ inverse
        found = self._ancilla_variances(noise @ noise[rows].T + 1j * missing, weights)
        if found is None:
            return False
        variances, vectors = found
        self._ancillas, self.noise = len(variances), self._view.noise.copy()
        if self._ancillas:
            forms = (noise[rows].T + 1j * inside) @ (vectors / np.sqrt(variances))
            if misfit > _CONSISTENT or not self._take_from_noise(forms, float(variances.min())):
                return False
        self.noise[rows] = 0
        self.noise[np.abs(self.noise) < _ROUNDING * self._widths] = 0
        return True

    def _ancilla_variances(self, hermitian: Array, weights: Array) -> tuple[Array, Array] | None:
        """The eigenvalues of ``H[t, t]`` that are not rounding, and their vectors.

        None if H is no channel's. Rounding enters the eigenvalues through ``weights``.
        """
        values, vectors = np.linalg.eigh(hermitian[self.rows])
        if -values[0] > max(_CONSISTENT / 10, self._slack):
            return None
        # Faint ancillas of earlier gates leave rounding in the commutators, which shows here.
        self._slack = max(self._slack, -4 * float(values[0]))
        is_real = values > max(self._least_variance, -4 * float(values[0]))
        is_faint = is_real & (values < _FAINT_ANCILLA)
        rounding = is_faint * EPSILON * np.linalg.norm(vectors.conj().T @ weights, axis=1)
        if self._view.limits.is_below_rounding:
            # Each replay moves it by other last digits, so their difference shows its rounding.
            depth = math.log(self._view.limits.tolerance) / math.log(DEFAULT_TOLERANCE)
            values = values - np.minimum(depth * rounding, np.abs(values) / 2)
        unexplained = float(np.abs(hermitian @ vectors[:, ~is_real]).max(initial=0))
        if unexplained**2 > self._slack:
            return None
        # A variance that is taken for rounding is a mass of photons that goes missing.
        ignored = np.abs(values[~is_real])
        self._mismatch = float(ignored[ignored > NEGLIGIBLE].sum())
        # Its correlations with other rows go with it, and can be as large as its root.
        self._mismatch += unexplained * (unexplained > self._slack)
        # An ancilla's correlations with other rows share the relative rounding of its variance.
        values, vectors = values[is_real], vectors[:, is_real]
        seen = np.linalg.norm(hermitian @ (vectors / np.sqrt(values)), axis=0)
        self._mismatch += 4 * float(rounding[is_real] / np.sqrt(values) @ seen)
        return values, vectors

    def _take_from_noise(self, forms: Array, least_variance: float) -> bool:
        """Give ancilla j the part ``forms[:, j]`` of w; False if that is more than there is."""
        noise = self._view.noise / self._widths
        forms = np.stack([forms.real, -forms.imag], axis=2).reshape(len(forms), -1)
        axes, shares, back = np.linalg.svd(forms, full_matrices=False)
        left, slack = 1 - shares**2, self._slack / least_variance
        if left.min() < -max(_CONSISTENT, slack):
            return False
        # An ancilla that leaves no noise takes exactly all of it, so other rows keep theirs.
        left *= left > min(slack, _FAINT_REMAINDER)
        change = axes * (left == 0) * (1 - shares) @ back
        moved = float(np.abs(noise[self.rows] @ change @ (noise @ forms).T).max())
        self._mismatch += 2 * moved * (moved > _ROUNDING)
        self.transfer = np.hstack([self.transfer, self.noise @ (forms + change)])
        self.noise -= (self.noise @ axes * (1 - np.sqrt(left))) @ axes.T
        return True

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
