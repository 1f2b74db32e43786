"""Cat states and combs, as in the paper's "Cat States" and "Squeezed Comb States"."""

from __future__ import annotations

import cmath
import math

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.linalg import complex_log
from ..core.model import channels
from ..core.model.view import View
from ..core.terms.expansion import view_of
from ..core.terms.mixture import Mixture, concatenated
from . import number_states
from .superpositions import of_amplitudes, real_fringe, without_faint

# Below this norm the lobes cancel too strongly, and a few number states describe the cat.
_SMALL_NORM = 1e-5
_POINTLIKE = 1e-8  # So small a cat has no fringe to expand: its |alpha|^2 is below rounding.


def _from_number_states(alpha: complex, factors: list[complex], limits: Limits) -> View:
    """The ket ``sum_n factors[n mod len] alpha^n / sqrt(n!) |n>``; at zero, its limit."""
    first = next(n for n, factor in enumerate(factors) if factor)
    # So small a cat has nothing left 40 levels up. One with many lobes fills one level in each
    # period of `factors`, and gets two periods.
    numbers = np.arange(first + max(40, 2 * len(factors)))
    steps = np.where(numbers > first, alpha / np.sqrt(np.maximum(numbers, 1)), 1)
    ket = np.cumprod(steps) * np.resize(factors, len(numbers))
    ket = ket / np.abs(ket).max()
    return number_states.ket(ket / np.linalg.norm(ket), limits)


def parity_phase(parity: float) -> complex:
    """``exp(i pi parity)``, exact for whole numbers."""
    return (-1) ** int(parity) if parity == int(parity) else cmath.exp(1j * math.pi * parity)


def cat(alpha: complex, parity: float, limits: Limits) -> View:
    """``|alpha> + exp(i pi parity) |-alpha>``: two lobes, then a conjugate pair for the fringe."""
    phase = parity_phase(parity)
    if alpha == 0 and phase != -1:
        return view_of(Mixture.gaussian(np.zeros(2)), limits)
    if 1 + phase.real * math.exp(-2 * abs(alpha) ** 2) < _SMALL_NORM:
        return _from_number_states(alpha, [1 + phase, 1 - phase], limits)
    lobe = 2 * np.array([alpha.real, alpha.imag])
    fringe = 2j * np.array([alpha.imag, -alpha.real])
    log_weight = -2 * abs(alpha) ** 2 - 1j * cmath.phase(phase)
    logs = np.array([0, 0, log_weight, log_weight.conjugate()])
    mixture = Mixture.sharing(logs, np.array([lobe, -lobe, fringe, -fringe]))
    return view_of(mixture.normalised(), limits)


def real_cat(alpha: complex, parity: float, cutoff: float, D: float, limits: Limits) -> View:
    """The same cat, with its fringe as real Gaussians by :func:`real_fringe`."""
    size = abs(alpha)
    if size < _POINTLIKE or 1 + math.cos(math.pi * parity) * math.exp(-2 * size**2) < _SMALL_NORM:
        return cat(alpha, parity, limits)
    limits.reserve(50 * size * math.sqrt(1 + D), 200)
    lobes = Mixture.sharing(np.zeros(2), np.array([[2 * size, 0], [-2 * size, 0]]))
    fringe, error = real_fringe(2 * size, math.pi * parity, np.ones(2), cutoff, D)
    view = without_faint(concatenated([lobes, fringe]), cutoff, error, limits)
    return view.mapped(channels.rotation(cmath.phase(alpha)))


def many_lobed_cat(alpha: complex, lobes: int, remainder: int, limits: Limits) -> View:
    """Coherent states on a circle, with only the photon numbers ``remainder`` modulo ``lobes``."""
    limits.reserve(lobes**2, 400)
    remainder %= lobes
    if remainder and abs(alpha) ** 2 < remainder:
        log_norm = 2 * remainder * math.log(abs(alpha) or 1e-300) - math.lgamma(remainder + 1)
        if log_norm - abs(alpha) ** 2 < math.log(_SMALL_NORM):
            return _from_number_states(alpha, [n == remainder for n in range(lobes)], limits)
    phases = np.exp(2j * np.pi * np.arange(lobes) / lobes)
    return of_amplitudes(phases**-remainder, alpha * phases, np.zeros(lobes), limits)


def tooth_positions(count: int, spacing: float, logical: int) -> Array:
    return (np.arange(count) - (count - 1) / 2 + logical / 2) * spacing


def comb(count: int, spacing: float, r: float, logical: int, limits: Limits) -> View:
    """``count`` equally weighted squeezed states, ``spacing`` apart in position."""
    limits.reserve(count**2, 400)
    alphas = tooth_positions(count, spacing, logical) / 2
    return of_amplitudes(np.ones(count), alphas, np.full(count, r), limits)


def real_comb(count: int, spacing: float, r: float, logical: int, limits: Limits) -> View:
    """The same comb, with each fringe as real Gaussians by :func:`real_fringe`."""
    cutoff = limits.tolerance / (10 * count**2)
    D = max(1 - math.log(cutoff) / (2 * math.pi**2), 2) - 0.5
    limits.reserve(count**2 * (10 + 5 * count * spacing * math.exp(r)), 200)
    teeth, variances = tooth_positions(count, spacing, logical), np.exp([-2 * r, 2 * r])
    peaks = np.column_stack([teeth, np.zeros(count)])
    parts, error = [Mixture.sharing(complex_log(np.ones(count)), peaks, np.diag(variances))], 0.0
    for apart in range(1, count):
        fringe, missing = real_fringe(apart * spacing / 2, 0.0, variances, cutoff, D)
        middles = (peaks[apart:] + peaks[:-apart]) / 2
        parts.append(
            Mixture.sharing(np.zeros(len(middles)), middles, np.zeros((2, 2))).convolved(fringe)
        )
        error += missing * len(middles)
    return without_faint(concatenated(parts), cutoff / 10, error, limits)
