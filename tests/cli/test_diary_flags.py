"""The flags and keys for memory, cycles, flexible scores, the rule of entry and a trajectory's covariates."""

import json

import pytest

from bayesjm.cli import arguments
from bayesjm.cli.main import main

FLAGS = (
    "--memory 1,7 --scores flexible --at-least 1 --period 7 --periodic-components --trajectory-covariates age"
)
OPTIONS = {
    "memory": [1, 7],
    "scores": "flexible",
    "at_least": 1,
    "period": 7,
    "periodic_components": True,
    "trajectory_covariates": "age",
}


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text(
        "id,time,value\n" + "".join(f"{i},{t},{i * t % 2}\n" for i in range(6) for t in (1, 2))
    )
    (tmp_path / "s.csv").write_text(
        "id,left,right,age,arm\n0,1,2,30,a\n1,2,3,41,b\n2,1,4,,a\n3,2,,25,b\n4,3,5,33,a\n5,1,3,52,a\n"
    )


def test_flags_become_keywords():
    parser = arguments.Parser()
    arguments.add_model_arguments(parser)
    assert arguments.model_options(parser.parse_args(FLAGS.split())) == OPTIONS
    assert arguments.model_options(parser.parse_args([])) == {}


def test_the_flags_of_a_trial_become_keywords():
    parser = arguments.Parser()
    arguments.add_model_arguments(parser)
    words = "--time-varying scores --cure 1 --frailty site --impute-missing"
    expected = {"time_varying": "scores", "cure": "1", "frailty": "site", "impute_missing": True}
    assert arguments.model_options(parser.parse_args(words.split())) == expected


@pytest.mark.parametrize("command", ["fit", "study paper_binary"])
@pytest.mark.parametrize(
    "words", ["--memory 1,0", "--memory 1,", "--period inf", "--at-least 0.5", "--scores skew"]
)
def test_a_bad_flag_is_named(command, words, capsys):
    assert main(f"{command} --out o {words}".split()) == 2
    assert words.split()[0] in capsys.readouterr().err


def checked(words, capsys):
    status = main(f"check --trajectories t.csv --subjects s.csv --json {words}".split())
    return status, json.loads(capsys.readouterr().out)


def test_check_reads_the_trajectorys_formula(capsys):
    status, report = checked("--trajectory-covariates age+arm --drop-missing", capsys)
    assert status == 0 and report["trajectory_coefficients"] == {"value": ["age", "arm[b]"]}


@pytest.mark.parametrize(
    ("stated", "named"), [('"age"', "age"), ('"agee"', "agee"), ('{ valeu = "arm" }', "valeu"), ("3", "3")]
)
def test_check_finds_a_fault_in_it(stated, named, tmp_path, capsys):
    (tmp_path / "m.toml").write_text(f"[model]\ntrajectory_covariates = {stated}\n")
    status, report = checked("m.toml", capsys)
    assert status == 2 and "trajectory_covariates" in report["problems"][0] and named in report["problems"][0]
