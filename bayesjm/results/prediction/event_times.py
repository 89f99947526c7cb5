"""Draws of event times: a new subject's, or a fitted subject's inside its censoring interval."""

import numpy as np
import xarray as xr

from bayesjm.checking import Seed, generator, whole_number
from bayesjm.data.per_subject import PerSubject
from bayesjm.files.reading import Source
from bayesjm.limits import check_limit
from bayesjm.model.event.law import log_relative_hazard
from bayesjm.model.event.survival import Survival
from bayesjm.model.observations import predictors, resolved_bounds
from bayesjm.results.prediction.curves import baseline_of, survival_blocks
from bayesjm.results.prediction.extrapolation import strata_of, warn_past_follow_up
from bayesjm.results.prediction.subjects import (
    NewTrajectories,
    Subjects,
    event_free_times,
    read_subjects,
    require_event,
)
from bayesjm.results.record import Record
from bayesjm.results.tree import labels


def sample_event_times(
    fit: Record,
    trajectories: NewTrajectories = None,
    subjects: Source | None = None,
    *,
    event_free_until: PerSubject | None = None,
    extrapolate: bool = False,
    draws: int = 1000,
    random_seed: Seed = None,
) -> xr.DataArray:
    """Draw subjects' event times, given their trajectories and covariates.

    Parameters
    ----------
    trajectories, subjects, event_free_until, extrapolate, draws
        As in `predict`.
    random_seed : int or Generator, optional

    Returns
    -------
    DataArray
        By ``draw`` and ``subject``. Within a draw all subjects share the parameters, so a sum over
        subjects, such as the number of events by some day, has the right spread.
    """
    event, rng = require_event(fit.fitted.structure, "sample_event_times"), generator(random_seed)
    data = read_subjects(fit, trajectories, subjects)
    start = event_free_times(data, event_free_until)
    times = _room_for(draws, data.n_subjects)
    for block, curves in survival_blocks(fit, data, start, extrapolate, draws, rng, common=False):
        times[:, block] = curves.draw(rng)
    warn_past_follow_up(fit, strata_of(event, data), extrapolate, start, times)
    return _labelled(times, data.ids)


def impute_event_times(
    fit: Record, *, extrapolate: bool = False, draws: int = 1000, random_seed: Seed = None
) -> xr.DataArray:
    """Draw each fitted subject's unseen event time, given all their data.

    An exact time stays as it is, or moves within its ``resolution``. Other times fall in (left, right].

    Parameters
    ----------
    extrapolate, draws
        As in `predict`.
    random_seed : int or Generator, optional

    Returns
    -------
    DataArray
        By ``draw`` and ``subject``.
    """
    event, rng, data = (
        require_event(fit.fitted.structure, "impute_event_times"),
        generator(random_seed),
        fit.data,
    )
    assert data.outcomes is not None
    times = _room_for(draws, data.n_subjects)
    cohort = Subjects.of(fit, data, draws, data.outcomes)
    baseline = baseline_of(cohort, extrapolate)
    subjects = predictors(event, data.table, data.ids)
    left, right = resolved_bounds(data.outcomes, event.resolution)
    for block, scores in cohort.scores(rng, common=False):
        relative = np.exp(log_relative_hazard(subjects.of(block), cohort.draws, scores))
        times[:, block] = Survival(baseline, relative, subjects.stratum[block], left[block]).draw(
            rng, right[block]
        )
    warn_past_follow_up(fit, subjects.stratum, extrapolate, times)
    return _labelled(times, data.ids)


def _room_for(draws: int, n_subjects: int) -> np.ndarray:
    check_limit("numbers", whole_number("draws", draws) * n_subjects, "draws × subjects")
    return np.empty((draws, n_subjects))


def _labelled(times: np.ndarray, ids: np.ndarray) -> xr.DataArray:
    coords = {"draw": np.arange(len(times)), "subject": labels(ids)}
    return xr.DataArray(times, coords, ("draw", "subject"), name="event_time")
