"""A Bell measurement that leaves one mode, on three sources of any kind (derived here).

The outcomes y1 and y2 each read one axis, such as q or p, and the mode that is left has one
coordinate x on each. On the first axis, source s enters y1 through a coordinate of its own, and x1
through ``c_s`` times that. So at y = 0 the characteristic function of x is

    integral of  prod over s of chi_s(l1 + c_s k1, l2 + d_s k2)  over l1 and l2, / (2 pi)^2

Each source's density is sampled and written as a short sum of products, one factor on each axis.
The integral is then a sum of products of one-dimensional ones. Its cost depends on the sources'
ranks, and neither on their terms nor on the loss. The result is a table of Gaussians.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._arrays import Array
from ..basics.accuracy import combined
from ..basics.errors import WARNING_LEVEL
from ..basics.estimate import Estimate
from ..basics.linalg import EPSILON, LARGEST_LOG, row_norms, row_space
from ..model.circuit import Circuit
from ..model.jobs import Conditioned
from ..model.observed import Observed
from ..model.outcomes import Residue
from ..model.routing import Plan
from ..model.view import View
from ..readouts.densities import log_peak, on_plane
from ..readouts.fourier import bandwidth, support
from ..terms import lattice
from ..terms.resampling import sharpened_lattice
from .axes import ROUNDING
from .density import Gridded
from .tables import Table, with_error

_WORTH_IT = 10**6  # Terms in the product. With fewer, polynomials are quick and keep more digits.
_FLOORS_LOST = 8  # The four sides of a box, in space and in frequency, each lose exp(-depth).


class _Layout(NamedTuple):
    """The unmeasured rows are ``transfer @ x + noise @ w``.

    Attributes:
        parts: the sources that x sees, then the one that it does not, then the outcomes' noise.
            Each has the two rows by which it enters y
        gains: for each of those, ``c`` and ``d``
    """

    parts: list[View]
    gains: Array
    transfer: Array
    noise: Array


def _layout(view: View) -> _Layout | None:
    """If the first two rows of ``view`` and what they leave have two axes."""
    if len(view.sources) != 3 or view.dim < 3:
        return None
    shared = row_space(view.noise[:2], view.widths[:2])
    blocks = [*(source.transfer for source in view.sources), view.noise @ shared]
    is_apart = all(np.linalg.matrix_rank(block[:2], ROUNDING**0.5) == 2 for block in blocks[:3])
    if not is_apart or abs(view.noise[0] @ view.noise[1]) > ROUNDING * view.widths[:2].prod():
        return None
    # Each part must reach the other rows only through the two coordinates that y reads.
    scales = np.where(view.widths[2:] > 0, view.widths[2:], 1)[:, None]
    mixings = np.array([block[2:] @ np.linalg.pinv(block[:2]) / scales for block in blocks])
    order = np.argsort(-np.abs(mixings[:3]).sum(axis=(1, 2)), kind="stable").tolist()
    first = mixings[order[0]]
    squares = (first**2).sum(axis=0)
    if squares.max() < ROUNDING:
        return None
    gains = (mixings * first).sum(axis=1) / np.maximum(squares, ROUNDING**2)
    # An axis that no row sees any more is given the other's gains.
    gains = np.where(squares > ROUNDING**2, gains, gains[:, ::-1])
    pairs = zip(gains, blocks, strict=True)
    misses = [first * gain @ block[:2] - block[2:] / scales for gain, block in pairs]
    gains = gains[[*order, 3]]
    if np.abs(np.hstack(misses)).max() > ROUNDING or np.abs(gains[2]).max() > ROUNDING:
        return None
    own = (replace(view.sources[at], transfer=blocks[at][:2]) for at in order)
    parts = [View(np.zeros(2), (source,), np.zeros((2, 0)), view.limits) for source in own]
    parts.append(View.gaussian(np.zeros(2), blocks[3][:2], view.limits))
    noise = view.noise[2:] - blocks[3][2:] @ shared.T
    return _Layout(parts, gains, first * scales, noise)


def _is_large(seen: Observed) -> bool:
    return not seen.has_terms_only and math.prod(each.size for each in seen.densities) > _WORTH_IT


def takes(circuit: Circuit, pair: list[int]) -> bool:
    """Whether these two observations would be conditioned on together."""
    seen = Observed(circuit, pair)
    return len(seen.sources) == 3 and _is_large(seen) and bool(_layout(seen.whole))


def on_pair(seen: Observed, _: list[int]) -> Plan[Conditioned] | None:
    """The first homodyne outcome, with the other of its Bell measurement."""
    if len(seen.first.sources) != 3:
        return None
    for partner in seen.group[1:]:
        pair = Observed(seen.circuit, [seen.group[0], partner])
        if pair.sources == seen.first.sources and (layout := _layout(pair.whole)):
            break
    else:
        return None

    def run() -> Conditioned | None:
        residue = _conditioned(pair.at_outcomes, layout)
        return None if residue is None else (pair, residue)

    return Plan(run, at_once=_is_large(pair))


class _Factors(NamedTuple):
    """One axis of a source: masses at ``places``, with a row for each unit of rank.

    Their spectra are negligible past the frequency ``band``.
    """

    places: Array
    masses: Array
    band: float

    def spectra(self, inner: Array, outer: Array) -> Array:
        """At ``outer[k] + inner[l]``, with the axes (rank, k, l)."""
        moved = self.masses[:, None] * np.exp(1j * np.outer(outer, self.places))
        values = moved @ np.exp(1j * np.outer(self.places, inner))
        return np.asarray(values * (np.abs(outer[:, None] + inner) <= self.band))


def _depth(view: View) -> float:
    return lattice.depth(view.limits.tolerance)


def _factored(view: View) -> tuple[list[_Factors], float]:
    """The factors of a density of two rows on each axis, and the mass that they leave out."""
    depth = _depth(view)
    low, high = support(view, depth)
    shape = np.ceil((high - low) * bandwidth(view, depth) / math.pi).astype(int)
    view.limits.reserve(shape.prod(), 200, "grid points")
    steps, floor = (high - low) / shape, math.exp(-depth)
    axes = [np.linspace(*side, endpoint=False) for side in zip(low, high, shape, strict=True)]
    left, values, right = np.linalg.svd(on_plane(view, *axes) * steps.prod(), full_matrices=False)
    sizes = np.abs(left).sum(axis=0), np.abs(right).sum(axis=1)
    # Singular values below rounding are noise, which dropping them does not add to.
    tails = np.cumsum((values * sizes[0] * sizes[1] * (values > 8 * EPSILON * values[0]))[::-1])
    rank = max(int((tails > _FLOORS_LOST * floor).sum()), 1)
    found = []
    for places, step, rows, other in zip(axes, steps, (left.T, right), sizes[::-1], strict=True):
        masses = rows[:rank] * np.sqrt(values[:rank, None])
        spectrum = (np.sqrt(values) * other)[:rank] @ np.abs(fft.rfft(masses))
        last = int(np.flatnonzero(spectrum > floor)[-1]) + 1
        found.append(_Factors(places, masses, min(2 * last / len(places), 1) * math.pi / step))
    return found, 2 * _FLOORS_LOST * floor


class _Axis:
    """The integrals over ``l`` on one axis, for frequencies ``k >= 0``."""

    def __init__(
        self, factors: Sequence[_Factors], gains: Array, blur: float, y: View, x: View
    ) -> None:
        limits, depth = y.limits, _depth(y)
        pairs = combinations(zip(gains[:3], (each.band for each in factors), strict=True), 2)
        # Both |l + c k| are within their bands only inside a parallelogram.
        inner, outer = np.min(
            [
                np.array([abs(c) * second + abs(d) * first, first + second]) / abs(c - d)
                for (c, first), (d, second) in pairs
                if abs(c - d) > ROUNDING
            ],
            axis=0,
        )
        # The sum over l repeats the outcome at this period, where it must have no probability.
        step = 2 * math.pi / np.abs(support(y, depth)).max()
        inners = step * np.arange(-math.ceil(inner / step), math.ceil(inner / step) + 1)
        self.box = support(x, depth)[:, 0]
        self.outers = np.arange(0, outer, 2 * math.pi / np.ptp(self.box))
        ranks = [len(each.masses) for each in factors]
        count = len(self.outers) * len(inners)
        limits.reserve((ranks[0] + 2 * ranks[1]) * count, 32, "frequencies")
        limits.reserve_work(ranks[0] * ranks[1] * count * (1 + ranks[2] / 16), 4)
        self.first, self.second = (
            each.spectra(inners, gain * self.outers)
            for each, gain in zip(factors[:2], gains[:2], strict=True)
        )
        self.first *= np.exp(-0.5 * (blur * (inners + gains[3] * self.outers[:, None])) ** 2)
        phases = step / (2 * math.pi) * np.exp(1j * inners * y.offset[0])
        self.third = factors[2].spectra(inners, np.zeros(1))[:, 0] * phases

    def integrals(self, row: int) -> Array:
        """For one factor of the first source and all of the others: real and imaginary parts."""
        products = (self.first[row] * self.second).reshape(-1, self.third.shape[1])
        return np.asarray((self.third @ products.T).reshape(-1, len(self.outers)).view(float))

    def synthesis(self, count: int, sites: Array, variance: float) -> Array:
        """From those parts, up to ``count``, to the weights of Gaussians on even ``sites``."""
        k = self.outers[:count]
        gain = np.where(k, 2, 1) * np.exp(variance * k**2 / 2) * (sites[1] - sites[0])
        return np.asarray((gain / np.ptp(self.box) * np.exp(1j * np.outer(sites, k))).view(float))


def _conditioned(view: View, layout: _Layout) -> Residue | None:
    """What is left if the first two rows of ``view`` are zero; None if that is too rare."""
    factors, dropped = zip(*map(_factored, layout.parts[:3]), strict=True)
    inherited = combined(source.error for source in view.sources).plus(sum(dropped))
    axes, outcomes = [], []
    for at, row in enumerate(np.eye(2)[:, None]):
        gains, outcome = layout.gains[:, at], view.mapped(np.eye(view.dim)[at : at + 1])
        parts = [part.mapped(gain * row) for part, gain in zip(layout.parts, gains, strict=True)]
        x = parts[0].plus(parts[1]).plus(parts[3])
        blur = float(row_norms(layout.parts[3].noise)[at])
        axes.append(_Axis([each[at] for each in factors], gains, blur, outcome, x))
        outcomes.append(outcome)
    first, second = axes
    spectrum = sum(
        first.integrals(row).T @ second.integrals(row) for row in range(len(first.first))
    )
    assert isinstance(spectrum, np.ndarray)

    # The integrand at k = 0, whose size sets the rounding.
    pairs = [(axis.first[:, 0], axis.second[:, 0], axis.third) for axis in axes]
    size = np.abs(np.prod([a.T @ b for a, b in zip(*pairs, strict=True)], axis=0)).sum()
    total = Estimate(float(spectrum[0, 0]), 0.0, 4 * size * (view.rounding + 4 * EPSILON))
    if not total.noise < WARNING_LEVEL * total.value:
        return None

    at_most = math.exp(min(sum(map(log_peak, outcomes)) - math.log(total.value), LARGEST_LOG))
    error = inherited.magnified(at_most, 1.0).missing + total.noise / total.value
    table, widths, lost = _table(spectrum / total.value, axes, view.limits.tolerance)
    density = Gridded(with_error(table, error + lost))
    return Residue(
        total,
        density,
        np.zeros(view.dim - 2),
        layout.transfer * widths,
        layout.noise,
        inherited,
        lost,
    )


def _table(spectrum: Array, axes: Sequence[_Axis], tolerance: float) -> tuple[Table, Array, float]:
    """With the width of its Gaussians on each axis, and the mass that its band leaves out."""
    sites, widths, matrices, lost = [], [], [], 0.0
    for axis, own in zip(axes, (spectrum, spectrum.T), strict=True):
        # By Cauchy's inequality, a density's absolute mass is at most its coefficients' norm.
        squares = (own**2).reshape(len(axis.outers), -1).sum(axis=1)
        tails = 2 * np.sqrt(np.append(np.cumsum(squares[::-1])[::-1], 0))
        count = max(int((tails > max(tolerance / 2, EPSILON)).sum()), 2)
        variance, step = sharpened_lattice(float(axis.outers[count - 1]), lattice.depth(tolerance))
        places = np.arange(axis.box[0], axis.box[1], step)
        sites.append(places / variance**0.5)
        widths.append(variance**0.5)
        matrices.append(axis.synthesis(count, places, variance))
        lost += tails[count]
    first, second = matrices
    weights = first @ spectrum[: first.shape[1], : second.shape[1]] @ second.T
    lost += abs(weights.sum() - 1)
    return Table((sites[0], sites[1]), weights / weights.sum()), np.array(widths), lost
