"""Covariate matrices that keep their training coding."""

import ast
import copy
import math
import re
import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from bayesjm.data.formulas.levels import (
    NUMBER,
    WHERE,
    Levels,
    Strata,
    complete_columns,
    level_codes,
    level_names,
    level_position,
    strata_columns,
)
from bayesjm.data.formulas.parsing import Factor, parse_formula
from bayesjm.data.formulas.transforms import date_advice, quoted
from bayesjm.errors import DataWarning, InputError, name_some, unknown_name
from bayesjm.files.cells import label
from bayesjm.files.columns import require_column
from bayesjm.limits import check_limit

# A reference level with fewer subjects draws a warning, if another level has at least twice this many.
_FEW = 5
# Squares of larger numbers, and their sums, overflow.
_LARGEST = 1e150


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
    left_out : list of str
        The coefficients that `for_part` could not estimate.
    """

    def __init__(self, formula: str | None) -> None:
        self.formula = formula
        self.names: list[str] = []
        self.left_out: list[str] = []
        self._terms = parse_formula(formula)
        factors = {_key(f): f for term in self._terms for f in term}
        if alike := [f.name for t in self._terms for f in t if f.columns != factors[_key(f)].columns]:
            raise InputError(f"Two different terms would both be called {alike[0]}. Rename the column.")
        self._factors = list(factors.values())
        self._wanted = list(dict.fromkeys(c for factor in self._factors for c in factor.columns))
        self.columns = list(self._wanted)
        self._levels: dict[str, list[str]] = {}
        self._state: dict[str, Any] = {}
        self._absorbed: list[list[str]] = []  # products of factors whose own effects lie in the strata

    @classmethod
    def from_formula(
        cls,
        formula: "str | Design | None",
        table: pd.DataFrame,
        ids: np.ndarray,
        strata: Levels | None = None,
    ) -> "Design":
        """Learn the coding from the training subjects, and check that every column can be estimated.

        Parameters
        ----------
        formula : str, Design or None
            Such as ``"age + female + trial"``. None or ``""`` gives no columns. A design from `for_part`
            is returned as it is.
        table : DataFrame
            A row per subject.
        ids : ndarray of str
            The rows' ids, for messages.
        strata : Levels, optional
            Their baseline hazards stand in for the main effect of ``site`` in ``arm * site``.
        """
        if isinstance(formula, Design):
            return formula
        design = cls(formula)
        values = design._values(table, ids, design._state)
        design.columns = list(dict.fromkeys(require_column(table, c, WHERE) for c in design._wanted))
        for factor in design._factors:
            if factor.categorical or values[_key(factor)].dtype == object:
                design._levels[_key(factor)] = _factor_levels(factor, values[_key(factor)], ids)
        if strata is not None:
            design._meet_strata(strata, values, table, ids)
        design.names, matrix = design._expand(values, ids)
        _check_rank(design.names, matrix)
        return design

    def for_part(self, table: pd.DataFrame, ids: np.ndarray, stratum: np.ndarray) -> "Design":
        """Learn knots and means again from some of the subjects, but keep every level.

        Columns that these subjects cannot estimate are left out, so a level that none of them has is
        coded as their commonest one.
        """
        part = copy.deepcopy(self)
        part._state = {}
        values = part._values(table, ids, part._state)
        for key, levels in part._levels.items():
            counts = np.bincount(level_codes(key, levels, values[key], ids), minlength=len(levels))
            if not counts.all():
                levels.insert(0, levels.pop(counts.argmax()))
        names, matrix = part._expand(values, ids)
        size, matrix = np.abs(matrix).max(axis=0), matrix - matrix[_first_of_each(stratum)]
        varies = np.abs(matrix).max(axis=0) > 1e-13 * size
        kept = np.flatnonzero(varies)
        while (dependent := _first_dependent(matrix[:, kept])) is not None:
            kept = np.delete(kept, dependent[0])
        part.left_out = np.delete(names, kept).tolist()
        part.names = [names[j] for j in kept]
        return part

    def matrix(self, table: pd.DataFrame, ids: np.ndarray) -> np.ndarray:
        """Return the (subjects, coefficients) matrix for any subjects, in the training coding."""
        if len(table) == 0:
            return np.zeros((0, len(self.names)))
        return self._expand(self._values(table, ids, copy.deepcopy(self._state)), ids)[1]

    def term_names(self) -> list[str]:
        """Name the formula's terms, such as ``trial`` and ``age:female``."""
        return [":".join(factor.name for factor in term) for term in self._terms]

    def term_columns(self) -> dict[str, list[int]]:
        """Give the positions of each term's columns."""
        patterns = [":".join(re.escape(f.name) + r"(\[((?!\]:).)*\])?" for f in term) for term in self._terms]
        return {
            term: [k for k, name in enumerate(self.names) if re.fullmatch(pattern, name, re.DOTALL)]
            for term, pattern in zip(self.term_names(), patterns, strict=True)
        }

    def factor_columns(self) -> list[str]:
        """List the table's columns that are coded by their levels, as they stand."""
        coded = (factor for factor in self._factors if _key(factor) in self._levels)
        return [factor.columns[0] for factor in coded if isinstance(factor.tree, ast.Name)]

    def to_dict(self) -> dict[str, Any]:
        """Return the design as plain JSON values."""
        return {
            "formula": self.formula,
            "names": list(self.names),
            "columns": list(self.columns),
            "levels": copy.deepcopy(self._levels),
            "state": _to_json(self._state),
            "absorbed": copy.deepcopy(self._absorbed),
            "left_out": list(self.left_out),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Design":
        """Rebuild what `to_dict` described. The formula is checked again, as if it had been typed."""
        design = cls(saved["formula"])
        design.names, design.columns = list(saved["names"]), list(saved["columns"])
        design._levels, design._state = copy.deepcopy(saved["levels"]), _from_json(saved["state"])
        design._absorbed, design.left_out = list(saved.get("absorbed", [])), list(saved.get("left_out", []))
        return design

    def _values(self, table: pd.DataFrame, ids: np.ndarray, state: dict[str, Any]) -> dict[str, np.ndarray]:
        columns = complete_columns(table, self._wanted, ids)
        check_limit("design", len(self._factors) * len(ids))
        return {_key(factor): factor.compute(columns, state) for factor in self._factors}

    def _meet_strata(
        self, strata: Levels, values: dict[str, np.ndarray], table: pd.DataFrame, ids: np.ndarray
    ) -> None:
        """Find the interactions with what is constant in each stratum, such as the strata's own column."""
        terms = [[_key(factor) for factor in term] for term in self._terms]
        headers = [require_column(table, name, WHERE) for name in strata.columns]
        for factor in self._factors:
            key = _key(factor)
            numbers = key not in self._levels and factor.columns == (key,)
            if (
                not numbers
                or require_column(table, key, WHERE) not in headers
                or np.isin(values[key], (0, 1)).all()
            ):
                continue
            if any(term == [key] or self._levels.keys() & term for term in terms if key in term):
                self._levels[key] = level_names(key, values[key])  # its numbers are the strata's labels
            else:
                warnings.warn(
                    f"{key} is numbers, so its interaction is a trend. For an effect in each stratum, write "
                    f"C({quoted(key)}); for the trend, I({quoted(key)}).",
                    DataWarning,
                    stacklevel=2,
                )
        first = _first_of_each(strata.codes(table, ids))
        fixed = {key for key, value in values.items() if (value == value[first]).all()}
        for term in terms:
            shared = sorted(fixed.intersection(term), key=term.index)
            if 0 < len(shared) < len(term) and shared not in self._absorbed:
                self._absorbed.append(shared)

    def _expand(self, values: dict[str, np.ndarray], ids: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Have formulaic code and multiply the factors, under aliases that hold none of the user's text."""
        if not self._terms:
            return [], np.zeros((len(ids), 0))
        frame, blocks, labels, widths = {}, {}, {}, {}
        alias = {_key(factor): f"f{i}" for i, factor in enumerate(self._factors)}
        for factor in self._factors:
            key = _key(factor)
            name, levels, value = alias[key], self._levels.get(key), values[key]
            if levels is not None:
                codes = level_codes(factor.name, levels, value, ids)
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
        check_limit("coefficients", sum(2 ** len(keys) - 1 for keys in self._absorbed))
        absorbed = [[alias[key] for key in keys] for keys in self._absorbed]
        spec = ["*".join(each) for each in absorbed] + [
            ":".join(alias[_key(f)] for f in t) for t in self._terms
        ]
        data = pd.DataFrame(frame, index=pd.RangeIndex(len(ids)))
        with np.errstate(all="ignore"):  # a product that overflows is named below
            coded = formulaic.model_matrix(" + ".join(spec), data, context=blocks, na_action="ignore")
        names, kept = [], []
        for j, column in enumerate(coded.columns[1:], 1):
            pieces = column.replace("[T.", "[").split(":")
            name, used = ":".join(labels[p] for p in pieces), {p.partition("[")[0] for p in pieces}
            if name not in self.left_out and not any(map(used.issubset, absorbed)):
                names.append(name)
                kept.append(j)
        matrix = np.ascontiguousarray(coded.to_numpy(dtype=float)[:, kept])
        if (huge := ~(np.abs(matrix) < _LARGEST)).any():
            raise InputError(
                f"The covariate {names[huge.any(axis=0).argmax()]} is too large to compute with for ids "
                f"{name_some(np.asarray(ids)[huge.any(axis=1)])}."
            )
        return names, matrix


def incomplete_rows(formula: str | None, table: pd.DataFrame, strata: Strata = None) -> np.ndarray:
    """Mark the subjects who lack a value in any column that the formula or the strata read."""
    names = [*Design(formula).columns, *strata_columns(strata, table)]
    return (
        table[[require_column(table, name, WHERE) for name in names]].isna().to_numpy(dtype=bool).any(axis=1)
    )


def _first_of_each(group: np.ndarray) -> np.ndarray:
    """Give, for each subject, the position of the first subject of their group."""
    _, first, inverse = np.unique(group, return_index=True, return_inverse=True)
    return first[inverse]


def _key(factor: Factor) -> str:
    return f"C({factor.name})" if factor.categorical else factor.name


def _factor_levels(factor: Factor, values: np.ndarray, ids: np.ndarray) -> list[str]:
    if values.dtype != object:
        _check_numbers(factor, values, ids)
    if values.ndim > 1:
        raise InputError(f"{factor.name} has several columns, so it cannot be a factor.")
    if not factor.categorical:
        if advice := date_advice(factor.name, values):
            raise InputError(f"The covariate {advice}")
        if len(distinct := pd.unique(values)) > 10 and _spelt(distinct, r"\d+:\d\d(:[\d.]+)?").all():
            raise InputError(
                f"The covariate {factor.name} holds times of day. Turn them into a number of hours, or write "
                f"C({quoted(factor.name)}) for a level at each."
            )
        _refuse_spoilt_numbers(factor.name, values, ids)
    levels = level_names(factor.name, values)
    if len(levels) < 2:
        raise InputError(f"The covariate {factor.name} is constant, so it has no effect to estimate.")
    if factor.reference is not None:
        position = level_position(label(factor.reference), levels)
        if position < 0:
            raise unknown_name(f"level of {factor.name}", factor.reference, levels)
        levels.insert(0, levels.pop(position))
    codes = level_codes(factor.name, levels, values, ids)
    counts = np.bincount(codes)
    if counts[0] < _FEW and counts.max() >= 2 * _FEW:
        typed = quoted(factor.name) if factor.columns == (factor.name,) else factor.name
        warnings.warn(
            f"Every level of {factor.name} is compared with {levels[0]!r}, which only {counts[0]} of the "
            f"subjects had (ids {name_some(np.asarray(ids)[codes == 0])}). Correct it if it is mistyped, or "
            f"write C({typed}, reference={levels[counts.argmax()]!r}).",
            DataWarning,
            stacklevel=2,
        )
    return levels


def _refuse_spoilt_numbers(name: str, values: np.ndarray, ids: np.ndarray) -> None:
    """Keep one stray word from turning a measurement into a factor with a level for each value."""
    digits, words = _spelt(values, r"[-+]?[\d.,]+"), ~_spelt(values, NUMBER)
    if words.any() and (digits.mean() > 0.5 or len(pd.unique(values[digits])) > 10):
        raise InputError(
            f"{name!r} holds numbers, but also {name_some(pd.unique(values[words]))} "
            f"(ids {name_some(np.asarray(ids)[words])}). Correct those, list them in the option missing, "
            f"or write C({name}) if it is a factor."
        )


def _spelt(values: np.ndarray, pattern: str) -> np.ndarray:
    return pd.Series(values).astype(str).str.fullmatch(pattern).to_numpy(dtype=bool)


def _check_numbers(factor: Factor, value: np.ndarray, ids: np.ndarray) -> np.ndarray:
    if value.dtype == object:
        texts = sorted(pd.unique(value), key=lambda text: bool(re.fullmatch(NUMBER, str(text))))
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
    if (tiny := np.ptp(matrix, axis=0) < 1 / _LARGEST).any():
        raise InputError(f"The covariate {name_some(np.array(names)[tiny])} is too small to compute with.")
    if (dependent := _first_dependent(matrix - matrix.mean(axis=0))) is not None:
        j, weights = dependent
        others = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-6]
        raise InputError(
            f"The covariates are collinear: {names[j]} is determined by {name_some(others)}. "
            "Leave one of them out of the formula."
        )


def _first_dependent(matrix: np.ndarray) -> tuple[int, np.ndarray] | None:
    """Find the first column that the earlier ones determine, and their weights in it."""
    scaled = matrix / np.abs(matrix).max(axis=0)
    triangle = np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0), mode="r")
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7)
    if not dependent.size:
        return None
    j = int(dependent[0])
    return j, np.linalg.solve(triangle[:j, :j], triangle[:j, j])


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
