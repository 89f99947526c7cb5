"""Judge predictions against the outcomes of subjects who were not fitted."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.checking import Seed, whole_number
from bayesjm.data import JointData
from bayesjm.data.records import Outcomes
from bayesjm.data.tables.outcomes import require_time_at_risk, resolved_bounds
from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.reading import Source
from bayesjm.limits import check_limit
from bayesjm.model.event.trial_survival import TrialSurvival
from bayesjm.model.scores.quadrature import log_sum
from bayesjm.results.accuracy import measures as censored_scores
from bayesjm.results.loo.pointwise import TOLERANCE, subject_terms
from bayesjm.results.prediction.curves import survival_blocks, time_label
from bayesjm.results.prediction.extrapolation import strata_of, warn_past_follow_up
from bayesjm.results.prediction.score_draws import evenly_spaced
from bayesjm.results.prediction.subjects import NewTrajectories, checked_times, read_subjects, require_event
from bayesjm.results.record import Record

_SUBJECTS_AT_ONCE = 4096


@dataclass(frozen=True, repr=False)
class Accuracy:
    """How well events were predicted from trajectories and covariates.

    Attributes
    ----------
    scores : DataFrame
        ``time, n, risk, auc, brier, brier_null``. ``risk`` is the observed share with an event by then,
        and ``brier_null`` the Brier score of predicting that share for everyone.
    calibration : DataFrame
        ``time, group, n, predicted, observed, lower, upper``: the risk in groups of rising predicted risk,
        with a rough 95% interval for the observed one.
    subjects : DataFrame
        ``id, log_score``, then ``risk_14`` and so on; from cross-validation also ``fold``.
    """

    scores: pd.DataFrame
    calibration: pd.DataFrame
    subjects: pd.DataFrame

    @property
    def log_score(self) -> float:
        """The mean log predictive probability (or density) of a subject's outcome; higher is better."""
        return float(self.subjects["log_score"].mean())

    @property
    def log_score_se(self) -> float:
        """Its standard error over subjects. To compare two models, use their subjects' differences."""
        return float(self.subjects["log_score"].sem())

    def __repr__(self) -> str:
        head = f"{len(self.subjects)} subjects, log score {self.log_score:.4f} (se {self.log_score_se:.4f})"
        table = self.scores.round(4).to_string(index=False)
        return f"{head}\n{table}" if len(self.scores) else head


def accuracy(
    fit: Record,
    trajectories: NewTrajectories = None,
    subjects: Source | None = None,
    *,
    times: ArrayLike | None = None,
    cause: str | None = None,
    groups: int | None = None,
    draws: int = 1000,
    random_seed: Seed = None,
) -> Accuracy:
    """Measure the log score, time-dependent AUC, Brier score and calibration on held-out subjects.

    Parameters
    ----------
    trajectories, subjects
        As in `predict`, but with the outcomes. Late entrants are predicted given no event before entry,
        and count at the horizons after it.
    times : array_like, optional
        The horizons; by default the quartiles of the ends of the events' intervals.
    cause : str, optional
        Judge the risk of this cause, with events of other causes among the controls; by default, that of
        any. The log score is always that of the whole outcome, its cause included.
    groups : int, optional
        The number of risk groups in the calibration table; by default √subjects / 3, and at most 10.
    draws, random_seed
        As in `predict`.

    Returns
    -------
    Accuracy
    """
    event = require_event(fit.fitted.structure, "accuracy")
    if trajectories is None and subjects is None:
        raise InputError(
            "Give held-out subjects with their outcomes, or use bayesjm.cross_validate. "
            "Accuracy on the fitted subjects is too good; to see it anyway, pass fit.data."
        )
    cause = None if cause is None else event.causes[event.cause_index(cause)]
    data = read_subjects(fit, trajectories, subjects, outcomes=True)
    outcomes = judged_outcomes(data, event.resolution)
    horizons = checked_horizons(times, outcomes, groups)
    predicted = held_out(fit, data, horizons, draws, random_seed, cause)
    warn_past_follow_up(fit, strata_of(event, data), True, horizons[:, None])
    return judge(data.ids, outcomes, horizons, predicted["risk"], predicted["log_score"], groups, cause)


def judged_outcomes(data: JointData, resolution: float | None) -> Outcomes:
    """Give the outcomes as the likelihood reads them."""
    if data.outcomes is None:
        raise InputError("Accuracy needs the subjects' outcomes, and these data have none.")
    require_time_at_risk(data.outcomes, data.ids, resolution)
    return data.outcomes.with_times(*resolved_bounds(data.outcomes, resolution), data.outcomes.entry)


def checked_horizons(times: ArrayLike | None, outcomes: Outcomes, groups: int | None) -> np.ndarray:
    """Refuse horizons at which these outcomes say nothing."""
    if groups is not None:
        whole_number("groups", groups)
    ends = outcomes.right[np.isfinite(outcomes.right)]
    if times is None:
        return np.unique(np.quantile(ends, [0.25, 0.5, 0.75], method="lower") if len(ends) else [])
    horizons = pd.unique(checked_times("times", times))
    check_limit("numbers", len(horizons) * len(outcomes.left), "times × subjects")
    first, last = outcomes.entry.min(), max(outcomes.left.max(), ends.max(initial=0))
    if (outside := (horizons <= first) | (horizons > last)).any():
        raise InputError(
            f"These subjects were followed from {first:g} to {last:g}, so accuracy cannot be measured at "
            f"{name_some(map(time_label, horizons[outside]))}."
        )
    return horizons


def held_out(
    fit: Record, data: JointData, times: np.ndarray, draws: int, seed: Seed, cause: str | None = None
) -> dict[str, np.ndarray]:
    """Give each subject's ``risk`` by time and subject, and their ``log_score``."""
    assert data.outcomes is not None
    risk, log_score = np.empty((len(times), data.n_subjects)), np.empty(data.n_subjects)
    # An outcome after the fit's follow-up must have some probability, so the hazard goes on.
    for block, curves in survival_blocks(fit, data, data.outcomes.entry, True, draws, seed):
        if cause is not None and isinstance(curves, TrialSurvival):
            for k, values in curves.incidences(times):
                risk[k, block] = values[:, curves.baseline.event.cause_index(cause)].mean(axis=0)
            continue
        for k, values in curves.values("risk", times):
            risk[k, block] = values.mean(axis=0)
    row = evenly_spaced(fit.fitted.draws, draws)
    for begin in range(0, data.n_subjects, _SUBJECTS_AT_ONCE):
        index = np.arange(begin, min(begin + _SUBJECTS_AT_ONCE, data.n_subjects))
        terms = subject_terms(fit, data.subset(index), row, ["event"], tolerance=TOLERANCE, cores=1)
        log_score[index] = log_sum(terms["event"]) - np.log(draws)
    return {"risk": risk, "log_score": log_score}


def judge(
    ids: np.ndarray,
    outcomes: Outcomes,
    times: np.ndarray,
    risks: np.ndarray,
    log_score: np.ndarray,
    groups: int | None,
    cause: str | None = None,
) -> Accuracy:
    """Score risks, given by time and subject, against the outcomes."""
    rows, tables = [], []
    for time, everyone in zip(times, risks, strict=True):
        entered = outcomes.entry < time
        # Rounded, so that risks which differ by the order of a sum alone are ties.
        seen, risk = outcomes.of(entered), everyone[entered].round(12)
        case, control = censored_scores.case_weights(seen, risk, time)
        of_cause = censored_scores.cause_shares(seen, risk, time, cause)
        case, control = case * of_cause, control + case * (1 - of_cause)
        share, area = case.mean(), censored_scores.auc(risk, case, control)
        if np.isnan(area):
            message = f"By time {time:g} all of these subjects, or none, had the event, so the AUC is NaN."
            warnings.warn(message, DataWarning, stacklevel=3)
        brier = censored_scores.brier_score(risk, case, control)
        rows.append((time, len(risk), share, area, brier, share * (1 - share)))
        count = groups or min(10, censored_scores.default_groups(len(risk)))
        tables.append(censored_scores.calibration(seen, risk, time, count, of_cause))
    scores = pd.DataFrame(rows, columns=["time", "n", "risk", "auc", "brier", "brier_null"])
    empty = pd.DataFrame(columns=["time", "group", "n", "predicted", "observed", "lower", "upper"])
    each = {f"risk_{time_label(time)}": risk for time, risk in zip(times, risks, strict=True)}
    subjects = pd.DataFrame({"id": ids, "log_score": log_score} | each)
    return Accuracy(scores, pd.concat(tables or [empty], ignore_index=True), subjects)
