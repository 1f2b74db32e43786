"""Making the GKP states of a circuit from a user's source."""

from __future__ import annotations

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from .._program.formulas import stored_values
from .._program.instructions import Instruction, UnsupportedOperationError
from .._program.one_mode import instruction_of, symbols_in
from .._sampler.grids import CELLS, Grid
from .._sampler.preparing import with_sources
from .._sampler.steps import Reader
from ..core.basics import checks
from ..ops import Mixture, Qunaught
from ..state import BosonicState
from ._optics import Noise, checked_noise, lose, squeeze
from ._values import lattice_step, state

# The log of the factor by which each lattice is longer in q than a qunaught's.
_STRETCHES = {"qunaught": 0.0, "0": math.log(2) / 2, "+": -math.log(2) / 2}
_GUESSES = 0.1, 1.0, 10.0  # As suit a damping, a squeezing and decibels.
_lattices: WeakKeyDictionary[Any, dict[float, tuple[str, tuple[int, int]]]] = WeakKeyDictionary()


def checked_source(source: Any) -> Any:
    """The argument ``source`` as a preparation, or None."""
    if source is None:
        return None
    operation = Mixture(source) if isinstance(source, BosonicState) else source
    _lattice(operation)
    return operation


def states_from(epsilon: Any, noise: Noise | None, source: Any) -> dict[str, Any]:
    """These arguments of a code, checked, as keywords for the pieces that make GKP states."""
    if source is None:
        if epsilon is None:
            raise TypeError("give either epsilon or source")
        epsilon = checks.positive("epsilon", epsilon, 100)
    return {"epsilon": epsilon, "noise": checked_noise(noise), "source": checked_source(source)}


def _lattice(operation: Any) -> tuple[str, tuple[int, int]]:
    """The name of the source's lattice, and whether it is half a cell off in q and in p."""
    known = _lattices.setdefault(operation, {}) if isinstance(operation, ops.Preparation) else {}
    if sf.hbar not in known:
        instruction = instruction_of("source", operation)
        grid = _as_grid(instruction, stored_values(symbols_in(operation.p)))
        names = [name for name in _STRETCHES if np.allclose(grid.basis, CELLS[name])]
        if not names:
            raise ValueError(
                'source must be near a qunaught, "0" or "+" on the square lattice, but '
                f"{instruction} lies on another"
            )
        known[sf.hbar] = names[0], grid.halves
    return known[sf.hbar]


def _as_grid(instruction: Instruction, free: dict[str, Any]) -> Grid:
    """A free parameter without a value gets one that works, as it should not move the lattice."""
    names = {leaf.arguments[0] for each in instruction.formulas for leaf in each.inputs()}
    reasons = []
    for guess in _GUESSES if names - free.keys() else _GUESSES[:1]:
        reader = Reader(sf.hbar, dict.fromkeys(names, guess) | free)
        try:
            (step,) = reader.steps(with_sources([instruction], reader))
        except UnsupportedOperationError as error:
            reasons.append(error.reason)
        except ValueError as error:
            reasons.append(str(error))
        else:
            if isinstance(step.action, Grid):
                return step.action
            reasons.append("it is Gaussian. For swap-outs, put it in a Pool with a grid state")
    raise ValueError(f"the source {instruction} cannot be used: {reasons[0]}")


def make(mode: Any, name: str, epsilon: Any, noise: Noise | None, source: Any) -> None:
    """A qunaught or a named state, with its loss. From a source, that can be "0" or "+"."""
    if source is None:
        (Qunaught(epsilon) if name == "qunaught" else state(name, epsilon)) | mode
        lose(noise, mode)
        return
    operation = checked_source(source)
    own, halves = _lattice(operation)
    operation | mode
    lose(noise, mode)
    for gate, is_off, sign in zip((ops.Xgate, ops.Zgate), halves, (1, -1), strict=True):
        if is_off:
            gate(-lattice_step() * math.exp(sign * _STRETCHES[own]) / math.sqrt(2)) | mode
    if {own, name} == {"0", "+"}:
        ops.Rgate(math.pi / 2) | mode
    elif own != name:
        squeeze(mode, _STRETCHES[own] - _STRETCHES[name], 0.0, noise)
