"""The probability of post-selected outcomes, and its derivatives with respect to the tape.

Each outcome is subtracted from its rows, so this is the density of the measured rows at zero.
For one term of the product of sources, the rows have the moment generating function

    P(d/dy) exp(k m + k V k / 2 + k E y + y Q y / 2).

Measured rows integrate their k along the imaginary axis, a ladder operator sets it in proportion to
y, and a characteristic function fixes it. That leaves a Gaussian in y, at the saddle point
``k = k0 + K y``. With ``<f>`` the result when f is put in front of it, and W the inverse of V on
the measured rows, the derivatives are ``<k>`` by m, ``<k y>`` by E and ``<k k - W> / 2`` by V.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import compress, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._arrays import Array
from ..core.basics.linalg import EPSILON, whiten
from ._latents import TILT, Latent, Part
from ._methods import Moments
from ._polynomials import Factor
from ._tape import Rows, Tape

_WORK_OF_SET_UP = 150_000  # Multiplications that take as long as one product's small matrices.
_WORK_PER_ROW = 40  # The same for each term and row.


class Event(NamedTuple):
    """Post-selecting ``rows`` on zero; or adding or subtracting photons, as the latent ``ladder``.

    A click is the identity minus the projector on vacuum. ``log_factor`` turns the rows' density
    into a probability.
    """

    rows: Sequence[int]
    log_factor: float = 0.0
    is_click: bool = False
    ladder: int | None = None


class _Terms(NamedTuple):
    """What the backward sweep needs. ``logs`` has an axis for wave vectors and one for terms."""

    logs: Array
    moments: Array
    moduli: Array
    saddles: Array
    response: Array
    precision: Array


class _Product:
    """The terms from one part of each latent, with each click taken as identity or as vacuum."""

    def __init__(
        self,
        tape: Tape,
        events: Sequence[Event],
        latents: Sequence[tuple[Latent, Part]],
        waves: tuple[Sequence[int], Array],
    ) -> None:
        measured = [row for event in events for row in event.rows]
        tilted = [row for latent, _ in latents for row in latent.tilted]
        self._rows = np.array([*measured, *tilted, *waves[0]], np.intp)
        self._measured = len(measured)
        self._columns = np.array([0, *(c for latent, _ in latents for c in latent.columns)])
        self._parts, self._limits = [part for _, part in latents], tape.limits
        self._log_factor = sum(event.log_factor + 1j * math.pi * event.is_click for event in events)
        self._log_factor -= 0.5 * len(measured) * math.log(2 * math.pi)
        self._cov = block_diag([[0]], *(part.cov for part in self._parts))
        self._shifts = block_diag(np.zeros((1, 0), complex), *(part.shifts for part in self._parts))
        self._quadratic = block_diag(np.zeros((0, 0)), *(part.quadratic for part in self._parts))
        self._tilts = block_diag(
            np.zeros((len(measured), 0), complex),
            *(TILT if latent.tilted else part.shifts[:0] for latent, part in latents),
            np.zeros((len(waves[0]), 0)),
        )
        self._waves = np.zeros((len(waves[1]), 1, len(self._rows)), complex)
        self._waves[:, 0, len(measured) + len(tilted) :] = 1j * waves[1]
        self._counts = [len(part.means) for part in self._parts]

    def work(self) -> float:
        """About how many multiplications :meth:`terms` takes."""
        factors = [factor for part in self._parts for factor in part.factors]
        terms = len(self._waves) * math.prod(map(float, self._counts))
        polynomials = Moments(factors, terms, self._limits).least_work
        return _WORK_OF_SET_UP + terms * _WORK_PER_ROW * (len(self._rows) + 2) + polynomials

    @cached_property
    def _expanded(self) -> tuple[Array, Array, Moments]:
        count, size = math.prod(self._counts), len(self._rows) + len(self._columns)
        self._limits.reserve(count * len(self._waves), 64 * (size + len(self._quadratic) ** 2))
        choices = np.unravel_index(np.arange(count), [*self._counts, 1])
        chosen = list(zip(self._parts, choices, strict=False))
        logs = sum(
            (part.log_weights[choice] for part, choice in chosen), np.full(count, self._log_factor)
        )
        means = np.hstack([np.ones((count, 1)), *(part.means[choice] for part, choice in chosen)])
        factors = [
            Factor(powers, values if len(values) == 1 else values[choice])
            for part, choice in chosen
            for powers, values in part.factors
        ]
        return logs, means, Moments(factors, count * len(self._waves), self._limits)

    def terms(self, rows: Rows, allowed: float) -> _Terms:
        """Integrate each term, within ``allowed`` multiplications."""
        logs, means, method = self._expanded
        transfer, measured = rows.transfer[self._rows], self._measured
        sources = transfer[:, self._columns]
        cov = transfer @ rows.noise @ transfer.T + sources @ self._cov @ sources.T
        centres, shifts = means @ sources.T, sources @ self._shifts
        precision = np.zeros_like(cov)
        precision[:measured, :measured], log_root = _inverse(cov[:measured, :measured])
        saddles = self._waves - (centres + self._waves @ cov) @ precision
        response = self._tilts - precision @ (cov @ self._tilts + shifts)
        pulled = centres + saddles @ cov
        logs = logs - log_root + 0.5 * (saddles * (centres + pulled)).sum(axis=2)
        linear = pulled @ response + saddles @ shifts
        half = response.T @ (0.5 * cov @ response + shifts)
        moments, moduli = method(
            self._quadratic + half + half.T, linear.reshape(logs.size, -1), allowed
        )
        saddles = saddles.reshape(logs.size, -1)
        return _Terms(logs, moments, moduli.reshape(logs.shape), saddles, response, precision)

    def chain(
        self, rows: Rows, terms: _Terms, weights: Array, by_transfer: Array, by_noise: Array
    ) -> None:
        """Add the derivatives of the real part of the terms' sum with these weights."""
        _, moments, _, saddles, response, precision = terms
        flat, means = weights.ravel(), self._expanded[1]
        first = moments[:, 0] * flat[:, None]
        second = (flat @ moments.reshape(len(flat), -1)).reshape(moments.shape[1:])
        by_centres = saddles * first[:, :1] + first[:, 1:] @ response.T
        by_shifts = saddles.T @ first[:, 1:] + response @ second[1:, 1:]
        twice_by_cov = by_centres.T @ saddles + by_shifts @ response.T - precision * second[0, 0]
        by_centres = by_centres.reshape(*weights.shape, -1).sum(axis=0)
        transfer = rows.transfer[self._rows]
        moved = twice_by_cov @ transfer
        slopes = moved.real @ rows.noise
        by_sources = moved[:, self._columns] @ self._cov + by_centres.T @ means
        slopes[:, self._columns] += (by_sources + by_shifts @ self._shifts.T).real
        by_transfer[self._rows] += slopes
        by_noise += 0.5 * transfer.T @ moved.real


def _inverse(cov: Array) -> tuple[Array, complex]:
    """The inverse, and the log of the root of the determinant on its continuous branch."""
    if cov.dtype.kind == "c" and len(cov):
        (whitener,), (log_root,) = whiten(cov[None])
        return whitener.T @ whitener, log_root
    return np.linalg.inv(cov), 0.5 * np.linalg.slogdet(cov)[1]


class Integral:
    """``Tr(rho exp(i k . rows))`` after ``events``, unnormalised, for ``waves = (rows, ks)``."""

    def __init__(
        self, tape: Tape, events: Sequence[Event], waves: tuple[Sequence[int], Array] | None = None
    ) -> None:
        self._tape, self._events = tape, events
        self._waves = waves or ((), np.zeros((1, 0)))

    def _latents(self, events: Sequence[Event]) -> list[Latent]:
        tape, ladders = self._tape, {event.ladder for event in events if event.ladder is not None}
        rows = [row for event in events for row in event.rows] + list(self._waves[0])
        rows += [row for index in ladders for row in tape.latents[index].tilted]
        return [tape.latents[index] for index in sorted(tape.seen_by(rows) | ladders)]

    def work(self) -> float:
        """About how many multiplications it takes, if its stages have low rank."""
        latents = self._latents(self._events)
        largest = [(each, max(each.parts, key=lambda part: len(part.means))) for each in latents]
        choices = [len(each.parts) for each in latents] + [1.0 + e.is_click for e in self._events]
        return math.prod(choices) * _Product(self._tape, self._events, largest, self._waves).work()

    @cached_property
    def products(self) -> list[_Product]:
        """Its terms, in groups that share their matrices."""
        found = []
        for is_kept in product(*([True, False][: 1 + event.is_click] for event in self._events)):
            events = list(compress(self._events, is_kept))
            latents = self._latents(events)
            for parts in product(*(latent.parts for latent in latents)):
                chosen = list(zip(latents, parts, strict=True))
                found.append(_Product(self._tape, events, chosen, self._waves))
        return found


class Reading:
    """An integral evaluated at one point in parameter space, within ``allowed`` multiplications.

    Attributes:
        values: one for each wave vector k, to be multiplied by ``exp(log_scale)``
        noise: the rounding error of their final sums
        slopes: filled in by the objective, which changes by ``Re(slopes . d values)``
    """

    def __init__(self, integral: Integral, rows: Rows, allowed: float) -> None:
        self._products, self._rows = integral.products, rows
        self._terms = [each.terms(rows, allowed / len(self._products)) for each in self._products]
        self.log_scale = max(float(terms.logs.real.max()) for terms in self._terms)
        self._weights = [np.exp(terms.logs - self.log_scale) for terms in self._terms]
        self.values: Array = np.zeros(len(self._weights[0]), complex)
        self.slopes: Array = self.values.copy()
        self.noise = 0.0
        for terms, weights in zip(self._terms, self._weights, strict=True):
            self.values += (weights * terms.moments[:, 0, 0].reshape(weights.shape)).sum(axis=1)
            self.noise += EPSILON * float(np.vdot(np.abs(weights), terms.moduli))

    def chain(self, by_transfer: Array, by_noise: Array) -> None:
        """Add the objective's derivatives with respect to the rows."""
        for each, terms, weights in zip(self._products, self._terms, self._weights, strict=True):
            each.chain(self._rows, terms, weights * self.slopes[:, None], by_transfer, by_noise)
