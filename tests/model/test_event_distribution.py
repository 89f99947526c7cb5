import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from by_hand import PLAIN, log_hazard, slopes, total_hazard
from scipy import stats

from bayesjm.model.graph.distributions import EventTime
from bayesjm.model.splines.hazard import HazardSpline

HAZARD = np.array([0.2, 0.5, -1, 0.8, -0.3, -0.2, 0.6, 0.1])
RISK, STRATUM = np.array([0.3, -1, 0, 0.5, 1]), np.array([0, 1, 1, 0, 1])
BOUNDS = np.array([[0.4, 0.4], [0, 0.35], [0.2, 0.9], [0.7, np.inf], [0, np.inf]])


@pytest.fixture(params=[0.0, 1e-8], ids=["time", "log time"])
def spline(request):
    return HazardSpline((0.3, 0.6), request.param, 2)


def survival(spline, hazard, i, time):
    own = hazard.reshape(2, -1)[STRATUM[i]]
    return 0 if np.isinf(time) else np.exp(-total_hazard(spline, own, 0, time) * np.exp(RISK[i]))


def expected_logp(spline, hazard, bounds):
    terms = []
    for i, (left, right) in enumerate(bounds):
        if left == right:
            rate = log_hazard(spline, hazard.reshape(2, -1)[STRATUM[i]], left) + RISK[i]
            terms.append(rate + np.log(survival(spline, hazard, i, left)))
        else:
            terms.append(np.log(survival(spline, hazard, i, left) - survival(spline, hazard, i, right)))
    return np.array(terms)


def evaluated(spline, bounds, hazard=HAZARD, **shape):
    return pm.logp(EventTime.dist(hazard, RISK, STRATUM, spline.edges, **shape), bounds).eval(mode=PLAIN)


def test_logp_and_its_gradient_at_any_bounds(spline):
    hazard, bounds = pt.vector(), pt.matrix()
    logp = pm.logp(EventTime.dist(hazard, RISK, STRATUM, spline.edges), bounds)
    function = pytensor.function([hazard, bounds], [logp, pytensor.grad(logp.sum(), hazard)], mode=PLAIN)
    for value in (BOUNDS, BOUNDS[::-1] * 1.4):
        terms, gradient = function(HAZARD, value)
        np.testing.assert_allclose(terms, expected_logp(spline, HAZARD, value), atol=1e-10)
        numerical = slopes(lambda x, value=value: function(x, value)[0].sum(), HAZARD)
        np.testing.assert_allclose(gradient, numerical, atol=1e-7)


@pytest.mark.parametrize("shape", [{}, {"size": 2}], ids=str)
def test_logp_takes_several_hazards_but_one_cohort(spline, shape):
    hazards = np.outer([1, -0.5], HAZARD)
    expected = [expected_logp(spline, each, BOUNDS) for each in hazards]
    np.testing.assert_allclose(evaluated(spline, BOUNDS, hazards, **shape), expected, atol=1e-10)
    with pytest.raises(NotImplementedError, match="one cohort"):
        evaluated(spline, np.array([BOUNDS, BOUNDS]), hazards, **shape)


def test_impossible_bounds_have_no_density(spline):
    bounds = np.array([[0.5, 0.2], [-0.1, 0.3], [-1, -1], [np.inf, np.inf], [0.2, 0.9]])
    found = evaluated(spline, bounds)
    assert (found[:4] == -np.inf).all() and np.isfinite(found[4])


@pytest.mark.parametrize("batch", [{"size": 5000}, {"shape": (5000, 5, 2)}, {}], ids=str)
def test_draws_follow_the_survival_curve(spline, batch):
    hazard = HAZARD if batch else np.tile(HAZARD, (5000, 1))
    draws = pm.draw(EventTime.dist(hazard, RISK, STRATUM, spline.edges, **batch), random_seed=1, mode=PLAIN)
    assert draws.shape == (5000, 5, 2)
    left, right = draws.T
    assert np.where(np.isinf(right), left == 1, left == right).all()
    times = [0.05, 0.2, 0.3, 0.5, 0.8, 1]
    for i in range(5):
        gaps = [(right[i] > time).mean() - survival(spline, HAZARD, i, time) for time in times]
        assert np.abs(gaps).max() < stats.kstwo.isf(1e-5, 5000)


def test_it_serves_in_a_model_of_ones_own(spline):
    with pm.Model() as model:
        hazard = pm.Normal("hazard", HAZARD, 0.1)
        EventTime("event", hazard, RISK, STRATUM, spline.edges, observed=BOUNDS)
        prior = pm.sample_prior_predictive(20, random_seed=1, compile_kwargs={"mode": PLAIN})
    assert prior["prior_predictive"]["event"].shape == (1, 20, 5, 2)
    logp = model.compile_logp(model.observed_RVs, sum=False, mode=PLAIN)
    np.testing.assert_allclose(logp({"hazard": HAZARD})[0], expected_logp(spline, HAZARD, BOUNDS), atol=1e-10)
