"""Prepare trajectories as the paper does. `JointData` has an option for each step but `fill_calendar`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.data import JointData
from bayesjm.data.ids import match_ids, unmatched
from bayesjm.data.tables.steps import days_from_weekday, transform_values
from bayesjm.errors import InputError
from bayesjm.files.cells import tidy_text
from bayesjm.files.options import Options
from bayesjm.files.reading import Source, open_table
from bayesjm.limits import check_limit


def log_amount(amount: ArrayLike) -> np.ndarray:
    """Return log(0.5 + amount), the paper's scale for daily amounts. NaN stays NaN.

    Examples
    --------
    >>> log_amount([0.5, 0]).round(3).tolist()
    [0.0, -0.693]
    """
    return transform_values(np.asarray(amount, dtype=float), "log_half", "amount")


def any_use(amount: ArrayLike) -> np.ndarray:
    """Return 1 where the amount is above 0, and 0 where it is 0. NaN stays NaN.

    Examples
    --------
    >>> any_use([0, 2.5, None]).tolist()
    [0.0, 1.0, nan]
    """
    return transform_values(np.asarray(amount, dtype=float), "use", "amount")


def align_weekday(
    calendar: Source,
    *,
    id: str = "id",
    date: str = "date",
    weekday: str = "sunday",
    days: int | None = 80,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Keep a fixed number of days from each subject's first Sunday, so that weekly cycles line up.

    Parameters
    ----------
    calendar : DataFrame or path
        A row per subject and date.
    id, date : str
        Its columns.
    weekday : str
        Day 1 is the first such day on or after the subject's earliest date.
    days : int, optional
        How many days to keep; None keeps all from day 1 on.
    dayfirst, date_format : optional
        As in `JointData`.

    Returns
    -------
    DataFrame
        ``id``, ``time`` (1, 2, ...) and the calendar's other columns, sorted by subject and time.
    """
    options = Options.checked(
        {"first_weekday": weekday, "days": days, "dayfirst": dayfirst, "date_format": date_format}
    )
    table = open_table(calendar, "the calendar", options, key=id)
    id, date = table.require(id), table.require(date)
    subject, ids = table.ids(id)
    dates = table.dates(date)
    if np.isnan(dates).any():
        raise InputError(f"The calendar has no date in {table.rows(np.isnan(dates))}.")
    others = [name for name in table.frame if name not in (id, date)]
    if clash := {"id", "time"} & {name.casefold() for name in others}:
        raise InputError(
            f"Rename the calendar's column {min(clash)!r}: the result has such a column of its own."
        )
    time = days_from_weekday(subject, dates, len(ids), options.first_weekday)
    order = np.lexsort((time, subject))
    order = order[(time[order] >= 1) & (time[order] <= (days or np.inf))]
    columns = {"id": ids[subject], "time": time.astype(int)} | {
        name: table.covariate(name) for name in others
    }
    return pd.DataFrame({name: column[order] for name, column in columns.items()})


def fill_calendar(
    use_days: Source,
    *,
    first: int,
    last: int,
    ids: Iterable[object] | None = None,
    id: str = "id",
    day: str = "day",
    amount: str | None = None,
) -> pd.DataFrame:
    """Turn a list of the days with use into a full calendar, with 0 on every other day.

    This assumes that every day from `first` to `last` was asked about.

    Parameters
    ----------
    use_days : DataFrame or path
        A row per subject and day of use. Days outside the calendar are left out.
    first, last : int
        The calendar's first and last day.
    ids : iterable, optional
        Every subject. Without it, those who never used are absent from the result.
    id, day : str
        The columns of `use_days`.
    amount : str, optional
        A column to add up within each day. Without it a day of use is 1.

    Returns
    -------
    DataFrame
        ``id, time, value``, with a row for every subject and day.
    """
    if first != int(first) or last != int(last) or first > last:
        raise InputError(f"first and last must be whole days in order, not {first} and {last}.")
    table = open_table(use_days, "the table of use days", Options(), key=id)
    codes, names = table.ids(table.require(id))
    everyone = names if ids is None else np.array(list(dict.fromkeys(map(tidy_text, ids))), dtype=object)
    positions = match_ids(names, everyone)
    if (positions < 0).any():
        raise unmatched(names[positions < 0], everyone, table.where, "ids")
    days = table.numbers(table.require(day))
    if (bad := days != np.round(days)).any():
        raise InputError(f"The table of use days has no whole day in {table.rows(bad)}.")
    width = int(last - first + 1)
    check_limit("rows", width * len(everyone))
    inside = (days >= first) & (days <= last)
    cell = positions[codes[inside]] * width + (days[inside] - first).astype(int)
    weights = table.numbers(table.require(amount))[inside] if amount else None
    total = np.bincount(cell, weights, minlength=width * len(everyone))
    time = np.tile(np.arange(int(first), int(last) + 1), len(everyone))
    return pd.DataFrame(
        {"id": np.repeat(everyone, width), "time": time, "value": total if amount else np.sign(total)}
    )


def landmark(data: JointData, time: float, *, straddling: str = "drop") -> JointData:
    """Split data that were recorded on one clock: the trajectory up to `time`, the event from then on.

    Parameters
    ----------
    data : JointData
        With trajectories and events on the same clock, in the same unit.
    time : float
        The landmark. It becomes 0 on the event clock.
    straddling : {"drop", "keep"}
        An event whose interval contains the landmark may have come before it. Such a subject is left out,
        or kept with the interval cut at the landmark.

    Returns
    -------
    JointData
        The subjects at risk at the landmark. Its `left_out` lists the others by reason.
    """
    return data.at_landmark(time, straddling=straddling)
