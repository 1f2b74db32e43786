"""Pictures of states and studies. Each function takes or makes axes, and returns them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array
from .core.basics import checks
from .state import BosonicState

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("plots need Matplotlib: install sf-bosonic with its 'plot' extra") from error

if TYPE_CHECKING:
    from .study import Table

__all__ = ["marginal", "photon_numbers", "study", "wigner"]
_MAX_PANELS = 6  # Of each kind, in the command line's picture.


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _range(state: BosonicState, mode: int, phi: float, count: int, faint: float) -> Array:
    """Points that cover a quadrature wherever its density can be seen."""
    mean, variance = state.quad_expectation(mode, phi)
    points = mean + 8 * math.sqrt(variance) * np.linspace(-1, 1, 8001)
    density = state.marginal(mode, points, phi)
    low, high = points[density > faint * density.max()][[0, -1]]
    return np.linspace(low - 0.06 * (high - low), high + 0.06 * (high - low), count)


def wigner(
    state: BosonicState,
    mode: int = 0,
    xvec: ArrayLike | None = None,
    pvec: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    colorbar: bool = True,
) -> Axes:
    """Draw a mode's Wigner function: blue where positive, red where negative, white at zero.

    W(q, p) = integral of <q + y|rho|q - y> exp(-2ipy / hbar) dy / (pi hbar).

    Args:
        state: what to draw; its other modes are traced out
        mode: the mode's position in the state
        xvec, pvec: the grid's q and p, each of shape (points,), in units where vacuum has variance
            hbar / 2. By default 601 points cover the state
        ax: where to draw; by default a new figure
        colorbar: whether to add the colour scale

    Returns:
        the axes

    >>> import strawberryfields as sf
    >>> vacuum = sf.Engine("bosonic").run(sf.Program(1)).state
    >>> grid = np.linspace(-3, 3, 31)
    >>> ax = wigner(vacuum, 0, grid, grid, ax=Figure().subplots())
    >>> round(2 * math.pi * ax.collections[0].get_clim()[1], 6)
    1.0
    """
    x, p = (
        _range(state, mode, phi, 601, 1e-2)
        if given is None
        else np.sort(checks.real_array(name, given))
        for name, given, phi in (("xvec", xvec, 0.0), ("pvec", pvec, math.pi / 2))
    )
    values, ax = state.wigner(mode, x, p), _axes(ax)
    top = float(np.abs(values).max()) or 1.0
    mesh = ax.pcolormesh(x, p, values, cmap="RdBu", vmin=-top, vmax=top, rasterized=True)
    ax.set(xlabel="$q$", ylabel="$p$")
    if 0.5 < np.ptp(x) / np.ptp(p) < 2:
        ax.set_aspect("equal")
    if colorbar:
        ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    return ax


def marginal(
    state: BosonicState,
    mode: int = 0,
    phi: float = 0.0,
    *,
    samples: ArrayLike | None = None,
    gkp_bins: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability density of ``q cos(phi) + p sin(phi)``, wherever it can be seen.

    Args:
        state: what to draw; its other modes are traced out
        mode: the mode's position in the state
        phi: the quadrature's angle, in radians
        samples: outcomes, of any shape, whose histogram goes behind the curve
        gkp_bins: shade the outcomes that read as an odd multiple of ``sqrt(pi hbar)``. At odd
            multiples of 45 degrees, where Y is read, the bins are narrower by ``sqrt(2)``
        label: the curve's name in a legend
        ax: where to draw; by default a new figure

    Returns:
        the axes

    >>> import strawberryfields as sf
    >>> vacuum = sf.Engine("bosonic").run(sf.Program(1)).state
    >>> q, density = marginal(vacuum, ax=Figure().subplots()).lines[0].get_data()
    >>> round(float(np.trapezoid(density, q)), 3)
    1.0
    """
    points, ax = _range(state, mode, phi, 2001, 2e-3), _axes(ax)
    if samples is not None:
        values = checks.real_array("samples", samples).ravel()
        bins = int(np.clip(3 * math.sqrt(len(values)), 10, 200))
        ax.hist(values, bins, density=True, color="0.7", label=f"{len(values):,} samples")
    ax.plot(points, state.marginal(mode, points, phi), label=label)
    if gkp_bins:
        step = math.sqrt(math.pi * state.hbar)
        if abs(math.cos(2 * phi)) < 1e-6:
            step /= math.sqrt(2)
        for index in range(2 * math.floor(points[0] / step / 2) - 1, int(points[-1] / step) + 2, 2):
            ax.axvspan((index - 0.5) * step, (index + 0.5) * step, color="0.92", zorder=0, lw=0)
    name = {0.0: "$q$", math.pi / 2: "$p$"}.get(phi, f"quadrature at {math.degrees(phi):.4g}°")
    ax.set(xlabel=name, ylabel="probability density", xlim=(points[0], points[-1]))
    ax.update_datalim([(points[0], 0)])
    ax.lines[-1].sticky_edges.y.append(0)
    ax.autoscale_view(scalex=False)
    if label:
        ax.legend()
    return ax


def photon_numbers(
    state: BosonicState, mode: int = 0, cutoff: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a bar for each probability P(n) = <n|rho|n> of a mode's photon number.

    Args:
        state: what to draw; its other modes are traced out
        mode: the mode's position in the state
        cutoff: draw n = 0 to ``cutoff - 1``; by default as far as the bars can be seen
        ax: where to draw; by default a new figure

    Returns:
        the axes

    >>> import strawberryfields as sf
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Thermal(1) | q[0]
    >>> ax = photon_numbers(sf.Engine("bosonic").run(program).state, 0, 3, ax=Figure().subplots())
    >>> [round(float(bar.get_height()), 6) for bar in ax.patches]
    [0.5, 0.25, 0.125]
    """
    mean, variance = state.mean_photon(mode)
    size = int(mean + 6 * math.sqrt(variance)) + 4 if cutoff is None else cutoff
    heights = np.diagonal(state.reduced_dm(mode, cutoff=size)).real
    if cutoff is None:
        heights = heights[: np.flatnonzero(heights > 2e-3 * heights.max())[-1] + 3]
    ax = _axes(ax)
    ax.bar(np.arange(len(heights)), np.maximum(heights, 0))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="photon number", ylabel="probability")
    return ax


def study(
    table: Table,
    x: str | None = None,
    quantity: str | None = None,
    *,
    spread: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a study's means, with a curve for each quantity and value of the other parameters.

    Args:
        table: from :func:`sf_bosonic.study.run` or ``read``. Rows with no mean are left out
        x: the parameter along the horizontal axis; by default the grid's first
        quantity: the one quantity to draw; by default all
        spread: let the bars show one standard deviation, not the mean's 95% interval
        ax: where to draw; by default a new figure

    Returns:
        the axes

    >>> import strawberryfields as sf, sf_bosonic
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Xgate(program.params("shift")) | q[0]
    ...     _ = sf.ops.MeasureX | q[0]
    >>> table = sf_bosonic.study.run(program, {"shift": [0, 1]}, lambda r: r.samples, 8, seed=1)
    >>> study(table, ax=Figure().subplots()).get_xlabel()
    'shift'
    """
    if not table.parameters:
        raise ValueError("this study has no parameter to plot against")
    x = checks.choice("x", x or table.parameters[0], table.parameters)
    quantities = list(dict.fromkeys(row["quantity"] for row in table))
    if quantity is not None:
        quantities = [checks.choice("quantity", quantity, quantities)]
    curves: dict[tuple[str, tuple[Any, ...]], list[Mapping[str, Any]]] = {}
    for row in table:
        if row["quantity"] in quantities and row["mean"] is not None:
            parts = [row["quantity"]] * (len(quantities) > 1)
            parts += [f"{name} = {_shown(row[name])}" for name in table.parameters if name != x]
            # Curves are told apart by their values, since two may round to the same label.
            others = tuple(row[name] for name in ("quantity", *table.parameters) if name != x)
            curves.setdefault((", ".join(parts), others), []).append(row)
    ax = _axes(ax)
    for (label, _), rows in curves.items():
        rows.sort(key=lambda row: 0 if isinstance(row[x], str | None) else row[x])
        bars = np.array([_bar(row, spread) for row in rows]).T
        positions, means = ([row[name] for row in rows] for name in (x, "mean"))
        ax.errorbar(positions, means, bars, marker="o", markersize=4, capsize=3, label=label)
    ax.set(xlabel=x, ylabel=quantities[0] if len(quantities) == 1 else "mean")
    if len(curves) > 1:
        ax.legend()
    return ax


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _bar(row: Mapping[str, Any], spread: bool) -> tuple[float, float]:
    if row["std"] is None:
        return 0.0, 0.0
    if spread:
        return row["std"], row["std"]
    return row["mean"] - row["low"], row["high"] - row["mean"]


def _overview(state: BosonicState, columns: Mapping[str, Array]) -> Figure:
    """The command line's picture: unmeasured modes' Wigner functions, then the samples."""
    modes = [mode for mode, name in state.mode_names.items() if not _was_measured(name, columns)]
    histograms = [name for name, values in columns.items() if len(values) > 1][:_MAX_PANELS]
    if not modes and not histograms:
        modes = list(range(state.num_modes))
    modes = modes[:_MAX_PANELS]
    count = max(len(modes) + len(histograms), 1)
    rows, across = math.ceil(count / 3), min(count, 3)
    figure = Figure((4.6 * across, 3.8 * rows), layout="constrained")
    panels = (figure.add_subplot(rows, across, index + 1) for index in range(count))
    for mode, ax in zip(modes, panels, strict=False):
        wigner(state, mode, ax=ax).set_title(state.mode_names[mode])
    for name, ax in zip(histograms, panels, strict=False):
        values = columns[name]
        bins = (np.arange(values.max() + 2) - 0.5).tolist() if values.dtype.kind == "i" else 100
        ax.hist(values, bins)
        ax.set(xlabel=name, ylabel="shots")
    return figure


def _was_measured(name: str, columns: Mapping[str, Array]) -> bool:
    label = name.replace("[", "").replace("]", "")
    return label in columns or f"{label}_re" in columns
