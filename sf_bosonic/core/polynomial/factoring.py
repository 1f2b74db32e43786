"""Writing a density matrix as kets, so that small populations keep their relative precision.

An eigenvalue is right only to the rounding of the largest. So the matrix is first scaled to a unit
diagonal (Jacobi scaling), ``rho = S C S``; the kets are the columns of ``S V sqrt(w)``, where C has
the eigenvectors V and eigenvalues w.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..basics.linalg import EPSILON

_RESOLUTION = 4 * EPSILON  # The rounding of an eigenvalue, relative to the largest.


def scaled_kets(rho: Array, errors: Array | float) -> tuple[Array, Array, float]:
    """Rows whose projectors add up to ``rho``, their rounding, and the mass that they leave out.

    ``errors`` are those of the populations. One that is not far above its error is not scaled up.
    """
    populations = np.diagonal(rho).real
    # By Cauchy-Schwarz, rho[n, n] >= |rho[m, n]|^2 / rho[m, m]. Any shortfall is error.
    fullest = int(populations.argmax())
    least = np.abs(rho[fullest]) ** 2 / populations[fullest]
    errors = np.maximum(errors, least - populations)
    scales = np.sqrt(np.maximum(populations, errors / _RESOLUTION))
    inverse = np.divide(1, scales, out=np.zeros(len(rho)), where=scales > 1e-150)
    weights, vectors = np.linalg.eigh(rho * inverse * inverse[:, None])
    # The most negative eigenvalue shows the level of noise.
    keep = weights > max(-2 * weights[0], _RESOLUTION * weights[-1])
    kets = (vectors * np.sqrt(np.abs(weights))).T * scales
    # An eigenvalue is off by the resolution, so its root by that over twice the root.
    roots = np.sqrt(weights[keep])[:, None]
    rounding = _RESOLUTION * (roots + np.abs(vectors.T[keep]) / (2 * roots)) * scales
    return kets[keep], rounding, float(np.linalg.norm(kets[~keep])) ** 2
