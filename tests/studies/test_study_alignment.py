"""A real fit against truths that name the same model in other ways."""

import tomllib

import numpy as np
import pytest

from bayesjm.model_files.analysis import shipped_model
from bayesjm.simulation.design import Design
from bayesjm.studies.truth import aligned, true_curves

COSINE, SINE = "-cos(pi*t/10)", "sin(pi*t/10)"


def design(**changes):
    table = tomllib.loads(shipped_model("paper_gaussian").read_text("utf-8"))["simulation"]
    table["trajectory"] |= changes
    return Design.from_dict(table)


def row(fit, name):
    return (
        fit.summary().set_index("parameter").loc[name, ["estimate", "lower", "upper", "se"]].to_numpy(float)
    )


def test_every_true_parameter_and_curve_is_found_near_its_truth(gaussian_fit):
    found = aligned(gaussian_fit, truth := design())
    assert found["parameters"].keys() == truth.truth.keys() and not found["reordered"]
    for name, (estimate, _, _, se) in found["parameters"].items():
        assert abs(estimate - truth.truth[name]) < 4 * se
    for name, (_, true) in true_curves(truth).items():
        estimate, lower, upper = found["curves"][name]
        assert np.nanmean(np.abs(estimate - true)) < np.nanmean(upper - lower) / 2, name


def test_components_follow_the_truths_order(gaussian_fit):
    found = aligned(gaussian_fit, design(eigenfunctions=[SINE, COSINE]))
    assert found["reordered"]
    for name in ("beta", "eigenvalue"):
        np.testing.assert_array_equal(found["parameters"][f"{name}[1]"], row(gaussian_fit, f"{name}[2]"))


def test_a_reversed_component_reverses_beta_and_its_interval(gaussian_fit):
    truth = design()
    # Stands for a shape so near the sign rule's boundary that the fit falls on its other side.
    truth.trajectories["value"].eigenfunctions._mixing[:, 1] *= -1
    found, plain = aligned(gaussian_fit, truth), aligned(gaussian_fit, design())
    estimate, lower, upper, se = row(gaussian_fit, "beta[2]")
    assert found["parameters"]["beta[2]"].tolist() == [-estimate, -upper, -lower, se]
    assert found["parameters"]["eigenvalue[2]"] == pytest.approx(row(gaussian_fit, "eigenvalue[2]"))
    assert found["curves"]["eigenfunction[2]"] == pytest.approx(
        -plain["curves"]["eigenfunction[2]"][[0, 2, 1]]
    )


def test_a_component_that_the_fit_lacks_gets_no_estimate(gaussian_fit):
    truth = design(eigenfunctions=[COSINE, "1", SINE], eigenvalues=[9, 3, 2], beta=[1, 1, 1])
    found = aligned(gaussian_fit, truth)["parameters"]
    assert truth.truth.keys() - found.keys() == {"beta[2]", "eigenvalue[2]"}
    np.testing.assert_array_equal(found["beta[3]"], row(gaussian_fit, "beta[2]"))


def test_the_mean_is_judged_at_the_cohorts_average_covariates(gaussian_fit):
    shifted, plain = (aligned(gaussian_fit, each) for each in (design(covariate_effects={"z": 2}), design()))
    average = gaussian_fit.data.table["z"].mean()
    assert average > 0.1
    assert shifted["curves"]["mean_function"] == pytest.approx(plain["curves"]["mean_function"] - 2 * average)
    assert "trajectory_effect[z]" not in shifted["parameters"]


def test_a_constant_fit_of_an_effect_that_changes_is_a_level_line(gaussian_fit):
    truth = design(eigenfunctions=[SINE, COSINE], beta=["t/10", 1])
    found, curves = aligned(gaussian_fit, truth), true_curves(truth)
    assert found["curves"].keys() == curves.keys() and "coefficient_function" not in curves
    assert "beta[1]" not in found["parameters"]
    time, true = curves["log_hazard_ratio[score 1]"]
    assert true == pytest.approx(time / 10)
    assert (row(gaussian_fit, "beta[2]")[:3] == found["curves"]["log_hazard_ratio[score 1]"][:, :50].T).all()
