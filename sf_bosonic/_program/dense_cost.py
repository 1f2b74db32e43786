"""A low estimate of the dense method's work, so that it is not started where it has no chance.

It follows which modes are entangled, and takes each one's cutoff from the tails of the states that
were mixed into it. It ignores what gates add to those, and takes few kets for each channel.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from ..core.basics.racing import foresee
from ..core.dense.state import WORK_PER_STEP
from ..core.readouts.fourier import support
from .gates import CHANNELS
from .instructions import Instruction
from .measurements import MEASUREMENTS
from .preparations import PREPARATIONS, STARTS
from .prepared import prepared
from .settings import Settings

_NOISY = ("LossChannel", "ThermalLossChannel", "Amplifier", "RandomDisplacement", "Dephasing")
_PASSIVE = ("BSgate", "MZgate", "sMZgate", "Interferometer")
_KETS_PER_CHANNEL = 3
_WORK_PER_AMPLITUDE = 60  # A gate reorders the amplitudes, and then forms new ones.
_WORK_PER_CUBE = 2  # A beam splitter on N levels forms N^3 / 3 matrix elements.


@dataclass
class _Part:
    """Entangled modes, with the cutoff of each."""

    levels: dict[int, float] = field(default_factory=dict)
    rank: float = 1.0


def foresee_work(instructions: Iterable[Instruction], settings: Settings) -> None:
    """Abandon a dense attempt now if these steps on fresh modes would exceed its budget."""
    parts: dict[int, _Part] = {}
    fresh: dict[int, Instruction] = {}
    channels: dict[int, int] = {}
    work = 0.0
    for each in instructions:
        modes, work = each.modes, work + WORK_PER_STEP
        if each.name in (*STARTS, *MEASUREMENTS, "_Delete"):
            for mode in modes:
                parts.pop(mode, _Part()).levels.pop(mode, None)
                fresh[mode], channels[mode] = each, 0
        elif each.name in _NOISY:
            channels[modes[0]] = channels.get(modes[0], 0) + 1
        elif len(modes) > 1 and (each.name in CHANNELS or each.name == "CKgate"):
            for mode in modes:
                if mode not in parts:
                    parts[mode] = _Part({mode: _levels(fresh.get(mode), settings)})
            part = _joined([parts[mode] for mode in modes])
            parts.update(dict.fromkeys(part.levels, part))
            if each.name != "CKgate":
                most = max(part.levels[mode] for mode in modes)
                part.levels.update({m: max(part.levels[m], most / 2) for m in modes})
                work += _WORK_PER_CUBE * most**3 * (1 if each.name in _PASSIVE else 2)
            work += _after_channels(part, sum(channels.pop(mode, 0) for mode in modes))
            foresee(work)
    for part in {id(part): part for part in parts.values()}.values():
        work += _after_channels(part, sum(channels.get(mode, 0) for mode in part.levels))
    foresee(work)


def _after_channels(part: _Part, count: int) -> float:
    """Let ``count`` channels raise the rank, and return the work of a pass over the result."""
    size = math.prod(part.levels.values())
    part.rank = min(part.rank * _KETS_PER_CHANNEL ** min(count, 9), math.sqrt(size))
    return _WORK_PER_AMPLITUDE * size * part.rank


def _joined(parts: list[_Part]) -> _Part:
    distinct = {id(part): part for part in parts}.values()
    levels = {mode: count for part in distinct for mode, count in part.levels.items()}
    return _Part(levels, math.prod(part.rank for part in distinct))


def _levels(made_by: Instruction | None, settings: Settings) -> float:
    """The cutoff of a mode that ``made_by`` has just prepared or measured."""
    if made_by is None or made_by.name not in PREPARATIONS or made_by.formulas:
        return 1.0
    if len(made_by.modes) > 1 or any(hasattr(each, "_as_input") for each in made_by.parameters):
        return 2.0
    view = prepared(made_by.name, settings, 1, made_by.parameters)
    if not view.has_terms_only:
        return 1.0 + sum(source.density.degree for source in view.sources)
    # The tolerance is on amplitudes. A state of n photons reaches as far as vacuum does, plus 4 n.
    depth = -2 * math.log(settings.limits.tolerance)
    low, high = support(view, depth)
    return 1.0 + max(float((high - low).max() / 2) ** 2 - 2 * depth, 0.0) / 4
