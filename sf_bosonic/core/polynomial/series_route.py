"""Measuring a view of any sources, term by term, as Hermite series.

Each term of the sources' product has the generating function of :mod:`generating`, and the new
term's series is its :mod:`contraction`. Terms with equal covariances share A and B, but not b.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._arrays import Array
from ..basics.accuracy import IN_THE_TWIN
from ..basics.estimate import Estimate
from ..basics.linalg import CHUNK, EPSILON, whiten
from ..basics.powers import Powers, count, powers, simplex, simplex_size
from ..model.density import Density
from ..model.outcomes import Probe, Residue
from ..model.routing import Plan
from ..model.source import Source
from ..model.view import View
from ..terms.expansion import as_terms, simplified
from ..terms.mixture import concatenated
from .blocks import Block
from .contraction import Exponent, Factor, contracted, size_of, times_gaussian
from .generating import Layout, probe_factor
from .kets import Kets
from .polynomials import Polynomial
from .series import HermiteSeries, blocks_of, into_series, tidied

_MARGIN = 1000  # Terms are pruned this far below the tolerance, since the outcome may be rare.
_WHITE_WITHIN = 16  # A covariance within this many roundings of the identity is the identity.
_WORTH_JOINING = 2_000  # Terms past which white sources are merged and pruned first.
_WORK_PER_COVARIANCE = 20_000  # The set-up for one combination, in coefficients.
_BYTES_OF_WORK = 100  # What one coefficient is charged, so that max_memory bounds time.


class _Group(NamedTuple):
    """Terms of the product with one covariance, and their generating function."""

    log_weights: Array
    means: Array
    frame: Array
    factors: list[Factor]
    choices: tuple[Array, ...]
    exponent: Exponent


class SeriesRoute:
    """A plan, which holds only small matrices until it is carried out."""

    def __init__(self, view: View, probe: Probe) -> None:
        self._given, self.probe, self._limits = view, probe, view.limits

    @cached_property
    def _view(self) -> View:
        view = self._given
        finite = [s for s in view.sources if isinstance(s.density, Kets | HermiteSeries)]
        others = tuple(s for s in view.sources if s not in finite)
        plain = replace(view, sources=others, full_widths=view.widths)
        if plain.size > _WORTH_JOINING:
            plain = simplified(plain, view.limits.tolerance / _MARGIN)
        else:
            plain = as_terms(plain.projected())
        return replace(plain, sources=(*plain.sources, *(_as_series(s, view) for s in finite)))

    @cached_property
    def _extent(self) -> tuple[int, list[int], int, int, int]:
        """The terms; the polynomials' sizes, degree and variables; and the cost of setting up."""
        view = self._given
        terms, covariances, sizes, degree, variables = 1, 1, [], 0, 0
        conversions = 0
        for source in view.sources:
            density = source.density
            terms *= density.term_count
            covariances *= density.covariance_count
            if not isinstance(density, Kets | HermiteSeries):
                continue
            seen = source.seen(view.widths).shape[1]
            if isinstance(density, Kets):
                axes, top = density.dim, 2 * density.degree
                formed = min(2 * min(density.modes, seen), 3 if seen == 2 else 2 * seen)
                conversions += simplex_size(formed, top)
            else:
                axes = max(block.polynomial.powers.variables for block in density.blocks)
                top = density.degree
            axes = min(axes, seen)
            sizes.append(simplex_size(axes, top))
            degree, variables = degree + top, variables + axes
        set_up = covariances * _WORK_PER_COVARIANCE // 10 + conversions
        return terms, sizes, degree, variables, set_up

    @property
    def size(self) -> int:
        """About how many numbers :meth:`residue` forms."""
        terms, sizes, degree, variables, set_up = self._extent
        probe = self.probe
        if probe.patterns is not None:
            top = probe.patterns.max(axis=0).tolist() * (1 if probe.kind == "slope" else 2)
            sizes, degree = [*sizes, math.prod(n + 1 for n in top)], degree + sum(top)
            variables += sum(n > 0 for n in top)
        outputs = min(variables, self._given.dim - probe.rows)
        if outputs > 2:
            others = self._given.columns[probe.rows :]
            shared = others @ self._given.columns[: probe.rows].T
            touched = np.hstack([shared, others[:, : others.shape[1] - self._given.noise.shape[1]]])
            outputs = min(outputs, int(np.linalg.matrix_rank(touched)) + 2 * probe.is_ladder)
        return terms * size_of(sizes, outputs, degree) + set_up

    def open_size(self, shape: Sequence[int], total: int) -> int:
        """About how many numbers :meth:`elements` forms."""
        terms, sizes, _, _, set_up = self._extent
        return terms * (math.prod(sizes) + count([*shape, *shape], 2 * total)) + set_up

    def _groups(self, layout: Layout, is_probed: bool = True) -> Iterator[_Group]:
        view, probe, limits = self._view, self.probe, self._limits
        choices = [blocks_of(source.density, limits) for source in view.sources]
        terms = math.prod(sum(map(len, blocks)) for blocks in choices)
        limits.reserve_work(math.prod(map(len, choices)) * _WORK_PER_COVARIANCE, _BYTES_OF_WORK)
        limits.reserve(terms, 200 + 64 * layout.latent)
        has_factor = is_probed and probe.patterns is not None
        extra = [probe_factor(probe, limits, True)] if has_factor else []
        for blocks in product(*choices):
            yield _group(blocks, layout, extra, is_probed)

    def _blocks(self, groups: Iterator[_Group]) -> Iterator[Block]:
        limits, held = self._limits, 0
        for group in groups:
            sets = [factor.polynomial.powers for factor in group.factors]
            outputs, degree = group.exponent.outputs.shape[1], sum(basis.degree for basis in sets)
            size, terms = size_of(list(map(len, sets)), outputs, degree), len(group.log_weights)
            held += terms * simplex_size(outputs, degree)
            limits.reserve_work(terms * size, _BYTES_OF_WORK)
            limits.reserve(held, 150, "Fock coefficients")
            pieces = np.array_split(np.arange(terms), min(terms, terms * size // CHUNK + 1))
            target = simplex(outputs, degree, limits) if len(pieces) > 1 else None
            parts = [self._contracted(group, piece, target) for piece in pieces]
            values = np.concatenate([polynomial.coefficients for polynomial, _ in parts], axis=1)
            logs = group.log_weights + np.concatenate([logs for _, logs in parts])
            yield Block(logs, group.means, group.frame, Polynomial(parts[0][0].powers, values))

    def _contracted(
        self, group: _Group, piece: Array, target: Powers | None
    ) -> tuple[Polynomial, Array]:
        factors = [
            f.of_columns(chosen[piece], self._limits)
            for f, chosen in zip(group.factors, group.choices, strict=True)
        ]
        exponent = group.exponent._replace(linear=group.exponent.linear[piece])
        return contracted(factors, exponent, self._limits, target)

    def residue(self) -> Residue:
        """The post-selected state. If no row is probed, it is convolved with all the noise."""
        layout = Layout(self._view, self.probe, covers_rows=not self.probe.rows)
        return self._residue(list(self._blocks(self._groups(layout))), layout)

    def complement(self, log_factor: float = 0.0) -> Residue:
        """The state that the identity, minus ``exp(log_factor)`` times the probe, leaves."""
        layout = Layout(self._view, self.probe, is_optional=True)
        found = (b.scaled(log_factor + 1j * math.pi) for b in self._blocks(self._groups(layout)))
        return self._residue([*self._blocks(self._groups(layout, is_probed=False)), *found], layout)

    def _residue(self, blocks: list[Block], layout: Layout) -> Residue:
        series, frame = tidied(blocks, self._limits)
        totals, log_scale, noise = series.total()
        total = Estimate(float(totals[0].real), log_scale, noise + layout.rounding * abs(totals[0]))
        if not (series.dim and total.is_resolved):
            return layout.without_source(total)
        series, lost = series.normalised().pruned(self._limits.tolerance / 4)
        if self.probe.has_tail or any(block.polynomial.is_cut for block in series.blocks):
            lost += IN_THE_TWIN
        density: Density = series
        if not series.degree:
            density = concatenated([block.as_mixture() for block in series.blocks])
        transfer = layout.transfer @ frame
        return Residue(total, density, layout.shift, transfer, layout.noise, layout.inherited, lost)

    def elements(self, bras: Sequence[int], kets: Sequence[int], total: int) -> Polynomial:
        """The counted modes' matrix elements, on the powers ``(m, n)`` below these shapes."""
        layout, limits = Layout(self._view, self.probe), self._limits
        results = []
        for group in self._groups(layout):
            inner, outer = group.exponent.split(
                len(group.exponent.quadratic) - len(bras) - len(kets)
            )
            sets = [factor.polynomial.powers for factor in group.factors]
            degree = sum(basis.degree for basis in sets)
            target = powers([*bras, *kets], degree if outer.is_trivial else 2 * total, limits)
            size = len(target) + math.prod(map(len, sets))
            terms, summed = len(inner.linear), np.zeros((2, len(target)), complex)
            limits.reserve_work(terms * size, _BYTES_OF_WORK)
            for piece in np.array_split(np.arange(terms), min(terms, terms * size // CHUNK + 1)):
                polynomial, logs = self._contracted(group._replace(exponent=inner), piece, target)
                exponent = outer._replace(linear=outer.linear[piece])
                values = times_gaussian(polynomial, exponent, limits).coefficients
                summed += np.exp(logs + group.log_weights[piece]) @ values
            results.append(Polynomial(target, summed[:, None]))
        target = max((result.powers for result in results), key=len)
        values = np.sum([result.on(target).coefficients for result in results], axis=0)
        return Polynomial(target, values)


def plan(view: View, probe: Probe) -> Plan[Residue]:
    route = SeriesRoute(view, probe)
    return Plan(route.residue, route.size)


def _as_series(source: Source, view: View) -> Source:
    basis = source.seen(view.widths)
    if isinstance(source.density, HermiteSeries) and basis.shape[1] == source.density.dim:
        return source
    series, frame = source.density.projected(basis, view.limits)
    return Source(series, source.transfer @ basis @ frame, source.error)


def _group(blocks: Sequence[Block], layout: Layout, extra: list[Factor], is_probed: bool) -> _Group:
    """One combination of covariances, in coordinates that make it white."""
    width = sum(len(block.frame) for block in blocks)
    rows = layout.frame if is_probed else layout.frame[layout.measured :]
    measured = layout.measured * is_probed
    frames = block_diag(*(block.frame for block in blocks), np.eye(layout.latent - width))
    starts = np.cumsum([0, *(len(block.frame) for block in blocks)])
    variables = [
        s + i
        for s, block in zip(starts, blocks, strict=False)
        for i in range(block.polynomial.powers.variables)
    ]
    shifts, steps, tilts, slopes = (
        part[..., : None if is_probed else 0] for part in layout.probe_variables(True)
    )
    n_source, rest = len(variables), shifts.shape[1]
    before = np.hstack([math.sqrt(2) * frames[:, variables], shifts])
    pairing = layout.pairing * np.roll(np.eye(rest), rest // 2, axis=0)
    quadratic = block_diag(np.eye(n_source), pairing) + 0j
    after = before + 0j
    if layout.probe.is_ladder:
        pulled = frames @ (frames.T @ tilts)
        after[:, n_source:] += pulled + steps
        cross = tilts.T @ before
        quadratic[n_source:] += cross
        quadratic[:, n_source:] += cross.T
        quadratic[n_source:, n_source:] += tilts.T @ pulled

    choices = np.unravel_index(np.arange(math.prod(map(len, blocks))), [*map(len, blocks), 1])
    terms, chosen = len(choices[0]), list(zip(blocks, choices, strict=False))
    means = np.hstack([np.zeros((terms, 0)), *(block.means[k] for block, k in chosen)])
    waves = np.hstack([np.zeros((terms, 0)), *(block.waves[k] for block, k in chosen)])
    logs = sum((block.log_weights[k] for block, k in chosen), np.zeros(terms, complex))
    spread = rows @ frames
    cov = spread @ spread.T
    whitener, noise = np.eye(len(rows)), layout.rounding
    if np.abs(cov - whitener).max(initial=0) > _WHITE_WITHIN * EPSILON:
        whitener = whiten(cov[None])[0][0]
        noise *= max(float(np.abs(whitener).max() * np.abs(spread).max()), 1) ** 2
        logs += np.log(np.diagonal(whitener)[:measured] + 0j).sum()
    factor = np.linalg.inv(whitener)
    moved, centres = whitener @ rows @ after, means @ rows[:, :width].T
    misses = (layout.target[:measured] - centres[:, :measured]) @ whitener[:measured, :measured].T
    linear = misses @ moved[:measured]
    linear[:, n_source:] += slopes + means @ tilts[:width]
    logs += layout.log_factor * is_probed - 0.5 * (misses**2).sum(axis=1)
    quadratic -= moved[:measured].T @ moved[:measured]
    factors = [Factor(block.polynomial) for block in blocks] + extra
    # A mode post-selected on vacuum has degree zero, so its variables add no axis to the series.
    if extra:
        moved[measured:, n_source:] *= np.array(extra[0].polynomial.powers.shape) > 1
    linear[:, :n_source] += 1j * math.sqrt(2) * waves
    centres = centres[:, measured:] + misses @ factor[measured:, :measured].T
    frame = factor[measured:, measured:]
    exponent, frame = into_series(quadratic, linear, moved[measured:], centres, frame, noise)
    return _Group(logs, centres, frame, factors, choices[: len(factors)], exponent)
