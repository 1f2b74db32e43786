"""Gaussian operations on polynomials, in the Bargmann representation ``|n> = y^n / sqrt(n!)``:

    Q(z) = P(d/dy) exp(y A y / 2 + b y + y B z) at y = 0  =  (exp(d A d / 2 + b d) P)(B z).

P is a product of factors, one for each source and one for the photon counts or ladder operators.
The *flow* ``exp(d A d / 2 + b d)`` acts first, and then ``y = B z`` is substituted by Horner's
rule. Either step alone can magnify rounding. So a factor of high degree is first rotated to the
singular vectors of its rows of B, where the substitution only rescales each variable.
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
from ..basics.work import spend
from .polynomials import Polynomial, Rotation

_PLAIN_DEGREE = 10  # Up to this, Horner's rule loses under two digits in any frame.
_SIGNIFICANT = 16  # A long circuit's rounding adds up to several times that of one step.
_PLAIN_GROWTH = 300  # Horner's rule may magnify rounding this much before rotations take over.
_GROWTH_BY_TURNING = 30  # A rotation may enlarge the set of powers by this factor,
_ALWAYS_TURNED = 30_000  # or up to this size.
# (error, work): if the first attempt's error is above this, a second may take so many operations.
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
        """Whether ``A`` and ``b`` are zero, so that the flow does nothing."""
        parts = self.quadratic, self.linear
        return all(np.abs(part).max(initial=0) <= self.floor for part in parts)

    def twins(self) -> tuple[Array, Array, Array]:
        """``A``, ``b`` and ``B``, each with its twin. Mere rounding is set to zero in both."""
        quadratic = self._twinned(self.quadratic, self.noise)
        linear = self._twinned(self.linear, self.noise)
        outputs = self._twinned(self.outputs, self.noise + self.output_noise)
        return (quadratic + quadratic.swapaxes(1, 2)) / 2, linear, outputs

    def _twinned(self, part: Array, noise: Array | float) -> Array:
        sizes = np.abs(part)
        is_nonzero = sizes > self.floor
        return twinned(part * is_nonzero, noise * is_nonzero * np.maximum(sizes, 1))

    def split(self, cut: int) -> tuple[Exponent, Exponent]:
        """Leaving the variables from ``cut`` on open: what to contract with, and to multiply by.

        The open variables come before z in the result.
        """
        quadratic, linear, outputs, noise, _ = self
        width = outputs.shape[1]
        forms = np.hstack([quadratic[:cut, cut:], outputs[:cut]])
        lifted = np.block(
            [[quadratic[cut:, cut:], outputs[cut:]], [outputs[cut:].T, np.zeros((width, width))]]
        )
        slopes = np.pad(linear[:, cut:], ((0, 0), (0, width)))
        inner = Exponent(quadratic[:cut, :cut], linear[:, :cut], forms, noise)
        return inner, Exponent(lifted, slopes, lifted[:, :0], noise)

    def turned(self, variables: slice, unitary: Array) -> Exponent:
        """For the polynomial in which ``variables`` are replaced by ``unitary @`` them."""
        whole = np.eye(len(self.quadratic), dtype=complex)
        whole[variables, variables] = unitary.conj()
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
        basis, values = self.polynomial
        limits.reserve(len(columns) * len(basis), 100, "Fock coefficients")
        return Factor(Polynomial(basis, values.take(columns, axis=1)), self.is_sparse)


class Scaled(NamedTuple):
    """A polynomial whose columns are to be multiplied by ``exp(logs)``."""

    polynomial: Polynomial
    logs: Array

    def error(self) -> float:
        """The largest distance from the twin, relative to the largest coefficient."""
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
    basis, values = scaled.polynomial
    tops = np.abs(values).max(axis=(0, 2))
    is_empty = tops < 1e-300
    tops[is_empty] = 1
    values /= tops[:, None]
    return Scaled(Polynomial(basis, values), np.where(is_empty, -1e300, scaled.logs + np.log(tops)))


def _slices(factors: Sequence[Factor]) -> list[slice]:
    edges = accumulate((factor.polynomial.powers.variables for factor in factors), initial=0)
    return [slice(*pair) for pair in pairwise(edges)]


def _variables(slices: Sequence[slice], order: Sequence[int]) -> Array:
    return np.array([i for k in order for i in range(slices[k].start, slices[k].stop)], np.intp)


def _joined(
    factors: Sequence[Factor], exponent: Exponent, error: float, limits: Limits
) -> tuple[list[Factor], Exponent] | None:
    """With the two factors of highest degree multiplied out, so that they are rotated together.

    None if that costs too much, or if cancellation between them cannot explain ``error``.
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
    most = 100 * math.comb(degree, first.degree)
    if work > allowed or math.log(error / exponent.noise) > math.log(most):
        return None
    whole = simplex(variables, degree, limits)
    table = first.paired(second)
    values = np.zeros((*left.shape[:2], len(whole)), complex)
    products = left[..., None] * right[:, :, None]
    values[..., whole.index(table)] = products.reshape(2, -1, len(table))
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
        (basis, values), logs = _contracted([factors[k] for k in kept], exponent, limits, target)
        return Scaled(Polynomial(basis, values * np.prod(constants, axis=0)), logs)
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

    # Flow each factor, then couple pairs. The highest degree goes last, to be substituted first.
    order = sorted(range(len(factors)), key=lambda k: (factors[k].polynomial.powers.degree, k))
    values, logs = np.ones((2, columns, 1), complex), np.zeros(columns)
    for k in order:
        part = slices[k]
        flowed, log_scale = _flowed(factors[k], quadratic[:, part, part], linear[..., part], limits)
        values = (values[..., None] * flowed[:, :, None]).reshape(2, columns, -1)
        logs = logs + log_scale
    sets = [factors[k].polynomial.powers for k in order]
    sizes = [len(basis) for basis in sets]
    for j, k in combinations(range(len(order)), 2):
        matrix = quadratic[:, slices[order[j]], slices[order[k]]]
        if matrix.any():
            between, after = math.prod(sizes[j + 1 : k]), math.prod(sizes[k + 1 :])
            shape = 2, -1, sizes[j], between, sizes[k], after
            first, second = ((basis.table, basis.steps[0]) for basis in (sets[j], sets[k]))
            flows.couple(values.reshape(shape), first, second, matrix)
    values = values.reshape(2, columns, *sizes)
    result = _substituted(values, sets, [forms[:, slices[k]] for k in order], limits, target)
    return Scaled(result, logs)


def _is_worth_turning(basis: Powers) -> bool:
    if basis.variables < 2 or basis.degree <= _PLAIN_DEGREE:
        return False
    size = simplex_size(basis.variables, basis.degree)
    return size <= max(_GROWTH_BY_TURNING * len(basis), _ALWAYS_TURNED)


def _to_singular_vectors(exponent: Exponent, variables: slice) -> Rotation:
    """To the left singular vectors of B's rows; in their null space, to the Takagi vectors of A."""
    forms = exponent.outputs[variables]
    overlaps = forms @ forms.conj().T
    strengths = np.diagonal(overlaps).real
    is_diagonal = np.abs(overlaps - np.diag(strengths)).max() < exponent.noise
    if is_diagonal and strengths.min() > exponent.noise:
        return Rotation(np.zeros((len(forms), 0)))
    vectors, values, _ = np.linalg.svd(forms + 0j)
    rank = int((values > exponent.floor).sum())
    if rank < len(forms) - 1:
        null_space = vectors[:, rank:]
        flow = null_space.conj().T @ exponent.quadratic[variables, variables] @ null_space.conj()
        vectors[:, rank:] = null_space @ _takagi_vectors(flow)
    return Rotation(vectors[:, :-1])


def _takagi_vectors(symmetric: Array) -> Array:
    """Takagi factorisation: a unitary ``U`` that makes ``U^H symmetric conj(U)`` about diagonal."""
    size = len(symmetric)
    real = np.block([[symmetric.real, symmetric.imag], [symmetric.imag, -symmetric.real]])
    vectors = np.linalg.eigh(real)[1][:, : size - 1 : -1]
    return np.asarray(np.linalg.qr(vectors[:size] + 1j * vectors[size:])[0])


def _flowed(
    factor: Factor, quadratic: Array, linear: Array, limits: Limits
) -> tuple[Array, Array | float]:
    """One factor under its own part of the flow, and the log of a scale for each column."""
    basis, values = factor.polynomial
    if not basis.degree or not (quadratic.any() or linear.any()):
        return values, 0.0
    if not factor.is_sparse:
        limits.reserve_work(values.size * basis.variables * (basis.degree + basis.variables), 1)
        values = values.copy()
        flows.flow(values, basis.table, basis.steps[0], quadratic, linear, upwards=False)
        return values, 0.0
    # |n> flows to sum_m sqrt(binom(n, m)) g[n - m] |m>, where g are the Gaussian's coefficients.
    slopes = np.maximum(np.abs(linear[0]).max(axis=1), 1)
    logs = np.minimum(np.minimum(slopes**2 / 2, basis.degree * np.log(slopes)), _LOG_RANGE)
    limits.reserve(len(basis), 16 * basis.variables, "Fock coefficients")
    series = flows.taylor(np.exp(-logs), basis.table, basis.steps[1], quadratic, linear)
    factorials = gammaln(np.arange(max(basis.shape)) + 1)[basis.table].sum(axis=1)
    result = np.zeros(values.shape, complex)
    for entry in np.flatnonzero(values.any(axis=(0, 1))):
        below = np.flatnonzero((basis.table <= basis.table[entry]).all(axis=1))
        # As m runs through `below`, n - m runs through it in reverse.
        binomials = np.exp((factorials[entry] - factorials[below] - factorials[below[::-1]]) / 2)
        result[..., below] += values[..., entry, None] * binomials * series[..., below[::-1]]
    return result, logs


def _paired(factors: list[Factor], exponent: Exponent, limits: Limits) -> Scaled:
    """With no z, Q is the inner product of the largest factor with the contraction of the rest."""
    slices = _slices(factors)
    *others, last = sorted(range(len(factors)), key=lambda k: len(factors[k].polynomial.powers))
    rest, largest = _variables(slices, others), slices[last]
    inner = exponent.of(rest, exponent.quadratic[rest, largest])
    dual = factors[last].polynomial.powers
    (_, values), logs = _contracted([factors[k] for k in others], inner, limits, dual)
    quadratic, linear, _ = exponent.of(_variables(slices, [last])).twins()
    flowed, log_scale = _flowed(factors[last], quadratic, linear, limits)
    total = (values * flowed).sum(axis=2, keepdims=True)
    return Scaled(Polynomial(powers((), 0, limits), total), logs + log_scale)


def _substituted(
    values: Array, sets: list[Powers], forms: list[Array], limits: Limits, target: Powers | None
) -> Polynomial:
    """``values``, with an axis for each of ``sets``, at ``y = forms z``."""
    columns, outputs = values.shape[1], forms[0].shape[2]
    for axis, basis in enumerate(sets):
        is_used = forms[axis][0].any(axis=1)
        if not is_used.all():
            values = values.compress(~basis.table[:, ~is_used].any(axis=1), axis + 2)
            sets[axis] = powers(np.compress(is_used, basis.shape).tolist(), basis.degree, limits)
            forms[axis] = forms[axis][:, is_used]
    degrees = sum(np.ix_(*(basis.degrees for basis in sets)))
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
    for basis, form in zip(sets[::-1], forms[: len(sets)][::-1], strict=True):
        reached = min(reached + basis.degree, degree)
        part = powers(target.shape, min(reached, target.degree), limits)
        values = values.reshape(2, -1, len(basis), values.shape[-1])
        limits.reserve(len(part) * (basis.degree + 1), 16, "Fock coefficients")
        limits.reserve_work(values.size * outputs, 2)
        # Each power of y holds a polynomial in z, of the degree that is left.
        nodes = min(len(basis) * len(part), simplex_size(basis.variables + outputs, reached))
        spend(4 * values.shape[1] * outputs * nodes)
        values = substitution.horner(
            values, basis.table, form, (part.table, part.steps[1], part.edges)
        )
    result = Polynomial(powers(target.shape, min(reached, target.degree), limits), values)
    return result.on(target)


def _is_stretch(basis: Powers, forms: Array) -> bool:
    """Whether to substitute by an SVD (rotate, rescale, rotate) and not by Horner's rule."""
    if len(basis) <= _ALWAYS_TURNED // 100 and basis.degree <= 2 * _PLAIN_DEGREE:
        # Horner's rule magnifies rounding by the square root of a multinomial coefficient.
        top = basis.table[-1].tolist()
        ways = math.factorial(basis.degree) / math.prod(map(math.factorial, top))
        is_box = basis.degree == sum(basis.shape) - basis.variables
        if basis.degree <= _PLAIN_DEGREE or (is_box and ways <= _PLAIN_GROWTH**2):
            return False
    if forms.shape[0] == forms.shape[1] == np.count_nonzero(forms) and np.diagonal(forms).all():
        return True
    size = simplex_size(max(forms.shape), basis.degree)
    return size <= max(_GROWTH_BY_TURNING * count(basis.shape, basis.degree), _ALWAYS_TURNED)


def _by_rotations(polynomial: Polynomial, forms: Array, limits: Limits) -> Polynomial:
    """``P(forms z)`` by the singular value decomposition of ``forms``, which has its twin."""
    lengths = np.linalg.norm(forms, axis=2)
    rows = forms[0] / lengths[0, :, None]
    # Rows that are orthogonal to within their rounding need no SVD.
    overlaps = np.triu(rows @ rows.conj().T, 1) * lengths[0]
    noise = np.abs(forms[1] - forms[0]).max()
    if np.abs(overlaps).max() > 2 * noise or len(rows) > rows.shape[1]:
        vectors, strengths, rows = np.linalg.svd(forms[0], full_matrices=False)
        polynomial = polynomial.substituted(vectors, limits)
        lengths = twinned(strengths, noise).real.clip(1e-300)
    basis, values = polynomial
    values = values * np.exp(np.log(lengths) @ basis.table.T)[:, None]
    if rows.shape[0] == rows.shape[1]:
        return Polynomial(basis, values).turned(Rotation(rows.conj().T).inverse(), limits)
    return Polynomial(basis, values).substituted(rows, limits)


def times_gaussian(polynomial: Polynomial, exponent: Exponent, limits: Limits) -> Polynomial:
    """Multiply ``polynomial`` in place by ``exp(z A z / 2 + b z)``, truncated to its powers."""
    basis, values = polynomial
    quadratic, linear, _ = exponent.twins()
    if basis.degree and (quadratic.any() or linear.any()):
        limits.reserve_work(values.size * basis.variables * (basis.degree + basis.variables), 1)
        flows.flow(values, basis.table, basis.steps[1], quadratic, linear, upwards=True)
    return polynomial
