"""The graph as a PyMC user meets it."""

import copy
import pickle

import numpy as np
import pymc as pm
import pytensor
import pytest
from by_hand import PLAIN, Subject, random_coordinates
from pymc.distributions.shape_utils import change_dist_size
from scipy import special, stats
from study_designs import STUDIES, model_of, quietly, simulated

import bayesjm as bjm

SLOWLY = {"compile_kwargs": {"mode": PLAIN}, "random_seed": 1}
COUNTS = "poisson+negative_binomial"


def small(name="gaussian", n_subjects=40, **changes):
    return model_of(name, simulated(name, 1, n_subjects), **changes)


def at_a_point(model):
    """Give random values, standardised and in the user's units, and settle the model's axis."""
    problem = model._problem(None, progressbar=False)
    model._structure = problem.structure
    values = problem.place(random_coordinates(problem, np.random.default_rng(1), 0.2))[0]
    known = {block.name: block.to_user(values[block.name]) for block in problem.blocks}
    if "score" in values:
        known["score"] = values["score"].T * problem.structure.score_unit
    return values, known


@pytest.mark.parametrize("name", STUDIES)
def test_each_variables_density_is_the_models_in_the_users_units(name):
    model = small(name, 30)
    values, known = at_a_point(model)
    scores = known.pop("score", np.zeros((30, 0)))
    graph = pm.do(model.pymc_model, known)
    graph = pm.observe(graph, {"score": scores}) if scores.size else graph
    terms = pytensor.function([], graph.logp(graph.observed_RVs, sum=False), mode=PLAIN)()
    found = dict(zip((each.name for each in graph.observed_RVs), terms, strict=True))
    subjects = [Subject(model, values.parameters, i) for i in range(30)]
    expected = sum(each.complete_logp(own) for each, own in zip(subjects, scores, strict=True))
    assert sum(each.sum() for each in found.values()) == pytest.approx(expected, abs=5e-3)
    # The event's own term is given the scores, and no event before entry.
    for i, subject in enumerate(subjects):
        spent = subject._total(model.data.outcomes.entry[i]) * np.exp(
            scores[i] @ known.get("beta", np.zeros(0))
        )
        assert found["event"][i] == pytest.approx(subject.event_logp(scores[i]) + spent, abs=1e-5)


def test_draws_of_the_event_follow_its_density_and_impossible_bounds_have_none():
    model = small(COUNTS, 20)
    graph, entry = pm.do(model.pymc_model, at_a_point(model)[1]), model.data.outcomes.entry
    many = change_dist_size(graph["event"], 1500)
    draws, end = pm.draw(many, random_seed=1, mode=PLAIN), model._structure.event.follow_up
    left, right = draws.T
    assert np.where(np.isinf(right), left == end, left == right).all() and (entry < left.T).all()
    bounds = pytensor.tensor.matrix()
    logp = pytensor.function([bounds], pm.logp(graph["event"], bounds, warn_rvs=False), mode=PLAIN)
    for share in (0.1, 0.4, 0.9):
        time = entry + share * (end - entry)
        survival = np.exp(logp(np.column_stack([time, time + np.inf])))
        assert np.abs((right > time[:, None]).mean(axis=1) - survival).max() < stats.kstwo.isf(1e-6, 1500)
    odd = np.column_stack([entry + 1, entry + 2])
    odd[:3] = [[entry[0] + 2, entry[0] + 1], [-1, 3], [np.inf, np.inf]]
    assert (logp(odd)[:3] == -np.inf).all() and np.isfinite(logp(odd)[3:]).all()


@pytest.mark.parametrize("name", ["gaussian", COUNTS, "binomial+student_t"])
def test_prior_draws_need_no_fit(name):
    model = small(name)
    drawn = pm.sample_prior_predictive(12, model=model.pymc_model.copy(), **SLOWLY)
    assert drawn.prior_predictive["event"].dims == ("chain", "draw", "subject", "bound")
    assert len(drawn.prior_predictive.data_vars) == 1 + len(model.data.curves)
    assert list(drawn.prior["score"].subject) == list(model.data.ids)
    functions, step = drawn.prior["eigenfunction"].to_numpy(), model._structure.trajectories[0].length / 100
    np.testing.assert_allclose(np.trapezoid(functions[..., 0, :] ** 2, dx=step), 1, atol=0.01)


def test_the_graphs_prior_is_the_stated_one_in_the_users_units():
    model = small(priors={"eta": bjm.Prior("Normal", mu=1, sigma=0.5)})
    graph, (part,) = model.pymc_model, model._structure.trajectories
    eta, noise, variance = pm.draw(
        [graph[n] for n in ("eta", "noise_variance", "hazard_variance")], 1000, random_seed=1, mode=PLAIN
    )
    for values, law in [
        (eta[:, 0] * model.data.table["z"].std(ddof=0), stats.norm(1, 0.5)),
        (np.sqrt(noise) / part.scale, stats.halfnorm()),
        (np.sqrt(variance) * model._structure.event.follow_up, stats.halfnorm(0, 30)),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > 1e-4
    # The density of a variance has the Jacobian from the standard deviation.
    grid = np.array([0.3, 2.0]) * part.scale**2
    found = [pm.logp(graph["noise_variance"], each).eval(mode=PLAIN) for each in grid]
    assert np.diff(found) == pytest.approx(np.diff(stats.chi2(1, 0, part.scale**2).logpdf(grid)))


def test_an_intervention_reaches_the_event_and_the_graph_can_be_drawn():
    model = small(n_subjects=60)
    known, z = at_a_point(model)[1], model.data.table["z"].to_numpy()
    times = [
        pm.draw(pm.do(model.pymc_model, known | {"eta": [eta]})["event"], 200, random_seed=1, mode=PLAIN)[
            ..., 0
        ]
        for eta in (-2.0, 2.0)
    ]
    assert times[0][:, z == 1].mean() > times[1][:, z == 1].mean() + 1
    assert np.isfinite(
        pm.do(model.pymc_model, {"eta": [0.3]}).compile_logp(mode=PLAIN)(
            {k: v for k, v in model.pymc_model.initial_point().items() if k != "eta_free__"}
        )
    )
    assert "eta -> event" in pm.model_to_graphviz(model.pymc_model).source


@pytest.mark.xdist_group("gaussian")
def test_a_fits_draws_give_posterior_predictive_cohorts(gaussian_model, gaussian_fit):
    model = gaussian_model.with_data(gaussian_model.data)
    thinned = gaussian_fit.idata.isel(draw=slice(0, None, 40), missing_dims="ignore")
    drawn = pm.sample_posterior_predictive(thinned, model=model.pymc_model, progressbar=False, random_seed=1)
    values, seen = drawn.posterior_predictive["value"], model.data.curves["value"].value
    noise = gaussian_fit.idata.posterior["noise_variance"].mean().item()
    assert ((values - seen) ** 2).mean() == pytest.approx(2 * noise, rel=0.05)
    censored = np.isinf(drawn.posterior_predictive["event"].sel(bound="right")).mean("subject")
    assert abs(censored.mean() - np.isinf(model.data.outcomes.right).mean()) < 3 * censored.std()


@pytest.fixture(scope="module")
def plain():
    return quietly(small("event alone", 80).sample, draws=2000, log_likelihood=False)


def add_earlier_trial(graph):
    with graph:
        centre = pm.Normal("centre", -0.4, 0.1)
        pm.Potential("earlier_trial", pm.logp(pm.Normal.dist(centre, 0.5), graph["eta"][0]))


@pytest.mark.xdist_group("event alone")
def test_sampling_honours_an_added_potential_variable_and_data(plain, tmp_path):
    model = small("event alone", 80)
    add_earlier_trial(graph := model.pymc_model)
    with graph:
        graph.add_coord("site", ["a", "b"])
        spread = pm.HalfNormal("spread", 1, dims="site", initval=[1, 1])
        pm.Normal("seen", 0, spread, observed=pm.Data("elsewhere", [0.0, 0.0]))
        pm.Deterministic("ratio", pm.math.exp(graph["eta"]), dims="covariate")
        pm.set_data({"elsewhere": [0.5, 3.0]})
    fit = quietly(model.sample, log_likelihood=False)
    assert fit.converged and {"centre", "spread"} <= set(fit.diagnostics()["parameter"])

    # The plain draws, reweighted by the added term with `centre` integrated out, are the same posterior.
    eta = plain.idata.posterior["eta"].to_numpy()[..., 0].ravel()
    weights = special.softmax(stats.norm(-0.4, np.hypot(0.1, 0.5)).logpdf(eta))
    posterior, mean = fit.idata.posterior, weights @ eta
    assert eta.mean() - mean > 0.5 * eta.std()
    assert posterior["eta"][..., 0].mean() == pytest.approx(mean, abs=0.1 * eta.std())
    assert posterior["centre"].mean() == pytest.approx(-0.4 + (mean + 0.4) / 26, abs=0.01)
    grid = np.linspace(0.01, 8, 2000)
    expected = np.average(grid, weights=stats.halfnorm.pdf(grid) * stats.norm(0, grid).pdf(3))
    assert posterior["spread"].sel(site="b").mean() == pytest.approx(expected, abs=0.05)
    np.testing.assert_allclose(posterior["ratio"], np.exp(posterior["eta"]))

    fit.save(tmp_path / "fit.nc")
    assert bjm.load(tmp_path).idata.posterior["centre"].equals(posterior["centre"])
    with pytest.raises(bjm.InputError, match="earlier_trial"):
        fit.sample_prior_predictive()


@pytest.mark.xdist_group("gaussian")
def test_terms_added_for_beta_and_the_scores_see_the_signs_that_are_reported():
    model = small(n_subjects=60)
    with (graph := model.pymc_model):
        pm.Potential("known", pm.logp(pm.Normal.dist(np.array([0.6, -0.3]), 0.05), graph["beta"]))
        pm.Potential("last", pm.logp(pm.Normal.dist(0.7, 0.03), graph["score"][[-1], 0]))
        pm.Deterministic("copy", graph["score"][:2])
    fit = quietly(model.sample, draws=100, tune=150, chains=2, log_likelihood=False)
    np.testing.assert_allclose(fit.summary()["estimate"][:2], [0.6, -0.3], atol=0.1)
    assert fit.idata.posterior["score"][..., -1, 0].mean() == pytest.approx(0.7, abs=0.05)
    np.testing.assert_allclose(fit.idata.posterior["copy"], fit.idata.posterior["score"][:, :, :2])


def test_a_named_term_can_be_differentiated_in_a_potential():
    model = small("event alone")
    with (graph := model.pymc_model):
        pm.Potential("twice", (graph["event_logp"] + graph["entry_logp"]).sum())
    point = graph.initial_point()
    slopes = [
        graph.compile_dlogp(vars=None, mode=PLAIN)(point),
        small("event alone").pymc_model.compile_dlogp(mode=PLAIN)(point),
    ]
    event = pytensor.function(
        graph.value_vars, pytensor.grad(graph.logp([graph["event"]]), graph.value_vars), mode=PLAIN
    )
    np.testing.assert_allclose(slopes[0] - slopes[1], np.concatenate(event(**point)), atol=1e-8)


@pytest.mark.xdist_group("event alone")
@pytest.mark.parametrize("method", ["nuts", "mcem", "laplace"])
def test_every_method_honours_data_that_are_set(method):
    model = small("event alone", 80)
    before = quietly(lambda **options: model.fit(method, options), log_likelihood=False)
    pm.set_data({"covariate_z": 1 - model.pymc_model["covariate_z"].get_value()}, model=model.pymc_model)
    after = quietly(lambda **options: model.fit(method, options), log_likelihood=False)
    (first, error), (second, _) = (each.summary().loc[0, ["estimate", "se"]] for each in (before, after))
    assert first > 2 * error and second == pytest.approx(-first, abs=0.15 * error)
    assert (
        after.info["data_set"] == ["covariate_z"] and (after.data.table["z"] != before.data.table["z"]).all()
    )
    with pytest.raises(bjm.InputError, match="covariate_z"):
        bjm.cross_validate(model, times=[5])


def test_values_and_outcomes_that_are_set_reach_the_graph_and_the_fit():
    model = small("bernoulli")
    graph, (_, known) = model.pymc_model, at_a_point(model)
    flipped, bounds = 1 - graph["observed_value"].get_value(), graph["event_bounds"].get_value()[::-1]
    terms = pytensor.function(
        [], [pm.do(graph, known)[n] for n in ("trajectory_logp", "event_logp")], mode=PLAIN
    )()
    pm.set_data({"observed_value": flipped, "event_bounds": bounds}, model=graph)
    again = pytensor.function(
        [], [pm.do(graph, known)[n] for n in ("trajectory_logp", "event_logp")], mode=PLAIN
    )()
    assert all(a.sum() > b.sum() + 10 for a, b in zip(terms, again, strict=True))
    data = model._fitting("sample", 1, 1, None, None, False).data
    assert (data.curves["value"].value == flipped).all() and (data.outcomes.left == bounds[:, 0]).all()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("observed_value", lambda a: a + 0.5, "0 or 1"),
        ("event_bounds", lambda a: a[:, ::-1], "left ≤ right"),
        ("covariate_z", lambda a: a * np.nan, "z"),
        ("covariate_z", lambda a: a[:5], "with_data"),
    ],
)
def test_data_that_a_file_could_not_hold_are_refused(name, change, message):
    model = small("bernoulli")
    model.pymc_model[name].set_value(change(model.pymc_model[name].get_value()))
    with pytest.raises(bjm.InputError, match=message):
        model.sample()


def test_a_copy_of_a_model_keeps_what_was_done_to_its_graph():
    model = small()
    graph = model.pymc_model
    assert pickle.loads(pickle.dumps(model)).pymc_model is not graph
    add_earlier_trial(graph)
    with pytest.raises(bjm.InputError, match="added to pymc_model: centre, earlier_trial"):
        copy.deepcopy(model).mcem()


def test_what_cannot_be_honoured_is_refused_by_name():
    model = small()
    add_earlier_trial(graph := model.pymc_model)
    calls = [model.mcem, model.laplace, model.two_stage, model.raw_pca]
    for call in [*calls, lambda: model.with_data(model.data), lambda: bjm.cross_validate(model, times=[5])]:
        with pytest.raises(bjm.InputError, match="centre, earlier_trial"):
            call()
    with pytest.raises(bjm.InputError, match="cannot be replaced"):
        model.pymc_model = pm.do(graph, {"eta": [0.3]})
    with graph:
        pm.Bernoulli("coin", 0.5)
    with pytest.raises(bjm.InputError, match="discrete coin"):
        model.sample(progressbar=False)
    graph.observed_RVs.remove(graph["event"])
    with pytest.raises(bjm.InputError, match="redefined: event"):
        model.sample(progressbar=False)
