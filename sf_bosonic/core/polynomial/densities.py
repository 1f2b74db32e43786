"""The Wigner function or a marginal of sources with polynomials, on a grid or at zero.

Convolved with all the Gaussian noise, each term is one Hermite series, ``sum_n c[n] h_n(x)``. Large
kets are read from their wavefunctions, by the formula in :mod:`ambiguity`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..basics.estimate import Estimate
from ..basics.work import spend
from ..model import jobs
from ..model.outcomes import Probe
from ..model.routing import Plan, taken_if
from ..model.view import View
from . import ambiguity
from .kets import Kets
from .series import blocks_of
from .series_route import SeriesRoute

_FEW_TERMS = 64  # Each term with a polynomial takes a pass over the whole grid.
MODEST = 100_000  # Coefficients that cost about as much as a Fourier series.


@taken_if(lambda view, _: view.suits_wavefunctions)
def from_wavefunctions(view: View, axes: Sequence[Array]) -> Array | None:
    """For the kets of one mode, if the view is a linear map of their quadratures with no noise."""
    if view.dim != 2 or len(view.sources) != 1 or view.noise.any() or not all(map(len, axes)):
        return None
    kets = view.sources[0].density
    if not (isinstance(kets, Kets) and kets.modes == 1):
        return None
    first, second, inverse = *_grid(view, axes), np.linalg.inv(view.sources[0].transfer)
    values = ambiguity.wigner(kets.amplitudes, first @ inverse.T, second @ inverse.T, view.limits)
    return np.asarray(values * abs(np.linalg.det(inverse)))


def _grid(view: View, axes: Sequence[Array]) -> tuple[Array, Array]:
    """The points, less the offset, as ``first[i] + second[j]``."""
    first = np.outer(axes[0], [1, 0]) if view.dim == 2 else np.zeros((1, 1))
    return first - view.offset, np.outer(axes[-1], np.eye(view.dim)[-1])


def from_one_series(view: View, axes: Sequence[Array]) -> Plan[Array] | None:
    if view.has_terms_only or not all(s.density.has_real_covariances for s in view.sources):
        return None
    route = SeriesRoute(view, Probe("value", 0))

    def run() -> Array:
        first, second = _grid(view, axes)
        values = np.zeros((len(first), len(second)))
        if values.size:
            _, density, _, transfer, *_ = route.residue()
            inverse = np.linalg.inv(transfer)
            for block in blocks_of(density, view.limits):
                spend(values.size * len(block) * (50 + 3 * block.polynomial.powers.degree))
                values += block.density_on_grid(first @ inverse.T, second @ inverse.T)
            values /= abs(np.linalg.det(transfer))
        return values if view.dim == 2 else values[0]

    is_small = not (view.suits_terms or view.suits_wavefunctions) and view.term_count <= _FEW_TERMS
    return Plan(run, at_once=is_small and route.size <= 3 * MODEST)


@taken_if(lambda view: view.suits_wavefunctions)
def at_origin_from_wavefunctions(view: View) -> Estimate | None:
    value = from_wavefunctions(view, [np.zeros(1)] * 2).run()
    return None if value is None else Estimate(value.item(), 0.0, view.rounding)


def at_origin_by_probe(view: View) -> Plan[Estimate] | None:
    """As the density of the outcome zero on every row. In a plane, a Fourier series may beat it."""
    if view.has_terms_only or (view.dim == 2 and view.suits_wavefunctions):
        return None
    plan = jobs.probe.plan(view, Probe("value", view.dim))
    return Plan(lambda: plan.result().total, at_once=view.dim > 2 or plan.cost <= MODEST)
