"""Read the column that names each event's cause."""

import warnings

import numpy as np
import pandas as pd

from bayesjm.data.formulas.levels import level_names
from bayesjm.data.ids import without_point
from bayesjm.data.tables.spellings import review_levels
from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.cells import label
from bayesjm.files.table import Table

_NO_EVENT = ("", "0", "censor", "censored", "none")


def read_causes(table: Table, column: str) -> np.ndarray:
    """Give each cell as text, and ``""`` for an empty one."""
    codes, values = pd.factorize(table.covariate(column))
    causes = np.array([*(without_point(label(value)) for value in values), ""], dtype=object)[codes]
    named = causes[causes != ""]
    level_names(column, named)  # refuses too many, and warns of those that differ in letter case alone
    review_levels(column, table.where, named)
    return causes


def events_from_causes(causes: np.ndarray, table: Table, column: str) -> np.ndarray:
    """Mark the subjects who had an event, where no status column says so."""
    happened = np.array([cause.casefold() not in _NO_EVENT for cause in causes], dtype=bool)
    if happened.all():
        warnings.warn(
            f"Column {column!r} of {table.where} gives every subject an event, with the causes "
            f"{name_some(map(repr, pd.unique(causes)))}. If one of them means no event, list it in the "
            "option missing, or name a status column with the option event.",
            DataWarning,
            stacklevel=2,
        )
    return happened


def causes_of_events(
    causes: np.ndarray, censored: np.ndarray, ids: np.ndarray, table: Table, column: str
) -> np.ndarray:
    """Blank the one value that stands for censoring, and refuse any other cause of a censored subject."""
    where, named = f"column {column!r} of {table.where}", causes != ""
    if not censored.all() and not named[~censored].any():
        raise InputError(f"No event has a cause in {where}. Fill it in, or leave out the option cause.")
    counts = pd.Series(causes[censored & named]).value_counts()
    real = set(causes[~censored])
    code = next((value for value in counts.index if value not in real), "")
    if (bad := censored & named & (causes != code)).any():
        raise InputError(
            f"Censored subjects have a cause in {where}: {name_some(map(repr, pd.unique(causes[bad])))} for "
            f"ids {name_some(ids[bad])} ({table.rows(bad)}). If that is an event, give its time or its right "
            "bound; if not, empty the cell or list the value in the option missing."
        )
    # Some censored subjects have no value, so the others' may be a cause whose right bound was forgotten.
    if code.casefold() not in _NO_EVENT and not named[censored].all():
        warnings.warn(
            f"{code!r} in {where} is not taken as a cause, since all who have it are right-censored (ids "
            f"{name_some(ids[causes == code])}). To make it one, give those events their times or right "
            "bounds; if it means no event, list it in the option missing.",
            DataWarning,
            stacklevel=2,
        )
    return np.where(censored, "", causes)
