"""Time to first use, from self-reports, urine tests and the last contact."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesjm.data.ids import match_ids, refuse_repeats, refuse_totals, unmatched
from bayesjm.data.tables.steps import first_days
from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.cells import distinct_text, natural_key, parse_numbers
from bayesjm.files.missing import check_columns, review_event_times, review_times, review_values
from bayesjm.files.options import Missing, Options
from bayesjm.files.reading import Source, open_table
from bayesjm.files.table import Table

_RESULTS = {"positive": "1", "pos": "1", "+": "1", "negative": "0", "neg": "0", "-": "0"}
_TIME_NAMES = ("day", "date", "time")


@dataclass(frozen=True)
class _Records:
    """Dated statements about use: each one's subject, day, and whether it shows use."""

    subject: np.ndarray
    day: np.ndarray
    used: np.ndarray

    def first(self, mask: np.ndarray, n: int) -> np.ndarray:
        return first_days(self.subject[mask], self.day[mask], n)

    def last(self, mask: np.ndarray, n: int) -> np.ndarray:
        """Return each subject's latest marked day, or 0."""
        return np.maximum(-first_days(self.subject[mask], -self.day[mask], n), 0.0)


def relapse_intervals(
    reports: Source | None = None,
    tests: Source | None = None,
    subjects: Source | None = None,
    *,
    id: str = "id",
    time: str | None = None,
    amount: str | None = None,
    result: str = "positive",
    last_contact: str | Sequence[str] | None = None,
    origin: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    missing: Missing | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Find each subject's first use after day 0, by the paper's rules.

    1. ``self_report``: the first reported use is an exact time, unless a positive test came before it.
    2. ``positive_test``: otherwise use began between the previous negative test (or 0) and the first
       positive one.
    3. ``censored``: with neither, the subject is right-censored at the last contact.
    4. ``no_follow_up``: with no contact after day 0, the subject is right-censored at 0.

    Records on or before day 0 belong to the baseline and are not looked at.

    Parameters
    ----------
    reports : DataFrame or path, optional
        A row per day of self-reported use or, with `amount`, per day asked about.
    tests : DataFrame or path, optional
        A row per urine test.
    subjects : DataFrame or path, optional
        A row per subject. Its columns are carried into the result.
    id : str
        The id column of every table.
    time : str, optional
        The day or date column of `reports` and `tests`; by default ``day``, ``date`` or ``time``.
    amount : str, optional
        The column of `reports` in which a value above 0 means use.
    result : str
        The column of `tests`: 1/0, yes/no or positive/negative. An empty cell is a missed test.
    last_contact : str or list of str, optional
        The column of `subjects` with the last interview, or several visit columns of which the latest
        counts. Later records are left out, with a warning. By default, and where it is empty, the last
        contact is the subject's latest record.
    origin : str, optional
        For dates: the column of `subjects` with each one's day 0.
    dayfirst, date_format, missing, encoding, decimal : optional
        As in `JointData`.

    Returns
    -------
    DataFrame
        ``id, left, right, rule`` and the other columns of `subjects`. ``right`` is infinite if censored.

    Examples
    --------
    >>> reports = pd.DataFrame({"id": ["a"], "day": [9]})
    >>> tests = pd.DataFrame({"id": list("abbc"), "day": [14, 14, 30, 30], "positive": [1, 0, 1, 0]})
    >>> relapse_intervals(reports, tests)
      id  left  right           rule
    0  a   9.0    9.0    self_report
    1  b  14.0   30.0  positive_test
    2  c  30.0    inf       censored
    """
    if reports is None and tests is None:
        raise InputError("Give self-reports, urine tests, or both.")
    if subjects is None and (origin or last_contact):
        raise InputError("origin and last_contact name columns of the subjects table, which was not given.")
    spelling = {"dayfirst": dayfirst, "date_format": date_format, "missing": missing}
    options = Options.checked(spelling | {"encoding": encoding, "decimal": decimal})
    diary, urine, people = (
        None if source is None else open_table(source, f"the {role} table", options, key=id, role=role)
        for role, source in [("reports", reports), ("tests", tests), ("subjects", subjects)]
    )
    check_columns(options, (name for t in (diary, urine, people) if t is not None for name in t.frame))
    ids = _everyone(people, [table for table in (diary, urine) if table is not None], id)
    n, start = len(ids), None
    if people is not None and origin:
        start = people.dates(people.require(origin))
        if np.isnan(start).any():
            raise InputError(f"The origin {origin!r} has no date for ids {name_some(ids[np.isnan(start)])}.")
    said = _records(diary, _reported_use(diary, amount, id, time), ids, id, time, start)
    tested = _records(urine, _test_results(urine, result), ids, id, time, start)

    end = np.maximum(said.last(said.day > 0, n), tested.last(tested.day > 0, n))
    if people is not None and last_contact:
        columns = [
            people.require(name)
            for name in ([last_contact] if isinstance(last_contact, str) else last_contact)
        ]
        review_event_times(people, columns)
        stated = np.fmax.reduce(
            [people.numbers(c) if start is None else people.dates(c) - start for c in columns]
        )
        end = np.where(np.isnan(stated), end, np.maximum(stated, 0))
    first_report, first_positive = (r.first(r.used & (r.day > 0), n) for r in (said, tested))
    first_sign = np.minimum(first_report, first_positive)
    if (late := np.isfinite(first_sign) & (first_sign > end)).any():
        warnings.warn(
            f"The first sign of use comes after the last contact for ids {name_some(ids[late])}, who are "
            "right-censored at that contact.",
            DataWarning,
            stacklevel=2,
        )
    exact = (first_sign <= end) & (first_report <= first_positive)
    between = (first_sign <= end) & ~exact
    last_negative = tested.last(~tested.used & (tested.day < first_positive[tested.subject]), n)
    columns_out = {
        "id": ids,
        "left": np.select([exact, between], [first_report, last_negative], end),
        "right": np.where(exact | between, first_sign, np.inf),
        "rule": np.select(
            [exact, between, end > 0], ["self_report", "positive_test", "censored"], "no_follow_up"
        ),
    }
    return pd.DataFrame(columns_out | _carried(people, id, set(columns_out)))


def _everyone(people: Table | None, tables: list[Table], id: str) -> np.ndarray:
    if people is not None:
        codes, ids = people.ids(people.require(id))
        refuse_totals(ids, people.where)
        refuse_repeats(codes, ids, people.where)
        return ids
    ids = np.empty(0, dtype=object)
    for table in tables:
        names = table.ids(table.require(id))[1]
        refuse_totals(names, table.where)
        ids = np.concatenate([ids, names[match_ids(names, ids) < 0]])
    return np.array(sorted(ids, key=natural_key), dtype=object)


def _time_column(table: Table, time: str | None) -> str:
    found = [column for name in _TIME_NAMES if (column := table.find(name))]
    if time is None and len(found) > 1:
        raise InputError(
            f"{table.where.capitalize()} has the columns {name_some(found)}. Choose with the option time."
        )
    return table.require(time or next(iter(found), "day"), "Name it with the option time.")


def _reported_use(table: Table | None, amount: str | None, id: str, time: str | None) -> np.ndarray:
    if table is None:
        return np.empty(0)
    if amount is not None:
        values = table.numbers(column := table.require(amount))
        if (values < 0).any():
            raise InputError(
                f"The reports table has a negative amount in {table.rows(values < 0)}. List codes for "
                "missing values in the option missing."
            )
        review_values(table, [column], values)
        return values
    # Taking every row of a full calendar for a day of use would make everyone relapse on day 1.
    for name in table.frame.columns.difference([table.require(id), _time_column(table, time)]):
        if (parse_numbers(table.frame[name], replace(table.decimals, stated=True))[0] == 0).any():
            raise InputError(
                f"Column {name!r} of the reports table holds zeros. If those are days without use, name it "
                "with the option amount; if every row is a day of use, remove that column."
            )
    return np.ones(len(table.frame))


def _test_results(table: Table | None, result: str) -> np.ndarray:
    if table is None:
        return np.empty(0)
    column = table.require(result, "Name it with the option result.")
    codes, texts = distinct_text(table.frame[column])
    # A lone "-" is a negative only beside a "+"; otherwise it may be a missed test.
    words = {word: flag for word, flag in _RESULTS.items() if word != "-" or "+" in texts}
    cells = np.array([words.get(text.lower(), text) for text in texts], dtype=object)[codes]
    values = replace(table, frame=pd.DataFrame({column: cells}, index=table.frame.index)).numbers(column)
    if (bad := ~np.isnan(values) & (values != 0) & (values != 1)).any():
        raise InputError(
            f"Column {column!r} of the tests table must be 1/0, yes/no or positive/negative, but has "
            f"{name_some(f'{v:g}' for v in np.unique(values[bad]))} ({table.rows(bad)})."
        )
    return values


def _records(
    table: Table | None, use: np.ndarray, ids: np.ndarray, id: str, time: str | None, start: np.ndarray | None
) -> _Records:
    if table is None:
        return _Records(np.empty(0, dtype=int), np.empty(0), np.empty(0, dtype=bool))
    codes, names = table.ids(table.require(id))
    positions = match_ids(names, ids)
    if (positions < 0).any():
        raise unmatched(names[positions < 0], ids, table.where, "the subjects table")
    subject, column = positions[codes], _time_column(table, time)
    day = table.numbers(column, shared_codes=False) if start is None else table.dates(column) - start[subject]
    review_times(table, column, day)
    given = ~np.isnan(use)
    if (bad := given & ~np.isfinite(day)).any():
        raise InputError(f"{table.where.capitalize()} has no {column} in {table.rows(bad)}.")
    return _Records(subject[given], day[given], use[given] > 0)


def _carried(people: Table | None, id: str, taken: set[str]) -> dict[str, np.ndarray]:
    if people is None:
        return {}
    names = [name for name in people.frame if name != people.find(id)]
    if clash := [name for name in names if name.casefold() in taken]:
        raise InputError(
            f"The subjects table already has {name_some(clash)}, which the result would replace."
        )
    return {name: people.covariate(name) for name in names}
