"""The compiled density that NUTS follows, against PyMC's own, finite differences and MCEM's objective."""

import pickle
from functools import cache

import numpy as np
import pytensor
import pytest
from by_hand import PLAIN, random_coordinates
from scipy import stats
from study_designs import STUDIES, model_of, simulated

from bayesjm.inference.mcem.compiled_terms import CompiledTerms
from bayesjm.inference.mcem.tangent import expanded
from bayesjm.inference.nuts.density import Density
from bayesjm.model.layout import Layout
from bayesjm.model.parts.score_law import SCORES
from bayesjm.model.parts.stiefel import bingham_log_constant
from bayesjm.model.priors import Prior, Priors

EACH = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in STUDIES]
)


DEFAULTS = Priors()


def problem_of(name, seed=1, n_subjects=60, smoothing=None, **changes):
    model = model_of(name, simulated(name, seed, n_subjects), **changes)
    return model._problem(smoothing, progressbar=False)


def as_value_variables(graph, free):
    return [free[each.name] for each in graph.free_RVs]


def named_terms(graph):
    """Compile every deterministic, and PyMC's ``logp``, in plain Python."""
    names = [*(each.name for each in graph.deterministics), "logp"]
    outputs = [*graph.replace_rvs_by_values(graph.deterministics), graph.logp()]
    function = pytensor.function(graph.value_vars, outputs, mode=PLAIN)
    return lambda free: dict(zip(names, function(*as_value_variables(graph, free)), strict=True))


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
    points = [random_coordinates(problem, rng, spread) for spread in (0, 0.3, 1)]
    # The graph's is a density in the user's units, which adds a constant.
    assert np.ptp([density(flat(free))[0] - terms(free)["logp"] for free in points]) < 1e-6


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in ("event alone", "gaussian")]
)
def test_the_compiled_gradient_is_pymcs(name):
    problem, graph, _ = graph_of(name)
    free = random_coordinates(problem, np.random.default_rng(1))
    function = pytensor.function(graph.value_vars, pytensor.grad(graph.logp(), graph.value_vars), mode=PLAIN)
    expected = np.concatenate(function(*as_value_variables(graph, free)), axis=None)
    np.testing.assert_allclose(Density(problem)(flat(free))[1], expected, rtol=1e-6, atol=1e-8)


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


def documented_prior(problem, point, priors=DEFAULTS):
    """Add up what the docstring of `Priors` says."""
    structure, at, h = problem.structure, point.parameters, Layout(problem.structure).weights_in(point)
    spline = structure.event.spline
    trend = (at.hazard @ spline.to_trend).reshape(-1, 2)
    scale = structure.event.whitening if priors.eta == Priors().eta else np.eye(len(at.eta))
    pairs = [(priors.eta, np.linalg.solve(scale, at.eta))]
    pairs += [(priors.hazard_level, trend[:, 0]), (priors.hazard_rise, trend[:, 1])]
    pairs.append((priors.hazard_roughness_for(spline.in_log_time), h["hazard_variance", 0] ** -0.5))
    total = unseen = 0
    for i, (part, own) in enumerate(zip(structure.trajectories, structure.component_slices, strict=True)):
        sd = np.sqrt(at.eigenvalue[own])
        pairs += [
            (priors.mean_trend, at.mean[i][:2]),
            (priors.score_sd, sd),
            (priors.beta, at.beta[own] * sd[0]),
        ]
        pairs += [(priors.mean_roughness, h["h_mean", i] ** -0.5)]
        pairs += [(priors.eigenfunction_roughness, h["h_eigenfunction", i] ** -0.5)]
        names = [each.prior for each in part.family.parameters]
        pairs += [
            (getattr(priors, each), np.exp(log)) for each, log in zip(names, at.nuisance[i], strict=True)
        ]
        total += len(sd) * np.log(sd[0])
        unseen += (at.beta[own] ** 2 / (sd**-2 + part.information)).sum()
    if spline.in_log_time:
        total -= (len(at.beta) + len(at.eta) + 3) * np.log(np.sqrt(1 + unseen / (np.pi**2 / 6)))
    if at.correlation is not None:
        pairs.append((priors.correlation, point["coupling"]))
    return total + sum(prior_logp(*pair) for pair in pairs)


@EACH
def test_nuts_and_mcem_share_one_likelihood(name):
    (problem, _, terms), rng = graph_of(name), np.random.default_rng(1)
    structure, observations = problem.structure, problem.observations
    density, cohort = Density(problem), CompiledTerms(structure, [observations])
    for _ in range(3):
        free = random_coordinates(problem, rng)
        point, named = problem.place(free)[0], terms(free)
        at, scores = point.parameters, point.get(SCORES, np.zeros((0, observations.n_subjects)))
        # MCEM works with scores of unit variance.
        sd = np.sqrt(at.eigenvalue)[:, None]
        complete = (
            cohort.logp(observations, expanded(structure, at), (scores / sd)[None]) - np.log(sd).sum()
        ).sum()
        penalty = sum(cohort.layout.penalties(point).values())
        rest = sum(named[each] for each in ("log_prior", "log_constant", "log_jacobian", "log_hemisphere"))
        assert density(flat(free))[0] == pytest.approx(complete - penalty + rest, rel=1e-9)
        each = [named[name].sum() for name in named if name.endswith("_logp")]
        assert sum(each) + named["negative_penalty"] == pytest.approx(complete - penalty, rel=1e-9)
        assert named["log_prior"] == pytest.approx(documented_prior(problem, point))


@EACH
def test_the_constants_turn_the_penalties_into_densities(name):
    (problem, _, terms), rng, gaps = graph_of(name), np.random.default_rng(1), []
    for _ in range(3):
        free = random_coordinates(problem, rng)
        point, named = problem.place(free)[0], terms(free)
        at, h = point.parameters, Layout(problem.structure).weights_in(point)
        bends = at.hazard[problem.structure.event.spline.penalised == 1]
        expected = stats.norm(0, h["hazard_variance", 0] ** -0.5).logpdf(bends).sum()
        for i, curve in enumerate(each for each in problem.blocks if each.home == "eigenvectors"):
            expected += (
                stats.norm(0, (h["h_mean", i] * curve.roughness[2:]) ** -0.5).logpdf(at.mean[i][2:]).sum()
            )
            expected -= h["h_eigenfunction", i] * (curve.roughness @ at.eigenvectors[i] ** 2).sum() / 2
            expected -= bingham_log_constant(h["h_eigenfunction", i], *curve.constant)
        gaps.append(named["negative_penalty"] + named["log_constant"] - expected)
    assert np.ptp(gaps) < 1e-8


def test_other_priors_and_fixed_smoothing_reach_the_graph():
    priors = Priors(
        eta=Prior("Normal", mu=[1, -1], sigma=[0.1, 2]), hazard_roughness=Prior("Exponential", lam=2)
    )
    model = model_of("event alone", simulated("event alone", 1, 60), priors=priors)
    sampled = model._problem(None, progressbar=False)
    free = random_coordinates(sampled, np.random.default_rng(1))
    expected = documented_prior(sampled, sampled.place(free)[0], priors)
    assert named_terms(model.pymc_model)(free)["log_prior"] == pytest.approx(expected)
    assert sampled.kind() != problem_of("event alone").kind()

    fixed = problem_of("event alone", smoothing={"hazard_variance": 0.3})
    point = fixed.place(random_coordinates(fixed, np.random.default_rng(1)))[0]
    bends = point.parameters.hazard * fixed.structure.event.spline.penalised
    assert Layout(fixed.structure).penalties(point)["hazard_penalty"] == pytest.approx(bends @ bends / 0.6)


def test_compiled_code_serves_another_data_set():
    other = problem_of("gaussian", seed=2, n_subjects=45, n_basis=6, hazard_knots=5)
    assert other.kind() == problem_of("gaussian").kind()
    barely = Priors(beta=Prior("Normal", sigma=3.5 + 1e-9))
    assert other.kind() != problem_of("gaussian", priors=barely).kind()
