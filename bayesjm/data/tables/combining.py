"""Put the tables together, going on after each problem so that all of them are found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.data import landmark
from bayesjm.data.ids import match_ids, refuse_repeats, refuse_totals, unmatched
from bayesjm.data.records import Curves, Outcomes
from bayesjm.data.tables.outcomes import NOT_TIMES, outcome_columns, read_event_free_times, read_outcomes
from bayesjm.data.tables.problems import Problems
from bayesjm.data.tables.repeated import changing, one_row_each
from bayesjm.data.tables.spellings import review_levels
from bayesjm.data.tables.trajectories import Layout, find_layout, read_curves
from bayesjm.errors import InputError, unknown_name
from bayesjm.files.cells import natural_key
from bayesjm.files.columns import column_key
from bayesjm.files.dates import looks_like_dates, parse_dates
from bayesjm.files.missing import check_columns, review_event_times, review_values
from bayesjm.files.options import PER_TRAJECTORY, Options
from bayesjm.files.reading import Source, open_table
from bayesjm.files.table import Table
from bayesjm.limits import check_limit

type Trajectories = Source | Mapping[str, Source] | None


@dataclass
class Reading:
    """What could be read, what was set aside (``notes``), and what is wrong (``problems``)."""

    ids: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=object))
    curves: dict[str, Curves] = field(default_factory=dict)
    outcomes: Outcomes | None = None
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: dict[str, Any] = field(default_factory=lambda: {"columns": [], "observations": {}})
    problems: Problems = field(default_factory=Problems)

    def take(self, index: np.ndarray) -> "Reading":
        """Return the subjects at these positions, which may repeat."""
        outcomes = self.outcomes and self.outcomes.of(index)
        curves = {name: _take_curves(c, index, len(self.ids)) for name, c in self.curves.items()}
        table = self.table.iloc[index].reset_index(drop=True)
        return Reading(self.ids[index], curves, outcomes, table, self.notes, self.problems)


@dataclass
class _Long:
    """A trajectory table: its rows' ids as codes into `names`, and the trajectories that it holds."""

    table: Table
    id_column: str
    codes: np.ndarray
    names: np.ndarray
    layouts: list[Layout]
    used: set[str]
    subject: np.ndarray = field(init=False)
    varying: dict[str, str] = field(default_factory=dict)


def read_data(
    trajectories: Trajectories, subjects: Source | None, options: Options, *, outcomes: bool
) -> Reading:
    """Read the tables as far as they allow."""
    if trajectories is None and subjects is None:
        raise InputError("Give a trajectories table, a subjects table, or both.")
    if outcomes not in (True, False):
        raise InputError(f"The option outcomes must be true or false, not {outcomes!r}.")
    reading = Reading()
    problems = reading.problems
    longs = _open_trajectories(trajectories, options, problems)
    people = None
    if subjects is not None:
        with problems.collect():
            people, reading.ids = _open_subjects(subjects, options, problems)
    # New subjects are read with the options of a fit, and need not have every column that its tables had.
    if outcomes and not problems:
        with problems.collect():
            check_columns(options, _column_names(longs, people, options))
    if people is None:
        reading.ids = _all_ids(longs)
    with problems.collect():
        check_limit("subjects", len(reading.ids))
        if not len(reading.ids) and not problems:
            raise InputError("There are no subjects: the table has a header but no rows.")
    for long in longs:
        positions = match_ids(long.names, reading.ids)
        if (positions < 0).any():
            lost = long.names[positions < 0]
            problems.add(str(unmatched(lost, reading.ids, long.table.where, "the subjects table")))
        long.subject = positions[long.codes]
    if subjects is None and longs and len(reading.ids):
        people, has_outcome = _subjects_from(longs[0], reading, options, outcomes=outcomes)
        outcomes = outcomes and has_outcome

    origin_dates = partial(_origin_dates, people=people, longs=longs, ids=reading.ids)
    for long in longs:
        for layout in long.layouts:
            if people is None and subjects is not None and options.of("origin", layout.name):
                continue  # its origin may be in the table that could not be read
            if read := read_curves(long.table, layout, long.subject, reading.ids, origin_dates, problems):
                reading.curves[layout.name], reading.notes["observations"][layout.name] = read
    reading.table = pd.DataFrame(index=pd.RangeIndex(len(reading.ids)))
    if people is not None:
        if outcomes:
            with problems.collect():
                review_event_times(people, _event_time_columns(people))
            reading.outcomes = read_outcomes(people, reading.ids, origin_dates, problems)
        else:
            reading.notes["event_free"] = read_event_free_times(people, reading.ids, origin_dates)
        reading.table = _covariates(people, options, problems)
    if longs and longs[0].varying:  # for the message to a formula that asks for such a column
        reading.table.attrs["set_aside"] = longs[0].varying
    kept = {column_key(name) for name in reading.table}
    unused = {column_key(name) for long in longs for name in long.table.frame if name not in long.used}
    reading.notes["columns"] = sorted(unused - kept)
    if options.landmark is not None:
        reading = at_landmark(reading, options.landmark, keep_straddling=options.straddling == "keep")
    if outcomes:
        check_enough(reading)
    return reading


def _open_trajectories(trajectories: Trajectories, options: Options, problems: Problems) -> list[_Long]:
    value = options.value
    if trajectories is None:
        return []
    plans: list[tuple[Source, str, dict[str, str]]]
    if isinstance(trajectories, Mapping):
        if isinstance(value, list):
            raise InputError("With several trajectory tables, give value as one name or as a name for each.")
        plans = [(t, f"the {n} table", {str(n): options.of("value", n)}) for n, t in trajectories.items()]
    else:
        named = (
            value
            if isinstance(value, dict)
            else {v: v for v in ([value] if isinstance(value, str) else value)}
        )
        plans = [(trajectories, "the trajectories table", named)]
    names = [name for _, _, columns in plans for name in columns]
    if not names:
        raise InputError("No trajectory is named; for none, leave trajectories out.")
    for option in PER_TRAJECTORY:
        if isinstance(by_name := getattr(options, option), dict):
            for name in by_name.keys() - names:
                raise unknown_name(f"trajectory in the option {option}:", name, names)
    longs = []
    for source, where, columns in plans:
        with problems.collect():
            first = next(iter(columns))
            role = first if isinstance(trajectories, Mapping) else "trajectories"
            table = open_table(
                source, where, options, key=options.id, sheet=options.of("sheet", first), role=role
            )
            found = [find_layout(table, name, column, problems) for name, column in columns.items()]
            layouts = [layout for layout in found if layout is not None]
            id_column = table.require(options.id, "Name it with the option id.")
            codes, ids = table.ids(id_column)
            refuse_totals(ids, where)
            used = {id_column}.union(*(layout.columns for layout in layouts))
            longs.append(_Long(table, id_column, codes, ids, layouts, used))
    return longs


def _open_subjects(source: Source, options: Options, problems: Problems) -> tuple[Table, np.ndarray]:
    key = options.subjects_id or options.id
    table = open_table(
        source, "the subjects table", options, key=key, sheet=options.subjects_sheet, role="subjects"
    )
    check_limit("subjects", len(table.frame))
    column = table.require(key, "Name it with the option id, or subjects_id if the two tables differ.")
    codes, ids = table.ids(column)
    with problems.collect():
        refuse_totals(ids, table.where)
    with problems.collect():
        refuse_repeats(codes, ids, table.where)
    table = table.take(np.unique(codes, return_index=True)[1])
    return replace(table, frame=table.frame.drop(columns=column)), ids


def _column_names(longs: list[_Long], people: Table | None, options: Options) -> list[str]:
    """List everything that the option missing may name."""
    names = [] if people is None else [*people.frame, options.subjects_id or options.id]
    for long in longs:
        names += [*long.table.frame, *(name for each in long.layouts for name in (each.name, each.stem))]
    return names


def _event_time_columns(people: Table) -> list[str]:
    named = outcome_columns(people.options)
    times = [name for option, name in named.items() if option not in NOT_TIMES]
    return [column for name in times if (column := people.find(name)) is not None]


def _all_ids(longs: list[_Long]) -> np.ndarray:
    """Gather the ids of every trajectory table, sorted so that the order of rows does not matter."""
    ids = np.empty(0, dtype=object)
    for long in longs:
        ids = np.concatenate([ids, long.names[match_ids(long.names, ids) < 0] if len(ids) else long.names])
    return np.array(sorted(ids, key=natural_key), dtype=object)


def _subjects_from(
    long: _Long, reading: Reading, options: Options, *, outcomes: bool
) -> tuple[Table | None, bool]:
    """Take the subjects' columns from the first trajectory table, and say whether it has an outcome."""
    table = long.table
    wanted = outcome_columns(options)
    found = [column for name in wanted.values() if (column := table.find(name)) is not None]
    has_outcome = bool(found) or wanted != outcome_columns(Options())
    others = [name for name in table.frame if name not in long.used and name not in found]
    long.used.update(found)
    if len(long.names) < len(reading.ids):
        if has_outcome and outcomes:
            lost = reading.ids[match_ids(reading.ids, long.names) < 0]
            reading.problems.add(str(unmatched(lost, long.names, "another trajectory table", table.where)))
        return None, False
    people, varying = one_row_each(
        table, long.subject, reading.ids, others + found, found if outcomes else []
    )
    for name in varying.keys() & found if outcomes else ():
        reading.problems.add(varying[name])
    long.varying = {column_key(name): message for name, message in varying.items()}
    return people, has_outcome and not varying.keys() & found


def _origin_dates(name: str, *, people: Table | None, longs: list[_Long], ids: np.ndarray) -> np.ndarray:
    """Return each subject's date in a column of either table, or one date for all."""
    if people is not None and (column := people.find(name)) is not None:
        return people.dates(column)
    for long in longs:
        if (column := long.table.find(name)) is not None:
            long.used.add(column)
            dates, start = long.table.dates(column), np.full(len(ids), np.nan)
            given = ~np.isnan(dates) & (long.subject >= 0)
            subject = long.subject[given]
            start[subject] = dates[given]
            if (differs := start[subject] != dates[given]).any():
                raise changing(column, ids[np.unique(subject[differs])], long.table.where)
            return start
    if looks_like_dates(pd.Series([name])) and name[:4].isdecimal():
        return np.full(len(ids), parse_dates(pd.Series([name]))[0][0])
    table = people if people is not None else longs[0].table
    return table.dates(table.require(name, "An origin is a column of dates, or a date such as 2024-01-31."))


def _covariates(people: Table, options: Options, problems: Problems) -> pd.DataFrame:
    origins = options.origin.values() if isinstance(options.origin, dict) else [options.origin]
    taken = {
        column_key(name)
        for name in [*outcome_columns(options).values(), *origins, options.event_origin]
        if name
    }
    columns = {}
    for name in people.frame:
        if column_key(name) not in taken:
            with problems.collect():
                columns[name] = values = people.covariate(name)
                if values.dtype == object:
                    review_levels(name, people.where, values)
                else:
                    review_values(people, [name], values)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(people.frame)))


def at_landmark(reading: Reading, time: float, *, keep_straddling: bool) -> Reading:
    """Cut the trajectories at a landmark, and restart the event clock there for those at risk."""
    curves = {name: landmark.up_to(whole, time) for name, whole in reading.curves.items()}
    counts = {
        name: reading.notes["observations"].get(name, {})
        | {"after_landmark": len(whole.time) - len(curves[name].time)}
        for name, whole in reading.curves.items()
    }
    reading = replace(reading, curves=curves, notes=reading.notes | {"observations": counts})
    if reading.outcomes is None or reading.problems:
        return reading
    reasons = landmark.left_out(reading.outcomes, time, keep_straddling=keep_straddling)
    reading.notes["left_out"] = {why: reading.ids[reasons == why].tolist() for why in landmark.REASONS}
    if (reasons != "").all():
        reading.problems.add(f"Nobody is still at risk at the landmark {time:g}. Choose an earlier one.")
        return reading
    reading.outcomes = landmark.restart_clock(reading.outcomes, time)
    return reading.take(np.flatnonzero(reasons == ""))


def check_enough(reading: Reading) -> None:
    """Refuse data that a model could learn nothing from. New subjects, to be predicted, are exempt."""
    if not len(reading.ids):
        return
    if reading.outcomes is not None and np.isinf(reading.outcomes.right).all():
        reading.problems.add(
            "There is no event at all: every subject is right-censored, so no hazard can be estimated. "
            "Check the right bounds and the coding of the status column."
        )
    for name, curves in reading.curves.items():
        if not len(curves.time) and not reading.problems:
            reading.problems.add(f"The trajectory {name!r} has no observations.")


def _take_curves(curves: Curves, index: np.ndarray, n_subjects: int) -> Curves:
    edges = np.searchsorted(curves.subject, np.arange(n_subjects + 1))
    counts = np.diff(edges)[index]
    rows = np.repeat(edges[:-1][index] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    return replace(curves.take(rows), subject=np.repeat(np.arange(len(index)), counts))
