"""Give subjects their survival curves, under each draw of the parameters and their scores."""

from typing import Any

import numpy as np

from bayesjm.data.records import Outcomes
from bayesjm.model.arrays import batches
from bayesjm.model.event.description import Event
from bayesjm.model.event.law import EventLaw, log_total
from bayesjm.model.event.outcomes import event_arrays
from bayesjm.model.event.predictors import Form, Predictors
from bayesjm.model.event.risk import log_relative_hazard
from bayesjm.model.event.survival import Baseline, Survival
from bayesjm.model.event.trial_survival import TrialSurvival
from bayesjm.model.parameters import Parameters


def survival_of(
    baseline: Baseline,
    subjects: Predictors,
    draws: Parameters,
    scores: np.ndarray | None,
    start: np.ndarray,
    *,
    uniform: np.ndarray | np.random.Generator | None = None,
    known: Outcomes | None = None,
) -> Survival:
    """Give the curves of subjects who are event-free at ``start``, under a row of draws.

    Where something about a subject is unknown, each draw completes it in one way, given the ``known``
    outcome or else that they reached ``start``. ``uniform``, a generator or `completing_numbers`, decides
    which; by default all subjects share evenly spread numbers, which suits summaries of one subject.
    """
    rows, chosen = subjects, None
    if subjects.completions is None:
        risk = log_relative_hazard(subjects, draws, scores)
    else:
        if isinstance(uniform, np.random.Generator):
            uniform = uniform.random((len(draws.hazard), len(start)))
        known = known or Outcomes(np.minimum(start, baseline.end), np.inf + start, 0 * start)
        rows, (risk, chosen) = (
            subjects.completions.rows,
            _completed(baseline, subjects, draws, scores, known, uniform),
        )
    if rows.form is None and rows.cure is None:
        return Survival(baseline, np.exp(risk), subjects.stratum, start)
    odds = None if rows.cure is None else draws.cure @ rows.cure
    if odds is not None and chosen is not None:
        odds = np.take_along_axis(odds, chosen, axis=-1)
    relative = np.exp(risk if rows.form else risk[:, None, None])
    return TrialSurvival(baseline, relative, subjects.stratum, start, odds)


def survival_from_entry(
    baseline: Baseline,
    subjects: Predictors,
    draws: Parameters,
    scores: np.ndarray | None,
    entry: np.ndarray,
    rng: np.random.Generator,
) -> Survival:
    """Give `survival_of` subjects who have just entered the study, each completed independently."""
    waiting = Outcomes(entry, entry + np.inf, entry)
    return survival_of(baseline, subjects, draws, scores, entry, uniform=rng, known=waiting)


def reference_curves(event: Event, draws: Parameters, *, average: bool) -> Survival:
    """Give each stratum's curve at zero scores and the average site, with average or with zero columns."""

    def columns(coding: Any) -> np.ndarray:
        return np.outer((average - 1.0) * np.array(coding.centre) / coding.scale, np.ones(event.n_strata))

    covariates, changing = columns(event), list(event.changes.columns) if event.changes else []
    subjects = Predictors(
        covariates=covariates,
        stratum=np.arange(event.n_strata),
        form=Form.of(event),
        changing=covariates[changing] if changing else None,
        cure=np.vstack([np.ones(event.n_strata), columns(event.cure)]) if event.cure else None,
    )
    return survival_of(Baseline(event, draws.hazard, False), subjects, draws, None, np.zeros(event.n_strata))


def completing_numbers(subjects: Predictors, count: int, seed: int, first: int = 0) -> np.ndarray | None:
    """Give uniforms by draw and subject, independent but for those at the same new site.

    ``first`` is the first subject's position in a larger cohort that shares the ``seed``.
    """
    if subjects.completions is None:
        return None
    uniform = np.random.default_rng([seed, 0, first]).random((count, len(subjects.stratum)))
    if subjects.site and (new := subjects.site.new) is not None:
        for site in np.unique(new[new > 0]):
            uniform[:, new == site] = np.random.default_rng([seed, site]).random((count, 1))
    return uniform


def row_chances(law: EventLaw, risk: np.ndarray) -> np.ndarray:
    """Give the chance of each way to complete a subject, given their outcome too."""
    completions, logp = law.event.completions, law.row_logp(risk)
    assert completions is not None
    return np.exp(logp - log_total(completions, logp)[..., completions.owner])


def _completed(
    baseline: Baseline,
    subjects: Predictors,
    draws: Parameters,
    scores: np.ndarray | None,
    known: Outcomes,
    uniform: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose a row for each draw and subject; give their risks, and the rows."""
    completions, count = subjects.completions, len(draws.hazard)
    assert completions is not None
    if uniform is None:
        uniform = (np.random.default_rng(0).permutation(count)[:, None] + 0.5) / count
    arrays = event_arrays(baseline.event, known, subjects)
    last, risks, chosen = np.append(completions.first[1:], len(completions.owner)) - 1, [], []
    for batch in batches(count, len(completions.owner)):
        law = EventLaw(arrays, draws[batch])
        risk = law.risk(None if scores is None else scores[batch])
        # Each subject's chances add up to 1, so a running total passes i + u within subject i's rows.
        totals, wanted = row_chances(law, risk).cumsum(axis=-1), np.arange(len(last)) + uniform[batch]
        rows = np.clip([*map(np.searchsorted, totals, wanted)], completions.first, last)
        risks.append(np.take_along_axis(risk, rows[:, None, None] if subjects.form else rows, axis=-1))
        chosen.append(rows)
    return np.concatenate(risks), np.concatenate(chosen)
