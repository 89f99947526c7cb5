"""Put an argument that has a value for each subject in the subjects' order."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.data.formulas.levels import WHERE
from bayesjm.data.ids import match_ids
from bayesjm.data.joint import JointData
from bayesjm.data.tables.outcomes import event_free_columns
from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.cells import tidy_text
from bayesjm.files.columns import find_column, require_column
from bayesjm.files.options import Options

type PerSubject = ArrayLike | Mapping[Any, Any] | str


def per_subject(option: str, value: PerSubject, data: JointData) -> Any:
    """Match by id whatever is labelled by id, and look up a column's name. The rest is returned as it is."""
    if isinstance(value, str):
        return data.table[require_column(data.table, value, WHERE)].to_numpy()
    labelled = _as_series(option, value, data)
    if labelled is None:
        return value
    index, values = labelled.index, labelled.to_numpy()
    # Whole numbers with no name may be row numbers, as in subjects["weeks"].
    maybe_rows = index.name is None and index.dtype.kind in "iu"
    if maybe_rows and index.equals(pd.RangeIndex(len(index))):
        return values
    labels = np.array([tidy_text(each) for each in index], dtype=object)
    repeated = pd.Index(labels).duplicated()
    position = match_ids(data.ids, labels[~repeated])
    if maybe_rows and len(index) == data.n_subjects and (position < 0).any():
        return values
    if (position < 0).any():
        raise InputError(
            f"{option} is matched by id, but has no value for ids {name_some(data.ids[position < 0])}. "
            "To match by position, give a list or an array."
        )
    if repeated.any():
        raise InputError(
            f"{option} has more than one value for ids {name_some(pd.unique(labels[repeated]))}."
        )
    if maybe_rows and (
        len(index) > data.n_subjects or (index.max() == len(index) - 1 and (np.diff(position) < 0).any())
    ):
        warnings.warn(
            f"The index of {option} could be ids or row numbers, and was taken as ids. Say which: "
            'use .rename_axis("id") for ids, or .to_numpy() for the order of the subjects.',
            DataWarning,
            stacklevel=4,
        )
    return values[position]


def event_free_bound(name: str, data: JointData) -> np.ndarray | None:
    """Give the subjects' ``left`` or ``entry``, if that is what the name means and no covariate has it."""
    columns = event_free_columns(Options.checked(data.options))
    bounds = {"left": "left", "entry": "entry"} | {column: bound for bound, column in columns.items()}
    if find_column(data.table, name) or not (spelt := find_column(bounds, name)):
        return None
    bound = bounds[spelt]
    if data.outcomes is not None:
        return getattr(data.outcomes, bound)
    times = data._notes.get("event_free", {}).get(bound, f"The subjects table has no column {name!r}.")
    if isinstance(times, str):
        raise InputError(times)
    values = times.loc[data.ids].to_numpy()
    if bound == "left" and "event_time" not in data.options:
        values = np.where(np.isnan(values) | np.isneginf(values), 0, values)  # as in a left-censored outcome
    return np.maximum(values - data.options["landmark"], 0) if "landmark" in data.options else values


def _as_series(option: str, value: Any, data: JointData) -> pd.Series | None:
    if isinstance(value, Mapping):
        return pd.Series(list(value.values()), pd.Index(list(value), dtype=object))
    if hasattr(value, "to_series") and getattr(value, "indexes", None):  # a DataArray with coordinates
        return value.to_series()
    if isinstance(value, pd.DataFrame):
        names = (data.options.get("subjects_id"), data.options.get("id"), "id")
        key = next((column for name in names if name and (column := find_column(value, name))), None)
        value = value if key is None else value.set_index(key)
        if value.shape[1] != 1:
            raise InputError(f"As a table, {option} must have the ids and one other column.")
        return value.iloc[:, 0]
    return value if isinstance(value, pd.Series) else None
