"""Repetition and surface codes of GKP qubits: programs, decoding, error rates and thresholds.

Sampling and decoding need the extra ``codes``.

>>> from sf_bosonic import gkp
>>> program = surface(3, epsilon=0.03)
>>> int(decode(program, gkp.sample(program, 100, seed=1)).sum())
0
"""

from ..core import _publish
from ._decoding import decode
from ._memories import Edge, Memory, repetition, surface  # noqa: F401
from ._rates import Rates
from ._sweep import sweep
from ._threshold import Threshold, plot, threshold  # noqa: F401

__all__ = ["Rates", "decode", "plot", "repetition", "surface", "sweep", "threshold"]
_publish(__name__)
