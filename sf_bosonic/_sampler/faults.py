"""The ways in which an annotated circuit can fail, and how its shifts are distributed.

Without noise each binned value is ``whole @ n + whole @ earlier values + constant``, for the
sources' lattice coordinates ``n``. Working backwards modulo 2 gives the parities that each value
flips. A parity is fixed if no coordinate flips it. Half its row is then a product of stabilisers
``(a, b)``, whose sign ``(-1)^(2 m . o + a b)`` is that of ``characteristic.py``.

A set of parities is a *mask*: a whole number with a bit for each, detectors first.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from .._arrays import Array
from .._program.annotations import Parity
from .flow import OFF_LATTICE, Flow, Rows
from .grids import STEP, Grid
from .readings import ROUNDING
from .sources import Source
from .sparse_rows import stacked
from .steps import Paulis, Reader, Step
from .usual import with_shifts_for_loss
from .wholes import ONE, Wholes

_ON_THE_EDGE = 0.49
_DEPENDENT = 1e-6  # A residual of a least-squares fit that is more than its error.
_RANDOM = 0.5  # The spread in bins at which a Gaussian state makes a bit random.


def bits_of(mask: int) -> Iterator[int]:
    """The places of the ones, in rising order."""
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


class Faults:
    """What a decoder needs to know of a circuit. Values are in bins, in the order of first use.

    Attributes:
        detectors, observables: how many there are
        positions: of the measurements that the values use
        forms, offsets: the values are ``forms @ outcomes + offsets``, for those measurements
        members: a sparse matrix with a row for each parity and a column for each value
        reference: each parity without noise
        effects: for each value, the mask of what flips if it is one bin off
        paulis: for each Pauli noise, the chance of each operator and the masks of its X and Z parts
        means, covariance: of the values' shifts from their lattice points, without real sources'
            own shifts. The second is sparse
        shifts: a sparse matrix with the whole multiple of each of those that each value has
        pools: for each source that is a pool, the position of its preparation
        is_on_lattice: for each value. Only one that has no effect may be off it
        grids: the sources
        sources: a sparse matrix that says which of them each value sees
        seen, strays: for each source, whether a value sees each coordinate, and how far any
            coefficient is from whole
        resolutions: for each real source, the fewest cells that move a value by a peak's width,
            through such a miss
        leak: the most that a bit which is fed forward moves a shift, relative to its width
    """

    def __init__(
        self, steps: Sequence[Step], parities: Sequence[Parity], reader: Reader, envelope: bool
    ) -> None:
        self._parities = parities
        self.detectors = sum(parity.kind == "detector" for parity in parities)
        self.observables = len(parities) - self.detectors
        made = {step.position: step.action for step in steps if isinstance(step.action, Grid)}
        self.grids = list(made.values())
        self.pools = {
            number: position
            for number, (position, grid) in enumerate(made.items())
            if isinstance(grid, Source) and grid.is_pool
        }
        self._halves = np.array([grid.halves for grid in self.grids], int).reshape(-1)
        self._is_real = np.array([isinstance(grid, Source) for grid in self.grids], bool).repeat(2)
        wholes = Wholes(steps, parities, reader)
        self._read_values(wholes)

        actual = ideal = Flow(steps, wholes, reader).rows()
        usual = with_shifts_for_loss(steps, parities, reader)
        if any(new is not step.instruction for new, step in zip(usual, steps, strict=True)):
            ideal = Flow(list(reader.steps(usual)), wholes, reader).rows()
        earlier, lattice, doubled, fits = self._noiseless(ideal, actual)
        self._whole_rows = lattice[np.flatnonzero(fits)]
        flips = self._traced_back(wholes, sparse.hstack([earlier, lattice], "csr"), doubled, fits)
        self._check_gaussian_states(ideal.noise[wholes.values][:, ideal.of_states])
        self.effects = [flips[key] for key in wholes.values]
        self.is_on_lattice = fits[wholes.values]
        self.paulis = [
            [
                (chance, [flips[wholes.paulis[step.position] + at] for at in shift.nonzero()[0]])
                for chance, shift in zip(noise.chances.tolist(), noise.shifts, strict=True)
                if chance
            ]
            for step in steps
            if isinstance(noise := step.action, Paulis)
        ]
        self._find_shifts(wholes, actual if envelope else ideal, earlier, lattice, envelope)
        self.means -= doubled[wholes.values] / 2

    @property
    def inputs(self) -> list[int]:
        """The positions of all that a decoder reads: the measurements, and then the pools."""
        return [*self.positions, *self.pools.values()]

    def _read_values(self, wholes: Wholes) -> None:
        sums = [wholes.sums[key] for key in wholes.values]
        self.positions = sorted({~key for each in sums for key in each if key != ONE})
        columns = {~position: column for column, position in enumerate(self.positions)}
        keys = [[key for key in each if key != ONE] for each in sums]
        rows = [
            ([columns[key] for key in own], [each[key] for key in own])
            for own, each in zip(keys, sums, strict=True)
        ]
        self.forms = stacked(rows, len(columns))
        self.offsets = np.array([each.get(ONE, 0.0) for each in sums])
        members = stacked([(own, np.ones(len(own))) for own in wholes.members], len(wholes.sums))
        self.members = members[:, wholes.values].astype(np.uint8)

    def _noiseless(self, ideal: Rows, actual: Rows) -> tuple[Any, Any, Array, Array]:
        """The whole coefficients of variables and coordinates, twice the constants, and which fit.

        A row is taken from the circuit without loss, unless the program has made up for the loss.
        """
        count = ideal.wholes.shape[0]
        both = sparse.vstack([sparse.hstack(rows[:2]) for rows in (ideal, actual)], "csr")
        misses = both.copy()
        misses.data = (np.abs(both.data - np.rint(both.data)) > OFF_LATTICE) * (both.indices > 0)
        fits = misses.sum(axis=1) == 0
        chosen = np.arange(count) + count * ~fits[:count]
        rows, fits = both[chosen], fits[chosen]
        constants = rows[:, [ONE]].toarray()[:, 0]
        sees_peaks = np.diff(rows[:, count:].indptr) > 0
        rows.data = np.rint(rows.data) * (rows.indices > 0)
        rows.eliminate_zeros()
        fits &= ~sees_peaks | (np.diff(rows.indptr) > 0)  # Else it is scaled down into one bin.
        lattice = rows[:, count:]
        centres = constants + (lattice @ self._halves + _products(lattice)) % 2 / 2
        misplaced = centres - np.rint(centres)
        # A real source may lie anywhere in its cell, and the decoder allows for that.
        fits &= (np.abs(misplaced) < _ON_THE_EDGE) | (abs(lattice) @ self._is_real > 0)
        return rows[:, :count], lattice, np.rint(2 * (constants - misplaced)), fits

    def _traced_back(self, wholes: Wholes, rows: Any, doubled: Array, fits: Array) -> list[int]:
        """The mask of each variable. Coordinates and the constant are summed modulo 4.

        For each column, ``ones`` and ``twos`` hold the two binary digits of its coefficient in
        every parity at once, as masks.
        """
        count = len(wholes.sums)
        ones, twos = [0] * rows.shape[1], [0] * rows.shape[1]
        for number, members in enumerate(wholes.members):
            for key in members:
                ones[key] ^= 1 << number
        columns, entries = rows.indices.tolist(), (rows.data % 4).astype(int).tolist()
        for key, (start, end) in reversed(list(enumerate(pairwise(rows.indptr.tolist())))):
            if key == ONE or not (mask := ones[key]):
                continue
            if not fits[key]:
                raise self._not_fixed(
                    mask,
                    "a value that it depends on does not lie at the centres of its bins. Check "
                    "its factor: sqrt(2) after an even beam splitter or at 45 degrees, else 1",
                )
            own = zip(columns[start:end], entries[start:end], strict=True)
            for column, entry in (*own, (ONE, int(doubled[key] % 4))):
                if entry & 1:
                    twos[column] ^= ones[column] & mask
                    ones[column] ^= mask
                if entry & 2:
                    twos[column] ^= mask
        if random := next(filter(None, ones[count:]), 0):
            raise self._not_fixed(random, "its parity is random, even with ideal GKP states")
        self._stabilisers, signs = twos[count:], twos[ONE]
        self._products = 0
        for first, second in zip(twos[count::2], twos[count + 1 :: 2], strict=True):
            self._products ^= first & second
        signs ^= self._products ^ self._flipped_by(self._halves)
        self.reference = np.zeros(len(self._parities), np.uint8)
        self.reference[list(bits_of(signs))] = 1
        return ones[:count]

    def _flipped_by(self, halves: Array) -> int:
        """The mask of the parities that change when coordinates move by these halves."""
        mask = 0
        for column in np.flatnonzero(halves).tolist():
            mask ^= self._stabilisers[column]
        return mask

    def is_signed_by(self, classes: Array) -> bool:
        """Whether peaks of these classes give every value and parity its true sign."""
        rows, halves = self._whole_rows, classes.ravel()
        has_values = not ((rows @ halves + _products(rows)) % 2).any()
        return has_values and self._flipped_by(halves) == self._products

    def _check_gaussian_states(self, noise: Any) -> None:
        """A wide quadrature cancels in a parity only if its values see it in equal pairs."""
        sizes = abs(noise).tocsr()
        # Several variates that are each narrow may be wide together.
        is_spread = np.sqrt(sizes.power(2).sum(axis=1)) > _RANDOM
        is_spread &= (sizes > _RANDOM).sum(axis=1) == 0
        floors = np.repeat(_RANDOM / np.where(is_spread, 5, 1), np.diff(sizes.indptr))
        sizes.data *= sizes.data > floors
        sizes.eliminate_zeros()
        members = self.members.astype(float)
        counts, sums, squares = (members @ each for each in (sizes.sign(), sizes, sizes.power(2)))
        counts, gaps = counts.tocoo(), (2 * squares - sums.power(2)).multiply(counts == 2).tocoo()
        random = [*counts.row[counts.data % 2 == 1], *gaps.row[gaps.data > _RANDOM**2]]
        if random:
            raise self._not_fixed(
                1 << int(min(random)), "a Gaussian state's spread makes it random"
            )

    def _not_fixed(self, mask: int, reason: str) -> ValueError:
        parity = self._parities[next(bits_of(mask))]
        return ValueError(f"{parity} is not fixed without noise: {reason}")

    def _find_shifts(
        self, wholes: Wholes, rows: Rows, earlier: Any, lattice: Any, envelope: bool
    ) -> None:
        """A shift is the noise, plus whatever the coefficients' misses make of outer peaks."""
        values, noise = wholes.values, rows.noise[wholes.values]
        misses = (rows.wholes - earlier)[values]
        of_bits = misses[:, wholes.bits]
        self.means = misses[:, [ONE]].toarray()[:, 0] + of_bits.sum(axis=1) / 2
        parts = [noise, of_bits / 2]
        self.seen, self.strays = np.zeros((len(self.grids), 2), bool), np.zeros(len(self.grids))
        strays = sparse.coo_array((len(values), 2 * len(self.grids)))
        if envelope and self.grids and values:
            shrinking = np.repeat([grid.shrinking for grid in self.grids], 2)
            strays = (rows.lattice @ sparse.diags_array(shrinking) - lattice)[values]
            # A bin that is fed forward whole, as in Steane's circuit, is as large as its peaks.
            is_value = sparse.diags_array(np.isin(np.arange(misses.shape[1]), values) * 1.0)
            while (misses := _pruned(misses @ is_value)).nnz:
                strays, misses = strays + misses @ lattice, misses @ earlier
            spreads = [grid.spread for grid in self.grids]
            places = np.arange(len(spreads) + 1)
            parts.append(strays @ sparse.bsr_array((spreads, places[:-1], places)).tocsr())
            self.seen.flat[rows.lattice[values].indices] = True
            strays = strays[np.flatnonzero(self.is_on_lattice)]
            np.maximum.at(self.strays, strays.indices // 2, np.abs(strays.data))
        self.sources = abs(rows.lattice[values]) @ sparse.kron(
            sparse.eye_array(len(self.grids)), [[1], [1]], "csr"
        )
        factor = sparse.hstack(parts, "csr")
        self.covariance = factor @ factor.T
        self.shifts = lattice[values].tocsr()
        is_on_lattice = self.is_on_lattice.repeat(np.diff(self.shifts.indptr))
        self.shifts.data *= self._is_real[self.shifts.indices] & is_on_lattice
        self.shifts.eliminate_zeros()
        of_peaks = np.ravel([_peak_variances(grid) for grid in self.grids])
        widths = self.covariance.diagonal() + self.shifts.power(2) @ of_peaks
        widths = np.sqrt(np.maximum(widths, ROUNDING**2))
        self.resolutions = np.full(len(self.grids), np.inf)
        if self._is_real.any() and (strays := strays.tocoo()).nnz:
            kept = np.flatnonzero(self.is_on_lattice)
            peaks = _sharpest(lattice[values][kept], of_peaks, noise[kept][:, rows.of_states])
            cells = peaks[strays.row] / np.maximum(np.abs(strays.data), ROUNDING)
            np.minimum.at(self.resolutions, strays.col // 2, np.maximum(cells, ROUNDING))
        self.leak = float((abs(of_bits).sum(axis=1) / widths).max(initial=0))


def _sharpest(lattice: Any, of_peaks: Array, of_states: Any) -> Array:
    """The width of each value's sharpest state, since other noise may cancel between values.

    A Gaussian state counts where other values can cancel the peaks, as with an ancilla's copy.
    """
    lattice, of_states = _pruned(lattice), _pruned(of_states)
    if of_states.nnz:
        # What the columns cannot fit of a random vector lies on the rows that depend on others.
        target = np.random.default_rng(0).standard_normal(lattice.shape[0])
        rest = target - lattice @ lsqr(lattice, target, atol=1e-12, btol=1e-12)[0]
        of_states = _pruned(sparse.diags_array(1.0 * (np.abs(rest) > _DEPENDENT)) @ of_states)
    of_grids = lattice @ sparse.diags_array(np.sqrt(of_peaks) + ROUNDING)
    seen, widths = sparse.hstack([of_grids, of_states], "coo"), np.ones(lattice.shape[0])
    np.minimum.at(widths, seen.row, np.abs(seen.data))
    return widths


def _peak_variances(grid: Grid) -> Array:
    """Of the two lattice coordinates."""
    variance = grid.peak_variance if isinstance(grid, Source) else grid.variance
    return np.asarray(variance * (grid.stabiliser_lengths / (2 * STEP)) ** 2)


def _products(lattice: Any) -> Array:
    """The sum of ``a b`` over the sources, for each row."""
    return np.asarray(lattice[:, ::2].multiply(lattice[:, 1::2]).sum(axis=1))


def _pruned(matrix: Any) -> Any:
    matrix.data[np.abs(matrix.data) < ROUNDING] = 0
    matrix.eliminate_zeros()
    return matrix


def matrix_of(masks: Sequence[int], rows: int) -> Any:
    """A sparse matrix of bytes with a column for each mask."""
    places = [list(bits_of(mask)) for mask in masks]
    return stacked([(own, np.ones(len(own))) for own in places], rows).T.astype(np.uint8)
