"""Re-expanding any large mixture in a plane, complex terms included, from its sampled density."""

from __future__ import annotations

import math

import numpy as np

from .densities import on_plane
from .fourier import Series, bandwidth, support
from .limits import Limits
from .linalg import complex_log
from .mixture import Mixture
from .view import View

WORTH_TRYING = 60_000
_SHARPENING = 5.0  # Log of the gain at the band's edge, which sets the new terms' width.


def resampled(mixture: Mixture, limits: Limits) -> tuple[Mixture, float] | None:
    """Real terms on a lattice and the error made, if that at least halves their number."""
    view = View.of(mixture, limits)
    floor = max(limits.tolerance / 30, mixture.rounding)
    depth = 2 - math.log(floor)
    box = support(view, depth)
    lengths = box[1] - box[0]
    shape = np.ceil(lengths * bandwidth(view, depth) / np.pi).astype(int)
    if math.prod(shape) > 8 * len(mixture):
        return None
    axes = [np.linspace(a, b, size, endpoint=False) for a, b, size in zip(*box, shape, strict=True)]
    spectrum = np.fft.fftshift(np.fft.ifft2(on_plane(view, *axes)))
    first, second = (
        2 * np.pi * (np.arange(n) - n // 2) / d for n, d in zip(shape, lengths, strict=True)
    )
    radii = np.hypot(first[:, None], second)
    band = float(radii[np.abs(spectrum) > floor / lengths.prod()].max())

    variance = 2 * _SHARPENING / band**2
    step = 2 * np.pi / (band + math.sqrt(2 * depth / variance))
    if 2 * np.prod(lengths / step) > len(mixture):
        return None
    inside = radii <= band
    error = float(np.linalg.norm(spectrum[~inside]) * lengths.prod()) + 8 * floor
    sharpened = spectrum * inside * np.exp(0.5 * variance * np.minimum(radii, band) ** 2)
    sites = [np.arange(low, high, step) for low, high in box.T]
    weights = Series(box, (first, second), sharpened).on_grid(*sites).ravel() * step**2
    means = np.stack(np.meshgrid(*sites, indexing="ij"), axis=-1).reshape(-1, 2)
    lattice = Mixture.sharing(complex_log(weights), means, variance * np.eye(2))
    return lattice.subset(weights != 0), error
