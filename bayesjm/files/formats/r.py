"""Read a data frame from an .rds, .rda or .RData file.

rdata parses the file. Its conversion is not used: that stops at objects which are no concern of ours, and
passes a column of an unknown class as the bare numbers underneath.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RObject, RObjectType

from bayesjm.errors import DataWarning, InputError
from bayesjm.files.formats.common import (
    DAY,
    ColumnError,
    Labels,
    check_size,
    choose,
    clock_times,
    moments,
    number_labels,
    unpacked,
    with_key,
)
from bayesjm.files.formats.r_parser import parse

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": DAY, "weeks": 7 * DAY}
_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
# Classes that leave the stored values meaning what they say.
_PLAIN = {"AsIs", "array", "matrix", "table", "ts", "units", "noquote", "glue", "pseries", "vctrs_vctr"}
_PLAIN |= {"character", "double", "integer", "logical", "numeric"}
_PLAIN |= {"labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss"}
_CONVERT = "Convert it to numbers, text or dates in R, or drop it."


def read_r(
    path: Path,
    where: str,
    *,
    encoding: str | None,
    key: str | None,
    sheet: str | int | None,
    role: str | None,
) -> tuple[pd.DataFrame, Labels]:
    """Read one data frame, and the value labels that haven gave its columns."""
    content = unpacked(path)
    try:
        parsed = parse(content)
    except InputError:
        raise
    except (NotImplementedError, ValueError, AssertionError, IndexError, KeyError, RecursionError) as error:
        raise InputError(
            f"The R file for {where} is damaged, or holds an object that cannot be read "
            f"({str(error) or type(error).__name__}). Save the data frame alone, with saveRDS()."
        ) from error
    native = parsed.extra.encoding if parsed.extra.encoding not in ("unknown", "ANSI_X3.4-1968") else None
    top = _Node(parsed.object, encoding or native or "utf-8")
    try:
        objects = [("", top)] if "data.frame" in top.classes else top.items()
        frames = {name: node for name, node in objects if "data.frame" in node.classes}
        if not frames:
            raise InputError(f"The R file for {where} holds no data frame.")
        keyed = with_key({name: node.texts("names") for name, node in frames.items()}, key)
        names = keyed if keyed and sheet is None else list(frames)
        return _frame(
            frames[choose(names, sheet if len(names) > 1 else None, role, where, "data frame")], where
        )
    except UnicodeDecodeError:
        raise InputError(
            f"The R file for {where} has text that is not {top.encoding}. Set the option encoding to the "
            "code page of the computer that wrote it, such as cp1252."
        ) from None


class _Node:
    """An R object, with its attributes by name."""

    def __init__(self, item: RObject, encoding: str) -> None:
        self.item, self.encoding = item.referenced_object or item, encoding
        self.kind = self.item.info.type
        self.attributes = dict(self._pairs(self.item.attributes))
        self.classes = self.texts("class")

    def items(self) -> list[tuple[str, "_Node"]]:
        """Return the named members of a list or a workspace."""
        if self.kind is RObjectType.VEC:
            members = zip(self.texts("names"), self.item.value, strict=False)
            return [(name or "", _Node(item, self.encoding)) for name, item in members]
        return [(name, _Node(item, self.encoding)) for name, item in self._pairs(self.item)]

    def attribute(self, name: str) -> np.ndarray:
        """Return an attribute's values; none if it is absent."""
        return (
            _Node(self.attributes[name], self.encoding).values() if name in self.attributes else np.empty(0)
        )

    def texts(self, name: str) -> list[Any]:
        return self.attribute(name).tolist()

    def values(self) -> np.ndarray:
        """Return a vector as floats with NaN, or as text with None."""
        if self.kind is RObjectType.STR:
            return np.array([self._text(item) for item in self.item.value], dtype=object)
        if self.kind not in _VECTORS:
            raise ColumnError(f"is a list, or has raw or complex values. {_CONVERT}")
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, which adding 0 makes quiet
            return np.ma.filled(self.item.value.astype(float), np.nan) + 0.0

    def _pairs(self, pair: RObject | None) -> list[tuple[str, RObject]]:
        pairs = []
        while pair is not None and pair.info.type is RObjectType.LIST:
            if pair.tag is not None:
                pairs.append((self._text((pair.tag.referenced_object or pair.tag).value), pair.value[0]))
            pair = pair.value[1]
        return pairs

    def _text(self, item: RObject) -> Any:
        if item.value is None:
            return None
        if item.info.gp & CharFlags.LATIN1:
            return item.value.decode("latin-1")
        return item.value.decode("utf-8" if item.info.gp & CharFlags.UTF8 else self.encoding)


def _frame(node: _Node, where: str) -> tuple[pd.DataFrame, Labels]:
    members, rows = node.items(), node.attribute("row.names")
    # R stores the row names 1 to n as NA and -n.
    n = int(abs(rows[1])) if len(rows) == 2 and pd.isna(rows[0]) else len(rows)
    check_size(n, len(members))
    columns, labels = [], {}
    for name, member in members:
        try:
            columns.append(column := _column(member, name, where))
            if len(column) != n:
                raise ColumnError("is a matrix. Give each of its columns a name of its own in R, or drop it.")
        except ColumnError as error:
            raise error.about(name, where) from None
        if "labels" in member.attributes:
            codes = _Node(member.attributes["labels"], member.encoding)
            labels[name] = number_labels(zip(codes.values(), codes.texts("names"), strict=False))
    return pd.DataFrame(dict(enumerate(columns))).set_axis([name for name, _ in members], axis=1), labels


def _column(node: _Node, name: str, where: str) -> pd.Series:
    classes = set(node.classes)
    if "POSIXlt" in classes:
        return _from_fields(dict(node.items()))
    values = node.values()
    if "integer64" in classes:  # the bits of a double hold the integer
        whole = node.item.value.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if "factor" in classes:
        levels = np.array([None, *node.texts("levels")], dtype=object)
        return pd.Series(levels[np.nan_to_num(values).astype(int)], dtype="category")
    if "Date" in classes:
        return moments(values * DAY)
    if "POSIXct" in classes:
        return _local(moments(values), next(iter(node.texts("tzone")), ""), name, where)
    if classes & {"hms", "ITime"}:
        return clock_times(values)
    if "difftime" in classes:
        return pd.Series(values * _SECONDS[node.texts("units")[0]] / DAY)
    if classes - _PLAIN:
        raise ColumnError(f"has the R class {node.classes[0]}, which is not understood. {_CONVERT}")
    column = pd.Series(values)
    declared = column.isin(node.attribute("na_values"))
    if len(ends := node.attribute("na_range")):
        declared |= column.between(*ends)
    return column.mask(declared)


def _from_fields(fields: dict[str, _Node]) -> pd.Series:
    """Read a POSIXlt, whose fields are the local date and time already."""
    year, month, day, hour, minute, second = np.broadcast_arrays(
        *(fields[name].values() for name in ("year", "mon", "mday", "hour", "min", "sec"))
    )
    months = (year - 70) * 12 + month
    start = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]").astype("datetime64[s]")
    within = (day - 1) * DAY + hour * 3_600 + minute * 60 + second
    return moments(np.where(np.isnan(months), np.nan, start.astype(float) + within))


def _local(universal: pd.Series, zone: str, name: str, where: str) -> pd.Series:
    """Give the dates and times that R shows for a POSIXct."""
    remedy = f'In R, set attr(x${name}, "tzone") to the zone of the study, such as "Europe/Paris".'
    if not zone and universal.notna().any():
        warnings.warn(
            f"Column {name!r} of {where} is a POSIXct with no time zone (tzone). As in R, it was read in "
            f"this computer's zone, so dates may be a day off if it was made in another. {remedy}",
            DataWarning,
            stacklevel=2,
        )
    try:
        return universal.dt.tz_localize("UTC").dt.tz_convert(zone or "tzlocal()").dt.tz_localize(None)
    except KeyError:
        raise ColumnError(f"has the unknown time zone {zone!r}. {remedy}") from None
