"""Read each subject's event as an interval, from any of the usual codings."""

from collections.abc import Callable

import numpy as np

from bayesjm.data.dates import looks_like_serials
from bayesjm.data.options import Options
from bayesjm.data.problems import Problems
from bayesjm.data.records import Outcomes
from bayesjm.data.table import Table
from bayesjm.errors import InputError, name_some

_ADVICE = (
    "Name the event's bounds with the options left and right, or its time with event_time; for subjects "
    "whose outcome is unknown, set outcomes to false (--no-outcomes)."
)


def outcome_columns(options: Options) -> dict[str, str]:
    """Return the columns that hold the outcome, by option."""
    times = ["event_time"] if options.event_time else ["left", "right"]
    named = {option: getattr(options, option) for option in [*times, "entry", "event", "censored"]}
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
    times = {option: name for option, name in columns.items() if option not in ("event", "censored")}
    with problems.collect():
        start = _clock_start(table, list(times.values()), ids, origin_dates)
        for option, name in columns.items():
            with problems.collect():
                if option not in times:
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
    refuse(
        (left == 0) & (right == 0),
        "The event is exactly at time 0, before any time at risk,",
        "For an event on the first day, use the interval (0, 1]; for no follow-up, leave right empty.",
    )
    refuse(~np.isfinite(entry), "The entry time is missing", "Use 0 for those followed from the start.")
    refuse(np.isfinite(entry) & (entry > left) & ~negative, "Entry is after the left bound")
    refuse((entry > 0) & (entry == right), "The event is exactly at entry, before any time at risk,")
    return Outcomes(left, right, entry)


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
