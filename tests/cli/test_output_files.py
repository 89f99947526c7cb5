import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesjm import InputError
from bayesjm.files.output import check_outputs, write_csv

TABLE = pd.DataFrame({"a": [1, 2]})


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text_and_ids_stay_as_typed(tmp_path, dtype):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1"]
    plain = ["007", "-5", "+1.5e-3", "<b>x</b>", "Zoë", "a,b", "a\r=1", "-"]
    frame = pd.DataFrame({"=id": pd.Series(risky + plain, dtype=dtype), "x": -np.inf})
    before = frame.copy()
    write_csv(frame, tmp_path / "t.csv")
    expected = [["'" + text, "-inf"] for text in risky] + [[text, "-inf"] for text in plain]
    assert cells(tmp_path / "t.csv") == [["'=id", "x"], *expected]
    pd.testing.assert_frame_equal(frame, before)


def test_mixed_ids_are_not_converted(tmp_path):
    write_csv(pd.DataFrame({"id": pd.Series([7, 7.5, None], dtype=object), "x": 1}), tmp_path / "t.csv")
    assert [row[0] for row in cells(tmp_path / "t.csv")] == ["id", "7", "7.5", ""]


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=10))
def test_numbers_keep_every_digit(tmp_path_factory, numbers):
    path = tmp_path_factory.mktemp("csv") / "t.csv"
    write_csv(pd.DataFrame({"x": numbers}), path)
    assert [float(row[0]) for row in cells(path)[1:]] == numbers


def test_our_own_output_is_replaced_even_after_its_folder_moves(tmp_path):
    write_csv(TABLE, tmp_path / "new" / "deep" / "t.csv")
    moved = (tmp_path / "new").rename(tmp_path / "moved") / "deep" / "t.csv"
    write_csv(TABLE * 2, moved)
    assert moved.read_text() == "a\n2\n4\n"


@pytest.mark.parametrize("ours_first", [False, True])
def test_a_users_file_or_edit_survives(tmp_path, ours_first):
    path = tmp_path / "t.csv"
    if ours_first:
        write_csv(TABLE, path)
    path.write_text("a\n1\n3\n")
    with pytest.raises(InputError, match=r"Will not overwrite .*t\.csv"):
        write_csv(TABLE, path)
    assert path.read_text() == "a\n1\n3\n"


def test_a_file_that_appears_during_the_work_survives(tmp_path):
    path = tmp_path / "t.csv"
    check_outputs([path])
    path.write_text("theirs")
    with pytest.raises(InputError, match="Will not overwrite"):
        write_csv(TABLE, path)
    assert path.read_text() == "theirs"


def test_unusable_paths_are_refused_and_checking_creates_nothing(tmp_path):
    check_outputs([tmp_path / "new" / "t.csv"])
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    (tmp_path / "link").symlink_to(tmp_path / "nowhere")
    for path, cause in [("file/t.csv", "not a folder"), (".", "it is a folder"), ("link", "not overwrite")]:
        with pytest.raises(InputError, match=cause):
            check_outputs([tmp_path / path])
