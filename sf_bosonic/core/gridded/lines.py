"""What a product of sources does along one axis, as a linear map of the main source's weights.

Each source is a line of unit Gaussians. The others have a few columns of weights, and for every
choice s = (r, r', ...) of a column from each, the main source's site j is sent to

    sum over sites t, t', ... of  G[t, r] G'[t', r'] ... exp(-|R_j + R_t + R_t' + ... - z|^2 / 2)

at the position ``x_j + x_t + x_t' + ...``, where R is a site's share in the measured rows (derived
here). If those positions are few they are the new sites; otherwise they are re-expanded on a
lattice. The map is banded if the outcome z depends on j, and a convolution if it does not.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._arrays import Array
from ..basics.coincidence import distinct
from ..basics.limits import Limits
from ..model.routing import Job, always, taken_if
from ..terms import lattice
from .tables import SAME_SITE

_FEW_SUMS = 20_000  # Up to this many sums are formed just to see whether they coincide.
_PAIR_MARGIN = 6.0  # Pairs are many, so each is kept down to exp(-6) of the lattice's error.
_BAND_WIDTH = 16.0  # Main sites within this many widths of each other share one block.
_MOST_PADDING = 8  # A transform of up to this many times the main sites beats a matrix product.
_PIECE = 32_000  # Entries of a spectrum that are transformed at once.
_UNEVEN = 1e-12  # Sites this near to evenly spaced ones differ from them by rounding.
_SLOPES = 1.5 ** -np.arange(-4.0, 14.0)  # For Chernoff's bound, on sources 1 to 1,000 terms wide.
_SLOPES = np.concatenate([-_SLOPES, _SLOPES])


@dataclass(frozen=True)
class Line:
    """One axis of a source, with shapes ``(N,)``, ``(N, m)``, ``(N,)`` and ``(N, columns)``.

    ``log_masses`` bounds the absolute mass of the whole source at each site.
    """

    positions: Array
    residuals: Array
    log_masses: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def is_measured(self) -> bool:
        """Whether the outcome's likelihood differs between its sites."""
        return bool(self.residuals.any())

    @cached_property
    def moves(self) -> bool:
        """Whether its sites have different positions."""
        return bool((self.positions != self.positions[0]).any())

    def times(self, other: Line) -> Line:
        """All pairs of sites and of columns, in Kronecker order."""
        count = len(self) * len(other)
        return Line(
            (self.positions[:, None] + other.positions).ravel(),
            (self.residuals[:, None] + other.residuals).reshape(count, -1),
            (self.log_masses[:, None] + other.log_masses).ravel(),
            (self.weights[:, None, :, None] * other.weights[:, None]).reshape(count, -1),
        )


@dataclass(frozen=True)
class Map(ABC):
    """From the main source's N sites to n new ``sites``, for each of S columns of the others.

    Attributes:
        log_scale: of a factor that the map leaves out
        sizes: the absolute weight that each main site has in each column, with shape ``(N, S)``
        aliasing: the relative error of re-expansion, if there was any
    """

    sites: Array
    log_scale: float
    sizes: Array
    aliasing: float

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """From weights of shape ``(R, N)`` to their images, of shape ``(R, S, n)``."""

    def contract(self, stack: Array, columns: Array | slice) -> Array:
        """From ``(N, len(columns), R)`` to ``(n, R)``: map each slice by its column, and sum."""
        chosen = np.arange(self.sizes.shape[1])[columns]
        images = (self.apply(stack[:, i].T)[:, s].T for i, s in enumerate(chosen))
        return np.asarray(reduce(np.add, images))


class _Block(NamedTuple):
    """The map from some main sites to some new ones, with shape (old, S, new)."""

    old: slice
    new: slice
    values: Array


@dataclass(frozen=True)
class Banded(Map):
    """A map in which a few neighbouring main sites reach only a stretch of the new ones."""

    blocks: list[_Block]

    def apply(self, rows: Array) -> Array:
        images = np.zeros((len(rows), self.sizes.shape[1], len(self.sites)))
        for old, new, values in self.blocks:
            part = rows[:, old] @ values.reshape(len(values), -1)
            images[:, :, new] += part.reshape(len(rows), *values.shape[1:])
        return images

    def contract(self, stack: Array, columns: Array | slice) -> Array:
        total = np.zeros((len(self.sites), stack.shape[2]))
        for old, new, values in self.blocks:
            matrix = values[:, columns].reshape(-1, values.shape[2])
            total[new] += matrix.T @ stack[old].reshape(len(matrix), -1)
        return total


@dataclass(frozen=True)
class Convolution(Map):
    """A product of spectra. ``gain`` has a row for each column of the others.

    ``waves`` is the matrix that takes the main weights to their spectrum. If their sites are evenly
    spaced it is instead the length of an FFT that does so, negative if the sites descend.
    """

    gain: Array
    waves: Array | int

    def apply(self, rows: Array) -> Array:
        images = np.empty((len(rows), len(self.gain), len(self.sites)))
        # Small pieces stay in the cache.
        step = max(1, _PIECE // self.gain.size)
        for start in range(0, len(rows), step):
            images[start : start + step] = self._images(rows[start : start + step])
        return images

    def _images(self, rows: Array) -> Array:
        count = self.gain.shape[1]
        if isinstance(self.waves, int):
            length = abs(self.waves)
            spectra = fft.rfft(rows[:, :: self.waves // length], length)
            if count > spectra.shape[1]:
                mirrored = spectra[:, (length - 1) // 2 : length - count : -1].conj()
                spectra = np.hstack([spectra, mirrored])
        else:
            spectra = (rows @ self.waves.view(float)).view(complex)
        return lattice.from_spectrum(spectra[:, None, :count] * self.gain, len(self.sites))


class _Pairs(NamedTuple):
    """Sites of the main line with sites of the other, ordered by the former."""

    main: Array
    other: Array
    positions: Array
    log_masses: Array
    weights: Array
    log_scale: float


# (the main line, the others, the outcome, limits, whether the sites must be even): the map.
along: Job[[Line, list[Line], Array, Limits, bool], Map] = Job("map along an axis")


def _may_coincide(main: Line, others: list[Line], limits: Limits) -> bool:
    """Shifted copies of a lattice that is already as fine as the new one cannot be fewer sites."""
    span = abs(main.positions[-1] - main.positions[0])
    is_fine = main.moves and span < lattice.spacing(limits.tolerance) * len(main)
    return not (is_fine and any(line.moves for line in others))


def _suits_spectra(main: Line, others: list[Line], _: Array, limits: Limits, even: bool) -> bool:
    sums = math.prod(len(line) for line in (main, *others) if line.moves)
    return even or sums > _FEW_SUMS or not _may_coincide(main, others, limits)


@always
def banded(main: Line, others: list[Line], target: Array, limits: Limits, even: bool) -> Map:
    """From the pairs of sites that lie near the outcome."""
    step = lattice.spacing(limits.tolerance)
    limits.reserve(math.prod(map(len, (main, *others))), 32, "tuples of sites")
    limits.reserve(math.prod(line.weights.size for line in others), 16, "weights")
    other = reduce(Line.times, others, Line(np.zeros(1), -target[None], np.zeros(1), np.eye(1)))
    pairs = _pairs(main, other, lattice.depth(limits.tolerance) + _PAIR_MARGIN, limits)
    sizes = _sums(pairs.main, np.abs(pairs.weights), len(main))
    if not even and _may_coincide(main, others, limits):
        sites, labels = distinct(pairs.positions, SAME_SITE)
        if len(sites) <= (sites[-1] - sites[0] + _BAND_WIDTH) / step:
            return Banded(sites, pairs.log_scale, sizes, 0.0, _exact(main, pairs, labels, limits))
    sites, blocks = _re_expanded(main, other, pairs, limits)
    return Banded(sites, pairs.log_scale, sizes, math.exp(-lattice.depth(limits.tolerance)), blocks)


def _pairs(main: Line, other: Line, depth: float, limits: Limits) -> _Pairs:
    """The pairs whose mass is within ``exp(-depth)`` of the heaviest's."""
    logs = main.log_masses[:, None] + other.log_masses
    for main_part, other_part in zip(main.residuals.T, other.residuals.T, strict=True):
        distances = math.sqrt(0.5) * main_part[:, None] + math.sqrt(0.5) * other_part
        logs -= np.square(distances, out=distances)
    kept = np.flatnonzero(logs > logs.max() - depth)
    limits.reserve(len(kept), 64 + 32 * other.weights.shape[1], "pairs of sites")
    first, second = np.divmod(kept, len(other))
    distances = main.residuals.take(first, axis=0) + other.residuals.take(second, axis=0)
    likelihoods = -0.5 * np.einsum("pm,pm->p", distances, distances)
    top = float(likelihoods.max())
    weights = np.exp(likelihoods - top)[:, None] * other.weights.take(second, axis=0)
    positions = main.positions[first] + other.positions[second]
    return _Pairs(first, second, positions, logs.ravel()[kept], weights, top)


def _sums(labels: Array, values: Array, count: int) -> Array:
    """The sum of the rows of ``values`` that have each label."""
    width = values.shape[1]
    slots = (labels * width)[:, None] + np.arange(width)
    return np.bincount(slots.ravel(), values.ravel(), count * width).reshape(count, width)


def _support(parts: list[tuple[Array, Array]], tolerance: float) -> tuple[float, float]:
    """The range of a sum of variables, given as positions and log masses, by Chernoff's bound."""
    exponent = lattice.depth(tolerance) + 0.5 * lattice.RINGING * _SLOPES**2
    for positions, logs in parts:
        exponent += (logs + np.outer(_SLOPES, positions)).max(axis=1) - logs.max()
    lows, highs = (exponent / _SLOPES).reshape(2, -1)
    return float(lows.max()), float(highs.min())


def _stretches(main: Line, pairs: _Pairs) -> list[tuple[slice, slice]]:
    """Runs of main sites that land near each other, each with its pairs."""
    first, last = int(pairs.main[0]), int(pairs.main[-1])
    count = int(abs(main.positions[last] - main.positions[first]) / _BAND_WIDTH) + 1
    edges = [first + (last + 1 - first) * part // count for part in range(count + 1)]
    cuts = np.searchsorted(pairs.main, edges).tolist()
    runs = zip(pairwise(edges), pairwise(cuts), strict=True)
    return [(slice(*old), slice(*run)) for old, run in runs if run[0] < run[1]]


def _exact(main: Line, pairs: _Pairs, labels: Array, limits: Limits) -> list[_Block]:
    blocks, held = [], 0
    for old, run in _stretches(main, pairs):
        low, high = int(labels[run].min()), int(labels[run].max()) + 1
        shape = old.stop - old.start, high - low
        held += math.prod(shape) * pairs.weights.shape[1]
        limits.reserve(held, 16, "weights")
        slots = (pairs.main[run] - old.start) * shape[1] + (labels[run] - low)
        values = _sums(slots, pairs.weights[run], math.prod(shape)).reshape(*shape, -1)
        blocks.append(_Block(old, slice(low, high), np.ascontiguousarray(values.swapaxes(1, 2))))
    return blocks


def _re_expanded(
    main: Line, other: Line, pairs: _Pairs, limits: Limits
) -> tuple[Array, list[_Block]]:
    """The sites and blocks of a map onto a lattice. Each block is found by one short FFT."""
    step, width = lattice.spacing(limits.tolerance), pairs.weights.shape[1]
    excess = pairs.log_masses - pairs.log_masses.max() + lattice.depth(limits.tolerance)
    reach = np.sqrt(2 * lattice.RINGING * np.maximum(excess, 1))
    matters = excess > 0
    first, last = (pairs.positions - reach)[matters].min(), (pairs.positions + reach)[matters].max()
    sites = first + step * np.arange(math.ceil((last - first) / step) + 1)
    stretches = _stretches(main, pairs)
    starts = [run.start for _, run in stretches]
    lows = (np.minimum.reduceat(pairs.positions - reach, starts) - sites[0]) / step
    highs = (np.maximum.reduceat(pairs.positions + reach, starts) - sites[0]) / step
    size = lattice.quick_size(float((highs - lows).max()) + 1)
    limits.reserve(len(main) * width * size, 16, "weights")
    limits.reserve(len(other) * size, 24, "weights")
    frequencies, gain = lattice.band(size, step)
    main_waves = _waves(main.positions - sites[0], frequencies)
    other_waves = _waves(other.positions, frequencies).view(float)
    blocks = []
    for (old, run), start in zip(stretches, np.floor(lows).astype(int).tolist(), strict=True):
        partners = pairs.other[run]
        near = slice(int(partners.min()), int(partners.max()) + 1)
        shape = old.stop - old.start, width, near.stop - near.start
        limits.reserve(shape[0] * width * (shape[2] + 4 * size), 8, "weights")
        weights = np.zeros(shape)
        weights[pairs.main[run] - old.start, :, partners - near.start] = pairs.weights[run]
        spectra = (weights.reshape(-1, shape[2]) @ other_waves[near]).view(complex)
        spectra = spectra.reshape(*shape[:2], -1)
        spectra *= (main_waves[old] * (gain * np.exp(1j * start * step * frequencies)))[:, None]
        low, high = max(start, 0), min(start + size, len(sites))
        if low < high:
            values = lattice.from_spectrum(spectra, size)[:, :, low - start : high - start]
            blocks.append(_Block(old, slice(low, high), np.ascontiguousarray(values)))
    return sites, blocks


def _waves(positions: Array, frequencies: Array) -> Array:
    """``exp(-i k x)`` with a row for each position, for even frequencies that start at zero."""
    waves = np.empty((len(frequencies), len(positions)), complex)
    waves[0], done = 1, 1
    while done < len(waves):
        factor = np.exp(-1j * frequencies[done] * positions)
        np.multiply(waves[: min(done, len(waves) - done)], factor, out=waves[done : 2 * done])
        done *= 2
    return np.ascontiguousarray(waves.T)


@taken_if(_suits_spectra)
def convolved(main: Line, others: list[Line], target: Array, limits: Limits, _: bool) -> Map | None:
    """As a product of spectra, if the outcome depends on just one of the other lines."""
    if main.is_measured or sum(line.is_measured for line in others) > 1:
        return None
    log_scale, parts = -0.5 * float(target @ target), []
    for line in others:
        if line.is_measured:
            logs = -0.5 * np.square(line.residuals - target).sum(axis=1)
            log_scale = float(logs.max())
            weights = line.weights * np.exp(logs - log_scale)[:, None]
            line = Line(line.positions, line.residuals, line.log_masses + logs, weights)
        parts.append(line)
    low, high = _support([(p.positions, p.log_masses) for p in (main, *parts)], limits.tolerance)
    period, step = high - low, lattice.spacing(limits.tolerance)
    stride = float(main.positions[-1] - main.positions[0]) / max(len(main) - 1, 1)
    drift = main.positions - main.positions[0] - stride * np.arange(len(main))
    length = 0
    if period / (_MOST_PADDING * len(main)) < abs(stride) <= step and np.abs(drift).max() < _UNEVEN:
        length = int(fft.next_fast_len(max(math.ceil(period / abs(stride)), len(main)), True))
        period = length * abs(stride)
    size = lattice.quick_size(period / step)
    sites = (low + high - period) / 2 + period / size * np.arange(size)
    frequencies, gain = lattice.band(size, period / size)

    limits.reserve(size * math.prod(line.weights.shape[1] for line in parts), 32, "weights")
    origin = main.positions.min() if length else 0.0
    gain = (gain * np.exp(1j * frequencies * (sites[0] - origin)))[None]
    sizes = np.ones(1)
    for line in parts:
        spectra = (line.weights.T @ _waves(line.positions, frequencies).view(float)).view(complex)
        gain = (gain[:, None] * spectra).reshape(-1, len(frequencies))
        sizes = np.outer(sizes, np.abs(line.weights).sum(axis=0)).ravel()
    waves = (length if stride > 0 else -length) or _waves(main.positions, frequencies)
    aliasing = math.exp(-lattice.depth(limits.tolerance))
    sizes = np.broadcast_to(sizes, (len(main), len(sizes)))
    return Convolution(sites, log_scale, sizes, aliasing, gain, waves)
