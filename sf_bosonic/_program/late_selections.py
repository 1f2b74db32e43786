"""Finding post-selections that come after samples, from the instructions alone."""

from __future__ import annotations

from collections.abc import Sequence

from ..core.run.measurement import warn_of_selection_after_samples
from .instructions import Instruction
from .measurements import MEASUREMENTS, has_outcome
from .preparations import STARTS


def warn_of_late_selections(instructions: Sequence[Instruction], only_pools: bool = False) -> None:
    """Of each selected outcome on a mode that earlier samples, or just pools, may have changed."""
    partners: dict[int, set[int]] = {}
    changed: set[int] = set()
    sampled: set[int] = set()  # The modes whose last outcome differs from shot to shot.
    for each in instructions:
        modes = set(each.modes)
        if each.select is not None and modes & changed:
            warn_of_selection_after_samples(each)
        if each.name in STARTS:
            changed -= modes
            for mode in modes:
                partners.pop(mode, set()).discard(mode)
        met = modes.union(*(partners.get(mode, ()) for mode in modes))
        partners.update(dict.fromkeys(met, met))
        leaves = (leaf for formula in each.formulas for leaf in formula.inputs())
        is_fed = any(leaf.head == "measured" and leaf.arguments[0] in sampled for leaf in leaves)
        draws = each.name == "Pool" if only_pools else has_outcome(each) and each.select is None
        if modes & changed or is_fed or draws:
            changed |= met
        if each.name in MEASUREMENTS:
            varies = draws or is_fed or (each.select is None and modes & changed)
            sampled = sampled | modes if varies else sampled - modes
            changed -= modes
            met -= modes
            for mode in modes:
                del partners[mode]
