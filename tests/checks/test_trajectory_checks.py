import numpy as np
import pytest
from made_up_fits import EVENT, ZOO, curve, made_up, model_for, simulate, zoo_fit
from scipy import stats

from bayesjm.errors import InputError
from bayesjm.results.checks.trajectories import check_trajectories

THREE = {"eigenfunctions": ["1", "5 - t", "(5 - t)^2"], "beta": [0, 0, 0]}


def p_values(fit, draws=200):
    return check_trajectories(fit, draws=draws, random_seed=0).table.set_index("statistic").p_value


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_true_model_is_rejected_no_more_often_than_stated(family):
    # Late entry selects low scores, which replicates have to copy.
    design = {"trajectory": curve(family, beta=[0.6, 0]), "event": EVENT | {"entry": [0, 10]}}
    cohorts = [simulate(seed, n_subjects=100, **design) for seed in range(25)]
    found = [p_values(made_up(model_for(each), truth=each), draws=39) for each in cohorts]
    assert (np.sum(np.array(found) <= 0.1, axis=0) <= stats.binom.isf(1e-5, 25, 0.1)).all()
    # Statistics of the values alone have exactly uniform p-values, here on a grid of twentieths.
    for name in ("subject_sd", "subject_skewness"):
        assert abs(np.mean([each[name] for each in found]) - 0.525) < 4 * np.sqrt(1 / 12 / 25)


@pytest.mark.parametrize(
    ("statistic", "design", "options"),
    [
        ("missed_component", {"trajectory": curve(eigenvalues=[10, 3, 0.7], **THREE)}, {"n_components": 2}),
        ("missed_component", {"trajectory": curve("bernoulli", eigenvalues=[20, 8])}, {"n_components": 1}),
        ("lag_correlation", {"trajectory": curve(autocorrelation=0.4)}, {}),
        ("lag_correlation", {"trajectory": curve("bernoulli", grid=30, autocorrelation=0.4)}, {}),
        ("score_skewness[1]", {"score_skewness": 1.5}, {}),
        ("subject_skewness", {"score_skewness": 1.5}, {}),
        ("mean_curve", {"trajectory": curve(mean="0.3 * sin(3 * t)")}, {}),
        ("residual_kurtosis", {"trajectory": curve("student_t")}, {"family": "gaussian"}),
        ("residual_variance", {"trajectory": curve("negative_binomial")}, {"family": "poisson"}),
    ],
)
def test_each_departure_trips_its_statistic(statistic, design, options):
    assert p_values(made_up(model_for(simulate(n_subjects=300, **design), **options)))[statistic] < 0.01


def test_observed_curves_are_the_plain_statistics_of_the_table():
    cohort = simulate(trajectory=curve(points=[6, 12], mean="100 + t"))
    check = check_trajectories(made_up(model_for(cohort)), draws=20)
    curves, rows = check.curves.set_index("curve"), cohort.trajectories
    np.testing.assert_allclose(curves.observed["mean"], rows.groupby("time").value.mean())
    averages = rows.groupby("id").value.mean()
    np.testing.assert_allclose(
        curves.observed["subject_average"], averages.quantile(curves["at"]["subject_average"])
    )
    assert check.table.set_index("statistic").observed["subject_skewness"] == pytest.approx(
        stats.skew(averages)
    )


@pytest.mark.parametrize("name", ZOO)
def test_every_model_is_checked_or_refused(name):
    fit = zoo_fit(name)
    if not fit.n_components:
        with pytest.raises(InputError, match="check_trajectories needs a trajectory"):
            check_trajectories(fit)
        return
    check = check_trajectories(fit, draws=20, random_seed=1)
    assert set(check.table.trajectory) == set(fit.data.curves) and "missed_component" in repr(check)
    assert all(
        np.isfinite(each.select_dtypes("number")).all(axis=None) for each in (check.table, check.curves)
    )
    assert check.table.equals(check_trajectories(fit, draws=20, random_seed=1).table)


def test_a_real_fit_of_the_true_model_passes(gaussian_fit):
    assert p_values(gaussian_fit, draws=2000).min() > 0.001
