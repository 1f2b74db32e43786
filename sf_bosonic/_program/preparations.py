"""From a preparation's parameters to the state. Each function takes settings and a mode count."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.basics import checks
from ..core.basics.limits import DEFAULT_TOLERANCE
from ..core.basics.linalg import square_root
from ..core.model import channels
from ..core.model.view import View
from ..states import arrays, cats, grid_states, number_states, superpositions
from . import conventions
from .settings import Settings

if TYPE_CHECKING:
    from ..core.terms.mixture import Mixture

_FORMS = ("real", "complex")


def _displaced_squeezed(
    settings: Settings, _: int, r_d: Any = 0.0, phi_d: Any = 0.0, r_s: Any = 0.0, phi_s: Any = 0.0
) -> View:
    alpha = cmath.rect(checks.real("the displacement r", r_d), checks.real("phi", phi_d))
    r, phi = conventions.squeezing("the squeezing r", r_s), checks.real("phi", phi_s)
    mean = np.array([2 * alpha.real, 2 * alpha.imag])
    return View.gaussian(mean, channels.squeezing(r, phi), settings.limits)


def _squeezed(settings: Settings, modes: int, r: Any, phi: Any) -> View:
    return _displaced_squeezed(settings, modes, 0.0, 0.0, r, phi)


def _thermal(settings: Settings, _: int, nbar: Any) -> View:
    width = math.sqrt(2 * checks.real("the mean photon number", nbar, 0) + 1)
    return View.gaussian(np.zeros(2), width * np.eye(2), settings.limits)


def _gaussian(settings: Settings, modes: int, cov: Any, mean: Any) -> View:
    # The operation's constructor has already taken the covariance to hbar = 2.
    noise = square_root(conventions.covariance("the covariance matrix", cov, modes, 1.0))
    centre = conventions.vector("the means vector", mean, modes) / settings.unit
    return View.gaussian(centre, noise, settings.limits)


def _cutoff(settings: Settings, value: Any) -> float:
    """``ampl_cutoff``; left at its default, it follows a tighter tolerance."""
    cutoff = checks.positive("ampl_cutoff", value, 0.5)
    return min(cutoff, settings.limits.tolerance) if cutoff == DEFAULT_TOLERANCE else cutoff


def _alpha(a: Any, phi: Any) -> complex:
    alpha = checks.number("a", a) * cmath.exp(1j * checks.real("phi", phi))
    checks.real("|a|", abs(alpha), 0, 1e4)
    return alpha


def _cat(
    settings: Settings, _: int, a: Any, phi: Any, p: Any, form: Any, cutoff: Any, D: Any
) -> View:
    alpha, parity = _alpha(a, phi), checks.real("p", p)
    if checks.choice("representation", form, _FORMS) == "complex":
        return cats.cat(alpha, parity, settings.limits)
    quality = checks.positive("D", D, 12)
    if settings.is_replay and settings.limits.is_below_rounding and cutoff == DEFAULT_TOLERANCE:
        # Real terms only approximate the fringe, and a replay is there to remove such errors.
        return cats.cat(alpha, parity, settings.limits)
    return cats.real_cat(alpha, parity, _cutoff(settings, cutoff), quality, settings.limits)


def _multi_cat(settings: Settings, _: int, a: Any, phi: Any, lobes: Any, k: Any) -> View:
    count, residue = checks.integer("lobes", lobes, 1), checks.integer("k", k)
    return cats.many_lobed_cat(_alpha(a, phi), count, residue, settings.limits)


def _comb(
    settings: Settings, _: int, teeth: Any, spacing: Any, r: Any, logical: Any, form: Any
) -> View:
    build = cats.real_comb if checks.choice("representation", form, _FORMS) == "real" else cats.comb
    return build(
        checks.integer("teeth", teeth, 1),
        checks.positive("spacing", spacing) / settings.unit,
        conventions.squeezing("r", r),
        checks.flag("logical", checks.integer("logical", logical)),
        settings.limits,
    )


def _superposition(settings: Settings, _: int, amplitudes: Any, alphas: Any, zetas: Any) -> View:
    amplitudes = checks.array("amplitudes", amplitudes, [None])
    alphas = checks.array("alphas", alphas, amplitudes.shape)
    zetas = checks.array("squeezings", zetas)
    zetas = checks.array(
        "squeezings", np.resize(zetas, len(alphas)) if zetas.ndim == 0 else zetas, alphas.shape
    )
    conventions.squeezing("the largest squeezing", np.abs(zetas).max(initial=0))
    return superpositions.of_amplitudes(amplitudes, alphas, zetas, settings.limits)


def _grid_state(settings: Settings, _: int, *parameters: Any) -> View:
    amplitudes, epsilon, lattice, is_real, cutoff = grid_states.checked(*parameters)
    settings.limits.reserve(len(amplitudes) ** 3, 200)
    build = grid_states.real_form if is_real else grid_states.complex_form
    return build(amplitudes, epsilon, lattice, _cutoff(settings, cutoff), settings.limits)


def _gkp(settings: Settings, modes: int, *parameters: Any) -> View:
    return _grid_state(settings, modes, *grid_states.from_angles(*parameters))


def _qunaught(settings: Settings, modes: int, *parameters: Any) -> View:
    return _grid_state(settings, modes, [1.0], *parameters)


def _fock(settings: Settings, _: int, n: Any) -> View:
    photons = checks.integer("the photon number", n)
    if settings.fock_r is None:
        return number_states.number_state(photons, settings.limits)
    return number_states.heralded_number_state(photons, settings.fock_r, settings.limits)


def _bosonic(settings: Settings, modes: int, weights: Any, means: Any, covs: Any) -> View:
    return arrays.state_of(arrays.gaussian_sum(weights, means, covs, modes), settings.limits)


def gaussian_sum(settings: Settings, modes: int, *given: Any) -> Mixture:
    """``(weights, means, covs, logarithmic)`` at ``sf.hbar``, as terms with hbar = 2."""
    weights, means, covs, logarithmic = given
    terms = arrays.gaussian_sum(
        weights, means, covs, modes, checks.flag("logarithmic", logarithmic)
    )
    return terms.mapped(np.eye(2 * modes) / settings.unit)


def earlier_state(settings: Settings, modes: int, state: Any) -> View:
    """A ``BosonicState``, unexpanded and with its error."""
    checks.state_modes(state.num_modes, modes)
    view: View = state._as_input(settings.limits.tolerance if settings.is_replay else 1.0)
    return replace(view, limits=settings.limits)


def _density_matrix(settings: Settings, modes: int, rho: Any) -> View:
    if hasattr(rho, "_as_input"):
        return earlier_state(settings, modes, rho)
    return arrays.density_matrix_state(rho, modes, settings.limits)


def _mixture(settings: Settings, modes: int, *given: Any) -> View:
    if len(given) == 1:
        return earlier_state(settings, modes, given[0])
    return arrays.state_of(gaussian_sum(settings, modes, *given), settings.limits)


PREPARATIONS: dict[str, Callable[..., View]] = {
    "Vacuum": _displaced_squeezed,
    "Coherent": _displaced_squeezed,
    "DisplacedSqueezed": _displaced_squeezed,
    "Squeezed": _squeezed,
    "Thermal": _thermal,
    "Gaussian": _gaussian,
    "Catstate": _cat,
    "MultiCat": _multi_cat,
    "Comb": _comb,
    "Superposition": _superposition,
    "GKP": _gkp,
    "GKPState": _grid_state,
    "Qunaught": _qunaught,
    "Fock": _fock,
    "Ket": lambda settings, modes, ket: arrays.ket_state(ket, modes, settings.limits),
    "DensityMatrix": _density_matrix,
    "Bosonic": _bosonic,
    "Mixture": _mixture,
}
STARTS = frozenset({*PREPARATIONS, "Pool"})
"""The steps that replace whatever their modes held."""
