"""The engine behind ``sf.Engine("bosonic")`` and ``sf.Engine("bosonic-fock")``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import fields, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import strawberryfields as sf
from strawberryfields.tdm import TDMProgram, reshape_samples

from .._fock import backend as _fock  # noqa: F401  Pickles find its classes through this module.
from .._program.formulas import renamed, stored_values, symbols_in
from .._program.instructions import Instruction
from .._program.preparations import STARTS
from .._program.results import last_samples
from .._program.settings import Options
from .._program.translation import translate
from .._sampler.offer import offered_when_too_large
from ..core import _pickle_by_name
from ..core.basics import checks
from ..core.basics.errors import warn
from .compiler import BosonicCompiler, checked_copy
from .time_domain import append_for_time_bin

# The last three are not read here, but Strawberry Fields passes them to every backend.
_RUN_OPTIONS = ("shots", "modes", "crop", "space_unroll", "eval", "session", "feed_dict")


class BosonicEngine(sf.engine.BosonicEngine):
    """Runs programs with any number of shots, feed-forward and post-selection included."""

    _has_warned = False
    _dropped_shots = False

    def reset(self, backend_options: Mapping[str, Any] | None = None) -> None:
        """Return to vacuum. Random numbers run on, unless ``backend_options`` has a ``seed``."""
        self.backend._configure({**self.backend_options, **(backend_options or {})})
        super().reset(backend_options)
        self.samples_dict = None
        if backend_options and "seed" in backend_options:
            self.backend._reseed()

    def run(
        self,
        program: Any,
        *,
        args: Mapping[Any, Any] | None = None,
        compile_options: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """Run a program, or a list of programs one after another, and return the ``Result``.

        Args:
            program: a ``Program`` or a list of them
            args: values of the free parameters
            compile_options: passed to ``Program.compile``
            **kwargs: ``shots``, ``modes``, and for time-domain programs ``crop`` and
                ``space_unroll``. Others are ignored with a warning; ``seed`` is a backend option

        With several shots, the returned state is that of the first.
        """
        programs = list(program) if isinstance(program, Sequence) else [program]
        if not programs:
            raise ValueError("there must be at least one program to run")
        if len(programs) > 1 and any(isinstance(each, TDMProgram) for each in programs):
            raise NotImplementedError("Lists of TDM programs are not currently supported")
        options = {key: value for each in programs for key, value in each.run_options.items()}
        options.update(kwargs)
        for name in options:
            if name not in _RUN_OPTIONS:
                warn(f"the run option {name!r} is ignored. {_where_to_pass(name, programs)}")
        shots, modes = options.get("shots", 1), options.get("modes")
        shots = None if shots is None else checks.integer("shots", shots, 1)
        programs = [self._compiled(each, compile_options) for each in programs]
        last = programs[-1]
        tdm = None
        if isinstance(last, TDMProgram):
            last.apply_op = partial(append_for_time_bin, last)
            tdm = self.get_tdm_options(last, **options)
            del last.apply_op  # The engine keeps this program, and may be pickled.
            shots, modes = tdm["shots"], tdm["modes"] or modes

        self.backend._configure(self.backend_options)
        continues = bool(self.run_progs) and self.backend._options.keep_state
        if self.run_progs and not any(each.circuit for each in programs):
            # Scripts run an empty program to look at the state again.
            continues = continues or programs[0].can_follow(self.run_progs[-1])
        chain = self.run_progs[-1:] * continues + programs
        for number, (earlier, later) in enumerate(pairwise(chain), 1):
            if not later.can_follow(earlier):
                raise RuntimeError(f"Register mismatch: program {number}, '{later.name}'.")
        parts, values = _bound(programs, args or {})
        instructions = [instruction for part in parts for instruction in part]
        if self.run_progs and not continues:
            self._warn_of_lost_state(instructions)

        if continues and self._dropped_shots and instructions:
            warn(
                "this run continues from the first shot of the last one. To carry every shot on, "
                "run both programs as one list"
            )

        start = None if continues else programs[0]
        with offered_when_too_large([] if continues else instructions, values, sf.hbar):
            outcomes = self.backend._run(instructions, start, shots, values)
        first_of_last = len(instructions) - len(parts[-1])
        samples_dict = self.backend._record(programs, instructions, outcomes, first_of_last)
        self.samples, self.samples_dict = last_samples(samples_dict), samples_dict
        if tdm and samples_dict:
            self._arrange_by_time_bin(last, options.get("crop", False))
        if tdm and tdm["received_rolled"]:
            last.roll()
        self.run_progs.extend(programs)
        self._dropped_shots = any(np.any(values != values[0]) for values in outcomes.values())

        ancillae = {mode: list(seen) for mode, seen in self.backend.ancillae_samples_dict.items()}
        result = sf.Result(
            {"output": [self.samples]}, samples_dict=self.samples_dict, ancillae_samples=ancillae
        )
        if values:
            result._free = values  # The decoder needs this run's, not the program's latest.
        if modes is None or np.size(modes):
            result.state = self.backend.state(modes)
        return result

    @staticmethod
    def _compiled(program: Any, options: Mapping[str, Any] | None) -> Any:
        if not isinstance(program, sf.Program):
            raise TypeError(f"a Program is needed, not {program!r}")
        if isinstance(program, TDMProgram) and program.has_feed_forward:
            raise NotImplementedError(
                "Strawberry Fields cannot unroll feed-forward in a TDMProgram. Write the time bins "
                "out in a Program"
            )
        if not options and type(program) is sf.Program:
            return checked_copy(program)
        options = {"warn_connected": False, **(options or {})}
        if "device" not in options and options.setdefault("compiler", "bosonic") == "bosonic":
            options["compiler"] = BosonicCompiler()
        return program.compile(**options)

    def _arrange_by_time_bin(self, program: Any, crop: bool) -> None:
        by_band = reshape_samples(
            self.samples_dict, program.measured_modes, program.N, program.timebins
        )
        if crop:
            by_band[0] = by_band[0][:, program.get_crop_value() :]
        self.samples, self.samples_dict = np.stack(list(by_band.values()), axis=1), by_band

    def _warn_of_lost_state(self, instructions: Sequence[Instruction]) -> None:
        if self._has_warned:
            return
        first_use: dict[int, str] = {}
        for instruction in instructions:
            for mode in instruction.modes:
                first_use.setdefault(mode, instruction.name)
        excited, fresh = self.backend._circuit.excited_modes(), (*STARTS, "_New_modes")
        inherited = [mode for mode in excited if first_use.get(mode) not in fresh]
        if inherited:
            self._has_warned = True
            warn(
                f"this run starts from vacuum, although the last one left modes {inherited} in "
                "another state; Strawberry Fields' other backends would continue from it. Call "
                "eng.reset() between runs to confirm a fresh start, or pass "
                "backend_options={'keep_state': True} to continue"
            )


def _where_to_pass(name: str, programs: Sequence[sf.Program]) -> str:
    """Advice for something that was given as a run option, but is none."""
    if any(name in each.free_params for each in programs):
        return f"It is a free parameter: pass args={{{name!r}: ...}}"
    if any(name == option.name for option in fields(Options)):
        return f"It is a backend option: pass sf.Engine(..., backend_options={{{name!r}: ...}})"
    return (
        "A run takes shots, modes, crop and space_unroll. The compiler's options go in "
        "compile_options, and the backend's in the engine's backend_options"
    )


def _bound(
    programs: Sequence[Any], args: Mapping[Any, Any]
) -> tuple[list[list[Instruction]], dict[str, Any]]:
    """Each program's instructions, and the value of each free parameter in them by name."""
    given = {getattr(key, "name", key): value for key, value in args.items()}
    for name, value in given.items():
        symbols = [each.free_params[name] for each in programs if name in each.free_params]
        if not symbols:
            raise sf.parameters.ParameterError(f"Unknown free parameter '{name}'")
        for symbol in symbols:
            symbol.val = value
    # Use `given`, not `symbol.val`: another thread may be binding the same program.
    values, parts, taken = dict(given), [], set[str]()
    for number, program in enumerate(programs):
        part = translate(program.circuit)
        own = _borrowed(program, part, given.keys()) | program.free_params
        # Programs in a list may each have a value of their own for one name.
        names = own.keys() - given.keys()
        aliases = {name: f"{name} of program {number}" for name in names & taken}
        taken |= names
        stored = stored_values(own[name] for name in names)
        values |= {aliases.get(name, name): value for name, value in stored.items()}
        parts.append([_aliased(each, aliases) for each in part] if aliases else part)
    return parts, values


def _borrowed(program: Any, instructions: Sequence[Instruction], given: Set[str]) -> dict[str, Any]:
    """By name, the symbols that bring a value of their own, because the program declares none."""
    leaves = (leaf for each in instructions for tree in each.formulas for leaf in tree.inputs())
    names = {leaf.arguments[0] for leaf in leaves if leaf.head == "free"}
    names -= program.free_params.keys() | given
    found: dict[str, Any] = {}
    for command in program.circuit if names else ():
        for symbol in symbols_in([command.op.p, getattr(command.op, "select", None)]):
            has_value = symbol.name in names and stored_values([symbol])
            if has_value and found.setdefault(symbol.name, symbol) is not symbol:
                raise sf.parameters.ParameterError(
                    f"{symbol} is borrowed from two programs. Declare it with "
                    f"program.params({symbol.name!r})"
                )
    return found


def _aliased(instruction: Instruction, aliases: Mapping[str, str]) -> Instruction:
    parameters, select = renamed([instruction.parameters, instruction.select], aliases)
    return replace(instruction, parameters=parameters, select=select)


_pickle_by_name()
