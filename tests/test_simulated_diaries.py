"""Memory, cycles, covariates, the rule of entry, groups and the families with many zeros, as simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats

import bayesjm as bjm
from bayesjm.simulation.cohorts import draw_cohort
from bayesjm.simulation.design import Design

# The scores are so small that the latent curve is the mean.
FLAT = {"window": [0, 9], "grid": 10, "eigenfunctions": ["1"], "eigenvalues": [1e-12], "mean": "0.4"}
HURDLE = {"family": "hurdle_lognormal", "amount_level": 1.0, "amount_slope": -0.5, "amount_sd": 0.7}
ORDINAL = {"family": "ordinal", "widths": [0.5, 1.5]}
ZIP = {"family": "zero_inflated_poisson", "zero_probability": 0.3}
ZINB = {"family": "zero_inflated_negative_binomial", "zero_probability": 0.3, "dispersion": 2}
COVARIATES = {
    "age": {"distribution": "normal", "mean": 3},
    "arm": {"distribution": "categorical", "levels": ["c", "a", "b"]},
}


def curve(**changes):
    return {key: value for key, value in (FLAT | changes).items() if value is not None}


def cohort(trajectory=None, n=4000, **top):
    table = {"n_subjects": n, **top} | ({"trajectory": curve(**trajectory)} if trajectory else {})
    return draw_cohort(Design.from_dict(table), random_seed=1)


def wide(simulation):
    return simulation.trajectories.pivot(index="id", columns="time", values="value").to_numpy()


def assert_mean(values, expected):
    values = np.asarray(values, dtype=float)
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(values.size)


def lagged(table, lag, reach):
    """Each row's value nearest to t - lag, by pandas."""
    wanted = table.assign(time=table["time"] - lag).drop(columns="value").reset_index().sort_values("time")
    found = pd.merge_asof(
        wanted, table.sort_values("time"), on="time", by="id", direction="nearest", tolerance=reach
    )
    return found.set_index("index")["value"].sort_index().fillna(0).to_numpy()


@pytest.mark.parametrize("autocorrelation", [0, 0.6])
@pytest.mark.parametrize(
    ("family", "cdf"),
    [
        (ZIP, lambda y: 0.3 + 0.7 * stats.poisson.cdf(y, np.exp(0.4))),
        (ZINB, lambda y: 0.3 + 0.7 * stats.nbinom.cdf(y, 2, 2 / (2 + np.exp(0.4)))),
        (ORDINAL, lambda y: special.expit([0, 0.5, 2][y] - 0.4)),
        (HURDLE, lambda y: 1 - special.expit(0.4) * stats.lognorm.sf(y, 0.7, scale=np.exp(0.8))),
    ],
)
def test_a_family_has_its_distribution(family, cdf, autocorrelation):
    values = wide(cohort(family | {"autocorrelation": autocorrelation}))
    assert values.min() == 0
    for y in range(3):
        assert_mean((values <= y).mean(axis=1), cdf(y))


def test_the_truth_has_the_summarys_names():
    def rows(**changes):
        truth = cohort(changes, 5, covariates=COVARIATES).truth
        return {name: value for name, value in truth.items() if name != "eigenvalue[1]"}

    assert rows(**ORDINAL) == {"category_width_2": 0.5, "category_width_3": 1.5}
    assert rows(**ZINB) == {"dispersion": 2, "zero_probability": 0.3}
    assert rows(**HURDLE) == {"amount_level": 1, "amount_slope": -0.5, "amount_sd": 0.7}
    assert rows(family="poisson", memory={"7.0": 0.1, 1: 0.2}) == {"memory[1]": 0.2, "memory[7]": 0.1}
    assert rows(family="poisson", covariate_effects={"age": 0.3, "arm": {"a": 0.25, "b": 1}}) == {
        "trajectory_effect[age]": 0.3,
        "trajectory_effect[arm[b]]": 0.75,
        "trajectory_effect[arm[c]]": -0.25,
    }


@pytest.mark.parametrize(("times", "reach"), [({}, 0.4), ({"grid": None, "points": [0, 14]}, 0.5)])
@pytest.mark.parametrize(
    ("family", "trace", "seen", "expected"),
    [
        ({"family": "bernoulli"}, np.asarray, np.asarray, special.expit),
        ({"family": "binomial", "trials": 5}, lambda y: y / 5, lambda y: y / 5, special.expit),
        ({"family": "poisson"}, np.log1p, np.asarray, np.exp),
        (ZINB, np.log1p, np.asarray, lambda x: 0.7 * np.exp(x)),
        (ORDINAL, lambda y: y / 3, lambda y: y >= 2, lambda x: special.expit(x - 0.5)),
        (HURDLE, np.sign, np.sign, special.expit),
    ],
)
def test_earlier_values_enter_the_latent_curve(family, trace, seen, expected, times, reach):
    table = cohort(family | times | {"memory": {"1": 0.6, "7": -0.5}}).trajectories
    recent, old = (trace(lagged(table, lag, reach)) for lag in (1, 7))
    residual = seen(table["value"].to_numpy()) - expected(0.4 + 0.6 * recent - 0.5 * old)
    for weight in (1, recent, old):
        assert_mean(residual * weight, 0)


def test_a_gap_hides_a_real_value():
    values = wide(cohort({"family": "bernoulli", "mean": "-1.5", "memory": {1: 3}, "points": 5}))
    before, gap, after = values[:, :-2], values[:, 1:-1], values[:, 2:]
    stay = special.expit(1.5)
    assert_mean(after[(before == 1) & np.isnan(gap) & ~np.isnan(after)], stay**2 + (1 - stay) ** 2)


@pytest.mark.parametrize(
    ("family", "variance"),
    [({"noise_variance": 2}, 2), ({"family": "student_t", "scale": 2, "degrees_of_freedom": 10}, 5)],
)
def test_noise_is_stationary_from_the_first_time(family, variance):
    noise = wide(cohort(family | {"memory": {1: 0.5, 3: 0.3}}, 8000)) - 0.4
    companion = np.array([[0.5, 0, 0.3], [1, 0, 0], [0, 1, 0]])
    covariance = linalg.solve_discrete_lyapunov(companion, np.diag([variance, 0, 0]))[0]
    for start in (0, 7):
        for lag in range(3):
            assert_mean(noise[:, start] * noise[:, start + lag], covariance[lag])


def test_noise_at_own_times_decays_with_the_gap():
    table = cohort({"noise_variance": 2, "grid": None, "points": 2, "memory": {2: 0.6}}, 20000).trajectories
    noise, time = (table[name].to_numpy().reshape(-1, 2) for name in ("value", "time"))
    noise = (noise - 0.4) / np.sqrt(2 / (1 - 0.6**2))
    kept = 0.6 ** (np.diff(time)[:, 0] / 2)
    for standard in (noise[:, 0], (noise[:, 1] - kept * noise[:, 0]) / np.sqrt(1 - kept**2)):
        assert stats.kstest(standard, "norm").pvalue > 1e-3


def test_noise_with_two_lags_at_own_times():
    table = cohort(
        {"noise_variance": 1, "mean": "0", "grid": None, "points": 9, "memory": {1: 0.5, 3: 0.3}}
    ).trajectories
    innovation = table["value"] - 0.5 * lagged(table, 1, 0.5) - 0.3 * lagged(table, 3, 0.5)
    assert stats.kstest(innovation, "norm").pvalue > 1e-3


@pytest.mark.parametrize("event", [{}, {"event": {"baseline_hazard": "1", "follow_up": 2}}])
def test_a_cycle_and_covariates_shift_the_curve(event):
    shifts = {"period": 7, "cycle": "sin(2*pi*t/7)", "covariate_effects": {"age": 0.3, "arm": [2, 0, 1]}}
    drawn = cohort({"noise_variance": 1e-12} | shifts, 50, covariates=COVARIATES, **event)
    table = drawn.trajectories.merge(drawn.subjects)
    mean = 0.4 + np.sin(2 * np.pi * table["time"] / 7)
    np.testing.assert_allclose(drawn.design.mean(table["time"]), mean)
    shift = 0.3 * table["age"] + table["arm"].map({"a": 0, "b": 1, "c": 2})
    np.testing.assert_allclose(table["value"], mean + shift, atol=1e-4)
    assert list(bjm.JointData(drawn.trajectories, drawn.subjects, **drawn.data_options).table) == [
        "age",
        "arm",
    ]


def test_the_rule_of_entry_selects_jointly_with_late_entry():
    diary = {
        "family": "bernoulli",
        "mean": "-2",
        "eigenvalues": [9],
        "beta": [0.3],
        "points": 5,
        "at_least": 2,
    }
    drawn = cohort(diary, event={"baseline_hazard": "0.5", "follow_up": 4, "entry": [1, 1]})
    counts = drawn.trajectories.groupby("id")["value"].sum()
    assert counts.min() == 2 and list(counts.index) == list(drawn.subjects["id"])

    def average(function):
        def weight(score):
            enrolled = stats.binom.sf(1, 5, special.expit(score / 3 - 2)) * np.exp(-0.5 * np.exp(0.3 * score))
            return enrolled * stats.norm.pdf(score, 0, 3)

        score = np.linspace(-20, 20, 801)
        return integrate.trapezoid(function(score) * weight(score)) / integrate.trapezoid(weight(score))

    def mean_count(score):
        return sum(
            k * stats.binom.pmf(k, 5, special.expit(score / 3 - 2)) for k in range(2, 6)
        ) / stats.binom.sf(1, 5, special.expit(score / 3 - 2))

    assert_mean(drawn.scores[:, 0], average(lambda score: score))
    # Each diary has to stay with its own person.
    assert_mean((counts - mean_count(drawn.scores[:, 0])) * drawn.scores[:, 0], 0)
    assert drawn.truth["eigenvalue[1]"] == 9


def test_exposure_multiplies_the_mean_count():
    drawn = cohort({"family": "poisson", "exposure": [1, 7]})
    curves = bjm.JointData(drawn.trajectories, **drawn.data_options).curves["value"]
    assert stats.kstest(curves.exposure, stats.uniform(1, 6).cdf).pvalue > 1e-3
    assert_mean(curves.value / curves.exposure, np.exp(0.4))


def test_several_trajectories_keep_their_own_options():
    drinks = curve(family="poisson", exposure=[1, 2], memory={1: 0.2}, points=4)
    drawn = cohort(
        None, 50, trajectories={"use": curve(family="bernoulli", mean="-2", at_least=2), "drinks": drinks}
    )
    data = bjm.JointData(drawn.trajectories, **drawn.data_options)
    assert data.curves["use"].exposure is None and data.curves["drinks"].exposure.size == 200
    assert np.bincount(data.curves["use"].subject, data.curves["use"].value).min() == 2
    assert drawn.truth["memory[drinks:1]"] == 0.2


def test_the_first_score_falls_into_groups():
    two = {"noise_variance": 1, "eigenfunctions": ["1", "t"], "eigenvalues": [4, 1]}
    scores = cohort(two, score_groups={"shares": [0.6, 0.4], "separation": 4}).scores
    sd = 2 / np.sqrt(1 + 0.6 * 0.4 * 4**2)

    def cdf(x):
        return 0.6 * stats.norm.cdf(x, -1.6 * sd, sd) + 0.4 * stats.norm.cdf(x, 2.4 * sd, sd)

    assert stats.kstest(scores[:, 0], cdf).pvalue > 1e-3 and stats.kstest(scores[:, 1], "norm").pvalue > 1e-3
    assert_mean(scores[:, 0] ** 2, 4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"memory": {1: 0.5}, "autocorrelation": 0.2}, "not both"),
        ({"memory": {}}, "memory must be a table from"),
        ({"memory": {"0": {"5": 0.2}}}, "memory must be a table from"),
        ({"memory": {"1": 0.2, "1.0": 0.2}}, "different lags"),
        ({"memory": {"-1": 0.2}}, "lags above 0"),
        ({"memory": {"1.5": 0.2}}, "one time of the grid to another"),
        ({"memory": {"12": 0.2}}, "one time of the grid to another"),
        ({"family": None, "noise_variance": 1, "memory": {1: 0.6, 7: 0.5}}, "stationary"),
        ({"family": None, "noise_variance": 1, "memory": {1: 1}}, "stationary"),
        ({"family": None, "noise_variance": 1, "memory": {1: -0.5}, "grid": None, "points": 3}, "0 or more"),
        ({"family": None, "noise_variance": 1, "at_least": 1}, "has zeros"),
        ({"at_least": 11}, "at most the 10"),
        ({"at_least": 5, "mean": "-20"}, "Lower at_least"),
        ({"period": 7}, "needs the key 'cycle'"),
        ({"period": 7, "cycle": "sin(t)"}, r"the same at t and at t \+ 7"),
        ({"covariate_effects": {"agee": 1}}, "agee"),
        ({"covariate_effects": {"arm": {"d": 1}}}, "covariate_effects.arm"),
        ({"exposure": [1, 2]}, "family of counts"),
        ({"family": "poisson", "exposure": [0, 2]}, "above 0"),
        (ORDINAL | {"widths": []}, "widths must be"),
        (ZIP | {"zero_probability": 1}, "below 1"),
    ],
)
def test_a_bad_design_is_refused(changes, message):
    with pytest.raises(bjm.InputError, match=message):
        cohort({"family": "bernoulli"} | changes, 50, covariates=COVARIATES)
