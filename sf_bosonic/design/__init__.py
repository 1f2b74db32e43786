"""Gradients of heralded circuits, and a search for the best one.

Both take an ordinary program with free parameters, in which every measurement has ``select``.

>>> import strawberryfields as sf
>>> from sf_bosonic import design
>>> program = sf.Program(2)
>>> with program.context as q:
...     _ = sf.ops.S2gate(program.params("r")) | (q[0], q[1])
...     _ = sf.ops.MeasureFock(select=1) | q[1]
>>> best = design.maximize(program, design.Probability(), {"r": (0.1, 2)}, starts=2, seed=1)
>>> round(best.value, 6), round(best.values["r"], 4)
(0.25, 0.8814)
"""

from ..core import _publish
from ._climbing import Start  # noqa: F401
from ._gradient import gradient
from ._objectives import (  # noqa: F401
    EffectiveSqueezing,
    Fidelity,
    Probability,
    _Constant,
    _Function,
    _Sum,
)
from ._search import Optimum, maximize

__all__ = ["EffectiveSqueezing", "Fidelity", "Optimum", "Probability", "gradient", "maximize"]
_publish(__name__)
