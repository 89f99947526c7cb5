import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from scipy.optimize import isotonic_regression, minimize

from bayesjm.errors import InputError
from bayesjm.results.accuracy.turnbull import turnbull


@pytest.mark.parametrize("late", [False, True])
def test_exact_and_censored_times_give_kaplan_meier(late):
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 4, 400) * float(late)
    time, seen = entry + np.ceil(rng.exponential(8, 400)), rng.random(400) < 0.7
    grid = np.arange(0, 60, 0.5)
    expected = KaplanMeierFitter().fit(time, seen, entry=entry).predict(grid)
    np.testing.assert_allclose(
        turnbull(time, np.where(seen, time, np.inf), entry).survival(grid), expected, atol=1e-6
    )


def test_one_inspection_each_gives_the_isotonic_regression():
    rng = np.random.default_rng(1)
    visit = np.sort(rng.uniform(0, 3, 3000))
    failed = rng.exponential(size=3000) < visit
    estimate = turnbull(np.where(failed, 0, visit), np.where(failed, visit, np.inf))
    np.testing.assert_allclose(1 - estimate.survival(visit), isotonic_regression(failed * 1.0).x, atol=1e-4)


def test_three_visits_give_the_observed_shares():
    left, right = np.repeat([[0, 4, 10, 20], [4, 10, 20, np.inf]], [5, 2, 1, 2], axis=1)
    estimate = turnbull(left, right)
    assert (estimate.left.tolist(), estimate.right.tolist()) == ([0, 4, 10], [4, 10, 20])
    np.testing.assert_allclose(
        estimate.survival([0, 2, 4, 10, 20, np.inf]), [1, 0.75, 0.5, 0.3, 0.2, 0.2], atol=1e-6
    )


def test_overlapping_intervals_put_everything_on_their_intersection():
    estimate = turnbull([0, 1, 2], [5, 4, 6])
    assert (estimate.left.tolist(), estimate.right.tolist(), estimate.mass.tolist()) == ([2], [4], [1])


def test_intervals_are_open_on_the_left():
    np.testing.assert_allclose(turnbull([0, 1], [1, 2]).survival([1, 2]), [0.5, 0], atol=1e-6)
    assert turnbull([0, 1], [1, 1]).survival([0.99, 1]).tolist() == [1, 0]


def test_no_event_leaves_survival_at_one_and_bad_bounds_are_refused():
    assert turnbull([0, 3], [np.inf, np.inf]).survival([0, 9]).tolist() == [1, 1]
    assert turnbull([], []).survival(1.0) == 1
    with pytest.raises(InputError, match="left ≤ right"):
        turnbull([2], [1])


@pytest.mark.parametrize("seed", range(4))
def test_a_general_optimiser_finds_no_better_curve_under_delayed_entry(seed):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 4, 60)
    left = entry + rng.integers(0, 5, 60)
    right = np.where(rng.random(60) < 0.3, np.inf, left + rng.integers(1, 4, 60))

    def log_likelihood(survival):
        survival = np.append(survival, 0)
        return np.log((survival[left] - survival[np.minimum(right, 11).astype(int)]) / survival[entry]).sum()

    best = minimize(
        lambda jumps: -log_likelihood(np.exp(-np.cumsum([0, *jumps]))),
        np.full(10, 0.2),
        bounds=[(1e-9, 30)] * 10,
    )
    found = log_likelihood(turnbull(left, right, entry).survival(np.arange(11)))
    assert -best.fun - 1e-6 < found < -best.fun + 0.01
