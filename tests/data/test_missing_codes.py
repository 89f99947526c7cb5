import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayesjm import DataWarning, InputError, JointData, read_table
from bayesjm.cli.main import main
from bayesjm.files.missing import likely_codes
from bayesjm.model_files.analysis import ModelFile
from bayesjm.prepare import relapse_intervals

N = 120
CLEAN = {
    "age": lambda rng, n: rng.normal(62, 13, n).round(),
    "weight": lambda rng, n: rng.normal(70, 10, n).round(),
    "score": lambda rng, n: rng.normal(0, 3, n).round(),
    "percent": lambda rng, n: (100 * rng.beta(2, 3, n)).round(),
    "few counts": lambda rng, n: rng.poisson(1.5, n),
    "counts": lambda rng, n: rng.negative_binomial(0.5, 0.4, n),
    "long counts": lambda rng, n: rng.negative_binomial(0.7, 0.05, n),
    "skewed": lambda rng, n: rng.lognormal(2, 1, n).round(),
    "income": lambda rng, n: rng.lognormal(10, 1, n).round(),
    "heavy": lambda rng, n: rng.standard_t(3, n).round(),
    "scale": lambda rng, n: rng.integers(0, 10, n),
    "doses": lambda rng, n: rng.choice([1, 3, 9], n),
    "signs": lambda rng, n: rng.choice([-1, 1], n),
    "capped": lambda rng, n: rng.normal(85, 12, n).round().clip(max=99),
}


@pytest.fixture
def people():
    day = np.arange(1.0, N + 1)
    age = np.r_[99, 99, 99, np.resize(np.arange(20, 70), N - 3)]
    return pd.DataFrame({"id": day, "left": day - 1, "right": day, "age": age})


@pytest.fixture
def diary():
    return pd.DataFrame({"id": 1, "time": np.arange(N), "value": np.resize([0.5, 1, 2.5, 0], N)})


def test_codes_apply_to_their_own_columns(people, diary):
    diary.loc[3, "value"] = -9
    data = JointData(diary, people, missing={"AGE": 99, "value": [-9]})
    assert data.table["age"].isna().sum() == 3
    assert data.outcomes.right[98] == 99 and data.ids[98] == "99"
    assert_array_equal(data.curves["value"].time, np.delete(np.arange(N), 3))
    assert read_table(people, missing={"age": [99]}).isna().sum().tolist() == [0, 0, 0, 3]
    # New subjects are read with the stored options, although they lack a column that those name.
    new = JointData(None, people[["id", "age"]], **json.loads(json.dumps(data.options)), outcomes=False)
    assert new.table["age"].isna().sum() == 3


def test_codes_for_wide_named_and_repeated_columns():
    wide = pd.DataFrame({"id": [1, 2], "MOOD1": [5, 1], "MOOD2": [2, 5], "MOOD3": ["x", 3]})
    data = JointData(wide, wide=True, value="mood", missing={"mood": [5], "mood3": ["x"]})
    assert_array_equal(data.curves["mood"].value, [2, 1, 3])
    long = pd.DataFrame({"id": 1, "time": [1, 2], "value": [4, 5], "arm": ["a", "?"]})
    data = JointData({"use": long}, missing={"use": [5], "arm": ["?"]})
    assert list(data.curves["use"].value) == [4] and list(data.table["arm"]) == ["a"]


def test_a_code_in_single_precision():
    assert read_table(pd.DataFrame({"x": np.float32([99.9])}), missing={"x": [99.9]})["x"].isna().all()


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        ({"age": [99], "agee": [9]}, "Did you mean 'age'"),
        ({"age": [[99]]}, "list of codes"),
        ({"age": [99], "id": [99]}, "no id in row 99"),
        ([99], r"column 'left' .* real time \(row 100\)"),
        ({"*": [99]}, "real time"),
    ],
)
def test_refusals(people, missing, message):
    with pytest.raises(InputError, match=message):
        JointData(None, people, missing=missing)


def test_a_list_applies_to_event_times_that_show_it_is_a_code(people):
    def right(code, **options):
        table = people.drop(columns="age").assign(right=np.r_[code, people["right"][1:]])
        return JointData(None, table, **{"missing": [code]} | options).outcomes.right[0]

    assert right(-9) == right(999) == right(0.5, missing={"right": [0.5]}) == np.inf
    with pytest.warns(DataWarning, match="'right'.*later than every other time"):
        assert right(130) == np.inf


def test_a_list_that_hits_ordinary_values_or_misses_a_time(people, diary):
    with pytest.warns(DataWarning, match="blanks 99 in column 'weight'"):
        JointData(None, people[["id", "age"]].assign(weight=people["left"]), missing=[99], outcomes=False)
    diary.loc[0, "time"] = -99
    with pytest.warns(DataWarning, match="'time'.*-99.*read as a time"):
        JointData(diary, missing=[-99])


def test_preparing_relapses():
    reports = pd.DataFrame({"id": "a", "day": [3, 99], "grams": [999, 1]})
    options = {"reports": reports, "amount": "grams"}
    assert relapse_intervals(**options, missing={"grams": [999]})["left"][0] == 99
    with pytest.warns(DataWarning, match="'grams'.*999"):
        relapse_intervals(**options)
    visits = pd.DataFrame({"id": ["a", "b"], "end": [120, 99]})
    with pytest.raises(InputError, match=r"'end'.*real time"):
        relapse_intervals(**options, subjects=visits, last_contact="end", missing=[99, 999])


def test_an_undeclared_code_draws_a_warning(people, diary):
    with pytest.warns(
        DataWarning, match=r"'age'.* 99 in 3 cells.*missing=\{'age': \[99\]\}.*--missing age=99"
    ):
        JointData(None, people)
    assert JointData(None, people, missing={"age": []}).table["age"].max() == 99
    diary.loc[0, "value"] = 999
    with pytest.warns(DataWarning, match="'value' of the trajectories table has 999"):
        JointData(diary, transform="use")  # which would make it a day of use
    with pytest.warns(DataWarning, match="'age'.*-99"):
        JointData(None, pd.DataFrame({"id": [1], "age": [-99]}), outcomes=False)


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("age", [-99]),
        ("age", [999]),
        ("age", [-1, -1]),
        ("age", [-9, 888, 999]),
        ("score", [-99, 97, 98, 99]),
        ("long counts", [-9]),
        ("skewed", [9999]),
        ("income", [-99]),
        ("few counts", [99.9]),
        ("signs", [9, 9]),
    ],
)
def test_likely_codes(kind, codes):
    values = np.r_[CLEAN[kind](np.random.default_rng(1), 250), codes]
    assert likely_codes(values) == sorted(set(codes))


def test_false_alarms_are_rare():
    rng = np.random.default_rng(1)
    alarms = [
        bool(likely_codes(draw(rng, n) * 1.0)) for draw in CLEAN.values() for n in [15, 50, 250, 2_000] * 40
    ]
    assert np.mean(alarms) < 0.002


def test_flags_and_model_files(people, write, capsys):
    path = write(people.assign(bmi=[-1, -2, *range(20, N + 18)]).to_csv(index=False))
    model = write('[data]\nsubjects = "table.csv"\nmissing = { age = [99], bmi = [-1, -2] }', "model.toml")
    assert ModelFile.read(model, for_fitting=False).data().table.isna().sum().tolist() == [3, 2]
    for flags in (["age=99,bmi=-1,-2"], ["age=99", "--missing=-1,-2"]):
        assert main(["check", "--subjects", str(path), "--json", "--missing", *flags]) == 0
        covariates = json.loads(capsys.readouterr().out)["covariates"]
        assert [covariates[name]["missing"] for name in ("age", "bmi")] == [3, 2]


@pytest.mark.parametrize("typed", ["control.", "ｃｏｎｔｒｏｌ", "CONTROL", "contról", "con trol"])
def test_check_names_a_second_spelling(people, write, capsys, typed):
    table = people.drop(columns="age").assign(arm=[typed, "control", *["control", "treated"] * (N // 2 - 1)])
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        assert (
            main(["check", "--subjects", str(write(table.to_csv(index=False))), "--covariates", "arm"]) == 0
        )
    out, err = capsys.readouterr()
    assert any(typed in line and "control" in line and "kept apart" in line for line in err.splitlines())
    assert "No problems found" not in out and "warning" in out


def test_a_second_spelling_within_one_subjects_rows(write, capsys):
    path = write("id,time,value,arm\n1,1,0,a\n1,2,0,a.\n2,1,0,b\n")
    assert main(["check", "--trajectories", str(path), "--covariates", "arm"]) == 2
    assert "changes for ids 1. For 1 it has 'a' and 'a.'." in capsys.readouterr().out


def test_levels_that_only_look_alike():
    levels = [
        "A+",
        "A-",
        "A",
        "A*",
        "Aa",
        "aa",
        "<5",
        ">5",
        "1-2",
        "12",
        "1.2",
        "1 2",
        "か",
        "が",
        "x1",
        "x10",
    ]
    data = JointData(None, pd.DataFrame({"id": range(len(levels)), "x": levels}), outcomes=False)
    assert list(data.table["x"]) == levels
