import argparse
import inspect
import json
import subprocess
import sys

import pandas as pd
import pytest

from bayesjm import DataWarning, InputError, JointData
from bayesjm.cli.data_commands import (
    add_data_arguments,
    add_prepare_commands,
    data_options,
    run_check,
)


def flags(*words):
    parser = argparse.ArgumentParser()
    add_data_arguments(parser)
    parser.format_help()
    return parser.parse_args(words)


def prepare(*words):
    parser = argparse.ArgumentParser()
    add_prepare_commands(parser.add_subparsers())
    args = parser.parse_args(["prepare", *map(str, words)])
    return args.run(args)


def test_every_option_has_a_flag():
    assert vars(flags()) == dict.fromkeys(inspect.signature(JointData).parameters)


def test_flags_become_keywords():
    words = "--trajectories a=x.csv --trajectories b=y.csv --value v --trials 7 --no-dayfirst --missing=-9,x"
    assert data_options(flags(*words.split(), "--wide-times", "base line=0,w1=7")) == {
        "trajectories": {"a": "x.csv", "b": "y.csv"},
        "value": "v",
        "trials": 7,
        "dayfirst": False,
        "missing": ["-9", "x"],
        "wide_times": {"base line": 0, "w1": 7},
    }
    with pytest.raises(InputError, match="NAME=FILE"):
        data_options(flags("--trajectories", "x.csv", "--trajectories", "y.csv"))


def test_check_prints_what_was_understood(trajectories, subjects, capsys):
    assert (
        run_check({"trajectories": trajectories.assign(note="x"), "subjects": subjects}, covariates="site")
        == 0
    )
    text = capsys.readouterr().out
    for part in (
        "Subjects: 3",
        "6 observations, 1 to 3 a subject",
        "1 exact, 0 interval-censored, 1 left-censored, 1 right-censored",
        "site: factor, levels Lyon, FR (1), Zürich (2)",
        "Coefficients: site[Zürich]",
        "Ignored columns: note",
    ):
        assert part in text


def test_check_finds_every_problem_in_data_and_model(trajectories, subjects, capsys):
    subjects.loc[0, ["left", "age"]] = 9, None
    options = {"trajectories": trajectories, "subjects": subjects}
    assert run_check(options, family="poisson", covariates="age", strata="centre", as_json=True) == 2
    report = json.loads(capsys.readouterr().out)
    assert report["trajectories"]["value"]["observations"] == 6
    parts = ["after the right bound", "poisson family", "'age' for ids a", "No column 'centre'"]
    assert all(part in problem for part, problem in zip(parts, report["problems"], strict=True))


def test_check_can_drop_missing_covariates(subjects):
    subjects.loc[0, "age"] = None
    assert run_check({"subjects": subjects}, covariates="age", drop_missing=True) == 0


def test_json_is_the_same_for_two_forms_and_has_no_file_names(subjects, write, tmp_path, capsys):
    def report(path):
        run_check({"subjects": path}, as_json=True)
        return capsys.readouterr().out

    other = subjects.iloc[::-1, ::-1].rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    assert report(write(subjects.to_csv(index=False))) == report(write(other.encode("utf-16"), "b.csv"))
    for path in (
        tmp_path / "private.csv",
        write(b"not SPSS", "private.sav"),
        write(b"PAR1", "private.parquet"),
    ):
        text = report(path)
        assert "private" not in text and len(json.loads(text)["problems"]) == 1


def test_imports_stay_light(subjects, write):
    script = (
        "import sys; from bayesjm.cli.data_commands import run_check\n"
        "assert 'pandas' not in sys.modules\n"
        "run_check({'subjects': sys.argv[1]}, covariates='age', as_json=True)\n"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, write(subjects.to_csv())], check=True, capture_output=True)


def test_from_raw_records_to_joint_data(write, tmp_path):
    days = pd.date_range("2024-01-05", "2024-01-20").strftime("%d/%m/%Y")
    rows = [
        f"{who};{day};{int(who == '01' and i in (2, 14))},0"
        for who in ("01", "02")
        for i, day in enumerate(days)
    ]
    diary = write("\n".join(["ID;Date;Amount", *rows]), "diary.csv")
    visits = write("id,quit,age\n01,2024-01-15,30\n02,2024-01-15,40\n", "visits.csv")
    relapse = ["relapse", "--reports", diary, "--subjects", visits, "--amount", "amount", "--origin", "quit"]
    assert prepare(*relapse, "--out", tmp_path / "subjects.csv") == 0
    assert (
        prepare("calendar", "--trajectories", diary, "--days", 7, "--transform", "use", "--out", tmp_path)
        == 0
    )
    data = JointData(tmp_path / "trajectories.csv", tmp_path / "subjects.csv")
    assert list(data.ids) == ["01", "02"] and list(data.outcomes.left) == [4, 5]
    assert list(data.table["rule"]) == ["self_report", "censored"]
    assert list(data.curves["value"].value) == [1] + [0] * 13
    with pytest.raises(InputError, match="Will not overwrite"):
        prepare(*relapse, "--out", visits)


def test_prepare_landmark_lists_who_was_left_out(trajectories, subjects, write, tmp_path):
    table = write(trajectories.merge(subjects).to_csv(index=False))
    with pytest.warns(DataWarning, match="leaves out 1 of 3"):
        prepare("landmark", "--trajectories", table, "--landmark", 2, "--out", tmp_path / "out")
    assert (tmp_path / "out" / "left_out.csv").read_text() == "id,reason\na,straddling\n"
    written = JointData(tmp_path / "out" / "trajectories.csv", tmp_path / "out" / "subjects.csv")
    assert written.describe()["fingerprint"] == JointData(table).at_landmark(2).describe()["fingerprint"]
