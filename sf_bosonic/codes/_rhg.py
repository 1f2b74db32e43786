"""The RHG lattice: the cluster state behind photonic fault tolerance.

Sites are the points of a periodic cube of side ``2 distance``. One with three odd coordinates is
the centre of a cell, and has no qubit. One with two is a face, and is joined to the four around it
that have one, which are edges.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import strawberryfields as sf

from .. import gkp
from ..core.basics import checks
from ..gkp._optics import detect, split
from ..gkp._source import make, states_from
from ._annotating import detector, observable

_Site = tuple[int, ...]
_Graph = dict[_Site, list[_Site]]
_EVEN, _IN_P = math.pi / 4, math.pi / 2
_FOUR_SPLITTER = (1, 0), (3, 2), (2, 0), (3, 1)


def rhg(
    distance: int,
    epsilon: float | None = None,
    noise: gkp.Noise | None = None,
    macronodes: bool = False,
    *,
    source: Any = None,
) -> Any:
    """A ``Program`` that makes a periodic RHG lattice of GKP qubits, and measures each in X.

    Each of its ``distance^3`` cells is a detector, the parity of its six faces. The three
    observables are the planes of faces through the origin. The dual lattice is not decoded.

    Args:
        distance: the number of cells along a side, at least 2
        epsilon: the damping of every GKP state or qunaught
        noise: of every source, gate and detector
        macronodes: False joins "+" states by CZ gates. True uses only beam splitters: each link is
            a pair made from two qunaughts, and the four modes at a site meet in a four-splitter
        source: replaces ``epsilon``: a preparation, a ``Pool`` or a result's state, from which
            every GKP state is made as ``gkp.prepare`` does it

    >>> rhg(2, 0.05).num_subsystems, rhg(2, 0.05, macronodes=True).num_subsystems
    (48, 192)
    """
    side, made = 2 * checks.integer("distance", distance, 2), states_from(epsilon, noise, source)
    build, modes = (
        (_from_pairs, 4) if checks.flag("macronodes", macronodes) else (_from_cz_gates, 1)
    )

    def around(site: _Site, parity: int) -> list[_Site]:
        """One step either way, along each axis whose coordinate has this parity."""
        return [
            (*site[:axis], (site[axis] + step) % side, *site[axis + 1 :])
            for axis, step in product(range(3), (-1, 1))
            if site[axis] % 2 == parity
        ]

    odd = {site: sum(x % 2 for x in site) for site in product(range(side), repeat=3)}
    graph: _Graph = {site: around(site, n - 1) for site, n in odd.items() if n in (1, 2)}
    program = sf.Program(modes * len(graph), "RHG lattice")
    with program.context as q:
        values = build(q, graph, **made)
        for cell in (site for site, n in odd.items() if n == 3):
            detector(*(value for face in around(cell, 1) for value in values[face]))
        for axis in range(3):
            plane = (site for site, n in odd.items() if n == 2 and site[axis] == 0)
            observable(*(value for face in plane for value in values[face]))
    return program


def _from_cz_gates(
    q: Sequence[Any], graph: _Graph, epsilon: float, noise: gkp.Noise | None, source: Any
) -> dict[_Site, list[Any]]:
    """Returns the values whose parity is each site's X."""
    modes, values = dict(zip(graph, q, strict=True)), dict[_Site, list[Any]]()
    for mode in q:
        make(mode, "+", epsilon, noise, source)
    for site, neighbours in graph.items():
        for other in neighbours:
            if other not in values:
                gkp.cz(modes[site], modes[other], noise)
        values[site] = [detect(modes[site], _IN_P, noise)]
    return values


def _from_pairs(
    q: Sequence[Any], graph: _Graph, epsilon: float, noise: gkp.Noise | None, source: Any
) -> dict[_Site, list[Any]]:
    """The same. A site measures the sum of its four p, and each q relative to its first.

    The sum is its X, up to the Z of each mode's partner relative to that partner's site.
    """
    modes = {site: q[4 * at : 4 * at + 4] for at, site in enumerate(graph)}
    values: dict[_Site, list[Any]] = {site: [] for site in graph}
    done = set()
    for site, neighbours in graph.items():
        own = modes[site]
        for mode, other in zip(own, neighbours, strict=True):
            if other not in done:
                partner = modes[other][graph[other].index(site)]
                for member in (mode, partner):
                    make(member, "qunaught", epsilon, noise, source)
                split(mode, partner, _EVEN, noise)
                gkp.hadamard(partner)
        for first, second in _FOUR_SPLITTER:
            split(own[first], own[second], _EVEN, noise)
        values[site].append(2 * detect(own[0], _IN_P, noise))
        a, b, c = (detect(mode, 0.0, noise) for mode in own[1:])
        for other, difference in zip(neighbours[1:], (a - c, b - c, a + b), strict=True):
            values[other].append(difference)
        done.add(site)
    return values
