"""Which lattice some states lie near, and their source on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._program.history import History
from .._program.instructions import Instruction
from .._program.pools import chances_of, check_hbar
from .._program.prepared import prepared
from .._program.runs import Run
from .._program.settings import Settings
from ..core.basics.errors import Blame
from ..core.model.view import View
from . import shapes
from .grids import CELLS, GRIDS, Grid, NotStabiliserError
from .shapes import Shape
from .sources import Source
from .truths import characteristic, votes_of

# The geometric mean of the two stabilisers' moduli, from which a state counts as near a lattice.
# That is 3.5 dB. Vacuum has 0.21, one photon 0.45 and a cat up to 0.48.
_NEAR = 0.5
_MAGIC = 0.8  # Of that mean. A magic state has a second lattice with 0.84 or more.


class Recipe(NamedTuple):
    """A preparation and some steps after it, on one mode and with numbers for parameters."""

    first: Instruction
    later: Sequence[Instruction]

    def grid(self) -> Grid | None:
        """The preparation alone, if that is a damped stabiliser state."""
        try:
            with Blame(self.first):
                return GRIDS[self.first.name](*self.first.parameters)
        except (KeyError, NotStabiliserError):
            return None

    def view(self, settings: Settings) -> View:
        """The state, from the exact engine."""
        if not self.later:
            with Blame(self.first):
                return prepared(self.first.name, settings, 1, self.first.parameters)
        mode = self.later[0].modes
        run = Run([replace(self.first, modes=mode), *self.later], settings, {}, {})
        (ending,) = run.endings(History(mode))
        return run.snapshot(ending, 0).view([0])


def lattice_of(basis: Array) -> Grid:
    """A square lattice, of which only the cell is used."""
    return Grid(basis, (0, 0), 1.0, 1.0)


def source_of(steps: Sequence[Instruction], settings: Settings, lattice: Grid | None) -> Source:
    """What a preparation or a pool, and the steps after it, make; by default on its own lattice.

    Raises:
        NotStabiliserError: if it has none
    """
    first, *later = steps
    states, chances = [first], None
    with Blame(first):
        check_hbar("the state", first.parameters, settings.hbar)
        if first.name == "Pool":
            members, weights, *values = first.parameters
            chances = chances_of(weights, len(members.states))
            states = [members.state(at, values, settings.hbar) for at in range(len(chances))]
    recipes = [Recipe(state, later) for state in states]
    grids = [recipe.grid() for recipe in recipes]
    truths = [
        recipe.view(settings) if grid is None or later else grid
        for recipe, grid in zip(recipes, grids, strict=True)
    ]
    if lattice is None:
        own = {grid.basis.tobytes(): grid for grid in grids if grid is not None}
        lattice = _nearest(truths, [*own.values(), *map(lattice_of, CELLS.values())], chances)
    found: list[Shape] = []
    for at, (recipe, truth) in enumerate(zip(recipes, truths, strict=True)):
        if isinstance(truth, Grid) and not shapes.has_normal_shift(truth, lattice.basis):
            truth = truths[at] = recipe.view(settings)
        found.append(shapes.shape_of(truth, lattice.basis))
    return Source.of(lattice, found, truths, chances)


def _nearest(
    truths: Sequence[Grid | View], lattices: Sequence[Grid], chances: Array | None
) -> Grid:
    """The best on average. In a pool it is enough that one state is near it, or all Gaussian."""
    votes = np.ones(1) if chances is None else votes_of(truths, chances)
    if not votes.any():
        return lattice_of(CELLS["qunaught"])
    frequencies = np.vstack([shapes.dual(lattice.basis) for lattice in lattices])
    sizes = np.abs([characteristic(truth, frequencies) for truth in truths])
    sizes = sizes.reshape(len(truths), len(lattices), 2)
    scores = np.sqrt(sizes.prod(axis=2))
    chosen = int(np.average(scores, 0, votes).round(9).argmax())
    best = int(scores[:, chosen].argmax())
    subject = "it" if chances is None else "even its best state"
    *_, second, first = np.sort(scores[best, -len(CELLS) :])
    if scores[best, chosen] < _NEAR:
        fault = (
            f"is near no lattice: on a square one, its stabilisers' product must reach {_NEAR**2}"
        )
    elif first >= _NEAR and second > _MAGIC * first:
        fault = "lies between two lattices, as a magic state does"
    else:
        return lattices[chosen]
    values = ", ".join(
        f'{one:.2f} and {other:.2f} for "{name}"'
        for name, (one, other) in zip(CELLS, sizes[best, -len(CELLS) :], strict=True)
    )
    raise NotStabiliserError(f"{subject} {fault}. Its stabilisers have the moduli {values}")
