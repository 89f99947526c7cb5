"""Cohorts a little unlike the paper's, on which a fit once could converge and be wrong."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from study_designs import quietly

import bayesjm as bjm
from bayesjm.inference.mcem.two_stage import _shrinkage_findings
from bayesjm.results.accuracy.turnbull import turnbull

LEAN = {"store_scores": False, "log_likelihood": False}
SHORT = LEAN | {"draws": 500, "chains": 2}
MONTHS = np.arange(0, 181, 30)


def cohort(n=250, seed=0, inverse=lambda total: 100 * total, effect=0.6, noise=0.5, times=None):
    """One level component, a hazard ratio of exp(effect u + 0.7 z), and follow-up to day 180."""
    rng, times = np.random.default_rng(seed), np.arange(8.0) if times is None else np.array(times, float)
    u, z = rng.normal(size=n), np.arange(n) % 2
    values = u[:, None] + noise * rng.normal(size=(n, len(times)))
    curves = pd.DataFrame({"id": np.repeat(np.arange(n), len(times)), "time": np.tile(times, n)})
    time = inverse(rng.exponential(size=n) * np.exp(-effect * u - 0.7 * z))
    bounds = {"left": np.minimum(time, 180), "right": np.where(time > 180, np.inf, time)}
    return curves.assign(value=values.ravel()), pd.DataFrame({"id": np.arange(n), "z": z, "u": u} | bounds)


def between_visits(subjects, visits=MONTHS):
    after = np.searchsorted(visits, subjects.left)
    closed = np.isfinite(subjects.right)
    return subjects.assign(
        left=np.where(closed, visits[after - 1], subjects.left), right=np.where(closed, visits[after], np.inf)
    )


def model_of(curves, subjects, covariates="z", **options):
    options = {"n_components": int(curves is not None), "covariates": covariates} | options
    return bjm.JointModel(bjm.JointData(curves, subjects), **options)


def row(fit, name):
    return fit.summary().set_index("parameter").loc[name]


@pytest.fixture(scope="module")
def early():
    """Weibull times of shape 0.5, and curves that measure the score with a reliability of 0.8."""
    return cohort(800, inverse=lambda total: 60 * total**2, effect=1.5, noise=np.sqrt(2))


@pytest.mark.parametrize("method", ["nuts", "mcem", "laplace"])
def test_relapses_that_crowd_into_the_first_days_leave_the_effects_right(early, method):
    fit = quietly(getattr(model_of(*early), {"nuts": "sample"}.get(method, method)), **LEAN)
    assert fit.info["hazard"] == "log" and "favour log time" in fit.info["hazard_reason"]
    assert fit.converged, fit.problems
    for name, truth in {"beta[1]": 1.5 / np.sqrt(7), "eta[z]": 0.7}.items():
        assert abs(row(fit, name).estimate - truth) < 3 * row(fit, name).se < 0.6 * truth


def test_holding_such_a_hazard_to_time_draws_a_warning(early):
    with pytest.warns(bjm.BayesjmWarning) as caught:
        fit = model_of(*early, hazard="linear").laplace(progressbar=False)
    assert any('Set hazard="log"' in str(each.message) for each in caught)
    assert fit.info["hazard"] == "linear"


def test_a_gompertz_hazard_is_fitted_in_time():
    _, subjects = cohort(3000, inverse=lambda total: 30 * np.log1p(total / 0.02), effect=0)
    fit = quietly(model_of(None, subjects).laplace)
    assert fit.info["hazard"] == "linear"
    assert fit.tables["hazard"].set_index("hazard").selected.to_dict() == {"linear": True, "log": False}


def test_a_stated_hazard_variance_keeps_its_axis(tmp_path):
    model = model_of(*cohort(inverse=lambda total: 60 * total**2))
    first = quietly(model.laplace)
    first.save(tmp_path / "fit.nc")
    again = quietly(model.laplace, smoothing=dict(bjm.load(tmp_path / "fit.nc").smoothing))
    assert first.info["hazard"] == again.info["hazard"] == "log"
    assert again.smoothing == pytest.approx(first.smoothing)
    plain = quietly(model.laplace, smoothing={"hazard_variance": 0.01})
    assert plain.info["hazard"] == "linear" and "hazard_variance" in plain.info["hazard_reason"]


@pytest.mark.parametrize("hazard", ["linear", "log"])
@pytest.mark.parametrize("method", ["mcem", "two-stage", "raw-pca", "laplace"])
def test_survival_at_shared_visits_is_turnbulls(method, hazard):
    curves, subjects = cohort()
    subjects = between_visits(subjects)
    fit = quietly(getattr(model_of(curves, subjects, hazard=hazard), method.replace("-", "_")), **LEAN)
    observed = turnbull(subjects.left, subjects.right).survival(MONTHS[1:])
    average = fit.contrast(treatment={}, control={}, times=MONTHS[1:]).iloc[:6]
    np.testing.assert_allclose(average.estimate, observed, atol=0.02)
    assert ((average.lower < observed) & (observed < average.upper)).all()
    # The interval is about as wide as the binomial one.
    binomial = 3.92 * np.sqrt(observed * (1 - observed) / len(subjects))
    np.testing.assert_allclose(average.upper - average.lower, binomial, rtol=0.3)
    assert fit.predict(times=[30]).survival_30.mean() == pytest.approx(observed[0], abs=0.02)


def test_two_stage_says_that_it_shrinks_and_predicts_from_the_scores_that_it_fitted(early):
    with pytest.warns(bjm.IdentifiabilityWarning, match="Taking the scores as known"):
        fit = model_of(*early).two_stage(random_seed=1, progressbar=False, **LEAN)
    observed = turnbull(early[1].left, early[1].right).survival([5, 170])
    average = fit.contrast(treatment={}, control={}, times=[5, 170]).estimate[:2]
    np.testing.assert_allclose(average, observed, atol=0.015)


@pytest.mark.parametrize("method", ["sample", "mcem"])
@pytest.mark.parametrize("bounds", [(99999, np.inf), (0, 3650), (99999, 99999)])
def test_one_far_time_moves_nothing(method, bounds):
    _, subjects = cohort()
    who = subjects.index[np.isinf(subjects.right)][0]
    typed = subjects.copy()
    typed.loc[who, ["left", "right"]] = bounds
    with pytest.warns(
        bjm.DataWarning, match=rf"far beyond.* {max(b for b in bounds if b < np.inf)} \(ids {who}\)"
    ):
        model = model_of(None, typed)
    # An event known only to lie within ten years says nothing, like a subject who was never followed.
    subjects.loc[who, "left"] = min(bounds[0], 180)
    found, expected = (quietly(getattr(each, method), **LEAN) for each in (model, model_of(None, subjects)))
    assert row(found, "eta[z]").estimate == row(expected, "eta[z]").estimate
    assert "ended at 180" in found.info["follow_up_reason"]
    cox = CoxPHFitter().fit(
        subjects.assign(seen=subjects.right < np.inf)[["left", "seen", "z"]], "left", "seen"
    )
    assert row(found, "eta[z]").estimate == pytest.approx(cox.params_["z"], abs=0.03)


def test_knots_of_ones_own_keep_a_far_time():
    _, subjects = cohort()
    subjects.loc[0, ["left", "right"]] = 900, np.inf
    assert model_of(None, subjects, hazard_knots=[50, 180]).data.outcomes.left.max() == 900


def test_one_time_far_below_the_rest_moves_nothing():
    curves, subjects = cohort(inverse=lambda total: 90 * total**0.4, effect=1.5, noise=1.5)
    found = []
    for time in (subjects.left.min(), 1e-9):
        subjects.loc[subjects.left.idxmin(), ["left", "right"]] = time
        found.append(row(quietly(model_of(curves, subjects, hazard="log").laplace), "beta[1]"))
    assert abs(found[1].estimate - found[0].estimate) < 0.5 * found[0].se


@pytest.mark.parametrize("covariates", ["z + few", "z + site"])
def test_a_small_group_without_events_is_no_proof_of_protection(covariates):
    _, subjects = cohort(inverse=lambda total: 900 * total, effect=0)
    few = subjects.index.isin(subjects.index[np.isinf(subjects.right)][:5])
    # As a factor, the small group is the reference.
    subjects = subjects.assign(few=few * 1, site=np.where(few, "a", np.resize(["b", "b", "c", "c"], 250)))
    fit = quietly(model_of(None, subjects, covariates).sample, **LEAN)
    effect = row(fit, "eta[few]" if "few" in covariates else "eta[site[b]]")
    assert effect.lower < 0 < effect.upper and abs(effect.estimate) < 4
    assert any("(5 subjects) had the event" in each for each in fit.problems)


@pytest.mark.parametrize("method", ["sample", "mcem"])
@pytest.mark.parametrize("formula", ["{0} + I({0}**2)", "z * {0} + I({0}**2) + I({0}**3)"])
def test_a_polynomial_needs_no_centring(method, formula):
    _, subjects = cohort(effect=0)
    subjects["centred"] = np.resize(np.arange(-10, 11), 250)
    subjects = subjects.assign(year=subjects.centred + 2010)
    subjects[["left", "right"]] = subjects[["left", "right"]].mul(np.exp(-0.01 * subjects.centred**2), axis=0)
    fits = [
        quietly(getattr(model_of(None, subjects, formula.format(x)), method), **LEAN)
        for x in ("year", "centred")
    ]
    assert all(fit.converged for fit in fits)
    power = formula.count("**") + 1
    raw, centred = (
        row(fit, f"eta[I({x} ** {power})]") for fit, x in zip(fits, ("year", "centred"), strict=True)
    )
    assert raw.estimate == pytest.approx(centred.estimate, abs=0.15 * centred.se)
    assert raw.se == pytest.approx(centred.se, rel=0.1)
    np.testing.assert_allclose(*(fit.predict(times=[40]).survival_40 for fit in fits), atol=0.015)


def test_a_prior_of_ones_own_on_such_columns_draws_a_warning():
    subjects = cohort()[1].assign(year=np.resize(np.arange(2000, 2021), 250))
    model = model_of(None, subjects, "year + I(year**2)", priors={"eta": bjm.Prior("Normal", sigma=1)})
    assert any("nearly collinear" in each for each in quietly(model.sample, **SHORT).problems)


def test_a_comparison_by_loo_does_not_depend_on_the_order_of_the_rows():
    curves, subjects = cohort()
    plain = quietly(model_of(curves, subjects, None).laplace).loo()
    errors = []
    for table in (subjects, subjects.sample(frac=1, random_state=1)):
        fit = quietly(model_of(curves, table).laplace, log_likelihood=True)
        with warnings.catch_warnings(action="ignore"):
            errors.append(az.compare({"plain": plain, "z": fit.loo()}, round_to="none")["dse"].max())
        assert fit.idata["log_likelihood"]["subject"].to_numpy().tolist() == [str(k) for k in range(250)]
    assert errors[1] == pytest.approx(errors[0], rel=0.03) and errors[0] < 10


def test_extrapolation_is_judged_in_each_stratum():
    subjects = cohort()[1].assign(site=np.resize(["long", "long", "short", "short"], 250))
    cut = (subjects.site == "short") & (subjects.left > 40)
    subjects.loc[cut, ["left", "right"]] = 40, np.inf
    fit = quietly(model_of(None, subjects, strata="site").laplace)
    long, short = (subjects[subjects.site == site].head(2) for site in ("long", "short"))
    fit.predict_survival(None, long, times=[150])
    fit.predict_survival(None, short, times=[40])
    with pytest.warns(bjm.ExtrapolationWarning, match=r"short \(at 40\)"):
        fit.predict_survival(None, short, times=[150])
    with pytest.warns(bjm.ExtrapolationWarning, match=r"short \(at 40\)"):
        fit.contrast(None, long, treatment={"site": "short"}, control={}, times=[150])


@pytest.mark.parametrize("seed", range(2))
def test_one_visit_for_each_subject_converges_at_once(seed):
    rng, z = np.random.default_rng(seed), np.arange(150) % 2
    visit, time = rng.normal(620 + 210 * z, 40), 800 * rng.weibull(2, 150)
    bounds = {"left": np.where(time < visit, 0, visit), "right": np.where(time < visit, visit, np.inf)}
    fit = quietly(model_of(None, pd.DataFrame({"id": np.arange(150), "z": z} | bounds)).sample, **LEAN)
    assert fit.converged and fit.info["attempts"] == 1, fit.problems


@pytest.mark.parametrize(("times", "count"), [((0, 2, 6), 1), ((0, 6), 1)])
def test_a_marker_measured_at_few_times_converges_at_once(times, count):
    fit = quietly(model_of(*cohort(400, times=times), n_components=count).sample, **LEAN)
    assert fit.converged and fit.info["attempts"] == 1, fit.problems
    beta = row(fit, "beta[1]")
    assert abs(beta.estimate - 0.6 / np.sqrt(6)) < 3 * beta.se < 0.15
    assert quietly(model_of(*cohort(400, times=times), n_components=count).mcem, **LEAN).converged


@pytest.mark.parametrize(("unseen", "largest", "warns"), [(0.2, 5, True), (0.2, 1, False), (0.05, 5, False)])
def test_two_stages_warn_of_poorly_measured_scores_however_small_the_effect_looks(unseen, largest, warns):
    assert bool(_shrinkage_findings(unseen, 0.47, largest)) == warns
