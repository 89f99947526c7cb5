"""Read each subject's event as an interval, from any of the usual codings."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesjm.data.records import Outcomes
from bayesjm.data.tables.causes import causes_of_events, events_from_causes, read_causes
from bayesjm.data.tables.problems import Problems
from bayesjm.errors import InputError, name_some
from bayesjm.files.columns import column_key
from bayesjm.files.dates import looks_like_serials
from bayesjm.files.options import Options
from bayesjm.files.table import Table

NOT_TIMES = ("event", "censored", "cause")
_ADVICE = (
    "Name the event's bounds with the options left and right, or its time with event_time; for subjects "
    "whose outcome is unknown, set outcomes to false (--no-outcomes)."
)


def outcome_columns(options: Options) -> dict[str, str]:
    """Return the columns that hold the outcome, by option."""
    times = ["event_time"] if options.event_time else ["left", "right"]
    named = {option: getattr(options, option) for option in [*times, "entry", *NOT_TIMES]}
    if options.event and options.cause and column_key(options.event) == column_key(options.cause):
        del named["event"]  # one column of 0, 1, 2, ... is both the status and the cause
    return {option: column for option, column in named.items() if column}


def read_outcomes(
    table: Table, ids: np.ndarray, origin_dates: Callable[[str], np.ndarray], problems: Problems
) -> Outcomes | None:
    """Read and check the outcomes of a table with a row per subject; None if they cannot be read."""
    wanted = outcome_columns(table.options)
    columns, read = {}, {}
    for option, name in wanted.items():
        with problems.collect():
            columns[option] = table.require(name, _ADVICE if option in ("left", "right") else "")
    times = {option: name for option, name in columns.items() if option not in NOT_TIMES}
    with problems.collect():
        start = _clock_start(table, list(times.values()), ids, origin_dates)
        for option, name in columns.items():
            with problems.collect():
                if option == "cause":
                    read[option] = read_causes(table, name)
                elif option not in times:
                    read[option] = table.flags(name)
                else:
                    read[option] = table.numbers(name) if start is None else table.dates(name) - start
    if len(read) < len(wanted):
        return None

    def refuse(bad: np.ndarray, fault: str, advice: str = "") -> None:
        if bad.any():
            place = f"ids {name_some(ids[bad])} ({table.rows(bad)} of {table.where})"
            problems.add(f"{fault} for {place}. {advice}".strip())

    left, right = (read.get("event_time", read.get(side)) for side in ("left", "right"))
    assert left is not None and right is not None
    entry = read.get("entry", np.zeros(len(ids)))
    if table.options.origin and start is None and looks_like_serials(np.concatenate([left, right])):
        problems.add(
            f"The event times in {table.where} look like a spreadsheet's serial numbers for dates. "
            "Set the option date_format to 'excel'."
        )
    unknown = np.isnan(left) & ~np.isfinite(right)
    refuse(unknown, "The event time is missing" if "event_time" in read else "Both bounds are missing")
    if ("event_time" in read or table.options.event) and not read.keys() & {"event", "censored"}:
        read["event"] = events_from_causes(read["cause"], table, columns["cause"])
        read["cause"] = np.where(read["event"], read["cause"], "")
    if "event" in read or "censored" in read:
        happened = read["event"] if "event" in read else ~read["censored"]
        open_ended = happened & np.isfinite(left) & ~np.isfinite(right)
        refuse(open_ended, "An event is recorded, but right is empty,", "For an exact time, repeat left.")
        left = np.where(~happened & np.isnan(left), right, left)
        right = np.where(happened, right, np.inf)
    # With no left bound, the event came at some time between entry and right.
    left = np.where(np.isnan(left) | np.isneginf(left), np.nan_to_num(entry, posinf=0, neginf=0), left)
    right = np.where(np.isnan(right), np.inf, right)
    negative = (left < 0) | (right < 0) | (entry < 0)
    refuse(negative, "A time is negative", "The event clock starts at 0, after the trajectory.")
    refuse(np.isposinf(left) & ~unknown, "The left bound is infinite", "Give the last event-free time.")
    refuse((left > right) & ~negative & np.isfinite(left), "The left bound is after the right bound")
    refuse(~np.isfinite(entry), "The entry time is missing", "Use 0 for those followed from the start.")
    refuse(np.isfinite(entry) & (entry > left) & ~negative, "Entry is after the left bound")
    cause = None
    if "cause" in read:
        with problems.collect():
            cause = causes_of_events(read["cause"], np.isinf(right), ids, table, columns["cause"])
    return Outcomes(left, right, entry, cause)


def read_event_free_times(
    table: Table, ids: np.ndarray, origin_dates: Callable[[str], np.ndarray]
) -> dict[str, pd.Series | str]:
    """Read ``left`` and ``entry`` by id, of subjects whose outcomes are not read, for ``event_free_until``.

    Nothing may ever ask for them, so a column that cannot be read gives its error's message instead.
    """
    found: dict[str, pd.Series | str] = {}
    for bound, name in event_free_columns(table.options).items():
        try:
            if column := table.find(name):
                start = _clock_start(table, [column], ids, origin_dates)
                times = table.numbers(column) if start is None else table.dates(column) - start
                found[bound] = pd.Series(times, ids)
        except InputError as error:
            found[bound] = str(error)
    return found


def event_free_columns(options: Options) -> dict[str, str]:
    """Give the columns behind ``left`` and ``entry``, the bounds up to which a subject had no event."""
    return {"left": options.event_time or options.left} | ({"entry": options.entry} if options.entry else {})


def resolved_bounds(outcomes: Outcomes, resolution: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Widen each exact time t to (t − resolution, t], but not to before entry.

    An event at entry itself, such as at time 0, lies in the first unit after it.
    """
    left, right, entry = outcomes.left, outcomes.right, outcomes.entry
    if resolution is None:
        return left, right
    widened = np.where(left == right, np.maximum(left - resolution, entry), left)
    return widened, np.where(right == entry, entry + resolution, right)


def require_time_at_risk(outcomes: Outcomes, ids: np.ndarray, resolution: float | None) -> None:
    """Refuse events at time 0 or at entry, unless a resolution gives them an interval."""
    instant = outcomes.right == outcomes.entry
    if resolution is None and instant.any():
        when = "entry" if outcomes.entry[instant].any() else "time 0"
        raise InputError(
            f"The event is exactly at {when}, before any time at risk, for ids {name_some(ids[instant])}. "
            "If times were recorded in whole units, fit with the option resolution (resolution=1 for days "
            "on a clock of days), which puts these events in the first unit. For no follow-up, "
            "leave right empty."
        )


def _clock_start(
    table: Table, columns: list[str], ids: np.ndarray, origin_dates: Callable[[str], np.ndarray]
) -> np.ndarray | None:
    """Return the date on which each subject's event clock starts, or None where times are numbers."""
    options = table.options
    origin = options.event_origin
    if origin is None:
        if not any(table.has_dates(column) for column in columns):
            return None
        if not isinstance(options.origin, str) or (options.origin == "first" and not table.find("first")):
            raise InputError(
                f"The event times in {table.where} are dates. Name the column with the date on which each "
                "subject's follow-up starts, with the option event_origin."
            )
        origin = options.origin
    start = origin_dates(origin)
    if np.isnan(start).any():
        raise InputError(f"The origin {origin!r} has no date for ids {name_some(ids[np.isnan(start)])}.")
    return start
