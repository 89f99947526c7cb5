"""The paper's preparation of a trajectory, on arrays: weekday alignment and value transforms."""

import numpy as np

from bayesjm.errors import InputError, name_some
from bayesjm.files.options import WEEKDAYS

_WEEKDAY_OF_EPOCH = WEEKDAYS.index("thursday")


def first_days(subject: np.ndarray, day: np.ndarray, n_subjects: int) -> np.ndarray:
    """Return each subject's earliest day, or infinity for a subject with none."""
    first = np.full(n_subjects, np.inf)
    np.fmin.at(first, subject, day)
    return first


def days_from_weekday(subject: np.ndarray, date: np.ndarray, n_subjects: int, weekday: str) -> np.ndarray:
    """Renumber dates (days since 1970) so that each subject's first such weekday is day 1."""
    day = np.floor(date)
    with np.errstate(invalid="ignore"):
        first = first_days(subject, day, n_subjects)
        start = first + (WEEKDAYS.index(weekday) - _WEEKDAY_OF_EPOCH - first) % 7
    return day - start[subject] + 1


def transform_values(value: np.ndarray, transform: str, name: str) -> np.ndarray:
    """Apply one of the named transforms to amounts. NaN stays NaN; ``log_positive`` makes zeros NaN."""
    if transform == "none":
        return value
    bad = value <= 0 if transform == "log" else value < 0
    if bad.any():
        needs = "above 0 (log_half, log(0.5 + amount), allows zeros)" if transform == "log" else "from 0 up"
        raise InputError(
            f"The transform {transform} needs amounts {needs}, but {name!r} has "
            f"{name_some(f'{v:g}' for v in np.unique(value[bad]))}. List codes for missing values in the "
            "option missing."
        )
    if transform == "use":
        return np.sign(value)
    if transform == "log_half":
        return np.log(0.5 + value)
    if transform == "log_positive":
        return np.log(np.where(value > 0, value, np.nan))
    return getattr(np, transform)(value)
