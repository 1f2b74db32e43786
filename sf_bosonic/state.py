"""Strawberry Fields' state API, and a few read-outs that it lacks."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from strawberryfields.backends.states import BaseBosonicState, BaseState

from ._arrays import Array
from ._program import conventions
from .core.basics import checks
from .core.basics.errors import PrecisionWarning, warn, warn_if_imprecise
from .core.basics.linalg import square_root
from .core.circuit import channels, storage
from .core.circuit.view import CANCELLATION, View
from .core.measuring.snapshot import Snapshot
from .core.readouts import fourier, moments, photons, readouts
from .core.readouts.densities import on_plane
from .core.sources.mixture import Mixture

_Modes = int | Sequence[int]
_DEFAULT_CUTOFF = 10
_A_TRACE = 1e-4  # A default cutoff may leave out this much of a state without a word.
_MATCHED_TERMS = 1_000_000


class BosonicState(BaseBosonicState):
    """The state that a run returns. It never changes, and is expanded only on demand.

    Modes are numbered by their position in the state. Quantities follow the ``sf.hbar`` of the run.

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Catstate(1.5) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> state.num_weights, round(state.fock_prob([2]), 5)
    (4, 0.52772)
    """

    def __init__(self, _snapshot: Snapshot, _hbar: float, _cutoff: int | None = None) -> None:
        names = [f"q[{mode}]" for mode in _snapshot.circuit.modes]
        BaseState.__init__(self, len(names), names)
        self._snapshot, self._hbar, self._basis = _snapshot, _hbar, "bosonic"
        self._cutoff = _cutoff
        self._unit = math.sqrt(_hbar / 2)

    def __repr__(self) -> str:
        circuit = self._snapshot.circuit
        is_known = not (circuit.observations or any(held.density.degree for held in circuit.held))
        terms = f", num_weights={self._num_weights_text()}" if is_known else ""
        return f"<BosonicState: num_modes={self.num_modes}{terms}, hbar={self._hbar}>"

    __str__ = __repr__

    def _num_weights_text(self) -> str:
        count = self.num_weights
        return str(count) if count < 10**15 else f"10^{math.log10(count):.0f}"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BaseBosonicState):
            return False
        if (self.num_modes, self.num_weights) != (other.num_modes, other.num_weights):
            return False
        return all(
            np.allclose(getattr(self, name)(), getattr(other, name)(), 0, self.EQ_TOLERANCE)
            for name in ("weights", "means", "covs")
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_arrays, (storage.to_arrays(self._snapshot.circuit, self._hbar, self._cutoff),)

    def _positions(self, modes: _Modes | None, ascending: bool = False) -> list[int]:
        if modes is None:
            return list(range(self.num_modes))
        positions = [checks.integer("a mode", mode) for mode in np.atleast_1d(modes).tolist()]
        if len(positions) > self.num_modes:
            raise ValueError(
                "The number of specified modes cannot be larger than the number of subsystems, "
                f"{self.num_modes}, but they are {positions}"
            )
        if ascending and positions != sorted(set(positions)):
            raise ValueError(
                f"The specified modes cannot be duplicated or out of order, but are {positions}"
            )
        if len(set(positions)) < len(positions):
            raise ValueError(f"There can be no duplicates in the modes specified: {positions}")
        if max(positions, default=-1) >= self.num_modes:
            raise ValueError(
                f"mode {max(positions)} does not exist: this state's {self.num_modes} modes are "
                "numbered from 0, without gaps for deleted ones"
            )
        return positions

    def _position(self, mode: int) -> int:
        if np.size(mode) != 1:
            raise ValueError(f"Please select one mode indexed by an integer, not {mode!r}")
        return self._positions(mode)[0]

    def _view(self, modes: _Modes | None = None, ascending: bool = False) -> View:
        return self._snapshot.view(self._positions(modes, ascending))

    def _as_input(self) -> View:
        """The whole state, carrying its error into another circuit."""
        view = self._view()
        past = self._snapshot.summary.past_error
        return replace(
            view,
            sources=tuple(replace(s, error=s.error.plus(0, past)) for s in view.sources[:1])
            + view.sources[1:],
        )

    def _axis(self, name: str, values: ArrayLike) -> Array:
        return checks.real_array(name, values).ravel() / self._unit

    @property
    def error_estimate(self) -> float:
        """Truncation and rounding so far, as an absolute error in any probability."""
        return self._snapshot.error_estimate()

    @property
    def log_probability(self) -> float:
        """The log probability (density, for continuous outcomes) of all outcomes so far."""
        return float(self._snapshot.summary.log_probability[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state, unexpanded, to exactly ``path``. :func:`sf_bosonic.load` reads it."""
        storage.write(path, storage.to_arrays(self._snapshot.circuit, self._hbar, self._cutoff))

    @property
    def num_weights(self) -> int:
        """The number of terms in the expanded state."""
        return self._snapshot.view(self._positions(None), all_sources=True).as_terms().size

    @cached_property
    def _terms(self) -> Mixture:
        terms = self._snapshot.view(self._positions(None), all_sources=True).all_terms()
        if any(held.density.degree for held in self._snapshot.circuit.held):
            warn_if_imprecise(terms.rounding, CANCELLATION)
        return terms

    def _plain_weights(self, terms: Mixture) -> Array:
        lost = (terms.log_weights.real < -700) & (terms.envelope.log_masses > -30)
        if lost.any():
            warn(
                "some weights are too small for floating point although their terms matter, as in "
                "the fringes of a large cat. Use log_weights()",
                PrecisionWarning,
            )
        return terms.weights()

    def _plain_covs(self, terms: Mixture) -> Array:
        self._snapshot.circuit.limits.reserve(len(terms), 2 * terms.covs[0].nbytes)
        covs: Array = terms.covs[terms.cov_index]
        return covs

    def weights(self) -> Array:
        """The terms' weights, with shape ``(K,)``."""
        return self._plain_weights(self._terms)

    def log_weights(self) -> Array:
        """The complex logarithms of the weights, which never underflow."""
        return self._terms.log_weights.copy()

    def means(self) -> Array:
        """The terms' means, with shape ``(K, 2n)``, ordered (q0, p0, q1, p1, ...)."""
        return self._terms.means * self._unit

    def covs(self) -> Array:
        """The terms' covariance matrices, with shape ``(K, 2n, 2n)``."""
        return self._plain_covs(self._terms) * self._unit**2

    @property
    def data(self) -> tuple[Array, Array, Array]:
        """Means, covariances and weights, with hbar = 2."""
        return self._terms.means.copy(), self._plain_covs(self._terms), self.weights()

    def reduced_bosonic(self, modes: _Modes) -> tuple[Array, Array, Array]:
        """Weights, means and covariances of ``modes``.

        They match :meth:`weights` term for term, unless that has over a million terms; then
        sources that these modes do not see are left out.
        """
        positions = self._positions(modes, ascending=True)
        view = self._snapshot.view(positions, all_sources=True)
        if view.size > _MATCHED_TERMS:
            terms = self._view(positions).all_terms()
        elif view.has_terms_only:
            terms = view.all_terms()
        else:
            rows = [2 * position + axis for position in positions for axis in (0, 1)]
            terms = self._terms.mapped(np.eye(2 * self.num_modes)[rows])
        covs = self._plain_covs(terms) * self._unit**2
        return self._plain_weights(terms), terms.means * self._unit, covs

    def wigner(self, mode: int, xvec: ArrayLike, pvec: ArrayLike) -> Array:
        """The Wigner function of one mode, with shape ``(len(pvec), len(xvec))``."""
        return self._on_grid(self._view(self._position(mode)), xvec, pvec)

    def husimi(self, mode: int, xvec: ArrayLike, pvec: ArrayLike) -> Array:
        """The Husimi function, shaped like :meth:`wigner`; it integrates to 1 over x and p."""
        return np.maximum(self._on_grid(self._view(self._position(mode)).blurred(), xvec, pvec), 0)

    def _on_grid(self, view: View, xvec: ArrayLike, pvec: ArrayLike) -> Array:
        swapped = view.mapped(np.eye(2)[::-1])
        values = on_plane(swapped, self._axis("pvec", pvec), self._axis("xvec", xvec))
        if self._unit != 1:
            values /= self._unit**2
        return values

    def marginal(self, mode: int, xvec: ArrayLike, phi: float = 0) -> Array:
        """The density of ``x cos(phi) + p sin(phi)``, with the shape of ``xvec``."""
        points, angle = self._axis("xvec", xvec), checks.real("phi", phi)
        values = self._snapshot.marginal(self._position(mode), angle, points)
        return (np.maximum(values, 0) / self._unit).reshape(np.shape(xvec))

    def x_quad_values(self, mode: int, xvec: ArrayLike, pvec: ArrayLike) -> Array:
        """The exact position density at ``xvec``."""
        return self.marginal(mode, xvec)

    def p_quad_values(self, mode: int, xvec: ArrayLike, pvec: ArrayLike) -> Array:
        """The exact momentum density at ``pvec``."""
        return self.marginal(mode, pvec, math.pi / 2)

    def characteristic(self, modes: _Modes, k: ArrayLike) -> Array:
        """The mean of ``exp(i k . (q0, p0, q1, p1, ...))`` over the quadratures of ``modes``.

        ``k`` has shape ``(..., 2 * len(modes))`` and the result has shape ``(...)``.
        """
        view, frequencies = self._view(modes), checks.real_array("k", k)
        if frequencies.shape[-1:] != (view.dim,):
            raise ValueError(f"k must have shape (..., {view.dim}), not {frequencies.shape}")
        rows = frequencies.reshape(math.prod(frequencies.shape[:-1]), view.dim) * self._unit
        return fourier.characteristic(view, rows).reshape(frequencies.shape[:-1])

    def wigner_negativity(self, mode: int) -> float:
        """The volume of the negative part of one mode's Wigner function, to about 1e-5."""
        return readouts.negativity(self._view(self._position(mode)))

    def trace(self) -> float:
        """``tr(rho)``. No cutoff is involved and every state is normalised, so this is 1."""
        return 1.0

    def _moments(self, view: View) -> tuple[Array, Array]:
        mean, cov = moments.mean_and_cov(view)
        order = np.arange(view.dim).reshape(-1, 2).T.ravel()
        return mean[order] * self._unit, cov[np.ix_(order, order)] * self._unit**2

    def cov(self) -> Array:
        """The covariance matrix of the whole state, ordered (x0, x1, ..., p0, p1, ...)."""
        return self._moments(self._view())[1]

    def reduced_gaussian(self, modes: _Modes) -> tuple[Array, Array]:
        """The means and covariance of ``modes``, ordered as :meth:`cov`, if they are Gaussian."""
        view = self._view(modes, ascending=True)
        if not readouts.is_gaussian(view):
            raise ValueError(
                f"the modes {self._positions(modes)} are not in a Gaussian state. Use "
                "reduced_bosonic for their terms, or cov and displacement for their moments"
            )
        return self._moments(view)

    def displacement(self, modes: _Modes | None = None) -> Array:
        """The mean of each mode's annihilation operator."""
        mean = moments.mean_and_cov(self._view(modes))[0]
        alphas: Array = (mean[::2] + 1j * mean[1::2]) / 2
        return alphas

    def quad_expectation(self, mode: int, phi: float = 0, **kwargs: Any) -> tuple[float, float]:
        """Mean and variance of ``x cos(phi) + p sin(phi)``."""
        direction = channels.rotation(checks.real("phi", phi)).T[:1] * self._unit
        mean, cov = moments.mean_and_cov(self._view(self._position(mode)).mapped(direction))
        return float(mean[0]), float(cov[0, 0])

    def poly_quad_expectation(
        self,
        A: ArrayLike | None,
        d: ArrayLike | None = None,
        k: float = 0,
        phi: float = 0,
        **kwargs: Any,
    ) -> tuple[float, float]:
        """Mean and variance of ``r A r + r d + k``, with ``r = (x0, x1, ..., p0, p1, ...)``.

        Every mode's quadratures are first turned by ``phi``, as in :meth:`quad_expectation`.
        """
        size = 2 * self.num_modes
        given = np.zeros((size, size)) if A is None else A
        matrix = checks.symmetric("A", conventions.matrix("A", given, self.num_modes), size)
        vector = conventions.vector("d", d, self.num_modes) * self._unit
        turn = np.kron(np.eye(self.num_modes), channels.rotation(-checks.real("phi", phi)))
        mean, variance = moments.quadratic(
            self._view().mapped(turn), matrix * self._unit**2, vector
        )
        return mean + checks.real("k", k), variance

    def mean_photon(self, mode: int, **kwargs: Any) -> tuple[float, float]:
        """Mean and variance of one mode's photon number."""
        return moments.photon_number(self._view(self._position(mode)))

    def number_expectation(self, modes: _Modes) -> tuple[float, float]:
        """Mean and variance of the product of the photon numbers of ``modes``."""
        view = self._view(modes)
        if view.dim <= 2:
            return moments.photon_number(view) if view.dim else (1.0, 0.0)
        return photons.number_product(view)

    def parity_expectation(self, modes: _Modes) -> float:
        """The mean of the product of the parities of ``modes``."""
        return readouts.parity(self._view(modes))

    def purity(self) -> float:
        """``tr(rho^2)``."""
        return self.overlap(self)

    @cached_property
    def is_pure(self) -> bool:
        """Whether the purity is 1 to within 1e-9 and the error estimate."""
        return readouts.is_pure(self._view())

    def overlap(self, other: BosonicState) -> float:
        """``tr(rho sigma)`` with another state on as many modes."""
        return readouts.overlap(self._view(), _view_of(other, self.num_modes))

    def fidelity(self, other_state: Any, mode: _Modes | None = None, **kwargs: Any) -> float:
        """Uhlmann's fidelity (squared convention) between ``mode``, or several, and another state.

        Args:
            other_state: a ``BosonicState``; a ket or density matrix in the Fock basis; or the
                pair (means, covariance) of a Gaussian state, ordered (x0, x1, ..., p0, p1, ...)
            mode: the modes to compare, by default all
            **kwargs: ignored
        """
        view = self._view(mode)
        count = view.dim // 2
        if isinstance(other_state, BaseState):
            return readouts.fidelity(view, _view_of(other_state, count))
        if isinstance(other_state, list | tuple) and [np.ndim(x) for x in other_state] == [1, 2]:
            mean = conventions.vector("the means", other_state[0], count) / self._unit
            cov = conventions.covariance("the covariance", other_state[1], count, self._unit)
            return readouts.fidelity(view, View.gaussian(mean, square_root(cov), view.limits))
        return readouts.fidelity_in_fock_basis(view, checks.array("other_state", other_state))

    def fidelity_coherent(self, alpha_list: ArrayLike, **kwargs: Any) -> float:
        """The fidelity with a product of coherent states."""
        alphas, view = np.atleast_1d(checks.array("alpha_list", alpha_list)), self._view()
        if alphas.shape != (self.num_modes,):
            raise ValueError(
                f"alpha_list must be the same length as the number of modes, {self.num_modes}, "
                f"but has shape {alphas.shape}"
            )
        mean = 2 * np.column_stack([alphas.real, alphas.imag]).ravel()
        return readouts.overlap(view, View.gaussian(mean, np.eye(view.dim), view.limits))

    def fidelity_vacuum(self, **kwargs: Any) -> float:
        """The fidelity with vacuum."""
        return self.fidelity_coherent(np.zeros(self.num_modes))

    def fock_prob(self, n: Sequence[int], **kwargs: Any) -> float:
        """The probability of the photon numbers ``n``. No cutoff is needed."""
        counts = [checks.integer("a photon number", count) for count in np.atleast_1d(n).tolist()]
        if len(counts) != self.num_modes:
            raise ValueError(
                f"Fock state must be the same length as the number of modes, {self.num_modes}, "
                f"but is {counts}"
            )
        if sum(counts) >= (kwargs.get("cutoff") or math.inf):
            raise ValueError(
                f"Cutoff argument must be larger than the sum of photon numbers, {sum(counts)}"
            )
        if not any(counts):
            return self.fidelity_vacuum()
        return max(photons.probability(self._view(), counts).number, 0.0)

    def all_fock_probs(self, **kwargs: Any) -> Array:
        """All probabilities below ``cutoff`` (default 10), with one axis for each mode."""
        view = self._view()
        if not view.dim:
            return np.ones(())
        probabilities = photons.all_probabilities(view, self._cutoff_from(kwargs))
        self._warn_of_cutoff(kwargs, float(probabilities.sum()))
        return probabilities

    def reduced_dm(self, modes: _Modes | None, **kwargs: Any) -> Array:
        """The density matrix of ``modes`` below ``cutoff``, indexed ``[m0, n0, m1, n1, ...]``."""
        view, cutoff = self._view(modes, ascending=True), self._cutoff_from(kwargs)
        if not view.dim:
            return np.ones((), complex)
        view.limits.reserve(cutoff**view.dim, 80, "Fock matrix elements")
        rho = photons.density_matrix(view, [cutoff] * (view.dim // 2))
        self._warn_of_cutoff(kwargs, float(np.trace(rho).real))
        return rho.reshape([cutoff] * view.dim).transpose(
            np.arange(view.dim).reshape(2, -1).T.ravel()
        )

    def dm(self, **kwargs: Any) -> Array:
        """:meth:`reduced_dm` of all modes."""
        return self.reduced_dm(None, **kwargs)

    def ket(self, **kwargs: Any) -> Array | None:
        """The amplitudes below ``cutoff``, up to a global phase; None if the state is mixed."""
        if not self.num_modes:
            return np.ones((), complex)
        cutoff = self._cutoff_from(kwargs)
        if not self.is_pure:
            return None
        ket = readouts.ket(self._view(), cutoff)
        self._warn_of_cutoff(kwargs, float(np.vdot(ket, ket).real))
        return ket

    def _cutoff_from(self, options: Mapping[str, Any]) -> int:
        given = options.get("cutoff")
        return (
            self._cutoff or _DEFAULT_CUTOFF if given is None else checks.integer("cutoff", given, 1)
        )

    def _warn_of_cutoff(self, options: Mapping[str, Any], kept: float) -> None:
        if options.get("cutoff") is None and 1 - kept > _A_TRACE + self.error_estimate:
            warn(
                f"the default cutoff, {self._cutoff_from(options)}, leaves out {1 - kept:.2g} of "
                "the state. Pass a larger cutoff=, or set the backend option cutoff"
            )


def _view_of(state: object, modes: int) -> View:
    if not isinstance(state, BosonicState):
        raise TypeError(f"the other state must be a BosonicState, not {type(state).__name__}")
    if state.num_modes != modes:
        raise ValueError(f"the other state must have {modes} modes, but has {state.num_modes}")
    return state._view()


def _from_arrays(arrays: Mapping[str, Array]) -> BosonicState:
    circuit, hbar, cutoff = storage.from_arrays(arrays)
    return BosonicState(Snapshot(circuit), hbar, cutoff)


def load(path: str | os.PathLike[str]) -> BosonicState:
    """Read a state written by :meth:`BosonicState.save`. It keeps the hbar it was saved with."""
    circuit, hbar, cutoff = storage.read(path)
    return BosonicState(Snapshot(circuit), hbar, cutoff)
