"""Find the columns of a wide trajectory table, and the time that each stands for."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from bayesjm.errors import InputError, name_some
from bayesjm.files.columns import column_key
from bayesjm.files.dates import looks_like_dates, parse_dates
from bayesjm.files.table import Table

_HEADER = re.compile(r"(.*?)[_.]?(-?\d+(?:[.,]\d+)?)")


def wide_columns(table: Table, prefix: str, taken: set[str]) -> tuple[dict[str, float], bool]:
    """Return each value column's time, and whether those times are dates.

    The columns are those in the option ``wide_times``; or else the prefix followed by a number, as in
    ``MOOD1``; or else those headed by a bare number or a date.
    """
    options = table.options
    if options.wide_times:
        times = {table.require(name): float(time) for name, time in options.wide_times.items()}
        own = {name: t for name, t in times.items() if column_key(name).startswith(column_key(prefix))}
        return own or times, False
    groups: dict[str, dict[str, float]] = defaultdict(dict)
    dated = []
    for name in table.frame:
        if name in taken:
            continue
        if looks_like_dates(pd.Series([name]), options.date_format):
            dated.append(name)
        elif match := _HEADER.fullmatch(column_key(name).replace("−", "-")):
            groups[match[1]][name] = float(match[2].replace(",", "."))
    key = column_key(prefix).rstrip("_.")
    if key not in groups and dated:
        days, bad = parse_dates(pd.Series(dated), dayfirst=options.dayfirst, date_format=options.date_format)
        if bad.any():
            raise InputError(f"The headers {name_some(np.array(dated)[bad])} of {table.where} are not dates.")
        return dict(zip(dated, days, strict=True)), True
    series = [name for name, columns in groups.items() if len(columns) > 1]
    if key not in groups and "" in groups:
        key = ""
    elif key not in groups and prefix == "value" and len(series) == 1:
        key = series[0]
    if key not in groups:
        found = f" Numbered series there: {name_some(series)}." if series else ""
        raise InputError(
            f"{table.where.capitalize()} has no columns such as {prefix}1, {prefix}2.{found} Give their "
            "common start as the option value, or each column's time in the option wide_times."
        )
    if key and all(column_key(name).startswith(f"{key}-") for name in groups[key]):
        raise InputError(
            f"In the headers {name_some(groups[key], 3)} of {table.where}, '-' could be a hyphen or a minus "
            "sign. Give each column's time in the option wide_times."
        )
    return groups[key], False
