"""A product of polynomials against a Gaussian, with the derivatives that a gradient needs:

    <f> = P(d/dy) f(y) exp(y A y / 2 + b y) at y = 0,  for f = 1, y_i and y_i y_j.

The last two are the derivatives of the first with respect to b and A. Multiplying by ``y_i`` is
the same as differentiating P, so they follow from the neighbouring coefficients at little cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.powers import Powers, count, powers
from ..kernels import flows, pairing


class Factor(NamedTuple):
    """Coefficients on ``powers``, in one row for all terms or a row for each."""

    powers: Powers
    coefficients: Array


def side(basis: Powers) -> pairing.Side:
    """Powers as the kernels take them."""
    return basis.table, *basis.steps, basis.edges


class Group:
    """Some of the factors, multiplied out when they are first needed."""

    def __init__(self, factors: Sequence[Factor], members: Sequence[int], limits: Limits) -> None:
        starts = list(accumulate((factor.powers.variables for factor in factors), initial=0))
        self.variables = np.array([v for i in members for v in range(*starts[i : i + 2])], np.intp)
        self.shape = [length for i in members for length in factors[i].powers.shape]
        self.degree = sum(factors[i].powers.degree for i in members)
        self.size = count(self.shape, self.degree)
        self._factors, self._limits = [factors[i] for i in members], limits
        self._block = np.ix_(self.variables, self.variables)

    @cached_property
    def product(self) -> Factor:
        """The factors as one."""
        whole, start = powers(self.shape, self.degree, self._limits), 0
        values = np.ones((1, len(whole)), complex)
        for basis, coefficients in self._factors:
            places = basis.index(whole.table[:, start : start + basis.variables])
            values = values * coefficients[:, places] * (places >= 0)
            start += basis.variables
        return Factor(whole, values)

    def flowed(self, quadratic: Array, linear: Array) -> Array:
        """The product with its own block of A and b absorbed, for each row b of ``linear``."""
        basis, coefficients = self.product
        values = np.empty((len(linear) // len(coefficients), *coefficients.shape), complex)
        values[:] = coefficients
        values = values.reshape(1, len(linear), -1)
        if basis.degree:
            gaussian = quadratic[self._block][None], linear[None, :, self.variables]
            flows.flow(values, basis.table, basis.steps[0], *gaussian, upwards=False)
        return np.asarray(values[0])


class Halves:
    """The factors in two groups, which for pure states are the kets and the bras.

    Attributes:
        work: about how many multiplications one term takes
    """

    def __init__(self, factors: Sequence[Factor], limits: Limits) -> None:
        members: tuple[list[int], list[int]] = [], []
        sizes = [1, 1]
        for index in sorted(range(len(factors)), key=lambda i: -len(factors[i].powers)):
            smaller = int(sizes[1] < sizes[0])
            members[smaller].append(index)
            sizes[smaller] *= len(factors[index].powers)
        self._groups = first, second = [Group(factors, chosen, limits) for chosen in members]
        self._between = np.ix_(first.variables, second.variables)
        self._order = np.argsort(np.concatenate([[-1], first.variables, second.variables]))
        shared = range(min(first.degree, second.degree) + 1)
        shells = [
            np.diff([float(count(group.shape, degree)) for degree in shared], prepend=0)
            for group in self._groups
        ]
        self._pairs, self._limits = float(shells[0] @ shells[1]), limits
        self.work = self._pairs * (2 + len(self._order)) + sum(
            float(group.size) * len(group.shape) * (group.degree + len(group.shape))
            for group in self._groups
        )

    def moments(self, quadratic: Array, linear: Array) -> tuple[Array, Array]:
        """For each row b, the matrix ``<(1, y) (1, y)^T>``; and the sum of moduli in ``<1>``."""
        self._limits.reserve(self._pairs, 16, "Fock coefficients")
        first, second = (
            (group.flowed(quadratic, linear), side(group.product.powers)) for group in self._groups
        )
        moments, moduli = pairing.paired(*first, *second, quadratic[self._between])
        return moments[:, self._order[:, None], self._order], moduli
