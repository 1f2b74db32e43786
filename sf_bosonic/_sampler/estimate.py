"""What the positive mixture leaves out.

A read-out with the wave vector ``k`` picks up every stabiliser of a source, with the weight
``exp(-pi gap^2 / (4 tanh epsilon))`` for a distance of ``gap`` steps. Those that the outcomes do
not determine may get the wrong sign. For a Pauli operator the nearest of them is one step away.
Unequal losses, a gate's error, and bins that do not fit an outcome's lattice bring it closer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .grids import STEP
from .readings import ROUNDING, USUAL_BINS, Reading
from .signs import seen_coordinates
from .tracing import Trace

_HARMONICS = (1, 3)  # Of the square wave that binning is; the peaks' width damps the rest.


def left_out(trace: Trace, has_signs: bool) -> tuple[Array, float]:
    """The weight for each source, and how many steps the rows stray from their lattice at most.

    Without ``has_signs``, no outcome sees both kinds of coordinate.
    """
    seen = seen_coordinates(trace)
    is_mixed = np.logical_and(*seen.T)
    rates = np.array([math.pi / (4 * grid.variance) for grid in trace.grids.values()])
    drift, nearer = np.zeros(len(rates)), np.zeros(len(rates))
    for reading in trace.readings.values():
        sources = reading.columns // 2
        if not is_mixed[sources].any():
            continue
        lengths = trace.lengths[reading.columns]
        np.maximum.at(drift, sources, _stray(reading) * lengths)
        misses = [(1, _in_own_bins(reading))]
        if reading.position not in trace.binned and (has_signs or not reading.is_exact):
            misses += _in_usual_bins(reading)
        for harmonic, gaps in misses:
            squares = (gaps * lengths) ** 2
            if ROUNDING < squares.sum() < 1 - ROUNDING:
                weight = 2 * math.exp(-float(rates[sources] @ squares)) / harmonic  # k and -k.
                np.maximum.at(nearer, sources[squares > ROUNDING], weight)
    shortest = np.array([min(grid.shortest, 1) for grid in trace.grids.values()])
    # With one coordinate seen, the wrong stabilisers lie in the next row of a cell of area 2.
    across = 2 / (trace.lengths.reshape(-1, 2) * seen).max(axis=1, initial=ROUNDING)
    gaps = np.where(is_mixed, np.maximum(shortest - drift, 0), across)
    return np.maximum(np.exp(-rates * gaps**2), nearer), float(drift.max(initial=0))


def _stray(reading: Reading) -> Array:
    """How far the actual row is from half of ``whole``, at the scale that fits best."""
    whole = reading.whole
    scale = reading.actual @ whole / (whole @ whole)
    if abs(scale) < ROUNDING:
        return np.abs(whole) / 2.0
    return np.asarray(np.abs(reading.actual / scale - whole) / 2)


def _in_own_bins(reading: Reading) -> Array:
    """The gap to the nearest stabiliser. A lattice finer than usual is read at every other bin."""
    if reading.bins_to_a_step is None:
        return np.zeros(len(reading.columns))
    wave = reading.whole / (2 if reading.bins_to_a_step in USUAL_BINS else 4)
    return np.asarray(wave - np.rint(wave))


def _in_usual_bins(reading: Reading) -> Iterator[tuple[int, Array]]:
    """The same, if the outcome is binned as that of a plain qubit at this angle would be."""
    bins, whole = USUAL_BINS[reading.is_diagonal], reading.whole
    for harmonic in _HARMONICS * (bins != reading.bins_to_a_step):
        wave = harmonic * bins * reading.ideal / (2 * STEP)
        nearest = np.rint(wave)
        if (nearest @ whole) ** 2 != (nearest @ nearest) * (whole @ whole):
            yield harmonic, wave - nearest
