from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.statistics import logrank_test, proportional_hazard_test
from made_up_fits import EVENT, ZOO, curve, made_up, model_for, simulate, zoo_fit
from scipy import stats

import bayesjm as bjm
from bayesjm.errors import InputError
from bayesjm.results.checks.hazards import check_proportional_hazards
from bayesjm.results.checks.residuals import residuals
from bayesjm.results.checks.survival import check_survival

# Every random assertion below fails by chance with about this probability.
CHANCE = 1e-4
LATE = EVENT | {"entry": [0, 6], "dropout_rate": 0.02}
DESIGNS = {
    "mixed": {},
    "visits_only": {"event": EVENT | {"interval_share": 1, "visits": [4, 10, 20]}},
    "late_binary": {"event": LATE, "trajectory": curve("bernoulli", beta=[0.5, -0.5])},
    "strata": {"event": LATE | {"baseline_hazard": {"a": "0.03 * exp(t/10)", "b": "0.1"}}},
}
# Equal medians, but one hazard falls while the other rises.
CROSSING = EVENT | {"baseline_hazard": {"a": "0.2 * exp(-t/5)", "b": "0.04 * exp(t/5)"}}


def at_truth(cohort, **options):
    return made_up(model_for(cohort, **options), truth=cohort)


def assert_uniform(p_values):
    p_values = np.asarray(p_values)
    assert stats.kstest(p_values, "uniform").pvalue > CHANCE
    assert stats.binomtest(int((p_values < 0.05).sum()), len(p_values), 0.05).pvalue > CHANCE


@pytest.mark.parametrize("design", DESIGNS)
def test_residuals_have_their_stated_laws_under_the_true_model(design):
    table = residuals(at_truth(simulate(n_subjects=6000, **DESIGNS[design])), random_seed=0)
    assert stats.kstest(table["quantile"], "norm").pvalue > CHANCE
    assert stats.ttest_1samp(table.martingale, 0).pvalue > CHANCE
    assert stats.ttest_1samp(table.martingale * table.risk, 0).pvalue > CHANCE


def test_residuals_match_the_closed_form_without_components():
    cohort = simulate(trajectory=None, event=LATE)
    table, rows = residuals(at_truth(cohort)), cohort.subjects
    relative = np.exp(0.7 * rows.z - 0.3 * rows.age)
    low, high = (
        1.2 * (np.exp(t / 20) - np.exp(rows.entry / 20)) * relative
        for t in (rows.left, rows.right.fillna(np.inf))
    )
    np.testing.assert_allclose(table[["cox_snell_left", "cox_snell_right"]].T, [low, high], atol=1e-8)
    means = [
        a if a == b else stats.expon.expect(lb=a, ub=b, conditional=True)
        for a, b in zip(low[:20], high[:20], strict=True)
    ]
    np.testing.assert_allclose(table.martingale[:20], 1 - np.array(means), atol=1e-6)


def test_residuals_show_an_omitted_covariate():
    cohort = simulate(n_subjects=600)
    table = residuals(made_up(model_for(cohort, covariates="age")), random_seed=0)
    assert stats.pearsonr(table.martingale, cohort.subjects.z, alternative="greater").pvalue < CHANCE
    assert stats.pearsonr(table["quantile"], cohort.subjects.z, alternative="less").pvalue < CHANCE


@pytest.mark.parametrize("design", ["visits_only", "strata"])
def test_the_score_tests_are_calibrated(design, monkeypatch):
    # Turnbull's bootstrap band takes most of the time, and plays no part in the p-values.
    monkeypatch.setattr("bayesjm.results.checks.survival._observed", lambda *_: {})
    hazards, groups = [], []
    for seed in range(40):
        fit = at_truth(simulate(seed, **DESIGNS[design]))
        hazards += check_proportional_hazards(fit).table.p_value[:-1].tolist()
        groups += check_survival(fit, by="age", draws=20).table.p_value[:1].tolist()
    assert_uniform(hazards)
    assert_uniform(groups)


@pytest.mark.parametrize("interval_share", [0, 1])
def test_crossing_hazards_are_found_and_blamed_on_the_right_term(interval_share):
    cohort = simulate(n_subjects=500, event=CROSSING | {"interval_share": interval_share})
    fit = made_up(model_for(cohort, strata=None, covariates="z + stratum"))
    check = check_proportional_hazards(fit)
    *others, culprit, overall = check.table.p_value
    assert max(culprit, overall) < CHANCE < min(others)
    assert check.curves.lower.iloc[-1] > 0
    assert (check_survival(fit, by="stratum", draws=20).table.p_value < CHANCE).all()


def test_a_score_whose_effect_fades_is_found():
    # Early events follow the scores; those who outlast day 5 get the outcomes of unrelated subjects.
    cohort = simulate(n_subjects=800, trajectory=curve(beta=[0.4, 0]), covariates=None)
    rows = cohort.subjects.copy()
    late = rows.index[cohort.event_times > 5]
    rows.loc[late, ["left", "right"]] = rows.loc[late[::-1], ["left", "right"]].to_numpy()
    first = check_proportional_hazards(made_up(model_for(replace(cohort, subjects=rows)))).curves.iloc[0]
    assert first.p_value < CHANCE and first.upper < 0


def test_exact_times_give_about_grambsch_and_therneaus_statistic():
    event = {"baseline_hazard": {"a": "0.1", "b": "0.08 * exp(t/30)"}, "follow_up": 20}
    cohort = simulate(n_subjects=2000, trajectory=None, covariates=None, event=event)
    rows = cohort.subjects
    frame = pd.DataFrame({"t": rows.left, "seen": rows.left == rows.right, "b": rows.stratum == "b"})
    expected = proportional_hazard_test(CoxPHFitter().fit(frame, "t", "seen"), frame, "rank").test_statistic
    found = check_proportional_hazards(made_up(model_for(cohort, strata=None, covariates="stratum")))
    assert found.table.chi_square[0] == pytest.approx(np.asarray(expected)[0], rel=0.15)


def test_survival_notices_an_omitted_group_and_a_stiff_baseline():
    cohort = simulate(n_subjects=800, trajectory=None, event=EVENT | {"interval_share": 0})
    rows = cohort.subjects
    assert logrank_test(rows.left[rows.z == 0], rows.left[rows.z == 1]).p_value < CHANCE
    table = check_survival(made_up(model_for(cohort, covariates="age")), by="z", draws=20).table
    assert table.group.tolist() == ["z = 0", "z = 1"] and (table.p_value < CHANCE).all()
    humped = simulate(n_subjects=800, event=EVENT | {"baseline_hazard": "0.01 + 0.2 * exp(-(t - 7)^2 / 8)"})
    assert check_survival(made_up(model_for(humped, hazard_knots=0)), draws=20).table.p_value[0] < CHANCE


@pytest.mark.parametrize("design", ["mixed", "late_binary"])
def test_predicted_survival_lies_within_sampling_error_of_turnbull(design):
    # Half of the late entrants are there from the start, or Turnbull's early risk sets would be tiny.
    cohort = simulate(n_subjects=3000, **DESIGNS[design])
    if "entry" in cohort.subjects:
        early = simulate(1, n_subjects=1000, **DESIGNS[design] | {"event": EVENT})
        tables = {
            name: pd.concat([getattr(cohort, name), getattr(early, name).assign(id=lambda t: t.id + 10**5)])
            for name in ("trajectories", "subjects")
        }
        cohort = replace(
            cohort, trajectories=tables["trajectories"], subjects=tables["subjects"].fillna({"entry": 0})
        )
    curves = check_survival(at_truth(cohort), by="z", draws=40, random_seed=0).curves
    curves = curves[curves.time.isin([2, 5, 9, 14])]
    se = (curves.observed_upper - curves.observed_lower) / 3.92
    assert len(curves) == 8 and (abs(curves.predicted - curves.observed) < 4.5 * se).all()


@pytest.mark.parametrize("name", [name for name in ZOO if name != "fpca"])
def test_every_model_is_checked(name):
    fit = zoo_fit(name)
    check = check_survival(fit, by="risk", draws=20, random_seed=0)
    assert check.table.n.sum() == 80 and np.isfinite(check.curves.select_dtypes("number")).all(axis=None)
    assert np.isfinite(residuals(fit)[["risk", "martingale", "quantile"]]).all(axis=None)
    if name != "baseline_alone":
        assert check_proportional_hazards(fit, max_subjects=60).table.p_value.between(0, 1).all()


def test_one_visit_says_nothing_about_time():
    fit = at_truth(
        simulate(event=EVENT | {"visits": [10], "interval_share": 1}, trajectory=None), hazard_knots=0
    )
    assert check_proportional_hazards(fit).table.p_value.isna().all()


def test_missing_group_values_form_a_group():
    cohort = simulate()
    cohort.subjects["site"] = np.resize(np.array(["<b>", None, "a"], object), 150)
    table = check_survival(at_truth(cohort), by="site", draws=20).table
    assert table.group.tolist() == ["site = <b>", "site = a", "site missing"] and (table.n == 50).all()


def test_what_cannot_be_checked_is_refused_by_name():
    for check in (check_survival, check_proportional_hazards, residuals):
        with pytest.raises(InputError, match=f"no event, so {check.__name__} "):
            check(zoo_fit("fpca"))
    with pytest.raises(InputError, match="component or a covariate"):
        check_proportional_hazards(zoo_fit("baseline_alone"))
    with pytest.raises(InputError, match="Did you mean 'age'"):
        check_survival(zoo_fit("gaussian"), by="aeg")
    with pytest.raises(InputError, match="draws must be"):
        check_survival(zoo_fit("gaussian"), draws=0)


def test_a_check_says_when_it_used_a_sample(monkeypatch):
    fit = zoo_fit("gaussian")
    assert "a random 60 of the 80 subjects" in repr(check_proportional_hazards(fit, max_subjects=60))
    monkeypatch.setattr("bayesjm.results.checks.common.MOST_SUBJECTS", 60)
    with pytest.warns(bjm.BayesjmWarning, match="random 60 of the 80"):
        fit.check_trajectories(draws=20, max_subjects=60)
