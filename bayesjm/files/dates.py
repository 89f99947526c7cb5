"""Read calendar dates as days since 1970, without ever guessing between day and month."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesjm.errors import InputError
from bayesjm.files.cells import MISSING, distinct_text, label

_EPOCH = datetime.datetime(1970, 1, 1)
_LAST_SECOND = 253_402_300_799  # of the year 9999
_SPREADSHEET_EPOCH = 25_569  # the serial number of 1 January 1970
_SERIALS = (20_000, 60_000)  # 1954 to 2064
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september"]
_MONTHS += ["october", "november", "december"]
# A zone is dropped: a diary's day is the local one, and a change of clocks must not shorten it.
_CLOCK = r"(?:[t ,:]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?)? ?(?:z|utc|[-+]\d\d:?\d\d)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}|\d\d){_CLOCK}")
_DAY_NAME = re.compile(rf"(\d\d?)[-/. ]*([a-z]{{3,9}})[-/., ]*(\d{{4}}|\d\d){_CLOCK}")
_NAME_DAY = re.compile(rf"([a-z]{{3,9}})[-/. ]+(\d\d?)[-/, ]+(\d{{4}}|\d\d){_CLOCK}")
_HOURS = re.compile(r"(-?)(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_FORMS = (_YEAR_FIRST, _YEAR_LAST, _DAY_NAME, _NAME_DAY)


def looks_like_dates(column: pd.Series, date_format: str | None = None) -> bool:
    """Whether most of a column's first few distinct values are dates."""
    if column.dtype.kind == "M":
        return True
    sample = column.dropna()
    distinct = distinct_text(sample.iloc[:: max(1, len(sample) // 5_000)])[1]
    texts = [text.lower() for text in distinct if text.lower() not in MISSING][:50]
    dated = sum(
        any(form.fullmatch(text) for form in _FORMS) or not np.isnan(_formatted(text, date_format))
        for text in texts
    )
    return 2 * dated > len(texts)


def looks_like_serials(values: np.ndarray) -> bool:
    """Whether all the numbers lie where a spreadsheet's date serials do."""
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > _SERIALS[0] and values.max() < _SERIALS[1])


def parse_dates(
    column: pd.Series,
    *,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    missing: Iterable[str | float] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Read a column as days since 1970, with NaN for missing cells, and mark the cells that are not dates."""
    codes, distinct = distinct_text(column)
    texts = [text.lower() for text in distinct]
    markers = {*MISSING, "none", "inf", *(label(code).lower() for code in missing)}
    blank = np.array([text in markers for text in texts])
    days = np.array([_formatted(text, date_format) for text in texts])
    rest = np.flatnonzero(np.isnan(days) & ~blank)
    if dayfirst is None:
        dayfirst = _day_comes_first([texts[i] for i in rest])
        _refuse_short_year_first([texts[i] for i in rest], dayfirst)
    days[rest] = [_usual(texts[i], dayfirst) for i in rest]
    days[blank] = np.nan
    return days[codes], (np.isnan(days) & ~blank)[codes]


def parse_clock_times(column: pd.Series) -> np.ndarray:
    """Read hours:minutes:seconds as days, with NaN for any other cell."""
    codes, texts = distinct_text(column)
    days = [
        (-1 if m[1] else 1) * (int(m[2]) * 3_600 + int(m[3]) * 60 + float(m[4])) / 86_400 if m else np.nan
        for m in map(_HOURS.fullmatch, texts)
    ]
    return np.array(days)[codes]


def format_dates(days: np.ndarray) -> np.ndarray:
    """Write days since 1970 as year-month-day text, with None for NaN."""
    codes, distinct = pd.factorize(days)
    seconds = np.minimum(np.round(distinct * 86_400), _LAST_SECOND)
    texts = [label(_EPOCH + datetime.timedelta(seconds=second)) for second in seconds]
    return np.array([*texts, None], dtype=object)[codes]


def _day_comes_first(texts: list[str]) -> bool:
    found = [(int(m[1]), int(m[2]), m[0]) for m in map(_YEAR_LAST.fullmatch, texts) if m]
    day_first = [text for a, b, text in found if a > 12 >= b]
    month_first = [text for a, b, text in found if b > 12 >= a]
    if day_first and month_first:
        raise InputError(f"{day_first[0]} has the day first and {month_first[0]} the month. Use one order.")
    unclear = [text for a, b, text in found if a != b and max(a, b) <= 12]
    if unclear and not day_first and not month_first:
        raise InputError(
            f"the date {unclear[0]} could have its day or its month first, and no other date settles it. "
            "Set the option dayfirst (--dayfirst or --no-dayfirst)."
        )
    return bool(day_first)


def _refuse_short_year_first(texts: list[str], dayfirst: bool) -> None:
    """Stop at 24-01-30, 24-01-31, ...: with the year last they are dates too, but years apart."""
    short = [m for m in map(_YEAR_LAST.fullmatch, texts) if m and len(m[3]) == 2]
    last = np.array([_usual(m[0], dayfirst) for m in short])
    first = np.array([_usual(f"20{m[1]}-{m[2]}-{m[3]}", dayfirst) for m in short])
    if short and 4 * np.ptp(first) < np.ptp(last):  # false if either reading has an impossible date
        raise InputError(
            f"the date {short[0][0]} could have its year first or last. Set the option date_format (such as "
            "'%y-%m-%d') if it is first, or dayfirst if it is last."
        )


def _formatted(text: str, date_format: str | None) -> float:
    if date_format is None:
        return np.nan
    try:
        if date_format == "excel":
            serial = float(text.replace(",", "."))
            return serial - _SPREADSHEET_EPOCH if 10_000 < serial < 100_000 else np.nan
        moment = datetime.datetime.strptime(text, date_format).replace(tzinfo=None)
    except (ValueError, re.error):
        return np.nan
    return (moment - _EPOCH) / datetime.timedelta(days=1)


def _usual(text: str, dayfirst: bool) -> float:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = match.groups()[:3]
    elif match := _YEAR_LAST.fullmatch(text):
        day, month, year = (match[1], match[2], match[3]) if dayfirst else (match[2], match[1], match[3])
    elif match := _DAY_NAME.fullmatch(text):
        day, month, year = match.groups()[:3]
    elif match := _NAME_DAY.fullmatch(text):
        month, day, year = match.groups()[:3]
    else:
        return np.nan
    if month.isalpha():
        month = next((str(i) for i, name in enumerate(_MONTHS, 1) if name.startswith(month)), "0")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    hour, minute, second = (float(part or 0) for part in match.groups()[3:6])
    if second >= 61 or (match[7] and hour > 12):
        return np.nan
    if match[7]:
        hour = hour % 12 + (12 if match[7] == "pm" else 0)
    try:
        moment = datetime.datetime(century + int(year), int(month), int(day), int(hour), int(minute))
    except ValueError:
        return np.nan
    return (moment - _EPOCH) / datetime.timedelta(days=1) + second / 86_400
