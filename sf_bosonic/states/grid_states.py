"""GKP states: an ideal lattice state under the damping ``exp(-epsilon n)``."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.basics.linalg import complex_log
from ..core.circuit import channels
from ..core.circuit.view import View
from ..core.sources.mixture import Mixture
from .superpositions import superposition

SHAPES = ("square", "hexagonal", "rectangular")


def lattice_map(shape: str, aspect: float) -> Array:
    """The symplectic matrix that takes the square lattice to ``shape``."""
    stretch = np.diag([math.sqrt(aspect), 1 / math.sqrt(aspect)])
    if shape == "hexagonal":
        return np.asarray(math.sqrt(2 / math.sqrt(3)) * np.array([[1, 0.5], [0, math.sqrt(3) / 2]]))
    return stretch


def qubit_amplitudes(theta: float, phi: float) -> Array:
    """The paper's ``cos(theta / 2) |0> + exp(-i phi) sin(theta / 2) |1>``."""
    return np.array([math.cos(theta / 2), np.exp(-1j * phi) * math.sin(theta / 2)])


def real_form(
    amplitudes: Array, epsilon: float, lattice: Array, cutoff: float, limits: Limits
) -> View:
    """One real Gaussian for each peak of the ideal Wigner function, ordered by q and then p."""
    levels = len(amplitudes)
    half_step, variance = math.sqrt(math.pi / levels), math.tanh(epsilon)
    # The margin past the cutoff is there to weigh what gets dropped.
    radius = math.sqrt(2 * (5 - math.log(cutoff)) / variance) / half_step
    extents = np.ceil(radius * np.linalg.norm(np.linalg.inv(lattice), axis=1))
    limits.reserve(math.prod(2 * int(extent) + 1 for extent in extents), 128)
    first, second = (np.arange(-int(extent), int(extent) + 1) for extent in extents)

    cell, level = np.arange(2 * levels), np.arange(levels)
    pairs = amplitudes * amplitudes[(cell[:, None] - level) % levels].conj()
    waves = np.exp(-1j * np.pi * (2 * level - cell[:, None, None]) * cell[:, None] / levels)
    ideal = np.einsum("ks,kls->kl", pairs, waves).real
    ideal[np.abs(ideal) < 1e-15] = 0
    sites = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
    places = half_step * sites @ lattice.T
    weights = ideal[first[:, None] % len(cell), second % len(cell)].ravel()
    weights = weights * np.exp(-0.5 * variance * (places[:, 0] ** 2 + places[:, 1] ** 2))

    keep = np.abs(weights) > cutoff
    norm = float(weights[keep].sum())
    if not norm > 1e-9:
        raise ValueError(
            f"with epsilon {epsilon:g} and ampl_cutoff {cutoff:g} nothing is left of this state. "
            "Lower epsilon or ampl_cutoff"
        )
    dropped = 1.1 * float(np.abs(weights[~keep]).sum()) / norm + 0.01 * cutoff
    means = places[keep] / math.cosh(epsilon)
    mixture = Mixture.sharing(complex_log(weights[keep] / norm), means, variance * np.eye(2))
    return View.of(mixture, limits, dropped)


def complex_form(
    amplitudes: Array, epsilon: float, lattice: Array, cutoff: float, limits: Limits
) -> View:
    """The wavefunction as a row of squeezed states."""
    levels, variance = len(amplitudes), math.tanh(epsilon)
    # The damping commutes with rotations, so only a stretch and a shear act on the ideal comb.
    angle = math.atan2(-lattice[0, 1], lattice[1, 1])
    (stretch, _), (shear, _) = channels.rotation(-angle) @ lattice
    step = stretch * math.sqrt(4 * math.pi / levels)
    reach = math.ceil(math.sqrt(4 * (3 - math.log(cutoff)) / variance) / step) + levels
    limits.reserve((2 * reach + 1) ** 2, 400)
    teeth = np.arange(-reach, reach + 1)
    places = step * teeth
    logs = (
        complex_log(amplitudes[teeth % levels]) + places**2 * (1j * shear / stretch - variance) / 4
    )
    squeezings = np.full(len(teeth), -0.5 * math.log(variance))
    view = superposition(logs, places / (2 * math.cosh(epsilon)), squeezings, limits, cutoff / 10)
    return view.mapped(channels.rotation(angle))
