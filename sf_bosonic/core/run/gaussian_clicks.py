"""Drawing clicks on a Gaussian state by the chain rule, with no conditioning:

    P(dark | earlier) = P(earlier, dark) / P(earlier)

Both are sums of the vacuum probabilities in :mod:`..terms.vacua`.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import SEVERE_CANCELLATION
from ..basics.linalg import EPSILON
from ..model.circuit import Circuit
from ..model.routing import Plan
from ..terms import vacua
from . import drawing

# Up to this many modes, shots part where the job "draw" would part them. That costs little, and
# they take their random numbers in the same order, so a seed gives the same outcomes either way.
_FEW_MODES = 8


def draw(circuit: Circuit, _: bool, rng: np.random.Generator) -> Plan[list[Array]] | None:
    """The next click, if it sees no source and only clicks bear on it."""
    if circuit.observations[-1].kind != "click":
        return None
    index = circuit.next_to_draw()
    own = circuit.observed_rows([index])
    if circuit.seen_by(own):
        return None
    earlier = circuit.linked(own)
    rows = circuit.observed_rows([*earlier, index])
    are_clicks = all(circuit.observations[i].kind == "click" for i in earlier)
    if not are_clicks or circuit.seen_by(rows) or circuit.varies_by_shot(rows):
        return None
    selected = [i for i in earlier if circuit.observations[i].selected]
    if np.count_nonzero(circuit.correlated(rows)) <= 2 * _FEW_MODES:
        joint = drawing.jointly(circuit, earlier, index, rng)
        if selected or not (circuit.has_one_history or (joint and joint.at_once)):
            return None

    def run() -> list[Array] | None:
        if selected and not _is_clear_of_rounding(circuit, selected):
            return None
        given = circuit.outcomes(earlier).astype(int)
        return [vacua.next_click(circuit.view(rows), given, rng.random(circuit.shots))]

    return Plan(run, at_once=True)


def _is_clear_of_rounding(circuit: Circuit, selected: list[int]) -> bool:
    """A selected click may be on light so faint that a covariance does not hold its digits."""
    view, clicks = circuit.view(circuit.observed_rows(selected)), circuit.outcomes(selected)[0]
    total = vacua.probability(view, clicks.astype(int).tolist())
    return total is not None and total.noise < SEVERE_CANCELLATION * EPSILON * total.value
