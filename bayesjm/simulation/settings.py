"""Typed access to one table of a design, with errors that name the key."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from bayesjm.errors import InputError, unknown_name
from bayesjm.limits import check_limit
from bayesjm.simulation.expressions import Expression

type Range = Literal["any", "positive", "non-negative", "share", "correlation"]

_RANGES = {
    "any": ("finite", lambda x: True),
    "positive": ("above 0", lambda x: x > 0),
    "non-negative": ("0 or more", lambda x: x >= 0),
    "share": ("from 0 to 1", lambda x: 0 <= x <= 1),
    "correlation": ("strictly between -1 and 1", lambda x: -1 < x < 1),
}


@contextmanager
def finite_arithmetic() -> Iterator[None]:
    """Refuse a design whose numbers, each allowed by itself, overflow together."""
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        raise InputError(
            "The numbers in [simulation] are too large or too small to compute with. Use other units."
        ) from None


class Settings:
    """A TOML table and its dotted name. A key with no default is required."""

    def __init__(self, content: object, name: str) -> None:
        if not isinstance(content, Mapping):
            raise InputError(f"[{name}] must be a table, not {content!r}.")
        self.content: Mapping[str, Any] = content
        self.name = name

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def allow(self, keys: Iterable[str]) -> None:
        """Refuse any key that is not among these."""
        keys = list(keys)
        for key in self.content:
            if key not in keys:
                raise unknown_name(f"key in [{self.name}]", key, keys)

    def error(self, key: str, requirement: str) -> InputError:
        """Build the error for a key whose value does not meet a requirement."""
        return InputError(f"In [{self.name}], {key} must be {requirement}; it is {self.content.get(key)!r}.")

    def get(self, key: str, default: object = None) -> Any:
        """Give a value as it was written."""
        if key not in self.content and default is None:
            raise InputError(f"[{self.name}] needs the key {key!r}.")
        return self.content.get(key, default)

    def table(self, key: str) -> "Settings":
        """Give a sub-table, which is empty if absent."""
        return Settings(self.content.get(key, {}), f"{self.name}.{key}")

    def choice(self, key: str, options: Iterable[str], default: str | None = None) -> str:
        """Give one of the options."""
        value, options = self.get(key, default), list(options)
        if value not in options:
            raise unknown_name(f"{key} in [{self.name}]", value, options)
        return value

    def count(self, key: str, limit: str) -> int:
        """Give a whole number above 0, within the named limit."""
        value = self.get(key)
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
            raise self.error(key, "a whole number above 0")
        check_limit(limit, int(value), f"In [{self.name}], {key}")
        return int(value)

    def number(self, key: str, within: Range = "any", default: float | None = None) -> float:
        """Give a finite number in a range."""
        value = self.get(key, default)
        if not _in_range(value, within):
            raise self.error(key, f"a number, {_RANGES[within][0]}")
        return float(value)

    def numbers(
        self, key: str, within: Range = "any", default: list[float] | None = None, size: int | None = None
    ) -> np.ndarray:
        """Give a list of finite numbers in a range."""
        values = self.get(key, default)
        valid = isinstance(values, list | tuple) and all(_in_range(value, within) for value in values)
        if not valid or size not in (None, len(values)):
            raise self.error(key, f"a list of {f'{size} ' if size else ''}numbers, {_RANGES[within][0]}")
        return np.array(values, dtype=float)

    def shares(self, key: str, size: int) -> np.ndarray:
        """Give relative sizes, equal by default, scaled to add up to 1."""
        weights = self.numbers(key, "positive", [1.0] * size, size)
        return weights / weights.sum()

    def expression(self, key: str, default: str | None = None) -> Expression:
        """Give a function of time."""
        return Expression(self.get(key, default))


def _in_range(value: object, within: Range) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) < 1e300 and _RANGES[within][1](value)
