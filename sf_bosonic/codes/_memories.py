"""Programs that keep one logical qubit in a repetition or a surface code."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import strawberryfields as sf
from strawberryfields import ops

from .. import gkp
from ..core.basics import checks
from ..gkp._gadgets import correct_p, correct_q
from ..gkp._optics import ancilla, detect
from ..gkp._source import states_from
from ..ops import RandomDisplacement
from ._annotating import detector, observable
from ._released import Edge, Memory  # noqa: F401  Pickles of release 0.2.0 look for them here.

_Check = dict[int, int]  # The sign with which each data qubit enters.
_ANGLES = {"Z": 0.0, "X": math.pi / 2}
_STATES = {"Z": "0", "X": "+"}
# For each correction, what the data get before the Z checks and before the X checks.
_CORRECTIONS: dict[str, dict[str, Callable[..., Any]]] = {
    "knill": {"Z": gkp.knill_correct},
    "steane": {"Z": gkp.steane_correct},
    "steane-alternating": {"Z": correct_q, "X": correct_p},
    "every-gate": {},
}


def repetition(
    distance: int,
    rounds: int | None = None,
    epsilon: float = 0.1,
    noise: gkp.Noise | None = None,
    *,
    sigma: float = 0.0,
    correction: str = "knill",
    source: Any = None,
) -> Any:
    """A ``Program`` that keeps |0> in a line of ``distance`` GKP qubits, with ZZ checks.

    It protects against shifts in q only. The arguments are those of :func:`surface`.

    >>> repetition(5, rounds=0).num_subsystems
    5
    """
    distance = checks.integer("distance", distance, 1)
    pairs = [{qubit: 1, qubit + 1: 1} for qubit in range(distance - 1)]
    builder = _Builder({"Z": pairs, "X": []}, "Z", [0], epsilon, noise, correction, source)
    return builder.built("repetition", distance, distance if rounds is None else rounds, sigma)


def surface(
    distance: int,
    rounds: int | None = None,
    epsilon: float = 0.1,
    noise: gkp.Noise | None = None,
    *,
    sigma: float = 0.0,
    correction: str = "knill",
    basis: str = "Z",
    source: Any = None,
) -> Any:
    """A ``Program`` that keeps a logical qubit in a rotated surface code of GKP qubits.

    The data are modes 0 to ``distance^2 - 1``, row by row. A round shifts each of them at random,
    corrects it, and then reads all Z checks and all X checks with a new GKP ancilla each. At the
    end the data are measured. Run it with ``gkp.sample`` and pass the result to :func:`decode`.

    Args:
        distance: the number of qubits along a side
        rounds: by default ``distance``. With 0 the data are shifted once and measured, which for
            a tiny ``epsilon`` is the code-capacity setting
        epsilon: the damping of every GKP state and qunaught
        noise: of every source, gate and detector
        sigma: the standard deviation of the shift in q and in p, in units where the lattice
            spacing is sqrt(pi), whatever ``sf.hbar`` is
        correction: "knill" or "steane" corrects the data at the start of a round.
            "steane-alternating" corrects q before the Z checks and p before the X checks, which
            protects both bases alike. "every-gate" instead gives both qubits Knill's correction
            after each CX gate; decode that one jointly
        basis: "Z" keeps |0> and "X" keeps |+>
        source: replaces ``epsilon``: a preparation, a ``Pool`` or a result's state, from which
            every GKP state is made as ``gkp.prepare`` does it

    >>> surface(3, epsilon=0.05, noise=gkp.Noise(transmission=0.995)).num_subsystems
    9
    """
    side = checks.integer("distance", distance, 1)
    plaquettes: dict[str, list[_Check]] = {"Z": [], "X": []}
    for top, left in product(range(-1, side), repeat=2):
        kind = "X" if (top + left) % 2 else "Z"
        corners = list(product((top, top + 1), (left, left + 1)))
        if kind == "Z":
            # In this order a hook error is perpendicular to the logical operator.
            corners.sort(key=lambda corner: corner[::-1])
        if 0 <= (top if kind == "Z" else left) < side - 1:
            # With alternating signs, the checks commute as quadratures and not just as qubits.
            plaquettes[kind].append(
                {
                    side * row + column: (-1) ** (row + column) if kind == "X" else 1
                    for row, column in corners
                    if 0 <= row < side and 0 <= column < side
                }
            )
    is_z = checks.choice("basis", basis, list(_ANGLES)) == "Z"
    logical = range(side) if is_z else range(0, side**2, side)
    builder = _Builder(plaquettes, basis, logical, epsilon, noise, correction, source)
    return builder.built("surface", side**2, side if rounds is None else rounds, sigma)


class _Builder:
    def __init__(
        self,
        stabilisers: dict[str, list[_Check]],
        basis: str,
        logical: Sequence[int],
        epsilon: float,
        noise: gkp.Noise | None,
        correction: str,
        source: Any,
    ) -> None:
        self._stabilisers, self._basis, self._logical = stabilisers, basis, logical
        self._noise, self._made = noise, states_from(epsilon, noise, source)
        self._correction = checks.choice("correction", correction, list(_CORRECTIONS))

    def built(self, name: str, qubits: int, rounds: int, sigma: float) -> Any:
        rounds, variance = checks.integer("rounds", rounds), checks.real("sigma", sigma, 0) ** 2
        program, own = sf.Program(qubits, f"{name} code"), self._stabilisers[self._basis]
        previous: list[list[Any]] = [[] for _ in own]
        with program.context as data:
            for mode in data:
                gkp.prepare(mode, _STATES[self._basis], **self._made)
            for _ in range(max(rounds, 1)):
                for mode in data if variance else ():
                    RandomDisplacement(variance * sf.hbar) | mode
                if rounds:
                    outcomes = {kind: self._read_checks(data, kind) for kind in self._stabilisers}
                    for number, outcome in enumerate(outcomes[self._basis]):
                        detector(*previous[number], outcome)
                        previous[number] = [outcome]
            last = [detect(mode, _ANGLES[self._basis], self._noise) for mode in data]
            for before, check in zip(previous, own, strict=True):
                detector(*before, *(last[qubit] for qubit in check))
            observable(*(last[qubit] for qubit in self._logical))
        return program

    def _read_checks(self, data: Sequence[Any], kind: str) -> list[Any]:
        if correct := _CORRECTIONS[self._correction].get(kind):
            for mode in data:
                correct(mode, **self._made)
        outcomes = []
        for check in self._stabilisers[kind]:
            with ancilla() as probe:
                gkp.prepare(probe, _STATES[kind], **self._made)
                for qubit, sign in check.items():
                    self._couple(data[qubit], probe, kind, sign)
                outcomes.append(detect(probe, _ANGLES[kind], self._noise))
        return outcomes

    def _couple(self, qubit: Any, probe: Any, kind: str, sign: int) -> None:
        if sign < 0:
            ops.Rgate(math.pi) | qubit
        gkp.cx(*((qubit, probe) if kind == "Z" else (probe, qubit)), self._noise)
        if sign < 0:
            ops.Rgate(-math.pi) | qubit
        for mode in (qubit, probe) if self._correction == "every-gate" else ():
            gkp.knill_correct(mode, **self._made)
