"""Maps that do not preserve the trace, such as ``rho -> K rho K^+``. The result is normalised."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..model import channels, jobs
from ..model.circuit import Circuit
from ..model.installing import install
from ..model.outcomes import Probe
from ..model.view import View
from ..readouts.fourier import support, tail_depth
from .conditioning import settle
from .faint_light import rounding_of_faint_light
from .measurement import open_modes, select

_DIRECTIONS = 4  # An octagon bounds the state's radius to 8%.


def fock_damping(circuit: Circuit, mode: int, epsilon: float, operation: object) -> None:
    """Apply ``exp(-epsilon n)``, as in the paper's "Loss Channel and Fock Damping".

    It is a beam splitter with ``cos(theta) = exp(-epsilon)``, post-selected on a vacuum ancilla.
    """
    circuit.add_modes([-1])
    theta = math.atan2(math.sqrt(-math.expm1(-2 * epsilon)), math.exp(-epsilon))
    circuit.transform(circuit.rows([mode, -1]), channels.beamsplitter(theta, 0))
    open_modes(circuit, [-1], "dyne", operation, np.eye(2))
    _found_at_zero(circuit, 1)


def choi_map(circuit: Circuit, modes: Sequence[int], choi: View, operation: object) -> None:
    """Teleport ``modes`` through a Choi state on (outputs, references), with Bell outcome zero.

    The circuit is in the paper's "Gaussian Transformations and Measurements".
    """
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
    circuit.add_log_probability(count * math.log(4 * math.pi))
    select(circuit, np.zeros(2 * count))
    if circuit.limits.is_below_rounding and circuit.has_one_history:
        # Conditioning after each map loses fewer digits than on several together at the end.
        settle(circuit)


def ladder(circuit: Circuit, mode: int, photons: int, operation: object) -> None:
    """Add ``photons`` to a settled mode, or subtract them if negative."""
    order, mode_rows = abs(photons), circuit.rows([mode])
    displaced = np.eye(len(circuit.offset))[:, mode_rows]
    rows = circuit.open_observations("count", operation, mode_rows, np.eye(2))
    group, sources = [len(circuit.observations) - 1], circuit.seen_by(rows)
    # It also moves the mode in phase space, which may involve sources that the mode does not see.
    columns = circuit.whole_view(group, sources).columns[2:]
    if not np.allclose(columns @ np.linalg.lstsq(columns, displaced, rcond=1e-14)[0], displaced):
        sources = list(range(len(circuit.held)))
    probe = Probe("raise" if photons > 0 else "lower", 2, np.array([[order]]), displaced)
    residue = jobs.probe(circuit.whole_view(group, sources), probe)
    log_peak = 0.0
    if not residue.inherited.is_exact:
        log_peak = _log_largest_gain(circuit.view(rows), photons)
    rounding = rounding_of_faint_light(circuit, residue.total, mode_rows, [max(-photons, 0)])
    circuit.log_ladder_norm += install(
        circuit, group, sources, residue, log_peak, log_peak, rounding=rounding, is_ladder=True
    )


def _log_largest_gain(mode: View, photons: int) -> float:
    """The log of the most that a ladder magnifies dropped mass, taken to lie within the state.

    Over ``k!``, subtracting k photons weighs ``|n>`` by ``C(n, k)``, and adding them by
    ``C(n + k, k)``.
    """
    angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    lines = mode.mapped(np.column_stack([np.cos(angles), np.sin(angles)]))
    reach = np.abs(support(lines, tail_depth(mode))).max()
    highest, order = float(reach / math.cos(angles[1] / 2)) ** 2 / 4, abs(photons)
    top = max(highest, order) + max(photons, 0)
    return math.lgamma(top + 1) - math.lgamma(top - order + 1) - math.lgamma(order + 1)
