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
from .feed_forward import FeedForward, Form
from .grids import STEP
from .readings import ROUNDING, Reading, fits
from .steps import Homodyne, Step
from .tracing import Trace

_ROOT_TWO = math.sqrt(2)
_WHOLE_GAIN = 0.15  # Half the distance from 1 to the gain of an even beam splitter.
_RESCALED = 0.15  # In the log of a bin's width: what undoing a detector's loss may change.


def _usual_scales(reading: Reading, step: Step, lengths: Array, inverses: Array) -> list[float]:
    """What the outcome is multiplied by before ``gkp.bin_parity``: 1, sqrt(2), or either."""
    sources = np.unique(reading.columns // 2, return_inverse=True)[1]
    # The outcome's coefficients on the sources' q and p, whatever their lattices.
    gains = np.array([np.bincount(sources, reading.ideal * part) for part in inverses.T])
    if np.abs(gains - np.rint(gains)).max() < _WHOLE_GAIN:
        return [1.0]
    both = [1.0, _ROOT_TWO]
    fitting = [scale for scale in both if reading.spacing == STEP / scale]
    fitting = fitting or [scale for scale in both if fits(reading.ideal, lengths, STEP / scale)]
    is_diagonal = isinstance(step.action, Homodyne) and abs(step.action.direction.prod()) > 8**-0.5
    return both if not fitting or (is_diagonal and fitting == [1.0]) else fitting


def _scales(reading: Reading, usual: list[float], shortest: Array) -> list[float]:
    """Bins to a step, in each binning. ``shortest`` has the Pauli shifts of the sources seen.

    They are the usual bins, those of the states' own lattices, and those of the lattice that the
    outcome lies on, without and with its loss.
    """
    row, shifts = reading.ideal / STEP, set(shortest.tolist()) - {1.0}
    of_states = min(
        (scale * shift**power for shift in sorted(shifts) for power in (1, -1) for scale in usual),
        key=lambda scale: np.abs(scale * row - np.rint(scale * row)).max(),
        default=usual[0],
    )
    own = STEP / reading.spacing if reading.spacing else usual[0]
    lossy = own / reading.gain if reading.gain > ROUNDING else own
    return [usual[0], usual[-1], of_states, own, lossy]


def binnings(
    steps: Sequence[Step],
    rows: Mapping[int, int],
    trace: Trace,
    feed_forward: FeedForward,
    unit: float,
) -> Iterator[Any]:
    """For each binning, a sparse matrix whose rows are base frequencies of the outcomes.

    The first rows are the outcomes' own, in order. ``rows`` has the row of each measurement.
    """
    inverses = np.linalg.inv([grid.basis for grid in trace.grids.values()]).reshape(-1, 2)
    shortest = np.repeat([grid.shortest for grid in trace.grids.values()], 2)
    scales = np.tile([1.0, _ROOT_TWO, 1.0, 1.0, 1.0], (len(rows), 1))  # For blurred outcomes.
    for position, reading in trace.readings.items():
        if reading.ideal.any():
            seen = reading.columns
            usual = _usual_scales(reading, steps[position], trace.lengths[seen], inverses[seen])
            scales[rows[position]] = _scales(reading, usual, shortest[seen])
    frequencies = scales * math.pi / (STEP * unit)
    _adopt_bins_of_the_program(frequencies, rows, feed_forward.periodic)
    # A relative change of t / 5 moves no frequency that peaks of variance t leave alive by more
    # than a fifth of the characteristic function's width.
    same = min(grid.variance for grid in trace.grids.values()) / 5
    distinct: list[Array] = []
    for own in frequencies.T:
        if all(np.abs(own / earlier - 1).max() > same for earlier in distinct):
            distinct.append(own)
            added = [form for form in feed_forward.periodic if not _is_harmonic(form, own, rows)]
            yield sparse.vstack([sparse.diags_array(own), 2 * math.pi * matrix(added, rows)], "csr")


def _adopt_bins_of_the_program(
    frequencies: Array, rows: Mapping[int, int], periodic: list[Form]
) -> None:
    """An outcome that the program rescales a little and then bins is read in those bins."""
    for form in periodic:
        if len(form) == 1:
            ((position, weight),) = form.items()
            own, theirs = frequencies[rows[position]], math.pi * abs(weight)
            own[np.abs(np.log(own / theirs)) < _RESCALED] = theirs


def _is_harmonic(form: Form, own: Array, rows: Mapping[int, int]) -> bool:
    multiples = (2 * math.pi * weight / own[rows[position]] for position, weight in form.items())
    return all(abs(multiple - np.rint(multiple)) < ROUNDING for multiple in multiples)


def matrix(forms: list[Form], rows: Mapping[int, int]) -> Any:
    """A sparse row for each distinct form."""
    distinct = list(dict.fromkeys(tuple(sorted(form.items())) for form in forms))
    starts = np.cumsum([0, *map(len, distinct)])
    columns = np.array([rows[position] for form in distinct for position, _ in form], np.int64)
    weights = np.array([weight for form in distinct for _, weight in form], float)
    return sparse.csr_array((weights, columns, starts), (len(distinct), len(rows)))
