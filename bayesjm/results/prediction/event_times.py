"""Draws of event times: a new subject's, or a fitted subject's inside its censoring interval."""

from typing import Any

import numpy as np
import xarray as xr

from bayesjm.checking import Seed, generator, whole_number
from bayesjm.data.per_subject import PerSubject
from bayesjm.data.tables.outcomes import resolved_bounds
from bayesjm.files.reading import Source
from bayesjm.limits import check_limit
from bayesjm.model.event.curves import survival_of
from bayesjm.model.event.description import Event
from bayesjm.model.event.outcomes import possible_causes
from bayesjm.model.event.predictors import predictors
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
        subjects, such as the number of events by some day, has the right spread. With causes, the
        coordinate ``cause`` names each draw's. Whoever is cured has ``inf``.
    """
    event, rng = require_event(fit.fitted.structure, "sample_event_times"), generator(random_seed)
    data = read_subjects(fit, trajectories, subjects)
    start = event_free_times(data, event_free_until)
    times = _room_for(draws, data.n_subjects)
    causes = np.empty(times.shape, np.int16)
    for block, curves in survival_blocks(fit, data, start, extrapolate, draws, rng, common=False):
        times[:, block], causes[:, block] = curves.draw_events(rng)
    warn_past_follow_up(fit, strata_of(event, data), extrapolate, start, times)
    return _labelled(times, data.ids, event, causes)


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
    causes, possible = np.empty(times.shape, np.int16), possible_causes(event, data.outcomes)
    for block, scores in cohort.scores(rng, common=False):
        own, known = subjects.of(block), data.outcomes.of(block)
        curves = survival_of(baseline, own, cohort.draws, scores, left[block], uniform=rng, known=known)
        times[:, block], causes[:, block] = curves.draw_events(rng, right[block], possible[:, block])
    warn_past_follow_up(fit, subjects.stratum, extrapolate, times)
    return _labelled(times, data.ids, event, causes)


def _room_for(draws: int, n_subjects: int) -> np.ndarray:
    check_limit("numbers", whole_number("draws", draws) * n_subjects, "draws × subjects")
    return np.empty((draws, n_subjects))


def _labelled(times: np.ndarray, ids: np.ndarray, event: Event, causes: np.ndarray) -> xr.DataArray:
    coords: dict[str, Any] = {"draw": np.arange(len(times)), "subject": labels(ids)}
    if event.causes:
        coords["cause"] = ("draw", "subject"), labels([*event.causes, ""])[causes]
    return xr.DataArray(times, coords, ("draw", "subject"), name="event_time")
