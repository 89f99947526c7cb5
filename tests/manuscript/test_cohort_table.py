import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from made_up_fits import made_up, zoo_fit

import bayesjm as bjm
from bayesjm.results.cohort_table import cohort_table, figures, median_follow_up, numbers_at_risk


def regression(subjects, entry=None, **options):
    data = bjm.JointData(subjects=subjects.assign(id=range(len(subjects))), entry=entry)
    return made_up(bjm.JointModel(data, hazard_knots=2, hazard="linear", **options))


@pytest.fixture(scope="module")
def staggered():
    rng, n = np.random.default_rng(3), 120
    entry = rng.uniform(0, 2, n) * (rng.random(n) < 0.5)
    left, kind = entry + rng.exponential(5, n), rng.integers(3, size=n)
    right = np.choose(kind, [left, left + 3, np.inf])
    table = pd.DataFrame({"left": left, "right": right, "entry": entry, "age": rng.normal(50, 9, n)})
    table["arm"], table["name"] = rng.choice(["b", "a"], n), [f"Person {k}" for k in range(n)]
    table["site"], table["ward"] = rng.integers(1, 4, n), ["small"] * 3 + ["large"] * (n - 3)
    return table, regression(table, "entry", covariates="age + arm + C(site)")


def test_median_follow_up_is_reverse_kaplan_meier(staggered):
    table, fit = staggered
    censored = np.isinf(table.right)
    curve = KaplanMeierFitter().fit(table.left.where(censored, table.right), censored, entry=table.entry)
    assert median_follow_up(fit) == pytest.approx(curve.median_survival_time_)


def test_numbers_at_risk_agree_with_counting_one_by_one(staggered):
    table, fit = staggered
    times = [0, 1, 4, 100, *table.left[:6], *table.right[np.isfinite(table.right)][:6]]
    for row in numbers_at_risk(fit, times, by="arm").itertuples():
        own, t = table[table.arm == row.group[-1]], row.time
        assert row.at_risk == ((own.entry <= t) & (own.left >= t)).sum()
        assert row.uncertain == ((own.left < t) & (t < own.right) & np.isfinite(own.right)).sum()
        assert row.censored == ((own.left < t) & np.isinf(own.right)).sum()
        assert row.at_risk + row.uncertain + row.events + row.censored + row.not_entered == len(own)


def test_the_table_has_the_models_columns_and_no_others(staggered):
    table, fit = staggered
    found = cohort_table(fit, by="ARM").set_index("Characteristic")
    a = table[table.arm == "a"]
    assert list(found) == ["All", "arm: a", "arm: b"] and "Person" not in found.to_csv()
    assert found.loc["age, median (IQR)", "arm: a"].startswith(f"{a.age.median():.1f}")
    assert found.loc["\u20032", "arm: a"] == f"{(a.site == 2).sum()} ({(a.site == 2).mean():.1%})"
    assert found.loc["Events, n (%)", "All"].startswith(f"{np.isfinite(table.right).sum()} ")


def test_a_small_group_shows_no_values(staggered):
    found = cohort_table(staggered[1], by="ward").set_index("Characteristic")["ward: small"]
    assert found["age, median (IQR)"] == found["Median follow-up"] == "too few to show"


@pytest.mark.parametrize(
    ("by", "message"), [("name", "120 values"), ("arms", "Did you mean"), (1, "by must")]
)
def test_a_bad_grouping_is_refused(staggered, by, message):
    with pytest.raises(bjm.InputError, match=message):
        cohort_table(staggered[1], by=by)


@pytest.mark.parametrize("name", ["binomial", "everything", "no_components", "baseline_alone", "fpca"])
def test_every_kind_of_model_has_a_table(name):
    found = cohort_table(zoo_fit(name))
    assert found.iloc[0].tolist() == ["Subjects", "80"] and "nan" not in found.to_csv()
    assert found.Characteristic.str.startswith("Median follow-up").any() == (name != "fpca")


def test_figures_keep_whole_numbers_whole():
    assert [figures(x) for x in (1234.5, 120, 0.012345, 0, -2.5)] == ["1,234", "120", "0.0123", "0", "-2.5"]


def test_events_are_counted_by_cause_and_empty_cells_by_column(staggered):
    table, fitted = staggered
    why = np.where(np.isfinite(table.right), np.resize(["relapse", "death", ""], len(table)), "")
    fit = bjm.Fit(fitted.idata.copy())
    changed = table.assign(id=range(len(table)), why=why, age=table.age.mask(table.index < 7))
    fit.data, fit.names = bjm.JointData(subjects=changed, cause="why"), {"time_unit": "days"}
    found = cohort_table(fit).set_index("Characteristic")["All"].rename(str.strip)
    assert found["cause: death"].startswith(f"{(why == 'death').sum()} ")
    assert found["cause not known"].startswith(f"{((why == '') & np.isfinite(table.right)).sum()} ")
    assert found["empty, n (%)"] == "7 (5.8%)" and "Median follow-up (days)" in found
