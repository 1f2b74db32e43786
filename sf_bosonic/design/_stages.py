"""The moments of a long product of polynomials, one stage after another.

The variables before a cut meet those after it only through the modes that are alive there, so that
block of A has low rank: ``A[past, future] = U V``. The past is then a polynomial Q of the few
variables ``z = V y``. A stage's polynomial P, with its own block of A absorbed, takes Q to

    Q'(z') = P(d/dy) Q(c y + M z') exp(y B z')  at y = 0.

The future is a polynomial too, and follows from the transpose. A derivative by an earlier variable
travels forwards as a further column of Q, so one pass each way gives every pair.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.linalg import EPSILON
from ..core.basics.powers import Powers, simplex, simplex_size
from ..kernels import pairing
from ._polynomials import Factor, Group, side

WORK_PER_STAGE = 400_000  # Multiplications that take as long as a stage's set-up.
_RANK = 1e-12  # Relative to A, a coupling this weak is rounding.
_LARGEST_STAGE = 3_000  # Coefficients; each pair of them has an entry in a matrix.
_GAIN_OF_BLAS = 12  # A matrix product is this much quicker than element-wise operations.
_WORK_PER_PAIR = 20  # Of a stage's coefficients, which are scattered one by one.


def _moved(values: Array, basis: Powers, form: Array, upwards: bool) -> Array:
    """Along the first axis, the derivative in the direction ``form``, or the product with it."""
    steps = basis.steps[upwards]
    weights = form[:, None] * np.sqrt(basis.table.T + (not upwards)) * (steps >= 0)
    result = np.zeros(values.shape, complex)
    for step, weight in zip(steps, weights, strict=True):
        result += values.take(step, axis=0) * weight.reshape(-1, *[1] * (values.ndim - 1))
    return result


def _derivatives(values: Array, basis: Powers, forms: Array, shape: Sequence[int]) -> Array:
    """``(forms d)^k / sqrt(k!)`` of ``values`` for each k below ``shape``, on a new last axis."""
    result = values[..., None]
    for form, length in zip(forms[::-1], shape[::-1], strict=True):
        parts = [result]
        for power in range(1, length):
            parts.append(_moved(parts[-1], basis, form / math.sqrt(power), upwards=False))
        result = np.concatenate(parts, axis=-1)
    return result


def _multiplied(values: Array, basis: Powers, forms: Array, shape: Sequence[int]) -> Array:
    """The transpose: the sum over the last axis of ``(forms z)^k / sqrt(k!)`` times ``values``."""
    for form, length in zip(forms, shape, strict=True):
        parts = values.reshape(*values.shape[:-1], length, -1)
        values = parts[..., -1, :]
        for power in range(length - 1, 0, -1):
            values = _moved(values, basis, form / math.sqrt(power), True) + parts[..., power - 1, :]
    return values[..., 0]


class _End(NamedTuple):
    """The powers of z at one end of a stage, and the form in z that each of its y meets."""

    powers: Powers
    forms: Array


class _Stage:
    def __init__(
        self, group: Group, flowed: Array, ends: tuple[_End, _End], through: Array
    ) -> None:
        basis, self._shape, self._ends = group.product.powers, group.product.powers.shape, ends
        self._blocks = pairing.blocks(side(ends[0].powers), side(ends[1].powers), through)
        box = np.indices(self._shape).reshape(len(self._shape), -1).T
        sums = (box[:, None] + box).reshape(len(box) ** 2, -1)
        logs = gammaln(np.arange(2 * max(self._shape)) + 1)
        halves = logs[box].sum(axis=1)
        self._places = basis.index(sums).reshape(len(box), -1)
        binomials = logs[sums].sum(axis=1).reshape(len(box), -1) - halves - halves[:, None]
        self._weights = np.exp(binomials / 2 * (self._places >= 0)) * (self._places >= 0)
        self._basis, self._polynomial = basis, flowed.T
        self._lowered = self._with_neighbours(self._polynomial)

    def _with_neighbours(self, values: Array) -> Array:
        """``values`` and its derivative by each variable, on a new last axis."""
        units = np.eye(self._basis.variables)
        return np.stack([values, *(_moved(values, self._basis, u, False) for u in units)], axis=-1)

    def _across(self, values: Array, end: int) -> Array:
        """Each derivative of a polynomial at one end, in the variables of the other end."""
        (basis, forms), other = self._ends[end], self._ends[1 - end].powers
        parts = _derivatives(values, basis, forms, self._shape)
        flat = parts.reshape(len(basis), -1)
        result = np.zeros((len(other), flat.shape[1]), complex)
        for degree, block in enumerate(self._blocks):
            rows = flat[basis.edges[degree] : basis.edges[degree + 1]]
            result[other.edges[degree] : other.edges[degree + 1]] = (
                block if end else block.T
            ) @ rows
        return result.reshape(len(other), *parts.shape[1:])

    def _joined(self, parts: Array, polynomial: Array) -> Array:
        """From (entry, term, column, k), with each term's polynomial, to the same with l for k."""
        matrices = polynomial.T[:, self._places] * self._weights
        by_term = parts.swapaxes(0, 1)
        result = by_term.reshape(len(matrices), -1, parts.shape[-1]) @ matrices
        return np.asarray(result.reshape(by_term.shape).swapaxes(0, 1))

    def backward(self, future: Array) -> Array:
        """The future before this stage, from that after it. Axes are (entry, term, column)."""
        joined = self._joined(self._across(future, 1), self._polynomial)
        return _multiplied(joined, *self._ends[0], self._shape)

    def forward(self, past: Array, future: Array) -> tuple[Array, Array, Array]:
        """The past after this stage, with a new column for each of its variables.

        Also the moments of each old column with (1, y), and those of (1, y) with itself.
        """
        parts = self._across(past, 0)
        ahead = _derivatives(future[..., 0], *self._ends[1], self._shape)
        pairs = parts.reshape(*parts.shape[:2], -1).transpose(1, 2, 0) @ ahead.swapaxes(0, 1)
        pairs = pairs.reshape(*parts.shape[1:3], -1) * self._weights.ravel()
        dual = np.zeros((len(self._basis), *parts.shape[1:3]), complex)
        np.add.at(dual, self._places.ravel(), pairs.transpose(2, 0, 1))
        cross = np.einsum("ntc,ntj->tcj", dual, self._lowered)
        square = np.einsum("nt,ntij->tij", dual[..., 0], self._with_neighbours(self._lowered))
        columns = [self._joined(parts, self._polynomial)]
        columns += [self._joined(parts[:, :, :1], p.T) for p in self._lowered.T[1:]]
        after = _multiplied(np.concatenate(columns, axis=2), *self._ends[1], self._shape)
        return after, cross, square


class Stages:
    """The cheapest cuts between ``factors``, for ``terms`` Gaussians with the matrix ``quadratic``.

    Attributes:
        work: about how many multiplications all terms take
    """

    def __init__(
        self, factors: Sequence[Factor], quadratic: Array, terms: int, limits: Limits
    ) -> None:
        self._factors, self._quadratic, self._limits = factors, quadratic, limits
        self._starts = list(accumulate((f.powers.variables for f in factors), initial=0))
        before = list(accumulate((factor.powers.degree for factor in factors), initial=0))
        floor = _RANK * np.abs(quadratic).max()
        self._forms = []
        for start in self._starts:
            _, strengths, rows = np.linalg.svd(quadratic[:start, start:], full_matrices=False)
            self._forms.append(rows[strengths > floor])
        # A power of z contributes only if the polynomials on both sides of the cut reach it.
        self._degrees = [min(degree, before[-1] - degree) for degree in before]
        extents = [(len(form), top) for form, top in zip(self._forms, self._degrees, strict=True)]
        sizes = [float(simplex_size(*extent)) for extent in extents]
        shells = [
            size * rank / max(rank + top, 1)
            for size, (rank, top) in zip(sizes, extents, strict=True)
        ]
        best: list[tuple[float, list[int], float]] = [(0.0, [0], 0.0)]
        for end in range(1, len(sizes)):
            options: list[tuple[float, list[int], float]] = []
            box = 1
            for start in reversed(range(end)):
                box *= math.prod(factors[start].powers.shape)
                if options and box > _LARGEST_STAGE:
                    break
                columns = terms * (2.0 + self._starts[end])
                held, pairs = columns * box * (sizes[start] + sizes[end]), columns * box**2
                moving = 2 * (extents[start][0] + extents[end][0])
                mixing = (box + min(shells[start], shells[end])) / _GAIN_OF_BLAS
                work, cuts, most = best[start]
                work += WORK_PER_STAGE + held * (moving + mixing) + _WORK_PER_PAIR * pairs
                options.append((work, [*cuts, end], max(most, held + pairs)))
            best.append(min(options))
        self.work, self._cuts, self._largest = best[-1]

    def moments(self, linear: Array) -> tuple[Array, Array]:
        """As :meth:`Halves.moments`. Each stage gives ``<1>``; their spread is the rounding."""
        self._limits.reserve(self._largest, 100, "Fock coefficients")
        stages = [self._stage(start, end, linear) for start, end in pairwise(self._cuts)]
        past = np.ones((1, len(linear), 1), complex)
        futures = [past]
        for stage in stages[:0:-1]:
            futures.append(stage.backward(futures[-1]))
        moments = np.zeros((len(linear), *[1 + len(self._quadratic)] * 2), complex)
        totals = []
        for stage in stages:
            past, cross, square = stage.forward(past, futures.pop())
            old, new = cross.shape[1], slice(cross.shape[1], past.shape[2])
            moments[:, :old, new], moments[:, new, new] = cross[..., 1:], square[:, 1:, 1:]
            moments[:, new, :old] = cross[..., 1:].swapaxes(1, 2)
            totals.append(square[:, 0, 0])
        moments[:, 0, 0] = totals[-1]
        return moments, np.abs(totals[-1]) + np.abs(totals - totals[-1]).max(axis=0) / EPSILON

    def _stage(self, start: int, end: int, linear: Array) -> _Stage:
        group = Group(self._factors, range(start, end), self._limits)
        first, last = self._starts[start], self._starts[end]
        entering, leaving = self._forms[start], self._forms[end].conj().T
        before, after = (
            simplex(len(self._forms[cut]), self._degrees[cut], self._limits) for cut in (start, end)
        )
        ends = (
            _End(before, entering[:, : last - first].T),
            _End(after, self._quadratic[first:last, last:] @ leaving),
        )
        through = entering[:, last - first :] @ leaving
        return _Stage(group, group.flowed(self._quadratic, linear), ends, through)
