"""The choice of method for each read-out, from estimated cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

from ..model.view import View
from ..polynomial.generating import Probe
from ..polynomial.ket_route import KetRoute
from ..polynomial.kets import Kets
from ..polynomial.series_route import SeriesRoute
from ..polynomial.wavefunctions import PositionGrid
from ..terms.counting import MANY_COUNTS
from .fourier import Plan, Series

Route = KetRoute | SeriesRoute

_EXPAND_UP_TO = 2_000  # Terms that are summed sooner than a series is planned.
_MODERATE = 60_000  # For one source the kernel is as quick, but this is not worth loading it for.
_WORK_PER_SOURCE = 200  # Multiplications for each frequency, besides those of the terms.
_WORK_PER_TERM = {1: 1_000, 2: 20_000}  # To add one term to a line, and to a plane.
_SMALL = 5_000  # Coefficients that cost less than weighing another route.
_MODEST = 100_000  # Coefficients that cost about as much as a Fourier series.
_LARGEST_TABLE = 3_000_000  # Amplitudes for a whole distribution, which saves many smaller jobs.
_FEW_TERMS = 64  # Each term with a polynomial takes a pass over the whole grid.
_SECONDS_OF_TERMS = 3e8  # Terms times elements that take a second or two.
_HIGHEST_TURNED = 300  # Photons past which turning a ket into a series takes seconds.
_WORK_OF_A_GRID = 3e7  # About what a position grid takes, in multiplications.
_MANY_PHOTONS = 20  # Past these, entangled kets take long to pair with another state.


def _kets(view: View) -> list[Kets] | None:
    kets = [source.density for source in view.sources if isinstance(source.density, Kets)]
    return kets if len(kets) == len(view.sources) else None


def _ket_route(view: View, probe: Probe) -> KetRoute | None:
    if _kets(view) is None or probe.kind == "slope":
        return None
    kets = KetRoute(view, probe)
    return kets if kets.is_possible else None


def route(view: View, probe: Probe) -> Route:
    """Kets while they are smaller than a series, as they always are for a pure state."""
    kets, series = _ket_route(view, probe), SeriesRoute(view, probe)
    small = _small(view)
    return kets if kets and (kets.size <= small or kets.size <= series.size) else series


def _small(view: View) -> int:
    """Faint amplitudes stay precise in kets and not in a series, which is worth a larger size."""
    return _LARGEST_TABLE if view.limits.is_below_rounding else _SMALL


def open_route(view: View, shape: Sequence[int], total: int) -> Route:
    """The same choice for Fock elements below ``shape``."""
    probe = Probe("count", view.dim)
    kets, series = _ket_route(view, probe), SeriesRoute(view, probe)
    size = kets.open_size(shape, total) if kets else 0
    return kets if kets and size <= max(_small(view), series.open_size(shape, total)) else series


def most_photons(view: View, largest: float = math.inf) -> int | None:
    """The most photons that the modes can hold, if that is finite and all patterns fit a table."""
    kets = _kets(view)
    amplitudes = _ket_route(view, Probe("count", view.dim)) if kets else None
    if not (kets and amplitudes and amplitudes.is_passive):
        return None
    most = sum(own.degree for own in kets)
    return (
        most
        if amplitudes.open_size([most + 1] * (view.dim // 2), most) <= min(largest, _LARGEST_TABLE)
        else None
    )


def counts_by_terms(view: View, counts: Sequence[int]) -> bool:
    """Whether the probability of ``counts`` is better found from a plain sum of Gaussians."""
    if not view.sources:
        return len(counts) == 1 and counts[0] > MANY_COUNTS
    return view.has_terms_only


def is_wide(view: View) -> bool:
    """Whether one mode sees too many sources to form their product."""
    sees_many = view.dim == 2 and len(view.sources) > 2
    return sees_many and SeriesRoute(view, Probe("value", 0)).size > 10 * _MODEST


def position_grid(view: View, cutoff: int) -> tuple[Callable[[], PositionGrid] | None, bool]:
    """For one mode, a maker of the grid for its Fock elements; and whether to try that first."""
    if view.dim > 2 or _is_too_high(view):
        return None, False
    terms = math.prod(source.density.term_count for source in view.sources)
    is_large = is_wide(view) or terms * cutoff**3 > _WORK_OF_A_GRID
    return partial(PositionGrid, view, cutoff), is_large or has_large_kets(view)


def has_few_terms(view: View, elements: int) -> bool:
    """Whether so many Fock elements can be had from Gaussian terms in reasonable time."""
    return view.dim == 2 or view.size * elements <= _SECONDS_OF_TERMS


def is_gathered(view: View) -> bool:
    """Whether a density with polynomials is best evaluated as one series that holds all noise."""
    if view.has_terms_only or _is_too_high(view) or has_large_kets(view):
        return False
    terms = math.prod(source.density.term_count for source in view.sources)
    is_real = all(source.density.has_real_covariances for source in view.sources)
    return (
        is_real and terms <= _FEW_TERMS and SeriesRoute(view, Probe("value", 0)).size <= 3 * _MODEST
    )


def _is_too_high(view: View) -> bool:
    kets = [source.density for source in view.sources if isinstance(source.density, Kets)]
    return any(own.degree > _HIGHEST_TURNED and own.has_numbers_only for own in kets)


def has_large_kets(view: View) -> bool:
    """Whether some source is best read from its wavefunctions."""
    return any(isinstance(s.density, Kets) and s.density.suits_a_grid for s in view.sources)


def suits_amplitudes(view: View) -> bool:
    """Whether whole modes are best read from their own Fock amplitudes.

    One mode's noise takes ancillas, which cost more than a grid in the plane does.
    """
    kets = _kets(view)
    if not kets or (view.dim == 2 and (view.noise.any() or len(kets) > 1 or kets[0].modes > 1)):
        return False
    if view.dim == 2:
        return kets[0].suits_a_grid
    degree = sum(own.degree for own in kets)
    return has_large_kets(view) or (degree > _MANY_PHOTONS and any(own.modes > 1 for own in kets))


def bare_kets(view: View) -> Kets | None:
    """The large kets of one mode, if the view is their image and nothing else."""
    if view.dim != 2 or len(view.sources) != 1 or view.noise.any() or not has_large_kets(view):
        return None
    kets = view.sources[0].density
    return kets if isinstance(kets, Kets) and kets.modes == 1 else None


def route_at_origin(view: View) -> Route | None:
    """A route for the density at zero, unless terms or a Fourier series cost less."""
    if view.has_terms_only or (view.dim == 2 and has_large_kets(view)):
        return None
    chosen = route(view, Probe("value", view.dim))
    return chosen if view.dim > 2 or chosen.size <= _MODEST else None


def series_if_cheaper(view: View) -> Series | None:
    """The Fourier series of a view of one or two rows, unless expanding it costs less."""
    if view.dim > 2:
        return None
    if not (view.has_terms_only or _is_too_high(view)):
        return Plan(view).series()
    if view.size <= _EXPAND_UP_TO:
        return None
    if len(view.sources) < 2 and (view.dim > 1 or view.size > _MODERATE or not view.has_terms_only):
        return None
    plan = Plan(view)
    per_frequency = sum(source.density.work + _WORK_PER_SOURCE for source in view.sources)
    is_cheaper = plan.size * per_frequency < view.size * _WORK_PER_TERM[view.dim]
    return plan.series() if is_cheaper else None
