"""Write output files atomically, and never over a file that bayesjm did not write.

Each output's checksum is kept in a hidden ``.bayesjm`` folder beside it. A file may be replaced
only while it still has that checksum.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from bayesjm.errors import InputError, name_some

if TYPE_CHECKING:
    import pandas as pd

type PathLike = str | os.PathLike[str]

_RECORDS = ".bayesjm"
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@].", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def check_outputs(paths: Iterable[PathLike]) -> None:
    """Refuse paths that cannot be written, or that hold someone else's file. Creates nothing.

    Call this before long work starts.

    Raises
    ------
    InputError
        If a path exists and is not an unchanged output of bayesjm, or its folder is unusable.
    """
    files = [Path(path) for path in paths]
    for path in files:
        folder = next(parent for parent in _record(path).absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise InputError(f"Cannot write {path}: {folder} is a file, not a folder. Choose another --out.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write {path}: no permission to write in {folder}.")
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder, and a file name is needed.")
    if theirs := [path for path in files if not _replaceable(path)]:
        raise InputError(
            f"Will not overwrite {name_some(theirs)}: not written by bayesjm, or changed since. "
            "Move it away, or choose another --out."
        )


@contextmanager
def output_file(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write to, which becomes ``path`` if the block succeeds.

    Raises
    ------
    InputError
        As :func:`check_outputs` does.
    """
    path = Path(path)
    check_outputs([path])
    record = _record(path)
    record.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=record.parent) as scratch:
        temporary = Path(scratch, path.name)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        check_outputs([path])
        # Both versions go on record first, so that a kill between the two renames disowns neither.
        staged = Path(scratch, record.name)
        staged.write_text("\n".join(_checksum(version) for version in (temporary, path) if version.exists()))
        staged.replace(record)
        temporary.replace(path)


def write_csv(frame: "pd.DataFrame", path: PathLike) -> None:
    """Write a table as UTF-8 CSV, without its index, through :func:`output_file`.

    Text that a spreadsheet would run as a formula, such as ``=1+1``, gets a leading apostrophe.
    Numbers keep every digit, and text such as ``007`` or ``-5`` is unchanged.
    """
    safe = frame.rename(columns=_as_text)
    ending = "\n"
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            cells = safe.iloc[:, position].astype(object).to_numpy(copy=True)
            cells[:] = [_as_text(cell) for cell in cells]
            safe.isetitem(position, cells)
            # The csv module quotes a carriage return only if it is part of the line ending.
            if any(isinstance(cell, str) and "\r" in cell for cell in cells):
                ending = "\r\n"
    with output_file(path) as temporary:
        safe.to_csv(temporary, index=False, encoding="utf-8", lineterminator=ending)


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def _record(path: Path) -> Path:
    return path.parent / _RECORDS / f"{path.name}.sha256"


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _replaceable(path: Path) -> bool:
    if not os.path.lexists(path):
        return True
    record = _record(path)
    if path.is_symlink() or not path.is_file() or not record.is_file():
        return False
    return _checksum(path).encode() in record.read_bytes().split()
