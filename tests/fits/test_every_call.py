"""Every public method of a fit, for every family and every way of fitting."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from made_up_fits import made_up
from study_designs import DIARIES, STUDIES, TRIALS, model_of, quietly, simulated

import bayesjm as bjm
from bayesjm.model.parts.listed import FAMILIES
from bayesjm.report.page import write_report

METHODS = {
    "nuts": ("sample", {"draws": 50, "tune": 100, "chains": 2}),
    "mcem": ("mcem", {"tolerance": 0.5}),
    "two-stage": ("two_stage", {}),
    "laplace": ("laplace", {}),
    "raw-pca": ("raw_pca", {}),
}
CASES = [
    pytest.param(name, method, marks=pytest.mark.xdist_group(name))
    for name in STUDIES
    for method in METHODS
    if name != "event alone" and (method != "raw-pca" or name == "gaussian")
]
CASES += [
    pytest.param(name, method, marks=pytest.mark.xdist_group(name))
    for name in DIARIES
    for method in ("nuts", "mcem")
]
CASES += [
    # Compiling each takes a while. The usual suite has all five at once, and each alone on made-up draws.
    pytest.param(
        name, method, marks=[pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name != "all five")]
    )
    for name in TRIALS
    for method in ("nuts", "mcem")
    if method == "nuts" or not TRIALS[name][1].get("impute_missing")
]
CASES += [(name, "made up") for name in TRIALS if name != "all five"]
N_SUBJECTS = 60


def numbers(result):
    """Give the numbers in whatever a call returns."""
    for attribute in ("table", "scores", "elpd_i"):
        result = getattr(result, attribute, result)
    if isinstance(result, pd.DataFrame):
        return result.select_dtypes("number").to_numpy(float).ravel()
    return np.concatenate(
        [each.to_numpy() for each in getattr(result, "data_vars", {0: result}).values()], axis=None
    )


def test_the_cases_hold_every_family():
    held = {family for name in [*STUDIES, *DIARIES] for family in name.split("+")}
    # The zero-inflated negative binomial is this family with other counts.
    assert held >= set(FAMILIES) - {"zero_inflated_poisson"}


@pytest.mark.parametrize(("name", "method"), CASES)
def test_a_loaded_fit_answers_every_call(name, method, tmp_path, monkeypatch):
    model, new = model_of(name, simulated(name, 1, N_SUBJECTS)), simulated(name, 2, 30)
    if name == "all five":
        model = model_of(name, simulated(name, 1, 120))
    attribute, options = METHODS.get(method, (None, {}))
    if name in DIARIES and method == "mcem":
        # Few draws, since each costs these models a full quadrature.
        monkeypatch.setattr("bayesjm.inference.mcem.uncertainty.NORMAL_DRAWS", 100)
    if method in ("mcem", "two-stage", "raw-pca"):
        options = options | {"smoothing": quietly(model.laplace).smoothing}
    if attribute:
        made = quietly(
            getattr(model, attribute), log_likelihood=False, store_scores=name in TRIALS, **options
        )
    else:
        made, method = made_up(model, noise=0.02), "mcem"
    made.save(tmp_path / "fit.nc")
    fit = bjm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fit.summary(), made.summary())
    assert fit.method == method and set(new.truth) <= set(fit.summary().parameter)

    tables, few = (new.trajectories, new.subjects), {"draws": 20, "random_seed": 1}
    last = {"trajectory": list(model.data.curves)[-1]}
    calls = {
        "summary": lambda: fit.summary(level=0.9).iloc[:, :5],
        "diagnostics": fit.diagnostics,
        "curve": lambda: fit.curve("coefficient_function", **last),
        "predict": lambda: fit.predict(*tables, times=[2, 6], **few),
        "predict_survival": lambda: fit.predict_survival(*tables, times=[2, 6], **few),
        "predict_trajectory": lambda: fit.predict_trajectory(*tables, **last, **few),
        "sample_event_times": lambda: fit.sample_event_times(*tables, **few),
        "impute_event_times": lambda: fit.impute_event_times(**few),
        "contrast": lambda: fit.contrast(treatment={"z": 1}, control={"z": 0}, times=[5], **few),
        "sample_posterior_predictive": lambda: fit.sample_posterior_predictive(**few),
        "sample_prior_predictive": lambda: fit.sample_prior_predictive(**few),
        "compute_log_likelihood": lambda: fit.compute_log_likelihood(cores=1),
        "loo": lambda: fit.loo(kind="event"),
        "accuracy": lambda: fit.accuracy(*tables, times=[5], **few),
        "check_survival": lambda: fit.check_survival(**few),
        "check_trajectories": lambda: fit.check_trajectories(**few),
        "check_proportional_hazards": fit.check_proportional_hazards,
        "check_incidence": lambda: fit.check_incidence(**few),
        "impute_covariates": lambda: fit.impute_covariates(**few),
        "hazard_ratios": lambda: fit.hazard_ratios()[["estimate", "lower", "upper"]],
        "cohort_table": lambda: pd.DataFrame({"rows": [len(fit.cohort_table())]}),
        "median_follow_up": lambda: pd.DataFrame({"time": [fit.median_follow_up()]}),
        "numbers_at_risk": lambda: pd.DataFrame(fit.numbers_at_risk([2, 6])),
        "residuals": lambda: fit.residuals(random_seed=1),
    }
    public = {key for key, _ in inspect.getmembers(bjm.Fit, inspect.isfunction) if not key.startswith("_")}
    # The reviewer's questions and the manuscript refit or write files, and have tests of their own.
    assert public - {"save", "review", "manuscript", "methods", "prior_sensitivity", "influence"} == set(
        calls
    )
    refused = {"diagnostics": method != "nuts", "loo": method in ("two-stage", "raw-pca")}
    event = fit.fitted.structure.event
    refused |= {"check_incidence": not event.causes, "impute_covariates": not event.imputation}
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        for key, call in calls.items():
            if refused.get(key):
                with pytest.raises(bjm.InputError, match=f"{method}|needs"):
                    call()
            else:
                found = numbers(call())
                assert np.isfinite(found).any() and not np.isnan(found).any(), key
        # A report takes seconds, so each family and each method gets one, and not each pair of them.
        if method == "nuts" or name == "gaussian":
            write_report(fit, tmp_path / "report.html")
            page = (tmp_path / "report.html").read_text("utf-8")
            assert all(row in page for row in new.truth)
