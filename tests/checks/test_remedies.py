import pandas as pd
import pytest
from made_up_fits import curve, made_up, model_for, simulate, zoo_fit

from bayesjm.report import checks
from bayesjm.results.checks import remedies
from bayesjm.results.checks.common import Check


@pytest.mark.parametrize(
    ("name", "statistic", "high", "remedy"),
    [
        ("gaussian", "lag_correlation", True, "memory=0.9091"),
        ("gaussian", "residual_kurtosis", True, 'family="student_t"'),
        ("student_t", "residual_kurtosis", True, "another family"),
        ("gaussian", "score_skewness[2]", False, 'scores="flexible"'),
        ("poisson", "share_of_zeros", True, 'family="zero_inflated_poisson"'),
        ("poisson", "share_of_zeros", False, 'scores="flexible"'),
        ("poisson", "residual_variance", True, 'family="negative_binomial"'),
    ],
)
def test_the_remedy_follows_the_family_and_the_direction(name, statistic, high, remedy):
    assert remedies.for_trajectory(zoo_fit(name), "value", statistic, high=high).startswith(remedy)


def test_every_statistic_has_a_remedy_and_none_is_already_on():
    cohort = simulate(n_subjects=60, trajectory=curve("bernoulli"))
    fit = made_up(model_for(cohort, memory=0.9091, scores="flexible"))
    named = [remedies.for_trajectory(fit, "value", each, high=True) for each in checks._DEPARTURES]
    assert all(named) and not any("memory=" in each or "scores=" in each for each in named)


def test_only_failed_tests_of_proportional_hazards_get_a_remedy(monkeypatch):
    table = pd.DataFrame(
        {"term": ["score 1", "score 2", "z", "age", "all terms"], "chi_square": 9.0, "df": 1}
    )
    check = Check("proportional_hazards", table.assign(p_value=[0.01, 0.5, 0.01, 0.01, 0.01]), table, 80)
    monkeypatch.setattr(checks, "check_proportional_hazards", lambda *_, **__: check)
    (run := checks._Run(zoo_fit("gaussian"), draw=False)).hazards()
    score, passed, z, age, together = (test.remedy for test in run.checked.tests)
    assert score.startswith('time_varying="scores"') and not passed and "time_varying" in together
    assert z.startswith('time_varying="z", or strata="z"') and age == 'time_varying="age"'


def test_the_report_names_a_remedy_beside_each_failed_check():
    cohort = simulate(n_subjects=200, trajectory=curve(autocorrelation=0.6))
    checked = checks.run_checks(made_up(model_for(cohort), noise=0.01), draw=False)
    shown = {each.title: each.table for each in checked.exhibits}
    rows = [
        row for title in ("Survival", "Proportional hazards", "Trajectories") for row in shown[title].rows
    ]
    assert all(bool(row.remark) == row.flagged for row in rows)
    assert any("Try: memory=" in row.remark for row in rows)
