"""The comparison of ``characteristic.py`` for circuits with real sources.

At each wave a real source has a true factor and a drawn one, which differ by a *sign* that the
other sources should cancel, and by a *gap*. With each factor's *size*, a difference is at most

    |true - signs * drawn| * sizes + max(|true|, |drawn|) * sizes * sum of (gap / size)

where ``true`` and ``drawn`` are the ideal states' products. A pool's index is an outcome, so its
sizes and gaps are those of its states, averaged.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .characteristic import NEGLIGIBLE, Comparison, Model
from .grids import Grid
from .shapes import dual
from .sources import Source

_FAINTEST = 1e-300
_DIGITS = 4  # Binary digits that are kept of a wave's distance from a Pauli operator's.


def model_of(grids: Sequence[Grid], classes: Array) -> Model:
    """The model of these sources, each drawn from its row of ``classes``."""
    is_real = any(isinstance(grid, Source) for grid in grids)
    return (RealModel if is_real else Model)(grids, classes)


class RealModel(Model):
    """The search sees each real source as its guide, whose noise is among a frequency's blur."""

    def __init__(self, grids: Sequence[Grid], classes: Array) -> None:
        super().__init__(grids, classes)
        kinds = defaultdict(list)
        for number, (grid, shift) in enumerate(zip(grids, classes.tolist(), strict=True)):
            if isinstance(grid, Source):
                kinds[grid, tuple(shift)].append(number)
        self._real = list(kinds)
        self._known: list[dict[complex, tuple[float, float, float]]] = [{} for _ in kinds]
        self._kind_of = np.full(len(grids), -1)
        for kind, numbers in enumerate(kinds.values()):
            self._kind_of[numbers] = kind

    def compare(self, starts: Array, sources: Array, waves: Array, blur: Array) -> Comparison:
        guided, kinds = super().compare(starts, sources, waves, blur), self._kind_of[sources]
        counts, of_guides = guided.counts, np.zeros(len(waves))
        for kind, (source, _) in enumerate(self._real):
            frequencies = _rows(waves[kinds == kind]) @ dual(source.basis)
            of_guides[kinds == kind] = source.variance * (frequencies**2).sum(axis=1) / 2
        blur = np.maximum(blur - np.add.reduceat(of_guides, starts), 0)
        factors = np.ones((2, len(waves)))
        factors[:, kinds < 0] = self.factors(sources[kinds < 0], waves[kinds < 0])
        true, drawn = np.multiply.reduceat(factors, starts, axis=1) * np.exp(-blur)
        largest = np.maximum(np.abs(true), np.abs(drawn))

        sizes, gaps, signs = np.ones(len(waves)), np.zeros(len(waves)), np.ones(len(waves))
        is_alive = (largest > np.exp(-NEGLIGIBLE)).repeat(counts)
        for kind in range(len(self._real)):
            (own,) = (is_alive & (kinds == kind)).nonzero()
            sizes[own], gaps[own], signs[own] = self._of_real(kind, waves[own])
        products = np.multiply.reduceat(sizes, starts)
        of_signs = np.abs(true - np.multiply.reduceat(signs, starts) * drawn) * products
        largest *= products
        shares = largest.repeat(counts) * gaps / sizes
        # Signs are blamed as the guides blame them, or evenly where the guides see no difference.
        blame = guided.shares + _FAINTEST
        shares += blame / np.add.reduceat(blame, starts).repeat(counts) * of_signs.repeat(counts)
        sums = np.add.reduceat(np.nan_to_num(shares, copy=False, nan=1.0, posinf=1.0), starts)
        differences = np.fmin(sums, 2 * largest)
        shares *= (differences / np.maximum(sums, _FAINTEST)).repeat(counts)
        # The search follows the largest terms, which have the largest gaps, and the guides' signs.
        costs = -np.log(np.fmax(largest, _FAINTEST))
        return replace(guided, costs=costs, differences=differences, shares=shares)

    def _of_real(self, kind: int, waves: Array) -> Array:
        """The size, the gap and the sign at each wave."""
        (source, shift), known = self._real[kind], self._known[kind]
        waves = np.where((waves.real < 0) | (waves.real == 0) & (waves.imag < 0), -waves, waves)
        distinct, labels = np.unique(_coarse(_rows(waves)) @ [1, 1j], return_inverse=True)
        if new := [wave for wave in distinct.tolist() if wave not in known]:
            where = _rows(np.array(new)), source.basis, np.array(shift)
            true, drawn = np.stack([each.compared(*where) for each in source.checked], axis=1)
            shares = np.array([each.share for each in source.checked])
            sizes = np.maximum(shares @ np.maximum(np.abs(true), np.abs(drawn)), _FAINTEST)
            gaps = shares @ np.abs([true - drawn, true + drawn])
            signs = 1.0 - 2 * gaps.argmin(axis=0)
            known |= zip(new, zip(sizes, gaps.min(axis=0), signs, strict=True), strict=True)
        return np.array([known[wave] for wave in distinct.tolist()]).reshape(-1, 3)[labels].T


def _rows(waves: Array) -> Array:
    return np.column_stack([waves.real, waves.imag])


def _coarse(waves: Array) -> Array:
    """A large circuit has many waves that differ by too little to matter to an estimate."""
    paulis = np.rint(2 * waves) / 2
    fractions, exponents = np.frexp((waves - paulis).round(9))
    return np.asarray(paulis + np.ldexp(np.rint(fractions * 2**_DIGITS), exponents - _DIGITS))
