import csv
import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayesjm import DataWarning, InputError, JointData, read_table
from bayesjm.files.output import write_csv

WRITERS = {
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "t.parquet": lambda frame, path: frame.to_parquet(path),
    "t.sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "t.dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "t.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "t.rds": lambda frame, path: rdata.write_rds(path, frame),
    "t.RData": lambda frame, path: rdata.write_rda(path, {"patients": frame}),
    "t.csv.gz": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv().encode())),
}


@st.composite
def tables(draw):
    ids = draw(
        st.lists(
            st.from_regex(r"[0-9]{1,4}|[a-zé]{1,3}[0-9]", fullmatch=True), min_size=2, max_size=6, unique=True
        )
    )

    def column(values):
        return draw(st.lists(values, min_size=len(ids), max_size=len(ids)))

    left = np.array(column(st.integers(1, 10**6))) / 4
    right = left + np.array([1, *column(st.sampled_from([0, 0.5, 1500, np.nan]))[1:]])
    site = column(st.sampled_from(["Zürich", "a,b", "c;d", 'say "x"', "Дон", "=1+1"]))
    dose = np.array(column(st.integers(-(10**7), 10**7))) / 100
    return pd.DataFrame({"id": ids, "left": left, "right": right, "dose": dose, "site": site})


def assert_reads_back(path, table):
    data = JointData(None, path)
    assert list(data.ids) == list(table["id"])
    assert_array_equal(
        [data.outcomes.left, data.outcomes.right], [table["left"], table["right"].fillna(np.inf)]
    )
    read = data.table.rename(columns=str.lower)
    assert list(read["site"]) == list(table["site"])
    np.testing.assert_allclose(read["dose"], table["dose"], rtol=1e-14)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    table=tables(),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "\n  \n"]),
    title=st.sampled_from(["", "Relapse study, 2024\n\n", "Study;7\nid;12\n"]),
    header=st.sampled_from([str, str.upper, " {} ".format]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    blank=st.sampled_from(["", "NA", "."]),
)
def test_any_text_form_reads_back(
    tmp_path_factory, table, marks, encoding, ending, title, header, quoting, blank
):
    written = table.rename(columns=header)
    for name in written.select_dtypes("number"):
        written[name] = [blank if np.isnan(x) else repr(x).replace(".", marks[1]) for x in written[name]]
    text = title + written.to_csv(sep=marks[0], index=False, quoting=quoting, lineterminator="\n")
    path = tmp_path_factory.mktemp("text") / "t.csv"
    path.write_bytes(text.replace("\n", ending).encode(encoding))
    assert_reads_back(path, table)


@pytest.mark.parametrize("name", WRITERS)
@settings(derandomize=True, database=None, deadline=None, max_examples=5)
@given(table=tables())
def test_any_file_format_reads_back(tmp_path_factory, name, table):
    if name == "t.xlsx":  # openpyxl would store this as a formula
        table["site"] = table["site"].replace("=1+1", "two")
    path = tmp_path_factory.mktemp("format") / name
    WRITERS[name](table, path)
    assert_reads_back(path, table)


def test_our_own_spreadsheet_safe_output_reads_back(tmp_path):
    table = pd.DataFrame({"id": ["=1+1", "@x"], "left": 1.0, "right": 2.0, "dose": 1.0, "site": ["-a", "+b"]})
    write_csv(table, tmp_path / "t.csv")
    assert_reads_back(tmp_path / "t.csv", table)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("id;x\n1;1.234,5\n2;7\n", {}, [1234.5, 7]),
        ("id;x\n1;1\u00a0234,5\n2;−7\n", {}, [1234.5, -7]),
        ('id,x\n1,"1,234.5"\n2,1e3\n', {}, [1234.5, 1000]),
        ("id;x;y\n1;1,234;0,5\n2;7;1\n", {}, [1.234, 7]),
        ("id;x\n1;1.234\n2;0.5\n", {}, [1.234, 0.5]),
        ("id;x\n1;1.234\n2;7\n", {"decimal": ","}, [1234, 7]),
        ("id;x\n1;1.234\n2;7\n", {"decimal": "."}, [1.234, 7]),
        ("id , y , x\n1 , a b , 2\n", {}, [2]),
        ("sep=;\nid;x\n1;2\n", {}, [2]),
        ('id, y, x\n1, "a, b" , 2\n', {}, [2]),
        ("id   x\n 1   2.5\n22  NA\n", {}, [2.5, np.nan]),
        ("id,x,,\n1,2,,\n,,,\n3,4,,\n", {}, [2, 4]),
        ('id,y,x\n1,"two\nlines",2\n3,c,4\n', {}, [2, 4]),
        ("a,b\nk,x\n1,2\n", {"header_row": 2}, [2]),
        ("k:x\n1:2\n", {"delimiter": ":"}, [2]),
        ("x\n1\n2", {}, [1, 2]),
        ("id,x", {}, []),
    ],
)
def test_spellings(write, text, options, expected):
    assert_array_equal(read_table(write(text), **options)["x"], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;time;value\n1;1;1.234\n", "1.234 with decimals or 1234 .*option decimal"),
        ('id,time,value\n1,1,"1,234"\n', "option decimal"),
        ("id;time;value\n1;1;1.5\n1;2;2,5\n", "one decimal mark"),
        ("id,time,value\n1,1,2\n1,2,2,5\n", r"more cells than its header \(3\) in rows 3"),
        ('id,time,value\n1,1,"2\n1,2,3\n', "unclosed quote in row 2"),
        ("Title\n\nid,time,value\n1,1,2\n\n1,2,<5\n", r"'<5' \(row 6\)"),
        ("id,time,value\n1,1,10²\n", "'10²'"),
        ("id,time,value\n1,1,2\n,2,3\n", "no id in row 3"),
        ("id,time,value\n1,1,2\nTotal,1,2\n", "row of totals"),
        ("id,time,value,value\n1,1,2,3\n", "more than one column named 'value'"),
        ("id,time,Value,VALUE\n1,1,2,3\n", "More than one column could be 'value'"),
        ("id,time,value\nДон,1,2\n".encode("cp1251"), r"row 2.*option encoding"),
        ("\n \n", "is empty"),
        ("id,time,value\n", "no rows"),
        (b"PK\x03\x04 cut short", "cannot be read"),
        (b"PAR1 cut short", "cannot be read"),
    ],
)
def test_unclear_files_are_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        JointData(write(content))


def test_absent_files_and_other_objects(tmp_path):
    for source, message in [
        (tmp_path / "no.csv", "does not exist"),
        (tmp_path, "cannot be read"),
        ([1], "not list"),
    ]:
        with pytest.raises(InputError, match=message):
            JointData(source)


def test_code_pages(write):
    with pytest.warns(DataWarning, match="cp1252.*'Zürich' in row 2"):
        assert read_table(write("id,x\n1,Zürich\n".encode("cp1252")))["x"][0] == "Zürich"
    assert read_table(write("id,x\n1,Дон\n".encode("cp1251")), encoding="cp1251")["x"][0] == "Дон"


def test_short_rows_are_reported(write):
    with pytest.warns(DataWarning, match="fewer cells than its header in rows 3"):
        assert JointData(None, write("id,left,right\n1,1,2\n2,5\n")).outcomes.right[1] == np.inf


def test_sheets(tmp_path, trajectories, subjects):
    def book(**sheets):
        with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
            for name, frame in {"Read me": pd.DataFrame({"Notes": ["none"]}), **sheets}.items():
                frame.to_excel(writer, sheet_name=name, index=False)
        return path

    expected = JointData(trajectories, subjects).describe()
    assert JointData(trajectories, book(people=subjects)).describe() == expected
    path = book(Subjects=subjects, Trajectories=trajectories)
    assert JointData(path, path).describe() == expected
    path = book(people=subjects, diary=trajectories)
    assert JointData(path, path, sheet="Diary", subjects_sheet=2).describe() == expected
    with pytest.raises(InputError, match=r"several sheets: people, diary.*subjects_sheet"):
        JointData(trajectories, path)


@pytest.mark.parametrize(
    ("cell", "message"), [("#DIV/0!", "must hold numbers"), ("=1+1", "no stored result in C3")]
)
def test_a_broken_formula_is_not_censoring(tmp_path, cell, message):
    book = openpyxl.Workbook()
    for row in (["id", "left", "right"], [1, 1, 2], [2, 1, cell]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=message):
        JointData(None, tmp_path / "t.xlsx")


def test_a_workbooks_true_numbers_ignore_the_decimal_mark(tmp_path):
    pd.DataFrame({"x": [1.234, "2,5"]}).to_excel(tmp_path / "t.xlsx", index=False)
    assert_array_equal(read_table(tmp_path / "t.xlsx", decimal=",")["x"], [1.234, 2.5])


def test_spss_labels_missing_codes_and_dates(tmp_path):
    table = pd.DataFrame({"site": [1, 3], "male": [1, 0], "age": [30, 99], "day": datetime.date(2024, 1, 2)})
    labels = {"site": {1: "north", 3: "south"}, "male": {0: "woman", 1: "man"}}
    pyreadstat.write_sav(
        table, str(tmp_path / "t.sav"), variable_value_labels=labels, missing_ranges={"age": [99]}
    )
    read = read_table(tmp_path / "t.sav")
    assert (list(read["site"]), list(read["male"]), read["day"][0]) == (
        ["north", "south"],
        [1, 0],
        "2024-01-02",
    )
    assert_array_equal(read["age"], [30, np.nan])


def test_r_dates(tmp_path):
    # R's own text serialisation of data.frame(day = as.Date(c("2024-01-02", NA))).
    def text(word):
        return f"262153 {len(word)} {word}"

    words = (
        f"A 2 262912 131840 787 1 782 2 19724 NA 1026 1 {text('class')} 16 1 {text('Date')} 254 "
        f"1026 1 {text('names')} 16 1 {text('day')} 1026 511 16 1 {text('data.frame')} "
        f"1026 1 {text('row.names')} 13 2 NA -2 254"
    )
    (tmp_path / "t.rds").write_text("\n".join(words.split()) + "\n")
    assert list(read_table(tmp_path / "t.rds")["day"]) == ["2024-01-02"]  # the empty row is skipped
