"""Gaussian noise on some rows as ancillas in vacuum: Stinespring's dilation of a Gaussian channel.

The noise of a channel is that of ancillas in vacuum. With N its covariance and K the commutators
that the sources do not supply, ``N + i K = B B^H``, and column j of B says how ancilla j enters the
rows. The first steps of a Cholesky factorisation give the few ancillas that chosen rows t see:

    B = H[:, t] H[t, t]^(-1/2),  H = N + i K

Everything else adds independent noise to the other rows, which commutes with a gate on t.

A faint ancilla's variance is a difference of large numbers in H, and has lost half its digits. With
``N = n n^T`` and ``K = n J n^T``, the amplitudes ``F = (1 + i J) n[t]^T`` have not. In a pure state
``H[t, t] = F^H F / 2``, so only the thermal excess over that is taken from H.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..basics.limits import DEFAULT_TOLERANCE
from ..basics.linalg import EPSILON, NEGLIGIBLE, row_norms, symplectic_form
from ..model.view import View
from .kets import Kets
from .matrices import real_pairs

_ROUNDING = 1e-13  # A relative coupling or variance this small is rounding.
_FAINT_NOISE = 1e-7  # Columns of noise this faint are roots of rounding.
_FAINT_ANCILLA = 1e-6  # A variance this small is a difference of large ones, and has lost digits.
_FAINT_REMAINDER = 1e-9  # A share of noise this small is not worth an ancilla in the next gate.
_CONSISTENT = 1e-7  # Rows that miss their commutators by more are no image of these kets.
_NEWTON_STEPS = 5  # Each squares a miss of at most 0.1.


class Purified:
    """A view as ``offset + shift + transfer @ x + noise @ w``, with x the quadratures of the modes.

    Those are the kets' modes and then ancillas in vacuum, and ``noise`` is zero on ``rows``.
    ``is_possible`` is False if the sources are not kets behind a quantum channel.

    Args:
        view: whole modes first, and any other rows; with the sources that ``rows`` see
        rows: both rows of some modes, or the first of one
        slack: how well the sources' commutators are known
        is_precise: keep all thermal noise that can be told from rounding, as a replay does
    """

    def __init__(
        self, view: View, rows: Sequence[int], slack: float = 0.0, is_precise: bool = False
    ) -> None:
        self._view, self.rows, self._slack = view, list(rows), _ROUNDING + slack
        is_precise = is_precise or view.limits.is_below_rounding
        self._least_thermal = slack + (NEGLIGIBLE if is_precise else _ROUNDING)
        # How many times the default tolerance has been squared.
        self._replays = math.log2(max(math.log(view.limits.tolerance, DEFAULT_TOLERANCE), 1))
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
        if self._view.limits.is_below_rounding:
            # Each replay has other last digits, so that the difference of two shows their rounding.
            moves = self._view.limits.disturbances().uniform(-EPSILON, EPSILON, missing.shape)
            moves[rows] -= moves[rows].T
            missing += moves
        return np.asarray(missing)

    def _add_ancillas(self) -> bool:
        rows, noise = self.rows, self._view.noise / self._widths
        missing = self._missing_commutators()
        # In the coordinates of w, so that no covariance is formed for the other rows.
        left, strengths, right = np.linalg.svd(noise, full_matrices=False)
        rank = int((strengths > _FAINT_NOISE).sum())
        inverse = right[:rank].T @ (left[:, :rank] / strengths[:rank]).T
        inside = inverse @ missing
        inside += inverse @ (missing - noise @ inside)  # Leaves no more error than replays show.
        misfit, weights = float(np.abs(noise @ inside - missing).max()), np.eye(len(rows))
        if misfit <= self._slack:
            # A faint ancilla's commutator has lost digits, which rows that see more of it restore.
            missing, weights = noise @ inside, noise[rows] @ inverse
        hermitian = noise @ noise[rows].T + 1j * missing
        amplitudes = noise[rows].T - right[rank:].T @ (right[rank:] @ noise[rows].T) + 1j * inside
        blur = self._slack * max(float(np.abs(inverse).max(initial=0)), 1)
        # If the ancillas overdraw w, an excess too small to see is real, and is rounded up.
        for padding in (0.0, 2.5 * EPSILON * (1 + self._replays)):
            found = self._ancilla_variances(hermitian, amplitudes, weights, blur, padding)
            if found is None or (len(found[0]) and misfit > _CONSISTENT):
                return False
            roots, vectors = np.sqrt(found[0]), found[1]
            self._ancillas, self.noise = len(roots), self._view.noise.copy()
            if not self._ancillas or self._take_from_noise(
                amplitudes @ vectors, roots, blur, padding
            ):
                break
        else:
            return False
        if self._ancillas:
            self.transfer[rows, -2 * len(roots) :] = (
                real_pairs(vectors * roots) * self._widths[rows]
            )
        self.noise[rows] = 0
        self.noise[np.abs(self.noise) < _ROUNDING * self._widths] = 0
        return True

    def _ancilla_variances(
        self, hermitian: Array, amplitudes: Array, weights: Array, blur: float, padding: float
    ) -> tuple[Array, Array] | None:
        """The eigenvalues of ``H[t, t]`` that are not rounding, and their vectors.

        None if H is no channel's. Rounding enters H through ``weights``, and is ``blur`` in F.
        """
        values, vectors = np.linalg.eigh(hermitian[self.rows])
        if -values[0] > max(_CONSISTENT / 10, self._slack):
            return None
        # Faint ancillas of earlier gates leave rounding in the commutators, which shows here.
        self._slack = max(self._slack, -4 * float(values[0]))
        is_faint, self._mismatch = values < _FAINT_ANCILLA, padding
        if is_faint.any():
            pure = amplitudes @ vectors[:, is_faint] / math.sqrt(2)
            excess, axes = np.linalg.eigh(np.diag(values[is_faint]) - pure.conj().T @ pure)
            is_thermal = excess > max(self._least_thermal, -4 * float(excess[0]))
            # A variance that is taken for rounding is a mass of photons that goes missing.
            self._mismatch += float(np.abs(excess) @ (~is_thermal & (abs(excess) > NEGLIGIBLE)))
            # It is a multiple of EPSILON / 2, on which two replays could agree by chance.
            excess += EPSILON / 4 * round(self._replays)
            excess = np.maximum(excess, 0) + padding if padding else excess * is_thermal
            thermal = (axes * np.sqrt(excess)).conj().T
            _, roots, turn = np.linalg.svd(np.vstack([pure, thermal]), full_matrices=False)
            values[is_faint], vectors[:, is_faint] = roots**2, vectors[:, is_faint] @ turn.conj().T
        is_real = values > min((10 * blur) ** 2, self._slack)
        unexplained = float(np.abs(hermitian @ vectors[:, ~is_real]).max(initial=0))
        if unexplained**2 > self._slack:
            return None
        # The correlations of a coupling that is taken for rounding go missing too.
        self._mismatch += unexplained * (unexplained > self._slack)
        # An ancilla's correlations with other rows share the relative rounding of its variance.
        values, vectors = values[is_real], vectors[:, is_real]
        rounding = is_faint[is_real] * EPSILON * np.linalg.norm(vectors.conj().T @ weights, axis=1)
        self._mismatch += 4 * float(rounding / values @ np.linalg.norm(hermitian @ vectors, axis=0))
        return values, vectors

    def _take_from_noise(
        self, amplitudes: Array, roots: Array, blur: float, padding: float
    ) -> bool:
        """Give each ancilla its part of w; False if together they take more than there is."""
        forms, roots = real_pairs(amplitudes / roots), roots.repeat(2)
        axes, shares, back = np.linalg.svd(forms, full_matrices=False)
        left, slack = 1 - shares**2, self._slack / float(roots.min()) ** 2
        rounding = blur * row_norms(back / roots)
        if (left < -np.maximum(rounding, max(_CONSISTENT, slack * (padding > 0)))).any():
            return False
        # An ancilla that leaves no noise takes exactly all of it, so other rows keep theirs.
        is_whole = left <= np.maximum(min(slack, _FAINT_REMAINDER), rounding)
        # Of two ancillas, the fainter is less well known, and gives way.
        giving, before = roots[:, None] ** 2 / (roots[:, None] ** 2 + roots**2), forms
        for _ in range(_NEWTON_STEPS):
            misses = is_whole * (1 - shares**2)
            if np.abs(misses).max() < 4 * EPSILON:
                break
            forms = forms + forms @ ((back.T * misses) @ back * giving)
            axes, shares, back = np.linalg.svd(forms, full_matrices=False)
        noise = self._view.noise / self._widths
        moved = float(np.abs(noise[self.rows] @ (forms - before) @ (noise @ before).T).max())
        self._mismatch += 2 * moved * (moved > _ROUNDING)
        self.transfer = np.hstack([self.transfer, self.noise @ forms])
        left = np.maximum(1 - shares**2, 0) * ~is_whole
        self.noise -= (self.noise @ axes * (1 - np.sqrt(left))) @ axes.T
        return True
