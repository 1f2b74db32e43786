"""A linear combination of Gaussians, as in the paper's "States in the Wigner Representation"."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..basics.coincidence import coincident
from ..basics.limits import Limits
from ..basics.linalg import (
    CHUNK,
    EPSILON,
    LARGEST_LOG,
    SAFE_EXPONENT,
    complex_log,
    even_waves,
    gram,
    identity,
    log_rounding,
    log_sum,
    row_norms,
    whiten,
)
from ..basics.work import spend
from ..model.density import DEPTH, Density, Spectrum
from ..model.moment_function import MomentFunction
from ..model.source import Source

_REAL_WITHIN = 1e-14  # The rounding of a phase that is a multiple of pi.
_CELL = 1e-10  # Terms closer than this differ by rounding alone.
_WORTH_BINNING = 1_000  # Terms past which a bound on the tails is quicker from a histogram.
_WORTH_FOLDING = 16  # With fewer terms, :meth:`folded` saves less than it costs.
_WORTH_A_PRODUCT = 1_000  # Fewer exponentials are formed sooner than its two factors.
_WORK_OF_EXP = 100  # An exponential costs this many multiplications inside a matrix product.


class Envelope(NamedTuple):
    """Each term's modulus, which is a real Gaussian: its mass, centre and (shared) covariance."""

    log_masses: Array
    centres: Array
    spreads: Array


@dataclass(frozen=True, eq=False)
class Mixture(Density):
    """``sum_k exp(log_weights[k]) G(means[k], covs[cov_index[k]])``. Never modified.

    Shapes are ``(K,)``, ``(K, d)``, ``(C, d, d)`` and ``(K,)``. Log-weights are complex; means and
    covariances are complex only when they must be. Terms come in conjugate pairs, so the sum is
    real.
    """

    log_weights: Array
    means: Array
    covs: Array
    cov_index: Array

    @classmethod
    def sharing(cls, log_weights: Array, means: Array, cov: Array | None = None) -> Mixture:
        """Terms with one covariance, by default the identity."""
        cov = identity(means.shape[1]).copy() if cov is None else cov
        index = np.zeros(len(means), np.intp)
        return cls(np.asarray(log_weights, complex), real_if_exact(means), cov[None], index)

    @classmethod
    def gaussian(cls, mean: Array, cov: Array | None = None) -> Mixture:
        return cls.sharing(np.zeros(1), mean[None], cov)

    @classmethod
    def from_terms(cls, log_weights: Array, means: Array, covs: Array) -> Mixture:
        """Terms with a covariance each; equal covariances are stored once."""
        distinct, index = np.unique(covs.reshape(len(covs), -1), axis=0, return_inverse=True)
        distinct = real_if_exact(distinct.reshape(-1, *covs.shape[1:]))
        return cls(np.asarray(log_weights, complex), real_if_exact(means), distinct, index.ravel())

    @staticmethod
    def of(source: Source) -> Mixture:
        """The density of a source that is known to be a plain sum of Gaussians."""
        assert isinstance(source.density, Mixture)
        return source.density

    def saved(self, limits: Limits) -> tuple[dict[str, Any], dict[str, Array], float]:
        names = "log_weights", "means", "covs", "cov_index"
        return {"kind": "terms"}, {name: getattr(self, name) for name in names}, 0.0

    def __len__(self) -> int:
        return len(self.log_weights)

    @property
    def dim(self) -> int:
        return int(self.means.shape[1])

    @property
    def size(self) -> int:
        return len(self)

    @property
    def work(self) -> float:
        """White terms take part in a matrix product; others need an exponential each."""
        return len(self) * (1 if self.is_white else _WORK_OF_EXP)

    @property
    def has_real_covariances(self) -> bool:
        return self.covs.dtype.kind == "f"

    @property
    def is_real(self) -> bool:
        """Whether every term is a real function."""
        return self.means.dtype.kind == self.covs.dtype.kind == "f"

    @cached_property
    def is_white(self) -> bool:
        """Whether all terms share the identity as their covariance."""
        return len(self.covs) == 1 and self.covs[0].tolist() == identity(self.dim).tolist()

    @property
    def is_real_and_white(self) -> bool:
        return self.is_white and self.is_real and self.dim <= 2

    @property
    def covariance_count(self) -> int:
        return len(self.covs)

    def weights(self) -> Array:
        """The weights: real for real terms, and wherever the phase is a multiple of pi."""
        if self.is_real:
            signed: Array = np.exp(self.log_weights.real) * np.cos(self.log_weights.imag)
            return signed
        weights: Array = np.exp(self.log_weights)
        weights.imag[np.abs(weights.imag) <= _REAL_WITHIN * np.abs(weights.real)] = 0
        return weights

    @cached_property
    def real_weights(self) -> Array:
        """The weights of real terms, formed once. Not to be written to."""
        return self.weights()

    def per_term(self, matrices: Array, vectors: Array) -> Array:
        """``matrices[cov_index[k]] @ vectors[k]`` for every term."""
        if len(matrices) == 1:
            return np.asarray(vectors @ matrices[0].T)
        # einsum is three times slower if it has to cast.
        kind = np.result_type(matrices, vectors)
        matrices, vectors = np.asarray(matrices, kind), np.asarray(vectors, kind)
        return np.asarray(np.einsum("kij,kj->ki", matrices[self.cov_index], vectors))

    @cached_property
    def whitening(self) -> tuple[Array, Array]:
        return (self.covs, np.zeros(1)) if self.is_white else whiten(self.covs)

    @cached_property
    def envelope(self) -> Envelope:
        """``|term|`` is a real Gaussian; an imaginary mean b raises it by ``exp(b V^-1 b / 2)``."""
        log_masses, centres = self.log_weights.real, self.means.real
        if self.is_real:
            return Envelope(log_masses, centres, self.covs)
        if self.is_white:
            log_masses = log_masses + 0.5 * (self.means.imag**2).sum(axis=1)
            return Envelope(log_masses, centres, self.covs.real)
        whiteners, log_roots = self.whitening
        precisions, spreads, imaginary = gram(whiteners), self.covs, self.means.imag
        fringes = self.per_term(precisions, imaginary)
        log_masses = log_masses + 0.5 * np.einsum("ki,ki->k", imaginary, fringes.real)
        if self.covs.dtype.kind == "c":
            roots, inverse_log_roots = whiten(precisions.real)
            spreads = gram(roots)
            drift = self.per_term(spreads, fringes.imag)
            log_masses += 0.5 * np.einsum("ki,ki->k", drift, fringes.imag)
            log_masses -= (inverse_log_roots + log_roots.real)[self.cov_index]
            centres = centres - drift
        return Envelope(log_masses, centres, spreads)

    @cached_property
    def log_mass(self) -> float:
        """The logarithm of the sum of the terms' absolute masses."""
        return float(log_sum(self.envelope.log_masses))

    @cached_property
    def rounding(self) -> float:
        """The absolute error that rounding in the log-weights gives the sum."""
        masses = np.exp(np.minimum(self.envelope.log_masses, LARGEST_LOG))
        return float(masses @ log_rounding(self.log_weights))

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        weights = self.weights()
        mean = (weights @ self.means).real
        centred = self.means - mean
        shares = np.zeros(len(self.covs), weights.dtype)
        np.add.at(shares, self.cov_index, weights)
        within = np.einsum("c,cij->ij", shares, self.covs)
        return mean, (within + (centred.T * weights) @ centred).real

    def variance_of(self, matrix: Array, vector: Array) -> float:
        """By the law of total variance: that within the terms plus that between them."""
        mean, cov = self.moments
        centred = self.means - mean
        products = matrix @ self.covs
        values = np.einsum("cii->c", products)[self.cov_index] - np.trace(matrix @ cov)
        values = values + ((centred @ matrix + vector) * centred).sum(axis=1)
        slopes = 2 * centred @ matrix + vector
        within = 2 * np.einsum("cij,cji->c", products, products)[self.cov_index]
        within = within + (self.per_term(self.covs, slopes) * slopes).sum(axis=1)
        return float((self.weights() @ (within + values**2)).real)

    @property
    def moment_shape(self) -> list[int]:
        return []

    def moment_function(self) -> MomentFunction:
        covs = self.covs if len(self.covs) == 1 else self.covs[self.cov_index]
        return MomentFunction.of_terms(self.log_weights, self.means, covs)

    def characteristic(self, frequencies: Array) -> Array:
        """``sum_j w_j exp(i k . m_j - k V_j k / 2)`` at each frequency k."""
        spend(len(frequencies) * len(self) * _WORK_OF_EXP / 2)
        values = np.empty(len(frequencies), complex)
        step = max(1, CHUNK // len(self))
        for start in range(0, len(frequencies), step):
            block = frequencies[start : start + step]
            decay = ((block @ self.covs) * block).sum(axis=-1).T
            if len(self.covs) > 1:
                decay = decay[:, self.cov_index]
            logs = self.log_weights + 1j * (block @ self.means.T) - 0.5 * decay
            values[start : start + step] = np.exp(logs).sum(axis=1)
        return values

    def characteristic_on_grid(self, first: Array, second: Array) -> Array:
        """For white terms, ``exp(i k . m)`` factorises, so the sum is one matrix product."""
        is_product = self.is_white and len(self) * len(first) * len(second) > _WORTH_A_PRODUCT
        if is_product and not self.is_real:
            reach = float(row_norms(first).max() + row_norms(second).max())
            is_product = reach * float(row_norms(self.means.imag).max()) <= SAFE_EXPONENT
        if not is_product:
            sums = (first[:, None] + second).reshape(len(first) * len(second), -1)
            return self.characteristic(sums).reshape(len(first), len(second))
        values = np.zeros((len(first), len(second)), complex)
        step = max(256, CHUNK // 10 // (len(first) + len(second)))
        for start in range(0, len(self), step):
            means, logs = self.means[start : start + step], self.log_weights[start : start + step]
            values += even_waves(first, means, logs) @ even_waves(second, means, 0.0).T
        squares = row_norms(first)[:, None] ** 2 + 2 * first @ second.T + row_norms(second) ** 2
        values *= np.exp(-0.5 * squares)
        return values

    def log_tilted_mass(self, direction: Array, slopes: Array, width: float) -> Array:
        """From each term's modulus, which is a real Gaussian."""
        log_masses, centres, spreads = self.envelope
        places, variances = centres @ direction, direction @ spreads @ direction
        if len(self) > _WORTH_BINNING and np.ptp(places) < width * len(self):
            # Binning moves a term by up to half a bin, which ``widening`` allows for.
            low = places.min()
            masses = np.bincount(np.rint((places - low) / width).astype(int), np.exp(log_masses))
            full = np.flatnonzero(masses)
            log_masses, places = np.log(masses[full]), low + width * full
            widening = 0.5 * slopes**2 * variances.max() + 0.5 * width * np.abs(slopes)
            return np.asarray(widening + log_sum(log_masses + slopes[:, None] * places, axis=1))
        tilt = slopes[:, None]
        logs = log_masses + tilt * places + 0.5 * tilt**2 * variances[self.cov_index]
        return log_sum(logs, axis=1)

    @cached_property
    def spectrum(self) -> Spectrum:
        """An imaginary mean b is a fringe: the term's spectrum peaks at ``|k| = |V^-1 b|``."""
        if self.is_white:
            squares = (self.means.imag**2).sum(axis=1)
            reach = math.sqrt(squares.max(where=self.envelope.log_masses > -DEPTH, initial=0))
            return Spectrum(1.0, reach, self.log_mass)
        narrowest = float(np.linalg.eigvalsh(self.covs.real).min())
        heights, reach = self.log_weights.real, 0.0
        if self.means.dtype.kind == "c":
            peaks = self.per_term(np.linalg.inv(self.covs.real), self.means.imag)
            heights = heights + 0.5 * np.einsum("ki,ki->k", peaks, self.means.imag)
            reach = math.sqrt(narrowest) * float(row_norms(peaks[heights > -DEPTH]).max(initial=0))
        return Spectrum(narrowest, reach, float(log_sum(heights)))

    def least_variance(self, direction: Array) -> float:
        return float((direction @ self.covs.real @ direction).min())

    def projected(self, basis: Array, limits: Limits) -> tuple[Mixture, Array]:
        """The same terms, in the coordinates ``basis.T @ x``."""
        if self.is_white:
            return Mixture.sharing(self.log_weights, self.means @ basis), np.eye(basis.shape[1])
        return self.mapped(basis.T), np.eye(basis.shape[1])

    def merged(self) -> tuple[Mixture, float]:
        mixture, error = self._with_distinct_covs()
        if len(mixture.covs) == len(mixture):
            return mixture, error
        cov_labels = mixture.cov_index if len(mixture.covs) > 1 else None
        first, labels = coincident(mixture.means, _CELL, cov_labels)
        if len(first) == len(mixture):
            return mixture, error
        logs = mixture.log_weights
        tops = np.full(len(first), -1e300)
        np.maximum.at(tops, labels, np.ascontiguousarray(logs.real))
        sizes = np.exp(logs.real - tops[labels])
        sums = np.bincount(labels, sizes * np.cos(logs.imag))
        if not mixture.is_real:
            sums = sums + 1j * np.bincount(labels, sizes * np.sin(logs.imag))
        if not sums.any():
            return mixture, error

        masses = np.exp(mixture.envelope.log_masses)
        moved = row_norms(np.abs(mixture.means - mixture.means.take(first[labels], axis=0)))
        if not mixture.is_real:
            moved *= 1 + row_norms(mixture.means.imag)
        # Where merged terms cancel, their rounding errors remain and must be counted.
        cancelled = np.abs(1 - np.abs(sums) / np.maximum(np.bincount(labels, sizes), 1e-300))
        if not mixture._is_harmless(float(masses @ moved)):
            return mixture, error
        error += float(masses @ moved + 4 * EPSILON * np.bincount(labels, masses) @ cancelled)
        present = sums != 0
        kept = mixture.subset(first[present])
        logs = complex_log(sums[present]) + tops[present]
        return Mixture(logs, kept.means, kept.covs, kept.cov_index), error

    def _with_distinct_covs(self) -> tuple[Mixture, float]:
        covs = self.covs
        if len(covs) == 1:
            return self, 0.0
        first, labels = coincident(covs.reshape(len(covs), -1), _CELL)
        if len(first) == len(covs):
            return self, 0.0
        moved = np.abs(covs - covs[first][labels]).max(axis=(1, 2), initial=0)
        error = float(np.exp(self.envelope.log_masses) @ moved[self.cov_index])
        if not self._is_harmless(error):
            return self, 0.0
        distinct = real_if_exact(covs[first])
        return Mixture(self.log_weights, self.means, distinct, labels[self.cov_index]), error

    def _is_harmless(self, error: float) -> bool:
        """Whether a merge is safe. It is not for huge terms that cancel, as after a rare click."""
        return error < 10 * _CELL or error < 10 * self.rounding

    def terms(self, limits: Limits) -> tuple[Mixture, float]:
        return self, 0.0

    def disturbed(self, rng: np.random.Generator) -> Mixture:
        """With each weight moved by its rounding."""
        if len(self) == 1:
            return self
        moves = rng.uniform(-2, 2, len(self)) * log_rounding(self.log_weights)
        return replace(self, log_weights=self.log_weights + moves)

    def scaled(self, log_factor: complex | Array) -> Mixture:
        return Mixture(self.log_weights + log_factor, self.means, self.covs, self.cov_index)

    def normalised(self) -> Mixture:
        """With weights that sum to one."""
        top = self.log_weights.real.max()
        total = np.exp(self.log_weights.real - top) @ np.cos(self.log_weights.imag)
        return self.scaled(-top - np.log(abs(total)))

    def mapped(self, matrix: Array) -> Mixture:
        """The distribution of ``matrix @ x``."""
        covs = matrix @ self.covs @ matrix.T
        return Mixture(self.log_weights, self.means @ matrix.T, covs, self.cov_index)

    def subset(self, keep: Array | slice) -> Mixture:
        """The chosen terms, without the covariances that only the others used."""
        covs, index = self.covs, self.cov_index[keep]
        if len(covs) > 1:
            used, index = np.unique(index, return_inverse=True)
            covs = covs[used]
        return Mixture(self.log_weights[keep], self.means[keep], covs, index)

    def convolved(self, other: Mixture) -> Mixture:
        """The distribution of the sum of two independent variables, in Kronecker order."""
        count, dim = len(self) * len(other), self.dim
        return Mixture(
            (self.log_weights[:, None] + other.log_weights).ravel(),
            (self.means[:, None] + other.means).reshape(count, dim),
            (self.covs[:, None] + other.covs).reshape(len(self.covs) * len(other.covs), dim, dim),
            (self.cov_index[:, None] * len(other.covs) + other.cov_index).ravel(),
        )

    def folded(self) -> Mixture:
        """About half the terms, with the same real part: one of each conjugate pair, doubled."""
        if self.is_real or len(self) < _WORTH_FOLDING:
            return self
        axis = np.sin(1.0 + np.arange(self.dim) ** 2)
        side = self.means.imag @ axis + (axis @ self.covs.imag @ axis)[self.cov_index]
        # A ramp, not a step, so that the shares of a pair add up to two despite rounding.
        share = 1 + np.clip(side / (0.02 * np.abs(side).mean() + 1e-3), -1, 1)
        return self.scaled(complex_log(share)).subset(share > 0)


def real_if_exact(values: Array) -> Array:
    """``values`` with a real type if every imaginary part is zero."""
    if values.dtype.kind == "c" and not values.imag.any():
        return np.ascontiguousarray(values.real)
    return values


def concatenated(mixtures: list[Mixture]) -> Mixture:
    """The sum of several mixtures."""
    starts = np.cumsum([0] + [len(mixture.covs) for mixture in mixtures])
    return Mixture(
        np.concatenate([mixture.log_weights for mixture in mixtures]),
        np.concatenate([mixture.means for mixture in mixtures]),
        np.concatenate([mixture.covs for mixture in mixtures]),
        np.concatenate([m.cov_index + start for m, start in zip(mixtures, starts, strict=False)]),
    )
