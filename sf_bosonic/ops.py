"""Operations that Strawberry Fields' frontend lacks. Use them like its own.

Parameters may be free or measured. Lengths follow ``sf.hbar``. Matrices are ordered
(x0, x1, ..., p0, p1, ...) as in ``sf.ops.Gaussian``; the terms of a Gaussian sum are ordered
(x0, p0, x1, p1, ...) as in ``state.means()``.

>>> import strawberryfields as sf
>>> program = sf.Program(1)
>>> with program.context as q:
...     _ = MultiCat(2.0, lobes=4) | q[0]
...     _ = SubtractPhoton() | q[0]
>>> program.print()
MultiCat(2, 0, 4, 0) | (q[0])
SubtractPhoton(1) | (q[0])
>>> round(sf.Engine("bosonic").run(program).state.parity_expectation([0]), 9)
-1.0
"""

from __future__ import annotations

from typing import Any

import numpy as np
from strawberryfields import ops as _sf
from strawberryfields.program_utils import MergeFailure

from .state import BosonicState

__all__ = [
    "AddPhoton",
    "Amplifier",
    "ChoiMap",
    "Comb",
    "FockDamping",
    "GKPState",
    "GaussianChannel",
    "MeasureGeneraldyne",
    "MeasureProjector",
    "Mixture",
    "MultiCat",
    "Qunaught",
    "RandomDisplacement",
    "SubtractPhoton",
    "Superposition",
]


def _array(value: Any) -> Any:
    """A copy as an array, which is where Strawberry Fields looks for measured parameters."""
    return np.array(value) if isinstance(value, list | tuple | np.ndarray) else value


def _modes_of(name: str, value: Any, entries_per_mode: int) -> int | None:
    """The mode count that an array's last axis implies; None while it is still symbolic."""
    shape = np.shape(value)
    if shape and (shape[-1] == 0 or shape[-1] % entries_per_mode):
        raise ValueError(
            f"{name} needs {entries_per_mode} entries for each mode, but has shape {shape}"
        )
    return shape[-1] // entries_per_mode if shape else None


def _state_or_terms(
    state: Any, means: Any, covs: Any, logarithmic: bool
) -> tuple[list[Any], int | None]:
    if isinstance(state, BosonicState) and means is None and covs is None:
        return [state], state.num_modes
    if means is None or covs is None:
        raise TypeError(
            "give either a state from the bosonic backend, or weights, means and covs; "
            f"not {type(state).__name__} alone"
        )
    return [_array(state), _array(means), _array(covs), logarithmic], _modes_of("means", means, 2)


class GKPState(_sf.Preparation):
    """A finite-energy GKP qudit on any lattice.

    Args:
        amplitudes: one for each logical level, normalised for you; two make a qubit
        epsilon: the damping in ``exp(-epsilon n)``
        shape: "square", "hexagonal" or "rectangular"
        aspect: a rectangular cell's length in x over its length in p
        representation: "real" peaks of the Wigner function, or "complex" from the wavefunction
        ampl_cutoff: peaks no heavier than this are left out
    """

    def __init__(
        self,
        amplitudes: Any = (1, 0),
        epsilon: Any = 0.2,
        shape: str = "square",
        aspect: Any = 1.0,
        representation: str = "real",
        ampl_cutoff: float = 1e-12,
    ) -> None:
        super().__init__([_array(amplitudes), epsilon, shape, aspect, representation, ampl_cutoff])


class Qunaught(_sf.Preparation):
    """The one-level :class:`GKPState`. Two of them on a beam splitter make a GKP Bell pair."""

    def __init__(
        self,
        epsilon: Any = 0.2,
        shape: str = "square",
        aspect: Any = 1.0,
        representation: str = "real",
        ampl_cutoff: float = 1e-12,
    ) -> None:
        super().__init__([epsilon, shape, aspect, representation, ampl_cutoff])


class Comb(_sf.Preparation):
    """A squeezed comb: ``teeth`` states of squeezing ``r``, ``spacing`` apart in x.

    The comb is centred for ``logical=0``, and shifted by half the spacing for ``logical=1``.
    """

    def __init__(
        self, teeth: Any, spacing: Any, r: Any, logical: Any = 0, representation: str = "complex"
    ) -> None:
        super().__init__([teeth, spacing, r, logical, representation])


class MultiCat(_sf.Preparation):
    """``sum_j w^(-j k) |w^j a exp(i phi)>`` with ``w = exp(2 pi i / lobes)``.

    It holds only photon numbers equal to ``k`` modulo ``lobes``.
    """

    def __init__(self, a: Any, phi: Any = 0.0, lobes: Any = 4, k: Any = 0) -> None:
        super().__init__([a, phi, lobes, k])


class Superposition(_sf.Preparation):
    """``sum_j amplitudes[j] D(alphas[j]) S(squeezings[j]) |0>``, normalised for you.

    A squeezing is ``r exp(i phi)`` for ``Sgate(r, phi)``; one number serves all components.
    """

    def __init__(self, amplitudes: Any, alphas: Any, squeezings: Any = 0.0) -> None:
        super().__init__([_array(amplitudes), _array(alphas), _array(squeezings)])


class Mixture(_sf.Preparation):
    """``Mixture(state)`` or ``Mixture(weights, means, covs)``, on any number of modes.

    An earlier result stays unexpanded. Arrays are as ``state.weights()``, ``state.means()`` and
    ``state.covs()`` give them; with ``logarithmic=True`` the first is ``state.log_weights()``.
    """

    def __init__(
        self, state: Any, means: Any = None, covs: Any = None, logarithmic: bool = False
    ) -> None:
        parameters, self.ns = _state_or_terms(state, means, covs, logarithmic)
        super().__init__(parameters)


class _Map(_sf.Channel):
    def merge(self, other: Any) -> None:
        # The inherited rule multiplies first parameters, which is right only for loss.
        raise MergeFailure("These maps are applied one by one.")


class FockDamping(_Map):
    """``exp(-epsilon n)``, normalised. Its success probability enters ``log_probability``."""

    def __init__(self, epsilon: Any) -> None:
        super().__init__([epsilon])


class GaussianChannel(_Map):
    """``cov -> X cov X^T + Y`` and ``mean -> X mean + d``, checked for complete positivity."""

    def __init__(self, X: Any, Y: Any, d: Any = None) -> None:
        super().__init__([_array(X), _array(Y), _array(d)])
        self.ns = _modes_of("X", X, 2)


class RandomDisplacement(_Map):
    """A Gaussian random shift, with one ``variance`` for x and for p or a covariance matrix."""

    def __init__(self, variance: Any) -> None:
        super().__init__([_array(variance)])
        self.ns = _modes_of("variance", variance, 2) or 1


class Amplifier(_Map):
    """Phase-insensitive amplification of power by ``gain``, with ``nbar`` photons in the idler."""

    def __init__(self, gain: Any, nbar: Any = 0.0) -> None:
        super().__init__([gain, nbar])


class ChoiMap(_Map):
    """The Gaussian completely positive map ``rho -> tr_ref[C rho^T]``, normalised.

    For a map on n modes, ``cov`` and ``mean`` describe the Choi state C on 2n modes: the outputs,
    then the references. The trace before normalising enters ``log_probability``.
    """

    def __init__(self, cov: Any, mean: Any = None) -> None:
        super().__init__([_array(cov), _array(mean)])
        self.ns = _modes_of("cov", cov, 4)


class AddPhoton(_Map):
    """The creation operator ``n`` times, normalised."""

    def __init__(self, n: Any = 1) -> None:
        super().__init__([n])


class SubtractPhoton(_Map):
    """The annihilation operator ``n`` times, normalised."""

    def __init__(self, n: Any = 1) -> None:
        super().__init__([n])


class MeasureGeneraldyne(_sf.Measurement):
    """Projection on displaced Gaussian states of covariance ``cov``, on one or several modes.

    As for heterodyne, each mode's outcome and ``select`` are ``(x + i p) / sqrt(2 hbar)``.
    """

    def __init__(self, cov: Any, select: Any = None) -> None:
        super().__init__([_array(cov)], select)
        self.ns = _modes_of("cov", cov, 2)


class MeasureProjector(_sf.Measurement):
    """The measurement ``{1 - M, M}``; every measured mode reports 1 for M and 0 otherwise.

    M is a state, or any operator between 0 and 1 whose Wigner function is given as for
    :class:`Mixture`. The weights then add up to its trace.
    """

    def __init__(
        self,
        state: Any,
        means: Any = None,
        covs: Any = None,
        logarithmic: bool = False,
        select: Any = None,
    ) -> None:
        parameters, modes = _state_or_terms(state, means, covs, logarithmic)
        super().__init__(parameters, select)
        self.ns = modes
