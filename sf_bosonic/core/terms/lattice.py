"""Re-expanding many real unit Gaussians G on a lattice: ``G(x - m) = sum_j h(m - x_j) G(x - x_j)``.

This is the sampling theorem, as G is band-limited to within the tolerance; h is a sinc under a
Gaussian window. As in a non-uniform FFT, the terms are first blurred onto a fine grid, and one
low-pass filter then undoes the blur and applies h.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft
from scipy.special import erfc

from ..._arrays import Array
from ...kernels.spreading import Points, bounding_box, spread
from ..basics.limits import Limits
from ..basics.linalg import CHUNK
from ..basics.work import spend

_DEEPEST = 36.0  # Minus the log of rounding, below which a finer lattice gains nothing.
_BLUR = 0.1  # Variance of the blur, relative to a term's.
_EDGE = 0.5  # Width in frequency of the filter's edge.
_FINE = 2 / 3  # Fine step over lattice step; makes both aliasing errors equal.
_WORK_PER_PAIR = 300  # It is blurred over about a thousand sites.
RINGING = 1 / _EDGE**2  # The variance of h's window: how far the weights of one term spread.


def depth(tolerance: float) -> float:
    """Minus the log of the relative error of one re-expansion."""
    return min(4 - math.log(tolerance), _DEEPEST)


def spacing(tolerance: float) -> float:
    """The lattice step at which interpolation is right to ``tolerance``."""
    return math.pi / math.sqrt(2 * depth(tolerance) * (1 + _EDGE**2))


def quick_size(count: float) -> int:
    """At least ``count`` sites, such that they and their fine grid are quick to transform."""
    return 2 * int(fft.next_fast_len(math.ceil(count / 2), real=True))


def band(size: int, step: float) -> tuple[Array, Array]:
    """The frequencies that the filter passes on a period of ``size`` sites, and its gain."""
    frequencies = np.arange(size // 2 * 3 // 2 + 1) * (2 * math.pi / (size * step))
    return frequencies, 0.5 * erfc((frequencies - math.pi / step) / (_EDGE * math.sqrt(2)))


def from_spectrum(spectrum: Array, size: int) -> Array:
    """The weights of the sites from their spectrum on :func:`band`, which is overwritten."""
    half = size // 2
    # Frequencies past the lattice's Nyquist frequency alias to lower ones.
    beyond = spectrum[..., : half - 1 : -1].conj()
    spectrum[..., half + 1 - beyond.shape[-1] : half + 1] += beyond
    weights: Array = fft.irfft(spectrum[..., : half + 1], size)
    return weights


def on_grid(
    left: Points, right: Points, runs: Array, floor: float, blur: Array, limits: Limits
) -> tuple[Array, Array, float]:
    """Pairs of terms, down to ``exp(floor)``, on a lattice, widened by the covariance ``blur``.

    Returns the weights, the position of the first site, and a bound on the pairs' mass.
    """
    step = spacing(limits.tolerance)
    fine = step * _FINE
    low, high = bounding_box(left, right, runs)
    room = np.sqrt(2 * depth(limits.tolerance) * (RINGING + np.diag(blur)))
    margin = room + math.sqrt(-2 * _BLUR * floor) + 4 * fine
    sizes = [quick_size(length / step) for length in high - low + 2 * margin]
    limits.reserve(math.prod(sizes), 96, "lattice sites")
    corner = (low + high - step * np.array(sizes)) / 2
    left = left._replace(positions=(left.positions - corner) / fine)
    right = right._replace(positions=right.positions / fine)
    shape = sizes[0] // 2 * 3, sizes[1] // 2 * 3
    spend(int(runs[:, 2].sum()) * _WORK_PER_PAIR)
    grid, mass = spread(left, right, runs, shape, _BLUR / fine**2, floor)
    if blur.any():
        # Blur on the fine grid: on the lattice, aliasing would kink the filter and cause ringing.
        x = 2 * np.pi * fft.fftfreq(shape[0], fine)[:, None]
        y = 2 * np.pi * fft.rfftfreq(shape[1], fine)
        grid = fft.rfft2(grid)
        grid *= np.exp(-0.5 * (blur[0, 0] * x**2 + blur[1, 1] * y**2) - blur[0, 1] * x * y)
        grid = fft.irfft2(grid, shape, overwrite_x=True)
    for size in sizes[::-1]:
        frequencies, gain = band(size, step)
        gain *= np.exp(0.5 * _BLUR * frequencies**2)
        parts = np.array_split(grid, grid.size // CHUNK + 1)
        grid = np.vstack([from_spectrum(fft.rfft(part) * gain, size) for part in parts]).T
    return grid, corner, mass
