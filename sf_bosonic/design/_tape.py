"""The tape: a circuit as one linear map, recorded for reverse-mode differentiation.

A row is one quadrature at one moment, as a combination of independent variables (the columns):
the constant 1, each non-Gaussian source or "latent", and Gaussian noise. Each step appends rows,
``matrix @ earlier rows + shift + noise``. Noise is kept as a covariance, since its square root has
no derivative at zero loss. One sweep backwards applies the chain rule to all parameters at once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array
from ..core.basics.limits import Limits
from ..core.model.view import View
from ._latents import Latent, Part, parts_of


class Action(NamedTuple):
    """One step's matrix, shift and noise covariance, or derivatives by them. None is zero."""

    matrix: Array | None = None
    shift: Array | None = None
    noise: Array | None = None


class Varying(Protocol):
    """A channel that depends on free parameters."""

    def at(self, values: Mapping[str, float]) -> Action:
        """The channel for these values."""

    def chain(self, values: Mapping[str, float], slopes: Action, into: dict[str, float]) -> None:
        """Add to each parameter's derivative, given those with respect to the channel's entries."""


class _Step(NamedTuple):
    inputs: Array
    outputs: slice
    noise: slice
    channel: Action | Varying


class Rows(NamedTuple):
    """The map, the covariance of its noise columns, and each step's channel."""

    transfer: Array
    noise: Array
    channels: list[Action]


class Tape:
    """The steps of a circuit. ``values`` serve only to learn the shapes of their channels."""

    def __init__(self, values: Mapping[str, float], limits: Limits) -> None:
        self.limits = limits
        self.latents: list[Latent] = []
        self._values = values
        self._steps: list[_Step] = []
        self._entries: list[tuple[slice, slice, Array]] = []
        self._width = 1
        # The latents that each row may depend on: a coupling of zero still has a derivative.
        self._seen: list[frozenset[int]] = []

    def add(self, inputs: Sequence[int], channel: Action | Varying, size: int = 0) -> list[int]:
        """Append a step with ``size`` new rows, by default one for each input, and return them."""
        size = size or len(inputs)
        rows = slice(len(self._seen), len(self._seen) + size)
        sample = channel if isinstance(channel, Action) else channel.at(self._values)
        noise = self._columns(rows, np.eye(size, 0 if sample.noise is None else size))
        self._steps.append(_Step(np.array(inputs, np.intp), rows, noise, channel))
        self._seen += [self.seen_by(inputs)] * size
        return list(range(rows.start, rows.stop))

    def add_view(self, inputs: Sequence[int], view: View) -> list[int]:
        """Append ``view``, added to ``inputs`` if there are any."""
        matrix, noise = np.eye(view.dim) if inputs else None, view.noise @ view.noise.T
        rows = self.add(
            inputs, Action(matrix, view.offset, noise if noise.any() else None), view.dim
        )
        for source in view.sources:
            self.add_latent(rows, source.transfer, parts_of(source.density, self.limits))
        return rows

    def add_latent(
        self, rows: Sequence[int], transfer: Array, parts: list[Part], tilted: Sequence[int] = ()
    ) -> int:
        """Add a variable to ``rows``, which are the newest step's, and return its index."""
        columns = self._columns(slice(rows[0], rows[-1] + 1), transfer)
        for row, entries in zip(rows, transfer, strict=True):
            if entries.any():
                self._seen[row] |= {len(self.latents)}
        self.latents.append(Latent(range(columns.start, columns.stop), parts, tuple(tilted)))
        return len(self.latents) - 1

    def _columns(self, rows: slice, entries: Array) -> slice:
        columns = slice(self._width, self._width + entries.shape[1])
        self._width = columns.stop
        self._entries.append((rows, columns, entries))
        return columns

    def seen_by(self, rows: Sequence[int]) -> frozenset[int]:
        """The latents that ``rows`` may depend on."""
        return frozenset().union(*(self._seen[row] for row in rows))

    def close(self) -> None:
        """Lay out what does not depend on the parameters; no step may follow."""
        self.limits.reserve((len(self._seen) + self._width) * self._width, 40, "matrix entries")
        self._start = np.zeros((len(self._seen), self._width))
        for rows, columns, entries in self._entries:
            self._start[rows, columns] = entries

    def forward(self, values: Mapping[str, float]) -> Rows:
        """Every row, for these values."""
        transfer, cov, channels = self._start.copy(), np.zeros((self._width,) * 2), []
        for inputs, outputs, columns, given in self._steps:
            channel = given if isinstance(given, Action) else given.at(values)
            matrix, shift, noise = channel
            channels.append(channel)
            if matrix is not None:
                transfer[outputs] += matrix.dot(transfer.take(inputs, axis=0))
            if shift is not None:
                transfer[outputs, 0] += shift
            if noise is not None:
                cov[columns, columns] = noise
        return Rows(transfer, cov, channels)

    def backward(
        self, values: Mapping[str, float], rows: Rows, by_transfer: Array, by_noise: Array
    ) -> dict[str, float]:
        """Derivatives by parameter, from those by ``rows``. It overwrites ``by_transfer``."""
        found = dict.fromkeys(values, 0.0)
        steps = zip(reversed(self._steps), reversed(rows.channels), strict=True)
        for (inputs, outputs, columns, given), (matrix, _, _) in steps:
            slopes = by_transfer[outputs]
            if not isinstance(given, Action):
                by_matrix = slopes.dot(rows.transfer.take(inputs, axis=0).T)
                given.chain(
                    values, Action(by_matrix, slopes[:, 0], by_noise[columns, columns]), found
                )
            if matrix is not None:
                by_transfer[inputs] += matrix.T.dot(slopes)
        return found
