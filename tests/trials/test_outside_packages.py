"""Fits with no trajectory, against R's survival and lifelines; ``tests/reference`` has the recipes."""

import json
from pathlib import Path

import numpy as np
import pytest
from study_designs import quietly

import bayesjm as bjm
from bayesjm.results.accuracy.incidence import incidence

FOLDER = Path(__file__).parents[1] / "reference"
KNOWN = json.loads((FOLDER / "survival.json").read_text()) | json.loads((FOLDER / "cure.json").read_text())
# NUTS meets these parts in the shared tests too, so here it runs outside the usual suite.
METHODS = pytest.mark.parametrize("method", ["mcem", pytest.param("sample", marks=pytest.mark.slow)])


def data_of(name, **options):
    return bjm.JointData(None, FOLDER / f"{name}.csv", event_time="time", event="event", **options)


def fitted(data, method, **options):
    model = bjm.JointModel(data, n_components=0, resolution=1, **options)
    fit = quietly(getattr(model, method), log_likelihood=False)
    assert fit.converged, fit.problems
    return fit


def distances(fit, known):
    """Give each row's distance from its reference, in the reference's standard errors."""
    ours = fit.summary().set_index("parameter")
    gaps = {row: (ours.estimate[row] - each["estimate"]) / each["se"] for row, each in known.items()}
    assert all(0.8 < ours.se[row] / each["se"] < 1.25 for row, each in known.items())
    return np.abs(list(gaps.values()))


@METHODS
def test_causes_agree_with_cause_specific_cox_models(method):
    fit = fitted(data_of("mgus2", cause="cause"), method, covariates="age + male")
    known = {f"eta[{z}|{c}]": each for c, own in KNOWN["mgus2"]["cox"].items() for z, each in own.items()}
    assert distances(fit, known).max() < 0.5
    curves = KNOWN["mgus2"]["aalen_johansen"]
    predicted = fit.predict(times=curves["time"][:4], draws=100)
    for cause in fit.data.causes:
        ours = [predicted[f"incidence_{cause}_{time}"].mean() for time in curves["time"][:4]]
        np.testing.assert_allclose(ours, curves[cause]["estimate"][:4], atol=0.02)


def test_the_model_free_incidence_is_aalen_and_johansens_for_exact_times():
    data, known = data_of("mgus2", cause="cause"), KNOWN["mgus2"]["aalen_johansen"]
    seen = data.outcomes
    estimate = incidence(*seen.times, np.array([seen.cause == each for each in data.causes]))
    expected = [known[cause]["estimate"] for cause in data.causes]
    np.testing.assert_allclose(estimate.at(np.array(known["time"])), expected, atol=1e-5)


@METHODS
def test_a_fading_effect_agrees_with_a_cox_model_of_the_same_shapes(method):
    fit = fitted(data_of("veteran"), method, covariates="trt + prior + karno", time_varying="karno")
    known = KNOWN["veteran"]["shrunk_steps"]
    assert distances(fit, {f"eta[{z}]": known[z] for z in ("trt", "prior")}).max() < 0.5
    curve = fit.curve("log_hazard_ratio", times=known["karno"]["time"])
    gaps = (curve.estimate - known["karno"]["estimate"]) / known["karno"]["se"]
    assert gaps.abs().max() < 0.5


@METHODS
@pytest.mark.parametrize(("name", "site"), [("rats", "litter"), ("kidney", "patient")])
def test_a_frailty_agrees_with_coxphs(method, name, site):
    known = dict(KNOWN[name]["coxph"])
    sd = KNOWN[name]["coxme"]["frailty_sd"] | known.pop("frailty_sd")
    fit = fitted(data_of(name), method, covariates=" + ".join(known), frailty=site)
    ours = fit.summary().set_index("parameter").estimate[f"frailty_sd[{site}]"]
    assert distances(fit, {f"eta[{z}]": each for z, each in known.items()}).max() < 0.5
    # coxph gives the SD no standard error, so a quarter of coxme's profile interval stands for one.
    assert abs(ours - sd["estimate"]) < 0.5 * (sd["upper"] - sd["lower"]) / 4


@METHODS
def test_a_cured_share_agrees_with_lifelines(method):
    formula = "unfavourable + advanced"
    fit = fitted(data_of("nwtco"), method, covariates=formula, cure=formula)
    known = {row: each for row, each in KNOWN["nwtco"]["spline_zero_tail"].items() if "[" in row}
    assert distances(fit, known).max() < 0.5
    assert not any("too short" in each for each in fit.problems)
