"""The compiled density that NUTS follows, against PyMC's own, finite differences and MCEM's objective."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytest
from bayesjm.model.graph.coordinates import SCORES, place
from by_hand import PLAIN, random_coordinates
from pytensor.graph.replace import clone_replace
from scipy import stats
from study_designs import STUDIES, model_of, simulated

from bayesjm.inference.mcem.compiled_terms import CompiledTerms
from bayesjm.inference.mcem.tangent import expanded
from bayesjm.inference.nuts.density import Density
from bayesjm.model.graph.build import build_model
from bayesjm.model.likelihood import penalties
from bayesjm.model.parameters import coupling_from
from bayesjm.model.parts.stiefel import bingham_log_constant
from bayesjm.model.priors import Prior, Priors
from bayesjm.model.scores.conditional import whitened_scores

EACH = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in STUDIES]
)


def problem_of(name, seed=1, n_subjects=60, smoothing=None, **changes):
    model = model_of(name, simulated(name, seed, n_subjects), **changes)
    return model._problem(smoothing, progressbar=False)


def named_terms(graph):
    """Compile every potential and deterministic, and PyMC's ``logp``, in plain Python."""
    named = [*graph.potentials, *graph.deterministics]
    names = [*(each.name for each in named), "logp"]
    function = pytensor.function(
        graph.value_vars, [*graph.replace_rvs_by_values(named), graph.logp()], mode=PLAIN
    )
    return lambda free: dict(zip(names, function(**free), strict=True))


@cache
def graph_of(name):
    model = model_of(name, simulated(name, 1, 60))
    return model._problem(None, progressbar=False), model.pymc_model, named_terms(model.pymc_model)


def flat(free):
    return np.concatenate(list(free.values()), axis=None)


@EACH
def test_the_compiled_density_is_pymcs(name):
    (problem, _, terms), rng = graph_of(name), np.random.default_rng(1)
    density = Density(problem)
    for spread in (0, 0.3, 1):
        free = random_coordinates(problem, rng, spread)
        assert density(flat(free))[0] == pytest.approx(terms(free)["logp"], rel=1e-10)


@pytest.mark.xdist_group("event alone")
def test_the_compiled_gradient_is_pymcs():
    problem, graph, _ = graph_of("event alone")
    free = random_coordinates(problem, np.random.default_rng(1))
    function = pytensor.function(graph.value_vars, pytensor.grad(graph.logp(), graph.value_vars), mode=PLAIN)
    np.testing.assert_allclose(Density(problem)(flat(free))[1], np.concatenate(function(**free)), rtol=1e-7)


@EACH
def test_the_gradient_agrees_with_finite_differences_under_any_mass_matrix(name):
    density, rng = Density(graph_of(name)[0]), np.random.default_rng(1)
    plain, head, size = density.for_thread(), density.head, len(density.start)
    density.precondition(density.start[:head], rng.normal(size=(head, head)) / (3 * np.sqrt(head)))
    x = rng.normal(size=size)
    logp, gradient = density(x)
    numerical = [(density(x + h)[0] - density(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(size)]
    np.testing.assert_allclose(gradient, numerical, rtol=1e-5, atol=1e-9 * abs(logp))
    assert plain(flat(density.name(x)))[0] == pytest.approx(logp, rel=1e-12)
    assert pickle.loads(pickle.dumps(density))(x)[0] == logp


def prior_logp(prior, value):
    given = dict(prior.parameters)
    law = {
        "Normal": lambda mu, sigma: stats.norm(mu, sigma),
        "StudentT": lambda nu, mu, sigma: stats.t(nu, mu, sigma),
        "HalfNormal": lambda sigma: stats.halfnorm(0, sigma),
        "HalfStudentT": lambda nu, sigma: stats.t(nu, 0, sigma),
        "LogNormal": lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
        "Exponential": lambda lam: stats.expon(0, 1 / lam),
        "Gamma": lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta),
        "InverseGamma": lambda alpha, beta: stats.invgamma(alpha, 0, beta),
    }[prior.distribution](**given)
    return np.sum(law.logpdf(value) + np.log(2) * (prior.distribution == "HalfStudentT"))


def documented_prior(problem, point):
    """Add up what the docstring of `Priors` says."""
    structure, priors, at, h = problem.structure, problem.priors, point.parameters, point.smoothing
    spline = structure.event.spline
    trend = (at.hazard @ spline.to_trend).reshape(-1, 2)
    scale = structure.event.whitening if priors.eta == Priors().eta else np.eye(len(at.eta))
    pairs = [(priors.eta, np.linalg.solve(scale, at.eta))]
    pairs += [(priors.hazard_level, trend[:, 0]), (priors.hazard_rise, trend[:, 1])]
    pairs.append((problem.hazard_roughness, h.hazard**-0.5))
    total = unseen = 0
    for i, (part, own) in enumerate(zip(structure.trajectories, structure.component_slices, strict=True)):
        sd = np.sqrt(at.eigenvalue[own])
        pairs += [
            (priors.mean_trend, at.mean[i][:2]),
            (priors.score_sd, sd),
            (priors.beta, at.beta[own] * sd[0]),
        ]
        pairs += [(priors.mean_roughness, h.mean[i] ** -0.5)]
        pairs += [(priors.eigenfunction_roughness, h.eigenfunction[i] ** -0.5)]
        names = [each.prior for each in part.family.nuisance]
        pairs += [
            (getattr(priors, each), np.exp(log)) for each, log in zip(names, at.nuisance[i], strict=True)
        ]
        total += len(sd) * np.log(sd[0])
        unseen += (at.beta[own] ** 2 / (sd**-2 + part.information)).sum()
    if spline.in_log_time:
        total -= (len(at.beta) + len(at.eta) + 3) * np.log(np.sqrt(1 + unseen / (np.pi**2 / 6)))
    if at.correlation is not None:
        pairs.append((priors.correlation, coupling_from(at.correlation, problem.chart.owner)))
    return total + sum(prior_logp(*pair) for pair in pairs)


@EACH
def test_nuts_and_mcem_share_one_likelihood(name):
    (problem, _, terms), rng = graph_of(name), np.random.default_rng(1)
    structure, observations, chart = problem.structure, problem.observations, problem.chart
    density, cohort = Density(problem), CompiledTerms(structure, [observations])
    for _ in range(3):
        free = random_coordinates(problem, rng)
        point, named, scores = place(chart, free), terms(free), np.zeros((0, observations.n_subjects))
        at = point.parameters
        if chart.curves:
            scores = whitened_scores(observations, point.sites, at, free[SCORES])[0]
        # MCEM works with scores of unit variance.
        sd = np.sqrt(at.eigenvalue)[:, None]
        complete = (
            cohort.logp(observations, expanded(structure, at), (scores / sd)[None]) - np.log(sd).sum()
        ).sum()
        roughness = tuple(part.basis.roughness for part in structure.trajectories)
        penalty = sum(penalties(at, point.smoothing, roughness, structure.event.spline.penalised).values())
        rest = sum(named[each] for each in ("log_prior", "log_constant", "log_jacobian", "log_hemisphere"))
        assert density(flat(free))[0] == pytest.approx(complete - penalty + rest, rel=1e-10)
        assert named["log_prior"] == pytest.approx(documented_prior(problem, point))


@EACH
def test_the_constants_turn_the_penalties_into_densities(name):
    (problem, _, terms), rng, gaps = graph_of(name), np.random.default_rng(1), []
    for _ in range(3):
        free = random_coordinates(problem, rng)
        point, named = place(problem.chart, free), terms(free)
        at, h = point.parameters, point.smoothing
        bends = at.hazard[problem.structure.event.spline.penalised == 1]
        expected = stats.norm(0, h.hazard**-0.5).logpdf(bends).sum()
        for i, curve in enumerate(problem.chart.curves):
            expected += stats.norm(0, (h.mean[i] * curve.roughness[2:]) ** -0.5).logpdf(at.mean[i][2:]).sum()
            expected -= h.eigenfunction[i] * (curve.roughness @ at.eigenvectors[i] ** 2).sum() / 2
            expected -= bingham_log_constant(h.eigenfunction[i], *curve.constant)
        gaps.append(named["negative_penalty"] + named["log_constant"] - expected)
    assert np.ptp(gaps) < 1e-8


def test_other_priors_and_fixed_smoothing_reach_the_graph():
    priors = Priors(
        eta=Prior("Normal", mu=[1, -1], sigma=[0.1, 2]), hazard_roughness=Prior("Exponential", lam=2)
    )
    sampled = problem_of("event alone", priors=priors)
    free = random_coordinates(sampled, np.random.default_rng(1))
    point = place(sampled.chart, free)
    assert named_terms(build_model(sampled))(free)["log_prior"] == pytest.approx(
        documented_prior(sampled, point)
    )
    assert sampled.kind() != replace(sampled, priors=Priors()).kind()

    fixed = problem_of("event alone", smoothing={"hazard_variance": 0.3})
    free = random_coordinates(fixed, np.random.default_rng(1))
    bends = place(fixed.chart, free).parameters.hazard * fixed.structure.event.spline.penalised
    assert named_terms(build_model(fixed))(free)["hazard_penalty"] == pytest.approx(bends @ bends / 0.6)


@pytest.mark.xdist_group("gaussian")
def test_one_graph_serves_another_data_set():
    first, graph, terms = graph_of("gaussian")
    other = problem_of("gaussian", seed=2, n_subjects=45, n_basis=6, hazard_knots=5)
    assert other.kind() == first.kind()
    free = random_coordinates(other, np.random.default_rng(1))
    try:
        pm.set_data(other.arrays(), model=graph)
        found = terms(free)
    finally:
        pm.set_data(first.arrays(), model=graph)
    assert found["logp"] == pytest.approx(Density(other)(flat(free))[0], rel=1e-10)
    assert found["score"].shape == (45, 2)


@pytest.mark.xdist_group("gaussian")
def test_the_graphs_event_draws_exact_or_censored_times():
    problem, graph, _ = graph_of("gaussian")
    at_pilot = {
        graph[name]: graph[name].type.filter_variable(each) for name, each in problem.chart.start.items()
    }
    draws = pm.draw(clone_replace(graph["event"], at_pilot), 100, random_seed=1, mode=PLAIN)
    observed, drawn = (
        np.isinf(each[..., 1]).mean(axis=-1) for each in (graph["event_bounds"].get_value(), draws)
    )
    assert draws.shape == (100, 60, 2)
    assert abs(observed - drawn.mean()) < 4 * drawn.std()
