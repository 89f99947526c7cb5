"""Whole studies, by the quick methods."""

import warnings

import pandas as pd
import pytest

import bayesjm as bjm
from bayesjm.cli.main import main
from bayesjm.model_files.analysis import ModelFile, shipped_model

pytestmark = pytest.mark.xdist_group("study")

QUICK = {"methods": "two-stage", "cores": 1, "progressbar": False}
SEVERAL = """
[model]
covariates = "arm"
strata = "stratum"
n_components = { drinks = 0, use = 1 }
hazard_knots = 2
[simulation]
n_subjects = 150
covariates.arm = { distribution = "categorical", levels = ["b", "a"], eta = [0, 1] }
event = { baseline_hazard = { north = "0.1", south = "0.4" }, follow_up = 8 }
[simulation.trajectories.drinks]
window = [0, 1]
grid = 3
eigenfunctions = ["1"]
eigenvalues = [1]
noise_variance = 5
[simulation.trajectories.use]
window = [0, 4]
grid = 6
eigenfunctions = ["1"]
eigenvalues = [4]
beta = [-0.5]
noise_variance = 0.1
"""


@pytest.fixture
def fitted(monkeypatch):
    """The seed of every fit that is run."""
    seeds, fit = [], ModelFile.fit
    monkeypatch.setattr(ModelFile, "fit", lambda self, model: seeds.append(self.seed) or fit(self, model))
    return seeds


def test_the_command_writes_tables_that_a_single_fit_reproduces(tmp_path, capsys):
    words = (
        "study paper_gaussian --replicates 2 --methods two-stage,raw-pca --n-subjects 80 --cores 1 --checks"
    )
    assert main([*words.split(), "--out", str(tmp_path)]) == 0
    assert "beta[1]" in capsys.readouterr().out
    table, rows, fits, checks = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("table", "replicates", "fits", "checks")
    )
    assert " ".join(table.columns[:9]) == "method parameter truth mean sd mean_se rmse coverage failed"
    assert (len(table), len(rows)) == (2 * 6, 2 * 2 * 6) and not table["failed"].any()
    assert {"missed_component", "survival_by_risk", "proportional_hazards"} <= set(checks["check"])
    assert all((tmp_path / name).read_bytes()[1:4] == b"PNG" for name in ("curves.png", "estimates.png"))
    assert fits.groupby("replicate")["seed"].nunique().tolist() == [1, 1] and fits["seed"].nunique() == 2

    analysis = ModelFile.read("paper_gaussian").override(method="two-stage", seed=int(fits["seed"][1]))
    with warnings.catch_warnings(action="ignore", category=bjm.IdentifiabilityWarning):
        alone = analysis.fit(analysis.model(analysis.simulate(n_subjects=80))).summary()
    own = rows.query("method == 'two-stage' and replicate == 2")
    assert own["estimate"].tolist() == pytest.approx(alone["estimate"][:6].tolist())


def test_a_study_resumes_and_never_reuses_another_designs_fits(tmp_path, fitted, monkeypatch):
    monkeypatch.setattr("bayesjm.studies.running._FIGURES", {})
    file, text = tmp_path / "design.toml", shipped_model("paper_gaussian").read_text("utf-8")
    file.write_text(text, "utf-8")
    first = bjm.study(file, replicates=1, out=tmp_path, **QUICK)
    longer = bjm.study(file, replicates=2, out=tmp_path, **QUICK)
    assert len(fitted) == len(set(fitted)) == 2
    pd.testing.assert_frame_equal(longer.replicates[:6], first.replicates)

    bjm.study(file, replicates=1, out=tmp_path, random_seed=2, **QUICK)
    bjm.study(file, replicates=1, out=tmp_path, model_options={"n_basis": 7}, **QUICK)
    file.write_text(text.replace("t/20", "t/25"), "utf-8")
    bjm.study(file, replicates=1, out=tmp_path, **QUICK)
    assert len(fitted) == 5


def test_results_do_not_depend_on_the_number_of_cores():
    one, two = (bjm.study("paper_gaussian", replicates=2, **QUICK | {"cores": n}) for n in (1, 2))
    pd.testing.assert_frame_equal(one.replicates, two.replicates)


def test_a_failed_fit_is_counted_and_explained(monkeypatch):
    fit, calls = ModelFile.fit, []

    def unlucky(self, model):
        calls.append(self.seed)
        if len(calls) == 1:
            warnings.warn("from another library", RuntimeWarning, stacklevel=1)
            raise FloatingPointError("no maximum")
        return fit(self, model)

    monkeypatch.setattr(ModelFile, "fit", unlucky)
    with (
        pytest.warns(RuntimeWarning, match="another library"),
        pytest.warns(bjm.ConvergenceWarning, match="1 of 2 two-stage fits failed.*no maximum"),
    ):
        found = bjm.study("paper_gaussian", replicates=2, **QUICK)
    assert (found.table["failed"] == 1).all() and (found.curves["failed"] == 1).all()
    assert found.replicates["estimate"].isna().tolist() == [True] * 6 + [False] * 6


def test_an_unconverged_fit_is_counted_and_kept():
    options = {"nuts": {"draws": 20, "tune": 60, "chains": 2}}
    with pytest.warns(bjm.ConvergenceWarning, match="1 of 1 nuts fits did not converge"):
        found = bjm.study("paper_gaussian", replicates=1, fit_options=options, progressbar=False)
    assert (found.table["unconverged"] == 1).all() and found.table["mean"].notna().all()
    assert "Too few effective draws" in found.fits["messages"][0]


def test_criteria_are_counted():
    options = {"mcem": {"grid": {"h": [1.0], "hazard_variance": [0.1]}}}
    found = bjm.study("paper_gaussian", replicates=1, select_components=[1, 2], fit_options=options, **QUICK)
    picked = found.selection.query("share == 1").set_index("criterion")["n_components"]
    assert picked.to_dict() == {"paper_aic": 2, "aic": 2, "bic": 2, "auto": 2}
    assert set(found.table["method"]) == {"two-stage"}


def test_strata_levels_and_a_trajectory_left_out_keep_the_truths_names(tmp_path):
    (tmp_path / "several.toml").write_text(SEVERAL)
    found = bjm.study(tmp_path / "several.toml", replicates=1, **QUICK)
    table, curves = found.table.set_index("parameter"), found.curves.set_index("curve")
    for each in (table, curves):
        assert (each["failed"] == each.index.str.contains("drinks")).all()
    kept = table[table["failed"] == 0]
    assert len(kept) == 4 and (kept["rmse"] < 4 * kept["mean_se"]).all()
    level = found.pointwise.groupby("curve")["median"].mean()
    assert level["log_baseline_hazard[south]"] > level["log_baseline_hazard[north]"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("pbc --replicates 1", "no [simulation] table"),
        ("paper_gaussian --replicates 0", "1 or more"),
        ("paper_gaussian --replicates 1 --methods nuts,mcme", "Did you mean 'mcem'"),
        ("paper_gaussian --replicates 1 --select-components 1,x", "'x' is not a whole number"),
        ("paper_gaussian --replicates 1 --covariates age", "Every fit failed"),
    ],
)
def test_bad_input_gets_one_message(words, message, tmp_path, capsys):
    assert main(["study", *words.split(), "--no-progress", "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "table.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": []}, "at least one method"),
        ({"fit_options": {"draws": 5}}, "Unknown method in fit_options"),
        ({"fit_options": {"nuts": {"random_seed": 1}}}, "study itself"),
        ({"random_seed": -1}, "random_seed must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bjm.InputError, match=message):
        bjm.study("paper_gaussian", replicates=1, **options)


def test_a_users_file_is_found_before_anything_is_fitted(tmp_path, fitted):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(bjm.InputError, match="Will not overwrite"):
        bjm.study("paper_gaussian", replicates=1, out=tmp_path, **QUICK)
    assert not fitted
