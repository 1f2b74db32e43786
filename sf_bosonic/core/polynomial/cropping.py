"""Truncating very large kets to the part that matters for Fock elements of at most N photons.

The projector on those is below ``t^(n - N)`` for any t < 1, as in Chernoff's bound. Carried back to
one source, that is a Gaussian operator: ``tau^n`` in a displaced and squeezed Fock basis. Past

    (N log(1 / t) + 2 log(1 / error)) / log(1 / tau)

photons in that basis, amplitudes therefore change no element by more than the error (derived here).
The truncated sources are not normalised.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import null_space

from ..._arrays import Array
from ..model.source import Source
from ..model.view import View
from .amplitudes import Amplitudes
from .kets import Kets
from .polynomials import Polynomial

_WORTH_CROPPING = 300  # Photons below which the whole kets are read as quickly.
_RATIOS = (0.01, 0.05, 0.2, 0.5, 0.8)  # The values of t that are tried.
_DEPTH = 52.0  # 2 log(1 / error).
_ERROR = math.exp(-_DEPTH / 2)
_SINGULAR = 1e-12


def _frame(view: View, source: Source, photons: int) -> tuple[float, Array, Array] | None:
    """The lowest cutoff over all t, with the centre and the symplectic matrix of its Fock basis."""
    # Only the directions that no other source enters can bound this one.
    others = [other.transfer for other in view.sources if other is not source]
    free = null_space(np.hstack(others).T) if others else np.eye(view.dim)
    transfer, noise, found = free.T @ source.transfer, free.T @ view.noise, []
    for t in _RATIOS if photons else (0.0,):
        # t^n is a thermal Gaussian. Blurred by the noise, it gives the source a Gaussian weight.
        cov = (1 + t) / (1 - t) * np.eye(len(noise)) + noise @ noise.T
        pull = np.linalg.solve(cov, transfer).T
        values, vectors = np.linalg.eigh(pull @ transfer)
        if not values[0] > _SINGULAR * values[1]:
            return None
        # That weight is tau^n with tau = (width - 1) / (width + 1). Its prefactor adds depth.
        width = 1 / math.sqrt(values.prod())
        depth = _DEPTH + math.log(width) - view.dim / 2 * math.log1p(-t)
        depth -= photons * math.log(t or 1)
        cutoff = depth / math.log((width + 1) / max(width - 1, _SINGULAR))
        centre = -np.linalg.solve(pull @ transfer, pull @ free.T @ view.offset)
        found.append((cutoff, centre, vectors / np.sqrt(values * width) @ vectors.T))
    return min(found, key=lambda frame: frame[0])


def cropped(view: View, photons: int) -> View:
    """A view with the same Fock elements, up to a total of ``photons``."""
    for index, source in enumerate(view.sources):
        kets = source.density
        if not (isinstance(kets, Kets) and kets.modes == 1 and kets.degree > _WORTH_CROPPING):
            continue
        frame = _frame(view, source, photons)
        if frame is None or 2 * frame[0] > kets.degree:
            continue
        cutoff, centre, matrix = frame
        inverse = np.linalg.inv(matrix)
        state = Amplitudes.of_kets(kets, view.limits)
        state = state.moved(0, inverse, -inverse @ centre, math.ceil(cutoff) + 1)
        norm = float(np.linalg.norm(state.values))
        if not norm > _ERROR:
            continue
        fock, values = state.with_error(_ERROR).scaled(1 / norm).as_kets()[0].amplitudes
        kets, sources = Kets(Polynomial(fock, values * norm)), list(view.sources)
        sources[index] = Source(kets, source.transfer @ matrix, source.error)
        offset = view.offset + source.transfer @ centre
        view = View(offset, tuple(sources), view.noise, view.limits)
    return view
