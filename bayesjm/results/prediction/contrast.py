"""A cohort's average survival when a covariate is set to one value or another."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.checking import Seed
from bayesjm.data import JointData
from bayesjm.errors import InputError, unknown_name
from bayesjm.files.columns import column_key
from bayesjm.files.reading import Source
from bayesjm.limits import check_limit
from bayesjm.model.event.curves import completing_numbers, survival_of
from bayesjm.model.event.predictors import Predictors, predictors
from bayesjm.model.structure import Event
from bayesjm.results.prediction.curves import as_fitted, band, baseline_of, checked_quantity
from bayesjm.results.prediction.extrapolation import warn_past_follow_up
from bayesjm.results.prediction.subjects import (
    NewTrajectories,
    Subjects,
    checked_times,
    read_subjects,
    require_event,
)
from bayesjm.results.record import Record
from bayesjm.results.summary import tail_probabilities


def contrast(
    fit: Record,
    trajectories: NewTrajectories = None,
    subjects: Source | None = None,
    *,
    treatment: Mapping[str, Any],
    control: Mapping[str, Any],
    times: ArrayLike | None = None,
    quantity: str = "survival",
    cause: str | None = None,
    level: float = 0.95,
    extrapolate: bool = False,
    draws: int = 1000,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Average survival over a cohort with covariates set one way and then another, and take the difference.

    Everyone keeps their trajectory and their other covariates. The intervals are for this cohort, not
    for a population that it was sampled from. The difference is causal only if the model holds every
    confounder, as when the covariate was randomised.

    Parameters
    ----------
    trajectories, subjects, level, extrapolate, draws, random_seed
        As in `predict`.
    treatment, control : dict
        Values by column of the subjects table, such as ``{"arm": "Methadone"}``. The strata's column
        may be among them. An empty dict leaves everyone as they are.
    times, quantity, cause
        As in `predict_survival`.

    Returns
    -------
    DataFrame
        ``setting, time, estimate, lower, upper``, for the settings ``treatment``, ``control`` and
        ``difference`` (the first less the second).
    """
    event, tails = require_event(fit.fitted.structure, "contrast"), tail_probabilities(level)
    which = checked_quantity(event, quantity, cause)
    horizons = np.linspace(0, event.follow_up, 101) if times is None else checked_times("times", times)
    data = read_subjects(fit, trajectories, subjects)
    settings = [_changed(event, data, values) for values in (treatment, control)]
    cohort = Subjects.of(fit, data, draws)
    check_limit("numbers", 3 * draws * len(horizons), "draws × times")
    baseline, means = baseline_of(cohort, extrapolate), np.zeros((2, draws, len(horizons)))
    # Subjects get random numbers of their own, or the doubt about their scores would not average out.
    for block, scores in cohort.scores(0 if random_seed is None else random_seed, common=False):
        for mean, known in zip(means, settings, strict=True):
            own, seen = known.of(block), as_fitted(fit.info, cohort.draws, scores)
            uniform, start = completing_numbers(own, draws, 0, block.start), np.zeros(len(own.stratum))
            curves: Any = survival_of(baseline, own, cohort.draws, seen, start, uniform=uniform)
            for k, values in (
                curves.values(quantity, horizons) if which is None else curves.incidences(horizons)
            ):
                mean[:, k] += (values if which is None else values[:, which]).sum(axis=1) / data.n_subjects
    warn_past_follow_up(fit, np.unique([known.stratum for known in settings]), extrapolate, horizons[:, None])
    estimate, lower, upper = band(np.hstack([*means, means[0] - means[1]]), tails)
    setting = np.repeat(["treatment", "control", "difference"], len(horizons))
    return pd.DataFrame(
        {
            "setting": setting,
            "time": np.tile(horizons, 3),
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
        }
    )


def _changed(event: Event, data: JointData, values: Mapping[str, Any]) -> Predictors:
    if not isinstance(values, Mapping) or not all(np.isscalar(value) for value in values.values()):
        raise InputError(
            f'Give treatment and control as one value by column, like {{"z": 1}}; got {values!r}.'
        )
    used, table = event.columns, data.table.copy()
    for name, value in values.items():
        if column_key(name) not in map(column_key, used):
            raise unknown_name("covariate", name, used)
        table[next((c for c in table if column_key(c) == column_key(name)), name)] = value
    # A column that the new table lacks, because it is set here, can inform no imputation but as it is set.
    before = data.table.assign(**{name: table[name] for name in table if name not in data.table})
    return predictors(event, table, data.ids, before)
