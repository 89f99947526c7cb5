"""Predict new subjects' events and curves from their trajectories and covariates."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.checking import Seed, generator, times_within
from bayesjm.data import JointData
from bayesjm.data.per_subject import PerSubject
from bayesjm.errors import BayesjmWarning, InputError, unknown_name
from bayesjm.files.reading import Source
from bayesjm.limits import check_limit
from bayesjm.model import quantities
from bayesjm.model.arrays import Array, combine
from bayesjm.model.event.curves import completing_numbers, survival_of
from bayesjm.model.event.description import Event
from bayesjm.model.event.predictors import predictors
from bayesjm.model.event.survival import QUANTITIES, Baseline, Survival
from bayesjm.model.event.trial_survival import TrialSurvival
from bayesjm.model.parameters import Parameters
from bayesjm.results.prediction.extrapolation import strata_of, warn_past_follow_up
from bayesjm.results.prediction.subjects import (
    NewTrajectories,
    Subjects,
    censored_at,
    checked_times,
    event_free_times,
    read_subjects,
    require_event,
)
from bayesjm.results.record import Record
from bayesjm.results.summary import tail_probabilities


def predict(
    fit: Record,
    trajectories: NewTrajectories = None,
    subjects: Source | None = None,
    *,
    times: ArrayLike = (),
    event_free_until: PerSubject | None = None,
    level: float = 0.95,
    extrapolate: bool = False,
    draws: int = 1000,
    random_seed: Seed = None,
    cores: int | None = None,
) -> pd.DataFrame:
    """Predict each subject's event time, and the chance of being event-free at given times.

    Only trajectories and covariates are used, never outcomes.

    Parameters
    ----------
    trajectories : DataFrame, path, dict of them or JointData, optional
        Read as the fitted table was. A subject may have any part of a trajectory, or none.
    subjects : DataFrame or path, optional
        The covariates. With neither table, the fitted subjects are predicted.
    times : array_like
        The horizons, on the event clock.
    event_free_until : float, str, array_like, Series or dict, optional
        Condition on no event up to this time: one for all, the name of a column of ``subjects`` (such as
        ``"left"``), values labelled by id, or values in the subjects' order.
    level : float
        The probability of every interval.
    extrapolate : bool
        By default nothing is claimed after the last follow-up: an event that has not come by then is at
        ``inf``, and later survival keeps its last value, with a lower bound of 0. If true, the hazard
        keeps its last value instead. Either way, a later horizon raises an `ExtrapolationWarning`.
    draws : int
        How many draws of the parameters and scores are averaged.
    random_seed : int or Generator, optional
        The random numbers only serve to integrate, so without a seed a fixed one is used.
    cores : int, optional
        Threads; by default one for each core. The result does not depend on it.

    Returns
    -------
    DataFrame
        ``id, median, lower, upper`` for the event time, then ``survival_14, survival_14_lower,
        survival_14_upper`` and so on. The first is the predictive probability. The band is for the
        subject's own curve, and covers what is unknown about both the parameters and their scores.
        With causes, the event is that of any cause, and ``incidence_relapse_14`` and so on give the chance
        of each by then. With a cured share, ``cure`` is the chance of never having the event.
        A site that was not fitted, and with ``impute_missing`` an empty cell, are averaged over.
    """
    event, tails = require_event(fit.fitted.structure, "predict"), tail_probabilities(level)
    horizons = pd.unique(checked_times("times", times))
    data = read_subjects(fit, trajectories, subjects)
    start = event_free_times(data, event_free_until)
    points, bands = np.empty((3, data.n_subjects)), _empty_bands(horizons, data)
    causes, cured = [_empty_bands(horizons, data) for _ in event.causes], np.empty((3, data.n_subjects))
    cohort, curves_of = _survival(fit, data, start, extrapolate, draws)

    def summarise(block: slice, scores: np.ndarray) -> None:
        curves = curves_of(block, scores)
        if isinstance(curves, TrialSurvival):
            cured[:, block] = band(curves.cured, tails)
            for own, found in zip(
                causes, _incidence_bands(curves, horizons, tails) if causes else (), strict=True
            ):
                own[..., block] = found
        points[:, block] = [curves.quantile(probability) for probability in (0.5, *tails)]
        bands[..., block] = _bands(curves, "survival", horizons, tails)

    cohort.each_block(summarise, random_seed, cores)
    warn_past_follow_up(fit, strata_of(event, data), extrapolate, horizons[:, None], start, points)
    columns = {"id": data.ids, "median": points[0], "lower": points[1], "upper": points[2]}
    named = {
        f"{kind}_{time_label(time)}": each
        for kind, own in zip(
            ["survival", *(f"incidence_{c}" for c in event.causes)], [bands, *causes], strict=True
        )
        for time, each in zip(horizons, own, strict=True)
    }
    for name, each in (named | ({"cure": cured} if event.cure else {})).items():
        columns |= {name: each[0], f"{name}_lower": each[1], f"{name}_upper": each[2]}
    return pd.DataFrame(columns)


def predict_survival(
    fit: Record,
    trajectories: NewTrajectories = None,
    subjects: Source | None = None,
    *,
    times: ArrayLike | None = None,
    quantity: str = "survival",
    cause: str | None = None,
    event_free_until: PerSubject | None = None,
    level: float = 0.95,
    extrapolate: bool = False,
    draws: int = 1000,
    random_seed: Seed = None,
    cores: int | None = None,
) -> pd.DataFrame:
    """Predict each subject's survival curve, risk or restricted mean time, with a pointwise band.

    Parameters
    ----------
    trajectories, subjects, event_free_until, level, extrapolate, draws, random_seed, cores
        As in `predict`.
    times : array_like, optional
        By default 101 even steps over the follow-up.
    quantity : {"survival", "risk", "restricted_mean", "incidence"}
        P(T > t), P(T ≤ t), the expected event-free time up to t, E[min(T, t)], or the chance of an event
        of one ``cause`` by t.
    cause : str, optional
        For "incidence".

    Returns
    -------
    DataFrame
        ``id, time, estimate, lower, upper``.
    """
    event, tails = require_event(fit.fitted.structure, "predict_survival"), tail_probabilities(level)
    which = checked_quantity(event, quantity, cause)
    horizons = np.linspace(0, event.follow_up, 101) if times is None else checked_times("times", times)
    data = read_subjects(fit, trajectories, subjects)
    start = event_free_times(data, event_free_until)
    bands = _empty_bands(horizons, data)
    cohort, curves_of = _survival(fit, data, start, extrapolate, draws)

    def summarise(block: slice, scores: np.ndarray) -> None:
        curves = curves_of(block, scores)
        bands[..., block] = (
            _bands(curves, quantity, horizons, tails)
            if which is None
            else _incidence_bands(curves, horizons, tails)[which]
        )

    cohort.each_block(summarise, random_seed, cores)
    warn_past_follow_up(fit, strata_of(event, data), extrapolate, horizons[:, None], start)
    return _long_table(data.ids, horizons, bands)


def predict_trajectory(
    fit: Record,
    trajectories: NewTrajectories = None,
    subjects: Source | None = None,
    *,
    trajectory: str | None = None,
    times: ArrayLike | None = None,
    scale: str = "response",
    event_free_until: PerSubject | None = None,
    level: float = 0.95,
    draws: int = 1000,
    random_seed: Seed = None,
    cores: int | None = None,
) -> pd.DataFrame:
    """Give each subject's smoothed trajectory, with a pointwise band that leaves out the noise.

    Parameters
    ----------
    trajectories, subjects, event_free_until, level, draws, random_seed, cores
        As in `predict`. The hazard's covariates are needed only with ``event_free_until``.
    trajectory : str, optional
        Which one, if there are several. All of a subject's trajectories inform it.
    times : array_like, optional
        Within the window; by default an even grid.
    scale : {"response", "link"}
        The expected value, per trial or unit of exposure; or the latent curve X(t), with any covariates'
        shift. Where earlier values enter the predictor, the expected value is that after zeros, with a
        warning.

    Returns
    -------
    DataFrame
        ``id, time, estimate, lower, upper``.
    """
    structure, index, tails = (
        fit.fitted.structure,
        fit.fitted.structure.trajectory_index(trajectory),
        tail_probabilities(level),
    )
    part = structure.trajectories[index]
    if scale not in ("response", "link"):
        raise unknown_name("scale", scale, ("response", "link"))
    if scale == "response" and part.memory and not part.memory.in_noise:
        warnings.warn(
            "With memory, these are the values expected after zeros at every lag. After use, each lag adds "
            "its "
            'coefficient to the latent curve, which scale="link" gives.',
            BayesjmWarning,
            stacklevel=2,
        )
    grid = times_within(times, quantities.trajectory_grid(structure, index), part.window)
    data, known = read_subjects(fit, trajectories, subjects), None
    if event_free_until is not None:
        event = require_event(structure, "event_free_until")
        known = censored_at(np.minimum(event_free_times(data, event_free_until), event.follow_up))
    cohort = Subjects.of(fit, data, draws, known)
    check_limit("numbers", draws * len(grid) * part.n_components, "draws × times")
    design, bands = part.design(grid), _empty_bands(grid, data)
    means, functions = cohort.draws.mean[index] @ design.T, design @ cohort.draws.loadings(index)
    columns = (
        part.covariates.columns(data.table, data.ids) if part.covariates else np.zeros((0, data.n_subjects))
    )
    effects = cohort.draws.nuisance[index][:, len(part.own_start) - len(columns) :]

    def summarise(block: slice, scores: np.ndarray) -> None:
        shift = effects @ columns[:, block]
        for k in range(len(grid)):
            latent = means[:, k, None] + np.einsum("sp,spn->sn", functions[:, k], scores)
            latent = part.centre + part.scale * (latent + shift)
            values = part.expected(latent, cohort.draws.nuisance[index]) if scale == "response" else latent
            bands[k, :, block] = band(values, tails)

    cohort.each_block(summarise, random_seed, cores)
    return _long_table(data.ids, grid, bands)


def survival_blocks(
    fit: Record,
    data: JointData,
    start: np.ndarray,
    extrapolate: bool,
    draws: int,
    seed: Seed,
    *,
    common: bool = True,
) -> Iterator[tuple[slice, Survival]]:
    """Yield blocks of subjects with their curves, given their trajectories and no event up to ``start``."""
    cohort, curves_of = _survival(fit, data, start, extrapolate, draws, None if common else generator(seed))
    for block, scores in cohort.scores(seed, common=common):
        yield block, curves_of(block, scores)


def _survival(
    fit: Record,
    data: JointData,
    start: np.ndarray,
    extrapolate: bool,
    draws: int,
    rng: np.random.Generator | None = None,
) -> tuple[Subjects, Callable[[slice, np.ndarray], Survival]]:
    """Give the subjects, and what turns a block's scores into its curves; ``rng`` makes them independent."""
    event = require_event(fit.fitted.structure, "a survival curve")
    subjects = predictors(event, data.table, data.ids)
    known = censored_at(start if extrapolate else np.minimum(start, event.follow_up))
    cohort = Subjects.of(fit, data, draws, known)
    baseline = baseline_of(cohort, extrapolate)
    seed = int(rng.integers(2**31)) if rng and subjects.completions else None

    def curves_of(block: slice, scores: np.ndarray) -> Survival:
        own, scores = subjects.of(block), as_fitted(fit.info, cohort.draws, scores)
        uniform = None if seed is None else completing_numbers(own, draws, seed, block.start)
        return survival_of(baseline, own, cohort.draws, scores, start[block], uniform=uniform)

    return cohort, curves_of


def as_fitted(info: Mapping[str, Any], draws: Parameters, scores: Array) -> Array:
    """Give the scores that the hazard should see, for the fit whose ``info`` this is.

    A hazard that was fitted to the scores' expectations has absorbed the usual doubt about them, so
    only what a subject has beyond that is averaged over again.
    """
    if scores is None or not (absorbed := info.get("absorbed_variance")):
        return scores
    centre = scores.mean(axis=0)
    variance = np.maximum(combine(draws.beta, scores - centre).var(axis=0), absorbed)
    return centre + np.sqrt(1 - absorbed / variance) * (scores - centre)


def checked_quantity(event: Event, quantity: str, cause: Any) -> int | None:
    """Check a quantity; for "incidence", give its cause's position."""
    if quantity == "incidence":
        return event.cause_index(cause)
    if quantity not in QUANTITIES:
        raise unknown_name("quantity", quantity, [*QUANTITIES, *["incidence"] * bool(event.causes)])
    if cause is not None:
        raise InputError(f'{quantity} is of an event of any cause. With cause=, set quantity="incidence".')
    return None


def baseline_of(cohort: Subjects, extrapolate: bool) -> Baseline:
    """Give the baseline hazard under a cohort's draws."""
    if extrapolate not in (True, False):
        raise InputError(f"extrapolate must be true or false, not {extrapolate!r}.")
    return Baseline(require_event(cohort.structure, "a hazard"), cohort.draws.hazard, extrapolate)


def time_label(time: float) -> str:
    """Write a time for a column's name, in the fewest digits that tell it from any other."""
    return np.format_float_positional(time + 0.0, trim="-")


def band(values: np.ndarray, tails: tuple[float, float]) -> np.ndarray:
    """Give the mean and two quantiles over the first axis."""
    # Sorting is several times faster than the selection in `np.quantile`.
    ordered = np.sort(np.ascontiguousarray(values.T), axis=-1).T
    position = np.array(tails) * (len(values) - 1)
    below, above = ordered[np.floor(position).astype(int)], ordered[np.ceil(position).astype(int)]
    return np.vstack([values.mean(axis=0), below + (position % 1)[:, None] * (above - below)])


def _empty_bands(times: np.ndarray, data: JointData) -> np.ndarray:
    check_limit("numbers", 3 * len(times) * data.n_subjects, "times × subjects")
    return np.empty((len(times), 3, data.n_subjects))


def _bands(curves: Survival, quantity: str, times: np.ndarray, tails: tuple[float, float]) -> np.ndarray:
    bands = np.empty((len(times), 3, len(curves.start)))
    for k, values in curves.values(quantity, times):
        bands[k] = band(values, tails)
    # Where nothing is claimed, the band reaches to the worst case: every event straight after follow-up.
    seen = np.maximum(curves.start, curves.baseline.end * (1 + 1e-9))
    unseen = times[:, None] > seen
    if quantity == "survival":
        bands[:, 1][unseen] = 0
    elif quantity == "risk":
        bands[:, 2][unseen] = 1
    elif unseen.any():
        [(_, area)] = curves.values(quantity, np.array([curves.baseline.end]))
        bands[:, 1] = np.where(unseen, np.maximum(band(area, tails)[1], curves.start), bands[:, 1])
    return bands


def _incidence_bands(curves: Any, times: np.ndarray, tails: tuple[float, float]) -> np.ndarray:
    """Give the bands by cause; after follow-up, where nothing is claimed, they reach to 1."""
    bands = np.empty((curves.baseline.event.n_causes, len(times), 3, len(curves.start)))
    for k, values in curves.incidences(times):
        bands[:, k] = [band(own, tails) for own in values.swapaxes(0, 1)]
    bands[:, :, 2][:, times[:, None] > np.maximum(curves.start, curves.baseline.end * (1 + 1e-9))] = 1
    return bands


def _long_table(ids: np.ndarray, times: np.ndarray, bands: np.ndarray) -> pd.DataFrame:
    columns = {name: bands[:, k].T.ravel() for k, name in enumerate(("estimate", "lower", "upper"))}
    return pd.DataFrame({"id": np.repeat(ids, len(times)), "time": np.tile(times, len(ids))} | columns)
