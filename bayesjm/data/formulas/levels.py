"""The levels of factors and strata, and the subjects' columns that they are read from."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.cells import TRUTH, label, natural_key
from bayesjm.files.columns import find_column, require_column
from bayesjm.limits import check_limit

type Strata = str | Sequence[str] | None

WHERE = "the subjects' covariates"
NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_JOIN = " / "


@dataclass(frozen=True)
class Levels:
    """The levels of one categorical column, or the combinations that occur of several.

    Attributes
    ----------
    columns : list of str
        The columns' names.
    cells : list of list of str
        For each level in sorted order, its value in each column. A level's code is its position here.
    """

    columns: list[str]
    cells: list[list[str]]

    @property
    def column(self) -> str:
        """The columns as one name: ``site``, or ``site / sex``."""
        return _JOIN.join(self.columns)

    @property
    def names(self) -> list[str]:
        """The levels' names: ``Leeds``, or ``Leeds / F``."""
        return [_JOIN.join(cell) for cell in self.cells]

    @classmethod
    def from_column(cls, table: pd.DataFrame, column: Strata, ids: np.ndarray) -> "Levels":
        """Collect the levels of one column or several, none of whose values may be missing."""
        values = complete_columns(table, strata_columns(column, table), ids)
        names = {name: level_names(name, each) for name, each in values.items()}
        codes = np.column_stack([level_codes(name, names[name], each, ids) for name, each in values.items()])
        found = np.unique(codes, axis=0)
        check_limit("levels", len(found), _JOIN.join(values))
        cells = [[own[k] for own, k in zip(names.values(), row, strict=True)] for row in found]
        levels = cls(list(values), cells)
        if len(set(levels.names)) < len(cells):
            raise InputError(
                f"Two levels of {levels.column} would share a name. Take {_JOIN!r} out of their values."
            )
        return levels

    def codes(self, table: pd.DataFrame, ids: np.ndarray) -> np.ndarray:
        """Return each subject's position in `names`; an unseen level is an error."""
        spelt = []
        for k, (name, values) in enumerate(complete_columns(table, self.columns, ids).items()):
            known = list(dict.fromkeys(cell[k] for cell in self.cells))
            spelt.append(np.array(known, dtype=object)[level_codes(name, known, values, ids)])
        joined = np.array([_JOIN.join(cell) for cell in zip(*spelt, strict=True)], dtype=object)
        return level_codes(self.column, self.names, joined, ids)

    def to_dict(self) -> dict[str, Any]:
        """Return the levels as plain JSON values."""
        several = {"columns": self.columns, "cells": self.cells} if len(self.columns) > 1 else {}
        return {"column": self.column, "names": self.names} | several

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Levels":
        """Rebuild what `to_dict` described."""
        if "columns" in saved:
            return cls(list(saved["columns"]), [list(cell) for cell in saved["cells"]])
        return cls([saved["column"]], [[name] for name in saved["names"]])


def strata_columns(strata: Strata, table: pd.DataFrame) -> list[str]:
    """List the columns that the option names. Text that is not itself a column is split at commas and +."""
    given = [] if strata is None else [strata] if isinstance(strata, str) else strata
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise InputError(f"strata must be a column's name or a list of them, not {strata!r}.")
    split = ([name] if find_column(table, name) else re.split(r"\s*[,+]\s*", name) for name in given)
    return list({require_column(table, name, WHERE): name for names in split for name in names}.values())


def strata_levels(strata: Strata, table: pd.DataFrame, ids: np.ndarray) -> Levels | None:
    """Give the levels that the option ``strata`` asks for, or None if it names no column."""
    return Levels.from_column(table, strata, ids) if strata_columns(strata, table) else None


def complete_columns(table: pd.DataFrame, names: list[str], ids: np.ndarray) -> dict[str, np.ndarray]:
    """Fetch columns as floats or objects, naming every missing value."""
    columns, gaps = {}, []
    for name in names:
        column = table[require_column(table, name, WHERE)]
        blank = column.isna().to_numpy()
        if blank.any():
            gaps.append(f"{name!r} for ids {name_some(np.asarray(ids)[blank])}")
        else:
            columns[name] = column.to_numpy(dtype=float if column.dtype.kind in "fiub" else object)
    if gaps:
        raise InputError(
            f"Covariate values are missing: {'; '.join(gaps)}. Fill them in, or leave out the column or "
            "those subjects."
        )
    return columns


def level_names(name: str, values: np.ndarray) -> list[str]:
    """Give a column's distinct values as text, sorted."""
    distinct = pd.unique(values)
    check_limit("levels", len(distinct), repr(name))
    if values.dtype != object:
        return [label(value) for value in np.sort(distinct)]
    levels = sorted({label(value) for value in distinct}, key=natural_key)
    spellings = Counter(level.casefold() for level in levels)
    if alike := [level for level in levels if spellings[level.casefold()] > 1]:
        message = (
            f"{name!r} has levels that differ only in letter case, and are kept apart: {name_some(alike)}."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return levels


def _as_number(text: str) -> float:
    if re.fullmatch(NUMBER, text):
        return float(text)
    return TRUTH.get(text.lower(), math.nan)


def level_position(name: str, levels: list[str]) -> int:
    """Find a level by name, or give -1."""
    if name in levels:
        return levels.index(name)
    # A new table that holds only "01", or only "yes", was read as numbers where the training one was text.
    same = [i for i, level in enumerate(levels) if _as_number(level) == _as_number(name)]
    return same[0] if len(same) == 1 else -1


def level_codes(name: str, levels: list[str], values: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Give each value's position among the levels; an unseen one is an error."""
    inverse, distinct = pd.factorize(values, use_na_sentinel=False)
    codes = np.array([level_position(label(value), levels) for value in distinct], dtype=np.int64)[inverse]
    if (unseen := codes < 0).any():
        raise InputError(
            f"{name!r} has the level {name_some(repr(label(v)) for v in pd.unique(values[unseen]))} "
            f"(ids {name_some(np.asarray(ids)[unseen])}), which the fit never saw. "
            f"Known levels: {name_some(levels, 20)}."
        )
    return codes
