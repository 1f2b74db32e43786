"""Maps that do not preserve the trace. Each leaves a normalised state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..basics.linalg import log_sum
from ..circuit import channels
from ..circuit.circuit import Circuit
from ..circuit.view import View
from ..sources import contours
from ..sources.operators import Operator, traced
from .conditioning import install, whole_view
from .measurement import open_modes, select
from .posterior import Joint, is_bounded

_RADII = 2.0 ** np.arange(-30, 20)


def fock_damping(circuit: Circuit, mode: int, epsilon: float, operation: object) -> None:
    """Apply ``exp(-epsilon n)``: a beam splitter whose other output is found in vacuum."""
    circuit.add_modes([-1])
    theta = math.atan2(math.sqrt(-math.expm1(-2 * epsilon)), math.exp(-epsilon))
    circuit.transform(circuit.rows([mode, -1]), channels.beamsplitter(theta, 0))
    open_modes(circuit, [-1], "dyne", operation, np.eye(2))
    _found_at_zero(circuit, 1)


def choi_map(circuit: Circuit, modes: Sequence[int], choi: View, operation: object) -> None:
    """Teleport ``modes`` through a Choi state on (outputs, references), in the exact limit."""
    count = len(modes)
    spare = list(range(-2 * count, 0))
    circuit.add_modes(spare)
    circuit.prepare(spare, choi)
    rows, outputs, references = (
        circuit.rows(part) for part in (modes, spare[:count], spare[count:])
    )
    bell = np.hstack([np.eye(2 * count), np.diag([-1.0, 1.0] * count)])
    circuit.open_observations("dyne", operation, rows + references, bell)
    circuit.transform(rows + outputs, np.roll(np.eye(4 * count), 2 * count, axis=0))
    _found_at_zero(circuit, count)


def _found_at_zero(circuit: Circuit, count: int) -> None:
    circuit.keep_modes([mode for mode in circuit.modes if mode >= 0])
    circuit.log_probability = circuit.log_probability + count * math.log(4 * math.pi)
    select(circuit, np.zeros(2 * count))


def ladder(circuit: Circuit, mode: int, photons: int, operation: object) -> None:
    """Add ``photons`` to a settled mode, or subtract them if negative.

    Addition multiplies the Husimi function by ``|alpha|^2`` and subtraction the P function. That
    factor is a Taylor coefficient of the Gaussian ``exp(t |alpha|^2)``.
    """
    order, ordering, limits = abs(photons), math.copysign(1, photons), circuit.limits
    own = circuit.rows([mode])
    displaced = np.eye(len(circuit.offset))[:, own]
    rows = circuit.open_observations("count", operation, own, np.eye(2))
    group, sources = [len(circuit.observations) - 1], circuit.seen_by(rows)
    columns = whole_view(circuit, group, sources).columns[2:]
    if not np.allclose(columns @ np.linalg.lstsq(columns, displaced, rcond=1e-14)[0], displaced):
        sources = list(range(len(circuit.held)))
    joint = Joint(whole_view(circuit, group, sources), 2, displaced)

    def weighting(logs: Array, points: Array) -> Operator:
        halves = np.repeat(-points[:, None] / 2, 2, axis=1)
        return Operator.of_diagonals(logs, np.ones(halves.shape), halves)

    ordered = replace(joint.seen, covs=joint.seen.covs + ordering * np.eye(2))
    radii = _RADII[_RADII * np.abs(ordered.covs).sum(axis=2).max() < 1]
    sizes = traced(ordered, weighting(np.zeros(len(radii)), radii), limits).log_weights
    bounds = log_sum(sizes.real.reshape(-1, len(radii)), axis=0) - order * np.log(radii)
    shrinkage = contours.shrinkage(order, limits.tolerance)
    for index in range(int(np.argmin(bounds)), -1, -1):
        radius = float(radii[index])
        aliasing = limits.tolerance / 100 * math.exp(min(bounds.min() - bounds[index], 0))
        count = contours.point_count(order, shrinkage, aliasing)
        posterior = joint.after(
            weighting(*contours.circle(order, radius * shrinkage, count)), ordering
        )
        # The error bound holds only if the terms are also bounded on the full circle.
        if is_bounded(joint.after(weighting(*contours.circle(0, radius, 4)), ordering)):
            break
    lost = (shrinkage**count + 1e-15 * radius) * math.exp(bounds[index] - posterior.log_scale)
    total = posterior.total
    level = posterior.log_scale + total.log_scale + math.log(max(total.value, 1e-300))
    # A truncated tail holds up to about 30 times the mean photon number.
    magnified = level + order * math.log(30)
    install(circuit, group, sources, replace(posterior, lost=lost), magnified, level + order)
