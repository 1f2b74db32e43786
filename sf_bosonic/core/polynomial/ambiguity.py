"""The characteristic and Wigner functions of large kets, from their wavefunctions (hbar = 2):

    <phi| exp(i a x + i b p) |psi> = exp(i a b) integral of conj(phi(x)) psi(x + 2 b) exp(i a x)

This is the ambiguity function of signal analysis. After an interferometer, any plane of frequencies
involves only x and p of one mode and x of a second, so each line of it is one Fourier transform.
The Wigner function is the mean of a displaced parity: the same integral with ``psi`` reflected.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from ..._arrays import Array
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from ..basics.powers import powers
from . import positions
from .polynomials import Polynomial, Rotation

_CHUNK = 500_000  # Entries formed at a time.
_WORTH_CHIRPING = 256  # Frequencies past which Bluestein's three FFTs beat a matrix product.
_ROUNDING = 1e-14  # Relative to the largest frequency, a component this small is rounding.
_FINEST = 4  # The grid may be made this much finer, so that each shift is a whole number of steps.


def _rise(values: Array) -> float | None:
    """The spacing of ``values``, or None if it is not even."""
    spacing = float(values[-1] - values[0]) / max(len(values) - 1, 1)
    deviation = np.abs(values - values[0] - spacing * np.arange(len(values))).max()
    return spacing if deviation <= _ROUNDING * np.abs(values).max() else None


class _Transform:
    """``values -> sum_g values[i, g] exp(i frequencies[j] points[g])``."""

    def __init__(self, points: Array, step: float, frequencies: Array, limits: Limits) -> None:
        rise, self._count = _rise(frequencies), len(frequencies)
        self._matrix: Array | None = None
        if self._count <= _WORTH_CHIRPING or rise is None:
            limits.reserve(len(points) * self._count, 48, "grid points")
            self._matrix = np.exp(1j * np.outer(points, frequencies))
            return
        # Bluestein's identity, 2 j g = j^2 + g^2 - (j - g)^2, makes the sum a convolution.
        # Counting from the middle keeps a digit more than SciPy's ZoomFFT, which is no quicker.
        j, g = (np.arange(size) - size // 2 for size in (self._count, len(points)))
        rate, length = rise * step / 2, fft.next_fast_len(len(j) + len(g) - 1)
        gaps = np.arange(j[0] - g[-1], j[-1] - g[0] + 1)
        self._kernel = fft.fft(np.exp(-1j * rate * gaps**2), length)
        self._before = np.exp(1j * (rate * g**2 + frequencies[len(j) // 2] * step * g))
        self._after = np.exp(1j * (rate * j**2 + frequencies * points[len(g) // 2]))

    def __call__(self, values: Array) -> Array:
        if self._matrix is not None:
            return np.asarray(values @ self._matrix)
        sums = fft.ifft(fft.fft(values * self._before, len(self._kernel)) * self._kernel)
        return np.asarray(sums[:, values.shape[1] - 1 :][:, : self._count] * self._after)


def _shifted(
    kets: Array, points: Array, step: float, shifts: Array, stride: int
) -> Iterator[Array]:
    """The wavefunctions at each ``points + shift``: slices of one grid if ``stride``, else FFTs."""
    if stride or np.ptp(shifts) == 0:
        starts = np.rint((shifts - shifts.min()) / step).astype(int)
        longer = points[0] + shifts.min() + step * np.arange(len(points) + starts.max())
        inside = np.abs(longer) <= positions.reach(len(kets))
        values = np.zeros((len(longer), kets.shape[1]), complex)
        values[inside] = positions.on_points(kets, longer[inside])
        yield from (values[start : start + len(points)] for start in starts)
        return
    length = fft.next_fast_len(len(points) + math.ceil(np.abs(shifts).max() / step) + 1)
    spectra = fft.fft(positions.on_points(kets, points).T, length)
    wavenumbers = 2j * np.pi * fft.fftfreq(length, step)
    for shift in shifts:
        yield fft.ifft(spectra * np.exp(shift * wavenumbers))[:, : len(points)].T


def _ambiguity(
    bras: Array, kets: Array, lines: Array, steps: Array, x1: Array, limits: Limits
) -> Array:
    """The module's integral at ``a = lines[i, 0] + steps[j]`` and ``b = lines[i, 1]``.

    It is summed over columns k with the phases ``lines[i, 2] x1[k]``, from a second mode's x.
    """
    radius = positions.reach(len(kets))
    # The operator displaces by twice the frequency, and nothing overlaps past twice the radius.
    inside = np.hypot(lines[:, :1] + steps, lines[:, 1:2]) < radius
    result, rows = np.zeros(inside.shape, complex), np.flatnonzero(inside.any(axis=1))
    if not len(rows):
        return result
    shifts, step = 2 * lines[rows, 1], math.pi / radius
    rise, stride = abs(_rise(shifts) or 0.0), 0
    if rise * _FINEST >= step:
        stride = math.ceil(rise / step)
        step = rise / stride
    points = step * np.arange(-math.ceil(radius / step), math.ceil(radius / step) + 1)
    limits.reserve(len(points) * kets.shape[1], 160, "grid points")
    limits.reserve_work(len(points) * kets.shape[1] * len(rows), 1 if stride else 8)
    left = positions.on_points(bras, points).conj()
    transform = _Transform(points, step, steps, limits)
    right, density = _shifted(kets, points, step, shifts, stride), None
    if not lines[:, 1:].any():
        density = np.einsum("gk,gk->g", left, left.conj() if bras is kets else next(right))
    for part in np.array_split(rows, len(rows) * len(points) // _CHUNK + 1):
        a, b, frequencies = lines[part].T
        products = np.empty((len(part), len(points)), complex)
        for row, frequency in zip(products, frequencies, strict=True):
            row[:] = (
                (left * next(right)) @ np.exp(1j * frequency * x1) if density is None else density
            )
        if a.any():
            products *= np.exp(1j * np.outer(a, points))
        result[part] = transform(products) * np.exp(1j * (a[:, None] + steps) * b[:, None])
    return np.asarray(result * inside * step)


def _fewest(columns: Array) -> Array:
    """The fewest columns ``psi`` with the same sum of ``|psi><psi|``, down to rounding."""
    if columns.shape[1] == 1:
        return columns
    if columns.shape[1] > len(columns):
        weights, vectors = np.linalg.eigh(columns @ columns.conj().T)
        return np.asarray((vectors * np.sqrt(np.abs(weights)))[:, weights > EPSILON * weights[-1]])
    weights, vectors = np.linalg.eigh(columns.conj().T @ columns)
    return np.asarray(columns @ vectors[:, weights > EPSILON * weights[-1]])


def _columns(kets: Polynomial, lines: Array, along: Array) -> tuple[Array, Array, Array]:
    """The amplitudes ``[n0, n1, ket]`` in new modes, chosen so that ``along`` points along x0.

    Also ``lines`` as frequencies of (x0, p0, x1), and ``along`` of x0. Other modes are traced out.
    """
    limits, modes = Limits(), kets.powers.variables
    scale = float(max(np.abs(lines).max(), np.abs(along).max()))
    lines, along = (part[:, ::2] - 1j * part[:, 1::2] for part in (lines, along))
    leading = along if along.any() else lines
    axes = [leading[np.argmax(np.linalg.norm(leading, axis=1))]]
    axes[0] = axes[0] / np.linalg.norm(axes[0])
    inner = lines @ axes[0].conj()
    rest = lines - np.outer(inner, axes[0])
    other = rest[np.argmax(np.linalg.norm(rest, axis=1))]
    parts = np.column_stack([inner.real, -inner.imag, np.zeros(len(lines))])
    if np.linalg.norm(other) > _ROUNDING * scale:
        axes.append(other / np.linalg.norm(other))
        parts[:, 2] = (rest @ axes[1].conj()).real
    parts *= np.abs(parts).max(axis=0) > _ROUNDING * scale
    rotation, count = Rotation(np.array(axes).T), len(axes)
    fock, values = kets.turned(rotation, limits)
    traced = powers(fock.shape[count:], fock.degree, limits)
    # An interferometer makes room for every pattern up to the total, but many often stay empty.
    used = np.abs(values[0]).max(axis=0) > EPSILON / 8
    table, places = fock.table[used], traced.index(fock.table[used, count:])
    shape = [*(table[:, :count].max(axis=0) + 1), 1][:2]
    limits.reserve(math.prod(shape) * (places.max() + 1) * values.shape[1], 48, "Fock amplitudes")
    dense = np.zeros((*shape, places.max() + 1, values.shape[1]), complex)
    dense[table[:, 0], table[:, 1 % modes] * (count - 1), places] = values[0][:, used].T
    columns = _fewest(dense.reshape(math.prod(shape), -1))
    return columns.reshape(*shape, -1), parts, (along @ axes[0].conj()).real


def characteristic(kets: Polynomial, lines: Array, along: Array) -> Array:
    """At ``lines[i] + along[j]``, which all lie in one plane, and ``along`` on one line."""
    tensor, lines, steps = _columns(kets, lines, along)
    levels, others, rank = tensor.shape
    columns, x1 = tensor.reshape(levels, -1), np.zeros(others * rank)
    if lines[:, 2].any():
        radius = positions.reach(others)
        band = min(float(np.abs(lines[:, 2]).max()), radius)
        points = positions.grid(-radius, radius, 2 * (radius + band), Limits())
        waves = positions.table(points, others) * math.sqrt(points[1] - points[0])
        columns, x1 = (waves.T @ tensor).reshape(levels, -1), points.repeat(rank)
        # At higher frequencies of x1 the function vanishes, and the grid would give only aliases.
        lines = np.where(np.abs(lines[:, 2:]) > radius, np.inf, lines)
    return _ambiguity(columns, columns, lines, steps, x1, Limits())


def wigner(kets: Polynomial, lines: Array, along: Array, limits: Limits) -> Array:
    """Of one mode at ``lines[i] + along[j]``: the mean of a displaced parity, over 2 pi."""
    lines, along = (np.column_stack([part[:, 1], -part[:, 0]]) for part in (lines, along))
    if not (lines.any() or along.any()):
        signs = (-1.0) ** kets.powers.degrees
        parity = (np.abs(kets.coefficients[0]) ** 2 @ signs).sum()
        return np.full((len(lines), len(along)), parity / (2 * math.pi))
    tensor, lines, steps = _columns(kets, lines, along)
    bras = tensor[:, 0]
    reflected = bras * (-1.0) ** np.arange(len(bras))[:, None]
    values = _ambiguity(bras, reflected, lines, steps, np.zeros(bras.shape[1]), limits)
    return np.asarray(values.real / (2 * math.pi))
