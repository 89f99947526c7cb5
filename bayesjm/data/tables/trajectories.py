"""Read one trajectory from a long or wide table."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesjm.data.ids import refuse_repeats
from bayesjm.data.records import Curves
from bayesjm.data.tables.problems import Problems
from bayesjm.data.tables.steps import days_from_weekday, first_days, transform_values
from bayesjm.data.tables.wide import wide_columns
from bayesjm.errors import InputError, name_some
from bayesjm.files.missing import review_times, review_values
from bayesjm.files.sorting import row_order
from bayesjm.files.table import Table
from bayesjm.limits import check_limit

# The options that say how much lies behind each value, as a column or as one number.
_SIZES = ("trials", "exposure")


@dataclass(frozen=True)
class Layout:
    """Where one trajectory lies in its table.

    Attributes
    ----------
    name : str
        The trajectory's name.
    stem : str
        What the user calls its values: their column, or the common start of a wide table's columns.
    time : str or None
        The time column of a long table.
    values : dict
        The value columns, each with its time in a wide table.
    sizes : dict
        The columns of binomial trials and of exposure, under those options' names, where they are given.
    dated : bool
        Whether a wide table's headers are dates.
    """

    name: str
    stem: str
    time: str | None
    values: dict[str, float]
    sizes: dict[str, str]
    dated: bool = False

    @property
    def columns(self) -> set[str]:
        """Every column that the trajectory reads."""
        return {name for name in (self.time, *self.sizes.values(), *self.values) if name is not None}


def find_layout(table: Table, name: str, value: str, problems: Problems) -> Layout | None:
    """Locate a trajectory's columns, or record which are absent."""
    options = table.options
    time = options.of("time", name)
    wanted = {size: (column, "") for size in _SIZES if isinstance(column := options.of(size, name), str)}
    wide = options.of("wide", name) or (options.wide_times and options.of("wide", name) is None)
    if not wide:
        wanted["time"] = (time, "Name it with the option time, or set wide if each time has a column.")
        wanted["value"] = (value, "Name it with the option value.")
    found = {}
    for option, (column, advice) in wanted.items():
        with problems.collect():
            found[option] = table.require(column, advice)
    sizes = {size: found[size] for size in _SIZES if size in found}
    with problems.collect():
        if len(found) == len(wanted) and wide:
            taken = {table.find(str(c)) or "" for c in (options.id, options.of("origin", name))}
            times, dated = wide_columns(table, value, taken | set(sizes.values()))
            check_limit("rows", len(times) * len(table.frame))
            return Layout(name, value, None, times, sizes, dated)
        if len(found) == len(wanted):
            return Layout(name, value, found["time"], {found["value"]: np.nan}, sizes)
    return None


def read_curves(
    table: Table,
    layout: Layout,
    subject: np.ndarray,
    ids: np.ndarray,
    origin_dates: Callable[[str], np.ndarray],
    problems: Problems,
) -> tuple[Curves, dict[str, int]] | None:
    """Read a trajectory, and count the cells that were left out.

    Parameters
    ----------
    table, layout
        The table, and where in it the trajectory is.
    subject : ndarray of int
        Each row's position in `ids`, or -1 for a row whose id is unknown.
    ids : ndarray of str
        The subjects.
    origin_dates : callable
        Gives each subject's date in the named column.
    problems : Problems
        Receives whatever is wrong; the result is None if nothing could be read.
    """
    options, name = table.options, layout.name
    weekday, origin = options.of("first_weekday", name), options.of("origin", name)
    dated = bool(weekday or origin)
    time, sizes, values = None, {}, []
    with problems.collect():
        time = _read_times(table, layout, dated)
    for column in layout.values:
        with problems.collect():
            values.append(table.numbers(column, names=(layout.stem, name)))
    for size, column in layout.sizes.items():
        with problems.collect():
            sizes[size] = np.tile(table.numbers(column), len(values))
    if time is None or len(values) < len(layout.values):
        return None
    if layout.time is None:
        with problems.collect():
            known = subject[subject >= 0]
            used, codes = np.unique(known, return_inverse=True)
            refuse_repeats(codes, ids[used], table.where, "A wide table has one row per subject.")
    value = np.concatenate(values) if len(values) > 1 else values[0]
    review_values(table, list(layout.values), value, layout.stem, name)
    row_count = len(subject)
    subject = np.tile(subject, len(values))
    for size in _SIZES:
        if isinstance(number := options.of(size, name), int | float):
            sizes[size] = np.full(len(value), float(number))

    blank = np.isnan(value)
    keep = ~blank & (subject >= 0)
    faults = {"no usable time": ~blank & ~np.isfinite(time), "an infinite value": np.isinf(value)}
    if "trials" in sizes:
        faults["no number of trials"] = ~blank & ~np.isfinite(sizes["trials"])
    if "exposure" in sizes:
        exposure = sizes["exposure"]
        for fault, bad in {
            "no exposure": keep & np.isnan(exposure),
            "an exposure that is not a finite number above 0": keep & ((exposure <= 0) | np.isinf(exposure)),
        }.items():
            if bad.any():
                rows = table.rows(bad.reshape(-1, row_count).any(axis=0))
                problems.add(
                    f"{table.where.capitalize()} has {fault} for {name!r} in {rows} "
                    f"(ids {name_some(ids[np.unique(subject[bad])])}). "
                    "Where nothing was observed, leave the value empty."
                )
                keep &= ~bad
    for fault, bad in faults.items():
        if bad.any():
            rows = table.rows(bad.reshape(-1, row_count).any(axis=0))
            problems.add(f"{table.where.capitalize()} has {fault} for {name!r} in {rows}.")
            keep &= ~bad
    counts = {"blank_values": int(blank.sum())}
    subject, time, value = subject[keep], time[keep], value[keep]
    sizes = {size: array[keep] for size, array in sizes.items()}

    keep = np.ones(len(time), dtype=bool)
    with problems.collect():
        if weekday:
            time = days_from_weekday(subject, time, len(ids), weekday)
            keep = (time >= 1) & (time <= (options.of("days", name) or np.inf))
            counts["outside_aligned_days"] = int((~keep).sum())
        elif origin:
            first = origin == "first" and table.find(origin) is None
            start = (first_days(subject, time, len(ids)) if first else origin_dates(origin))[subject]
            if np.isnan(start).any():
                who = name_some(ids[np.unique(subject[np.isnan(start)])])
                raise InputError(f"The origin {origin!r} has no date for ids {who}.")
            time = time - start
        if transform := options.of("transform", name):
            value = transform_values(value, transform, name)
            if transform == "log_positive":
                counts["zero_amounts"] = int((keep & np.isnan(value)).sum())
                keep &= ~np.isnan(value)
        time = time * (options.of("time_scale", name) or 1)
        return _sorted(Curves(subject, time, value, **sizes), keep), counts
    return None


def _read_times(table: Table, layout: Layout, dated: bool) -> np.ndarray:
    if layout.time is not None:
        if dated:
            return table.dates(layout.time)
        # A time of -99 may be real, so the codes for every column do not apply.
        times = table.numbers(layout.time, shared_codes=False)
        review_times(table, layout.time, times)
        return times
    if dated and not layout.dated:
        raise InputError(f"The options origin and first_weekday need dates, which {table.where} lacks.")
    if layout.dated and not dated:
        raise InputError(
            f"The headers of {table.where} are dates. Name each subject's day 0 with the option origin."
        )
    return np.repeat(list(layout.values.values()), len(table.frame))


def _sorted(curves: Curves, keep: np.ndarray) -> Curves:
    """Sort by subject, time and value, so that nothing later depends on the order of the rows."""
    curves = curves if keep.all() else curves.take(keep)
    step, later = np.diff(curves.subject), np.diff(curves.time) > 0
    if not ((step > 0) | ((step == 0) & later)).all():
        curves = curves.take(row_order(*(array for array in vars(curves).values() if array is not None)))
    return curves
