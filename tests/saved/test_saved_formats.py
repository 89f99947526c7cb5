"""Fits saved in each released format must open whole. Run this file to save one in a new format."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesjm as bjm
from bayesjm.results.saving.storage import FORMAT_VERSION

FOLDER = Path(__file__).parent
METHODS = ("nuts", "mcem")
NAMES = bjm.Names("Süd", "mood", "relapse", "days")
CURVES = ("mean_function", "eigenfunction", "coefficient_function", "log_baseline_hazard")


def observed(fit):
    """What a fit gives with no randomness, and a prediction, which has a little."""
    own = {"left": fit.data.outcomes.left.tolist()} if fit.has_subjects else {}
    subjects = pd.DataFrame({"id": ["new"], "z": [1], "age": [50.0], "site": ["süd"]})
    curves = pd.DataFrame({"id": "new", "time": [2.0, 9.0, 15.0], "value": [0.5, 1.0, -0.5]})
    return own | {
        "estimate": fit.summary(level=0.9).estimate.tolist(),
        "upper": fit.summary(level=0.9).upper.tolist(),
        "curves": [value for name in CURVES for value in fit.curve(name, times=[3, 11]).estimate],
        "survival": fit.predict(curves, subjects, times=[5], random_seed=1).survival_5.item(),
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_fit_of_each_format_opens_whole(version, method):
    path = FOLDER / f"format_{version}_{method}.nc"
    fit, expected = bjm.load(path), json.loads(path.with_suffix(".json").read_text())
    for name, values in observed(fit).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6, atol=0.02 * (name == "survival"))
    assert fit.method == method and fit.has_subjects
    assert fit.names == (NAMES if version >= 3 else bjm.Names())
    assert fit.idata["posterior"]["score"].shape[2:] == (*fit.idata["log_likelihood"]["joint"].shape[2:], 2)
    assert fit.priors.eta == bjm.Prior("Normal", sigma=2.5)
    assert ("history" if method == "mcem" else "summary") in fit.tables


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_a_fit_without_its_subjects_opens(version):
    fit = bjm.load(FOLDER / f"format_{version}_shared.nc")
    expected = json.loads((FOLDER / f"format_{version}_mcem.json").read_text())
    for name, values in observed(fit).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6, atol=0.02 * (name == "survival"))
    assert not fit.has_subjects and fit.names == NAMES


if __name__ == "__main__":
    cohort = bjm.simulate("paper_gaussian", random_seed=1, n_subjects=40)
    table = cohort.subjects.assign(age=np.linspace(30, 70, 40), site=["nord", "süd"] * 20)
    options = {"covariates": "z + log(age) + site", "n_components": 2, "n_basis": 6, "hazard_knots": 2}
    model = bjm.JointModel(bjm.JointData(cohort.trajectories, table), **options)
    small = {"nuts": {"draws": 10, "chains": 2}, "mcem": {"bootstrap": 15}}
    for method in METHODS:
        fit, path = model.fit(method, small[method]), FOLDER / f"format_{FORMAT_VERSION}_{method}.nc"
        fit.names = NAMES
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(observed(fit)) + "\n")
    fit.save(FOLDER / f"format_{FORMAT_VERSION}_shared.nc", subjects=False)
