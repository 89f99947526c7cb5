"""Read a sheet of an Excel workbook.

pandas gives the cells' values. Merged ranges, and formulas that were never calculated, are looked up here.
"""

import io
import posixpath
import warnings
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xlrd
from openpyxl.utils.cell import coordinate_to_tuple, get_column_letter, range_boundaries

from bayesjm.errors import InputError, name_some
from bayesjm.files.delimited import HEAD_ROWS, check_sparseness, find_header
from bayesjm.files.formats.common import check_size, choose, with_key
from bayesjm.files.options import Options
from bayesjm.limits import check_limit

_BOOK = "xl/workbook.xml"
_XLWT_AUTHOR = b"\x5c\x00\x70\x00None "  # its WRITEACCESS record


@dataclass
class _Marks:
    """A sheet's merged ranges, as slices of rows and columns, and its cells with no result. All from 0."""

    merged: list[tuple[slice, slice]] = field(default_factory=list)
    uncalculated: list[tuple[int, int]] = field(default_factory=list)


def read_workbook(
    path: Path, where: str, options: Options, *, key: str | None, sheet: str | int | None, role: str | None
) -> pd.DataFrame:
    """Read one sheet, indexed by row number; cells keep the types that the workbook gave them."""
    with path.open("rb") as file, warnings.catch_warnings():
        # These are about styles and validation rules, which hold no data.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        modern = file.read(2) == b"PK"
        if modern:
            _check_archive(path, where)
        # xlrd prints its remarks, and lists merged ranges only along with the formatting.
        settings = {} if modern else {"formatting_info": True, "logfile": io.StringIO()}
        file.seek(0)
        with pd.ExcelFile(file, "openpyxl" if modern else "xlrd", engine_kwargs=settings) as book:
            names = [str(name) for name in book.sheet_names]
            if sheet is None and len(names) > 1:
                heads = {n: book.parse(n, header=None, nrows=HEAD_ROWS, dtype=object) for n in names}
                keyed = with_key({n: head.to_numpy().flat for n, head in heads.items()}, key)
                names = keyed or [n for n in names if heads[n].size] or names[:1]
            name = choose(names, sheet, role, where, "sheet")
            marks = (
                _xlsx_marks(path, name, where) if modern else _xls_marks(path, book.book.sheet_by_name(name))
            )
            grid = np.frompyfunc(_cell, 1, 1)(
                book.parse(name, header=None, dtype=object, na_filter=False).to_numpy()
            )
    head = grid[: HEAD_ROWS + (options.header_row or 0)].tolist()
    top = find_header(head, where, options, key) if grid.size or not marks.uncalculated else 0
    if cells := [f"{get_column_letter(j + 1)}{i + 1}" for i, j in sorted(marks.uncalculated) if i >= top]:
        raise InputError(
            f"{where.capitalize()} has formulas that were never calculated, with no stored result in "
            f"{name_some(cells)}. Open the workbook in a spreadsheet program, recalculate it and save it."
        )
    _fill_merged(grid, marks.merged, top)
    return pd.DataFrame(grid[top + 1 :], pd.RangeIndex(top + 2, len(grid) + 1), list(grid[top]), dtype=object)


def _cell(value: Any) -> Any:
    # Empty cells arrive as "", so a NaN is a formula's error, which must not pass for a missing value.
    if value != value:
        return "#ERROR!"
    # pandas makes an integer of any whole float, which would hide that a long id has lost digits.
    return float(value) if type(value) is int and abs(value) > 2**53 else value


def _fill_merged(grid: np.ndarray, merged: list[tuple[slice, slice]], top: int) -> None:
    """Give each cell of a merged range its value, except in rows and columns that are otherwise empty."""
    filled = grid != ""
    used_rows, used_columns = filled.any(axis=1), filled[top:].any(axis=0)
    for rows, columns in merged:
        if rows.start > top and (block := grid[rows, columns]).size:
            block[np.ix_(used_rows[rows], used_columns[columns])] = block[0, 0]


def _check_archive(path: Path, where: str) -> None:
    with zipfile.ZipFile(path) as archive:
        check_limit("bytes", sum(member.file_size for member in archive.infolist()))
        if _BOOK not in archive.namelist():
            raise InputError(
                f"The file for {where} is a zip archive, or a spreadsheet such as .ods or .xlsb, which "
                "cannot be read. Unpack it, or save it as .xlsx or CSV."
            )


def _xls_marks(path: Path, sheet: xlrd.sheet.Sheet) -> _Marks:
    marks = _Marks(
        [(slice(top, bottom), slice(left, right)) for top, bottom, left, right in sheet.merged_cells]
    )
    # xlwt stores empty text as each formula's result and for nothing else.
    if _XLWT_AUTHOR in path.read_bytes():
        marks.uncalculated = [
            (i, j)
            for i, row in enumerate(sheet.get_rows())
            for j, cell in enumerate(row)
            if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value
        ]
    return marks


def _xlsx_marks(path: Path, name: str, where: str) -> _Marks:
    """Go through the sheet's XML, and check its size before pandas fills in the gaps between its cells."""
    marks = _Marks()
    results: dict[int, dict[int, str]] = defaultdict(dict)
    i, height, width, count = -1, 0, 0, 0
    with zipfile.ZipFile(path) as archive:
        member, scripted = _sheet_member(archive, name)
        with archive.open(member) as source:
            for _, element in ElementTree.iterparse(source):
                if element.tag.endswith("}mergeCell"):
                    left, top, right, bottom = range_boundaries(element.attrib["ref"])
                    marks.merged.append((slice((top or 1) - 1, bottom), slice((left or 1) - 1, right)))
                elif element.tag.endswith("}row"):
                    i, j = int(float(element.get("r", i + 2))) - 1, -1
                    check_limit("rows", i)
                    for cell in filter(lambda child: child.tag.endswith("}c"), element):
                        j = coordinate_to_tuple(cell.attrib["r"])[1] - 1 if "r" in cell.attrib else j + 1
                        parts = {part.tag.rpartition("}")[2]: part.text for part in cell}
                        if parts:
                            height, width, count = i + 1, max(width, j + 1), count + 1
                        if "f" in parts and (parts.get("v") or cell.get("t", "n") != "n"):
                            results[j][i] = parts.get("v") or "0"
                        elif "f" in parts:
                            marks.uncalculated.append((i, j))
                    element.clear()
    check_size(height, width)
    check_sparseness(height, width, count, where)
    # A script may supply its formulas' results. Where it does not, XlsxWriter stores 0 for every one.
    for j, column in results.items():
        if scripted and set(column.values()) == {"0"}:
            marks.uncalculated += [(i, j) for i in column]
    return marks


def _sheet_member(archive: zipfile.ZipFile, name: str) -> tuple[str, bool]:
    """Return a sheet's path in the archive, and whether the workbook asks to be calculated on opening."""
    book, links = (
        ElementTree.fromstring(archive.read(part)) for part in (_BOOK, "xl/_rels/workbook.xml.rels")
    )
    sheet = next(sheet for sheet in book.iterfind("{*}sheets/*") if sheet.get("name") == name)
    link = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    scripted = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"), scripted
