"""The class of peaks to draw from each source, so that all logical signs come out right.

A product of stabilisers ``m = (a1, b1, a2, b2, ...)`` has the mean ``(-1)^(a . b)``, since each
source's two stabilisers multiply with a phase. Drawing from the classes ``d`` gives it
``(-1)^(m . d)``. The products that the outcomes determine commute, and on those the first sign is
linear too, so one ``d`` fits them all. With ``m`` read as the Pauli string ``X^a Z^b``, ``d`` is
the string that flips just the products with ``a . b`` odd, and Stim's tableau of them gives it.
Off the lattice the outcomes also show products that do not commute, and no ``d`` fits them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Array
from .parities import Span
from .sparse_rows import stacked
from .steps import Step, refusal
from .tracing import Trace

# Products that take a finer fraction of the outcomes than 2^-16 are not modulo any decoder's bins.
_HALVINGS = 16
_Vector = dict[int, int]


def require_stim() -> Any:
    """The module ``stim``."""
    try:
        import stim
    except ImportError as error:
        raise ImportError(
            "gkp.sample needs Stim: install sf-bosonic with its 'codes' extra"
        ) from error
    return stim


def measured_products(trace: Trace, steps: Sequence[Step]) -> list[_Vector]:
    """Commuting products of stabilisers that span all that is measured, or else a refusal."""
    products: list[_Vector] = []
    positions: list[int] = []
    alone: dict[int, int] = {}
    for position, reading in trace.readings.items():
        columns = reading.columns.tolist()
        if not trace.needs_signs(reading):
            # Coordinates whose partners nobody sees can each be signed, however they are mixed.
            alone |= dict.fromkeys(columns, position)
        elif reading.spacing:
            whole = reading.whole.tolist()
            products.append({c: entry for c, entry in zip(columns, whole, strict=True) if entry})
            positions.append(position)
        else:
            raise refusal(
                steps[position].instruction,
                "it mixes the GKP lattices in a way that is no product of Pauli operators, so "
                "its outcomes cannot be signed. The gates before it must make up a Clifford "
                "circuit",
            )
    matrix = _matrix(products, len(trace.grids))
    crossed = matrix[:, ::2] @ matrix[:, 1::2].T
    later, earlier = sparse.tril(crossed - crossed.T).nonzero()
    if len(later):
        first = np.argmin(later)
        raise refusal(
            steps[positions[later[first]]].instruction,
            "it reads a GKP lattice along a direction that does not commute with the earlier "
            f"{steps[positions[earlier[first]]].instruction}, so the outcomes cannot be signed",
        )
    return [*({column: 1} for column in alone), *products]


def has_signs(products: Sequence[_Vector]) -> bool:
    """False if each product has only ``a`` or only ``b``; then ``a . b`` is a commutator, and 0."""
    return any(len({column % 2 for column in product}) > 1 for product in products)


def classes(products: Sequence[_Vector], sources: int) -> Array:
    """The class ``d`` of each source, with shape (sources, 2)."""
    found = np.zeros((sources, 2), int)
    if not has_signs(products):
        return found
    stim = require_stim()
    strings = _matrix(
        [dict.fromkeys(odd_columns(each), 1) for each in generators(products)], sources
    )
    xs, zs = strings[:, ::2], strings[:, 1::2]
    is_negative = (xs * zs).sum(axis=1) % 2 == 1
    touched = xs + zs
    _, labels = connected_components(sparse.block_array([[None, touched], [touched.T, None]]))
    of_strings, of_sources = labels[: len(is_negative)], labels[len(is_negative) :]
    for label in np.unique(of_strings[is_negative]):
        rows, qubits = np.flatnonzero(of_strings == label), np.flatnonzero(of_sources == label)
        bits = (part[rows][:, qubits].astype(bool).toarray() for part in (xs, zs))
        reference = stim.Tableau.from_stabilizers(
            [stim.PauliString.from_numpy(xs=x, zs=z) for x, z in zip(*bits, strict=True)],
            allow_underconstrained=True,
        )
        flip = stim.PauliString(len(qubits))
        for index in np.flatnonzero(is_negative[rows]).tolist():
            flip *= reference.x_output(index)
        found[qubits, 1], found[qubits, 0] = flip.to_numpy()
    return found


def _matrix(vectors: Sequence[_Vector], sources: int) -> Any:
    return stacked([(list(each), list(each.values())) for each in vectors], 2 * sources)


def odd_columns(vector: _Vector) -> list[int]:
    """Where ``vector`` is odd; its sign depends on nothing else."""
    return [column for column, entry in vector.items() if entry % 2]


def generators(products: Sequence[_Vector]) -> Iterator[_Vector]:
    """A basis of all whole vectors in the span, as far as parity can tell.

    A sum of outcomes that is even throughout is a parity check, and half of it is whole too.
    """
    basis: list[_Vector] = []
    span = Span()
    for vector in products:
        for _ in range(_HALVINGS):
            divisor = math.gcd(*vector.values())
            if not divisor:
                break
            vector = {column: entry // divisor for column, entry in vector.items() if entry}
            members = span.add(odd_columns(vector), len(basis))
            if members is None:
                basis.append(vector)
                yield vector
                break
            for index in members:
                for column, entry in basis[index].items():
                    vector[column] = vector.get(column, 0) - entry


def classes_that_fit(products: Iterable[Sequence[int]], start: Array) -> Array:
    """Classes that sign each product rightly unless earlier ones forbid it.

    A product is given by its odd columns. Entries that no product needs changed are ``start``'s.
    """
    # By highest column: a sum of equations m . d = a . b, with the right-hand side in bit 0.
    equations: dict[int, int] = {}
    for odd in products:
        is_negative = (len(odd) - len({column // 2 for column in odd})) % 2
        equation = sum(2 << column for column in odd) | is_negative
        while equation.bit_length() in equations:
            equation ^= equations[equation.bit_length()]
        if equation > 1:
            equations[equation.bit_length()] = equation
    solution = sum(2 << column for column in np.flatnonzero(start).tolist()) | 1
    for length in sorted(equations):
        solution ^= (equations[length] & solution).bit_count() % 2 << length - 1
    return np.reshape([solution >> column + 1 & 1 for column in range(start.size)], start.shape)
