from dataclasses import replace

import numpy as np
import pytest
from known_truth import KINDS, BruteForce, cohort, made_up_fit
from scipy import stats

import bayesjm as bjm
from bayesjm.model.layout import Layout


def draw_prior(structure, priors, rng, n):
    layout = Layout(structure, priors)
    values = layout.draw(rng, n)
    return values.parameters, layout.weights_in(values)


@pytest.mark.parametrize("kind", KINDS)
def test_groups_match_the_observed_data(kind):
    fit = made_up_fit(kind, spread=0.1)
    observed = fit.idata["observed_data"]
    for group in (
        fit.sample_posterior_predictive(draws=7),
        fit.sample_prior_predictive(draws=7, random_seed=1),
    ):
        values = {name for name in observed if name.startswith("value")}
        assert set(group) == values | ({"event_time"} if "left" in observed else set())
        for name in values:
            assert group[name].dims == ("chain", "draw", *observed[name].dims)
            assert group[name].shape == (1, 7, *observed[name].shape)
        assert not any(each.isnull().any() for each in group.values())
    assert {"posterior_predictive", "prior", "prior_predictive"} <= set(fit.idata.children)
    assert set(fit.idata["posterior"].data_vars) <= set(fit.idata["prior"].data_vars)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("sparse", "late", "no_components")])
def test_replicates_at_the_truth_look_like_the_simulators_cohorts(kind):
    fit, (simulation, data) = made_up_fit(kind), cohort(kind, 3000, 9)
    group = fit.sample_posterior_predictive(draws=50, random_seed=1)
    name = next(iter(data.curves))
    values = group["value_1" if kind == "several" else "value"].to_numpy().reshape(-1, 10)
    simulated = data.curves[name].value.reshape(-1, 10)
    for weights in (np.ones(10), np.eye(10)[0], np.eye(10)[0] - np.eye(10)[9]):
        assert stats.ks_2samp(values @ weights, simulated @ weights, method="asymp").pvalue > 1e-4
    if kind != "fpca":
        # Among those with z = 1 and a high curve, which ties the event to the same scores.
        cut, times = np.median(simulated.sum(axis=1)), group["event_time"].to_numpy().ravel()
        ours = times[(values.sum(axis=1) > cut) & np.tile(fit.data.table["z"] == 1, 50)]
        theirs = simulation.event_times[(simulated.sum(axis=1) > cut) & (data.table["z"] == 1)]
        assert stats.ks_2samp(np.minimum(ours, 12), np.minimum(theirs, 12), method="asymp").pvalue > 1e-4


def test_late_entrants_are_replicated_as_survivors():
    fit, n = made_up_fit("late"), 20_000
    entry, curves = fit.data.outcomes.entry, fit.data.curves["value"]
    group = fit.sample_posterior_predictive(draws=n, random_seed=1).isel(chain=0)
    assert (group["event_time"] > entry).all()
    part = fit.fitted.structure.trajectories[0]
    for i in np.argsort(-entry)[:6]:
        brute, row = BruteForce(fit, fit.fitted.point, fit.data, i), np.flatnonzero(curves.subject == i)[0]
        weight = brute.prior * brute.alive(entry[i]) / (brute.prior @ brute.alive(entry[i]))
        share = brute.prior @ brute.alive(8) / (brute.prior @ brute.alive(entry[i]))
        assert stats.binomtest(int((group["event_time"][:, i] > 8).sum()), n, share).pvalue > 1e-4
        coefficients = fit.fitted.point.mean[0] + fit.fitted.point.eigenvectors[0] @ (weight @ brute.scores)
        expected = part.centre + part.scale * part.design(curves.time[row]) @ coefficients
        assert stats.ttest_1samp(group["value"][:, row], expected).pvalue > 1e-4


def test_prior_draws_have_the_stated_laws():
    structure, rng = made_up_fit("late").fitted.structure, np.random.default_rng(1)
    priors = bjm.Priors(
        mean_trend=bjm.Prior("Normal", sigma=5),
        eigenfunction_roughness=bjm.Prior("LogNormal", mu=3, sigma=1.5),
        score_sd=bjm.Prior("HalfStudentT", nu=4, sigma=2.5),
        noise_sd=bjm.Prior("HalfNormal", sigma=1),
        correlation=bjm.Prior("StudentT", nu=4, sigma=0.7),
        beta=bjm.Prior("StudentT", nu=7, sigma=3.5),
        eta=bjm.Prior("Normal", mu=[1], sigma=2),
        hazard_level=bjm.Prior("Normal", mu=2, sigma=3),
        hazard_rise=bjm.Prior("Normal", sigma=10),
        hazard_roughness=bjm.Prior("HalfNormal", sigma=1),
    )
    drawn, smoothing = draw_prior(structure, priors, rng, 2000)
    spline, roughness = structure.event.spline, structure.trajectories[0].basis.roughness
    trend, sd = drawn.hazard @ spline.to_trend, np.sqrt(drawn.eigenvalue)
    for values, cdf in [
        (drawn.mean[0][:, :2], stats.norm(0, 5).cdf),
        (drawn.mean[0][:, 2:] * np.sqrt(smoothing["h_mean", 0][:, None] * roughness[2:]), stats.norm.cdf),
        (-np.log(smoothing["h_eigenfunction", 0]) / 2, stats.norm(3, 1.5).cdf),
        (sd[:, 0], lambda x: (2 * stats.t(4, 0, 2.5).cdf(x) - 1) ** 2),
        (drawn.beta * sd[:, :1], stats.t(7, 0, 3.5).cdf),
        (np.exp(drawn.nuisance[0]), stats.halfnorm.cdf),
        (drawn.eta, stats.norm(1, 2).cdf),
        (trend[:, ::2], stats.norm(2, 3).cdf),
        (trend[:, 1::2], stats.norm(0, 10).cdf),
        (smoothing["hazard_variance", 0] ** -0.5, stats.halfnorm.cdf),
        (
            drawn.hazard[:, spline.penalised > 0] * np.sqrt(smoothing["hazard_variance", 0][:, None]),
            stats.norm.cdf,
        ),
    ]:
        assert stats.kstest(values.ravel(), cdf).pvalue > 1e-4
    assert np.allclose(drawn.eigenvectors[0].mT @ drawn.eigenvectors[0], np.eye(2))

    r = draw_prior(made_up_fit("several").fitted.structure, priors, rng, 1000)[0].correlation[:, 0, 1]
    assert stats.kstest(r / np.sqrt(1 - r**2), stats.t(4, 0, 0.7).cdf).pvalue > 1e-4


def test_prior_draws_in_log_time_carry_the_inflation_factor():
    structure = made_up_fit("late").fitted.structure.with_information((2.0,))
    in_time, in_log_time = (
        replace(
            structure, event=replace(structure.event, spline=replace(structure.event.spline, start=start))
        )
        for start in (0.0, 1e-3)
    )
    priors, rng = bjm.Priors(), np.random.default_rng(1)
    plain, held = (draw_prior(each, priors, rng, 3000)[0] for each in (in_time, in_log_time))
    free, tilted = (
        np.sqrt(1 + (each.beta**2 / (1 / each.eigenvalue + 2)).sum(axis=1) * 6 / np.pi**2)
        for each in (plain, held)
    )
    # Two components and one covariate make the rate 6.
    assert tilted.mean() == pytest.approx(np.average(free, weights=free**-6), abs=0.015)
    assert tilted.mean() < free.mean() - 0.1
