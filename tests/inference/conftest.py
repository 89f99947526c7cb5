import warnings

import pytest

import bayesjm as bjm

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1, "store_scores": False, "log_likelihood": False}


@pytest.fixture(scope="session")
def quietly():
    """Fit by a method's name. What it warned of stays in `problems`, where the tests look."""

    def fit(model, method="mcem", **options):
        with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
            return model.fit(method, QUIET | options)

    return fit


@pytest.fixture(scope="session")
def mcem_fit(quietly, gaussian_model):
    return quietly(gaussian_model)
