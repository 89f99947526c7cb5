"""Who was studied: the table of the cohort, the median follow-up and the numbers at risk."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.data import JointData
from bayesjm.data.formulas.levels import WHERE
from bayesjm.data.records import Outcomes
from bayesjm.errors import InputError
from bayesjm.files.cells import label, natural_key
from bayesjm.files.columns import require_column
from bayesjm.results.accuracy.turnbull import turnbull
from bayesjm.results.names import Names
from bayesjm.results.prediction.subjects import checked_times, require_event
from bayesjm.results.record import Record

#: The quartiles of fewer subjects than this would be their own values, so none are shown.
FEWEST = 6
#: A column with more values than this is not listed level by level.
MOST_LEVELS = 12
FOLLOW_UP_NOTE = (
    "Median follow-up is the reverse Kaplan-Meier estimate. An event in an interval ends follow-up at the "
    "interval's end, when it was seen."
)
_INDENT, _TOO_FEW = "\u2003", "too few to show"

type _Row = tuple[str, list[str]]


def cohort_table(fit: Record, by: str | None = None) -> pd.DataFrame:
    """Describe the fitted subjects: the columns that the model reads, the trajectories and the outcomes.

    It holds counts and quartiles, and no id, minimum or maximum. Quartiles of fewer than six subjects are
    withheld.

    Parameters
    ----------
    by : str, optional
        A column of the subjects table, such as the arm. Each of its values gets a column.

    Returns
    -------
    DataFrame
        Text, in the columns ``Characteristic``, ``All`` and one for each group. A row that belongs to the
        one above starts with an em space. Percentages are of the column's subjects.
    """
    data, structure = fit.data, fit.fitted.structure
    groups = {"All": np.ones(data.n_subjects, bool)} | groups_of(data, by)
    masks = list(groups.values())
    rows: list[_Row] = [("Subjects", [f"{mask.sum():,}" for mask in masks])]
    for name in model_columns(fit):
        if by is None or name != require_column(data.table, by, WHERE):
            rows += _column_rows(name, data.table[name], masks, as_factor=name in _factors(fit))
    for part in structure.trajectories:
        marker = fit.names.marker_of(part.name, several=len(structure.trajectories) > 1)
        rows += _trajectory_rows(data, part.name, marker or "the trajectory", masks)
    if structure.event and data.outcomes:
        rows += _outcome_rows(data.outcomes, masks, fit.names)
    return pd.DataFrame([[name, *cells] for name, cells in rows], columns=["Characteristic", *groups])


def median_follow_up(fit: Record) -> float:
    """Give the median follow-up by reverse Kaplan-Meier, or NaN if the curve never falls to a half.

    Right-censoring is the end of follow-up, and an event hides when that would have come. An event in an
    interval does so from the interval's end, since the subject was followed until it was seen. A subject
    who entered late counts from entry on.
    """
    return _reverse_median(_outcomes(fit, "median_follow_up"), slice(None))


def numbers_at_risk(fit: Record, times: ArrayLike, by: str | None = None) -> pd.DataFrame:
    """Count the fitted subjects by what is known of them at each time.

    Parameters
    ----------
    times : array_like
        On the event's clock.
    by : str, optional
        A column of the subjects table, each of whose values is counted apart.

    Returns
    -------
    DataFrame
        ``time``, after ``group`` with ``by``, and counts that add up to the number of subjects:
        ``at_risk`` (entered, and known to be event-free until then), ``uncertain`` (the event's interval
        spans the time), ``events`` and ``censored`` (before then), and ``not_entered``.
    """
    outcomes, tables = _outcomes(fit, "numbers_at_risk"), []
    time = checked_times("times", times)
    for name, mask in (groups_of(fit.data, by) or {"": np.ones(fit.data.n_subjects, bool)}).items():
        left, right, entry = outcomes.left[mask], outcomes.right[mask], outcomes.entry[mask]
        failed = np.isfinite(right)
        waiting = len(entry) - _before(entry, time, "right")
        censored, begun = _before(left[~failed], time, "left"), _before(left[failed], time, "left")
        events = _before(right[failed & (left < right)], time, "right")
        events += _before(right[left == right], time, "left")
        counts = {
            "at_risk": len(left) - waiting - censored - begun,
            "uncertain": begun - events,
            "events": events,
            "censored": censored,
            "not_entered": waiting,
        }
        tables.append(pd.DataFrame(({} if by is None else {"group": name}) | {"time": time} | counts))
    return pd.concat(tables, ignore_index=True)


def groups_of(data: JointData, by: str | None) -> dict[str, np.ndarray]:
    """Mark the subjects with each value of a column, under a heading such as ``arm: placebo``."""
    if by is None:
        return {}
    if not isinstance(by, str):
        raise InputError(f"by must be the name of one column of the subjects table, not {by!r}.")
    column = data.table[name := require_column(data.table, by, WHERE)]
    if (count := column.nunique()) > MOST_LEVELS:
        raise InputError(f"{name!r} has {count} values, and at most {MOST_LEVELS} groups fit in a table.")
    found = _levels(column) | ({"empty": blank} if (blank := column.isna().to_numpy()).any() else {})
    return {f"{name}: {level}": mask for level, mask in found.items()}


def model_columns(fit: Record) -> list[str]:
    """Give the columns of the subjects table that any part of the model reads."""
    structure = fit.fitted.structure
    names = list(structure.event.columns) if structure.event else []
    names += [c for part in structure.trajectories if part.covariates for c in part.covariates.design.columns]
    return list(dict.fromkeys(require_column(fit.data.table, name, WHERE) for name in names))


def figures(value: float, digits: int = 3) -> str:
    """Round to so many significant figures, but never a whole number's own, and write no exponent."""
    if not np.isfinite(value) or not 1e-5 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def _outcomes(fit: Record, what: str) -> Outcomes:
    require_event(fit.fitted.structure, what)
    assert fit.data.outcomes is not None
    return fit.data.outcomes


def _before(values: np.ndarray, time: np.ndarray, side: str) -> np.ndarray:
    """Count the values below each time; with ``side="right"``, those at it too."""
    return np.searchsorted(np.sort(values), time, side="right" if side == "right" else "left")


def _reverse_median(outcomes: Outcomes, who: np.ndarray | slice) -> float:
    left, right = outcomes.left[who], outcomes.right[who]
    if not (censored := np.isinf(right)).any():
        return np.nan
    last = np.where(censored, left, right)
    curve = turnbull(last, np.where(censored, last, np.inf), outcomes.entry[who])
    reached = curve.right[np.cumsum(curve.mass) >= 0.5 - 1e-9]
    return float(reached[0]) if len(reached) else np.nan


def _factors(fit: Record) -> set[str]:
    """Give the columns whose numbers the model takes as labels."""
    structure, event = fit.fitted.structure, fit.fitted.structure.event
    designs = [part.covariates.design for part in structure.trajectories if part.covariates]
    designs += [event.design, *([event.cure.design] if event.cure else [])] if event else []
    names = [name for each in designs for name in each.factor_columns()]
    names += (
        [name for each in (event.strata, event.frailty) if each for name in each.columns] if event else []
    )
    return {require_column(fit.data.table, name, WHERE) for name in names}


def _levels(column: pd.Series) -> dict[str, np.ndarray]:
    codes, values = pd.factorize(column, sort=column.dtype.kind in "fiub")
    masks = {label(value): codes == k for k, value in enumerate(values)}
    return masks if column.dtype.kind in "fiub" else {k: masks[k] for k in sorted(masks, key=natural_key)}


def _counts(chosen: np.ndarray, masks: list[np.ndarray]) -> list[str]:
    return [f"{(chosen & mask).sum():,} ({chosen[mask].mean():.1%})" for mask in masks]


def _quartiles(values: np.ndarray, masks: list[np.ndarray]) -> list[str]:
    seen = [values[mask & ~np.isnan(values)] for mask in masks]
    found = [np.quantile(each, [0.5, 0.25, 0.75]) for each in seen if len(each) >= FEWEST]
    # One number of decimals serves the row: three figures of its largest number, two of the widest range.
    sizes = [np.abs(found).max() / 100, np.ptp(found) / 10] if found else []
    decimals = max([-int(np.floor(np.log10(size))) for size in sizes if size > 1e-12] + [0])
    decimals *= not np.array_equal(found, np.round(found))
    written = ("{} ({} to {})".format(*(f"{q:z,.{decimals}f}" for q in each)) for each in found)
    return [next(written) if len(each) >= FEWEST else _TOO_FEW for each in seen]


def _column_rows(name: str, column: pd.Series, masks: list[np.ndarray], *, as_factor: bool) -> Iterator[_Row]:
    numeric, count = column.dtype.kind in "fiub", column.nunique()
    if numeric and column.dropna().isin([0, 1]).all():
        yield f"{name} = 1, n (%)", _counts((column == 1).to_numpy(), masks)
    elif numeric and count > 2 and not as_factor:
        yield f"{name}, median (IQR)", _quartiles(column.to_numpy(float), masks)
    elif count > MOST_LEVELS:
        yield f"{name}, number of levels", [f"{column[mask].nunique():,}" for mask in masks]
    else:
        yield f"{name}, n (%)", [""] * len(masks)
        yield from ((_INDENT + level, _counts(chosen, masks)) for level, chosen in _levels(column).items())
    if (blank := column.isna().to_numpy()).any():
        yield _INDENT + "empty, n (%)", _counts(blank, masks)


def _trajectory_rows(data: JointData, key: str, marker: str, masks: list[np.ndarray]) -> Iterator[_Row]:
    curves = data.curves[key]
    count = np.bincount(curves.subject, minlength=data.n_subjects)
    yield f"Observations of {marker}", [f"{count[mask].sum():,}" for mask in masks]
    yield _INDENT + "per subject, median (IQR)", _quartiles(count * 1.0, masks)
    what, size = "mean", None
    if curves.trials is not None or curves.exposure is not None:
        what, size = ("rate", curves.exposure) if curves.trials is None else ("share", curves.trials)
    total, weight = (np.bincount(curves.subject, each, data.n_subjects) for each in (curves.value, size))
    mean = np.divide(total, weight, out=np.full(data.n_subjects, np.nan), where=weight > 0)
    yield _INDENT + f"subject's {what}, median (IQR)", _quartiles(mean, masks)
    if not count.all():
        yield _INDENT + "subjects with none, n (%)", _counts(count == 0, masks)


def _outcome_rows(outcomes: Outcomes, masks: list[np.ndarray], names: Names) -> Iterator[_Row]:
    failed, exact = np.isfinite(outcomes.right), outcomes.left == outcomes.right
    yield f"Events{f' ({names.event})' if names.event else ''}, n (%)", _counts(failed, masks)
    if outcomes.causes:
        for cause in (*outcomes.causes, ""):
            if (own := failed & (outcomes.cause == cause)).any():
                yield _INDENT + (f"cause: {cause}" if cause else "cause not known"), _counts(own, masks)
    if (failed & ~exact).any():
        yield _INDENT + "time known exactly", _counts(exact, masks)
        yield _INDENT + "time known to an interval", _counts(failed & ~exact, masks)
    yield "Right-censored, n (%)", _counts(~failed, masks)
    if outcomes.entry.any():
        yield "Entered late, n (%)", _counts(outcomes.entry > 0, masks)
    medians = [_reverse_median(outcomes, mask) for mask in masks]
    yield (
        names.with_unit("Median follow-up"),
        [
            _TOO_FEW if mask.sum() < FEWEST else "not reached" if np.isnan(median) else figures(median)
            for mask, median in zip(masks, medians, strict=True)
        ],
    )
