"""Keep on disk what is slow to make and the same for many data sets."""

import hashlib
import json
import os
import stat
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from tempfile import gettempdir
from typing import Any

from filelock import FileLock, Timeout
from platformdirs import user_cache_dir

from bayesjm.compiler.trust import is_private
from bayesjm.errors import BayesjmWarning
from bayesjm.files.writing import user_path, write_file
from bayesjm.source import source_digest

#: Any bytes, and a description that JSON can hold.
type Entry = tuple[bytes, dict[str, Any]]

# Another process's compilation is awaited for this long in silence, and then for this long again.
_QUIET_SECONDS, _LOCK_SECONDS = 10.0, 30.0
# The folders of the package that graphs and their code are built from.
_GRAPHS_FROM = ("compiler", "model")


def cache_folder() -> Path | None:
    """Give the folder of compiled code, which no other user can write; None if there is no such place.

    It is in ``BAYESJM_CACHE`` if that is set, else in the user's cache, else among temporary files.
    """
    named = os.environ.get("BAYESJM_CACHE")
    homes = [*([user_path(named)] if named else []), Path(user_cache_dir("bayesjm"))]
    if not _is_open(homes[0]):
        return homes[0] / "compiled"
    spare = Path(gettempdir(), f"bayesjm-{os.geteuid()}")
    home = next((home for home in [*homes, spare] if not _is_open(home)), None)
    instead = "Nothing is kept" if home is None else f"{home} is used instead"
    _warn(
        f"Another user owns or may write the cache in {homes[0]}, so no code is loaded from it. {instead}. "
        "Set BAYESJM_CACHE to a folder that only you can write."
    )
    return None if home is None else home / "compiled"


def _is_open(home: Path) -> bool:
    """Tell whether another user could put code in the cache here. What is absent will be made private."""
    for folder in (home, home / "compiled"):
        with suppress(OSError):
            status = folder.stat()
            # In a sticky folder, such as /tmp, nobody else can move what is ours.
            sticky = folder == home and status.st_mode & stat.S_ISVTX and status.st_uid == 0
            if not (sticky or is_private(status)):
                return True
    return False


@cache
def _environment() -> str:
    """Describe the code that every kept result depends on."""
    return sys.platform + source_digest(libraries=("pymc", "pytensor", "llvmlite"), within=_GRAPHS_FROM)


def kept(key: str, suffix: str, build: Callable[[], Entry]) -> Entry:
    """Read the entry that ``key`` describes, or build it and keep it."""
    if (folder := cache_folder()) is None:
        return build()
    path = folder / f"{hashlib.sha256((_environment() + key).encode()).hexdigest()[:32]}{suffix}"
    # Entries appear whole, so reading needs no lock, and no right to write.
    if entry := _read(path):
        return entry
    with ExitStack() as held:
        # A folder that cannot be used is reported below, when the entry cannot be written.
        with suppress(OSError):
            for each in (folder.parent, folder):
                each.mkdir(0o755, parents=True, exist_ok=True)
            held.callback(_lock(path.with_suffix(".lock")).release)
        if entry := _read(path):
            return entry
        entry = build()
        try:
            _write(path, *entry)
        except OSError as error:
            _warn(f"Compiled code cannot be kept. {error} Set BAYESJM_CACHE to a writable folder.")
        return entry


def _lock(path: Path) -> FileLock:
    """Of several processes that need the same entry, let one build it while the others wait a while."""
    lock = FileLock(path)
    with suppress(Timeout):
        lock.acquire(_QUIET_SECONDS)
        return lock
    print("Waiting for another process, which is compiling the same model.", file=sys.stderr, flush=True)
    try:
        lock.acquire(_LOCK_SECONDS)
    except Timeout:
        _warn(f"Another process, which may be stopped, still holds {path}. Compiling without it.")
    return lock


def _warn(message: str) -> None:
    warnings.warn(message, BayesjmWarning, stacklevel=2)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> Entry | None:
    try:
        with path.open("rb") as file:
            # The open file itself is judged, so nothing is gained by swapping a folder above it.
            stored = file.read() if is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    if stored[:32] != _checksum(path, stored[32:]):
        return None
    layout, _, code = stored[32:].partition(b"\n")
    return code, json.loads(layout)


def _write(path: Path, code: bytes, layout: dict[str, Any]) -> None:
    content = json.dumps(layout).encode() + b"\n" + code
    # An entry that was not trusted must not hand its access on.
    with suppress(OSError):
        path.unlink()
    write_file(path, _checksum(path, content) + content, mode=0o644)
