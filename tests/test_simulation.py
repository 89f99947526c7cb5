from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import bayesjm as bjm
from bayesjm.simulation.cohorts import draw_cohort
from bayesjm.simulation.curves import BaselineHazard, Eigenfunctions
from bayesjm.simulation.design import Design
from bayesjm.simulation.expressions import Expression

MODELS = Path(__file__).parents[1] / "models"
CURVE = {"window": [0, 1], "grid": 4, "eigenfunctions": ["1"], "eigenvalues": [1.0]}
BASE = {
    "n_subjects": 4000,
    "trajectory": CURVE | {"noise_variance": 0.25, "beta": [1.0]},
    "event": {"baseline_hazard": "0.5", "follow_up": 4},
}
quick = settings(derandomize=True, max_examples=15, deadline=None)


def cohort(**changes):
    """Simulate BASE with some of its tables replaced; None removes one."""
    content = {key: value for key, value in (BASE | changes).items() if value is not None}
    return draw_cohort(Design.from_dict(content), random_seed=1)


def assert_mean(values, expected):
    values = np.asarray(values, dtype=float)
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(values.size)


def over_normal(function):
    return integrate.quad(lambda x: function(x) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), -9, 9)[0]


@pytest.fixture(scope="module")
def paper():
    return bjm.simulate(MODELS / "paper_gaussian.toml", random_seed=1, n_subjects=5000)


def test_expressions_follow_ordinary_precedence():
    t = np.array([0.5, 2.0])
    expected = 1 - t**2 + np.maximum(t, 1) * np.sin(np.pi * t / 3)
    np.testing.assert_allclose(Expression(" 1 + -t^2 + max(t, 1)*sin(pi*t/3)")(t), expected)
    assert Expression(2)(np.zeros((2, 3))).shape == (2, 3)
    assert Expression("9**9**9**9")(1) == np.inf


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "t.real", "[t][0]", "lambda: 1", "'a'", "sin(t, t)", "2t", "", "-" * 499 + "x"],
)
def test_expressions_are_arithmetic_only(text):
    with pytest.raises(bjm.InputError):
        Expression(text)


@quick
@given(st.floats(-100, 2000), st.floats(0.1, 100), st.lists(st.sampled_from("+-"), min_size=3, max_size=3))
def test_polynomials_become_legendre_with_the_package_sign(start, length, signs):
    shapes = [Expression(f"{sign}(t - ({start}))^{k}") for k, sign in enumerate(signs)]
    functions = Eigenfunctions(shapes, (start, start + length))
    s = np.linspace(0, 1, 7)
    # The weight is a Beta(3, 5) density, under which P_k(1 - 2s) has mean 1, 1/4 and -1/4.
    legendre = [np.sqrt((2 * k + 1) / length) * special.eval_legendre(k, 1 - 2 * s) for k in range(3)]
    np.testing.assert_allclose(functions(start + length * s) * [1, 1, -1], np.transpose(legendre), atol=1e-8)
    assert list(functions.signs) == [k * int(f"{s}1") for k, s in zip([1, -1, -1], signs, strict=True)]


@quick
@given(st.floats(0.2, 4), st.floats(0.01, 1000))
def test_the_hazard_is_integrated_and_inverted_like_a_weibull(shape, scale):
    hazard = BaselineHazard(Expression(f"{shape / scale} * (t/{scale})^({shape - 1})"), 2 * scale)
    t = scale * np.array([1e-6, 0.3, 2, 50])
    np.testing.assert_allclose(hazard.cumulative(t), (t / scale) ** shape, rtol=1e-8)
    np.testing.assert_allclose(hazard.inverse((t / scale) ** shape), t, rtol=1e-8)
    assert hazard.cumulative(0) == 0


def test_a_finite_total_hazard_leaves_some_events_at_infinity():
    made = cohort(trajectory=None, event={"baseline_hazard": "exp(-t)", "follow_up": 3})
    assert made.trajectories is None
    assert_mean(np.isinf(made.event_times), np.exp(-1))


def test_the_papers_truth_follows_the_sign_rule(paper):
    assert paper.truth == {
        "beta[1]": 1,
        "beta[2]": 1,
        "eta[z]": 1,
        "eigenvalue[1]": 9,
        "eigenvalue[2]": 2.25,
        "noise_variance": 0.49,
    }
    t = np.linspace(1, 20, 9)
    cos, sin = np.cos(np.pi * t / 10) / np.sqrt(10), np.sin(np.pi * t / 10) / np.sqrt(10)
    np.testing.assert_allclose(paper.design.eigenfunctions(t).T, [-cos, sin], atol=1e-12)
    np.testing.assert_allclose(paper.design.coefficient_function(t), sin - cos, atol=1e-12)
    np.testing.assert_allclose(paper.design.log_baseline_hazard(t), np.log(t / 20))
    np.testing.assert_allclose(paper.design.cumulative_hazard(t), t**2 / 40)


def test_the_papers_data_follow_its_formulas(paper):
    t = np.linspace(0, 20, 20)
    psi = np.array([-np.cos(np.pi * t / 10), np.sin(np.pi * t / 10)]) / np.sqrt(10)
    values = paper.trajectories["value"].to_numpy().reshape(-1, 20)
    noise = values - t / 60 - np.sin(3 * np.pi * t / 20) - paper.scores @ psi
    assert_mean(noise**2, 0.49)
    assert_mean(paper.scores[:, 0] ** 2, 9)
    risk = np.exp(paper.scores @ [1, 1] + paper.subjects["z"])
    assert stats.kstest(paper.event_times**2 / 40 * risk, "expon").pvalue > 1e-3

    left, right = paper.subjects["left"], paper.subjects["right"]
    late = sum(over_normal(lambda x, z=z: np.exp(-10 * np.exp(11.25**0.5 * x + z))) for z in (0, 1)) / 2
    assert_mean(np.isinf(right), late)
    assert_mean(left == right, (1 - late) / 2)
    assert ((left <= paper.event_times) & (paper.event_times <= right)).all()
    assert set(zip(left[left < right], right[left < right], strict=True)) == {
        (0, 4),
        (4, 10),
        (10, 20),
        (20, np.inf),
    }


@pytest.mark.parametrize("name", ["cocaine_amounts", "cocaine_binary"])
def test_the_cocaine_designs_have_the_published_mix_and_a_weekly_cycle(name):
    made = bjm.simulate(MODELS / f"{name}.toml", random_seed=1, n_subjects=4000)
    assert (made.design.n_subjects, made.trajectories["time"].nunique()) == (79, 80)
    assert_mean(made.subjects["left"] == made.subjects["right"], 0.506)
    assert_mean(np.isinf(made.subjects["right"]), 0.178)
    assert list(np.sign(made.design.beta)) == [1, 1, 1]
    daily = made.trajectories.groupby("time")["value"].mean().to_numpy()[:77]
    assert np.abs(np.fft.rfft(daily - daily.mean())).argmax() == 11


def test_a_seed_repeats_the_cohort():
    first, again, other = (bjm.simulate("paper_binary", random_seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.trajectories, again.trajectories)
    pd.testing.assert_frame_equal(first.subjects, again.subjects)
    assert not first.subjects.equals(other.subjects)


@pytest.mark.parametrize("autocorrelation", [0, 0.5])
@pytest.mark.parametrize(
    ("family", "mean", "variance"),
    [
        ({"family": "gaussian", "noise_variance": 3}, lambda x: x, lambda m: 3),
        ({"family": "student_t", "scale": 2, "degrees_of_freedom": 10}, lambda x: x, lambda m: 5),
        ({"family": "bernoulli"}, special.expit, lambda m: m * (1 - m)),
        ({"family": "binomial", "trials": 7}, lambda x: 7 * special.expit(x), lambda m: m * (1 - m / 7)),
        ({"family": "poisson"}, np.exp, lambda m: m),
        ({"family": "negative_binomial", "dispersion": 2}, np.exp, lambda m: m + m**2 / 2),
    ],
)
def test_each_family_has_its_mean_and_variance(family, mean, variance, autocorrelation):
    made = cohort(trajectory=CURVE | family | {"mean": "t", "autocorrelation": autocorrelation}, event=None)
    values = made.trajectories["value"].to_numpy().reshape(-1, 4)
    expected = mean(np.linspace(0, 1, 4) + made.scores)
    standardised = (values - expected) / np.sqrt(variance(expected))
    # Averaged within subjects, who are independent even when their observations are not.
    assert_mean(standardised.mean(axis=1), 0)
    assert_mean((standardised**2).mean(axis=1), 1)
    assert made.subjects is None


def test_student_t_truth_has_the_summarys_names():
    truth = cohort(trajectory=CURVE | {"family": "student_t", "scale": 2}, event=None).truth
    assert truth == {"eigenvalue[1]": 1, "noise_scale": 2, "degrees_of_freedom": 4}


def test_departures_have_the_stated_size():
    made = cohort(score_skewness=1.5, trajectory=BASE["trajectory"] | {"autocorrelation": 0.6})
    for power, moment in [(1, 0), (2, 1), (3, 1.5)]:
        assert_mean(made.scores**power, moment)
    noise = (made.trajectories["value"].to_numpy().reshape(-1, 4) - made.scores) / 0.5
    assert_mean(noise[:, 1] * noise[:, 3], 0.36)
    assert_mean(noise[:-1, 3] * noise[1:, 0], 0)


@pytest.mark.parametrize("on_grid", [False, True])
def test_sparse_times_are_sorted_distinct_and_uniform(on_grid):
    curve = {key: value for key, value in BASE["trajectory"].items() if on_grid or key != "grid"}
    table = cohort(trajectory=curve | {"points": [0, 3]}).trajectories
    assert_mean(np.bincount(table["id"], minlength=4001)[1:] == 0, 0.25)
    assert table.groupby("id").size().max() == 3
    assert (table.groupby("id")["time"].diff().dropna() > 0).all()
    assert_mean(table["time"], 0.5)
    assert (table["time"].nunique() == 4) == on_grid


def test_several_trajectories_keep_their_correlation_through_a_sign_change():
    parts = {
        "use": CURVE | {"family": "binomial", "trials": 7, "beta": [1]},
        "mood": CURVE | {"grid": 3, "eigenfunctions": ["-1"], "beta": [2], "noise_variance": 1},
    }
    made = cohort(trajectory=None, trajectories=parts, score_correlations=[["use:1", "mood:1", 0.6]])
    assert_mean(made.scores.prod(axis=1), -0.6)
    assert (made.truth["beta[mood:1]"], made.truth["noise_variance[mood]"]) == (-2, 1)
    data = bjm.JointData(made.trajectories, made.subjects, **made.data_options)
    assert {name: curves.time.size for name, curves in data.curves.items()} == {"use": 16000, "mood": 12000}
    assert set(data.curves["use"].trials) == {7}


def test_strata_and_covariates_set_each_subjects_rate():
    made = cohort(
        trajectory=None,
        covariates={
            "arm": {"distribution": "categorical", "levels": ["b", "a"], "eta": [1, 0.25]},
            "age": {"distribution": "normal", "mean": 1, "sd": 2, "eta": 0.5},
            "dose": {"distribution": "uniform", "range": [1, 3], "eta": -1},
        },
        event={"baseline_hazard": {"x": 1, "y": "2*t"}, "stratum_shares": [3, 1], "follow_up": 2},
    )
    table = made.subjects
    assert made.truth == {"eta[arm[b]]": 0.75, "eta[age]": 0.5, "eta[dose]": -1}
    assert_mean(table["stratum"] == "x", 0.75)
    assert_mean((table["age"] - 1) ** 2, 4)
    total = np.where(table["stratum"] == "x", made.event_times, made.event_times**2)
    risk = np.exp(0.75 * (table["arm"] == "b") + 0.5 * table["age"] - table["dose"])
    assert stats.kstest(total * risk, "expon").pvalue > 1e-3
    assert made.design.cumulative_hazard(2, stratum="y") == pytest.approx(4)


def test_delayed_entry_selects_the_subjects_at_lower_risk():
    made = cohort(event=BASE["event"] | {"entry": [2, 2]})
    assert len(made.subjects) == 4000 and (made.event_times > 2).all()
    survive = over_normal(lambda x: np.exp(-np.exp(x)))
    assert_mean(made.scores, over_normal(lambda x: x * np.exp(-np.exp(x))) / survive)


def test_dropout_competes_with_the_event():
    made = cohort(trajectory=None, event={"baseline_hazard": 1, "follow_up": 50, "dropout_rate": 3})
    assert_mean(np.isinf(made.subjects["right"]), 0.75)
    assert_mean(made.subjects["left"], 0.25)


@quick
@given(st.floats(0, 1), st.floats(0, 1), st.integers(0, 3))
def test_recorded_days_always_hold_the_true_time(share, dropout, latest):
    event = {"visits": [1, 3], "interval_share": share, "dropout_rate": dropout, "entry": [0, latest]}
    made = cohort(n_subjects=200, event=BASE["event"] | event | {"resolution": 1})
    left, right, entry = (made.subjects[name] for name in ("left", "right", "entry"))
    earliest = np.where(left == right, left - 1, left)
    assert ((entry <= earliest) & (earliest < made.event_times) & (made.event_times <= right)).all()
    assert set(left) | set(right) | set(entry) <= {0, 1, 2, 3, 4, np.inf}


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("trajectory", {"eigenvalue": [1]}, "Did you mean 'eigenvalues'"),
        ("trajectory", {"family": "gausian"}, "Did you mean 'gaussian'"),
        ("trajectory", {"family": ["gaussian"]}, "Unknown family"),
        ("trajectory", {"eigenvalues": [1, 2]}, "eigenvalues must be a list of 1"),
        ("trajectory", {"eigenfunctions": ["t", "2*t"]}, "mix of the earlier"),
        ("trajectory", {"eigenfunctions": ["1", "t"], "eigenvalues": [1, 2]}, "decreasing"),
        ("trajectory", {"mean": "log(t)"}, "mean must be finite"),
        ("trajectory", {"noise_variance": "1"}, "noise_variance must be a number"),
        ("trajectory", {"window": [1, 0]}, "start before end"),
        ("trajectory", {"points": 5}, "at most the 4"),
        ("trajectory", {"grid": 100_000}, "simulated observations is past the limit"),
        ("event", {"baseline_hazard": "1 - t"}, "never negative"),
        ("event", {"baseline_hazard": "1/t"}, "too steeply"),
        ("event", {"visits": [5]}, "no later than follow_up"),
        ("event", {"interval_share": 50}, "from 0 to 1"),
    ],
)
def test_a_faulty_design_names_its_fault(table, change, message):
    with pytest.raises(bjm.InputError, match=message):
        cohort(**{table: BASE[table] | change})


def test_entry_that_nobody_reaches_is_refused():
    with pytest.raises(bjm.InputError, match="before entry"):
        cohort(n_subjects=2, trajectory=None, event={"baseline_hazard": 99, "follow_up": 4, "entry": [3, 3]})
