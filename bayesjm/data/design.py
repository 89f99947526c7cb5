"""Covariate matrices and strata codes that keep their training coding."""

import copy
import math
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from bayesjm.data.cells import TRUTH, label, natural_key
from bayesjm.data.columns import require_column
from bayesjm.data.formula import Factor, parse_formula
from bayesjm.data.limits import check_limit
from bayesjm.errors import DataWarning, InputError, name_some, unknown_name

_WHERE = "the subjects' covariates"
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


@dataclass(frozen=True)
class Levels:
    """The levels of one categorical column.

    Attributes
    ----------
    column : str
        The column's name.
    names : list of str
        Its levels, sorted; a level's code is its position here.
    """

    column: str
    names: list[str]

    @classmethod
    def from_column(cls, table: pd.DataFrame, column: str, ids: np.ndarray) -> "Levels":
        """Collect the levels of a column, none of whose values may be missing."""
        return cls(column, _level_names(column, _complete(table, [column], ids)[column]))

    def codes(self, table: pd.DataFrame, ids: np.ndarray) -> np.ndarray:
        """Return each subject's position in `names`; an unseen level is an error."""
        return _codes(self.column, self.names, _complete(table, [self.column], ids)[self.column], ids)

    def to_dict(self) -> dict[str, Any]:
        """Return the levels as plain JSON values."""
        return {"column": self.column, "names": list(self.names)}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Levels":
        """Rebuild what `to_dict` described."""
        return cls(saved["column"], list(saved["names"]))


class Design:
    """A covariate formula with the coding that it was given on the training subjects.

    There is no intercept column, since the baseline hazard is the intercept. Factors are compared with
    their first level. Build one with `from_formula`.

    Attributes
    ----------
    formula : str or None
        As given.
    names : list of str
        One per column of the matrix: ``age``, ``trial[CTN30]``, ``age:female``.
    columns : list of str
        The table's columns that the formula reads.
    """

    def __init__(self, formula: str | None) -> None:
        self.formula = formula
        self.names: list[str] = []
        self._terms = parse_formula(formula)
        self._factors = list({_key(f): f for term in self._terms for f in term}.values())
        self._wanted = list(dict.fromkeys(c for factor in self._factors for c in factor.columns))
        self.columns = list(self._wanted)
        self._levels: dict[str, list[str]] = {}
        self._state: dict[str, Any] = {}

    @classmethod
    def from_formula(cls, formula: str | None, table: pd.DataFrame, ids: np.ndarray) -> "Design":
        """Learn the coding from the training subjects, and check that every column can be estimated.

        Parameters
        ----------
        formula : str or None
            Such as ``"age + female + trial"``. None or ``""`` gives no columns.
        table : DataFrame
            A row per subject.
        ids : ndarray of str
            The rows' ids, for messages.
        """
        design = cls(formula)
        columns = _complete(table, design._wanted, ids)
        design.columns = list(dict.fromkeys(require_column(table, c, _WHERE) for c in design._wanted))
        values = [factor.compute(columns, design._state) for factor in design._factors]
        for factor, value in zip(design._factors, values, strict=True):
            if factor.categorical or value.dtype == object:
                design._levels[_key(factor)] = _factor_levels(factor, value, ids)
        design.names, matrix = design._expand(values, ids)
        _check_rank(design.names, matrix)
        return design

    def matrix(self, table: pd.DataFrame, ids: np.ndarray) -> np.ndarray:
        """Return the (subjects, coefficients) matrix for any subjects, in the training coding."""
        if len(table) == 0:
            return np.zeros((0, len(self.names)))
        columns, state = _complete(table, self._wanted, ids), copy.deepcopy(self._state)
        return self._expand([factor.compute(columns, state) for factor in self._factors], ids)[1]

    def to_dict(self) -> dict[str, Any]:
        """Return the design as plain JSON values."""
        return {
            "formula": self.formula,
            "names": list(self.names),
            "columns": list(self.columns),
            "levels": copy.deepcopy(self._levels),
            "state": _to_json(self._state),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Design":
        """Rebuild what `to_dict` described. The formula is checked again, as if it had been typed."""
        design = cls(saved["formula"])
        design.names, design.columns = list(saved["names"]), list(saved["columns"])
        design._levels, design._state = copy.deepcopy(saved["levels"]), _from_json(saved["state"])
        return design

    def _expand(self, values: list[np.ndarray], ids: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Have formulaic code and multiply the factors, under aliases that hold none of the user's text."""
        if not self._terms:
            return [], np.zeros((len(ids), 0))
        frame, blocks, labels, widths = {}, {}, {}, {}
        alias = {_key(factor): f"f{i}" for i, factor in enumerate(self._factors)}
        for factor, value in zip(self._factors, values, strict=True):
            key = _key(factor)
            name, levels = alias[key], self._levels.get(key)
            if levels is not None:
                codes = _codes(factor.name, levels, value, ids)
                frame[name] = pd.Categorical.from_codes(codes, [f"L{i}" for i in range(len(levels))])
                parts = {f"{name}[L{i}]": f"{factor.name}[{level}]" for i, level in enumerate(levels)}
            elif _check_numbers(factor, value, ids).ndim == 2:
                blocks[name] = dict(enumerate(value.T))
                parts = {f"{name}[{i}]": f"{factor.name}[{i + 1}]" for i in range(value.shape[1])}
            else:
                frame[name], parts = value.astype(float), {name: factor.name}
            labels.update(parts)
            widths[key] = len(parts)
        most = sum(math.prod(widths[_key(f)] for f in term) for term in self._terms)
        check_limit("coefficients", most)
        check_limit("design", most * len(ids))
        spec = " + ".join(":".join(alias[_key(f)] for f in term) for term in self._terms)
        data = pd.DataFrame(frame, index=pd.RangeIndex(len(ids)))
        coded = formulaic.model_matrix(spec, data, context=blocks, na_action="ignore")
        names = [":".join(labels[p] for p in c.replace("[T.", "[").split(":")) for c in coded.columns[1:]]
        return names, np.ascontiguousarray(coded.to_numpy(dtype=float)[:, 1:])


def incomplete_rows(formula: str | None, table: pd.DataFrame) -> np.ndarray:
    """Mark the subjects who lack a value in any column that the formula reads."""
    columns = [require_column(table, name, _WHERE) for name in Design(formula).columns]
    return table[columns].isna().to_numpy(dtype=bool).any(axis=1)


def _key(factor: Factor) -> str:
    return f"C({factor.name})" if factor.categorical else factor.name


def _complete(table: pd.DataFrame, names: list[str], ids: np.ndarray) -> dict[str, np.ndarray]:
    """Fetch columns as floats or objects, naming every missing value."""
    columns, gaps = {}, []
    for name in names:
        column = table[require_column(table, name, _WHERE)]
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


def _level_names(name: str, values: np.ndarray) -> list[str]:
    distinct = pd.unique(values)
    try:
        check_limit("levels", len(distinct))
    except InputError as error:
        raise InputError(f"{name!r}: {error}") from None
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


def _factor_levels(factor: Factor, values: np.ndarray, ids: np.ndarray) -> list[str]:
    if values.dtype != object:
        _check_numbers(factor, values, ids)
    if values.ndim > 1:
        raise InputError(f"{factor.name} has several columns, so it cannot be a factor.")
    if not factor.categorical:
        _refuse_spoilt_numbers(factor.name, values, ids)
    levels = _level_names(factor.name, values)
    if len(levels) < 2:
        raise InputError(f"The covariate {factor.name} is constant, so it has no effect to estimate.")
    if factor.reference is not None:
        position = _position(label(factor.reference), levels)
        if position < 0:
            raise unknown_name(f"level of {factor.name}", factor.reference, levels)
        levels.insert(0, levels.pop(position))
    return levels


def _refuse_spoilt_numbers(name: str, values: np.ndarray, ids: np.ndarray) -> None:
    """Keep one stray word from turning a measurement into a factor with a level for each value."""
    digits, words = _spelt(values, r"[-+]?[\d.,]+"), ~_spelt(values, _NUMBER)
    if words.any() and (digits.mean() > 0.5 or len(pd.unique(values[digits])) > 10):
        raise InputError(
            f"{name!r} holds numbers, but also {name_some(pd.unique(values[words]))} "
            f"(ids {name_some(np.asarray(ids)[words])}). Correct those, list them in the option missing, "
            f"or write C({name}) if it is a factor."
        )


def _spelt(values: np.ndarray, pattern: str) -> np.ndarray:
    return pd.Series(values).astype(str).str.fullmatch(pattern).to_numpy(dtype=bool)


def _as_number(text: str) -> float:
    if re.fullmatch(_NUMBER, text):
        return float(text)
    return TRUTH.get(text.lower(), math.nan)


def _position(name: str, levels: list[str]) -> int:
    if name in levels:
        return levels.index(name)
    # A new table that holds only "01", or only "yes", was read as numbers where the training one was text.
    same = [i for i, level in enumerate(levels) if _as_number(level) == _as_number(name)]
    return same[0] if len(same) == 1 else -1


def _codes(name: str, levels: list[str], values: np.ndarray, ids: np.ndarray) -> np.ndarray:
    inverse, distinct = pd.factorize(values, use_na_sentinel=False)
    codes = np.array([_position(label(value), levels) for value in distinct], dtype=np.int64)[inverse]
    if (unseen := codes < 0).any():
        raise InputError(
            f"{name!r} has the level {name_some(repr(label(v)) for v in pd.unique(values[unseen]))} "
            f"(ids {name_some(np.asarray(ids)[unseen])}), which the fit never saw. "
            f"Known levels: {name_some(levels, 20)}."
        )
    return codes


def _check_numbers(factor: Factor, value: np.ndarray, ids: np.ndarray) -> np.ndarray:
    if value.dtype == object:
        texts = sorted(pd.unique(value), key=lambda text: bool(re.fullmatch(_NUMBER, str(text))))
        raise InputError(f"{factor.name!r} was numbers in the fit, but here is text: {name_some(texts, 3)}.")
    bad = ~np.isfinite(value).reshape(len(value), -1).all(axis=1)
    if bad.any():
        raise InputError(
            f"The covariate {factor.name} is not finite for ids {name_some(np.asarray(ids)[bad])}."
        )
    return value


def _check_rank(names: list[str], matrix: np.ndarray) -> None:
    """Name the columns that are constant, or that others determine, whatever their units."""
    if not names:
        return
    constant = np.ptp(matrix, axis=0) <= 1e-13 * np.abs(matrix).max(axis=0)
    if constant.any():
        raise InputError(
            f"The covariate {name_some(np.array(names)[constant])} is constant, so it has no effect to "
            "estimate. Leave it out of the formula."
        )
    centred = matrix - matrix.mean(axis=0)
    triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7)
    if dependent.size:
        j = dependent[0]
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-6]
        raise InputError(
            f"The covariates are collinear: {names[j]} is determined by {name_some(others)}. "
            "Leave one of them out of the formula."
        )


def _to_json(value: Any) -> Any:
    """Tag arrays and list a dict's pairs, since JSON has no arrays and turns integer keys into text."""
    if isinstance(value, dict):
        return {"pairs": [[key, _to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.ndim:
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def _from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return np.array(value["array"]) if "array" in value else {k: _from_json(v) for k, v in value["pairs"]}
