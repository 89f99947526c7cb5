"""What the options for trials refuse, warn of and do, without sampling."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up_fits import EVENT, curve, made_up, model_for, simulate
from study_designs import model_of, observed, simulated

import bayesjm as bjm
from bayesjm.cli.main import main
from bayesjm.data.records import Outcomes
from bayesjm.inference.start.pilot import pilot_estimate
from bayesjm.results.accuracy.incidence import incidence
from bayesjm.results.accuracy.measures import cause_shares
from bayesjm.results.alignment import Relabelling


def subjects_of(name, n=200, **columns):
    cohort = simulated(name, 1, n)
    return bjm.JointData(cohort.trajectories, cohort.subjects.assign(**columns), **cohort.data_options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time_varying": "zz"}, "term of covariates in time_varying: 'zz'"),
        ({"time_varying": 3}, "time_varying must name terms"),
        ({"time_varying": "scores", "n_components": 0}, "no components"),
        ({"cure": True}, "cure must be a formula"),
        ({"cure": "nothing"}, "nothing"),
        ({"frailty": "z"}, "3 sites or more"),
        ({"frailty": "site + z"}, "one column"),
        ({"frailty": "own"}, "to themselves"),
        ({"frailty": "site", "strata": "site"}, "not identified"),
        ({"frailty": "site", "covariates": "C(site)"}, "not identified"),
        ({"impute_missing": True, "drop_missing": True}, "not both"),
        ({"impute_missing": "yes"}, "True, False or a list"),
        ({"impute_missing": ["site"]}, "covariate in impute_missing: 'site'"),
        ({"impute_missing": True, "covariates": "z + empty"}, "Every value of 'empty'"),
    ],
)
def test_an_option_that_cannot_be_used_is_refused_by_name(options, words):
    data = subjects_of("frailty", own=np.arange(200), empty=np.nan)
    with pytest.raises(bjm.InputError, match=words.replace("(", r"\(")):
        bjm.JointModel(data, **{"covariates": "z", "n_components": 1} | options)


@pytest.mark.parametrize(
    ("name", "method", "options", "words"),
    [
        ("impute_missing", "mcem", {}, "mcem cannot use impute_missing"),
        ("causes", "two_stage", {}, "two_stage cannot use cause"),
        ("cure", "raw_pca", {}, "raw_pca cannot use cure"),
        ("frailty", "mcem", {"bootstrap": 20}, "bootstrap cannot be combined with frailty"),
    ],
)
def test_a_method_that_cannot_fit_an_option_says_so(name, method, options, words):
    with pytest.raises(bjm.InputError, match=words):
        getattr(model_of(name), method)(progressbar=False, **options)


def test_an_effect_cannot_change_when_every_event_is_seen_at_one_visit():
    table = pd.DataFrame({"id": range(40), "z": np.arange(40) % 2, "left": 0.0, "right": 5.0})
    table.loc[:12, ["left", "right"]] = 5, np.inf
    with pytest.raises(bjm.InputError, match="seen at two times or more"):
        bjm.JointModel(bjm.JointData(None, table), covariates="z", time_varying="z")


def test_a_cause_needs_events_in_every_stratum():
    cohort = simulated("causes")
    data = subjects_of("causes", 300, arm=np.where(cohort.subjects.cause == "dropout", "a", ["a", "b"] * 150))
    with pytest.raises(bjm.InputError, match="dropout in b"):
        bjm.JointModel(data, strata="arm", n_components=1)


def test_the_check_command_tries_the_options(tmp_path, capsys):
    simulated("frailty").subjects.to_csv(tmp_path / "s.csv", index=False)
    given = ["check", "--subjects", str(tmp_path / "s.csv"), "--covariates", "z", "--frailty"]
    assert main([*given, "site"]) == 0
    assert main([*given, "z"]) == 2 and "3 sites or more" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ("work", ["work[no]", "work[part]"]),
        ("work[no]", ["work[no]"]),
        (["z", "z:work"], ["z", "z:work[no]", "z:work[part]"]),
        ("age + scores", ["score 1", "age"]),
    ],
)
def test_time_varying_takes_terms_and_single_columns(asked, expected):
    model = model_of("impute_missing", covariates="age + z * work", time_varying=asked)
    fit = made_up(model, noise=0.01)
    assert list(pd.unique(fit.curve("log_hazard_ratio").term)) == expected


def test_a_changing_effects_row_is_its_curves_average_over_the_events_whatever_the_scores_sign():
    model = model_of("time_varying")
    structure, rng = model._structure, np.random.default_rng(0)
    point = pilot_estimate(structure, observed(model)).parameters
    changes = {name: rng.normal(size=getattr(point, name).shape) for name in ("beta_change", "eta_change")}
    point, steps = replace(point, **changes), structure.event.changes
    mirrored = Relabelling(np.array([0]), np.array([-1.0])).of_parameters(structure, point)
    fits = [made_up(model, point=each) for each in (point, mirrored)]
    times = np.array(steps.middles) * structure.event.follow_up
    curves = [fit.curve("log_hazard_ratio", times=times).estimate.to_numpy().reshape(2, -1) for fit in fits]
    np.testing.assert_allclose(*curves)
    rows = fits[0].summary().set_index("parameter").estimate[["beta[1]", "eta[z]"]]
    np.testing.assert_allclose(curves[0] @ steps.shares, rows)
    assert np.ptp(curves[0], axis=1).min() > 0.1


def test_a_failed_check_of_proportional_hazards_names_the_term_and_the_option():
    table = made_up(model_of("time_varying", simulated("time_varying", 1, 1000), time_varying=None))
    table = table.check_proportional_hazards().table.set_index("term")
    assert (
        table.remedy["z"].startswith('time_varying="z"')
        and 'time_varying="scores"' in table.remedy["score 1"]
    )


@pytest.mark.parametrize(("last_visit", "warned"), [(8, True), (300, False)])
def test_a_cure_warns_when_follow_up_is_too_short(last_visit, warned):
    event = {"baseline_hazard": "0.1", "visits": [2, 4, 6, last_visit], "interval_share": 0}
    cohort = simulate(n_subjects=500, trajectory=None, event=event | {"cure": {"intercept": -1}})
    fit = made_up(model_for(cohort, cure="1"))
    assert any("too short" in each for each in fit.problems) == warned
    assert warned or fit.info["cured_share"] == pytest.approx(cohort.cured.mean(), abs=0.02)


def test_the_cures_intercept_is_at_zero_covariates():
    fit = made_up(model_of("cure"))
    rows, new = fit.summary().set_index("parameter").estimate, pd.DataFrame({"id": ["a", "b"], "z": [0, 1]})
    chance = fit.predict(None, new, draws=20).cure
    np.testing.assert_allclose(
        np.log(chance / (1 - chance)), rows[["cure[Intercept]", "cure[z]"]].cumsum(), atol=1e-4
    )


def test_subjects_at_one_new_site_share_their_frailty_and_those_at_others_do_not():
    model = model_of("frailty", n_components=0)
    point = pilot_estimate(model._structure, observed(model)).parameters
    fit = made_up(model, point=replace(point, frailty_sd=np.log([1.5])))
    new = pd.DataFrame({"id": range(4), "z": 0, "site": ["new", "new", "other", fit.data.table.site[0]]})
    early = fit.sample_event_times(None, new, draws=2000, random_seed=1) < 30
    together = np.corrcoef(early.T)[0]
    assert together[1] > 0.25 and np.abs(together[2:]).max() < 0.08
    width = fit.predict(None, new, times=30, draws=200).eval("survival_30_upper - survival_30_lower")
    assert width[0] > 0.5 > 0.01 > width[3]


def test_the_outcome_informs_an_imputed_covariate():
    cohort = simulated("impute_missing", 1, 1000)
    fit = made_up(model_of("impute_missing", cohort))
    table = fit.impute_covariates(draws=40)
    np.testing.assert_allclose(table.groupby(["id", "column"]).probability.sum(), 1)
    ages = table[table.column == "age"]
    means = (ages.value.astype(float) * ages.probability).groupby(ages.id).sum()
    subjects = cohort.subjects.set_index(cohort.subjects.id.astype(str)).loc[means.index]
    assert len(means) == cohort.subjects.age.isna().sum()
    # The old relapse late, and those with z = 1 are older.
    assert means[subjects.right < 10].mean() + 2 < means[np.isinf(subjects.right)].mean()
    assert means[subjects.z == 0].mean() + 3 < means[subjects.z == 1].mean()


@pytest.mark.parametrize("formula", ["log(age) + z", "cr(age, df=3) + C(z)", "z * age + work"])
def test_imputation_follows_any_formula_and_ignores_the_order_of_the_rows(formula):
    cohort = simulated("impute_missing")
    table = cohort.subjects.assign(z=cohort.subjects.z.where(np.arange(300) % 50 > 0))
    models = [
        bjm.JointModel(bjm.JointData(None, each), covariates=formula, hazard_knots=2, impute_missing=True)
        for each in (table, table[::-1])
    ]
    first, second = (made_up(each).summary().estimate for each in models)
    np.testing.assert_allclose(first, second, atol=1e-3)
    assert models[0].data.n_subjects == 300


def test_with_no_empty_cell_imputation_is_the_plain_model_unless_columns_are_named():
    plain, idle, named = (model_of("cure", impute_missing=each) for each in (False, True, ["z"]))
    assert idle._structure.to_dict() == plain._structure.to_dict()
    new = pd.DataFrame({"id": range(3), "z": [0, 1, np.nan]})
    low, high, unknown = made_up(named).predict(None, new, times=20, draws=400).survival_20
    assert unknown == pytest.approx(low + (high - low) * named.data.table.z.mean(), abs=0.005)


def test_a_contrast_imputes_from_the_covariates_as_they_were():
    fit = made_up(model_of("impute_missing", simulated("impute_missing", 1, 600)))
    point = replace(fit.fitted.point, eta=fit.fitted.point.eta * [0, 1, 1, 1])
    fit = made_up(model_of("impute_missing", simulated("impute_missing", 1, 600)), point=point)
    table = fit.contrast(treatment={"z": 1}, control={"z": 0}, times=[20], draws=20)
    assert abs(table.estimate.iloc[-1]) < 1e-5


def test_the_incidences_and_survival_add_to_one_and_a_cause_must_be_named():
    fit = made_up(model_of("causes"), noise=0.02)
    table = fit.predict(times=[30], draws=20)
    np.testing.assert_allclose(table.survival_30 + table.incidence_relapse_30 + table.incidence_dropout_30, 1)
    curve = fit.predict_survival(times=[30], quantity="incidence", cause="relapse", draws=20)
    np.testing.assert_allclose(curve.estimate, table.incidence_relapse_30)
    for options, words in (
        ({"quantity": "incidence"}, "dropout, relapse"),
        ({"cause": "relapse"}, "incidence"),
    ):
        with pytest.raises(bjm.InputError, match=words):
            fit.predict_survival(**options)


def test_the_model_free_incidence_finds_the_truth_through_intervals_late_entry_and_unknown_causes():
    causes = {"a": {"baseline_hazard": "0.05"}, "b": {"baseline_hazard": "0.1"}}
    event = {"visits": [2, 5, 9, 14], "causes": causes, "unknown_cause_share": 0.3, "entry": [0, 4]}
    seen = simulate(n_subjects=6000, trajectory=None, covariates=None, event=event).data.outcomes
    possible = np.array([(seen.cause == name) | (seen.cause == "") for name in causes])
    found = incidence(*seen.times, possible, tolerance=1e-4).at(np.array([5, 9, 14]))
    np.testing.assert_allclose(
        found, np.outer([1, 2], 1 - np.exp(-0.15 * np.array([5, 9, 14]))) / 3, atol=0.04
    )


def test_accuracy_for_one_cause_counts_the_others_as_controls():
    fit, new = made_up(model_of("causes", simulated("causes", 1, 1000))), simulated("causes", 2, 1500)
    each = {c: fit.accuracy(new.data, times=[30], cause=c, draws=20).scores for c in (None, *fit.data.causes)}
    assert each["relapse"].risk[0] + each["dropout"].risk[0] == pytest.approx(each[None].risk[0], abs=0.01)
    for cause, truth in new.incidence([30]).items():
        assert each[cause].risk[0] == pytest.approx(truth.mean(), abs=0.03) and each[cause].auc[0] > 0.58
    ends = np.array([1.0, 2, 3, 4, 5])
    seen = Outcomes(ends, ends, 0 * ends, np.array(["a", "a", "a", "b", ""], object))
    np.testing.assert_allclose(cause_shares(seen, np.zeros(5), 9, "a")[:4], [1, 1, 1, 0])


def test_the_events_log_probability_stays_below_zero_under_draws_that_few_would_outlive():
    cohort = simulate(
        n_subjects=60, trajectory=curve("bernoulli"), event=EVENT | {"entry": [0, 4], "interval_share": 1}
    )
    model = model_for(cohort)
    fit = made_up(model, truth=cohort)
    draws = fit.idata["standardised"]["draws"]
    draws[0, :3, -model._structure.event.spline.size] += 9
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        terms = bjm.Fit(fit.idata).compute_log_likelihood(kinds="event", cores=1)["event"]
    assert float(terms.max()) < 1e-3
