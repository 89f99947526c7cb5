"""One cohort, stored as each program would store it, gives one JointData."""

import bz2
import datetime
import gzip
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from bayesjm import JointData

R_FILES = Path(__file__).parent / "r_files"
IDS = [2**53 + 1, 2**53, 2**53 + 3, 17]
STARTS = ["2024-01-01", "2024-02-28", "1959-12-31", "2024-06-30"]
SEEN = ["2024-01-02 00:30:00", "2024-03-31 23:45:10", "2024-07-01 12:00:00", None]
COVARIATES = pd.DataFrame(
    {
        "arm": ["low", "control", None, "high"],
        "age": [31.5, np.nan, 27, 60],
        "site": ["Zürich", "東京", "Zürich", "Дон"],
        "seen": SEEN,
        "woke": ["08:30:00", "00:00:00", "23:59:59", None],
        "smoker": [1, 0, np.nan, 1],
    }
)
SUBJECTS = COVARIATES.assign(
    id=IDS,
    start=pd.to_datetime(STARTS),
    left=[0, 2.5, 4, 30],
    right=[3, np.nan, 4, 60],
    seen=pd.to_datetime(SEEN),
    woke=[datetime.time(8, 30), datetime.time(0), datetime.time(23, 59, 59), None],
)
DIARY = pd.DataFrame(
    {
        "id": np.repeat(IDS, 2),
        "time": pd.to_datetime([f"{day} {hour}:00" for day in STARTS for hour in ("06", "18")]),
        "value": [0.5, -1.25, np.nan, 2, 7, 0, 1, 3],
    }
)
ARMS = {1: "control", 2: "low", 3: "high"}


def assert_is_the_cohort(trajectories, subjects, covariates=COVARIATES, **options):
    data = JointData(trajectories, subjects, origin="start", **options)
    assert list(data.ids) == list(map(str, IDS))
    curves = data.curves["value"]
    assert_array_equal(curves.subject, [0, 0, 1, 2, 2, 3, 3])
    assert_allclose(curves.time, [0.25, 0.75, 0.75, 0.25, 0.75, 0.25, 0.75], rtol=0, atol=1e-9)
    assert_array_equal(curves.value, [0.5, -1.25, 2, 7, 0, 1, 3])
    assert_array_equal([data.outcomes.left, data.outcomes.right], [[0, 2.5, 4, 30], [3, np.inf, 4, 60]])
    pd.testing.assert_frame_equal(data.table.rename(columns=str.lower), covariates, check_exact=True)


def write_parquet(frame, path):
    frame = frame.astype({name: "category" for name in frame if name == "arm"})
    zoned = {name: frame[name].dt.tz_localize("Asia/Tokyo") for name in frame if name in ("seen", "time")}
    frame.assign(**zoned).to_parquet(path)


def write_spss(frame, path, **settings):
    frame = frame.astype({"id": str})
    if "arm" in frame:
        frame = frame.assign(arm=[2, 1, 9, 3], age=[31.5, 999, 27, 60], start=frame["start"].dt.date)
        settings["variable_value_labels"] = {"arm": ARMS | {9: "refused"}, "smoker": {0: "never", 1: "ever"}}
        settings["missing_ranges"] = {"arm": [9], "age": [{"lo": 900, "hi": 999}]}
    pyreadstat.write_sav(frame, str(path), **settings)


def write_stata(frame, path):
    frame, settings = frame.astype({"id": str}), {}
    if "arm" in frame:
        days = (frame["start"] - pd.Timestamp("1960-01-01")).dt.days
        frame = frame.assign(arm=[2, 1, "a", 3], age=[31.5, "b", 27, 60], start=days)
        settings = {
            "variable_value_labels": {"arm": ARMS | {"a": "refused"}},
            "missing_user_values": {"arm": ["a"], "age": ["b"]},
            "variable_format": {"start": "%tdnn/dd/CCYY"},
        }
    pyreadstat.write_dta(frame, str(path), **settings)


def write_xls(sheets, path):
    book = xlwt.Workbook()
    shown = {pd.Timestamp: "yyyy-mm-dd hh:mm", datetime.time: "hh:mm:ss"}
    for name, frame in sheets.items():
        sheet = book.add_sheet(name)
        for i, row in enumerate([frame.columns, *frame.astype(object).to_numpy()]):
            for j, cell in enumerate(row):
                if not pd.isna(cell):
                    sheet.write(i, j, cell, xlwt.easyxf(num_format_str=shown.get(type(cell), "General")))
    book.save(path)


def write_xlsx(sheets, path):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False)
            if "woke" in frame:  # pandas would write these as text
                for i, time in enumerate(frame["woke"], 2):
                    writer.sheets[name].cell(i, frame.columns.get_loc("woke") + 1).value = time


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t", decimal=",", encoding="utf-16"),
    "csv.bz2": lambda frame, path: path.write_bytes(bz2.compress(frame.to_csv(index=False).encode())),
    "parquet": write_parquet,
    "sav": write_spss,
    "zsav": partial(write_spss, compress=True),
    "dta": write_stata,
    "xpt": lambda frame, path: pyreadstat.write_xport(frame.astype({"id": str}), str(path)),
}


def test_data_frames():
    assert_is_the_cohort(DIARY, SUBJECTS)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_for_each_table(tmp_path, suffix):
    paths = tmp_path / f"diary.{suffix}", tmp_path / f"subjects.{suffix}"
    for frame, path in zip((DIARY, SUBJECTS), paths, strict=True):
        WRITERS[suffix](frame, path)
    assert_is_the_cohort(*paths)


def test_spss_portable_files(tmp_path):
    sites = list("ABAC")  # the format has no other alphabets
    for name, frame in {"diary": DIARY, "subjects": SUBJECTS.assign(site=sites)}.items():
        pyreadstat.write_por(frame.astype({"id": str}), str(tmp_path / f"{name}.por"))
    assert_is_the_cohort(tmp_path / "diary.por", tmp_path / "subjects.por", COVARIATES.assign(site=sites))


@pytest.mark.parametrize(("name", "write"), [("t.xlsx", write_xlsx), ("t.xls", write_xls)])
def test_a_workbook_of_several_sheets(tmp_path, name, write):
    coded = SUBJECTS.astype({"id": str}).fillna({"age": 999})
    notes = pd.DataFrame({"Notes": ["999 is unknown"]})
    write({"Read me": notes, "Subjects": coded, "Trajectories": DIARY.astype({"id": str})}, tmp_path / name)
    assert_is_the_cohort(tmp_path / name, tmp_path / name, missing={"age": [999]})


@pytest.mark.parametrize("names", [("diary.rds", "subjects.rds"), ("workspace.RData", "workspace.RData")])
def test_files_written_by_r(names):
    assert_is_the_cohort(*(R_FILES / name for name in names))


def test_sas_data_sets(tmp_path):
    paths = tmp_path / "diary.sas7bdat", tmp_path / "subjects.sas7bdat"
    for path in paths:
        path.write_bytes(gzip.decompress((R_FILES / f"{path.name}.gz").read_bytes()))
    assert_is_the_cohort(*paths)
