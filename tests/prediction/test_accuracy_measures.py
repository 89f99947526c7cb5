import warnings

import numpy as np
import pandas as pd
import pytest
from known_truth import WITH_EVENT, BruteForce, cohort, made_up_fit, model_of
from pandas.testing import assert_frame_equal
from scipy import stats

import bayesjm as bjm
from bayesjm.results.accuracy.judging import judge

TIMES = np.array([2, 4.5, 6, 9])


def true_scores(risk, case):
    """Give the AUC and Brier score from known outcomes."""
    pairs = case.sum() * (~case).sum()
    return stats.mannwhitneyu(risk[case], risk[~case]).statistic / pairs, ((case - risk) ** 2).mean()


def test_right_censoring_agrees_with_scikit_survival():
    metrics, util = pytest.importorskip("sksurv.metrics"), pytest.importorskip("sksurv.util")
    data = cohort("gaussian", 500, 3, interval_share=0, dropout_rate=0.08)[1]
    found = made_up_fit("gaussian").accuracy(data, times=TIMES, draws=100)
    outcome = util.Surv.from_arrays(np.isfinite(data.outcomes.right), data.outcomes.left)
    risks = found.subjects.filter(like="risk_").to_numpy()
    assert np.allclose(found.scores["auc"], metrics.cumulative_dynamic_auc(outcome, outcome, risks, TIMES)[0])
    assert np.allclose(found.scores["brier"], metrics.brier_score(outcome, outcome, 1 - risks, TIMES)[1])


@pytest.mark.parametrize(
    ("kind", "event", "distortion"),
    [
        ("gaussian", {}, "noise"),
        ("gaussian", {"interval_share": 1}, "overconfident"),
        ("gaussian", {"dropout_rate": 0.08}, "overconfident"),
        ("late", {}, "none"),
    ],
)
def test_censored_scores_agree_with_those_from_the_true_times(kind, event, distortion):
    """A bad model must get its bad score: filling the intervals in from its own curves would fail here."""
    # With no exact times, nothing is known between visits.
    times = np.array([3.0, 6.0]) if "interval_share" in event else TIMES
    gaps, rng = [], np.random.default_rng(1)
    for seed in range(8):
        simulation, data = cohort(kind, 1000, seed, **event)
        linear = simulation.scores @ simulation.design.beta + 0.7 * data.table["z"].to_numpy()
        linear = {"none": linear, "overconfident": 3 * linear, "noise": rng.permutation(linear)}[distortion]
        risks = -np.expm1(-0.07 * times[:, None] * np.exp(linear))
        found = judge(data.ids, data.outcomes, times, risks, np.zeros(1000), None).scores
        true = [
            true_scores(risk.round(12)[entered], simulation.event_times[entered] <= time)
            for time, risk, entered in zip(times, risks, data.outcomes.entry < times[:, None], strict=True)
        ]
        gaps.append(found[["auc", "brier"]].to_numpy() - true)
    # Grouping by risk leaves a small bias.
    assert (np.abs(np.mean(gaps, axis=0)) < 0.005 + 4 * stats.sem(gaps)).all()


def test_calibration_finds_the_true_risk_of_each_group():
    simulation, data = cohort("gaussian", 3000, 4)
    found = made_up_fit("gaussian").accuracy(data, times=[4.5], groups=5, draws=100)
    table = found.calibration
    assert list(table) == ["time", "group", "n", "predicted", "observed", "lower", "upper"]
    assert table["n"].tolist() == [600] * 5
    order = np.argsort(found.subjects["risk_4.5"].to_numpy())
    true = (simulation.event_times[order] <= 4.5).reshape(5, -1).mean(axis=1)
    error = (table["upper"] - table["lower"]) / 3.92
    assert (np.abs(table["observed"] - true) < 4 * error).all()
    assert (np.abs(table["observed"] - table["predicted"]) < 4 * error).all()


@pytest.mark.parametrize("kind", WITH_EVENT)
def test_log_score_is_the_predictive_probability_of_the_outcome(kind):
    fit, data = made_up_fit(kind), cohort(kind, 40, 5)[1]
    found, outcomes = fit.accuracy(data, draws=60), data.outcomes
    assert not found.scores.isna().any().any()
    for i in range(3):
        brute = BruteForce(fit, fit.fitted.point, data, i)
        chance = brute.weight @ brute.outcome(outcomes.left[i], outcomes.right[i])
        expected = np.log(chance / (brute.weight @ brute.alive(outcomes.entry[i])))
        assert found.subjects["log_score"][i] == pytest.approx(expected, abs=0.01)


def test_accuracy_refuses_what_it_cannot_measure():
    fit, (simulation, data) = made_up_fit("gaussian"), cohort("gaussian", 30, 5)
    with pytest.raises(bjm.InputError, match="held-out"):
        fit.accuracy()
    with pytest.raises(bjm.InputError, match="cannot be measured at 13"):
        fit.accuracy(simulation.trajectories, simulation.subjects, times=[13])
    with pytest.raises(bjm.InputError, match="needs the subjects' outcomes"):
        fit.accuracy(bjm.JointData(simulation.trajectories, simulation.subjects, outcomes=False))
    with pytest.warns(bjm.DataWarning, match="AUC is NaN"):
        fit.accuracy(data.subset(data.outcomes.left > 3), times=[1])


@pytest.fixture
def fitted(monkeypatch):
    """Stand a made-up fit in for each fold's, and record who was fitted."""
    calls = []

    def fit(model, method, options):
        calls.append(set(model.data.ids))
        return made_up_fit("late")

    monkeypatch.setattr(bjm.JointModel, "fit", fit)
    return calls


def test_each_subject_is_predicted_once_by_a_fit_without_them(fitted, tmp_path):
    model = model_of("late", cohort("late", 90, 2)[1])
    options = {"folds": 3, "times": [6], "random_seed": 1, "cores": 1, "progressbar": False, "draws": 60}
    found = bjm.cross_validate(model, **options, checkpoint=tmp_path)
    subjects = found.subjects
    assert fitted == [set(subjects["id"][subjects["fold"] != k]) for k in (1, 2, 3)]
    assert (np.ptp(pd.crosstab(model.data.table["stratum"], subjects["fold"]).to_numpy(), axis=1) <= 2).all()
    direct = made_up_fit("late").accuracy(model.data, times=[6], draws=60).subjects
    assert np.allclose(subjects["log_score"], direct["log_score"], atol=0.01)

    assert_frame_equal(bjm.cross_validate(model, **options, checkpoint=tmp_path).subjects, subjects)
    assert len(fitted) == 3
    with pytest.raises(bjm.InputError, match="another job"):
        bjm.cross_validate(model, **options | {"times": [7]}, checkpoint=tmp_path)
    by_label = bjm.cross_validate(model, **options | {"folds": np.array(list("abc"))[subjects["fold"] - 1]})
    assert fitted[3:] == fitted[:3]
    assert set(by_label.subjects["fold"]) == set("abc")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 99}, "only 40 subjects"),
        ({"folds": [1, 2]}, "one label for each"),
        ({"checkpoint": "unused"}, "needs random_seed"),
        ({"options": {"random_seed": 1}}, "cross_validate itself"),
        ({"method": "nut", "cores": 1}, "Did you mean 'nuts'"),
    ],
)
def test_bad_cross_validation_is_named(options, message):
    with pytest.raises(bjm.InputError, match=message):
        bjm.cross_validate(model_of("gaussian", cohort("gaussian", 40, 2)[1]), progressbar=False, **options)


def test_real_folds_do_not_depend_on_the_number_of_workers(gaussian_model, gaussian_fit):
    options = {"draws": 100, "tune": 150, "chains": 1}
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):  # such short runs warn
        one, two = (
            bjm.cross_validate(
                gaussian_model,
                folds=2,
                options=options,
                times=[10],
                random_seed=1,
                cores=cores,
                progressbar=False,
            )
            for cores in (1, 2)
        )
    assert_frame_equal(one.subjects, two.subjects, check_exact=True)
    assert one.log_score < gaussian_fit.accuracy(gaussian_fit.data, times=[10]).log_score
