"""Conditioning a Gaussian on some linear functions of it.

Let X be standard normal, and ``M X = z`` be measured. Write ``M = L U^T``, with L lower triangular
and orthonormal columns U. Then ``U^T X = L^-1 z =: t``, the outcome has the density
``G(t) / det L``, and any other rows become

    A X = A U t + A (1 - U U^T) X

This is the update of means and covariances in the paper's "Gaussian and a Class of Non-Gaussian
Transformations in a Gaussian-Inspired Framework", on square roots of the covariances. A term of
mean m has ``t - U^T m`` in place of t.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from ..._arrays import Array

LOG_TAU = math.log(2 * math.pi)


class Conditional:
    """For the rows M and the outcomes z, which may have a column for each shot.

    Attributes:
        directions: U
        widths: the diagonal of L, which is each row's width given those before it
        target: t; meaningless if a width is zero
    """

    def __init__(self, rows: Array, outcomes: Array) -> None:
        if not len(rows):
            self.directions, self.widths, self.target = rows.T, np.zeros(0), outcomes
            return
        if len(rows) == 1:
            # A plain division also keeps the digits of a faint first entry, which QR does not.
            width = math.sqrt(rows[0] @ rows[0])
            self.directions, self.target = rows.T / (width or 1), outcomes / (width or 1)
            self.widths = np.array([width])
            return
        packed, reflections, *_ = lapack.dgeqrf(rows.T)
        signs = np.copysign(1, packed.diagonal())
        self.directions = lapack.dorgqr(packed, reflections)[0] * signs
        self.widths = np.abs(packed.diagonal())
        self.target = lapack.dtrtrs(packed[: len(rows)] * signs[:, None], outcomes, trans=1)[0]

    @property
    def log_peak(self) -> float:
        """The log density of the outcome t = 0."""
        return -sum(map(math.log, self.widths.tolist())) - 0.5 * len(self.widths) * LOG_TAU

    def moved(self, others: Array) -> tuple[Array, Array]:
        """The shift ``A U t`` of the rows A, and what is left of them."""
        gain = others @ self.directions
        return gain @ self.target, others - gain @ self.directions.T
