"""Finding two axes, such as q and p, that a measurement never mixes. The test is derived here.

Given the measured rows, a term with means m has the weight ``exp(-|R m - z|^2 / 2)`` and moves to
``P m``. If the sources' coordinates fall into two sets, with one coordinate of each source in each,
such that no row of R and no direction of P draws on both, then the posterior is a sum of products
of one function on each axis. That holds for q and p in the Steane and Knill circuits, whatever
their losses and however the modes are turned afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._arrays import Array
from ..basics.gaussian import Conditional
from ..basics.linalg import row_norms, row_space
from ..model.view import View

ROUNDING = 1e-13  # A coupling this weak, between unit widths, is taken for rounding.
MAX_SOURCES = 4  # The tuples of their sites are formed, and are soon too many.
_LONG = 0.1  # A row of this length, relative to the longest, has a precise direction.


@dataclass(frozen=True)
class Part:
    """What happens on one axis. Each array but ``target`` has an entry for each source.

    Attributes:
        coordinates: which of the source's two lies on this axis
        residuals: that coordinate's entries in R, with shape (sources, measured directions)
        target: the outcome in those directions
        positions: its entry in P; all zero if no unmeasured row depends on this axis
    """

    coordinates: Array
    residuals: Array
    target: Array
    positions: Array


@dataclass(frozen=True)
class Split:
    """Two parts, and the unmeasured rows ``shift + transfer @ x + noise @ w`` that they leave.

    ``transfer`` has a column for each part that has a new coordinate; such parts come first.
    ``neglected`` is the largest coupling that was taken for rounding.
    """

    parts: tuple[Part, Part]
    log_scale: float
    shift: Array
    transfer: Array
    noise: Array
    neglected: float


def split(view: View, values: Array) -> Split | None:
    """The axes when the first rows of ``view`` have ``values``; None if there are none."""
    count, measured = len(view.sources), len(values)
    end = 2 * count
    columns = np.zeros((view.dim, end + view.noise.shape[1]))
    for index, source in enumerate(view.sources):
        columns[:, 2 * index : 2 * index + source.transfer.shape[1]] = source.transfer
    columns[:, end:] = view.noise
    if columns.shape[1] < measured:
        return None
    given = Conditional(columns[:measured], values - view.offset[:measured])
    if (given.widths <= ROUNDING * row_norms(columns[:measured])).any():
        return None
    shift, rest = given.moved(columns[measured:])
    visible = row_space(rest, view.widths[measured:])

    residuals, moves = given.directions[:end], visible[:end]
    found = _sets(residuals, moves)
    if found is None:
        return None
    sets, neglected = found
    # Take directions from the smallest sources: they are new, so carry no built-up rounding.
    trust = np.array([1 / source.density.size for source in view.sources])
    units = [_direction(moves[members], trust) for members in sets]
    if units[0] is None:
        sets, units = sets[::-1], units[::-1]
    moving = [unit for unit in units if unit is not None]
    shown = np.reshape(moving, (len(moving), visible.shape[1]))
    # Give the new terms as much variance as keeps them white. The rest becomes noise.
    turn, singular_values, _ = np.linalg.svd(shown.T)
    width = 1 / float(singular_values.max(initial=1.0))
    spare = np.ones(len(turn))
    spare[: len(singular_values)] -= (width * singular_values) ** 2
    is_noise = spare > 4 * ROUNDING
    rest, floor = rest @ visible, view.widths[measured:, None]

    is_first = np.abs(residuals[sets[0]]).max(axis=0, initial=0) > ROUNDING
    parts = []
    for members, unit, mask in zip(sets, units, (is_first, ~is_first), strict=True):
        positions = np.zeros(count) if unit is None else moves[members] @ unit / width
        shares = residuals[members][:, mask]
        parts.append(Part(members % 2, _cleaned(shares), given.target[mask], _cleaned(positions)))
    return Split(
        (parts[0], parts[1]),
        given.log_peak,
        shift,
        _cleaned(rest @ shown.T * width, floor),
        _cleaned(rest @ (turn[:, is_noise] * np.sqrt(spare[is_noise])), floor),
        neglected,
    )


def _cleaned(values: Array, scale: Array | float = 1.0) -> Array:
    return np.where(np.abs(values) > ROUNDING * scale, values, 0.0)


def _direction(moves: Array, trust: Array | float = 1.0) -> Array | None:
    """The unit vector along the most trusted of the long rows."""
    lengths = row_norms(moves)
    best = int((lengths * trust * (lengths >= _LONG * lengths.max())).argmax())
    return moves[best] / lengths[best] if lengths[best] > ROUNDING else None


def _sets(residuals: Array, moves: Array) -> tuple[tuple[Array, Array], float] | None:
    """The coordinates on each axis, and the coupling between them that is left."""
    count = len(residuals) // 2
    for flips in product((0, 1), repeat=count - 1):
        first = 2 * np.arange(count) + np.array((0, *flips))
        sets = first, first ^ 1
        shares = (np.abs(residuals[members]).max(axis=0, initial=0) for members in sets)
        coupling = float(np.minimum(*shares).max(initial=0))
        if coupling > ROUNDING:
            continue
        units = []
        for members in sets:
            unit = _direction(moves[members])
            if unit is not None:
                aside = moves[members] - (moves[members] @ unit)[:, None] * unit
                coupling = max(coupling, float(np.abs(aside).max()))
                units.append(unit)
        are_parallel = len(units) == 2 and 1 - abs(units[0] @ units[1]) < ROUNDING
        if coupling <= ROUNDING and not are_parallel:
            return sets, coupling
    return None
