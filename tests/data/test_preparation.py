import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayesjm import DataWarning, InputError, JointData, prepare

INF = np.inf


def one_subject(reports, tests, **options):
    table = prepare.relapse_intervals(
        pd.DataFrame({"id": 1, "day": reports}),
        pd.DataFrame({"id": 1, "day": list(tests), "positive": list(tests.values())}),
        pd.DataFrame({"id": [1], "seen": 90, "earlier": 60, "never": np.nan}),
        **options,
    )
    return tuple(table.loc[0, ["left", "right", "rule"]])


@pytest.mark.parametrize(
    ("reports", "tests", "expected"),
    [
        ([20, 9], {14: 1}, (9, 9, "self_report")),
        ([14], {14: 1}, (14, 14, "self_report")),
        ([9], {14: 0}, (9, 9, "self_report")),
        ([40], {7: 0, 14: 0, 30: 1, 35: 0}, (14, 30, "positive_test")),
        ([], {14: "Positive"}, (0, 14, "positive_test")),
        ([], {7: "neg", 14: None, 30: "pos"}, (7, 30, "positive_test")),
        ([-3, 0], {-1: 1, 30: 0}, (30, INF, "censored")),
        ([], {}, (0, INF, "no_follow_up")),
    ],
)
def test_the_papers_rules(reports, tests, expected):
    assert one_subject(reports, tests) == expected


def test_last_contact():
    assert one_subject([], {30: 0}, last_contact=["earlier", "seen", "never"]) == (90, INF, "censored")
    assert one_subject([], {30: 0}, last_contact="never") == (30, INF, "censored")
    with pytest.warns(DataWarning, match="after the last contact for ids 1"):
        assert one_subject([95], {30: 0}, last_contact="seen") == (90, INF, "censored")


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(st.integers(1, 50), st.booleans(), st.sets(st.integers(1, 40), min_size=1))
def test_the_interval_holds_the_true_first_use(first_use, honest, visits):
    left, right, _ = one_subject([first_use] * honest, {day: day >= first_use for day in visits})
    assert left == first_use == right if honest else left < first_use <= right


def test_a_dated_calendar_of_amounts():
    calendar = pd.DataFrame(
        {"id": list("aaabb"), "date": [f"2024-01-0{d}" for d in (1, 3, 5, 4, 9)], "amount": [5, 0, 2, 0, 0]}
    )
    people = pd.DataFrame({"id": ["b", "a"], "quit": "2024-01-02", "age": [30, 40]})
    table = prepare.relapse_intervals(calendar, subjects=people, amount="amount", origin="quit")
    assert table[["id", "left", "right", "age"]].to_numpy().tolist() == [["b", 7, INF, 30], ["a", 3, 3, 40]]
    with pytest.raises(InputError, match=r"'amount' .* holds zeros"):
        prepare.relapse_intervals(calendar, subjects=people, origin="quit")
    with pytest.raises(InputError, match="no row in the subjects table: a"):
        prepare.relapse_intervals(calendar, subjects=people[:1], amount="amount", origin="quit")


def test_results_in_another_coding_are_refused():
    with pytest.raises(InputError, match=r"but has 2 \(row 1\)"):
        one_subject([], {7: 2})


@pytest.mark.parametrize("weekday", ["sunday", "Wednesday"])
def test_weekday_alignment(weekday):
    starts = pd.date_range("1969-12-28", periods=7)
    calendar = pd.concat(
        pd.DataFrame({"id": i, "date": pd.date_range(d, periods=20)}) for i, d in enumerate(starts)
    )
    calendar = calendar.assign(value=calendar["date"].dt.dayofyear, name=calendar["date"].dt.day_name())
    aligned = prepare.align_weekday(calendar.iloc[::-1], weekday=weekday, days=10).sort_values(["id", "time"])
    assert list(aligned["time"]) == list(range(1, 11)) * 7
    assert set(aligned.query("time == 1")["name"]) == {weekday.title()}
    if weekday == "sunday":  # only the first subject starts on one; the rest wait for 4 January
        assert list(aligned.query("time == 1")["value"]) == [362, *[4] * 6]
    curves = JointData(calendar, time="date", first_weekday=weekday, days=10).curves["value"]
    assert_array_equal([curves.time, curves.value], aligned[["time", "value"]].T)


def test_amounts():
    assert_allclose(prepare.log_amount([0, 1.5, np.nan]), [np.log(0.5), np.log(2), np.nan])
    assert_array_equal(prepare.any_use([0, 0.1, np.nan]), [0, 1, np.nan])
    with pytest.raises(InputError, match="-99"):
        prepare.any_use([-99])


def test_fill_calendar():
    days = pd.DataFrame({"id": [1, 1, 1, 1], "day": [-1, -1, 0, 5], "grams": [1, 2, 4, 8]})
    assert list(prepare.fill_calendar(days, first=-2, last=0, ids=[2, 1])["value"]) == [0, 0, 0, 0, 1, 1]
    assert list(prepare.fill_calendar(days, first=-2, last=0, amount="grams")["value"]) == [0, 3, 4]


def test_landmark_function(trajectories, subjects):
    data = prepare.landmark(JointData(trajectories, subjects), 2)
    assert list(data.ids) == ["b", "c"] and data.left_out["straddling"] == ["a"]
    assert_array_equal(data.outcomes.left, [0.5, 2])
