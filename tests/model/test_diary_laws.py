"""The laws behind the options for real diaries, each against a route of its own."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from study_designs import observed

import bayesjm as bjm
from bayesjm.model.layout import Layout
from bayesjm.model.likelihood import trajectory_logp
from bayesjm.model.observations import with_rule
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.listed import FAMILIES
from bayesjm.model.parts.ordinal import Ordinal
from bayesjm.model.quantities import trajectory_curve
from bayesjm.model.scores import shape
from bayesjm.model.selection import entry_logp
from bayesjm.model.simulating import Diaries, fresh_scores
from bayesjm.model.splines.cycle import cyclic_basis

QUICK = settings(derandomize=True, max_examples=15, deadline=None)
LAWS = {
    "zero_inflated_poisson": (
        FAMILIES["zero_inflated_poisson"],
        [0.3],
        lambda y, x: 0.3 * (y == 0) + 0.7 * stats.poisson(np.exp(x)).pmf(y),
    ),
    "zero_inflated_negative_binomial": (
        FAMILIES["zero_inflated_negative_binomial"],
        [0.3, 2.5],
        lambda y, x: 0.3 * (y == 0) + 0.7 * stats.nbinom(2.5, 2.5 / (2.5 + np.exp(x))).pmf(y),
    ),
    "ordinal": (
        Ordinal([0, 1, 3, 4]),
        [0.7, 1.5],
        lambda y, x: np.diff(stats.logistic(x).cdf([-np.inf, 0, 0.7, 2.2, np.inf]))[
            np.searchsorted([0, 1, 3, 4], y)
        ],
    ),
    "hurdle_lognormal": (
        FAMILIES["hurdle_lognormal"],
        [0.5, 0.3, 0.6],
        lambda y, x: np.where(
            y, special.expit(x) * stats.lognorm(0.6, 0, np.exp(0.5 + 0.3 * x)).pdf(y), special.expit(-x)
        ),
    ),
}


@pytest.mark.parametrize("name", LAWS)
@QUICK
@given(st.floats(-6, 3))
def test_densities_agree_with_scipy(name, x):
    (family, own, density), y = LAWS[name], np.array([0.0, 1, 3, 4])
    found = family.logp(y, np.array(x), 1.0, np.array(own)) + family.constant(y, 1.0)
    np.testing.assert_allclose(found, np.log(density(y, x)), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", LAWS)
def test_draws_and_means_agree_with_the_density(name):
    (family, own, density), rng, size = LAWS[name], np.random.default_rng(1), 40_000
    draws = family.draw(rng, np.full(size, 0.8), 1.0, own)
    nonzero = family.draw_nonzero(rng, np.full(2000, 0.8), 1.0, own)
    zero, mean = density(np.zeros(1), 0.8)[0], family.expected(np.array(0.8), own)
    assert np.mean(draws == 0) == pytest.approx(zero, abs=4 * 0.5 / size**0.5)
    assert draws.mean() == pytest.approx(mean, abs=4 * stats.sem(draws))
    assert nonzero.all() and nonzero.mean() == pytest.approx(mean / (1 - zero), abs=4 * stats.sem(nonzero))


@QUICK
@given(st.lists(st.floats(-2, 2), min_size=shape.N_TERMS, max_size=shape.N_TERMS))
def test_a_flexible_law_has_mass_one_mean_zero_and_variance_one(terms):
    terms, x = np.array(terms), np.linspace(-40, 40, 80_001)
    density = np.exp(shape.logp(terms, x))
    moments = [np.trapezoid(density * x**k, x) for k in range(4)]
    np.testing.assert_allclose(moments, [1, 0, 1, shape.standard_moment(terms, 3)], atol=5e-3, rtol=5e-3)
    np.testing.assert_allclose(
        shape.logp(shape.reversed_by(terms, np.array(-1)), -x[::400]), shape.logp(terms, x[::400]), rtol=1e-6
    )
    normal = np.linspace(-3, 3, 13)
    below = np.interp(
        shape.from_normal(terms, normal), x, integrate.cumulative_trapezoid(density, x, initial=0)
    )
    np.testing.assert_allclose(below, special.ndtr(normal), atol=2e-3)


def test_a_flexible_law_without_terms_is_normal():
    x = np.linspace(-9, 9, 50)
    np.testing.assert_allclose(shape.logp(np.zeros(shape.N_TERMS), x), stats.norm.logpdf(x), atol=1e-6)


def test_the_cyclic_basis_is_orthonormal_and_parts_a_curve_into_trend_and_cycle():
    basis, s = cyclic_basis(7, 4.3, 3, False), np.linspace(0, 1, 20_001)
    np.testing.assert_allclose(
        np.trapezoid(basis(s)[:, None] * basis(s)[..., None], s, axis=0), np.eye(13), atol=1e-5
    )
    cycle = np.sin(2 * np.pi * 4.3 * s) + 0.3 * np.cos(6 * np.pi * 4.3 * s)
    coefficients = np.linalg.lstsq(basis(s), s**3 - s + cycle)[0]
    np.testing.assert_allclose(basis.periodic(s) @ coefficients, cycle, atol=1e-8)


def diary(times, values, **options):
    """Give a model of subjects with these times and values, and parameters for it."""
    rows = [
        (i, t, y)
        for i, each in enumerate(zip(times, values, strict=True))
        for t, y in zip(*each, strict=True)
    ]
    subjects = pd.DataFrame({"id": range(len(times)), "z": np.arange(len(times)) % 2})
    data = bjm.JointData(pd.DataFrame(rows, columns=["id", "time", "value"]), subjects, outcomes=False)
    own = options.pop("own")
    model = bjm.JointModel(data, n_components=1, n_basis=3, **options)
    mean, function = np.array([-1.0, 0.3, 0.1]), np.array([[0.8], [0.6], [0]])
    return model, Parameters((mean,), (function,), (np.array(own),), np.array([4.0]))


def curve_of(model, parameters, time, score):
    """Give the standardised latent curve."""
    design = model._structure.trajectories[0].design(time)
    return design @ parameters.mean[0] + np.multiply.outer(score, design @ parameters.eigenvectors[0][:, 0])


@pytest.mark.parametrize("irregular", [False, True])
def test_one_lag_of_noise_is_the_stationary_process_whatever_the_gaps(irregular):
    rng = np.random.default_rng(1)
    times = [np.sort(rng.uniform(0, 12, 8) if irregular else rng.permutation(12)[:8]) for _ in range(6)]
    values, phi = rng.normal(size=(6, 8)), 0.6 if irregular else -0.6
    held = special.logit(phi) if irregular else np.arctanh(phi)
    model, parameters = diary(
        times, values, memory=1, trajectory_covariates="z", own=[np.log(0.7), held, 0.4]
    )
    (part,), scores = model._structure.trajectories, rng.normal(size=(1, 6))
    assert Layout(model._structure).rows(parameters)["memory[1]"].values == pytest.approx(phi)
    for i, found in enumerate(trajectory_logp(observed(model).curves[0], parameters, 0, scores)):
        gaps = np.abs(np.subtract.outer(times[i], times[i]))
        covariance = 0.49 / (1 - phi**2) * phi**gaps
        mean = curve_of(model, parameters, times[i], scores[0, i]) + 0.4 * (2 * (i % 2) - 1)
        assert found == pytest.approx(
            stats.multivariate_normal(mean, covariance).logpdf((values[i] - part.centre) / part.scale)
        )


def binary_logp(x, time, y, lags):
    """The rule for first days and gaps, as the manual states it."""
    total = 0
    for j, (t, value) in enumerate(zip(time, y, strict=True)):
        seen = dict(zip(time[:j], y[:j], strict=True))
        earlier = [seen.get(t - lag, np.mean(y[:j]) if t - lag > time[0] else 0) for lag in lags]
        total = total + stats.bernoulli(
            special.expit(x[..., j] + np.dot(list(lags.values()), earlier))
        ).logpmf(value)
    return total


TIMES = [np.array(each) for each in ([0, 1, 2, 3, 4, 5], [0, 1, 3, 4, 6, 7], [1, 2, 3, 5, 6, 7])] * 2
VALUES = [[1, 0, 1, 1, 0, 1], [0, 1, 1, 0, 1, 0], [1, 1, 0, 1, 0, 0]] * 2
LAGS = {1: 0.9, 3: -0.5}


def test_earlier_values_enter_the_predictor_by_the_stated_rule():
    model, parameters = diary(TIMES, VALUES, family="bernoulli", memory=list(LAGS), own=list(LAGS.values()))
    scores = np.linspace(-2, 2, 6)[None]
    expected = [
        binary_logp(curve_of(model, parameters, t, s), t, y, LAGS)
        for t, y, s in zip(TIMES, VALUES, scores[0], strict=True)
    ]
    np.testing.assert_allclose(trajectory_logp(observed(model).curves[0], parameters, 0, scores), expected)


@pytest.mark.parametrize(("at_least", "lags", "flexible"), [(1, LAGS, False), (1, {}, True), (3, {}, False)])
def test_the_rule_of_entry_and_its_replicates_agree_with_counting_every_diary(at_least, lags, flexible):
    options = {
        "memory": list(lags) or None,
        "at_least": at_least,
        "scores": "flexible" if flexible else "normal",
    }
    model, parameters = diary(TIMES, VALUES, family="bernoulli", own=list(lags.values()), **options)
    line, rng = np.linspace(-12, 12, 1201), np.random.default_rng(1)
    weights = stats.norm.pdf(line)
    if flexible:
        parameters = Parameters(
            **vars(parameters) | {"score_shape": np.array([[1, -1, 0.5, 1, 0, 0, 0, 0, 0.0]])}
        )
        weights = np.exp(shape.logp(parameters.score_shape[0], line))
    seen, diaries = with_rule(model._structure, observed(model)), np.array(list(product([0, 1], repeat=6)))
    draws = parameters[None][np.zeros(1500, int)]
    drawn = Diaries(model._structure.trajectories[0], 0, model.data).in_users_unit(
        draws, fresh_scores(seen, draws, rng), rng
    )
    for i in range(3):
        x = curve_of(model, parameters, TIMES[i], 2 * line)
        chances = np.array(
            [np.exp(binary_logp(x, TIMES[i], y, lags)) @ weights / weights.sum() for y in diaries]
        )
        chances *= diaries.sum(axis=1) >= at_least
        assert entry_logp(seen, parameters)[i] == pytest.approx(-np.log(chances.sum()), abs=1e-3)
        own = drawn.reshape(1500, 6, 6)[:, [i, i + 3]].reshape(-1, 6)
        counts = np.bincount((own @ 2 ** np.arange(6)[::-1]).astype(int), minlength=64)
        assert not counts[chances == 0].any()
        assert stats.chisquare(counts[chances > 0], 3000 * chances[chances > 0] / chances.sum()).pvalue > 1e-4


def test_replicated_noise_is_autoregressive_across_gaps():
    times = [np.array([0, 1, 2, 4, 7, 8])] * 6
    model, parameters = diary(times, np.arange(36).reshape(6, 6) % 5, memory=1, own=[0.0, np.arctanh(0.6)])
    (part,), draws = model._structure.trajectories, parameters[None][np.zeros(3000, int)]
    drawn = Diaries(part, 0, model.data).in_users_unit(
        draws, np.zeros((3000, 1, 6)), np.random.default_rng(1)
    )
    noise = (
        drawn.reshape(-1, 6) - trajectory_curve(model._structure, parameters, "mean_function", 0, times[0])
    ) / part.scale
    np.testing.assert_allclose(
        noise.T @ noise / len(noise), 0.6 ** np.abs(np.subtract.outer(*times[:2])) / 0.64, atol=0.07
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": 0}, "memory must be a lag"),
        ({"memory": "week"}, "memory must be a lag"),
        ({"memory": [1, 30]}, "lie 30 after"),
        ({"memory": 0.2}, "typically 1 apart"),
        ({"scores": "skewed"}, "flexible"),
        ({"at_least": 4}, "ids 1, 2, 4, 5 have fewer"),
        ({"at_least": 2, "memory": 1}, "only 1 together with memory"),
        ({"at_least": 1, "family": "gaussian"}, "hurdle_lognormal"),
        ({"period": 5}, "from 2 to 1,000 times"),
        ({"period": 1}, "cannot tell a cycle"),
        ({"periodic_components": True}, "needs a period"),
        ({"trajectory_covariates": "age"}, "age"),
        ({"family": "hurdle_lognormal"}, "amounts that differ"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(options, message):
    with pytest.raises(bjm.InputError, match=message):
        diary(TIMES, VALUES, **{"family": "bernoulli", "own": []} | options)
