import json

import numpy as np
import pandas as pd
import pytest
from made_up_fits import made_up
from numpy.testing import assert_array_equal

from bayesjm import InputError, JointData, JointModel, load
from bayesjm.cli.main import main
from bayesjm.results.prediction.subjects import read_subjects


@pytest.fixture
def counts():
    # Unsorted, and with a blank value whose exposure is blank too.
    return pd.DataFrame(
        {
            "id": list("cbaaab"),
            "time": [2, 3, 3, 1, 2, 1],
            "value": [6, 5, 3, 1, np.nan, 4],
            "days": [6.5, 5.5, 3.5, 1.5, np.nan, 4.5],
        }
    )


def test_each_value_keeps_its_exposure(counts, subjects):
    data = JointData(counts, subjects, exposure="Days")
    again = JointData(*data.to_frames(), exposure="exposure")
    for each in (data, data.subset([2, 0, 0]), data.at_landmark(2, straddling="keep"), again):
        curves = each.curves["value"]
        assert_array_equal(curves.exposure, curves.value + 0.5)
        assert curves.trials is None
    assert data.describe()["trajectories"]["value"]["exposure_range"] == [1.5, 6.5]
    assert data.describe()["ignored_columns"] == []


def test_weekday_alignment(counts):
    dated = counts.assign(time=pd.Timestamp("2024-01-05") + pd.to_timedelta(counts["time"], "D"))
    curves = JointData(dated, exposure="days", first_weekday="sunday").curves["value"]
    assert_array_equal(curves.exposure, [3.5, 5.5, 6.5])


def test_one_number_by_name_and_wide(counts):
    data = JointData(counts.assign(other=1), value=["value", "other"], exposure={"other": 0.5})
    assert data.curves["value"].exposure is None
    assert_array_equal(data.curves["other"].exposure, [0.5] * 6)
    wide = pd.DataFrame({"id": ["a", "b"], "n1": [1, 2], "n2": [3, 4], "n9": [7, 14]})
    assert_array_equal(
        JointData(wide, wide=True, value="n", exposure="n9").curves["n"].exposure, [7, 7, 14, 14]
    )


@pytest.mark.parametrize("bad", [0, -1, np.inf, np.nan])
def test_a_bad_exposure_is_refused(counts, bad):
    counts.loc[1, "days"] = bad
    with pytest.raises(InputError, match=r"exposure.*ids '?b'?\)"):
        JointData(counts, exposure="days")
    with pytest.raises(InputError, match="option exposure must be"):
        JointData(counts, exposure=bad)


@pytest.mark.parametrize(("flag", "expected"), [("days", "[1.5, 6.5]"), ("2.5", "[2.5, 2.5]")])
def test_the_flag(counts, write, capsys, flag, expected):
    assert (
        main(
            ["check", "--trajectories", str(write(counts.to_csv(index=False))), "--exposure", flag, "--json"]
        )
        == 0
    )
    assert str(json.loads(capsys.readouterr().out)["trajectories"]["value"]["exposure_range"]) == expected


def test_a_saved_fit_keeps_it_and_asks_it_of_new_subjects(counts, tmp_path):
    many = pd.concat([counts.assign(id=counts["id"] + str(k), time=counts["time"] + k) for k in range(8)])
    fit = made_up(JointModel(JointData(many, exposure="days"), family="poisson", n_components=1, n_basis=4))
    fit.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    for data in (loaded.data, read_subjects(loaded, many, None)):
        assert_array_equal(data.curves["value"].exposure, data.curves["value"].value + 0.5)
    with pytest.raises(InputError, match="fitted with an exposure"):
        read_subjects(loaded, JointData(many), None)
    assert_array_equal(loaded.idata["constant_data"]["exposure"], fit.data.curves["value"].exposure)
