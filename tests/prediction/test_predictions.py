import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_truth import WITH_EVENT, BruteForce, cohort, made_up_fit
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit

import bayesjm as bjm
from bayesjm.inference.jobs.threads import using_cores

DRAWS = 8000


def assert_mean(found, weight, values, draws=DRAWS, slack=1e-5):
    """Check an average of draws against the exact one, within 4.5 Monte Carlo errors."""
    weight = weight / weight.sum()
    mean = weight @ values
    assert abs(found - mean) < 4.5 * np.sqrt(weight @ (values - mean) ** 2 / draws) + slack


@pytest.mark.parametrize(
    ("kind", "start"),
    [(kind, 0.0) for kind in WITH_EVENT] + [(kind, 2.5) for kind in ("bernoulli", "late", "no_components")],
)
def test_predictions_agree_with_brute_force(kind, start):
    fit, data = made_up_fit(kind), cohort(kind, 30, 5)[1].subset(np.arange(3))
    options = {"event_free_until": start, "draws": DRAWS, "level": 0.8}
    table = fit.predict(data, times=[1, 7.5], **options)
    area = fit.predict_survival(data, times=[9], quantity="restricted_mean", **options)["estimate"]
    for i, row in table.iterrows():
        brute = BruteForce(fit, fit.fitted.point, data, i)
        weight = brute.weight * brute.alive(start)

        def alive(time, brute=brute):
            return np.divide(brute.alive(max(time, start)), brute.alive(start) + 1e-300)

        assert_mean(row["survival_1"], weight, alive(1))
        assert_mean(row["survival_7.5"], weight, alive(7.5))
        for name, share in (("median", 0.5), ("lower", 0.9), ("upper", 0.1)):
            if np.isfinite(row[name]):
                assert_mean(share, weight, alive(row[name]), slack=1e-4)
            else:
                assert brute.survival(12, start) > share - 0.01
        nodes, steps = np.polynomial.legendre.leggauss(30)
        half = (9 - start) / 2
        areas = start + half * sum(
            w * alive(start + half * (x + 1)) for x, w in zip(nodes, steps, strict=True)
        )
        assert_mean(area[i], weight, areas, slack=2e-3)


def test_band_covers_each_subjects_true_survival():
    simulation, data = cohort("bernoulli", 2000, 7)
    table = made_up_fit("bernoulli").predict(data, times=[5], level=0.8, draws=500)
    risk = simulation.scores @ simulation.design.beta + 0.7 * data.table["z"]
    true = np.exp(-simulation.design.cumulative_hazard(5) * np.exp(risk))
    # The ends are quantiles of 500 draws that all subjects share.
    error = np.sqrt(0.09 / 2000 + 0.09 / 500)
    assert abs((true < table["survival_5_lower"]).mean() - 0.1) < 4 * error
    assert abs((true > table["survival_5_upper"]).mean() - 0.1) < 4 * error


@pytest.mark.parametrize("scale", ["link", "response"])
def test_smoothed_trajectory_agrees_with_brute_force(scale):
    fit = made_up_fit("several")
    data, design = fit.data.subset([0, 1]), cohort("several", 20, 1)[0].design
    table = fit.predict_trajectory(data, trajectory="use", times=[3.3], scale=scale, draws=DRAWS)
    for i in range(2):
        brute = BruteForce(fit, fit.fitted.point, data, i)
        score = brute.scores[:, 0] * fit.fitted.structure.score_unit[0]
        x = design.mean(3.3, trajectory="use") + score * design.eigenfunctions([3.3], trajectory="use")[0, 0]
        assert_mean(table["estimate"][i], brute.weight, x if scale == "link" else expit(x))


def test_no_trajectory_gives_the_population_curve_in_the_users_units():
    fit = made_up_fit("gaussian")
    row = fit.predict_trajectory(subjects=pd.DataFrame({"id": ["new"]}), times=[5], draws=DRAWS).iloc[0]
    sd = np.sqrt(12 / 10)
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx([0, -1.96 * sd, 1.96 * sd], abs=0.01)


@pytest.mark.parametrize("kind", ["bernoulli", "late", "rounded", "no_components"])
def test_event_time_draws_agree_with_brute_force(kind):
    fit, n = made_up_fit(kind), 2000
    left, right = fit.data.outcomes.left, fit.data.outcomes.right
    imputed = fit.impute_event_times(draws=n, random_seed=1).to_numpy()
    fresh = fit.sample_event_times(event_free_until=1, draws=n, random_seed=1).to_numpy()
    lowest = np.where(left == right, left - (kind == "rounded"), left)
    assert ((imputed >= lowest) & (imputed <= right)).all()
    assert ((fresh > 1) & ((fresh <= 12) | np.isinf(fresh))).all()
    for i in np.flatnonzero(lowest < np.minimum(right, 12))[:6]:
        brute, middle = BruteForce(fit, fit.fitted.point, fit.data, i), (lowest[i] + min(right[i], 12)) / 2
        share = (
            brute.weight
            @ brute.outcome(lowest[i], middle)
            / (brute.weight @ brute.outcome(lowest[i], right[i]))
        )
        assert stats.binomtest(int((imputed[:, i] <= middle).sum()), n, share).pvalue > 1e-5
        assert stats.binomtest(int((fresh[:, i] > 6).sum()), n, brute.survival(6, 1)).pvalue > 1e-5


def test_contrast_averages_individual_predictions():
    fit = made_up_fit("late", spread=0.1)
    trajectories, subjects = fit.data.to_frames()
    settings = {"treatment": {"z": 1, "stratum": "b"}, "control": {"z": 0}}
    table = fit.contrast(**settings, times=[6], draws=4000).set_index("setting")
    means = [
        fit.predict(trajectories, subjects.assign(**values), times=[6], draws=4000)["survival_6"].mean()
        for values in settings.values()
    ]
    # A survival probability has a standard deviation below ½.
    assert table["estimate"].tolist() == pytest.approx([*means, means[0] - means[1]], abs=4 * 0.5 / 4000**0.5)
    same = fit.contrast(treatment={"z": 1}, control={"Z": 1}, times=[6]).iloc[-1]
    assert same["lower"] == same["upper"] == 0
    with pytest.raises(bjm.InputError, match="Did you mean 'stratum'"):
        fit.contrast(treatment={"stratun": "a"}, control={})


def test_rule_after_the_last_follow_up():
    fit = made_up_fit("gaussian")
    with pytest.warns(bjm.ExtrapolationWarning, match="beyond time 12"):
        held = fit.predict(times=[12, 30])
    assert held["survival_30"].equals(held["survival_12"])
    assert (held["survival_30_lower"] == 0).all()
    assert np.array_equal(np.isinf(held["median"]), held["survival_12"] > 0.5)
    i = int(held["survival_12"].argmax())
    with pytest.warns(bjm.ExtrapolationWarning, match="keeps its last value"):
        carried = fit.predict(fit.data.subset([i]), times=[30], extrapolate=True, draws=DRAWS).iloc[0]
    brute = BruteForce(fit, fit.fitted.point, fit.data, i)
    assert 12 < carried["median"] < np.inf
    assert_mean(0.5, brute.weight, brute.alive(carried["median"]), slack=1e-4)
    assert_mean(carried["survival_30"], brute.weight, brute.alive(30))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    kind=st.sampled_from(WITH_EVENT),
    times=st.lists(st.floats(0, 1e6), max_size=4).map(sorted),
    start=st.sampled_from([0, 1e-9, 3, 12, 400]),
    extrapolate=st.booleans(),
    draws=st.sampled_from([1, 50]),
)
def test_predictions_are_ordered_and_never_nan(kind, times, start, extrapolate, draws):
    fit = made_up_fit(kind, spread=0.15)
    few = fit.data.subset(np.arange(12))
    options = {"times": times, "event_free_until": start, "extrapolate": extrapolate, "draws": draws}
    with warnings.catch_warnings(action="ignore", category=bjm.ExtrapolationWarning):
        table = fit.predict(few, **options)
        alive, risk, area = (
            fit.predict_survival(few, quantity=name, **options)
            for name in ("survival", "risk", "restricted_mean")
        )
    assert not any(each.isna().any().any() for each in (table, alive, risk, area))
    assert (
        (start <= table["lower"]) & (table["lower"] <= table["median"]) & (table["median"] <= table["upper"])
    ).all()
    assert (np.diff(alive["estimate"].to_numpy().reshape(12, len(times))) <= 1e-12).all()
    assert np.allclose(alive[["estimate", "lower"]].to_numpy() + risk[["estimate", "upper"]].to_numpy(), 1)
    assert ((area["lower"] <= area["upper"] + 1e-9) & (area["upper"] <= area["time"] * (1 + 1e-9))).all()


def test_tables_files_and_outcomes_make_no_difference(tmp_path):
    fit, (simulation, data) = made_up_fit("bernoulli", spread=0.1), cohort("bernoulli", 20, 3)
    expected = fit.predict(data, times=[4.0, 0.5, 4])
    assert list(expected)[:8] == [
        *["id", "median", "lower", "upper"],
        *["survival_4", "survival_4_lower", "survival_4_upper", "survival_0.5"],
    ]
    simulation.trajectories.sample(frac=1, random_state=1).to_csv(tmp_path / "t.csv", index=False)
    simulation.subjects[["z", "id"]].to_csv(tmp_path / "s.csv", index=False)
    assert_frame_equal(fit.predict(tmp_path / "t.csv", tmp_path / "s.csv", times=[4, 0.5]), expected)
    renamed = bjm.JointData(
        simulation.trajectories.rename(columns={"value": "use"}),
        simulation.subjects.assign(left=0, right=1),
        value="use",
    )
    assert_frame_equal(fit.predict(renamed, times=[4, 0.5]), expected)
    assert list(fit.predict(data.subset([3]), times=[])) == ["id", "median", "lower", "upper"]


def test_a_gaussian_prediction_does_not_depend_on_who_else_is_predicted():
    fit, data = made_up_fit("gaussian", spread=0.1), cohort("gaussian", 600, 3)[1]
    together = fit.predict(data, times=[4]).iloc[[555]].reset_index(drop=True)
    assert_frame_equal(fit.predict(data.subset([555]), times=[4]), together)


def test_event_free_times_may_be_a_column():
    fit = made_up_fit("gaussian")
    subjects = pd.DataFrame({"id": ["a", "b"], "z": 1, "sober": [0, 5]})
    table = fit.predict(subjects=subjects, times=[5], event_free_until="sober")
    assert table["survival_5"][0] < table["survival_5"][1] == 1


def test_memory_does_not_grow_with_subjects_times_draws():
    fit, peaks = made_up_fit("gaussian"), []
    # Both make blocks of 260, and each core holds one block.
    for n in (780, 2600):
        data = cohort("gaussian", n, 3)[1]
        tracemalloc.start()
        with using_cores(1):
            fit.predict(data, times=[4])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One number for each draw would be 8,000 bytes a subject.
    assert (peaks[1] - peaks[0]) / 1820 < 800


def test_a_loaded_fit_predicts_the_same_and_compiles_nothing(tmp_path):
    fit = made_up_fit("several", spread=0.1)
    fit.sample_posterior_predictive(draws=5)
    fit.sample_prior_predictive(draws=5)
    fit.compute_log_likelihood()
    fit.save(tmp_path / "fit.nc")
    script = """
import sys, bayesjm
fit = bayesjm.load(sys.argv[1])
fit.sample_posterior_predictive(draws=3), fit.sample_prior_predictive(draws=3), fit.compute_log_likelihood()
fit.accuracy(fit.data, draws=20), fit.impute_event_times(draws=3)
assert not {"pytensor", "pymc", "bayesjm.native"} & set(sys.modules)
print(fit.predict(times=[4]).to_csv(), end="")
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert done.stdout == fit.predict(times=[4]).to_csv(lineterminator="\n"), done.stderr


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"value": 2}, {}, "needs 0 or 1.*ids x"),
        ({"time": 11}, {}, "outside the model's window"),
        ({"z": np.nan}, {}, "'z' for ids x"),
        ({}, {"times": [-1]}, "times must be finite and not negative"),
        ({}, {"times": [np.nan]}, "times must be finite"),
        ({}, {"times": "soon"}, "times must be numbers"),
        ({}, {"event_free_until": [1, 2]}, "2 values, for 1 subjects"),
        ({}, {"event_free_until": "sober"}, "sober"),
        ({}, {"level": 95}, "level must lie"),
        ({}, {"draws": 0}, "draws must be"),
        ({}, {"random_seed": -1}, "random_seed must be"),
        ({}, {"extrapolate": "no"}, "true or false"),
    ],
)
def test_bad_input_is_named(change, options, message):
    table = pd.DataFrame([{"id": "x", "time": 1, "value": 1, "z": 0} | change])
    with pytest.raises(bjm.InputError, match=message):
        made_up_fit("bernoulli").predict(table[["id", "time", "value"]], table[["id", "z"]], **options)


def test_a_misnamed_trajectory_is_not_taken_for_a_missing_one():
    fit = made_up_fit("several")
    trajectories, subjects = fit.data.to_frames()
    data = bjm.JointData({"use": trajectories["use"], "moods": trajectories["mood"]}, subjects)
    with pytest.raises(bjm.InputError, match="Did you mean 'mood'"):
        fit.predict(data)
    assert len(fit.predict(bjm.JointData({"use": trajectories["use"]}, subjects))) == 60


def test_what_a_model_lacks_is_refused_by_name():
    fit = made_up_fit("fpca")
    assert len(fit.predict_trajectory(times=[1, 2])) == 120
    for name in ("predict", "predict_survival", "sample_event_times", "impute_event_times", "accuracy"):
        with pytest.raises(bjm.InputError, match=f"FPCA alone.* {name} "):
            getattr(fit, name)()
    with pytest.raises(bjm.InputError, match="no trajectory"):
        made_up_fit("no_components").predict_trajectory()
