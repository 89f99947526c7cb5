"""The check of predicted survival against Turnbull's estimate."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjm.checking import Seed, generator
from bayesjm.data import JointData
from bayesjm.data.formulas.design import Levels
from bayesjm.data.tables.outcomes import resolved_bounds
from bayesjm.errors import InputError, unknown_name
from bayesjm.model.event.curves import survival_from_entry
from bayesjm.model.event.description import Event
from bayesjm.model.event.survival import Baseline, Survival
from bayesjm.results.accuracy.turnbull import turnbull
from bayesjm.results.checks.common import MOST_SUBJECTS, Check, as_at_entry, sizes, some_draws, some_subjects
from bayesjm.results.checks.residuals import ScoreNodes, residual_table
from bayesjm.results.checks.score_tests import (
    AXIS,
    CONSTANT,
    RANK,
    SQUARE,
    Terms,
    indicators,
    standard_terms,
    term_slopes,
)
from bayesjm.results.prediction.curves import as_fitted
from bayesjm.results.prediction.score_draws import draw_scores
from bayesjm.results.prediction.subjects import require_event

if TYPE_CHECKING:
    from bayesjm.results.record import Record

_MOST_GROUPS, _MOST_NUMERIC_LEVELS, _GRID = 24, 6, 81


def check_survival(
    fit: "Record",
    *,
    by: str | None = None,
    draws: int = 200,
    max_subjects: int | None = MOST_SUBJECTS,
    random_seed: Seed = None,
) -> Check:
    """Set the survival predicted from trajectories and covariates beside Turnbull's model-free estimate.

    Parameters
    ----------
    fit : Fit
        With an event.
    by : str, optional
        A column of the subjects table, in the model or not, or ``"risk"`` for the predicted log relative
        hazard. Numbers with more than six values are cut into thirds. By default there is one group.
    draws : int
        How many parameter draws and bootstrap samples make the 95% bands.
    max_subjects : int or None
        A larger cohort is checked on a fixed random sample of this size, with a warning at the default.
    random_seed : int or Generator, optional
        For the bands.

    Returns
    -------
    Check
        ``table`` has ``group, n, events, chi_square, df, p_value``: a score test of whether the group's
        log hazard departs from the model's in level, trend or curvature. ``curves`` has ``group, time``,
        the model's ``predicted, lower, upper``, Turnbull's ``observed, observed_lower, observed_upper``,
        and ``determined``, which is false where Turnbull's curve is only interpolated.
    """
    event = require_event(fit.fitted.structure, "check_survival")
    data, rng = some_subjects(fit.data, max_subjects), generator(random_seed)
    assert data.outcomes is not None
    names, group = subject_groups(fit, data, by, rng)
    bounds = np.stack([*resolved_bounds(data.outcomes, event.resolution), data.outcomes.entry])
    times = check_times(event, *bounds[:2])
    predicted = _predicted(curves_from_entry(fit, data, draws, rng), indicators(group, len(names))[0], times)
    tests = group_tests(fit, data, group)
    rows, curves = [], []
    for k, name in enumerate(names):
        own = bounds[:, group == k]
        counts = {"group": name, "n": own.shape[1], "events": np.isfinite(own[1]).sum()}
        rows.append(counts | tests[k])
        lower, upper = np.quantile(predicted[:, k], [0.025, 0.975], axis=0)
        model = {"predicted": predicted[:, k].mean(axis=0), "lower": lower, "upper": upper}
        curve = pd.DataFrame({"group": name, "time": times} | model | _observed(own, times, draws, rng))
        curves.append(curve[times <= own[np.isfinite(own)].max()])
    return Check("survival", pd.DataFrame(rows), pd.concat(curves, ignore_index=True), *sizes(data, fit))


def check_times(event: Event, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Give a grid. Model-free curves are known best at visits, so where those are few they join it."""
    visits = np.unique(right[(left < right) & np.isfinite(right)])
    return np.union1d(np.linspace(0, event.follow_up, _GRID), visits if len(visits) < _GRID else [])


def group_tests(
    fit: "Record", data: JointData, group: np.ndarray, cause: int | None = None
) -> list[dict[str, float]]:
    """Test each group's log hazard, of any cause or of one, for a departure in level, trend or curvature."""
    count, n_strata = int(group.max()) + 1, require_event(fit.fitted.structure, "a check").n_strata

    def terms(nodes: ScoreNodes) -> list[Terms]:
        member, strata = indicators(group[nodes.positions], count), indicators(nodes.event.stratum, n_strata)
        free = [
            (standard_terms(nodes, fit.fitted.point.eigenvalue), CONSTANT),
            (strata, CONSTANT),
            (strata, AXIS),
        ]
        return [(member, CONSTANT), (member, RANK), (member, SQUARE), *free]

    scores = term_slopes(fit, data, terms, cause)
    tested, fitted = np.split(np.arange(len(scores.total)), [3 * count])
    return [scores.test(tested[k::count], fitted) for k in range(count)]


def subject_groups(
    fit: "Record", data: JointData, by: str | None, rng: np.random.Generator
) -> tuple[list[str], np.ndarray]:
    """Give the groups' names, and each subject's position among them."""
    if by is None:
        return ["all"], np.zeros(data.n_subjects, int)
    if by in data.table:
        column = data.table[by]
    elif by == "risk":
        column = residual_table(fit, data, rng)["risk"].round(9)
    else:
        raise unknown_name("column for by=", by, [*map(str, data.table), "risk"])
    known, codes = column.notna().to_numpy(), np.zeros(len(column), int)
    if column.dtype.kind in "iuf" and column.nunique() > _MOST_NUMERIC_LEVELS:
        low, high = np.quantile(column[known], [1 / 3, 2 / 3])
        names = [f"{by} ≤ {low:.4g}", f"{low:.4g} < {by} ≤ {high:.4g}", f"{by} > {high:.4g}"]
        codes[known] = np.searchsorted([low, high], column[known])
    elif column.nunique() > _MOST_GROUPS:
        raise InputError(f"by={by!r} has {column.nunique()} levels; at most {_MOST_GROUPS} can be checked.")
    else:
        present = column[known].to_frame(by)
        levels = Levels.from_column(present, by, data.ids[known])
        names = [f"{by} = {level}" for level in levels.names]
        codes[known] = levels.codes(present, data.ids[known])
    used, codes = np.unique(np.where(known, codes, len(names)), return_inverse=True)
    return [[*names, f"{by} missing"][k] for k in used], codes


def curves_from_entry(fit: "Record", data: JointData, draws: int, rng: np.random.Generator) -> Survival:
    """Give the subjects' curves, from what was known of them on entry."""
    structure, parameters = fit.fitted.structure, some_draws(fit, draws)
    observations = as_at_entry(structure, data)
    assert structure.event is not None and observations.event is not None
    arrays, scores = observations.event, None
    if structure.trajectories:
        given = observations.without_event() if arrays.entry is None else observations
        scores = as_fitted(
            fit.info, parameters, draw_scores(structure, given, fit.fitted.point, parameters, rng)
        )
    entry = arrays.bounds[:, 0] * structure.event.follow_up
    baseline = Baseline(structure.event, parameters.hazard, False)
    return survival_from_entry(baseline, arrays, parameters, scores, entry, rng)


def watched(law: Survival, times: np.ndarray) -> np.ndarray:
    """Give the share of each step of the grid that comes after each subject's entry."""
    return np.clip((times[1:, None] - law.start) / np.diff(times)[:, None], 0, 1)


def _predicted(law: Survival, member: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Give what Turnbull's curve estimates under the model, by draw, group and time.

    That is the product of the hazards of those under observation. Without delayed entry it is the
    average of the subjects' survival curves.
    """
    shares, waiting = watched(law, times), np.ones((len(law.relative), len(law.start)))
    curves = np.ones((len(times), len(waiting), len(member)))
    for k, later in law.values("survival", times[1:]):
        failing, at_risk = (waiting - later) @ member.T, waiting @ (member * shares[k]).T
        curves[k + 1], waiting = curves[k] * np.clip(1 - failing / (at_risk + 1e-300), 0, 1), later
    return curves.transpose(1, 2, 0)


def _observed(
    bounds: np.ndarray, times: np.ndarray, draws: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Give Turnbull's curve, with a bootstrap band."""
    estimate, n = turnbull(*bounds), bounds.shape[1]
    again = [turnbull(*bounds[:, rng.integers(n, size=n)]).survival(times) for _ in range(draws)]
    lower, upper = np.quantile(again, [0.025, 0.975], axis=0)
    inside = (estimate.left < times[:, None]) & (times[:, None] < estimate.right) & (estimate.mass > 1e-6)
    return {
        "observed": estimate.survival(times),
        "observed_lower": lower,
        "observed_upper": upper,
        "determined": ~inside.any(axis=1),
    }
