"""Measuring kets in the Fock basis of the measured modes themselves.

Getting there takes only unitaries, so nothing cancels. It costs more than the generating function,
which loses digits when many photons are counted on large squeezed kets.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import WORTH_REDOING, Truncation, combined
from ..basics.errors import MemoryLimitError
from ..basics.estimate import Estimate
from ..model.density import Density
from ..model.outcomes import Outcome, Probe, Residue, total_of
from ..model.routing import LARGE, Job, Plan
from ..model.view import View
from ..terms.mixture import Mixture
from .amplitudes import Amplitudes
from .dilation import Dilation

_Found = TypeVar("_Found", Estimate, Residue)

# What a count leaves, by a method in which nothing cancels.
recount: Job[[View, Probe], Residue] = Job("recount")


def as_density(state: Amplitudes) -> tuple[Density, float]:
    """A normalised source, and the mass that it lacks."""
    if state.powers.degree:
        return state.as_kets()
    # If nothing was cut off, this is vacuum exactly.
    lost = state.dropped and state.error + state.dropped
    return Mixture.gaussian(np.zeros(2 * state.powers.variables)), lost


def projected(dilation: Dilation, bras: Sequence[Array], inherited: Truncation) -> Residue:
    """What is left when each open mode is found in the sum of the projectors on its ``bras``."""
    state = dilation.state
    for rows in bras:
        state = state.traced(0, rows)
    size, error = float(np.linalg.norm(state.values)), state.whole_error
    total, inherited = Estimate(size**2, 0.0, error * (size + error)), inherited.plus(state.dropped)
    density: Density = Mixture.gaussian(np.zeros(2 * state.powers.variables))
    lost = 0.0
    if total.is_resolved and state.powers.variables:
        density, lost = as_density(replace(state, dropped=0.0).scaled(1 / size).compact().trimmed())
    transfer = dilation.transfer[:, 2 * len(bras) :]
    return Residue(total, density, dilation.shift, transfer, dilation.noise, inherited, lost)


def counted(view: View, probe: Probe) -> Plan[Residue]:
    """For one pattern or one mode. It gives up unless the sources are kets behind a channel."""
    # In a replay a sum over photon numbers is long, and other routes take its terms in turn.
    is_long = view.limits.is_below_rounding and len(np.asarray(probe.patterns)) > 1
    return Plan(partial(_counted, view, probe), LARGE, at_once=is_long)


def _counted(view: View, probe: Probe) -> Residue | None:
    dilation, patterns = Dilation(view, range(probe.rows), is_precise=True), probe.patterns
    assert patterns is not None
    if not dilation.is_possible:
        return None
    dilation.open_modes((patterns.max(axis=0) + 1).tolist())
    roots = np.sqrt(np.ones(len(patterns)) if probe.weights is None else probe.weights)[:, None]
    levels = dilation.state.powers.shape
    bras = [
        roots * (own[:, None] == np.arange(n)) for own, n in zip(patterns.T, levels, strict=False)
    ]
    inherited = combined(source.error for source in view.sources)
    if probe.has_tail:
        # The sum goes on, and its last two terms show how much is left out.
        tail = dilation.state.traced(0, bras[0][-2:])
        inherited = inherited.plus(float(np.linalg.norm(tail.values)) ** 2)
    found, others = projected(dilation, bras, inherited), slice(probe.rows, None)
    return found._replace(
        shift=found.shift[others], transfer=found.transfer[others], noise=found.noise[others]
    )


def _rounding(found: Outcome) -> float:
    """Of the outcome's probability, relatively, and of the state that it leaves."""
    total = total_of(found)
    own = found.density.rounding if isinstance(found, Residue) else 0.0
    return total.noise / total.value + own if total.is_resolved else math.inf


def _lasting(found: Residue, view: View) -> float:
    """The mass that even a replay has dropped on the way, relative to the outcome's probability."""
    dropped = found.inherited.missing - sum(source.error.missing for source in view.sources)
    return dropped / max(found.total.number, 1e-300) if view.limits.is_below_rounding else 0.0


def precisely(usual: Callable[[], _Found], view: View, probe: Probe) -> _Found | Residue:
    """``usual()``, or a recount if that is quicker or if ``usual`` loses digits."""
    plan = recount.plan(view, probe)
    with suppress(MemoryLimitError):
        if plan.at_once and (direct := plan.run()):
            return direct
    found = usual()
    if _rounding(found) > WORTH_REDOING and not plan.at_once:
        with suppress(MemoryLimitError):
            direct = plan.run()
            if direct and _rounding(direct) + _lasting(direct, view) < _rounding(found):
                return direct
    return found
