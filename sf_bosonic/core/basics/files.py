"""Writing a whole file, so that a failure loses nothing and the file stays what it was."""

from __future__ import annotations

import errno
import os
import shutil
import stat
import uuid
from pathlib import Path

# A folder that takes no new file, an owner that cannot be given, a file that is a mount point.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.EXDEV, errno.EINVAL)


def write(path: str | os.PathLike[str], data: bytes) -> None:
    """Leave ``path`` as ``open(path, "wb")`` would, atomically wherever a rename can do that.

    Permissions, owner and links are kept. A pipe or a device is written to, not replaced.
    """
    try:
        try:
            existing = os.stat(path)
        except FileNotFoundError:
            _replace(path, data, None)
            return
        if stat.S_ISREG(existing.st_mode) and existing.st_nlink == 1:
            # A rename would get round a file that is read-only.
            os.close(os.open(path, os.O_WRONLY))
            try:
                _replace(path, data, existing)
                return
            except OSError as error:
                if error.errno not in _CANNOT_REPLACE:
                    raise
        with open(path, "wb") as file:
            file.write(data)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def _replace(path: str | os.PathLike[str], data: bytes, existing: os.stat_result | None) -> None:
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = 0o666 if existing is None else 0o600  # Private until it has the old file's mode.
    file = open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    try:
        with file:
            if existing is not None:
                new = os.fstat(file.fileno())
                if (new.st_uid, new.st_gid) != (existing.st_uid, existing.st_gid):
                    os.chown(temporary, existing.st_uid, existing.st_gid)
                shutil.copystat(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
