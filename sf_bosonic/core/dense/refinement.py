"""Running a shot again when its outcomes have magnified a dense state's error past the limit.

First the tolerance is tightened until the truncation is small. If the bound on rounding is then
still large, the shot is run twice with different last digits, and the difference replaces it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..basics.accuracy import FINEST, MEANINGLESS, warning_level
from ..basics.errors import Blame, warn_if_imprecise
from ..basics.limits import Limits
from .maps import NothingLeftError
from .state import DenseState
from .tensors import Inaccuracy, Tensor

Attempt = Callable[[Limits], DenseState]
"""One shot's state under the given limits, with the same outcomes each time."""

_ROOM = 1e-3  # A finer run aims this far below the limit, since later outcomes may magnify it too.
_BELOW_ROUNDING = 9e-16  # The loosest tolerance at which every last digit is disturbed.
_SAFETY = 30  # Two runs are one random sample of the rounding.
_CAUSE = (
    "an outcome is so unlikely that it magnifies rounding, or an error that no finer run removes"
)


def is_precise(state: DenseState) -> bool:
    return state.error.total <= warning_level(state.limits.tolerance)


def refined(attempt: Attempt, limits: Limits, known: DenseState | None = None) -> DenseState:
    """``attempt(limits)``, which may be ``known``, or a finer one if need be. Warns if all fail."""
    level = warning_level(limits.tolerance)
    state = _finely_enough(attempt, limits, level, known)
    if state.error.total > level and state.error.rounding > level / 10:
        if not state.limits.is_below_rounding:
            state = _finely_enough(attempt, replace(limits, tolerance=_BELOW_ROUNDING), level)
        twin = attempt(replace(limits, tolerance=state.limits.tolerance * 0.9))
        state = _with_rounding(state, _SAFETY * _distance(state, twin))
    error = state.error
    if error.total > MEANINGLESS:
        refusal = NothingLeftError(
            "this outcome has zero probability, or one so small that rounding hides it. "
            "Post-select on an outcome that the state can give"
        )
        refusal._is_final = True
        refusal._is_certain = error.truncation + error.lasting < MEANINGLESS
        with Blame(state.culprit):
            raise refusal
    if error.total > level:
        warn_if_imprecise(error.total, _CAUSE)
    state.use(limits)
    state.is_refined, state.culprit = True, None
    return state


def _finely_enough(
    attempt: Attempt, limits: Limits, level: float, known: DenseState | None = None
) -> DenseState:
    before = 1.0
    while True:
        tolerance = limits.tolerance
        try:
            state, known = known or attempt(limits), None
        except NothingLeftError as error:
            if error._is_final or tolerance <= FINEST:
                raise
            truncation = 1.0
        else:
            truncation = state.error.truncation
            if truncation <= level / 2 or tolerance <= FINEST:
                return state
        # An error that followed the tolerance shows how far to go. Otherwise it is squared.
        factor = _ROOM * level / truncation if truncation < before / 10 else tolerance
        limits, before = replace(limits, tolerance=max(tolerance * factor, FINEST)), truncation


def _with_rounding(state: DenseState, measured: float) -> DenseState:
    def lowered(error: Inaccuracy) -> Inaccuracy:
        return error._replace(rounding=min(error.rounding, measured / 2))

    state = state.copy()
    state.past = lowered(state.past)
    for part in state.parts:
        state.tensors.update(dict.fromkeys(part.modes, replace(part, error=lowered(part.error))))
    return state


def _distance(first: DenseState, second: DenseState) -> float:
    """Of the outcomes' probabilities, relatively, and of the tensors' density matrices."""
    distances = [
        abs(first.log_probability - second.log_probability),
        abs(first.log_ladder_norm - second.log_ladder_norm),
    ]
    for part in first.parts:
        other = second.joined(part.modes)
        if other.modes != part.modes:
            return 1.0
        # The norm of ``(rho - sigma) v`` for a random v is about the norm of that matrix.
        box = tuple(map(max, part.kets.shape[:-1], other.kets.shape))
        probe = np.exp(2j * np.pi * np.random.default_rng(0).random(box))
        distances.append(float(np.linalg.norm(_image(part, probe) - _image(other, probe))))
    return max(distances)


def _image(tensor: Tensor, probe: np.ndarray) -> np.ndarray:
    inside, image = tuple(map(slice, tensor.kets.shape[:-1])), np.zeros_like(probe)
    image[inside] = tensor.kets @ (probe[inside].conj().ravel() @ tensor.columns).conj()
    return image
