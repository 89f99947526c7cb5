import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayesjm import InputError, JointData, limits
from bayesjm.data import Curves
from bayesjm.model.parts.listed import as_family

INF = np.inf


def people(**columns):
    n = len(next(iter(columns.values())))
    return pd.DataFrame({"id": list("abcdef")[:n], **columns})


def bounds(data):
    return list(zip(data.outcomes.left, data.outcomes.right, strict=True))


def test_tidy_tables(trajectories, subjects):
    data = JointData(trajectories, subjects)
    assert data.ids.dtype == object and list(data.ids) == ["a", "b", "c"]
    assert_array_equal(data.curves["value"].subject, [0, 0, 0, 1, 1, 2])
    assert bounds(data) == [(0, 3), (2.5, INF), (4, 4)]
    assert_array_equal(data.outcomes.entry, 0)
    pd.testing.assert_frame_equal(data.table, subjects[["age", "site"]])


def test_the_callers_tables_are_left_alone(trajectories, subjects):
    before = trajectories.copy(), subjects.copy()
    JointData(trajectories, subjects, missing=[2, 40]).curves["value"].value[:] = 0
    pd.testing.assert_frame_equal(trajectories, before[0])
    pd.testing.assert_frame_equal(subjects, before[1])


def test_row_order_index_labels_and_blanks_change_nothing(trajectories, subjects):
    blanks = pd.DataFrame({"id": ["a", "c"], "time": [9, np.nan], "value": np.nan})
    messy = pd.concat([trajectories, blanks]).iloc[::-1].set_axis([0] * 8)
    data, tidy = JointData(messy, subjects), JointData(trajectories, subjects)
    for name in ("subject", "time", "value"):
        assert_array_equal(getattr(data.curves["value"], name), getattr(tidy.curves["value"], name))
    assert data.describe()["trajectories"]["value"]["left_out"] == {"blank_values": 2}


def test_ids_without_a_subjects_table_are_sorted_naturally():
    table = pd.DataFrame({"id": ["s10", "s2", "s1"], "time": 1, "value": [3, 2, 1]})
    data = JointData(table)
    assert list(data.ids) == ["s1", "s2", "s10"] and data.outcomes is None
    assert_array_equal(data.curves["value"].value, [1, 2, 3])


def test_ids_match_as_text_but_for_a_trailing_point_zero(write):
    curves = write("time,value,Patient No\n1,10,7.0\n1,20,007\n1,30,1.10\n1,40,1.1\n", "t.csv")
    table = write("patient no,left,right\n007,1,2\n7,1,2\n1.1,1,2\n1.10,1,2\n", "s.csv")
    data = JointData(curves, table, id="patient no")
    assert list(data.ids) == ["007", "7", "1.1", "1.10"]
    assert_array_equal(data.curves["value"].value, [20, 10, 40, 30])


def test_long_ids_never_merge():
    ids = [2**60, 2**60 + 1]
    assert list(JointData(None, pd.DataFrame({"id": ids, "left": 1, "right": 2})).ids) == list(map(str, ids))
    with pytest.raises(InputError, match="too long to tell apart"):
        JointData(pd.DataFrame({"id": np.array(ids, dtype=float), "time": 1, "value": 2}))


def test_lost_zeros_in_an_id_are_explained():
    curves = pd.DataFrame({"id": [7], "time": 1, "value": 1})
    with pytest.raises(InputError, match="'7' is not '007'"):
        JointData(curves, pd.DataFrame({"id": ["007"], "left": 1, "right": 2}))


def test_an_id_in_the_index_or_under_another_name(trajectories, subjects):
    data = JointData(trajectories.set_index("id"), subjects.rename(columns={"id": "who"}), subjects_id="who")
    assert data.describe() == JointData(trajectories, subjects).describe()


def test_no_points_one_point_and_a_repeated_time(subjects):
    curves = pd.DataFrame({"id": list("bcc"), "time": 1, "value": [1, 3, 2]})
    data = JointData(curves, subjects)
    assert_array_equal(data.curves["value"].value, [1, 2, 3])
    told = data.describe()["trajectories"]["value"]
    assert (told["subjects_without"], told["repeated_times"], told["per_subject"]) == (1, 1, [0, 2])


@pytest.mark.parametrize("empty", [np.inf, np.nan, None, pd.NA, "NA", ".", "", " ", "Inf", "None", "n/a"])
def test_every_spelling_of_right_censoring(empty):
    assert bounds(JointData(None, people(left=[1, 2], right=[3, empty]))) == [(1, 3), (2, INF)]


def test_censoring_at_zero_and_an_empty_left_bound():
    assert bounds(JointData(None, people(left=[0, None], right=[None, 3]))) == [(0, INF), (0, 3)]


def test_an_empty_left_bound_starts_at_entry():
    data = JointData(None, people(left=[None], right=[3], start=[1]), entry="start")
    assert bounds(data) == [(1, 3)] and data.table.shape == (1, 0)


def test_the_papers_delta_overrides_equal_bounds():
    table = people(left=[5, 5, 2, 2], right=[5, 5, 6, 6], delta=[0, 1, 0, 1])
    assert bounds(JointData(None, table, event="delta")) == [(5, INF), (5, 5), (2, INF), (2, 6)]


def test_time_and_status_in_either_coding():
    table = people(days=[3, 8], flag=["yes", "no"])
    assert bounds(JointData(None, table, event_time="days", event="flag")) == [(3, 3), (8, INF)]
    assert bounds(JointData(None, table, event_time="days", censored="flag")) == [(3, INF), (8, 8)]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"left": [1, 5], "right": [2, 3]}, {}, r"left bound is after the right bound for ids b \(row 2"),
        ({"left": [1, -1], "right": [2, 3]}, {}, "negative for ids b"),
        ({"left": [1, None], "right": [2, None]}, {}, "Both bounds are missing for ids b"),
        ({"left": [1, 2], "right": [None, INF]}, {}, "no event at all"),
        ({"left": [1, INF], "right": [2, INF]}, {}, "infinite for ids b"),
        ({"left": [1, 2], "right": [2, "soon"]}, {}, r"'soon' \(row 2\)"),
        ({"left": [1, 2], "right": [2, None], "e": [1, 1]}, {"event": "e"}, "right is empty, for ids b"),
        ({"left": [1, 2], "right": [2, 3], "e": [1, 2]}, {"event": "e"}, "coded 1/2"),
        ({"left": [1, 2], "right": [2, 3], "e": [1, None]}, {"event": "e"}, "must hold 0 or 1"),
        ({"left": [1, 2], "right": [2, 3], "s": [0, 2.5]}, {"entry": "s"}, "Entry is after .* ids b"),
        ({"left": [1, 2], "right": [2, 3], "s": [0, None]}, {"entry": "s"}, "entry time is missing"),
        ({"lefft": [1], "right": [2]}, {}, "Did you mean 'lefft'"),
        ({"t": [1]}, {"event_time": "t"}, "name the status column"),
        ({"t": [1]}, {"event": "a", "censored": "b"}, "not both"),
    ],
)
def test_malformed_outcomes_are_named(columns, options, message):
    with pytest.raises(InputError, match=message):
        JointData(None, people(**columns), **options)


def test_every_problem_comes_at_once(trajectories):
    table = pd.DataFrame({"id": list("abb"), "left": [5, 1, 1], "right": [3, 2, 2]})
    trajectories.loc[1, "time"] = np.nan
    with pytest.raises(InputError, match="4 problems") as error:
        JointData(trajectories, table)
    for part in ("more than one row for ids b", "subjects table: c", "no usable time", "after the right"):
        assert part in str(error.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log_halff"}, "Did you mean 'log_half'"),
        ({"transform": {"valu": "log"}}, "Did you mean 'value'"),
        ({"landmark": "two"}, "landmark must be a number"),
        ({"landmark": np.nan}, "landmark must be a number"),
        ({"time_scale": 0}, "above 0"),
        ({"wide": "MOOD"}, "true or false"),
        ({"outcomes": "no"}, "true or false"),
        ({"days": 80}, "first_weekday"),
        ({"id": ["id"]}, "must be text"),
        ({"value": []}, "No trajectory"),
    ],
)
def test_bad_options(trajectories, subjects, options, message):
    with pytest.raises(InputError, match=message):
        JointData(trajectories, subjects, **options)


def test_new_subjects_need_no_outcomes_and_no_rows(trajectories, subjects):
    subjects["left"] = "never read"
    data = JointData(trajectories.iloc[:0], subjects, outcomes=False)
    assert data.outcomes is None and list(data.table) == ["age", "site"]
    assert data.curves["value"].time.shape == (0,)
    json.dumps(data.describe(), allow_nan=False)


def test_covariate_types():
    table = people(
        left=[1, 1, 1],
        right=[2, 2, 2],
        smoker=["Yes", "no", None],
        flag=[True, False, True],
        sex=["F", "F", "F"],
        dose=["1.5", "-99", " 3"],
        site=pd.Categorical([1, 2, 3]),
        help=["none", "yes", "no"],
        note=["<b>x</b>", "=1+1", "NA"],
    )
    read = JointData(None, table, missing=[-99]).table
    assert_array_equal(read[["smoker", "flag", "dose"]].T, [[1, 0, np.nan], [1, 0, 1], [1.5, np.nan, 3]])
    assert read[["sex", "site", "help", "note"]].T.to_numpy().tolist() == [
        ["F", "F", "F"],
        ["1", "2", "3"],
        ["none", "yes", "no"],
        ["<b>x</b>", "=1+1", None],
    ]


@pytest.mark.parametrize("values", [["yes", "No"], ["TRUE", "false"], [True, False], [True, "no"]])
def test_words_for_binary_values(values):
    curves = JointData(pd.DataFrame({"id": 1, "time": [1, 2], "value": values})).curves["value"]
    assert_array_equal(curves.value, [1, 0])


def test_subset_repeats_subjects(trajectories, subjects):
    data = JointData(trajectories.assign(n=9), subjects, trials="n")
    part = data.subset([2, 0, 2])
    assert list(part.ids) == ["c", "a", "c"] and list(part.table["age"]) == [27, 31.5, 27]
    assert_array_equal(part.curves["value"].subject, [0, 1, 1, 1, 2])
    assert_array_equal(part.curves["value"].value, [7, 0.5, -1.25, 1234.5, 7])
    assert_array_equal(part.curves["value"].trials, [9] * 5)
    assert bounds(part) == [(4, 4), (0, 3), (4, 4)]
    assert list(data.subset([False, True, False]).ids) == ["b"] and data.subset([]).n_subjects == 0


def test_options_survive_json_and_read_new_tables(trajectories, subjects):
    renamed = trajectories.rename(columns={"value": "amount"})
    data = JointData(renamed, subjects, value="amount", time_scale=np.int64(7), missing=[2])
    again = JointData(renamed, subjects[["id"]], **json.loads(json.dumps(data.options)), outcomes=False)
    assert_array_equal(again.curves["amount"].time, [7, 14, 21, 7, 14])
    rebuilt = JointData.from_arrays(data.ids, data.curves, data.outcomes, data.table, data.options)
    assert rebuilt.describe()["fingerprint"] == data.describe()["fingerprint"]


@pytest.mark.parametrize(
    ("family", "values", "trials", "message"),
    [
        ("bernoulli", [1, 2], None, r"values 2 \(ids b\).*coded 1/2"),
        ("bernoulli", [0, 3.5], None, "transform='use'"),
        ("poisson", [1, -1], None, r"values -1 \(ids b\)"),
        ("negative_binomial", [0.5, 1], None, r"values 0.5 \(ids a\)"),
        ("binomial", [1, 8], [7, 7], r"values 8 \(ids b\)"),
        ("binomial", [1, 2], None, "option trials"),
        ("gausian", [1, 2], None, "Did you mean 'gaussian'"),
    ],
)
def test_values_outside_the_family(family, values, trials, message):
    curves = Curves(np.arange(2), np.ones(2), np.array(values, float), trials and np.array(trials, float))
    with pytest.raises(InputError, match=message):
        as_family(family).check("use", curves, np.array(["a", "b"]))


@pytest.mark.parametrize("family", ["gaussian", "student_t", "bernoulli", "binomial", "poisson"])
def test_values_inside_the_family(family):
    as_family(family).check(
        "use", Curves(np.arange(2), np.ones(2), np.ones(2), np.ones(2)), np.array(["a", "b"])
    )


@pytest.mark.parametrize("kind", ["rows", "subjects", "columns", "cells", "bytes"])
def test_limits_refuse(kind, monkeypatch, write, subjects):
    limits.check_limit(kind, limits.LIMITS[kind][0])
    monkeypatch.setitem(limits.LIMITS, kind, (2, kind, ""))
    with pytest.raises(InputError, match=f"{kind} is past the limit of 2"):
        JointData(None, write(subjects.to_csv(index=False)))
