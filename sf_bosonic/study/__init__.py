"""Monte Carlo studies: many trajectories at each point of a grid of parameters.

>>> import strawberryfields as sf
>>> program = sf.Program(1)
>>> with program.context as q:
...     _ = sf.ops.Coherent(program.params("alpha")) | q[0]
...     _ = sf.ops.MeasureX | q[0]
>>> table = run(program, {"alpha": [0, 5]}, lambda result: result.samples[0, 0], 400, seed=1)
>>> [round(row["mean"]) for row in table]
[0, 10]
"""

from ..core import _publish
from ._runner import read, run
from ._table import Table

__all__ = ["Table", "read", "run"]
_publish(__name__)
