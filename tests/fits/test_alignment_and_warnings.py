"""Plumbing on made-up draws."""

from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from study_designs import model_of, simulated

import bayesjm as bjm
from bayesjm.fitting import Fitting
from bayesjm.inference.estimate import Estimate
from bayesjm.inference.nuts.sampler import Nuts
from bayesjm.model.layout import Layout
from bayesjm.model.parts.score_law import SCORES
from bayesjm.model.structure import Structure
from bayesjm.results.alignment import match
from bayesjm.results.assembly import assemble
from bayesjm.results.convergence import sampling_findings

CHAINS, DRAWS = 4, 1000
COUNTS = "poisson+negative_binomial"


@cache
def made_up(name):
    """Give a model, and independent draws that lie close around its pilot estimate."""
    model, rng = model_of(name, simulated(name, n_subjects=60)), np.random.default_rng(1)
    problem = model._problem(None, progressbar=False)
    free = {
        key: start + 0.05 * rng.normal(size=(CHAINS, DRAWS, *start.shape))
        for key, start in problem.start.items()
    }
    scores = free.pop(SCORES)
    point, info = problem.place(free)[0], {"n_divergent": 0, "n_transitions": CHAINS * DRAWS, "score_step": 1}
    weights = Layout(model._structure).weights_in(point)
    return model, Estimate("nuts", model._structure, point.parameters, weights, 0, scores=scores, info=info)


def assembled(model, estimate):
    return bjm.Fit(assemble(estimate, model.data, model.priors))


def fit_of(name, **changes):
    model, estimate = made_up(name)
    return assembled(model, replace(estimate, draws=replace(estimate.draws, **changes)))


@pytest.mark.parametrize("name", ["gaussian", COUNTS])
def test_signs_and_labels_are_undone_for_everything_at_once(name):
    (model, estimate), rng = made_up(name), np.random.default_rng(1)
    draws, owner = estimate.draws, model._structure.owner
    order = np.argsort(owner + rng.random(draws.eigenvalue.shape))
    move = np.eye(len(owner))[order] * rng.choice([-1, 1], (*order.shape, 1))
    scrambled = replace(
        draws,
        eigenvectors=tuple(
            columns @ move[..., own, own].mT
            for columns, own in zip(draws.eigenvectors, model._structure.component_slices, strict=True)
        ),
        eigenvalue=np.einsum("...ab,...b->...a", move**2, draws.eigenvalue),
        beta=np.einsum("...ab,...b->...a", move, draws.beta),
        correlation=None if draws.correlation is None else move @ draws.correlation @ move.mT,
    )
    found = assembled(model, replace(estimate, draws=scrambled, scores=move @ estimate.scores))
    expected = fit_of(name)
    for variable, values in expected.idata["posterior"].items():
        np.testing.assert_allclose(found.idata["posterior"][variable], values, atol=1e-10, err_msg=variable)
    assert found.converged and not found.problems


def test_alignment_never_rotates_and_follows_the_sign_rule():
    (model, estimate), posterior = made_up("gaussian"), fit_of("gaussian").idata["posterior"]
    time, functions = posterior["time"].to_numpy(), posterior["eigenfunction"].to_numpy()
    raw = estimate.draws.eigenvectors[0].mT @ model._structure.trajectories[0].design(time).T / np.sqrt(20)
    np.testing.assert_allclose(np.abs(functions), np.abs(raw), atol=1e-12)
    np.testing.assert_allclose(integrate.simpson(functions[0] ** 2, x=time), 1, rtol=1e-4)
    assert (functions.mean(axis=(0, 1)) @ (time**2 * (20 - time) ** 4) > 0).all()
    combined = (posterior["beta"] * posterior["eigenfunction"]).sum("component")
    np.testing.assert_allclose(posterior["coefficient_function"], combined, atol=1e-12)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(2, 5), st.integers(0, 2**20))
def test_matching_finds_the_best_signed_permutation(size, seed):
    overlap = stats.ortho_group.rvs(size, random_state=seed)
    best = max(np.abs(overlap[range(size), order]).sum() for order in permutations(range(size)))
    for batch in (overlap, overlap[None]):
        found = match(batch)
        assert sorted(found.source.ravel()) == list(range(size))
        assert (overlap[range(size), found.source] * found.sign).sum() == pytest.approx(best)


def test_alignment_does_not_hide_a_second_mode():
    beta = made_up("gaussian")[1].draws.beta
    fit = fit_of("gaussian", beta=beta * np.array([1, 1, 1, -1])[:, None, None])
    assert not fit.converged
    assert any("chains disagree" in each and "coefficient_function" in each for each in fit.problems)


def test_chains_that_disagree_on_the_hazard_alone_are_caught():
    hazard = made_up("gaussian")[1].draws.hazard.copy()
    hazard[0, :, 0] += 1
    fit = fit_of("gaussian", hazard=hazard)
    assert fit.summary().r_hat.max() < 1.01
    assert not fit.converged and "survival" in fit.problems[0]


def test_a_single_chain_that_drifts_is_caught():
    model, estimate = made_up("gaussian")
    draws = replace(estimate.draws, eta=np.sort(estimate.draws.eta, axis=1))[:1]
    weights = {key: each[:1] for key, each in estimate.weights.items()}
    fit = assembled(model, replace(estimate, draws=draws, weights=weights, scores=None))
    assert any("R-hat" in each and "eta[z]" in each for each in fit.problems)


def test_tied_eigenvalues_warn_without_failing_the_fit():
    eigenvalue = np.sort(np.random.default_rng(1).lognormal(0, 0.2, (CHAINS, DRAWS, 2)))[..., ::-1]
    fit = fit_of("gaussian", eigenvalue=eigenvalue)
    with pytest.warns(bjm.IdentifiabilityWarning, match="1 and 2 are nearly tied"):
        Fitting(fit.data, fit.priors, None, 1, None, False, False)._finish(fit)
    assert fit.converged


@pytest.mark.parametrize(
    ("change", "n_divergent", "category", "words"),
    [
        ({}, 0, None, ""),
        ({}, 4, bjm.BayesjmWarning, "4 of 4000 transitions diverged"),
        ({}, 5, bjm.ConvergenceWarning, "target_accept"),
        ({"r_hat": 1.011}, 0, bjm.ConvergenceWarning, "1.011) for eta[z]"),
        ({"r_hat": np.nan}, 0, bjm.ConvergenceWarning, "eta[z]"),
        ({"ess_bulk": 399}, 0, bjm.ConvergenceWarning, "399) for eta[z]"),
        ({"ess_tail": 399}, 0, bjm.ConvergenceWarning, "399) for eta[z]"),
        ({"ess_tail": np.nan}, 0, bjm.ConvergenceWarning, "eta[z]"),
    ],
)
def test_each_threshold_has_a_warning_that_says_what_to_try(change, n_divergent, category, words):
    good = {"parameter": "beta[1]", "r_hat": 1.01, "ess_bulk": 400, "ess_tail": 400}
    findings = sampling_findings(
        pd.DataFrame([good, good | {"parameter": "eta[z]"} | change]), n_divergent, 4000, Structure((), None)
    )
    assert [kind for kind, _ in findings] == ([category] if category else [])
    assert all(words in sentence and "Try" in sentence and "beta" not in sentence for _, sentence in findings)


def test_a_smoothing_value_that_has_not_mixed_spoils_the_verdict():
    model, estimate = made_up("gaussian")
    apart = estimate.weights["hazard_variance", 0] * np.arange(1, CHAINS + 1)[:, None]
    fit = assembled(model, replace(estimate, weights=estimate.weights | {("hazard_variance", 0): apart}))
    assert not fit.converged and "for hazard_variance." in fit.problems[0]


def test_the_divergences_of_a_discarded_run_are_reported(monkeypatch):
    run = Nuts.run

    def diverging_at_first(self, *arguments, thin, **rest):
        estimate = run(self, *arguments, thin=thin, **rest)
        estimate.info["n_divergent"] = 40 * (thin == 1)
        return estimate

    monkeypatch.setattr(Nuts, "run", diverging_at_first)
    with pytest.warns(bjm.BayesjmWarning, match="40 of 4000 transitions diverged in earlier"):
        fit = model_of("event alone").sample(random_seed=1, log_likelihood=False, progressbar=False)
    assert fit.converged and fit.tables["attempts"].n_divergent.tolist() == [40, 0]
