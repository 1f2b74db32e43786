"""A product of polynomials against a Gaussian generating function:

    Q(z) = P(d/dy) exp(y A y / 2 + b y + y B z) at y = 0  =  (exp(d A d / 2 + b d) P)(B z).

That is every Gaussian operation on states of finite degree, counts and ladder operators included.
The flow and the substitution are each unbounded, and only together a contraction. So a factor of
high degree is first turned to the singular vectors of its rows of B, where they meet axis by axis.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._arrays import Array
from ...kernels import flows, substitution
from ..basics.limits import Limits
from ..basics.powers import Powers, count, powers, simplex, simplex_size
from ..basics.twins import twinned
from .polynomials import Polynomial, Rotation

_PLAIN_DEGREE = 10  # Up to this, Horner's rule loses under two digits in any frame.
_SIGNIFICANT = 16  # A long circuit's rounding adds up to several times that of one step.
_PLAIN_GROWTH = 300  # Horner's rule may magnify rounding this much before rotations take over.
_GROWTH_BY_TURNING = 30  # Turning may fill a box out to a simplex this many times larger,
_ALWAYS_TURNED = 30_000  # or to one of this size.
# The operations that a second, slower attempt is worth, for an error of the first above each level.
_SECOND_ATTEMPT = ((1e-8, 3e9), (1e-10, 2e8), (3e-13, 5e6))
_LOG_RANGE = 690.0  # Of floating-point numbers, on either side of 1.


class Exponent(NamedTuple):
    """``A``, ``b`` for each column, and ``B``, each known to within ``noise``.

    Each column of ``B`` may be off by a further ``output_noise``.
    """

    quadratic: Array
    linear: Array
    outputs: Array
    noise: float
    output_noise: Array | float = 0.0

    @property
    def floor(self) -> float:
        """Entries up to this size are zero but for rounding."""
        return _SIGNIFICANT * self.noise

    @property
    def is_trivial(self) -> bool:
        """Whether ``A`` and ``b`` are zero."""
        return all(
            np.abs(part).max(initial=0) <= self.floor for part in (self.quadratic, self.linear)
        )

    def twins(self) -> tuple[Array, Array, Array]:
        """The three with their twins. What is below the noise is zero in both, so exactly."""
        pair = []
        for part, noise in (
            (self.quadratic, self.noise),
            (self.linear, self.noise),
            (self.outputs, self.noise + self.output_noise),
        ):
            sizes = np.abs(part)
            is_real = sizes > self.floor
            pair.append(twinned(part * is_real, noise * is_real * np.maximum(sizes, 1)))
        return (pair[0] + pair[0].swapaxes(1, 2)) / 2, pair[1], pair[2]

    def turned(self, own: slice, unitary: Array) -> Exponent:
        """For the polynomial in which the variables ``own`` are replaced by ``unitary @`` them."""
        whole = np.eye(len(self.quadratic), dtype=complex)
        whole[own, own] = unitary.conj()
        quadratic = whole.T @ self.quadratic @ whole
        return self._replace(
            quadratic=quadratic, linear=self.linear @ whole, outputs=whole.T @ self.outputs
        )

    def of(self, variables: Array, outputs: Array | None = None) -> Exponent:
        """For these variables alone, in this order."""
        quadratic, linear = self.quadratic[variables][:, variables], self.linear[:, variables]
        if outputs is None:
            return Exponent(quadratic, linear, self.outputs[variables], *self[3:])
        return Exponent(quadratic, linear, outputs, self.noise)


class Factor(NamedTuple):
    """A polynomial with a column for each of the exponent's; a sparse one is a few monomials."""

    polynomial: Polynomial
    is_sparse: bool = False

    def of_columns(self, columns: Array, limits: Limits) -> Factor:
        """With these columns, which may repeat."""
        own, values = self.polynomial
        limits.reserve(len(columns) * len(own), 100, "Fock coefficients")
        return Factor(Polynomial(own, values.take(columns, axis=1)), self.is_sparse)


class Scaled(NamedTuple):
    """A polynomial whose columns are to be multiplied by ``exp(logs)``."""

    polynomial: Polynomial
    logs: Array

    def error(self) -> float:
        """How far the twin is, relative to the largest coefficient."""
        values = self.polynomial.coefficients
        return float(np.abs(values[0] - values[1]).max())


def size_of(sizes: Sequence[int], outputs: int, degree: int) -> int:
    """The numbers that a contraction of factors of these sizes holds for each column."""
    if not outputs and len(sizes) > 1:
        return math.prod(sorted(sizes)[:-1]) * 8 + max(sizes) * 8
    return math.prod(sizes) + simplex_size(outputs, degree)


def contracted(
    factors: Sequence[Factor], exponent: Exponent, limits: Limits, target: Powers | None = None
) -> Scaled:
    """``Q``, on the powers ``target`` or on all that it has. Each column's largest entry is 1."""
    with np.errstate(over="ignore", invalid="ignore"):
        result = _normalised(_contracted(list(factors), exponent, limits, target))
        joined = _joined(factors, exponent, result.error(), limits)
        if joined is not None:
            second = _normalised(_contracted(*joined, limits, target))
            result = result if result.error() <= second.error() else second
    if not math.isfinite(result.error()):
        raise OutOfRangeError(
            "this many photons, this far from vacuum, are out of floating-point range. Displace "
            "the state towards the origin first"
        )
    return result


class OutOfRangeError(ValueError):
    """Coefficients have overflowed."""


def _normalised(scaled: Scaled) -> Scaled:
    own, values = scaled.polynomial
    tops = np.abs(values).max(axis=(0, 2))
    is_empty = tops < 1e-300
    tops[is_empty] = 1
    values /= tops[:, None]
    return Scaled(Polynomial(own, values), np.where(is_empty, -1e300, scaled.logs + np.log(tops)))


def _slices(factors: Sequence[Factor]) -> list[slice]:
    edges = accumulate((factor.polynomial.powers.variables for factor in factors), initial=0)
    return [slice(*pair) for pair in pairwise(edges)]


def _variables(slices: Sequence[slice], order: Sequence[int]) -> Array:
    return np.array([i for k in order for i in range(slices[k].start, slices[k].stop)], np.intp)


def _joined(
    factors: Sequence[Factor], exponent: Exponent, error: float, limits: Limits
) -> tuple[list[Factor], Exponent] | None:
    """With the two factors of highest degree as one, which can then be turned as a whole.

    None if that is not worth it, or cannot be the cure for ``error``.
    """
    allowed = next((work for level, work in _SECOND_ATTEMPT if error > level), 0)
    if not allowed:
        return None
    order = sorted(range(len(factors)), key=lambda k: -factors[k].polynomial.powers.degree)
    if len(order) < 2 or factors[order[1]].polynomial.powers.degree <= _PLAIN_DEGREE // 2:
        return None
    (first, left), (second, right) = (factors[k].polynomial for k in order[:2])
    variables, degree = first.variables + second.variables, first.degree + second.degree
    others = math.prod(len(factors[k].polynomial.powers) for k in order[2:])
    work = simplex_size(variables, degree) * others * left.shape[1] * degree * variables**2
    # Two factors cancel by no more than the binomial coefficient of their degrees.
    if work > allowed or math.log(error / exponent.noise) > math.log(
        100 * math.comb(degree, first.degree)
    ):
        return None
    whole = simplex(variables, degree, limits)
    table = np.hstack([first.table.repeat(len(second), 0), np.tile(second.table, (len(first), 1))])
    values = np.zeros((*left.shape[:2], len(whole)), complex)
    values[..., whole.index(table)] = (left[..., None] * right[:, :, None]).reshape(
        2, -1, len(table)
    )
    joined = [Factor(Polynomial(whole, values)), *(factors[k] for k in order[2:])]
    return joined, exponent.of(_variables(_slices(factors), order))


def _contracted(
    factors: list[Factor], exponent: Exponent, limits: Limits, target: Powers | None
) -> Scaled:
    columns, outputs = len(exponent.linear), exponent.outputs.shape[1]
    constants = [f.polynomial.coefficients for f in factors if not f.polynomial.powers.degree]
    if constants and len(factors) > 1:
        kept = [k for k, factor in enumerate(factors) if factor.polynomial.powers.degree]
        exponent = exponent.of(_variables(_slices(factors), kept))
        (own, values), logs = _contracted([factors[k] for k in kept], exponent, limits, target)
        return Scaled(Polynomial(own, values * np.prod(constants, axis=0)), logs)
    factors = factors or [Factor(Polynomial.constant(columns, limits))]
    if not outputs and len(factors) > 1:
        return _paired(factors, exponent, limits)
    slices = _slices(factors)
    for k, (polynomial, is_sparse) in enumerate(factors):
        if not is_sparse and _is_worth_turning(polynomial.powers):
            rotation = _to_singular_vectors(exponent, slices[k])
            factors[k] = Factor(polynomial.turned(rotation, limits))
            exponent = exponent.turned(slices[k], rotation.matrix)
    sizes = [len(factor.polynomial.powers) for factor in factors]
    size = math.prod(sizes)
    limits.reserve(columns * size, 100, "Fock coefficients")
    quadratic, linear, forms = exponent.twins()
    lengths = [max(factor.polynomial.powers.shape, default=1) for factor in factors]
    couplings = [
        (j, k, quadratic[:, slices[j], slices[k]]) for j, k in combinations(range(len(sizes)), 2)
    ]
    passes = sum(np.count_nonzero(a[0]) * min(lengths[j], lengths[k]) for j, k, a in couplings)
    limits.reserve_work(columns * size * int(passes), 1)

    # The last axis takes the factor of highest degree, which starts the result.
    order = sorted(range(len(factors)), key=lambda k: (factors[k].polynomial.powers.degree, k))
    values, logs = np.ones((2, columns, 1), complex), np.zeros(columns)
    for k in order:
        part = slices[k]
        flowed, own_logs = _flowed(factors[k], quadratic[:, part, part], linear[..., part], limits)
        values, logs = (
            (values[..., None] * flowed[:, :, None]).reshape(2, columns, -1),
            logs + own_logs,
        )
    sets = [factors[k].polynomial.powers for k in order]
    sizes = [len(own) for own in sets]
    for j, k in combinations(range(len(order)), 2):
        matrix = quadratic[:, slices[order[j]], slices[order[k]]]
        if matrix.any():
            shape = (
                2,
                -1,
                sizes[j],
                math.prod(sizes[j + 1 : k]),
                sizes[k],
                math.prod(sizes[k + 1 :]),
            )
            first, second = ((own.table, own.steps[0]) for own in (sets[j], sets[k]))
            flows.couple(values.reshape(shape), first, second, matrix)
    values = values.reshape(2, columns, *sizes)
    result = _substituted(values, sets, [forms[:, slices[k]] for k in order], limits, target)
    return Scaled(result, logs)


def _is_worth_turning(own: Powers) -> bool:
    if own.variables < 2 or own.degree <= _PLAIN_DEGREE:
        return False
    size = simplex_size(own.variables, own.degree)
    return size <= max(_GROWTH_BY_TURNING * len(own), _ALWAYS_TURNED)


def _to_singular_vectors(exponent: Exponent, own: slice) -> Rotation:
    """Of the rows of B, and where those vanish, of the flow."""
    forms = exponent.outputs[own]
    overlaps = forms @ forms.conj().T
    strengths = np.diagonal(overlaps).real
    if (
        strengths.min() > exponent.noise
        and np.abs(overlaps - np.diag(strengths)).max() < exponent.noise
    ):
        return Rotation(np.zeros((len(forms), 0)))
    vectors, values, _ = np.linalg.svd(forms + 0j)
    rank = int((values > exponent.floor).sum())
    if rank < len(forms) - 1:
        gone = vectors[:, rank:]
        flow = gone.conj().T @ exponent.quadratic[own, own] @ gone.conj()
        vectors[:, rank:] = gone @ _takagi_vectors(flow)
    return Rotation(vectors[:, :-1])


def _takagi_vectors(symmetric: Array) -> Array:
    """A unitary ``U`` that makes ``U^H symmetric conj(U)`` diagonal, or nearly."""
    size = len(symmetric)
    real = np.block([[symmetric.real, symmetric.imag], [symmetric.imag, -symmetric.real]])
    vectors = np.linalg.eigh(real)[1][:, : size - 1 : -1]
    return np.asarray(np.linalg.qr(vectors[:size] + 1j * vectors[size:])[0])


def _flowed(
    factor: Factor, quadratic: Array, linear: Array, limits: Limits
) -> tuple[Array, Array | float]:
    """One factor under its own part of the flow, and the log of a scale for each column."""
    own, values = factor.polynomial
    if not own.degree or not (quadratic.any() or linear.any()):
        return values, 0.0
    if not factor.is_sparse:
        limits.reserve_work(values.size * own.variables * (own.degree + own.variables), 1)
        values = values.copy()
        flows.flow(values, own.table, own.steps[0], quadratic, linear, upwards=False)
        return values, 0.0
    # A monomial's flow is the Taylor series of the Gaussian, read backwards.
    slopes = np.maximum(np.abs(linear[0]).max(axis=1), 1)
    logs = np.minimum(np.minimum(slopes**2 / 2, own.degree * np.log(slopes)), _LOG_RANGE)
    limits.reserve(len(own), 16 * own.variables, "Fock coefficients")
    series = flows.taylor(np.exp(-logs), own.table, own.steps[1], quadratic, linear)
    factorials = gammaln(np.arange(max(own.shape)) + 1)[own.table].sum(axis=1)
    result = np.zeros(values.shape, complex)
    for entry in np.flatnonzero(values.any(axis=(0, 1))):
        below = np.flatnonzero((own.table <= own.table[entry]).all(axis=1))
        # Complements of the entries of a box are the same entries in reverse.
        binomials = np.exp((factorials[entry] - factorials[below] - factorials[below[::-1]]) / 2)
        result[..., below] += values[..., entry, None] * binomials * series[..., below[::-1]]
    return result, logs


def _paired(factors: list[Factor], exponent: Exponent, limits: Limits) -> Scaled:
    """With no outputs, the largest factor stands for them, so no product with it is formed."""
    slices = _slices(factors)
    *others, last = sorted(range(len(factors)), key=lambda k: len(factors[k].polynomial.powers))
    rest, own = _variables(slices, others), slices[last]
    inner = exponent.of(rest, exponent.quadratic[rest, own])
    dual = factors[last].polynomial.powers
    (_, values), logs = _contracted([factors[k] for k in others], inner, limits, dual)
    quadratic, linear, _ = exponent.of(_variables(slices, [last])).twins()
    flowed, own_logs = _flowed(factors[last], quadratic, linear, limits)
    total = (values * flowed).sum(axis=2, keepdims=True)
    return Scaled(Polynomial(powers((), 0, limits), total), logs + own_logs)


def _substituted(
    values: Array, sets: list[Powers], forms: list[Array], limits: Limits, target: Powers | None
) -> Polynomial:
    """``values``, with an axis for each of ``sets``, at ``y = forms z``."""
    columns, outputs = values.shape[1], forms[0].shape[2]
    for axis, own in enumerate(sets):
        is_used = forms[axis][0].any(axis=1)
        if not is_used.all():
            values = values.compress(~own.table[:, ~is_used].any(axis=1), axis + 2)
            sets[axis] = powers(np.compress(is_used, own.shape).tolist(), own.degree, limits)
            forms[axis] = forms[axis][:, is_used]
    degrees = sum(np.ix_(*(own.degrees for own in sets)))
    degree = int(np.max(degrees * values.any(axis=(0, 1))))
    if target is None:
        target = simplex(outputs, degree, limits)
    limits.reserve(columns * len(target) * math.prod(map(len, sets[:-1])), 64, "Fock coefficients")

    main = Polynomial(sets[-1], values.reshape(2, -1, len(sets[-1])))
    main = main.up_to(min(degree, target.degree), limits)
    if _is_stretch(main.powers, forms[-1][0]):
        start = powers(target.shape, main.powers.degree, limits)
        values = _by_rotations(main, forms[-1], limits).on(start).coefficients
        sets.pop()
    else:
        values, sets[-1] = main.coefficients[..., None], main.powers
    reached = 0 if values.ndim == 4 else main.powers.degree
    for own, form in zip(sets[::-1], forms[: len(sets)][::-1], strict=True):
        reached = min(reached + own.degree, degree)
        part = powers(target.shape, min(reached, target.degree), limits)
        values = values.reshape(2, -1, len(own), values.shape[-1])
        limits.reserve(len(part) * (own.degree + 1), 16, "Fock coefficients")
        limits.reserve_work(values.size * outputs, 2)
        values = substitution.horner(
            values, own.table, form, (part.table, part.steps[1], part.edges)
        )
    result = Polynomial(powers(target.shape, min(reached, target.degree), limits), values)
    return result.on(target)


def _is_stretch(own: Powers, forms: Array) -> bool:
    """Whether rotations and a scaling do better than Horner's rule."""
    if len(own) <= _ALWAYS_TURNED // 100 and own.degree <= 2 * _PLAIN_DEGREE:
        # The growth is the root of a multinomial coefficient.
        ways = math.factorial(own.degree) / math.prod(map(math.factorial, own.table[-1].tolist()))
        is_box = own.degree == sum(own.shape) - own.variables
        if own.degree <= _PLAIN_DEGREE or (is_box and ways <= _PLAIN_GROWTH**2):
            return False
    if forms.shape[0] == forms.shape[1] == np.count_nonzero(forms) and np.diagonal(forms).all():
        return True
    size = simplex_size(max(forms.shape), own.degree)
    return size <= max(_GROWTH_BY_TURNING * count(own.shape, own.degree), _ALWAYS_TURNED)


def _by_rotations(polynomial: Polynomial, forms: Array, limits: Limits) -> Polynomial:
    """``P(forms z)``; ``forms`` has its twin."""
    lengths = np.linalg.norm(forms, axis=2)
    rows = forms[0] / lengths[0, :, None]
    # Each row is made orthogonal to those before it, which moves it in proportion to its length.
    overlaps = np.triu(rows @ rows.conj().T, 1) * lengths[0]
    noise = np.abs(forms[1] - forms[0]).max()
    if np.abs(overlaps).max() > 2 * noise or len(rows) > rows.shape[1]:
        vectors, strengths, rows = np.linalg.svd(forms[0], full_matrices=False)
        polynomial = polynomial.substituted(vectors, limits)
        lengths = twinned(strengths, noise).real.clip(1e-300)
    own, values = polynomial
    values = values * np.exp(np.log(lengths) @ own.table.T)[:, None]
    if rows.shape[0] == rows.shape[1]:
        return Polynomial(own, values).turned(Rotation(rows.conj().T).inverse(), limits)
    return Polynomial(own, values).substituted(rows, limits)


def times_gaussian(polynomial: Polynomial, exponent: Exponent, limits: Limits) -> Polynomial:
    """The product with ``exp(z A z / 2 + b z)``, on the same powers; ``polynomial`` is used up."""
    own, values = polynomial
    quadratic, linear, _ = exponent.twins()
    if own.degree and (quadratic.any() or linear.any()):
        limits.reserve_work(values.size * own.variables * (own.degree + own.variables), 1)
        flows.flow(values, own.table, own.steps[1], quadratic, linear, upwards=True)
    return polynomial
