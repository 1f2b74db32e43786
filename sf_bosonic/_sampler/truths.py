"""The true characteristic function of a one-mode state, however it is held."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..core.basics.linalg import even_waves, real_times
from ..core.model.view import View
from ..core.readouts import fourier
from ..core.readouts.densities import SampledDensity, on_plane
from .characteristic import Model
from .grids import Grid

_POINTS_PER_ENTRY = 20  # A term or an amplitude costs as much as this many points of a grid.
_FAINT = 1e-13  # A singular value, relative to the largest.
_FREQUENCIES_AT_ONCE = 4096


class Sampled(NamedTuple):
    """A Wigner function on even ``axes`` that are fine enough to determine it.

    The masses at their points are ``first.T @ second`` for the two ``factors``.
    """

    axes: list[Array]
    factors: list[Array]


Truth = Grid | View | Sampled


def votes_of(truths: Sequence[Truth], chances: Array) -> Array:
    """The say that each state of a pool has in its lattice. All are 0 if all are Gaussian.

    A Gaussian state fits any lattice, and a state that never comes only breaks ties.
    """
    has_peaks = [not isinstance(each, View) or bool(each.sources) for each in truths]
    return np.asarray(has_peaks * (chances + 1e-12))


def characteristic(truth: Truth, frequencies: Array) -> Array:
    """The mean of ``exp(i k . x)`` for each row ``k`` of ``frequencies``."""
    if isinstance(truth, View):
        return fourier.characteristic(truth, frequencies)
    if isinstance(truth, Sampled):
        parts = np.array_split(frequencies, len(frequencies) // _FREQUENCIES_AT_ONCE + 1)
        return np.concatenate([_of_samples(truth, part) for part in parts])
    waves = frequencies @ truth.basis * truth.shrinking / (2 * math.pi) @ [1, 1j]
    factors = Model([truth], np.zeros((1, 2), int)).factors(np.zeros(len(waves), int), waves)[0]
    return np.asarray(factors * np.exp(-truth.variance * (frequencies**2).sum(axis=1) / 2))


def _of_samples(truth: Sampled, frequencies: Array) -> Array:
    first, second = (
        real_times(factor, even_waves(axis[:, None], k[:, None], 0.0))
        * (np.abs(k) * (axis[1] - axis[0]) < math.pi)
        for axis, factor, k in zip(*truth, frequencies.T, strict=True)
    )
    return np.asarray((first * second).sum(axis=0))


def compact(truth: Truth) -> Truth:
    """Sampled, if that is smaller. It will be read many times, and sent to workers."""
    if not isinstance(truth, View) or not truth.sources:
        return truth
    grid, entries = SampledDensity(truth), sum(each.density.entries for each in truth.sources)
    if math.prod(grid.shape) > _POINTS_PER_ENTRY * entries:
        return truth
    sides = zip(grid.box[0], grid.box[1], grid.shape, strict=True)
    axes = [np.linspace(low, high, size, endpoint=False) for low, high, size in sides]
    masses = on_plane(truth, *axes) * grid.lengths.prod() / math.prod(grid.shape)
    left, values, right = np.linalg.svd(masses, full_matrices=False)
    kept = values > _FAINT * values[0]
    return Sampled(axes, [(left * values).T[kept], right[kept]])
