"""The options that say how tables are read, and their checks."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bayesjm.errors import InputError, unknown_name
from bayesjm.files.columns import column_key

type Missing = list[str | float] | dict[str, list[str | float]]

EVERY_COLUMN = "*"
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
TRANSFORMS = ("none", "log", "log_half", "log1p", "log_positive", "sqrt", "use")
_CHOICES = {
    "decimal": (".", ","),
    "first_weekday": WEEKDAYS,
    "straddling": ("drop", "keep"),
    "transform": TRANSFORMS,
}
PER_TRAJECTORY = (
    "time",
    "value",
    "trials",
    "exposure",
    "wide",
    "sheet",
    "origin",
    "time_scale",
    "first_weekday",
    "days",
    "transform",
)
_KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    "dayfirst": ((bool,), "true or false"),
    "days": ((int,), "a whole number above 0"),
    "exposure": ((str, int, float), "a column's name or a number above 0"),
    "header_row": ((int,), "a whole number above 0"),
    "landmark": ((int, float), "a number from 0 up"),
    "missing": ((str, int, float), "a list of codes, or such a list for each column"),
    "sheet": ((str, int), "a name or a position from 1"),
    "subjects_sheet": ((str, int), "a name or a position from 1"),
    "time_scale": ((int, float), "a number above 0"),
    "trials": ((str, int), "a column's name or a whole number above 0"),
    "wide": ((bool,), "true or false"),
    "wide_times": ((int, float), "a table from column names to times"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Every reading option as a plain value. `JointData` documents them."""

    id: str = "id"
    subjects_id: str | None = None
    time: Any = "time"
    value: Any = "value"
    trials: Any = None
    exposure: Any = None
    left: str = "left"
    right: str = "right"
    event_time: str | None = None
    event: str | None = None
    censored: str | None = None
    entry: str | None = None
    cause: str | None = None
    wide: Any = None
    wide_times: dict[str, float] | None = None
    origin: Any = None
    event_origin: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    time_scale: Any = None
    first_weekday: Any = None
    days: Any = None
    transform: Any = None
    landmark: float | None = None
    straddling: str | None = None
    missing: Missing = field(default_factory=list)
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: Any = None
    subjects_sheet: str | int | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Options":
        """Check options by name, type and range; None stands for the default."""
        plain = {name: _plain(value) for name, value in given.items() if value is not None}
        for name, value in plain.items():
            if name not in cls.__dataclass_fields__:
                raise unknown_name("data option", name, cls.__dataclass_fields__)
            plain[name] = _checked(name, value)
        options = cls(**plain)
        if options.event and options.censored:
            raise InputError("Name either event (1 means an event) or censored (1 means none), not both.")
        if options.event_time and not (options.event or options.censored or options.cause):
            raise InputError(
                "With event_time, name the status column as event (1 means an event) or as censored "
                "(1 means right-censored)."
            )
        if options.days and not options.first_weekday:
            raise InputError("The option days counts from first_weekday, which is not set.")
        if options.straddling and options.landmark is None:
            raise InputError("The option straddling needs a landmark.")
        return options

    def of(self, option: str, trajectory: str) -> Any:
        """Return an option's value for one trajectory, where it may be given by name."""
        value = getattr(self, option)
        if isinstance(value, dict):
            return value.get(trajectory, self.__dataclass_fields__[option].default)
        return value

    @property
    def shared_codes(self) -> list[str | float]:
        """The codes for a missing value that were given for every column."""
        return self.missing.get(EVERY_COLUMN, []) if isinstance(self.missing, dict) else self.missing

    def own_codes(self, *names: str) -> list[str | float] | None:
        """Return the codes that were given for a column under any of its names; None if it was not named."""
        lists = [self._codes_by_key[key] for key in map(column_key, names) if key in self._codes_by_key]
        return [code for codes in lists for code in codes] if lists else None

    def codes(self, *names: str, shared: bool = True) -> list[str | float]:
        """Return a column's own codes for a missing value and, if `shared`, those for every column."""
        return (self.own_codes(*names) or []) + (self.shared_codes if shared else [])

    @cached_property
    def _codes_by_key(self) -> dict[str, list[str | float]]:
        by_key: dict[str, list[str | float]] = {}
        for name, codes in self.missing.items() if isinstance(self.missing, dict) else ():
            by_key.setdefault(column_key(name), []).extend(codes)
        return by_key

    def to_dict(self) -> dict[str, Any]:
        """Return the options that are set, as values that JSON and TOML can hold."""
        return {name: value for name, value in asdict(self).items() if value is not None and value != []}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | set | range):
        return [_plain(item) for item in value]
    if hasattr(value, "isoformat"):  # TOML reads origin = 2020-01-01 as a date
        return value.isoformat()
    return value.item() if isinstance(value, np.generic) else value


def _checked(name: str, value: Any) -> Any:
    if name == "missing":
        return (
            {key: _codes(item) for key, item in value.items()} if isinstance(value, dict) else _codes(value)
        )
    if isinstance(value, dict) and name in (*PER_TRAJECTORY, "wide_times"):
        return {key: _checked_one(name, item) for key, item in value.items()}
    if isinstance(value, list) and name == "value":
        return [_checked_one(name, item) for item in value]
    if name == "wide_times":
        raise InputError(f"The option wide_times must be {_KINDS[name][1]}, not {value!r}.")
    return _checked_one(name, value)


def _codes(given: Any) -> list[str | float]:
    return [_checked_one("missing", code) for code in (given if isinstance(given, list) else [given])]


def _checked_one(name: str, value: Any) -> Any:
    types, needs = _KINDS.get(name, ((str,), "text"))
    if types == (str,) and type(value) is int:  # a column headed 0
        value = str(value)
    fits = type(value) in types
    if fits and isinstance(value, numbers.Real) and types != (bool,) and name != "missing":
        signed = name == "wide_times" or (name == "landmark" and value == 0)
        fits = math.isfinite(value) and (signed or float(value) > 0)
    if not fits:
        raise InputError(f"The option {name} must be {needs}, not {value!r}.")
    if name in _CHOICES:
        value = value.lower()
        if value not in _CHOICES[name]:
            raise unknown_name(name, value, _CHOICES[name])
    return value
