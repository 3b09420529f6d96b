"""Write a file so that a failure, such as a full disk, leaves the old one as it was."""

from __future__ import annotations

import errno
import io
import os
import secrets
import shutil
import stat
from contextlib import suppress
from pathlib import Path
from typing import IO

#: The errors of a file that may be written but not replaced: its folder is closed to the user, or
#: it belongs to someone else in a shared folder, or it is mounted by itself in a container.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY)
#: A new file gets what the umask allows.
_NEW_FILE_MODE = 0o666
#: One that is to replace another is private until it has that one's permissions.
_PRIVATE_MODE = 0o600


def write_stream(file: IO[bytes], content: bytes) -> None:
    """Write all of the content to an open file."""
    written = file.write(content)
    # A file without a buffer may take only a part, and report the cause at the next write.
    while isinstance(file, io.RawIOBase) and written < len(content):
        written += file.write(content[written:])


def write_file(name: str | os.PathLike[str], content: bytes) -> None:
    """Give a file new content, or raise an error and leave it as it was.

    The content goes into a new file in the same folder, which then takes the old one's name. A
    symbolic link is followed, and the file keeps its permissions and, where allowed, its owner.
    """
    path = Path(name)
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    target = Path(os.path.realpath(path))
    if old is not None and not (stat.S_ISREG(old.st_mode) and target.exists()):
        # A pipe, a device or an open file without a name has no place in a folder to take over.
        path.write_bytes(content)
        return
    if old is not None:
        # Renaming would replace even a file that is read-only.
        os.close(os.open(path, os.O_WRONLY))
    try:
        _replace(target, content, old)
    except OSError as error:
        if old is None or error.errno not in _CANNOT_REPLACE:
            # The user has never heard of the temporary file.
            raise OSError(error.errno, error.strerror or str(error), os.fspath(name)) from error
        _overwrite(target, content)


def _replace(target: Path, content: bytes, old: os.stat_result | None) -> None:
    """Write a temporary file beside the target, and rename it. `old` is the target's status."""
    # The target's own name may already be as long as a name can be.
    temporary = target.with_name(f".bcell-{secrets.token_hex(8)}.tmp")
    mode = _NEW_FILE_MODE if old is None else _PRIVATE_MODE
    try:
        with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            if old is not None:
                _copy_owner(old, temporary)
                shutil.copystat(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_owner(old: os.stat_result, path: Path) -> None:
    """Give a file the old one's group and owner, as far as the system lets this user."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)


def _overwrite(target: Path, content: bytes) -> None:
    """Write over a file that cannot be replaced, and put back its old content on a failure."""
    with open(target, "r+b", buffering=0) as file:
        previous = file.read()
        try:
            file.seek(0)
            write_stream(file, content)
        except BaseException:
            reached = file.tell()
            file.truncate(len(previous))
            file.seek(0)
            write_stream(file, previous[:reached])
            raise
        file.truncate()
