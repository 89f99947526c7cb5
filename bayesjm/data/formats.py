"""Read the files of other programs: Excel, Parquet, SPSS, Stata, SAS and R."""

import importlib
import warnings
import zipfile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet

from bayesjm.data.columns import column_key, find_column
from bayesjm.data.delimited import HEAD_ROWS, find_header
from bayesjm.data.limits import check_limit
from bayesjm.data.options import Options
from bayesjm.errors import InputError, name_some, unknown_name

STATISTICAL = {".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta", ".sas7bdat": "sas7bdat"}
STATISTICAL[".xpt"] = "xport"


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or raise an error that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs the package {module}: pip install 'bayesjm[{extra}]'") from None


def read_excel(
    path: Path, where: str, options: Options, *, key: str | None, sheet: str | int | None, role: str | None
) -> pd.DataFrame:
    """Read one sheet, indexed by row number; cells keep the types that the workbook gave them."""
    modern = zipfile.is_zipfile(path)
    reader = import_extra("openpyxl" if modern else "xlrd", "excel", "Reading an Excel workbook")
    if modern:
        with zipfile.ZipFile(path) as archive:
            check_limit("bytes", sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings(), path.open("rb") as file, pd.ExcelFile(file) as book:
        warnings.simplefilter("ignore")  # about styles and validation rules, which hold no data
        names = [str(name) for name in book.sheet_names]
        if sheet is None and len(names) > 1:
            # Sheets of notes beside the data are common: the candidates are those with the key column.
            heads = {n: book.parse(n, header=None, nrows=HEAD_ROWS, dtype=object).to_numpy() for n in names}
            keyed = [n for n in names if key and column_key(key) in map(column_key, heads[n].flat)]
            names = keyed or [n for n in names if heads[n].size] or names[:1]
        name = _choose(names, sheet, role, where, "sheet")
        grid = book.parse(name, header=None, dtype=object, na_filter=False)
        if modern and (grid == "").any(axis=None):
            _refuse_uncomputed(reader, path, name, where)
    # Empty cells arrive as "", so a NaN is a formula's error, which must not pass for a missing value.
    grid = grid.where(grid.notna(), "#ERROR!")
    top = find_header(
        grid.head(HEAD_ROWS + (options.header_row or 0)).to_numpy().tolist(), where, options, key
    )
    frame = grid.iloc[top + 1 :].set_axis(list(grid.iloc[top]), axis="columns")
    return frame.set_axis(pd.RangeIndex(top + 2, len(grid) + 1))


def _refuse_uncomputed(openpyxl: ModuleType, path: Path, sheet: str, where: str) -> None:
    """Find formulas with no stored result, as scripts write them: they would be read as empty cells."""
    with path.open("rb") as one, path.open("rb") as two:
        formulas = openpyxl.load_workbook(one, read_only=True)[sheet]
        results = openpyxl.load_workbook(two, read_only=True, data_only=True)[sheet]
        cells = [
            formula.coordinate
            for pair in zip(formulas.iter_rows(), results.iter_rows(), strict=True)
            for formula, result in zip(*pair, strict=True)
            if formula.data_type == "f" and result.value is None and result.data_type == "n"
        ]
    if cells:
        raise InputError(
            f"{where.capitalize()} has formulas with no stored result in {name_some(cells)}. Open the "
            "workbook in a spreadsheet program and save it."
        )


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file, after checking the size that its footer declares."""
    with pyarrow.parquet.ParquetFile(path) as file:
        check_limit("rows", file.metadata.num_rows)
        check_limit("columns", file.metadata.num_columns)
        check_limit("cells", file.metadata.num_rows * file.metadata.num_columns)
        # Nullable integers keep long ids exact where a column has gaps.
        return file.read().to_pandas(types_mapper={pyarrow.int64(): pd.Int64Dtype()}.get)


def read_statistical(path: Path, encoding: str | None) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """Read an SPSS, Stata or SAS file, and its value labels. Declared missing codes become NaN."""
    pyreadstat = import_extra("pyreadstat", "stats", "Reading an SPSS, Stata or SAS file")
    kind = STATISTICAL[path.suffix.lower()]
    read = getattr(pyreadstat, f"read_{kind}")
    settings = {"encoding": encoding} if encoding and kind != "por" else {}
    check_limit("rows", read(str(path), metadataonly=True, **settings)[1].number_rows or 0)
    frame, meta = read(str(path), **settings)
    return frame, dict(meta.variable_value_labels)


def read_r(
    path: Path,
    where: str,
    *,
    encoding: str | None = None,
    sheet: str | int | None = None,
    role: str | None = None,
) -> pd.DataFrame:
    """Read a data frame from an .rds, .rda or .RData file."""
    rdata = import_extra("rdata", "r", "Reading an R data file")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes["Date"] = lambda days, _: pd.to_datetime(_r_floats(days), unit="D")
    classes["POSIXct"] = _r_moments
    classes["difftime"] = lambda spans, attrs: pd.to_timedelta(
        _r_floats(spans)
        * {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}[attrs["units"][0]],
        unit="s",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a tibble has no converter of its own, and is read as a data frame
        parsed = rdata.parser.parse_file(path, extension=path.suffix.lower())
        content = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {"": content}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise InputError(f"The R file for {where} holds no data frame.")
    return frames[_choose(list(frames), sheet if len(frames) > 1 else None, role, where, "data frame")]


def _r_floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_moments(seconds: Any, attrs: dict[str, Any]) -> pd.DatetimeIndex:
    zone = str(attrs.get("tzone", [""])[0]) or "UTC"
    return pd.to_datetime(_r_floats(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None)


def _choose(names: list[str], sheet: str | int | None, role: str | None, where: str, kind: str) -> str:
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
