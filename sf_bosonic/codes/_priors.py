"""The columns of the check matrix, and each one's odds in each shot.

Values with the remainders ``r`` and shifts of covariance ``C`` are off by the whole vector ``z``
with the likelihood ``exp(-(r - z) C^-1 (r - z) / 2)``. Its odd entries flip parities. A *cluster*
is a few values that are weighed together; without joint weighing each value is one. Faults that
flip the same parities share a column. Values that real sources shift get their odds from
``_shifts.py``.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import compress, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from .._arrays import Array
from .._sampler.faults import Faults, matrix_of
from ._shifts import NARROWEST, WIDEST, RealShifts

_LARGEST_CLUSTER = 4  # The work for a value grows threefold with each further member.
_CORRELATED = 0.1  # A weaker correlation changes a conditional variance by under 1%.
_UNLIKELY = 7.0  # In the log. Lattice points that stay this far behind the best are left out.
_IMPOSSIBLE = 230.0  # In the log. Odds stay within 1e-100 and 1e100, so their products are finite.
_NUMBERS_AT_ONCE = 2**15  # They fit in the cache.


class _Cluster:
    """The odds of columns, for all clusters with one covariance and one pattern of effects.

    The effects of a cluster are numbered so that their numbers add modulo 2 as they do.

    Args:
        covariance: of the members' shifts
        singles: the effect of each member
        kept: the effects that have a column. Any other counts towards the fewest that make it up
    """

    def __init__(self, covariance: Array, singles: Sequence[int], kept: Sequence[int]) -> None:
        variances, axes = np.linalg.eigh(covariance)
        precision = axes / np.clip(variances, NARROWEST**2, len(axes) * WIDEST**2) @ axes.T
        points = np.array(list(product(range(-2, 3), repeat=len(axes))))
        effects = np.bitwise_xor.reduce(points % 2 * singles, axis=1)
        slopes = points @ precision
        costs = (slopes * points).sum(axis=1) / 2
        # The largest log-likelihood that any remainders give each point, relative to z = 0.
        peaks, count = np.abs(slopes).sum(axis=1) / 2 - costs, effects.max() + 1
        best = np.array([peaks[effects == each].max() for each in range(count)])
        is_near = peaks > np.minimum(best[effects], 0) - _UNLIKELY
        self._slopes, self._costs = slopes[is_near], costs[is_near, None]
        self._sums = 1.0 * (np.arange(count)[:, None] == effects[is_near])

        parts: dict[int, list[int]] = {0: []}
        for effect in (queue := [0]):
            for column in kept:
                if effect ^ column not in parts:
                    parts[effect ^ column] = [*parts[effect], column]
                    queue.append(effect ^ column)
        self._uses = np.array([[column in parts[each] for each in range(count)] for column in kept])
        without = np.take_along_axis(self._uses, np.arange(count) ^ np.array(kept)[:, None], 1)
        self._ratios = 1.0 * np.vstack([self._uses, without])
        self._is_redundant = 2 ** len(kept) > count
        self.size = len(self._costs)

    def odds(self, remainders: Array) -> Array:
        """A row for each column, from a row for each member."""
        logs = self._slopes @ remainders if len(remainders) > 1 else self._slopes * remainders
        logs -= self._costs
        logs -= logs.max(axis=0)
        likelihoods = self._sums @ np.exp(np.maximum(logs, -_IMPOSSIBLE, out=logs), out=logs)
        if not self._is_redundant:
            return np.asarray(np.divide(*np.split(self._ratios @ likelihoods, 2)))
        # Columns that add up to each other are nearly independent only around the likeliest effect.
        best = likelihoods.argmax(axis=0)
        around = np.take_along_axis(likelihoods, best ^ np.arange(len(likelihoods))[:, None], 0)
        odds = np.divide(*np.split(self._ratios @ around, 2))
        return np.asarray(np.divide(1, odds, out=odds, where=self._uses[:, best]))


class Priors:
    """The check matrix of one of the decoders "binary", "analog" and "joint", and its odds.

    Attributes:
        matrix: sparse, with a row for each detector and then each observable
    """

    def __init__(self, faults: Faults, decoder: str) -> None:
        self._faults, self._detectors = faults, (1 << faults.detectors) - 1
        self._singles = single_effects(faults)
        self._clusters: list[tuple[_Cluster, Array]] = []
        masks: list[int] = []
        fixed = list(self._of_paulis())
        self._real = RealShifts(faults, decoder) if faults.shifts.nnz else None
        is_ideal = np.diff(faults.shifts.indptr) == 0
        if decoder == "binary":
            of_bins = zip(faults.effects, self._chances_of_odd_bins().tolist(), strict=True)
            fixed += compress(of_bins, is_ideal)
        else:
            masks = self._add_clusters(_LARGEST_CLUSTER if decoder == "joint" else 1, is_ideal)
        masks += [faults.effects[value] for value in self._real.values] if self._real else []

        numbers = {mask: at for at, mask in enumerate(dict.fromkeys(filter(None, masks)))}
        chances: dict[int, float] = defaultdict(float)
        for mask, chance in fixed:
            if mask:
                numbers.setdefault(mask, len(numbers))
                chances[mask] += chance * (1 - 2 * chances[mask])
        found = np.clip([chances[mask] for mask in numbers], 0, 1 - 2**-53)
        self._fixed = np.maximum(found / (1 - found), np.exp(-_IMPOSSIBLE))[:, None]
        self.matrix = matrix_of(list(numbers), len(faults.reference))
        # Each layer has at most one of the clusters' rows for each column.
        layers: dict[int, list[tuple[int, int]]] = defaultdict(list)
        depths: Counter[int] = Counter()
        for row, mask in enumerate(masks):
            if mask:
                layers[depths[mask]].append((row, numbers[mask]))
                depths[mask] += 1
        self._layers = [np.array(layer).T for layer in layers.values()]

    def odds(self, remainders: Array, picks: Array) -> Array:
        """A row for each column, and a column for each shot, or one if they are all alike.

        ``picks`` has a row for each pool, with the index of its state.
        """
        if not self._layers:
            return np.asarray(self._fixed)
        of_real = [self._real.odds(remainders, picks)] if self._real else []
        shots, parts = (of_real[0] if of_real else remainders).shape[1], []
        remainders = remainders - self._faults.means[:, None]
        for cluster, members in self._clusters:
            size = max(_NUMBERS_AT_ONCE // (cluster.size * shots), 1)
            for start in range(0, len(members), size):
                own = members[start : start + size].T
                found = cluster.odds(remainders[own].reshape(len(own), -1))
                parts.append(found.reshape(len(found), -1, shots).swapaxes(0, 1).reshape(-1, shots))
        each, total = np.concatenate([*parts, *of_real]), self._fixed.repeat(shots, axis=1)
        for rows, columns in self._layers:
            old, new = total[columns], each[rows]
            total[columns] = (old + new) / (1 + old * new)  # The odds that just one happens.
        return np.asarray(total)

    def _chances_of_odd_bins(self) -> Array:
        widths = np.clip(np.sqrt(self._faults.covariance.diagonal()), NARROWEST, WIDEST)
        means = np.outer([1, -1], self._faults.means)
        tails = [(-1) ** n * ndtr((means - n - 0.5) / widths) for n in range(4)]
        return np.asarray(np.sum(tails, axis=(0, 1)))

    def _is_column(self, effect: int, parts: Sequence[int]) -> bool:
        """Whether faults that happen together get a column: only if a graph stays a graph.

        Two edges that end on the boundary stay apart, as they may belong to separate graphs.
        """
        ends = (effect & self._detectors).bit_count()
        apart = sum((part & self._detectors).bit_count() for part in parts)
        return effect in self._singles or ends < 2 or ends == 2 < apart

    def _of_paulis(self) -> Iterator[tuple[int, float]]:
        """Each operator whole, or for matching, split into edges."""
        is_split = is_graph(self._faults)
        for noise in self._faults.paulis:
            chances: dict[int, float] = defaultdict(float)
            for chance, singles in noise:
                parts: list[int] = []
                for single in singles:
                    for at, part in enumerate(parts):
                        if not is_split or self._is_column(part ^ single, (part, single)):
                            parts[at] ^= single
                            break
                    else:
                        parts += [single] if single else []
                for part in parts:
                    chances[part] += chance
            yield from chances.items()

    def _add_clusters(self, largest: int, is_ideal: Array) -> list[int]:
        """Returns the mask of each row that the clusters give."""
        faults, covariance = self._faults, self._faults.covariance
        by_size = defaultdict(list)
        for members in _grouped(faults, largest, is_ideal & faults.is_on_lattice):
            if is_ideal[members[0]] and any(faults.effects[member] for member in members):
                by_size[len(members)].append(members)
        kinds: dict[Any, tuple[_Cluster, list[list[int]], list[int]]] = {}
        for size, groups in by_size.items():
            rows, columns = np.repeat(groups, size, 1).ravel(), np.tile(groups, size).ravel()
            blocks = covariance[rows, columns].reshape(-1, size, size)
            for members, block in zip(groups, blocks, strict=True):
                masks, singles, kept = self._effects([faults.effects[at] for at in members])
                key = (block / NARROWEST**2).round(2).tobytes(), singles, kept
                if key not in kinds:
                    kinds[key] = _Cluster(block, singles, kept), [], []
                kinds[key][1].append(members)
                kinds[key][2].extend(masks[effect] for effect in kept)
        self._clusters = [(cluster, np.array(members)) for cluster, members, _ in kinds.values()]
        return [mask for *_, masks in kinds.values() for mask in masks]

    def _effects(self, members: list[int]) -> tuple[list[int], tuple[int, ...], tuple[int, ...]]:
        """The masks of all effects, and the numbers of the members' and of those with columns."""
        masks, parts = [0], list[list[int]]([[]])
        for member in members:
            if member not in masks:
                masks += [mask ^ member for mask in masks]
                parts += [[*each, member] for each in parts]
        kept = [at for at in range(1, len(masks)) if self._is_column(masks[at], parts[at])]
        return masks, tuple(map(masks.index, members)), tuple(kept)


def single_effects(faults: Faults) -> set[int]:
    """The masks of one wrong bin, and of one X or Z that Pauli noise applies."""
    of_paulis = (mask for noise in faults.paulis for _, masks in noise for mask in masks)
    return {*faults.effects, *of_paulis}


def is_graph(faults: Faults) -> bool:
    """Whether none of those flips more than two detectors."""
    detectors = (1 << faults.detectors) - 1
    return all((mask & detectors).bit_count() <= 2 for mask in single_effects(faults))


def _grouped(faults: Faults, largest: int, may_join: Array) -> list[list[int]]:
    """Clusters of values, joined along the strongest correlations while they stay small."""
    clusters = [[value] for value in range(len(faults.effects))]
    if largest > 1:
        pairs = sparse.triu(faults.covariance, 1, "coo")
        variances = np.maximum(faults.covariance.diagonal(), NARROWEST**2)
        strengths = np.abs(pairs.data) / np.sqrt(variances[pairs.row] * variances[pairs.col])
        strengths *= may_join[pairs.row] & may_join[pairs.col]
        # Rounded, so that another machine's last bit does not make another decoder.
        order = np.lexsort((pairs.col, pairs.row, -strengths.round(6)))
        order = order[: (strengths > _CORRELATED).sum()]
        for first, second in zip(pairs.row[order].tolist(), pairs.col[order].tolist(), strict=True):
            joined = clusters[first] + clusters[second]
            if clusters[first] is not clusters[second] and len(joined) <= largest:
                for member in joined:
                    clusters[member] = joined
    return [cluster for value, cluster in enumerate(clusters) if cluster[0] == value]
