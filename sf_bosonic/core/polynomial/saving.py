"""Reading kets and Hermite series from the arrays of a saved state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arrays import Array
from ..basics import checks
from ..basics.limits import Limits
from ..basics.powers import count, powers
from ..model.density import Density
from .blocks import Block
from .kets import Kets
from .polynomials import Polynomial
from .series import HermiteSeries


def loaded(entry: Mapping[str, Any], arrays: Mapping[str, Array], prefix: str) -> Density:
    """The inverse of ``saved``, for the arrays whose names start with ``prefix``."""
    if not entry["powers"]:
        raise ValueError("a source lists no powers")
    if entry["kind"] == "kets":
        return Kets(_polynomial(entry["powers"][0], arrays[prefix + "amplitudes"]))
    blocks = tuple(
        _block(listed, arrays, f"{prefix}block{i}_") for i, listed in enumerate(entry["powers"])
    )
    if len({block.frame.shape for block in blocks}) > 1:
        raise ValueError("the blocks of a source do not fit each other")
    return HermiteSeries(blocks)


def _polynomial(listed: list[Any], values: Array) -> Polynomial:
    degree = checks.integer("a degree", listed[0])
    shape = [checks.integer("a length", n, 1) for n in listed[1:]]
    values = checks.array("coefficients", values, [2, None, None])
    size = values.shape[2]
    if max([degree + 1, *shape]) > size or count(shape, degree) != size or not values.size:
        raise ValueError("the coefficients do not fit their powers")
    return Polynomial(powers(shape, degree, Limits()), np.ascontiguousarray(values, complex))


def _block(listed: list[Any], arrays: Mapping[str, Array], prefix: str) -> Block:
    polynomial = _polynomial(listed, arrays[prefix + "coefficients"])
    terms = polynomial.coefficients.shape[1]
    logs = checks.log_weights(arrays[prefix + "log_weights"], terms)
    means = checks.array("means", arrays[prefix + "means"], [terms, None])
    frame = checks.array("frame", arrays[prefix + "frame"], [means.shape[1]] * 2)
    if polynomial.powers.variables > len(frame):
        raise ValueError("a polynomial has more variables than its source")
    return Block(logs, means, frame, polynomial)
