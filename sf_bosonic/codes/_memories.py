"""Programs that keep one logical qubit in a code, and how their outcomes are to be decoded.

A shift becomes a logical error only where an outcome falls in the wrong bin. So each outcome is an
edge of the matching graph. A GKP correction or the last read-out flips its qubit, and joins the
checks of that qubit. A check's own outcome joins that check in two successive rounds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import strawberryfields as sf
from strawberryfields import ops

from .. import gkp
from ..core.basics import checks
from ..core.basics.errors import warn
from ..gkp._optics import ancilla, detect
from ..ops import RandomDisplacement

_Check = dict[int, int]  # The sign with which each data qubit enters.
_ANGLES = {"Z": 0.0, "X": math.pi / 2}
_STATES = {"Z": "0", "X": "+"}
# Each correction, and the factor between its outcomes and the qubit's quadratures.
_CORRECTIONS = {"knill": (gkp.knill_correct, math.sqrt(2)), "steane": (gkp.steane_correct, 1.0)}


@dataclass(frozen=True)
class Edge:
    """One outcome.

    Attributes:
        mode: where it is measured
        bins: how many bins a unit of the outcome is
        detectors: the parities that change if it is misread
        is_logical: whether the logical read-out changes too
        is_read: whether its bit enters those parities; not if feed-forward has already applied it
        kind: edges of one kind have the same noise
    """

    mode: int
    bins: float
    detectors: tuple[int, ...]
    is_logical: bool
    is_read: bool
    kind: tuple[Any, ...]


class Memory(sf.Program):  # type: ignore[misc]
    """A ``Program`` that also knows its matching graph, its detectors' efficiency and its hbar."""

    def __init__(self, modes: int, name: str, efficiency: float) -> None:
        super().__init__(modes, name)
        self.efficiency = efficiency
        self.edges: list[Edge] = []
        self.hbar = float(sf.hbar)
        if not hasattr(sf.Program, "_test_regrefs"):
            warn("this Strawberry Fields checks modes differently, so large codes may build slowly")

    def _test_regrefs(self, reg: Sequence[Any]) -> Any:
        # The inherited check searches all the modes there have ever been, for every operation.
        refs = [self.reg_refs.get(getattr(mode, "ind", None)) for mode in reg]
        is_valid = all(
            a is not None and a is b and a.active for a, b in zip(refs, reg, strict=True)
        )
        return refs if is_valid and len(set(refs)) == len(refs) else super()._test_regrefs(reg)


def repetition(
    distance: int,
    rounds: int | None = None,
    epsilon: float = 0.1,
    noise: gkp.Noise | None = None,
    *,
    sigma: float = 0.0,
    correction: str = "knill",
) -> Any:
    """A ``Program`` that keeps |0> in a line of ``distance`` GKP qubits, with ZZ checks.

    It protects against shifts in q only. The arguments are those of :func:`surface`.

    >>> repetition(5, rounds=0).num_subsystems
    5
    """
    distance = checks.integer("distance", distance, 1)
    pairs = [{qubit: 1, qubit + 1: 1} for qubit in range(distance - 1)]
    builder = _Builder("repetition", distance, {"Z": pairs}, "Z", [0], epsilon, noise)
    return builder.built(distance if rounds is None else rounds, sigma, correction)


def surface(
    distance: int,
    rounds: int | None = None,
    epsilon: float = 0.1,
    noise: gkp.Noise | None = None,
    *,
    sigma: float = 0.0,
    correction: str = "knill",
    basis: str = "Z",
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
        correction: "knill" or "steane"
        basis: "Z" keeps |0> and "X" keeps |+>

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
    builder = _Builder("surface", side**2, plaquettes, basis, logical, epsilon, noise)
    return builder.built(side if rounds is None else rounds, sigma, correction)


class _Builder:
    def __init__(
        self,
        name: str,
        qubits: int,
        stabilisers: dict[str, list[_Check]],
        basis: str,
        logical: Sequence[int],
        epsilon: float,
        noise: gkp.Noise | None,
    ) -> None:
        if not isinstance(noise, gkp.Noise | None):
            raise TypeError(f"noise must be a gkp.Noise or None, but is {noise!r}")
        efficiency = 1 if noise is None else noise.efficiency
        self._program = Memory(qubits, f"{name} code", efficiency)
        self._stabilisers, self._basis, self._logical = stabilisers, basis, logical
        self._epsilon, self._noise = checks.positive("epsilon", epsilon, 100), noise
        self._bins = 1 / math.sqrt(math.pi * sf.hbar * efficiency)
        self._touching: dict[str, list[list[int]]] = {}
        for kind, group in stabilisers.items():
            self._touching[kind] = [[] for _ in range(qubits)]
            for number, check in enumerate(group):
                for qubit in check:
                    self._touching[kind][qubit].append(number)

    def built(self, rounds: int, sigma: float, correction: str) -> Memory:
        rounds, variance = checks.integer("rounds", rounds), checks.real("sigma", sigma, 0) ** 2
        correct, scale = _CORRECTIONS[checks.choice("correction", correction, list(_CORRECTIONS))]
        with self._program.context as data:
            for mode in data:
                gkp.prepare(mode, _STATES[self._basis], self._epsilon, self._noise)
            for layer in range(max(rounds, 1)):
                for mode in data if variance else ():
                    RandomDisplacement(variance * sf.hbar) | mode
                if rounds:
                    for mode in data:
                        outcome = correct(mode, self._epsilon, self._noise)[self._basis == "X"]
                        self._add_flip(outcome, mode.ind, layer, scale)
                    self._read_checks(data, layer)
            for mode in data:
                detect(mode, _ANGLES[self._basis], self._noise)
                self._add_flip(mode.ind, mode.ind, rounds, 1.0)
        return self._program

    def _read_checks(self, data: Sequence[Any], layer: int) -> None:
        for kind, group in self._stabilisers.items():
            for number, check in enumerate(group):
                with ancilla() as probe:
                    gkp.prepare(probe, _STATES[kind], self._epsilon, self._noise)
                    for qubit, sign in check.items():
                        self._couple(data[qubit], probe, kind, sign)
                    detect(probe, _ANGLES[kind], self._noise)
                if kind == self._basis:
                    ends = layer * len(group) + number, (layer + 1) * len(group) + number
                    edge = Edge(probe.ind, self._bins, ends, False, True, ("check", len(check)))
                    self._program.edges.append(edge)

    def _couple(self, qubit: Any, probe: Any, kind: str, sign: int) -> None:
        if sign < 0:
            ops.Rgate(math.pi) | qubit
        gkp.cx(*((qubit, probe) if kind == "Z" else (probe, qubit)), self._noise)
        if sign < 0:
            ops.Rgate(-math.pi) | qubit

    def _add_flip(self, mode: int, qubit: int, layer: int, scale: float) -> None:
        first = layer * len(self._stabilisers[self._basis])
        ends = tuple(first + number for number in self._touching[self._basis][qubit])
        # A qubit's noise comes from the checks of the round before.
        history = [len(touching[qubit]) for touching in self._touching.values()] if layer else []
        is_read = mode == qubit
        edge = Edge(
            mode, scale * self._bins, ends, qubit in self._logical, is_read, (is_read, *history)
        )
        self._program.edges.append(edge)
