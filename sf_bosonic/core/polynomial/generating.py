"""The Gaussian generating function of a measured view (derived here, from Bargmann's).

The sources and the noise are one vector X, which has the unit Gaussian density G in a typical term.
A source's polynomial is a derivative at y = 0 of ``exp(y Q y / 2) G(X - E y)``, and so is a number
projector or a ladder operator. With orthonormal directions U for the measured quadratures, whose
outcome is ``r = U X``, and Z for those that remain, ``s = Z X``, the state that is left comes from

    exp(y Q y / 2) G(r - U E y) G(s - Z E y)
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import combined
from ..basics.estimate import Estimate
from ..basics.gaussian import Conditional
from ..basics.limits import Limits
from ..basics.linalg import EPSILON
from ..basics.powers import powers
from ..model.outcomes import Probe, Residue
from ..model.view import View
from ..terms.mixture import Mixture
from .contraction import Factor
from .matrices import ladder_shifts
from .polynomials import Polynomial

_DEPENDENT = 1e-13  # Rows that are independent by less than this are dependent.
_FAINT = 1e-2  # A direction that the rows see more weakly than this costs digits if it is kept.
_SIGNIFICANT = 16 * EPSILON  # Times the condition number, a smaller overlap is rounding.


class Layout:
    """The directions in X that matter, and how the other rows depend on them.

    Those rows become ``shift + transfer @ s + noise @ w``.

    Args:
        view: the probed rows, and then the others
        probe: the measurement or ladder operator on the probed rows
        covers_rows: let ``s`` span all that the other rows see, but for faint noise that the probe
            does not touch. If no row is probed, no noise is left over
        is_optional: let ``s`` also describe the unmeasured state, as ``1 - M`` needs

    Attributes:
        frame: the rows U and then Z
        measured: the number of rows in U
        target: ``r`` for a term of zero mean
        log_factor: the log of the constant in front
        inherited: the error of the sources
        rounding: the absolute rounding of the numbers in ``frame``
    """

    def __init__(
        self, view: View, probe: Probe, covers_rows: bool = False, is_optional: bool = False
    ) -> None:
        columns, rows = view.columns, probe.rows
        active = list(range(columns.shape[1] - view.noise.shape[1]))
        if probe.kind == "count":
            # A number projector is a polynomial times vacuum, whose noise joins X.
            active += range(columns.shape[1], columns.shape[1] + rows)
            columns = np.hstack([columns, np.eye(len(columns), rows)])
        probed, others = columns[:rows], columns[rows:]
        self.probe, self.latent = probe, columns.shape[1]
        self.inherited = combined(source.error for source in view.sources)
        self.measured = 0 if probe.is_ladder else rows
        self.target, self.log_factor = np.zeros(0), 0.0
        directions, self.shift, condition = probed[:0].T, np.zeros(len(others)), 1.0
        if self.measured:
            given = Conditional(probed, -view.offset[:rows])
            directions, self.target = given.directions, given.target
            self.log_factor = given.log_peak
            condition = float(np.abs(probed).max() / given.widths.min()) if rows > 1 else 1.0
            if not is_optional:
                self.shift, others = given.moved(others)
        if probe.kind == "count":
            self.log_factor += 0.5 * rows * math.log(4 * math.pi)

        widths = np.maximum(view.widths[rows:], 1e-300)[:, None]
        left, strengths, visible = np.linalg.svd(others / widths, full_matrices=False)
        rank = int((strengths > _DEPENDENT).sum())
        left, strengths, visible = left[:, :rank], strengths[:rank], visible[:rank]
        self._tilts = self._steps = np.zeros((self.latent, probe.variables), complex)
        self._shifts, self.slopes = self._tilts.copy(), np.zeros(probe.variables, complex)
        touched = visible[:, active]
        if probe.kind == "count":
            self._shifts[-rows:] = -ladder_shifts(rows // 2).conj()
        elif probe.kind == "slope":
            self._shifts = directions + 0j
        elif probe.is_ladder:
            sign = 1 if probe.kind == "lower" else -1
            halves = (ladder_shifts(rows // 2).conj() if sign > 0 else ladder_shifts(rows // 2)) / 2
            self._tilts, self.slopes = probed.T @ halves, view.offset[:rows] @ halves
            if probe.displaced is not None:
                steps = left.T @ (probe.displaced / widths) / strengths[:, None]
                self._steps = -sign * visible.T @ steps @ halves
                moves = np.hstack([visible @ probed.T, steps])
                touched = np.hstack([touched, moves / np.linalg.norm(moves, axis=0)])
        if is_optional:
            touched = np.hstack([touched, visible @ directions])

        kept = _needed(strengths, touched, condition) if rows else rank
        self.rounding = 2 * EPSILON * max(condition, 1 / float(strengths[:kept].min(initial=1)))
        if probe.is_ladder:
            self.rounding *= max(float(np.abs(probed).max()), 1)
        count = kept if covers_rows else 0
        if touched[:kept].size and not covers_rows:
            turn, overlaps, _ = np.linalg.svd(touched[:kept])
            count = int((overlaps > 8 * self.rounding).sum())
            visible[:kept] = turn.T @ visible[:kept]
        self.frame: Array = np.vstack([directions.T, visible[:count]])
        self.transfer: Array = others @ visible[:count].T
        self.noise: Array = others @ visible[count:].T

    def probe_variables(self, both_sides: bool) -> tuple[Array, Array, Array, Array]:
        """How the probe's variables y act on the density of X: (shifts, steps, tilts, slopes).

        They move it by ``shifts y``, multiply it by ``exp(X tilts y + slopes y)``, and move it by
        ``steps y``. With ``both_sides``, the variables of the bra follow those of the ket.
        """
        parts = self._shifts, self._steps, self._tilts, self.slopes
        if both_sides and self.probe.kind != "slope":
            shifts, steps, tilts, slopes = (np.hstack([part, part.conj()]) for part in parts)
            return shifts, steps, tilts, slopes
        return parts

    @property
    def pairing(self) -> float:
        """The entry of ``Q`` between a variable of the probe and its conjugate."""
        return {"count": 1.0, "lower": -0.5, "raise": 0.5}.get(self.probe.kind, 0.0)

    def without_source(self, total: Estimate) -> Residue:
        """The result where only the probability ``total`` is left."""
        nothing = Mixture.gaussian(np.zeros(0))
        return Residue(total, nothing, self.shift, self.transfer[:, :0], self.noise, self.inherited)


def _needed(strengths: Array, touched: Array, condition: float) -> int:
    """How many directions remain without the faintest ones, if nothing touches those.

    A direction is known to within rounding over its strength. One whose overlaps ``touched`` are no
    larger is independent noise, and does not bear on the precision of the others.
    """
    is_touched = np.linalg.norm(touched, axis=1) * strengths > _SIGNIFICANT * condition
    return int(np.flatnonzero(is_touched | (strengths > _FAINT)).max(initial=-1)) + 1


def probe_factor(probe: Probe, limits: Limits, both_sides: bool) -> Factor:
    """The probe's polynomial: a monomial for each pattern, or on ``both_sides`` sum |n><n|."""
    patterns = probe.patterns
    assert patterns is not None
    if both_sides and probe.kind != "slope":
        patterns = np.hstack([patterns, patterns])
    basis = powers((patterns.max(axis=0) + 1).tolist(), None, limits)
    columns = np.arange(len(patterns)) * (not both_sides)
    values = np.zeros((2, columns[-1] + 1, len(basis)), complex)
    places = basis.index(patterns) if len(patterns) > 1 else np.array([len(basis) - 1])
    weights = 1.0 if probe.weights is None else probe.weights
    values[:, columns, places] = weights if both_sides else np.sqrt(weights)
    if probe.has_tail:
        values[1, columns[-2:], places[-2:]] = 0
    return Factor(Polynomial(basis, values), is_sparse=True)
