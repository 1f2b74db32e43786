"""Strawberry Fields' state API, and a few read-outs that it lacks."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from strawberryfields.backends.states import BaseBosonicState, BaseState
from thewalrus.symplectic import xpxp_to_xxpp

from ._arrays import Array
from ._program import conventions
from ._program.settings import Options
from .core.basics import checks
from .core.basics.errors import MemoryLimitError, PrecisionWarning, warn, warn_if_imprecise
from .core.basics.limits import Limits
from .core.basics.linalg import square_root
from .core.basics.work import spend
from .core.dense.state import DenseState
from .core.model import channels, jobs
from .core.model.view import CANCELLATION, View
from .core.readouts import fidelity, fourier, moments, overlaps, photons
from .core.readouts.densities import negativity, on_plane
from .core.run import storage
from .core.run.dense_snapshot import as_dense, snapshot_of
from .core.run.either import QUICK_TERMS, either_method, replayed, with_sources
from .core.run.snapshot import Snapshot
from .core.terms.expansion import all_terms, term_count

if TYPE_CHECKING:
    from .core.terms.mixture import Mixture

_Modes = int | Sequence[int]
_ReadOut = TypeVar("_ReadOut", bound=Callable[..., Any])
_Result = TypeVar("_Result")
_DEFAULT_CUTOFF = 10
_NEGLIGIBLE = 1e-4  # A default cutoff may leave out this much of a state without a warning.
_MATCHED_TERMS = 1_000_000  # Up to this many, `reduced_bosonic` keeps every term of `weights`.
_WORK_FOR_TERMS = 5e8  # Half a second, to look for a form of a dense state with fewer terms.
_WORK_PER_ANGLE = 2e4  # At least this, so that a long scan shows its progress.
_SAME_STATE = 1e-13  # The rounding of a squared distance between two states.
_SECOND_FORM = "sources_"  # In a file, the start of the names of that form's arrays.


def _by_either_method(read: _ReadOut) -> _ReadOut:
    """Let a read-out race against the same one on the state as the other method holds it."""

    name = read.__name__.lstrip("_")

    @wraps(read)
    def either(state: BosonicState, /, *args: Any, **kwargs: Any) -> Any:
        def on(chosen: Sequence[Snapshot]) -> Any:
            swapped = {id(old): old._with(new) for old, new in zip(states, chosen, strict=True)}
            named = {key: swapped.get(id(each), each) for key, each in kwargs.items()}
            return read(*(swapped.get(id(each), each) for each in (state, *args)), **named)

        states, snapshots = [state], [state._snapshot]
        for each in (*args, *kwargs.values()):
            if isinstance(each, BosonicState):
                states.append(each)
                snapshots.append(each._snapshot)
        usual = partial(read, state, *args, **kwargs)
        return either_method(usual, on, snapshots, state._is_forced, name)

    return cast(_ReadOut, either)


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

    _is_forced = False  # By the backend option method="fock".

    def __init__(self, _snapshot: Snapshot, _hbar: float, _cutoff: int | None = None) -> None:
        names = [f"q[{mode}]" for mode in _snapshot.labels]
        BaseState.__init__(self, len(names), names)
        self._snapshot, self._hbar, self._basis = _snapshot, _hbar, "bosonic"
        self._cutoff = _cutoff
        self._notices: list[str] = []  # For the first read-out that takes the default cutoff.
        self._unit = math.sqrt(_hbar / 2)

    @classmethod
    def _of_run(cls, snapshot: Snapshot, hbar: float, options: Options) -> BosonicState:
        state = cls(snapshot, hbar, options.cutoff)
        state._is_forced = options.method == "fock"
        return state

    def _with(self, snapshot: Snapshot) -> BosonicState:
        if snapshot is self._snapshot:  # A copy would lose what the read-out caches.
            return self
        other = object.__new__(type(self))
        other.__dict__.update(vars(self), _snapshot=snapshot)
        return other

    def __repr__(self) -> str:
        terms = f", num_weights={self._num_weights_text()}" if self._snapshot.is_expanded else ""
        return f"<BosonicState: num_modes={self.num_modes}{terms}, hbar={self._hbar}>"

    __str__ = __repr__

    def _num_weights_text(self) -> str:
        count = self.num_weights
        return str(count) if count < 10**15 else f"10^{math.log10(count):.0f}"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BaseBosonicState):
            return False
        if self.num_modes != other.num_modes:
            return False
        if isinstance(other, BosonicState) and (
            self._snapshot.is_dense or other._snapshot.is_dense
        ):
            # A tensor's terms depend on its history, so the states themselves are compared.
            distance = self.purity() - 2 * self.overlap(other) + other.purity()
            if abs(distance) < _SAME_STATE:
                pairs = zip(self._moments(self._view()), other._moments(other._view()), strict=True)
                return all(np.allclose(a, b, 0, self.EQ_TOLERANCE) for a, b in pairs)
            if distance > _SAME_STATE + 10 * (self.error_estimate + other.error_estimate):
                return False
        if self.num_weights != other.num_weights:
            return False
        return all(
            np.allclose(getattr(self, name)(), getattr(other, name)(), 0, self.EQ_TOLERANCE)
            for name in ("weights", "means", "covs")
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_arrays, (self._as_arrays(),)

    def _as_arrays(self) -> dict[str, Array]:
        """A tensor of very many terms is saved with the circuit that has few, if that is quick."""
        own = self._snapshot
        arrays = storage.to_arrays(own.for_saving, self._hbar, self._cutoff)
        if own.is_dense and not self._is_forced and (size := own.whole_view().size) > QUICK_TERMS:
            other = with_sources(own, _WORK_FOR_TERMS / 2)
            if other is not own and term_count(other.whole_view()) < size / 10:
                second = storage.to_arrays(other.for_saving, self._hbar)
                arrays |= {_SECOND_FORM + name: values for name, values in second.items()}
        return arrays

    def _positions(self, modes: _Modes | None, ascending: bool = False) -> list[int]:
        if modes is None:
            return list(range(self.num_modes))
        if type(modes) is int and 0 <= modes < self._modes:
            return [modes]
        positions = [checks.integer("a mode", mode) for mode in _listed(modes)]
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
        if type(mode) is not int and np.size(mode) != 1:
            raise ValueError(f"Please select one mode indexed by an integer, not {mode!r}")
        return self._positions(mode)[0]

    def _view(self, modes: _Modes | None = None, ascending: bool = False) -> View:
        return self._snapshot.view(self._positions(modes, ascending))

    def _raced(self, name: str, read: Callable[[Snapshot], _Result]) -> _Result:
        """``read`` of this state, as whichever method is quicker holds it."""
        own = self._snapshot
        return either_method(partial(read, own), lambda s: read(s[0]), [own], self._is_forced, name)

    def _read(
        self, name: str, positions: Sequence[int], read: Callable[[View], _Result]
    ) -> _Result:
        """The same for the view of some modes."""
        return self._raced(name, lambda snapshot: read(snapshot.view(positions)))

    def _at_any_tolerance(self, modes: _Modes | None = None) -> fidelity.State:
        positions = self._positions(modes)
        return lambda tolerance: self._snapshot.finer(tolerance).view(positions)

    @property
    def _depth(self) -> int:
        return self._snapshot.past.depth if self._snapshot.past else 0

    def _without_history(self) -> BosonicState:
        return BosonicState(snapshot_of(self._snapshot.for_saving), self._hbar, self._cutoff)

    def _as_input(self, tolerance: float) -> View:
        """The whole state, at ``tolerance`` if that is finer, with its error, for another run."""
        snapshot = self._snapshot.finer(tolerance)
        view, past = snapshot.view(self._positions(None)), snapshot.summary.past_error
        first = tuple(replace(s, error=s.error.plus(0, past)) for s in view.sources[:1])
        is_remade = snapshot.is_exact or snapshot.summary.refines(self._snapshot.summary)
        return replace(view, sources=first + view.sources[1:], is_remade=is_remade)

    def _as_dense(self, limits: Limits) -> DenseState:
        """The same for a dense run under ``limits``."""
        own = self._snapshot.limits
        dense = as_dense(
            self._snapshot, replace(limits, tolerance=min(limits.tolerance, own.tolerance))
        )
        assert dense is not None
        return dense.state

    def _axis(self, name: str, values: ArrayLike) -> Array:
        points = checks.real_array(name, values).ravel()
        return points if self._unit == 1 else points / self._unit

    @property
    @_by_either_method
    def error_estimate(self) -> float:
        """Truncation and rounding so far, as an absolute error in any probability.

        A quantity that grows without bound, such as the mean photon number, can be off by this much
        times its range. It is also the relative error of ``exp(log_probability)``.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Catstate(2), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> bool(state.error_estimate < 1e-12)
        True
        """
        return max(self._snapshot.error_estimate(), self._snapshot.other_error)

    @property
    @_by_either_method
    def log_probability(self) -> float:
        """The natural log of the probability of all outcomes so far, sampled or selected.

        It is a density in x for homodyne outcomes, and in Re and Im alpha for heterodyne ones. It
        is ``-inf`` if a node was selected.

        >>> import math, strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Thermal(1), [0])
        >>> _ = program.append(sf.ops.MeasureFock(select=2), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> round(math.exp(state.log_probability), 9)
        0.125
        """
        return float(self._snapshot.summary.log_probability[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state, unexpanded, to exactly ``path``. :func:`sf_bosonic.load` reads it.

        The file is a ``.npz`` archive without pickles. A failure leaves an existing file as it was.
        :func:`sf_bosonic.load` has an example.
        """
        storage.write(path, self._as_arrays())

    @property
    def num_weights(self) -> int:
        """The number K of Gaussian terms in the expanded state.

        Number states and heralded states are not held as terms, and are expanded when asked. If
        they would not fit in memory, this is an estimate.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Catstate(2), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.num_weights
        4
        """
        return term_count(self._for_terms.whole_view())

    @cached_property
    def _for_terms(self) -> Snapshot:
        own = self._snapshot
        return own if self._is_forced else with_sources(own, _WORK_FOR_TERMS)

    def _expanded(self, expand: Callable[[Snapshot], Mixture]) -> Mixture:
        """If a tensor's terms do not fit in memory, the sources are worth any work."""
        own = self._snapshot
        try:
            terms = expand(self._for_terms)
        except MemoryLimitError:
            other = self._for_terms.is_dense and not self._is_forced and replayed(own)
            if not other:
                raise
            terms, self._for_terms = expand(other), other
        if self._for_terms is not own:
            own.other_error = max(own.other_error, self._for_terms.error_estimate())
        return terms

    @cached_property
    def _terms(self) -> Mixture:
        terms = self._expanded(lambda snapshot: all_terms(snapshot.whole_view()))
        if any(held.density.degree for held in self._for_terms.circuit.held):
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
        self._snapshot.limits.reserve(len(terms), 2 * terms.covs[0].nbytes)
        covs: Array = terms.covs[terms.cov_index]
        return covs

    def weights(self) -> Array:
        """The weights in ``W(r) = sum_k weights[k] G(r; means[k], covs[k])``, with shape ``(K,)``.

        They add up to 1, and may be negative or complex.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Catstate(2), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.weights().real.round(3).tolist()
        [0.5, 0.5, 0.0, 0.0]
        """
        return self._plain_weights(self._terms)

    def log_weights(self) -> Array:
        """The complex logarithms of :meth:`weights`, which never underflow.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Catstate(30), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.log_weights().real.round(1).tolist()
        [-0.7, -0.7, -1800.7, -1800.7]
        """
        return self._terms.log_weights.copy()

    def means(self) -> Array:
        """The terms' means, with shape ``(K, 2n)``, ordered (x0, p0, x1, p1, ...).

        They may be complex. A coherent state has the mean ``sqrt(2 hbar) (Re alpha, Im alpha)``.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Coherent(0.5), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.means().tolist()
        [[1.0, 0.0]]
        """
        return self._terms.means * self._unit

    def covs(self) -> Array:
        """The terms' covariance matrices, with shape ``(K, 2n, 2n)``, ordered as :meth:`means`.

        Vacuum has the variance ``hbar / 2``.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Thermal(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.covs().round(9).tolist()
        [[[3.0, 0.0], [0.0, 3.0]]]
        """
        return self._plain_covs(self._terms) * self._unit**2

    @property
    def data(self) -> tuple[Array, Array, Array]:
        """The tuple of :meth:`means`, :meth:`covs` and :meth:`weights`, always with hbar = 2.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Catstate(2), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> [part.shape for part in state.data]
        [(4, 2), (4, 2, 2), (4,)]
        """
        return self._terms.means.copy(), self._plain_covs(self._terms), self.weights()

    def reduced_bosonic(self, modes: _Modes) -> tuple[Array, Array, Array]:
        """The weights, means and covariances of ``modes``, one mode or several in ascending order.

        They match :meth:`weights` term for term, unless that has over a million terms; then sources
        that these modes do not see are left out.

        >>> import strawberryfields as sf
        >>> program = sf.Program(2)
        >>> _ = program.append(sf.ops.S2gate(0.5), [0, 1])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> [part.shape for part in state.reduced_bosonic(1)]
        [(1,), (1, 2), (1, 2, 2)]
        """
        positions = self._positions(modes, ascending=True)
        view = self._for_terms.view(positions, all_sources=True)
        if view.size > _MATCHED_TERMS:
            terms = self._expanded(lambda snapshot: all_terms(snapshot.view(positions)))
        elif view.has_terms_only:
            terms = self._expanded(lambda _: all_terms(view))
        else:
            rows = [2 * position + axis for position in positions for axis in (0, 1)]
            terms = self._terms.mapped(np.eye(2 * self.num_modes)[rows])
        covs = self._plain_covs(terms) * self._unit**2
        return self._plain_weights(terms), terms.means * self._unit, covs

    def wigner(self, mode: int, xvec: ArrayLike, pvec: ArrayLike) -> Array:
        """The Wigner function of one mode, which integrates to 1 over x and p.

        Args:
            mode: the mode's position
            xvec: positions, in the units of ``hbar``; they may be uneven or unsorted
            pvec: momenta, likewise

        Returns:
            W with shape ``(len(pvec), len(xvec))``

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.wigner(0, [0, 2], [0]).round(4).tolist()
        [[-0.1592, 0.0646]]
        """
        return self._on_grid(mode, xvec, pvec, is_blurred=False)

    def husimi(self, mode: int, xvec: ArrayLike, pvec: ArrayLike) -> Array:
        """The Husimi function ``<alpha|rho|alpha> / (2 pi hbar)``, taken as :meth:`wigner` is.

        Here ``alpha = (x + i p) / sqrt(2 hbar)``, so it integrates to 1 over x and p.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.husimi(0, [0, 2], [0]).round(4).tolist()
        [[0.0, 0.0293]]
        """
        return np.maximum(self._on_grid(mode, xvec, pvec, is_blurred=True), 0)

    def _on_grid(self, mode: int, xvec: ArrayLike, pvec: ArrayLike, is_blurred: bool) -> Array:
        position, ps, qs = self._position(mode), self._axis("pvec", pvec), self._axis("xvec", xvec)
        self._snapshot.limits.require(len(ps) * len(qs), 40, "grid points")
        small = self._snapshot.small
        values = small.wigner(position, qs, ps, float(is_blurred)) if small else None

        def read(view: View) -> Array:
            return on_plane(
                (view.blurred() if is_blurred else view).mapped(np.eye(2)[::-1]), ps, qs
            )

        if values is None:
            values = self._read("husimi" if is_blurred else "wigner", [position], read)
        if self._unit != 1:
            values /= self._unit**2
        return values

    def marginal(self, mode: int, xvec: ArrayLike, phi: ArrayLike = 0) -> Array:
        """The probability density of one mode's ``x cos(phi) + p sin(phi)`` at ``xvec``.

        ``phi`` is in radians, and the result has the shape of ``xvec``. For an array of angles it
        has a row for each: the shape of ``phi``, followed by that of ``xvec``. A NumPy array of
        just one angle counts as a number.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.marginal(0, [0, 1]).round(4).tolist()
        [0.0, 0.242]
        >>> state.marginal(0, [0, 1], [0.0, 0.5, 1.0]).shape
        (3, 2)
        """
        position, points, shape = self._position(mode), self._axis("xvec", xvec), np.shape(xvec)
        # Releases up to 0.2.0 took an array of one angle for a number.
        if isinstance(phi, float | int) or (isinstance(phi, np.ndarray) and phi.size == 1):
            values = self._marginal(position, checks.real("phi", phi), points)
        else:
            angles = checks.real_array("phi", phi)
            values = self._raced("marginal", partial(_marginals, position, angles.ravel(), points))
            shape = angles.shape + shape
        values = np.maximum(values, 0, out=values).reshape(shape)
        return values if self._unit == 1 else values / self._unit

    def _marginal(self, position: int, angle: float, points: Array) -> Array:
        small = self._snapshot.small
        if small and (values := small.marginal(position, angle, points)) is not None:
            return values
        return self._raced("marginal", lambda snapshot: snapshot.marginal(position, angle, points))

    def x_quad_values(self, mode: int, xvec: ArrayLike, pvec: ArrayLike) -> Array:
        """The exact position density at ``xvec``, as :meth:`marginal`; ``pvec`` is not used.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Coherent(0.5), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.x_quad_values(0, [1], []).round(4).tolist()
        [0.3989]
        """
        return self.marginal(mode, xvec)

    def p_quad_values(self, mode: int, xvec: ArrayLike, pvec: ArrayLike) -> Array:
        """The exact momentum density at ``pvec``, as :meth:`marginal`; ``xvec`` is not used.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Coherent(0.5), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.p_quad_values(0, [], [0]).round(4).tolist()
        [0.3989]
        """
        return self.marginal(mode, pvec, math.pi / 2)

    @_by_either_method
    def characteristic(self, modes: _Modes, k: ArrayLike) -> Array:
        """The mean of ``exp(i k . (x0, p0, x1, p1, ...))`` over the quadratures of ``modes``.

        ``k`` has shape ``(..., 2 * len(modes))``, in inverse units of x. The result is complex and
        has shape ``(...)``.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.characteristic(0, [[0, 0], [2, 0]]).real.round(4).tolist()
        [1.0, -0.406]
        """
        view, frequencies = self._view(modes), checks.real_array("k", k)
        if frequencies.shape[-1:] != (view.dim,):
            raise ValueError(f"k must have shape (..., {view.dim}), not {frequencies.shape}")
        rows = frequencies.reshape(math.prod(frequencies.shape[:-1]), view.dim) * self._unit
        return fourier.characteristic(view, rows).reshape(frequencies.shape[:-1])

    @_by_either_method
    def wigner_negativity(self, mode: int) -> float:
        """The integral of ``max(-W, 0)`` over one mode's phase space, to about 1e-5.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> round(state.wigner_negativity(0), 3)
        0.213
        """
        return negativity(self._view(self._position(mode)))

    def trace(self) -> float:
        """``tr(rho)``. No cutoff is involved and every state is normalised, so this is 1.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Catstate(2), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.trace()
        1.0
        """
        return 1.0

    def _moments(self, view: View) -> tuple[Array, Array]:
        mean, cov = moments.mean_and_cov(view)
        return xpxp_to_xxpp(mean) * self._unit, xpxp_to_xxpp(cov) * self._unit**2

    @_by_either_method
    def cov(self) -> Array:
        """The covariance matrix of the whole state, Gaussian or not, with shape ``(2n, 2n)``.

        It is ordered (x0, x1, ..., p0, p1, ...), and vacuum has the variance ``hbar / 2``.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.cov().round(9).tolist()
        [[3.0, 0.0], [0.0, 3.0]]
        """
        return self._moments(self._view())[1]

    @_by_either_method
    def reduced_gaussian(self, modes: _Modes) -> tuple[Array, Array]:
        """The means and covariance of ``modes``, ordered as :meth:`cov`.

        Raises:
            ValueError: if these modes are not in a Gaussian state

        >>> import strawberryfields as sf
        >>> program = sf.Program(2)
        >>> _ = program.append(sf.ops.Coherent(0.5), [0])
        >>> _ = program.append(sf.ops.Fock(1), [1])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> [part.tolist() for part in state.reduced_gaussian(0)]
        [[1.0, 0.0], [[1.0, 0.0], [0.0, 1.0]]]
        """
        view = self._view(modes, ascending=True)
        if not overlaps.is_gaussian(view):
            raise ValueError(
                f"the modes {self._positions(modes)} are not in a Gaussian state. Use "
                "reduced_bosonic for their terms, or cov and displacement for their moments"
            )
        return self._moments(view)

    def displacement(self, modes: _Modes | None = None) -> Array:
        """The mean of the annihilation operator of each of ``modes``, by default of all.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Coherent(0.5), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.displacement().tolist()
        [(0.5+0j)]
        """
        positions, small = self._positions(modes), self._snapshot.small
        if small and (alphas := small.displacement(positions)) is not None:
            return alphas
        mean = self._read("displacement", positions, moments.mean_and_cov)[0]
        return np.asarray((mean[::2] + 1j * mean[1::2]) / 2)

    def quad_expectation(self, mode: int, phi: float = 0, **kwargs: Any) -> tuple[float, float]:
        """The mean and variance of one mode's ``x cos(phi) + p sin(phi)``, with phi in radians.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Coherent(0.5), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.quad_expectation(0)
        (1.0, 1.0)
        """
        angle, position, small = checks.real("phi", phi), self._position(mode), self._snapshot.small
        if small and (found := small.quadrature(position, angle)):
            return found[0] * self._unit, found[1] * self._unit**2
        direction = channels.rotation(angle).T[:1] * self._unit
        mean, cov = self._read(
            "quad_expectation",
            [position],
            lambda view: moments.mean_and_cov(view.mapped(direction)),
        )
        return float(mean[0]), float(cov[0, 0])

    @_by_either_method
    def poly_quad_expectation(
        self,
        A: ArrayLike | None,
        d: ArrayLike | None = None,
        k: float = 0,
        phi: float = 0,
        **kwargs: Any,
    ) -> tuple[float, float]:
        """The mean and variance of the operator ``r A r + r d + k``.

        Args:
            A: a symmetric matrix of side 2n, for ``r = (x0, x1, ..., p0, p1, ...)``; None is zero
            d: a vector of 2n entries; None is zero
            k: a constant
            phi: every mode's quadratures are first turned by this, as in :meth:`quad_expectation`
            **kwargs: ignored

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> [round(x, 9) for x in state.poly_quad_expectation([[1, 0], [0, 0]])]
        [3.0, 6.0]
        """
        size = 2 * self.num_modes
        given = np.zeros((size, size)) if A is None else A
        matrix = checks.symmetric("A", conventions.matrix("A", given, self.num_modes), size)
        vector = conventions.vector("d", d, self.num_modes) * self._unit
        turn = np.kron(np.eye(self.num_modes), channels.rotation(-checks.real("phi", phi)))
        view = self._view().mapped(turn)
        mean, variance = moments.quadratic(view, matrix * self._unit**2, vector)
        return mean + checks.real("k", k), variance

    def mean_photon(self, mode: int, **kwargs: Any) -> tuple[float, float]:
        """The mean and variance of one mode's photon number.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Thermal(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> [round(x, 9) for x in state.mean_photon(0)]
        [1.0, 2.0]
        """
        position, small = self._position(mode), self._snapshot.small
        found = small.photon_number(position) if small else None
        return found or self._read("mean_photon", [position], moments.photon_number)

    @_by_either_method
    def number_expectation(self, modes: _Modes) -> tuple[float, float]:
        """The mean and variance of the product of the photon numbers of ``modes``.

        >>> import strawberryfields as sf
        >>> program = sf.Program(2)
        >>> _ = program.append(sf.ops.Fock(2), [0])
        >>> _ = program.append(sf.ops.Fock(3), [1])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> [round(x, 9) for x in state.number_expectation([0, 1])]
        [6.0, 0.0]
        """
        view = self._view(modes)
        if view.dim <= 2:
            return moments.photon_number(view) if view.dim else (1.0, 0.0)
        return jobs.number_product(view)

    def parity_expectation(self, modes: _Modes) -> float:
        """The mean of the product of ``(-1)^n`` over ``modes``.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> round(state.parity_expectation([0]), 9)
        -1.0
        """
        positions, small = self._positions(modes), self._snapshot.small
        found = small.parity(positions) if small else None
        return self._read("parity", positions, overlaps.parity) if found is None else found

    def purity(self) -> float:
        """``tr(rho^2)`` of the whole state.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Thermal(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> round(state.purity(), 4)
        0.3333
        """
        return self.overlap(self)

    @cached_property
    @_by_either_method
    def is_pure(self) -> bool:
        """Whether the purity is 1, to within 1e-9 and the error estimate.

        If a loose ``tolerance`` leaves that open, the shot is run again at the default one.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Catstate(2), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.is_pure
        True
        """
        return overlaps.is_pure(self._at_any_tolerance())

    def overlap(self, other: BosonicState) -> float:
        """``tr(rho sigma)`` with another ``BosonicState`` on as many modes.

        If either is pure, this is their fidelity.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Thermal(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> round(state.overlap(sf.Engine("bosonic").run(sf.Program(1)).state), 9)
        0.5
        """
        small, second = self._snapshot.small, _matching(other, self.num_modes)._snapshot.small
        found = small.overlap(second) if small and second else None
        return self._overlap(other) if found is None else found

    @_by_either_method
    def _overlap(self, other: BosonicState) -> float:
        return overlaps.overlap(self._view(), other._view())

    @_by_either_method
    def fidelity(self, other_state: Any, mode: _Modes | None = None, **kwargs: Any) -> float:
        """Uhlmann's fidelity ``(tr sqrt(sqrt(rho) sigma sqrt(rho)))^2`` with another state.

        Between two mixed states, errors enter through a root, so it is right to about 1e-6.

        Args:
            other_state: a ``BosonicState``; a ket or density matrix in the Fock basis; or the
                pair (means, covariance) of a Gaussian state, ordered (x0, x1, ..., p0, p1, ...)
            mode: the mode or modes of this state to compare, by default all
            **kwargs: ignored

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> _ = program.append(sf.ops.LossChannel(0.8), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> round(state.fidelity([0, 1], 0), 9)
        0.8
        """
        own, count = self._at_any_tolerance(mode), len(self._positions(mode))
        if isinstance(other_state, BaseState):
            return fidelity.between(own, _matching(other_state, count)._at_any_tolerance())
        if isinstance(other_state, list | tuple) and [np.ndim(x) for x in other_state] == [1, 2]:
            mean = conventions.vector("the means", other_state[0], count) / self._unit
            cov = conventions.covariance("the covariance", other_state[1], count, self._unit)
            gaussian = View.gaussian(mean, square_root(cov), self._snapshot.limits)
            return fidelity.between(own, lambda _: gaussian)
        return fidelity.with_array(own, checks.array("other_state", other_state))

    def fidelity_coherent(self, alpha_list: ArrayLike, **kwargs: Any) -> float:
        """``<alphas|rho|alphas>``, for one complex amplitude for each mode.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Coherent(0.5), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> round(state.fidelity_coherent([0.5]), 9)
        1.0
        """
        alphas = np.atleast_1d(checks.array("alpha_list", alpha_list))
        if alphas.shape != (self.num_modes,):
            raise ValueError(
                f"alpha_list must be the same length as the number of modes, {self.num_modes}, "
                f"but has shape {alphas.shape}"
            )
        return self._coherent_overlap((alphas * (2 + 0j)).view(float))

    def _coherent_overlap(self, mean: Array) -> float:
        small, limits = self._snapshot.small, self._snapshot.limits
        found = small.coherent_overlap(mean) if small else None
        if found is not None:
            return found
        read = partial(overlaps.overlap, second=View.gaussian(mean, np.eye(len(mean)), limits))
        return self._read("fidelity", self._positions(None), read)

    def fidelity_vacuum(self, **kwargs: Any) -> float:
        """``<0|rho|0>``, the probability of no photon in any mode.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Thermal(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> round(state.fidelity_vacuum(), 9)
        0.5
        """
        return self._coherent_overlap(np.zeros(2 * self.num_modes))

    def fock_prob(self, n: Sequence[int], **kwargs: Any) -> float:
        """``<n|rho|n>``, for one photon number for each mode. No cutoff is needed.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Thermal(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> round(state.fock_prob([3]), 9)
        0.0625
        """
        counts = [checks.integer("a photon number", count) for count in _listed(n)]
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
        found = small.fock_probability(counts) if (small := self._snapshot.small) else None
        if found is not None:
            return found
        return self._read(
            "fock_prob",
            self._positions(None),
            lambda view: max(jobs.count_probability(view, counts).number, 0.0),
        )

    @_by_either_method
    def all_fock_probs(self, **kwargs: Any) -> Array:
        """The probabilities of all photon numbers below ``cutoff``, with an axis for each mode.

        ``cutoff=`` defaults to the backend option of that name, or else to 10. There is a warning
        if that default leaves out more than 1e-4 of the state.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Thermal(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.all_fock_probs(cutoff=3).round(9).tolist()
        [0.5, 0.25, 0.125]
        """
        view = self._view()
        if not view.dim:
            return np.ones(())
        probabilities = photons.all_probabilities(view, self._cutoff_from(kwargs))
        self._warn_of_cutoff(kwargs, float(probabilities.sum()))
        return probabilities

    def reduced_dm(self, modes: _Modes | None, **kwargs: Any) -> Array:
        """The density matrix of ``modes`` below ``cutoff``, indexed ``[m0, n0, m1, n1, ...]``.

        ``modes`` is one mode or several in ascending order. The result is not renormalised.
        ``cutoff=`` defaults to the backend option of that name, or else to 10. There is a warning
        if that default leaves out more than 1e-4 of the state.

        >>> import strawberryfields as sf
        >>> program = sf.Program(2)
        >>> _ = program.append(sf.ops.S2gate(0.5), [0, 1])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.reduced_dm(0, cutoff=2).real.round(3).tolist()
        [[0.786, 0.0], [0.0, 0.168]]
        """
        positions, cutoff = self._positions(modes, ascending=True), self._cutoff_from(kwargs)
        count, small = len(positions), self._snapshot.small
        if not count:
            return np.ones((), complex)
        rho = small.density_matrix(positions, cutoff) if small else None
        if rho is None:
            self._snapshot.limits.require(cutoff ** (2 * count), 20, "Fock matrix elements")
            read = partial(photons.density_matrix, shape=[cutoff] * count)
            rho = self._read("reduced_dm", positions, read)
        self._warn_of_cutoff(kwargs, float(rho.trace().real))
        by_mode = [mode + side for mode in range(count) for side in (0, count)]
        return rho.reshape([cutoff] * (2 * count)).transpose(by_mode)

    def dm(self, **kwargs: Any) -> Array:
        """:meth:`reduced_dm` of all modes.

        >>> import strawberryfields as sf
        >>> program = sf.Program(2)
        >>> _ = program.append(sf.ops.S2gate(0.5), [0, 1])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> state.dm(cutoff=3).shape
        (3, 3, 3, 3)
        """
        return self.reduced_dm(None, **kwargs)

    @_by_either_method
    def ket(self, **kwargs: Any) -> Array | None:
        """The amplitudes below ``cutoff``, up to a global phase; None if the state is mixed.

        There is an axis for each mode. ``cutoff=`` defaults to the backend option of that name, or
        else to 10. There is a warning if that default leaves out more than 1e-4 of the state.

        >>> import strawberryfields as sf
        >>> program = sf.Program(1)
        >>> _ = program.append(sf.ops.Fock(1), [0])
        >>> state = sf.Engine("bosonic").run(program).state
        >>> abs(state.ket(cutoff=3)).round(9).tolist()
        [0.0, 1.0, 0.0]
        """
        if not self.num_modes:
            return np.ones((), complex)
        cutoff = self._cutoff_from(kwargs)
        if not self.is_pure:
            return None
        ket = photons.ket(self._view(), cutoff)
        self._warn_of_cutoff(kwargs, float(np.vdot(ket, ket).real))
        return ket

    def _cutoff_from(self, options: Mapping[str, Any]) -> int:
        if options.get("cutoff") is None:
            return self._cutoff or _DEFAULT_CUTOFF
        return checks.integer("cutoff", options["cutoff"], 1)

    def _warn_of_cutoff(self, options: Mapping[str, Any], kept: float) -> None:
        if options.get("cutoff") is None and self._notices:
            warn(self._notices.pop())
        if options.get("cutoff") is None and 1 - kept > _NEGLIGIBLE + self.error_estimate:
            warn(
                f"the default cutoff, {self._cutoff_from(options)}, leaves out {1 - kept:.2g} of "
                "the state. Pass a larger cutoff=, or set the backend option cutoff"
            )


def _marginals(position: int, angles: Array, points: Array, snapshot: Snapshot) -> Array:
    """A row for each angle."""
    snapshot.limits.require(len(angles) * len(points), 8, "grid points")
    table, small = np.empty((len(angles), len(points))), snapshot.small
    for row, angle in zip(table, angles.tolist(), strict=True):
        spend(_WORK_PER_ANGLE)
        found = small.marginal(position, angle, points) if small else None
        row[:] = snapshot.marginal(position, angle, points) if found is None else found
    return table


def _listed(values: Any) -> Any:
    """One number or several as a list. NumPy is slow to see that a list of integers is one."""
    is_plain = type(values) is list and all(type(value) is int for value in values)
    return values if is_plain else np.atleast_1d(values).tolist()


def _matching(state: object, modes: int) -> BosonicState:
    if not isinstance(state, BosonicState):
        raise TypeError(f"the other state must be a BosonicState, not {type(state).__name__}")
    if state.num_modes != modes:
        raise ValueError(f"the other state must have {modes} modes, but has {state.num_modes}")
    return state


def _from_arrays(arrays: Mapping[str, Array]) -> BosonicState:
    circuit, hbar, cutoff = storage.from_arrays(arrays)
    snapshot = snapshot_of(circuit)
    names = [name for name in arrays if name.startswith(_SECOND_FORM)]
    if names and snapshot.is_dense:
        second = {name.removeprefix(_SECOND_FORM): arrays[name] for name in names}
        snapshot.other = Snapshot(storage.from_arrays(second).circuit)
        if snapshot.other.labels != snapshot.labels:
            raise ValueError("its two forms have different modes")
    return BosonicState(snapshot, hbar, cutoff)


def load(path: str | os.PathLike[str]) -> BosonicState:
    """As :func:`sf_bosonic.load`, but a state of "bosonic-fock" comes back as a plain one."""
    return storage.read(path, _from_arrays)
