"""States and operators given as arrays, checked for being what they claim."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from ..core.basics import checks
from ..core.basics.limits import Limits
from ..core.basics.linalg import complex_log, log_sum, symplectic_form
from ..core.basics.powers import powers
from ..core.model.view import View
from ..core.polynomial.factoring import scaled_kets
from ..core.readouts.fourier import characteristic
from ..core.readouts.moments import mean_and_cov
from ..core.terms import fock_basis
from ..core.terms.expansion import all_terms, view_of
from ..core.terms.mixture import Mixture
from . import number_states

_SLACK = 1e-6  # Arrays typed in with six digits are accepted.
_ROUNDING = 1e-15  # Of an eigenvalue of a density matrix.


def gaussian_sum(
    weights: object, means: object, covs: object, modes: int, are_logs: bool = False
) -> Mixture:
    """Terms that are bounded and add up to a real function with a positive integral."""
    weights = checks.array("weights", weights, [None])
    count, dim = len(weights), 2 * modes
    means = checks.array("means", means, [count, dim])
    covs = checks.array("covs", covs)
    if covs.shape in ((dim, dim), (1, dim, dim)):
        covs = np.broadcast_to(covs, (count, dim, dim))
    covs = checks.array("covs", covs, [count, dim, dim])
    logs = weights + 0j if are_logs else complex_log(weights)
    present = logs.real > -np.inf
    total = complex(np.exp(log_sum(logs)))
    if total.real <= 0 or abs(total.imag) > _SLACK * total.real:
        raise ValueError(f"the weights must have a positive sum (1 for a state), not {total:.6g}")
    mixture = Mixture.from_terms(logs[present], means[present], covs[present])
    distinct = mixture.covs
    if (
        np.abs(distinct - np.swapaxes(distinct, 1, 2)).max()
        > checks.SYMMETRIC_WITHIN * np.abs(distinct).max()
    ):
        raise ValueError("covs must be symmetric")
    lowest = np.linalg.eigvalsh(distinct.real).min()
    if lowest <= 0:
        raise ValueError(
            f"the real part of each of covs must be positive definite, but one has the "
            f"eigenvalue {lowest:.3g}"
        )
    # A real function has chi(-k) = conj(chi(k)). Test that at a few scattered frequencies.
    points = np.sin(np.outer(np.arange(1, 9), np.arange(1, dim + 1)) ** 2) / np.sqrt(dim * lowest)
    points *= np.geomspace(0.02, 2, len(points))[:, None]
    view = view_of(mixture.normalised(), Limits())
    mismatch = np.abs(characteristic(view, points) - characteristic(view, -points).conj()).max()
    if mismatch > _SLACK + 10 * view.sources[0].density.rounding:
        raise ValueError("the terms must add up to a real function: give each with its conjugate")
    return mixture


def state_of(mixture: Mixture, limits: Limits) -> View:
    """A Gaussian sum as a state, after cheap tests of its trace, uncertainty and positivity."""
    total = float(np.exp(log_sum(mixture.log_weights)).real)
    slack = _SLACK + 100 * mixture.rounding
    if abs(total - 1) > slack:
        raise ValueError(f"the weights must sum to 1, but sum to {total:.8g}. Divide them by that")
    view = view_of(mixture.normalised(), limits)
    mean, cov = mean_and_cov(view)
    modes = view.dim // 2
    if np.linalg.eigvalsh(cov + 1j * symplectic_form(modes))[0] < -slack * (1 + np.abs(cov).max()):
        raise ValueError(
            f"these terms are not a state: their covariance {np.round(cov, 4).tolist()} (hbar = 2) "
            "breaks the uncertainty relation"
        )
    # The cutoff is lower for many terms, and the test skipped for very many, to keep it quick.
    states = powers([12 if len(mixture) < 5_000 else 3], None, limits)
    for mode in range(modes if 1 < len(mixture) < 200_000 else 0):
        reduced = all_terms(view.shifted(-mean).mapped(np.eye(view.dim)[2 * mode : 2 * mode + 2]))
        lowest = np.linalg.eigvalsh(fock_basis.density_matrix(reduced, states, limits))[0]
        if lowest < -100 * slack:
            raise ValueError(
                f"these terms are not a state: the density matrix has the eigenvalue {lowest:.3g}"
            )
    return view


def _tensor(name: str, value: object, modes: int, axes: int) -> Array:
    """``value`` with ``axes`` axes for each mode, from that form or from the flat one."""
    tensor = checks.array(name, value)
    if tensor.size and tensor.ndim == axes * modes:
        return tensor
    if tensor.size and tensor.ndim == axes and len(set(tensor.shape)) == 1:
        cutoff = round(len(tensor) ** (1 / modes))
        if cutoff**modes == len(tensor):
            tensor = tensor.reshape([cutoff] * (axes * modes))
            return tensor.transpose(np.arange(tensor.ndim).reshape(axes, -1).T.ravel())
    raise ValueError(
        f"{name} on {modes} mode(s) needs {axes * modes} axes, or {axes} of length cutoff^{modes}, "
        f"but has shape {tensor.shape}"
    )


def _check_norm(name: str, norm: float) -> None:
    # A ket cut off in the Fock basis falls a little short of 1, and is normalised.
    if not 0.9 <= norm <= 1.01:
        raise ValueError(f"{name} must be 1, but is {norm:.6g}. Normalise the state")


def ket_state(value: object, modes: int, limits: Limits) -> View:
    amplitudes = _tensor("the ket", value, modes, 1)
    norm = float(np.linalg.norm(amplitudes))
    _check_norm("the squared norm of the ket", norm**2)
    return number_states.ket(amplitudes / norm, limits)


def density_matrix_state(value: object, modes: int, limits: Limits) -> View:
    rho = _tensor("the density matrix", value, modes, 2)
    shape = rho.shape[::2]
    if shape != rho.shape[1::2]:
        raise ValueError(f"the density matrix must be square, but has shape {rho.shape}")
    size = int(np.prod(shape))
    flat = rho.transpose([*range(0, rho.ndim, 2), *range(1, rho.ndim, 2)]).reshape(size, size)
    if np.abs(flat - flat.conj().T).max() > _SLACK:
        raise ValueError("the density matrix must be Hermitian")
    trace = float(np.trace(flat).real)
    _check_norm("the trace of the density matrix", trace)
    flat = (flat + flat.conj().T) / (2 * trace)
    lowest = np.linalg.eigvalsh(flat)[0]
    if lowest < -_SLACK:
        raise ValueError(
            f"the density matrix must be positive, but has the eigenvalue {lowest:.3g}"
        )
    kets = _kets_of(flat)
    dropped = float(np.abs(np.linalg.eigvalsh(flat - kets.T @ kets.conj())).sum())
    kets = kets.reshape(-1, *shape) / np.linalg.norm(kets)
    if len(kets) == 1 and dropped < _ROUNDING * size:
        return number_states.ket(kets[0], limits)
    return number_states.mixed_kets(kets, limits, dropped * (dropped > _ROUNDING * size))


def _kets_of(rho: Array) -> Array:
    """Rows whose projectors add up to ``rho``, but for what is rounding or negative."""
    if not (rho - np.diag(np.diagonal(rho))).any():
        populations = np.diagonal(rho).real
        return np.asarray(np.diag(np.sqrt(np.abs(populations)))[populations > 0])
    kets = scaled_kets(rho, 0.0)[0]
    if np.abs(rho - kets.T @ kets.conj()).max() < _ROUNDING * math.sqrt(len(rho)):
        return kets
    # The small entries are noise, as they often are when a matrix is typed in or computed.
    values, vectors = np.linalg.eigh(rho)
    is_kept = values > max(_ROUNDING * math.sqrt(len(rho)), -2 * values[0])
    if -values[0] > _ROUNDING * len(rho):
        is_kept = values > _ROUNDING
    # Multiplying by rho again keeps the small amplitudes precise, and its empty rows empty.
    return np.asarray((rho @ vectors[:, is_kept] / np.sqrt(values[is_kept])).T)
