"""MCEM and Louis' formula against a general optimiser and finite differences on the NumPy likelihood."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from study_designs import observed

import bayesjm as bjm
from bayesjm.inference.mcem.compiled_terms import CompiledTerms, observe_blocks
from bayesjm.inference.mcem.metropolis import expectation_step
from bayesjm.inference.mcem.newton import State, maximise
from bayesjm.inference.mcem.tangent import Tangent
from bayesjm.inference.smoothing import from_user_units
from bayesjm.inference.start.pilot import pilot_estimate
from bayesjm.model.arrays import map_arrays
from bayesjm.model.layout import Layout
from bayesjm.model.scores.quadrature import marginal_logp
from bayesjm.model.scores.working import fit_sites

SMOOTHING = {"h_mean": 10.0, "h_eigenfunction": 500.0, "hazard_variance": 0.02}


@pytest.fixture(scope="module", params=[("paper_gaussian", "gaussian", 2), ("paper_binary", "bernoulli", 1)])
def small(request):
    design, family, count = request.param
    cohort = bjm.simulate(design, random_seed=2, n_subjects=80)
    data = bjm.JointData(cohort.trajectories, cohort.subjects)
    model = bjm.JointModel(data, family=family, covariates="z", n_components=count, n_basis=6, hazard_knots=2)
    structure, smoothing = model._structure, from_user_units(model._structure, SMOOTHING)
    pilot = pilot_estimate(structure, observed(model)).parameters
    return model, State(CompiledTerms(structure, observe_blocks(structure, data)), pilot, smoothing)


def objective(model, smoothing, sites, parameters):
    structure = model._structure
    terms = marginal_logp(observed(model), sites, parameters, (21, 1))
    penalty = Layout(structure).penalties(Layout(structure).values(parameters, smoothing))
    return terms.sum(axis=-1) - sum(penalty.values())


def test_mcem_finds_what_a_general_optimiser_finds(small, quietly):
    model, state = small
    # The optimiser starts with no effects and doubled eigenvalues; MCEM starts from the pilot.
    pilot = state.parameters
    point = replace(pilot, beta=0 * pilot.beta, eta=0 * pilot.eta, eigenvalue=2 * pilot.eigenvalue)
    for _ in range(3):
        tangent, sites = Tangent(model._structure, point), fit_sites(observed(model), point)
        steps = 1e-5 * np.vstack([np.zeros(tangent.size), np.eye(tangent.size), -np.eye(tangent.size)])

        def loss(x, tangent=tangent, sites=sites, steps=steps):
            values = -objective(model, state.weights, sites, tangent.moved(x / 20 + steps))
            return values[0], np.subtract(*values[1:].reshape(2, -1)) / 2e-5 / 20

        point = tangent.moved(minimize(loss, np.zeros(tangent.size), jac=True, tol=1e-4).x / 20)

    tolerance = 0.03
    fit = quietly(model, smoothing=SMOOTHING, tolerance=tolerance)
    assert fit.converged
    assert "selection" not in fit.tables
    assert fit.smoothing == pytest.approx(SMOOTHING)
    direct = Layout(model._structure).rows(point)
    for row in fit.summary().itertuples():
        if row.parameter.startswith(("beta", "eta", "eigenvalue", "noise")):
            gap = abs(row.estimate) - abs(direct[row.parameter].values)
            assert abs(gap) < 4 * tolerance * row.se, row.parameter


def test_louis_information_is_the_numerical_hessian(small):
    model, state = small
    state, converged = maximise(state, tolerance=1e-3)
    assert converged
    root, sites = state.root(), fit_sites(observed(model), state.parameters)
    # Along these directions the information should be the identity.
    directions, step = np.linalg.qr(np.random.default_rng(0).normal(size=root.shape))[0][:10] @ root.T, 0.02
    pairs = directions[:, None] + np.array([1, -1])[:, None, None, None] * directions
    moved = state.tangent.moved(step * np.stack([pairs, -pairs]))
    flat = map_arrays(lambda _, each: each.reshape(400, *each.shape[4:]), moved)
    values = objective(model, state.weights, sites, flat).reshape(2, 2, 10, 10).sum(axis=0)
    np.testing.assert_allclose((values[1] - values[0]) / (4 * step**2), np.eye(10), atol=0.02)


def test_the_e_step_agrees_with_quadrature_within_its_own_error(small):
    _, state = small
    drawn = expectation_step(state, 8000, np.random.default_rng(0))
    exact = sum((rule.weights * rule.logp).sum() for rule in state.rules)
    root_batches = np.sqrt(len(drawn.logp))
    assert len(drawn.logp) == 20
    assert abs(drawn.logp.mean() - exact) < 4.5 * drawn.logp.std(ddof=1) / root_batches
    gaps = (state.gradient(drawn.gradient) - state.gradient()) @ state.root()
    assert (np.abs(gaps.mean(axis=0)) < 5 * gaps.std(axis=0, ddof=1) / root_batches + 0.005).all()
    assert 0.6 < drawn.acceptance < 1


def test_the_history_shows_a_growing_sample_and_a_small_last_error(mcem_fit):
    history = mcem_fit.tables["history"]
    assert history.n_draws.is_monotonic_increasing
    assert history.step_error.iloc[-1] <= 0.1
    assert (history.mc_error > 0).all()
    columns = ["parameter", "estimate", "se", "lower", "upper", "p_value"]
    assert list(mcem_fit.summary().columns) == columns


def test_stopping_early_is_a_warning(gaussian_model):
    with pytest.warns(bjm.ConvergenceWarning, match="did not converge"):
        fit = gaussian_model.mcem(smoothing=SMOOTHING, max_iterations=1, tolerance=0.001, progressbar=False)
    assert not fit.converged


@pytest.mark.parametrize("method", ["mcem", "two-stage", "laplace"])
def test_a_group_with_no_events_has_no_finite_estimate(gaussian_simulation, quietly, method):
    subjects = gaussian_simulation.subjects.assign(safe=lambda table: np.isinf(table.right) * 1)
    data = bjm.JointData(gaussian_simulation.trajectories, subjects)
    model = bjm.JointModel(data, covariates="safe", n_components=2, n_basis=8, hazard_knots=4)
    fit = quietly(model, method, smoothing=SMOOTHING)
    assert not fit.converged
    assert any("no finite maximum" in problem for problem in fit.problems)


def test_mcem_agrees_with_nuts_and_two_stage_is_attenuated(quietly):
    cohort = bjm.simulate("paper_gaussian", random_seed=1, n_subjects=1000)
    data = bjm.JointData(cohort.trajectories, cohort.subjects)
    model = bjm.JointModel(data, covariates="z", n_components=2, n_basis=8, hazard_knots=12)
    nuts, em, stages = (quietly(model, each).summary()[:6] for each in ("nuts", "mcem", "two-stage"))
    assert ((em.estimate - nuts.estimate).abs() < 0.5 * nuts.se).all()
    np.testing.assert_allclose(em.se, nuts.se, rtol=0.2)
    assert (stages.estimate[:2] < em.estimate[:2] - 2 * em.se[:2]).all()


@pytest.mark.slow
def test_mcem_and_laplace_agree_with_nuts_on_the_cocaine_trials(ctn_cocaine, quietly):
    data = bjm.JointData(*ctn_cocaine)
    options = {"covariates": "age + female + trial", "n_basis": 8, "hazard_knots": 12, "resolution": 1}
    model = bjm.JointModel(data, family="bernoulli", n_components=2, **options)
    nuts = quietly(model, "nuts")
    assert nuts.converged
    for fit in (quietly(model, smoothing=nuts.smoothing), quietly(model, "laplace")):
        assert fit.converged, fit.problems
        gap = (fit.summary().estimate - nuts.summary().estimate) / nuts.summary().se
        assert (gap[:8].abs() < 0.5).all(), gap


def test_laplace_says_when_the_likelihood_is_not_normal(quietly):
    # The second component of these sparse curves acts as a frailty.
    data = bjm.JointData(*bjm.datasets.pbc())
    model = bjm.JointModel(data, n_components=2, n_basis=5, covariates="female", hazard="linear")
    fit = quietly(model, "laplace")
    assert not fit.converged
    assert any("Do not trust the Laplace" in problem for problem in fit.problems)
