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
from strawberryfields.program_utils import CircuitError, MergeFailure

from ._program import formulas as _formulas
from ._program import one_mode as _one_mode
from ._program import pools as _pools
from .state import BosonicState

__all__ = [
    "AddPhoton",
    "Amplifier",
    "ChoiMap",
    "Comb",
    "Dephasing",
    "FockDamping",
    "GKPState",
    "GaussianChannel",
    "Kraus",
    "MeasureClicks",
    "MeasureGeneraldyne",
    "MeasureProjector",
    "MeasureWindow",
    "Mixture",
    "MultiCat",
    "Pool",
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
    """A finite-energy GKP qudit on any lattice: ``exp(-epsilon n) sum_k amplitudes[k] |k>``.

    With d levels, the square ``|k>`` is the comb at ``x = (k + d j) sqrt(2 pi hbar / d)``.

    Args:
        amplitudes: shape (d,), complex, normalised for you; two make a qubit
        epsilon: positive; the peaks have ``tanh(epsilon)`` times the variance of vacuum
        shape: "square", "hexagonal" or "rectangular"
        aspect: a rectangular cell's length in x over its length in p
        representation: "real" peaks of the Wigner function, or "complex" from the wavefunction
        ampl_cutoff: peaks no heavier than this are left out

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = GKPState([1, 0, 0], epsilon=0.2) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.purity():.4f}")
    1.0000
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
    """The one-level :class:`GKPState`, with peaks ``sqrt(2 pi hbar)`` apart in x and in p.

    Two of them on a balanced beam splitter make a GKP Bell pair.

    Args:
        epsilon: positive; the peaks have ``tanh(epsilon)`` times the variance of vacuum
        shape: "square", "hexagonal" or "rectangular"
        aspect: a rectangular cell's length in x over its length in p
        representation: "real" peaks of the Wigner function, or "complex" from the wavefunction
        ampl_cutoff: peaks no heavier than this are left out

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = Qunaught(0.2) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.parity_expectation([0]):.4f}")
    1.0000
    """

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
    """A squeezed comb, ``sum_j X(x_j) S(r) |0>``, normalised.

    The teeth are at ``x_j = spacing (j - (teeth - 1 - logical) / 2)`` for j from 0 to teeth - 1.

    Args:
        teeth: their number, at least 1
        spacing: their distance in x, in the units of ``Xgate``
        r: the squeezing of each, whose variance in x is ``exp(-2 r) hbar / 2``
        logical: 0 for a centred comb, or 1 for one shifted by half the spacing
        representation: "complex" for teeth^2 terms, or "real" for more terms, all real

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = Comb(3, spacing=4.0, r=1.0, logical=1) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.quad_expectation(0)[0]:.4f}")
    2.0000
    """

    def __init__(
        self, teeth: Any, spacing: Any, r: Any, logical: Any = 0, representation: str = "complex"
    ) -> None:
        super().__init__([teeth, spacing, r, logical, representation])


class MultiCat(_sf.Preparation):
    """A cat, ``sum_j w^(-j k) |w^j a exp(i phi)>`` with ``w = exp(2 pi i / lobes)``.

    It is normalised, and holds only photon numbers equal to ``k`` modulo ``lobes``.

    Args:
        a: the coherent amplitude of each lobe
        phi: the direction of the first lobe, in radians
        lobes: their number, at least 1
        k: a whole number

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = MultiCat(1.5, lobes=3, k=1) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> state.all_fock_probs(cutoff=5).round(3).tolist()
    [0.0, 0.666, 0.0, 0.0, 0.316]
    """

    def __init__(self, a: Any, phi: Any = 0.0, lobes: Any = 4, k: Any = 0) -> None:
        super().__init__([a, phi, lobes, k])


class Superposition(_sf.Preparation):
    """``sum_j amplitudes[j] D(alphas[j]) S(squeezings[j]) |0>``, normalised for you.

    Args:
        amplitudes: shape (K,), complex
        alphas: shape (K,), complex displacements ``(x + i p) / sqrt(2 hbar)``
        squeezings: shape (K,), or one number for all; ``r exp(i phi)`` for ``Sgate(r, phi)``

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = Superposition([1, -1], [2, -2], 0.3) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.parity_expectation([0]):.4f}")
    -1.0000
    """

    def __init__(self, amplitudes: Any, alphas: Any, squeezings: Any = 0.0) -> None:
        super().__init__([_array(amplitudes), _array(alphas), _array(squeezings)])


class Mixture(_sf.Preparation):
    """``Mixture(state)`` or ``Mixture(weights, means, covs)``, on any number of modes.

    The Wigner function is ``sum_k weights[k] G(means[k], covs[k])`` with normalised Gaussians G, as
    ``state.weights()``, ``state.means()`` and ``state.covs()`` give it.

    Args:
        state: an earlier result's state, which stays unexpanded; or K weights that sum to 1
        means: shape (K, 2 modes), real or complex, ordered (x0, p0, x1, p1, ...)
        covs: shape (K, 2 modes, 2 modes), or one matrix for all; vacuum has ``hbar / 2``
        logarithmic: whether the weights are given as logarithms, as ``state.log_weights()`` are

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = Mixture([0.5, 0.5], [[2, 0], [-2, 0]], np.eye(2)) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.mean_photon(0)[0]:.4f}")
    1.0000
    """

    def __init__(
        self, state: Any, means: Any = None, covs: Any = None, logarithmic: bool = False
    ) -> None:
        parameters, self.ns = _state_or_terms(state, means, covs, logarithmic)
        super().__init__(parameters)


def _as_operation(state: Any) -> Any:
    """The preparation of an earlier result's state. Anything else is left as it is."""
    return Mixture(state) if isinstance(state, BosonicState) else state


class Pool(_sf.Preparation):
    """One of several one-mode states, drawn afresh for each use and each shot.

    It stands for a source that gives another state each time and says which, as breeding with
    sampled outcomes does. The state's index goes to ``ancillae_samples``, under the mode.

    Args:
        states: preparations, such as ``Qunaught(0.1)`` or ``Squeezed(-1)``, or earlier results'
            states
        weights: how often each comes, normalised for you; by default all equally often

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = Pool([sf.ops.Fock(3), sf.ops.Fock(5)], weights=[0, 1]) | q[0]
    >>> result = sf.Engine("bosonic").run(program)
    >>> int(result.ancillae_samples[0][0]), round(result.state.mean_photon(0)[0], 6)
    (1, 5.0)
    """

    def __init__(self, states: Any, weights: Any = None) -> None:
        if isinstance(states, str) or not np.iterable(states):
            raise TypeError(f"states must be a list of states, not a {type(states).__name__}")
        members, symbols = _one_mode.members_of(list(map(_as_operation, states)))
        if not list(_formulas.symbols_in(weights)):
            _pools.chances_of(weights, len(members.states))
        super().__init__([members, _array(weights), *symbols])


class _Map(_sf.Channel):
    def merge(self, other: Any) -> None:
        # The inherited rule multiplies first parameters, which is right only for loss.
        raise MergeFailure("These maps are applied one by one.")


class FockDamping(_Map):
    """``exp(-epsilon n)``, normalised. Its success probability enters ``log_probability``.

    Args:
        epsilon: at least 0. A coherent amplitude shrinks by ``exp(-epsilon)``

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Coherent(2.0) | q[0]
    ...     _ = FockDamping(np.log(2)) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.mean_photon(0)[0]:.4f} {state.log_probability:.4f}")
    1.0000 -3.0000
    """

    def __init__(self, epsilon: Any) -> None:
        super().__init__([epsilon])


class GaussianChannel(_Map):
    """``cov -> X cov X^T + Y`` and ``mean -> X mean + d``, on any number of modes.

    It must be completely positive: ``Y + i hbar (Omega - X Omega X^T) / 2 >= 0``.

    Args:
        X: real, of shape (2 modes, 2 modes), ordered (x0, x1, ..., p0, p1, ...)
        Y: symmetric, of the same shape, in units where vacuum has ``hbar / 2``
        d: shape (2 modes,), in the units of ``Xgate``; by default zero

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = GaussianChannel(2 * np.eye(2), 3 * np.eye(2), [1, 0]) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> np.round(state.quad_expectation(0), 4).tolist()
    [1.0, 7.0]
    """

    def __init__(self, X: Any, Y: Any, d: Any = None) -> None:
        super().__init__([_array(X), _array(Y), _array(d)])
        self.ns = _modes_of("X", X, 2)


class RandomDisplacement(_Map):
    """A displacement by a normal random vector of zero mean: ``cov -> cov + variance``.

    Args:
        variance: one number for x and for p, in units where vacuum has ``hbar / 2``; or a matrix of
            shape (2 modes, 2 modes), ordered (x0, x1, ..., p0, p1, ...)

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = RandomDisplacement(0.5) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.mean_photon(0)[0]:.4f}")
    0.2500
    """

    def __init__(self, variance: Any) -> None:
        super().__init__([_array(variance)])
        self.ns = _modes_of("variance", variance, 2) or 1


class Amplifier(_Map):
    """Phase-insensitive amplification, ``a -> sqrt(gain) a + sqrt(gain - 1) b^+``.

    Args:
        gain: in power, at least 1
        nbar: the mean photon number of the thermal idler b

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Coherent(1.0) | q[0]
    ...     _ = Amplifier(2.0) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.mean_photon(0)[0]:.4f}")
    3.0000
    """

    def __init__(self, gain: Any, nbar: Any = 0.0) -> None:
        super().__init__([gain, nbar])


class Dephasing(_Map):
    """A rotation by a normal random angle: ``rho_mn -> rho_mn exp(-variance (m - n)^2 / 2)``.

    Args:
        variance: of the angle, in radians squared; at least 0

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Coherent(1.0) | q[0]
    ...     _ = Dephasing(2 * np.log(2)) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.quad_expectation(0)[0]:.4f}")
    1.0000
    """

    def __init__(self, variance: Any) -> None:
        super().__init__([variance])


class Kraus(_Map):
    """Your own gate or channel, ``rho -> sum_k K_k rho K_k^+``, from matrices in the Fock basis.

    The result is normalised, and its trace before that enters ``log_probability``. One unitary
    matrix leaves higher levels alone. Any other operators must reach as high as the state does.

    Args:
        operators: one operator or a list of them, whose ``K^+ K`` add up to at most 1. Each is a
            matrix ``<m|K|n>``. On several modes it is ordered as ``np.kron`` orders it, or has two
            axes for each mode, ``[m0, n0, m1, n1, ...]``

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Ket(np.array([0.6, 0.8])) | q[0]
    ...     _ = Kraus(np.diag(np.exp([0, 1j * np.pi]))) | q[0]  # A SNAP gate
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.quad_expectation(0)[0]:.4f}")
    -0.9600
    """

    ns = None

    def __init__(self, operators: Any) -> None:
        if isinstance(operators, list | tuple) and len(set(map(np.shape, operators))) > 1:
            shapes = ", ".join(str(np.shape(each)) for each in operators[:4])
            raise ValueError(f"the operators must all have one shape, but have the shapes {shapes}")
        super().__init__([_array(operators)])


class ChoiMap(_Map):
    """The Gaussian completely positive map ``rho -> tr_ref[C rho^T]``, normalised.

    For a map on n modes, the Choi state C is Gaussian on 2n: the outputs, then the references. The
    trace before normalising enters ``log_probability``.

    Args:
        cov: shape (4n, 4n), ordered (x0, x1, ..., p0, p1, ...); vacuum has ``hbar / 2``
        mean: shape (4n,), in the units of ``Xgate``; by default zero

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> from thewalrus.symplectic import two_mode_squeezing
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Coherent(2.0) | q[0]
    ...     _ = ChoiMap(two_mode_squeezing(2 * np.arctanh(0.5), 0)) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.mean_photon(0)[0]:.4f}")
    1.0000
    """

    def __init__(self, cov: Any, mean: Any = None) -> None:
        super().__init__([_array(cov), _array(mean)])
        self.ns = _modes_of("cov", cov, 4)


class AddPhoton(_Map):
    """The creation operator ``n`` times: ``rho -> (a^+)^n rho a^n``, normalised.

    It stands for a herald of unstated efficiency, so ``log_probability`` does not change.

    Args:
        n: the number of photons, a whole number >= 0

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = AddPhoton(2) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.fock_prob([2]):.4f}")
    1.0000
    """

    def __init__(self, n: Any = 1) -> None:
        super().__init__([n])


class SubtractPhoton(_Map):
    """The annihilation operator ``n`` times: ``rho -> a^n rho (a^+)^n``, normalised.

    It stands for a herald of unstated efficiency, so ``log_probability`` does not change.

    Args:
        n: the number of photons, a whole number >= 0

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Squeezed(0.5) | q[0]
    ...     _ = SubtractPhoton() | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.parity_expectation([0]):.4f}")
    -1.0000
    """

    def __init__(self, n: Any = 1) -> None:
        super().__init__([n])


class MeasureGeneraldyne(_sf.Measurement):
    """Projection on displaced Gaussian states of covariance ``cov``, on one or several modes.

    The outcomes follow the Wigner function convolved with that Gaussian. As for heterodyne, each is
    ``(x + i p) / sqrt(2 hbar)``, and the modes are left in vacuum.

    Args:
        cov: shape (2 modes, 2 modes), ordered (x0, x1, ..., p0, p1, ...); vacuum has ``hbar / 2``
        select: a complex outcome for each mode, to post-select on; by default they are sampled

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = MeasureGeneraldyne(np.eye(2), select=0) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{np.pi * np.exp(state.log_probability):.4f}")
    1.0000
    """

    def __init__(self, cov: Any, select: Any = None) -> None:
        super().__init__([_array(cov)], select)
        self.ns = _modes_of("cov", cov, 2)


class MeasureProjector(_sf.Measurement):
    """The measurement ``{1 - M, M}``; every measured mode reports 1 for M and 0 otherwise.

    M is a state, or any operator between 0 and 1 whose Wigner function is
    ``sum_k weights[k] G(means[k], covs[k])``. The modes are left in vacuum.

    Args:
        state: an earlier result's state; or K weights, which add up to the trace of M
        means: shape (K, 2 modes), real or complex, ordered (x0, p0, x1, p1, ...)
        covs: shape (K, 2 modes, 2 modes), or one matrix for all; vacuum has ``hbar / 2``
        logarithmic: whether the weights are given as logarithms, as ``state.log_weights()`` are
        select: 0 or 1, to post-select on; by default the outcome is sampled

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = MeasureProjector([1], [[2, 0]], np.eye(2), select=1) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{state.log_probability:.4f}")
    -1.0000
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


class MeasureWindow(_sf.Measurement):
    """1 if a homodyne outcome ``x cos(phi) + p sin(phi)`` lies between two values, else 0.

    The outcome itself is not kept: the other modes are left in the mixture over all the values that
    give the same answer, and the measured mode in vacuum. ``log_probability`` gains the log of a
    probability, where ``MeasureHomodyne`` gives a density.

    Args:
        phi: the quadrature's angle, in radians
        low: the lower edge, in the units of ``Xgate``; may be ``-np.inf``
        high: the upper edge, above ``low``; may be ``np.inf``
        select: 0 or 1, to post-select on; by default the outcome is sampled

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> program = sf.Program(2)
    >>> with program.context as q:
    ...     _ = sf.ops.S2gate(0.5) | q
    ...     _ = MeasureWindow(0, 0, np.inf, select=1) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{np.exp(state.log_probability):.4f} {state.quad_expectation(1)[0]:.4f}")
    0.5000 0.7548
    """

    ns = 1

    def __init__(self, phi: Any, low: Any, high: Any, select: Any = None) -> None:
        super().__init__([phi, low, high], select)


class MeasureClicks(_sf.Measurement):
    """How many of several threshold detectors, behind an even splitter, click.

    With N detectors, n photons give k clicks with the probability
    ``C(N, k) sum_j (-1)^(k - j) C(k, j) (j / N)^n``. Each measured mode has N of its own, and is
    left in vacuum. For inefficient detectors, put a ``LossChannel`` first.

    Args:
        detectors: N, at least 1
        select: from 0 to N clicks for each mode, to post-select on; by default they are sampled

    >>> import numpy as np
    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Fock(2) | q[0]
    ...     _ = MeasureClicks(4, select=2) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> print(f"{np.exp(state.log_probability):.4f}")
    0.7500
    """

    ns = None

    def __init__(self, detectors: Any, select: Any = None) -> None:
        super().__init__([detectors], select)


class PauliNoise(_sf.Operation):
    """Private: the Pauli noise of ``codes.from_stim``. Scripts and pickles hold it by this name.

    Args:
        chances: of each operator; at most one happens
        paulis: the operators on square GKP qubits, separated by spaces, as in "XI IZ YY"
    """

    ns = None

    def __init__(self, chances: Any, paulis: str) -> None:
        super().__init__([_array(chances), paulis])

    def merge(self, other: Any) -> None:
        raise MergeFailure("Pauli noise is drawn separately.")

    def _decompose(self, reg: Any, **kwargs: Any) -> None:
        raise CircuitError("only gkp.sample draws the Pauli noise of a Stim circuit")
