"""A fitted model, whichever method made it."""

import os

from bayesjm.results import checks, event_times, pointwise, prediction, predictive
from bayesjm.results.accuracy import accuracy
from bayesjm.results.contrast import contrast
from bayesjm.results.record import Record
from bayesjm.results.storage import read_tree


class Fit(Record):
    """A fitted model. `JointModel`'s methods and `load` make one; all answer the same calls."""

    # Each is a function of the fit, written and documented in the module for its topic.
    predict = prediction.predict
    predict_survival = prediction.predict_survival
    predict_trajectory = prediction.predict_trajectory
    sample_event_times = event_times.sample_event_times
    impute_event_times = event_times.impute_event_times
    contrast = contrast
    sample_posterior_predictive = predictive.sample_posterior_predictive
    sample_prior_predictive = predictive.sample_prior_predictive
    compute_log_likelihood = pointwise.compute_log_likelihood
    loo = pointwise.loo
    accuracy = accuracy
    check_survival = checks.check_survival
    check_trajectories = checks.check_trajectories
    check_proportional_hazards = checks.check_proportional_hazards
    residuals = checks.residuals


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit, without compiling anything.

    Parameters
    ----------
    path : str or path
        A file from `Fit.save`, or a folder that holds ``fit.nc``.
    """
    return Fit(read_tree(path))
