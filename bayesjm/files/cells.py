"""Turn cells into text and numbers. Arrow does the work, so that a long column costs no Python loop."""

import datetime
import decimal
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesjm.errors import InputError
from bayesjm.files.columns import INVISIBLE
from bayesjm.limits import check_limit

TRUTH = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
MISSING = ("", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null")
PADDING = " \t\r\n\x00\x1a\u00a0\u2009\u202f\u3000" + INVISIBLE
_NUMBER_TYPES = (int, float, np.number, np.bool_, decimal.Decimal)
_GROUPING = " '’\u00a0\u2009\u202f"


def _pattern(mark: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{thousands}{_GROUPING}]\d{{3}})+([{mark}]\d*)?"
    return rf"^[-+]?((\d+([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?|{grouped}|inf|infinity)$"


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Decimals:
    """What is known about a table's decimal mark.

    Attributes
    ----------
    mark : str or None
        ``"."`` or ``","``; None where the table gives no sign, or signs of both.
    stated : bool
        Whether the user said so, rather than the other cells.
    """

    mark: str | None = "."
    stated: bool = False


def label(value: object) -> str:
    """Spell a cell as text; a whole number stored as a float loses its ``.0``."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return clock_text(value.total_seconds())
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def clock_text(seconds: float) -> str:
    """Spell a time of day, or a length of time, as hours, minutes and seconds."""
    whole, milliseconds = divmod(round(abs(seconds) * 1_000), 1_000)
    text = f"{'-' * (seconds < 0)}{whole // 3_600:02}:{whole // 60 % 60:02}:{whole % 60:02}"
    return f"{text}.{milliseconds:03}000" if milliseconds else text


def numeric_codes(codes: Iterable[str | float]) -> list[float]:
    """Return those codes for missing values that are numbers."""
    texts = [label(code).strip() for code in codes]
    return [float(text) for text in texts if re.fullmatch(r"[-+]?\d+(\.\d+)?", text)]


def natural_key(text: str) -> tuple[str, str]:
    """Sort text with its digits in numerical order: s2 before s10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(24), text), text


def tidy_text(value: object) -> str:
    """Trim a cell, compose its accents, and undo the guards that keep it text in a spreadsheet."""
    text = label(value).strip(PADDING)
    if text.startswith(("'", "=")):
        text = re.sub(r"""^'(?=[=+\-@])|^="(.*)"$""", lambda guard: guard[1] or "", text)
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def distinct_text(column: pd.Series, *, limit: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's position among the column's distinct texts, and those; a blank is ``""``.

    They are in order of appearance, with a blank last if there was none. ``limit`` bounds their number.
    """
    codes, values = pd.factorize(column)
    if limit:
        check_limit(limit, len(values))
    texts = np.array([*(tidy_text(value) for value in values.tolist()), ""], dtype=object)
    merged, distinct = pd.factorize(texts)  # cells that differed only in padding are now equal
    return merged[codes], np.asarray(distinct, dtype=object)


def is_blank(column: pd.Series) -> np.ndarray:
    """Mark the cells that hold nothing at all."""
    if column.dtype.kind in "fiubmM":
        return column.isna().to_numpy()
    return _mask(pc.equal(_arrow_text(column), ""))


def find_decimals(columns: Iterable[pd.Series], *, default: str | None) -> Decimals:
    """Infer the decimal mark from cells that can be read only one way, such as 12,5."""
    marks = set()
    for column in columns:
        if column.dtype.kind in "OUS":
            text = _arrow_text(column.iloc[:: max(1, len(column) // 2_000)])
            point, comma = (_mask(pc.match_substring_regex(text, _NUMBER[mark])) for mark in ".,")
            marks |= {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
    return Decimals(default if not marks else marks.pop() if len(marks) == 1 else None)


def parse_numbers(
    column: pd.Series, decimals: Decimals, missing: Iterable[str | float] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Read a column as floats, with NaN for missing cells, and mark the cells that are not numbers."""
    codes = [label(code).strip().lower() for code in missing]
    bad = np.zeros(len(column), dtype=bool)
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    elif column.dtype.kind == "m":
        values = (column / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan, copy=True)
    elif column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype):
        # A spreadsheet's true numbers are never reread as text, where 1.234 could be a thousand.
        cells = column.to_numpy(dtype=object)
        native = np.fromiter((isinstance(cell, _NUMBER_TYPES) for cell in cells), bool, len(cells))
        values = np.empty(len(cells))
        values[native] = cells[native].astype(float)
        values[~native], bad[~native] = _parse_text(_arrow_text(column[~native]), decimals, codes)
    elif decimals.mark == "." and not codes and (plain := _plain_floats(column)) is not None:
        values = plain
    else:
        values, bad = _parse_text(_arrow_text(column), decimals, codes)
    if numeric := numeric_codes(codes):
        if column.dtype == np.float32:  # in which 99.9 is another number
            numeric = [float(np.float32(code)) for code in numeric if abs(code) < 1e38]
        values[np.isin(values, numeric)] = np.nan
    return values, bad


def _arrow_text(column: pd.Series) -> pa.ChunkedArray:
    if isinstance(column.dtype, pd.ArrowDtype | pd.StringDtype) and column.dtype.kind in "OU":
        text = pa.array(column)
        text = text if isinstance(text, pa.ChunkedArray) else pa.chunked_array([text])
        if pa.types.is_string(text.type) or pa.types.is_large_string(text.type):
            return pc.utf8_trim(pc.fill_null(text, ""), PADDING)
    codes, texts = distinct_text(column)
    return pa.chunked_array([pa.array(texts, pa.string()).take(codes)])


def _mask(flags: pa.ChunkedArray) -> np.ndarray:
    return np.array(flags.to_numpy(zero_copy_only=False), dtype=bool)


def _floats(text: pa.ChunkedArray) -> np.ndarray:
    return np.array(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))


def _plain_floats(column: pd.Series) -> np.ndarray | None:
    """Read a column of a text file that needs no tidying, or give None."""
    if column.dtype != pd.ArrowDtype(pa.string()):
        return None
    try:
        return _floats(pa.array(column))
    except pa.ArrowInvalid:
        return None


def _parse_text(text: pa.ChunkedArray, decimals: Decimals, codes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    text = pc.utf8_lower(text)
    text = pc.if_else(pc.is_in(text, pa.array([*MISSING, "none", *codes], text.type)), None, text)
    if decimals.mark == ".":
        try:
            return _floats(text), np.zeros(len(text), dtype=bool)
        except pa.ArrowInvalid:
            pass
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pc.replace_substring_regex(
            pc.utf8_normalize(text, "NFKC") if _wide_digits(text) else text, "^[−–]", "-"
        )
    marks = [decimals.mark] if decimals.stated and decimals.mark else [".", ","]
    fits = {mark: _mask(pc.fill_null(pc.match_substring_regex(text, _NUMBER[mark]), False)) for mark in marks}
    mark = max(marks, key=lambda m: (fits[m].sum(), m == decimals.mark))
    if len(marks) == 2 and (fits["."] == fits[","]).all():
        _refuse_ambiguity(text.filter(fits["."]), decimals)
    plain = pc.if_else(fits[mark], text, None)
    plain = pc.replace_substring_regex(plain, f"[{',' if mark == '.' else '.'}{_GROUPING}]", "")
    values = _floats(pc.replace_substring(plain, ",", "."))
    bad = ~fits[mark] & _mask(pc.is_valid(text))
    if bad.any():
        for word, number in TRUTH.items():
            said = _mask(pc.fill_null(pc.equal(text, word), False))
            values[said], bad[said] = number, False
    return values, bad


def _wide_digits(text: pa.ChunkedArray) -> bool:
    """Whether every foreign character is a full-width form; normalising others would turn 10² into 102."""
    return bool(pc.all(pc.match_substring_regex(text, "^[ -~！-～−]*$"), min_count=0).as_py())


def _refuse_ambiguity(text: pa.ChunkedArray, decimals: Decimals) -> None:
    """Stop where every separator in a column is followed by three digits and the table does not settle it."""
    for mark in ".,":
        marked = text.filter(pc.match_substring(text, mark))
        if len(marked) and decimals.mark != mark:
            cell = marked[0].as_py()
            other = "," if mark == "." else "."
            raise InputError(
                f"{cell} could be {cell.replace(',', '.')} with decimals or {cell.replace(mark, '')} with a "
                f"thousands separator. Set the option decimal to {mark!r} for the first or {other!r} for "
                "the second."
            )
