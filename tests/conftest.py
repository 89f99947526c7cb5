import warnings

import published_data
import pytest

import bayesjm as bjm

PAPER = {"covariates": "z", "n_components": 2, "n_basis": 8, "hazard_knots": 12, "hazard": "linear"}


@pytest.fixture(scope="session")
def published_file():
    return published_data.find


@pytest.fixture(scope="session")
def ctn_folder():
    return published_data.ctn_folder()


@pytest.fixture(scope="session")
def ctn_cocaine(ctn_folder):
    return bjm.datasets.ctn0094(folder=ctn_folder)


@pytest.fixture(scope="session")
def gaussian_simulation():
    return bjm.simulate("paper_gaussian", random_seed=1)


@pytest.fixture(scope="session")
def binary_simulation():
    return bjm.simulate("paper_binary", random_seed=1)


@pytest.fixture(scope="session")
def gaussian_model(gaussian_simulation):
    return bjm.JointModel(
        bjm.JointData(gaussian_simulation.trajectories, gaussian_simulation.subjects), **PAPER
    )


@pytest.fixture(scope="session")
def binary_model(binary_simulation):
    data = bjm.JointData(binary_simulation.trajectories, binary_simulation.subjects)
    return bjm.JointModel(data, family="bernoulli", **PAPER)


def _converged(model):
    # What a fit warned of stays in `problems`, and anything serious fails the assertion.
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        fit = model.sample(random_seed=1, progressbar=False)
    assert fit.converged, fit.problems
    return fit


@pytest.fixture(scope="session")
def gaussian_fit(gaussian_model):
    return _converged(gaussian_model)


@pytest.fixture(scope="session")
def binary_fit(binary_model):
    return _converged(binary_model)
