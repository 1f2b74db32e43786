"""k clicks among N threshold detectors behind an even splitter.

    E_k = C(N, k) sum_j (-1)^(k - j) C(k, j) (j / N)^n = sum_n P(k | n) |n><n|

The first form is k + 1 Gaussians, which cancel if the outcome is rare or N is large. The second is
positive, and as long as the state's photon numbers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import gammaln

from ..._arrays import Array
from ..basics.limits import DEFAULT_TOLERANCE
from ..basics.linalg import equal_rows, log_sum
from ..model.circuit import Circuit
from ..model.clusters import cluster
from ..model.installing import Outcome, install, total_of
from ..polynomial.generating import Probe
from ..polynomial.opened import Opened
from ..readouts import photons
from ..readouts.methods import route
from ..terms.operators import Operator
from ..terms.posterior import Joint
from .counts import precisely, rounding_of_faint_light
from .measurement import Branch, in_one_state, open_modes, sample, select, warn_of_late_selection

_MILD = 300  # Cancellation that leaves even a purity, which feels its square, eleven digits.
_SEVERE = 1e6  # Cancellation that is worth avoiding at any cost.
_LARGE = 2_000_000  # Coefficients that take about a second.
_LONGER = 1.4  # A tail that is 1e-12 at some photon number is rounding this much further out.
_FAINT = 1e-18  # Relative to the outcome's probability, a weight that adds nothing.


def _rows(detectors: int, most: int, levels: int) -> Iterator[Array]:
    """``P(k | n)`` for k up to ``most``, for each n. A further photon may find a dark one."""
    taken, row = np.arange(most + 1) / detectors, np.eye(1, most + 1)[0]
    for _ in range(levels):
        yield row
        row = row * taken + np.append(0, row[:-1] * (1 - taken[:-1]))


def _chances(detectors: int, clicks: int, levels: int) -> Array:
    return np.array([row[-1] for row in _rows(detectors, clicks, levels)])


def _alternating(detectors: int, clicks: int) -> tuple[Array, Array]:
    """The log-weights and the bases of the first form."""
    lit = np.arange(clicks + 1)
    logs = math.log(math.perm(detectors, clicks)) - gammaln(lit + 1) - gammaln(clicks - lit + 1)
    return logs + 1j * np.pi * ((clicks - lit) % 2), lit / detectors


def _condition(
    circuit: Circuit, mode: int, counts: tuple[int, int], numbers: Array, operation: object
) -> Circuit:
    """``counts`` is (N, k), and ``numbers`` the distribution of the mode's photon number."""
    (detectors, clicks), opened = counts, circuit.copy()
    rows = open_modes(opened, [mode], "count", operation)
    group, sources = [len(opened.observations) - 1], opened.seen_by(rows)
    view = opened.whole_view(group, sources)
    finer = max(math.log(circuit.limits.tolerance) / math.log(DEFAULT_TOLERANCE), 1)
    levels = clicks + math.ceil(_LONGER * finer * len(numbers)) + 4
    circuit.limits.reserve_work(levels * clicks, 1_000)
    chances = _chances(detectors, clicks, levels)
    chance = float(chances[: len(numbers)] @ numbers)
    log_cancellation = math.inf
    if view.has_terms_only and chance:
        logs, bases = _alternating(detectors, clicks)
        means = np.polynomial.polynomial.polyval(bases, numbers)
        log_cancellation = float(log_sum(logs.real + np.log(means + _FAINT))) - math.log(chance)
        log_cancellation += sum(source.density.log_mass for source in view.sources)
    outcome: Outcome | None = None
    if log_cancellation > math.log(_MILD):
        last = max(int(np.flatnonzero(chances >= _FAINT**finer * chance)[-1]), clicks)
        patterns = np.arange(clicks, last + 1)
        has_tail = last == levels - 1
        chosen = route(
            view, Probe("count", 2, patterns[:, None], None, has_tail, chances[patterns])
        )
        dilation = Opened(circuit, circuit.rows([mode])) if chosen.size > _LARGE else None
        if dilation and dilation.is_possible and dilation.open_size < chosen.size:
            dilation.open_modes()
            chances = _chances(detectors, clicks, dilation.state.own.shape[0])
            return dilation.measure(mode, np.diag(np.sqrt(chances)), operation)
        if chosen.size <= _LARGE or log_cancellation > math.log(_SEVERE):
            outcome = precisely(chosen.residue, view, chosen.probe)
    if outcome is None:
        outcome = Joint(view, 2).after(Operator.of_powers(logs, bases[:, None]))
    rounding = rounding_of_faint_light(opened, total_of(outcome), rows, [clicks])
    log_probability = install(opened, group, sources, outcome, 0.0, -math.log(4), rounding=rounding)
    opened.log_probability = opened.log_probability + log_probability
    return opened


def _one_mode(
    circuit: Circuit,
    mode: int,
    detectors: int,
    outcome: int | None,
    rng: np.random.Generator,
    operation: object,
) -> Iterator[Branch]:
    if outcome is not None:
        warn_of_late_selection(circuit, circuit.rows([mode]), operation)
    for group, part in in_one_state(circuit, [mode]):
        numbers = photons.total_distribution(part.view(part.rows([mode])))
        found = np.full(len(group), outcome or 0)
        if outcome is None:
            rows = _rows(detectors, min(detectors, len(numbers) - 1), len(numbers))
            table = np.cumsum(sum(chance * row for chance, row in zip(numbers, rows, strict=True)))
            found = np.searchsorted(table, rng.random(len(group)) * table[-1], "right")
        for same in equal_rows(found[:, None]):
            branch, clicks = part.copy(same), int(found[same[0]])
            if clicks:
                branch = _condition(branch, mode, (detectors, clicks), numbers, operation)
            else:
                open_modes(branch, [mode], "count", operation)
                select(branch, [0])
            yield Branch(group[same], branch, (np.array([clicks]),))


def _in_turn(
    circuit: Circuit,
    chosen: dict[int, int | None],
    detectors: int,
    rng: np.random.Generator,
    operation: object,
) -> Iterator[Branch]:
    (mode, clicks), *rest = chosen.items()
    for first in _one_mode(circuit, mode, detectors, clicks, rng, operation):
        if not rest:
            yield first
            continue
        for later in _in_turn(first.circuit, dict(rest), detectors, rng, operation):
            yield Branch(first.shots[later.shots], later.circuit, first.outcomes + later.outcomes)


def _from_counts(
    circuit: Circuit,
    modes: Sequence[int],
    detectors: int,
    rng: np.random.Generator,
    operation: object,
) -> Array:
    """Clicks for each shot and mode, by drawing photon numbers and sending each to a detector."""
    counted, counts = circuit.copy(), np.zeros((circuit.shots, len(modes)), int)
    open_modes(counted, modes, "count", operation)
    for shots, _, outcomes in sample(counted, rng):
        counts[shots] = np.column_stack(np.broadcast_arrays(*outcomes))
    clicks = np.zeros_like(counts)
    for sent in range(counts.max()):
        clicks += (counts > sent) & (rng.random(clicks.shape) * detectors >= clicks)
    return clicks


def measure(
    circuit: Circuit,
    modes: Sequence[int],
    detectors: int,
    outcomes: Sequence[int | None],
    rng: np.random.Generator,
    operation: object,
) -> Iterator[Branch]:
    """How many of ``detectors`` click on each mode: ``outcomes``, or else drawn."""
    rows = circuit.rows(modes)
    leaves_nothing = len(cluster(circuit, rows)) == len(rows)
    if not (leaves_nothing and len(modes) > 1 and circuit.shots > 1 and outcomes[0] is None):
        chosen = dict(zip(modes, outcomes, strict=True))
        yield from _in_turn(circuit, chosen, detectors, rng, operation)
        return
    # No state depends on the outcomes, and only the first shot reports their probability.
    first, others = np.arange(1), np.arange(1, circuit.shots)
    yield from _in_turn(circuit.copy(first), dict.fromkeys(modes), detectors, rng, operation)
    circuit = circuit.copy(others)
    clicks = _from_counts(circuit, modes, detectors, rng, operation)
    circuit.prepare(modes)
    yield Branch(others, circuit, tuple(clicks.T))
