"""A backend with the habits of the `fock` backend."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import strawberryfields as sf

from .._arrays import Array
from .._program.instructions import Instruction
from .._program.preparations import STARTS
from ..backend import BosonicBackend, _CircuitArrays
from ..core import _register
from ..core.basics import checks
from .phase import PhaseGuide, steps_of
from .state import DEFAULT_CUTOFF, BosonicFockState

# After these, scripts expect a density matrix at every point of a sweep, even where it is pure.
_MIXING = ("LossChannel", "Thermal", "DensityMatrix")


class BosonicFockBackend(BosonicBackend, sf.backends.BaseFock):  # type: ignore[misc]
    """The backend of ``sf.Engine("bosonic-fock")``: runs continue, and states have Fock arrays.

    ``cutoff_dim`` sizes those arrays and nothing else.
    """

    short_name = "bosonic-fock"

    def __init__(self) -> None:
        self._given: dict[str, Any] = {}
        self._cutoff_dim: int | None = None
        self._pure = True
        super().__init__()
        self._supported["fock_basis"] = True

    def _configure(self, given: Mapping[str, Any]) -> None:
        options = {name: value for name, value in given.items() if value is not None}
        name = "cutoff_dim" if "cutoff_dim" in options else "cutoff"
        cutoff = checks.integer(name, options.pop(name), 1) if name in options else None
        pure = checks.flag("pure", options.get("pure", True))
        super()._configure({"keep_state": True, **options, "cutoff": cutoff})
        self._given, self._cutoff_dim, self._pure = dict(given), cutoff, pure

    def _start(self, count: int) -> None:
        super()._start(count)
        self._forget()

    def _forget(self) -> None:
        self._guide = PhaseGuide.vacuum(self._init_modes, self.get_cutoff_dim())
        self._was_mixed = False

    def _run(
        self,
        instructions: Sequence[Instruction],
        start: Any = None,
        shots: int | None = 1,
        free: Mapping[str, Any] | None = None,
        hbar: float | None = None,
    ) -> dict[int, Array]:
        earlier = self._earlier_outcomes(start)
        outcomes = super()._run(instructions, start, shots, free, hbar)
        if start is not None:
            self._forget()
        live = set(self.get_modes())
        for each in instructions:
            if each.name in _MIXING:
                self._was_mixed = True
            elif each.name in STARTS and live <= set(each.modes):
                self._was_mixed = False
        steps = steps_of(instructions, free or {}, earlier, outcomes, hbar or sf.hbar)
        self._guide = self._guide.then(steps)
        return outcomes

    @property
    def circuit(self) -> _CircuitArrays:
        """The current ``weights``, ``means`` and ``covs``, to read."""
        return _CircuitArrays(super().state())

    def get_cutoff_dim(self) -> int:
        """The length of each axis of a state's Fock-basis arrays."""
        return self._cutoff_dim or DEFAULT_CUTOFF

    def reset(self, pure: bool = True, **kwargs: Any) -> None:
        """Return to the initial modes, in vacuum. Options that are not given stay as they are."""
        self._configure({**self._given, **kwargs, "pure": pure})
        super().reset()

    def state(self, modes: int | Sequence[int] | None = None, **kwargs: Any) -> BosonicFockState:
        """The state of ``modes`` in the given order, by default of all."""
        pure = self._pure and not self._was_mixed
        guide = self._guide if pure else None
        return BosonicFockState(super().state(modes), self._cutoff_dim, pure, guide)


_register("BosonicFockBackend", BosonicFockBackend)
