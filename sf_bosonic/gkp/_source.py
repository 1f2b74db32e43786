"""Making the GKP states of a circuit from a user's source."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from .._arrays import Array
from .._program.formulas import Formula, symbols_in
from .._program.instructions import Instruction, UnsupportedOperationError
from .._program.one_mode import instruction_of
from .._program.pools import Members, chances_of
from .._sampler.grids import CELLS, Grid
from .._sampler.lattices import Recipe
from .._sampler.preparing import with_sources
from .._sampler.shapes import dual
from .._sampler.sources import Source
from .._sampler.steps import GAUSSIAN_STATES, Reader, refusal
from .._sampler.truths import characteristic, votes_of
from ..core.basics import checks
from ..core.basics.errors import warn
from ..ops import Qunaught, _as_operation
from ._optics import Noise, checked_noise, lose, squeeze
from ._values import lattice_step, state

# The log of the factor by which each lattice is longer in q than a qunaught's.
_STRETCHES = {"qunaught": 0.0, "0": math.log(2) / 2, "+": -math.log(2) / 2}
_BETTER = 1.05  # In the mean of the two stabilisers. At 10 dB, that is a spacing 5% off.
_DAMPINGS = {"GKP": 1, "GKPState": 1, "Qunaught": 0}  # Where each has its epsilon.
_lattices: WeakKeyDictionary[Any, dict[float, tuple[str, tuple[int, int]]]] = WeakKeyDictionary()


def checked_source(source: Any) -> Any:
    """The argument ``source`` as a preparation, or None."""
    if source is None:
        return None
    operation = _as_operation(source)
    _lattice(operation)
    return operation


def states_from(epsilon: Any, noise: Noise | None, source: Any) -> dict[str, Any]:
    """These arguments of a code, checked, as keywords for the pieces that make GKP states."""
    if source is None:
        if epsilon is None:
            raise TypeError("give either epsilon or source")
        epsilon = checks.positive("epsilon", epsilon, 100)
    elif list(symbols_in(getattr(source, "p", None))):
        raise ValueError(
            "a code's source cannot have free parameters. Write a function that builds the source "
            "and the code from their values, and sweep that"
        )
    return {"epsilon": epsilon, "noise": checked_noise(noise), "source": checked_source(source)}


def _lattice(operation: Any) -> tuple[str, tuple[int, int]]:
    """The name of the source's lattice, and whether it is half a cell off in q and in p."""
    known = _lattices.setdefault(operation, {}) if isinstance(operation, ops.Preparation) else {}
    if sf.hbar not in known:
        instruction = instruction_of("source", operation)
        grid = _as_grid(instruction)
        names = [name for name in _STRETCHES if np.allclose(grid.basis, CELLS[name])]
        if not names:
            raise ValueError(
                'source must be near a qunaught, "0" or "+" on the square lattice, but '
                f"{instruction} lies on another"
            )
        if isinstance(grid, Source):
            _warn_of_spacing(grid, names[0])
        known[sf.hbar] = names[0], grid.halves
    return known[sf.hbar]


def _warn_of_spacing(source: Source, name: str) -> None:
    """Its error rates would be right, but far higher than its user means them to be."""
    stretches = np.linspace(-0.2, 0.2, 81)
    frequencies = np.exp(np.outer(stretches, [1, -1]))[..., None] * dual(source.basis)
    shares, _, truths = zip(*source.checked, strict=True)
    sizes = np.abs([characteristic(truth, frequencies.reshape(-1, 2)) for truth in truths])
    products = votes_of(truths, np.array(shares)) @ np.sqrt(sizes[:, ::2] * sizes[:, 1::2])
    best = int(products.argmax())
    if products[best] > _BETTER * products[len(stretches) // 2]:
        warn(
            f'the source is taken for a "{name}" state, but its peaks are off that lattice. It '
            f"would fit better after Sgate({-stretches[best]:.3f})"
        )


def _as_grid(instruction: Instruction) -> Grid:
    reader = Reader(sf.hbar, {})
    try:
        (step,) = reader.steps(with_sources([_without_symbols(instruction)], reader))
        if isinstance(step.action, Grid):
            return step.action
        reason = "it is Gaussian. For swap-outs, put it in a Pool with a grid state"
    except UnsupportedOperationError as error:
        reason = error.reason
    raise ValueError(f"the source {instruction} cannot be used: {reason}")


def _without_symbols(source: Instruction) -> Instruction:
    """A source on the same lattice, whatever values the free parameters will have."""
    if not source.formulas:
        return source
    if source.name in GAUSSIAN_STATES:
        return Instruction("Vacuum", source.modes)
    if source.name == "Pool":
        members, weights, *_ = source.parameters
        states = tuple(map(_without_symbols, members.states))
        fixed = replace(source, parameters=[Members(states, ()), weights])
        if not fixed.formulas:
            return fixed
        has_peaks = np.array([each.name not in GAUSSIAN_STATES for each in states])
        grids = [Recipe(each, []).grid() for each in compress(states, has_peaks)]
        cells = {(g.basis.tobytes(), g.halves) if g else at for at, g in enumerate(grids)}
        shares = _fixed_shares(weights, has_peaks) if len(cells) > 1 else np.ones(len(states))
        if shares is not None:
            return replace(fixed, parameters=[fixed.parameters[0], shares])
    elif source.name in _DAMPINGS:
        parameters = list(source.parameters)
        parameters[_DAMPINGS[source.name]] = 0.1
        if not (fixed := replace(source, parameters=parameters)).formulas:
            return fixed
    raise refusal(
        source,
        "the gates after a source depend on its lattice, which a free parameter might change. Only "
        "epsilon, Gaussian states and the share of swap-outs may be free",
    )


def _fixed_shares(weights: Any, is_counted: Array) -> Array | None:
    """The weights of these states among themselves, unless the parameters might change them.

    Weights that are in the same ratios at two random points are so everywhere.
    """
    if not isinstance(weights, list):
        return None
    rng, found = np.random.default_rng(0), []
    for _ in range(2):
        unknowns: dict[Any, float] = defaultdict(rng.random)
        numbers = [_as_polynomial(weight, unknowns) for weight in weights]
        shares = chances_of(np.abs(numbers), len(is_counted)) * is_counted
        found.append(shares / (shares.max() or 1))
    return found[0] if found[0].any() and np.allclose(found[0], found[1], 1e-9, 0) else None


def _as_polynomial(weight: Any, unknowns: Mapping[Any, float]) -> Any:
    """Its value if each part that is no sum or product is one of the ``unknowns``."""
    if not isinstance(weight, Formula):
        return weight
    if weight.head not in ("Add", "Mul"):
        return unknowns[weight]
    parts = [_as_polynomial(part, unknowns) for part in weight.arguments]
    return sum(parts) if weight.head == "Add" else math.prod(parts)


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
