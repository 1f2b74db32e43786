"""The threshold, by finite-size scaling.

Near the threshold ``x0`` the rates of all distances ``d`` lie on one curve, which is fitted as
``log(rate / (1 - rate)) = a + b z + c z^2`` with ``z = (x - x0) d^mu``.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import logit, ndtri

from .._arrays import Array
from .._tasks.tables import QUANTILE
from ..core.basics import checks
from ._rates import Rates

_FITTED = 5  # x0, mu, a, b and c.
_EXPONENT, _EXPONENTS = 2 / 3, (0.2, 3.0)  # mu for matching in the plane, and bounds around it.


class Threshold(NamedTuple):
    """An estimate with its 95% interval."""

    value: float
    low: float
    high: float


class _NoCrossingError(ValueError):
    """The rates fix no threshold."""


def _columns(rates: Rates, x: str, where: dict[str, Any], *names: str) -> Array:
    """The columns ``x``, ``distance`` and ``names``, which hold one curve for each distance."""
    if not isinstance(rates, Rates):
        raise TypeError(f"rates must come from codes.sweep, but is {type(rates).__name__}")
    checks.choice("x", x, [name for name in rates.parameters if name != "distance"])
    found = [rates.column(name, **where) for name in (x, "distance", *names)]
    if not len(found[0]):
        raise ValueError(f"no row has {where}")
    if len(set(zip(*found[:2], strict=True))) < len(found[0]):
        others = [name for name in (*rates.parameters, "decoder") if name not in (x, "distance")]
        varying = [name for name in others if len(set(rates.column(name, **where))) > 1]
        raise ValueError(
            f"there are several rows for one {x} and distance. Choose among them with keywords "
            f"for {varying}"
        )
    return np.array([checks.real_array(x, found[0]), *found[1:]])


def threshold(rates: Rates, x: str, /, **where: Any) -> Threshold:
    """The value of the parameter ``x`` at which the curves of all distances cross.

    It fits ``logit(rate) = a + b z + c z^2`` with ``z = (x - threshold) distance^mu``, so the grid
    should be narrow. The 95% interval is the fit's, widened if the fit is poor. It does not cover
    the drift of the crossing with distance.

    Args:
        rates: from :func:`sweep`, with a parameter called ``distance``
        x: the parameter that sets the noise
        where: values of other columns that pick the rows, as in ``decoder="analog"``

    Returns:
        the named tuple ``(value, low, high)``, in the units of ``x``

    Raises:
        ValueError: if the curves do not cross within the grid

    >>> from sf_bosonic import codes
    >>> grid = {"distance": [3, 7], "sigma": [0.46, 0.5, 0.54, 0.58], "rounds": 0, "epsilon": 1e-6}
    >>> rates = codes.sweep(codes.surface, grid, decoders="binary", seed=1)
    >>> round(threshold(rates, "sigma").value, 1)
    0.5
    """
    columns = _columns(rates, x, where, "errors", "shots")
    xs, distances, errors, shots = columns[:, (columns[2] > 0) & (columns[2] < columns[3])]
    if len(set(distances)) < 2 or len(set(xs)) < 3 or len(xs) <= _FITTED:
        raise _NoCrossingError(
            f"a threshold needs errors at two distances, three values of {x} and six points, but "
            f"there are {len(set(distances))}, {len(set(xs))} and {len(xs)}"
        )
    low, span = xs.min(), np.ptp(xs)
    places, sizes = (xs - low) / span, distances / distances.mean()
    logits, precisions = logit(errors / shots), np.sqrt(errors * (1 - errors / shots))

    def misses(fitted: Array) -> Array:
        crossing, exponent, *curve = fitted
        model = np.polyval(curve, (places - crossing) * sizes**exponent)
        return np.asarray((model - logits) * precisions)

    bounds = np.array([[-np.inf, np.inf]] * _FITTED)
    bounds[1] = _EXPONENTS
    start = [0.5, _EXPONENT, 0, *np.polyfit(places - 0.5, logits, 1)]
    fit = least_squares(misses, start, bounds=bounds.T)
    misfit = max(2 * fit.cost / (len(xs) - _FITTED), 1)
    half = ndtri(QUANTILE) * np.sqrt(misfit * np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0])
    if not (0 <= fit.x[0] <= 1 and 0 < half < 1):
        raise _NoCrossingError(
            f"the curves do not cross clearly for {x} from {low:g} to {low + span:g}. Move the "
            "grid, or count more errors"
        )
    return Threshold(*(float(low + span * (fit.x[0] + side * half)) for side in (0, -1, 1)))


def plot(rates: Rates, x: str, /, *, ax: Any = None, **where: Any) -> Any:
    """Draw the logical error rate against ``x`` for each distance, and the threshold if any.

    Bars and the band show 95% intervals; a point with no errors is a triangle at its upper limit.
    It needs the extra ``plot``.

    Args:
        rates, x, where: as for :func:`threshold`
        ax: where to draw; by default a new figure

    Returns:
        the axes

    >>> from matplotlib.figure import Figure
    >>> from sf_bosonic import codes
    >>> grid = {"distance": [1, 3], "sigma": [0.4, 0.5], "rounds": 0}
    >>> rates = codes.sweep(codes.repetition, grid, decoders="binary", max_shots=500, seed=1)
    >>> plot(rates, "sigma", ax=Figure().subplots()).get_ylabel()
    'logical error rate'
    """
    from ..plot import _axes

    columns = _columns(rates, x, where, "rate", "low", "high")
    columns, ax = columns[:, columns[0].argsort()], _axes(ax)
    for distance in np.unique(columns[1]):
        xs, _, rate, low, high = columns[:, columns[1] == distance]
        seen = rate > 0
        bars = np.array([rate - low, high - rate])[:, seen]
        style = {"marker": "o", "markersize": 4, "capsize": 3, "label": f"distance {distance:g}"}
        line, *_ = ax.errorbar(xs[seen], rate[seen], bars, **style)
        ax.plot(xs[~seen], high[~seen], "v", color=line.get_color())
    with suppress(_NoCrossingError):
        found = threshold(rates, x, **where)
        ax.axvspan(found.low, found.high, color="0.85", zorder=0)
        ax.axvline(found.value, color="0.4", linestyle="--", label=f"threshold {found.value:.3g}")
    ax.set(xlabel=x, ylabel="logical error rate", yscale="log")
    ax.legend()
    return ax
