"""Re-expanding any large mixture in a plane, complex terms included, as real terms on a lattice.

Derived here: ``W(x) = sum_j f(x_j) G(x - x_j; v) step^2``, where f is W deconvolved by a Gaussian
of variance v. W is band-limited, so f has its Fourier coefficients times ``exp(v k^2 / 2)``.
"""

from __future__ import annotations

import math

import numpy as np

from ..basics.limits import Limits
from ..basics.linalg import complex_log, triangular_factor
from ..model.density import Density
from ..model.routing import Job, always, taken_if
from ..model.view import View
from ..readouts.densities import SampledDensity
from ..readouts.fourier import FourierSeries
from .mixture import Mixture

_SAMPLES_PER_TERM = 16  # The grid is finer than the lattice by no more than this.
_TOO_MANY_TO_EXPAND = 1_000_000  # Past this, sampling the density is quicker.
_LARGEST_LATTICE = 2_000_000  # More sites than this cost more than complex terms do.
_SHARPENING = 5.0  # Deconvolving magnifies errors by at most exp(this), which sets v.


# One mixture for all the rows of a view.
as_mixture: Job[[View], Mixture] = Job("view to terms")
# One source as terms that are to be conditioned, and the mass by which they differ from it.
source_as_terms: Job[[Density, Limits], tuple[Mixture, float]] = Job("source to terms")


def sharpened_lattice(band: float, depth: float) -> tuple[float, float]:
    """The variance v and the step for frequencies up to ``band``, right to ``exp(-depth)``."""
    variance = 2 * _SHARPENING / band**2
    return variance, 2 * math.pi / (band + math.sqrt(2 * depth / variance))


def resampled(view: View, at_most: int) -> tuple[Mixture, float] | None:
    """Real terms on a lattice and the error made, unless they number more than ``at_most``."""
    grid = SampledDensity(view)
    if math.prod(grid.shape) > _SAMPLES_PER_TERM * at_most:
        return None
    series, area = grid.series(), float(grid.lengths.prod())
    spectrum, radii = series.coefficients, np.hypot(*np.ix_(*series.frequencies))
    band = float(radii[np.abs(spectrum) * area > grid.floor].max())
    variance, step = sharpened_lattice(band, grid.depth)
    if area / step**2 > at_most:
        return None
    inside = radii <= band
    error = float(np.linalg.norm(spectrum[~inside])) * area + 8 * grid.floor
    sharpened = spectrum * inside * np.exp(0.5 * variance * np.minimum(radii, band) ** 2)
    sites = [np.arange(low, high, step) for low, high in grid.box.T]
    deconvolved = FourierSeries(grid.box, series.frequencies, sharpened)
    weights = deconvolved.on_grid(*sites).ravel() * step**2
    means = np.stack(np.meshgrid(*sites, indexing="ij"), axis=-1).reshape(-1, 2)
    lattice = Mixture.sharing(complex_log(weights), means, variance * np.eye(2))
    return lattice.subset(weights != 0), error


@taken_if(lambda view: len(view.sources) > 2 and view.size > _TOO_MANY_TO_EXPAND)
def on_a_lattice(view: View) -> Mixture | None:
    """For one mode that sees too many sources to multiply them out."""
    if view.dim != 2:
        return None
    factor = triangular_factor(view.columns)
    found = resampled(view.mapped(np.linalg.inv(factor)), max(view.size, _TOO_MANY_TO_EXPAND))
    return found and found[0].mapped(factor)


@always
def source_on_a_lattice(density: Density, limits: Limits) -> tuple[Mixture, float] | None:
    """Real terms on a lattice are many, but their products are far faster than complex ones."""
    if density.dim != 2:
        return None
    return resampled(View.of_density(density, limits), _LARGEST_LATTICE)
