"""The routes that condition a sum of Gaussians on an outcome, by :mod:`posterior`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..basics.errors import MemoryLimitError
from ..basics.linalg import row_space
from ..model.circuit import EXPANDABLE, Circuit
from ..model.jobs import Conditioned
from ..model.observed import Observed
from ..model.outcomes import Residue
from ..model.routing import Plan, always, taken_if
from ..model.source import Source
from ..model.view import View
from . import counting, vacua
from .expansion import as_terms, expanded
from .joining import forecast
from .mixture import Mixture
from .operators import Operator
from .posterior import after_operator, after_white_row
from .reduction import standardised
from .resampling import source_as_terms

# From this many clicks among more than this many modes, conditioning on each in turn takes seconds.
_MANY_CLICKS, _MANY_MODES = 6, 8
_MOST_CANCELLATION = 3e7  # Past this, the rounding of the terms is a tenth of the warning level.


@always
def by_nearby_pairs(seen: Observed, waiting: list[int]) -> Conditioned | None:
    """A homodyne outcome on white sources. Only pairs of terms that peak near it are formed."""
    first = seen.first
    if not first.sources or not all(d.is_white or d.is_real_and_white for d in first.densities):
        return None
    _foresee(first.circuit, waiting)
    return first, after_white_row(first.whole, first.values[0])


def _foresee(circuit: Circuit, waiting: Sequence[int]) -> None:
    """Raise the memory error now if this outcome takes seconds and the next one cannot fit."""
    rows = circuit.observed_rows(waiting[:1])
    first = circuit.seen_by(rows)
    size = math.prod(circuit.held[index].density.size for index in first)
    # Without loss, terms may coincide and be far fewer than foreseen.
    if len(waiting) < 2 or size < EXPANDABLE or not circuit.noise[rows].any():
        return
    linked = circuit.linked(rows)
    group = [index for index in waiting if index in linked][:2]
    sources = circuit.seen_by(circuit.observed_rows(group))
    if sources != first and all(circuit.held[i].density.is_real_and_white for i in sources):
        view = as_terms(circuit.whole_view(group, sources))
        transfers = np.hstack([source.transfer for source in view.sources])
        dim = row_space(transfers, view.widths).shape[1] - len(group)
        forecast([Mixture.of(source) for source in view.sources], len(group), dim, circuit.limits)


@always
def on_all_terms(seen: Observed, _: list[int]) -> Conditioned:
    """A homodyne outcome, on every term of the product."""
    return seen.first, after_operator(seen.first.whole, Operator.of_outcome(seen.values[0]))


@always
def to_terms(seen: Observed, _: list[int]) -> Conditioned | None:
    """Convert the polynomials that the first outcomes see to Gaussians, and choose again."""
    if seen.first.has_terms_only:
        return None
    seen = seen.of_first_operation.leading(2)
    circuit, rows = seen.circuit, range(len(seen.circuit.offset))
    chosen = [index for index in seen.sources if circuit.held[index].density.degree]
    ranks, converted = [circuit.held[index].rank for index in chosen], []
    for index in chosen:
        (source,) = circuit.view(rows, [index]).sources
        source = source.compressed(circuit.widths(), circuit.limits)
        mixture, lost = source_as_terms(source.density, circuit.limits)
        mixture, factor = standardised(mixture)
        error = source.error.plus(lost + source.density.rounding)
        converted.append(Source(mixture, source.transfer @ factor, error))
    circuit.remove_sources(chosen)
    for source, rank in zip(converted, ranks, strict=True):
        circuit.add_source(rows, source, rank)
    return seen.leading(0), None


def _after_clicks(view: View, clicks: list[int]) -> Residue:
    return after_operator(view, counting.click_operator(clicks, view.limits))


@taken_if(lambda seen: seen.has_terms_only)
def on_vacuum(seen: Observed) -> Conditioned | None:
    """Post-select vacuum on all the modes. Its projector is one Gaussian, so no term is added."""
    return None if any(seen.counts) else (seen, _after_clicks(seen.whole, seen.counts))


def on_many_clicks(seen: Observed) -> Plan[Conditioned] | None:
    """All clicks on a Gaussian state at once: a term for each set of those that clicked.

    It is taken for many sampled clicks behind a wide interferometer. There a sum over photon
    numbers would run for minutes and then not fit, so terms that cancel too much are refused.
    """
    if seen.sources or not any(seen.counts):
        return None
    circuit, clicks = seen.circuit, sum(seen.counts)
    is_taken = (
        clicks >= _MANY_CLICKS
        and all(circuit.observations[index].is_sampled for index in seen.group)
        and np.count_nonzero(circuit.correlated(seen.first.rows)) > 2 * _MANY_MODES
        and not seen.is_isolated
    )

    def run() -> Conditioned:
        circuit.limits.reserve_work(2**clicks, 200 * seen.whole.dim**2)
        if is_taken and vacua.cancellation(seen.measured, seen.counts) > _MOST_CANCELLATION:
            raise MemoryLimitError(
                f"the state that these {clicks} clicks leave in the other modes is too large to "
                "hold precisely. The samples and log_probability are not affected. Measure the "
                "other modes too, or read out a state that has fewer clicks"
            )
        return seen, _after_clicks(seen.whole, seen.counts)

    return Plan(run, at_once=bool(is_taken))


def on_dark_detectors(seen: Observed) -> Plan[Conditioned] | None:
    """Post-select vacuum on the detectors before the first that clicked."""
    return None if seen.counts[0] else on_vacuum(seen.empty_modes)


@taken_if(lambda view, *_: view.has_terms_only)
def on_a_click(view: View, *_: object) -> Residue:
    """A click is the identity minus vacuum, which doubles the terms."""
    return _after_clicks(view, [1])


@taken_if(lambda view, wigner, _: view.has_terms_only and wigner.has_terms_only)
def on_rejection(view: View, wigner: View, trace: float) -> Residue:
    """The outcome ``1 - M`` of a measurement of M: the identity, minus each term of M."""
    operator = Operator.of_wigner(expanded(wigner).scaled(math.log(trace)))
    residue = after_operator(view, operator.complement())
    missing = sum(source.error.estimate for source in wigner.sources)
    return residue._replace(inherited=residue.inherited.plus(missing))
