"""Read-outs of a view in the Fock basis, whatever its sources."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from ..._arrays import Array
from ..basics.errors import warn_if_imprecise
from ..basics.estimate import Estimate
from ..basics.powers import powers
from ..model.view import View
from ..polynomial import physical
from ..polynomial.contraction import OutOfRangeError
from ..polynomial.cropping import cropped
from ..polynomial.generating import Probe
from ..polynomial.ket_route import KetRoute
from ..polynomial.polynomials import SAFETY
from ..terms import counting, fock_basis, taylor
from ..terms.resampling import as_mixture
from . import methods
from .densities import at_origin
from .moments import photon_number

_PRECISE = 3e-13  # Elements that miss this are worked out again from Gaussian terms.
_WHOLE = 1e-12  # A distribution that lacks less than this has been followed to its end.
_QUICK = 100_000  # Coefficients below which no other method is worth weighing.
_BROAD = "this state is too broad for the Fock basis"


def _native(
    view: View, bras: Sequence[int], kets: Sequence[int] | None, total: int
) -> tuple[Array, Array]:
    """Elements on the two index sets, or with no ``kets`` the diagonal; and their error."""
    limits, modes = view.limits, view.dim // 2
    rows = powers(bras, total, limits)
    columns = rows if kets is None else powers(kets, total, limits)
    limits.reserve(len(rows) * (1 if kets is None else len(columns)), 80, "Fock matrix elements")
    shape = np.maximum(bras, kets or bras).tolist()
    route = methods.open_route(view, shape, total)
    if isinstance(route, KetRoute):
        numbers, hidden, values = route.amplitudes(shape, total)
        if kets is None:
            places = rows.index(numbers)
            weights = (np.abs(values[..., places >= 0]) ** 2).sum(axis=1)
            both = np.array([np.bincount(places[places >= 0], own, len(rows)) for own in weights])
        else:
            sides = []
            for own in (rows, columns):
                places = own.index(numbers)
                limits.reserve(len(own) * (hidden.max() + 1) * values.shape[1], 100, "amplitudes")
                side = np.zeros((2, values.shape[1], hidden.max() + 1, len(own)), complex)
                side[:, :, hidden[places >= 0], places[places >= 0]] = values[..., places >= 0]
                sides.append(side.reshape(2, -1, len(own)))
            both = sides[0].swapaxes(1, 2) @ sides[1].conj()
    else:
        own, values = route.elements(bras, kets or bras, total)
        first, second = rows.index(own.table[:, :modes]), columns.index(own.table[:, modes:])
        inside = (first >= 0) & (second >= 0 if kets else first == second)
        both = np.zeros((2, len(rows), len(columns)) if kets else (2, len(rows)), complex)
        both[(slice(None), first[inside], second[inside])[: both.ndim]] = values[:, 0, inside]
    orders = [np.lexsort(own.table.T[::-1]) for own in (rows, columns)]
    first, twin = (part[np.ix_(*orders[: part.ndim])] for part in both)
    return first, np.abs(first - twin)


def _elements(
    view: View, bras: Sequence[int], kets: Sequence[int] | None, total: int
) -> Array | None:
    """The same by the best method, or None if that is the one for plain Gaussian terms."""
    if view.has_terms_only:
        return None
    view, shape = cropped(view, total), np.maximum(bras, kets or bras).tolist()
    is_large = methods.suits_amplitudes(view)
    grid, is_cheaper = methods.position_grid(view, max(shape))
    if is_large and not is_cheaper:
        is_cheaper = methods.open_route(view, shape, total).open_size(shape, total) > max(
            _QUICK, physical.size(view)
        )
    error = math.inf
    if not is_cheaper:
        with np.errstate(over="ignore", invalid="ignore"), suppress(OutOfRangeError):
            values, errors = _native(view, bras, kets, total)
            error = float(errors.max())
    if error <= _PRECISE + sum(source.density.rounding for source in view.sources):
        return values
    found = physical.elements(view, bras, kets, total) if is_large else None
    if found is not None:
        return found
    if grid:
        rho = grid().density_matrix()
        return np.diagonal(rho) if kets is None else rho[: bras[0], : kets[0]]
    if not math.isfinite(error) or methods.has_few_terms(view, values.size):
        return None
    warn_if_imprecise(error, _BROAD)
    return values


def density_matrix(view: View, shape: Sequence[int], total: int | None = None) -> Array:
    """On the photon numbers below ``shape`` whose sum is at most ``total``, in lexical order."""
    total = sum(shape) - len(shape) if total is None else total
    rho = _elements(view, shape, shape, total)
    if rho is None:
        states = taylor.index_set(shape, total, view.limits)
        return fock_basis.density_matrix(as_mixture(view), states, view.limits)
    return np.asarray((rho + rho.conj().T) / 2)


def matrix_and_errors(view: View, size: int) -> tuple[Array, Array]:
    """One mode's ``<m|rho|n>`` by a recurrence, which keeps small ones precise; and errors."""
    if view.has_terms_only:
        states = fock_basis.box([size], view.limits)
        return fock_basis.elements_and_errors(view.expanded(), states, view.limits)
    with np.errstate(over="ignore", invalid="ignore"):
        return _native(view, [size], [size], size - 1)


def column(view: View, shape: Sequence[int], pattern: Sequence[int]) -> Array:
    """``<m|rho|pattern>`` for every ``m`` below ``shape``."""
    below = [count + 1 for count in pattern]
    block = _elements(view, shape, below, sum(shape) - len(shape))
    if block is None:
        bras, kets = (fock_basis.box(own, view.limits) for own in (shape, below))
        block = fock_basis.elements(as_mixture(view), bras, kets, view.limits)
    return block[:, -1].reshape(shape)


def all_probabilities(view: View, cutoff: int) -> Array:
    """The probability of every pattern below ``cutoff``."""
    modes = view.dim // 2
    view.limits.reserve(cutoff**modes, 16, "photon-number patterns")
    table = None if view.has_terms_only else finite_distribution(view)
    if table is not None:
        patterns, probabilities = table
        inside, result = patterns.max(axis=1) < cutoff, np.zeros([cutoff] * modes)
        result[tuple(patterns[inside].T)] = probabilities[inside]
        return result
    values = _elements(view, [cutoff] * modes, None, modes * (cutoff - 1))
    if values is None:
        return counting.all_probabilities(as_mixture(view), cutoff, view.limits)
    return np.asarray(np.maximum(values.real, 0)).reshape([cutoff] * modes)


def finite_distribution(view: View) -> tuple[Array, Array] | None:
    """Every possible pattern in lexical order and its probability, if there are few enough."""
    most = methods.most_photons(view)
    if most is None:
        return None
    shape = [most + 1] * (view.dim // 2)
    table = powers(shape, most, view.limits).table
    found = physical.elements(view, shape, None, most) if methods.suits_amplitudes(view) else None
    values = _native(view, shape, None, most)[0] if found is None else found
    return table[np.lexsort(table.T[::-1])], np.maximum(values.real, 0)


def first_probabilities(view: View, size: int) -> tuple[Array, Array]:
    """Of one mode's photon numbers below ``size``, each to its own precision; and their errors."""
    with np.errstate(over="ignore", invalid="ignore"):
        values, errors = _native(view, [size], None, size - 1)
    return values.real, SAFETY * errors


def dark_probability(view: View) -> float:
    """The probability of no photon in any mode."""
    total = at_origin(view.minus(View.gaussian(np.zeros(view.dim), np.eye(view.dim), view.limits)))
    return max(
        total._replace(log_scale=total.log_scale + view.dim / 2 * math.log(4 * math.pi)).number, 0.0
    )


def total_distribution(view: View) -> Array:
    """Probabilities of the total photon number, up to where they end."""
    if not view.has_terms_only:
        mean, variance = photon_number(view)
        view = view.projected() if view.dim == 2 else view
        size, modes = int(mean + 8 * math.sqrt(variance)) + 4, view.dim // 2
        floor = _WHOLE + sum(
            source.density.rounding + source.error.estimate for source in view.sources
        )
        while (values := _elements(view, [size] * modes, None, size - 1)) is not None:
            totals = taylor.index_set([size] * modes, size - 1, view.limits).sum(axis=1)
            probabilities = np.maximum(np.bincount(totals, values.real), 0)
            if probabilities.sum() > 1 - floor:
                return probabilities[: np.flatnonzero(probabilities > _WHOLE / 100)[-1] + 1]
            size += size // 2
    return counting.total_distribution(as_mixture(view), view.limits)


def click_probability(view: View, clicks: Sequence[int]) -> Estimate:
    """From all patterns if they are few; else by inclusion and exclusion, which may cancel."""
    table = None if view.has_terms_only else finite_distribution(view)
    if table is None:
        operator = counting.click_operator(clicks, view.limits)
        return counting.probability(as_mixture(view), operator, view.limits)
    value = float(table[1][((table[0] > 0) == clicks).all(axis=1)].sum())
    rounding = sum(source.density.rounding for source in view.sources)
    return Estimate(value, 0.0, rounding * (rounding + math.sqrt(value)))


def probability(view: View, counts: Sequence[int]) -> Estimate:
    """The probability of ``counts``."""
    rounding = sum(source.density.rounding for source in view.sources)
    view = cropped(view, sum(counts))
    is_wide, is_large = (
        not view.has_terms_only and methods.is_wide(view),
        methods.has_large_kets(view),
    )
    if not (is_wide or methods.counts_by_terms(view, counts)):
        route = methods.route(view, Probe("count", view.dim, np.array([counts])))
        with np.errstate(over="ignore", invalid="ignore"), suppress(OutOfRangeError):
            total = route.residue().total
            if not is_large or total._replace(value=total.noise).number <= _PRECISE + rounding:
                return total
    if is_wide or is_large:
        values = _elements(view, [count + 1 for count in counts], None, sum(counts))
        if values is not None:
            return Estimate(float(values[-1].real), 0.0, rounding)
    return counting.pattern_probability(as_mixture(view), counts, view.limits)


def number_product(view: View) -> tuple[float, float]:
    """Mean and variance of the product of all modes' photon numbers."""
    if view.has_terms_only:
        return fock_basis.number_product(as_mixture(view), view.limits)
    table = finite_distribution(view)
    if table is not None:
        values = table[0].prod(axis=1, dtype=float)
        mean = float(table[1] @ values)
        return mean, float(table[1] @ (values - mean) ** 2)
    # Each n^2 is a+ a + a+^2 a^2, and a probe gives the mean of a+^j a^j over j!.
    view.limits.reserve_work(2 ** (view.dim // 2), 10**7)
    moments = []
    for pattern in product((1, 2), repeat=view.dim // 2):
        total = methods.route(view, Probe("lower", view.dim, np.array([pattern]))).residue().total
        moments.append(math.prod(pattern) * total.number)
    return max(moments[0], 0.0), max(sum(moments) - moments[0] ** 2, 0.0)
