"""The choice of method for each read-out, from estimated cost."""

from __future__ import annotations

from ..circuit.view import View
from .fourier import Plan, Series

_EXPAND_UP_TO = 2_000  # Terms that are summed sooner than a series is planned.
_MODERATE = 60_000  # For one source the kernel is as quick, but this is not worth loading it for.
_WORK_PER_SOURCE = 200  # Multiplications for each frequency, besides those of the terms.
_WORK_PER_TERM = {1: 1_000, 2: 20_000}  # To add one term to a line, and to a plane.


def series_if_cheaper(view: View) -> Series | None:
    """The Fourier series of a view of one or two rows, unless expanding it costs less."""
    if view.dim > 2 or view.size <= _EXPAND_UP_TO:
        return None
    if len(view.sources) < 2 and (view.dim > 1 or view.size > _MODERATE):
        return None
    plan = Plan(view)
    per_frequency = sum(source.density.work + _WORK_PER_SOURCE for source in view.sources)
    is_cheaper = plan.size * per_frequency < view.size * _WORK_PER_TERM[view.dim]
    return plan.series() if is_cheaper else None
