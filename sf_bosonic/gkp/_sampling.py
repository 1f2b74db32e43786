"""Homodyne outcomes of large circuits of stabiliser GKP states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
import strawberryfields as sf
from tqdm import tqdm

from .._arrays import Array
from .._program.annotations import parities_of
from .._program.formulas import from_parameter, stored_values
from .._program.instructions import Instruction
from .._program.results import last_samples
from .._program.settings import Options, Settings
from .._program.translation import translate
from .._sampler.choosing import best_sampler
from .._sampler.preparing import with_sources
from .._sampler.steps import Reader
from .._sampler.usual import usual_circuit
from ..core.basics import checks
from ..core.basics.errors import MemoryLimitError
from ..core.basics.limits import free_memory
from ..ops import PauliNoise


@dataclass(frozen=True, eq=False)
class Samples:
    """What :func:`sample` returns. Outcomes are in the units of ``sf.hbar``.

    Attributes:
        samples_dict: for each measured mode, a list with an array of shape (shots,) for each of
            its measurements, as in a ``Result``
        ancillae_samples: the same for the ancillas of single-shot ``MSgate``, and for the index of
            each ``Pool``'s state
        error_estimate: how far off any probability of the outcomes' bits and remainders may be,
            sampling error apart. It comes from comparing the model's characteristic function with
            the true one. In a Clifford circuit each GKP state adds up to about
            ``3 exp(-pi / (4 epsilon))``; gates that are off and feed-forward may add much more
        detector_error_estimate: the same for the chance that any one detector or observable flips;
            None if the program has none
        logical_error_estimate: the same for any event of all detectors, observables and their
            values' remainders together, and so for the logical error rate under any decoder
        envelope: False for the usual model, which is not checked: its estimates are 0
    """

    samples_dict: dict[int, list[Array]] = field(repr=False)
    ancillae_samples: dict[int, list[Array]] = field(repr=False)
    error_estimate: float
    detector_error_estimate: float | None = None
    logical_error_estimate: float | None = None
    envelope: bool = True
    # For the decoder.
    _free: Mapping[str, Any] | None = field(default=None, repr=False)
    _hbar: float | None = field(default=None, repr=False)

    @property
    def samples(self) -> Array:
        """Each measured mode's last outcome, with shape (shots, modes)."""
        return last_samples(self.samples_dict)


def instructions_of(program: Any) -> list[Instruction]:
    """Those of a program to be sampled, which may have Pauli noise."""
    if not isinstance(program, sf.Program) or isinstance(program, sf.TDMProgram):
        raise TypeError(f"program must be a Program with no time bins, but is {program!r}")
    found = []
    for is_noise, commands in groupby(program.circuit, lambda c: isinstance(c.op, PauliNoise)):
        if not is_noise:
            found += translate(commands)
        for command in commands if is_noise else ():
            modes = tuple(register.ind for register in command.reg)
            found.append(Instruction("PauliNoise", modes, from_parameter(command.op.p)))
    return found


def free_values(program: Any, args: Mapping[Any, Any] | None) -> dict[str, Any]:
    """The value of each free parameter by name, from ``args`` or else from the program."""
    given = {getattr(key, "name", key): value for key, value in (args or {}).items()}
    for name in given.keys() - program.free_params.keys():
        raise sf.parameters.ParameterError(f"Unknown free parameter '{name}'")
    return stored_values(program.free_params.values()) | given


def sample(
    program: Any,
    shots: int,
    seed: Any = None,
    *,
    args: Mapping[Any, Any] | None = None,
    envelope: bool = True,
    progress: bool = True,
) -> Samples:
    """Draw a program's homodyne outcomes, in time linear in gates times shots.

    Each GKP state is drawn as a lattice point under its envelope plus its peak's noise, and moved
    through the circuit classically; Stim supplies the logical signs. Outcomes are right modulo the
    lattice, up to ``error_estimate``: their bits and remainders are, but not which of the bins
    with the same bit they fall in. The bins are those of ``bin_parity``, or of the outcome's own
    lattice; after an even beam splitter or at 45 degrees, multiply the outcome by sqrt(2) first.
    It needs the extra ``codes``.

    Args:
        program: a ``Program`` of Gaussian states, gates and channels, homodyne detection and
            feed-forward, whose outcomes read Pauli operators. Its other states must be near a
            stabiliser GKP state or a qunaught: ideal, heralded, bred, dephased, or from a ``Pool``
        shots: how many times to run it
        seed: a whole number or a NumPy generator; by default ``np.random.seed`` is followed
        args: values of the free parameters
        envelope: False gives the usual model, in which states have no envelope and a loss is a
            random shift of variance ``(1 - transmission) hbar / 2``
        progress: whether to show a bar on runs longer than a few seconds

    Raises:
        CircuitError: before sampling, for an operation that is outside the model

    Warns:
        PrecisionWarning: if ``error_estimate`` is above 0.01; for a program with detectors or
            observables, if ``logical_error_estimate`` is

    On a triangle graph, XXX is -1:

    >>> from sf_bosonic import gkp
    >>> program = sf.Program(3)
    >>> with program.context as q:
    ...     for mode in q:
    ...         gkp.prepare(mode, "+", epsilon=0.02)
    ...     for i in range(3):
    ...         gkp.cz(q[i - 1], q[i])
    ...     for mode in q:
    ...         _ = sf.ops.MeasureP | mode
    >>> bits = gkp.bin_parity(sample(program, 5, seed=1).samples)
    >>> (bits.sum(axis=1) % 2).tolist()
    [1, 1, 1, 1, 1]
    """
    instructions, envelope = instructions_of(program), checks.flag("envelope", envelope)
    shots = checks.integer("shots", shots, 1)
    options = Options.parse({"seed": seed})
    rng = (
        Settings(options, sf.hbar, None).rng
        if seed is None
        else np.random.default_rng(options.seed)
    )
    reader = Reader(sf.hbar, free_values(program, args))
    instructions = with_sources(instructions, reader)
    parities = list(parities_of(program, instructions))
    if not envelope:
        instructions = usual_circuit(list(reader.steps(instructions)), parities, reader)
    sampler, of_one, of_all = best_sampler(instructions, parities, reader, envelope)
    needed = 8 * len(sampler.rows) * shots
    if needed > free_memory() // 2:
        raise MemoryLimitError(
            f"{shots:,} shots of {len(sampler.rows):,} outcomes need {needed:,} bytes, more than "
            "half of the free memory. Draw fewer shots at a time"
        )
    sampler.warn_if_rough(of_all)
    # A pool's rows are counted from the end of a batch.
    count = sum(row >= 0 for row in sampler.rows.values())
    outcomes, done = np.empty((count, shots)), 0
    indices = np.empty((len(sampler.rows) - count, shots), np.int32)
    with tqdm(total=shots, unit=" shots", delay=3, disable=not progress) as bar:
        for batch in sampler.batches(shots, rng):
            part = slice(done, done := done + batch.shape[1])
            outcomes[:, part], indices[:, part] = batch[:count], batch[count:]
            bar.update(batch.shape[1])
    one, whole = (of_one, of_all) if parities else (None, None)
    result = Samples({}, {}, sampler.error_estimate, one, whole, envelope, reader.free, sf.hbar)
    for position, row in sorted(sampler.rows.items()):
        name, (mode,) = instructions[position].name, instructions[position].modes
        home = result.samples_dict if name == "MeasureHomodyne" else result.ancillae_samples
        home.setdefault(mode, []).append((outcomes if row >= 0 else indices)[row])
    return result
