import numpy as np
import pandas as pd
import pytest
from study_designs import quietly

import bayesjm as bjm


def converged(model):
    fit = quietly(model.sample, log_likelihood=False)
    assert fit.converged, fit.problems
    return fit


@pytest.mark.parametrize(
    ("name", "covariate", "published", "se"),
    [("breast_cosmesis", "chemo", 0.797, 0.29), ("diabetes", "male", -0.1402, 0.0717)],
)
def test_interval_censored_regression(published_file, name, covariate, published, se):
    data = bjm.JointData(subjects=published_file(f"interval/{name}.csv"))
    row = converged(bjm.JointModel(data, covariates=covariate)).summary().iloc[0]
    assert abs(row.estimate - published) < se / 2
    assert row.se == pytest.approx(se, rel=0.2)


def test_canadian_temperatures_have_the_published_variance_shares(published_file):
    path = published_file("fpca/canadian_temperature.csv")
    fit = converged(bjm.JointModel(bjm.JointData(path), n_components=4, n_basis=12))
    summary = fit.summary().set_index("parameter")
    for k, published in [(1, 0.89), (2, 0.08)]:
        row = summary.loc[f"variance_explained[{k}]"]
        assert abs(row.estimate - published) < row.se

    table = pd.read_csv(path).pivot(index="id", columns="time", values="value")
    plain = np.linalg.svd(table - table.mean(), full_matrices=False)[2][:2]
    found = fit.curve("eigenfunction", times=table.columns).estimate.to_numpy().reshape(4, -1)[:2]
    # The times are a day apart, so a sum is the integral.
    np.testing.assert_allclose(np.abs(found @ plain.T), np.eye(2), atol=0.05)


def test_sparse_cd4_counts_converge_and_fall_after_seroconversion(published_file):
    path = published_file("fpca/cd4.csv")
    fit = converged(bjm.JointModel(bjm.JointData(path, transform="sqrt"), n_components=2))
    table, times = pd.read_csv(path), [-9, 15]
    curve = fit.curve("mean_function", times=times)
    for time, estimate in zip(times, curve.estimate, strict=True):
        near = np.sqrt(table[abs(table.time - time) <= 3].groupby("id").value.first())
        assert abs(estimate - near.mean()) < 4 * near.sem()
