"""The check of each cause's predicted incidence against the nonparametric estimate."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjm.checking import Seed, generator
from bayesjm.data.tables.outcomes import resolved_bounds
from bayesjm.errors import InputError
from bayesjm.model.event.outcomes import possible_causes
from bayesjm.model.event.trial_survival import TrialSurvival
from bayesjm.results.accuracy.incidence import incidence
from bayesjm.results.checks.common import MOST_SUBJECTS, Check, sizes, some_subjects
from bayesjm.results.checks.score_tests import indicators
from bayesjm.results.checks.survival import (
    check_times,
    curves_from_entry,
    group_tests,
    subject_groups,
    watched,
)
from bayesjm.results.prediction.subjects import require_event

if TYPE_CHECKING:
    from bayesjm.results.record import Record


def check_incidence(
    fit: "Record",
    *,
    by: str | None = None,
    draws: int = 200,
    max_subjects: int | None = MOST_SUBJECTS,
    random_seed: Seed = None,
) -> Check:
    """Set each cause's predicted cumulative incidence beside a model-free estimate.

    That estimate is Aalen and Johansen's, extended to interval censoring, late entry and unknown causes.

    Parameters
    ----------
    fit : Fit
        With causes.
    by, draws, max_subjects, random_seed
        As in `check_survival`.

    Returns
    -------
    Check
        As from `check_survival`, with a column ``cause`` in both tables. Each test is of that cause's hazard.
    """
    event = require_event(fit.fitted.structure, "check_incidence")
    if not event.causes:
        raise InputError("check_incidence needs causes, from JointData(cause=...). Use check_survival.")
    data, rng = some_subjects(fit.data, max_subjects), generator(random_seed)
    assert data.outcomes is not None
    names, group = subject_groups(fit, data, by, rng)
    bounds = np.stack([*resolved_bounds(data.outcomes, event.resolution), data.outcomes.entry])
    times, possible = check_times(event, *bounds[:2]), possible_causes(event, data.outcomes)
    law = curves_from_entry(fit, data, draws, rng)
    assert isinstance(law, TrialSurvival)
    predicted = _predicted(law, indicators(group, len(names))[0], times)
    observed = [
        _observed(bounds[:, group == k], possible[:, group == k], times, draws, rng)
        for k in range(len(names))
    ]
    rows, curves = [], []
    for c, cause in enumerate(event.causes):
        for k, (name, test) in enumerate(zip(names, group_tests(fit, data, group, c), strict=True)):
            own, label = bounds[:, group == k], {"cause": cause, "group": name}
            counts = {"n": own.shape[1], "events": ((data.outcomes.cause == cause) & (group == k)).sum()}
            rows.append(label | counts | test)
            lower, upper = np.quantile(predicted[:, :, c, k], [0.025, 0.975], axis=1)
            model = {
                "time": times,
                "predicted": predicted[:, :, c, k].mean(axis=1),
                "lower": lower,
                "upper": upper,
            }
            curve = pd.DataFrame(label | model | {key: values[c] for key, values in observed[k].items()})
            curves.append(curve[times <= own[np.isfinite(own)].max()])
    return Check("incidence", pd.DataFrame(rows), pd.concat(curves, ignore_index=True), *sizes(data, fit))


def _predicted(law: TrialSurvival, member: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Give what the estimate estimates under the model, by time, draw, cause and group."""
    before, shares = (
        np.zeros((len(law.relative), law.baseline.event.n_causes, len(law.start))),
        watched(law, times),
    )
    curves = np.zeros((len(times), *before.shape[:2], len(member)))
    for k, after in law.incidences(times[1:]):
        at_risk = (1 - before.sum(axis=1, keepdims=True)) @ (member * shares[k]).T
        hazard = (after - before) @ member.T / (at_risk + 1e-300)
        hazard /= np.maximum(hazard.sum(axis=1, keepdims=True), 1)
        curves[k + 1], before = curves[k] + (1 - curves[k].sum(axis=1, keepdims=True)) * hazard, after
    return curves


def _observed(
    bounds: np.ndarray, possible: np.ndarray, times: np.ndarray, draws: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Give the estimate with a bootstrap band, by cause and time."""
    (left, right, entry), n = bounds, bounds.shape[1]
    estimate = incidence(left, right, entry, possible)
    weights = (np.bincount(rng.integers(n, size=n), minlength=n) * 1.0 for _ in range(draws))
    again = [
        incidence(left, right, entry, possible, weight=w, start=estimate, tolerance=3e-4) for w in weights
    ]
    lower, upper = np.quantile([each.at(times) for each in again], [0.025, 0.975], axis=0)
    # Between two visits the data do not say how far the curve has got.
    following = np.append(estimate.times, np.inf)[np.searchsorted(estimate.times, times)]
    known = np.append(0, np.sort(left))
    between = (times < following) & (known[np.searchsorted(known, following) - 1] < times)
    between &= np.isin(following, right[np.isfinite(right) & (left < right)])
    middle = estimate.at(times)
    curves = {"observed": middle, "observed_lower": lower, "observed_upper": upper}
    if between.any() and not between.all():
        for each in curves.values():
            each[:, between] = [np.interp(times[between], times[~between], own[~between]) for own in each]
    return curves | {"determined": np.broadcast_to(~between, middle.shape)}
