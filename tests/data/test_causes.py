import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_fits import model_for, simulate

from bayesjm import DataWarning, InputError, JointData
from bayesjm.cli.main import main
from bayesjm.data import Outcomes
from bayesjm.results.tree import data_groups, read_data

WHY = ["relapse", "death", None, None, "relapse", None]
READ = ["relapse", "death", "", "", "relapse", ""]


def people(why=WHY):
    """The third has an event of unknown cause; the fourth and sixth are censored."""
    bounds = {"left": [1, 4, 5, 6, 7, 9], "right": [2, 4, 8, None, 9, None]}
    return pd.DataFrame({"id": list("abcdef"), **bounds, "why": why, "z": [0, 1, 0, 1, 1, 0]})


def causes(table, **options):
    return list(JointData(None, table, cause="why", **options).outcomes.cause)


def test_causes_follow_their_subjects():
    data = JointData(None, people(), cause="Why")
    assert (data.causes, list(data.outcomes.cause), list(data.table)) == (("death", "relapse"), READ, ["z"])
    assert list(data.subset([4, 3, 1, 1]).outcomes.cause) == ["relapse", "", "death", "death"]
    assert list(data.at_landmark(3).outcomes.cause) == READ[1:]
    assert JointData(*data.to_frames(), cause="cause").describe() == data.describe()
    counted = json.loads(json.dumps(data.describe()))["outcomes"]
    assert (counted["causes"], counted["unknown_cause"]) == ({"death": 1, "relapse": 2}, 1)
    plain = JointData(None, people())
    assert (plain.causes, plain.outcomes.cause) == ((), None)
    assert plain.describe()["fingerprint"] != data.describe()["fingerprint"]
    for table in (people(), people()[["id", "z"]]):
        new = JointData(None, table, **data.options, outcomes=False)
        assert (new.causes, list(new.table)) == ((), ["z"])


def test_a_long_table_may_repeat_the_cause():
    long = pd.concat([people().assign(time=t, value=0.5 * t) for t in (1, 2)])
    assert list(JointData(long, cause="why").outcomes.cause) == READ


@pytest.mark.parametrize(
    "why",
    [
        [1, 2, None, None, 1, None],
        [1.0, 2.0, np.nan, 0.0, 1.0, 0.0],
        ["1.0", " 2 ", "NA", "censored", "1", ""],
        pd.Categorical([1, 2, None, 0, 1, 0]),
        [1, 2, None, "alive", 1.0, "alive"],
    ],
)
def test_codes_and_a_value_for_censoring(why):
    assert causes(people(why)) == ["1", "2", "", "", "1", ""]


@pytest.mark.parametrize("status", [{}, {"event": "why"}])
def test_one_column_may_be_status_and_cause(status):
    table = people([1, 2, 0, 0, 1, None]).drop(columns="right")
    seen = JointData(None, table, event_time="left", cause="why", **status).outcomes
    assert list(seen.cause) == ["1", "2", "", "", "1", ""]
    assert list(seen.right) == [1, 4, np.inf, np.inf, 7, np.inf]


@pytest.mark.parametrize(
    ("why", "message"),
    [
        (["a", "b", "", "b", "a", ""], "'b' for ids d "),
        (["a", "b", "", "0", "a", "a"], "'a' for ids f "),
        (["a", "b", "", "lost", "a", "alive"], "Censored subjects have a cause"),
        ([None] * 6, "No event has a cause"),
    ],
)
def test_causes_that_contradict_the_times_are_refused(why, message):
    with pytest.raises(InputError, match=message):
        causes(people(why))


@pytest.mark.parametrize(
    ("why", "options", "message"),
    [
        (["a", "A", "", "", "a", ""], {}, "letter case"),
        (["drop out", "drop-out", "", "", "a", ""], {}, "spellings of one"),
        (["a", "b", "", "dropout", "a", ""], {}, "'dropout' .* not taken as a cause.*ids d"),
        (["a", "b", "a", "alive", "a", "alive"], {"event_time": "left"}, "every subject an event"),
    ],
)
def test_doubtful_causes_draw_a_warning(why, options, message):
    with pytest.warns(DataWarning, match=message):
        causes(people(why), **options)


def test_a_subject_censored_afterwards_loses_the_cause():
    times = np.ones(2)
    seen = Outcomes(times, times, 0 * times, np.array(["a", "b"], object))
    assert list(seen.with_times(times, np.array([1, np.inf]), 0 * times).cause) == ["a", ""]


def test_causes_are_saved(tmp_path):
    structure = model_for(simulate(trajectory=None))._structure
    data = JointData(None, people(["é/1", "death", *WHY[2:]]), cause="why")
    xr.DataTree.from_dict(data_groups(structure, data)).to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert list(read_data(tree, structure, data.options).outcomes.cause) == ["é/1", *READ[1:]]


def test_the_flag_reads_causes(tmp_path, capsys):
    people().to_csv(tmp_path / "people.csv", index=False)
    assert main(["check", "--subjects", str(tmp_path / "people.csv"), "--cause", "why"]) == 0
    assert "causes: death (1), relapse (2), not recorded (1)" in capsys.readouterr().out
