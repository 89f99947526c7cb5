"""The law of covariates that some subjects lack.

Each such column takes one of a few values: its levels, or the means of bins of its observed values. Its law
given the complete columns, and the incomplete ones before it, is a multinomial logit. For numbers that is a
tilt of their observed distribution, so a skewed or bounded column stays so. The likelihood then sums over
the values, whatever the formula does with them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesjm.data.formulas.levels import WHERE, level_codes
from bayesjm.files.columns import require_column
from bayesjm.model.arrays import Array, namespace
from bayesjm.model.splines.changes import orthonormal_powers

_DEGREE = 3


@dataclass(frozen=True)
class Column:
    """A column of the subjects table, as the imputation sees it.

    Attributes
    ----------
    name : str
    values : tuple
        Its levels, or the numbers that stand for its bins.
    shares : tuple of float
        How often each was observed.
    is_factor : bool
    """

    name: str
    values: tuple[str, ...] | tuple[float, ...]
    shares: tuple[float, ...]
    is_factor: bool

    def cells(self, table: pd.DataFrame) -> pd.Series:
        """Find it in a table."""
        return table[require_column(table, self.name, WHERE)]

    def codes(self, table: pd.DataFrame, ids: np.ndarray) -> np.ndarray:
        """Give each subject's level, or the bin that is nearest."""
        if self.is_factor:
            return level_codes(self.name, list(map(str, self.values)), self.cells(table).to_numpy(), ids)
        values = np.array(self.values)
        return np.searchsorted((values[1:] + values[:-1]) / 2, self.cells(table).to_numpy(float))

    def as_predictor(self, table: pd.DataFrame, ids: np.ndarray) -> np.ndarray:
        """Give its centred columns, by subjects, for predicting another."""
        if self.is_factor:
            return self.tilts[:, self.codes(table, ids)]
        return self._standard(self.cells(table).to_numpy(float))[None]

    def _standard(self, numbers: np.ndarray) -> np.ndarray:
        values, shares = np.array(self.values), np.array(self.shares)
        return (numbers - shares @ values) / np.sqrt(shares @ (values - shares @ values) ** 2)

    @cached_property
    def tilts(self) -> np.ndarray:
        """The directions, by value, in which a predictor may move the log chances."""
        if self.is_factor:
            return (np.eye(len(self.shares)) - np.array(self.shares)[:, None])[1:]
        return self._standard(np.array(self.values))[None]

    @cached_property
    def own_tilts(self) -> np.ndarray:
        """Those in which the chances at average predictors may differ from `shares`."""
        if self.is_factor:
            return self.tilts
        return orthonormal_powers(self.tilts[0], np.array(self.shares), min(_DEGREE, len(self.values) - 1))


@dataclass(frozen=True)
class Imputation:
    """The ``complete`` columns that the hazard reads, and the ``incomplete`` ones in their laws' order."""

    complete: tuple[Column, ...]
    incomplete: tuple[Column, ...]

    def predictors_of(self, position: int) -> tuple[Column, ...]:
        """Give the columns that an incomplete one's law depends on."""
        return self.complete + self.incomplete[:position]

    @property
    def sizes(self) -> list[int]:
        """How many coefficients each incomplete column's law has."""
        return [
            len(column.own_tilts) + len(column.tilts) * sum(len(each.tilts) for each in self.predictors_of(k))
            for k, column in enumerate(self.incomplete)
        ]

    def lacking(self, table: pd.DataFrame) -> np.ndarray:
        """Mark the empty cells, by incomplete column and subject."""
        return np.array([column.cells(table).isna().to_numpy() for column in self.incomplete])

    def typical(self, table: pd.DataFrame) -> pd.DataFrame:
        """Fill each empty cell with the commonest level or the middle value."""
        for column, empty in zip(self.incomplete, self.lacking(table), strict=True):
            shares = np.array(column.shares)
            usual = shares.argmax() if column.is_factor else np.searchsorted(shares.cumsum(), 0.5)
            table = filled(table, column, empty, np.full(empty.sum(), usual))
        return table

    def counts(self, table: pd.DataFrame) -> np.ndarray:
        """Give the number of ways to complete each incomplete column, by column and subject."""
        return np.where(self.lacking(table), [[len(column.values)] for column in self.incomplete], 1)

    def completed(self, table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """Give a row for every way to complete each subject, and whose each row is."""
        owner = np.arange(len(table))
        for k, column in enumerate(self.incomplete):
            source, position = repeated(self.counts(table)[k])
            table, owner = table.iloc[source].reset_index(drop=True), owner[source]
            empty = self.lacking(table)[k]
            table = filled(table, column, empty, position[empty])
        return table, owner


def repeated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat each position so many times; give those, and each one's place among its copies."""
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) - (counts.cumsum() - counts)[source]


def filled(table: pd.DataFrame, column: Column, empty: np.ndarray, codes: np.ndarray) -> pd.DataFrame:
    """Give the table with these of a column's values in its ``empty`` cells."""
    if not empty.any():
        return table
    cells, values = column.cells(table), np.array(column.values)
    is_text = values.dtype.kind == "U"
    whole = cells.to_numpy(object if is_text else float, copy=True)
    whole[empty] = values.astype(whole.dtype)[codes]
    return table.assign(**{str(cells.name): pd.Series(whole, table.index, whole.dtype)})


@dataclass(frozen=True)
class ColumnLaw:
    """One incomplete column's law at some rows, whose coefficients are ``begin`` to ``end`` of them all.

    Attributes
    ----------
    log_shares : ndarray
        By value.
    every : ndarray
        What the coefficients multiply, by value, coefficient and distinct set of predictors.
    pattern : ndarray of int
        Each row's set of predictors.
    own, own_log_share : ndarray
        The same for each row's own value.
    """

    begin: int
    end: int
    log_shares: np.ndarray
    every: np.ndarray
    pattern: np.ndarray
    own: np.ndarray
    own_log_share: np.ndarray

    @classmethod
    def at(cls, imputation: Imputation, position: int, table: pd.DataFrame, ids: np.ndarray) -> Self:
        """Lay it out for a table with no empty cell."""
        column, end = imputation.incomplete[position], sum(imputation.sizes[: position + 1])
        given = [each.as_predictor(table, ids) for each in imputation.predictors_of(position)]
        distinct, pattern = np.unique(np.vstack([np.ones(len(ids)), *given]), axis=1, return_inverse=True)
        products = np.einsum("av,bn->vabn", column.tilts, distinct[1:])
        every = np.concatenate(
            [
                column.own_tilts.T[..., None] * distinct[0],
                products.reshape(len(products), -1, distinct.shape[1]),
            ],
            axis=1,
        )
        codes, log_shares, pattern = column.codes(table, ids), np.log(column.shares), pattern.ravel()
        own = np.ascontiguousarray(every[codes, :, pattern].T)
        return cls(end - len(own), end, log_shares, every, pattern, own, log_shares[codes])

    def of(self, rows: slice) -> Self:
        """Keep some of the rows."""
        used, pattern = np.unique(self.pattern[rows], return_inverse=True)
        kept = self.every[..., used], pattern, self.own[:, rows], self.own_log_share[rows]
        return type(self)(self.begin, self.end, self.log_shares, *kept)

    def logp(self, coefficients: Array) -> Array:
        """Give the log chance of each row's value."""
        xp, mine = namespace(coefficients, self.own), coefficients[..., self.begin : self.end]
        logits = (mine[..., None, None, :] @ self.every)[..., 0, :] + self.log_shares[:, None]
        return self.own_log_share + mine @ self.own - xp.log(xp.exp(logits).sum(axis=-2))[..., self.pattern]
