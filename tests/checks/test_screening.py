import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up_fits import EVENT, FAMILIES, curve, made_up, model_for, simulate, true_parameters

import bayesjm as bjm
from bayesjm import fitting
from bayesjm.results.checks.screening import running
from bayesjm.results.checks.screening.running import screen

DAYS = np.arange(1.0, 43)


def diaries(seed, *, n=100, family="gaussian", scores=None, lags=(), ripple=0, level=0):
    rng = np.random.default_rng(seed)
    first = rng.standard_normal(n) if scores is None else scores(rng, n)
    x = level + np.outer(first, DAYS**0) + ripple * np.sin(2 * np.pi * DAYS / 7)
    y = np.zeros_like(x)
    for t in range(len(DAYS)):
        earlier = [t - lag for lag in lags if lag <= t]
        if family == "gaussian":
            y[:, t] = x[:, t] + 0.5 * (y - x)[:, earlier].sum(axis=1) + 0.7 * rng.standard_normal(n)
        elif family == "bernoulli":
            y[:, t] = rng.logistic(size=n) < x[:, t] + 0.8 * y[:, earlier].sum(axis=1)
        else:
            y[:, t] = rng.poisson(np.exp(1 + x[:, t] / 2))
    return pd.DataFrame(
        {"id": np.repeat(np.arange(n), len(DAYS)), "time": np.tile(DAYS, n), "value": y.ravel()}
    )


def model_of(table, **options):
    return bjm.JointModel(bjm.JointData(table), **{"n_components": 1, "n_basis": 6} | options)


def screened(table, **options):
    """Test at the pilot estimate, which needs no compiled code."""
    fit = made_up(model := model_of(table, **options))
    return screen(fit.fitted.structure, fit.fitted.point, model.data)


def remedies(table, **options):
    found, findings = screened(table, **options)
    named = list(dict.fromkeys(found["remedy"][found["remedy"] != ""]))
    assert all(any(each in sentence for _, sentence in findings) for each in named)
    return named


def skewed(rng, n):
    return rng.standard_exponential(n) - 1


def grouped(rng, n):
    return rng.choice([-1, 1], n) + 0.4 * rng.standard_normal(n)


def enrolled(table, count=1):
    return table[table.groupby("id")["value"].transform("sum") >= count]


@pytest.mark.parametrize(
    ("design", "remedy", "option"),
    [
        ({"lags": [1]}, "memory=1", {"memory": 1}),
        ({"lags": [1, 7], "family": "bernoulli", "level": -1}, "memory=[1, 7]", {"memory": [1, 7]}),
        ({"ripple": 0.2}, "period=7", {"period": 7}),
        ({"ripple": 0.4, "family": "bernoulli"}, "period=7", {"period": 7}),
        ({"scores": skewed}, 'scores="flexible"', {"scores": "flexible"}),
        ({"scores": grouped}, 'scores="flexible"', {"scores": "flexible"}),
    ],
)
def test_a_departure_names_its_option_until_that_is_on(design, remedy, option):
    table, family = diaries(1, **design), design.get("family", "gaussian")
    assert remedies(table, family=family) == [remedy]
    assert not any(f"{next(iter(option))}=" in each for each in remedies(table, family=family, **option))


def test_a_lag_that_memory_lacks_is_named_alone():
    table = diaries(1, n=200, lags=[1, 7], family="bernoulli", level=-1)
    assert re.fullmatch("adding 7 to the lags", *remedies(table, family="bernoulli", memory=1))


def test_a_wave_in_sparse_curves_asks_for_more_splines():
    rng, time = np.random.default_rng(1), np.linspace(0, 20, 8)
    values = np.sin(3 * np.pi * time / 20) + rng.normal(size=(400, 1)) + 0.7 * rng.normal(size=(400, 8))
    table = pd.DataFrame(
        {"id": np.repeat(range(400), 8), "time": np.tile(time, 400), "value": values.ravel()}
    )
    assert remedies(table) == ["a larger n_basis"]
    assert not remedies(table, n_basis=8)


def test_lags_and_periods_are_on_the_clock_of_the_data():
    table = diaries(2, lags=[1], ripple=0.3)
    assert remedies(table.assign(time=table["time"] * 24)) == ["memory=24", "period=168"]


def test_a_weekend_peak_is_not_taken_for_its_harmonics():
    table = diaries(2)
    assert remedies(table.assign(value=table["value"] + 0.8 * (table["time"] % 7 == 6))) == ["period=7"]


def test_the_memory_named_for_a_sparse_diary_is_accepted():
    table = diaries(3, n=600, lags=[1]).sample(frac=0.1, random_state=0)
    (remedy,) = remedies(table)
    assert model_of(table, memory=float(remedy.removeprefix("memory=")))


def test_the_size_of_a_correlation_and_of_a_skew_is_about_the_truth():
    sizes = screened(diaries(4, n=400, lags=[1], scores=skewed))[0].set_index("test")["size"]
    assert sizes["serial_dependence"] == pytest.approx(0.5, abs=0.07)
    assert sizes["score_skewness"] == pytest.approx(2, abs=0.7)


def test_a_clear_but_tiny_departure_draws_no_warning():
    table = diaries(5, n=400)
    table["value"] = np.maximum(table["value"], table["value"].quantile(0.02))
    found, findings = screened(table)
    assert found.set_index("test")["p_value"]["pile_at_minimum"] < 1e-10 and not findings


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_excess_zeros_name_the_inflated_family(family):
    table = diaries(6, family="poisson")
    assert not remedies(table, family=family)
    table["value"] *= np.random.default_rng(0).random(len(table)) > 0.2
    assert remedies(table, family=family)[0] == f'family="zero_inflated_{family}"'
    assert not any("family" in each for each in remedies(table, family=f"zero_inflated_{family}"))


@pytest.mark.parametrize(
    ("change", "family"),
    [
        (lambda y: np.log(0.5 + np.exp(2 + y) * (y > 0)), "hurdle_lognormal"),
        (lambda y: np.clip(y.round(), -2, 2), "ordinal"),
        (lambda y: 1.0 * (y > 0), "bernoulli"),
        (lambda y: (4 * y).round(), None),
    ],
)
def test_ties_in_continuous_values_name_a_family_unless_they_are_mere_rounding(change, family):
    table = diaries(7)
    named = [each for each in remedies(table.assign(value=change(table["value"]))) if "family" in each]
    assert named == [f'family="{family}"'] * bool(family)


def test_a_cohort_of_users_alone_names_the_rule_of_entry():
    table = diaries(8, n=600, family="bernoulli", level=-3, scores=lambda rng, n: rng.normal(0, 2, n))
    assert not remedies(table, family="bernoulli")
    assert remedies(enrolled(table), family="bernoulli")[0] == "at_least=1"


@pytest.mark.parametrize("count", [1, 3])
def test_a_rule_of_entry_does_not_look_like_memory_or_a_cycle(count):
    # With so few values and so little use, the rule makes the values of those it lets in exclude each other.
    cohort = simulate(n_subjects=4000, trajectory=curve("bernoulli", mean="-2.5"))
    model = model_for(cohort)
    point = true_parameters(model._structure, cohort.design)
    (part,) = model._structure.trajectories
    data = bjm.JointData(enrolled(cohort.trajectories, count))
    found, findings = screen(
        replace(model._structure, trajectories=(replace(part, at_least=count),), event=None),
        point.without_event(),
        data,
    )
    assert set(found["test"]) == {"serial_dependence", "longer_lag", "cycle"} and not findings
    assert abs(found["statistic"][0]) < 3


def test_few_cohorts_that_follow_the_model_draw_a_warning():
    designs = [{"trajectory": curve(family)} for family in FAMILIES]
    designs += [{"trajectory": curve(beta=[0.5, -0.3]), "event": EVENT | {"entry": [0, 12]}}]
    tables = []
    for seed in range(42):
        cohort = simulate(seed, n_subjects=100, **designs[seed % len(designs)])
        structure = (model := model_for(cohort))._structure
        tables.append(screen(structure, true_parameters(structure, cohort.design), model.data)[0])
    # At a rate of 2%, four or more would warn once in a hundred times.
    assert sum((each["remedy"] != "").any() for each in tables) <= 3
    serial = pd.concat(tables).query("test == 'serial_dependence'")["statistic"]
    assert abs(serial.mean()) < 3 / np.sqrt(len(serial)) and 0.65 < serial.std() < 1.35


def test_the_sample_is_bounded_and_does_not_depend_on_the_order_of_the_rows():
    table = diaries(9, n=1500)
    fit = made_up(model_of(table[table["id"] < 200]))
    first, second = (bjm.JointData(each) for each in (table, table[::-1]))
    assert running._sample(fit.fitted.structure, first).n_subjects < 500
    pd.testing.assert_frame_equal(
        *(screen(fit.fitted.structure, fit.fitted.point, d)[0] for d in (first, second))
    )


@pytest.mark.parametrize("damage", [np.nan, np.inf, 0.0])
def test_a_broken_estimate_or_a_tiny_cohort_does_not_stop_the_fit(damage):
    fit = made_up(model := model_of(diaries(10, n=4, family="bernoulli"), family="bernoulli"))
    point = fit.fitted.point
    for each in (point, replace(point, eigenvalue=np.array([damage]))):
        assert not screen(fit.fitted.structure, each, model.data)[1]


def test_a_fit_warns_once_stays_converged_and_keeps_its_table_and_its_draws(tmp_path, monkeypatch):
    model, options = model_of(diaries(1, lags=[1])), {"random_seed": 1, "progressbar": False, "cores": 1}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = model.two_stage(bootstrap=10, **options)
    (warning,) = caught
    assert warning.category is bjm.ModelWarning and warning.filename == __file__
    assert "memory=1" in str(warning.message) and "n_components" in str(warning.message)
    assert fit.converged and fit.warnings == [(bjm.ModelWarning, str(warning.message))]
    fit.save(tmp_path / "fit.nc")
    loaded = bjm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.tables["screening"], fit.tables["screening"])
    assert loaded.warnings == fit.warnings

    monkeypatch.setattr(fitting, "with_screening", lambda fit, data: fit.idata)
    assert model.two_stage(bootstrap=10, **options).idata["posterior"].equals(fit.idata["posterior"])
