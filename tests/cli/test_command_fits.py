"""One short fit through the command line, and the commands that read it."""

import io
import shutil
import warnings
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayesjm as bjm
from bayesjm.cli.main import main

pytestmark = pytest.mark.xdist_group("command-line-fit")


def run(*words):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main([str(word) for word in words])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command") / "nuts"
    flags = ["--draws", 60, "--tune", 150, "--chains", 2, "--cores", 1, "--no-progress"]
    done = run("fit", "paper_gaussian", "--seed", 1, "--out", folder, *flags)
    assert done.status == 0, done.err
    return SimpleNamespace(folder=folder, fit=bjm.load(folder / "fit.nc"), **vars(done))


@pytest.fixture
def new():
    cohort = bjm.simulate("paper_gaussian", random_seed=2, n_subjects=5)
    return cohort.trajectories, cohort.subjects[["id", "z"]]


def test_fit_writes_its_three_files(fitted):
    assert {path.name for path in fitted.folder.glob("[!.]*")} == {"summary.csv", "fit.nc", "report.html"}
    pd.testing.assert_frame_equal(pd.read_csv(fitted.folder / "summary.csv"), fitted.fit.summary())
    assert "eta[z]" in (fitted.folder / "report.html").read_text("utf-8")
    sizes = fitted.fit.idata["posterior"].sizes
    assert (sizes["chain"], sizes["draw"]) == (2, 60)


def test_the_estimates_are_near_the_simulated_truth_with_its_signs(fitted):
    summary = pd.read_csv(fitted.folder / "summary.csv", index_col="parameter")
    truth = pd.Series(bjm.simulate("paper_gaussian", random_seed=1).truth)
    rows = summary.loc[truth.index]
    assert (abs(rows["estimate"] - truth) < 4 * rows["se"]).all(), rows


def test_the_user_is_told_of_simulated_data_and_of_too_short_a_run(fitted):
    assert "beta[1]" in fitted.out and "WARNING" not in fitted.out
    assert "SIMULATED" in fitted.err and "DID NOT CONVERGE" in fitted.err
    assert all(problem in fitted.err for problem in fitted.fit.problems)


@pytest.mark.parametrize("id_column", ["id", "patient no"])
def test_predict_writes_what_python_returns(fitted, new, tmp_path, id_column):
    flags = [] if id_column == "id" else ["--id", id_column]
    for name, table in zip(("trajectories", "subjects"), new, strict=True):
        table.rename(columns={"id": id_column}).to_csv(tmp_path / f"{name}.csv", index=False)
        flags += [f"--{name}", tmp_path / f"{name}.csv"]
    done = run("predict", fitted.folder, *flags, "--times", "4,7.5", "--seed", 3, "--out", tmp_path / "p.csv")
    assert done.status == 0, done.err
    written = pd.read_csv(tmp_path / "p.csv")
    assert list(written.columns[:5]) == ["id", "median", "lower", "upper", "survival_4"]
    assert list(written["id"]) == [1, 2, 3, 4, 5]
    # The command has shown any warning about these subjects already.
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        expected = fitted.fit.predict(*new, times=[4, 7.5], random_seed=3)
    np.testing.assert_allclose(written.iloc[:, 1:], expected.iloc[:, 1:])


def test_compare_writes_its_table_and_figures(fitted, tmp_path):
    copy = shutil.copytree(fitted.folder, tmp_path / "again")
    done = run("compare", fitted.folder, copy, "--out", tmp_path / "both")
    assert done.status == 0, done.err
    expected = bjm.compare({"nuts": fitted.fit, "again": fitted.fit})
    written = pd.read_csv(tmp_path / "both" / "comparison.csv")
    np.testing.assert_allclose(written.select_dtypes("number"), expected.select_dtypes("number"), atol=1e-12)
    assert "beta[1]" in done.out
    for name in ("forest.png", "curves.png"):
        assert (tmp_path / "both" / name).read_bytes().startswith(b"\x89PNG")


def test_a_file_that_is_no_fit_is_bad_input(tmp_path):
    (tmp_path / "fit.nc").write_text("not a fit")
    done = run("predict", tmp_path, "--subjects", "s.csv", "--out", tmp_path / "p.csv")
    assert done.status == 2 and "fit.nc" in done.err


def test_predict_can_condition_and_extrapolate(fitted, new, tmp_path):
    subjects = new[1].assign(so_far=[0, 1, 2, 3, 4])
    subjects.to_csv(tmp_path / "s.csv", index=False)
    flags = ["--event-free-until", "so_far", "--extrapolate", "--level", 0.5, "--times", "4,30"]
    done = run(
        "predict", fitted.folder, "--subjects", tmp_path / "s.csv", *flags, "--out", tmp_path / "p.csv"
    )
    assert done.status == 0 and "assume that the hazard keeps its last value" in done.err
    options = {"event_free_until": "so_far", "extrapolate": True, "level": 0.5, "times": [4, 30]}
    with pytest.warns(bjm.ExtrapolationWarning):
        expected = fitted.fit.predict(None, subjects, random_seed=1, **options)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv").iloc[:, 1:], expected.iloc[:, 1:])


def test_a_published_sas_file_goes_through_to_a_fit(published_file, tmp_path):
    file = published_file("as_published/relapse_days.sas7bdat")
    flags = "--wide --value mood --time-scale 7 --event-time days --censored censor --landmark 28"
    flags += " --resolution 1 --covariates nasal --seed 1 --cores 1 --no-progress"
    done = run("fit", "--trajectories", file, *flags.split(), "--out", tmp_path)
    assert done.status == 0, done.err
    fit, raw = bjm.load(tmp_path), pd.read_sas(file).rename(columns=str.lower)
    at_risk = raw[raw["days"] > 28]
    assert fit.converged and fit.data.n_subjects == len(at_risk)
    assert np.isfinite(fit.data.outcomes.right).sum() == (at_risk["censor"] == 0).sum()
    assert "eta[nasal]" in done.out and "The fit converged" in (tmp_path / "report.html").read_text("utf-8")
