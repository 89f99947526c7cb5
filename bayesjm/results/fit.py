"""A fitted model, whichever method made it."""

import os
from collections.abc import Sequence
from typing import Any

from bayesjm.results.accuracy.judging import accuracy
from bayesjm.results.checks import hazards, incidence, residuals, survival, trajectories
from bayesjm.results.cohort_table import cohort_table, median_follow_up, numbers_at_risk
from bayesjm.results.loo import pointwise
from bayesjm.results.prediction import covariates, curves, event_times, replicates
from bayesjm.results.prediction.contrast import contrast
from bayesjm.results.publishing import Publishable
from bayesjm.results.saving.storage import read_tree


class Fit(Publishable):
    """A fitted model. `JointModel`'s methods and `load` make one; all answer the same calls."""

    # Each is a function of the fit, written and documented in the module for its topic.
    predict = curves.predict
    predict_survival = curves.predict_survival
    predict_trajectory = curves.predict_trajectory
    sample_event_times = event_times.sample_event_times
    impute_event_times = event_times.impute_event_times
    impute_covariates = covariates.impute_covariates
    contrast = contrast
    sample_posterior_predictive = replicates.sample_posterior_predictive
    sample_prior_predictive = replicates.sample_prior_predictive
    compute_log_likelihood = pointwise.compute_log_likelihood
    loo = pointwise.loo
    accuracy = accuracy
    check_survival = survival.check_survival
    check_incidence = incidence.check_incidence
    check_trajectories = trajectories.check_trajectories
    check_proportional_hazards = hazards.check_proportional_hazards
    residuals = residuals.residuals
    cohort_table = cohort_table
    median_follow_up = median_follow_up
    numbers_at_risk = numbers_at_risk


def load(path: str | os.PathLike[str], *, parts: Sequence[Any] = ()) -> Fit:
    """Open a saved fit, without compiling anything.

    Parameters
    ----------
    path : str or path
        A file from `Fit.save`, or a folder that holds ``fit.nc``.
    parts : sequence of class, optional
        Those of any families and effects of your own that the fit used. The file holds only their names.
    """
    if not isinstance(parts, list | tuple):
        parts = [parts]
    return Fit(read_tree(path, parts), parts=parts)
