"""Notice codes for missing values that were not declared, and declared ones that hit real values."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from bayesjm.errors import DataWarning, InputError, unknown_name
from bayesjm.files.cells import label, numeric_codes
from bayesjm.files.columns import column_key
from bayesjm.files.options import EVERY_COLUMN, Options
from bayesjm.files.table import Table

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_LONG_CODES = [
    *(nines - less for nines in _NINES for less in (0, 1, 2)),
    *(nines / 9 * digit for nines in _NINES for digit in (7, 8)),
    *(nines + fraction for nines in _NINES[:4] for fraction in (0.9, 0.99)),
]
# The usual codes above a column's values, and (without their sign) those below.
_HIGH_CODES = np.array([8, 9, *_LONG_CODES])
_LOW_CODES = np.array([1, 2, 3, 7, 8, 9, *_LONG_CODES])
_TAIL = 10


def likely_codes(values: np.ndarray) -> list[float]:
    """Return the values, such as -99 or 999, that are usual codes and lie apart from all the others."""
    values = values[np.isfinite(values)]
    return sorted([*(-code for code in _apart(-values, negative=True)), *_apart(values, negative=False)])


def review_values(table: Table, columns: Sequence[str], values: np.ndarray, *names: str) -> None:
    """Warn of codes left among a covariate's or trajectory's values, and of real values taken for codes.

    `values` were read from `columns`, which the option ``missing`` may also call by any of `names`.
    """
    options, name = table.options, columns[0] if len(columns) == 1 else names[0]
    own = options.own_codes(name, *names)
    if own != [] and (codes := likely_codes(values)):
        count = int(np.isin(values, codes).sum())
        _warn(
            f"Column {name!r} of {table.where} has {_spelt(codes)} in {count:,} cell{'s' * (count > 1)}, "
            "which looks like a code for a missing value but was read as a number. If it is one, set "
            f"{_option(name, codes)}; if it is real, missing={{{name!r}: []}} says so."
        )
    listed = [code for code in numeric_codes(options.shared_codes) if code not in numeric_codes(own or [])]
    inside = [code for code in listed if min((values < code).sum(), (values > code).sum()) >= 3]
    if inside and len(values) >= 2 * _TAIL:
        stored = np.concatenate([table.stored_numbers(column) for column in columns])
        if hit := [code for code in inside if code in stored]:
            _warn(
                f"The option missing blanks {_spelt(hit)} in column {name!r} of {table.where}, among whose "
                f"ordinary values it lies. Give each code to its own columns, as in {_option('COLUMN', hit)}."
            )


def review_event_times(table: Table, columns: Sequence[str]) -> None:
    """Stop codes that are meant for every column from blanking real event times, and so censoring them."""
    listed = [code for code in numeric_codes(table.options.shared_codes) if code >= 0]
    if not listed:
        return
    stored = {column: table.stored_numbers(column) for column in columns if not table.has_dates(column)}
    times = np.concatenate([[0.0], *stored.values()])
    latest = times[np.isfinite(times) & ~np.isin(times, listed)].max(initial=0)
    for column, values in stored.items():
        own = numeric_codes(table.options.own_codes(column) or [])
        if hit := [code for code in listed if code not in own and code <= 2 * latest and code in values]:
            message = (
                f"The option missing lists {_spelt(hit)} for every column, but in column {column!r} of "
                f"{table.where} that could be a real time ({table.rows(np.isin(values, hit))}). Give each "
                f"code to its own columns, as in {_option('COLUMN', hit)}."
            )
            if min(hit) <= latest:
                raise InputError(message)
            _warn(f"{message} It is later than every other time, so it was read as missing.")


def review_times(table: Table, column: str, times: np.ndarray) -> None:
    """Warn where a code for every column seems to be used in a time column, to which it does not apply."""
    listed = numeric_codes(table.options.shared_codes)
    if listed and (codes := [code for code in likely_codes(times) if code in listed]):
        _warn(
            f"Column {column!r} of {table.where} has {_spelt(codes)} ({table.rows(np.isin(times, codes))}), "
            "which was read as a time: a list in the option missing does not apply to times. If those "
            "times are unknown, delete the rows."
        )


def check_columns(options: Options, known: Iterable[str]) -> None:
    """Refuse codes for a column that no table has."""
    if isinstance(options.missing, dict):
        known = list(dict.fromkeys(known))
        keys = {EVERY_COLUMN, *map(column_key, known)}
        for name in options.missing:
            if column_key(name) not in keys:
                raise unknown_name("column in the option missing:", name, known)


def _apart(values: np.ndarray, *, negative: bool) -> list[float]:
    """Return the highest values, if they are all usual codes and a gap parts them from the others."""
    usual = _LOW_CODES if negative else _HIGH_CODES
    found: list[float] = []
    counts: dict[float, int] = {}
    # The tolerance is for 99.9 in single precision.
    while values.size and len(counts) < 4 and np.isclose(values.max(), usual, rtol=1e-7, atol=0).any():
        code = float(values.max())
        counts[code] = int((values == code).sum())
        values = values[values < code]
        if _is_gap(code, max(counts.values()), values, negative=negative):
            found = list(counts)
    return found


def _is_gap(code: float, ties: int, rest: np.ndarray, *, negative: bool) -> bool:
    """Whether a value that occurs `ties` times lies further above the rest than a long tail would put it."""
    if len(rest) < _TAIL:  # such as a few subjects to predict: only what is hardly ever a real value
        return code in _NINES[0 if negative else 1 : 3] and code > 5 * np.abs(rest).max(initial=0)
    top = rest.max()
    lower = rest[rest < top]
    step = top - lower.max() if lower.size else 1.0
    spread = top - np.partition(rest, -_TAIL)[-_TAIL]
    # A long tail throws up one far value now and then, but seldom the same one again.
    far = code - top >= {1: 4, 2: 1.5}.get(ties, 0.5) * spread
    only_negative = negative and top <= 0
    if code > 10:
        return bool(only_negative or (far and code - top >= 8 * min(step, 1)))
    # One digit is often real: a count, a change, a dose among 1, 3 and 9.
    if not lower.size or ties > len(rest) / 4:
        return False
    if only_negative:
        return bool(code >= 7 or (far and code - top >= 4 * step))
    return bool(spread <= (step if ties > 2 else 0) and code - top >= 4 * step)


def _spelt(codes: list[float], separator: str = ", ") -> str:
    return separator.join(label(round(code, 2)) for code in codes)


def _option(column: str, codes: list[float]) -> str:
    return f"missing={{{column!r}: [{_spelt(codes)}]}} (--missing {column}={_spelt(codes, ',')})"


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
