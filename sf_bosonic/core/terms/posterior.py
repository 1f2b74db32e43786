"""The state that a measurement leaves, before it goes back into the circuit.

A homodyne outcome z on row B gives ``w -> w G(z; m_B, V_B)``, and updates the means and covariances
as in :mod:`operators` with ``V_j = 0``. White sources form only the terms near z (:mod:`joining`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import Truncation, combined
from ..basics.estimate import Estimate
from ..basics.gaussian import Conditional
from ..basics.limits import Limits
from ..basics.linalg import EPSILON, LARGEST_LOG, capped_exp, row_space
from ..model.outcomes import Residue
from ..model.source import Source
from ..model.view import View
from ..readouts.densities import log_peak
from .expansion import all_terms, as_terms, simplified, view_of
from .joining import Side, joined, multiply
from .mixture import Mixture
from .operators import Operator, traced
from .reduction import pruned, reduced, standardised
from .resampling import resampled

_MARGIN_OF_EXPANDING = 1000  # Drop this much less than the tolerance: the outcome may be rare.
_WORTH_A_LATTICE = 60_000  # A lattice has about this many terms, so fewer gain nothing.
_TRIVIAL = Mixture.gaussian(np.zeros(0))
_RANK_CUTOFF = 1e-11  # Means spread this little along a direction are taken as equal.
_MARGIN = 16  # A typical outcome is about this much less likely than the tallest peak.
_MARGIN_OF_JOINING = 8  # Joining drops mass before the outcome can say which mass matters.
_ATTEMPTS = 3  # The second attempt knows the outcome's probability, so a third is rare.
_OVERSHOOT = 4  # Tightening a little more than needed saves an attempt.
_SMALLEST_SHARE = 1e-250  # Its logarithm and its products stay finite.


@dataclass(frozen=True)
class Posterior:
    """The unmeasured rows ``shift + transfer @ x + noise @ w``, not yet normalised.

    Attributes:
        mixture: the density of x times the outcome's probability, over ``exp(log_scale)``
        inherited: the error of the sources that went in
        lost: mass dropped on the way, on the scale of ``mixture``
    """

    mixture: Mixture
    log_scale: float
    shift: Array
    transfer: Array
    noise: Array
    inherited: Truncation
    lost: float = 0.0

    @cached_property
    def total(self) -> Estimate:
        """The outcome's probability, on the scale of ``mixture``."""
        return Estimate.of_terms(self.mixture.log_weights)

    def residue(self, limits: Limits) -> Residue:
        """Normalised, and with as few terms as the tolerance allows."""
        value, log_scale, noise = self.total
        dropped = self.lost * math.exp(min(-log_scale, LARGEST_LOG))
        total = Estimate(value, log_scale + self.log_scale, noise + dropped)
        mixture, transfer, lost = _TRIVIAL, self.transfer[:, :0], 0.0
        if total.is_resolved and self.mixture.dim:
            normalised = self.mixture.scaled(-log_scale - math.log(value))
            mixture, factor, lost = _tidied(normalised, limits)
            transfer = self.transfer @ factor
        return Residue(
            total, mixture, self.shift, transfer, self.noise, self.inherited, lost, dropped
        )


def _tidied(mixture: Mixture, limits: Limits) -> tuple[Mixture, Array, float]:
    """Fewer terms in standard coordinates, the matrix that maps them back, and the mass lost."""
    budget, was_white = limits.tolerance / 4, mixture.is_white
    mixture, factor = standardised(mixture)
    # White products are merged as they are formed.
    mixture, lost = (pruned if was_white else reduced)(mixture, budget)
    if mixture.dim == 2 and len(mixture) > _WORTH_A_LATTICE and not (was_white and mixture.is_real):
        lattice = resampled(view_of(mixture, limits), len(mixture) // 2)
        if lattice is not None:
            mixture, refinement = standardised(lattice[0])
            mixture, dropped = reduced(mixture, budget)
            factor, lost = factor @ refinement, lost + lattice[1] + dropped
    return mixture.normalised(), factor, lost


def after_white_row(view: View, value: float) -> Residue:
    """Condition white sources on the first row of ``view`` being exactly ``value``."""
    limits = view.limits
    sources = as_terms(view.projected()).sources
    *others, largest = sorted(sources, key=lambda source: source.density.size)
    prior_error = sum(source.error.fresh for source in others)
    share = limits.tolerance / _MARGIN
    for _ in range(_ATTEMPTS):
        left = Source(_TRIVIAL, np.zeros((view.dim, 0)), Truncation())
        if others:
            left = joined(others, view.widths, share / _MARGIN_OF_JOINING, limits, then=largest)
        posterior, dropped = _pair_up(view, left, largest, value, share)
        total = posterior.total
        log_size = total.log_scale + math.log(max(abs(total.value), total.noise, 1e-300))
        # Normalising magnifies the dropped mass by 1 / probability, which is known only now.
        log_gain = log_peak(view) - posterior.log_scale
        lost = dropped + (left.error.fresh - prior_error) * capped_exp(log_gain) / _MARGIN
        shortfall = lost * capped_exp(-log_size) / limits.tolerance
        if shortfall <= 1 or (dropped == 0 and len(others) < 2):
            break
        share = max(share / (_OVERSHOOT * shortfall), _SMALLEST_SHARE)
    return posterior.residue(limits)


def _pair_up(
    view: View, left: Source, right: Source, value: float, share: float
) -> tuple[Posterior, float]:
    columns = np.hstack([left.transfer, right.transfer, view.noise])
    given = Conditional(columns[:1], value - view.offset[:1])
    shift, rest = given.moved(columns[1:])
    direction, target = given.directions[:, 0], given.target[0]

    # Directions in which the means do not vary become Gaussian noise, not source coordinates.
    visible = row_space(rest, view.widths[1:])
    split, end = left.density.dim, left.density.dim + right.density.dim
    _, strengths, turn = np.linalg.svd(visible[:end])
    rank = int((strengths > _RANK_CUTOFF).sum())
    basis = visible @ turn.T
    a, b = Mixture.of(left), Mixture.of(right)
    first = Side(a, a.means @ direction[:split] - target, a.means @ basis[:split, :rank])
    second = Side(b, b.means @ direction[split:end], b.means @ basis[split:end, :rank])
    product = multiply(first, second, math.log(share), view.limits)
    extent = float(np.abs(a.means).max(initial=0) + np.abs(b.means).max(initial=0))
    flattened = (float(strengths[rank:].sum()) + 4 * EPSILON) * (extent + abs(target))
    rest = rest @ basis
    posterior = Posterior(
        product.mixture,
        product.log_scale + given.log_peak,
        shift,
        rest[:, :rank],
        rest[:, rank:],
        combined([left.error, right.error]).plus(0.0, flattened),
        product.dropped + product.blurred,
    )
    return posterior, product.dropped


def after_operator(view: View, operator: Operator) -> Residue:
    """Trace the first rows against ``operator``, with all that they depend on as one mixture."""
    limits, rows = view.limits, operator.terms.dim
    view = simplified(view, limits.tolerance / _MARGIN_OF_EXPANDING)
    split = view.columns.shape[1] - view.noise.shape[1]
    shared = row_space(view.noise[:rows], view.widths[:rows])
    columns = np.hstack([view.columns[:, :split], view.noise @ shared])
    private = view.noise[rows:] - columns[rows:, split:] @ shared.T

    identity, parts, start = np.eye(columns.shape[1]), [], 0
    for source in view.sources:
        parts.append(replace(source, transfer=identity[:, start : start + source.density.dim]))
        start += source.density.dim
    joint = all_terms(View(np.zeros(len(identity)), tuple(parts), identity[:, split:], limits))

    shift, rest = np.zeros(view.dim - rows), columns[rows:]
    if rows == 1:  # A homodyne outcome, which fixes one direction exactly.
        given = Conditional(columns[:1], operator.terms.means[0] - view.offset[:1])
        shift, rest = given.moved(rest)
    widths = view.widths[rows:]
    kept = row_space(rest, widths)
    mixture = traced(joint, operator, limits, (columns[:rows], view.offset[:rows]), kept.T)
    transfer = rest @ kept

    # Noise along the new source's coordinates widens its terms, so that they cancel less.
    scaled, noise = transfer / widths[:, None], private / widths[:, None]
    along = np.linalg.lstsq(scaled, noise, rcond=None)[0]
    apart = row_space(noise - scaled @ along, np.ones(len(noise)))
    along = along - along @ apart @ apart.T
    mixture = replace(mixture, covs=mixture.covs + along @ along.T)
    top = float(mixture.log_weights.real.max())
    inherited = combined(source.error for source in view.sources)
    posterior = Posterior(mixture.scaled(-top), top, shift, transfer, private @ apart, inherited)
    return posterior.residue(limits)
