"""The Gaussian generating function of a view that is measured.

The sources and the noise are one latent vector X, which is a unit Gaussian in a typical term. A
polynomial is a derivative of that Gaussian moved by ``E y``, and so is a number projector, a ladder
operator or a slope. With orthonormal directions U for the measured rows and Z for what remains,

    exp(y Q y / 2) G(r - U E y) G(s - Z E y)

generates the state that is left, in the coordinates ``s = Z X``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._arrays import Array
from ..basics.accuracy import combined
from ..basics.linalg import EPSILON
from ..model.view import View
from .matrices import ladder_shifts

_DEPENDENT = 1e-13  # Rows that are independent by less than this are dependent.


@dataclass(frozen=True)
class Probe:
    """What meets the first ``rows`` rows of a view.

    Attributes:
        kind: "value" fixes the rows at zero, and "slope" takes a derivative of that with respect to
            the one row's value. "count" traces modes against the sum of ``|n><n|`` over
            ``patterns``. "lower" and "raise" apply ladder operators to modes, as many as the one
            pattern says, over the root of its factorial.
        displaced: for a ladder, how the other rows move when the modes are displaced
        has_tail: the last two patterns stand in for a sum that goes on
        weights: for counts, a positive factor on each pattern
    """

    kind: Literal["value", "slope", "count", "lower", "raise"]
    rows: int
    patterns: Array | None = None
    displaced: Array | None = None
    has_tail: bool = False
    weights: Array | None = None

    @property
    def is_ladder(self) -> bool:
        """Whether it multiplies the state, and measures nothing."""
        return self.kind in ("lower", "raise")

    @property
    def variables(self) -> int:
        """How many generating variables it has on the side of the ket."""
        return {"value": 0, "slope": 1}.get(self.kind, self.rows // 2)


class Layout:
    """The directions in X that matter, and how the other rows depend on them.

    Those rows become ``shift + transfer @ s + noise @ w``.

    Args:
        view: the probed rows, and then the others
        probe: what meets them
        covers_rows: let ``s`` span all that the other rows see, so that no noise is left over
        is_optional: let ``s`` also serve for the state in which nothing is measured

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
            active += range(columns.shape[1], columns.shape[1] + rows)
            columns = np.hstack([columns, np.eye(len(columns), rows)])
        probed, others = columns[:rows], columns[rows:]
        self.probe, self.latent = probe, columns.shape[1]
        self.inherited = combined(source.error for source in view.sources)
        self.measured = 0 if probe.is_ladder else rows
        self.target, self.log_factor = np.zeros(0), 0.0
        directions, self.shift, condition = probed[:0].T, np.zeros(len(others)), 1.0
        if self.measured:
            directions, factor = np.linalg.qr(probed.T)
            pivots = np.abs(np.diagonal(factor))
            self.target = np.linalg.solve(factor.T, -view.offset[:rows])
            self.log_factor = -float(np.log(pivots).sum()) - 0.5 * rows * math.log(2 * math.pi)
            condition = float(np.abs(probed).max() / pivots.min()) if rows > 1 else 1.0
        if probe.kind == "count":
            self.log_factor += 0.5 * rows * math.log(4 * math.pi)
        if self.measured and not is_optional:
            gain = others @ directions
            others, self.shift = others - gain @ directions.T, gain @ self.target

        visible = np.zeros((0, self.latent))
        if len(others):
            widths = np.maximum(view.widths[rows:], 1e-300)[:, None]
            left, strengths, visible = np.linalg.svd(others / widths, full_matrices=False)
            rank = int((strengths > _DEPENDENT).sum())
            visible = visible[:rank]
            condition = max(condition, 1 / float(strengths[:rank].min(initial=1)))
        self.rounding = 2 * EPSILON * condition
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
            self.rounding *= max(float(np.abs(probed).max()), 1)
            if probe.displaced is not None:
                steps = left[:, :rank].T @ (probe.displaced / widths) / strengths[:rank, None]
                self._steps = -sign * visible.T @ steps @ halves
                moves = np.hstack([visible @ probed.T, steps])
                touched = np.hstack([touched, moves / np.linalg.norm(moves, axis=0)])
        if is_optional:
            touched = np.hstack([touched, visible @ directions])
        count = len(visible) if covers_rows else 0
        if touched.size and not covers_rows:
            turn, strengths, _ = np.linalg.svd(touched)
            count = int((strengths > 8 * self.rounding).sum())
            visible = turn.T @ visible
        self.frame: Array = np.vstack([directions.T, visible[:count]])
        self.transfer: Array = others @ visible[:count].T
        self.noise: Array = others @ visible[count:].T

    def probe_variables(self, both_sides: bool) -> tuple[Array, Array, Array, Array]:
        """The probe's shifts of X before and after it is tilted, its tilts, and its ``b``."""
        parts = self._shifts, self._steps, self._tilts, self.slopes
        if both_sides and self.probe.kind != "slope":
            shifts, steps, tilts, slopes = (np.hstack([part, part.conj()]) for part in parts)
            return shifts, steps, tilts, slopes
        return parts

    @property
    def pairing(self) -> float:
        """The entry of ``Q`` between a variable of the probe and its conjugate."""
        return {"count": 1.0, "lower": -0.5, "raise": 0.5}.get(self.probe.kind, 0.0)
