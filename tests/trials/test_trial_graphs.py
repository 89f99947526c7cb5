"""The density that NUTS compiles with every option for trials, against PyMC's and finite differences."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytest
from study_designs import model_of, quietly, simulated

import bayesjm as bjm
from bayesjm.inference.nuts.density import Density

# The every-call test samples this model, so its compiled code is at hand.
pytestmark = pytest.mark.xdist_group("all five")
PLAIN = pytensor.compile.mode.Mode("py", None)


@cache
def everything():
    model = model_of("all five", simulated("all five", 1, 120))
    problem = model._problem(None, progressbar=False)
    return model, problem, Density(problem)


def test_the_gradient_agrees_with_finite_differences():
    (_, _, density), rng = everything(), np.random.default_rng(0)
    point = density.start + 0.2 * rng.normal(size=len(density.start))
    gradient = density(point)[1].copy()
    for direction in [*np.eye(len(point))[: density.head], rng.normal(size=len(point))]:
        slope = (density(point + 1e-5 * direction)[0] - density(point - 1e-5 * direction)[0]) / 2e-5
        assert gradient @ direction == pytest.approx(slope, rel=1e-4, abs=1e-4)


def test_the_graph_has_the_compiled_density_and_draws_whole_cohorts():
    (model, problem, density), rng = everything(), np.random.default_rng(1)
    graph = model.pymc_model
    logp, gaps = pytensor.function(graph.value_vars, graph.logp(), mode=PLAIN), []
    for spread in (0, 0.2, 0.4):
        free = {name: start + spread * rng.normal(size=start.shape) for name, start in problem.start.items()}
        own = density(np.concatenate(list(free.values()), axis=None))[0]
        gaps.append(own - logp(*(free[each.name] for each in graph.free_RVs)))
    assert np.ptp(gaps) < 1e-6
    with np.errstate(over="ignore"), pytest.warns(UserWarning, match="Potentials"):
        drawn = pm.sample_prior_predictive(5, model=graph, random_seed=1, compile_kwargs={"mode": PLAIN})
    event = drawn["prior_predictive"]["event"]
    assert ((event.sel(bound="cause") >= 0) == np.isfinite(event.sel(bound="right"))).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("causes", {"method": "laplace", "cause": "relapse"}),
        ("frailty", {"method": "laplace", "folds": "site"}),
        ("time_varying", {"method": "laplace"}),
        ("impute_missing", {"options": {"draws": 100, "chains": 2}}),
    ],
)
def test_cross_validation_beats_chance(name, options):
    model = model_of(name, simulated(name, 1, 400))
    judged = quietly(bjm.cross_validate, **{"model": model, "folds": 3, "times": [30], "draws": 50} | options)
    assert judged.scores.auc[0] > 0.62 and np.isfinite(judged.subjects.log_score).all()
