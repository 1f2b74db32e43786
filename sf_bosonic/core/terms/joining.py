"""Products of white sources, whose terms are unit Gaussians, formed in blocks.

Terms a and b give one of weight ``w_a w_b exp(-(r_a + r_b)^2 / 2)`` and mean ``x_a + x_b``, where
``r_a + r_b`` is their distance from a homodyne outcome, if there is one. This is the update in
:mod:`posterior`, in orthonormal coordinates: those keep the terms white, so only the means move.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ...kernels.spreading import Points
from ..basics.accuracy import combined
from ..basics.limits import Limits
from ..basics.linalg import complex_log, row_space
from ..model.routing import Job, always
from ..model.source import Source
from . import lattice
from .mixture import Mixture
from .pairs import Pairs, select_pairs
from .reduction import reduced

_CHUNK = 200_000  # Pairs formed at a time.
_WORTH_A_FORECAST = 300_000  # Smaller products are formed faster than they are counted.
_KEPT_BY_AN_OUTCOME = 0.1  # Roughly the share of the pairs that lie near an outcome.
_LOWEST_FLOOR = -60.0  # Log of the faintest pair worth spreading, relative to the total.


@dataclass(frozen=True)
class Side:
    """One factor of a product: its terms, and their r (``residuals``) and x (``positions``)."""

    mixture: Mixture
    residuals: Array
    positions: Array


@dataclass(frozen=True)
class Product:
    """``exp(log_scale) mixture``. Its errors: ``dropped`` pairs, and terms moved (``blurred``)."""

    mixture: Mixture
    log_scale: float
    dropped: float
    blurred: float


_Sum = tuple[Mixture, float]
# The sum of these pairs of terms over ``exp(pairs.log_total)``, and its error.
summed_pairs: Job[[Side, Side, Pairs, Limits], _Sum] = Job("sum of pairs")


def bytes_per_term(dim: int, is_real: bool) -> int:
    """Peak bytes for a term of a white mixture while it is formed and merged."""
    return 96 + dim * (40 if is_real else 80)


def multiply(left: Side, right: Side, log_share: float, limits: Limits) -> Product:
    """All pairs of terms but ``exp(log_share)`` of their mass, merged or re-expanded."""
    if len(left.mixture) > len(right.mixture):
        left, right = right, left
    first, second = (side.mixture.envelope.log_masses for side in (left, right))
    pairs = select_pairs(first, second, left.residuals.real, right.residuals.real, log_share)
    dropped = math.exp(pairs.log_dropped - pairs.log_total)
    if pairs.log_dropped > -math.inf:
        dropped = max(dropped, 1e-300)
    mixture, blurred = summed_pairs(left, right, pairs, limits)
    return Product(mixture, pairs.log_total, dropped, blurred)


def _lattice_size(left: Side, right: Side, pairs: Pairs, limits: Limits) -> float:
    first, starts, _ = pairs.runs.T
    positions = left.positions[first] + right.positions[pairs.order[starts]]
    sides = (np.ptp(positions, axis=0) + 16) / lattice.spacing(limits.tolerance)
    return float(np.prod(sides)) * (64 if len(sides) == 1 else 1)  # A line is held as a strip.


def _fits_a_lattice(left: Side, right: Side) -> bool:
    return left.mixture.is_real and right.mixture.is_real and left.positions.shape[1] in (1, 2)


@always
def pair_by_pair(left: Side, right: Side, pairs: Pairs, limits: Limits) -> _Sum | None:
    """Coincident pairs are merged. It gives up as soon as more are left than a lattice holds."""
    at_most, is_real = math.inf, left.mixture.is_real and right.mixture.is_real
    if len(pairs) > _CHUNK and _fits_a_lattice(left, right):
        limits.reserve_work(len(pairs), 8)
        at_most = _lattice_size(left, right, pairs, limits)
    else:
        limits.reserve(len(pairs), bytes_per_term(left.positions.shape[1], is_real))
    parts: list[Mixture] = []
    error, held = 0.0, 0
    for first, second in pairs.blocks(_CHUNK):
        logs = left.mixture.log_weights[first] + right.mixture.log_weights[second]
        logs -= 0.5 * (left.residuals[first] + right.residuals[second]) ** 2 + pairs.log_total
        means = left.positions[first] + right.positions[second]
        part, merge_error = Mixture.sharing(logs, means).merged()
        parts.append(part)
        error, held = error + merge_error, held + len(part)
        if held > at_most:
            part, merge_error = _merged_parts(parts)
            parts, error, held = [part], error + merge_error, len(part)
            if held > at_most:
                return None
        limits.reserve(held, bytes_per_term(part.dim, part.is_real))
    mixture, merge_error = _merged_parts(parts)
    return mixture, error + merge_error


def _merged_parts(parts: list[Mixture]) -> tuple[Mixture, float]:
    if len(parts) == 1:
        return parts[0], 0.0
    logs = np.concatenate([part.log_weights for part in parts])
    return Mixture.sharing(logs, np.concatenate([part.means for part in parts])).merged()


@always
def on_a_lattice(left: Side, right: Side, pairs: Pairs, limits: Limits) -> _Sum | None:
    """Real pairs on a line or in a plane, re-expanded by :mod:`lattice`."""
    if not _fits_a_lattice(left, right):
        return None
    dim = left.positions.shape[1]

    def points(side: Side, log_scale: float) -> Points:
        logs = side.mixture.log_weights
        plane = np.pad(side.positions, ((0, 0), (0, 2 - dim)))
        return Points(logs.real - log_scale, np.cos(logs.imag), side.residuals, plane)

    first = points(left, pairs.log_total)
    second = Points(*(part[pairs.order] for part in points(right, 0.0)))
    floor = max(pairs.log_threshold - pairs.log_total - 2, _LOWEST_FLOOR)
    grid, corner, mass = lattice.on_grid(first, second, pairs.runs, floor, np.zeros((2, 2)), limits)
    faint = np.abs(grid) < math.exp(floor)
    means = corner + lattice.spacing(limits.tolerance) * np.column_stack(np.nonzero(~faint))
    error = len(pairs) * math.exp(floor) + float(np.abs(grid[faint]).sum())
    error += 4 * mass * math.exp(-lattice.depth(limits.tolerance))
    mixture = Mixture.sharing(complex_log(grid[~faint]), means[:, :dim])
    mixture, moved = mixture.merged() if dim == 1 else (mixture, 0.0)
    return mixture, error + moved


def joined(
    sources: list[Source], widths: Array, share: float, limits: Limits, then: Source | None = None
) -> Source:
    """One white source for the sum of several, dropping about ``share`` of the mass at each step.

    ``then`` is a source that will be multiplied in next; it counts towards the memory forecast.
    """
    result, *others = sorted(sources, key=lambda source: source.density.size)
    for position, other in enumerate(others):
        transfer = np.hstack([result.transfer, other.transfer])
        basis = row_space(transfer, widths)
        if result.density.size * other.density.size > _WORTH_A_FORECAST:
            chain = [Mixture.of(source) for source in (result, *others[position:], then) if source]
            dim = min(len(widths), sum(mixture.dim for mixture in chain))
            forecast(chain, then is not None, dim, limits, share)
        a, b = Mixture.of(result), Mixture.of(other)
        left = Side(a, np.zeros(len(a)), a.means @ basis[: a.dim])
        right = Side(b, np.zeros(len(b)), b.means @ basis[a.dim :])
        log_mass = a.log_mass + b.log_mass
        product = multiply(left, right, math.log(share / 2) - max(log_mass, 0), limits)
        mixture, light = reduced(product.mixture.scaled(product.log_scale), share / 2)
        lost = light + (product.dropped + product.blurred) * math.exp(product.log_scale)
        result = Source(mixture, transfer @ basis, combined([result.error, other.error]).plus(lost))
    return result


def forecast(
    chain: list[Mixture], outcomes: int, dim: int, limits: Limits, share: float = 0
) -> None:
    """Raise the memory error now if a later product cannot fit, by a histogram of term masses.

    That product is conditioned on ``outcomes`` values, has ``dim`` coordinates and drops ``share``.
    """
    is_real = all(mixture.is_real for mixture in chain)
    if len(chain) < 3 or (is_real and dim <= 2):
        return
    depth = int(3 - math.log(share or limits.tolerance))
    counts = np.ones(1)
    for mixture in chain:
        masses = mixture.envelope.log_masses
        levels = np.minimum(masses.max() - masses, depth).round().astype(int)
        counts = np.minimum(np.convolve(counts, np.bincount(levels))[:depth], 1e290)
    limits.reserve(counts.sum() * _KEPT_BY_AN_OUTCOME**outcomes, bytes_per_term(dim, is_real))
