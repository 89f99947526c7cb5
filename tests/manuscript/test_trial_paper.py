import inspect
import warnings

import numpy as np
import pytest
from made_up_fits import COVARIATES, EVENT, curve, made_up, model_for, simulate, zoo_fit

import bayesjm as bjm
from bayesjm.manuscript.sentences import OF_EVENT, OF_TRAJECTORY
from bayesjm.review.priors import log_priors
from bayesjm.review.refits import Refits

CAUSES = {
    "relapse": {"baseline_hazard": "0.07", "beta": [0.25, -0.3], "eta": {"z": 0.7, "age": -0.3}},
    "death": {"baseline_hazard": "0.03", "beta": [0, 0], "eta": {"z": -0.4}},
}
OPTIONS = {"time_varying": "age + scores", "cure": "z", "frailty": "site", "impute_missing": True}


def trial_model(n_subjects=90, **changes):
    event = {key: each for key, each in EVENT.items() if key != "baseline_hazard"}
    event |= {"causes": CAUSES, "cure": 0.2, "frailty": {"sites": 5, "sd": 0.4}}
    covariates = {name: {"distribution": each["distribution"]} for name, each in COVARIATES.items()}
    covariates["age"] |= {"missing": 0.1}
    trajectory = {key: each for key, each in curve().items() if key != "beta"}
    cohort = simulate(n_subjects=n_subjects, trajectory=trajectory, covariates=covariates, event=event)
    return model_for(cohort, **OPTIONS | changes)


@pytest.fixture(scope="module")
def fit():
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        return made_up(trial_model(), noise=0.02, method="nuts")


@pytest.fixture(scope="module")
def paper(fit):
    with warnings.catch_warnings(action="ignore", category=bjm.ConvergenceWarning):
        return fit.manuscript(arm="z", per={"age": 2}, times=[10])


def test_every_option_of_the_model_has_its_sentence():
    # These are in other options' sentences, in the priors' paragraph, or not kept by a fit.
    elsewhere = {"data", "window", "priors", "drop_missing"}
    assert set(inspect.signature(bjm.JointModel).parameters) - elsewhere <= {*OF_EVENT, *OF_TRAJECTORY}


def test_the_methods_describe_each_option_only_when_it_is_on(paper):
    plain = zoo_fit("gaussian").methods()
    for words in ["Each cause (death and relapse)", "age and the scores could change", "5 levels of site"]:
        assert words in paper.methods and words[:10] not in plain
    for words in ["log odds linear in z", "Missing values of age", "SD of the frailty"]:
        assert words in paper.methods and words not in plain
    assert "proportional hazards" in plain and "proportional hazards" not in paper.methods


def test_a_changing_effect_is_marked_as_an_average_and_drawn_in_the_same_unit(fit, paper):
    table = paper.tables["hazard_ratios"]
    units = table.numbers.set_index("parameter").unit
    assert units["hazard_ratio[age|death]"] == "per 2, average over follow-up"
    assert units["hazard_ratio[z|death]"] == "1 vs 0" and "log_hazard_ratio" in str(table)
    drawn = paper.figures["hazard_ratio_over_time"].numbers.query("panel == 'relapse: age (per 2)'")
    own = fit.curve("log_hazard_ratio", times=drawn.time).query("cause == 'relapse' and term == 'age'")
    assert np.log(drawn.estimate).tolist() == pytest.approx((2 * own.estimate).tolist())


def test_the_causes_incidences_make_up_the_difference_in_survival(paper):
    found = paper.tables["differences"].numbers.query("quantity != 'restricted_mean'")
    assert len(found) == 3 and found.estimate.sum() == pytest.approx(0, abs=1e-6)
    assert found.arm_estimate.sum() == pytest.approx(1) and "incidence" in paper.figures


def test_the_review_keeps_the_options_and_scales_only_the_top_of_each_hierarchy(fit):
    options = Refits(fit, 0).model_options
    assert (options["time_varying"], options["frailty"]) == (["age", "scores"], "site")
    names = set(log_priors(fit))
    assert {"change_sd", "cure", "frailty_sd", "imputation"} <= names
    assert not {"frailty", "eta_change", "beta_change"} & names
