"""Number states, and any ket or density matrix given in the Fock basis."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import comb

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.linalg import complex_log
from ..core.model.view import View
from ..core.polynomial.kets import kets_from
from ..core.terms.expansion import view_of
from ..core.terms.mixture import Mixture

_SEPARABLE = 1e-15  # A ket this close to a product is one, but for rounding.


def number_state(n: int, limits: Limits) -> View:
    limits.reserve(n, 200, "Fock coefficients")
    return mixed_kets((np.arange(n + 1) == n)[None].astype(float), limits)


def heralded_number_state(n: int, r: float, limits: Limits) -> View:
    """The n + 1 real terms of the paper's "Fock States", which tend to ``|n>`` as r tends to 0."""
    if n * r**2 >= 1:
        raise ValueError(f"fock_r must be below 1 / sqrt(n) = {n**-0.5:.4g}, but is {r:g}")
    added = np.arange(n, -1, -1) * r**2
    signs = (-1.0) ** np.arange(n + 1)
    # The norm in closed form, since summing the weights would lose its digits to cancellation.
    log_norm = math.lgamma(n + 1) + 2 * n * math.log(r) - float(np.log1p(-added).sum())
    logs = complex_log(signs * comb(n, np.arange(n + 1)) / (1 - added)) - log_norm
    covs = ((1 + added) / (1 - added))[:, None, None] * np.eye(2)
    mixture = Mixture(logs, np.zeros((n + 1, 2)), covs, np.arange(n + 1))
    if not mixture.rounding < 0.1:  # Not even one digit is left.
        raise ValueError(
            f"with fock_r = {r:g} the terms of |{n}> cancel beyond floating-point precision. Raise "
            "fock_r, or leave it out to get the exact number state"
        )
    return view_of(mixture, limits)


def mixed_kets(tensor: Array, limits: Limits, dropped: float = 0.0) -> View:
    """The sum of ``|psi><psi|`` over ``tensor[k]``, which has an axis for each mode."""
    kets = kets_from(tensor, limits)
    if not kets.degree:
        return View.gaussian(np.zeros(kets.dim), np.eye(kets.dim), limits)
    return View.of_density(kets, limits, dropped)


def ket(amplitudes: Array, limits: Limits) -> View:
    """The pure state with unit-norm tensor ``amplitudes``. Unentangled modes stay apart."""
    modes = amplitudes.ndim
    for mode in range(modes if modes > 1 else 0):
        moved = np.moveaxis(amplitudes, mode, 0)
        table = moved.reshape(len(moved), -1)
        row, column = np.unravel_index(np.argmax(np.abs(table)), table.shape)
        factor, rest = table[:, column], table[row]
        if np.abs(np.outer(factor, rest) / table[row, column] - table).max() < _SEPARABLE:
            rows = np.eye(2 * modes)
            here = [2 * mode, 2 * mode + 1]
            alone = ket(factor / np.linalg.norm(factor), limits).mapped(rows[:, here])
            others = ket(rest.reshape(moved.shape[1:]) / np.linalg.norm(rest), limits)
            return alone.plus(others.mapped(np.delete(rows, here, axis=1)))
    return mixed_kets(amplitudes[None], limits)
