"""The study file: a header line, then one checksummed line of JSON for each finished chunk."""

from __future__ import annotations

import json
import os
import zlib
from pathlib import Path
from typing import Any

from ..core.basics.errors import IMPRECISE, PrecisionWarning, warn
from ._chunk import Record

FORMAT = "sf-bosonic study"
VERSION = 1
_OPENING = b'{"format": "sf-bosonic study"'


def _line(record: Record) -> bytes:
    checksum = zlib.crc32(json.dumps(record).encode())
    return json.dumps({**record, "crc32": checksum}).encode() + b"\n"


def _record(line: bytes) -> Record | None:
    try:
        record: Record = json.loads(line)
        checksum = record.pop("crc32")
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    return record if checksum == zlib.crc32(json.dumps(record).encode()) else None


class Journal:
    """The records in a file, if there is one.

    Attributes:
        header: None for a file that is missing, empty, or was cut off inside its header
        records: by (point, chunk), so nothing counts twice
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._path = None if path is None else Path(path)
        self.header: Record | None = None
        self.records: dict[tuple[int, int], Record] = {}
        data = self._path.read_bytes() if self._path and self._path.exists() else b""
        data = data.removeprefix(b"\xef\xbb\xbf")
        self._is_torn = bool(data) and not data.endswith(b"\n")
        first, *lines = data.split(b"\n")
        if not _OPENING.startswith(first[: len(_OPENING)]) or (lines and not first):
            raise ValueError(f"{path} is not a study file. Choose another path")
        self.header = _record(first)
        if self.header is None:
            if lines:
                raise ValueError(f"the header of {path} is damaged. Choose another path")
            return
        if self.header["version"] > VERSION:
            raise ValueError(
                f"{path} has format version {self.header['version']}, and this release reads up "
                f"to {VERSION}. Upgrade sf-bosonic"
            )
        for record in filter(None, map(_record, lines)):
            if "key" in record:
                self.records.setdefault((record["key"][0], record["key"][1]), record)

    def begin(self, description: dict[str, Any]) -> None:
        """Start the file, or check that it belongs to the study described."""
        header = json.loads(json.dumps({"format": FORMAT, "version": VERSION, **description}))
        if self.header is None:
            self.header, self._is_torn = header, False
            self._write(header, "wb")
            return
        different = [key for key in description if header[key] != self.header.get(key)]
        if different:
            raise ValueError(
                f"{self._path} holds a different study: it differs in {', '.join(different)}. "
                "Choose another path, or delete the file to start afresh"
            )

    def add(self, record: Record) -> None:
        """Keep a finished chunk, on disk before this returns."""
        key = record["key"][0], record["key"][1]
        if key not in self.records:
            self._write(record, "ab")
            self.records[key] = record

    def repeat_warnings(self) -> None:
        """Give the first precision warning that the trajectories raised, and the first other."""
        messages = [
            text for _, record in sorted(self.records.items()) for text in record["warnings"]
        ]
        for category in (PrecisionWarning, UserWarning):
            own = [m for m in messages if m.startswith(IMPRECISE) == (category is PrecisionWarning)]
            if own:
                warn(f"in some trajectories, {own[0]}", category)

    def _write(self, record: Record, mode: str) -> None:
        if self._path is not None:
            with self._path.open(mode) as file:
                # A torn record is closed off and stays behind as a line that fails its checksum.
                file.write(b"\n" * self._is_torn + _line(record))
                file.flush()
                os.fsync(file.fileno())
            self._is_torn = False
