"""No answer depends on an arbitrary choice: an order, a unit, an origin or a coding."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from study_designs import observed, quietly

import bayesjm as bjm
from bayesjm.follow_up import rounding_unit
from bayesjm.model.splines.hazard import last_ordinary

QUICK = settings(max_examples=5, derandomize=True, deadline=None, database=None)
MANY = settings(QUICK, max_examples=40)
SEEDS = st.integers(0, 10**6)


def tables(seed):
    cohort = bjm.simulate("paper_gaussian", random_seed=seed, n_subjects=80)
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.repeat(["a", "b", "c"], [8, 30, 42]))
    return cohort.trajectories, cohort.subjects.assign(x=rng.normal(size=80), site=site)


def answer(trajectories, subjects, covariates="z + x", time=10.0):
    """Give each subject's predicted survival, by id, and the effect of z with its standard error."""
    model = bjm.JointModel(bjm.JointData(trajectories, subjects), covariates=covariates, n_components=2)
    fit = quietly(model.laplace)
    survival = fit.predict_survival(times=[time], draws=200).set_index("id").estimate.sort_index()
    effect = fit.summary().set_index("parameter").loc["eta[z]", ["estimate", "se"]]
    return fit.info["hazard"], effect.to_numpy(float), survival


def assert_alike(first, second):
    assert first[0] == second[0]
    np.testing.assert_allclose(first[1], second[1], atol=0.1 * first[1][1])
    # The two fits' draws differ.
    np.testing.assert_allclose(first[2], second[2], atol=0.06)


@QUICK
@given(SEEDS)
def test_the_order_of_the_rows(seed):
    curves, subjects = tables(seed)
    shuffled = (each.sample(frac=1, random_state=seed) for each in (curves, subjects))
    assert_alike(answer(curves, subjects), answer(*shuffled))


@QUICK
@given(SEEDS, st.sampled_from([1 / 365.25, 7.0, 86400.0]), st.sampled_from([1e-3, 40.0]))
def test_the_units_of_both_clocks_and_of_the_values(seed, unit, scale):
    curves, subjects = tables(seed)
    changed = (
        curves.assign(time=curves.time * unit - 5, value=curves.value * scale + 100),
        subjects.assign(left=subjects.left * unit, right=subjects.right * unit),
    )
    assert_alike(answer(curves, subjects), answer(*changed, time=10 * unit))


@QUICK
@given(SEEDS, st.sampled_from([50.0, 2000.0]))
def test_the_origin_of_a_covariate(seed, origin):
    curves, subjects = tables(seed)
    moved = subjects.assign(x=5 * subjects.x + origin)
    assert_alike(*(answer(curves, each, "z + x + I(x**2)") for each in (subjects, moved)))


@MANY
@given(SEEDS, st.floats(-3000, 3000), st.permutations(["a", "b", "c"]))
def test_the_default_prior_on_the_subjects_hazards_is_the_same_in_any_coding(seed, origin, names):
    subjects = tables(seed)[1]
    recoded = subjects.assign(
        x=3 * subjects.x + origin, site=subjects.site.map(dict(zip("abc", names, strict=True)))
    )
    covariances = []
    for table, formula in [(subjects, "z + site + x + I(x**2)"), (recoded, "I(x**2) + x + site + z")]:
        model = bjm.JointModel(bjm.JointData(None, table), covariates=formula)
        root = observed(model).event.covariates.T @ model._structure.event.from_prior_scale
        covariances.append(root @ root.T)
    np.testing.assert_allclose(*covariances, atol=1e-5)


@MANY
@given(SEEDS, st.sampled_from([1, 7, 0.25, 1 / 12, 14, 365.25 / 12]), st.integers(40, 400))
def test_the_unit_of_rounding_is_found(seed, unit, n):
    steps = np.ceil(np.random.default_rng(seed).exponential(5, n))
    # Months are written as whole days.
    times = np.round(steps * unit, 0 if unit > 20 else 6)
    assert rounding_unit(times) == pytest.approx(unit, rel=0.02 if unit > 20 else 1e-4)


def test_whole_weeks_on_a_clock_of_days_are_named():
    time = 7 * np.ceil(np.random.default_rng(0).exponential(8, 200))
    data = bjm.JointData(None, pd.DataFrame({"id": range(200), "left": time, "right": time}))
    for resolution in (None, 1):
        with pytest.warns(bjm.DataWarning, match="set resolution=7,"):
            bjm.JointModel(data, resolution=resolution)
    bjm.JointModel(data, resolution=7)


@MANY
@given(SEEDS, st.integers(30, 500), st.floats(2.1, 1e4))
def test_a_far_time_is_found_whatever_its_size(seed, n, factor):
    times = np.minimum(np.random.default_rng(seed).exponential(150, n), 90)
    assert last_ordinary(times) == 90 == last_ordinary(np.append(times, 90 * factor))


def test_a_heavy_tail_is_seldom_taken_for_a_slip():
    samples = np.random.default_rng(0).lognormal(0, 3, (500, 100))
    assert np.mean([last_ordinary(each) < each.max() for each in samples]) < 0.03
