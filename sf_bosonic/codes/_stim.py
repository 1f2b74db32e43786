"""Stim circuits on GKP qubits."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import strawberryfields as sf

from .. import gkp
from .._blackbird.text import decode
from .._sampler.signs import require_stim
from ..gkp._optics import detect
from ..gkp._source import states_from
from ..gkp._values import lattice_step
from ..ops import PauliNoise
from ._annotating import detector, observable
from ._cliffords import one_qubit_gate, two_qubit_gate

_IGNORED = {"TICK", "QUBIT_COORDS", "SHIFT_COORDS", "I_ERROR", "II_ERROR"}
_RESETS = {"R": "0", "RX": "+", "RY": "+i", "MR": "0", "MRX": "+", "MRY": "+i"}
_MEASUREMENTS = {"M", "MX", "MY", "MR", "MRX", "MRY", "MXX", "MYY", "MZZ", "MPP"}
_ONE, _TWO = ["X", "Y", "Z"], list(map("".join, product("IXYZ", repeat=2)))[1:]
_CHANNELS = {"DEPOLARIZE1": _ONE, "PAULI_CHANNEL_1": _ONE, "DEPOLARIZE2": _TWO}
_CHANNELS |= {"PAULI_CHANNEL_2": _TWO, **{f"{axis}_ERROR": [axis] for axis in _ONE}}
_CORRELATED = "E", "ELSE_CORRELATED_ERROR"
_ANNOTATIONS = "DETECTOR", "OBSERVABLE_INCLUDE"
_KNOWN = {*_IGNORED, *_RESETS, *_MEASUREMENTS, *_CHANNELS, *_CORRELATED, *_ANNOTATIONS}
# For each Pauli operator, the homodyne's angle and the factor on its outcome.
_HOMODYNES = {"Z": (0.0, 1), "X": (math.pi / 2, 1), "Y": (-math.pi / 4, math.sqrt(2))}
_TO_Z = {"X": "H", "Y": "H_YZ", "Z": "I"}
_MOST_TARGETS = 2_000_000  # Far more than can be sampled, so this only stops a mistyped REPEAT.
_PROBE = -1  # The qubit that reads a product, or a qubit that is used again.


class _Operation(NamedTuple):
    """One application of an instruction."""

    name: str
    arguments: list[float]
    targets: list[Any]


def from_stim(
    circuit: Any,
    epsilon: float | None = None,
    noise: gkp.Noise | None = None,
    *,
    source: Any = None,
) -> Any:
    """A ``Program`` that runs a Stim circuit on GKP qubits, with its detectors and observables.

    Both qubits get Knill's correction after each two-qubit gate, except a swap, which only renames
    them. A homodyne destroys its qubit, so a Pauli product, or a qubit that is used again without a
    reset, is read with an ancilla. Pauli noise acts on top of the GKP states' own.

    Args:
        circuit: a ``stim.Circuit``, or the path of a ``.stim`` file
        epsilon: the damping of every GKP state and qunaught
        noise: of every source, gate and detector
        source: replaces ``epsilon``: a preparation, a ``Pool`` or a result's state, from which
            every GKP state is made as ``gkp.prepare`` does it

    Raises:
        ValueError: for an instruction other than a reset, a Clifford gate, a Pauli measurement,
            Pauli noise, ``REPEAT``, a detector, an observable or a coordinate

    >>> import stim
    >>> from sf_bosonic import codes, gkp
    >>> circuit = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=2)
    >>> program = from_stim(circuit, epsilon=0.03)
    >>> int(codes.decode(program, gkp.sample(program, 100, seed=1)).sum())
    0
    """
    made, circuit = states_from(epsilon, noise, source), _opened(circuit)
    if (size := _checked_size(circuit)) > _MOST_TARGETS:
        raise ValueError(f"the circuit has {size:,} targets, and the limit is {_MOST_TARGETS:,}")
    operations = [
        _Operation(each.name, each.gate_args_copy(), targets)
        for each in circuit.flattened()
        if each.name not in _IGNORED
        for targets in _groups(each)
    ]
    if not operations:
        raise ValueError("the circuit is empty")
    program = sf.Program(1, "Stim circuit")
    with program.context as (first,):
        builder = _Builder(first, made)
        for at, is_last_use in enumerate(_last_uses(operations)):
            builder.add(operations, at, is_last_use)
        for number in range(circuit.num_observables):
            observable(*builder.values(builder.observables[number]))
    return program


def _opened(circuit: Any) -> Any:
    stim = require_stim()
    if isinstance(circuit, stim.Circuit):
        return circuit
    if not isinstance(circuit, str | os.PathLike):
        raise TypeError(f"circuit must be a stim.Circuit or a path, but is {circuit!r}")
    if "\n" in str(circuit):
        raise ValueError(
            "a string is taken for a path. Pass a circuit's text as stim.Circuit(text)"
        )
    text = decode(Path(circuit).read_bytes()).replace("\ufeff", "").rstrip("\x1a")
    try:
        return stim.Circuit("\n".join(text.splitlines()))
    except ValueError as error:
        raise ValueError(f"{circuit} is not a Stim circuit: {error}") from None


def _checked_size(circuit: Any) -> int:
    """How many targets it has, written out. What cannot run is refused here."""
    stim, size = require_stim(), 0
    for each in circuit:
        if each.name == "REPEAT":
            size += each.repeat_count * _checked_size(each.body_copy())
            continue
        targets = each.targets_copy()
        if each.name not in _KNOWN and not stim.gate_data(each.name).is_unitary:
            raise ValueError(f"{each.name} cannot run on GKP qubits")
        if any(target.is_sweep_bit_target for target in targets):
            raise ValueError(f"{each.name} cannot run on GKP qubits with a sweep bit")
        if each.name in _ANNOTATIONS and not all(t.is_measurement_record_target for t in targets):
            raise ValueError(f"{each.name} can take measurement records, but no Pauli operator")
        size += len(targets) + 1
    return size


def _groups(instruction: Any) -> list[list[Any]]:
    is_whole = instruction.name in (*_ANNOTATIONS, *_CORRELATED)
    return [instruction.targets_copy()] if is_whole else list(instruction.target_groups())


def _last_uses(operations: Sequence[_Operation]) -> list[bool]:
    """Whether no gate or measurement needs each operation's qubits again before a reset."""
    needed, found = set[int](), []
    for name, _, targets in reversed(operations):
        qubits = {target.qubit_value for target in targets} - {None}
        if name in _RESETS:
            needed -= qubits
        found.append(needed.isdisjoint(qubits))
        if name in _MEASUREMENTS or name not in _KNOWN:
            needed |= qubits
    return found[::-1]


def _product(name: str, targets: Sequence[Any]) -> tuple[dict[int, str], complex]:
    """The letter for each qubit, and the sign, of the Pauli operator that ``targets`` stand for."""
    string = require_stim().PauliString
    default, sign = name[-1] if name[-1] in "XY" else "Z", 1 + 0j
    factors: dict[int, Any] = defaultdict(lambda: string(1))
    for target in targets:
        factors[target.qubit_value] *= string(target.pauli_type.replace("I", default))
        sign *= -1 if target.is_inverted_result_target else 1
    letters = {qubit: "IXYZ"[factor[0]] for qubit, factor in factors.items() if factor[0]}
    sign *= math.prod(factor.sign for factor in factors.values())
    if sign.imag and name not in _CORRELATED:
        raise ValueError(f"{name} has a product of Pauli operators that is not Hermitian")
    return letters, sign


class _Builder:
    """Each life of a qubit, from a reset to a measurement, gets a mode of its own."""

    def __init__(self, first: Any, made: dict[str, Any]) -> None:
        self.observables: dict[int, list[int]] = defaultdict(list)
        self._unused, self._made, self._noise = [first], made, made["noise"]
        self._modes: dict[int, Any] = {}
        self._states: dict[int, str] = {}  # Of the qubits that have been reset, and not used since.
        self._records: list[Any] = []

    def values(self, records: Sequence[int]) -> Iterator[Any]:
        """Those of the records that occur an odd number of times."""
        odd: set[int] = set()
        for record in records:
            odd ^= {record}
        return (self._records[record] for record in sorted(odd))

    def add(self, operations: Sequence[_Operation], at: int, is_last_use: bool) -> None:
        """Append the operation at this place."""
        name, arguments, targets = operations[at]
        qubits = [target.qubit_value for target in targets]
        if name == "DETECTOR":
            detector(*self.values(list(map(self._record, targets))))
        elif name == "OBSERVABLE_INCLUDE":
            self.observables[int(arguments[0])] += map(self._record, targets)
        elif name in _CHANNELS:
            words = _CHANNELS[name]
            is_shared = len(arguments) == 1
            chances = [arguments[0] / len(words)] * len(words) if is_shared else arguments
            self._add_noise(qubits, words, chances)
        elif name in _CORRELATED:
            self._add_correlated(operations, at)
        elif name in _MEASUREMENTS:
            self._measure(*_product(name, targets), sum(arguments), is_last_use)
        elif name in ("SPP", "SPP_DAG"):
            letters, sign = _product(name, targets)
            self._phase(letters, "S" if (sign == 1) == (name == "SPP") else "S_DAG")
        elif None in qubits:
            self._feed_forward(name, targets)
        elif name not in _RESETS:
            self._gate(name, *qubits)
        if name in _RESETS:
            self._reset(qubits[0], _RESETS[name])

    def _record(self, target: Any) -> int:
        if -target.value > len(self._records):
            raise ValueError(f"rec[{target.value}] is from before the first measurement")
        return int(len(self._records) + target.value)

    def _mode(self, qubit: int) -> Any:
        if qubit not in self._modes:
            (mode,) = [self._unused.pop()] if self._unused else sf.ops.New(1)
            gkp.prepare(mode, self._states.pop(qubit, "0"), **self._made)
            self._modes[qubit] = mode
        return self._modes[qubit]

    def _reset(self, qubit: int, state: str) -> None:
        if qubit in self._modes:
            sf.ops.Del | self._modes.pop(qubit)
        self._states[qubit] = state

    def _spell(self, qubits: Sequence[int], words: Sequence[str]) -> None:
        for qubit, word in zip(qubits, words, strict=True):
            for letter in word:
                if letter == "H":
                    gkp.hadamard(self._mode(qubit))
                elif letter == "S":
                    gkp.phase(self._mode(qubit), self._noise)
                else:
                    gkp.pauli(self._mode(qubit), letter)

    def _gate(self, name: str, *qubits: int) -> None:
        if len(qubits) == 1:
            self._spell(qubits, [one_qubit_gate(name)])
            return
        gate, modes = two_qubit_gate(name), list(map(self._mode, qubits))
        self._spell(qubits, gate.before)
        if gate.has_cx:
            gkp.cx(modes[0], modes[1], self._noise)
        if gate.has_swap:
            self._modes |= zip(qubits, modes[::-1], strict=True)
        self._spell(qubits, gate.after)
        for mode in modes if gate.has_cx else ():
            gkp.knill_correct(mode, **self._made)

    def _feed_forward(self, name: str, targets: Sequence[Any]) -> None:
        """A Pauli gate that a measurement controls, as in ``CX rec[-1] 0``."""
        is_first = targets[0].is_measurement_record_target
        control, target = targets if is_first else targets[::-1]
        if name not in ("CZ", *(("CX", "CY") if is_first else ("XCZ", "YCZ"))):
            raise ValueError(f"{name} cannot change a measurement record")
        if target.is_qubit_target:
            bit = gkp.bin_parity(self._records[self._record(control)])
            gkp.pauli(self._mode(target.qubit_value), name.replace("C", "")[0], bit)

    def _phase(self, letters: dict[int, str], gate: str) -> None:
        """``gate`` on the parity of a Pauli product."""
        qubits = list(letters)
        steps: list[tuple[Any, ...]] = [(_TO_Z[letters[qubit]], qubit) for qubit in qubits]
        steps += [("CX", qubit, qubits[0]) for qubit in qubits[1:]]
        for step in (*steps, (gate, qubits[0]), *steps[::-1]) if qubits else ():
            self._gate(*step)

    def _measure(
        self, letters: dict[int, str], sign: complex, chance: float, is_last: bool
    ) -> None:
        if len(letters) != 1 or not is_last:
            self._reset(_PROBE, "+")
            for qubit, letter in letters.items():
                self._gate(f"C{letter}", _PROBE, qubit)
            letters = {_PROBE: "X"}
        ((qubit, letter),) = letters.items()
        self._add_noise([qubit], ["Z" if letter == "X" else "X"], [chance])
        angle, factor = _HOMODYNES[letter]
        value = factor * detect(self._mode(qubit), angle, self._noise)
        self._records.append(value if sign == 1 else value + lattice_step())
        del self._modes[qubit]

    def _add_noise(self, qubits: Sequence[int], words: list[str], chances: list[float]) -> None:
        if qubits and any(chances):
            PauliNoise(chances, " ".join(words)) | list(map(self._mode, qubits))

    def _add_correlated(self, operations: Sequence[_Operation], at: int) -> None:
        """An ``E`` with the ``ELSE_CORRELATED_ERROR`` that follow it, as one channel."""
        if operations[at].name != "E":
            if not at or operations[at - 1].name not in _CORRELATED:
                raise ValueError("ELSE_CORRELATED_ERROR must come straight after E, or another")
            return
        products, chances = list[dict[int, str]](), list[float]()
        while not products or (at < len(operations) and operations[at].name == _CORRELATED[1]):
            products.append(_product("E", operations[at].targets)[0])
            chances.append((1 - sum(chances)) * operations[at].arguments[0])
            at += 1
        qubits = sorted({qubit for letters in products for qubit in letters})
        words = ["".join(letters.get(qubit, "I") for qubit in qubits) for letters in products]
        self._add_noise(qubits, words, chances)
