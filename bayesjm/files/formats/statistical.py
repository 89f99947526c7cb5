"""Read SPSS, Stata and SAS files.

These store a date as a number, and only its display format says so. pyreadstat knows a few of the formats,
so the conversion is done here, from each program's list of them.
"""

import mmap
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.formats.common import (
    DAY,
    ColumnError,
    Labels,
    check_size,
    clock_times,
    moments,
    number_labels,
)

_FROM_1960 = -3_653 * DAY
_FROM_1582 = -141_428 * DAY
_SPSS_MOMENT = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS")
_SPSS_CLOCK = re.compile(r"[DM]?TIME")
_SAS_DAY = re.compile(
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|YYMON"
    r"|MONNAME|MONTH|MONYY|QTRR?|YEAR|WEEKDAY|(YY)?WEEK[UVW]|(WEEK|WORD)DAT[EX]|J?NENGO[A-Z]*|MINGUO"
    r"|H(EB)?DATE|JDATE[A-Z]+|NLDATE[A-Z]*|(B|E|IS|ND)8601DA|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_MOMENT = re.compile(
    r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
    r"|(B|E|IS|ND)8601(D[NTXZ]|LX)"
)
_SAS_CLOCK = re.compile(r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(B|E|IS|ND)8601(T[MXZ]|LZ)")
_SAS_NUMBER = re.compile(
    r"[DEFZ]?|NULL|BEST[A-Z]*|(COMMA|DOLLAR|EURO)X?|PERCENTN?|NUMX|NEGPAREN|PVALUE|ODDSR|FRACT|ROMAN|WORD[FS]|SSN"
    r"|YEN|HEX|OCTAL|BINARY|FLOAT|IEEE|P?IBR?|P[DK]|RB|ZD|S370F[A-Z]*|NL(NUM|PCT|MN|BEST|PVALUE)[A-Z]*"
)
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}
# The months that began just after a leap second, which Stata's %tC counts.
_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    dtype="datetime64[s]",
)


def read_statistical(path: Path, kind: str, where: str, encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    """Read a file of one of pyreadstat's kinds, and its value labels. Declared missing codes become NaN."""
    read = getattr(pyreadstat, f"read_{kind}")
    settings = {"encoding": encoding} if encoding and kind != "por" else {}
    meta = read(str(path), metadataonly=True, **settings)[1]
    check_size(meta.number_rows or 0, meta.number_columns)
    if kind == "xport":
        _refuse_library(path, where)
    frame, meta = read(str(path), disable_datetime_conversion=True, **settings)
    convert = {"dta": _stata, "sav": _spss, "por": _spss}.get(kind, _sas)
    columns, custom = {}, []
    for name, column in frame.items():
        stored, shown = meta.readstat_variable_types[name], meta.original_variable_types[name] or ""
        if stored != "string":
            try:
                column = convert(column.to_numpy(dtype=float), shown)
            except ColumnError as error:
                raise error.about(name, where) from None
            if column.dtype.kind == "f" and convert is _sas and not _SAS_NUMBER.fullmatch(_stem(shown)):
                custom.append(f"{name!r} ({shown})")
            if column.dtype.kind == "f" and stored == "float":
                column = column.astype(np.float32)  # so that ids too long for it are noticed
        columns[name] = column
    if custom:
        warnings.warn(
            f"{where.capitalize()} has SAS formats that the file does not define, in {name_some(custom)}. "
            "The stored numbers were read; where they are the codes of a factor, write C(column).",
            DataWarning,
            stacklevel=2,
        )
    labels = {name: number_labels(texts.items()) for name, texts in meta.variable_value_labels.items()}
    return pd.DataFrame(columns), labels


def _refuse_library(path: Path, where: str) -> None:
    """Refuse a transport file of several data sets, whose later ones would pass for rows of the first."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        member = b"HEADER RECORD*******MEMB"
        if content.find(member) != content.rfind(member):
            raise InputError(f"The SAS file for {where} holds several data sets. Export each to its own.")


def _stem(shown: str) -> str:
    """Drop a format's width and decimals."""
    return shown.upper().rstrip("0123456789.")


def _spss(values: np.ndarray, shown: str) -> pd.Series:
    if _SPSS_MOMENT.fullmatch(_stem(shown)):
        return moments(values + _FROM_1582)
    return _clock(values, _FROM_1582) if _SPSS_CLOCK.fullmatch(_stem(shown)) else pd.Series(values)


def _sas(values: np.ndarray, shown: str) -> pd.Series:
    if _SAS_DAY.fullmatch(_stem(shown)):
        return moments(np.floor(values) * DAY + _FROM_1960)
    if _SAS_MOMENT.fullmatch(_stem(shown)):
        return moments(values + _FROM_1960)
    return _clock(values, _FROM_1960) if _SAS_CLOCK.fullmatch(_stem(shown)) else pd.Series(values)


def _stata(values: np.ndarray, shown: str) -> pd.Series:
    match = re.fullmatch(r"%-?(?:t|(?=d))(.)(.*)", shown)
    if match is None or match[1] in "gy":  # a year is stored as itself
        return pd.Series(values)
    unit, details = match.groups()
    if unit == "d":
        return moments(np.floor(values) * DAY + _FROM_1960)
    if unit in "cC":
        seconds = values / 1_000
        if unit == "C":
            leaps = np.sort(_LEAPS).astype(float) - _FROM_1960 + np.arange(len(_LEAPS))
            seconds -= np.searchsorted(leaps, seconds, side="right")
        time_only = details and not re.search("[CcYyDdNnJj]|[Mm]on", details)
        return _clock(seconds, _FROM_1960) if time_only else moments(seconds + _FROM_1960)
    if unit == "w":  # every Stata year has 52 weeks, the first of which starts on 1 January
        years, weeks = np.divmod(np.floor(values), 52)
        return moments(_month_starts(12 * years) + weeks * 7 * DAY)
    if unit in _STATA_MONTHS:
        return moments(_month_starts(np.floor(values) * _STATA_MONTHS[unit]))
    raise ColumnError(f"has the format {shown}, whose calendar is not in the file. Convert it to %td.")


def _month_starts(months_from_1960: np.ndarray) -> np.ndarray:
    months = np.clip(np.nan_to_num(months_from_1960), -1e6, 1e6).astype(np.int64)
    seconds = (np.datetime64("1960-01") + months.astype("timedelta64[M]")).astype("datetime64[s]")
    return np.where(np.isnan(months_from_1960), np.nan, seconds.astype(float))


def _clock(seconds: np.ndarray, origin: int) -> pd.Series:
    """Read what is shown as a time. Values of over twenty years are moments whose date is not shown."""
    return moments(seconds + origin) if (seconds > 7_305 * DAY).any() else clock_times(seconds)
