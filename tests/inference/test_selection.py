"""Criteria, the grid, automatic components, the bootstrap and the comparators."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import bayesjm as bjm
from bayesjm.inference.mcem import uncertainty

PAPER = {"covariates": "z", "n_components": 2, "n_basis": 8, "hazard_knots": 12, "hazard": "linear"}


def test_the_default_grid_returns_its_whole_table(mcem_fit):
    table = mcem_fit.tables["selection"]
    assert (len(table), table.h_mean.nunique(), table.hazard_variance.nunique()) == (25, 5, 5)
    (chosen,) = table[table.selected].itertuples()
    best = table.loc[table.aic[table.converged].idxmin()]
    assert (chosen.h_mean, chosen.aic <= best.aic + 4) == (best.h_mean, True)
    assert chosen.hazard_variance >= best.hazard_variance
    assert mcem_fit.smoothing["hazard_variance"] == pytest.approx(chosen.hazard_variance)
    np.testing.assert_allclose(table.bic - table.aic, (np.log(100) - 2) * table.df)
    for _, line in table.groupby("hazard_variance"):
        assert line.df.is_monotonic_decreasing
        assert line.paper_df.is_monotonic_decreasing


def test_a_best_value_on_the_edge_is_a_warning(gaussian_model):
    grid = {"h": [1e5, 1e6], "n_components": [1, 2, 3]}
    with pytest.warns(bjm.BayesjmWarning) as caught:
        fit = gaussian_model.mcem(grid=grid, smoothing={"hazard_variance": 0.1}, cores=1, progressbar=False)
    assert any("the smallest h" in str(each.message) for each in caught)
    table = fit.tables["selection"]
    assert len(table) == 6
    assert fit.n_components == table.n_components[table.aic[table.converged].idxmin()]
    np.testing.assert_allclose(table.h_mean, table.h_eigenfunction)


def test_degrees_of_freedom_reach_their_limits(gaussian_model, quietly):
    def fitted(h, variance):
        smoothing = {"h_mean": h, "h_eigenfunction": h, "hazard_variance": variance}
        return quietly(gaussian_model, "laplace", smoothing=smoothing).info

    # Free curves: 8 for the mean, 13 turns, 2 eigenvalues, the noise, β, η and a log-linear hazard.
    free = fitted(1e-7, 1e-10)
    assert free["df"] == pytest.approx(8 + 13 + 2 + 1 + 3 + 2, abs=0.01)
    assert free["paper_df"] == pytest.approx(8 + 2 * (8 + 1) + 0 + 1 + 2, abs=0.01)
    assert fitted(1e11, 1e-10)["paper_df"] == pytest.approx(2 + 2 * (2 + 1) + 0 + 1 + 2, abs=0.01)


def test_criteria_have_their_closed_forms_for_gaussian_curves(gaussian_simulation, quietly):
    curves = gaussian_simulation.trajectories
    fit = quietly(bjm.JointModel(bjm.JointData(curves), n_components=2, n_basis=8), "laplace")
    y, estimate = curves.pivot(index="id", columns="time", values="value"), fit.summary().estimate
    d, noise = estimate[:2].to_numpy(), estimate[2]
    residual = y.to_numpy() - fit.curve("mean_function", times=y.columns).estimate.to_numpy()
    psi = fit.curve("eigenfunction", times=y.columns).estimate.to_numpy().reshape(2, -1).T
    law = multivariate_normal(cov=psi * d @ psi.T + noise * np.eye(20))
    assert fit.info["log_likelihood"] == pytest.approx(law.logpdf(residual).sum())

    spread = np.linalg.inv(psi.T @ psi / noise + np.diag(1 / d))
    scores = residual @ psi @ spread / noise
    squares = ((residual - scores @ psi.T) ** 2).sum() + 100 * np.trace(psi @ spread @ psi.T)
    deviance = squares / noise + 2000 * np.log(noise) + ((scores**2 + np.diag(spread)) / d + np.log(d)).sum()
    assert fit.info["paper_aic"] == pytest.approx(deviance + 2 * fit.info["paper_df"])


def test_only_the_papers_aic_depends_on_the_unit_of_time(gaussian_simulation, quietly, mcem_fit):
    curves = gaussian_simulation.trajectories.assign(time=lambda table: table.time * 7)
    fit = quietly(bjm.JointModel(bjm.JointData(curves, gaussian_simulation.subjects), **PAPER))
    table, before = fit.tables["selection"], mcem_fit.tables["selection"]
    np.testing.assert_allclose(table.aic, before.aic, atol=1e-3)
    assert fit.summary().estimate[2] == pytest.approx(mcem_fit.summary().estimate[2], abs=1e-3)
    shift = (table.paper_aic - 2 * table.paper_df) - (before.paper_aic - 2 * before.paper_df)
    np.testing.assert_allclose(shift, 100 * 2 * np.log(7), atol=1e-2)


def test_results_do_not_depend_on_workers_and_resume(gaussian_model, quietly, tmp_path, monkeypatch):
    alone = quietly(gaussian_model, bootstrap=12)
    shared = quietly(gaussian_model, bootstrap=12, cores=2, checkpoint=tmp_path)
    monkeypatch.setattr(uncertainty._Refit, "__call__", lambda *_: pytest.fail("a replicate ran again"))
    resumed = quietly(gaussian_model, bootstrap=12, checkpoint=tmp_path)
    for other in (shared, resumed):
        pd.testing.assert_frame_equal(other.summary(), alone.summary())
        pd.testing.assert_frame_equal(other.tables["selection"], alone.tables["selection"])


def test_the_bootstrap_is_aligned_and_near_louis(gaussian_model, quietly, mcem_fit):
    fit = quietly(gaussian_model, smoothing=mcem_fit.smoothing, bootstrap=100)
    assert fit.idata["posterior"].sizes["draw"] == fit.tables["bootstrap"].converged.sum() >= 90
    # A replicate with a flipped sign would widen these many times over.
    np.testing.assert_allclose(fit.summary().se[:6], mcem_fit.summary().se[:6], rtol=0.6)
    for name in ("mean_function", "eigenfunction", "coefficient_function", "log_baseline_hazard"):
        assert 0.7 < (fit.curve(name).se / mcem_fit.curve(name).se).median() < 1.6


def test_failed_replicates_are_counted(gaussian_simulation):
    # Resamples that miss this group's one event cannot bound its effect.
    subjects = gaussian_simulation.subjects
    members = [*subjects.index[np.isinf(subjects.right)][:5], subjects.index[np.isfinite(subjects.right)][0]]
    data = bjm.JointData(None, subjects.assign(rare=subjects.index.isin(members) * 1))
    model = bjm.JointModel(data, covariates="rare", n_components=0, hazard_knots=2)
    with pytest.warns(bjm.ConvergenceWarning, match="of 60 bootstrap replicates failed"):
        fit = model.mcem(smoothing={"hazard_variance": 0.1}, bootstrap=60, random_seed=1, progressbar=False)
    assert 8 < fit.info["bootstrap_failed"] == (~fit.tables["bootstrap"].converged).sum() < 40


def test_two_stage_is_a_regression_on_expected_scores(gaussian_simulation, gaussian_model, quietly):
    fit = quietly(gaussian_model, "two-stage")
    y = gaussian_simulation.trajectories.pivot(index="id", columns="time", values="value")
    estimate = fit.summary().estimate.to_numpy()
    psi = fit.curve("eigenfunction", times=y.columns).estimate.to_numpy().reshape(2, -1).T
    residual = y.to_numpy() - fit.curve("mean_function", times=y.columns).estimate.to_numpy()
    scores = residual @ psi @ np.linalg.inv(psi.T @ psi + np.diag(estimate[5] / estimate[3:5]))
    data = bjm.JointData(None, gaussian_simulation.subjects.assign(a=scores[:, 0], b=scores[:, 1]))
    plain = bjm.JointModel(data, covariates="a + b + z", n_components=0, hazard_knots=12)
    expected = quietly(plain, smoothing={"hazard_variance": fit.smoothing["hazard_variance"]}).summary()[:3]
    assert (np.abs(estimate[:3] - expected.estimate) < 0.2 * expected.se).all()
    np.testing.assert_allclose(fit.summary().se[:3], expected.se, rtol=0.03)


def test_raw_pca_has_the_sample_covariances_components(gaussian_simulation, gaussian_model, quietly):
    y = gaussian_simulation.trajectories.pivot(index="id", columns="time", values="value")
    weights = np.r_[0.5, np.ones(18), 0.5] * 20 / 19
    values = np.linalg.eigvalsh(np.cov(y.to_numpy().T * np.sqrt(weights)[:, None], ddof=0))[:-3:-1]
    fit, resampled = (quietly(gaussian_model, "raw-pca", bootstrap=count) for count in (0, 100))
    np.testing.assert_allclose(fit.summary().estimate[3:5], values, rtol=0.05)
    np.testing.assert_allclose(fit.curve("mean_function", times=y.columns).estimate, y.mean(), atol=1e-4)
    np.testing.assert_allclose(fit.summary().se[3:6], resampled.summary().se[3:6], rtol=0.3)
    assert 0.75 < (fit.curve("eigenfunction").se / resampled.curve("eigenfunction").se).median() < 1.33


def test_raw_pca_is_refused_by_name(binary_model, gaussian_simulation):
    with pytest.raises(bjm.InputError, match="gaussian family"):
        binary_model.raw_pca()
    data = bjm.JointData(gaussian_simulation.trajectories[1:], gaussian_simulation.subjects)
    with pytest.raises(bjm.InputError, match="same times"):
        bjm.JointModel(data, n_components=2).raw_pca()


@pytest.mark.parametrize("count", [1, 2, 3])
def test_auto_finds_the_number_of_components_and_says_why(count, quietly):
    rng, time = np.random.default_rng(count), np.linspace(0, 1, 25)
    shapes = np.cos(np.pi * np.arange(count)[:, None] * time) * 0.6 ** np.arange(count)[:, None]
    values = rng.normal(size=(150, count)) @ shapes + rng.normal(0, 0.3, (150, 25))
    table = pd.DataFrame(
        {"id": np.repeat(range(150), 25), "time": np.tile(time, 150), "value": values.ravel()}
    )
    model = bjm.JointModel(bjm.JointData(table))
    fit = quietly(model, "laplace")
    assert model.n_components == fit.n_components == count
    assert fit.info["components_reason"].startswith(f"Chose {count} component")
    assert fit.tables["components"].selected.tolist() == [False] * (count - 1) + [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"components": [1]}}, "Did you mean 'n_components'"),
        ({"grid": {"h": [0.0, 1.0]}}, "positive"),
        ({"grid": {"h": 3}}, "list of numbers"),
        ({"grid": {"n_components": [8]}}, "at most 7"),
        ({"grid": {"h": [1]}, "smoothing": {"h_mean": 1}}, "one place"),
        ({"criterion": "AIC"}, "criterion"),
        ({"bootstrap": 3}, "at least 10"),
        ({"tolerance": 0}, "tolerance"),
        ({"boostrap": 30}, "Did you mean 'bootstrap'"),
    ],
)
def test_bad_options_are_named(gaussian_model, options, message):
    with pytest.raises(bjm.InputError, match=message):
        gaussian_model.mcem(**options)
