"""The one way that bayesjm writes a file: whole or not at all, and no more open than it was."""

import errno
import os
import re
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from bayesjm.errors import InputError

type PathLike = str | os.PathLike[str]

_ACCESS_LIST = "system.posix_acl_access"
# A partial file that has not changed for this long is not being written by anyone.
_ABANDONED_SECONDS = 3600


class WriteError(InputError, OSError):
    """A file could not be written, and whatever was at its path is as it was."""


def user_path(path: PathLike) -> Path:
    """Read a path as a shell would, with ``~`` for the home folder."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"A path is needed, not {path!r}.")
    return Path(os.path.expanduser(path))


def check_writable(path: PathLike) -> None:
    """Refuse a path that `write_file` could not write, before long work starts. Creates nothing."""
    path = user_path(path)
    with _explained(path):
        target = Path(os.path.realpath(path))
        folder = next((parent for parent in target.parents if os.path.lexists(parent)), target)
        if target.is_dir():
            raise WriteError(f"Cannot write {path}: it is a folder, and a file name is needed.")
        if not folder.is_dir():
            raise WriteError(f"Cannot write {path}: {folder} is a file, not a folder.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise WriteError(f"Cannot write {path}: no permission to write in {folder}.")
        if target.is_file():
            # A rename would pass over a read-only file's mode. On Windows this also finds one in use.
            os.close(os.open(target, os.O_WRONLY))


def write_file(path: PathLike, content: bytes, *, mode: int = 0o666) -> None:
    """Write a file, making its folders and following a link.

    The content is made in memory first, because libraries meet a full disk badly: HDF5 ends the process.

    Parameters
    ----------
    path : str or path
    content : bytes
    mode : int
        For a new file, less the umask. A file that is replaced keeps its own access.

    Raises
    ------
    WriteError
        With the cause. Any old file is whole, and no copy of the content is left.
    """
    path = user_path(path)
    with _explained(path):
        if path.exists() and not (path.is_file() or path.is_dir()):
            path.write_bytes(content)  # a pipe or a device, which must not be replaced
            return
        check_writable(path)
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(target)
        # Beside the target, so that it has that folder's usual access and the rename is atomic.
        partial = target.with_name(f".{target.name[:50]}.{uuid4().hex[:8]}.partial")
        try:
            _write_partial(partial, target, content, mode)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _write_partial(partial: Path, target: Path, content: bytes, mode: int) -> None:
    replacing = target.exists()
    mode = 0o600 if replacing else mode

    def fill(descriptor: int) -> None:
        with open(descriptor, "wb", closefd=False) as file:
            file.write(content)
        if replacing:
            _copy_access(target, descriptor)
        os.fsync(descriptor)

    if sys.platform == "linux":
        # A file with no name vanishes with a killed process. Where a file system has no such files,
        # the plain way follows, and it meets any other error again.
        with suppress(OSError), _opened(partial.parent, os.O_TMPFILE | os.O_WRONLY, mode) as descriptor:
            fill(descriptor)
            with _opened("/proc/self/fd", os.O_RDONLY) as descriptors:
                os.link(str(descriptor), partial, src_dir_fd=descriptors)
            return
    with _opened(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode) as descriptor:
        fill(descriptor)


@contextmanager
def _opened(path: PathLike, flags: int, mode: int = 0) -> Iterator[int]:
    descriptor = os.open(path, flags | getattr(os, "O_BINARY", 0), mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _copy_access(old: Path, descriptor: int) -> None:
    """Give a new file the old one's owner, group, access list and mode, as far as the user may."""
    if sys.platform == "win32":
        return
    status = old.stat()
    for owner, group in [(-1, status.st_gid), (status.st_uid, -1)]:
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    if sys.platform == "linux":
        with suppress(OSError):  # one that it has from the folder
            os.removexattr(descriptor, _ACCESS_LIST)
        with suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    # What one group was allowed must not pass to another.
    withheld = 0 if os.fstat(descriptor).st_gid == status.st_gid else stat.S_IRWXG
    with suppress(OSError):  # a file system without modes
        os.fchmod(descriptor, status.st_mode & 0o777 & ~withheld)


def _remove_abandoned(target: Path) -> None:
    """Remove the partial copies of this file that killed processes left."""
    pattern = re.compile(rf"\.{re.escape(target.name[:50])}\.[0-9a-f]{{8}}\.partial")
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(target.parent)):
            if time.time() - target.with_name(name).stat().st_mtime > _ABANDONED_SECONDS:
                target.with_name(name).unlink()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        cause, there = error.strerror or str(error), os.path.isfile(path)
        if there and error.errno in (errno.EACCES, errno.EPERM, errno.EBUSY):
            cause = "it is read-only, or open in another program. Close it, or choose another name"
        failure = WriteError(f"Cannot write {path}: {cause}." + " The old file is unchanged." * there)
        failure.errno = error.errno
        raise failure from error
