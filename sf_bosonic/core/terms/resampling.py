"""Re-expanding any large mixture in a plane, complex terms included, from its sampled density."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ..basics.linalg import complex_log, triangular_factor
from ..model.view import View
from ..readouts.densities import on_plane
from ..readouts.fourier import Series, bandwidth, support
from .mixture import Mixture

_MARGIN = 30  # The error is several times the floor.
_SAMPLES_PER_TERM = 16  # The grid is finer than the lattice by no more than this.
WORTH_TRYING = 60_000  # A lattice has about this many terms, so fewer gain nothing.
_TOO_MANY_TO_EXPAND = 1_000_000  # Past this, sampling the density is quicker.
_SHARPENING = 5.0  # Log of the gain at the band's edge, which sets the new terms' width.


class Sampling:
    """The coarsest even grid that determines the density of two rows."""

    def __init__(self, view: View) -> None:
        self._view = view
        rounding = sum(source.density.rounding for source in view.sources)
        self.floor = max(view.limits.tolerance / _MARGIN, rounding)
        self.depth = 2 - math.log(self.floor)
        self.box = support(view, self.depth)
        self.lengths: Array = self.box[1] - self.box[0]
        self.shape = [math.ceil(n) for n in self.lengths * bandwidth(view, self.depth) / np.pi]

    def series(self) -> Series:
        """The Fourier series through the density on that grid."""
        self._view.limits.reserve(math.prod(self.shape), 120, "grid points")
        axes, frequencies = [], []
        for low, length, size in zip(self.box[0], self.lengths, self.shape, strict=True):
            axes.append(low + length * np.arange(size) / size)
            frequencies.append(2 * np.pi * (np.arange(size) - size // 2) / length)
        spectrum = np.fft.fftshift(np.fft.ifft2(on_plane(self._view, *axes)))
        return Series(self.box, tuple(frequencies), spectrum)


def resampled(view: View, at_most: int) -> tuple[Mixture, float] | None:
    """Real terms on a lattice and the error made, unless they number more than ``at_most``."""
    grid = Sampling(view)
    if math.prod(grid.shape) > _SAMPLES_PER_TERM * at_most:
        return None
    series, area = grid.series(), float(grid.lengths.prod())
    spectrum, radii = series.coefficients, np.hypot(*np.ix_(*series.frequencies))
    band = float(radii[np.abs(spectrum) * area > grid.floor].max())
    variance = 2 * _SHARPENING / band**2
    step = 2 * np.pi / (band + math.sqrt(2 * grid.depth / variance))
    if area / step**2 > at_most:
        return None
    inside = radii <= band
    error = float(np.linalg.norm(spectrum[~inside])) * area + 8 * grid.floor
    sharpened = spectrum * inside * np.exp(0.5 * variance * np.minimum(radii, band) ** 2)
    sites = [np.arange(low, high, step) for low, high in grid.box.T]
    weights = Series(grid.box, series.frequencies, sharpened).on_grid(*sites).ravel() * step**2
    means = np.stack(np.meshgrid(*sites, indexing="ij"), axis=-1).reshape(-1, 2)
    lattice = Mixture.sharing(complex_log(weights), means, variance * np.eye(2))
    return lattice.subset(weights != 0), error


def as_mixture(view: View) -> Mixture:
    """One mixture for the view. A single mode that sees many sources is never expanded."""
    if view.dim == 2 and len(view.sources) > 2 and view.size > _TOO_MANY_TO_EXPAND:
        factor = triangular_factor(view.columns)
        lattice = resampled(view.mapped(np.linalg.inv(factor)), view.size)
        if lattice is not None:
            return lattice[0].mapped(factor)
    return view.expanded()
