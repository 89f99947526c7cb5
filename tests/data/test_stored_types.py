"""Types and attributes of other programs' files are understood, or named in a message."""

import datetime
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from bayesjm import DataWarning, InputError, JointData, read_table

R_COLUMNS = Path(__file__).parent / "r_files" / "columns.rds"
DAY = 86_400
# 15 March 2024, as each program counts.
SAS_DAY = (datetime.date(2024, 3, 15) - datetime.date(1960, 1, 1)).days
SPSS_DAY = (datetime.date(2024, 3, 15) - datetime.date(1582, 10, 14)).days
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


@pytest.fixture
def stored(tmp_path):
    def write(kind, values, name="x", **settings):
        path = tmp_path / f"t.{kind}"
        frame = pd.DataFrame({"row": np.arange(len(values)), name: values})
        WRITERS[kind](frame, str(path), **{key: {name: value} for key, value in settings.items()})
        return path

    return write


@pytest.mark.parametrize(
    ("kind", "formats", "value", "expected"),
    [
        ("dta", "%td %d %-td %tdnn/dd/CCYY %tdMonth_dd,_CCYY %dD_m_Y", SAS_DAY, "2024-03-15"),
        ("dta", "%tc %tcDDmonCCYY_HH:MM %tcHH:MM", (SAS_DAY * DAY + 90) * 1e3, "2024-03-15 00:01:30"),
        ("dta", "%tC", (SAS_DAY * DAY + 27) * 1e3, "2024-03-15"),
        ("dta", "%tcHH:MM:SS %tchh:MM_am", 30_600_000, "08:30:00"),
        ("dta", "%tw", 64 * 52 + 2, "2024-01-15"),
        ("dta", "%tm %tmCCYY-NN", 64 * 12 + 2, "2024-03-01"),
        ("dta", "%tq", -1, "1959-10-01"),
        ("dta", "%th", 64 * 2 + 1, "2024-07-01"),
        ("dta", "%ty %tg %9.0g %-8.2fc", 2024, 2024),
        (
            "xpt",
            "WORDDATE18. MONYY7. YYQ6. JULIAN7. YYMMDD10. E8601DA. NLDATE. YEAR4.",
            SAS_DAY,
            "2024-03-15",
        ),
        ("xpt", "DATETIME20.3 DTDATE9. E8601DN. NLDATM. TOD8.", SAS_DAY * DAY + 90, "2024-03-15 00:01:30"),
        ("xpt", "TIME8. HHMM5. MMSS. HOUR.", 36 * 3_600, "36:00:00"),
        ("xpt", "BEST12. F8.2 COMMA9. Z3. PERCENT8.1", 2024, 2024),
        ("sav", "DATE11 ADATE10 EDATE8 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", SPSS_DAY * DAY, "2024-03-15"),
        ("sav", "DATETIME23.2 YMDHMS19", SPSS_DAY * DAY + 90, "2024-03-15 00:01:30"),
        ("sav", "TIME8 DTIME11", 36 * 3_600, "36:00:00"),
        ("sav", "F8.2 WKDAY3 MONTH3 DOLLAR8", 3, 3),
    ],
)
def test_display_formats(stored, kind, formats, value, expected):
    for shown in formats.split():
        read = read_table(stored(kind, [value, np.nan], variable_format=shown))["x"]
        assert read[0] == expected and pd.isna(read[1]), shown


@pytest.mark.parametrize(("shown", "message"), [("%tbtrade", "calendar"), ("%td", "years 1 to 9999")])
def test_dates_that_cannot_be_known(stored, shown, message):
    with pytest.raises(InputError, match=f"Column 'x'.*{message}"):
        read_table(stored("dta", [20_240_315.0], variable_format=shown))


def test_a_sas_format_kept_in_another_file(stored):
    with pytest.warns(DataWarning, match=r"'x' \(ARMF.*C\(column\)"):
        read_table(stored("xpt", [1.0, 2, 3], variable_format="ARMF."))


def test_a_transport_file_of_two_data_sets(stored):
    path = stored("xpt", [1.0, 2])
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(InputError, match="several data sets"):
        read_table(path)


def test_value_labels(stored):
    def read(values, labels, kind="dta"):
        return list(read_table(stored(kind, values, variable_value_labels=labels))["x"])

    arms = {1: "a", 2: "b", 3: "c"}
    assert read([1], arms) == ["a"]  # one new subject, whose code could pass for a yes
    assert read(["1", "3"], {"1": "a", "3": "c"}, "sav") == ["a", "c"]
    assert read([1, 2, 3, 4, 5], {1: "never", 5: "always"}) == [1, 2, 3, 4, 5]
    with pytest.warns(DataWarning, match=r"'x'.*every value but 4.*C\(x\)"):
        read([1, 2, 3] * 5 + [4], arms)


def test_encoded_ids_match_by_their_labels(stored):
    path = stored("dta", [1, 2], "id", variable_value_labels={1: "P2", 2: "P3"})
    data = JointData(path, pd.DataFrame({"id": ["P1", "P2", "P3"]}), time="row", value="row", outcomes=False)
    assert_array_equal(data.curves["row"].subject, [1, 2])


def test_ids_that_have_lost_digits(tmp_path, write):
    pd.DataFrame({"id": np.float32([20_240_001, 1])}).to_stata(tmp_path / "t.dta")
    pd.DataFrame({"id": [1.23456789012346e17, 1]}).to_excel(tmp_path / "t.xlsx")
    for path in (tmp_path / "t.dta", tmp_path / "t.xlsx", write("id,x\n1.23457E+17,1\n")):
        with pytest.raises(InputError, match=r"The ids .* as text"):
            JointData(None, path, outcomes=False)


@pytest.mark.parametrize(
    "times",
    [["06:00:00", "36:00:00"], [datetime.time(6), datetime.timedelta(hours=36)]],
    ids=["text", "cells"],
)
def test_clock_times_are_fractions_of_a_day(times):
    data = JointData(pd.DataFrame({"id": 1, "time": times, "value": 0}))
    assert_array_equal(data.curves["value"].time, [0.25, 1.5])


@pytest.mark.parametrize("cells", [[[1], [2]], [{"a": 1}, {"a": 2}]])
def test_nested_parquet_columns(tmp_path, cells):
    pd.DataFrame({"id": [1, 2], "x": cells}).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match=r"Column 'x'.*cells of the type"):
        read_table(tmp_path / "t.parquet")


@pytest.mark.parametrize(
    ("name", "first"), [("long", 150), ("deferred", 123_456), ("latin", "é"), ("ordered", "2"), ("named", 1)]
)
def test_r_columns(name, first):
    read = read_table(R_COLUMNS, sheet=name)["x"]
    assert read[0] == first and pd.isna(read[1])


def test_r_scale():
    assert_allclose(read_table(R_COLUMNS, sheet="scaled")["x"], [-(0.5**0.5), 0.5**0.5])


@pytest.mark.parametrize("name", ["list", "nested", "matrix", "complex", "yearmon", "bad_zone"])
def test_r_columns_that_are_not_understood(name):
    with pytest.raises(InputError, match=r"^Column 'x' of the table"):
        read_table(R_COLUMNS, sheet=name)


def test_an_r_object_that_cannot_be_parsed():
    with pytest.raises(InputError, match="saveRDS"):
        read_table(R_COLUMNS.with_name("raw.rda"))


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the time zone cannot be set")
def test_r_times_with_no_zone_are_local(monkeypatch):
    try:
        with monkeypatch.context() as patch, pytest.warns(DataWarning, match="'x'.*no time zone"):
            patch.setenv("TZ", "JST-9")  # where the file was made
            time.tzset()
            assert list(read_table(R_COLUMNS, sheet="no_zone")["x"]) == ["2024-01-02", "2024-01-03"]
    finally:
        time.tzset()


def scripted_workbook(path, results):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_formula(0, 0, "=TODAY()")
        sheet.write_row(1, 0, ["id", "dose", "x"])
        for i, result in enumerate(results, 2):
            sheet.write_row(i, 0, [i, i - 2])
            sheet.write_formula(i, 2, f"=2*B{i + 1}", None, result)
    return path


def test_formulas_that_were_never_calculated(tmp_path):
    with pytest.raises(InputError, match=r"never calculated.* in C3, C4\. Open .* save"):
        read_table(scripted_workbook(tmp_path / "t.xlsx", [0, 0]))
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([["id", "x"], [1, xlwt.Formula("1+1")]]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(tmp_path / "t.xls")
    with pytest.raises(InputError, match=r"never calculated.* in B2"):
        read_table(tmp_path / "t.xls")


def test_calculated_zeros_are_data(tmp_path):
    assert list(read_table(scripted_workbook(tmp_path / "t.xlsx", [0, 2]))["x"]) == [0, 2]
    # Saving in a spreadsheet program drops the request to calculate.
    with (
        zipfile.ZipFile(scripted_workbook(tmp_path / "t.xlsx", [0])) as old,
        zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert list(read_table(tmp_path / "saved.xlsx")["x"]) == [0]


@pytest.mark.parametrize("name", ["t.xlsx", "t.xls"])
def test_a_merged_value_fills_its_range(tmp_path, name):
    rows = [["Study 7"], ["id", "left", "right"], [1, 1, 14], [2, 3], [3, 5], [4, 6, 7], [], [5, 8]]
    merged = [(0, 0, 0, 2), (2, 3, 2, 2), (4, 4, 1, 2), (5, 6, 0, 0)]  # top, bottom, left, right
    modern = name == "t.xlsx"
    book = openpyxl.Workbook() if modern else xlwt.Workbook()
    sheet = book.active if modern else book.add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.cell(i + 1, j + 1, cell) if modern else sheet.write(i, j, cell)
    for top, bottom, left, right in merged:
        if modern:
            sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        else:
            sheet.merge(top, bottom, left, right)
    book.save(tmp_path / name)
    assert_array_equal(JointData(None, tmp_path / name).outcomes.right, [14, 14, 5, 7, np.inf])


def test_a_stray_cell_in_the_far_corner(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "x"])
    book.active["ZZ100000"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="nearly empty"):
        read_table(tmp_path / "t.xlsx")


def test_other_zip_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(InputError, match=r"save it as \.xlsx or CSV"):
        read_table(tmp_path / "t.ods")
