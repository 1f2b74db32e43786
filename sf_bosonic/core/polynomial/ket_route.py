"""Measuring a view whose sources are all kets, on amplitudes and not on the density matrix.

In the generating function (:mod:`generating`), the kets' variables y are coupled to the bras' only
by ``exp(y H y*)``. With ``H = B B^H`` that is ``sum_n |z^n|^2 / n!`` for ``z = B^T y``, so z are
the modes of a purification (derived here). Those that no row sees are *hidden*: they hold the
photons that were lost, and there are never more of them than variables.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import IN_THE_TWIN
from ..basics.estimate import Estimate
from ..basics.powers import count, powers, simplex_size
from ..basics.twins import SAFETY
from ..model.outcomes import Probe, Residue
from ..model.routing import Plan
from ..model.source import Source
from ..model.view import View
from ..terms.mixture import Mixture
from .contraction import Exponent, Factor, contracted, size_of, times_gaussian
from .generating import Layout, probe_factor
from .kets import Kets
from .matrices import ladder_shifts, real_pairs
from .polynomials import Polynomial

_SMALL = 5_000  # Coefficients that cost less than weighing another route.
LARGEST_TABLE = 3_000_000  # Amplitudes for a whole distribution, which saves many smaller jobs.
_SIGNIFICANT = 16  # An eigenvalue of H below this times the rounding is taken for zero.
_SIGNIFICANT_MODE = 1_000  # The same for B, whose rounding a small gap in H magnifies.
_PADDINGS = (0, 1, 16, 256)  # Times the rounding, added to H until the noise left is positive.
_ELEMENTS_PER_AMPLITUDE = 30  # A matrix is formed once, while amplitudes pass through every step.
_FEW_ROWS = 8  # Up to this many unmeasured rows, keeping all is quicker than picking some out.
_WORTH_TRACING = 64  # Amplitudes past which hidden modes are traced out first.


class KetRoute:
    """A plan, which holds only small matrices until it is carried out.

    ``is_possible`` is False if the view is not the image of kets under a quantum channel.
    """

    def __init__(self, view: View, probe: Probe) -> None:
        view = replace(view, sources=tuple(_visible(source, view) for source in view.sources))
        self._kets = [s.density for s in view.sources if isinstance(s.density, Kets)]
        self._limits, self.probe = view.limits, probe
        self._layout = layout = Layout(view, probe, covers_rows=view.dim - probe.rows <= _FEW_ROWS)
        self._own = modes = sum(kets.modes for kets in self._kets)
        shifts, steps, tilts, slopes = layout.probe_variables(both_sides=False)
        before = np.zeros((layout.latent, modes + probe.variables), complex)
        before[: 2 * modes, :modes], before[:, modes:] = ladder_shifts(modes), shifts
        quadratic = np.zeros((before.shape[1],) * 2, complex)
        pairing = np.diag([1.0] * modes + [layout.pairing] * probe.variables) + 0j
        after = before
        if probe.is_ladder:
            after = before.copy()
            after[:, modes:] += tilts + steps
            tilts = np.hstack([np.zeros((layout.latent, modes)), tilts])
            quadratic += tilts.T @ (tilts + before) + before.T @ tilts
            pairing += tilts.T @ (tilts + before).conj() + before.T @ tilts.conj()
        moved = layout.frame @ after
        seen, kept = moved[: layout.measured], moved[layout.measured :].T / math.sqrt(2)
        linear = layout.target @ seen
        linear[modes:] += slopes
        outputs = self._factorised(pairing - seen.T @ seen.conj() - kept @ kept.conj().T, kept)
        self.is_possible = outputs is not None
        if outputs is not None:
            quadratic -= seen.T @ seen
            noises = layout.rounding, self._output_noise
            self._exponent = Exponent(quadratic, linear[None], outputs, *noises)
            self._log_factor = layout.log_factor - 0.5 * float(layout.target @ layout.target)

    def _factorised(self, hidden: Array, kept: Array) -> Array | None:
        """``B`` for ``H = hidden + kept kept^H``, where the unmeasured rows see ``kept``."""
        noise, rows = self._layout.rounding, kept.shape[1]
        values, vectors = np.linalg.eigh(hidden)
        is_nonzero = np.abs(values) > _SIGNIFICANT * noise * max(np.abs(values).max(initial=0), 1)
        values, vectors = values[is_nonzero], vectors[:, is_nonzero]
        # A value of the Wigner function is a mean parity, so H can be negative on some modes.
        self._is_odd = values < 0
        # B holds the square roots of these values, which magnify the rounding of a small one.
        self._output_noise = noise / 2 / np.sqrt(np.abs(values))
        if not rows:
            return np.asarray(vectors * np.sqrt(np.abs(values)))
        if self._is_odd.any():
            return None
        whole = np.hstack([kept, vectors * np.sqrt(values)])
        left, strengths, right = np.linalg.svd(whole, full_matrices=False)
        rank = int((strengths > _SIGNIFICANT_MODE * noise).sum())
        self._dropped = float(strengths[rank:].sum())
        self._is_odd = np.zeros(rank, bool)
        self._output_noise = np.abs(right[:rank, rows:]) @ self._output_noise
        for padding in _PADDINGS:
            padded = np.sqrt(strengths[:rank] ** 2 + padding * noise)
            forms = math.sqrt(2) * right[:rank, :rows].T * (strengths[:rank] / padded)
            self._transfer = real_pairs(forms)
            variances, axes = np.linalg.eigh(np.eye(rows) - self._transfer @ self._transfer.T)
            if variances[0] > -2 * _SIGNIFICANT * noise:
                self._output_noise += padded - strengths[:rank]
                is_nonzero = variances > 2 * _SIGNIFICANT * noise
                self._noise = axes[:, is_nonzero] * np.sqrt(variances[is_nonzero])
                return np.asarray(left[:, :rank] * padded)
        return None

    @property
    def is_passive(self) -> bool:
        """Whether the counted modes hold no photons but those of the kets."""
        return self._exponent.split(self._own)[1].is_trivial

    @property
    def _ranks(self) -> list[int]:
        patterns = self.probe.patterns
        return [kets.rank for kets in self._kets] + [1 if patterns is None else len(patterns)]

    @cached_property
    def _extent(self) -> tuple[int, int]:
        """The numbers that the contraction holds, and the degree of its result."""
        patterns, modes = self.probe.patterns, self._own
        top = [] if patterns is None else patterns.max(axis=0).tolist()
        sizes = [len(kets.amplitudes.powers) for kets in self._kets]
        sizes.append(math.prod(n + 1 for n in top))
        quadratic, linear, outputs, *_ = self._exponent
        # A variable whose row of B is zero adds no photons to the result.
        is_used = np.abs(outputs[modes:]).max(axis=1, initial=0) > self._exponent.floor
        degree = sum(kets.degree for kets in self._kets) + int(np.compress(is_used, top).sum())
        if patterns is not None and self._own and not is_used.any():
            alone = np.hstack([quadratic[modes:, modes:].ravel(), linear[0, modes:]])
            if np.abs(alone).max() <= self._exponent.floor:
                # Each counted photon was one of the kets'.
                degree = max(degree - int(patterns.sum(axis=1).min()), 0)
        return math.prod(self._ranks) * size_of(sizes, len(self._is_odd), degree), degree

    @property
    def size(self) -> int:
        """About how many numbers :meth:`residue` holds, or leaves for the read-outs to form."""
        size, degree = self._extent
        modes, rows = len(self._is_odd), self._layout.transfer.shape[1]
        if rows < 2 * modes:
            # Most read-outs will form the density matrix of the modes that the rows see.
            seen = min(modes, rows)
            if seen == rows == 2:
                elements = simplex_size(3, 2 * degree)
            else:
                elements = simplex_size(seen, degree) ** 2
            size += elements // _ELEMENTS_PER_AMPLITUDE
        return size

    def _columns(self) -> tuple[list[Factor], Array]:
        """The factors and ``b``, with a column for each choice of kets and pattern."""
        ranks = self._ranks
        self._limits.reserve(math.prod(ranks), 64 * len(ranks), "kets")
        factors = [Factor(kets.amplitudes) for kets in self._kets]
        if self.probe.patterns is not None:
            factors.append(probe_factor(self.probe, self._limits, both_sides=False))
        if max(ranks) > 1:
            choices = np.unravel_index(np.arange(math.prod(ranks)), ranks)
            factors = [
                factor.of_columns(chosen, self._limits)
                for factor, chosen in zip(factors, choices, strict=False)
            ]
        return factors, self._exponent.linear.repeat(math.prod(ranks), axis=0)

    def residue(self) -> Residue:
        self._limits.reserve(self._extent[0], 100, "Fock coefficients")
        factors, linear = self._columns()
        exponent = self._exponent._replace(linear=linear)
        (fock, values), logs = contracted(factors, exponent, self._limits)
        top = float(logs.max())
        values *= np.exp(logs - top)[:, None]
        sizes = np.linalg.norm(values[0], axis=1)
        errors = np.linalg.norm(values[0] - values[1], axis=1)
        value, change = float(sizes @ sizes), float(errors @ (2 * sizes + errors))
        rounding = 4 * exponent.noise * value
        if self._is_odd.any():
            # Errors cancel in this signed sum too, so compare it with the twin's, with a margin.
            signs = 1 - 2 * (fock.table[:, self._is_odd].sum(axis=1) % 2)
            value, twin = (np.abs(values) ** 2 @ signs).sum(axis=1).tolist()
            change = min(change, SAFETY * abs(value - twin))
        noise = SAFETY * change + rounding
        total = Estimate(value, 2 * top + self._log_factor, noise)
        layout = self._layout
        if not (layout.transfer.shape[1] and total.is_resolved):
            return layout.without_source(total)
        polynomial = Polynomial(fock, values).trimmed(self._limits)
        kets = Kets(polynomial).compacted().normalised()
        transfer = layout.transfer @ self._transfer
        noise_factor = np.hstack([layout.transfer @ self._noise, layout.noise])
        density = kets if kets.degree else Mixture.gaussian(np.zeros(kets.dim))
        error = layout.inherited.plus(0.0, 2 * self._dropped * math.sqrt(fock.degree))
        lost = IN_THE_TWIN * (polynomial.is_cut or self.probe.has_tail)
        return Residue(total, density, layout.shift, transfer, noise_factor, error, lost)

    def _open_powers(self, shape: Sequence[int], total: int) -> tuple[list[int], int]:
        """For all counts at once: the shape and the degree of the counted and hidden modes."""
        outputs, floor = self._exponent.outputs, self._exponent.floor
        degree = sum(kets.degree for kets in self._kets)
        lost = degree + total * bool(np.abs(outputs[self._own :]).max(initial=0) > floor)
        return [*shape, *[lost + 1] * outputs.shape[1]], degree if self.is_passive else lost + total

    def open_size(self, shape: Sequence[int], total: int) -> int:
        """About how many numbers :meth:`amplitudes` holds."""
        product = math.prod(len(kets.amplitudes.powers) for kets in self._kets)
        return math.prod(self._ranks) * (product + count(*self._open_powers(shape, total)))

    def amplitudes(self, shape: Sequence[int], total: int) -> tuple[Array, Array, Array]:
        """The counted modes' amplitudes below ``shape``, for each state of all that is hidden.

        Returns the photon numbers, a label for each hidden state, and (twin, ket, entry) values.
        """
        lengths, degree = self._open_powers(shape, total)
        factors, linear = self._columns()
        inner, outer = self._exponent._replace(linear=linear).split(self._own)
        target = powers(lengths, degree, self._limits)
        polynomial, logs = contracted(factors, inner, self._limits, target)
        values = times_gaussian(polynomial, outer, self._limits).coefficients
        values *= np.exp(logs + self._log_factor / 2)[:, None]
        hidden = powers(target.shape[len(shape) :], degree, self._limits)
        return target.table[:, : len(shape)], hidden.index(target.table[:, len(shape) :]), values


def _visible(source: Source, view: View) -> Source:
    """The source with the modes that no row sees traced out, if that is worth the time."""
    kets = source.density
    assert isinstance(kets, Kets)
    if kets.modes < 2 or kets.entries < _WORTH_TRACING:
        return source
    basis = source.seen(view.widths)
    if basis.shape[1] in (0, kets.dim):
        return source
    kets, rows = kets.visible(basis.T, view.limits)
    return Source(kets.compacted(), source.transfer @ basis @ rows, source.error)


def planned(view: View, probe: Probe) -> KetRoute | None:
    """The route, if the view is the image of kets under a quantum channel."""
    if probe.kind == "slope" or not all(isinstance(s.density, Kets) for s in view.sources):
        return None
    route = KetRoute(view, probe)
    return route if route.is_possible else None


def small(view: View) -> int:
    """The size up to which kets are used without asking the cost of a Hermite series.

    Kets keep faint amplitudes precise and a series does not, so a replay accepts much larger ones.
    """
    return LARGEST_TABLE if view.limits.is_below_rounding else _SMALL


def plan(view: View, probe: Probe) -> Plan[Residue] | None:
    """Kets cost less than a series while they are smaller, as they always are for a pure state."""
    route = planned(view, probe)
    if route is None:
        return None
    return Plan(route.residue, size := route.size, at_once=size <= small(view))
