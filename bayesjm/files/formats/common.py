"""What the readers share: sizes, compression, stored dates and times, and the choice among tables."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.errors import InputError, name_some, unknown_name
from bayesjm.files.cells import clock_text
from bayesjm.files.columns import column_key, find_column
from bayesjm.limits import LIMITS, check_limit

# By column, the text that each stored number stands for.
type Labels = dict[str, dict[float, str]]

DAY = 86_400
_YEARS_1_TO_9999 = (-62_135_596_800, 253_402_300_799)
_PACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


class ColumnError(Exception):
    """Why a column cannot be read; the reader that knows its name turns this into an `InputError`."""

    def about(self, column: str, where: str) -> InputError:
        """Build the error for the user."""
        return InputError(f"Column {column!r} of {where} {self}")


def check_size(rows: int, columns: int) -> None:
    """Refuse a table that is too long, too wide or too large."""
    check_limit("rows", rows)
    check_limit("columns", columns)
    check_limit("cells", rows * columns)


def unpacked(path: Path) -> bytes:
    """Return a file's content, decompressed if need be, stopping at the limit on its size."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for mark, opener in _PACKERS.items() if re.match(mark, start)), None)
    if opener is None:
        return path.read_bytes()
    parts, size = [], 0
    with opener(path) as file:
        while size <= LIMITS["bytes"][0] and (part := file.read(1 << 24)):
            parts.append(part)
            size += len(part)
    check_limit("bytes", size)
    return b"".join(parts)


def moments(seconds: np.ndarray) -> pd.Series:
    """Turn seconds since 1970 into dates with times, to the millisecond."""
    known = np.isfinite(seconds)
    if ((seconds[known] < _YEARS_1_TO_9999[0]) | (seconds[known] > _YEARS_1_TO_9999[1])).any():
        raise ColumnError("is marked as dates, but some lie outside the years 1 to 9999. Correct its format.")
    stamps = np.round(np.where(known, seconds, 0) * 1_000).astype(np.int64).astype("datetime64[ms]")
    return pd.Series(stamps).where(known)


def clock_times(seconds: np.ndarray) -> pd.Series:
    """Write times of day, or lengths of time, as a text file would hold them: 08:30:00."""
    return pd.Series(seconds).where(np.isfinite(seconds)).map(clock_text, na_action="ignore")


def number_labels(labels: Iterable[tuple[Any, str]]) -> dict[float, str]:
    """Keep the labels of numbers, even numbers stored as text, but not those of missing codes like .a."""
    return {float(code): text for code, text in labels if re.fullmatch(r"-?\d+(\.\d+)?", str(code))}


def with_key(headers: dict[str, Iterable[object]], key: str | None) -> list[str]:
    """Return the tables that have the key column: notes and look-up tables beside the data are common."""
    return [name for name, cells in headers.items() if key and column_key(key) in map(column_key, cells)]


def choose(names: list[str], sheet: str | int | None, role: str | None, where: str, kind: str) -> str:
    """Pick the table that was asked for, or else the only one, or else the one named after its role."""
    if sheet is None:
        chosen = names[0] if len(names) == 1 else find_column(names, role) if role else None
        if chosen is None:
            option = "subjects_sheet" if role == "subjects" else "sheet"
            raise InputError(
                f"The file for {where} has several {kind}s: {name_some(names)}. "
                f"Choose one with the option {option}."
            )
        return chosen
    if (chosen := find_column(names, str(sheet))) is not None:
        return chosen
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise unknown_name(kind, sheet, names)
