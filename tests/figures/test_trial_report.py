"""The report and the export of a fit with every option for trials."""

import html
import warnings
from functools import cache

import pandas as pd
import pytest
from made_up_fits import COVARIATES, curve, made_up, simulate

import bayesjm as bjm
from bayesjm.report import page


@cache
def trial():
    causes = {
        "relapse": {"baseline_hazard": "0.08", "beta": [0.3], "eta": {"z": 0.5}},
        "dropout": {"baseline_hazard": "0.05"},
    }
    shape = {k: v for k, v in curve(eigenfunctions=["1"], eigenvalues=[10]).items() if k != "beta"}
    covariates = {name: {"distribution": each["distribution"]} for name, each in COVARIATES.items()}
    covariates["age"]["missing"] = 0.1
    event = {"visits": [2, 5, 9, 20], "causes": causes, "cure": 0.2, "frailty": {"sites": 4, "sd": 0.3}}
    cohort = simulate(n_subjects=80, trajectory=shape, covariates=covariates, event=event)
    # With few distinct ages each is a bin of its own, and the extreme ones are thin.
    data = bjm.JointData(cohort.trajectories, cohort.subjects.round({"age": 0}), cause="cause")
    options = {"time_varying": "z", "cure": "1", "frailty": "site", "impute_missing": True}
    with warnings.catch_warnings(action="ignore", category=bjm.DataWarning):
        model = bjm.JointModel(data, covariates="z + age", n_components=1, hazard_knots=2, **options)
    return made_up(model, noise=0.02, method="nuts")


def test_the_report_speaks_of_each_option():
    text = html.unescape(page.report_page(trial()))
    expected = ["rate of dropout", "on average over time", "estimated never to have", "of the same group"]
    expected += ['alt="Incidence"', 'alt="Effects that change over time"', "missing at random"]
    assert not [each for each in expected if each not in text] and "not run" not in text
    assert "further predictor" not in text
    assert all(row in text for row in trial().summary()["parameter"])


def test_the_export_names_thin_bins_and_predicts_alike(tmp_path):
    with pytest.warns(bjm.DataWarning, match="means of bins of age"):
        trial().save(tmp_path / "fit.nc", subjects=False)
    new = trial().data.subset(trial().data.table["age"].isna().to_numpy().argsort()[[0, -1]])
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        found, expected = (each.predict(new, times=[5], draws=20) for each in (bjm.load(tmp_path), trial()))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
