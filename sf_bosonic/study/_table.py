"""The results of a study."""

from __future__ import annotations

import csv
import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from .._arrays import Array
from .._tasks.journal import Record
from .._tasks.tables import QUANTILE, STATISTICS, STUDY_COLUMNS, aligned, wilson
from ..core.basics import files

# Text that a spreadsheet leaves alone: a word that is no truth value or date, a ket, a lone sign.
_PLAIN_TEXT = re.compile(
    r"(?!(true|false)\s*$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/. ]*\d)"
    r"([^\W\d]|[|<\[{]|[-+]?\Z)",
    re.IGNORECASE,
)


def _spreadsheet_cell(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and not _PLAIN_TEXT.match(value) else value


def _summary(values: Array) -> list[float | None]:
    """Mean, standard deviation and interval; None for what too few values leave undefined."""
    if len(values) < 2:
        return [float(values[0]) if len(values) else None, None, None, None]
    mean, std = float(values.mean()), float(values.std(ddof=1))
    if np.isin(values, (0, 1)).all():
        return [mean, std, *wilson(float(values.sum()), len(values))]
    half = float(stdtrit(len(values) - 1, QUANTILE)) * std / math.sqrt(len(values))
    return [mean, std, mean - half, mean + half]


class Table(list[dict[str, Any]]):
    """A list of rows, one for each point and quantity, ready for ``pandas.DataFrame(table)``.

    A row has the point's parameters; ``quantity``; the ``mean`` and ``std`` over accepted
    trajectories; the mean's 95% interval ``low`` to ``high``; the counts ``trajectories`` and
    ``accepted``; and ``acceptance`` with ``acceptance_low`` and ``acceptance_high``.

    Attributes:
        parameters: the names of the grid's parameters
        seed: the seed that repeats the study

    The interval is mean +- t std / sqrt(n), with Student's t for n - 1 degrees of freedom, or
    Wilson's if every value is 0 or 1. What too few values leave undefined is None. An array from
    ``measure`` gives a quantity for each element, named as in ``x[0]``. ``print`` lines it up.

    >>> import strawberryfields as sf
    >>> from sf_bosonic import study
    >>> program = sf.Program(1)
    >>> with program.context as q:
    ...     _ = sf.ops.Coherent(program.params("alpha")) | q[0]
    >>> def photons(result):
    ...     return {"n": result.state.mean_photon(0)[0]}
    >>> table = study.run(program, {"alpha": [2, 3]}, photons, 2)
    >>> table[0]["quantity"], table[0]["accepted"]
    ('n', 2)
    >>> table.column("mean", quantity="n").round(9)
    array([4., 9.])
    >>> table.values(alpha=3).round(9)
    array([9., 9.])
    """

    def __init__(self, _header: Record, _records: Mapping[tuple[int, ...], Record]) -> None:
        points: Sequence[dict[str, Any]] = _header["grid"]
        self.parameters, self.seed = list(points[0]), _header["seed"]
        self._values: list[Array] = []
        by_point: dict[int, list[Record]] = {}
        for (point, _), record in sorted(_records.items()):
            by_point.setdefault(point, []).append(record)
        names = {name: None for chunks in by_point.values() for r in chunks for name in r["values"]}
        for point, chunks in by_point.items():
            tried, accepted = (sum(r[key] for r in chunks) for key in ("trajectories", "accepted"))
            for name in names or ["value"]:
                values = np.array([value for r in chunks for value in r["values"].get(name, [])])
                cells = [name, *_summary(values), tried, accepted]
                cells += [accepted / tried, *wilson(accepted, tried)]
                self.append(points[point] | dict(zip(STUDY_COLUMNS, cells, strict=True)))
                self._values.append(values)
        self._rows = list(self)

    def _matching(self, where: Mapping[str, Any]) -> list[int]:
        unknown = where.keys() - {*self.parameters, *STUDY_COLUMNS}
        if unknown:
            raise ValueError(f"there is no column {min(unknown)!r}; the grid has {self.parameters}")
        return [i for i, row in enumerate(self._rows) if all(row[k] == v for k, v in where.items())]

    def column(self, name: str, /, **where: Any) -> Array:
        """The column ``name``, of shape (rows,), over the rows whose cells equal ``where``.

        >>> import strawberryfields as sf
        >>> from sf_bosonic import study
        >>> table = study.run(sf.Program(1), {}, lambda result: {"a": 2, "b": 3}, 2)
        >>> table.column("mean"), table.column("mean", quantity="b")
        (array([2., 3.]), array([3.]))
        """
        self._matching({name: None})  # Refuses a name that is no column.
        return np.array([self._rows[index][name] for index in self._matching(where)])

    def values(self, **where: Any) -> Array:
        """The accepted trajectories' own values, of shape (accepted,), in the row ``where`` picks.

        >>> import strawberryfields as sf
        >>> from sf_bosonic import study
        >>> study.run(sf.Program(1), {}, lambda result: {"a": 2, "b": 3}, 2).values(quantity="b")
        array([3., 3.])
        """
        matches = self._matching(where)
        if len(matches) != 1:
            raise ValueError(f"{where} must match one row, but matches {len(matches)}")
        return self._values[matches[0]].copy()

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows to ``path`` under a header line, as UTF-8 with every digit kept.

        Text that a spreadsheet would take for a formula, a number or a date, such as ``=1+1`` or
        ``01``, gets an apostrophe in front. Numbers never do, and None is an empty cell.

        >>> import pathlib, tempfile, strawberryfields as sf
        >>> from sf_bosonic import study
        >>> table = study.run(sf.Program(1), {}, lambda result: {"=x": -1}, 2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table.to_csv(f"{folder}/table.csv")
        ...     pathlib.Path(folder, "table.csv").read_text().splitlines()[1].split(",")[:2]
        ["'=x", '-1.0']
        """
        names, text = [*self.parameters, *STUDY_COLUMNS], io.StringIO()
        writer = csv.DictWriter(text, names)
        for row in (dict(zip(names, names, strict=True)), *self):
            writer.writerow({name: _spreadsheet_cell(value) for name, value in row.items()})
        files.write(path, text.getvalue().encode())

    def __str__(self) -> str:
        return aligned(self, [*self.parameters, *STATISTICS], digits=5)
