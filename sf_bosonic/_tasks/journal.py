"""A file of results: a header line, then one checksummed line of JSON for each finished task.

A record is any JSON object with a ``key``, a list that tells it from the others. The header says
what the records are of. Every write first checks, under a lock, that it still does.
"""

from __future__ import annotations

import json
import os
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import strawberryfields as sf

from .._program.settings import Options, Settings
from ..core.basics import checks
from ..core.basics.errors import warn

Record = dict[str, Any]
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_LOCK_SECONDS = 60  # A write takes far less, so a lock held for this long was left behind.


def _checksum(record: Record) -> int:
    return zlib.crc32(json.dumps(record).encode())


def _line(record: Record) -> bytes:
    return json.dumps({**record, "crc32": _checksum(record)}).encode() + b"\n"


def _record(line: bytes) -> Record | None:
    try:
        record: Record = json.loads(line)
        checksum = record.pop("crc32")
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    return record if checksum == _checksum(record) else None


@contextmanager
def _locked(path: Path) -> Iterator[BinaryIO]:
    """Open for reading and appending. Where locks fail, each line's ``study`` keeps it apart."""
    with path.open("a+b") as file, ExitStack() as held:
        try:
            if sys.platform == "win32":
                from filelock import FileLock

                # Windows would keep readers out of a locked file, so a file beside it is locked.
                held.enter_context(FileLock(f"{path.resolve()}.lock", _LOCK_SECONDS))
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX)
        except OSError as error:
            warn(f"{path} is written without a lock, so give it to one process at a time: {error}")
        file.seek(0)
        yield file


class Journal:
    """The records in a file, if there is one.

    Args:
        path: the file, or None to keep records in memory alone
        kind: what the file holds; its ``format`` is "sf-bosonic " and this word
        version: the newest version of that format, which new files get

    Attributes:
        header: with its amendments; None for a file that is missing, empty, or cut off inside it
        records: by key, so nothing counts twice
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, kind: str = "study", version: int = 2
    ) -> None:
        self._path = None if path is None else Path(path).absolute()
        self._name, self._kind, self._version = path, kind, version
        self._first: Record = {}  # The header as it stands in the file.
        self._amended: Record = {}
        self._has_new_amendment = False
        self.header: Record | None = None
        self.records: dict[tuple[Any, ...], Record] = {}
        if self._path is None or not self._path.exists():
            return
        if not self._path.is_file():
            raise ValueError(f"{path} is not a regular file. Choose another path")
        first, newline, rest = self._path.read_bytes().partition(b"\n")
        header = self._header_in(first + newline)
        if header is None:
            return
        self._first, self.header, tag = header, dict(header), _checksum(header)
        for record in filter(None, map(_record, rest.split(b"\n"))):
            if record.pop("study", tag) != tag:
                continue
            self._amended |= record.pop("amended", {})
            if "key" in record:
                self.records.setdefault(tuple(record["key"]), record)
        self.header |= self._amended

    def _header_in(self, line: bytes) -> Record | None:
        line = line.removeprefix(_BYTE_ORDER_MARK)
        opening = f'{{"format": "sf-bosonic {self._kind}"'.encode()
        if not opening.startswith(line[: len(opening)]):
            raise ValueError(f"{self._name} is not a {self._kind} file. Choose another path")
        header = _record(line)
        if header is None and line.endswith(b"\n"):
            raise ValueError(f"the header of {self._name} is damaged. Choose another path")
        if header is not None and header["version"] > self._version:
            raise ValueError(
                f"{self._name} has format version {header['version']}, and this release reads up "
                f"to {self._version}. Upgrade sf-bosonic"
            )
        return header

    def seed(self, given: Any) -> int:
        """The ``given`` seed, or else the file's, or else one that follows ``np.random.seed``."""
        if given is None and self.header:
            given = self.header["seed"]
        if given is None:
            given = Settings(Options(), sf.hbar, None).rng.integers(2**53)
        return checks.integer("seed", int(given) if isinstance(given, np.integer) else given)

    def begin(self, description: Record, compared: Iterable[str] | None = None) -> None:
        """Start the file, or check that it belongs to what is described.

        A file with no records starts afresh. In any other, the entries named in ``compared``, by
        default all, must equal the description's.
        """
        header = {"format": f"sf-bosonic {self._kind}", "version": self._version, **description}
        header = json.loads(json.dumps(header))
        if self.header is None or not self.records:
            self._first, self.header, self._amended = header, dict(header), {}
            self._write([])
            return
        keys = description if compared is None else compared
        different = [key for key in keys if header[key] != self.header.get(key)]
        if different:
            raise self.refusal(different, "Choose another path")

    def refusal(self, different: Iterable[str], advice: str) -> ValueError:
        """The error for a file whose header differs in these ways."""
        return ValueError(
            f"{self._name} holds a different {self._kind}: it differs in {', '.join(different)}. "
            f"{advice}"
        )

    def amend(self, entries: Record) -> None:
        """Change entries of the header. The file learns of it with the next record."""
        assert self.header is not None
        entries = json.loads(json.dumps(entries))
        changed = {key: value for key, value in entries.items() if self.header.get(key) != value}
        self.header |= changed
        self._amended |= changed
        self._has_new_amendment |= bool(changed)

    def add(self, record: Record) -> None:
        """Keep a finished task's record, on disk before this returns."""
        key = tuple(record["key"])
        if key not in self.records:
            self._write([record])
            self.records[key] = record

    def _write(self, records: list[Record]) -> None:
        if self._path is None:
            return
        with _locked(self._path) as file:
            found, opening = self._header_in(file.readline()), b""
            if found != self._first:
                if found is not None and file.readline().endswith(b"\n"):
                    different = [key for key in self._first if found.get(key) != self._first[key]]
                    raise self.refusal(
                        different,
                        "Its lines are damaged, or another process's. Choose another path",
                    )
                # The file is new, has no results to lose, or was deleted under us.
                file.truncate(0)
                opening, records = _line(self._first), [*self.records.values(), *records]
                self._has_new_amendment = bool(self._amended)
            else:
                # End a half-written line. It then fails its checksum, and readers skip it.
                file.seek(-1, os.SEEK_END)
                opening = b"\n" * (file.read(1) != b"\n")
            if self._has_new_amendment and records:
                records = [records[0] | {"amended": self._amended}, *records[1:]]
            tagged = {"study": _checksum(self._first)}
            file.write(opening + b"".join(_line(record | tagged) for record in records))
            file.flush()
            os.fsync(file.fileno())
        self._has_new_amendment = False
