"""Notice codes for missing values that were not declared, and declared ones that hit real values."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from bayesjm.data.cells import label, numeric_codes
from bayesjm.data.columns import column_key
from bayesjm.data.options import EVERY_COLUMN, Options
from bayesjm.data.table import Table
from bayesjm.errors import DataWarning, InputError, unknown_name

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
    return sorted([*(-code for code in _apart(-values, _LOW_CODES)), *_apart(values, _HIGH_CODES)])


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


def _apart(values: np.ndarray, usual: np.ndarray) -> list[float]:
    """Return the highest values, if they are all usual codes and a gap parts them from the others."""
    found: list[float] = []
    peeled: list[float] = []
    rest = values
    # The tolerance is for 99.9 in single precision.
    while rest.size and len(peeled) < 4 and np.isclose(rest.max(), usual, rtol=1e-7, atol=0).any():
        peeled.append(float(rest.max()))
        rest = rest[rest < peeled[-1]]
        if _is_gap(peeled[-1], len(values) - len(rest), rest, negative=usual is _LOW_CODES):
            found = list(peeled)
    return found


def _is_gap(code: float, count: int, rest: np.ndarray, *, negative: bool) -> bool:
    """Whether `count` cells from `code` up lie further above the rest than a long tail would put them."""
    if len(rest) < _TAIL:  # such as a few subjects to predict: only what is hardly ever a real value
        return code in _NINES[0 if negative else 1 : 3] and code > 5 * np.abs(rest).max(initial=0)
    top = rest.max()
    lower = rest[rest < top]
    if code < 10 and (not lower.size or count > len(rest) / 4):  # a level, as in doses of 1, 3 and 9
        return False
    if negative and code >= 7 and top <= 0:  # the only negative value
        return True
    step = top - lower.max() if lower.size else 1.0
    spread = top - np.partition(rest, -_TAIL)[-_TAIL]
    # A long tail throws up one far value now and then, but hardly ever the same one again.
    needed = max(4 * spread, 4 * step) if count == 1 else max(spread, 3 * min(step, max(1, abs(top) / 10)))
    return bool(code - top >= needed)


def _spelt(codes: list[float], separator: str = ", ") -> str:
    return separator.join(label(round(code, 2)) for code in codes)


def _option(column: str, codes: list[float]) -> str:
    return f"missing={{{column!r}: [{_spelt(codes)}]}} (--missing {column}={_spelt(codes, ',')})"


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
