"""Write a command's output files, never over a file that bayesjm did not write.

Each output's checksum is kept in a hidden ``.bayesjm`` folder beside it. A file may be replaced
only while it still has that checksum.
"""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from bayesjm.errors import InputError, name_some
from bayesjm.files.writing import PathLike, check_writable, user_path, write_file

if TYPE_CHECKING:
    import pandas as pd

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
    files = [user_path(path) for path in paths]
    for path in files:
        check_writable(path)
        check_writable(_record(path))
    if theirs := [path for path in files if not _replaceable(path)]:
        raise InputError(
            f"Will not overwrite {name_some(theirs)}: not written by bayesjm, or changed since. "
            "Move it away, or choose another --out."
        )


def write_output(path: PathLike, content: bytes) -> None:
    """Write a file, and record it as bayesjm's.

    Raises
    ------
    InputError
        As :func:`check_outputs` and :func:`write_file` do.
    """
    path = user_path(path)
    check_outputs([path])
    # Both versions go on record first, so that a failure between the two writes disowns neither.
    versions = [hashlib.sha256(content).hexdigest(), *([_checksum(path)] if path.exists() else [])]
    write_file(_record(path), "\n".join(versions).encode())
    write_file(path, content)


def write_csv(frame: "pd.DataFrame", path: PathLike) -> None:
    """Write a table as UTF-8 CSV, without its index, through :func:`write_output`.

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
    write_output(path, safe.to_csv(index=False, lineterminator=ending).encode())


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
