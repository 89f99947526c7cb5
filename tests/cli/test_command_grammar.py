"""Commands that need no fit."""

import json
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import bayesjm as bjm
from bayesjm.cli import commands
from bayesjm.cli.main import build_parser, main


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("words", "absent"),
    [("--help", ["pandas", "pymc"]), ("check paper_gaussian --seed 1", ["pymc", "pytensor"])],
)
def test_quick_commands_leave_heavy_libraries_alone(words, absent):
    script = (
        "import sys; from bayesjm.cli.main import main\n"
        f"try: sys.exit(main())\nfinally: assert not sys.modules.keys() & {absent}"
    )
    done = subprocess.run([sys.executable, "-c", script, *words.split()], capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout, done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fitt", "Did you mean 'fit'"),
        ("fit --ot o", "Did you mean '--out'"),
        ("fit --out o --comp=2", "Unknown flag"),
        ("fit --out o --covariate z", "Did you mean '--covariates'"),
        ("fit --out o --method mcme", "Did you mean 'mcem'"),
        ("fit --out o --components two", "neither a whole number"),
        ("fit --out o --seed -1", "0 or more"),
        ("fit", "--out"),
        ("fit --out o", "No data"),
        ("fit absent.toml --out o", "absent.toml"),
        ("fit paper_gausian --out o", "Did you mean 'paper_gaussian'"),
        ("fit --subjects absent.csv --out o", "absent.csv"),
        ("fit paper_gaussian --bootstrap 5 --out o", "bootstrap"),
        ("predict absent --subjects s.csv --times 1 --out p.csv", "no fit at absent"),
        ("predict . --subjects s.csv --times 1,nan --out p.csv", "list of times"),
        ("compare one", "two or more"),
        ("simulate pbc --out o", "no [simulation] table"),
    ],
)
def test_bad_input_gives_status_2_and_one_message(words, message, capsys, tmp_path):
    assert main(words.split()) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("bayesjm: error:") == 1 and message in err.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_simulate_writes_what_python_returns(tmp_path):
    for seed in ("1", "2"):  # the second run replaces the first
        assert main(["simulate", "paper_binary", "--seed", seed, "--n-subjects", "30", "--out", "o"]) == 0
    cohort = bjm.simulate("paper_binary", random_seed=2, n_subjects=30)
    pd.testing.assert_frame_equal(pd.read_csv("o/trajectories.csv"), cohort.trajectories)
    pd.testing.assert_frame_equal(pd.read_csv("o/subjects.csv"), cohort.subjects)
    assert dict(pd.read_csv("o/truth.csv").to_numpy()) == cohort.truth


def test_a_chosen_seed_is_shown_and_repeats_the_run(capsys):
    main(["simulate", "paper_gaussian", "--out", "o"])
    seed = int(capsys.readouterr().err.split("seed ")[1].split(":")[0])
    expected = bjm.simulate("paper_gaussian", random_seed=seed).subjects["left"]
    np.testing.assert_allclose(pd.read_csv("o/subjects.csv")["left"], expected)


def test_check_reads_files_and_a_design_alike(capsys):
    main(["simulate", "paper_gaussian", "--seed", "1", "--out", "o"])
    readings = []
    for words in ("--seed 1", "--trajectories o/trajectories.csv --subjects o/subjects.csv"):
        assert main(["check", "paper_gaussian", "--json", *words.split()]) == 0
        readings.append(json.loads(capsys.readouterr().out))
    assert readings[0] == readings[1]


@pytest.mark.parametrize("command", ["demo", "fit absent.toml"])
def test_a_users_file_stops_a_fit_before_anything_else(command, tmp_path, capsys):
    (tmp_path / "report.html").write_text("mine")
    assert main([*command.split(), "--out", "."]) == 2
    assert "Will not overwrite report.html" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("installed", [True, False])
def test_the_demo_says_which_data_it_uses(installed, monkeypatch, capsys):
    chosen = []
    monkeypatch.setattr(commands, "find_spec", lambda name: installed)
    monkeypatch.setattr(commands, "_fit", lambda analysis, out: chosen.append(analysis))
    assert main(["demo", "--out", "o"]) == 0
    assert chosen[0].is_simulated == ("simulated" in capsys.readouterr().err) == (not installed)
    assert chosen[0].data_options.get("dataset") == ("pbc" if installed else None)


def test_warnings_are_plain_and_shown_once(monkeypatch, capsys):
    def noisy(args):
        for _ in range(2):
            warnings.warn("Three values are blank.", bjm.DataWarning, stacklevel=1)

    monkeypatch.setattr(commands, "check", noisy)
    assert main(["check"]) == 0
    assert capsys.readouterr().err.strip() == "WARNING: Three values are blank."


def test_help_opens_with_a_first_run_and_lists_every_flag_once(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    text = capsys.readouterr().out
    first = text[: text.index("in place of flags:")]
    needed = ["--trajectories", "--subjects", "--covariates", "--family", "--out", "--seed"]
    assert re.findall(r"(?m)^  (--[\w-]+)", first) == needed and first.count("\n") < 30
    known = vars(build_parser().parse_args(["fit", "--out", "o"])).keys() - {"run", "model_file"}
    listed = re.findall(r"(?m)^  (--[\w-]+)", text)
    assert len(listed) == len(set(listed)) == len(known)


def test_names_come_from_the_model_file_and_flags_override_them(monkeypatch, tmp_path, capsys):
    chosen = []
    monkeypatch.setattr(commands, "_fit", lambda analysis, out: chosen.append(analysis))
    assert main(["fit", "pbc", "--event-name", "fluid", "--out", "o"]) == 0
    assert chosen[0].names == bjm.Names("Mayo PBC trial", "log bilirubin", "fluid", "years")
    for line, message in [("unit = 'days'", "Did you mean 'time_unit'"), ("event = 1", "text in quotes")]:
        (tmp_path / "m.toml").write_text(f"[names]\n{line}\n")
        assert main(["fit", "m.toml", "--out", "o"]) == 2 and message in capsys.readouterr().err
