"""Formulas, strata and outcomes as people write them, through fitting, prediction and cross-validation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import bayesjm as bjm
from bayesjm.cli.main import main
from bayesjm.data.tables.outcomes import resolved_bounds
from bayesjm.limits import LIMITS
from bayesjm.results.prediction.subjects import event_free_times

N = 400
QUICK = {"method": "laplace", "random_seed": 1, "cores": 1, "progressbar": False}


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"id": rng.permutation(N) + 1, "age": rng.normal(45, 10, N)})
    for name, levels in {"arm": ["A", "B"], "site": ["x", "y"], "sex": ["F", "M"]}.items():
        table[name] = rng.choice(levels, N)
    effect = (table["arm"] == "B") * np.where(table["site"] == "x", 0.9, -0.6)
    time = rng.exponential(np.where(table["sex"] == "F", 30, 15)) * np.exp(-effect)
    return table.assign(left=time.clip(0, 60), right=np.where(time < 60, time, np.inf))


def model(people, **options):
    return bjm.JointModel(bjm.JointData(None, people), hazard="linear", hazard_knots=0, **options)


def fitted(people, **options):
    return model(people, **options).laplace(random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def fit(people):
    return fitted(people, covariates="arm:site", strata=["site", "sex"])


def test_an_effect_in_each_stratum_is_that_of_each_site_fitted_alone(fit, people):
    for site, own in people.groupby("site"):
        alone = (
            fitted(own, covariates="arm", strata="sex").summary().set_index("parameter").loc["eta[arm[B]]"]
        )
        together = fit.summary().set_index("parameter").loc[f"eta[arm[B]:site[{site}]]"]
        assert_allclose(together["estimate"], alone["estimate"], atol=0.01)


def test_several_strata_columns_are_their_combinations(fit, people, tmp_path):
    joined = people.assign(both=people["site"] + people["sex"])
    other = fitted(joined, covariates="arm:site", strata="both")
    fit.save(tmp_path / "fit.nc")
    loaded = bjm.load(tmp_path / "fit.nc")
    assert list(loaded.curve("log_baseline_hazard")["stratum"].unique()) == [
        "x / F",
        "x / M",
        "y / F",
        "y / M",
    ]
    assert_frame_equal(loaded.predict(None, people[:9], times=20), other.predict(None, joined[:9], times=20))
    contrast = loaded.contrast(treatment={"sex": "M"}, control={"sex": "F"}, times=20, draws=50)
    assert contrast["upper"].iloc[-1] < 0


@pytest.mark.parametrize("flags", [["--strata", "site,sex"], ["--strata", "site", "--strata", "sex"]])
def test_the_strata_flag(people, tmp_path, capsys, flags):
    people.to_csv(tmp_path / "s.csv", index=False)
    assert main(["check", "--subjects", str(tmp_path / "s.csv"), "--covariates", "arm:site:sex", *flags]) == 0
    assert capsys.readouterr().out.count("arm[B]:site[") == 4


def test_cross_validation_with_a_spline_and_a_level_of_one_subject(people):
    table = people.assign(arm=people["arm"].mask(people.index == 5, "C"))
    folds = pd.Series(np.arange(N) % 2, table["id"])
    with pytest.warns(bjm.DataWarning, match=r"arm\[C\] \(fold 1\)"):
        judged = bjm.cross_validate(
            model(table, covariates="bs(age, df=4) + arm"), folds=folds.sort_index(), times=20, **QUICK
        )
    assert_array_equal(judged.subjects["fold"], folds)
    training, held = table[::2], table[1::2].replace({"arm": {"C": table["arm"][::2].mode()[0]}})
    assert held["age"].min() < training["age"].min() or held["age"].max() > training["age"].max()
    by_hand = fitted(training, covariates="bs(age, df=4) + arm").predict(None, held, times=20)
    # Each side averages its own 1,000 draws of a risk whose standard error is at most 0.15.
    assert_allclose(judged.subjects["risk_20"][1::2], 1 - by_hand["survival_20"], atol=0.025)


def test_cross_validation_with_strata(people):
    stratified = model(people, covariates="arm * site", strata=["site", "sex"])
    assert bjm.cross_validate(stratified, folds=2, times=20, **QUICK).scores["auc"].item() > 0.6
    with pytest.raises(bjm.InputError, match=r"every event of these strata.*x / F"):
        bjm.cross_validate(stratified, folds="site", **QUICK)


def test_events_at_time_zero_lie_in_the_first_unit(people):
    weeks = people.assign(left=7 * np.floor(people["left"] / 7), right=7 * np.floor(people["right"] / 7))
    assert (weeks["right"] == 0).sum() > 50
    with pytest.raises(bjm.InputError, match=r"exactly at time 0.*resolution"):
        model(weeks)
    by_hand = weeks.assign(right=weeks["right"].replace(0, 7))
    first, second = (fitted(each, covariates="arm", resolution=7) for each in (weeks, by_hand))
    assert_frame_equal(first.summary(), second.summary())
    assert (
        first.accuracy(None, weeks, draws=20).log_score == second.accuracy(None, by_hand, draws=20).log_score
    )
    imputed = first.impute_event_times(draws=20, random_seed=1)[:, (weeks["right"] == 0).to_numpy()]
    assert 0 < imputed.min() < imputed.max() <= 7
    assert_frame_equal(*(each.check_survival(draws=20, random_seed=1).table for each in (first, second)))


def test_events_at_entry(fit, people, tmp_path):
    late = people[:2].assign(left=[4, 0], right=[4, 0], entry=[4, 0])
    data = bjm.JointData(None, late, entry="entry")
    assert_array_equal(resolved_bounds(data.outcomes, 2), [[4, 0], [6, 2]])
    with pytest.raises(bjm.InputError, match=r"exactly at entry.*resolution"):
        fit.accuracy(data)
    late.to_csv(tmp_path / "s.csv", index=False)
    check = ["check", "--subjects", str(tmp_path / "s.csv"), "--entry", "entry"]
    assert (main(check), main([*check, "--resolution", "2"])) == (2, 0)


def risks(fit, subjects, until):
    return fit.predict_survival(None, subjects, times=50, event_free_until=until, draws=20)["estimate"]


def test_event_free_until_left(fit, people):
    expected = risks(fit, None, people["left"].to_numpy())
    assert_array_equal(risks(fit, None, "left"), expected)
    assert_array_equal(risks(fit, people.drop(columns="right"), "Left"), expected)
    with pytest.raises(bjm.InputError, match="no column 'left'"):
        risks(fit, people.drop(columns="left"), "left")


@pytest.mark.parametrize("repeated", [False, True])
def test_event_free_until_follows_dates_and_a_landmark(repeated):
    new = pd.DataFrame({"id": [1, 2], "start": "2024-01-01", "seen": ["2024-01-31", "2024-01-03"], "e": 0})
    tables = (new.assign(time=1, value=0), None) if repeated else (None, new)
    data = bjm.JointData(
        *tables, event_time="seen", event="e", event_origin="start", landmark=7, outcomes=False
    )
    assert_array_equal(event_free_times(data, "seen"), [23, 0])


def test_whatever_is_labelled_by_id_is_matched_by_id(fit, people):
    new = people.iloc[[7, 3, 11, 5]]
    expected, by_id = risks(fit, new, new["left"].to_numpy()), people.set_index("id")["left"][::-1]
    own = by_id[by_id.index.isin(new["id"])].rename_axis(None)
    labelled = [by_id, own, own.rename(str), own.rename(float), by_id.to_dict(), by_id.to_xarray()]
    for until in [*labelled, by_id.reset_index(), new["left"], new["left"].reset_index(drop=True)]:
        assert_array_equal(risks(fit, new, until), expected)
    for until, message in [
        (by_id.drop(new["id"].iloc[0]), f"no value for ids {new['id'].iloc[0]}"),
        (pd.concat([by_id, by_id[:1]]), "more than one value"),
        (people["left"], f"{N} values, for 4 subjects"),
        (pd.to_timedelta(by_id, "D"), "must be numbers"),
    ]:
        with pytest.raises(bjm.InputError, match=message):
            risks(fit, new, until)


def test_an_index_that_could_be_ids_or_rows_draws_a_warning(fit, people):
    new = people[:3].assign(id=range(3))
    with pytest.warns(bjm.DataWarning, match="ids or row numbers"):
        assert_array_equal(risks(fit, new, new["left"][::-1]), risks(fit, new, "left"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, f: m.sample(draws=10**9), "draws"),
        (lambda m, f: m.sample(draws=10**5000), "draws"),
        (lambda m, f: m.sample(tune=10**9), "tune"),
        (lambda m, f: m.sample(chains=100_000), "chains"),
        (lambda m, f: m.sample(draws=100_000, chains=100), "draws × chains"),
        (lambda m, f: m.sample(max_treedepth=64), "max_treedepth"),
        (lambda m, f: m.sample(cores=10**6), "cores"),
        (lambda m, f: m.mcem(bootstrap=10**9), "bootstrap"),
        (lambda m, f: m.mcem(max_iterations=10**9), "max_iterations"),
        (lambda m, f: m.mcem(grid={"hazard_variance": np.arange(1, 10_002)}), "grid"),
        (lambda m, f: bjm.cross_validate(m, folds=10**9), "folds"),
        (lambda m, f: bjm.cross_validate(m, cores=10**9), "cores"),
        (lambda m, f: f.predict(draws=10**9), "draws"),
        (lambda m, f: f.predict(times=range(10**12)), "times"),
        (lambda m, f: f.curve("log_baseline_hazard", times=np.ones(10**6)), "times"),
        (
            lambda m, f: f.contrast(treatment={}, control={}, times=np.ones(10**4), draws=10**5),
            "draws × times",
        ),
        (lambda m, f: f.sample_event_times(f.data.subset([0] * 20_000), draws=10**5), "draws × subjects"),
        (
            lambda m, f: f.predict_survival(f.data.subset([0] * 20_000), times=np.ones(10**5)),
            "times × subjects",
        ),
        (lambda m, f: f.accuracy(f.data, groups=10**9), "groups"),
        (lambda m, f: bjm.simulate("paper_gaussian", n_subjects=10**9), "simulated subjects"),
        (lambda m, f: bjm.simulate("paper_gaussian", n_subjects=4 * 10**6), "simulated observations"),
    ],
)
def test_sizes_past_a_limit_are_refused(fit, people, call, message):
    with pytest.raises(bjm.InputError, match=f"{message}.* past the limit"):
        call(model(people), fit)


def test_the_manual_states_every_limit():
    manual = (Path(__file__).parents[2] / "docs/designs.md").read_text("utf-8")
    assert [kind for kind, (most, *_) in LIMITS.items() if f"| {most:,} |" not in manual] == []
