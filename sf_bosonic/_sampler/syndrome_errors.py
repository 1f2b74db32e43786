"""How far the sampler's syndromes can be off.

Detectors, observables and remainders stay the same when a source moves by a lattice vector. So
they depend only on each source's shift within one cell. The true distribution of that shift and the
model's are Fourier series, whose terms are the characteristic functions at the stabilisers. Loss
moves those frequencies a little, which is allowed for by an estimate, not a bound. The sources are
independent, so their total variation distances add at most. So do their squared Hellinger distances
``H^2``, and the total distance is at most ``sqrt(2) H``, which grows only as the root of their
number.
"""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import numpy as np

from .._arrays import Array
from .characteristic import NEGLIGIBLE, Model
from .faults import Faults, matrix_of
from .grids import Grid
from .readings import ROUNDING
from .sampler import Sampler
from .sources import Source

# Stabilisers compared along each coordinate. Peaks that leave more alive have no error to find.
_HARMONICS = 32
_UNRESOLVED = 2.0**20  # In cells. A value with this resolution sees nothing of an envelope.
_ASTRAY = 0.25  # In stabilisers: half of the way to a Pauli operator.


def syndrome_errors(faults: Faults, sampler: Sampler) -> tuple[float, float]:
    """For any one detector or observable, and for any event of all of them and the remainders."""
    general = sampler.error_estimate
    if not general or not faults.is_signed_by(sampler.classes):
        return general, general
    # Rounded up to a power of two, so that few sources differ.
    strays = np.exp2(np.ceil(np.log2(np.maximum(faults.strays, 1e-12))))
    seen, classes = map(tuple, faults.seen.tolist()), map(tuple, sampler.classes.tolist())
    kinds = list(zip(faults.grids, classes, seen, strays.tolist(), strict=True))
    by_kind = {
        kind: (_of_real_source if isinstance(kind[0], Source) else _of_ideal_state)(*kind)
        for kind in set(kinds)
    }
    resolutions = np.exp2(np.floor(np.log2(np.minimum(faults.resolutions, _UNRESOLVED))))
    views = list(zip(faults.grids, (kind[1] for kind in kinds), resolutions.tolist(), strict=True))
    by_view = {view: _of_envelope(*view) for view in set(views)}
    pairs = zip(kinds, views, strict=True)
    distances, gaps = np.array([np.add(by_kind[kind], by_view[view]) for kind, view in pairs]).T
    # Under loss, a Pauli gate that is fed forward leaves a trace of its bit in later remainders.
    leaks = min(faults.leak, 1) * sampler.errors
    effects = matrix_of(faults.effects, len(faults.reference)).astype(float)
    of_one = ((effects @ faults.sources > 0) @ (distances + leaks)).max()
    of_all = min(distances.sum(), math.sqrt(2 * gaps.sum())) + leaks.sum()
    return float(min(of_one, of_all, general)), float(min(of_all, general))


def _of_ideal_state(
    grid: Grid, shift: tuple[int, ...], seen: tuple[bool, ...], stray: float
) -> tuple[float, float]:
    """The total variation distance and ``H^2``, with the stabilisers' own signs left out."""
    reach = np.linalg.norm(grid.basis, axis=0) * math.sqrt(NEGLIGIBLE / 2 / grid.variance) / math.pi
    reach *= seen
    if stray * reach.max() > _ASTRAY:
        return 1.0, 1.0
    a, b, waves = _moved_stabilisers(reach, stray)
    model = Model([grid], np.array([shift]))
    factors = model.factors(np.zeros(waves.size, int), waves.ravel()).reshape(2, *waves.shape)
    frequencies = 2 * math.pi * np.stack([a, b], axis=-1) @ np.linalg.inv(grid.basis)
    blur = grid.variance * (frequencies**2).sum(axis=-1) / 2
    return _distances(factors * np.sign(factors[:, :1]) * np.exp(-blur))


def _of_real_source(
    source: Any, shift: tuple[int, ...], seen: tuple[bool, ...], stray: float
) -> tuple[float, float]:
    """The same, averaged over its states. Both functions are known however far a wave strays."""
    total = np.full(2, source.error)
    for each in source.checked if stray > ROUNDING else ():
        a, b, waves = _moved_stabilisers(each.shape.harmonics * seen, stray)
        rows = np.column_stack([waves.real.ravel(), waves.imag.ravel()])
        terms = each.compared(rows, source.basis, np.array(shift)).reshape(2, *waves.shape)
        signs = 1 - 2 * (np.array([a * b, a * shift[0] + b * shift[1]]) % 2)
        total += each.share * np.array(_distances(terms * signs[:, None]))
    return float(total[0]), float(total[1])


def _of_envelope(grid: Grid, shift: tuple[int, ...], resolution: float) -> Array:
    """The same two for a real source's whole point, blurred to ``resolution``, along each axis.

    A sharp value that a coefficient's miss couples to the source shows its modelled envelope.
    """
    total = np.zeros(2)
    if not isinstance(grid, Source) or resolution >= _UNRESOLVED:
        return total
    if resolution < _ASTRAY:
        return total + 1
    for each, axis in product(grid.checked, range(2)):
        period = 12 * math.sqrt(each.shape.covariance[axis, axis] + resolution**2)
        top = min(math.ceil(period / resolution), 8 * _HARMONICS)
        waves = np.fft.ifftshift(np.arange(-top, top + 1)) / period
        terms = each.compared(np.outer(waves, np.eye(2)[axis]), grid.basis, np.array(shift))
        terms *= np.exp(-2 * (math.pi * resolution * waves) ** 2)
        total += each.share * np.array(_distances(terms[:, None, None]))
    return total


def _moved_stabilisers(reach: Array, stray: float) -> tuple[Array, Array, Array]:
    """The stabilisers ``(a, b)`` in the order of an FFT, and their waves: at rest, then moved."""
    tops = np.minimum(np.ceil(reach), _HARMONICS)
    a, b = np.meshgrid(*(np.fft.ifftshift(np.arange(-top, top + 1)) for top in tops))
    moves = stray * np.maximum(abs(a), abs(b)) * np.sign(a + b / (_HARMONICS + 1))
    return a, b, a + 1j * b + np.multiply.outer([0, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], moves)


def _distances(terms: Array) -> tuple[float, float]:
    """From the true and the drawn Fourier coefficients, for the worst of the moves."""
    true, drawn = np.maximum(np.fft.ifft2(terms).real, 0).reshape(*terms.shape[:2], -1)
    distance = np.abs(true - drawn).sum(axis=1).max() / 2
    gap = ((np.sqrt(true) - np.sqrt(drawn)) ** 2).sum(axis=1).max() / 2
    return float(distance), float(gap)
