"""One mode's density matrix from its characteristic function, by Weyl's inversion formula:

    rho(c + y / 2, c - y / 2) = integral of exp(-i k c) chi(k, y / 2) dk / (2 pi)

Its Fock elements are integrals against Hermite functions. Every integrand is band-limited, so even
grids are exact and stable. chi is a product over the sources, so their costs only add.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ..model.view import View
from ..readouts.fourier import bandwidth, characteristic_on_grid, support
from . import positions


class PositionGrid:
    """The grids for the elements below ``cutoff``.

    Positions are ``_start + _step * range(_count)``. Of their differences y the first ``_ys``
    matter, and the integral over k has ``_ks`` points ``_k_step`` apart. The number states lie
    within ``reach`` in position and in momentum, so nothing past that needs to be resolved.
    """

    def __init__(self, view: View, cutoff: int) -> None:
        self._view, self._cutoff = view, cutoff
        reach, box, (band_k, band_y) = positions.reach(cutoff), support(view), bandwidth(view)
        self._centres = box[:, 0]
        # A faint tail of psi shows in the Wigner function only halfway out, so widen the box.
        margins = np.minimum([band_y, band_k], (box[1] - box[0]) / 4)
        (low, lowest_p), (high, highest_p) = box[0] - margins, box[1] + margins
        period = box[1, 0] - box[0, 0]
        if band_k > reach:
            # States below the cutoff see no higher k. Omitting those spreads rho past its box.
            period, band_k, low, high = np.abs(box[:, 0]).max() + reach, reach, -reach, reach
            self._centres = np.array([-np.inf, np.inf])
        # The integrand is a number state times the state, so their momenta add up.
        self._step = self._fine = positions.spacing(reach + max(abs(lowest_p), abs(highest_p)))
        if 2 * self._fine < positions.spacing(3 * reach):
            # Nor do they see higher momenta, which a fine grid in y resolves and then filters out.
            # What is left has momenta up to the reach, and the step allows for twice that.
            self._step, band_y = positions.spacing(3 * reach), min(band_y, reach)
            band_k, low, high = min(band_k, reach), -reach, reach
        self._reach, self._longest = reach, 2 * band_y
        self._start = max(low, -reach)
        self._count = max(math.ceil((min(high, reach) - self._start) / self._step), 0) + 1
        self._k_step = 2 * math.pi / (period + 2 * self._step)
        self._ks = 2 * math.ceil(band_k / self._k_step) + 1
        self._ys = min(math.ceil(2 * band_y / self._step) + 1, self._count)
        if self._fine < self._step:
            self._ys = self._count
        self._is_outside = self._start > min(high, reach)
        self.size = self._ks * self._ys + self._count**2

    def _at(self, ks: Array, ys: Array) -> Array:
        return characteristic_on_grid(self._view, np.outer(ks, [1, 0]), np.outer(ys, [0, 0.5]))

    def _filtered(self, ks: Array, ys: Array) -> Array:
        """``chi(k, y / 2)`` without the momenta that no number state below the cutoff reaches."""
        fine = self._fine * np.arange(math.ceil(self._longest / self._fine) + 1)
        self._view.limits.reserve(len(fine) * len(ks), 200, "grid points")
        step = positions.spacing(self._longest + 2 * self._reach + self._step)
        momenta = step * np.arange(-(self._reach // step), self._reach // step + 1)
        values = self._at(ks, fine)
        values[:, 0] /= 2
        half = values @ np.exp(-0.5j * np.outer(fine, momenta))
        weights = np.exp(0.5j * np.outer(momenta, ys)) * (self._fine * step / (4 * math.pi))
        return np.asarray((half + half[::-1].conj()) @ weights)

    def density_matrix(self) -> Array:
        count, step = self._count, self._step
        if self._is_outside:
            return np.zeros((self._cutoff,) * 2, complex)
        self._view.limits.reserve(self.size + 2 * count * self._ks, 100, "grid points")
        ks = self._k_step * (np.arange(self._ks) - self._ks // 2)
        ys = step * np.arange(self._ys)
        values = self._at(ks, ys) if self._fine == step else self._filtered(ks, ys)
        centres = self._start + step / 2 * np.arange(2 * count - 1)
        values = np.exp(-1j * np.outer(centres, ks)) @ values * (self._k_step / (2 * math.pi))
        values[(centres < self._centres[0]) | (centres > self._centres[1])] = 0
        band = np.tri(count, dtype=bool) & ~np.tri(count, k=-self._ys, dtype=bool)
        rows, columns = np.nonzero(band)
        rho = np.zeros((count, count), complex)
        rho[rows, columns] = values[rows + columns, rows - columns]
        rho[columns, rows] = rho[rows, columns].conj()
        waves = positions.table(centres[::2], self._cutoff) * step
        return np.asarray(waves @ rho @ waves.T)
