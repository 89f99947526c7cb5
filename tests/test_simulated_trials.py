"""Causes, changing effects, cure, sites and gaps in the simulator, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from study_designs import TRIALS, simulated

import bayesjm as bjm
from bayesjm.simulation.cohorts import draw_cohort
from bayesjm.simulation.design import Design

Z, X = {"distribution": "bernoulli"}, {"distribution": "normal"}
ARM = {"distribution": "categorical", "levels": ["b", "a", "c"]}
# The sign rule reverses this shape, and so its β.
CURVE = {"window": [0, 1], "grid": 2, "noise_variance": 1, "eigenfunctions": ["-1"], "eigenvalues": [1]}
CAUSES = {"relapse": {"baseline_hazard": 0.3, "eta": {"z": 0.7}}, "death": {"baseline_hazard": 0.1}}
ONE = {"baseline_hazard": 0.3}


def cohort(event, n=4000, covariates=None, **more):
    content = {"n_subjects": n, "event": {"follow_up": 4} | event, "covariates": covariates or {"z": Z}}
    return draw_cohort(Design.from_dict(content | more), random_seed=1)


def assert_chances(happened, chance):
    """Compare a count with its subjects' own chances, and again with more weight on the likelier."""
    happened, chance = np.broadcast_arrays(happened, chance)
    for weight in (1, chance - chance.mean() / 2):
        assert (
            abs(np.sum(weight * (happened - chance))) < 4 * np.sum(weight**2 * chance * (1 - chance)) ** 0.5
        )


def test_constant_causes_with_cure_and_sites_have_their_closed_form():
    cure, times = {"intercept": -1, "effects": {"z": 0.8}}, np.array([3, 0, 0.5, 9])
    event = {"causes": CAUSES, "cure": cure, "frailty": {"sites": 400, "sd": 0.6}, "unknown_cause_share": 0.2}
    made = cohort(event)
    people = made.subjects
    z, site = people[["z"]].to_numpy(), np.exp(made.frailties[people["site"]].to_numpy())[:, None]
    rates, cured = {"relapse": 0.3 * np.exp(0.7 * z) * site, "death": 0.1 * site}, special.expit(0.8 * z - 1)
    total = sum(rates.values())
    risk = (1 - cured) * -np.expm1(-total * times)
    assert_allclose(made.survival(times), 1 - risk, atol=1e-10)
    for name, found in made.incidence(times).items():
        assert_allclose(found, risk * rates[name] / total, atol=1e-10)
        assert_chances((made.event_causes == name) & (made.event_times <= 3), found[:, 0])
    assert_chances(made.cured, cured[:, 0])
    assert_array_equal(made.cured, np.isinf(made.event_times))
    assert stats.kstest(made.frailties / 0.6, "norm").pvalue > 0.001
    seen, named = np.isfinite(people["right"]), people["cause"] != ""
    assert_chances(named[seen], 0.8)
    assert not named[~seen].any() and (people["cause"][named] == made.event_causes[named]).all()
    effects = {"eta[z|relapse]": 0.7, "eta[z|death]": 0}
    assert made.truth == effects | {"cure[Intercept]": -1, "cure[z]": 0.8, "frailty_sd[site]": 0.6}


def test_a_changing_effect_gives_its_closed_form_in_and_after_follow_up():
    """With η(t) = log(1 + t), and λ_0 infinite at 0, the treated have Λ = 0.2 (√t + t^1.5 / 3)."""
    made = cohort({"baseline_hazard": "0.1 / sqrt(t)"}, covariates={"z": Z | {"eta": "log(1 + t)"}})
    z = made.subjects["z"].to_numpy()

    def cumulative(t):
        held = np.minimum(t, 4)
        return 0.2 * np.where(z, held**0.5 + held**1.5 / 3 + 5 * (t**0.5 - held**0.5), t**0.5)

    assert_allclose(
        made.survival([0.01, 2, 30]).T, [np.exp(-cumulative(t)) for t in (0.01, 2, 30)], atol=1e-8
    )
    # The same random numbers with no effect tell how much hazard each subject had to spend.
    spent = 0.2 * cohort({"baseline_hazard": "0.1 / sqrt(t)"}).event_times ** 0.5
    assert_allclose(cumulative(made.event_times), spent, rtol=1e-6)
    assert made.truth == {}
    assert_allclose(made.design.log_hazard_ratio([1, 9], term="z"), np.log([2, 5]))


@pytest.fixture(scope="module")
def everything():
    first = {"baseline_hazard": {"n": "0.2 / sqrt(t)", "s": "0.3"}, "beta": ["exp(-t)"]}
    first["eta"] = {"arm": {"a": "t/4", "c": 0.5}, "x": "1/2"}
    second = {"baseline_hazard": {"s": "t/5", "n": "0.2"}, "beta": [-0.6], "eta": {"x": "-0.3 * t"}}
    event = {"causes": {"first": first, "second": second}, "cure": 0.2, "frailty": {"sites": 5, "sd": 0.5}}
    return cohort(event, 3000, {"arm": ARM, "x": X | {"missing": 0.3}}, trajectory=CURVE)


def test_incidence_solves_its_differential_equation(everything):
    made, times = everything, [0.3, 1.7, 4]
    found = made.incidence(times)
    for i, row in made.complete_subjects.head(12).iterrows():

        def slopes(root, state, row=row, score=made.scores[i, 0]):
            t, north = max(root**2, 1e-20), row["stratum"] == "n"
            arm = {"a": 0, "b": -t / 4, "c": 0.5 - t / 4}[row["arm"]]
            first = (0.2 / t**0.5 if north else 0.3) * np.exp(-np.exp(-t) * score + arm + row["x"] / 2)
            second = (0.2 if north else t / 5) * np.exp(0.6 * score - 0.3 * t * row["x"])
            return (
                2
                * t**0.5
                * np.exp(made.frailties[row["site"]])
                * np.array([first, second])
                * (1 - sum(state))
            )

        solved = integrate.solve_ivp(slopes, (0, 2), [0, 0], t_eval=np.sqrt(times), rtol=1e-8, atol=1e-10)
        assert_allclose([found["first"][i], found["second"][i]], 0.8 * solved.y, atol=1e-4)
    for name, chances in found.items():
        for time, chance in zip(times, chances.T, strict=True):
            assert_chances((made.event_causes == name) & (made.event_times <= time), chance)


def test_only_constant_effects_have_a_row(everything):
    design, rows = everything.design, {k: v for k, v in everything.truth.items() if "|" in k and v}
    assert rows == {"eta[x|first]": 0.5, "beta[1|second]": 0.6}
    assert "eta[arm[c]|first]" not in design.truth and "eta[arm[c]|second]" in design.truth
    assert design.log_hazard_ratio(1, term="score 1", cause="first") == pytest.approx(-np.exp(-1))
    assert design.log_hazard_ratio(1, term="arm[c]", cause="first") == 0.25
    assert design.coefficient_function(0.5, cause="second") == pytest.approx(0.6)
    assert design.cumulative_hazard(2, stratum="s", cause="second") == pytest.approx(0.4)
    with pytest.raises(bjm.InputError, match="which cause"):
        design.beta  # noqa: B018
    with pytest.raises(bjm.InputError, match="changes over follow-up"):
        design.coefficient_function(0.5, cause="first")


def test_late_entry_favours_the_cured_and_the_safer_sites():
    made = cohort({"causes": CAUSES, "cure": 0.2, "frailty": {"sites": 2, "sd": 2}, "entry": [3, 3]})
    free = np.exp(-3 * np.outer(np.exp(made.frailties), [0.4, 0.1 + 0.3 * np.exp(0.7)])).mean(axis=1)
    entering = 0.2 + 0.8 * free
    assert_chances(made.cured, 0.2 / entering.mean())
    assert_chances(made.subjects["site"] == "s1", entering[0] / entering.sum())
    assert_chances(made.event_times > 4, np.divide(*made.survival([4, 3]).T))


def test_covariates_depend_on_earlier_ones():
    covariates = {
        "x": X,
        "z": Z | {"probability": 0.3, "depends_on": {"x": 1}},
        "arm": ARM | {"shares": [1, 2, 1], "depends_on": {"c": {"x": -1, "z": 0.5}}},
        "age": X | {"mean": 40, "sd": 2, "depends_on": {"arm": {"b": 3}}},
        "count": {"distribution": "poisson", "mean": 2, "depends_on": {"z": -1}},
        "dose": {"distribution": "uniform", "range": [0, 1], "depends_on": {"z": 2}},
    }
    _, _, _, x, z, arm, age, count, dose = (
        c.to_numpy() for _, c in cohort(ONE, 4000, covariates).subjects.items()
    )
    assert_chances(z, special.expit(np.log(3 / 7) + x))
    for level, weight in (("a", 2), ("c", np.exp(0.5 * z - x))):
        assert_chances(arm == level, weight / (3 + np.exp(0.5 * z - x)))
    assert stats.kstest((age - 40 - 3 * (arm == "b")) / 2, "norm").pvalue > 0.001
    assert_chances(count == 0, np.exp(-2 * np.exp(-z)))
    assert stats.kstest(dose - 2 * z, "uniform").pvalue > 0.001


def test_gaps_follow_their_chance_and_change_nothing_else():
    whole = {"z": Z, "x": X | {"eta": 1}, "arm": ARM}
    gaps = {"x": {"intercept": -2, "effects": {"z": 1}, "event": 1.5}, "arm": 0.1}
    curve = {"trajectory": CURVE | {"covariate_effects": {"x": 1}}}
    made = cohort(ONE, 4000, whole | {k: whole[k] | {"missing": each} for k, each in gaps.items()}, **curve)
    plain, people = cohort(ONE, 4000, whole, **curve), made.subjects
    pd.testing.assert_frame_equal(made.complete_subjects, plain.subjects)
    pd.testing.assert_frame_equal(made.trajectories, plain.trajectories)
    assert_chances(people["x"].isna(), special.expit(-2 + people["z"] + 1.5 * np.isfinite(people["right"])))
    assert_chances(people["arm"].isna(), 0.1)
    assert_array_equal(made.data.table.isna(), people[["z", "x", "arm"]].isna())


@pytest.mark.parametrize("name", TRIALS)
def test_the_shared_trials_can_be_read(name):
    made = simulated(name)
    assert made.data.causes == (
        ("dropout", "relapse") if name in ("causes", "all five", "trials and diaries") else ()
    )
    assert 0.4 < np.isfinite(made.data.outcomes.right).mean() < 0.9


@pytest.mark.parametrize(
    ("event", "covariates", "message"),
    [
        ({"causes": CAUSES} | ONE, None, "nowhere else"),
        ({"causes": CAUSES}, {"z": Z | {"eta": 1}}, "nowhere else"),
        ({"causes": {"a": ONE}}, None, "two or more causes"),
        ({"causes": {"a": ONE, "NA": ONE}}, None, "Rename"),
        ({"causes": {"a": ONE, "b": {"baseline_hazard": {"n": 1}}}}, None, "same strata"),
        ({"causes": {"a": ONE, "b": ONE | {"eta": {"age": 1}}}}, None, "age"),
        ({"causes": {"a": ONE, "b": ONE | {"beta": [1]}}}, None, "list of 0"),
        ({"causes": CAUSES}, {"z": Z, "cause": Z}, "has it already"),
        (ONE | {"frailty": {"sites": 3, "sd": 1}}, {"site": Z}, "has it already"),
        (ONE | {"frailty": {"sites": 3}}, None, "'sd'"),
        (ONE | {"unknown_cause_share": 0.1}, None, "needs causes"),
        (ONE | {"cure": 1}, None, "between 0 and 1"),
        (ONE | {"cure": {"intercept": 0, "effects": {"z": "t"}}}, None, "constant in time"),
        (ONE, {"z": Z | {"eta": "log(t)"}}, "finite from 0 to 4"),
        (ONE, {"z": Z | {"eta": "1/0"}}, "eta must be finite"),
        (ONE, {"z": Z | {"depends_on": {"x": 1}}, "x": X}, "listed before z"),
        (ONE, {"z": Z | {"missing": {"intercept": 0, "effects": {"z": 1}}}}, "missing at random"),
    ],
)
def test_a_faulty_trial_is_refused(event, covariates, message):
    with pytest.raises(bjm.InputError, match=message):
        cohort(event, 10, covariates)
