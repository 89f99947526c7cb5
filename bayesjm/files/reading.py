"""Open a file or a DataFrame as a table."""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from bayesjm.errors import InputError, name_some
from bayesjm.files.cells import Decimals, distinct_text, find_decimals, is_blank, label
from bayesjm.files.columns import tidy_name
from bayesjm.files.delimited import read_delimited
from bayesjm.files.formats.common import Labels, unpacked
from bayesjm.files.missing import check_columns
from bayesjm.files.options import Missing, Options
from bayesjm.files.table import Table
from bayesjm.limits import check_limit

type Source = pd.DataFrame | str | os.PathLike[str]

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_STATISTICAL = {".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta", ".sas7bdat": "sas7bdat"}
_STATISTICAL[".xpt"] = "xport"


def read_table(
    source: Source,
    *,
    id: str | None = "id",
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    dayfirst: bool | None = None,
    missing: Missing | None = None,
) -> pd.DataFrame:
    """Read one table the way `JointData` would, to look at it or change it first.

    Parameters
    ----------
    source : path or DataFrame
        A CSV, TSV, Excel, Parquet, SPSS, Stata, SAS or R data file.
    id : str, optional
        A column to keep as typed, so that ``007`` stays ``007``. It need not exist.
    sheet, encoding, delimiter, decimal, header_row, dayfirst, missing
        As in `JointData`.

    Returns
    -------
    DataFrame
        Columns of numbers (and of yes/no) as floats, others as text, dates as year-month-day text.
    """
    given = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "header_row": header_row}
    options = Options.checked(given | {"sheet": sheet, "dayfirst": dayfirst, "missing": missing})
    table = open_table(source, "the table", options, key=id, sheet=sheet)
    check_columns(options, table.frame)
    kept = table.find(id) if id else None
    columns = {}
    for name in table.frame:
        if name == kept:
            codes, texts = distinct_text(table.id_cells(name))
            columns[name] = np.where(texts == "", None, texts)[codes]  # type: ignore[call-overload]
        else:
            columns[name] = table.covariate(name)
    return pd.DataFrame(columns)


def open_table(
    source: Source,
    where: str,
    options: Options,
    *,
    key: str | None,
    sheet: str | int | None = None,
    role: str | None = None,
) -> Table:
    """Find the header and the cells of a table, leaving out empty rows and unnamed empty columns.

    Parameters
    ----------
    source : path or DataFrame
        The table.
    where : str
        What messages call it.
    options : Options
        How it is written.
    key : str, optional
        A column expected in the header, which tells the header from a title above it.
    sheet, role : optional
        The sheet asked for, and the name of the one to take if none was.
    """
    labels: Labels = {}
    usual: str | None = "."
    if isinstance(source, pd.DataFrame):
        frame = _numbered(source)
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        try:
            frame, labels, usual = _read_file(path, where, options, key, sheet, role)
        except (InputError, Warning, MemoryError):
            raise
        except FileNotFoundError:
            raise InputError(f"The file for {where} does not exist: {source}") from None
        except Exception as error:  # each reader has errors of its own for a damaged file
            reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise InputError(f"The file for {where} cannot be read ({reason}): {source}") from error
    else:
        raise InputError(
            f"{where.capitalize()} must be a pandas DataFrame or a path, not {type(source).__name__}."
        )
    check_limit("rows", len(frame))
    check_limit("columns", frame.shape[1])
    _refuse_odd_types(frame, where)
    frame = _without_empty_rows(_named(frame, where))
    if options.decimal:
        decimals = Decimals(options.decimal, stated=True)
    else:
        decimals = find_decimals((frame[name] for name in frame), default=usual)
    return Table(frame, where, options, decimals, {tidy_name(name): labels[name] for name in labels})


def _read_file(
    path: Path, where: str, options: Options, key: str | None, sheet: str | int | None, role: str | None
) -> tuple[pd.DataFrame, Labels, str | None]:
    """Return the cells, their value labels, and the decimal mark that the format makes usual."""
    suffix = path.suffix.lower()
    check_limit("bytes", path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4)
    # Content decides where it can: programs export tab-separated text under the name .xls.
    if start in _WORKBOOK_STARTS:
        from bayesjm.files.formats.workbooks import read_workbook

        return read_workbook(path, where, options, key=key, sheet=sheet, role=role), {}, "."
    if start == b"PAR1":
        from bayesjm.files.formats.parquet import read_parquet

        return _numbered(read_parquet(path)), {}, "."
    if suffix in _STATISTICAL:
        from bayesjm.files.formats.statistical import read_statistical

        frame, labels = read_statistical(path, _STATISTICAL[suffix], where, options.encoding)
        return _numbered(frame), labels, "."
    if suffix in (".rda", ".rdata", ".rds"):
        from bayesjm.files.formats.r import read_r

        frame, labels = read_r(path, where, encoding=options.encoding, key=key, sheet=sheet, role=role)
        return _numbered(frame), labels, "."
    frame, delimiter = read_delimited(unpacked(path), where, options, key)
    # Semicolons are what a spreadsheet writes where the comma is the decimal mark.
    return frame, {}, None if delimiter == ";" else "."


def _refuse_odd_types(frame: pd.DataFrame, where: str) -> None:
    """Refuse cells that are not single numbers, texts or dates, such as a Parquet file's lists."""
    for name, column in frame.items():
        nested = isinstance(column.dtype, pd.ArrowDtype) and column.dtype.pyarrow_dtype.num_fields
        kinds = set(map(type, column)) if column.dtype == object or nested else {column.dtype.type}
        for kind in kinds:
            if kind.__hash__ is None or issubclass(kind, complex | np.complexfloating):
                raise InputError(
                    f"Column {label(name)!r} of {where} has cells of the type {kind.__name__}. Convert it to "
                    "numbers, text or dates, or drop it."
                )


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Index rows from 1, keeping a named index as a column."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame.copy(deep=False)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return frame


def _named(frame: pd.DataFrame, where: str) -> pd.DataFrame:
    names = [tidy_name(label(name)) for name in frame.columns]
    keep = [i for i, name in enumerate(names) if name or not is_blank(frame.iloc[:, i]).all()]
    names = [names[i] or f"column {i + 1}" for i in keep]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{where.capitalize()} has more than one column named {name_some(map(repr, twice))}."
        )
    frame = frame.copy(deep=False) if len(keep) == frame.shape[1] else frame.iloc[:, keep]
    frame.columns = names
    return frame


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    empty = None
    for name in frame:
        # After the first column, only the few rows that are still candidates are looked at.
        empty = (
            np.flatnonzero(is_blank(frame[name]))
            if empty is None
            else empty[is_blank(frame[name].iloc[empty])]
        )
        if not empty.size:
            return frame
    return frame if empty is None else frame.drop(index=frame.index[empty])
