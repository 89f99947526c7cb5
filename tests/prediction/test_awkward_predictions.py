from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_truth import cohort, fit_at, made_up_fit, model_of
from pandas.testing import assert_frame_equal
from study_designs import observed

import bayesjm as bjm
from bayesjm.inference.start.pilot import pilot_estimate

SITES = ["Åre", "b/c", "=1+1"]


@pytest.fixture(scope="module")
def tables():
    simulation = cohort("gaussian", 150, 1)[0]
    return simulation.trajectories, simulation.subjects.assign(site=np.resize(SITES, 150))


def quick_fit(data, **options):
    model = bjm.JointModel(data, n_components=1, n_basis=5, hazard_knots=3, **options)
    return fit_at(model, pilot_estimate(model._structure, observed(model)).parameters)


@pytest.fixture(scope="module")
def factor_fit(tables):
    return quick_fit(bjm.JointData(*tables), covariates="z + site")


def test_new_subjects_keep_the_training_levels(tables, factor_fit):
    trajectories, subjects = tables
    everyone = factor_fit.predict(times=[4], draws=100)
    reordered = subjects.assign(site=pd.Categorical(subjects["site"], SITES[::-1]))
    assert_frame_equal(factor_fit.predict(trajectories, reordered, times=[4], draws=100), everyone)
    for site in SITES:
        own = subjects["site"] == site
        curves = trajectories[trajectories["id"].isin(subjects["id"][own])]
        alone = factor_fit.predict(curves, subjects[own], times=[4], draws=100)
        assert_frame_equal(alone, everyone[own].reset_index(drop=True))
    with pytest.raises(bjm.InputError, match="Oslo"):
        factor_fit.predict(trajectories, subjects.assign(site="Oslo"))


def test_one_of_everything(tables):
    fit = quick_fit(bjm.JointData(*tables))
    table = fit.predict(pd.DataFrame({"id": ["007"], "time": [3.21], "value": [1.0]}), times=4, draws=1)
    assert table.shape == (1, 7)
    assert table["id"][0] == "007"
    assert 0 < table["survival_4"][0] < 1


def test_new_times_on_and_between_the_training_times_use_the_stored_basis():
    fit, design = made_up_fit("gaussian"), cohort("gaussian", 20, 1)[0].design
    time = np.repeat([0, 0.123, 7.77, 10], 500)
    curve = design.mean(time) + design.eigenfunctions(time) @ [2, -1]
    new = pd.DataFrame({"id": "a", "time": time, "value": curve})
    found = fit.predict_trajectory(new, times=np.unique(time))
    assert found["estimate"].to_numpy() == pytest.approx(curve[::500], abs=0.005)
    for outside in (-0.01, 10.01):
        with pytest.raises(bjm.InputError, match="outside the model's window"):
            fit.predict_trajectory(new.assign(time=outside))
        with pytest.raises(bjm.InputError, match="between 0 and 10"):
            fit.predict_trajectory(new, times=[outside])


def test_new_subjects_are_cut_at_the_fits_landmark(tables):
    trajectories, subjects = tables
    with pytest.warns(bjm.DataWarning):
        data = bjm.JointData(trajectories, subjects, landmark=3)
    fit = quick_fit(data, covariates="z")
    new = fit.predict(trajectories, subjects[["id", "z"]], times=[2], draws=100).set_index("id")
    assert len(new) == 150
    assert_frame_equal(new.loc[data.ids], fit.predict(times=[2], draws=100).set_index("id"))


def test_a_hazard_that_dies_away_gives_inf():
    fit = made_up_fit("gaussian")
    spline, time = fit.fitted.structure.event.spline, np.linspace(0, 1, 50)
    hazard = np.linalg.lstsq(spline.design(time), -3 - 900 * time)[0]
    fit = fit_at(model_of("gaussian", fit.data), replace(fit.fitted.point, hazard=hazard))
    with pytest.warns(bjm.ExtrapolationWarning):
        table = fit.predict(times=[12, 1e6], extrapolate=True, draws=50)
    assert np.isposinf(table[["median", "upper"]]).all().all()
    assert np.allclose(table["survival_1000000"], table["survival_12"])
    times = fit.sample_event_times(extrapolate=True, draws=20, random_seed=1)
    assert not times.isnull().any()
    assert np.isposinf(times).mean() > 0.99


def test_mcem_and_nuts_predict_alike(gaussian_model, gaussian_fit):
    em = gaussian_model.mcem(random_seed=1, smoothing=gaussian_fit.smoothing, cores=1, progressbar=False)
    bayes, found = (fit.predict_survival(times=[4, 10]) for fit in (gaussian_fit, em))
    # The priors make the two differ, but by much less than either knows: under half a standard deviation.
    gap = (found["estimate"] - bayes["estimate"]).abs().mean()
    assert gap < 0.5 * (bayes["upper"] - bayes["lower"]).mean() / 3.92
