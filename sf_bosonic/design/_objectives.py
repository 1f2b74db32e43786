"""What a design maximises. An objective is read from a state, or with derivatives from a tape."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from strawberryfields.backends.states import BaseState

from .._arrays import Array
from ..core.basics import checks
from ..core.basics.limits import Limits
from ..core.basics.linalg import EPSILON
from ..core.model.view import View
from ..core.readouts import fidelity
from ..gkp._readout import peak_variances, stabiliser_frequency, stabilisers
from ..state import BosonicState
from ..states import number_states
from ._differences import NotANumberError
from ._integrals import Event, Integral, Reading
from ._recording import LOG_TRACE, Recording

_DECIBELS = 10 / math.log(10)
_OF_A_CONSTANT = 1e-6  # A constant adds this little to `size`, lest it hide other terms' errors.


class Assessment(NamedTuple):
    """A value, its error from the state's, and the ``size`` by which that error is judged."""

    value: float
    error: float
    size: float


class Objective(ABC):
    """A real function of the final state. It adds to others, to numbers and to plain functions."""

    __array_ufunc__ = None  # So that a NumPy number on the left scales it too.

    @abstractmethod
    def __call__(self, state: BosonicState) -> float:
        """The value for ``state``."""

    def _assess(self, state: BosonicState) -> Assessment:
        return Assessment(self(state), state.error_estimate, 1.0)

    def _integrals(self, recording: Recording, norm: Integral) -> list[Integral] | None:
        """The integrals that give the value, or None. ``norm`` is the trace after all events."""
        return None

    def _chain(self, recording: Recording, readings: Sequence[Reading], weight: float) -> float:
        """The value; ``weight`` times its derivatives are added to the readings' slopes."""
        raise NotImplementedError

    @property
    def _terms(self) -> list[tuple[float, Objective]]:
        return [(1.0, self)]

    def __add__(self, other: Any) -> Objective:
        if isinstance(other, Real):
            other = _Constant(checks.real("a number added to an objective", other))
        if not callable(other):
            return NotImplemented
        return _Sum(self._terms + as_objective(other)._terms)

    def __mul__(self, other: Any) -> Objective:
        if not isinstance(other, Real):
            return NotImplemented
        factor = checks.real("the factor of an objective", other)
        return _Sum([(factor * weight, term) for weight, term in self._terms])

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Objective:
        return self * (1 / other) if isinstance(other, Real) else NotImplemented

    def __neg__(self) -> Objective:
        return self * -1

    def __sub__(self, other: Any) -> Objective:
        difference: Objective = -self + other
        return -difference

    def __rsub__(self, other: Any) -> Objective:
        return (-self).__add__(other)


def as_objective(given: object) -> Objective:
    """An objective as it is, or a function of the state as one."""
    if isinstance(given, Objective):
        return given
    if not callable(given) or isinstance(given, type):
        raise TypeError(
            "objective must be Fidelity(...), Probability(), EffectiveSqueezing(...), a sum of "
            f"them or a function of the state, but is {given!r}"
        )
    return _Function(given)


class _Sum(Objective):
    def __init__(self, terms: list[tuple[float, Objective]]) -> None:
        self._parts = terms

    @property
    def _terms(self) -> list[tuple[float, Objective]]:
        return [(weight, term) for weight, term in self._parts if weight]

    def __call__(self, state: BosonicState) -> float:
        return sum((weight * term(state) for weight, term in self._terms), 0.0)

    def _assess(self, state: BosonicState) -> Assessment:
        parts = [(weight, term._assess(state)) for weight, term in self._terms]
        return Assessment(
            sum((weight * part.value for weight, part in parts), 0.0),
            sum(abs(weight) * part.error for weight, part in parts),
            sum(abs(weight) * part.size for weight, part in parts),
        )

    def __repr__(self) -> str:
        return " + ".join(f"{w:g} * " * (w != 1) + repr(term) for w, term in self._parts)


class _Constant(Objective):
    def __init__(self, value: float) -> None:
        self._value = value

    def __call__(self, state: BosonicState) -> float:
        return self._value

    def _assess(self, state: BosonicState) -> Assessment:
        return Assessment(
            self._value, EPSILON * abs(self._value), _OF_A_CONSTANT * abs(self._value)
        )

    def _integrals(self, recording: Recording, norm: Integral) -> list[Integral]:
        return []

    def _chain(self, recording: Recording, readings: Sequence[Reading], weight: float) -> float:
        return self._value

    def __repr__(self) -> str:
        return f"{self._value:g}"


class _Function(Objective):
    def __init__(self, function: Callable[[BosonicState], Any]) -> None:
        self._function = function

    def __call__(self, state: BosonicState) -> float:
        given = self._function(state)
        value = np.asarray(given)
        if (
            value.size != 1
            or value.dtype.kind not in "biufc"
            or abs(value.imag) > 1e-12 * abs(value)
        ):
            raise NotANumberError(
                f"the objective {self!r} must return one real number, but returned {given!r}"
            )
        return float(value.real.item())

    def __repr__(self) -> str:
        return getattr(self._function, "__name__", None) or repr(self._function)


class Fidelity(Objective):
    """The fidelity of some modes with a target: ``<target| rho |target>`` for a pure one.

    Args:
        target: a ``BosonicState``, or a ket in the Fock basis with an axis for each mode, which is
            normalised here. A mixed state or a density matrix gives Uhlmann's fidelity, as
            ``state.fidelity`` does, and has no exact gradient
        mode: the mode to compare, or several, numbered as in the final state

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Coherent(1.0) | q[0]
    >>> round(Fidelity([0, 1], 0)(sf.Engine("bosonic").run(program).state), 6)
    0.367879
    """

    def __init__(self, target: Any, mode: int | Sequence[int] = 0) -> None:
        self._modes = [checks.integer("mode", each) for each in np.atleast_1d(mode).tolist()]
        count = len(self._modes)
        if not count or len(set(self._modes)) < count:
            raise ValueError(f"mode must be one mode or several different ones, but is {mode!r}")
        self._pure: View | None = None
        if isinstance(target, BosonicState):
            if target.num_modes != count:
                raise ValueError(f"target must have {count} mode(s), but has {target.num_modes}")
            if fidelity.counts_as_pure(target._at_any_tolerance()):
                self._pure = target._view()
        elif isinstance(target, BaseState):
            raise TypeError(
                f"target must be a BosonicState or an array, not {type(target).__name__}. Pass its "
                "ket()"
            )
        else:
            target = _normalised(checks.array("target", target), count)
            if target.ndim == count:
                self._pure = number_states.ket(target, Limits())
        self._target = target

    def __call__(self, state: BosonicState) -> float:
        """The value for ``state``."""
        return state.fidelity(self._target, self._modes)

    def _integrals(self, recording: Recording, norm: Integral) -> list[Integral] | None:
        if self._pure is None:
            return None
        rows = recording.tape.add_view(_rows(recording, self._modes), self._pure.negated())
        found = Event(rows, len(self._modes) * LOG_TRACE)
        return [norm, Integral(recording.tape, [*recording.events, found])]

    def _chain(self, recording: Recording, readings: Sequence[Reading], weight: float) -> float:
        norm, overlap = readings
        factor = math.exp(overlap.log_scale - norm.log_scale) / norm.values[0].real
        value = float(factor * overlap.values[0].real)
        overlap.slopes[0] += weight * factor
        norm.slopes[0] -= weight * value / norm.values[0].real
        return value

    def __repr__(self) -> str:
        return f"Fidelity(target, {self._modes if self._modes[1:] else self._modes[0]})"


def _normalised(target: Array, modes: int) -> Array:
    is_matrix = target.ndim == 2 * modes and target.shape[::2] == target.shape[1::2]
    if target.ndim != modes and not is_matrix:
        raise ValueError(
            f"target must be a ket with {modes} axes or a density matrix with {2 * modes}, but has "
            f"shape {target.shape}"
        )
    if is_matrix:
        size = np.einsum(target, [*np.arange(modes).repeat(2)]).real  # The trace.
    else:
        size = np.linalg.norm(target)
    if not size > 0:
        raise ValueError(f"target must have a positive norm, but has {size:g}")
    return np.asarray(target / size)


def _rows(recording: Recording, positions: Sequence[int]) -> list[int]:
    live = list(recording.rows.values())
    return [row for position in positions for row in live[position]]


class Probability(Objective):
    """The probability of all selected outcomes, ``exp(state.log_probability)``.

    For homodyne and heterodyne outcomes it is a density.

    Args:
        log: take its natural logarithm, so that doubling the probability always gains the same

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Coherent(1.0) | q[0]
    ...     _ = sf.ops.MeasureFock(select=1) | q[0]
    >>> state = sf.Engine("bosonic").run(program).state
    >>> round(Probability()(state), 6), round((2 * Probability(log=True) + 5)(state), 6)
    (0.367879, 3.0)
    """

    def __init__(self, *, log: bool = False) -> None:
        self._log = checks.flag("log", log)

    def __call__(self, state: BosonicState) -> float:
        """The value for ``state``."""
        return state.log_probability if self._log else math.exp(state.log_probability)

    def _assess(self, state: BosonicState) -> Assessment:
        value = self(state)
        size = 1.0 if self._log else value
        return Assessment(value, state.error_estimate * size, size)

    def _integrals(self, recording: Recording, norm: Integral) -> list[Integral]:
        # A ladder operator is not an outcome, so the norm that it gives the state is divided out.
        events = recording.events
        ladders = [place for place, event in enumerate(events) if event.ladder is not None]
        ends = [end for place in ladders for end in (place + 1, place)]
        return [norm, *(Integral(recording.tape, events[:end]) for end in ends)]

    def _chain(self, recording: Recording, readings: Sequence[Reading], weight: float) -> float:
        signed = [((-1) ** place, reading) for place, reading in enumerate(readings)]
        log = recording.log_probability
        log += sum(sign * (each.log_scale + math.log(each.values[0].real)) for sign, each in signed)
        factor = 1.0 if self._log else math.exp(log)
        for sign, each in signed:
            each.slopes[0] += sign * weight * factor / each.values[0].real
        return log if self._log else factor

    def __repr__(self) -> str:
        return f"Probability({'log=True' * self._log})"


class EffectiveSqueezing(Objective):
    """``-10 log10((Delta_q^2 + Delta_p^2) / 2)``, in dB, of a square grid state.

    Each ``Delta^2 = -2 log|S| / (pi levels)`` comes from the mean S of a stabiliser, as in
    :func:`sf_bosonic.gkp.effective_squeezing`. Vacuum has 0 dB, at any ``sf.hbar``.

    Args:
        mode: the mode, numbered as in the final state
        levels: the dimension of the code: 2 for a qubit, 1 for a qunaught state

    >>> import strawberryfields as sf
    >>> from sf_bosonic.ops import Qunaught
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = Qunaught(0.1) | q[0]
    >>> round(EffectiveSqueezing(0, levels=1)(sf.Engine("bosonic").run(program).state), 1)
    10.0
    """

    def __init__(self, mode: int = 0, levels: int = 2) -> None:
        self._mode, self._levels = checks.integer("mode", mode), checks.integer("levels", levels, 1)

    def _from_means(self, means: Array) -> tuple[float, Array]:
        """The value, and its derivatives by the logarithms of the means."""
        variance = float(peak_variances(means, self._levels).mean())
        slope = _DECIBELS / (variance * math.pi * self._levels) if variance else math.inf
        return -_DECIBELS * math.log(variance) if variance else math.inf, np.full(2, slope)

    def __call__(self, state: BosonicState) -> float:
        """The value for ``state``."""
        return self._from_means(np.array(stabilisers(state, self._mode, self._levels)))[0]

    def _assess(self, state: BosonicState) -> Assessment:
        means = np.abs(stabilisers(state, self._mode, self._levels))
        value, slopes = self._from_means(means)
        if not math.isfinite(value):
            return Assessment(value, math.inf, 1.0)
        # A Gaussian's characteristic function is precise however small it is.
        scales = means if state._view(self._mode).sources else np.ones(2)
        return Assessment(value, float(slopes @ (state.error_estimate / scales)), 1.0)

    def _integrals(self, recording: Recording, norm: Integral) -> list[Integral]:
        waves = stabiliser_frequency(self._levels, hbar=2) * np.eye(3, 2, -1)
        return [Integral(recording.tape, recording.events, (_rows(recording, [self._mode]), waves))]

    def _chain(self, recording: Recording, readings: Sequence[Reading], weight: float) -> float:
        (means,) = readings  # Of 1 and of the two stabilisers, before normalising.
        value, slopes = self._from_means(means.values[1:] / means.values[0])
        means.slopes[1:] += weight * slopes / means.values[1:]
        means.slopes[0] -= weight * slopes.sum() / means.values[0]
        return value

    def __repr__(self) -> str:
        return f"EffectiveSqueezing({self._mode}, levels={self._levels})"
