"""Each kind of source as named arrays, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arrays import Array
from ..basics import checks
from ..basics.limits import Limits
from ..basics.powers import count, powers
from ..model.density import Density
from ..terms.mixture import Mixture
from .blocks import Block
from .kets import Kets
from .polynomials import Polynomial
from .series import HermiteSeries


def to_arrays(density: Density, limits: Limits) -> tuple[dict[str, Any], dict[str, Array], float]:
    """Its entries in the header, its arrays, and the mass that this form leaves out."""
    if isinstance(density, Kets):
        own, values = density.amplitudes
        return {"kind": "kets", "powers": [[own.degree, *own.shape]]}, {"amplitudes": values}, 0.0
    if isinstance(density, HermiteSeries):
        arrays, sets = {}, []
        for index, block in enumerate(density.blocks):
            own, values = block.polynomial
            sets.append([own.degree, *own.shape])
            arrays[f"block{index}_coefficients"] = values
            for name in ("log_weights", "means", "frame"):
                arrays[f"block{index}_{name}"] = getattr(block, name)
        return {"kind": "series", "powers": sets}, arrays, 0.0
    mixture, dropped = density.terms(limits)
    names = "log_weights", "means", "covs", "cov_index"
    return {"kind": "terms"}, {name: getattr(mixture, name) for name in names}, dropped


def from_arrays(entry: Mapping[str, Any], arrays: Mapping[str, Array], prefix: str) -> Density:
    """The inverse of :func:`to_arrays`. Format 1 names no kind, and has only terms."""
    kind = checks.choice("a source", entry.get("kind", "terms"), ("terms", "kets", "series"))
    if kind == "terms":
        return _mixture(arrays, prefix)
    if not entry["powers"]:
        raise ValueError("a source lists no powers")
    if kind == "kets":
        return Kets(_polynomial(entry["powers"][0], arrays[prefix + "amplitudes"]))
    blocks = tuple(
        _block(own, arrays, f"{prefix}block{i}_") for i, own in enumerate(entry["powers"])
    )
    if len({block.frame.shape for block in blocks}) > 1:
        raise ValueError("the blocks of a source do not fit each other")
    return HermiteSeries(blocks)


def _polynomial(listed: list[Any], values: Array) -> Polynomial:
    degree, shape = (
        checks.integer("a degree", listed[0]),
        [checks.integer("a length", n, 1) for n in listed[1:]],
    )
    values = checks.array("coefficients", values, [2, None, None])
    if (
        max([degree + 1, *shape]) > values.shape[2]
        or count(shape, degree) != values.shape[2]
        or not values.size
    ):
        raise ValueError("the coefficients do not fit their powers")
    return Polynomial(powers(shape, degree, Limits()), np.ascontiguousarray(values, complex))


def _block(listed: list[Any], arrays: Mapping[str, Array], prefix: str) -> Block:
    polynomial = _polynomial(listed, arrays[prefix + "coefficients"])
    terms = polynomial.coefficients.shape[1]
    logs = _log_weights(arrays[prefix + "log_weights"], terms)
    means = checks.array("means", arrays[prefix + "means"], [terms, None])
    frame = checks.array("frame", arrays[prefix + "frame"], [means.shape[1]] * 2)
    if polynomial.powers.variables > len(frame):
        raise ValueError("a polynomial has more variables than its source")
    return Block(logs, means, frame, polynomial)


def _log_weights(logs: Array, terms: int | None) -> Array:
    # A term that vanishes has a log-weight far below what the checks take for a number.
    return checks.array("log_weights", np.where(logs.real < -1e90, -1e90, logs), [terms]) + 0j


def _mixture(arrays: Mapping[str, Array], prefix: str) -> Mixture:
    logs = _log_weights(arrays[prefix + "log_weights"], None)
    means = checks.array("means", arrays[prefix + "means"], [len(logs), None])
    covs = checks.array("covs", arrays[prefix + "covs"], [None, means.shape[1], means.shape[1]])
    index = arrays[prefix + "cov_index"].astype(np.intp, casting="same_kind")
    if index.shape != logs.shape or index.min() < 0 or index.max() >= len(covs):
        raise ValueError("cov_index does not fit the covariances")
    return Mixture(logs, means, covs, index)
