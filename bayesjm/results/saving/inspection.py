"""Try an HDF5 file in a process of its own, and print why it should not be opened, if there is a reason.

The HDF5 library can loop for ever on a damaged file, and believes any size that a file claims. This is
run as a script, with the file's path and the limits on seconds, bytes and entries. It imports no bayesjm.
"""

import faulthandler
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py


def _entries(group: h5py.Group) -> Iterator[Any]:
    yield group
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link")
        entry = group[name]
        yield from _entries(entry) if isinstance(entry, h5py.Group) else [entry]


def _inspect(root: h5py.File, most_bytes: int, most_entries: int) -> None:
    total, seen = 0, set()

    def claim(size: int) -> None:
        nonlocal total
        total += size
        if total > most_bytes:
            raise ValueError(f"its arrays are past the limit of {most_bytes:,} bytes for a file of its size")

    for entry in _entries(root):
        if entry.id in seen:
            raise ValueError(f"{entry.name} is a link")
        seen.add(entry.id)
        if len(seen) > most_entries:
            raise ValueError(f"it is past the limit of {most_entries:,} groups and variables")
        dict(entry.attrs)
        if not isinstance(entry, h5py.Dataset):
            continue
        if entry.external or entry.is_virtual:
            raise ValueError(f"{entry.name} takes its values from another file")
        claim(entry.nbytes)
        if entry.chunks or entry.dtype.hasobject:
            values = entry[...]
            if entry.dtype.hasobject:
                # xarray pads all text to the longest.
                claim(4 * values.size * max(map(len, values.flat), default=0))


def _limit_memory(room: int) -> None:
    if sys.platform == "linux":
        import resource

        with suppress(OSError, ValueError):  # no /proc, or a lower limit already
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + room, used + room))
        # A crash must not leave the data in a core file.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _main(path: str, seconds: float, most_bytes: int, most_entries: int) -> None:
    print("started", flush=True)
    faulthandler.dump_traceback_later(seconds, exit=True)
    _limit_memory(2 * most_bytes)
    try:
        with open(path, "rb") as file, h5py.File(file) as root:
            _inspect(root, most_bytes, most_entries)
    except Exception as error:
        print(str(error) or type(error).__name__)


if __name__ == "__main__":
    _main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))
