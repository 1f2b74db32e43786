"""The frequencies at which a circuit's outcomes are read.

Bits and remainders in bins of width ``w`` have the period ``2 w``, so they depend on the
characteristic function at multiples of ``pi / w`` only. The program does not say how its outcomes
will be binned, so each likely way is a *binning* with its own base frequencies. Feed-forward adds
the frequencies of its functions to each.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array
from .feed_forward import Form
from .grids import STEP
from .readings import ROUNDING, Reading, fits
from .sparse_rows import stacked
from .steps import Affine, Homodyne, Step
from .tracing import Trace

_ROOT_TWO = math.sqrt(2)
_WHOLE_GAIN = 0.15  # Half the distance from 1 to the gain of an even beam splitter.
_RESCALED = 0.15  # In the log of a bin's width: what undoing a detector's loss may change.


def _has_whole_gains(rows: Any, inverses: Array) -> Array:
    """Whether each row is nearly whole in the sources' q and p, whatever their lattices."""
    count = len(inverses)
    blocks = sparse.bsr_array((inverses, np.arange(count), np.arange(count + 1))).tocsr()
    gains = rows[:, : 2 * count] @ blocks
    gains.data = 1.0 * (np.abs(gains.data - np.rint(gains.data)) > _WHOLE_GAIN)
    return np.asarray(gains.sum(axis=1) == 0)


def _is_diagonal(action: object) -> bool:
    return isinstance(action, Homodyne) and bool(abs(action.direction.prod()) > 8**-0.5)


def _after_even_mixing(steps: Sequence[Step]) -> set[int]:
    """The positions of steps on modes that have met an even beam splitter or a 45 degree turn."""
    positions, mixed, is_even = set(), set[int](), dict[Affine, bool]()
    for step in steps:
        action, modes = step.action, step.instruction.modes
        if not mixed.isdisjoint(modes):
            positions.add(step.position)
        if isinstance(action, Affine) and not action.is_preparation:
            if action not in is_even:
                gate = action.matrix
                is_passive = np.allclose(gate @ gate.T, np.eye(len(gate)), atol=_WHOLE_GAIN)
                is_even[action] = is_passive and np.abs(gate).max(axis=1).min() < 1 - _WHOLE_GAIN
            if is_even[action] or step.position in positions:
                mixed.update(modes)
        elif not step.is_feed_forward:
            mixed.difference_update(modes)
    return positions


def _fitting(reading: Reading, lengths: Array) -> list[float]:
    """Which of 1 and sqrt(2) put the outcome on the lattice; both if neither does."""
    both = [1.0, _ROOT_TWO]
    fitting = [scale for scale in both if reading.spacing == STEP / scale]
    return fitting or [each for each in both if fits(reading.ideal, lengths, STEP / each)] or both


def _own_scales(reading: Reading, usual: list[float], shifts: set[float]) -> list[float]:
    """Bins to a step: of the states' lattices, and of the outcome's, without and with its loss.

    ``shifts`` are the shortest Pauli shifts of the lattices that are not square.
    """
    row = reading.ideal / STEP
    of_states = min(
        (scale * shift**power for shift in sorted(shifts) for power in (1, -1) for scale in usual),
        key=lambda scale: np.abs(scale * row - np.rint(scale * row)).max(),
        default=usual[0],
    )
    own, gain = STEP / reading.spacing if reading.spacing else usual[0], reading.gain
    return [of_states, own, own / gain if gain > ROUNDING else own]


def bins_to_a_step(
    steps: Sequence[Step], rows: Mapping[int, int], trace: Trace, outcomes: Any
) -> Array:
    """For each outcome and binning. ``outcomes`` are the true rows, which ``rows`` numbers.

    The first three binnings are ``gkp.bin_parity``'s, of the outcome or of sqrt(2) times it. Where
    either may be meant, they take the one that the detector's angle suggests, 1, and sqrt(2).
    """
    grids = trace.grids.values()
    inverses = np.linalg.inv([grid.basis for grid in grids])
    shortest = np.repeat([grid.shortest for grid in grids], 2)
    readings = {at: reading for at, reading in trace.readings.items() if reading.ideal.any()}
    ideal = stacked([(each.columns, each.ideal) for each in readings.values()], len(shortest))
    is_really_whole = _has_whole_gains(outcomes, inverses)
    is_whole = dict(zip(readings, _has_whole_gains(ideal, inverses), strict=True))
    after_even_mixing, scales = _after_even_mixing(steps), np.empty((len(rows), 6))
    for at, row in rows.items():
        reading, is_diagonal = readings.get(at), _is_diagonal(steps[at].action)
        if reading is None:
            factors = {1.0} if is_really_whole[row] else {1.0, _ROOT_TWO}
        else:
            factors = (
                {1.0} if is_whole[at] else {*_fitting(reading, trace.lengths[reading.columns])}
            )
        # A row may fit finer bins by chance. Only the optics tell a user to multiply by sqrt(2).
        if is_really_whole[row] or not (is_diagonal or at in after_even_mixing):
            factors.add(1.0)
        # A 45 degree turn that the detector's angle undoes is the exception.
        if is_diagonal and not (at in after_even_mixing and is_whole.get(at)):
            factors.add(_ROOT_TWO)
        usual = sorted(factors, reverse=is_diagonal)
        scales[row] = usual[0]
        scales[row, 1:3] = min(usual), max(usual)
        if reading is not None:
            shifts = set(shortest[reading.columns].tolist()) - {1.0}
            scales[row, 3:] = _own_scales(reading, usual, shifts)
    return scales


def binnings(
    frequencies: Array, rows: Mapping[int, int], periodic: list[Form], variance: float
) -> Iterator[Any]:
    """For each distinct column of ``frequencies``, a sparse matrix of base frequencies.

    Its first rows are the outcomes' own, in order, and the rest are the feed-forward's.
    ``variance`` is that of the narrowest peak.
    """
    frequencies = frequencies.copy()
    for form in periodic:
        if len(form) == 1:
            # An outcome that the program rescales a little and then bins is read in those bins.
            ((position, weight),) = form.items()
            own, theirs = frequencies[rows[position]], math.pi * abs(weight)
            own[np.abs(np.log(own / theirs)) < _RESCALED] = theirs
    distinct: list[Array] = []
    for own in frequencies.T:
        # Peaks of variance t leave frequencies up to about 1 / sqrt(t) alive, and each term is
        # sqrt(t) wide. So a relative change far below t changes nothing.
        if all(np.abs(own / earlier - 1).max() > variance / 5 for earlier in distinct):
            distinct.append(own)
            added = [form for form in periodic if not _is_harmonic(form, own, rows)]
            yield sparse.vstack([sparse.diags_array(own), 2 * math.pi * matrix(added, rows)], "csr")


def _is_harmonic(form: Form, own: Array, rows: Mapping[int, int]) -> bool:
    multiples = (2 * math.pi * weight / own[rows[position]] for position, weight in form.items())
    return all(abs(multiple - np.rint(multiple)) < ROUNDING for multiple in multiples)


def matrix(forms: list[Form], rows: Mapping[int, int]) -> Any:
    """A sparse row for each distinct form."""
    distinct = dict.fromkeys(tuple(sorted(form.items())) for form in forms)
    entries = [([rows[at] for at, _ in form], [weight for _, weight in form]) for form in distinct]
    return stacked(entries, len(rows))
