"""Models with every option for real diaries: their derivatives, their graph, and what they recover."""

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode
from study_designs import DIARIES, model_of, quietly, simulated

import bayesjm as bjm
from bayesjm.inference.mcem.compiled_terms import CompiledTerms, observe_blocks
from bayesjm.inference.mcem.louis import louis
from bayesjm.inference.mcem.tangent import expanded
from bayesjm.inference.nuts.density import Density
from bayesjm.model.event.law import EventLaw
from bayesjm.model.likelihood import complete_logp
from bayesjm.model.observations import observe, unit_offset, with_rule
from bayesjm.model.parts.block import Values
from bayesjm.model.scores.quadrature import log_sum, marginal_logp
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.selection import entry_logp
from bayesjm.model.simulating import Diaries, fresh_scores
from bayesjm.results.loo.pointwise import subject_terms

EACH = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in DIARIES]
)
PLAIN = Mode("py", None)


def near_pilot(name, n_subjects=40):
    model, rng = model_of(name, simulated(name, 1, n_subjects)), np.random.default_rng(1)
    problem = model._problem(None, progressbar=False)
    free = {key: start + 0.2 * rng.normal(size=start.shape) for key, start in problem.start.items()}
    return model, problem, free


@EACH
def test_the_gradient_agrees_with_differences_and_the_density_with_the_graphs(name):
    model, problem, free = near_pilot(name)
    density, x = Density(problem), np.concatenate(list(free.values()), axis=None)
    numerical = [(density(x + h)[0] - density(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], numerical, rtol=1e-4, atol=1e-4)
    graph = model.pymc_model
    logp = pytensor.function(graph.value_vars, graph.logp(), mode=PLAIN)
    gaps = [
        logp(*(at[each.name] for each in graph.free_RVs))
        - density(np.concatenate(list(at.values()), axis=None))[0]
        for at in (free, problem.start)
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)
    drawn = pm.sample_prior_predictive(3, model=graph, random_seed=1, compile_kwargs={"mode": PLAIN})
    assert not np.isnan(drawn.prior_predictive["value_1"]).any() and "memory_1" in drawn.prior


@EACH
def test_louis_formula_gives_the_likelihoods_derivatives(name):
    model, problem, free = near_pilot(name)
    structure = problem.structure
    terms = CompiledTerms(structure, observe_blocks(structure, model.data))
    wide = expanded(structure, problem.place(free)[0].parameters)
    (rule,), (block,), layout = terms.quadrature(wide), terms.blocks, terms.layout
    slope, complete, missing = louis(terms, wide, [rule])
    values, log_weights = layout.values(wide), np.log(rule.weights + 1e-300) - rule.logp

    def logp(step):
        """The same nodes, with NumPy's likelihood."""
        moved = {
            key: values[key] + step[at].reshape(values[key].T.shape).T for key, at in layout.expanded.items()
        }
        return log_sum(
            complete_logp(block, Values(layout.blocks, values | moved).parameters, rule.scores) + log_weights
        ).sum()

    size = 1 / np.sqrt(np.abs(np.diag(complete)) + 1)
    for a, b in 0.003 * size * np.random.default_rng(1).normal(size=(6, 2, len(slope))):
        assert (logp(a) - logp(-a)) / 2 == pytest.approx(slope @ a, rel=2e-3, abs=1e-5)
        mixed = (logp(a + b) + logp(-a - b) - logp(a - b) - logp(b - a)) / 4
        assert mixed == pytest.approx(a @ (missing - complete) @ b, rel=5e-3, abs=5e-7)


def test_late_entry_and_the_rule_together_agree_with_screening_people():
    model, problem, free = near_pilot("hurdle_lognormal+ordinal", 20)
    at, seen, rng = problem.place(free)[0].parameters, problem.observations, np.random.default_rng(1)
    plain = replace(problem.structure.trajectories[0], at_least=0)
    draws = at[None][np.zeros(4000, int)]
    scores = fresh_scores(replace(seen, event=None, rule=None), draws, rng)
    used = Diaries(plain, 0, model.data).in_users_unit(draws, scores, rng).reshape(4000, 20, -1).any(axis=-1)
    law = EventLaw(seen.event, at)
    chances = used * np.exp(law.log_survival_to_entry(law.risk(scores)))
    gaps = np.exp(-entry_logp(seen, at)) - chances.mean(axis=0)
    assert (np.abs(gaps) < 4.5 * chances.std(axis=0) / 4000**0.5).all()


@EACH
def test_the_truth_is_recovered_and_loo_has_each_subjects_whole_likelihood(name):
    cohort = simulated(name)
    fit = quietly(model_of(name, cohort).sample, draws=250, tune=200, chains=2, log_likelihood=False)
    summary = fit.summary().set_index("parameter").loc[list(cohort.truth)]
    assert (abs(summary["estimate"] - list(cohort.truth.values())) < 3.5 * summary["se"]).all(), summary
    assert not [each for each in fit.warnings if each[0] is bjm.ModelWarning]
    if "ordinal" in name:
        cycle = fit.curve("cycle", trajectory="craving", times=np.arange(1, 8))
        assert (abs(cycle["estimate"] - np.sin(2 * np.pi * cycle["time"] / 7)) < 4 * cycle["se"]).all()
        assert cycle["se"].max() < 0.2 and 0.5 < fit.info["share_enrolled"] < 0.9

    structure, draws = fit.fitted.structure, fit.fitted.draws[0, :60]
    seen = with_rule(structure, observe(structure, fit.data))
    found = subject_terms(fit, fit.data, draws, ["joint"], tolerance=0.03, cores=1)["joint"][:3]
    exact = marginal_logp(seen, fit_sites(seen, fit.fitted.point), draws[:3], (25, 21)) + unit_offset(
        structure, seen
    )
    assert np.sqrt(((found - exact) ** 2).mean()) < 0.03


def test_a_held_out_fold_keeps_the_whole_cohorts_categories():
    cohort = simulated("hurdle_lognormal+ordinal", 1, 80)
    ratings = cohort.trajectories[["id", "time", "craving"]].rename(columns={"craving": "value"})
    ratings.loc[0, "value"] = 4
    options = {"family": "ordinal", "n_components": 1, "n_basis": 4, "hazard_knots": 1}
    model = bjm.JointModel(bjm.JointData(ratings, cohort.subjects), **options)
    short = {"draws": 20, "tune": 60, "chains": 1}
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        judged = bjm.cross_validate(
            model, times=[5], folds=2, options=short, draws=20, cores=1, random_seed=1, progressbar=False
        )
    assert np.isfinite(judged.log_score)
