"""Sums of rotations on plain Gaussian terms: rational Kerr angles, and dephasing.

A phase of period P in the photon number is ``sum_j c_j R(2 pi j / P)``, with c its discrete Fourier
transform. ``R(a) rho R(b)^+`` multiplies ``alpha*`` by ``exp(i a)`` and ``alpha`` by ``exp(-i b)``
in the generating function of :mod:`fock_basis`, so each Gaussian stays a Gaussian (derived here).

This is exact at any energy, but the terms multiply with each gate, while kets cost only what the
state holds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.linalg import block_diag

from ..._arrays import Array
from ..basics.accuracy import combined
from ..basics.linalg import EPSILON, complex_log, gram, row_norms, row_space, whiten
from ..basics.powers import simplex_size
from ..model import channels
from ..model.circuit import Circuit
from ..model.routing import Plan
from ..model.source import Source
from ..model.view import View
from ..readouts.fourier import support
from .expansion import all_terms, expanded, simplified
from .mixture import Mixture, concatenated, real_if_exact
from .reduction import reduced, standardised

_ALWAYS_SMALL = 256  # This many terms are cheap in every later step.
_FEW_COPIES = 16  # Entangled terms have no lattice to shrink onto, so they must stay few.
_MOST_PLAIN_TERMS = 200_000  # Of one mode, these are read out as quickly as its kets.
_AMPLITUDES_PER_TERM = 30  # A term with a covariance of its own costs about this many.
_FEW_AMPLITUDES = 300_000  # Kets of this size take a fraction of a second.
_FEW_PRECISE = 2_000  # Below rounding, kets up to this size are preferred, since terms can cancel.
_LONGEST_PERIOD = 512  # A longer sum is never smaller than the kets.
_SAME_ANGLE = 4 * EPSILON  # The rounding of pi p / q as a user writes it.
_SINGULAR = 1e-7  # Terms this much thinner along one axis than along another lose every digit.
_ROUNDING = 64 * EPSILON  # Relative to a covariance, a change this small is none.
_MOST_CANCELLATION = 1e4  # If the terms would cancel this much more than before, kets are used.


def _periodic_sum(kappa: float, modes: int) -> tuple[Array, Array] | None:
    """Angles and coefficients of ``exp(i kappa n^2)``, or of ``exp(i kappa n m)`` on two modes.

    None unless ``kappa`` is a simple rational multiple of pi.
    """
    turns = kappa / (2 * math.pi)
    ratio = Fraction(turns).limit_denominator(_LONGEST_PERIOD)
    if abs(turns - ratio) > _SAME_ANGLE * abs(turns):
        return None
    period, numbers = ratio.denominator, np.arange(ratio.denominator)
    products = numbers**2 if modes == 1 else np.outer(numbers, numbers)
    phases = np.exp(2j * np.pi * (products * (ratio.numerator % period) % period) / period)
    coefficients = np.fft.fftn(phases) / phases.size
    # A Gauss sum is zero or has a modulus of at least 1 / period.
    places = np.argwhere(np.abs(coefficients) > 0.5 / period)
    return 2 * np.pi * places / period, coefficients[tuple(places.T)]


def normal_angles(variance: float, harmonics: float, tolerance: float) -> tuple[Array, Array]:
    """A trapezoid rule for a normal angle, right for ``exp(i d angle)`` up to d = ``harmonics``."""
    reach, width = math.sqrt(2 * (3 - math.log(tolerance))), math.sqrt(variance)
    period = math.ceil(harmonics + reach / width)
    count = math.ceil(reach * width * period / (2 * math.pi))
    if 2 * count < period:
        angles = np.arange(-count, count + 1) * (2 * math.pi / period)
        weights = np.exp(-0.5 * (angles / width) ** 2)
    else:
        angles = 2 * np.pi * np.fft.fftfreq(period)
        # The normal distribution, wrapped around the circle. Past this width it is uniform.
        width = min(width, reach)
        turns = np.arange(math.ceil(reach * width / (2 * math.pi)) + 1)
        images = angles[:, None] + 2 * np.pi * np.concatenate([-turns[1:], turns])
        weights = np.exp(-0.5 * (images / width) ** 2).sum(axis=1)
    return angles, weights / weights.sum()


class Terms:
    """The modes' rows z, and the coordinates y of the other rows that are correlated with them.

    Attributes:
        view: of (z, y). Its covariance is singular, and of no use, unless ``is_possible``
    """

    def __init__(self, circuit: Circuit, rows: Sequence[int]) -> None:
        self._circuit, self._rows = circuit, list(rows)
        self.is_possible = self._split(circuit.seen_by(rows))
        if not self.is_possible:
            self.is_possible = self._split(circuit.seen_by(circuit.cluster(rows)))

    def _split(self, sources: list[int]) -> bool:
        circuit, rows, widths = self._circuit, self._rows, self._circuit.widths()
        whole = circuit.view(range(len(widths)), sources)
        shared = row_space(whole.noise[rows], widths[rows])
        seen = replace(whole, noise=whole.noise @ shared)
        others, private = seen.columns / widths[:, None], whole.noise - seen.noise @ shared.T
        others[rows] = private[rows] = 0
        basis = row_space(others.T, np.ones(others.shape[1]))
        # Noise along y is included in y, since without it a term's covariance may be singular.
        along, self._noise = basis.T @ (private / widths[:, None]), private
        if basis.size:
            apart = row_space(private / widths[:, None] - basis @ along, np.ones(len(widths)))
            along, self._noise = along - along @ apart @ apart.T, private @ apart
        mode_columns = np.eye(len(widths))[:, rows]
        self._sources, self._place = sources, np.hstack([mode_columns, basis * widths[:, None]])
        matrix = np.vstack([mode_columns.T, basis.T / widths])
        parts = tuple(replace(source, transfer=matrix @ source.transfer) for source in seen.sources)
        noise = np.hstack([matrix @ seen.noise, np.pad(along, ((len(rows), 0), (0, 0)))])
        offset = np.pad(circuit.offset[rows, 0], (0, basis.shape[1]))
        self.view = View(offset, parts, noise, circuit.limits)
        strengths = np.linalg.svd(self.view.columns / self.view.widths[:, None], compute_uv=False)
        is_regular = len(strengths) == len(offset) and strengths[-1] > _SINGULAR
        return bool(is_regular) and self.view.has_terms_only

    def harmonics(self) -> float:
        """The largest ``|m - n|`` for which the first mode's ``<m|rho|n>`` matters."""
        mixture = expanded(self.view)
        log_masses, centres, spreads = mixture.envelope
        tolerance = self._circuit.limits.tolerance
        reach = np.sqrt(2 * np.maximum(log_masses + 4 - math.log(tolerance), 0))
        precisions = np.linalg.inv(mixture.covs.real)
        widest, sharpest = (
            np.sqrt(np.linalg.eigvalsh(matrices[:, :2, :2])[:, -1])[mixture.cov_index] * reach
            for matrices in (spreads, precisions)
        )
        fringes = row_norms(mixture.per_term(precisions, mixture.means.imag)[:, :2])
        radii = row_norms(centres[:, :2])
        return float(((radii + widest / 2) * sharpest + (radii + widest) * fringes).max())

    def _terms(self, copies: int) -> tuple[Mixture, View]:
        view = simplified(self.view)
        self._circuit.limits.reserve(view.size * copies, 200 + 160 * view.dim**2)
        return all_terms(view), view

    def average(self, angles: Array, weights: Array) -> None:
        """Rotate the mode by each of ``angles`` with the probability in ``weights``."""
        mixture, view = self._terms(len(angles))
        parts = []
        for angle, weight in zip(angles[weights > 0], weights[weights > 0], strict=True):
            turn = block_diag(channels.rotation(angle), np.eye(mixture.dim - 2))
            parts.append(_snapped(mixture.mapped(turn), mixture).scaled(math.log(weight)))
        self._put_back(concatenated(parts), view, self._circuit.limits.tolerance / 4)

    def superpose(self, angles: Array, coefficients: Array) -> bool:
        """Apply the sum of rotations; False, and nothing done, if terms would diverge or cancel."""
        mixture, view = self._terms(len(angles) ** 2)
        result = _sandwiched(mixture, angles, coefficients)
        if np.linalg.eigvalsh(result.covs.real).min() <= 0:
            return False
        if result.log_mass > mixture.log_mass + math.log(_MOST_CANCELLATION * len(angles)):
            return False
        self._put_back(result, view, 0.0)
        return True

    def _put_back(self, mixture: Mixture, view: View, lost: float) -> None:
        circuit = self._circuit
        if (mixture.covs == mixture.covs[0]).all():
            mixture = Mixture.sharing(mixture.log_weights, mixture.means, mixture.covs[0])
        mixture, factor = standardised(mixture)
        mixture, dropped = reduced(mixture, circuit.limits.tolerance / 4)
        mixture, again = standardised(mixture)
        error = combined(s.error for s in view.sources).plus(lost + dropped, view.rounding)
        circuit.offset[self._rows], circuit.noise = 0, self._noise
        source = Source(mixture.normalised(), self._place @ factor @ again, error)
        circuit.replace_sources(self._sources, source, self._rows[0] // 2)


def _snapped(mixture: Mixture, original: Mixture) -> Mixture:
    """With covariances that differ from the original's by rounding alone made equal to them."""
    scales = np.sqrt(np.abs(np.einsum("cii->ci", original.covs)))
    floors = _ROUNDING * scales[:, :, None] * scales[:, None]
    covs = np.where(np.abs(mixture.covs - original.covs) <= floors, original.covs, mixture.covs)
    covs = np.where(np.abs(covs.imag) <= floors, covs.real, covs)
    return replace(mixture, covs=real_if_exact(covs))


def _sandwiched(mixture: Mixture, angles: Array, coefficients: Array) -> Mixture:
    rows = 2 * angles.shape[1]
    vacuum = np.diag(1.0 * (np.arange(mixture.dim) < rows))
    whiteners, log_roots = whiten(mixture.covs + vacuum)
    precisions = gram(whiteners)
    pulls = mixture.per_term(precisions, mixture.means)
    logs = mixture.log_weights - log_roots[mixture.cov_index]
    logs = logs - 0.5 * (pulls * mixture.means).sum(axis=1)
    parts = []
    for j, k in zip(*np.triu_indices(len(angles)), strict=True):
        turn = np.eye(mixture.dim, dtype=complex)
        for mode, (a, b) in enumerate(zip(angles[j], angles[k], strict=True)):
            mode_rows = slice(2 * mode, 2 * mode + 2)
            turn[mode_rows, mode_rows] = np.exp(0.5j * (a - b)) * channels.rotation((a + b) / 2)
        log_factor = complex_log(np.array(coefficients[j] * coefficients[k].conjugate()))
        if j == k:
            part = mixture.mapped(turn.real)
        else:
            whiteners, log_roots = whiten(turn @ (precisions - vacuum / 2) @ turn.T + vacuum / 2)
            covs, moved = gram(whiteners), pulls @ turn.T
            means = mixture.per_term(covs, moved)
            new_logs = logs - log_roots[mixture.cov_index] + 0.5 * (moved * means).sum(axis=1)
            part = Mixture(new_logs, means, covs - vacuum, mixture.cov_index)
        part = _snapped(part, mixture).scaled(complex(log_factor))
        parts.append(part)
        if j != k:
            mirrored = part.log_weights.conj(), part.means.conj(), part.covs.conj()
            parts.append(Mixture(*mirrored, part.cov_index))
    return concatenated(parts)


def _suits_terms(view: View, rows: int, copies: int, kets: int) -> bool:
    """Whether ``copies`` of each term cost less than ``kets`` kets, for a gate on ``rows`` rows."""
    levels = float(np.abs(support(view.mapped(np.eye(view.dim)[:rows]))).max()) ** 2 / 2
    per_ket = simplex_size(max(rows // 2, min(view.dim // 2, rows)), math.ceil(levels))
    size, amplitudes = view.size * copies, per_ket * kets
    if view.limits.is_below_rounding and amplitudes <= _FEW_PRECISE * kets:
        return False
    if size <= _ALWAYS_SMALL and (view.dim == 2 or copies <= _FEW_COPIES):
        return True
    if view.dim == 2:
        return size <= min(amplitudes * _AMPLITUDES_PER_TERM, _MOST_PLAIN_TERMS)
    return amplitudes > max(_FEW_AMPLITUDES, size * _AMPLITUDES_PER_TERM)


def kerr(circuit: Circuit, modes: Sequence[int], kappa: float) -> Plan[Circuit] | None:
    """``exp(i kappa n^2)`` on one mode, or ``exp(i kappa n m)`` on two, at a rational angle."""
    rows, periodic = circuit.rows(modes), _periodic_sum(kappa, len(modes))
    if periodic is None:
        return None
    angles, coefficients = periodic

    def rotate() -> Circuit:
        circuit.transform(rows[:2], channels.rotation(float(angles[0, 0])))
        return circuit

    if len(angles) == 1:
        return Plan(rotate, at_once=True)
    terms = Terms(circuit, rows)
    if not terms.is_possible:
        return None
    is_cheaper = _suits_terms(terms.view, len(rows), len(angles) ** 2, 1)
    return Plan(
        lambda: circuit if terms.superpose(angles, coefficients) else None, at_once=is_cheaper
    )


def dephasing(circuit: Circuit, modes: Sequence[int], variance: float) -> Plan[Circuit] | None:
    """A rotation by a normally distributed angle, as an average over evenly spaced angles."""
    terms = Terms(circuit, circuit.rows(modes))
    if not terms.is_possible or terms.view.size > 10 * _MOST_PLAIN_TERMS:  # Too many to expand.
        return None
    harmonics = terms.harmonics()
    circuit.limits.reserve(harmonics * min(3 * math.sqrt(variance), 1), 400, "rotations")
    angles, weights = normal_angles(variance, harmonics, circuit.limits.tolerance)

    def run() -> Circuit:
        terms.average(angles, weights)
        return circuit

    return Plan(run, at_once=_suits_terms(terms.view, 2, len(angles), len(angles) // 2))
