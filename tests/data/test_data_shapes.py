import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesjm import DataWarning, InputError, JointData


def fingerprint(data):
    return data.describe()["fingerprint"]


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("MOOD{}", {"value": "mood", "wide": True}),
        ("day_{}", {"wide": True}),
        ("Week {}", {"wide": True}),
        ("{}", {"wide": True}),
        ("at {} days", {"wide_times": {f"at {t:g} days": t for t in (1, 2, 2.5, 3)}}),
    ],
)
def test_wide_equals_long(trajectories, subjects, header, options):
    wide = trajectories.pivot(index="id", columns="time", values="value")
    wide = wide.rename(columns=lambda t: header.format(f"{t:g}")).iloc[:, ::-1].reset_index()
    expected = JointData(trajectories, subjects)
    for data in (JointData(wide, subjects, **options), JointData(wide.merge(subjects), **options)):
        assert fingerprint(data) == fingerprint(expected)
        pd.testing.assert_frame_equal(data.table, expected.table)


def test_wide_headers_with_signs_and_dates():
    signed = pd.DataFrame({"id": [1], "d-2": 5, "d0": 6})
    assert_array_equal(JointData(signed, wide=True).curves["value"].time, [-2, 0])
    with pytest.raises(InputError, match="hyphen or a minus"):
        JointData(pd.DataFrame({"id": [1], "d-1": 5, "d-2": 6}), wide=True, value="d")
    dated = pd.DataFrame({"id": [1], "start": "2024-03-01", "2024-02-28": 5, pd.Timestamp("2024-03-02"): 6})
    assert_array_equal(JointData(dated, wide=True, origin="start").curves["value"].time, [-2, 1])


def test_wide_problems():
    table = pd.DataFrame({"id": [1, 1], "a1": 1, "a2": 2, "b1": 3, "b2": 4})
    with pytest.raises(InputError, match="series there: a, b"):
        JointData(table, wide=True)
    with pytest.raises(InputError, match="more than one row for ids 1"):
        JointData(table, wide=True, value="a")


def test_one_table_with_the_outcome_on_each_row_or_only_the_first(trajectories, subjects):
    expected = JointData(trajectories, subjects).describe()
    table = trajectories.merge(subjects)
    assert JointData(table.iloc[::-1]).describe() == expected
    table.loc[table["id"].duplicated(), ["left", "right", "age", "site"]] = None
    assert JointData(table.iloc[::-1]).describe() == expected


def test_one_table_with_columns_that_change(trajectories, subjects):
    table = trajectories.merge(subjects).assign(weight=range(6))
    assert JointData(table).describe()["ignored_columns"] == ["weight"]
    table.loc[1, "right"] = np.nan
    with pytest.raises(InputError, match=r"'right' .* changes for ids a"):
        JointData(table)
    assert JointData(table, outcomes=False).outcomes is None


def test_several_trajectories(trajectories, subjects):
    both = trajectories.assign(drinks=[0, 1, 2, np.nan, 4, 5])
    one = JointData(both, subjects, value=["value", "drinks"], trials={"drinks": 7})
    tables = {"value": trajectories, "drinks": both.rename(columns={"time": "day"})}
    two = JointData(
        tables, subjects, value={"drinks": "drinks"}, time={"drinks": "day"}, trials={"drinks": 7}
    )
    assert list(one.curves) == ["value", "drinks"] and fingerprint(one) == fingerprint(two)
    assert one.curves["value"].trials is None
    assert_array_equal(one.curves["drinks"].trials, [7] * 5)


def test_two_parts_from_one_column():
    table = pd.DataFrame({"id": 1, "time": [1, 2, 3], "amount": [0, np.e, 1]})
    parts = {"use": "use", "level": "log_positive", "paper": "log_half"}
    curves = JointData(table, value=dict.fromkeys(parts, "amount"), transform=parts).curves
    assert_array_equal(curves["use"].value, [0, 1, 1])
    assert_allclose([curves["level"].time, curves["level"].value], [[2, 3], [1, 0]])
    assert_allclose(np.exp(curves["paper"].value), table["amount"] + 0.5)
    with pytest.raises(InputError, match="log needs amounts above 0"):
        JointData(table, value="amount", transform="log")


@pytest.mark.parametrize(
    ("spelling", "options"),
    [
        ("%Y-%m-%d", {}),
        ("%Y/%m/%d", {}),
        ("%d.%m.%Y", {"dayfirst": True}),
        ("%m/%d/%y", {"dayfirst": False}),
        ("%d %b %Y", {}),
        ("%d%b%Y", {}),
        ("%B %d, %Y", {}),
        ("%Y-%m-%dT00:00:00+02:00", {}),
        ("%m/%d/%Y 12:00 AM", {"dayfirst": False}),
        ("%Y%m%d", {"date_format": "%Y%m%d"}),
        ("serial", {"date_format": "excel"}),
        ("zoned", {}),
    ],
)
def test_dates_count_from_each_subjects_origin(spelling, options):
    def dates(*texts):
        moments = pd.Series(pd.to_datetime(texts))
        if spelling == "serial":
            return (moments - pd.Timestamp("1899-12-30")).dt.days
        return (
            moments.dt.tz_localize("America/New_York")
            if spelling == "zoned"
            else moments.dt.strftime(spelling)
        )

    curves = pd.DataFrame(
        {"id": [1, 1, 2], "time": dates("2024-02-27", "2024-03-01", "2023-12-31"), "value": 1}
    )
    table = pd.DataFrame(
        {
            "id": [1, 2],
            "start": dates("2024-03-01", "2024-01-02"),
            "left": dates("2024-03-05", "2024-02-01"),
            "right": dates("2024-03-21", None),
        }
    )
    data = JointData(curves, table, origin="start", **options)
    assert_array_equal(data.curves["value"].time, [-3, 0, -2])
    assert_array_equal([data.outcomes.left, data.outcomes.right], [[4, 30], [20, np.inf]])


def test_other_origins():
    table = pd.DataFrame({"id": [1, 1, 2], "time": ["13/01/2024", "01/02/2024", "02/02/2024"], "value": 1})
    assert_array_equal(JointData(table, origin="first").curves["value"].time, [0, 19, 0])
    assert_array_equal(JointData(table, origin="2024-01-31").curves["value"].time, [-18, 1, 2])
    table = table.assign(discharge="2024-02-10", left="2024-02-11", right="2024-02-14")
    assert_array_equal(JointData(table, origin="first", event_origin="discharge").outcomes.right, [4, 4])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["01/02/2024", "03/02/2024"], {"origin": "first"}, "01/02/2024 could have its day or .*dayfirst"),
        (["13/02/2024", "02/13/2024"], {"origin": "first"}, "Use one order"),
        (["13/02/2024", "01/02/2024"], {"origin": "first", "dayfirst": False}, "'13/02/2024'"),
        (["2024-02-30", "2024-02-01"], {"origin": "first"}, r"'2024-02-30' \(row 1\)"),
        (["2024-02-01", "2024-02-02"], {}, "option origin"),
        ([45323, 45324], {"origin": "first"}, "date_format to 'excel'"),
        (["2024-02-01", "2024-02-02"], {"origin": "strat"}, "Did you mean 'start'"),
        (["2024-02-01", "2024-02-02"], {"origin": "start"}, "no date for ids 2"),
    ],
)
def test_unclear_dates_are_refused(times, options, message):
    table = pd.DataFrame({"id": [1, 2], "time": times, "value": 1, "start": ["2024-01-01", None]})
    with pytest.raises(InputError, match=message):
        JointData(table, **options)


def test_landmark():
    table = pd.DataFrame(
        {
            "id": ["early", "at", "lost", "across", "later", "free"],
            "left": [2, 10, 10, 8, 10, 30],
            "right": [2, 10, None, 15, 12, None],
            "start": [0, 0, 0, 0, 5, 14],
        }
    )
    curves = pd.DataFrame({"id": ["later", "later", "later", "early"], "time": [0, 10, 11, 0], "value": 1})
    with pytest.warns(DataWarning, match="leaves out 4 of 6 subjects: 2 had the event by then, 1 were not"):
        data = JointData(curves, table, entry="start", landmark=10)
    assert data.left_out == {
        "event_before": ["early", "at"],
        "censored_before": ["lost"],
        "straddling": ["across"],
    }
    assert_array_equal(
        [data.outcomes.left, data.outcomes.right, data.outcomes.entry], [[0, 20], [2, np.inf], [0, 4]]
    )
    assert_array_equal(data.curves["value"].time, [0, 10])
    whole = JointData(curves, table, entry="start")
    assert whole.at_landmark(10).describe() == data.describe() and whole.n_subjects == 6
    kept = whole.at_landmark(10, straddling="keep")
    assert (kept.ids[0], kept.outcomes.left[0], kept.outcomes.right[0]) == ("across", 0, 5)
    assert JointData(curves, table, **data.options, outcomes=False).n_subjects == 6
    with pytest.raises(InputError, match="Nobody is still at risk"):
        whole.at_landmark(99)


def test_published_follow_back_files(published_file):
    calendar, visits = (published_file(f"as_published/test_{name}.csv") for name in ("tlfb", "visit_wide"))
    data = JointData(calendar, visits, time="date", value="amount", origin="0", outcomes=False)
    curves = data.curves["amount"]
    assert (data.n_subjects, data.ids[0], curves.time[0], curves.value[0]) == (50, "1001", -19, 20)
    assert curves.value.sum() == pd.read_csv(calendar)["amount"].sum()


def test_published_sas_file(published_file):
    path = published_file("as_published/relapse_days.sas7bdat")
    shape = {"wide": True, "value": "mood", "time_scale": 7, "event_time": "days", "censored": "censor"}
    data = JointData(path, **shape).at_landmark(28)
    source = pd.read_sas(path).query("DAYS > 28").sort_values("ID")
    assert list(data.ids) == [f"{i:.0f}" for i in source["ID"]]
    assert_array_equal(data.outcomes.left, source["DAYS"] - 28)
    assert_array_equal(np.isinf(data.outcomes.right), source["CENSOR"] == 1)
    assert_array_equal(data.curves["mood"].value, source[[f"MOOD{k}" for k in (1, 2, 3, 4)]].stack())
