"""Inputs that break similar packages, from the model's side."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from study_designs import STUDIES, model_of, observed, quietly, simulated

import bayesjm as bjm
from bayesjm.inference.nuts.density import Density
from bayesjm.inference.smoothing import to_user_units
from bayesjm.model.layout import Layout
from bayesjm.model.likelihood import complete_logp
from bayesjm.model.parts.score_law import SCORES
from bayesjm.model.quantities import log_baseline_hazard, trajectory_curve

SHORT = {"draws": 60, "tune": 100, "chains": 2, "log_likelihood": False}


@pytest.fixture(scope="module")
def cohort():
    return simulated("gaussian", n_subjects=50)


@pytest.fixture(scope="module")
def centred(cohort):
    return model_of("gaussian", cohort)._problem(None, progressbar=False)


def posterior_at_one_point(model, centred):
    """Give the log density, its gradient and the parameters at one point of another's coordinates."""
    own = observed(model)
    scores = replace(centred.coordinates[SCORES], observations=own)
    problem = replace(centred, observations=own, coordinates=centred.coordinates | {SCORES: scores})
    density = Density(problem)
    x = density.start + 0.3 * np.cos(np.arange(len(density.start)))
    return *density(x), problem.place(density.name(x))[0]


def test_shuffled_rows_repeated_labels_and_blanks_leave_the_density_alone(cohort, centred):
    blanks = cohort.trajectories.head(7).assign(value=np.nan)
    messy = (
        pd.concat([cohort.trajectories, blanks])
        .sample(frac=1, random_state=1)
        .sort_values("time", ascending=False)
    )
    model = model_of("gaussian", replace(cohort, trajectories=messy.set_axis([0] * len(messy))))
    found, expected = (
        posterior_at_one_point(each, centred) for each in (model, model_of("gaussian", cohort))
    )
    assert found[0] == expected[0] and (found[1] == expected[1]).all()


def test_the_order_of_the_subjects_does_not_matter(cohort, centred):
    forward, backward = (
        model_of("gaussian", replace(cohort, subjects=cohort.subjects[::step])) for step in (1, -1)
    )
    parameters, scores = posterior_at_one_point(forward, centred)[2].parameters, cohort.scores.T / 5
    expected = complete_logp(observed(forward), parameters, scores)
    np.testing.assert_allclose(complete_logp(observed(backward), parameters, scores[:, ::-1])[::-1], expected)


@pytest.mark.parametrize(
    ("clock", "origin", "event_clock", "size", "cents"),
    [
        (1 / 365.25, 0, 1, 1, 1),
        (4.5, -90, 1, 1, 1),
        (1 / 365.25, 2000, 1, 1, 1),
        (1, 0, 1 / 365.25, 1, 1),
        (1, 0, 86_400, 1000, 100),
        (1, 0, 1, 1e-9, 1e-9),
    ],
)
def test_other_units_give_the_same_posterior_in_those_units(
    cohort, centred, clock, origin, event_clock, size, cents
):
    curves, subjects = cohort.trajectories, cohort.subjects
    changed = replace(
        cohort,
        trajectories=curves.assign(time=origin + clock * curves.time, value=size * (curves.value + 5)),
        subjects=subjects.assign(
            left=event_clock * subjects.left, right=event_clock * subjects.right, z=cents * subjects.z
        ),
    )

    def reported(cohort, time, event_time):
        model = model_of("gaussian", cohort)
        (logp, _, point), structure = posterior_at_one_point(model, centred), model._structure
        found = {name: row.values for name, row in Layout(structure).rows(point.parameters).items()}
        for name in ("mean_function", "eigenfunction", "coefficient_function"):
            found[name] = trajectory_curve(structure, point.parameters, name, 0, np.array([time]))
        found["hazard"] = np.exp(log_baseline_hazard(structure, point.parameters, np.array([event_time])))
        return logp, found | to_user_units(structure, Layout(structure).weights_in(point))

    (expected_logp, expected), (logp, found) = (
        reported(cohort, 7, 3),
        reported(changed, origin + 7 * clock, 3 * event_clock),
    )
    expected["mean_function"] += 5
    factors = {
        "beta[1]": 1 / (size * clock**0.5),
        "eta[z]": 1 / cents,
        "eigenvalue[2]": size**2 * clock,
        "noise_variance": size**2,
        "hazard_ratio[score 1, per SD]": 1,
        "variance_explained[1]": 1,
        "mean_function": size,
        "eigenfunction": clock**-0.5,
        "coefficient_function": 1 / (size * clock),
        "hazard": 1 / event_clock,
        "h_mean": clock**3 / size**2,
        "h_eigenfunction": clock**4,
        "hazard_variance": event_clock**-2,
    }
    assert logp == pytest.approx(expected_logp, rel=1e-9)
    for name, factor in factors.items():
        np.testing.assert_allclose(found[name], factor * expected[name], rtol=1e-8, err_msg=name)


def test_a_subject_with_no_points_and_no_follow_up_keeps_the_scores_prior(cohort):
    subjects = pd.concat(
        [cohort.subjects, pd.DataFrame({"id": [0], "left": [0], "right": [np.inf], "z": [1]})]
    )
    model = model_of("gaussian", replace(cohort, subjects=subjects))
    fit = quietly(model.sample, draws=1000, chains=1)
    posterior = fit.idata["posterior"]
    standard = posterior["score"].sel(subject="0") / np.sqrt(posterior["eigenvalue"])
    for values, expected in [(standard, 0), (standard**2, 1)]:
        assert (abs(values.mean(["chain", "draw"]) - expected) < 4.5 * az.mcse(values)).all()
    np.testing.assert_allclose(fit.idata["log_likelihood"]["joint"].sel(subject="0"), 0, atol=1e-6)
    assert posterior["beta"].shape == (1, 1000, 2) and np.isfinite(fit.summary().r_hat).all()


def test_binary_curves_of_all_zeros_or_all_ones_have_finite_scores():
    cohort = simulated("bernoulli", n_subjects=50)
    curves = cohort.trajectories
    curves = curves.assign(value=np.where(curves.id <= 20, curves.id % 2, curves.value) == 1)
    model = model_of("bernoulli", replace(cohort, trajectories=curves), covariates=None)
    fit = quietly(model.sample, **SHORT)
    posterior = fit.idata["posterior"]
    level = (
        (posterior["score"] * posterior["eigenfunction"].mean("time"))
        .sum("component")
        .mean(["chain", "draw"])
    )
    assert np.isfinite(posterior["score"]).all()
    assert level[:20:2].min() > level[20:].max() and level[1:20:2].max() < level[20:].min()
    assert "eta" not in posterior and np.isfinite(fit.summary().estimate).all()


@pytest.mark.parametrize("hazard", ["linear", "log"])
@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 14), (14, 30), (30, 90), (90, np.inf)],
        [(0, 5), (1, 6), (2, 7), (3, 8)],
        [(0, 5), (5, np.inf)],
        [(1, 1), (1, 1), (3, 3), (0, 9), (9, np.inf)],
        [(0, np.inf), (2, 2 + 1e-10), (1, 1), (4, np.inf), (3, 3)],
    ],
    ids=["three visits", "all overlapping", "one visit", "ties on day 1", "narrow and empty"],
)
def test_sparse_event_times_give_a_proper_fit(bounds, hazard):
    # Both arms have the same outcomes, so η is symmetric about 0.
    table = pd.DataFrame(bounds * 8, columns=["left", "right"]).assign(z=np.repeat([0, 1], 4 * len(bounds)))
    model = bjm.JointModel(
        bjm.JointData(subjects=table.reset_index(names="id")), covariates="z", hazard=hazard, resolution=1
    )
    assert (np.diff([0, *model._structure.event.spline.knots, 1]) > 0).all()
    fit = quietly(model.sample, **SHORT | {"draws": 300, "tune": 200})
    row = fit.summary().iloc[0]
    assert abs(row.estimate) < 4.5 * row.se / np.sqrt(row.ess_bulk)
    assert np.isfinite(fit.idata["posterior"]["log_baseline_hazard"]).all()


def test_heavy_ties_suggest_a_resolution(cohort):
    subjects = cohort.subjects.copy()
    subjects.loc[:15, ["left", "right"]] = 1
    with pytest.warns(bjm.DataWarning, match="16 of .* tied at 1.*resolution"):
        model_of("gaussian", replace(cohort, subjects=subjects))
    model_of("gaussian", replace(cohort, subjects=subjects), resolution=1)


def test_subjects_who_lack_a_covariate_are_dropped_only_on_request(cohort):
    lacking = replace(
        cohort, subjects=cohort.subjects.assign(z=cohort.subjects.z.mask(cohort.subjects.id == 17))
    )
    with pytest.raises(bjm.InputError, match="17"):
        model_of("gaussian", lacking)
    with pytest.warns(bjm.DataWarning, match="17"):
        assert model_of("gaussian", lacking, drop_missing=True).data.n_subjects == 49


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gausian"}, "Did you mean 'gaussian'"),
        ({"family": "poisson"}, "whole numbers.*ids 1"),
        ({"family": "binomial"}, "trials"),
        ({"family": {"valeu": "gaussian"}}, "Did you mean 'value'"),
        ({"hazard": "logg"}, "Did you mean 'log'"),
        ({"covariates": "zz"}, "zz"),
        ({"covariates": "z + one"}, "one"),
        ({"covariates": "z + twice"}, "twice"),
        ({"strata": "arms"}, "arms"),
        ({"strata": "arm"}, "strata already account.*z"),
        ({"strata": "late"}, "Nobody had the event.*late"),
        ({"n_components": -1}, "n_components.*-1"),
        ({"n_components": 2.5}, "n_components.*2.5"),
        ({"n_components": "two"}, "n_components.*two"),
        ({"n_components": 8}, "n_basis of at least 9"),
        ({"n_basis": 1}, "n_basis.*1"),
        ({"n_basis": 10**6}, "limit"),
        ({"window": (5, 1)}, "window"),
        ({"window": (0, 19)}, "outside.*20"),
        ({"hazard_knots": -1}, "hazard_knots.*-1"),
        ({"hazard_knots": [5, 2]}, "hazard_knots must increase"),
        ({"hazard_knots": [5, 25]}, "between 0 and 20"),
        ({"resolution": 0}, "resolution.*0"),
        ({"resolution": "day"}, "resolution.*day"),
        ({"priors": {"etta": {}}}, "Did you mean 'eta'"),
        ({"priors": {"eta": {"distribution": "Normal", "sigma": [1, 2]}}}, "entry for each of: z"),
        ({"priors": {"noise_sd": bjm.Prior("Normal", sigma=1)}}, "noise_sd is positive"),
        ({"priors": bjm.Prior("Normal", sigma=1)}, "priors"),
    ],
    ids=str,
)
def test_bad_model_options_are_named(cohort, options, message):
    table = cohort.subjects
    table = table.assign(
        one=1, twice=2 * table.z, arm=table.z, late=np.where(np.isinf(table.right), "late", "early")
    )
    with pytest.raises(bjm.InputError, match=message):
        model_of("gaussian", replace(cohort, subjects=table), **options)


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(
        "bayesjm.inference.start.pilot.fit_sites", lambda *_, **__: pytest.fail("fitting began")
    )


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("nutz", {}, "Did you mean 'nuts'"),
        ("nuts", {"drawz": 5}, "Did you mean 'draws'"),
        ("nuts", {"bootstrap": 50}, "bootstrap"),
        ("nuts", {"nuts_sampler": "pymc3"}, "Did you mean 'pymc'"),
        ("nuts", {"draws": 0}, "draws.*0"),
        ("nuts", {"chains": 1.5}, "chains.*1.5"),
        ("nuts", {"cores": 0}, "cores.*0"),
        ("nuts", {"target_accept": 90}, "target_accept.*90"),
        ("nuts", {"target_accept": "high"}, "target_accept.*high"),
        ("nuts", {"random_seed": -1}, "seed.*-1"),
        ("nuts", {"store_scores": "all"}, "store_scores.*all"),
        ("nuts", {"smoothing": {"h_meen": 1}}, "Did you mean 'h_mean'"),
        ("nuts", {"smoothing": {"h_mean": -1}}, "h_mean.*-1"),
        ("mcem", {"draws": 100}, "draws"),
    ],
    ids=str,
)
def test_bad_fitting_options_are_named_before_fitting(cohort, no_fitting, method, options, message):
    with pytest.raises(bjm.InputError, match=message):
        model_of("gaussian", cohort).fit(method, options)


def test_a_misspelt_keyword_gets_the_nearest_valid_name(cohort):
    data = bjm.JointData(cohort.trajectories, cohort.subjects)
    with pytest.raises((TypeError, bjm.InputError), match="'n_components'"):
        bjm.JointModel(data, n_component=2)
    with pytest.raises((TypeError, bjm.InputError), match="'random_seed'"):
        bjm.JointModel(data).sample(randomseed=1)


def test_what_cannot_be_fitted_is_refused_by_name_before_fitting(cohort, no_fitting):
    curves, events = bjm.JointData(cohort.trajectories), bjm.JointData(subjects=cohort.subjects)
    gaps = replace(cohort, trajectories=cohort.trajectories[1:])
    for attempt, message in [
        (lambda: bjm.JointModel(cohort.trajectories), "JointData, not a DataFrame"),
        (lambda: bjm.JointModel(curves, covariates="z", hazard="log"), "FPCA alone.*covariates, hazard"),
        (lambda: bjm.JointModel(curves, n_components=0), "nothing to fit"),
        (lambda: bjm.JointModel(events, n_components=2), "no trajectories"),
        (lambda: bjm.JointModel(curves.subset([0, 1]), n_components=2), "too few"),
        (lambda: bjm.JointModel(bjm.JointData(cohort.trajectories.assign(value=1))), "is the same"),
        (lambda: bjm.JointModel(bjm.JointData(cohort.trajectories.query("time == 0"))), "two times"),
        (model_of("gaussian", gaps).raw_pca, "Raw PCA.*same times"),
        *[(model_of(name).raw_pca, "Raw PCA.*gaussian") for name in STUDIES if name != "gaussian"],
    ]:
        with pytest.raises(bjm.InputError, match=message):
            attempt()
