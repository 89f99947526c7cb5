"""A table as it was found, whose columns are read on request with errors that name their rows."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.cells import MISSING, Decimals, distinct_text, label, parse_numbers
from bayesjm.files.columns import find_column, require_column
from bayesjm.files.dates import (
    format_dates,
    looks_like_dates,
    looks_like_serials,
    parse_clock_times,
    parse_dates,
)
from bayesjm.files.formats.common import Labels
from bayesjm.files.options import Options

_LARGEST_EXACT_INTEGER = 2.0**53
_ROUNDED_ID = re.compile(r"\d([.,]\d{1,5})?E\+[1-9]\d")  # how a spreadsheet exports a long number


@dataclass(frozen=True)
class Table:
    """Cells under a header, not yet interpreted.

    Attributes
    ----------
    frame : DataFrame
        The cells. Its index is the row number that a user sees in a spreadsheet.
    where : str
        What messages call the table.
    options : Options
        How dates and missing values are spelt.
    decimals : Decimals
        The decimal mark, as far as it is known.
    labels : dict
        The value labels of an SPSS, Stata or R file, by column.
    """

    frame: pd.DataFrame
    where: str
    options: Options
    decimals: Decimals = field(default_factory=Decimals)
    labels: Labels = field(default_factory=dict)

    def find(self, name: str) -> str | None:
        """Return the header that spells `name`, or None."""
        return find_column(self.frame.columns, name)

    def require(self, name: str, advice: str = "") -> str:
        """Return the header that spells `name`, or raise an error that ends with the advice."""
        return require_column(self.frame.columns, name, self.where, advice)

    def take(self, rows: np.ndarray) -> "Table":
        """Return the table with only these rows."""
        return replace(self, frame=self.frame.iloc[rows])

    def rows(self, mask: np.ndarray) -> str:
        """Name the marked rows for a message."""
        numbers = self.frame.index[mask]
        more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
        return f"row{'s' if len(numbers) > 1 else ''} {name_some(numbers[:8])}{more}"

    def id_cells(self, column: str) -> pd.Series:
        """Return a column of ids, by their labels if each has its own: Stata's encode numbers files apart."""
        cells, names = self.frame[column], self.labels.get(column, {})
        if names and len(set(names.values())) == len(names) and cells.dropna().isin(list(names)).all():
            return cells.map(names)
        return cells

    def ids(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's position among the distinct ids, and those in order of appearance."""
        cells = self.id_cells(column)
        if _has_lost_digits(cells):
            raise InputError(
                f"The ids in {self.where} are stored as floating-point numbers too long to tell apart. "
                "Store them as text."
            )
        codes, texts = distinct_text(cells, limit="subjects")
        if rounded := next(filter(_ROUNDED_ID.fullmatch, texts), None):
            raise InputError(
                f"The ids in {self.where} were rounded by a spreadsheet, as in {rounded}, and cannot be told "
                "apart. Export them again as text."
            )
        unknown = ["", *map(label, self.options.codes(column, shared=False))]
        if (blank := pd.Index(texts).isin(unknown)[codes]).any():
            raise InputError(
                f"{self.where.capitalize()} has no id in {self.rows(blank)}. Every row needs one: fill "
                "the gaps, and delete notes, units and totals."
            )
        return codes, texts[:-1]  # the last is the blank

    def has_dates(self, column: str) -> bool:
        """Whether the column holds calendar dates."""
        return looks_like_dates(self.frame[column], self.options.date_format)

    def numbers(self, column: str, *, names: Sequence[str] = (), shared_codes: bool = True) -> np.ndarray:
        """Read floats, with NaN for missing cells.

        The user's missing codes for the column apply, those for any of its other `names`, and with
        `shared_codes` those for every column.
        """
        values, bad = self._numbers(column, self.options.codes(column, *names, shared=shared_codes))
        if bad.any():
            if (
                np.isnan(values).all()
                and np.isfinite(days := parse_clock_times(self.frame[column]))[bad].all()
            ):
                return days
            advice = "Correct them, or list codes for missing values in the option missing."
            if self.has_dates(column):
                advice = "For dates, name the column that holds each subject's day 0 with the option origin."
            elif self.frame[column][bad].head(100).map(label).str.fullmatch(r"[-+]?\d[\d.,]*").any():
                advice = "Use one decimal mark throughout, and check the option decimal."
            raise self._unreadable(column, bad, "numbers", advice)
        return values

    def stored_numbers(self, column: str) -> np.ndarray:
        """Read the numbers as they stand, with the user's missing codes left in, and NaN for other cells."""
        return self._numbers(column, [])[0]

    def dates(self, column: str) -> np.ndarray:
        """Read dates as days since 1970, with NaN for missing cells."""
        options = self.options
        days, bad = self._located(
            column,
            lambda cells: parse_dates(
                cells,
                dayfirst=options.dayfirst,
                date_format=options.date_format,
                missing=options.codes(column),
            ),
        )
        if bad.any():
            advice = (
                "Write dates as 2024-01-31, or set the option date_format (such as '%Y%m%d') or dayfirst."
            )
            if looks_like_serials(parse_numbers(self.frame[column][bad], Decimals(".", True))[0]):
                advice = "If they are a spreadsheet's serial numbers, set the option date_format to 'excel'."
            raise self._unreadable(column, bad, "dates", advice)
        return days

    def flags(self, column: str) -> np.ndarray:
        """Read a column of 1/0, yes/no or true/false, none of them missing."""
        values, bad = self._numbers(column)
        if (bad := bad | ((values != 0) & (values != 1))).any():
            advice = "It looks coded 1/2: recode it." if np.isin(values, (1, 2)).all() else ""
            raise self._unreadable(column, bad, "0 or 1 (or yes/no, true/false)", advice)
        return values == 1

    def covariate(self, column: str) -> np.ndarray:
        """Read a column as floats if every cell is a number, and otherwise as text with None for missing."""
        values, bad = self._numbers(column)
        if isinstance(self.frame[column].dtype, pd.CategoricalDtype):
            bad = bad | (
                ~np.isnan(values) & (values != 0) & (values != 1)
            )  # declared a factor, so not numbers
        if bad.any() and self.has_dates(column):
            try:
                return format_dates(self.dates(column))
            except InputError:
                pass  # nothing is computed from these dates, so they can stay as typed
        seen = values[~np.isnan(values)]
        if not bad.any() and self._is_labelled_factor(column, seen):
            named = pd.DataFrame({column: pd.Series(values).map(self.labels[column])})
            return replace(self, frame=named, labels={}).covariate(column)
        if len(seen) == len(values) and not bad.any():
            return values
        codes, texts = distinct_text(self.frame[column])
        # "None" is a missing number, but beside yes and no it is a level of its own.
        lowered = {text.lower() for text in texts}
        if not bad.any() and not ("none" in lowered and lowered & {"yes", "no"}):
            return values
        markers = {*MISSING, *(label(code).lower() for code in self.options.codes(column))}
        return np.array([None if text.lower() in markers else text for text in texts], dtype=object)[codes]

    def _is_labelled_factor(self, column: str, seen: np.ndarray) -> bool:
        names = self.labels.get(column)
        # Zeros and ones are a yes/no, unless they are only the first of the levels 1, 2, ...
        if not names or (np.isin(seen, (0, 1)).all() and (0 in names or 2 not in names)):
            return False
        labelled = np.isin(seen, list(names))
        known, stray = np.unique(seen[labelled]), np.unique(seen[~labelled])
        # A scale with labels at its ends only is a number; a factor with a mistyped code is not.
        if 0 < len(stray) < len(known) and labelled.mean() >= 0.9:
            warnings.warn(
                f"Column {column!r} of {self.where} has a label for every value but "
                f"{name_some(map(label, stray))}, so it was read as numbers. If it is a factor, label or "
                f"correct that value, list it in the option missing, or write C({column}).",
                DataWarning,
                stacklevel=2,
            )
        return bool(labelled.all())

    def _numbers(self, column: str, codes: list[str | float] | None = None) -> tuple[np.ndarray, np.ndarray]:
        missing = self.options.codes(column) if codes is None else codes
        return self._located(column, lambda cells: parse_numbers(cells, self.decimals, missing))

    def _located[T](self, column: str, parse: Callable[[pd.Series], T]) -> T:
        try:
            return parse(self.frame[column])
        except InputError as error:
            raise InputError(f"In column {column!r} of {self.where}, {error}") from None

    def _unreadable(self, column: str, bad: np.ndarray, needs: str, advice: str) -> InputError:
        cells = name_some(repr(text[:40]) for text in _present(self.frame[column][bad].head(1_000)))
        return InputError(
            f"Column {column!r} of {self.where} must hold {needs}, but has {cells} ({self.rows(bad)}). "
            f"{advice}".strip()
        )


def _has_lost_digits(cells: pd.Series) -> bool:
    if cells.dtype == object:
        return any(isinstance(cell, float) and abs(cell) > _LARGEST_EXACT_INTEGER for cell in cells.unique())
    if cells.dtype.kind != "f":
        return False
    return bool((cells.abs() > (_LARGEST_EXACT_INTEGER if cells.dtype.itemsize == 8 else 2.0**24)).any())


def _present(cells: pd.Series) -> np.ndarray:
    codes, texts = distinct_text(cells)
    return texts[pd.unique(codes)]
