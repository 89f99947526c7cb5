import numpy as np
import pytest
from by_hand import law, log_density
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bayesjm.model.parts.listed import FAMILIES

EACH = pytest.mark.parametrize(
    "name", ["gaussian", "bernoulli", "binomial", "poisson", "negative_binomial", "student_t"]
)


def reference(family, x, trials, logs):
    own = {each.name: np.exp(log) ** each.power for each, log in zip(family.parameters, logs, strict=False)}
    return law(family.name, x, trials, own)


@EACH
@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(-8, 8), st.lists(st.floats(-2, 5), min_size=2, max_size=2), st.integers(1, 30))
def test_log_densities_agree_with_scipy(name, x, logs, trials):
    family, trials = FAMILIES[name], np.array(1.0 if name == "bernoulli" else trials)
    y = np.arange(trials + 1) - (7.3 if family.has_unit else 0)
    found = family.logp(y, np.array(x), trials, np.exp(logs)) + family.constant(y, trials)
    np.testing.assert_allclose(
        found, log_density(reference(family, x, trials, logs), y), rtol=1e-9, atol=1e-9
    )


@EACH
def test_draws_and_means_agree_with_scipy(name):
    family, trials, logs, size = FAMILIES[name], 7 if name == "binomial" else 1, [0.4, 1.2], 20_000
    distribution = reference(family, 0.8, trials, logs)
    draws = family.draw(np.random.default_rng(1), np.full(size, 0.8), trials, np.exp(logs))
    cuts = distribution.ppf(np.linspace(0.02, 0.98, 25))
    gap = np.abs((draws[:, None] <= cuts).mean(axis=0) - distribution.cdf(cuts)).max()
    assert gap < stats.kstwo.isf(1e-5, size)
    assert trials * family.expected(np.array(0.8), np.exp(logs)) == pytest.approx(distribution.mean())


def test_a_certain_or_impossible_binary_value_is_not_clipped():
    y, x = np.array([0, 1, 0, 1]), np.array([-800.0, -800, 800, 800])
    np.testing.assert_array_equal(FAMILIES["bernoulli"].logp(y, x, 1.0, []), [0, -800, -800, 0])
